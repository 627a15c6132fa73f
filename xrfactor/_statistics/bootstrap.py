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
from xrfactor._linalg.pairs import effective_count
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.plan import plan, read_once
from xrfactor._passes.memory import require_memory
from xrfactor._passes.source import Source
from xrfactor._statistics.baseline import Terms, adjusted
from xrfactor._statistics.estimate import Estimate, workload
from xrfactor._statistics.gaps.imputation import impute
from xrfactor._statistics.modes import find_directions, refine, with_counts
from xrfactor._statistics.rotation import varimax
from xrfactor._statistics.settings import Settings

_FEWEST_BLOCKS = 8


class Intervals(NamedTuple):
    """Lower and upper confidence bounds."""

    loadings: Array  # (bound, cells, modes)
    eigenvalues: Array  # (bound, modes)


def default_block_length(estimate: Estimate, longest_lag: int) -> int:
    """The best length for the mean of an AR(1) as persistent as the most persistent factor."""
    timeline = estimate.timeline
    lag, n = timeline.lag(1), round(effective_count(timeline.row_weights))
    factors = estimate.factors * timeline.roots[:, None]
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


def _resample(
    source: Source,
    estimate: Estimate,
    settings: Settings,
    n_samples: int,
    block_length: int,
    seed: int,
) -> tuple[Array, list[Array], Array]:
    """Loadings (cells, samples, modes), each sample's eigenvalues, and those of the data itself."""
    timeline = estimate.timeline
    if estimate.n_filled:
        imputation = impute(Panel(source, cell_moments(source), estimate.scale), settings)
        source = imputation.filled if imputation else source
    settings = with_counts(settings, estimate.counts)
    chosen = plan(settings.solver, source, workload(source, settings), seed)
    # A direct solver's first pass serves all the samples.
    chosen = chosen.without_budget()
    solver = chosen.open(source, Scaling(estimate.scale))
    rng, pairs = np.random.default_rng(seed), timeline.pairs(settings.lags)
    vectors, values, refines = [], [], settings.method == "refined"
    with chosen.threads(source):
        for _ in range(n_samples):
            drawn = pairs.resampled(_multiplicity(timeline.present, block_length, rng))
            directions = find_directions(solver, timeline, drawn, settings)
            vectors.append(refine(solver, drawn, directions) if refines else directions.vectors)
            values.append(directions.values)
    stacked = np.hstack(vectors) if refines else solver.loadings(np.hstack(vectors))
    original = find_directions(solver, timeline, pairs, settings).values
    return stacked.reshape(len(stacked), n_samples, -1), values, original


def bootstrap(
    source: Source,
    estimate: Estimate,
    terms: Terms | None,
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
    work = workload(source, with_counts(settings, estimate.counts))
    with read_once(settings.solver, source, work) as source:
        source = adjusted(source, estimate.regression, terms, timeline)
        samples, values, original = _resample(
            source, estimate, settings, n_samples, block_length, seed
        )
    departures = np.zeros((p, r))
    for i in range(n_samples):
        sample = samples[:, i]
        if estimate.rotated:
            sample = sample @ varimax(sample[estimate.scale != 0])
        overlap = estimate.loadings.T @ sample
        own, matched = linear_sum_assignment(np.abs(overlap), maximize=True)
        sample = sample[:, matched] * np.where(overlap[own, matched] < 0, -1, 1)
        departures += (sample - estimate.loadings) ** 2
        values[i] = values[i][matched]
    # A spread that rests on few blocks is itself uncertain, hence Student's t.
    freedom = max(1.5 * (effective_count(timeline.row_weights) / block_length - 1), 1)
    bounds = stdtrit(freedom, (1 + level) / 2) * np.array([-1, 1])
    log_spread = np.sqrt(np.mean(np.log(np.array(values) / original) ** 2, axis=0))
    return Intervals(
        estimate.loadings + bounds[:, None, None] * np.sqrt(departures / n_samples),
        original * np.exp(bounds[:, None] * log_spread),
    )
