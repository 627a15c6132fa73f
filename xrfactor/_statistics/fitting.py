"""The whole fit, from an unlabelled matrix to an unlabelled model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._linalg.moments import NO_CELLS, Moments, Scaling, cell_moments
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.costs import Workload
from xrfactor._linalg.solvers.iterative import OverBudget
from xrfactor._linalg.solvers.plan import Plan, plan, plan_by_pilot, read_once
from xrfactor._linalg.solvers.protocol import Solver
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.baseline import (
    DesignMatrix,
    Regression,
    check_design,
    decay,
    fitted_again,
    remove_baseline,
)
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.estimator import with_counts
from xrfactor._statistics.forecast.arx import arx_estimator, sampled_cells
from xrfactor._statistics.forecast.origin import complete_start, ragged_start
from xrfactor._statistics.gaps.factor_analysis import MOST_ROUNDS
from xrfactor._statistics.gaps.imputation import Imputation
from xrfactor._statistics.noise.correlated import n_directions
from xrfactor._statistics.noise.models import NoiseFit, choose_noise, fit_noise
from xrfactor._statistics.rank import DEFAULT_MAX_FACTORS
from xrfactor._statistics.refitting import Fitted, fit_through_gaps
from xrfactor._statistics.residuals import Correlations, correlations
from xrfactor._statistics.settings import Geometry, Settings, noise_name
from xrfactor._statistics.tucker import STARTING_MODES

_MANY_MODES = 80  # as a share of the variance may take

# Which steps are consecutive can depend on which rows turn out to be blank.
Clock = Callable[[Array], Timeline]
# Judges the values after their first pass, with their labels at hand.
Inspect = Callable[[Source, Moments], None]


def workload(data: Source, settings: Settings) -> Workload:
    bound = (settings.max_factors or DEFAULT_MAX_FACTORS) + 1
    widths = [step if isinstance(step, int) else bound for step in settings.n_factors]
    if settings.axis_ranks:
        widths = [STARTING_MODES]
    elif any(isinstance(step, float) for step in settings.n_factors):
        widths.append(min(settings.max_factors or _MANY_MODES, _MANY_MODES))
    if settings.may_be_correlated:
        widths.append(n_directions(data.n_rows, data.n_cells))
    lags = () if settings.method == "pca" else settings.lags
    by_ratio = set(settings.n_factors) == {"ratio"} and not (
        settings.may_be_correlated or settings.axis_ranks
    )
    return Workload(lags, max(widths), len(settings.n_factors), None if by_ratio else max(widths))


def open_solver(
    chosen: Plan,
    data: Adjusted,
    scaling: Scaling,
    missing: str,
    inspect: Inspect | None = None,
    sampled: Array = NO_CELLS,
) -> Solver:
    """The solver after its first pass, with gaps refused or their cells dropped if asked."""
    inspect = inspect or (lambda _, moments: checks.check_values(moments))
    if missing == "impute":
        solver = chosen.open(data, scaling, sampled=sampled)
        inspect(data.source, solver.panel.moments)
    else:
        inspect(data.source, known := cell_moments(data, sampled))
        known, scaling = checks.without_gaps(known, scaling, missing)
        solver = chosen.open(data, scaling, known)
    checks.check_variation(solver.panel)
    return solver


def _warn_of_filling(observed: Moments, imputation: Imputation | None) -> None:
    n_gaps = int(observed.gaps.sum())
    message = (
        f"Filled {n_gaps:,} missing values ({n_gaps / (n_gaps + observed.count.sum()):.1%}) in "
        f"{(observed.gaps > 0).sum():,} cells from the low-rank fit."
    )
    if imputation is not None and not imputation.converged:
        message += (
            f" The filled values did not converge in {MOST_ROUNDS} rounds: mask the cells that "
            "are mostly missing."
        )
    warn(message + ' missing="drop" leaves such cells out.')


def estimate(
    source: Source,
    scaling: Scaling,
    clock: Clock,
    settings: Settings,
    geometry: Geometry,
    design_matrix: DesignMatrix | None,
    inspect: Inspect,
) -> Estimate:
    data = Adjusted(source)
    timeline, regression = clock(np.ones(data.n_rows, bool)), None
    if settings.halflife:
        timeline = timeline.weighted(decay(timeline, settings.halflife))
    checks.check_shape(
        timeline, data.n_cells, settings, design_matrix.n_free if design_matrix else 0
    )
    if design_matrix:
        check_design(design_matrix)
    work, is_plain = (
        workload(data.source, settings),
        design_matrix is None and not settings.weighs_steps,
    )
    with read_once(settings.solver, source, work) as source:
        probes = np.union1d(geometry.adjacent, sampled_cells(data.n_cells, data.n_rows))
        data = Adjusted(source)
        if not is_plain:
            inspect(data.source, raw := cell_moments(data, probes))
            data, regression, timeline = remove_baseline(
                data, raw, scaling, clock(raw.present), design_matrix, settings
            )
        chosen = plan_by_pilot(settings.solver, data, work, scaling, settings.seed)
        with chosen.threads(source):
            solver = open_solver(
                chosen, data, scaling, settings.missing, inspect if is_plain else None, probes
            )
            observed = solver.panel.moments
            timeline = clock(observed.present) if is_plain else timeline
            checks.check_shape(
                timeline, int(solver.panel.active.sum()), settings, data.n_regressors
            )
            with suppress(OverBudget):
                return _estimate(solver, chosen, timeline, settings, geometry, regression)
        chosen = chosen.without_budget()
        solver = chosen.open(data, Scaling(solver.panel.scale), observed)
        return _estimate(solver, chosen, timeline, settings, geometry, regression)


def _refit(scale: Array, settings: Settings, data: Adjusted, timeline: Timeline) -> Fitted:
    """The same modes from a stretch of the record."""
    checks.check_shape(timeline, int((scale != 0).sum()), settings, data.n_regressors)
    chosen = plan(settings.solver, data.source, workload(data.source, settings), settings.seed)
    chosen = chosen.without_budget()
    solver = open_solver(chosen, fitted_again(data, timeline), Scaling(scale), "impute")
    return fit_through_gaps(solver, chosen, timeline, settings)


def _correlations(observed: Panel, estimate: Estimate, adjacent: Array) -> Correlations:
    cells = np.unique(adjacent)
    mean = np.where(observed.active, estimate.mean, np.nan)[cells]
    sampled = observed.moments.sample.of(cells)

    def left(rows: Array) -> Array:
        values = sampled[rows]
        return values - mean - estimate.factors[rows] @ estimate.patterns[cells].T

    return correlations(left, np.searchsorted(cells, adjacent), estimate.timeline)


def _estimate(
    solver: Solver,
    chosen: Plan,
    timeline: Timeline,
    settings: Settings,
    geometry: Geometry,
    regression: Regression | None,
) -> Estimate:
    data, observed = solver.panel.data, solver.panel
    fitted = fit_through_gaps(solver, chosen, timeline, settings, by_step=True)
    model = settings.noise
    if noise_name(model) == "auto":
        fixed = with_counts(settings, fitted.directions.counts, fitted.directions.per_axis)
        refit = partial(_refit, fitted.solver.panel.scale, fixed)
        model = choose_noise(data, timeline, refit, geometry, settings.seed)
    noise = fit_noise(model, fitted, timeline, geometry, settings.seed)
    if observed.moments.gaps.any():
        _warn_of_filling(observed.moments, fitted.imputation)
    found = assemble(observed, fitted, noise, timeline, regression, chosen.solver)
    return replace(found, residual_correlations=_correlations(observed, found, geometry.adjacent))


def assemble(
    observed: Panel,
    fitted: Fitted,
    noise: NoiseFit,
    timeline: Timeline,
    regression: Regression | None,
    solver: str,
) -> Estimate:
    """The parts as one model. The fit must have gathered its steps' products."""
    panel, seen = fitted.solver.panel, observed.moments
    # Filled values have no noise, which would inflate the factors' shares of the variance.
    imputation_variance = float((fitted.imputation_variance * panel.scale**2).sum())
    found = Estimate(
        mean=np.where(seen.valid, panel.moments.mean, np.nan),
        scale=panel.scale,
        loadings=fitted.modes.loadings,
        patterns=fitted.patterns,
        factors=fitted.factors,
        counts=fitted.directions.counts,
        eigenvalues=fitted.directions.spectrum,
        total_variance=panel.total_variance + imputation_variance,
        noise_variance=noise.variance,
        noise_groups=noise.groups,
        noise=noise.name,
        covariance=noise.covariance.masked(seen.valid),
        timeline=timeline,
        solver=solver,
        passes=0,
        n_filled=int(seen.gaps.sum()),
        residual=fitted.directions.residual,
        regression=regression,
        per_axis=fitted.directions.per_axis,
        standard_cross=fitted.standard_cross,
        arx=arx_estimator(observed, fitted, timeline, noise.variance),
    )
    if found.n_filled:
        start = ragged_start(observed, timeline, found.projector, found.mean)
    else:
        start = complete_start(fitted, timeline)
    return replace(found, start=start, passes=observed.data.source.progress.passes)
