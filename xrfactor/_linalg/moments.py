"""The first pass: mask, mean and spread of every cell, and if asked the Gram matrix too."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import LONG_RUN, column_blocks, refuse_infinities, small_blocks
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep

SINGLE_PRECISION_SIZE = 2**22  # smaller data is multiplied in float64, which costs little
_SAFE_IN_SINGLE = (1e-10, 1e10)  # spreads whose products neither underflow nor overflow
_SAFE_IN_DOUBLE = (1e-60, 1e60)
_LONGEST_SINGLE_SUM = 2**14
_SUMS, _EXTREMES = ("count", "weight_sum", "mean", "squares"), ("lowest", "highest")


@dataclass(frozen=True, eq=False)
class Scaling:
    """What each centred cell is multiplied by: `multiplier`, over its spread if `standardize`."""

    multiplier: Array
    standardize: bool = False


NO_CELLS = np.empty(0, int)


class SampledColumns(NamedTuple):
    """A few whole series that the first pass brings along, as reading them later costs a pass."""

    cells: Array  # ascending
    values: Array  # (rows, cells), with their gaps

    def of(self, cells: Array) -> Array:
        return self.values.take(np.searchsorted(self.cells, cells), axis=1)


@dataclass(frozen=True, eq=False)
class Moments:
    """Statistics of the observed values. Cells that have none get zeros, and NaN extremes."""

    count: Array
    weight_sum: Array  # the count by the rows' weights, which the mean and squares also use
    mean: Array
    squares: Array  # about the mean
    lowest: Array
    highest: Array
    row_count: Array
    sample: SampledColumns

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

    def masked(self, cells: Array) -> "Moments":
        """The moments as if these cells were always missing."""
        sums: dict[str, Any] = {name: np.where(cells, 0, getattr(self, name)) for name in _SUMS}
        extremes: dict[str, Any] = {
            name: np.where(cells, np.nan, getattr(self, name)) for name in _EXTREMES
        }
        return replace(self, **sums, **extremes)

    def updated(self, cells: Array, new: "Moments") -> "Moments":
        """With the `new` moments for some cells, whose gaps were filled."""
        parts = {}
        for name in _SUMS + _EXTREMES:
            parts[name] = getattr(self, name).copy()
            parts[name][cells] = getattr(new, name)
        return replace(self, **parts)

    @property
    def variance(self) -> Array:
        return self.squares / np.where(self.weight_sum > 0, self.weight_sum, 1)

    def scale(self, scaling: Scaling) -> Array:
        return _scale(self.weight_sum, self.squares, self.varies, scaling)


def _scale(weight_sum: Array, squares: Array, varies: Array, scaling: Scaling) -> Array:
    scale = np.where(varies, scaling.multiplier, 0.0)
    if scaling.standardize:
        scale[varies] /= np.sqrt(squares[varies] / weight_sum[varies])
    return scale


def working_dtype(source: Source) -> Any:
    """float32 for large data of that precision or less; otherwise float64."""
    if source.n_rows * source.n_cells <= SINGLE_PRECISION_SIZE:
        return np.dtype(np.float64)
    common = np.result_type(np.float32, *(array.dtype for array in source.arrays))
    return common if common == np.float32 else np.dtype(np.float64)


def product_dtype(data: Adjusted) -> Any:
    """The precision in which passes multiply this data."""
    return np.dtype(np.float64) if data.double else working_dtype(data.source)


def safe_dtype(dtype: Any, spread: Array) -> Any:
    """`dtype`, unless it cannot hold the products of cells with these spreads."""
    low, high = _SAFE_IN_SINGLE
    unsafe = ((spread > 0) & (spread < low)) | (spread > high)
    return np.dtype(np.float64) if unsafe.any() else dtype


def _describe(block: Array, dtype: Any, weights: Array | None) -> tuple[Array, Array, Array]:
    """The block roughly centred with zeros in its gaps, its cell statistics, its row counts.

    With `weights`, the centred rows are multiplied by their roots.
    """
    n_rows, n_cells = block.shape
    stats = np.empty((n_cells, 6))
    count, weight_sum, mean, squares, lowest, highest = stats.T
    lowest[:], highest[:] = np.fmin.reduce(block), np.fmax.reduce(block)
    refuse_infinities(stats[:, 4:])
    largest = np.fmax.reduce(np.abs(stats[:, 4:]), axis=None)
    if largest > _SAFE_IN_DOUBLE[1]:
        raise ValueError(
            f"The data reaches {largest:.3g}, whose fourth power overflows. Mask it if it is a "
            "fill value, or change the units."
        )
    dtype = safe_dtype(dtype, np.append(highest - lowest, largest))
    accumulator = dtype if n_rows <= _LONGEST_SINGLE_SUM else np.float64

    def summed(values: Array) -> Array:
        if weights is None:
            return values.sum(0, dtype=accumulator)
        return weights.astype(accumulator) @ values

    total, row_count, gaps = summed(block), np.full(n_rows, n_cells), None
    count[:], weight_sum[:] = n_rows, n_rows if weights is None else weights.sum()
    if np.isnan(total).any():
        gaps = np.isnan(block)
        count -= gaps.sum(0, dtype=np.int32)
        weight_sum[:] = count if weights is None else weights @ ~gaps
        row_count -= gaps.sum(1, dtype=np.int32)
        if np.isnan(total[count > 0]).any():
            total = summed(np.where(gaps, 0, block))
    divisor = np.where(weight_sum > 0, weight_sum, 1)
    rough = np.where(highest > lowest, total / divisor, np.nan_to_num(lowest)).astype(dtype)
    centred = np.subtract(block, rough, dtype=dtype)
    if gaps is not None:
        np.copyto(centred, 0, where=gaps)
    rest = summed(centred) / divisor
    if weights is not None:
        centred *= np.sqrt(weights).astype(dtype)[:, None]
    mean[:] = rough + rest
    squares[:] = np.einsum("ij,ij->j", centred, centred, dtype=accumulator) - weight_sum * rest**2
    return centred, stats, row_count


def _merge(left: Array, right: Array) -> Array:
    """The statistics of two stretches of rows as one (Chan, Golub and LeVeque)."""
    count, weight_sum = (left[:, :2] + right[:, :2]).T
    share = right[:, 1] / np.where(weight_sum > 0, weight_sum, 1)
    shift = right[:, 2] - left[:, 2]
    squares = left[:, 3] + right[:, 3] + shift**2 * left[:, 1] * share
    lowest, highest = np.fmin(left[:, 4], right[:, 4]), np.fmax(left[:, 5], right[:, 5])
    return np.stack(
        [count, weight_sum, left[:, 2] + shift * share, squares, lowest, highest], axis=1
    )


def _moments_kernel(matrix: Array, dtype: Any, weights: Array | None = None) -> list[Array]:
    stats, row_count = np.empty((matrix.shape[1], 6)), np.zeros(len(matrix))
    for rows, cells in small_blocks(matrix):
        own_weights = None if weights is None else weights[rows]
        _, own, counts = _describe(matrix[rows, cells], dtype, own_weights)
        stats[cells] = _merge(stats[cells], own) if rows.start else own
        row_count[rows] += counts
    return [row_count, stats]


def _gram_kernel(
    matrix: Array, dtype: Any, multiplier: Array, standardize: bool, weights: Array | None = None
) -> list[Array]:
    stats, row_count = np.empty((matrix.shape[1], 6)), np.zeros(len(matrix))
    gram: Any = None
    for cells in column_blocks(matrix, LONG_RUN):
        centred, stats[cells], counts = _describe(matrix[:, cells], dtype, weights)
        row_count += counts
        _, weight_sum, _, squares, lowest, highest = stats[cells].T
        varies = highest > lowest
        scale = _scale(weight_sum, squares, varies, Scaling(multiplier[cells], standardize))
        if (scale[varies] != 1).any():
            centred = centred.astype(safe_dtype(centred.dtype, scale), copy=False)
            centred *= scale.astype(centred.dtype)
        part = centred @ centred.T
        gram = part if gram is None else np.add(gram, part, dtype=float)
    return [row_count, stats, gram]


def _probing(kernel: Any, n_probes: int, matrix: Array, slot: Array, **operands: Array) -> Any:
    """The first pass brings a few series along, as reading them later would cost a pass."""
    cells = np.flatnonzero(slot >= 0)
    probed = matrix.take(cells, axis=1) if matrix.flags.c_contiguous else matrix[:, cells]
    if len(cells) < n_probes:
        own, probed = probed, np.zeros((len(matrix), n_probes))
        probed[:, slot[cells]] = own
    return [probed, *kernel(matrix, **operands)]


def _first_pass(sweep: Sweep, data: Adjusted, sampled: Array) -> Sweep:
    """The sweep with the source's probes and weights."""
    slot = np.full(data.n_cells, -1, np.int16)
    slot[sampled] = np.arange(len(sampled))
    return replace(
        sweep,
        kernel=partial(_probing, sweep.kernel, len(sampled)),
        returns=["row", *sweep.returns],
        by_row={} if data.weights is None else {"weights": data.weights},
        by_cell={**sweep.by_cell, "slot": slot},
    )


