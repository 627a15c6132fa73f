"""Each cell's residual sums of squares, in the data's units."""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solver import Expansion
from xrfactor._passes.source import Source

LEAST_NOISE = 1e-9  # of a cell's variance; keeps the covariance invertible
_CANCELLATION = 1e4  # machine epsilons of a cell's variance, below which a residual is noise


class Residuals(NamedTuple):
    """Each cell's residual sums of squares."""

    projected: Array  # (cells,): the paper's residuals, y - A A.T y
    regressed: Array  # (cells, fold): after each cell's own regression on the factors
    n_values: Array  # (cells, fold): the observed values behind them


def regression_slopes(modes: Expansion) -> Array:
    lengths = np.linalg.norm(modes.factors, axis=0)
    unit = modes.factors / lengths
    inverse = np.linalg.pinv(unit.T @ unit, hermitian=True) / np.outer(lengths, lengths)
    return modes.products.cross.sum(1) @ inverse


def patterns(panel: Panel, modes: Expansion) -> Array:
    """The loadings in the data's units. Weightless cells have none, and get their regression."""
    active = panel.active[:, None]
    unscaled = modes.loadings / np.where(active, panel.scale[:, None], 1)
    return unscaled if active.all() else np.where(active, unscaled, regression_slopes(modes))


def residuals(panel: Panel, modes: Expansion, observed: Source | None = None) -> Residuals:
    """Sums over the values of `observed`, which is the data before its gaps were filled."""
    slopes = patterns(panel, modes), regression_slopes(modes)
    if observed is None:
        cross, squares = modes.products
        sums = np.empty((2, 2, len(squares))).T
        for fold, rows in enumerate(panel.folds.T):
            inner = (modes.factors.T * rows) @ modes.factors
            for i in range(2):
                change = slopes[i] @ inner - 2 * cross[:, fold]
                sums[:, i, fold] = squares[:, fold] + np.einsum("ij,ij->i", change, slopes[i])
        limit = _CANCELLATION * np.finfo(panel.dtype).eps * squares.sum(1)
        if (sums[:, 1].sum(1) >= limit)[panel.active].all():
            count = np.broadcast_to(panel.folds.sum(0), squares.shape)
            return Residuals(np.maximum(sums[:, 0].sum(1), 0), np.maximum(sums[:, 1], 0), count)
    source = observed or panel.source
    sums, count = panel.residual_squares(source, modes.factors, np.stack(slopes, axis=1))
    return Residuals(sums[:, 0].sum(1), sums[:, 1], count)
