"""Autoregressions of the factors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from xrfactor._common import Array
from xrfactor._covariance.protocol import NoiseSampler
from xrfactor._linalg.dense import root_of
from xrfactor._linalg.pairs import Timeline, effective_sample_size
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.origin import Origin

DYNAMICS = ("ar", "var", "field")
CRITERIA = ("aic", "bic", "hqic")
DEFAULT_MAX_ORDER, HIGHEST_ORDER = 12, 1000
_ROWS_PER_COEFFICIENT = 3
_UNIT_ROOT = 1 + 1e-8


@dataclass(frozen=True)
class DynamicsSettings:
    """Which autoregression to fit, and how to choose its order."""

    kind: str = "ar"
    order: int | str = "bic"
    max_order: int | None = None


@dataclass(frozen=True, eq=False)
class Autoregression:
    """x[t] = sum over k of coefficients[k - 1] @ x[t - k], plus an innovation."""

    coefficients: Array  # (order, modes, modes)
    innovation: Array  # its covariance
    covariance: Array  # of the factors

    @cached_property
    def companion(self) -> Array:
        order, r, _ = self.coefficients.shape
        matrix = np.eye(max(order, 1) * r, k=-r)
        if order:
            matrix[:r] = np.hstack(list(self.coefficients))
        return matrix

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.companion)).max(initial=0))

    @property
    def is_explosive(self) -> bool:
        return self.radius > _UNIT_ROOT


def factor_covariance(factors: Array, timeline: Timeline) -> Array:
    series = np.nan_to_num(factors) * timeline.root_weights[:, None]
    return series.T @ series / timeline.present.sum()


def lagged(series: Array, rows: Array, order: int) -> Array:
    """The values at lags 1 to `order` of each row, side by side."""
    return series[rows[:, None] - np.arange(1, order + 1)].reshape(len(rows), -1)


def regression_roots(weights: Array, rows: Array, order: int) -> Array:
    """A regression's row counts as little as the least of the steps in it."""
    least = weights[rows[:, None] - np.arange(order + 1)].min(1)
    return np.sqrt(least / least.mean())[:, None]


def within_limit(name: str, order: int) -> int:
    if order > HIGHEST_ORDER:
        raise ValueError(f"{name} is above the limit of {HIGHEST_ORDER:,}. Lower it.")
    return order


def require_rows(order: int, n_preceding: Array, n_coefficients: int) -> None:
    if (n_rows := int((n_preceding >= min(order, len(n_preceding))).sum())) <= n_coefficients:
        raise ValueError(
            f"order={order} needs more than {n_coefficients} time steps that each follow {order} "
            f"others without a hole, and there are {n_rows}. Lower the order."
        )
    within_limit("order", order)


def largest_order(n_preceding: Array, width: int, max_order: int | None) -> int:
    """The largest order that leaves enough rows to compare the candidates on."""
    at_least = np.cumsum(np.bincount(n_preceding)[::-1])[
        ::-1
    ]  # the rows that follow so many others
    for order in range(
        min(DEFAULT_MAX_ORDER if max_order is None else max_order, len(at_least) - 1), 0, -1
    ):
        n_rows = at_least[order]
        if max_order is not None and n_rows > (order + 1) * width:
            return within_limit("max_order", order)
        plenty = n_rows >= at_least[1] / 2
        if plenty and n_rows >= _ROWS_PER_COEFFICIENT * order * width + width:
            return order
    return 0


def coefficient_cost(criterion: str, roots: Array) -> float:
    """What a criterion adds to the log of the error variance for each coefficient."""
    n = max(effective_sample_size(roots[:, 0] ** 2), 2)
    return {"aic": 2, "bic": math.log(n), "hqic": 2 * math.log(math.log(n))}[criterion] / n


def _choose_order(
    series: Array, n_preceding: Array, weights: Array, settings: DynamicsSettings
) -> int:
    if isinstance(settings.order, int):
        require_rows(settings.order, n_preceding, settings.order * series.shape[1])
        return settings.order
    width = series.shape[1]
    largest = largest_order(n_preceding, width, settings.max_order)
    if largest == 0:
        return 0
    rows = np.flatnonzero(n_preceding >= largest)
    # The nested regressions' residuals are the trailing rows of one triangular factor.
    roots = regression_roots(weights, rows, largest)
    stacked = np.hstack([lagged(series, rows, largest), series[rows]]) * roots
    tail = np.asarray(np.linalg.qr(stacked, "r"))[:, -width:]
    outer = tail[:, :, None] * tail[:, None]
    errors = np.cumsum(outer[::-1], axis=0)[::-1][::width] / len(rows) + 1e-14 * np.eye(width)
    cost = coefficient_cost(settings.order, roots)
    scores = np.linalg.slogdet(errors)[1] + cost * np.arange(len(errors)) * width**2
    return int(np.argmin(scores))


