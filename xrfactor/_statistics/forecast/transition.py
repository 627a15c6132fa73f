"""The dynamics in which each cell has its own memory.

    y[t + 1] = diag(phi) y[t] + B x[t] + P (H[0] x[t] + H[1] x[t - 1] + ...) + R v + u

Here x = W.T y are the factors and P their patterns. phi and B are each cell's ARX(1) fit
(`arx.py`), and H is what the factors' higher lags add. v is standard normal, and u is each cell's
own shock. Seasonal dynamics have M z[t] in the place of the term in H, with the z of `memory.py`.
Their phi follows the cycle too (`seasonal_arx.py`).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.dense import root_of
from xrfactor._linalg.lag_one import factor_sums
from xrfactor._linalg.pairs import Timeline, effective_sample_size, time_blocks
from xrfactor._statistics.forecast.arx import Arx, largest_root, var_one
from xrfactor._statistics.forecast.autoregression import (
    ROWS_PER_COEFFICIENT,
    DynamicsSettings,
    best_n_lags,
    coefficient_cost,
    lagged,
    largest_order,
    require_rows,
    root_regression_weights,
)
from xrfactor._statistics.forecast.memory import DEPTH, Clock, memory_of_state
from xrfactor._statistics.forecast.seasonal_arx import SeasonalArx, effective_slopes

_FOLDS = 5  # of the record, to validate the higher lags
_FIRST_HELD = 2  # the folds before this one are too short a past to be forecast from
_STATES = 160  # of the small system that stands in for the field's: its roots are cheap to find
_FEWEST_NODES = 6  # levels of phi in that system, however many factors there are
# The shares of H and of B to try in turn. The higher lags go first, as they add the least skill.
_RETREAT = ((1, 1), (0.5, 1), (0, 1), (0, 0.5), (0, 0.25), (0, 0))
_GROWTH_STEPS = 400  # at least; they give a root to about 0.002
_GROWTH_MAPS = 2  # of each kind, so that the largest is seldom at a node of an oscillation
_NO_CYCLE = Clock(0, 0)
_SMALL_EXCESS = 2  # times 1 - limit: a root this far above 1 is within its sampling error


@dataclass(frozen=True, eq=False)
class Transition:
    """The fitted dynamics of the field."""

    persistence: Array  # phi, (cells,)
    factor_slopes: Array  # B, (cells, modes)
    higher_lags: Array  # H, (order, modes, modes)
    patterns: Array  # P
    weights: Array  # W
    shocks: Array  # R, (cells, modes)
    variance: Array  # of u, (cells,)
    lasting: float  # the variance that the coefficients' error adds at every step, over a shock's
    missed: Array  # (cells, k): a root of the part of u that cells share
    memory_slopes: Array | None = None  # M, (cells, 5 modes), for seasonal dynamics
    wave_slopes: Array | None = None  # (cells, 2): what their two waves add to phi
    fading: float = 1.0  # of the past factors at each step, where seasonal dynamics were damped
    clock: Clock = _NO_CYCLE

    @property
    def depth(self) -> int:
        """How many steps' factors the next step depends on."""
        return len(self.higher_lags) if self.memory_slopes is None else DEPTH

    @cached_property
    def unshared_std(self) -> Array:
        return np.sqrt(np.maximum(self.variance - (self.missed**2).sum(1), 0))

    def own_shocks(self, noise: ResidualNoise, rng: np.random.Generator, count: int) -> Array:
        """(cells, count) draws of u."""
        unshared = self.unshared_std[:, None] * noise.draw(rng, count)
        (apart,) = rng.spawn(1)  # so that the other draws are the same with and without this part
        return unshared + self.missed @ apart.standard_normal((self.missed.shape[1], count))

    def advance(
        self, maps: Array, past: Array, phase: Array | float = np.nan
    ) -> tuple[Array, Array]:
        """The next (cells, k) maps without their shocks, and the next `past`.

        `past` has the factors of the steps before: (depth - 1, modes, k), newest first, and NaN
        where a step is unknown. Without the maps' `phase`, the time of year is an average one.
        """
        factors = np.concatenate([(self.weights.T @ maps)[None], past])
        phi = self.persistence[:, None]
        if self.wave_slopes is not None:
            phi = phi + self.wave_slopes @ self.clock.waves(np.atleast_1d(phase))
        maps = phi * maps + self.factor_slopes @ factors[0]
        if self.memory_slopes is not None:
            maps = maps + self.memory_slopes @ memory_of_state(factors, self.clock, phase)
        elif len(past):
            added = np.nan_to_num(np.einsum("lij,ljk->ik", self.higher_lags, factors))
            maps = maps + self.patterns @ added
        return maps, self.fading * factors[:-1]

    def onward(
        self,
        maps: Array,
        n_leads: int,
        past: Array | None = None,
        *,
        is_shock: bool = False,
        phase: Array | float = np.nan,
    ) -> Iterator[Array]:
        """The maps at each lead. A shock is there at the first."""
        past = self.no_past(maps.shape[1]) if past is None else past
        for lead in range(n_leads):
            if lead or not is_shock:
                maps, past = self.advance(maps, past, phase + lead * self.clock.turn)
            yield maps

    def no_past(self, count: int) -> Array:
        return np.zeros((self.depth - 1, self.weights.shape[1], count))


