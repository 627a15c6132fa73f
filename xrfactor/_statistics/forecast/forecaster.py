"""From a fitted model and the choice of dynamics to a predictive distribution."""

from typing import NamedTuple, Protocol

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.deferred import made
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.autoregression import (
    Autoregression,
    DynamicsSettings,
    FactorPredictive,
    fit_autoregression,
)
from xrfactor._statistics.forecast.field import FieldPredictive
from xrfactor._statistics.forecast.origin import RECENT_STEPS, Origin
from xrfactor._statistics.forecast.seasonal_arx import Regressed, SeasonalArx, seasonal_arx
from xrfactor._statistics.forecast.transition import Transition, fit_transition, seasonal_transition


class Predictive(Protocol):
    """The steps after an origin, or their running sums. Arrays are (members, steps, ...)."""

    def factors(self) -> Array:
        """The factors' means."""

    def factor_variances(self) -> Array:
        """The variances of their errors."""

    def anomalies(self) -> Array:
        """The cells' means, less the baseline."""

    def variances(self) -> Array:
        """The variances of their errors."""

    def covariance_times(self, noise: ResidualNoise, vectors: Array) -> Array:
        """The last running sum's error covariance times (cells, k), for each member."""

    def paths(self, noise: ResidualNoise, rng: np.random.Generator, count: int) -> Array:
        """(count, members, steps, cells) draws, with those means and variances."""


class Forecaster(NamedTuple):
    """A model with its dynamics."""

    estimate: Estimate
    dynamics: Autoregression | Transition

    def predictive(
        self, origin: Origin, steps: int, *, cumulative: bool = False, shock_share: float = 1.0
    ) -> Predictive:
        estimate, dynamics = self
        if isinstance(dynamics, Transition):
            return FieldPredictive(
                dynamics,
                origin,
                estimate.projector,
                estimate.unrotate,
                steps,
                cumulative,
                shock_share,
            )
        return FactorPredictive(
            dynamics,
            origin,
            estimate.patterns,
            estimate.left_variance,
            steps,
            cumulative,
            shock_share,
        )

    @property
    def persistence(self) -> Array | None:
        """Each cell's slope on its own last value, if the dynamics have one."""
        return self.dynamics.persistence if isinstance(self.dynamics, Transition) else None

    @property
    def order(self) -> int:
        if isinstance(self.dynamics, Transition):
            return self.dynamics.depth
        return len(self.dynamics.coefficients)

    @property
    def n_read(self) -> int:
        """How many of the last steps a forecast starts from."""
        return max(RECENT_STEPS, 2 * self.order)

    @property
    def explosive_root(self) -> float | None:
        if isinstance(self.dynamics, Autoregression) and self.dynamics.is_explosive:
            return self.dynamics.radius
        return None

    @property
    def error_over_persistence(self) -> float:
        """The one-step error in sample, over that of repeating the last step; 0 if unknown.

        In the scaled space the squared error is trace(S(0) - A cov(x) A.T + A cov(v) A.T).
        """
        estimate, dynamics = self
        if isinstance(dynamics, Transition) or estimate.arx is None:
            return 0.0
        loadings = estimate.patterns * estimate.scale[:, None]
        explained = ((loadings @ dynamics.covariance) * loadings).sum()
        of_innovations = ((loadings @ dynamics.innovation) * loadings).sum()
        error = max(estimate.total_variance - explained, 0) + of_innovations
        changes = estimate.arx.change_variance
        return float(np.sqrt(error / changes)) if changes > 0 else 0.0


def forecaster(
    estimate: Estimate, settings: DynamicsSettings, phases: Array | None = None
) -> Forecaster:
    """Fit the dynamics. The field's are those of the modes before any rotation.

    Only seasonal dynamics read the steps' `phases`.
    """
    timeline = estimate.timeline
    if not settings.is_of_cells:
        n_regressors = estimate.regression.n_free if estimate.regression else 0
        dynamics = fit_autoregression(estimate.factors, timeline, settings, n_regressors)
        return Forecaster(estimate, dynamics)
    _require_consecutive_steps(timeline, settings.kind)
    factors = estimate.unrotated_factors
    patterns = estimate.unrotated_patterns
    weights = estimate.factor_weights @ estimate.unrotate
    if settings.kind == "seasonal":
        if estimate.seasonal_part is None:
            raise ValueError(
                'This model was saved by an earlier release, without what dynamics="seasonal" '
                "needs. Fit it again."
            )
        assert phases is not None
        transition = seasonal_transition(
            made(estimate.seasonal_part), factors, timeline, phases, patterns, weights
        )
        return Forecaster(estimate, transition)
    if estimate.arx is None:
        raise ValueError(
            'This model was saved by an earlier release, without what dynamics="field" needs. '
            "Fit it again."
        )
    transition = fit_transition(estimate.arx.solved, factors, timeline, patterns, weights, settings)
    return Forecaster(estimate, transition)


def _require_consecutive_steps(timeline: Timeline, kind: str) -> None:
    if not len(timeline.lag_one_pairs):
        raise ValueError(
            f'dynamics="{kind}" needs consecutive time steps, and holes lie between them all. Fit '
            'with pairing="position".'
        )


def fit_seasonal_arx(estimate: Estimate, data: Adjusted, phases: Array) -> SeasonalArx:
    """The seasonal regressions, from six passes over the fitted `data` less its baseline."""
    _require_consecutive_steps(estimate.timeline, "seasonal")
    assert estimate.std is not None
    model = Regressed(
        timeline=estimate.timeline,
        factors=estimate.unrotated_factors,
        patterns=estimate.unrotated_patterns,
        mean=np.nan_to_num(estimate.mean),
        scale=estimate.scale,
        noise=np.nan_to_num(estimate.noise_variance),
        varies=estimate.std > 0,
    )
    return seasonal_arx(data, model, phases)
