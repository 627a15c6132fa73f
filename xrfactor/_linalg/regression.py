"""Least squares of each cell on some series, over the values that it has.

The model is y[t] = mean + d[t] @ slopes + e[t], with weights s[t] that sum to 1. The
series d are centred and orthonormal under s. So a cell without gaps has slopes = sum s[t] d[t]
y[t], and a cell with gaps solves its own normal equations.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import packed, side_by_side, unpacked
from xrfactor._linalg.moments import Moments
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import column_blocks, small_blocks
from xrfactor._passes.sweep import Sweep

_CANCELLATION = 1e-13  # of a cell's variance: what subtracting the explained part leaves in float64
_LEAST_INFORMATION = 0.5  # in values; with less, a slope's error would exceed the noise


class CellFits(NamedTuple):
    """Each cell's regression, over the values that it has."""

    mean: Array
    coefficients: Array  # (cells, series)
    variance: Array  # of the residuals
    is_flat: Array  # where these are only rounding, though there were values to spare
    seen_share: Array  # of the rows' weight, that its values have
    n_values: Array  # their effective number
    n_spare: Array  # that number less the coefficients that were fitted


def _layout(n_series: int) -> dict[str, slice]:
    return side_by_side(
        intercept=1,
        slopes=n_series,
        mean_square=1,
        explained=1,
        seen_share=1,
        n_values=1,
        n_fitted=1,
    )


def _sums_as_if_complete(matrix: Array, centre: Array, columns: Array, share: Array) -> list[Array]:
    """Sum s z columns and s z**2, by `_layout`, with z = y - centre and columns = (1, d)."""
    at = _layout(columns.shape[1] - 1)
    series = columns * share[:, None]
    out = np.zeros((at["all"].stop, matrix.shape[1]))
    for rows, cells in small_blocks(matrix):
        block = np.subtract(matrix[rows, cells], centre[cells], dtype=float)
        sums = series[rows].T @ block
        if np.isnan(sums[0]).any():
            np.copyto(block, 0, where=np.isnan(block))
            sums = series[rows].T @ block
        out[: at["slopes"].stop, cells] += sums
        out[at["mean_square"], cells] += share[rows] @ np.square(block, out=block)
    return [out.T]


def _finish_as_complete(sums: Array, at: dict[str, slice], share: Array) -> None:
    """Finish the sums. Squared coefficients on orthonormal series add up to what they explain."""
    sums[:, at["explained"]] = (sums[:, : at["slopes"].stop] ** 2).sum(1, keepdims=True)
    sums[:, at["seen_share"]] = 1
    sums[:, at["n_values"]] = effective_sample_size(share)
    sums[:, at["n_fitted"]] = at["slopes"].stop


def _determined_slopes(covariance: Array, cross: Array, least: Array) -> tuple[Array, Array]:
    """C^+ c for each cell, and the number of eigenvalues of C above `least`, which it keeps.

    Gershgorin's bound shows for most cells that all are, and a solve is then far cheaper.
    """
    lowest = 2 * np.einsum("ijj->ij", covariance) - np.abs(covariance).sum(2)
    is_easy = np.all(lowest > least, axis=1)
    slopes = np.empty(cross.shape)
    rank = np.full((len(cross), 1), cross.shape[1])
    slopes[is_easy] = np.linalg.solve(covariance[is_easy], cross[is_easy, :, None])[..., 0]
    values, eigenvectors = np.linalg.eigh(covariance[~is_easy])
    is_kept = values > least[~is_easy]
    along = np.einsum("ijk,ij->ik", eigenvectors, cross[~is_easy])
    along /= np.where(is_kept, values, np.inf)
    slopes[~is_easy] = np.einsum("ijk,ik->ij", eigenvectors, along)
    rank[~is_easy] = is_kept.sum(1, keepdims=True)
    return slopes, rank


