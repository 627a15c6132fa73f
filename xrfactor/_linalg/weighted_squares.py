"""Each cell's squared anomalies and residuals, summed under several sets of weights in one pass."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Moments
from xrfactor._linalg.panel import Panel
from xrfactor._passes.blocks import small_blocks
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.sweep import Sweep


class WeightedSquares(NamedTuple):
    """Sums over the values that were observed. Each is (cells, sets)."""

    anomalies: Array  # sum w z**2, with z = y - mean - the baseline
    residuals: Array  # sum w (z - slopes @ x)**2 / (1 - r / m), in rows of m values and r factors
    counts: Array  # sum w


def _sums(
    has_gaps: bool,
    matrix: Array,
    weights: Array,
    design: Array,
    factors: Array,
    unbiasing: Array,
    mean: Array,
    on_design: Array,
    on_factors: Array,
) -> list[Array]:
    """(cells, 3, sets), or without the counts if no cell has gaps.

    The baseline is subtracted here, block by block, so that no whole tile is copied.
    """
    spans = list(small_blocks(matrix))
    out = np.zeros((2 + has_gaps, weights.shape[1], matrix.shape[1]), mean.dtype)
    buffers = np.empty((2, *matrix[spans[0]].shape), mean.dtype)
    for rows, cells in spans:
        block = matrix[rows, cells]
        both = buffers[:, : len(block), : block.shape[1]]
        anomalies, residuals = both
        np.subtract(block, mean[cells], out=anomalies, dtype=mean.dtype)
        anomalies -= np.matmul(design[rows], on_design[cells].T, out=residuals)
        np.matmul(factors[rows], on_factors[cells].T, out=residuals)
        residuals -= anomalies
        np.square(both, out=both)
        sets = as_slice(np.flatnonzero(weights[rows].any(0)))  # a block lies in few of them
        own = weights[rows, sets].T
        if has_gaps:
            out[2, sets, cells] += own @ ~np.isnan(anomalies)
            np.fmax(both, 0, out=both)  # NaN becomes 0
        out[0, sets, cells] += own @ anomalies
        out[1, sets, cells] += (own * unbiasing[rows]) @ residuals
    return [np.moveaxis(out, -1, 0)]


def weighted_squares(
    panel: Panel, observed: Moments, weights: Array, factors: Array, slopes: Array
) -> WeightedSquares:
    """The sums under `weights`, (rows, sets), given `slopes` on the `factors`, (rows, modes).

    The fewer values a row has, the more of their noise its factors take. So without the divisor of
    the residuals, a cloudy season would look calm.
    """
    has_gaps = bool(observed.gaps.any() or not observed.present.all())
    spare = np.maximum(observed.row_count - factors.shape[1], 1)
    baseline = panel.data.baseline
    design, on_design = (baseline.design, baseline.slopes) if baseline else (factors, 0 * slopes)
    sizes = np.maximum(np.abs(factors).max(0), np.finfo(float).tiny)  # for float32, in any units
    by_row = {"weights": weights, "design": design, "factors": factors / sizes}
    by_row["unbiasing"] = observed.row_count / spare
    by_cell = {"mean": panel.moments.mean, "on_design": on_design, "on_factors": slopes * sizes}
    sweep = Sweep(
        partial(_sums, has_gaps),
        ["cell"],
        {name: each.astype(panel.dtype) for name, each in by_row.items()},
        {name: each.astype(panel.dtype) for name, each in by_cell.items()},
    )
    (found,) = sweep.over(replace(panel.data, baseline=None, fill=None))
    counts = found[:, 2] if has_gaps else np.broadcast_to(weights.sum(0), found[:, 0].shape)
    return WeightedSquares(found[:, 0], found[:, 1], counts)
