"""The first pass: mask, mean and spread of every cell, and if asked the Gram matrix too."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep

SINGLE_PRECISION_SIZE = 2**22  # smaller data is multiplied in float64, which costs little
BLOCK_SIZE = 2**19  # elements that stay in cache between centring and multiplying
LONG_RUN = 4096  # numpy subtracts twice as fast along this many adjacent elements
_SAFE_IN_SINGLE = (1e-10, 1e10)  # spreads whose products neither underflow nor overflow
_SAFE_IN_DOUBLE = (1e-60, 1e60)
_LONGEST_SINGLE_SUM = 2**14


@dataclass(frozen=True, eq=False)
class Scaling:
    """What each centred cell is multiplied by: `multiplier`, over its spread if `standardize`."""

    multiplier: Array
    standardize: bool = False


@dataclass(frozen=True, eq=False)
class Moments:
    """Statistics of the observed values. Cells that have none get zeros, and NaN extremes."""

    count: Array
    mean: Array
    squares: Array  # about the mean
    lowest: Array
    highest: Array
    row_count: Array
    probed: Array  # (rows, probes): the values of the source's `probes`

    @cached_property
    def valid(self) -> Array:
        return self.count > 0

    @cached_property
    def varies(self) -> Array:
        return self.highest > self.lowest

    @cached_property
    def present(self) -> Array:
        return self.row_count > 0

    @cached_property
    def gaps(self) -> Array:
        """For each cell, the values it lacks apart from blank rows."""
        return np.where(self.valid, self.present.sum() - self.count, 0).astype(int)

    def without(self, cells: Array) -> "Moments":
        """The moments as if these cells were always missing."""
        count, mean, squares = (
            np.where(cells, 0, x) for x in (self.count, self.mean, self.squares)
        )
        lowest, highest = (np.where(cells, np.nan, x) for x in (self.lowest, self.highest))
        return Moments(count, mean, squares, lowest, highest, self.row_count, self.probed)

    def updated(self, cells: Array, new: "Moments") -> "Moments":
        """With the `new` moments for some cells, whose gaps were filled."""
        parts = {}
        for name in ("count", "mean", "squares", "lowest", "highest"):
            parts[name] = getattr(self, name).copy()
            parts[name][cells] = getattr(new, name)
        return replace(self, **parts)

    def scale(self, scaling: Scaling) -> Array:
        return _scale(self.count, self.squares, self.varies, scaling)


def _scale(count: Array, squares: Array, varies: Array, scaling: Scaling) -> Array:
    scale = np.where(varies, scaling.multiplier, 0.0)
    if scaling.standardize:
        scale /= np.sqrt(np.where(varies, squares / np.maximum(count, 1), 1.0))
    return scale


def working_dtype(source: Source) -> Any:
    """float32 for large data of that precision or less; otherwise float64."""
    if source.double or source.n_rows * source.n_cells <= SINGLE_PRECISION_SIZE:
        return np.dtype(np.float64)
    common = np.result_type(np.float32, *(array.dtype for array in source.arrays))
    return common if common == np.float32 else np.dtype(np.float64)


def safe_dtype(dtype: Any, spread: Array) -> Any:
    """`dtype`, unless it cannot hold the products of cells with these spreads."""
    low, high = _SAFE_IN_SINGLE
    unsafe = ((spread > 0) & (spread < low)) | (spread > high)
    return np.dtype(np.float64) if unsafe.any() else dtype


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


def _describe(block: Array, dtype: Any) -> tuple[Array, Array, Array]:
    """The block roughly centred with zeros in its gaps, its cell statistics, its row counts."""
    n_rows, n_cells = block.shape
    stats = np.empty((n_cells, 5))
    count, mean, squares, lowest, highest = stats.T
    lowest[:], highest[:] = np.fmin.reduce(block), np.fmax.reduce(block)
    refuse_infinities(stats[:, 3:])
    largest = np.fmax.reduce(np.abs(stats[:, 3:]), axis=None)
    if largest > _SAFE_IN_DOUBLE[1]:
        raise ValueError(
            f"The data reaches {largest:.3g}, whose fourth power overflows. Mask it if it is a "
            "fill value, or change the units."
        )
    dtype = safe_dtype(dtype, np.append(highest - lowest, largest))
    accumulator = dtype if n_rows <= _LONGEST_SINGLE_SUM else np.float64
    total = block.sum(0, dtype=accumulator)
    count[:], row_count, gaps = n_rows, np.full(n_rows, n_cells), None
    if np.isnan(total).any():
        gaps = np.isnan(block)
        count -= gaps.sum(0, dtype=np.int32)
        row_count -= gaps.sum(1, dtype=np.int32)
        if np.isnan(total[count > 0]).any():
            total = np.where(gaps, 0, block).sum(0, dtype=accumulator)
    divisor = np.maximum(count, 1)
    rough = np.where(highest > lowest, total / divisor, np.nan_to_num(lowest)).astype(dtype)
    centred = np.subtract(block, rough, dtype=dtype)
    if gaps is not None:
        np.copyto(centred, 0, where=gaps)
    rest = centred.sum(0, dtype=accumulator) / divisor
    mean[:] = rough + rest
    squares[:] = np.einsum("ij,ij->j", centred, centred, dtype=accumulator) - count * rest**2
    return centred, stats, row_count


def _merge(left: Array, right: Array) -> Array:
    """The statistics of two stretches of rows as one (Chan, Golub and LeVeque)."""
    count = left[:, 0] + right[:, 0]
    share = right[:, 0] / np.maximum(count, 1)
    shift = right[:, 1] - left[:, 1]
    squares = left[:, 2] + right[:, 2] + shift**2 * left[:, 0] * share
    lowest, highest = np.fmin(left[:, 3], right[:, 3]), np.fmax(left[:, 4], right[:, 4])
    return np.stack([count, left[:, 1] + shift * share, squares, lowest, highest], axis=1)


def _moments_kernel(matrix: Array, dtype: Any) -> list[Array]:
    stats, row_count = np.empty((matrix.shape[1], 5)), np.zeros(len(matrix))
    for rows, cells in small_blocks(matrix):
        _, own, counts = _describe(matrix[rows, cells], dtype)
        stats[cells] = _merge(stats[cells], own) if rows.start else own
        row_count[rows] += counts
    return [row_count, stats]


def _gram_kernel(matrix: Array, dtype: Any, multiplier: Array, standardize: bool) -> list[Array]:
    stats, row_count = np.empty((matrix.shape[1], 5)), np.zeros(len(matrix))
    gram: Any = None
    for cells in column_blocks(matrix, LONG_RUN):
        centred, stats[cells], counts = _describe(matrix[:, cells], dtype)
        row_count += counts
        count, _, squares, lowest, highest = stats[cells].T
        varies = highest > lowest
        scale = _scale(count, squares, varies, Scaling(multiplier[cells], standardize))
        if (scale[varies] != 1).any():
            centred = centred.astype(safe_dtype(centred.dtype, scale), copy=False)
            centred *= scale.astype(centred.dtype)
        part = centred @ centred.T
        gram = part if gram is None else np.add(gram, part, dtype=float)
    return [row_count, stats, gram]


def _probing(kernel: Any, n_probes: int, matrix: Array, slot: Array, **operands: Array) -> Any:
    """The first pass brings a few series along, as reading them later would cost a pass."""
    probed, cells = np.zeros((len(matrix), n_probes)), np.flatnonzero(slot >= 0)
    probed[:, slot[cells]] = matrix[:, cells]
    return [probed, *kernel(matrix, **operands)]


def _with_probes(sweep: Sweep, source: Source) -> Sweep:
    slot = np.full(source.n_cells, -1, np.int16)
    slot[source.probes] = np.arange(len(source.probes))
    kernel, by_cell = partial(_probing, sweep.kernel, len(source.probes)), {"slot": slot}
    return replace(
        sweep, kernel=kernel, returns=["row", *sweep.returns], by_cell={**sweep.by_cell, **by_cell}
    )


def _as_moments(probed: Array, row_count: Array, stats: Array) -> Moments:
    count, mean, squares, lowest, highest = np.ascontiguousarray(stats.T)
    if 0 < np.nan_to_num(highest - lowest).max() < _SAFE_IN_DOUBLE[0]:
        raise ValueError(
            f"The data varies by less than {_SAFE_IN_DOUBLE[0]:g}, whose fourth power "
            "underflows. Change the units."
        )
    return Moments(count, mean, np.maximum(squares, 0), lowest, highest, row_count, probed)


def cell_moments(source: Source) -> Moments:
    kernel = partial(_moments_kernel, dtype=working_dtype(source))
    sweep = Sweep(kernel, ["row", "cell"], merge_cells=_merge)
    return _as_moments(*_with_probes(sweep, source).over(source))


def moments_and_gram(source: Source, scaling: Scaling) -> tuple[Moments, Array]:
    """The moments and G = Y @ Y.T in one pass: a strip of whole columns knows its own means."""
    kernel = partial(_gram_kernel, dtype=working_dtype(source), standardize=scaling.standardize)
    sweep = Sweep(kernel, ["row", "cell", "total"], by_cell={"multiplier": scaling.multiplier})
    *sums, gram = _with_probes(sweep, source).over(source, "columns")
    moments, stored = _as_moments(*sums), source.stored_order
    if (np.diff(stored) != 1).any():
        gram = gram[np.ix_(stored, stored)]
    return moments, recentred(gram, moments.present)


def recentred(gram: Array, present: Array) -> Array:
    """The Gram matrix of the same rows less their mean. Blank rows stay zero."""
    share = present / max(present.sum(), 1)
    means = gram @ share
    means -= (means @ share) / 2
    gram = gram - means[:, None]
    gram -= means
    gram[~present] = gram[:, ~present] = 0
    return gram
