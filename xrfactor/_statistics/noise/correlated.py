"""A covariance whose noise is correlated between all cells, with no (p, p) matrix.

Let V hold the leading eigenvectors of the correlation matrix, and D the cells' stds. Then

    Sigma = D (V diag(along) V.T + elsewhere (I - V V.T)) D.

Sample eigenvalues are too spread out, so along[j] is instead the variance that the j-th eigenvector
of some training steps has on held-out steps, made monotone in j. The factors play no part.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from xrfactor._common import Array
from xrfactor._covariance.lowrank import LowRank
from xrfactor._linalg.block_sums import sums_by_block
from xrfactor._linalg.pairs import Pairs, time_blocks
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import Rule, Solver
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise import validation
from xrfactor._statistics.settings import Geometry

_ELEMENTS = 2**25  # of V: 256 MiB
_FEWEST_DIRECTIONS = 32  # however large the grid, so that V holds more than the factors
_MOST_DIRECTIONS = 2048  # each split decomposes a matrix of this size, at a cubic cost
_FOLDS = 10  # the training steps are then nearly the record, and their eigenvectors nearly V
_FORWARD = 2  # the last folds are also scored from their past alone, as new data will be
_CHEAP_RANK = 1024  # beyond it, a V that is cut short takes fewer splits, for the same cubic cost
_FEWEST_SPLITS = 2  # the first and the last fold, which then hold hundreds of steps
_ROUND_OFF = 1e-12  # of the largest eigenvalue
_UNDETERMINED = 1e-6  # of the design's largest direction: the training steps say nothing of it
_LEAST_VARIANCE = 1e-9  # of the mean variance; keeps the covariance invertible


def _n_directions(n_rows: int, n_cells: int) -> int:
    """q: the columns of V."""
    affordable = int(np.clip(_ELEMENTS // n_cells, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
    return min(n_rows - 1, n_cells, affordable)


def n_components(n_rows: int, n_cells: int) -> int:
    """How many it asks of the solver: all that the data has, unless those are too many."""
    rank = min(n_rows - 1, n_cells)
    return rank if rank <= _MOST_DIRECTIONS else _n_directions(n_rows, n_cells)


class _Split(NamedTuple):
    """Places among the present rows."""

    training: Array
    held_out: Array


def _splits(weights: Array, count: int) -> list[_Split]:
    """Each fold and then the forward ones; for a lower `count`, evenly spaced folds."""
    rows = np.arange(len(weights))
    folds = time_blocks(weights, _FOLDS)
    blocked = [_Split(np.delete(rows, fold), rows[fold]) for fold in folds]
    if count < _FOLDS:
        return [blocked[i] for i in np.unique(np.linspace(0, len(folds) - 1, count).astype(int))]
    forward = [_Split(rows[: fold.start], rows[fold]) for fold in folds[-_FORWARD:] if fold.start]
    return blocked + forward


class _HeldOut(NamedTuple):
    """The weighted sums of squares of a split's held-out rows."""

    along: Array  # each of the leading eigenvectors of its training rows
    total: float
    weight_sum: float


def _among_components(series: Array, panel: Panel, q: int, split: _Split) -> _HeldOut:
    """Held-out variances from all principal components, (n, rank), which stand for the data.

    The mean and the baseline are fitted again to the training rows.
    """
    design = panel.design
    pseudo_inverse = np.linalg.pinv(design[split.training], _UNDETERMINED)
    centred = series - design @ (pseudo_inverse @ series[split.training])
    training = centred[split.training]
    held_out = centred[split.held_out]
    held_design = design[split.held_out]
    if design.shape[1] > 1:  # a trend that reaches far beyond its steps is no fault of the noise
        leverage = ((held_design @ (pseudo_inverse @ pseudo_inverse.T)) * held_design).sum(1)
        held_out /= np.sqrt(1 + leverage)[:, None]
    values, eigenvectors = np.linalg.eigh(training.T @ training)
    eigenvectors = eigenvectors[:, values > _ROUND_OFF * values[-1]][:, ::-1][:, :q]
    count = (held_design[:, 0] ** 2).sum()
    in_no_component = max(panel.total_variance - float((series**2).mean(0).sum()), 0)  # rounding
    total = (held_out**2).sum() + in_no_component * count
    return _HeldOut(((held_out @ eigenvectors) ** 2).sum(0), total, count)


