"""From a fitted model and the choice of dynamics to an outlook."""

from typing import NamedTuple, Protocol

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance, NoiseSampler
from xrfactor._linalg.dense import scaled_inverse
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.autoregression import (
    Autoregression,
    DynamicsSettings,
    FactorPredictive,
    fit_autoregression,
)
from xrfactor._statistics.forecast.field import FieldPredictive, Transition, fit_transition
from xrfactor._statistics.forecast.origin import Origin

_NOTHING_LEFT = 1e-12  # of a cell's variance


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

    def paths(self, noise: NoiseSampler, rng: np.random.Generator, count: int) -> Array:
        """(count, members, steps, cells) draws, with those means and variances."""


def residual_noise(covariance: Covariance, weights: Array) -> NoiseSampler:
    """Noise that is correlated as the model's cells are, once the factors are known."""
    cross, whole = covariance.times(weights), np.nan_to_num(covariance.variances())
    slopes = cross @ scaled_inverse(weights.T @ cross)
    left = whole - (slopes * cross).sum(1)
    is_empty = left <= _NOTHING_LEFT * whole
    spread = np.sqrt(np.where(is_empty, 1, left))[:, None]

    def draw(rng: np.random.Generator, count: int) -> Array:
        values = covariance.sample(rng, count)
        values = (values - slopes @ (weights.T @ values)) / spread
        values[is_empty] = rng.standard_normal((is_empty.sum(), count))
        return values

    return draw


class Forecaster(NamedTuple):
    """A model with its dynamics."""

    estimate: Estimate
    dynamics: Autoregression | Transition

    def predictive(self, origin: Origin, steps: int, cumulative: bool = False) -> Predictive:
        estimate, dynamics = self
        if isinstance(dynamics, Transition):
            return FieldPredictive(
                dynamics, origin, estimate.projector, estimate.unrotate, steps, cumulative
            )
        return FactorPredictive(
            dynamics, origin, estimate.patterns, estimate.left_variance, steps, cumulative
        )

    @property
    def order(self) -> int:
        dynamics = self.dynamics
        return len(
            dynamics.higher_lags if isinstance(dynamics, Transition) else dynamics.coefficients
        )

    @property
    def explosive_root(self) -> float | None:
        dynamics = self.dynamics
        return (
            dynamics.radius
            if isinstance(dynamics, Autoregression) and dynamics.is_explosive
            else None
        )

    @property
    def over_persistence(self) -> float:
        """The one-step error in sample, over that of repeating the last step; 0 if unknown."""
        estimate, dynamics = self
        if isinstance(dynamics, Transition) or estimate.arx is None:
            return 0.0
        scaled = estimate.patterns * estimate.scale[:, None]
        left = max(estimate.total_variance - ((scaled @ dynamics.covariance) * scaled).sum(), 0)
        error = left + ((scaled @ dynamics.innovation) * scaled).sum()
        changes = estimate.arx.change_variance
        return float(np.sqrt(error / changes)) if changes > 0 else 0.0


def forecaster(estimate: Estimate, settings: DynamicsSettings) -> Forecaster:
    timeline = estimate.timeline
    if settings.kind != "field":
        n_regressors = estimate.regression.n_free if estimate.regression else 0
        return Forecaster(
            estimate, fit_autoregression(estimate.factors, timeline, settings, n_regressors)
        )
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
    back = estimate.unrotate
    factors, weights = np.nan_to_num(estimate.factors) @ back, estimate.factor_weights @ back
    patterns = estimate.patterns @ np.linalg.inv(back).T
    step = fit_transition(estimate.arx.solved, factors, timeline, patterns, weights, settings)
    return Forecaster(estimate, step)
