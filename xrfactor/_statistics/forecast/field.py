"""The field's step: each cell's `Arx`, and the factors' longer one. It is kept stable."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import NoiseSampler
from xrfactor._linalg.dense import root_of
from xrfactor._linalg.lag_one import factor_sums
from xrfactor._linalg.pairs import Timeline, effective_sample_size, time_blocks
from xrfactor._statistics.forecast.arx import Arx, largest_root, var_one
from xrfactor._statistics.forecast.autoregression import (
    DynamicsSettings,
    coefficient_cost,
    lagged,
    largest_order,
    require_rows,
    root_regression_weights,
)
from xrfactor._statistics.forecast.origin import Origin, Projector

_FOLDS, _FIRST_HELD = 5, 2
_STATES, _FEWEST_NODES = 160, 6  # of the small system that stands in for the field's
_RETREAT = ((1, 1), (0.5, 1), (0, 1), (0, 0.5), (0, 0.25), (0, 0))
_SMALL_EXCESS = 2


@dataclass(frozen=True, eq=False)
class Transition:
    """y[t + 1] = persistence * y[t] + coupling @ x[t] + patterns @ (what older x add) + shocks."""

    persistence: Array
    factor_slopes: Array
    higher_lags: Array  # (order, modes, modes): from x[t], x[t - 1], ... to what they add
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
        added = np.nan_to_num(np.einsum("lij,ljk->ik", self.higher_lags, factors))
        maps = self.persistence[:, None] * maps + self.factor_slopes @ factors[0]
        return (maps + self.patterns @ added if len(past) else maps), factors[:-1]

    def no_past(self, count: int) -> Array:
        return np.zeros((len(self.higher_lags) - 1, self.weights.shape[1], count))


def _least_squares(design: Array, target: Array) -> Array:
    return np.linalg.lstsq(design, target, rcond=None)[0]


def _held_out_share(design: Array, target: Array, r: int, weights: Array) -> float:
    """How much of what the columns after the first r add holds on steps that come later."""
    above = below = 0.0
    for held in time_blocks(weights, _FOLDS)[_FIRST_HELD:]:
        known = slice(held.start)
        short, long = (
            x[held] @ _least_squares(x[known], target[known]) for x in (design[:, :r], design)
        )
        above = above + (long - short) @ (target[held] - short)
        below = below + ((long - short) ** 2).sum()
    return float(np.clip(above / below, 0, 1)) if below else 0.0


def _longer_memory(factors: Array, timeline: Timeline, settings: DynamicsSettings) -> Array:
    """What each factor's own older values add to its regression on all the last factors."""
    present, n_preceding, r = timeline.present.ravel(), timeline.n_preceding, factors.shape[1]
    spread = np.sqrt(np.mean(factors[present] ** 2, axis=0))
    series, weights = factors[present] / spread, timeline.row_weights[present]
    top = (
        settings.order
        if isinstance(settings.order, int)
        else largest_order(n_preceding, 1, settings.max_order)
    )
    if isinstance(settings.order, int) and top > 1:
        require_rows(top, n_preceding, r + top)
    rows = np.flatnonzero(n_preceding >= top)
    if not isinstance(settings.order, int):
        top = min(top, (len(rows) // 2 - r) // 3)
    if top < 2:
        return np.zeros((1, r, r))
    rows = rows[np.argsort(np.nonzero(timeline.present)[1][rows], kind="stable")]
    roots, higher_lags = root_regression_weights(weights, rows, top), np.zeros((top, r, r))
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
            higher_lags[0, i], higher_lags[1:order, i, i] = slopes[:r], slopes[r:]
    depth = np.flatnonzero(higher_lags.any((1, 2))).max(initial=0) + 1
    return higher_lags[:depth] * spread[:, None] / spread


def _small_system(step: Transition) -> tuple[Array, Array, Array]:
    """Persistences, inputs and outputs of a few states that pass the factors on as the cells do.

    Cells are shared between nearby levels of persistence so that their long-run gain is exact.
    """
    (p, r), inputs = step.weights.shape, np.hstack([step.factor_slopes, step.patterns])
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
    depth, r = step.higher_lags.shape[:2]
    if not r:
        return float(np.abs(step.persistence).max())
    persistence, inputs, outputs = _small_system(step)
    size, direct, added = len(persistence), inputs[:, :r], inputs[:, r:]
    matrix = np.eye(size + (depth - 1) * r, k=-r)
    matrix[:size] = np.hstack(
        [np.diag(persistence), *(added @ each for each in step.higher_lags[1:])]
    )
    matrix[:size, :size] += (direct + added @ step.higher_lags[0]) @ outputs.T
    if depth > 1:
        matrix[size : size + r, :size] = outputs.T
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _stable(step: Transition, limit: float) -> Transition:
    """With no root beyond the limit. A small excess is damped; a large one loses its cause."""
    for of_longer, of_coupling in _RETREAT:
        higher_lags = step.higher_lags * of_longer if of_longer else 0 * step.higher_lags[:1]
        trial = replace(
            step, higher_lags=higher_lags, factor_slopes=step.factor_slopes * of_coupling
        )
        if (largest := radius(trial)) <= 1 + _SMALL_EXCESS * (1 - limit):
            break
    damping = limit / max(largest, limit)  # scales every root
    higher_lags = trial.higher_lags * damping ** np.arange(1, len(higher_lags) + 1)[:, None, None]
    return replace(
        trial,
        persistence=damping * trial.persistence,
        factor_slopes=damping * trial.factor_slopes,
        higher_lags=higher_lags,
    )


def fit_transition(
    arx: Arx,
    factors: Array,
    timeline: Timeline,
    patterns: Array,
    weights: Array,
    settings: DynamicsSettings,
) -> Transition:
    """The factors, patterns and weights are those that `arx` was fitted with."""
    lag_one_pairs, higher_lags = timeline.lag_one_pairs, _longer_memory(factors, timeline, settings)
    first_order = var_one(factor_sums(factors, lag_one_pairs))
    innovations = factors[lag_one_pairs.later] - factors[lag_one_pairs.earlier] @ first_order.T
    rows = np.searchsorted(np.flatnonzero(timeline.present), lag_one_pairs.later)
    known = timeline.n_preceding[rows] >= len(higher_lags)
    past = lagged(factors[timeline.present.ravel()], rows[known], len(higher_lags))
    innovations[known] -= past @ np.hstack(list(higher_lags)).T
    covariance = (
        (innovations.T * lag_one_pairs.weight) @ innovations / len(lag_one_pairs) * arx.inflation
    )
    shocks = arx.response @ root_of(covariance)
    lasting = 2 / effective_sample_size(
        lag_one_pairs.weight
    )  # from the mean, and from the persistence
    step = Transition(
        arx.persistence,
        arx.factor_slopes,
        higher_lags,
        patterns,
        weights,
        shocks,
        arx.variance,
        lasting,
    )
    return _stable(step, largest_root(timeline))


_LONGEST_HOLE = 1000  # steps; what came before a longer one is forgotten


class _FilterState(NamedTuple):
    """A map with errors of covariance root @ root.T + diag(variance), and its earlier factors."""

    mean: Array  # (cells, 1)
    past: Array
    root: Array
    variance: Array
    wait: int = 0  # blank steps between it and the origin


def _predicted(step: Transition, belief: _FilterState) -> _FilterState:
    carried = step.advance(belief.root, step.no_past(belief.root.shape[1]))[0]
    root = np.hstack([carried, step.shocks])
    variance = step.persistence**2 * belief.variance + step.variance
    if root.shape[1] > (rank := 2 * step.shocks.shape[1]):
        unit = (
            root / np.sqrt(np.maximum(variance + (root**2).sum(1), np.finfo(float).tiny))[:, None]
        )
        root = root @ np.linalg.eigh(unit.T @ unit)[1]
        root, variance = root[:, -rank:], variance + (root[:, :-rank] ** 2).sum(1)
    return _FilterState(*step.advance(belief.mean, belief.past), root, variance)


def _observed(model: Projector, belief: _FilterState, values: Array) -> _FilterState:
    """Observed cells are exact. They tell of the others through the errors' common part."""
    gaps = np.isnan(values) & model.valid
    mean = np.where(gaps, belief.mean[:, 0], np.nan_to_num(values))
    if not gaps.any():
        return _FilterState(mean[:, None], belief.past, belief.root[:, :0], 0 * belief.variance)
    seen = np.isfinite(values) & (belief.variance > 0)
    weighted = belief.root[seen].T / (belief.variance[seen] * model.design_effect(gaps))
    covariance = np.linalg.inv(np.eye(len(weighted)) + weighted @ belief.root[seen])
    root = belief.root * gaps[:, None]
    mean += root @ (covariance @ (weighted @ (values - belief.mean[:, 0])[seen]))
    return _FilterState(
        mean[:, None], belief.past, root @ root_of(covariance), belief.variance * gaps
    )


@dataclass(frozen=True, eq=False)
class FieldPredictive:
    """An `Predictive` by the field's `Transition`."""

    step: Transition
    origin: Origin
    model: Projector  # for the model's modes, which may be rotated
    unrotate: Array  # their factors times this are the transition's
    steps: int
    cumulative: bool = False

    def _belief(self, member: int) -> _FilterState:
        """At the last step: a filter through the last maps, from the climate."""
        (timeline, factors, start), model = self.origin, self.model
        assert start.maps is not None and start.ages is not None
        n_steps, past = len(timeline.ticks), np.nan * self.step.no_past(1)
        root, variance = model.patterns @ root_of(model.covariance), model.noise * model.valid
        climate = belief = _FilterState(np.zeros((len(root), 1)), past, root, variance)
        used = start.ages[member] >= 0
        steps, maps = n_steps - 1 - start.ages[member, used], start.maps[member, used]
        if not len(steps):
            return climate
        row = np.count_nonzero(timeline.present.ravel()[: member * n_steps + steps[0]])
        if timeline.n_preceding[row] >= len(past):
            earlier = factors[timeline.present.ravel()][row - 1 - np.arange(len(past))]
            belief = belief._replace(past=(earlier @ self.unrotate)[..., None])
        holes = np.diff(np.append(timeline.ticks[steps], timeline.ticks[-1]))
        # Blank steps at the end are more leads, except that a running sum must not start in them.
        wait = 0 if self.cumulative or holes[-1] > _LONGEST_HOLE else int(holes[-1])
        holes[-1] -= wait
        for values, hole in zip(maps, holes, strict=True):
            belief = _observed(model, belief, values) if hole <= _LONGEST_HOLE else climate
            for _ in range(hole if hole <= _LONGEST_HOLE else 0):
                belief = _predicted(self.step, belief)
        return belief._replace(wait=wait)

    @cached_property
    def _beliefs(self) -> list[_FilterState]:
        return [self._belief(i) for i in range(len(self.origin.timeline.present))]

    @cached_property
    def _leads(self) -> int:
        return self.steps + max(each.wait for each in self._beliefs)

    def _wanted(self, by_member: Iterable[Any]) -> Array:
        parts = zip(by_member, self._beliefs, strict=True)
        return np.array([each[belief.wait :][: self.steps] for each, belief in parts])

    def _onward(
        self, maps: Array, past: Array | None = None, at_once: bool = False
    ) -> Iterator[Array]:
        """The maps at each lead, or their running sums. A shock is there `at_once`."""

        def each_step(maps: Array, past: Array) -> Iterator[Array]:
            for lead in range(self._leads):
                if lead or not at_once:
                    maps, past = self.step.advance(maps, past)
                yield maps

        steps = each_step(maps, self.step.no_past(maps.shape[1]) if past is None else past)
        return accumulate(steps) if self.cumulative else steps

    def anomalies(self) -> Array:
        return self._wanted(
            [each[:, 0] for each in self._onward(b.mean, b.past)] for b in self._beliefs
        )

    def factors(self) -> Array:
        return self.anomalies() @ self.model.weights

    def _common_variances(self, view: Array | None = None) -> Array:
        def squares(root: Array) -> Array:
            return ((root if view is None else view.T @ root) ** 2).sum(1)

        own, lasting, total = [], [], 0 * self.step.shocks
        for each in self._onward(self.step.shocks, at_once=True):
            total = total + each
            own.append(squares(each))
            lasting.append(squares(total))
        shocks = np.cumsum(own, axis=0) + self.step.lasting * np.array(lasting)
        return self._wanted(
            shocks + list(map(squares, self._onward(each.root))) for each in self._beliefs
        )

    def factor_variances(self) -> Array:
        return self._common_variances(self.model.weights)

    def variances(self) -> Array:
        decay = self.step.persistence ** np.arange(self._leads)[:, None]
        decay = np.cumsum(decay, axis=0) if self.cumulative else decay
        own = np.cumsum(decay**2, axis=0) + self.step.lasting * np.cumsum(decay, axis=0) ** 2
        own *= self.step.variance
        carried = (decay * self.step.persistence) ** 2
        return self._common_variances() + self._wanted(
            own + carried * b.variance for b in self._beliefs
        )

    def paths(self, noise: NoiseSampler, rng: np.random.Generator, count: int) -> Array:
        step, (p, r) = self.step, self.step.shocks.shape
        out = np.empty((count, len(self._beliefs), self.steps, p))

        def shocks() -> tuple[Array, Array]:
            common = step.shocks @ rng.standard_normal((r, count))
            return common, np.sqrt(step.variance)[:, None] * noise(rng, count)

        for i, belief in enumerate(self._beliefs):
            common = belief.root @ rng.standard_normal((belief.root.shape[1], count))
            own, past = np.sqrt(belief.variance)[:, None] * noise(rng, count), step.no_past(count)
            common_drift, own_drift = (np.sqrt(step.lasting) * each for each in shocks())
            for lead in range(-belief.wait, self.steps):
                (common, past), (common_shock, own_shock) = step.advance(common, past), shocks()
                common += common_shock + common_drift
                own = step.persistence[:, None] * own + own_shock + own_drift
                out[:, i, max(lead, 0)] = (common + own).T
        out = np.cumsum(out, axis=2, out=out) if self.cumulative else out
        return np.add(out, self.anomalies(), out=out)
