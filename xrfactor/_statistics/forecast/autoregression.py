"""The paper's forecast: the factors follow an autoregression, and the noise is white.

    x[t] = F[1] x[t - 1] + ... + F[q] x[t - q] + v[t],      y[t] = P x[t] + e[t]

Each F is diagonal for "ar" and full for "var". The fit and the criteria for q are the usual
ones (Lütkepohl 2005).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.dense import root_of
from xrfactor._linalg.pairs import Timeline, effective_sample_size
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.transition import Shocks, Transition
from xrfactor._statistics.projection import factor_covariance

DYNAMICS = ("ar", "var", "field", "seasonal")
CRITERIA = ("aic", "bic", "hqic")
DEFAULT_MAX_ORDER = 12  # a year of monthly data
HIGHEST_ORDER = 1000  # far above real use: it turns a slip of the finger into a refusal
ROWS_PER_COEFFICIENT = 3  # with fewer, a criterion favours orders that fit the sample exactly
_EXACT_FIT = 1e-14  # added to standardized error variances, so that an exact fit has a logarithm
_UNIT_ROOT = 1 + 1e-8  # a root beyond this is explosive, and not a rounded 1


@dataclass(frozen=True)
class DynamicsSettings:
    """Which dynamics to fit, and how to choose their order."""

    kind: str = "field"
    order: int | str = "bic"
    max_order: int | None = None

    @property
    def is_of_cells(self) -> bool:
        """Whether each cell has a regression of its own."""
        return self.kind in ("field", "seasonal")


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The fitted dynamics of the factors."""

    coefficients: Array  # F, (order, modes, modes)
    innovation: Array  # the covariance of v
    covariance: Array  # of the factors

    @cached_property
    def radius(self) -> float:
        """The largest root: the spectral radius of the companion matrix."""
        order, r, _ = self.coefficients.shape
        companion = np.eye(order * r, k=-r)
        if order:
            companion[:r] = np.hstack(list(self.coefficients))
        return float(np.abs(np.linalg.eigvals(companion)).max(initial=0))

    @property
    def is_explosive(self) -> bool:
        return self.radius > _UNIT_ROOT

    def transition(self, patterns: Array, weights: Array, noise_variance: Array) -> Transition:
        """The dynamics of maps: phi = 0, B = P F[1], H[k] = F[k + 1] and R = P root(cov v)."""
        p, r = patterns.shape
        lags = self.coefficients if len(self.coefficients) else np.zeros((1, r, r))
        return Transition(
            persistence=np.zeros(p),
            factor_slopes=patterns @ lags[0],
            higher_lags=np.concatenate([0 * lags[:1], lags[1:]]),
            patterns=patterns,
            weights=weights,
            shocks=Shocks(patterns @ root_of(self.innovation), noise_variance),
            drift=Shocks(np.empty((p, 0)), np.zeros(p)),
            echo=np.zeros(r),
        )


def lagged(series: Array, rows: Array, order: int) -> Array:
    """(x[t - 1], ..., x[t - order]) for each t in `rows`: (rows, order * width)."""
    return series[rows[:, None] - np.arange(1, order + 1)].reshape(len(rows), -1)


def root_regression_weights(weights: Array, rows: Array, order: int) -> Array:
    """sqrt(min(w[t], ..., w[t - order])), (rows, 1): a row counts as its lightest step does."""
    lightest = weights[rows[:, None] - np.arange(order + 1)].min(1)
    return np.sqrt(lightest / lightest.mean())[:, None]


def _within_limit(name: str, order: int) -> int:
    if order > HIGHEST_ORDER:
        raise ValueError(f"{name} is above the limit of {HIGHEST_ORDER:,}. Lower it.")
    return order


def require_rows(order: int, n_preceding: Array, n_coefficients: int) -> None:
    n_rows = int((n_preceding >= min(order, len(n_preceding))).sum())
    if n_rows <= n_coefficients:
        raise FitError(
            f"order={order} needs more than {n_coefficients} time steps that each follow {order} "
            f"others without a hole, and there are {n_rows}. Lower the order."
        )
    _within_limit("order", order)


