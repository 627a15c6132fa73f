"""Start again where once is not enough: with the gaps filled, or in a higher precision."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Scaling
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.solvers.plan import Plan
from xrfactor._linalg.solvers.protocol import Expansion, Solver
from xrfactor._statistics.estimator import Directions, find_modes
from xrfactor._statistics.gaps.imputation import Imputation, impute
from xrfactor._statistics.noise.validation import FoldVariances, fold_variances
from xrfactor._statistics.rank import RankError
from xrfactor._statistics.residuals import Residuals, patterns, residuals
from xrfactor._statistics.settings import Settings

_FAINTEST_IN_SINGLE = 1e-4  # a mode's share of the variance


@dataclass(frozen=True, eq=False)
class Fitted:
    """The modes of one fit, and the solver that found them."""

    solver: Solver  # on the filled data, if there were gaps
    directions: Directions
    modes: Expansion
    imputation: Imputation | None = None

    # Each noise model that is tried on this fit needs these, and most may take a pass.
    @cached_property
    def patterns(self) -> Array:
        return patterns(self.solver.panel, self.modes)

    @cached_property
    def residuals(self) -> Residuals:
        return residuals(self.solver.panel, self.modes, self.imputation)

    @cached_property
    def factors(self) -> Array:
        """Without the rows' weights, and NaN in blank rows."""
        panel, factors = self.solver.panel, self.modes.factors
        if panel.data.weights is not None:
            factors = panel.unweighted_times(self.modes.loadings)
        return np.where(panel.moments.present[:, None], factors, np.nan)

    @property
    def imputation_variance(self) -> Array | float:
        """Each cell's variance that filled values lack."""
        return 0.0 if self.imputation is None else self.imputation.imputation_variance

    @property
    def standard_cross(self) -> Array:
        """(cells, modes): the covariance of each cell, over its spread, with each factor."""
        panel, cross = self.solver.panel, self.modes.products.cross
        spread = np.where(
            panel.moments.varies, np.sqrt(panel.moments.variance + self.imputation_variance), np.inf
        )
        return (cross[:, 0] + cross[:, 1]) / (spread * panel.n_present)[:, None]

    @cached_property
    def fold_variances(self) -> FoldVariances:
        return fold_variances(self.solver.panel)


def _in_enough_precision(
    solver: Solver, plan: Plan, timeline: Timeline, settings: Settings, by_step: bool
) -> Fitted:
    """Start again in float64 if a mode is too faint for float32 products."""
    panel = solver.panel
    if (
        panel.dtype == np.float32 and not settings.axis_ranks
    ):  # some products of curves are always faint
        with suppress(RankError):
            fitted = Fitted(solver, *find_modes(solver, timeline, settings, by_step))
            faintest = (fitted.modes.factors**2).sum(0).min(initial=np.inf) / panel.n_present
            if faintest >= _FAINTEST_IN_SINGLE * panel.total_variance:
                return fitted
        solver = plan.open(replace(panel.data, double=True), Scaling(panel.scale), panel.moments)
    return Fitted(solver, *find_modes(solver, timeline, settings, by_step))


def fit_through_gaps(
    solver: Solver, plan: Plan, timeline: Timeline, settings: Settings, by_step: bool = False
) -> Fitted:
    """The fit to the data with conditional means in its gaps, on the observed values' scale."""
    imputation = impute(solver.panel, settings)
    if imputation is not None and imputation.is_local:
        solver = plan.reopen(solver, imputation.filled, imputation.cells, imputation.observed)
    elif imputation is not None:
        solver = plan.open(imputation.filled, Scaling(solver.panel.scale))
    if imputation is not None:  # a share of the variance counts the noise that filled values lack
        whole = (
            1 + imputation.imputation_variance @ solver.panel.scale**2 / solver.panel.total_variance
        )
        steps = (
            float(each * whole) if isinstance(each, float) else each for each in settings.n_factors
        )
        settings = replace(settings, n_factors=tuple(steps))
    return replace(
        _in_enough_precision(solver, plan, timeline, settings, by_step), imputation=imputation
    )
