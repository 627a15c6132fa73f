"""Autoregressions of the factors, and forecasts from them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline, effective_count

DYNAMICS = ("ar", "var")
CRITERIA = ("aic", "bic", "hqic")
DEFAULT_MAX_ORDER = 12
_ROWS_PER_COEFFICIENT = 3
_UNIT_ROOT = 1 + 1e-8
_ALL_UNKNOWN = 0.99


@dataclass(frozen=True)
class DynamicsSettings:
    """Which autoregression to fit, and how to choose its order."""

    kind: str = "ar"
    order: int | str = "bic"
    max_order: int | None = None


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x[t] = sum over k of coefficients[k - 1] @ x[t - k], plus an innovation."""

    coefficients: Array  # (order, modes, modes)
    innovation: Array  # its covariance
    variance: Array  # of each factor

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


def _history(timeline: Timeline) -> Array:
    """For each present row, how many steps run up to it without a hole."""
    member, step = np.nonzero(timeline.present)
    position = np.arange(len(step))
    breaks = np.append(True, (np.diff(timeline.ticks[step]) != 1) | (np.diff(member) != 0))
    return position - np.maximum.accumulate(np.where(breaks, position, 0))


def _lagged(series: Array, rows: Array, order: int) -> Array:
    """The values at lags 1 to `order` of each row, side by side."""
    return series[rows[:, None] - np.arange(1, order + 1)].reshape(len(rows), -1)


def _row_roots(weights: Array, rows: Array, order: int) -> Array:
    """A regression's row counts as little as the least of the steps in it."""
    least = weights[rows[:, None] - np.arange(order + 1)].min(1)
    return np.sqrt(least / least.mean())[:, None]


def _largest_order(history: Array, width: int, max_order: int | None) -> int:
    """The largest order that leaves enough rows to compare the candidates on."""
    for order in range(DEFAULT_MAX_ORDER if max_order is None else max_order, 0, -1):
        n_rows = (history >= order).sum()
        if max_order is not None and n_rows > (order + 1) * width:
            return order
        plenty = n_rows >= (history >= 1).sum() / 2
        if plenty and n_rows >= _ROWS_PER_COEFFICIENT * order * width + width:
            return order
    return 0


def _choose_order(series: Array, history: Array, weights: Array, settings: DynamicsSettings) -> int:
    if isinstance(settings.order, int):
        return settings.order
    width = series.shape[1]
    largest = _largest_order(history, width, settings.max_order)
    if largest == 0:
        return 0
    rows = np.flatnonzero(history >= largest)
    # The nested regressions' residuals are the trailing rows of one triangular factor.
    roots = _row_roots(weights, rows, largest)
    stacked = np.hstack([_lagged(series, rows, largest), series[rows]]) * roots
    tail = np.asarray(np.linalg.qr(stacked, "r"))[:, -width:]
    outer = tail[:, :, None] * tail[:, None]
    errors = np.cumsum(outer[::-1], axis=0)[::-1][::width] / len(rows) + 1e-14 * np.eye(width)
    n = max(effective_count(roots[:, 0] ** 2), 2)
    penalty = {"aic": 2, "bic": math.log(n), "hqic": 2 * math.log(math.log(n))}[settings.order]
    scores = np.linalg.slogdet(errors)[1] + penalty * np.arange(len(errors)) * width**2 / n
    return int(np.argmin(scores))


