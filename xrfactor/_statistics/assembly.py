"""A whole model: the modes that `fitting.py` finds, their noise model, and what forecasts need."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from xrfactor._arguments import counted
from xrfactor._common import Array
from xrfactor._linalg.solvers.iterative import OverBudget
from xrfactor._linalg.solvers.plan import read_once
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.design import check_design
from xrfactor._statistics.estimate import Estimate, RecordErrors
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.fitting import Task, fit_prepared, prepare_and_fit, workload
from xrfactor._statistics.forecast.arx import arx_estimator, sampled_cells
from xrfactor._statistics.forecast.origin import complete_start, ragged_start
from xrfactor._statistics.gaps.factor_analysis import MOST_ROUNDS
from xrfactor._statistics.gaps.shares import filled_variance
from xrfactor._statistics.noise.registry import NoiseFit, fit_noise, noise_model
from xrfactor._statistics.noise.selection import chosen_noise
from xrfactor._statistics.residuals import LEAST_NOISE, Correlations, correlations
from xrfactor._statistics.settings import Geometry
from xrfactor._statistics.spread import spread_estimator
from xrfactor._statistics.step_weights import decay
from xrfactor._warnings import ConvergenceWarning, MissingValuesWarning, ShortRecordWarning, warn

# With fewer, simulated misses were up to 12 times their stated errors. With so many, they were
# under 1.5 times, except for 1.8 on one very small grid.
_FEWEST_SPARE_STEPS = 12


def _check_before_reading(task: Task) -> None:
    timeline = task.clock(np.ones(task.data.n_rows, bool))
    if task.settings.halflife:
        timeline = timeline.weighted(decay(timeline, task.settings.halflife))
    n_regressors = task.design_matrix.n_free if task.design_matrix else 0
    checks.check_shape(timeline, task.data.n_cells, task.settings, n_regressors)
    if task.design_matrix:
        check_design(task.design_matrix)


def estimate_model(task: Task, geometry: Geometry, phases: Array) -> Estimate:
    """The model of a user's fit. Lazy data is read once, if there is room to keep it.

    `phases` are the steps' places in the cycles that are removed, (steps, cycles).
    """
    _check_before_reading(task)
    settings = task.settings
    source = task.data.source
    sampled = np.union1d(geometry.adjacent, sampled_cells(source.n_cells, source.n_rows))
    task = replace(task, sampled=sampled, for_forecasts=True)
    estimate = partial(_estimated, task, geometry, phases)
    return read_once(settings.solver, source, workload(source, settings), estimate)


def _estimated(task: Task, geometry: Geometry, phases: Array, source: Source) -> Estimate:
    fitted = prepare_and_fit(replace(task, data=Adjusted(source)))
    # A noise model may iterate too.
    with fitted.prepared.plan.threads(source), suppress(OverBudget):
        return _with_noise(fitted, geometry, phases)
    direct = fitted.prepared.with_direct_solver()
    return _with_noise(fit_prepared(direct, task.settings, for_forecasts=True), geometry, phases)


def _with_noise(fitted: Fitted, geometry: Geometry, phases: Array) -> Estimate:
    choice = chosen_noise(fitted, geometry)
    noise = fit_noise(choice.option, fitted, geometry)
    if choice.is_validated is False:
        warn(
            'noise="auto" could not compare the noise models, as four fifths of the record are too '
            f'little for this fit. It took "{noise.name}". Use a longer record or fewer factors '
            "and regressors, or name the noise model yourself.",
            ShortRecordWarning,
        )
    _warn_of_filling(fitted)
    _warn_if_too_short(fitted)
    spread = spread_estimator(fitted, phases)
    estimate = assemble(fitted, noise)
    return replace(
        estimate,
        residual_correlations=_residual_correlations(fitted, estimate, geometry.adjacent),
        is_noise_validated=choice.is_validated,
        spread=spread,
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


def _warn_of_filling(fitted: Fitted) -> None:
    moments = fitted.prepared.observed.moments
    if not (n_gaps := int(moments.gaps.sum())):
        return
    message = (
        f"Filled {n_gaps:,} missing values ({n_gaps / (n_gaps + moments.count.sum()):.1%}) in "
        f"{(moments.gaps > 0).sum():,} cells from the low-rank fit."
    )
    cure = 'missing="drop" leaves such cells out.'
    if fitted.imputation is None or fitted.imputation.converged:
        warn(f"{message} {cure}", MissingValuesWarning)
    else:
        warn(
            f"{message} The filled values did not converge in {MOST_ROUNDS} rounds: mask the cells "
            f"that are mostly missing. {cure}",
            ConvergenceWarning,
        )


def _residual_correlations(fitted: Fitted, estimate: Estimate, adjacent: Array) -> Correlations:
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


def assemble(fitted: Fitted, noise: NoiseFit) -> Estimate:
    """The parts as one model. The fit must have been made `for_forecasts`."""
    panel = fitted.panel
    observed = fitted.prepared.observed
    valid = observed.moments.valid
    estimate = Estimate(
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
        covariance=noise.covariance.masked(valid),
        timeline=fitted.timeline,
        solver=fitted.prepared.plan.solver,
        passes=0,
        n_filled=int(observed.moments.gaps.sum()),
        residual=fitted.directions.residual,
        regression=fitted.prepared.regression,
        per_axis=fitted.directions.per_axis,
        standard_cross=fitted.standard_cross,
        std=fitted.std,
        next_eigenvalue=fitted.directions.next_value,
        arx=arx_estimator(fitted, noise.variance),
        record_errors=_record_errors(fitted, noise),
    )
    if estimate.n_filled:
        start = ragged_start(observed, fitted.timeline, estimate.projector, estimate.mean)
    else:
        start = complete_start(fitted)
    return replace(estimate, start=start, passes=observed.source.progress.passes)
