"""The panel's products on one tile.

Z is the tile less each cell's mean, with zeros in its gaps and blank rows. Kernels centre small
blocks just before they multiply them, and leave the cells' scale and the rows' weights to the thin
operand. Each returns a list of results, as `Sweep` expects.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Lag
from xrfactor._passes.blocks import column_blocks, small_blocks

_SHORTEST_RUN = 512  # cells in a block of whole columns; narrower ones multiply slowly

# From series and their pairs to weights on the rows: `to_earlier_rows` or `to_later_rows`.
Mix = Callable[[Array, Sequence[Lag]], Array]


def centred_block(block: Array, mean: Array, has_gaps: Array, out: Array | None = None) -> Array:
    """Z for one block, in the precision of `mean`."""
    block = np.subtract(block, mean, out=out, dtype=mean.dtype)
    if has_gaps.any():
        np.copyto(block, 0, where=np.isnan(block))
    return block


def centred_blocks(
    matrix: Array, mean: Array, has_gaps: Array
) -> Iterator[tuple[slice, slice, Array]]:
    """The rows, the cells and Z of each of the `small_blocks`.

    They share one buffer: dask's workers return freed memory to the system, to fault it in anew.
    """
    spans = list(small_blocks(matrix))
    buffer = np.empty_like(matrix[spans[0]], mean.dtype)
    for rows, cells in spans:
        block = matrix[rows, cells]
        out = buffer[: len(block), : block.shape[1]]
        yield rows, cells, centred_block(block, mean[cells], has_gaps[cells], out)


def times(matrix: Array, mean: Array, has_gaps: Array, vectors: Array) -> list[Array]:
    """Z @ vectors: from (cells, k) to (rows, k)."""
    series = np.zeros((len(matrix), vectors.shape[1]))
    for rows, cells, block in centred_blocks(matrix, mean, has_gaps):
        series[rows] += block @ vectors[cells]
    return [series]


def transposed_times(matrix: Array, mean: Array, has_gaps: Array, series: Array) -> list[Array]:
    """Z.T @ series: from (rows, k) to (cells, k)."""
    series = series.astype(mean.dtype, copy=False)
    out = np.empty((series.shape[1], matrix.shape[1]), mean.dtype)
    for rows, cells, block in centred_blocks(matrix, mean, has_gaps):
        if rows.start == 0:
            np.matmul(series[rows].T, block, out=out[:, cells])
        else:
            out[:, cells] += series[rows].T @ block
    return [out.T]


def gram_times(
    matrix: Array, mean: Array, has_gaps: Array, squared_scale: Array, weights: Array
) -> list[Array]:
    """Z diag(squared_scale) Z.T @ weights, (rows, k), for strips of whole columns.

    Each block goes there and back while it is in the processor's cache.
    """
    weights = np.ascontiguousarray(weights.T, mean.dtype)
    out = np.zeros(weights.shape, mean.dtype)
    part = np.empty_like(out)
    blocks = list(column_blocks(matrix, _SHORTEST_RUN))
    buffer = np.empty_like(matrix[:, blocks[0]], mean.dtype)
    for cells in blocks:
        block = matrix[:, cells]
        block = centred_block(block, mean[cells], has_gaps[cells], buffer[:, : block.shape[1]])
        maps = weights @ block
        maps *= squared_scale[cells]
        out += np.matmul(maps, block.T, out=part)
    return [out.T]


def pairs_by_row(lags: Sequence[Lag], root_weights: Array) -> dict[str, Array]:
    """The pairs as (rows, lags) operands: each row is paired with the row `reach` before it."""
    reach = np.zeros((len(root_weights), len(lags)), np.int32)
    weight = np.zeros(reach.shape)
    for k, lag in enumerate(lags):
        reach[lag.later, k] = lag.later - lag.earlier
        weight[lag.later, k] = lag.weight * root_weights[lag.later] * root_weights[lag.earlier]
    return {"reach": reach, "weight": weight}


def strip_pairs(n_before: int, reach: Array, weight: Array) -> list[Lag]:
    """The pairs whose later row is in a strip, numbered from the first of the rows before it."""
    lags = []
    for k in range(weight.shape[1]):
        rows = np.flatnonzero(weight[:, k])
        later = rows + n_before
        lags.append(Lag(later, later - reach[rows, k], weight[rows, k]))
    return lags


def there_and_back(
    matrix: Array,
    mean: Array,
    has_gaps: Array,
    vectors: Array,
    mix: Mix,
    before: Array | None = None,
    **pairs: Array,
) -> list[Array]:
    """X = Z @ vectors and Z.T @ mix(X), for a strip of whole rows and the few `before` it."""
    parts = [matrix] if before is None else [before, matrix]
    n_before = 0 if before is None else len(before)
    series = np.vstack([times(part, mean, has_gaps, vectors)[0] for part in parts])
    weights = mix(series, strip_pairs(n_before, **pairs))
    (maps,) = transposed_times(matrix, mean, has_gaps, weights[n_before:])
    if before is not None and weights[:n_before].any():
        maps += transposed_times(before, mean, has_gaps, weights[:n_before])[0]
    return [series[n_before:], maps]


def residual_squares(
    matrix: Array, mean: Array, halves: Array, factors: Array, slopes: Array
) -> list[Array]:
    """Sum w (y - mean - factors @ slopes)**2 over the observed values of each half of the rows.

    `slopes` is (cells, fits, factors). The result is (cells, fits + 1, halves), and ends in sum w.
    """
    n_fits = slopes.shape[1]
    out = np.empty((matrix.shape[1], n_fits + 1, 2))
    for cells in column_blocks(matrix):
        centred = np.subtract(matrix[:, cells], mean[cells], dtype=float)
        out[cells, n_fits] = (halves.T @ ~np.isnan(centred)).T
        for i in range(n_fits):
            residual = factors @ slopes[cells, i].T
            residual -= centred
            np.square(residual, out=residual)
            np.fmax(residual, 0, out=residual)  # NaN becomes 0
            out[cells, i] = (halves.T @ residual).T
    return [out]
