"""A whole model: the modes that `fitting.py` finds, their noise model, and what forecasts need."""

from dataclasses import replace
from functools import partial

import numpy as np

from xrfactor._arguments import counted
from xrfactor._common import Array
from xrfactor._linalg.solvers.plan import read_once
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.deferred import Deferred, FittedData
from xrfactor._statistics.design import check_design
from xrfactor._statistics.estimate import Estimate, RecordErrors
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.fitting import Task, prepare_and_fit, workload
from xrfactor._statistics.forecast.arx import arx_estimator, sampled_cells
from xrfactor._statistics.forecast.forecaster import fit_seasonal_arx
from xrfactor._statistics.forecast.origin import fitted_start
from xrfactor._statistics.forecast.seasonal_arx import SeasonalArx
from xrfactor._statistics.forecast.storms import comes_in_storms
from xrfactor._statistics.gaps.factor_analysis import MOST_ROUNDS
from xrfactor._statistics.gaps.shares import filled_variance
from xrfactor._statistics.noise.choice import chosen_noise
from xrfactor._statistics.noise.registry import NoiseFit, fit_noise, noise_model
from xrfactor._statistics.residuals import LEAST_NOISE, Correlations, correlations
from xrfactor._statistics.settings import Geometry
from xrfactor._statistics.spread import spread_estimator
from xrfactor._statistics.step_weights import decay
from xrfactor._warnings import ConvergenceWarning, ShortRecordWarning, warn

# With fewer, simulated misses were up to 12 times their stated errors. With so many, they were
# under 1.5 times, except for 1.8 on one very small grid.
_FEWEST_SPARE_STEPS = 12
_FEW_PAIRS = 0.1  # of the steps: the loadings' error is then three times what they could give


def _check_before_reading(task: Task) -> None:
    timeline = task.clock(np.ones(task.data.n_rows, bool))
    if task.settings.halflife:
        timeline = timeline.weighted(decay(timeline, task.settings.halflife))
    n_regressors = task.design_matrix.n_free if task.design_matrix else 0
    checks.check_shape(timeline, task.data.n_cells, task.settings, n_regressors)
    if task.design_matrix:
        check_design(task.design_matrix)


def cells_to_sample(source: Source, geometry: Geometry) -> Array:
    """The cells whose whole series the choice of the noise and the dynamics need."""
    return np.union1d(geometry.adjacent, sampled_cells(source.n_cells, source.n_rows))


def estimate_model(
    task: Task, geometry: Geometry, phases: Array, *, defers_noise: bool
) -> tuple[Estimate, FittedData]:
    """The model of a user's fit. Lazy data is read once, if there is room to keep it.

    `phases` are the steps' places in the cycles that are removed, (steps, cycles), shortest last.
    """
    _check_before_reading(task)
    settings = task.settings
    given = task.data.source
    task = replace(task, sampled=cells_to_sample(given, geometry), for_forecasts=True)

    def estimated(source: Source) -> tuple[Estimate, FittedData]:
        fitted = prepare_and_fit(replace(task, data=Adjusted(source)))
        data = FittedData.of(given, source, fitted.prepared.given)
        with fitted.prepared.plan.threads(source):
            option = chosen_noise(fitted, geometry)
            noise = fit_noise(option, fitted, geometry, data if defers_noise else None)
            return _whole(fitted, noise, geometry, phases, data), data

    return read_once(settings.solver, given, workload(given, settings), estimated)


def _seasonal_arx(
    estimate: Estimate, anomalies: Adjusted, phases: Array, source: Source
) -> SeasonalArx:
    return fit_seasonal_arx(estimate, replace(anomalies, source=source), phases)


def _whole(
    fitted: Fitted, noise: NoiseFit, geometry: Geometry, phases: Array, data: FittedData
) -> Estimate:
    """`assemble`, with what only a user's own fit needs."""
    _warn_if_not_converged(fitted)
    _warn_if_too_short(fitted)
    _warn_of_few_pairs(fitted)
    spread = spread_estimator(fitted, phases)
    estimate = assemble(fitted, noise, states_errors=True)
    seasonal = None
    if phases.size and len(fitted.timeline.lag_one_pairs):
        anomalies = Adjusted(data.source, fitted.prepared.observed.data.baseline)
        make = partial(_seasonal_arx, estimate, anomalies, phases[:, -1])
        seasonal = Deferred(data, "columns", make)
    return replace(
        estimate,
        residual_correlations=residual_correlations_of(fitted, estimate, geometry.adjacent),
        spread=spread,
        seasonal_part=seasonal,
    )


