"""What each solver would cost, in memory and in time, for n rows, p cells and K lags.

    covariance   n p**2 (2 K + 1) in its pass, then about (2 K + 8) p**3 for each stage
    gram         n**2 p in its pass, then n**3 for G's root, and an eigenanalysis for each stage
    iterative    about 4.5 n p for each column that it multiplies, and a pass for each iteration

The multipliers are rough counts of operations and of copies. They only choose among solvers that
give the same answer, so an error in them costs time and never accuracy.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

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
_TASK_SECONDS = 5e-4  # dask's overhead for each chunk
_CLEAR_ITERATIONS = {"float32": 3.0, "float64": 5.0}  # for clearly separated factors
_USUAL_FACTORS = 3  # what the ratio rule is expected to keep
_SLOWEST_RATE = 0.01  # of convergence, where two eigenvalues tie


@dataclass(frozen=True)
class Workload:
    """What a fit will ask of its solver."""

    lags: tuple[int, ...]  # none for principal components
    n_eigenvalues: int
    n_stages: int = 1
    n_vectors: int | None = None  # the most that one stage keeps; None if the ratio rule decides


def _width(source: Source, work: Workload) -> int:
    """How many modes the iterative solver searches for."""
    return min(n_searched(source, work.n_eigenvalues), source.n_cells)


def memory(solver: str, source: Source, work: Workload) -> float:
    """Bytes at the peak: the solver's matrices in float64, with their working copies."""
    n = source.n_rows
    p = source.n_cells
    n_lags = len(work.lags)
    width = _width(source, work)
    if solver == "gram":
        return 8.0 * n * n * 8
    if solver == "covariance":
        # Turning chunks of whole time series into strips of rows holds them all at once.
        return 8.0 * p * p * (n_lags + 1) * 6 + source.n_bytes * (not has_cheap_rows(source))
    if searches_rows(source):
        block = width * (n_lags + 1)
        return 8.0 * (n * (3 * nystrom_size(n, block) + 12 * block) + 9 * p * width)
    return 8.0 * (p + n) * (3 * krylov_size(p, width) + 3 * width * max(n_lags, 1))


class _Seconds(NamedTuple):
    """The time that each kind of work takes."""

    one_pass: float
    within: float  # for an operation within a pass
    between: float  # for an operation between passes


def _seconds(source: Source) -> _Seconds:
    within = working_dtype(source).itemsize / 8 / _FLOPS
    if not source.is_lazy:
        return _Seconds(source.n_bytes / _MEMORY_RATE, within, 1 / _FLOPS)
    n_chunks = sum(array.npartitions for array in source.arrays)
    one_pass = source.n_bytes / _READ_RATE + n_chunks * _TASK_SECONDS
    # The work between passes is the client's, which a cluster does not speed up.
    speed_up = max(1.0, scheduler.n_threads() / 2)
    return _Seconds(one_pass, within, speed_up / _FLOPS)


def direct_seconds(solver: str, source: Source, work: Workload) -> float:
    """The time of a fit by the solver "covariance" or "gram"."""
    n = float(source.n_rows)
    p = float(source.n_cells)
    n_lags = len(work.lags)
    if solver == "covariance":
        passes = 3 if has_cheap_rows(source) else 7
        multiplying = n * p * p * (2 * n_lags + 1)
        decomposing = (2 * n_lags + 8) * p**3 * work.n_stages
    else:
        passes = 1 + column_reads(source)
        multiplying = 0.9 * n * n * p
        by_lanczos = uses_lanczos(work.n_eigenvalues, source.n_rows)
        decomposing = n**3 + (6000 * n * n if by_lanczos else 10 * n**3) * work.n_stages
    seconds = _seconds(source)
    return passes * seconds.one_pass + multiplying * seconds.within + decomposing * seconds.between


def expected_iterations(source: Source, work: Workload, pilot: Pilot | None) -> float:
    """1 + log(1 / tolerance) / acosh(2 kept / unresolved - 1), from the pilot's eigenvalues.

    That is Chebyshev's rate, which a Krylov method has at least (Saad 2011). `kept` is the last
    eigenvalue that is kept, and `unresolved` the first beyond the search.
    """
    dtype = working_dtype(source).name
    if pilot is None:
        return _CLEAR_ITERATIONS[dtype]
    width = _width(source, work)
    n = source.n_rows
    pairs = Timeline(np.arange(n), np.ones((1, n), bool)).pairs(work.lags)
    values = pilot.spectrum(pairs, width + 1).values[: width + 1]
    if len(values) <= width:
        return _CLEAR_ITERATIONS[dtype] if width < pilot.size else math.inf
    count = work.n_vectors or int(np.argmin(values[1:] / values[:-1])) + 1
    rate = math.acosh(2 * values[min(count, width - 1) - 1] / values[width] - 1)
    return 1 + math.log(1 / TOLERANCE[dtype]) / max(rate, _SLOWEST_RATE)


def iterative_seconds(source: Source, work: Workload, n_iterations: float) -> float:
    """The time of a fit whose stages each take so many iterations, with its first and last pass."""
    n = float(source.n_rows)
    p = float(source.n_cells)
    n_terms = len(work.lags) + 1
    width = _width(source, work)
    # The first two iterations refine all the modes, and the others most of those that are kept.
    n_kept = min(work.n_vectors or _USUAL_FACTORS, width)
    columns = n_terms * (2 * width + (n_iterations - 2) * 0.8 * n_kept)
    if searches_rows(source):
        passes = 1
        algebra = 40 * n * min(columns, nystrom_size(source.n_rows, width * n_terms)) * columns
    else:
        passes = min(n_terms, 2) * (1 if has_cheap_rows(source, max(work.lags, default=0)) else 2)
        algebra = 1000 * (p + n) * columns
    seconds = _seconds(source)
    reading = n_iterations * passes * seconds.one_pass
    iterating = reading + 4.5 * n * p * columns * seconds.within + algebra * seconds.between
    return 2 * seconds.one_pass + work.n_stages * iterating