def largest_order(n_preceding: Array, width: int, max_order: int | None) -> int:
    """The largest order that leaves enough rows to compare the candidates on.

    Unless the user asked for it, an order may not lose half the lag-1 pairs to holes.
    """
    rows_by_order = np.cumsum(np.bincount(n_preceding)[::-1])[::-1]
    highest = DEFAULT_MAX_ORDER if max_order is None else max_order
    for order in range(min(highest, len(rows_by_order) - 1), 0, -1):
        n_rows = rows_by_order[order]
        if max_order is not None and n_rows > (order + 1) * width:
            return _within_limit("max_order", order)
        keeps_half = n_rows >= rows_by_order[1] / 2
        if keeps_half and n_rows >= ROWS_PER_COEFFICIENT * order * width + width:
            return order
    return 0


def coefficient_cost(criterion: str, root_weights: Array) -> float:
    """What a criterion adds to the log of the error variance for each coefficient."""
    n = max(effective_sample_size(root_weights[:, 0] ** 2), 2)
    return {"aic": 2, "bic": math.log(n), "hqic": 2 * math.log(math.log(n))}[criterion] / n


def best_n_lags(design: Array, targets: Array, cost: float, n_fixed: int = 0) -> int:
    """The number q of lags with the least log det cov(residuals) + cost * q * width**2.

    `targets` is (rows, width). The `design` has `n_fixed` columns that every regression uses, and
    then `width` columns for each lag.
    """
    n_rows, width = targets.shape
    # The nested regressions' residuals are the trailing rows of one triangular factor.
    tail = np.asarray(np.linalg.qr(np.hstack([design, targets]), "r"))[n_fixed:, -width:]
    outer = tail[:, :, None] * tail[:, None]
    squares_by_lags = np.cumsum(outer[::-1], axis=0)[::-1][::width]
    covariances = squares_by_lags / n_rows + _EXACT_FIT * np.eye(width)
    penalties = cost * np.arange(len(covariances)) * width**2
    return int(np.argmin(np.linalg.slogdet(covariances)[1] + penalties))


def _choose_order(
    series: Array, n_preceding: Array, weights: Array, settings: DynamicsSettings
) -> int:
    """The order that was asked for, or the criterion's choice, with all on the same rows."""
    width = series.shape[1]
    if isinstance(settings.order, int):
        require_rows(settings.order, n_preceding, settings.order * width)
        return settings.order
    largest = largest_order(n_preceding, width, settings.max_order)
    if largest == 0:
        return 0
    rows = np.flatnonzero(n_preceding >= largest)
    roots = root_regression_weights(weights, rows, largest)
    design = lagged(series, rows, largest) * roots
    return best_n_lags(design, series[rows] * roots, coefficient_cost(settings.order, roots))


def fit_autoregression(
    factors: Array, timeline: Timeline, settings: DynamicsSettings, n_regressors: int = 0
) -> Autoregression:
    """Least squares on the rows whose lags cross no hole. Factors are centred: no intercept.

    cov(v) is the residuals' sum of products over the rows less the degrees of freedom used.
    """
    present = timeline.present.ravel()
    weights = timeline.row_weights[present]
    n_preceding = timeline.n_preceding
    r = factors.shape[1]
    covariance = factor_covariance(factors, timeline)
    std = np.sqrt(covariance.diagonal())
    series = factors[present] / std
    groups = [slice(0, r)] if settings.kind == "var" and r else [slice(i, i + 1) for i in range(r)]
    orders = [_choose_order(series[:, group], n_preceding, weights, settings) for group in groups]
    size = max(orders, default=0) * r
    require_memory(8.0 * 8 * size**2, f"A state of {size:,} values", "Lower the order.")
    coefficients = np.zeros((max(orders, default=0), r, r))
    residuals = np.zeros_like(series)
    for group, order in zip(groups, orders, strict=True):
        own = series[:, group]
        width = own.shape[1]
        rows = np.flatnonzero(n_preceding >= order)
        roots = root_regression_weights(weights, rows, order)
        design = lagged(own, rows, order) * roots
        target = own[rows] * roots
        solution = np.linalg.lstsq(design, target, rcond=None)[0]
        coefficients[:order, group, group] = solution.reshape(order, width, width).swapaxes(1, 2)
        n_effective = effective_sample_size(roots[:, 0] ** 2)
        dof_used = (order * width + n_regressors) * len(rows) / n_effective
        residuals[rows, group] = (target - design @ solution) / math.sqrt(
            max(len(rows) - dof_used, 1)
        )
    innovation = residuals.T @ residuals * np.outer(std, std)
    return Autoregression(coefficients * std[:, None] / std, innovation, covariance)
