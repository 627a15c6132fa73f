"""Choose a solver by its estimated cost (`costs.py`), and refuse one that cannot fit in memory."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import NO_CELLS, Moments, Scaling, cell_moments, moments_and_gram
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers import costs
from xrfactor._linalg.solvers.costs import Workload
from xrfactor._linalg.solvers.direct import CovarianceSolver
from xrfactor._linalg.solvers.gram import GramSolver
from xrfactor._linalg.solvers.iterative import IterativeSolver, searches_rows
from xrfactor._linalg.solvers.pilot import Pilot, run_pilot
from xrfactor._linalg.solvers.protocol import Solver
from xrfactor._passes import scheduler
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.cache import Result, with_copy
from xrfactor._passes.memory import machine_memory, require_memory
from xrfactor._passes.source import Source
from xrfactor._passes.threads import blas_threads
from xrfactor._passes.tiling import (
    LARGEST_STRIP,
    TALLEST_COLUMN,
    Cut,
    has_cheap_rows,
    local_threads,
)

SOLVERS = ("covariance", "gram", "iterative")

_SMALL_DECOMPOSITION = 1000  # a larger matrix is decomposed faster on several threads
_LONG_SERIES = 4000  # rows; the same for the algebra of the search among rows
# What we would pay for a direct solver's longer spectrum and certain cost.
_PREFER_DIRECT = 0.1  # seconds
_DIRECT_PREMIUM = 1.1  # times the iterative solver's time
_ITERATIONS_MARGIN = 1.5  # an estimate that is a little out must not waste the iterations done
_BUDGET_SHARE = 0.8  # of the direct solver's time, so that giving up costs under twice that


@dataclass(frozen=True)
class Plan:
    """The chosen solver, and how to open it on the data."""

    solver: str
    seed: int = 0
    budget: float = float("inf")  # iterations after which `fallback` would have been cheaper
    fallback: str | None = None
    pilot: Pilot | None = None

    def without_budget(self) -> "Plan":
        """A plan that cannot run over: the direct solver, if there was one to fall back on."""
        return Plan(self.fallback or self.solver, self.seed)

    def threads(self, source: Source) -> AbstractContextManager[None]:
        """Hold BLAS down between passes too, unless there is much to compute between them.

        Its idle threads spin for a while after each call, and would take cores from the next pass.
        """
        busy = {
            "gram": source.n_rows > _SMALL_DECOMPOSITION,
            "covariance": source.n_cells > _SMALL_DECOMPOSITION,
            "iterative": source.n_rows > _LONG_SERIES and searches_rows(source),
        }
        if source.is_lazy or busy[self.solver]:
            return nullcontext()
        return blas_threads(scheduler.CPU_COUNT // local_threads())

    def open(
        self,
        data: Adjusted,
        scaling: Scaling,
        *,
        known: Moments | None = None,
        sampled: Array = NO_CELLS,
    ) -> Solver:
        """Make the solver's first pass, unless `known` moments spare it."""
        if self.solver == "gram":
            if scaling.variable is not None:  # a variable's scale needs all its cells
                known = known or cell_moments(data, sampled)
                scaling = scaling.balanced(known.variance)
            moments, gram = moments_and_gram(data, scaling, sampled)
            moments = known or moments
            return GramSolver(Panel(data, moments, moments.scale(scaling)), gram)
        moments = known or cell_moments(data, sampled)
        panel = Panel(data, moments, moments.scale(scaling))
        if self.solver == "covariance":
            return CovarianceSolver(panel)
        return IterativeSolver(panel, self.seed, self.budget, self.pilot)

    def reopen(self, solver: Solver, filled: Adjusted, cells: Array, observed: Adjusted) -> Solver:
        """The solver for the `filled` data, without a pass. `observed` is its `cells` with gaps.

        If those columns of Y change from B to A, then G gains A A.T - B B.T. With gaps in few
        cells, a fit without this path takes 2.5 times as long.
        """
        assert filled.fill is not None
        panel = solver.panel
        before = observed.load()
        after = filled.fill.part(cells=cells).applied_to(before)
        of_cells = cell_moments(Adjusted.of_matrix(after, filled.weights))
        moments = panel.moments.updated(cells, of_cells)
        if not isinstance(solver, GramSolver):
            return self.open(filled, Scaling(panel.scale), known=moments)
        before = np.nan_to_num(before - panel.moments.mean[cells]) * panel.scale[cells]
        after = np.nan_to_num(after - moments.mean[cells]) * panel.scale[cells]
        roots = panel.root_weights[:, None]
        gram = solver.gram + (np.c_[after, before] * roots) @ (np.c_[after, -before] * roots).T
        return GramSolver(Panel(filled, moments, panel.scale), gram)