def fit_autoregression(
    factors: Array, timeline: Timeline, settings: DynamicsSettings, n_regressors: int = 0
) -> Autoregression:
    """Least squares on the rows whose lags cross no hole. Factors are centred: no intercept."""
    present = timeline.present.ravel()
    series, weights, n_preceding = (
        factors[present],
        timeline.row_weights[present],
        timeline.n_preceding,
    )
    r = series.shape[1]
    covariance = factor_covariance(factors, timeline)
    spread = np.sqrt(covariance.diagonal())
    series = series / spread
    blocks = [slice(0, r)] if settings.kind == "var" and r else [slice(i, i + 1) for i in range(r)]
    orders = [_choose_order(series[:, block], n_preceding, weights, settings) for block in blocks]
    size = max(orders, default=0) * r
    require_memory(8.0 * 8 * size**2, f"A state of {size:,} values", "Lower the order.")
    coefficients = np.zeros((max(orders, default=0), r, r))
    errors = np.zeros_like(series)
    for block, order in zip(blocks, orders, strict=True):
        own, rows = series[:, block], np.flatnonzero(n_preceding >= order)
        width = own.shape[1]
        roots = regression_roots(weights, rows, order)
        design, target = lagged(own, rows, order) * roots, own[rows] * roots
        solution = np.linalg.lstsq(design, target, rcond=None)[0]
        coefficients[:order, block, block] = solution.reshape(order, width, width).swapaxes(1, 2)
        dof_used = (
            (order * width + n_regressors) * len(rows) / effective_sample_size(roots[:, 0] ** 2)
        )
        errors[rows, block] = (target - design @ solution) / math.sqrt(max(len(rows) - dof_used, 1))
    innovation = errors.T @ errors * np.outer(spread, spread)
    return Autoregression(coefficients * spread[:, None] / spread, innovation, covariance)


_ALL_UNKNOWN = 0.99
_LONG_HOLE = 1000  # steps, over which unstable dynamics would overflow


def _advance(
    dynamics: Autoregression, state: Array, error: Array, steps: int
) -> tuple[Array, Array]:
    """By doubling, so that a hole of centuries takes no time."""
    if steps > _LONG_HOLE and dynamics.radius >= 1:
        return _unknown(dynamics)
    r, power = len(dynamics.innovation), dynamics.companion
    shock = np.pad(dynamics.innovation, (0, len(power) - r))
    while steps:
        steps, is_odd = divmod(steps, 2)
        if is_odd:
            state, error = power @ state, power @ error @ power.T + shock
        if steps:
            power, shock = power @ power, power @ shock @ power.T + shock
    return state, error


def _unknown(dynamics: Autoregression) -> tuple[Array, Array]:
    variances = np.tile(dynamics.covariance.diagonal(), max(len(dynamics.coefficients), 1))
    return 0 * variances, np.diag(variances)


def _evidence(values: Array, error: Array | None, covariance: Array) -> tuple[Array, Array, Array]:
    """A step's factors as an observation: y = H @ true factors + noise, as (y, H, its variances).

    With gaps they are a conditional mean, shrunk to zero by the share of their `covariance` that is
    `error`. Undoing that leaves what the observed cells said.
    """
    if error is None:
        return values, np.eye(len(values)), np.zeros(len(values))
    unknown, axes = eigh(error, covariance + 1e-12 * np.diag(covariance.diagonal()))
    seen = unknown < _ALL_UNKNOWN
    unknown, axes = np.maximum(unknown[seen], 0), axes[:, seen].T
    return axes @ values / (1 - unknown), axes, unknown / (1 - unknown)


