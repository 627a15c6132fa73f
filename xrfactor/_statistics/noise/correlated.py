"""A covariance whose noise is correlated between all cells, with no (p, p) matrix.

Let V hold the leading eigenvectors of the correlation matrix, and D the cells' stds. Then

    Sigma = D (V diag(along) V.T + elsewhere (I - V V.T)) D.

Sample eigenvalues are too spread out, so along[j] is instead the variance that the j-th eigenvector
of some training steps has on held-out steps, made monotone in j. The factors play no part.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from xrfactor._common import Array
from xrfactor._covariance.lowrank import LowRank
from xrfactor._linalg.pairs import time_blocks
from xrfactor._linalg.solvers.protocol import Rule
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise import validation
from xrfactor._statistics.settings import Geometry

_ELEMENTS = 2**25  # of V: 256 MiB
_FEWEST_DIRECTIONS = 32  # however large the grid, so that V holds more than the factors
_MOST_DIRECTIONS = 2048  # each split decomposes a matrix of this size, at a cubic cost
_FOLDS = 10  # the training steps are then nearly the record, and their eigenvectors nearly V
_FORWARD = 2  # the last folds are also scored from their past alone, as new data will be
_ROUND_OFF = 1e-12  # of the largest eigenvalue
_UNDETERMINED = 1e-6  # of the design's largest direction: the training steps say nothing of it
_LEAST_VARIANCE = 1e-9  # of the mean variance; keeps the covariance invertible


def n_directions(n_rows: int, n_cells: int) -> int:
    """The columns of V."""
    affordable = int(np.clip(_ELEMENTS // n_cells, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
    return min(n_rows - 1, n_cells, affordable)


def _splits(weights: Array) -> list[tuple[Array, Array]]:
    """Training rows and held-out rows."""
    rows = np.arange(len(weights))
    folds = time_blocks(weights, _FOLDS)
    blocked = [(np.delete(rows, fold), rows[fold]) for fold in folds]
    forward = [(rows[: fold.start], rows[fold]) for fold in folds[-_FORWARD:] if fold.start]
    return blocked + forward


def _validated(series: Array, design: Array, rest: float, p: int) -> tuple[Array, float]:
    """`along`, (q,), and `elsewhere`, from the q principal components `series`, (n, q).

    `design` is the panel's, which each split fits anew. `rest` is the variance outside the series.
    """
    q = series.shape[1]
    weights = design[:, 0] ** 2
    squares = np.zeros(q + 1)  # the last entry stands for all other directions
    counts = np.zeros(q + 1)
    for training_rows, held_rows in _splits(weights):
        pseudo_inverse = np.linalg.pinv(design[training_rows], _UNDETERMINED)
        centred = series - design @ (pseudo_inverse @ series[training_rows])
        training = centred[training_rows]
        held_out = centred[held_rows]
        count = weights[held_rows].sum()
        if (
            design.shape[1] > 1
        ):  # a trend that reaches far beyond its steps is no fault of the noise
            held_design = design[held_rows]
            leverage = ((held_design @ (pseudo_inverse @ pseudo_inverse.T)) * held_design).sum(1)
            held_out /= np.sqrt(1 + leverage)[:, None]
        values, eigenvectors = np.linalg.eigh(training.T @ training)
        eigenvectors = eigenvectors[:, values > _ROUND_OFF * values[-1]][:, ::-1]
        along = ((held_out @ eigenvectors) ** 2).sum(0)
        squares[: len(along)] += along
        counts[: len(along)] += count
        squares[q] += (held_out**2).sum() - along.sum() + rest * count
        counts[q] += count * (p - len(along))
    seen = counts > 0
    means = squares[seen] / counts[seen]
    monotone = isotonic_regression(means, weights=counts[seen], increasing=False).x
    variances = np.full(q + 1, monotone[-1])
    variances[seen] = monotone
    return variances[:q], float(monotone[-1])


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
    count = min(n_directions(n, geometry.patches_of or p), p)
    vectors = solver.eigen(fitted.timeline.pairs(()), Rule(count, len)).vectors
    series = solver.series(vectors)[panel.moments.present]
    rest = max(panel.total_variance - float((series**2).mean(0).sum()), 0)
    along, elsewhere = _validated(series, panel.design, rest, p)
    elsewhere = max(elsewhere, _LEAST_VARIANCE * panel.total_variance / p)
    kept = along > elsewhere
    # New steps add the error of the baseline's coefficients.
    std *= np.sqrt(1 + panel.data.n_regressors / panel.efficiency / n)
    root = solver.loadings(vectors[:, kept] * np.sqrt(along[kept] - elsewhere))
    return LowRank(np.where(active, elsewhere * std**2, noise), root * std[:, None])
