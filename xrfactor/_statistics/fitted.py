"""What `fitting.py` returns: the data made ready for the estimator, and the modes found in it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Moments, Scaling
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.plan import Plan
from xrfactor._linalg.solvers.protocol import Expansion, Solver
from xrfactor._statistics.design import DesignMatrix, Regression
from xrfactor._statistics.estimator import Directions
from xrfactor._statistics.gaps.imputation import Imputation
from xrfactor._statistics.residuals import Residuals, patterns, residuals
from xrfactor._statistics.settings import Settings


@dataclass(frozen=True, eq=False)
class Prepared:
    """The data less its baseline, centred, scaled and weighted, with its gaps filled."""

    given: Moments  # of the data as it was given
    observed: Panel  # before the gaps were filled
    solver: Solver  # on the filled data, with the observed values' scale
    plan: Plan
    timeline: Timeline
    design_matrix: DesignMatrix | None
    regression: Regression | None
    imputation: Imputation | None

    def with_direct_solver(self) -> "Prepared":
        """The same with a direct solver, for when the iteration has run over its budget."""
        plan = self.plan.without_budget()
        panel = self.solver.panel
        solver = plan.open(panel.data, Scaling(panel.scale), known=panel.moments)
        return replace(self, solver=solver, plan=plan)


@dataclass(frozen=True, eq=False)
class Fitted:
    """The modes of one fit."""

    prepared: Prepared
    settings: Settings
    solver: Solver  # the prepared one, or the same in float64
    directions: Directions
    modes: Expansion

    @property
    def panel(self) -> Panel:
        """Y, with its gaps filled."""
        return self.solver.panel

    @property
    def timeline(self) -> Timeline:
        return self.prepared.timeline

    @property
    def imputation(self) -> Imputation | None:
        return self.prepared.imputation

    @cached_property
    def patterns(self) -> Array:
        return patterns(self.panel, self.modes)

    @cached_property
    def residuals(self) -> Residuals:
        return residuals(self.panel, self.modes, self.imputation)

    @cached_property
    def factors(self) -> Array:
        """x[t] = A.T y[t], (rows, modes): without the rows' weights, and NaN in blank rows."""
        factors = self.modes.factors
        if self.panel.data.weights is not None:
            factors = self.panel.unweighted_times(self.modes.loadings)
        return np.where(self.panel.moments.present[:, None], factors, np.nan)

    @property
    def imputation_variance(self) -> Array | float:
        """The part of each cell's variance that its filled values lack."""
        return 0.0 if self.imputation is None else self.imputation.imputation_variance

    @property
    def std(self) -> Array:
        """The standard deviation of each cell's anomalies; zero on constant cells."""
        moments = self.panel.moments
        return np.where(moments.varies, np.sqrt(moments.variance + self.imputation_variance), 0)

    @property
    def standard_cross(self) -> Array:
        """cov(y[i], x[j]) / std(y[i]), (cells, modes); zero on constant cells."""
        divisor = np.where(self.panel.moments.varies, self.std, np.inf) * self.panel.n_present
        by_half = self.modes.products.cross
        return (by_half[:, 0] + by_half[:, 1]) / divisor[:, None]
