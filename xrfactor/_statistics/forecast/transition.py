"""The field's step: each cell's `Memory`, and the factors' longer one. It is kept stable."""

from dataclasses import dataclass, replace

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline, effective_count, stretches
from xrfactor._statistics.forecast.dynamics import (
    DynamicsSettings,
    coefficient_cost,
    lagged,
    largest_order,
    regression_roots,
    require_rows,
)
from xrfactor._statistics.forecast.memory import Memory, first_order, largest_root
from xrfactor._statistics.forecast.outlook import root_of
from xrfactor._statistics.forecast.step_sums import paired_factors

_FOLDS, _FIRST_HELD = 5, 2
_STATES, _FEWEST_NODES = 160, 6  # of the small system that stands in for the field's
_RETREAT = ((1, 1), (0.5, 1), (0, 1), (0, 0.5), (0, 0.25), (0, 0))
_SMALL_EXCESS = 2


@dataclass(frozen=True, eq=False)
class Transition:
    """y[t + 1] = persistence * y[t] + coupling @ x[t] + patterns @ (what older x add) + shocks."""

    persistence: Array
    coupling: Array
    longer: Array  # (order, modes, modes): from x[t], x[t - 1], ... to what they add
    patterns: Array
    weights: Array  # x = weights.T @ y
    shocks: Array  # (cells, modes): the root of the innovations' common part
    variance: Array  # of their own part
    lasting: float  # the share of a shock's variance that misfit adds at every step alike

    def advance(self, maps: Array, past: Array) -> tuple[Array, Array]:
        """One step for (cells, k) maps, whose factors at the steps before are `past`.

        `past` is (order - 1, modes, k), newest first, and NaN where a step is unknown.
        """
        factors = np.concatenate([(self.weights.T @ maps)[None], past])
        added = np.nan_to_num(np.einsum("lij,ljk->ik", self.longer, factors))
        maps = self.persistence[:, None] * maps + self.coupling @ factors[0]
        return (maps + self.patterns @ added if len(past) else maps), factors[:-1]

    def no_past(self, count: int) -> Array:
        return np.zeros((len(self.longer) - 1, self.weights.shape[1], count))


def _least_squares(design: Array, target: Array) -> Array:
    return np.linalg.lstsq(design, target, rcond=None)[0]


def _held_out_share(design: Array, target: Array, r: int, weights: Array) -> float:
    """How much of what the columns after the first r add holds on steps that come later."""
    above = below = 0.0
    for held in stretches(weights, _FOLDS)[_FIRST_HELD:]:
        known = slice(held.start)
        short, long = (
            x[held] @ _least_squares(x[known], target[known]) for x in (design[:, :r], design)
        )
        above = above + (long - short) @ (target[held] - short)
        below = below + ((long - short) ** 2).sum()
    return float(np.clip(above / below, 0, 1)) if below else 0.0


