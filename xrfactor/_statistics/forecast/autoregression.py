"""The paper's forecast: the factors follow an autoregression, and the noise is white.

    x[t] = F[1] x[t - 1] + ... + F[q] x[t - q] + v[t],      y[t] = P x[t] + e[t]

Each F is diagonal for "ar" and full for "var". The fit, the criteria for q and the forecasts in
companion form are the usual ones (Lütkepohl 2005).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from xrfactor._common import Array
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.dense import root_of
from xrfactor._linalg.pairs import Timeline, effective_sample_size
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.origin import Origin

DYNAMICS = ("ar", "var", "field", "seasonal")
CRITERIA = ("aic", "bic", "hqic")
DEFAULT_MAX_ORDER = 12  # a year of monthly data
HIGHEST_ORDER = 1000  # far above real use: it turns a slip of the finger into a refusal
ROWS_PER_COEFFICIENT = 3  # with fewer, a criterion favours orders that fit the sample exactly
_EXACT_FIT = 1e-14  # added to standardized error variances, so that an exact fit has a logarithm
LONGEST_HOLE = 1000  # steps, over which unstable dynamics would overflow
_UNIT_ROOT = 1 + 1e-8  # a root beyond this is explosive, and not a rounded 1
_ALL_UNKNOWN = 0.99  # of a direction's variance: what the observed cells add is then too little
_DEFINITE = 1e-12  # of the diagonal, added to a covariance that may be singular


@dataclass(frozen=True)
class DynamicsSettings:
    """Which dynamics to fit, and how to choose their order."""

    kind: str = "ar"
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
    def companion(self) -> Array:
        """T such that the state (x[t], ..., x[t - q + 1]) is T times the one before, plus v."""
        order, r, _ = self.coefficients.shape
        matrix = np.eye(max(order, 1) * r, k=-r)
        if order:
            matrix[:r] = np.hstack(list(self.coefficients))
        return matrix

    @property
    def radius(self) -> float:
        """The largest root: the spectral radius of T."""
        return float(np.abs(np.linalg.eigvals(self.companion)).max(initial=0))

    @property
    def is_explosive(self) -> bool:
        return self.radius > _UNIT_ROOT


def factor_covariance(factors: Array, timeline: Timeline) -> Array:
    """sum w[t] x[t] x[t].T / n, for factors (rows, modes)."""
    series = np.nan_to_num(factors) * timeline.root_weights[:, None]
    return series.T @ series / timeline.present.sum()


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
        raise ValueError(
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


class _FactorState(NamedTuple):
    """The mean and covariance of the last q factors, newest first."""

    mean: Array
    covariance: Array


def _unknown(dynamics: Autoregression) -> _FactorState:
    """The state when nothing was seen: mean zero, and the factors' own variances."""
    variances = np.tile(dynamics.covariance.diagonal(), max(len(dynamics.coefficients), 1))
    return _FactorState(0 * variances, np.diag(variances))


def _predicted(dynamics: Autoregression, state: _FactorState, steps: int) -> _FactorState:
    """m <- T m and C <- T C T.T + cov(v), so many times. By doubling, centuries take no time."""
    if steps > LONGEST_HOLE and dynamics.radius >= 1:
        return _unknown(dynamics)
    mean, covariance = state
    power = dynamics.companion
    shock = np.pad(dynamics.innovation, (0, len(power) - len(dynamics.innovation)))
    while steps:
        steps, is_odd = divmod(steps, 2)
        if is_odd:
            mean = power @ mean
            covariance = power @ covariance @ power.T + shock
        if steps:
            shock = power @ shock @ power.T + shock
            power = power @ power
    return _FactorState(mean, covariance)


class _Observation(NamedTuple):
    """values = design @ x + independent errors of these variances."""

    values: Array
    design: Array
    variances: Array


def _observation(factors: Array, error: Array | None, covariance: Array) -> _Observation:
    """What a step's observed cells say of its factors, free of the prior N(0, covariance).

    With gaps, `factors` is a conditional mean. In a direction where the share u of the variance is
    still `error`, it was shrunk by 1 - u. Undoing that leaves a value of variance u / (1 - u).
    """
    if error is None:
        return _Observation(factors, np.eye(len(factors)), np.zeros(len(factors)))
    unknown, eigenvectors = eigh(error, covariance + _DEFINITE * np.diag(covariance.diagonal()))
    seen = unknown < _ALL_UNKNOWN
    unknown = np.maximum(unknown[seen], 0)
    design = eigenvectors[:, seen].T
    return _Observation(design @ factors / (1 - unknown), design, unknown / (1 - unknown))


def _updated(state: _FactorState, observation: _Observation) -> _FactorState:
    """The Kalman update, with the gain K = C H.T (H C H.T + R)^+."""
    values, design, variances = observation
    r = design.shape[1]
    cross = state.covariance[:, :r] @ design.T
    gain = cross @ np.linalg.pinv(design @ cross[:r] + np.diag(variances), hermitian=True)
    mean = state.mean + gain @ (values - design @ state.mean[:r])
    return _FactorState(mean, state.covariance - gain @ cross.T)


