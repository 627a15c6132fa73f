"""Autoregressions of the factors."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline, effective_count
from xrfactor._passes.memory import require_memory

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
class Dynamics:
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
    series = np.nan_to_num(factors) * timeline.roots[:, None]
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


def require_rows(order: int, history: Array, n_coefficients: int) -> None:
    if (n_rows := int((history >= min(order, len(history))).sum())) <= n_coefficients:
        raise ValueError(
            f"order={order} needs more than {n_coefficients} time steps that each follow {order} "
            f"others without a hole, and there are {n_rows}. Lower the order."
        )
    within_limit("order", order)


def largest_order(history: Array, width: int, max_order: int | None) -> int:
    """The largest order that leaves enough rows to compare the candidates on."""
    at_least = np.cumsum(np.bincount(history)[::-1])[::-1]  # the rows that follow so many others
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
    n = max(effective_count(roots[:, 0] ** 2), 2)
    return {"aic": 2, "bic": math.log(n), "hqic": 2 * math.log(math.log(n))}[criterion] / n


def _choose_order(series: Array, history: Array, weights: Array, settings: DynamicsSettings) -> int:
    if isinstance(settings.order, int):
        require_rows(settings.order, history, settings.order * series.shape[1])
        return settings.order
    width = series.shape[1]
    largest = largest_order(history, width, settings.max_order)
    if largest == 0:
        return 0
    rows = np.flatnonzero(history >= largest)
    # The nested regressions' residuals are the trailing rows of one triangular factor.
    roots = regression_roots(weights, rows, largest)
    stacked = np.hstack([lagged(series, rows, largest), series[rows]]) * roots
    tail = np.asarray(np.linalg.qr(stacked, "r"))[:, -width:]
    outer = tail[:, :, None] * tail[:, None]
    errors = np.cumsum(outer[::-1], axis=0)[::-1][::width] / len(rows) + 1e-14 * np.eye(width)
    cost = coefficient_cost(settings.order, roots)
    scores = np.linalg.slogdet(errors)[1] + cost * np.arange(len(errors)) * width**2
    return int(np.argmin(scores))


def fit_dynamics(
    factors: Array, timeline: Timeline, settings: DynamicsSettings, n_removed: int = 0
) -> Dynamics:
    """Least squares on the rows whose lags cross no hole. Factors are centred: no intercept."""
    present = timeline.present.ravel()
    series, weights, history = factors[present], timeline.row_weights[present], timeline.history
    r = series.shape[1]
    covariance = factor_covariance(factors, timeline)
    spread = np.sqrt(covariance.diagonal())
    series = series / spread
    blocks = [slice(0, r)] if settings.kind == "var" and r else [slice(i, i + 1) for i in range(r)]
    orders = [_choose_order(series[:, block], history, weights, settings) for block in blocks]
    size = max(orders, default=0) * r
    require_memory(8.0 * 8 * size**2, f"A state of {size:,} values", "Lower the order.")
    coefficients = np.zeros((max(orders, default=0), r, r))
    errors = np.zeros_like(series)
    for block, order in zip(blocks, orders, strict=True):
        own, rows = series[:, block], np.flatnonzero(history >= order)
        width = own.shape[1]
        roots = regression_roots(weights, rows, order)
        design, target = lagged(own, rows, order) * roots, own[rows] * roots
        solution = np.linalg.lstsq(design, target, rcond=None)[0]
        coefficients[:order, block, block] = solution.reshape(order, width, width).swapaxes(1, 2)
        spent = (order * width + n_removed) * len(rows) / effective_count(roots[:, 0] ** 2)
        errors[rows, block] = (target - design @ solution) / math.sqrt(max(len(rows) - spent, 1))
    innovation = errors.T @ errors * np.outer(spread, spread)
    return Dynamics(coefficients * spread[:, None] / spread, innovation, covariance)