def _require_memory(solver: str, source: Source, work: Workload) -> None:
    request = f'solver="{solver}" on {source.n_rows:,} time steps and {source.n_cells:,} cells'
    cure = 'Use solver="auto" or "iterative".'
    if solver == "iterative":
        cure = "Ask for fewer factors or lags, or lower max_factors."
    require_memory(costs.memory(solver, source, work), request, cure)


def _direct_candidates(source: Source, work: Workload) -> list[str]:
    """The direct solvers that fit in half the memory.

    The larger of (p, p) and (n, n) is never formed unless the two are alike.
    """
    n = source.n_rows
    p = source.n_cells
    streams = has_cheap_rows(source) or source.n_bytes <= LARGEST_STRIP
    suits = {"covariance": p <= 2 * n and streams, "gram": n <= 2 * p}
    if source.is_lazy:  # each thread holds a sum in float64, a strip's part and their copies
        suits["gram"] &= 8 * 3 * n * n <= scheduler.cluster_memory() / scheduler.n_threads() / 2
    half = machine_memory() / 2
    return [name for name in suits if suits[name] and costs.memory(name, source, work) <= half]


def cut_for(source: Source, requested: str = "auto") -> Cut:
    """The strips in which a copy of the source serves this solver best."""
    is_wide = source.n_rows <= min(source.n_cells, TALLEST_COLUMN)
    return "columns" if requested == "gram" or (is_wide and requested != "covariance") else "rows"


def read_once(
    requested: str, source: Source, work: Workload, use: Callable[[Source], Result]
) -> Result:
    """`use` of a copy that suits the solver. What cannot fit is refused before the read."""
    plan(requested, source, work)
    return with_copy(source, cut_for(source, requested), use)


def plan(
    requested: str, source: Source, work: Workload, seed: int = 0, pilot: Pilot | None = None
) -> Plan:
    """Choose a solver. Without a pilot, count on clear factors and leave the rest to the budget."""
    direct = _direct_candidates(source, work) if requested == "auto" else []
    if not direct:
        solver = "iterative" if requested == "auto" else requested
        _require_memory(solver, source, work)
        return Plan(solver, seed, pilot=pilot)
    seconds = {name: costs.direct_seconds(name, source, work) for name in direct}
    best = min(direct, key=seconds.__getitem__)
    n_iterations = costs.expected_iterations(source, work, pilot)
    iterating = costs.iterative_seconds(source, work, n_iterations)
    too_big = costs.memory("iterative", source, work) > machine_memory() / 2
    if too_big or seconds[best] <= _DIRECT_PREMIUM * iterating + _PREFER_DIRECT:
        return Plan(best, seed)
    budget = math.ceil(_ITERATIONS_MARGIN * n_iterations) + 1
    while costs.iterative_seconds(source, work, budget) < _BUDGET_SHARE * seconds[best]:
        budget += 1 + budget // 8
    return Plan("iterative", seed, budget, best, pilot)


def plan_by_pilot(
    requested: str, data: Adjusted, work: Workload, scaling: Scaling, seed: int
) -> Plan:
    """Choose a solver. Where iterating may be best, a sample of the cells shows whether it is."""
    hopeful = plan(requested, data.source, work, seed)
    if hopeful.solver != "iterative" or not searches_rows(data.source):
        return hopeful
    return plan(requested, data.source, work, seed, run_pilot(data, scaling))
