"""Intervals for loadings and eigenvalues, by the circular block bootstrap of the lag pairs.

A sample draws blocks of consecutive rows (Politis and Romano 1992). If row t is drawn m[t] times,

    S*(k) = sum_t m[t + k] y[t + k] y[t].T / sum_t m[t + k].

Resampling the pairs, not the rows, means that no lag crosses from one block to the next, and that
the first pass over the data serves every sample. With q a quantile of Student's t, the bounds are

    loadings      a +- q sqrt(mean (a* - a)**2)
    eigenvalues   value * exp(+-q sqrt(mean log(value* / value)**2))
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import stdtrit

from xrfactor._common import Array
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._linalg.solvers.per_axis import Cube, kronecker
from xrfactor._linalg.solvers.plan import read_once
from xrfactor._linalg.solvers.protocol import Solver
from xrfactor._passes.memory import require_memory
from xrfactor._passes.source import Source
from xrfactor._statistics.design import DesignMatrix
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.estimator import find_directions, pairs_of, refine, with_counts
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.fitting import prepare_and_fit, repeated_task, workload
from xrfactor._statistics.rotation import FactorMoments, rotating
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.tucker import refit_axes

_FEWEST_BLOCKS = 8  # in a sample; with fewer, the samples hardly differ
_LARGEST_RHO = 0.99  # keeps the block length of a random walk finite
_SAME_VARIANCE = 0.01  # relative: far above what two solvers differ by


class Resampling(NamedTuple):
    """The options of a bootstrap."""

    n_samples: int
    block_length: int
    level: float
    seed: int


class Intervals(NamedTuple):
    """Lower and upper confidence bounds."""

    loadings: Array  # (bound, cells, modes)
    eigenvalues: Array  # (bound, modes)


def default_block_length(estimate: Estimate, longest_lag: int) -> int:
    """b = (1.5 n)**(1/3) * (2 rho / (1 - rho**2))**(2/3), and longer than every lag.

    That is the best length for the mean of an AR(1) (Politis and White 2004). rho is the largest
    lag-1 autocorrelation among the factors.
    """
    timeline = estimate.timeline
    n = round(effective_sample_size(timeline.row_weights))
    factors = np.nan_to_num(estimate.factors) * timeline.root_weights[:, None]
    rho = float(np.abs(timeline.autocorrelations(factors)).max(initial=0))
    rho = min(rho, _LARGEST_RHO)
    length = math.ceil((1.5 * n) ** (1 / 3) * (2 * rho / (1 - rho**2)) ** (2 / 3))
    return max(1, min(max(length, longest_lag + 1), n // _FEWEST_BLOCKS))


def _multiplicity(present: Array, block_length: int, rng: np.random.Generator) -> Array:
    """m, (rows,): how often each row is drawn. Blocks wrap around from the end to the start."""
    rows = np.flatnonzero(present)
    starts = rng.integers(len(rows), size=math.ceil(len(rows) / block_length))
    drawn = (starts[:, None] + np.arange(block_length)).ravel()[: len(rows)] % len(rows)
    return np.bincount(rows[drawn], minlength=present.size)


class _Sample(NamedTuple):
    """The modes that one drawing of the pairs gives."""

    vectors: Array  # loadings, or eigenvectors in the solver's coordinates
    eigenvalues: Array
    moments: FactorMoments  # only a scaled rotation, or one by persistence, reads them


def _gives_loadings(settings: Settings) -> bool:
    """Whether the estimator's result is cell by cell, and not in the solver's coordinates."""
    return bool(settings.axis_ranks) or settings.method == "refined"


def _sample(solver: Solver, drawn: Array, estimate: Estimate, settings: Settings) -> _Sample:
    """The estimator on the rows as `drawn`. Loadings per axis start from the model's own."""
    pairs = pairs_of(estimate.timeline, settings).resampled(drawn)
    if estimate.per_axis is not None:
        cube = Cube(solver.panel, settings.grid_shape)
        vectors = kronecker(cube.shape, refit_axes(cube, pairs, estimate.per_axis.loadings))
        eigenvalues = np.ones(vectors.shape[1])
    else:
        directions = find_directions(solver, estimate.timeline, pairs, settings)
        vectors = directions.vectors
        if settings.method == "refined":
            vectors = refine(solver, pairs, directions)
        eigenvalues = directions.values
    how = estimate.rotated
    if how is None or not (how.scaled or how.by == "persistence"):
        return _Sample(vectors, eigenvalues, FactorMoments(*[np.eye(len(eigenvalues))] * 2))
    series = solver.panel.times(vectors) if _gives_loadings(settings) else solver.series(vectors)
    lagged = estimate.timeline.pairs(settings.lags).resampled(drawn)
    return _Sample(vectors, eigenvalues, FactorMoments.of(series, lagged))


