"""From a fitted model and the choice of dynamics to an outlook."""

from typing import NamedTuple

import numpy as np

from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.dynamics import Dynamics, DynamicsSettings, fit_dynamics
from xrfactor._statistics.forecast.factor_outlook import FactorOutlook
from xrfactor._statistics.forecast.field_outlook import FieldOutlook
from xrfactor._statistics.forecast.outlook import Outlook
from xrfactor._statistics.forecast.start import Origin
from xrfactor._statistics.forecast.transition import Transition, fit_transition


class Forecaster(NamedTuple):
    """A model with its dynamics."""

    estimate: Estimate
    dynamics: Dynamics | Transition

    def outlook(self, origin: Origin, steps: int, cumulative: bool = False) -> Outlook:
        estimate, dynamics = self
        if isinstance(dynamics, Transition):
            return FieldOutlook(
                dynamics, origin, estimate.projector, estimate.unrotate, steps, cumulative
            )
        return FactorOutlook(
            dynamics, origin, estimate.patterns, estimate.left_variance, steps, cumulative
        )

    @property
    def order(self) -> int:
        dynamics = self.dynamics
        return len(dynamics.longer if isinstance(dynamics, Transition) else dynamics.coefficients)

    @property
    def explosive_root(self) -> float | None:
        dynamics = self.dynamics
        return dynamics.radius if isinstance(dynamics, Dynamics) and dynamics.is_explosive else None

    @property
    def over_persistence(self) -> float:
        """The one-step error in sample, over that of repeating the last step; 0 if unknown."""
        estimate, dynamics = self
        if isinstance(dynamics, Transition) or estimate.memory is None:
            return 0.0
        scaled = estimate.patterns * estimate.scale[:, None]
        left = max(estimate.total_variance - ((scaled @ dynamics.covariance) * scaled).sum(), 0)
        error = left + ((scaled @ dynamics.innovation) * scaled).sum()
        changes = estimate.memory.change_variance
        return float(np.sqrt(error / changes)) if changes > 0 else 0.0


def forecaster(estimate: Estimate, settings: DynamicsSettings) -> Forecaster:
    timeline = estimate.timeline
    if settings.kind != "field":
        n_removed = estimate.regression.n_free if estimate.regression else 0
        return Forecaster(estimate, fit_dynamics(estimate.factors, timeline, settings, n_removed))
    if estimate.memory is None:
        raise ValueError(
            'This model was saved by an earlier release, without what dynamics="field" needs. '
            "Fit it again."
        )
    if not len(timeline.joins):
        raise ValueError(
            'dynamics="field" needs consecutive time steps, and holes lie between them all. Fit '
            'with pairing="position".'
        )
    back = estimate.unrotate
    factors, weights = np.nan_to_num(estimate.factors) @ back, estimate.factor_weights @ back
    patterns = estimate.patterns @ np.linalg.inv(back).T
    step = fit_transition(estimate.memory.solved, factors, timeline, patterns, weights, settings)
    return Forecaster(estimate, step)