def _warn_if_too_short(fitted: Fitted) -> None:
    panel = fitted.panel
    n_effective = panel.n_present * panel.efficiency
    n_used = 1 + panel.data.n_regressors + fitted.modes.loadings.shape[1]
    if n_effective - n_used >= _FEWEST_SPARE_STEPS:
        return
    cure = "a longer halflife" if fitted.settings.halflife else "a longer record"
    terms = counted(panel.data.n_regressors, "term")
    factors = counted(fitted.modes.loadings.shape[1], "factor")
    warn(
        f"The record is too short for its errors: the mean, {terms} and {factors} use up "
        f"{n_used} of its {n_effective:.0f} steps. "
        f"The precision and all stated errors may be far off. Use {cure}, fewer factors or fewer "
        f"terms, so that {_FEWEST_SPARE_STEPS} steps are left.",
        ShortRecordWarning,
    )


def _warn_of_few_pairs(fitted: Fitted) -> None:
    if not fitted.settings.uses_lags:
        return
    n_pairs = max(len(fitted.timeline.lag(k)) for k in fitted.settings.lags)
    if n_pairs < _FEW_PAIRS * fitted.panel.n_present:
        warn(
            f"The modes rest on {n_pairs:,} pairs of the {fitted.panel.n_present:,} time steps, as "
            'the others have holes between them. Pass pairing="calendar" with longer lags, or '
            'method="pca".',
            ShortRecordWarning,
        )


def _warn_if_not_converged(fitted: Fitted) -> None:
    if fitted.imputation is not None and not fitted.imputation.converged:
        warn(
            f"The values that the fit puts into the gaps did not converge in {MOST_ROUNDS} rounds. "
            'Mask the cells that are mostly missing, or pass missing="drop".',
            ConvergenceWarning,
        )


def residual_correlations_of(fitted: Fitted, estimate: Estimate, adjacent: Array) -> Correlations:
    """The correlations of y - mean - A x, in the sample of `adjacent` cells, (pairs, 2)."""
    observed = fitted.prepared.observed
    cells = np.unique(adjacent)
    is_rounding = fitted.residuals.projected <= LEAST_NOISE * fitted.panel.moments.squares
    mean = np.where(observed.active & ~is_rounding, estimate.mean, np.nan)[cells]
    values = observed.moments.sample.of(cells)

    def residuals_at(rows: Array) -> Array:
        return values[rows] - mean - estimate.factors[rows] @ estimate.patterns[cells].T

    return correlations(residuals_at, np.searchsorted(cells, adjacent), estimate.timeline)


def _total_variance(fitted: Fitted) -> float:
    """Filled values have no noise, which would inflate the factors' shares of the variance."""
    panel = fitted.panel
    if fitted.imputation is None:
        return panel.total_variance
    variance = filled_variance(panel, fitted.imputation)
    if not any(isinstance(stage, float) for stage in fitted.settings.n_factors):
        return variance.total + variance.lacking  # the gap model then has factors to spare
    return variance.divisor(held=float((fitted.modes.factors**2).sum()) / panel.n_present)


def _record_errors(fitted: Fitted, noise: NoiseFit) -> RecordErrors | None:
    imputation = fitted.imputation
    if imputation is None or imputation.record_errors is None:
        return None
    counted = np.minimum(
        noise_model(noise.name).for_gaps(imputation), imputation.parameter_variance
    )
    return RecordErrors(imputation.record_errors, counted)


def assemble(fitted: Fitted, noise: NoiseFit, *, states_errors: bool) -> Estimate:
    """The parts as one model. The fit must have been made `for_forecasts`."""
    panel = fitted.panel
    observed = fitted.prepared.observed
    valid = observed.moments.valid
    arx = arx_estimator(fitted, noise.variance)
    has_storms = states_errors and comes_in_storms(arx.sampled, arx.factors, fitted.timeline)
    start = fitted_start(fitted, has_storms=has_storms)
    return Estimate(
        mean=np.where(valid, panel.moments.mean, np.nan),
        scale=panel.scale,
        loadings=fitted.modes.loadings,
        patterns=fitted.patterns,
        factors=fitted.factors,
        counts=fitted.directions.counts,
        eigenvalues=fitted.directions.spectrum,
        total_variance=_total_variance(fitted),
        noise_variance=noise.variance,
        noise_groups=noise.groups,
        noise=noise.name,
        covariance_part=noise.covariance,
        timeline=fitted.timeline,
        solver=fitted.prepared.plan.solver,
        passes=observed.source.progress.passes,
        n_filled=int(observed.moments.gaps.sum()),
        residual=fitted.directions.residual,
        regression=fitted.prepared.regression,
        per_axis=fitted.directions.per_axis,
        standard_cross=fitted.standard_cross,
        std=fitted.std,
        next_eigenvalue=fitted.directions.next_value,
        start=start,
        has_storms=has_storms,
        arx=arx,
        record_errors=_record_errors(fitted, noise),
    )
