"""The whole fit, from an unlabelled matrix to an unlabelled model."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._linalg.costs import Workload
from xrfactor._linalg.iterative import OverBudget
from xrfactor._linalg.lowrank import LowRank
from xrfactor._linalg.moments import Moments, Scaling, cell_moments
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.plan import Plan, plan_by_pilot, read_once
from xrfactor._linalg.rowwise import Design
from xrfactor._linalg.solver import Solver
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.gaps.factor_analysis import MOST_ROUNDS
from xrfactor._statistics.gaps.imputation import Imputation
from xrfactor._statistics.noise.correlated import correlated_covariance, n_directions
from xrfactor._statistics.noise.diagonal import estimate_noise, factor_covariance
from xrfactor._statistics.rank import DEFAULT_MAX_FACTORS
from xrfactor._statistics.refitting import fit_through_gaps
from xrfactor._statistics.residuals import patterns, residuals
from xrfactor._statistics.settings import Settings

# Which steps are consecutive can depend on which rows turn out to be blank.
Clock = Callable[[Array], Timeline]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays over cells are NaN on masked cells in `mean` and the covariance's diagonal only."""

    mean: Array
    scale: Array
    loadings: Array  # (cells, modes)
    patterns: Array
    factors: Array  # (rows, modes); NaN in blank rows
    counts: tuple[int, ...]  # modes found by each step
    eigenvalues: Array
    total_variance: float
    noise_variance: Array
    noise_groups: Array
    covariance: LowRank
    timeline: Timeline
    solver: str
    passes: int
    residual: float
    n_filled: int
    rotated: bool = False
    factor_errors: Array | None = None  # (members, last steps, modes, modes), from gaps

    @cached_property
    def valid(self) -> Array:
        return np.isfinite(self.mean)

    @property
    def factor_variance(self) -> Array:
        return (self.factors[self.timeline.present.ravel()] ** 2).mean(0)

    @property
    def shares(self) -> Array:
        return self.factor_variance / self.total_variance

    @property
    def steps(self) -> Array:
        """The step, from 1, that found each mode."""
        return np.repeat(np.arange(1, len(self.counts) + 1), self.counts)

    @property
    def strength(self) -> Array:
        """Delta such that a factor's variance is p**(1 - delta) times the mean noise variance."""
        active = self.scale != 0
        noise = np.mean((self.noise_variance * self.scale**2)[active])
        growth = np.log(self.factor_variance / noise) / np.log(max(active.sum(), 2))
        return np.clip(1 - growth, 0, 1)

    @property
    def projection(self) -> Design:
        return Design(self.mean, self.scale, self.loadings)

    @cached_property
    def whitening(self) -> Design:
        scale = np.nan_to_num(self.covariance.diagonal**-0.5)
        return Design(self.mean, scale, self.covariance.root * scale[:, None])


def workload(source: Source, settings: Settings) -> Workload:
    bound = (settings.max_factors or DEFAULT_MAX_FACTORS) + 1
    widths = [step if isinstance(step, int) else bound for step in settings.n_factors]
    if settings.correlated:
        widths.append(n_directions(source.n_rows, source.n_cells))
    lags = () if settings.method == "pca" else settings.lags
    by_ratio = set(settings.n_factors) == {"ratio"} and not settings.correlated
    return Workload(lags, max(widths), len(settings.n_factors), None if by_ratio else max(widths))


def open_solver(chosen: Plan, source: Source, scaling: Scaling, missing: str) -> Solver:
    """The solver after its first pass, with gaps refused or their cells dropped if asked."""
    known = None
    if missing != "impute":
        known = cell_moments(source)
        checks.check_values(known)
        holed = known.gaps > 0
        if missing == "raise":
            checks.refuse_gaps(known)
        if holed[known.valid].all():
            raise ValueError('Every cell has gaps, so missing="drop" leaves none. Use "impute".')
        known = known.without(holed)
        scaling = replace(scaling, multiplier=scaling.multiplier * ~holed)
    solver = chosen.open(source, scaling, known)
    checks.check_values(solver.panel.moments)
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
    fill_values: Sequence[float] = (),
) -> Estimate:
    checks.check_shape(clock(np.ones(source.n_rows, bool)), source.n_cells, settings)
    work = workload(source, settings)
    with read_once(settings.solver, source, work) as source:
        chosen = plan_by_pilot(settings.solver, source, work, scaling, settings.seed)
        with chosen.threads(source):
            solver = open_solver(chosen, source, scaling, settings.missing)
            observed = solver.panel.moments
            checks.warn_of_fill_values(observed, fill_values)
            timeline = clock(observed.present)
            checks.check_shape(timeline, int(solver.panel.active.sum()), settings)
            with suppress(OverBudget):
                return _estimate(solver, chosen, timeline, settings)
        chosen = Plan(str(chosen.fallback))
        solver = chosen.open(source, Scaling(solver.panel.scale), observed)
        return _estimate(solver, chosen, timeline, settings)


def _estimate(solver: Solver, chosen: Plan, timeline: Timeline, settings: Settings) -> Estimate:
    source, observed = solver.panel.source, solver.panel.moments
    fitted = fit_through_gaps(solver, chosen, timeline, settings)
    panel, modes, imputation = fitted.solver.panel, fitted.modes, fitted.imputation
    doubt, unseen = (imputation.doubt, imputation.unseen) if imputation else (0.0, 0.0)
    maps = patterns(panel, modes) * panel.moments.varies[:, None]
    left = residuals(panel, modes, imputation)
    noise = estimate_noise(settings.noise, panel, modes, left)
    if settings.correlated:
        covariance = correlated_covariance(fitted.solver, timeline.pairs(()), noise.variance)
        covariance = replace(covariance, diagonal=covariance.diagonal + unseen)
    else:
        covariance = factor_covariance(panel, modes, maps, noise.variance)
        covariance = replace(covariance, diagonal=covariance.diagonal + doubt)
    if observed.gaps.any():
        _warn_of_filling(observed, imputation)
    mask = np.where(observed.valid, 1.0, np.nan)
    return Estimate(
        mean=panel.moments.mean * mask,
        scale=panel.scale,
        loadings=modes.loadings,
        patterns=maps,
        factors=np.where(observed.present[:, None], modes.factors, np.nan),
        counts=fitted.directions.counts,
        eigenvalues=fitted.directions.spectrum,
        # Filled values have no noise, which would inflate the factors' shares of the variance.
        total_variance=panel.total_variance + float(np.sum(unseen * panel.scale**2)),
        noise_variance=noise.variance,
        noise_groups=noise.groups,
        covariance=LowRank(covariance.diagonal * mask, covariance.root),
        timeline=timeline,
        solver=chosen.solver,
        passes=source.progress.passes,
        residual=fitted.directions.residual,
        n_filled=int(observed.gaps.sum()),
        factor_errors=fitted.factor_errors(timeline),
    )
