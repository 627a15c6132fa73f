"""From a fitted model and the choice of dynamics to forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.deferred import made
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.autoregression import (
    Autoregression,
    DynamicsSettings,
    fit_autoregression,
)
from xrfactor._statistics.forecast.field import field_transition, seasonal_transition
from xrfactor._statistics.forecast.origin import RECENT_STEPS, Run, fitted_runs
from xrfactor._statistics.forecast.seasonal_arx import Regressed, SeasonalArx, seasonal_arx
from xrfactor._statistics.forecast.start import Starter


@dataclass(frozen=True, eq=False)
class Forecaster(Starter):
    """A model with its dynamics."""

    autoregression: Autoregression | None = None  # if they are the paper's

    @property
    def n_read(self) -> int:
        """How many of the last steps a forecast starts from."""
        return max(RECENT_STEPS, 2 * self.transition.depth)

    def fitted_runs(self, phases: Array) -> list[Run]:
        """Each member's last steps in the fit, whose steps have these `phases`."""
        estimate = self.estimate
        patterns = np.where(estimate.valid[:, None], estimate.patterns, np.nan)
        depth = self.transition.depth
        return list(
            fitted_runs(
                estimate.start, estimate.timeline, estimate.factors, patterns, phases, depth
            )
        )

    def hindcast(self, run: Run, origins: slice, n_leads: int) -> Iterator[Array]:
        """The anomalies at each lead after these steps of the run, (cells, origins)."""
        states = self.states(run, origins.start).columns(origins)
        return self.transition.onward(states, n_leads, run.phases[origins])

    @property
    def error_over_persistence(self) -> float:
        """The paper's one-step error in sample, over that of repeating the last step, or else 0.

        In the scaled space the squared error is trace(S(0) - A cov(x) A.T + A cov(v) A.T).
        """
        estimate = self.estimate
        if self.autoregression is None or estimate.arx is None:
            return 0.0
        loadings = estimate.patterns * estimate.scale[:, None]
        explained = ((loadings @ self.autoregression.covariance) * loadings).sum()
        of_innovations = ((loadings @ self.autoregression.innovation) * loadings).sum()
        error = max(estimate.total_variance - explained, 0) + of_innovations
        changes = estimate.arx.change_variance
        return float(np.sqrt(error / changes)) if changes > 0 else 0.0


def forecaster(estimate: Estimate, settings: DynamicsSettings, phases: Array) -> Forecaster:
    """Fit the dynamics. The field's are those of the modes before any rotation.

    Only seasonal dynamics read the steps' `phases`.
    """
    timeline = estimate.timeline
    n_regressors = estimate.regression.n_free if estimate.regression else 0
    if settings.kind == "field" and (estimate.arx is None or not len(timeline.lag_one_pairs)):
        settings = replace(settings, kind="ar")
    if not settings.is_of_cells:
        fitted = fit_autoregression(estimate.factors, timeline, settings, n_regressors)
        parts = estimate.patterns, estimate.factor_weights, estimate.left_variance
        return Forecaster(estimate, fitted.transition(*parts), fitted)
    factors = estimate.unrotated_factors
    patterns = estimate.unrotated_patterns
    weights = estimate.factor_weights @ estimate.unrotate
    if settings.kind == "field":
        assert estimate.arx is not None
        arx = estimate.arx.solved
        return Forecaster(
            estimate,
            field_transition(arx, factors, timeline, patterns, weights, settings, n_regressors),
        )
    _require_consecutive_steps(timeline)
    if estimate.seasonal_part is None:
        raise ValueError(
            'This model was saved by an earlier release, without what dynamics="seasonal" needs. '
            "Fit it again."
        )
    seasonal = made(estimate.seasonal_part)
    return Forecaster(
        estimate, seasonal_transition(seasonal, factors, timeline, phases, patterns, weights)
    )


def _require_consecutive_steps(timeline: Timeline) -> None:
    if not len(timeline.lag_one_pairs):
        raise FitError(
            'dynamics="seasonal" needs consecutive time steps, and holes lie between them all. Fit '
            'with pairing="position".'
        )


def fit_seasonal_arx(estimate: Estimate, data: Adjusted, phases: Array) -> SeasonalArx:
    """The seasonal regressions, from six passes over the fitted `data` less its baseline."""
    _require_consecutive_steps(estimate.timeline)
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
