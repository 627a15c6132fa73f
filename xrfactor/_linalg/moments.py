"""The first pass: each cell's mask, mean and variance, and if asked the Gram matrix too.

Over the values that a cell has, under the rows' weights w:

    weight_sum = sum w[t]
    mean       = sum w[t] y[t] / weight_sum
    squares    = sum w[t] (y[t] - mean)**2
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import LONG_RUN, column_blocks, refuse_infinities, small_blocks
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep

SINGLE_PRECISION_SIZE = 2**22  # smaller data is multiplied in float64, which costs little
_SAFE_IN_SINGLE = (1e-10, 1e10)  # ranges whose products neither underflow nor overflow
_SAFE_IN_DOUBLE = (1e-60, 1e60)  # the same for L, which holds fourth powers
_LONGEST_SINGLE_SUM = 2**14  # rows; a longer sum in float32 loses too many digits
_SUMS = ("count", "weight_sum", "mean", "squares")
_EXTREMES = ("lowest", "highest")
NO_CELLS = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Each centred cell is multiplied by `multiplier`, over its std if `standardize`."""

    multiplier: Array
    standardize: bool = False
    variable: Array | None = None  # each cell's, if each variable is to have one scale

    def of(self, cells: Array) -> "Scaling":
        variable = None if self.variable is None else self.variable[cells]
        return Scaling(self.multiplier[cells], self.standardize, variable)

    def balanced(self, variance: Array) -> "Scaling":
        """Divide each variable by the root of sum m**2 variance / sum m**2, for multipliers m."""
        if self.variable is None:
            return self
        weights = self.multiplier**2 * (variance > 0)
        total, squares = (
            np.bincount(self.variable, each) for each in (weights, weights * variance)
        )
        scales = np.sqrt(total / np.where(squares > 0, squares, 1))
        return Scaling(self.multiplier * np.where(squares > 0, scales, 1)[self.variable])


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
    weight_sum: Array
    mean: Array
    squares: Array
    lowest: Array
    highest: Array
    row_count: Array  # (rows,): the values in each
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
        """The number of values that each cell lacks, apart from blank rows."""
        return np.where(self.valid, self.present.sum() - self.count, 0).astype(int)

    def masked(self, cells: Array) -> "Moments":
        """The moments as if the cells in this mask were always missing."""
        parts: dict[str, Any] = {name: np.where(cells, 0, getattr(self, name)) for name in _SUMS}
        parts |= {name: np.where(cells, np.nan, getattr(self, name)) for name in _EXTREMES}
        return replace(self, **parts)

    def updated(self, cells: Array, new: "Moments") -> "Moments":
        """The moments, with `new` ones for some cells whose gaps were filled."""
        parts = {}
        for name in _SUMS + _EXTREMES:
            parts[name] = getattr(self, name).copy()
            parts[name][cells] = getattr(new, name)
        return replace(self, **parts)

    @property
    def variance(self) -> Array:
        return self.squares / np.where(self.weight_sum > 0, self.weight_sum, 1)

    def scale(self, scaling: Scaling) -> Array:
        return _scale(self, scaling.balanced(self.variance))


class _Stats(NamedTuple):
    """Views of the columns of the (cells, 6) array in which a pass carries its statistics."""

    n_values: Array
    weight_sum: Array
    mean: Array
    squares: Array
    lowest: Array
    highest: Array


def _empty_stats(n_cells: int) -> Array:
    return np.empty((n_cells, len(_Stats._fields)))


def _scale(cells: Moments | _Stats, scaling: Scaling) -> Array:
    """What each centred cell is multiplied by; 0 if it is constant."""
    varies = cells.highest > cells.lowest
    scale = np.where(varies, scaling.multiplier, 0.0)
    if scaling.standardize:
        scale[varies] /= np.sqrt(cells.squares[varies] / cells.weight_sum[varies])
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


def safe_dtype(dtype: Any, sizes: Array) -> Any:
    """`dtype`, unless it cannot hold the products of values of these sizes."""
    low, high = _SAFE_IN_SINGLE
    unsafe = ((sizes > 0) & (sizes < low)) | (sizes > high)
    return np.dtype(np.float64) if unsafe.any() else dtype


class _Described(NamedTuple):
    """One block's part of the first pass."""

    centred: Array  # about a rough mean, times the roots of the weights, with zeros in the gaps
    stats: Array
    row_count: Array


