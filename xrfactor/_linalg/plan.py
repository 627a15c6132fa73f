"""Choose a solver by estimated cost, and refuse one that cannot fit in memory."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from xrfactor._linalg.covariance import CovarianceSolver
from xrfactor._linalg.gram import GramSolver
from xrfactor._linalg.iterative import EXTRA_VECTORS, IterativeSolver
from xrfactor._linalg.krylov import krylov_size as basis_size
from xrfactor._linalg.moments import Moments, Scaling, cell_moments, moments_and_gram, working_dtype
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.pilot import Pilot
from xrfactor._linalg.solver import Solver
from xrfactor._passes import scheduler
from xrfactor._passes.memory import machine_memory, require_memory
from xrfactor._passes.source import Source
from xrfactor._passes.threads import blas_threads
from xrfactor._passes.tiling import (
    LARGEST_STRIP,
    column_reads,
    has_cheap_columns,
    has_cheap_rows,
    local_threads,
)

SOLVERS = ("covariance", "gram", "iterative")

# Rough rates of two cores. Only their ratios decide, apart from _PREFER_DIRECT.
_FLOPS = 6e10  # float64; float32 is twice as fast
_MEMORY_RATE = 8e9  # bytes a second to centre data in memory
_READ_RATE = 2e9  # the same through dask
_TASK_SECONDS = 5e-4
_SMALL_DECOMPOSITION = 1000
_EXPECTED_ITERATIONS = {4: 3.5, 8: 5}  # by item size, for clearly separated factors
_PREFER_DIRECT = 0.1  # seconds we would pay for a longer spectrum and a certain cost


@dataclass(frozen=True)
class Workload:
    """What a fit will ask of its solver."""

    lags: tuple[int, ...]  # none for principal components
    n_eigenvalues: int
    n_steps: int = 1


@dataclass(frozen=True)
class Plan:
    """The chosen solver, and how to open it on a source."""

    solver: str
    seed: int = 0
    budget: float = np.inf  # iterations after which `fallback` would have been cheaper
    fallback: str | None = None
    pilot: Pilot | None = None

    def threads(self, source: Source) -> AbstractContextManager[None]:
        """Hold BLAS down between passes too, unless there is a large matrix to decompose.

        Its idle threads spin for a while after each call, and would take cores from the next pass.
        """
        side = {"gram": source.n_rows, "covariance": source.n_cells}.get(self.solver, 0)
        if source.is_lazy or side > _SMALL_DECOMPOSITION:
            return nullcontext()
        return blas_threads(scheduler.CPU_COUNT // local_threads())

    def open(self, source: Source, scaling: Scaling, known: Moments | None = None) -> Solver:
        """Make the solver's first pass, unless `known` moments spare it."""
        if self.solver == "gram":
            moments, gram = moments_and_gram(source, scaling)
            moments = known or moments
            return GramSolver(Panel(source, moments, moments.scale(scaling)), gram)
        moments = known or cell_moments(source)
        panel = Panel(source, moments, moments.scale(scaling))
        if self.solver == "covariance":
            return CovarianceSolver(panel)
        return IterativeSolver(panel, self.seed, self.budget, self.pilot)


def _memory(solver: str, source: Source, work: Workload) -> float:
    n, p, n_lags = source.n_rows, source.n_cells, len(work.lags)
    if solver == "gram":
        return 8.0 * n * n * 8
    if solver == "covariance":
        # Turning chunks of whole time series into strips of rows holds them all at once.
        return 8.0 * p * p * (n_lags + 1) * 6 + source.n_bytes * (not has_cheap_rows(source))
    block = min(work.n_eigenvalues + EXTRA_VECTORS, p)
    return 8.0 * (p + n) * (3 * basis_size(p, block) + 3 * block * max(n_lags, 1))


def _seconds(source: Source, work: Workload) -> tuple[dict[str, float], float]:
    """The cost of each solver, and of one iteration."""
    n, p, n_lags = float(source.n_rows), float(source.n_cells), len(work.lags)
    itemsize = working_dtype(source).itemsize
    flops = _FLOPS * 8 / itemsize
    one_pass = source.n_bytes / _MEMORY_RATE
    if source.is_lazy:
        n_chunks = sum(array.npartitions for array in source.arrays)
        one_pass = source.n_bytes / _READ_RATE + n_chunks * _TASK_SECONDS
    # The eigenanalysis runs on the client, which a cluster does not speed up.
    speed_up = max(1.0, scheduler.n_threads() / 2) if source.is_lazy else 1.0
    client = speed_up * work.n_steps / _FLOPS
    block = min(work.n_eigenvalues + EXTRA_VECTORS, p)
    passes = 1 if has_cheap_columns(source) else 2
    iteration = passes * one_pass + 4 * n * p * block * (n_lags + 1) / flops
    iteration = iteration * work.n_steps + 1000 * (p + n) * block * (n_lags + 1) * client
    shuffle = 1 if has_cheap_rows(source) else 3
    seconds = {
        "covariance": (1 + 2 * shuffle) * one_pass
        + n * p * p * (2 * n_lags + 1) / flops
        + (2 * n_lags + 8) * p**3 * client,
        "gram": (1 + column_reads(source)) * one_pass + n * n * p / flops + 14 * n**3 * client,
        "iterative": 2 * one_pass + _EXPECTED_ITERATIONS[itemsize] * iteration,
    }
    return seconds, iteration


def plan(requested: str, source: Source, work: Workload, seed: int = 0) -> Plan:
    n, p = source.n_rows, source.n_cells
    if requested != "auto":
        request = f'solver="{requested}" on {n:,} time steps and {p:,} cells'
        cure = 'Use solver="auto" or "iterative".'
        if requested == "iterative":
            cure = "Ask for fewer factors or lags, or lower max_factors."
        require_memory(_memory(requested, source, work), request, cure)
        return Plan(requested, seed)
    seconds, iteration = _seconds(source, work)
    # The larger of p x p and n x n is never formed unless the two are alike.
    streams = has_cheap_rows(source) or source.n_bytes <= LARGEST_STRIP
    shapely = {"covariance": p <= 2 * n and streams, "gram": n <= 2 * p}
    direct = [
        name
        for name in shapely
        if shapely[name] and _memory(name, source, work) <= machine_memory() / 2
    ]
    if not direct:
        return plan("iterative", source, work, seed)
    best = min(direct, key=seconds.__getitem__)
    too_big = _memory("iterative", source, work) > machine_memory() / 2
    if too_big or seconds[best] <= 1.15 * seconds["iterative"] + _PREFER_DIRECT:
        return Plan(best, seed)
    # Late iterations cost about twice the estimate, which is for the first few.
    expected = _EXPECTED_ITERATIONS[working_dtype(source).itemsize]
    return Plan("iterative", seed, max(seconds[best] / iteration / 2, expected + 2), best)