def _final_state(
    dynamics: Autoregression,
    series: Array,
    ticks: Array,
    n_preceding: Array,
    end: int,
    uncertain: dict[int, Array],
) -> _FactorState:
    """The state at the tick `end`, by a Kalman filter from the last q exactly known steps.

    It carries the state over holes, and over the ticks whose factors are `uncertain`.
    """
    depth = max(len(dynamics.coefficients), 1)
    exact = np.flatnonzero((n_preceding >= depth - 1) & (ticks < min(uncertain, default=end + 1)))
    if len(exact):
        mean = series[exact[-1] - np.arange(depth)].ravel()
        state = _FactorState(mean, np.zeros((len(mean), len(mean))))
        now = int(ticks[exact[-1]])
    else:
        state = _unknown(dynamics)
        now = int(ticks[0]) - 1 if len(ticks) else end
    for tick, factors in zip(ticks[ticks > now].tolist(), series[ticks > now], strict=True):
        state = _predicted(dynamics, state, tick - now)
        state = _updated(state, _observation(factors, uncertain.get(tick), dynamics.covariance))
        now = tick
    return _predicted(dynamics, state, end - now)


def _final_states(dynamics: Autoregression, origin: Origin) -> Iterator[_FactorState]:
    """Each member's state at the last step."""
    timeline = origin.timeline
    members, steps = np.nonzero(timeline.present)
    series = origin.factors[timeline.present.ravel()]
    end = int(timeline.ticks[-1])
    for member in range(len(timeline.present)):
        if not series.shape[1]:
            yield _FactorState(np.empty(0), np.empty((0, 0)))
            continue
        errors = () if origin.start.errors is None else origin.start.errors[member, ::-1]
        newest_first = zip(timeline.ticks[::-1], errors, strict=False)
        uncertain = {int(tick): error for tick, error in newest_first if error.any()}
        own = members == member
        ticks = timeline.ticks[steps[own]]
        yield _final_state(dynamics, series[own], ticks, timeline.n_preceding[own], end, uncertain)


@dataclass(frozen=True, eq=False)
class FactorPredictive:
    """A `Predictive` with the mean P m[h] and the variances diag(P C[h] P.T) + noise, at lead h."""

    dynamics: Autoregression
    origin: Origin
    patterns: Array
    noise_variance: Array  # of what the factors leave
    steps: int
    cumulative: bool = False
    shock_share: float = 1.0  # of the variance of the shocks and the noise after the origin

    @cached_property
    def _starts(self) -> list[_FactorState]:
        return list(_final_states(self.dynamics, self.origin))

    @cached_property
    def _by_lead(self) -> _FactorState:
        """m, (members, steps, r), and C, (members, steps, r, r). The state gains a running sum."""
        companion = self.dynamics.companion
        r = self.patterns.shape[1]
        size = len(companion)
        transition = np.block([[companion, np.zeros((size, r))], [companion[:r], np.eye(r)]])
        entry = np.vstack([np.eye(size, r), np.eye(r)])
        shock = self.shock_share * entry @ self.dynamics.innovation @ entry.T
        wanted = slice(size, None) if self.cumulative else slice(r)
        means = np.zeros((len(self._starts), self.steps, r))
        covariances = np.zeros((*means.shape, r))
        for member, start in enumerate(self._starts):
            mean = np.append(start.mean, np.zeros(r))
            covariance = np.pad(start.covariance, (0, r))
            for lead in range(self.steps):
                mean = transition @ mean
                covariance = transition @ covariance @ transition.T + shock
                means[member, lead] = mean[wanted]
                covariances[member, lead] = covariance[wanted, wanted]
        return _FactorState(means, covariances)

    def factors(self) -> Array:
        return self._by_lead.mean

    def factor_variances(self) -> Array:
        return np.diagonal(self._by_lead.covariance, axis1=-2, axis2=-1)

    def anomalies(self) -> Array:
        return self.factors() @ self.patterns.T

    def variances(self) -> Array:
        common = [
            [((self.patterns @ covariance) * self.patterns).sum(1) for covariance in of_member]
            for of_member in self._by_lead.covariance
        ]
        n_summed = np.arange(1, self.steps + 1)[:, None] if self.cumulative else 1
        return np.maximum(common, 0) + n_summed * self.shock_share * self.noise_variance

    def covariance_times(self, noise: ResidualNoise, vectors: Array) -> Array:
        common = self.patterns @ (self._by_lead.covariance[:, -1] @ (self.patterns.T @ vectors))
        noise_std = np.sqrt(self.steps * self.shock_share * self.noise_variance)
        return common + noise.covariance_times(noise_std, vectors)

    def paths(self, noise: ResidualNoise, rng: np.random.Generator, count: int) -> Array:
        p, r = self.patterns.shape
        shock_root = root_of(self.shock_share * self.dynamics.innovation)
        noise_std = np.sqrt(self.shock_share * self.noise_variance)
        out = np.empty((count, len(self._starts), self.steps, p))
        for member, (mean, covariance) in enumerate(self._starts):
            state = mean[:, None] + root_of(covariance) @ rng.standard_normal((len(mean), count))
            for lead in range(self.steps):
                state = self.dynamics.companion @ state
                state[:r] += shock_root @ rng.standard_normal((r, count))
                common = (self.patterns @ state[:r]).T
                out[:, member, lead] = common + noise.draw(rng, count).T * noise_std
        return np.cumsum(out, axis=2, out=out) if self.cumulative else out