@np.errstate(invalid="ignore")  # signalling NaNs are gaps like any other
def _describe(block: Array, dtype: Any, weights: Array | None) -> _Described:
    """A block's moments by the corrected two-pass formula: float32 is exact about a large mean.

    With d = y - rough: mean = rough + mean(d), and squares = sum w d**2 - weight_sum mean(d)**2.
    """
    n_rows, n_cells = block.shape
    packed = _empty_stats(n_cells)
    stats = _Stats(*packed.T)
    stats.lowest[:] = np.fmin.reduce(block)
    stats.highest[:] = np.fmax.reduce(block)
    largest = np.fmax.reduce(np.fmax(np.abs(stats.lowest), np.abs(stats.highest)))
    refuse_infinities(largest)
    if largest > _SAFE_IN_DOUBLE[1]:
        raise FitError(
            f"The data reaches {largest:.3g}, whose fourth power overflows. Mask it if it is a "
            "fill value, or change the units."
        )
    dtype = safe_dtype(dtype, np.append(stats.highest - stats.lowest, largest))
    accumulator = dtype if n_rows <= _LONGEST_SINGLE_SUM else np.float64

    def summed(values: Array) -> Array:
        if weights is None:
            return values.sum(0, dtype=accumulator)
        return weights.astype(accumulator) @ values

    total = summed(block)
    row_count = np.full(n_rows, n_cells)
    gaps = None
    stats.n_values[:] = n_rows
    stats.weight_sum[:] = n_rows if weights is None else weights.sum()
    if np.isnan(total).any():
        gaps = np.isnan(block)
        stats.n_values[:] -= gaps.sum(0, dtype=np.int32)
        stats.weight_sum[:] = stats.n_values if weights is None else weights @ ~gaps
        row_count -= gaps.sum(1, dtype=np.int32)
        if np.isnan(total[stats.n_values > 0]).any():
            total = summed(np.where(gaps, 0, block))
            # R's NA is a signalling NaN, at which fmin and fmax start again.
            quiet = np.where(gaps, np.nan, block)
            stats.lowest[:] = np.fmin.reduce(quiet)
            stats.highest[:] = np.fmax.reduce(quiet)
            refuse_infinities(total)
    divisor = np.where(stats.weight_sum > 0, stats.weight_sum, 1)
    varies = stats.highest > stats.lowest
    rough = np.where(varies, total / divisor, np.nan_to_num(stats.lowest)).astype(dtype)
    centred = np.subtract(block, rough, dtype=dtype)
    if gaps is not None:
        np.copyto(centred, 0, where=gaps)
    correction = summed(centred) / divisor
    if weights is not None:
        centred *= np.sqrt(weights).astype(dtype)[:, None]
    stats.mean[:] = rough + correction
    about_rough = np.einsum("ij,ij->j", centred, centred, dtype=accumulator)
    stats.squares[:] = about_rough - stats.weight_sum * correction**2
    return _Described(centred, packed, row_count)


def _merge(first: Array, second: Array) -> Array:
    """The statistics of two sets of rows as one (Chan, Golub and LeVeque 1983).

    With weight sums a and b, and means that differ by d, the squares gain d**2 a b / (a + b).
    """
    left = _Stats(*first.T)
    right = _Stats(*second.T)
    weight_sum = left.weight_sum + right.weight_sum
    share = right.weight_sum / np.where(weight_sum > 0, weight_sum, 1)
    shift = right.mean - left.mean
    merged = _Stats(
        n_values=left.n_values + right.n_values,
        weight_sum=weight_sum,
        mean=left.mean + shift * share,
        squares=left.squares + right.squares + shift**2 * left.weight_sum * share,
        lowest=np.fmin(left.lowest, right.lowest),
        highest=np.fmax(left.highest, right.highest),
    )
    return np.stack(merged, axis=1)


def _moments_kernel(matrix: Array, dtype: Any, weights: Array | None = None) -> list[Array]:
    """A tile's count of values in each row, and its `_Stats`."""
    stats = _empty_stats(matrix.shape[1])
    row_count = np.zeros(len(matrix))
    for rows, cells in small_blocks(matrix):
        block = _describe(matrix[rows, cells], dtype, None if weights is None else weights[rows])
        stats[cells] = _merge(stats[cells], block.stats) if rows.start else block.stats
        row_count[rows] += block.row_count
    return [row_count, stats]


def _gram_kernel(
    matrix: Array, dtype: Any, multiplier: Array, weights: Array | None = None, *, standardize: bool
) -> list[Array]:
    """The same for whole columns, and their part of G about the rough means."""
    stats = _empty_stats(matrix.shape[1])
    row_count = np.zeros(len(matrix))
    gram: Any = None
    for cells in column_blocks(matrix, LONG_RUN):
        centred, stats[cells], counts = _describe(matrix[:, cells], dtype, weights)
        row_count += counts
        own = _Stats(*stats[cells].T)
        scale = _scale(own, Scaling(multiplier[cells], standardize))
        if (scale[own.highest > own.lowest] != 1).any():
            centred = centred.astype(safe_dtype(centred.dtype, scale), copy=False)
            centred *= scale.astype(centred.dtype)
        part = centred @ centred.T
        gram = part if gram is None else np.add(gram, part, dtype=float)
    return [row_count, stats, gram]