def _final_state(
    dynamics: Autoregression,
    series: Array,
    ticks: Array,
    n_preceding: Array,
    end: int,
    uncertain: dict[int, Array],
) -> tuple[Array, Array]:
    """The last values and their error covariance.

    A Kalman filter carries them over holes, and over the ticks whose factors are `uncertain`.
    """
    r, depth = len(dynamics.innovation), max(len(dynamics.coefficients), 1)
    complete = np.flatnonzero(
        (n_preceding >= depth - 1) & (ticks < min(uncertain, default=end + 1))
    )
    if len(complete):
        last = complete[-1]
        state, error = series[last - np.arange(depth)].ravel(), np.zeros((depth * r, depth * r))
        now = int(ticks[last])
    else:
        state, error = _unknown(dynamics)
        now = int(ticks[0]) - 1 if len(ticks) else end
    for tick, factors in zip(ticks[ticks > now].tolist(), series[ticks > now], strict=True):
        (state, error), now = _advance(dynamics, state, error, tick - now), tick
        values, design, noise = _evidence(factors, uncertain.get(tick), dynamics.covariance)
        cross = error[:, :r] @ design.T
        gain = cross @ np.linalg.pinv(design @ cross[:r] + np.diag(noise), hermitian=True)
        state, error = state + gain @ (values - design @ state[:r]), error - gain @ cross.T
    return _advance(dynamics, state, error, end - now)


def final_states(dynamics: Autoregression, origin: Origin) -> Iterator[tuple[Array, Array]]:
    """For each member, the state at the last step and its error covariance."""
    timeline, errors = origin.timeline, origin.start.errors
    member, step = np.nonzero(timeline.present)
    series, end = origin.factors[timeline.present.ravel()], int(timeline.ticks[-1])
    for i in range(len(timeline.present)):
        last_first = zip(
            timeline.ticks[::-1], () if errors is None else errors[i, ::-1], strict=False
        )
        uncertain = {int(tick): each for tick, each in last_first if each.any()}
        own = member == i
        ticks, n_preceding = timeline.ticks[step[own]], timeline.n_preceding[own]
        if series.shape[1]:
            yield _final_state(dynamics, series[own], ticks, n_preceding, end, uncertain)
        else:
            yield np.empty(0), np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class FactorPredictive:
    """An `Predictive` from the factors alone."""

    dynamics: Autoregression
    origin: Origin
    patterns: Array
    noise_variance: Array  # of what the factors leave
    steps: int
    cumulative: bool = False

    @cached_property
    def _starts(self) -> list[tuple[Array, Array]]:
        return list(final_states(self.dynamics, self.origin))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The factors' means and error covariances. The state gains their running sum."""
        companion, r = self.dynamics.companion, self.patterns.shape[1]
        size = len(companion)
        transition = np.block([[companion, np.zeros((size, r))], [companion[:r], np.eye(r)]])
        entry = np.vstack([np.eye(size, r), np.eye(r)])
        shock = entry @ self.dynamics.innovation @ entry.T
        wanted = slice(size, None) if self.cumulative else slice(r)
        means = np.zeros((len(self._starts), self.steps, r))
        errors = np.zeros((*means.shape, r))
        for i, (state, error) in enumerate(self._starts):
            state, error = np.append(state, np.zeros(r)), np.pad(error, (0, r))
            for lead in range(self.steps):
                state, error = transition @ state, transition @ error @ transition.T + shock
                means[i, lead], errors[i, lead] = state[wanted], error[wanted, wanted]
        return means, errors

    def factors(self) -> Array:
        return self._moments[0]

    def factor_variances(self) -> Array:
        return np.diagonal(self._moments[1], axis1=-2, axis2=-1)

    def anomalies(self) -> Array:
        return self.factors() @ self.patterns.T

    def variances(self) -> Array:
        common = [
            [((self.patterns @ e) * self.patterns).sum(1) for e in each]
            for each in self._moments[1]
        ]
        count = np.arange(1, self.steps + 1)[:, None] if self.cumulative else 1
        return np.maximum(common, 0) + count * self.noise_variance

    def paths(self, noise: NoiseSampler, rng: np.random.Generator, count: int) -> Array:
        (p, r), shock = self.patterns.shape, root_of(self.dynamics.innovation)
        out = np.empty((count, len(self._starts), self.steps, p))
        spread = np.sqrt(self.noise_variance)
        for i, (mean, error) in enumerate(self._starts):
            state = mean[:, None] + root_of(error) @ rng.standard_normal((len(mean), count))
            for lead in range(self.steps):
                state = self.dynamics.companion @ state
                state[:r] += shock @ rng.standard_normal((r, count))
                out[:, i, lead] = (self.patterns @ state[:r]).T + noise(rng, count).T * spread
        return np.cumsum(out, axis=2, out=out) if self.cumulative else out