def _as_moments(sampled: Array, probed: Array, row_count: Array, stats: Array) -> Moments:
    count, weight_sum, mean, squares, lowest, highest = np.ascontiguousarray(stats.T)
    if 0 < np.nan_to_num(highest - lowest).max() < _SAFE_IN_DOUBLE[0]:
        raise ValueError(
            f"The data varies by less than {_SAFE_IN_DOUBLE[0]:g}, whose fourth power "
            "underflows. Change the units."
        )
    return Moments(
        count,
        weight_sum,
        mean,
        np.maximum(squares, 0),
        lowest,
        highest,
        row_count,
        SampledColumns(sampled, probed),
    )


def cell_moments(data: Adjusted, sampled: Array = NO_CELLS) -> Moments:
    kernel = partial(_moments_kernel, dtype=product_dtype(data))
    sweep = Sweep(kernel, ["row", "cell"], merge_cells=_merge)
    return _as_moments(sampled, *_first_pass(sweep, data, sampled).over(data))


def _sums_of_seen(matrix: Array, values: Array) -> list[Array]:
    out = np.zeros((len(matrix), values.shape[1]))
    for rows, cells in small_blocks(matrix):
        out[rows] += ~np.isnan(matrix[rows, cells]) @ values[cells]
    return [out]


def row_sums_of_seen(data: Adjusted, values: Array) -> Array:
    """For each row, the sum of (cells, k) `values` over the cells that it has."""
    return Sweep(_sums_of_seen, ["row"], by_cell={"values": values}).over(data)[0]


