"""The one way from data to modes. A user's fit, a backtest and the bootstrap all take it.

`prepare_and_fit` has four parts:

1. It removes the trend, cycle and regressors, and weighs the time steps (`baseline.py`).
2. It chooses a solver, whose first pass finds each cell's mean and scale (`_linalg/solvers`).
3. It fills the gaps with their conditional means (`gaps/`), unless part 1 had to find those.
4. It runs the estimator (`estimator.py`), again in float64 if float32 was too coarse.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import NO_CELLS, Moments, Scaling, cell_moments
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.solvers.costs import Workload
from xrfactor._linalg.solvers.iterative import OverBudget
from xrfactor._linalg.solvers.plan import Plan, plan, plan_by_pilot
from xrfactor._linalg.solvers.protocol import Solver
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.baseline import Anomalies, remove_baseline
from xrfactor._statistics.design import DesignMatrix
from xrfactor._statistics.estimator import find_modes
from xrfactor._statistics.fitted import Fitted, Prepared
from xrfactor._statistics.gaps.imputation import impute_about_means
from xrfactor._statistics.gaps.shares import filled_variance
from xrfactor._statistics.rank import DEFAULT_MAX_FACTORS, RankError
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.tucker import STARTING_MODES

# How many modes a share of the variance is planned for: the second try of `rank.by_share`.
_MODES_FOR_A_SHARE = 80
# A mode's share of the variance. Below it, float32's 1e-7 leaves the mode three digits or fewer.
_FAINTEST_IN_SINGLE = 1e-4

# From the rows that have data to the timeline: blank rows can change which steps are consecutive.
Clock = Callable[[Array], Timeline]
# Judges the values after their first pass, with their labels at hand.
Inspect = Callable[[Source, Moments], None]
# Gives the design that the values show, after their first pass.
Redesign = Callable[[Moments], DesignMatrix | None]


@dataclass(frozen=True, eq=False)
class Task:
    """What a fit starts from."""

    data: Adjusted
    clock: Clock
    scaling: Scaling
    settings: Settings
    design_matrix: DesignMatrix | None = None
    plan: Plan | None = None  # by default, a pilot chooses
    inspect: Inspect | None = None
    redesign: Redesign | None = None
    sampled: Array = field(default_factory=lambda: NO_CELLS)  # cells whose series are kept
    for_forecasts: bool = False  # whether the last pass also sums over consecutive steps

    @property
    def has_baseline(self) -> bool:
        """Whether there is more to estimate than each cell's plain mean."""
        return self.design_matrix is not None or self.settings.weighs_steps


def repeated_task(
    source: Source,
    design_matrix: DesignMatrix | None,
    timeline: Timeline,
    scale: Array,
    settings: Settings,
) -> Task:
    """A task with the step weights and the scale of an earlier fit.

    Its plan has no budget to run over, so that the solver can serve many samples.
    """
    work = workload(source, settings)
    return Task(
        data=Adjusted(source),
        clock=lambda _: timeline,
        scaling=Scaling(scale),
        settings=settings,
        design_matrix=design_matrix,
        plan=plan(settings.solver, source, work, settings.seed).without_budget(),
    )


def workload(source: Source, settings: Settings) -> Workload:
    """What these settings will ask of a solver."""
    for_a_rule = (settings.max_factors or DEFAULT_MAX_FACTORS) + 1
    needs = [stage if isinstance(stage, int) else for_a_rule for stage in settings.n_factors]
    if settings.axis_ranks:
        needs = [STARTING_MODES]
    elif any(isinstance(stage, float) for stage in settings.n_factors):
        needs.append(min(settings.max_factors or _MODES_FOR_A_SHARE, _MODES_FOR_A_SHARE))
    n_eigenvalues = max(needs)
    by_ratio = set(settings.n_factors) == {"ratio"} and not settings.axis_ranks
    return Workload(
        lags=() if settings.method == "pca" else settings.lags,
        n_eigenvalues=n_eigenvalues,
        n_stages=len(settings.n_factors),
        n_vectors=None if by_ratio else n_eigenvalues,
    )


def _inspect(task: Task, moments: Moments) -> None:
    checks.check_values(moments)
    if task.inspect is not None:
        task.inspect(task.data.source, moments)


def anomalies_of(task: Task) -> Anomalies:
    """Remove the task's baseline, and weigh its steps (part 1)."""
    raw = cell_moments(task.data, task.sampled)
    _inspect(task, raw)
    timeline = task.clock(raw.present)
    design = task.redesign(raw) if task.redesign else task.design_matrix
    return remove_baseline(task.data, raw, task.scaling, timeline, design, task.settings)


