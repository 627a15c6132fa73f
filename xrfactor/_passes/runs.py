"""Kernels that need whole rows at consecutive time steps. All is lazy on dask input.

Each unbroken run of steps is cut into windows that overlap. The cuts depend on the steps and the
model alone, so that no result depends on the data's chunks.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.rows import Kernel, Rows, in_model_order, joined_cells, on_whole_rows
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import run_all


class Window(NamedTuple):
    """Some consecutive steps, and those of them whose results are kept."""

    steps: Array  # as they are stored
    kept: slice


def windows(order: Array, ticks: Array, length: int, margin: int) -> list[Window]:
    """`order` sorts the stored steps, which then lie at the `ticks`."""
    edges = [0, *(np.flatnonzero(np.diff(ticks) != 1) + 1), len(ticks)]
    found = []
    for first, last in pairwise(edges):
        count = max(1, -(-(last - first - 2 * margin) // length))
        for start, stop in pairwise(np.linspace(first, last, count + 1).astype(int)):
            before = min(margin, start - first)
            steps = order[start - before : min(stop + margin, last)]
            found.append(Window(steps, slice(before, before + stop - start)))
    return found


def trailing_windows(order: Array, length: int, margin: int) -> list[Window]:
    """Windows over all the steps, each with a `margin` of earlier ones."""
    found = []
    for start in range(0, len(order), length):
        before = min(margin, start)
        steps = order[start - before : start + length]
        found.append(Window(steps, slice(before, len(steps))))
    return found


def _on_block(
    work: Callable[..., Array], kept: list[slice], block: Any, *args: Any, block_id: Any = None
) -> Array:
    return work(block, *args)[..., kept[block_id[-2]], :]


def _block_of(source: Source, member: tuple[int, ...], steps: Array) -> Array:
    """(steps, cells) of data in memory."""
    return joined_cells([array[member][as_slice(steps)] for array in source.arrays], 1)


def _in_memory(rows: Rows, work: Callable[..., Array], model: Any, plan: list[Window]) -> Array:
    source = rows.source
    out = np.empty((*source.row_of.shape, source.n_cells))

    def on_window(member: tuple[int, ...], window: Window) -> None:
        steps, kept = window
        block = _block_of(source, member, steps)
        out[member][steps[kept]] = work(block, model, rows.flat_cells)[kept]

    run_all(on_window, list(product(np.ndindex(source.row_of.shape[:-1]), plan)), source.progress)
    return out


def _in_blocks(rows: Rows, plan: list[Window]) -> da.Array:
    """(*members, the windows' steps, cells): one block for each member and window."""
    source = rows.source
    members = tuple((1,) * size for size in source.row_of.shape[:-1])
    every = (slice(None),) * len(members)
    overlapping = np.concatenate([window.steps for window in plan])
    lengths = tuple(len(window.steps) for window in plan)
    parts = [
        array[(*every, overlapping)].rechunk((*members, lengths, *[-1] * cells.ndim))
        for array, cells in zip(source.arrays, rows.cells, strict=True)
    ]
    return joined_cells(parts, source.n_lead).rechunk((*members, lengths, -1))


def _lazily(rows: Rows, work: Callable[..., Array], model: Any, plan: list[Window]) -> Any:
    blocks = _in_blocks(rows, plan)
    kept = [window.steps[window.kept] for window in plan]
    results = da.map_blocks(
        partial(_on_block, work, [window.kept for window in plan]),
        blocks,
        dask.delayed(model, traverse=False),
        dask.delayed(rows.flat_cells),
        chunks=(*blocks.chunks[:-2], tuple(map(len, kept)), blocks.chunks[-1]),
        meta=np.empty((0,) * blocks.ndim),
        name=scheduler.new_name("xrfactor"),
    )
    return results[..., as_slice(np.argsort(np.concatenate(kept))), :]


def map_windows(rows: Rows, axis: int, kernel: Kernel, model: Any, plan: list[Window]) -> list[Any]:
    """The kernel's number for each value, laid out like the data, whose time is on this `axis`."""
    source = rows.source
    last = source.n_lead - 1
    arrays = tuple(np.moveaxis(array, axis, last) for array in source.arrays)
    time_last = Rows(
        Source(arrays, np.moveaxis(source.row_of, axis, last), source.progress), rows.cells
    )
    work = partial(on_whole_rows, kernel, by_cell=True)
    run = _lazily if source.is_lazy else _in_memory
    return rows.shaped_like_arrays(np.moveaxis(run(time_last, work, model, plan), last, axis))


# From a window's values in the model's order, its member, its steps by time and those to keep.
FromOrigins = Callable[[Array, int, range, slice], Array]


def _from_origins(
    block: Any,
    kernel: FromOrigins,
    cells: Array,
    spans: list[tuple[range, slice]],
    block_id: Any = None,
) -> Array:
    *member, window = block_id[: block.ndim - 1]
    out = kernel(in_model_order(block, cells), sum(member), *spans[window])
    return out.reshape(*block.shape[:-2], *out.shape)


def map_origins(
    rows: Rows, kernel: FromOrigins, plan: list[Window], n_leads: int, *, lazy: bool
) -> Any:
    """(*members, steps by time, leads, the model's cells), for `trailing_windows`."""
    source = rows.source
    sizes = tuple(window.kept.stop - window.kept.start for window in plan)
    stops = np.cumsum(sizes).tolist()
    spans = [
        (range(stop - len(steps), stop), kept)
        for stop, (steps, kept) in zip(stops, plan, strict=True)
    ]
    if not (source.is_lazy or lazy):
        out = np.empty((*source.row_of.shape, n_leads, source.n_cells))
        for member in np.ndindex(source.row_of.shape[:-1]):
            for window, (steps, kept) in zip(plan, spans, strict=True):
                block = _block_of(source, member, window.steps)
                values = in_model_order(block, rows.flat_cells)
                out[member][steps[kept]] = kernel(values, sum(member), steps, kept)
        return out
    if not source.is_lazy:
        arrays = tuple(da.from_array(array, -1, name=False) for array in source.arrays)
        rows = replace(rows, source=replace(source, arrays=arrays))
    blocks = _in_blocks(rows, plan)
    return da.map_blocks(
        _from_origins,
        blocks,
        dask.delayed(kernel, traverse=False),
        dask.delayed(rows.flat_cells),
        dask.delayed(spans, traverse=False),
        new_axis=blocks.ndim - 1,
        chunks=(*blocks.chunks[:-2], sizes, (n_leads,), blocks.chunks[-1]),
        meta=np.empty((0,) * (blocks.ndim + 1)),
        name=scheduler.new_name("hindcast"),
    )
