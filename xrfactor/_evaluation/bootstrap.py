"""Intervals for loadings and eigenvalues by resampling blocks of lag pairs.

Resampling the pairs, not the rows, means that no lag crosses from one block to the next,
and that the first pass over the data serves every sample.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import stdtrit

from xrfactor._common import Array
from xrfactor._linalg.moments import Scaling, cell_moments
from xrfactor._linalg.pairs import Pairs, effective_sample_size
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.per_axis import Cube, kronecker
from xrfactor._linalg.solvers.plan import plan, read_once
from xrfactor._linalg.solvers.protocol import Solver
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.memory import require_memory
from xrfactor._passes.source import Source
from xrfactor._statistics.baseline import DesignMatrix, adjusted
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.estimator import find_directions, pairs_of, refine, with_counts
from xrfactor._statistics.fitting import workload
from xrfactor._statistics.gaps.imputation import impute
from xrfactor._statistics.rotation import rotating
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.tucker import refit_axes

_FEWEST_BLOCKS = 8


class Intervals(NamedTuple):
    """Lower and upper confidence bounds."""

    loadings: Array  # (bound, cells, modes)
    eigenvalues: Array  # (bound, modes)


def default_block_length(estimate: Estimate, longest_lag: int) -> int:
    """The best length for the mean of an AR(1) as persistent as the most persistent factor."""
    timeline = estimate.timeline
    lag, n = timeline.lag(1), round(effective_sample_size(timeline.row_weights))
    factors = estimate.factors * timeline.root_weights[:, None]
    products = lag.weight @ (factors[lag.later] * factors[lag.earlier])
    rho = min(float(np.abs(products / estimate.factor_variance).max(initial=0)), 0.99)
    length = math.ceil((1.5 * n) ** (1 / 3) * (2 * rho / (1 - rho**2)) ** (2 / 3))
    return max(1, min(max(length, longest_lag + 1), n // _FEWEST_BLOCKS))


def _multiplicity(present: Array, block_length: int, rng: np.random.Generator) -> Array:
    """How often each row is drawn by the circular block bootstrap."""
    rows = np.flatnonzero(present)
    starts = rng.integers(len(rows), size=-(-len(rows) // block_length))
    drawn = (starts[:, None] + np.arange(block_length)).ravel()[: len(rows)] % len(rows)
    return np.bincount(rows[drawn], minlength=present.size)


class _Sample(NamedTuple):
    """The modes that one drawing of the pairs gives."""

    vectors: Array  # loadings, or in the solver's coordinates
    values: Array
    variances: Array  # of the factors; only a scaled rotation needs them


def _gives_loadings(settings: Settings) -> bool:
    return bool(settings.axis_ranks) or settings.method == "refined"


def _sample(solver: Solver, pairs: Pairs, estimate: Estimate, settings: Settings) -> _Sample:
    if estimate.per_axis is not None:
        axes = refit_axes(
            Cube(solver.panel, settings.grid_shape), pairs, estimate.per_axis.loadings
        )
        vectors = kronecker(settings.grid_shape, axes)
        values = np.ones(vectors.shape[1])
    else:
        directions = find_directions(solver, estimate.timeline, pairs, settings)
        vectors = (
            refine(solver, pairs, directions) if _gives_loadings(settings) else directions.vectors
        )
        values = directions.values
    if not (estimate.rotated and estimate.rotated.scaled):
        return _Sample(vectors, values, values)
    series = solver.panel.times(vectors) if _gives_loadings(settings) else solver.series(vectors)
    return _Sample(vectors, values, pairs.variances(series))


def _resample(
    data: Adjusted,
    estimate: Estimate,
    settings: Settings,
    n_samples: int,
    block_length: int,
    seed: int,
) -> tuple[Array, list[_Sample], Array]:
    """Loadings (cells, samples, modes), the samples, and the eigenvalues of the data itself."""
    timeline = estimate.timeline
    if estimate.n_filled:
        imputation = impute(Panel(data, cell_moments(data), estimate.scale), settings)
        data = imputation.filled if imputation else data
    source = data.source
    # A direct solver's first pass serves all the samples.
    chosen = plan(settings.solver, source, workload(source, settings), seed).without_budget()
    solver = chosen.open(data, Scaling(estimate.scale))
    rng, pairs = np.random.default_rng(seed), pairs_of(timeline, settings)
    with chosen.threads(source):
        drawings = (_multiplicity(timeline.present, block_length, rng) for _ in range(n_samples))
        samples = [_sample(solver, pairs.resampled(each), estimate, settings) for each in drawings]
    stacked = np.hstack([each.vectors for each in samples])
    stacked = stacked if _gives_loadings(settings) else solver.loadings(stacked)
    original = _sample(solver, pairs, estimate, settings).values
    return stacked.reshape(len(stacked), n_samples, -1), samples, original


def bootstrap(
    source: Source,
    estimate: Estimate,
    design_matrix: DesignMatrix | None,
    settings: Settings,
    n_samples: int,
    block_length: int,
    level: float,
    seed: int,
) -> Intervals:
    (p, r), timeline = estimate.loadings.shape, estimate.timeline
    if r == 0:
        return Intervals(np.empty((2, p, 0)), np.empty((2, 0)))
    require_memory(
        8.0 * 3 * n_samples * p * r,
        f"A bootstrap of {n_samples} samples of {r} modes on {p:,} cells",
        "Use fewer samples.",
    )
    settings = with_counts(settings, estimate.counts, estimate.per_axis)
    with read_once(settings.solver, source, workload(source, settings)) as source:
        data = adjusted(Adjusted(source), estimate.regression, design_matrix, timeline)
        loadings, samples, original = _resample(
            data, estimate, settings, n_samples, block_length, seed
        )
    departures, values = np.zeros((p, r)), []
    for i, (_, own_values, variances) in enumerate(samples):
        sample = loadings[:, i]
        if estimate.rotated:
            sample = sample @ rotating(sample[estimate.scale != 0], variances, estimate.rotated)
        overlap = estimate.loadings.T @ sample
        own, matched = linear_sum_assignment(np.abs(overlap), maximize=True)
        sample = sample[:, matched] * np.where(overlap[own, matched] < 0, -1, 1)
        departures += (sample - estimate.loadings) ** 2
        values.append(own_values[matched])
    # A spread that rests on few blocks is itself uncertain, hence Student's t.
    freedom = max(1.5 * (effective_sample_size(timeline.row_weights) / block_length - 1), 1)
    bounds = stdtrit(freedom, (1 + level) / 2) * np.array([-1, 1])
    log_spread = np.sqrt(np.mean(np.log(np.array(values) / original) ** 2, axis=0))
    return Intervals(
        estimate.loadings + bounds[:, None, None] * np.sqrt(departures / n_samples),
        original * np.exp(bounds[:, None] * log_spread),
    )
