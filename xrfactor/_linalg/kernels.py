"""The panel's products on one tile.

Kernels centre small blocks just before they multiply them, and leave the scale to the thin
side. Gaps and blank rows count as zeros.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Lag
from xrfactor._passes.blocks import column_blocks, small_blocks

_SHORTEST_RUN = 512  # cells in a block of whole columns

Mix = Callable[[Array, Sequence[Lag]], Array]


def centred_block(block: Array, mean: Array, has_gaps: Array, out: Array | None = None) -> Array:
    block = np.subtract(block, mean, out=out, dtype=mean.dtype)
    if has_gaps.any():
        np.copyto(block, 0, where=np.isnan(block))
    return block


def centred_blocks(
    matrix: Array, mean: Array, has_gaps: Array
) -> Iterator[tuple[slice, slice, Array]]:
    """The `small_blocks`, centred.

    They share one buffer: dask's workers return freed memory to the system, to fault it in anew.
    """
    spans = list(small_blocks(matrix))
    buffer = np.empty_like(matrix[spans[0]], mean.dtype)
    for rows, cells in spans:
        block = matrix[rows, cells]
        out = buffer[: len(block), : block.shape[1]]
        yield rows, cells, centred_block(block, mean[cells], has_gaps[cells], out)


def times(matrix: Array, mean: Array, has_gaps: Array, vectors: Array) -> list[Array]:
    series = np.zeros((len(matrix), vectors.shape[1]))
    for rows, cells, block in centred_blocks(matrix, mean, has_gaps):
        series[rows] += block @ vectors[cells]
    return [series]


def transposed_times(matrix: Array, mean: Array, has_gaps: Array, series: Array) -> list[Array]:
    series = series.astype(mean.dtype, copy=False)
    out = np.empty((series.shape[1], matrix.shape[1]), mean.dtype)
    for rows, cells, block in centred_blocks(matrix, mean, has_gaps):
        if rows.start == 0:
            np.matmul(series[rows].T, block, out=out[:, cells])
        else:
            out[:, cells] += series[rows].T @ block
    return [out.T]


def gram_times(
    matrix: Array, mean: Array, has_gaps: Array, gain: Array, weights: Array
) -> list[Array]:
    """For strips of whole columns: each block goes there and back while it is in cache."""
    weights = np.ascontiguousarray(weights.T, mean.dtype)
    out, part = np.zeros((2, *weights.shape), mean.dtype)
    blocks = list(column_blocks(matrix, _SHORTEST_RUN))
    buffer = np.empty_like(matrix[:, blocks[0]], mean.dtype)
    for cells in blocks:
        block = matrix[:, cells]
        block = centred_block(block, mean[cells], has_gaps[cells], buffer[:, : block.shape[1]])
        maps = weights @ block
        maps *= gain[cells]
        out += np.matmul(maps, block.T, out=part)
    return [out.T]


def pairs_by_row(lags: Sequence[Lag], roots: Array) -> dict[str, Array]:
    """Each row is paired, at each lag, with the row `reach` before it."""
    reach, weight = np.zeros((len(roots), len(lags)), np.int32), np.zeros((len(roots), len(lags)))
    for k, lag in enumerate(lags):
        reach[lag.later, k] = lag.later - lag.earlier
        weight[lag.later, k] = lag.weight * roots[lag.later] * roots[lag.earlier]
    return {"reach": reach, "weight": weight}


def _strip_pairs(n_before: int, reach: Array, weight: Array) -> list[Lag]:
    """The pairs whose later row is in a strip, numbered from the first of the rows before it."""
    later = [np.flatnonzero(each) for each in weight.T]
    return [
        Lag(rows + n_before, rows + n_before - reach[rows, k], weight[rows, k])
        for k, rows in enumerate(later)
    ]


def there_and_back(
    matrix: Array,
    mean: Array,
    has_gaps: Array,
    vectors: Array,
    mix: Mix,
    before: Array | None = None,
    **pairs: Array,
) -> list[Array]:
    parts, n_before = ([matrix], 0) if before is None else ([before, matrix], len(before))
    series = np.vstack([times(part, mean, has_gaps, vectors)[0] for part in parts])
    weights = mix(series, _strip_pairs(n_before, **pairs))
    (maps,) = transposed_times(matrix, mean, has_gaps, weights[n_before:])
    if before is not None and weights[:n_before].any():
        maps += transposed_times(before, mean, has_gaps, weights[:n_before])[0]
    return [series[n_before:], maps]


def lagged_products(
    matrix: Array, mean: Array, has_gaps: Array, before: Array | None = None, **pairs: Array
) -> list[Array]:
    before = matrix[:0] if before is None else before
    centred = np.empty((len(before) + len(matrix), len(mean)), mean.dtype)
    centred_block(before, mean, has_gaps, centred[: len(before)])
    centred_block(matrix, mean, has_gaps, centred[len(before) :])
    return [np.stack([lag.product(centred) for lag in _strip_pairs(len(before), **pairs)])]


def residual_squares(
    matrix: Array, mean: Array, folds: Array, factors: Array, slopes: Array
) -> list[Array]:
    out = np.empty((matrix.shape[1], slopes.shape[1] + 1, 2))
    for cells in column_blocks(matrix):
        centred = np.subtract(matrix[:, cells], mean[cells], dtype=float)
        gaps = np.isnan(centred)
        out[cells, -1] = (folds.T @ ~gaps).T
        for i in range(slopes.shape[1]):
            residual = factors @ slopes[cells, i].T
            np.square(np.subtract(residual, centred, out=residual), out=residual)
            out[cells, i] = (folds.T @ np.fmax(residual, 0, out=residual)).T  # NaN becomes 0
    return [out]
