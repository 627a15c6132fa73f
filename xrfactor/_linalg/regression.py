"""Weighted least squares of every cell on the same few series, in one pass."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Moments
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import column_blocks, small_blocks
from xrfactor._passes.rowwise import RowSums
from xrfactor._passes.sweep import Sweep

_CANCELLATION = 1e-13  # of a cell's variance
_LEAST_INFORMATION = 0.5  # values' worth; with less, a slope's error would exceed the noise


class CellFits(NamedTuple):
    """Each cell's regression, over the values that it has."""

    mean: Array
    coefficients: Array
    variance: Array  # of the residuals
    is_flat: Array  # where these are only rounding


def _sums(matrix: Array, centre: Array, series: Array) -> list[Array]:
    """Products with the series, then the squares' product with the first of them."""
    out = np.zeros((series.shape[1] + 1, matrix.shape[1]))
    for rows, cells in small_blocks(matrix):
        block = np.subtract(matrix[rows, cells], centre[cells], dtype=float)
        np.copyto(block, 0, where=np.isnan(block))
        out[:-1, cells] += series[rows].T @ block
        out[-1, cells] += series[rows, 0] @ np.square(block, out=block)
    return [out.T]


def _solved(
    least: float, matrix: Array, centre: Array, columns: Array, share: Array
) -> list[Array]:
    """For whole columns with gaps: the intercept, slopes, mean square, and its explained part."""
    series, size = columns * share[:, None], columns.shape[1]
    (out,) = _sums(matrix, centre, series)
    explained = (out[:, :-1] ** 2).sum(1)
    for cells in column_blocks(matrix):
        seen = ~np.isnan(matrix[:, cells]) & (share > 0)[:, None]
        has_gaps = np.flatnonzero((seen.sum(0) < np.count_nonzero(share)) & seen.any(0))
        seen, has_gaps = seen[:, has_gaps].T.astype(float), has_gaps + cells.start
        inner = np.stack([seen @ (series * columns[:, [i]]) for i in range(size)], axis=1)
        weight_sum = inner[:, 0, 0]
        means, mean = inner[:, 0, 1:] / weight_sum[:, None], out[has_gaps, 0] / weight_sum
        values, axes = np.linalg.eigh(inner[:, 1:, 1:] - inner[:, 1:, :1] * means[:, None])
        cross = out[has_gaps, 1:-1] - inner[:, 0, 1:] * mean[:, None]
        along = np.einsum("ijk,ij->ik", axes, cross) / np.where(values > least, values, np.inf)
        slopes = np.einsum("ijk,ik->ij", axes, along)
        explained[has_gaps] = mean**2 + (slopes * cross).sum(1) / weight_sum
        out[has_gaps] = np.c_[
            mean - (slopes * means).sum(1), slopes, out[has_gaps, -1] / weight_sum
        ]
    return [np.column_stack([out, explained])]


def regress_cells(
    data: Adjusted, raw: Moments, centre: Array, columns: Array, weights: Array
) -> CellFits:
    """On `columns`, which are centred and orthonormal under the weights. `centre` is near the mean.

    A cell with gaps gets no slope in the directions that its values say next to nothing about.
    """
    share, columns = weights / weights.sum(), np.column_stack([np.ones(len(columns)), columns])
    if raw.gaps.any():
        kernel = partial(_solved, _LEAST_INFORMATION * float(share @ share))
        sweep = Sweep(kernel, ["cell"], {"columns": columns, "share": share}, {"centre": centre})
        (out,) = sweep.over(data, "columns")
        solution, squares, explained = out[:, :-2], out[:, -2], out[:, -1]
    else:
        by_row = {"series": columns * share[:, None]}
        (out,) = Sweep(_sums, ["cell"], by_row, {"centre": centre}).over(data)
        solution, squares, explained = out[:, :-1], out[:, -1], (out[:, :-1] ** 2).sum(1)
    mean, variance = centre + solution[:, 0], np.maximum(squares - explained, 0)
    rounding = _CANCELLATION * squares + data.source.epsilons**2 * (mean**2 + squares) / 4
    return CellFits(mean, solution[:, 1:], variance, variance <= rounding)


_SINGULAR = 1e-10


def least_squares(sums: RowSums, inner: Array) -> Array:
    """Coefficients on a basis of unit vectors; of least norm where the cells do not fix them."""
    out = np.linalg.solve(inner, sums.cross.T).T
    for row, lost in sums.lost.items():
        squares, axes = np.linalg.eigh(inner - lost)
        keep = squares > _SINGULAR
        out[row] = axes[:, keep] @ (sums.cross[row] @ axes[:, keep] / squares[keep])
    return out