def _with_gaps(matrix: Array, centre: Array, columns: Array, share: Array) -> list[Array]:
    """Regress whole columns: slopes = C^+ c, from the covariances C and c over a cell's rows.

    The pseudo-inverse leaves out the directions whose eigenvalue is under half a value's weight.
    """
    size = columns.shape[1]
    at = _layout(size - 1)
    products = packed(columns[:, :, None] * columns[:, None]) * share[:, None]
    (out,) = _sums_as_if_complete(matrix, centre, columns, share)
    _finish_as_complete(out, at, share)
    for block in column_blocks(matrix):
        seen = ~np.isnan(matrix[:, block]) & (share > 0)[:, None]
        cells = np.flatnonzero((seen.sum(0) < np.count_nonzero(share)) & seen.any(0))
        seen = seen[:, cells].T.astype(float)
        cells = cells + block.start
        inner = unpacked(seen @ products, size)
        seen_share = inner[:, 0, :1]
        series_sums = inner[:, 0, 1:]
        series_means = series_sums / seen_share
        mean = out[cells, at["intercept"]] / seen_share
        covariance = inner[:, 1:, 1:] - series_sums[:, :, None] * series_means[:, None]
        cross = out[cells, at["slopes"]] - series_sums * mean
        one_value = (seen @ share**2)[:, None] / seen_share
        slopes, rank = _determined_slopes(covariance, cross, _LEAST_INFORMATION * one_value)
        out[cells, at["intercept"]] = mean - (slopes * series_means).sum(1, keepdims=True)
        out[cells, at["slopes"]] = slopes
        out[cells, at["seen_share"]] = seen_share
        out[cells, at["n_values"]] = seen_share / one_value
        out[cells, at["n_fitted"]] = 1 + rank
        out[cells, at["mean_square"]] /= seen_share
        out[cells, at["explained"]] = mean**2 + (slopes * cross).sum(1, keepdims=True) / seen_share
    return [out]


def residuals_of(values: Array, fitted_to: Array, columns: Array, share: Array) -> Array:
    """The `values`, (rows, cells), less the regression of `fitted_to` on the columns (1, d)."""
    centre = np.nan_to_num(fitted_to).sum(0) / np.maximum(np.isfinite(fitted_to).sum(0), 1)
    (out,) = _with_gaps(fitted_to, centre, columns, share)
    return values - centre - columns @ out[:, : columns.shape[1]].T


def regress_cells(
    data: Adjusted, raw: Moments, centre: Array, columns: Array, weights: Array
) -> CellFits:
    """Every cell on `columns`, (rows, series), in one pass. `centre` is near each cell's mean.

    A cell with gaps gets no slope in the directions that its values say next to nothing about.
    """
    at = _layout(columns.shape[1])
    share = weights / weights.sum()
    by_row = {"columns": np.column_stack([np.ones(len(columns)), columns]), "share": share}
    if raw.gaps.any():
        (out,) = Sweep(_with_gaps, ["cell"], by_row, {"centre": centre}).over(data, "columns")
    else:
        (out,) = Sweep(_sums_as_if_complete, ["cell"], by_row, {"centre": centre}).over(data)
        _finish_as_complete(out, at, share)
    mean = centre + out[:, at["intercept"]].ravel()
    mean_square = out[:, at["mean_square"]].ravel()
    variance = np.maximum(mean_square - out[:, at["explained"]].ravel(), 0)
    of_storage = data.source.epsilons**2 * (mean**2 + mean_square) / 4  # half an eps, squared
    is_flat = variance <= _CANCELLATION * mean_square + of_storage
    n_values = out[:, at["n_values"]].ravel()
    n_spare = n_values - out[:, at["n_fitted"]].ravel()
    # Twelve values fit twelve months exactly, whatever their anomalies.
    is_flat &= (raw.gaps == 0) | ~raw.varies | (raw.count > out[:, at["n_fitted"]].ravel() + 1)
    seen_share = out[:, at["seen_share"]].ravel()
    return CellFits(mean, out[:, at["slopes"]], variance, is_flat, seen_share, n_values, n_spare)