def _least_squares(design: Array, target: Array) -> Array:
    return np.linalg.lstsq(design, target, rcond=None)[0]


def _held_out_share(design: Array, target: Array, r: int, weights: Array) -> float:
    """How much of what the columns after the first r add holds on steps that come later.

    It is the slope, within 0 and 1, of the short regression's held-out errors on that addition.
    """
    cross = 0.0
    squares = 0.0
    for held_out in time_blocks(weights, _FOLDS)[_FIRST_HELD:]:
        past = slice(held_out.start)
        short = design[held_out, :r] @ _least_squares(design[past, :r], target[past])
        long = design[held_out] @ _least_squares(design[past], target[past])
        cross += (long - short) @ (target[held_out] - short)
        squares += ((long - short) ** 2).sum()
    return float(np.clip(cross / squares, 0, 1)) if squares else 0.0


def _highest_order(n_preceding: Array, r: int, settings: DynamicsSettings) -> int:
    if isinstance(settings.order, int):
        if settings.order > 1:
            require_rows(settings.order, n_preceding, r + settings.order)
        return settings.order
    return largest_order(n_preceding, 1, settings.max_order)


def _higher_lags(factors: Array, timeline: Timeline, settings: DynamicsSettings) -> Array:
    """H: each factor's regression on all last factors and its own older values, less its VAR(1).

    The difference is shrunk by `_held_out_share`.
    """
    present = timeline.present.ravel()
    r = factors.shape[1]
    std = np.sqrt(np.mean(factors[present] ** 2, axis=0))
    series = factors[present] / std
    highest = _highest_order(timeline.n_preceding, r, settings)
    rows = np.flatnonzero(timeline.n_preceding >= highest)
    if not isinstance(settings.order, int):  # half the rows must still serve a validation
        highest = min(highest, (len(rows) // 2 - r) // ROWS_PER_COEFFICIENT)
    if highest < 2:
        return np.zeros((1, r, r))
    rows = rows[np.argsort(np.nonzero(timeline.present)[1][rows], kind="stable")]  # by time
    roots = root_regression_weights(timeline.row_weights[present], rows, highest)
    added = np.zeros((highest, r, r))
    for i in range(r):
        own_older = lagged(series[:, [i]], rows, highest)[:, 1:]
        design = np.hstack([series[rows - 1], own_older]) * roots
        target = series[rows, i] * roots[:, 0]
        order = highest
        if not isinstance(settings.order, int):
            cost = coefficient_cost(settings.order, roots)
            order = 1 + best_n_lags(design, target[:, None], cost, n_fixed=r)
        if order > 1:
            design = design[:, : r + order - 1]
            slopes = _least_squares(design, target)
            slopes[:r] -= _least_squares(design[:, :r], target)
            slopes *= _held_out_share(design, target, r, roots[:, 0] ** 2)
            added[0, i] = slopes[:r]
            added[1:order, i, i] = slopes[r:]
    depth = np.flatnonzero(added.any((1, 2))).max(initial=0) + 1
    return added[:depth] * std[:, None] / std


def _small_system(transition: Transition) -> Transition:
    """A few states that pass the factors on as the cells do, and so have nearly the same roots.

    Cells with the same phi act as one state for each factor. Each cell is shared between two
    nearby levels of phi, so that its long-run gain 1 / (1 - phi) is exact.
    """
    p, r = transition.weights.shape
    phi = transition.persistence
    n_nodes = max(_STATES // r, _FEWEST_NODES)
    if p <= n_nodes * r:
        return transition
    angles = np.arctanh(phi)  # levels lie closer near +-1
    nodes = np.unique(np.tanh(np.linspace(angles.min(), angles.max(), n_nodes)))
    slopes = []
    patterns = []
    for at_node in np.eye(len(nodes)):
        weights = transition.weights.T * np.interp(1 / (1 - phi), 1 / (1 - nodes), at_node)
        slopes.append(weights @ transition.factor_slopes)
        patterns.append(weights @ transition.patterns)
    return replace(
        transition,
        persistence=np.repeat(nodes, r),
        factor_slopes=np.vstack(slopes),
        patterns=np.vstack(patterns),
        weights=np.tile(np.eye(r), (len(nodes), 1)),
    )


def _growth(transition: Transition) -> float:
    """The largest root of seasonal dynamics: how much random maps grow a step, over whole cycles.

    Half of the maps go through the cycle, as forecasts do. The others stay at an average time.
    """
    turn = transition.clock.turn
    n_steps = round(math.ceil(_GROWTH_STEPS * turn) / turn)
    phases = np.repeat([0, np.nan], _GROWTH_MAPS)
    maps = np.random.default_rng(0).standard_normal((len(transition.weights), len(phases)))
    past = transition.no_past(len(phases))
    logs = np.zeros(2 * n_steps)
    for step in range(len(logs)):
        maps, past = transition.advance(maps, past, phases + step * turn)
        size = max(np.abs(maps).max(), np.abs(past).max())
        maps /= size
        past /= size
        logs[step] = np.log(size)
    return float(np.exp(logs[n_steps:].mean()))  # by then the smaller roots have died away


def radius(transition: Transition) -> float:
    """The largest root, from the companion matrix of (y[t], x[t - 1], x[t - 2], ...).

    It is exact for a few cells, and close for many.
    """
    depth, r = transition.higher_lags.shape[:2]
    if not r:
        return float(np.abs(transition.persistence).max())
    small = _small_system(transition)
    size = len(small.persistence)
    first, *older = (small.patterns @ each for each in small.higher_lags)
    companion = np.eye(size + (depth - 1) * r, k=-r)
    companion[:size] = np.hstack([np.diag(small.persistence), *older])
    companion[:size, :size] += (small.factor_slopes + first) @ small.weights.T
    if depth > 1:
        companion[size : size + r, :size] = small.weights.T
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _stable(transition: Transition, limit: float) -> Transition:
    """A transition with no root beyond the limit. H and then B shrink until any excess is small.

    What remains is damped: multiplying the terms at lag k by d**k multiplies every root by d.
    """
    for of_higher_lags, of_slopes in _RETREAT:
        kept = transition.higher_lags if of_higher_lags else transition.higher_lags[:1]
        trial = replace(
            transition,
            higher_lags=kept * of_higher_lags,
            factor_slopes=transition.factor_slopes * of_slopes,
        )
        largest = radius(trial)
        if largest <= 1 + _SMALL_EXCESS * (1 - limit):
            break
    damping = limit / max(largest, limit)
    by_lag = damping ** np.arange(1, len(trial.higher_lags) + 1)
    return replace(
        trial,
        persistence=damping * trial.persistence,
        factor_slopes=damping * trial.factor_slopes,
        higher_lags=trial.higher_lags * by_lag[:, None, None],
    )


def _damped(seasonal: Transition, limit: float) -> Transition:
    """A transition with no root beyond the limit. Scaling the next state scales every root.

    M cannot shrink alone, as H does: its series are so like x that it and B partly cancel.
    """
    assert seasonal.memory_slopes is not None and seasonal.wave_slopes is not None
    damping = limit / max(_growth(seasonal), limit) if seasonal.memory_slopes.size else 1.0
    return replace(
        seasonal,
        persistence=damping * seasonal.persistence,
        wave_slopes=damping * seasonal.wave_slopes,
        factor_slopes=damping * seasonal.factor_slopes,
        memory_slopes=damping * seasonal.memory_slopes,
        fading=damping,
    )


def _shock_covariance(factors: Array, timeline: Timeline, higher_lags: Array) -> Array:
    """The covariance of what the factors' VAR(1) and higher lags leave, (modes, modes)."""
    pairs = timeline.lag_one_pairs
    first_order = var_one(factor_sums(factors, pairs))
    shocks = factors[pairs.later] - factors[pairs.earlier] @ first_order.T
    rows = np.searchsorted(np.flatnonzero(timeline.present), pairs.later)
    has_past = timeline.n_preceding[rows] >= len(higher_lags)
    past = lagged(factors[timeline.present.ravel()], rows[has_past], len(higher_lags))
    shocks[has_past] -= past @ np.hstack(list(higher_lags)).T
    return (shocks.T * pairs.weight) @ shocks / len(pairs)


def _lasting(timeline: Timeline, n_slopes: float = 0) -> float:
    """1 / n from the mean, as much from phi, and half as much from each slope on the memory.

    A slope errs the same way for as long as its series keeps its value: about half of the leads.
    """
    return (2 + n_slopes / 2) / effective_sample_size(timeline.lag_one_pairs.weight)


def seasonal_transition(
    arx: SeasonalArx,
    factors: Array,
    timeline: Timeline,
    phases: Array,
    patterns: Array,
    weights: Array,
) -> Transition:
    """The factors, patterns and weights are those that `arx` was fitted with."""
    r = patterns.shape[1]
    transition = Transition(
        persistence=arx.persistence,
        factor_slopes=arx.slopes[:, :r],
        higher_lags=np.zeros((1, r, r)),
        patterns=patterns,
        weights=weights,
        shocks=arx.shocks,
        variance=arx.variance,
        lasting=_lasting(timeline, effective_slopes(timeline, factors, phases)),
        missed=arx.missed,
        memory_slopes=arx.slopes[:, r:],
        wave_slopes=arx.wave_slopes,
        clock=Clock.of(timeline, phases),
    )
    return _damped(transition, largest_root(timeline))


def fit_transition(
    arx: Arx,
    factors: Array,
    timeline: Timeline,
    patterns: Array,
    weights: Array,
    settings: DynamicsSettings,
) -> Transition:
    """The factors, patterns and weights are those that `arx` was fitted with."""
    higher_lags = _higher_lags(factors, timeline, settings)
    covariance = _shock_covariance(factors, timeline, higher_lags) * arx.inflation
    transition = Transition(
        persistence=arx.persistence,
        factor_slopes=arx.factor_slopes,
        higher_lags=higher_lags,
        patterns=patterns,
        weights=weights,
        shocks=arx.response @ root_of(covariance),
        variance=arx.variance,
        lasting=_lasting(timeline),
        missed=arx.response[:, :0] if arx.missed is None else arx.missed,
    )
    return _stable(transition, largest_root(timeline))