def _sampling(kernel: Any, n_sampled: int, matrix: Array, slot: Array, **operands: Array) -> Any:
    """The kernel's results, after the tile's part of the sampled columns."""
    cells = np.flatnonzero(slot >= 0)
    own = matrix.take(cells, axis=1) if matrix.flags.c_contiguous else matrix[:, cells]
    values = own
    if len(cells) < n_sampled:
        values = np.zeros((len(matrix), n_sampled))
        values[:, slot[cells]] = own
    return [values, *kernel(matrix, **operands)]


def _first_pass(sweep: Sweep, data: Adjusted, sampled: Array) -> Sweep:
    """The sweep with the rows' weights, and the `sampled` cells' series as its first result."""
    slot = np.full(data.n_cells, -1, np.int16)
    slot[sampled] = np.arange(len(sampled))
    return replace(
        sweep,
        kernel=partial(_sampling, sweep.kernel, len(sampled)),
        returns=["row", *sweep.returns],
        by_row={} if data.weights is None else {"weights": data.weights},
        by_cell={**sweep.by_cell, "slot": slot},
    )


def _as_moments(sample: SampledColumns, row_count: Array, packed: Array) -> Moments:
    stats = _Stats(*np.ascontiguousarray(packed.T))
    if 0 < np.nan_to_num(stats.highest - stats.lowest).max() < _SAFE_IN_DOUBLE[0]:
        raise FitError(
            f"The data varies by less than {_SAFE_IN_DOUBLE[0]:g}, whose fourth power "
            "underflows. Change the units."
        )
    return Moments(
        count=stats.n_values,
        weight_sum=stats.weight_sum,
        mean=stats.mean,
        squares=np.maximum(stats.squares, 0),
        lowest=stats.lowest,
        highest=stats.highest,
        row_count=row_count,
        sample=sample,
    )


def cell_moments(data: Adjusted, sampled: Array = NO_CELLS) -> Moments:
    """Each cell's moments, from one pass that also brings the series of the `sampled` cells."""
    kernel = partial(_moments_kernel, dtype=product_dtype(data))
    sweep = Sweep(kernel, ["row", "cell"], merge_cells=_merge)
    values, row_count, stats = _first_pass(sweep, data, sampled).over(data)
    return _as_moments(SampledColumns(sampled, values), row_count, stats)


def _sums_of_seen(matrix: Array, values: Array) -> list[Array]:
    out = np.zeros((len(matrix), values.shape[1]))
    for rows, cells in small_blocks(matrix):
        out[rows] += ~np.isnan(matrix[rows, cells]) @ values[cells]
    return [out]


def row_sums_of_seen(data: Adjusted, values: Array) -> Array:
    """The sum of (cells, k) `values` over the cells that each row has."""
    return Sweep(_sums_of_seen, ["row"], by_cell={"values": values}).over(data)[0]


def moments_and_gram(
    data: Adjusted, scaling: Scaling, sampled: Array = NO_CELLS
) -> tuple[Moments, Array]:
    """The moments and G = Y Y.T, (rows, rows), in one pass: whole columns know their own means."""
    kernel = partial(_gram_kernel, dtype=product_dtype(data), standardize=scaling.standardize)
    sweep = Sweep(kernel, ["row", "cell", "total"], by_cell={"multiplier": scaling.multiplier})
    values, row_count, stats, gram = _first_pass(sweep, data, sampled).over(data, "columns")
    moments = _as_moments(SampledColumns(sampled, values), row_count, stats)
    stored = data.source.stored_order
    if (np.diff(stored) != 1).any():
        gram = gram[np.ix_(stored, stored)]
    return moments, _recentred(gram, root_row_weights(data, moments))


def root_row_weights(data: Adjusted, moments: Moments) -> Array:
    """What each centred row is multiplied by: the root of its weight."""
    return moments.present.astype(float) if data.weights is None else np.sqrt(data.weights)


def _recentred(gram: Array, root_weights: Array) -> Array:
    """P G P with P = I - u u.T / (u.T u), for u the root weights: G of rows less their exact mean.

    That is G - m u.T - u m.T, for the m below. Blank rows, whose u is 0, stay zero.
    """
    share = root_weights / max(root_weights @ root_weights, 1)
    m = gram @ share
    m -= root_weights * ((m @ share) / 2)
    gram = gram - np.column_stack([m, root_weights]) @ np.vstack([root_weights, m])
    gram[root_weights == 0] = 0
    gram[:, root_weights == 0] = 0
    return gram