def moments_and_gram(
    data: Adjusted, scaling: Scaling, sampled: Array = NO_CELLS
) -> tuple[Moments, Array]:
    """The moments and G = Y @ Y.T in one pass: a strip of whole columns knows its own means."""
    kernel = partial(_gram_kernel, dtype=product_dtype(data), standardize=scaling.standardize)
    sweep = Sweep(kernel, ["row", "cell", "total"], by_cell={"multiplier": scaling.multiplier})
    *sums, gram = _first_pass(sweep, data, sampled).over(data, "columns")
    moments, stored = _as_moments(sampled, *sums), data.source.stored_order
    if (np.diff(stored) != 1).any():
        gram = gram[np.ix_(stored, stored)]
    return moments, recentred(gram, root_row_weights(data, moments))


def root_row_weights(data: Adjusted, moments: Moments) -> Array:
    """What each centred row is multiplied by: the root of its weight."""
    return moments.present.astype(float) if data.weights is None else np.sqrt(data.weights)


def recentred(gram: Array, roots: Array) -> Array:
    """The Gram matrix of the same rows less their mean. Blank rows, whose root is 0, stay zero."""
    share = roots / max(roots @ roots, 1)
    means = gram @ share
    means -= roots * ((means @ share) / 2)
    gram = gram - np.column_stack([means, roots]) @ np.vstack([roots, means])
    gram[roots == 0] = gram[:, roots == 0] = 0
    return gram