def _longer_memory(factors: Array, timeline: Timeline, settings: DynamicsSettings) -> Array:
    """What each factor's own older values add to its regression on all the last factors."""
    present, history, r = timeline.present.ravel(), timeline.history, factors.shape[1]
    spread = np.sqrt(np.mean(factors[present] ** 2, axis=0))
    series, weights = factors[present] / spread, timeline.row_weights[present]
    top = (
        settings.order
        if isinstance(settings.order, int)
        else largest_order(history, 1, settings.max_order)
    )
    if isinstance(settings.order, int) and top > 1:
        require_rows(top, history, r + top)
    rows = np.flatnonzero(history >= top)
    if not isinstance(settings.order, int):
        top = min(top, (len(rows) // 2 - r) // 3)
    if top < 2:
        return np.zeros((1, r, r))
    rows = rows[np.argsort(np.nonzero(timeline.present)[1][rows], kind="stable")]
    roots, longer = regression_roots(weights, rows, top), np.zeros((top, r, r))
    for i in range(r):
        design = np.hstack([series[rows - 1], lagged(series[:, [i]], rows, top)[:, 1:]]) * roots
        target, order = series[rows, i] * roots[:, 0], top
        if not isinstance(settings.order, int):
            tail = np.asarray(np.linalg.qr(np.c_[design, target], "r"))[r:, -1]
            errors = np.log(np.cumsum(tail[::-1] ** 2)[::-1] + 1e-14)
            order = 1 + int(
                np.argmin(errors + coefficient_cost(settings.order, roots) * np.arange(top))
            )
        if order > 1:
            design = design[:, : r + order - 1]
            slopes = _least_squares(design, target)
            slopes[:r] -= _least_squares(design[:, :r], target)
            slopes *= _held_out_share(design, target, r, roots[:, 0] ** 2)
            longer[0, i], longer[1:order, i, i] = slopes[:r], slopes[r:]
    depth = np.flatnonzero(longer.any((1, 2))).max(initial=0) + 1
    return longer[:depth] * spread[:, None] / spread


def _small_system(step: Transition) -> tuple[Array, Array, Array]:
    """Persistences, inputs and outputs of a few states that pass the factors on as the cells do.

    Cells are shared between nearby levels of persistence so that their long-run gain is exact.
    """
    (p, r), inputs = step.weights.shape, np.hstack([step.coupling, step.patterns])
    count = max(_STATES // r, _FEWEST_NODES)
    if p <= count * r:
        return step.persistence, inputs, step.weights
    angles = np.arctanh(step.persistence)
    nodes = np.unique(np.tanh(np.linspace(angles.min(), angles.max(), count)))
    shares = (
        np.interp(1 / (1 - step.persistence), 1 / (1 - nodes), each) for each in np.eye(len(nodes))
    )
    pooled = np.vstack([(step.weights.T * share) @ inputs for share in shares])
    return np.repeat(nodes, r), pooled, np.tile(np.eye(r), (len(nodes), 1))


def radius(step: Transition) -> float:
    """The largest root. It is exact for a few cells, and close for many."""
    depth, r = step.longer.shape[:2]
    if not r:
        return float(np.abs(step.persistence).max())
    persistence, inputs, outputs = _small_system(step)
    size, direct, added = len(persistence), inputs[:, :r], inputs[:, r:]
    matrix = np.eye(size + (depth - 1) * r, k=-r)
    matrix[:size] = np.hstack([np.diag(persistence), *(added @ each for each in step.longer[1:])])
    matrix[:size, :size] += (direct + added @ step.longer[0]) @ outputs.T
    if depth > 1:
        matrix[size : size + r, :size] = outputs.T
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _stable(step: Transition, limit: float) -> Transition:
    """With no root beyond the limit. A small excess is damped; a large one loses its cause."""
    for of_longer, of_coupling in _RETREAT:
        longer = step.longer * of_longer if of_longer else 0 * step.longer[:1]
        trial = replace(step, longer=longer, coupling=step.coupling * of_coupling)
        if (largest := radius(trial)) <= 1 + _SMALL_EXCESS * (1 - limit):
            break
    damping = limit / max(largest, limit)  # scales every root
    longer = trial.longer * damping ** np.arange(1, len(longer) + 1)[:, None, None]
    return replace(
        trial,
        persistence=damping * trial.persistence,
        coupling=damping * trial.coupling,
        longer=longer,
    )


def fit_transition(
    memory: Memory,
    factors: Array,
    timeline: Timeline,
    patterns: Array,
    weights: Array,
    settings: DynamicsSettings,
) -> Transition:
    """The factors, patterns and weights are those that `memory` was fitted with."""
    joins, longer = timeline.joins, _longer_memory(factors, timeline, settings)
    both, inner = paired_factors(factors, joins)
    innovations = both @ first_order(inner)[0]
    rows = np.searchsorted(np.flatnonzero(timeline.present), joins.later)
    known = timeline.history[rows] >= len(longer)
    past = lagged(factors[timeline.present.ravel()], rows[known], len(longer))
    innovations[known] -= past @ np.hstack(list(longer)).T
    covariance = (innovations.T * joins.weight) @ innovations / len(joins) * memory.inflation
    shocks = memory.response @ root_of(covariance)
    lasting = 2 / effective_count(joins.weight)  # from the mean, and from the persistence
    step = Transition(
        memory.persistence,
        memory.coupling,
        longer,
        patterns,
        weights,
        shocks,
        memory.variance,
        lasting,
    )
    return _stable(step, largest_root(timeline))
