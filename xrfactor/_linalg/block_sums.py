"""Each cell's sums in a few blocks of time, from one pass."""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import time_blocks
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import small_blocks
from xrfactor._passes.sweep import Sweep


class BlockSums(NamedTuple):
    """Sums over the values that a cell has, with z = y - mean. Each is (cells, blocks)."""

    counts: Array  # sum w
    sums: Array  # sum w z
    squares: Array  # sum w z**2


def _sums(matrix: Array, blocks: Array, mean: Array) -> list[Array]:
    """sum w z**k for k = 0, 1, 2: (cells, blocks, 3)."""
    out = np.zeros((3, blocks.shape[1], matrix.shape[1]))
    for rows, cells in small_blocks(matrix):
        centred = np.subtract(matrix[rows, cells], mean[cells], dtype=float)
        seen = ~np.isnan(centred)
        if seen.all():
            out[0, :, cells] += blocks[rows].sum(0)[:, None]
        else:
            out[0, :, cells] += blocks[rows].T @ seen
            centred = np.where(seen, centred, 0)
        out[1, :, cells] += blocks[rows].T @ centred
        out[2, :, cells] += blocks[rows].T @ np.square(centred, out=centred)
    return [out.T]


def block_weights(weights: Array, count: int) -> Array:
    """Each row's weight in up to `count` blocks of about equal weight, (rows, blocks)."""
    rows = np.flatnonzero(weights)
    spans = time_blocks(weights[rows], count)
    blocks = np.zeros((len(weights), len(spans)))
    for i, span in enumerate(spans):
        blocks[rows[span], i] = weights[rows[span]]
    return blocks


def sums_by_block(data: Adjusted, mean: Array, weights: Array, count: int) -> BlockSums:
    """Sum within the blocks of `block_weights`. Blank rows have the weight 0."""
    blocks = block_weights(weights, count)
    (by_power,) = Sweep(_sums, ["cell"], {"blocks": blocks}, {"mean": mean}).over(data)
    return BlockSums(*np.moveaxis(by_power, -1, 0))