def fit_dynamics(
    factors: Array, timeline: Timeline, settings: DynamicsSettings, n_removed: int = 0
) -> Dynamics:
    """Least squares on the rows whose lags cross no hole. Factors are centred: no intercept."""
    present = timeline.present.ravel()
    series, weights, history = factors[present], timeline.row_weights[present], _history(timeline)
    r = series.shape[1]
    variance = weights @ series**2 / len(series)
    spread = np.sqrt(variance)
    series = series / spread
    blocks = [slice(0, r)] if settings.kind == "var" and r else [slice(i, i + 1) for i in range(r)]
    orders = [_choose_order(series[:, block], history, weights, settings) for block in blocks]
    coefficients = np.zeros((max(orders, default=0), r, r))
    errors = np.zeros_like(series)
    for block, order in zip(blocks, orders, strict=True):
        own, rows = series[:, block], np.flatnonzero(history >= order)
        width = own.shape[1]
        if len(rows) <= order * width:
            raise ValueError(
                f"order={order} needs more than {order * width} time steps that each follow "
                f"{order} others without a hole, and there are {len(rows)}. Lower the order."
            )
        roots = _row_roots(weights, rows, order)
        design, target = _lagged(own, rows, order) * roots, own[rows] * roots
        solution = np.linalg.lstsq(design, target, rcond=None)[0]
        coefficients[:order, block, block] = solution.reshape(order, width, width).swapaxes(1, 2)
        spent = (order * width + n_removed) * len(rows) / effective_count(roots[:, 0] ** 2)
        errors[rows, block] = (target - design @ solution) / math.sqrt(max(len(rows) - spent, 1))
    innovation = errors.T @ errors * np.outer(spread, spread)
    return Dynamics(coefficients * spread[:, None] / spread, innovation, variance)


def _advance(dynamics: Dynamics, state: Array, error: Array) -> tuple[Array, Array]:
    r = len(dynamics.innovation)
    error = dynamics.companion @ error @ dynamics.companion.T
    error[:r, :r] += dynamics.innovation
    return dynamics.companion @ state, error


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
    dynamics: Dynamics,
    series: Array,
    ticks: Array,
    history: Array,
    end: int,
    uncertain: dict[int, Array],
    covariance: Array,
) -> tuple[Array, Array]:
    """The last values and their error covariance.

    A Kalman filter carries them over holes, and over the ticks whose factors are `uncertain`.
    """
    r, depth = len(dynamics.innovation), max(len(dynamics.coefficients), 1)
    complete = np.flatnonzero((history >= depth - 1) & (ticks < min(uncertain, default=end + 1)))
    if len(complete):
        last = complete[-1]
        state, error = series[last - np.arange(depth)].ravel(), np.zeros((depth * r, depth * r))
        now = int(ticks[last])
    else:
        state, error = np.zeros(depth * r), np.diag(np.tile(dynamics.variance, depth))
        now = int(ticks[0]) - 1 if len(ticks) else end
    seen = dict(zip(ticks[ticks > now].tolist(), series[ticks > now], strict=True))
    for tick in range(now + 1, end + 1):
        state, error = _advance(dynamics, state, error)
        if tick in seen:
            values, design, noise = _evidence(seen[tick], uncertain.get(tick), covariance)
            cross = error[:, :r] @ design.T
            gain = cross @ np.linalg.pinv(design @ cross[:r] + np.diag(noise), hermitian=True)
            state, error = state + gain @ (values - design @ state[:r]), error - gain @ cross.T
    return state, error


def forecast(
    dynamics: Dynamics,
    factors: Array,
    timeline: Timeline,
    steps: int,
    factor_errors: Array | None = None,
) -> tuple[Array, Array]:
    """Forecasts (members, steps, modes) after the last step, and their error covariances.

    `factor_errors` are the covariances of what gaps leave unknown of the last steps' factors.
    """
    n_members, r = len(timeline.present), factors.shape[1]
    means, errors = np.zeros((n_members, steps, r)), np.zeros((n_members, steps, r, r))
    member, step = np.nonzero(timeline.present)
    series, history = factors[timeline.present.ravel()], _history(timeline)
    covariance, end = series.T @ series / len(series), int(timeline.ticks[-1])
    for i in range(n_members if r else 0):
        recent = () if factor_errors is None else factor_errors[i, ::-1]
        last_first = zip(timeline.ticks[::-1], recent, strict=False)
        uncertain = {int(tick): each for tick, each in last_first if each.any()}
        own = member == i
        ticks = timeline.ticks[step[own]]
        state, error = _final_state(
            dynamics, series[own], ticks, history[own], end, uncertain, covariance
        )
        for lead in range(steps):
            state, error = _advance(dynamics, state, error)
            means[i, lead], errors[i, lead] = state[:r], error[:r, :r]
    return means, errors
