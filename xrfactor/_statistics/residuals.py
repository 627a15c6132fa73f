"""What the factors leave: sums of squares in the data's units, and correlations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import Expansion
from xrfactor._statistics.gaps.imputation import Imputation

LEAST_NOISE = 1e-9  # of a cell's variance; keeps the covariance invertible
_MOST_ROWS = 2048  # behind a correlation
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
    return modes.products.cross.reshape(len(modes.loadings), 2 * len(inverse)) @ np.vstack(
        [inverse] * 2
    )


def patterns(panel: Panel, modes: Expansion) -> Array:
    """The loadings in the data's units. Weightless cells have none, and get their regression."""
    active = panel.active[:, None]
    unscaled = modes.loadings / np.where(active, panel.scale[:, None], 1)
    if active.all():
        return unscaled
    return np.where(active, unscaled, regression_slopes(modes) * panel.moments.varies[:, None])


def _from_products(panel: Panel, modes: Expansion, slopes: Array) -> tuple[Array, Array] | None:
    """Without a pass; None where the residuals are too small to survive the subtraction."""
    cross, squares, _ = modes.products
    sums = np.empty((2, 2, len(squares))).T
    for fold, rows in enumerate(panel.halves.T):
        inner = (modes.factors.T * rows) @ modes.factors
        for i in range(2):
            fitted, shared = (
                np.einsum("ij,ij->i", each, slopes[:, i])
                for each in (slopes[:, i] @ inner, cross[:, fold])
            )
            sums[:, i, fold] = squares[:, fold] + fitted - 2 * shared
    limit = _CANCELLATION * np.finfo(panel.dtype).eps * squares.sum(1)
    if not (sums[:, 1].sum(1) >= limit)[panel.active].all():
        return None
    return sums, np.tile(panel.half_weights.sum(0), (len(squares), 1))


def residuals(panel: Panel, modes: Expansion, imputation: Imputation | None = None) -> Residuals:
    """With the `imputation` that filled the panel, sums over the observed values only."""
    slopes = np.stack([patterns(panel, modes), regression_slopes(modes)]).swapaxes(0, 1)
    if imputation is None or imputation.is_local:
        sums, count = _from_products(panel, modes, slopes) or panel.residual_squares(
            panel.data, slice(None), modes.factors, slopes
        )
    else:
        sums, count = np.empty((len(slopes), 2, 2)), np.empty((len(slopes), 2))
    if imputation is not None:
        cells = imputation.cells
        sums[cells], count[cells] = panel.residual_squares(
            imputation.observed, cells, modes.factors, slopes
        )
        if panel.data.weights is not None:
            # A record that ended long ago has no weight left, and must not look riskless.
            lacking = np.maximum(panel.dof_used(modes.factors.shape[1] + 2) - count.sum(1), 0) / 2
            sums += (lacking * (imputation.noise + imputation.parameter_variance))[:, None, None]
            count += (lacking * (imputation.noise > 0))[:, None]
    return Residuals(np.maximum(sums[:, 0].sum(1), 0), np.maximum(sums[:, 1], 0), count)


class Correlations(NamedTuple):
    """The residuals' mean correlations, in a sample of the cells. NaN where none can be had."""

    between_neighbours: float
    between_steps: float


def _mean_correlation(left: Array, right: Array) -> float:
    both = np.isfinite(left) & np.isfinite(right)
    left, right = np.where(both, left, 0), np.where(both, right, 0)
    sizes = np.linalg.norm(left, axis=0) * np.linalg.norm(right, axis=0)
    usable = (both.sum(0) > 2) & (sizes > 0)
    return float(np.mean((left * right).sum(0)[usable] / sizes[usable])) if usable.any() else np.nan


def correlations(left: Callable[[Array], Array], pairs: Array, timeline: Timeline) -> Correlations:
    """Of the residuals that `left` gives for any rows: between these columns, and a step apart."""
    rows, step = timeline.lag(0).later, timeline.lag(1)
    thin = slice(None, None, 1 + len(rows) // _MOST_ROWS)
    sample = left(rows[thin])
    return Correlations(
        _mean_correlation(sample[:, pairs[:, 0]], sample[:, pairs[:, 1]]),
        _mean_correlation(left(step.later[thin]), left(step.earlier[thin])),
    )
