"""A covariance whose noise is correlated between all cells, with no p x p matrix.

It keeps the eigenvectors of the correlation matrix. Each gets the variance that the direction of
its rank has on stretches of time that were held out, made monotone.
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

_ELEMENTS = 2**25  # of the cells x directions matrix
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 32, 2048
_FOLDS, _FORWARD = 10, 2
_ROUND_OFF = 1e-12
_UNDETERMINED = 1e-6  # of the design's largest direction
_LEAST_VARIANCE = 1e-9  # of the mean variance


def n_directions(n_rows: int, n_cells: int) -> int:
    affordable = int(np.clip(_ELEMENTS // n_cells, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
    return min(n_rows - 1, n_cells, affordable)


def _splits(weights: Array) -> list[tuple[Array, Array]]:
    """Rows to fit on, and rows to score. The last are also scored from their past alone."""
    rows, folds = np.arange(len(weights)), time_blocks(weights, _FOLDS)
    blocked = [(np.delete(rows, fold), rows[fold]) for fold in folds]
    return blocked + [(rows[: fold.start], rows[fold]) for fold in folds[-_FORWARD:] if fold.start]


def _validated(series: Array, design: Array, rest: float, p: int) -> tuple[Array, float]:
    """The variances along the principal components, and in every other direction.

    `design` is the panel's, and `rest` the variance that the components leave over.
    """
    q, weights = series.shape[1], design[:, 0] ** 2
    squares, counts = np.zeros((2, q + 1))  # the last entry stands for all other directions
    for known, unknown in _splits(weights):
        solver = np.linalg.pinv(design[known], _UNDETERMINED)
        centred = series - design @ (solver @ series[known])
        training, held, count = centred[known], centred[unknown], weights[unknown].sum()
        # A trend that reaches far beyond its steps is no fault of the noise.
        if design.shape[1] > 1:
            leverage = ((design[unknown] @ (solver @ solver.T)) * design[unknown]).sum(1)
            held /= np.sqrt(1 + leverage)[:, None]
        values, axes = np.linalg.eigh(training.T @ training)
        axes = axes[:, values > _ROUND_OFF * values[-1]][:, ::-1]
        along, k = ((held @ axes) ** 2).sum(0), axes.shape[1]
        squares[:k] += along
        counts[:k] += count
        squares[q] += (held**2).sum() - along.sum() + rest * count
        counts[q] += count * (p - k)
    seen = counts > 0
    fitted = isotonic_regression(
        squares[seen] / counts[seen], weights=counts[seen], increasing=False
    ).x
    variances = np.full(q + 1, fitted[-1])
    variances[seen] = fitted
    return variances[:q], float(fitted[-1])


def correlated_covariance(fitted: Fitted, noise: Array, geometry: Geometry) -> LowRank:
    """Cells outside the fit keep their `noise`."""
    solver = fitted.solver
    pairs = fitted.timeline.pairs(())
    fold_variances = fitted.fold_variances
    active = solver.panel.active
    unit, p = np.ones(len(active)), int(active.sum())
    floor = validation.variance_floor(solver.panel, fold_variances)
    unit[active] = np.sqrt(solver.panel.moments.squares / solver.panel.n_present + floor)[active]
    solver = solver.rescaled(active / unit)
    panel = solver.panel
    vectors = solver.eigen(pairs.unlagged(), Rule(n_directions(panel.n_present, p), len)).vectors
    series = solver.series(vectors)[panel.moments.present]
    rest = max(panel.total_variance - float((series**2).mean(0).sum()), 0)
    along, elsewhere = _validated(series, panel.design, rest, p)
    elsewhere = max(elsewhere, _LEAST_VARIANCE * panel.total_variance / p)
    kept = along > elsewhere
    # New steps add the error of what was removed.
    unit *= np.sqrt(1 + panel.data.n_regressors / panel.efficiency / panel.n_present)
    root = solver.loadings(vectors[:, kept] * np.sqrt(along[kept] - elsewhere))
    return LowRank(np.where(active, elsewhere * unit**2, noise), root * unit[:, None])
