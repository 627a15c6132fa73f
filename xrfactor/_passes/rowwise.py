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
    n_lead = source.n_lead
    if source.is_lazy:
        return _lazy_reduce_rows(source, design, finish, width, inner)
    out = np.empty((*shape, width))
    height = ROWS_IN_MEMORY / max(source.n_cells, inner.size)
    for box in chunks.boxes(chunks.split(chunks.whole(shape), height)) if out.size else ():
        lead = source.arrays[0][box].shape[:n_lead]
        parts = [
            _row_sums(array[box], math.prod(lead), design[offset : offset + size])
            for array, offset, size in zip(
                source.arrays, source.offsets, source.widths, strict=True
            )
        ]
        out[box] = _finish(finish, lead, inner, parts)
    return out


def _lazy_reduce_rows(
    source: Source, design: RowRegression, finish: Finish, width: int, inner: Array
) -> da.Array:
    lead = source.arrays[0].chunks[: source.n_lead]
    shapes = [tuple(s.stop - s.start for s in box) for box in chunks.boxes(lead)]
    parts: list[list[Any]] = [[] for _ in shapes]
    for array, offset in zip(source.arrays, source.offsets, strict=True):
        space = array.chunks[source.n_lead :]
        blocks = array.rechunk(lead + space).to_delayed().reshape(len(shapes), -1)
        for j, cells in enumerate(chunks.flat_indices(space, offset)):
            piece = dask.delayed(design[cells], traverse=False)
            for i, shape in enumerate(shapes):
                parts[i].append(dask.delayed(_row_sums)(blocks[i, j], math.prod(shape), piece))
    shared_inner = dask.delayed(inner)
    results = np.empty(len(shapes), object)
    for i, (shape, row) in enumerate(zip(shapes, parts, strict=True)):
        while len(row) > _FAN_IN:
            row = [dask.delayed(_add)(row[k : k + _FAN_IN]) for k in range(0, len(row), _FAN_IN)]
        task = dask.delayed(partial(_finish, finish, shape))(shared_inner, row)
        results[i] = da.from_delayed(task, (*shape, width), float)
    return da.block(results.reshape(*map(len, lead), 1).tolist())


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
