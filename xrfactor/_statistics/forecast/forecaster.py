"""From a fitted model and the choice of dynamics to a predictive distribution."""

from typing import NamedTuple, Protocol

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.autoregression import (
    Autoregression,
    DynamicsSettings,
    FactorPredictive,
    fit_autoregression,
)
from xrfactor._statistics.forecast.field import FieldPredictive
from xrfactor._statistics.forecast.origin import RECENT_STEPS, Origin
from xrfactor._statistics.forecast.transition import Transition, fit_transition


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
        """For running sums: the last one's error covariance times (cells, k), for each member."""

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
            return len(self.dynamics.higher_lags)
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
    def over_persistence(self) -> float:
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


def forecaster(estimate: Estimate, settings: DynamicsSettings) -> Forecaster:
    """Fit the dynamics. The field's are those of the modes before any rotation."""
    timeline = estimate.timeline
    if settings.kind != "field":
        n_regressors = estimate.regression.n_free if estimate.regression else 0
        dynamics = fit_autoregression(estimate.factors, timeline, settings, n_regressors)
        return Forecaster(estimate, dynamics)
    if estimate.arx is None:
        raise ValueError(
            'This model was saved by an earlier release, without what dynamics="field" needs. '
            "Fit it again."
        )
    if not len(timeline.lag_one_pairs):
        raise ValueError(
            'dynamics="field" needs consecutive time steps, and holes lie between them all. Fit '
            'with pairing="position".'
        )
    transition = fit_transition(
        arx=estimate.arx.solved,
        factors=estimate.unrotated_factors,
        timeline=timeline,
        patterns=estimate.unrotated_patterns,
        weights=estimate.factor_weights @ estimate.unrotate,
        settings=settings,
    )
    return Forecaster(estimate, transition)