def _by_solver(solver: Solver, pairs: Pairs, q: int, split: _Split) -> _HeldOut:
    """Held-out variances from the solver's analysis of the training rows, for long records.

    The baseline is not fitted again. Its few terms are a small part of the held-out rows.
    """
    panel = solver.panel
    rows = np.flatnonzero(panel.moments.present)
    is_training = np.isin(np.arange(panel.data.n_rows), rows[split.training])
    vectors = solver.eigen(pairs.resampled(is_training), Rule(q, len)).vectors
    held_out = solver.series(vectors)[rows[split.held_out]]
    weights = np.zeros(panel.data.n_rows)
    weights[rows[split.held_out]] = panel.weights[rows[split.held_out]]
    squares = sums_by_block(panel.data, panel.moments.mean, weights, 1).squares.sum(1)
    return _HeldOut((held_out**2).sum(0), float(squares @ panel.scale**2), weights.sum())


def _variances(found: Iterable[_HeldOut], q: int, p: int) -> tuple[Array, float]:
    """`along`, (q,), and `elsewhere`: the held-out mean squares, made to decrease."""
    squares = np.zeros(q + 1)  # the last entry stands for all other directions
    counts = np.zeros(q + 1)
    for along, total, count in found:
        squares[: len(along)] += along
        counts[: len(along)] += count
        squares[q] += total - along.sum()
        counts[q] += count * (p - len(along))
    seen = counts > 0
    means = squares[seen] / counts[seen]
    monotone = isotonic_regression(means, weights=counts[seen], increasing=False).x
    variances = np.full(q + 1, monotone[-1])
    variances[seen] = monotone
    return variances[:q], float(monotone[-1])


def _validated(solver: Solver, pairs: Pairs, q: int) -> tuple[Array, Array, float]:
    """V in the solver's coordinates, `along` and `elsewhere`.

    The held-out rows have shaped the leading components, so those alone cannot validate V.
    """
    panel = solver.panel
    n = panel.n_present
    p = int(panel.active.sum())
    rank = min(n - 1, p)
    vectors = solver.eigen(pairs, Rule(max(n_components(n, p), q), len)).vectors
    n_splits = _FOLDS
    if q < rank:
        n_splits = max(int(_FOLDS * (_CHEAP_RANK / rank) ** 3), _FEWEST_SPLITS)
    splits = _splits(panel.weights[panel.moments.present], n_splits)
    q = min(q, vectors.shape[1])
    if rank <= _MOST_DIRECTIONS:
        series = solver.series(vectors)[panel.moments.present]
        found = (_among_components(series, panel, q, split) for split in splits)
    else:
        found = (_by_solver(solver, pairs, q, split) for split in splits)
    return vectors[:, :q], *_variances(found, q, p)


def correlated_covariance(fitted: Fitted, noise: Array, geometry: Geometry) -> LowRank:
    """Sigma as a diagonal plus a root. Cells outside the fit keep their `noise`."""
    active = fitted.panel.active
    n = fitted.panel.n_present
    p = int(active.sum())
    floor = validation.variance_floor(fitted.panel, fitted.fold_variances)
    std = np.ones(len(active))
    std[active] = np.sqrt(fitted.panel.moments.squares / n + floor)[active]
    solver = fitted.solver.rescaled(active / std)
    panel = solver.panel
    q = min(_n_directions(n, geometry.patches_of or p), p)
    vectors, along, elsewhere = _validated(solver, fitted.timeline.pairs(()), q)
    elsewhere = max(elsewhere, _LEAST_VARIANCE * panel.total_variance / p)
    kept = along > elsewhere
    # New steps add the error of the baseline's coefficients.
    std *= np.sqrt(1 + panel.data.n_regressors / panel.efficiency / n)
    root = solver.loadings(vectors[:, kept] * np.sqrt(along[kept] - elsewhere))
    return LowRank(np.where(active, elsewhere * std**2, noise), root * std[:, None])
