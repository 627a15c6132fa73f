"""Blocks of a tile that are small enough to stay in the processor's cache."""

from collections.abc import Iterator

import numpy as np

from xrfactor._common import Array

BLOCK_SIZE = 2**19  # elements that stay in cache between centring and multiplying
LONG_RUN = 4096  # numpy subtracts twice as fast along this many adjacent elements


def column_blocks(matrix: Array, at_least: int = 256) -> Iterator[slice]:
    count = max(1, matrix.shape[1] // max(at_least, BLOCK_SIZE // len(matrix)))
    width = -(-matrix.shape[1] // count)
    return (slice(start, start + width) for start in range(0, matrix.shape[1], width))


def small_blocks(matrix: Array) -> Iterator[tuple[slice, slice]]:
    """Rows and cells of blocks that fit in the processor's cache, cut along long runs of memory."""
    by_rows = abs(matrix.strides[1]) <= abs(matrix.strides[0])
    across, along = matrix.shape if by_rows else matrix.shape[::-1]
    run = -(-along // max(1, along // max(LONG_RUN, BLOCK_SIZE // across)))
    n_runs = max(1, BLOCK_SIZE // run)
    height, width = (n_runs, run) if by_rows else (run, n_runs)
    for start in range(0, matrix.shape[1], width):
        for first in range(0, len(matrix), height):
            yield slice(first, first + height), slice(start, start + width)


def refuse_infinities(values: Array) -> None:
    if np.isinf(values).any():
        raise ValueError(
            "The data contains infinite values. Mask them with data.where(np.isfinite(data))."
        )