def _samples(fitted: Fitted, estimate: Estimate, resampling: Resampling) -> list[_Sample]:
    """Each with its loadings, (cells, modes), which one pass gives for all of them."""
    solver = fitted.solver
    settings = fitted.settings
    rng = np.random.default_rng(resampling.seed)
    samples = []
    with fitted.prepared.plan.threads(solver.panel.source):
        for _ in range(resampling.n_samples):
            drawn = _multiplicity(estimate.timeline.present, resampling.block_length, rng)
            samples.append(_sample(solver, drawn, estimate, settings))
    if _gives_loadings(settings):
        return samples
    stacked = solver.loadings(np.hstack([sample.vectors for sample in samples]))
    parts = zip(samples, np.hsplit(stacked, len(samples)), strict=True)
    return [sample._replace(vectors=loadings) for sample, loadings in parts]


def _matched(sample: _Sample, estimate: Estimate) -> tuple[Array, Array]:
    """A sample's loadings and eigenvalues, with the model's rotation, order and signs."""
    loadings = sample.vectors
    if estimate.rotated:
        active = loadings[estimate.scale != 0]
        loadings = loadings @ rotating(active, sample.moments, estimate.rotated)
    cosines = estimate.loadings.T @ loadings
    modes, matches = linear_sum_assignment(np.abs(cosines), maximize=True)
    signs = np.where(cosines[modes, matches] < 0, -1, 1)
    return loadings[:, matches] * signs, sample.eigenvalues[matches]


def _require_same_data(fitted: Fitted, estimate: Estimate) -> None:
    """Files can be written anew, and a few values can be changed unseen."""
    weights = estimate.timeline.row_weights
    then = weights @ (estimate.unrotated_factors**2).sum(1)
    if not np.isclose((fitted.modes.factors**2).sum(), then, rtol=_SAME_VARIANCE, atol=0):
        raise ValueError(
            "The fitted data no longer gives the model's modes, so its values or files have "
            "changed since the fit. Fit it again."
        )


def bootstrap(
    source: Source,
    estimate: Estimate,
    design_matrix: DesignMatrix | None,
    settings: Settings,
    resampling: Resampling,
) -> Intervals:
    """The baseline, the scale, the steps' weights and the filled gaps are the fit's throughout."""
    p, r = estimate.loadings.shape
    timeline = estimate.timeline
    if r == 0:
        return Intervals(np.empty((2, p, 0)), np.empty((2, 0)))
    require_memory(
        8.0 * 3 * resampling.n_samples * p * r,
        f"A bootstrap of {resampling.n_samples} samples of {r} modes on {p:,} cells",
        "Use fewer samples.",
    )
    fixed = with_counts(settings, estimate.counts, estimate.per_axis)

    def resampled(copy: Source) -> tuple[Fitted, list[_Sample]]:
        task = repeated_task(copy, design_matrix, timeline, estimate.scale, settings)
        fitted = prepare_and_fit(task, estimator=fixed)
        _require_same_data(fitted, estimate)
        return fitted, _samples(fitted, estimate, resampling)

    fitted, samples = read_once(settings.solver, source, workload(source, fixed), resampled)
    eigenvalues = np.ones(r) if estimate.per_axis else fitted.directions.values
    loading_squares = np.zeros((p, r))
    log_squares = np.zeros(r)
    for sample in samples:
        own_loadings, own_eigenvalues = _matched(sample, estimate)
        loading_squares += (own_loadings - estimate.loadings) ** 2
        log_squares += np.log(own_eigenvalues / eigenvalues) ** 2
    # Overlapping blocks estimate a variance with about 1.5 (n / b - 1) degrees of freedom.
    n_blocks = effective_sample_size(timeline.row_weights) / resampling.block_length
    dof = max(1.5 * (n_blocks - 1), 1)
    quantiles = stdtrit(dof, (1 + resampling.level) / 2) * np.array([-1, 1])
    return Intervals(
        estimate.loadings + quantiles[:, None, None] * np.sqrt(loading_squares / len(samples)),
        eigenvalues * np.exp(quantiles[:, None] * np.sqrt(log_squares / len(samples))),
    )
