"""Apply a fitted model to data row by row, lazily on dask input, with the cells that are there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize

from xrfactor._common import Array
from xrfactor._passes import chunks
from xrfactor._passes.blocks import column_blocks, refuse_infinities
from xrfactor._passes.source import Source

ROWS_IN_MEMORY = 2**22  # elements of in-memory data handled at once
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class RowRegression:
    """The model's side: z = (data - mean) * scale is regressed on `basis`."""

    mean: Array
    scale: Array  # zero on cells to ignore
    basis: Array

    def __getitem__(self, cells: Any) -> "RowRegression":
        return RowRegression(self.mean[cells], self.scale[cells], self.basis[cells])


@dataclass(eq=False)
class RowSums:
    """Sums over each row's observed cells."""

    cross: Array  # basis.T @ z
    squares: Array
    count: Array
    log_scale: Array
    lost: dict[int, Array]  # for rows with gaps: the part of basis.T @ basis that they lack


def _row_sums(block: Any, n_rows: int, design: RowRegression) -> RowSums:
    matrix = np.asarray(block).reshape(n_rows, -1)
    used = design.scale != 0
    log_scale = np.log(np.where(used, design.scale, 1))
    sums = RowSums(
        np.zeros((n_rows, design.basis.shape[1])),
        np.zeros(n_rows),
        np.full(n_rows, used.sum()),
        np.full(n_rows, log_scale.sum()),
        {},
    )
    gaps = np.zeros(matrix.shape, bool)
    for cells in column_blocks(matrix):
        z = np.subtract(matrix[:, cells], design.mean[cells], dtype=float)
        refuse_infinities(z)
        z *= design.scale[cells]
        np.copyto(z, 0, where=np.isnan(z, out=gaps[:, cells]))
        sums.cross += z @ design.basis[cells]
        sums.squares += np.einsum("ij,ij->i", z, z)
    gaps &= used
    for row in np.flatnonzero(gaps.any(1)):
        missing = design.basis[gaps[row]]
        sums.lost[int(row)] = missing.T @ missing
        sums.count[row] -= len(missing)
        sums.log_scale[row] -= log_scale[gaps[row]].sum()
    return sums


def _add(parts: Sequence[RowSums]) -> RowSums:
    lost: dict[int, Array] = {}
    for part in parts:
        for row, matrix in part.lost.items():
            lost[row] = lost.get(row, 0) + matrix
    names = ("cross", "squares", "count", "log_scale")
    cross, squares, count, log_scale = (np.sum([getattr(p, n) for p in parts], 0) for n in names)
    return RowSums(cross, squares, count, log_scale, lost)


Finish = Callable[[RowSums, Array], Array]


def _finish(finish: Finish, shape: tuple[int, ...], inner: Array, parts: list[RowSums]) -> Array:
    sums = _add(parts)
    out = finish(sums, inner)
    out[sums.count == 0] = np.nan
    return out.reshape(*shape, out.shape[1])


def reduce_rows(source: Source, design: RowRegression, finish: Finish, width: int) -> Any:
    """`finish` of every row's sums, shaped (*lead, width). Rows with no values are NaN."""
    inner = design.basis.T @ design.basis
    shape = source.row_of.shape
    if source.is_lazy:
        return _lazy_reduce_rows(source, design, finish, width, inner)
    out = np.empty((*shape, width))
    height = ROWS_IN_MEMORY / max(source.n_cells, inner.size)
    for box in chunks.boxes_of(shape, height) if out.size else ():
        lead = out[box].shape[:-1]
        parts = [
            _row_sums(array[box], math.prod(lead), design[offset : offset + size])
            for array, offset, size in zip(
                source.arrays, source.offsets, source.widths, strict=True
            )
        ]
        out[box] = _finish(finish, lead, inner, parts)
    return out


def _block_sums(n_lead: int, block: Any, mean: Array, scale: Array, basis: Any) -> RowSums:
    (basis,) = basis  # blockwise's way to pass an axis that the output lacks
    design = RowRegression(mean.ravel(), scale.ravel(), basis.reshape(mean.size, basis.shape[-1]))
    return _row_sums(block, math.prod(block.shape[:n_lead]), design)


def _identity(sums: Any, **_: Any) -> Any:
    return sums


def _added(parts: Any, **_: Any) -> Any:
    """The sum of nested lists of `RowSums`."""
    return _add(list(map(_added, parts))) if isinstance(parts, list) else parts


def _sums_over_space(array: da.Array, n_lead: int, design: RowRegression) -> da.Array:
    """An array over the leading axes, whose blocks are the `RowSums` of their rows."""
    array = array if array.ndim > n_lead else array[..., None]
    axes = tuple(range(array.ndim))
    space = axes[n_lead:]
    operands: list[Any] = [array, axes]
    for values in (design.mean, design.scale, design.basis):
        shaped = values.reshape(array.shape[n_lead:] + values.shape[1:])
        blocks = array.chunks[n_lead:] + chunks.whole(values.shape[1:])
        operands += [
            da.from_array(shaped, blocks, name=False),
            space + (array.ndim,) * (values.ndim - 1),
        ]
    by_block = da.blockwise(
        partial(_block_sums, n_lead),
        axes,
        *operands,
        align_arrays=False,
        meta=np.empty((0,) * array.ndim, object),
    )
    return da.reduction(
        by_block,
        _identity,
        _added,
        axis=space,
        concatenate=False,
        split_every=_FAN_IN,
        dtype=object,
        meta=np.empty((0,) * n_lead, object),
    )


def _finish_block(finish: Finish, rows: Array, inner: Any, *parts: RowSums) -> Array:
    return _finish(finish, rows.shape, inner, list(parts))


def _lazy_reduce_rows(
    source: Source, design: RowRegression, finish: Finish, width: int, inner: Array
) -> da.Array:
    """Reduce in whole layers of the graph, as single tasks take quadratic time to set up."""
    lead = source.arrays[0].chunks[: source.n_lead]
    axes = tuple(range(source.n_lead))
    operands: list[Any] = [da.zeros(source.row_of.shape, dtype=bool, chunks=lead), axes]
    operands += [dask.delayed(inner), None]
    for array, cells in zip(source.arrays, source.columns, strict=True):
        array = array.rechunk(lead + array.chunks[source.n_lead :])
        operands += [_sums_over_space(array, source.n_lead, design[cells]), axes]
    return da.blockwise(
        partial(_finish_block, finish),
        (*axes, source.n_lead),
        *operands,
        new_axes={source.n_lead: width},
        align_arrays=False,
        meta=np.empty((0,) * (source.n_lead + 1)),
    )


def expand_rows(coefficients: Any, maps: Array, space: chunks.Chunks | None) -> Any:
    """coefficients (*lead, r) times maps (r, *space); lazy in `space` chunks if given."""
    if space is None:
        return np.tensordot(coefficients, maps, 1)
    coefficients = da.asarray(coefficients).rechunk({-1: -1})
    pieces = da.from_array(maps, ((len(maps),), *space), name="maps-" + tokenize(maps, space))
    lead = tuple(range(coefficients.ndim - 1))
    cells = tuple(range(len(lead) + 1, len(lead) + maps.ndim))
    return da.blockwise(
        partial(np.tensordot, axes=1),
        lead + cells,
        coefficients,
        (*lead, len(lead)),
        pieces,
        (len(lead), *cells),
        concatenate=True,
        meta=np.empty((0,) * (len(lead) + len(cells))),
    )
