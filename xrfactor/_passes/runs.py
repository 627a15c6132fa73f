"""Kernels that need whole rows at consecutive time steps. All is lazy on dask input.

Each unbroken run of steps is cut into windows that overlap. The cuts depend on the steps and the
model alone, so that no result depends on the data's chunks.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.rows import Kernel, Rows, on_whole_rows
from xrfactor._passes.source import Source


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


def _on_block(
    work: Callable[..., Array], kept: list[slice], block: Any, *args: Any, block_id: Any = None
) -> Array:
    return work(block, *args)[..., kept[block_id[-2]], :]


def _joined(parts: list[Any], n_lead: int) -> Any:
    """The arrays' cells side by side."""
    flat = [part.reshape(*part.shape[:n_lead], -1) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def _in_memory(rows: Rows, work: Callable[..., Array], model: Any, plan: list[Window]) -> Array:
    source = rows.source
    out = np.empty((*source.row_of.shape, source.n_cells))
    for member in np.ndindex(source.row_of.shape[:-1]):
        for steps, kept in plan:
            block = _joined([array[member][as_slice(steps)] for array in source.arrays], 1)
            out[member][steps[kept]] = work(block, model, rows.flat_cells)[kept]
    return out


def _lazily(rows: Rows, work: Callable[..., Array], model: Any, plan: list[Window]) -> Any:
    source = rows.source
    members = tuple((1,) * size for size in source.row_of.shape[:-1])
    every = (slice(None),) * len(members)
    overlapping = np.concatenate([window.steps for window in plan])
    lengths = tuple(len(window.steps) for window in plan)
    kept = [window.steps[window.kept] for window in plan]
    parts = [
        array[(*every, overlapping)].rechunk((*members, lengths, *[-1] * cells.ndim))
        for array, cells in zip(source.arrays, rows.cells, strict=True)
    ]
    results = da.map_blocks(
        partial(_on_block, work, [window.kept for window in plan]),
        _joined(parts, source.n_lead).rechunk((*members, lengths, -1)),
        dask.delayed(model, traverse=False),
        dask.delayed(rows.flat_cells),
        chunks=(*members, tuple(map(len, kept)), (source.n_cells,)),
        meta=np.empty((0,) * (source.n_lead + 1)),
        name=scheduler.new_name("xrfactor"),
    )
    return results[(*every, as_slice(np.argsort(np.concatenate(kept))))]


def map_windows(rows: Rows, axis: int, kernel: Kernel, model: Any, plan: list[Window]) -> list[Any]:
    """The kernel's number for each value, laid out like the data, whose time is on this `axis`."""
    source = rows.source
    last = source.n_lead - 1
    arrays = tuple(np.moveaxis(array, axis, last) for array in source.arrays)
    time_last = Rows(Source(arrays, np.moveaxis(source.row_of, axis, last)), rows.cells)
    work = partial(on_whole_rows, kernel, by_cell=True)
    run = _lazily if source.is_lazy else _in_memory
    return rows.like_arrays(np.moveaxis(run(time_last, work, model, plan), last, axis))
