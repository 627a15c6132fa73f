"""The dynamics in which each cell has its own memory, in the symbols of `transition.py`.

phi and B are each cell's ARX(1) fit (`arx.py`), and H is what the factors' higher lags add.
Seasonal dynamics take phi, B and M from `seasonal_arx.py`.
"""

import math
from dataclasses import replace

import numpy as np

from xrfactor._common import Array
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
from xrfactor._statistics.forecast.memory import Clock, memory_of_record
from xrfactor._statistics.forecast.seasonal_arx import SeasonalArx, effective_slopes
from xrfactor._statistics.forecast.transition import FieldState, Shocks, Transition

_FOLDS = 5  # of the record, to validate the higher lags
_FIRST_HELD = 2  # the folds before this one are too short a past to be forecast from
_STATES = 160  # of the small system that stands in for the field's: its roots are cheap to find
_FEWEST_NODES = 6  # levels of phi in that system, however many factors there are
_MOST_NODES = 54  # which give a root to about 0.002
# The shares of H and of B to try in turn. The higher lags go first, as they add the least skill.
_RETREAT = ((1, 1), (0.5, 1), (0, 1), (0, 0.5), (0, 0.25), (0, 0))
_GROWTH_STEPS = 400  # at least; they give a root to about 0.002
_GROWTH_MAPS = 2  # of each kind, so that the largest is seldom at a node of an oscillation
_MOST_ECHO = 0.6  # real records had up to 0.4; more is the chance of a very short one
_SMALL_EXCESS = 2  # times 1 - limit: a root this far above 1 is within its sampling error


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
    n_nodes = int(np.clip(_STATES // r, _FEWEST_NODES, _MOST_NODES))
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
    state = transition.from_rest(maps)
    logs = np.zeros(2 * n_steps)
    for step in range(len(logs)):
        state = transition.advance(state, phases)
        phases = transition.clock.after(phases)
        size = max(np.abs(each).max() for each in state)
        state = FieldState(state.maps / size, state.past / size)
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


def _factor_errors(
    factors: Array, timeline: Timeline, first_order: Array, higher_lags: Array
) -> Array:
    """What these slopes on the last factors and the higher lags leave, (lag-1 pairs, modes)."""
    pairs = timeline.lag_one_pairs
    errors = factors[pairs.later] - factors[pairs.earlier] @ first_order.T
    rows = np.searchsorted(np.flatnonzero(timeline.present), pairs.later)
    has_past = timeline.n_preceding[rows] >= len(higher_lags)
    past = lagged(factors[timeline.present.ravel()], rows[has_past], len(higher_lags))
    errors[has_past] -= past @ np.hstack(list(higher_lags)).T
    return errors


def _echo(errors: Array, timeline: Timeline, n_slopes: float) -> Array:
    """The lag-1 autocorrelations, (modes,), of the factors' one-step `errors`, (pairs, modes).

    Each slope that was fitted to n pairs hides about 1 / n of it. One below 0 counts as 0: on real
    records it came from a crash and its rebound, and made all later errors too small.
    """
    pairs = timeline.lag_one_pairs
    series = np.zeros((timeline.present.size, errors.shape[1]))
    series[pairs.later] = errors * timeline.root_weights[pairs.later, None]
    rho = timeline.autocorrelations(series) + n_slopes / effective_sample_size(pairs.weight)
    return np.clip(rho, 0, _MOST_ECHO)


def _drift(shocks: Shocks, timeline: Timeline, n_slopes: float) -> Shocks:
    """1 / n of the shocks' variance from the mean, and as much from phi and from each slope.

    The series behind the slopes are slow, so each errs in one direction over most of the leads.
    """
    return shocks.times((2 + n_slopes) / effective_sample_size(timeline.lag_one_pairs.weight))


def _shocks(of_factors: Array, missed: Array | None, variance: Array) -> Shocks:
    """What the ridge `missed` is part of each cell's `variance`, but moves the factors too."""
    if missed is None:
        return Shocks(of_factors, variance)
    return Shocks(np.hstack([of_factors, missed]), np.maximum(variance - (missed**2).sum(1), 0))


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
    pairs = timeline.lag_one_pairs
    shocks = _shocks(arx.shocks, arx.missed, arx.variance)
    series = np.hstack([factors, memory_of_record(timeline, factors, phases)])
    slopes = weights.T @ arx.slopes
    slopes[:, :r] += (weights.T * arx.persistence) @ patterns
    slopes[:, 4 * r :] += np.hstack([(weights.T * each) @ patterns for each in arx.wave_slopes.T])
    errors = factors[pairs.later] - series[pairs.earlier] @ slopes.T
    n_slopes = effective_slopes(timeline, series, r)
    transition = Transition(
        persistence=arx.persistence,
        factor_slopes=arx.slopes[:, :r],
        higher_lags=np.zeros((1, r, r)),
        patterns=patterns,
        weights=weights,
        shocks=shocks,
        drift=_drift(shocks, timeline, n_slopes),
        echo=_echo(errors, timeline, n_slopes),
        memory_slopes=arx.slopes[:, r:],
        wave_slopes=arx.wave_slopes,
        clock=Clock.of(timeline, phases),
    )
    return _damped(transition, largest_root(timeline))


def field_transition(
    arx: Arx,
    factors: Array,
    timeline: Timeline,
    patterns: Array,
    weights: Array,
    settings: DynamicsSettings,
    n_regressors: int,
) -> Transition:
    """The factors, patterns and weights are those that `arx` was fitted with."""
    higher_lags = _higher_lags(factors, timeline, settings)
    pairs = timeline.lag_one_pairs
    left = _factor_errors(factors, timeline, var_one(factor_sums(factors, pairs)), higher_lags)
    covariance = (left.T * pairs.weight) @ left / len(pairs) * arx.inflation
    n_slopes = arx.n_slopes(timeline, n_regressors)
    first_order = weights.T @ (arx.persistence[:, None] * patterns + arx.factor_slopes)
    errors = _factor_errors(factors, timeline, first_order, higher_lags)
    shocks = _shocks(arx.response @ root_of(covariance), arx.missed, arx.variance)
    transition = Transition(
        persistence=arx.persistence,
        factor_slopes=arx.factor_slopes,
        higher_lags=higher_lags,
        patterns=patterns,
        weights=weights,
        shocks=shocks,
        drift=_drift(shocks, timeline, n_slopes),
        echo=_echo(errors, timeline, n_slopes),
    )
    return _stable(transition, largest_root(timeline))
