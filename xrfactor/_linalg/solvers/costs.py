"""What each solver would cost, in memory and in time."""

import math
from dataclasses import dataclass

import numpy as np

from xrfactor._linalg.moments import working_dtype
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.solvers.direct import uses_lanczos
from xrfactor._linalg.solvers.iterative import n_searched, searches_rows
from xrfactor._linalg.solvers.krylov import krylov_size
from xrfactor._linalg.solvers.nystrom import nystrom_size
from xrfactor._linalg.solvers.pilot import Pilot
from xrfactor._linalg.solvers.protocol import TOLERANCE
from xrfactor._passes import scheduler
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import column_reads, has_cheap_rows

# Rough rates of two cores. Their ratios matter most.
_FLOPS = 6e10  # float64; float32 is twice as fast
_MEMORY_RATE = 4e9  # bytes a second to centre data in memory and feed it to a thin product
_READ_RATE = 2e9  # the same through dask
_TASK_SECONDS = 5e-4
_CLEAR_ITERATIONS = {"float32": 3.0, "float64": 5.0}  # for clearly separated factors


@dataclass(frozen=True)
class Workload:
    """What a fit will ask of its solver."""

    lags: tuple[int, ...]  # none for principal components
    n_eigenvalues: int
    n_steps: int = 1
    n_vectors: int | None = None  # the most that one step keeps; None if the ratio rule decides


def _width(source: Source, work: Workload) -> int:
    return min(n_searched(source, work.n_eigenvalues), source.n_cells)


def memory(solver: str, source: Source, work: Workload) -> float:
    n, p, n_lags, width = source.n_rows, source.n_cells, len(work.lags), _width(source, work)
    if solver == "gram":
        return 8.0 * n * n * 8
    if solver == "covariance":
        # Turning chunks of whole time series into strips of rows holds them all at once.
        return 8.0 * p * p * (n_lags + 1) * 6 + source.n_bytes * (not has_cheap_rows(source))
    if searches_rows(source):
        block = width * (n_lags + 1)
        return 8.0 * (n * (3 * nystrom_size(n, block) + 12 * block) + 9 * p * width)
    return 8.0 * (p + n) * (3 * krylov_size(p, width) + 3 * width * max(n_lags, 1))


def _rates(source: Source) -> tuple[float, float, float]:
    """Seconds for one pass, for an operation within a pass, and for one between passes."""
    within = working_dtype(source).itemsize / 8 / _FLOPS
    if not source.is_lazy:
        return source.n_bytes / _MEMORY_RATE, within, 1 / _FLOPS
    n_chunks = sum(array.npartitions for array in source.arrays)
    # The work between passes is the client's, which a cluster does not speed up.
    speed_up = max(1.0, scheduler.n_threads() / 2)
    return source.n_bytes / _READ_RATE + n_chunks * _TASK_SECONDS, within, speed_up / _FLOPS


def direct_seconds(solver: str, source: Source, work: Workload) -> float:
    n, p, n_lags = float(source.n_rows), float(source.n_cells), len(work.lags)
    one_pass, within, between = _rates(source)
    if solver == "covariance":
        passes = 3 if has_cheap_rows(source) else 7
        decomposing = (2 * n_lags + 8) * p**3 * work.n_steps
        return passes * one_pass + n * p * p * (2 * n_lags + 1) * within + decomposing * between
    lanczos = uses_lanczos(work.n_eigenvalues, source.n_rows)
    decomposing = n**3 + (6000 * n * n if lanczos else 10 * n**3) * work.n_steps
    return (1 + column_reads(source)) * one_pass + 0.9 * n * n * p * within + decomposing * between


def expected_iterations(source: Source, work: Workload, pilot: Pilot | None) -> float:
    dtype = working_dtype(source).name
    if pilot is None:
        return _CLEAR_ITERATIONS[dtype]
    width, n = _width(source, work), source.n_rows
    pairs = Timeline(np.arange(n), np.ones((1, n), bool)).pairs(work.lags)
    values = pilot.spectrum(pairs, width + 1).values[: width + 1]
    if len(values) <= width:
        return _CLEAR_ITERATIONS[dtype] if width < pilot.size else math.inf
    count = work.n_vectors or int(np.argmin(values[1:] / values[:-1])) + 1
    # Chebyshev's rate, which a Krylov method has at least, for the last mode that is kept.
    rate = math.acosh(2 * values[min(count, width - 1) - 1] / values[width] - 1)
    return 1 + math.log(1 / TOLERANCE[dtype]) / max(rate, 0.01)


def iterative_seconds(source: Source, work: Workload, n_iterations: float) -> float:
    n, p, n_terms = float(source.n_rows), float(source.n_cells), len(work.lags) + 1
    one_pass, within, between = _rates(source)
    width = _width(source, work)
    # The first two iterations refine all the modes, and the others those that are kept.
    columns = n_terms * (2 * width + (n_iterations - 2) * 0.8 * min(work.n_vectors or 3, width))
    if searches_rows(source):
        size = min(columns, nystrom_size(source.n_rows, width * n_terms))
        passes, algebra = 1, 40 * n * size * columns
    else:
        passes = min(n_terms, 2) * (1 if has_cheap_rows(source, max(work.lags, default=0)) else 2)
        algebra = 1000 * (p + n) * columns
    iterating = (
        n_iterations * passes * one_pass + 4.5 * n * p * columns * within + algebra * between
    )
    return 2 * one_pass + work.n_steps * iterating