def _open_solver(task: Task, data: Adjusted, chosen: Plan) -> Solver:
    """The solver after its first pass, with gaps refused or dropped if asked (part 2)."""
    missing = task.settings.missing
    solver = None
    if missing == "impute":
        solver = chosen.open(data, task.scaling, sampled=task.sampled)
    moments = solver.panel.moments if solver else cell_moments(data, task.sampled)
    if not task.has_baseline:  # or part 1 has seen the values as they were given
        _inspect(task, moments)
    if solver is None:
        moments, scaling = checks.without_gaps(moments, task.scaling, missing)
        solver = chosen.open(data, scaling, known=moments)
    checks.check_variation(solver.panel)
    return solver


def _prepare(task: Task) -> Prepared:
    """Parts 1 to 3."""
    settings = task.settings
    anomalies = anomalies_of(task) if task.has_baseline else None
    data = anomalies.data if anomalies else task.data
    chosen = task.plan
    if chosen is None:
        work = workload(data.source, settings)
        chosen = plan_by_pilot(settings.solver, data, work, task.scaling, settings.seed)
    with chosen.threads(data.source):
        solver = _open_solver(task, data, chosen)
        observed = solver.panel
        timeline = anomalies.timeline if anomalies else task.clock(observed.moments.present)
        checks.check_shape(timeline, int(observed.active.sum()), settings, data.n_regressors)
        imputation = anomalies.imputation if anomalies else impute_about_means(observed, settings)
        if imputation is not None and imputation.is_local:
            solver = chosen.reopen(solver, imputation.filled, imputation.cells, imputation.observed)
        elif imputation is not None:
            solver = chosen.open(imputation.filled, Scaling(observed.scale))
    return Prepared(
        given=(anomalies and anomalies.given) or observed.moments,
        observed=observed,
        solver=solver,
        plan=chosen,
        timeline=timeline,
        design_matrix=anomalies.design if anomalies else None,
        regression=anomalies.regression if anomalies else None,
        imputation=imputation,
    )


def _with_shares_of_filled_data(settings: Settings, prepared: Prepared) -> Settings:
    """A share is of the whole variance, which includes the noise that filled values lack."""
    if prepared.imputation is None:
        return settings
    variance = filled_variance(prepared.solver.panel, prepared.imputation)
    stages = [
        variance.share_of_filled(each) if isinstance(each, float) else each
        for each in settings.n_factors
    ]
    return replace(settings, n_factors=tuple(stages))


def _estimate_precisely(prepared: Prepared, settings: Settings, *, for_forecasts: bool) -> Fitted:
    """Run the estimator, again in float64 if float32 was too coarse (part 4)."""
    estimator = _with_shares_of_filled_data(settings, prepared)

    def fit_by(solver: Solver) -> Fitted:
        found = find_modes(solver, prepared.timeline, estimator, for_forecasts=for_forecasts)
        return Fitted(prepared, settings, solver, *found)

    panel = prepared.solver.panel
    # Among products of curves along axes, some are always faint.
    if panel.dtype != np.float32 or settings.axis_ranks:
        return fit_by(prepared.solver)
    with suppress(RankError):
        fitted = fit_by(prepared.solver)
        faintest = (fitted.modes.factors**2).sum(0).min(initial=np.inf) / panel.n_present
        if faintest >= _FAINTEST_IN_SINGLE * panel.total_variance:
            return fitted
    in_double = replace(panel.data, double=True)
    return fit_by(prepared.plan.open(in_double, Scaling(panel.scale), known=panel.moments))


def fit_prepared(prepared: Prepared, settings: Settings, *, for_forecasts: bool) -> Fitted:
    """Run part 4 alone, to try another method on data that a fit has prepared."""
    with prepared.plan.threads(prepared.observed.source), suppress(OverBudget):
        return _estimate_precisely(prepared, settings, for_forecasts=for_forecasts)
    direct = prepared.with_direct_solver()
    return _estimate_precisely(direct, settings, for_forecasts=for_forecasts)


def prepare_and_fit(task: Task, estimator: Settings | None = None) -> Fitted:
    """The task's modes. An `estimator` takes the place of its settings in part 4 only."""
    prepared = _prepare(task)
    return fit_prepared(prepared, estimator or task.settings, for_forecasts=task.for_forecasts)
