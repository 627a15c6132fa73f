"""Data on a model's grid, and kernels that need its rows whole. All is lazy on dask input."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import chunks, scheduler
from xrfactor._passes.blocks import refuse_infinities
from xrfactor._passes.rowwise import ROWS_IN_MEMORY, Finish, RowRegression, expand_rows, reduce_rows
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import run_all
from xrfactor._passes.tiling import local_threads

_SMALLEST_BLOCK = 2**15  # values; on fewer, threads cost more than they save

# From a model and (rows, cells) values in its order, to a result for each row.
Kernel = Callable[[Any, Array], Array]


def by_gap_pattern(matrix: Array, diagonal: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that lack the same cells, and those cells. NaNs in `diagonal` are masked."""
    gaps = np.isnan(matrix) & np.isfinite(diagonal)
    alike = defaultdict(list)
    for row, pattern in enumerate(np.packbits(gaps, axis=1)):
        alike[pattern.tobytes()].append(row)
    return ((np.array(rows), np.flatnonzero(gaps[rows[0]])) for rows in alike.values())


def in_model_order(block: Any, cells: Array) -> Array:
    """(rows, cells) in float64, from a block whose last axis holds these cells."""
    values = np.asarray(block).reshape(-1, len(cells))
    refuse_infinities(values)
    matrix = np.empty(values.shape)
    matrix[:, cells] = values
    return matrix


def joined_cells(parts: list[Any], n_lead: int) -> Any:
    """The cells of (*lead, *space) arrays side by side, as one (*lead, cells) array."""
    flat = [part.reshape(*part.shape[:n_lead], math.prod(part.shape[n_lead:])) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def on_whole_rows(kernel: Kernel, block: Any, model: Any, cells: Array, *, by_cell: bool) -> Array:
    out = kernel(model, in_model_order(block, cells))
    return (out[:, cells] if by_cell else out).reshape(*block.shape[:-1], out.shape[1])


@dataclass(frozen=True, eq=False)
class _Difference:
    """values - coefficients @ maps, for values in memory. Rows are worked out on demand."""

    values: Any  # (*lead, *space)
    coefficients: Array  # (*lead, k)
    maps: Array  # (k, *space)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def __getitem__(self, rows: chunks.Box) -> Array:
        part = np.tensordot(self.coefficients[rows], self.maps, 1)
        return np.subtract(self.values[rows], part, out=part)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        out = np.empty(self.shape, dtype)
        height = ROWS_IN_MEMORY / math.prod(self.maps.shape[1:])
        for box in chunks.boxes_of(self.coefficients.shape[:-1], height):
            out[box] = self[box]
        return out


@dataclass(frozen=True, eq=False)
class Rows:
    """Data on the model's grid, with its cells in an order of its own."""

    source: Source
    cells: list[Array]  # for each array, the model's numbers of its cells, shaped like its space

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Rows":
        """The rows of (rows, cells) values in the model's own order."""
        return cls(Source.of_matrix(matrix), [np.arange(matrix.shape[1])])

    @cached_property
    def flat_cells(self) -> Array:
        return np.concatenate([np.ravel(each) for each in self.cells])

    def reduce(self, design: RowRegression, finish: Finish, width: int) -> Any:
        return reduce_rows(self.source, design[self.flat_cells], finish, width)

    def by_row(self, values: Array) -> Any:
        """(*lead, k) values, chunked as the rows are."""
        if not self.source.is_lazy:
            return values
        return da.from_array(values, (*self.source.arrays[0].chunks[: values.ndim - 1], -1))

    def expand(self, coefficients: Any, maps: Array) -> list[Any]:
        """coefficients @ maps.T, laid out like the data."""
        source = self.source
        spaces = [a.chunks[source.n_lead :] if source.is_lazy else None for a in source.arrays]
        parts = zip(self.cells, spaces, strict=True)
        return [expand_rows(coefficients, maps.T[:, cells], space) for cells, space in parts]

    def less(self, coefficients: Any, maps: Array) -> "Rows":
        """The data less coefficients @ maps.T, which is worked out block by block as it is used."""
        source = self.source
        if source.is_lazy:
            parts = zip(source.arrays, self.expand(coefficients, maps), strict=True)
            arrays = tuple(values - part for values, part in parts)
        else:
            parts = zip(source.arrays, self.cells, strict=True)
            arrays = tuple(
                _Difference(each, coefficients, maps.T[:, cells]) for each, cells in parts
            )
        return replace(self, source=replace(source, arrays=arrays))

    def centred(self, mean: Array) -> list[Any]:
        """The data less each cell's mean."""
        source = self.source
        if source.is_lazy:
            return [
                each - mean[cells] for each, cells in zip(source.arrays, self.cells, strict=True)
            ]
        ones = np.ones((*source.row_of.shape, 1))
        return list(map(np.asarray, self.less(ones, mean[:, None]).source.arrays))

    def summarise(self, kernel: Kernel, model: Any, width: int) -> Any:
        """The kernel's `width` numbers for each row."""
        source = self.source
        out = self._apply(partial(on_whole_rows, kernel, by_cell=False), model, width)
        if not isinstance(out, da.Array):
            return out
        return out.rechunk((*source.arrays[0].chunks[: source.n_lead], -1))

    def map(self, kernel: Kernel, model: Any) -> list[Any]:
        """The kernel's number for each value, laid out like the data."""
        work = partial(on_whole_rows, kernel, by_cell=True)
        return self.shaped_like_arrays(self._apply(work, model, self.source.n_cells))

    def shaped_like_arrays(self, flat: Any) -> list[Any]:
        """(*lead, cells) values, in the shapes and chunks of the data's arrays."""
        source = self.source
        results = []
        for array, cells in zip(source.arrays, source.columns, strict=True):
            part = flat[..., cells].reshape(array.shape)
            results.append(part.rechunk(array.chunks) if source.is_lazy else part)
        return results

    def _apply(self, work: Callable[..., Array], model: Any, width: int) -> Any:
        source = self.source
        shape = self.source.row_of.shape
        if not source.n_rows:
            return np.empty((*shape, width))
        if not source.is_lazy:
            return self._in_memory(work, model, width)
        lead = chunks.split(
            source.arrays[0].chunks[: source.n_lead], ROWS_IN_MEMORY / source.n_cells
        )
        parts = [
            array.rechunk(lead + chunks.whole(cells.shape))
            for array, cells in zip(source.arrays, self.cells, strict=True)
        ]
        return da.map_blocks(
            work,
            joined_cells(parts, source.n_lead).rechunk((*lead, -1)),
            dask.delayed(model, traverse=False),
            dask.delayed(self.flat_cells),
            chunks=(*lead, (width,)),
            meta=np.empty((0,) * (source.n_lead + 1)),
            name=scheduler.new_name("xrfactor"),
        )

    def _in_memory(self, work: Callable[..., Array], model: Any, width: int) -> Array:
        source = self.source
        out = np.empty((*source.row_of.shape, width))

        def on_block(box: chunks.Box) -> None:
            block = joined_cells([array[box] for array in source.arrays], source.n_lead)
            out[box] = work(block, model, self.flat_cells)

        # Sparse solves take long on little data, so even that is shared among the threads.
        at_once = min(source.n_rows * source.n_cells, ROWS_IN_MEMORY) / 2
        n_values = max(at_once / local_threads(), _SMALLEST_BLOCK)
        boxes = chunks.boxes_of(source.row_of.shape, n_values / source.n_cells)
        run_all(on_block, [(box,) for box in boxes], source.progress)
        return out
