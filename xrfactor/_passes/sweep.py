"""One pass over the data: run a kernel on every tile and add up what it returns."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Literal, TypeAlias

import dask.array as da
import numpy as np

from xrfactor._common import Array, Index
from xrfactor._passes import chunks, scheduler
from xrfactor._passes.adjusted import Adjusted, Edit
from xrfactor._passes.chunks import Box, Chunks, as_slice
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._passes.threads import blas_threads, within_blas_limit
from xrfactor._passes.tiling import Cut, Slab, column_reads, cut_into, local_threads

# What an array has one entry for. Entries of the same row or cell are added up over the tiles.
Kind: TypeAlias = Literal["row", "cell", "total"]
Merge: TypeAlias = Callable[[Array, Array], Array]
# The number of a kernel's result, and its value over one box of a slab.
Part: TypeAlias = tuple[int, Slab, Box, Array]


@dataclass(frozen=True, eq=False)
class Sweep:
    """A numpy kernel, which takes a tile as a matrix and its share of each operand by name."""

    kernel: Callable[..., Sequence[Array]]
    returns: Sequence[Kind]
    by_row: Mapping[str, Array] = field(default_factory=dict)
    by_cell: Mapping[str, Array] = field(default_factory=dict)
    merge_cells: Merge = np.add
    edited_by: Sequence[str] = ()  # those of `by_row` that the rows before a strip need too

    def over(self, data: Adjusted, cut: Cut = "any", overlap: int = 0) -> list[Array]:
        """Run the pass. With an `overlap`, the kernel gets that many rows `before` its strip."""
        # Each edit wraps the kernel, so the last to be added is the first that a tile meets.
        edited = reduce(Sweep._with_edit, reversed(data.edits), self)
        return edited._run_on_source(data.source, cut, overlap)

    def _with_edit(self, edit: Edit) -> "Sweep":
        by_row, *by_cell = _operand_names(type(edit))
        return replace(
            self,
            kernel=partial(_run_on_edited, self.kernel, type(edit)),
            by_row={**self.by_row, by_row: edit[0]},
            by_cell={**self.by_cell, **dict(zip(by_cell, edit[1:], strict=True))},
            edited_by=[*self.edited_by, by_row],
        )

    def _run_on_source(self, source: Source, cut: Cut, overlap: int) -> list[Array]:
        waves = cut_into(source, cut, overlap)
        n_tiles = sum(chunks.count(slab.blocks) for wave in waves for slab in wave)
        reads = column_reads(source) if cut == "columns" else 1
        sums = [_Sum(kind, self._merge(kind), source) for kind in self.returns]
        with source.progress.reading(n_tiles, 0 if source.is_copy else reads) as advance:
            for wave in waves:
                run = self._with_dask if source.is_lazy else self._in_memory
                for i, slab, box, value in run(wave, advance):
                    sums[i].add(slab, box, value)
        return [each.value for each in sums]

    def _merge(self, kind: Kind) -> Merge:
        return self.merge_cells if kind == "cell" else partial(np.add, dtype=float)

    def _in_memory(self, slabs: list[Slab], advance: Any) -> Iterator[Part]:
        """A thread pool: `dask.array.from_array` copies the data, which doubles a fit's memory.

        Results come in the order of the tiles, so that sums repeat to the last bit.
        """
        tiles = [(slab, *each) for slab in slabs for each in enumerate(chunks.boxes(slab.blocks))]
        for (slab, _, box), results in zip(tiles, in_threads(self._on_box, tiles), strict=True):
            yield from ((i, slab, box, value) for i, value in enumerate(results))
            if advance:
                advance()

    def _on_box(self, slab: Slab, number: int, box: Box) -> Sequence[Array]:
        rows = _index(slab, box, "row")
        cells = _index(slab, box, "cell")
        operands = {name: array[rows] for name, array in self.by_row.items()}
        operands |= {name: array[cells] for name, array in self.by_cell.items()}
        if slab.before:
            span = chunks.boxes(slab.before.blocks)[number][:1]
            operands |= {
                name: array[span] for name, array in self._operands_before(slab.before).items()
            }
        n_rows = slab.rows[box[: slab.rows.ndim]].size
        return self.kernel(np.asarray(slab.array[box]).reshape(n_rows, -1), **operands)

    def _operands_before(self, before: Slab) -> dict[str, Any]:
        thin = {f"{name}_before": self.by_row[name][before.rows] for name in self.edited_by}
        return {"before": before.array} | thin

    def _with_dask(self, slabs: list[Slab], advance: Any) -> Iterator[Part]:
        is_placed = all(scheduler.is_on_cluster(slab.array) for slab in slabs)
        tiles = [self._blockwise(slab, is_placed=is_placed) for slab in slabs]
        wanted = [
            (i, slab, _reduced(each, i, _summed_axes(slab, kind), self._merge(kind)))
            for slab, each in zip(slabs, tiles, strict=True)
            for i, kind in enumerate(self.returns)
        ]
        grids = scheduler.compute(
            [lazy for _, _, lazy in wanted], tiles, advance, optimize=not is_placed
        )
        for (i, slab, _), grid in zip(wanted, grids, strict=True):
            summed = _summed_axes(slab, self.returns[i])
            blocks = tuple((sum(b),) if axis in summed else b for axis, b in enumerate(slab.blocks))
            for box, value in zip(chunks.boxes(blocks), grid.flat, strict=True):
                yield i, slab, box, value

    def _blockwise(self, slab: Slab, *, is_placed: bool) -> da.Array:
        """An array whose blocks are the kernel's results."""
        lead = _summed_axes(slab, "cell")
        space = _summed_axes(slab, "row")
        operands: dict[str, tuple[Any, tuple[int, ...], Chunks]] = {}
        for group, numbers, axes in (
            (self.by_row, slab.rows, lead),
            (self.by_cell, slab.cells, space),
        ):
            for name, array in group.items():
                share = array[as_slice(numbers.ravel())].reshape(numbers.shape + array.shape[1:])
                operands[name] = share, axes, tuple(slab.blocks[axis] for axis in axes)
        if slab.before:
            for name, array in self._operands_before(slab.before).items():
                operands[name] = array, lead, slab.before.blocks[:1]
        arguments: list[Any] = [slab.array, lead + space]
        unused = itertools.count(len(lead + space))
        for operand, axes, blocks in operands.values():
            rest = operand.shape[len(axes) :]
            if not isinstance(operand, da.Array):
                operand = scheduler.as_dask(operand, blocks + chunks.whole(rest))
            arguments += [operand, axes + tuple(next(unused) for _ in rest)]
        n_axes = {name: len(axes) for name, (_, axes, _) in operands.items()}
        with scheduler.beside_blocks(slab.array) if is_placed else nullcontext():
            return da.blockwise(
                partial(_on_blocks, self.kernel, len(lead), n_axes),
                lead + space,
                *arguments,
                name=scheduler.new_name("xrfactor"),
                align_arrays=False,
                meta=np.empty((0,) * slab.array.ndim, object),
            )


def _operand_names(edit_type: type[Edit]) -> list[str]:
    return [f"{edit_type.__name__}_{field}" for field in edit_type._fields]


def _run_on_edited(kernel: Any, edit_type: type[Edit], matrix: Array, **operands: Any) -> Any:
    names = _operand_names(edit_type)
    by_row, *by_cell = map(operands.pop, names)
    if "before" in operands:
        edit = edit_type(operands.pop(f"{names[0]}_before"), *by_cell)
        operands["before"] = edit.applied_to(operands["before"])
    return kernel(edit_type(by_row, *by_cell).applied_to(matrix), **operands)


def in_threads(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    n_threads = min(len(jobs), local_threads())
    if n_threads <= 1:
        yield from (work(*job) for job in jobs)
        return
    with blas_threads(scheduler.CPU_COUNT // n_threads), ThreadPoolExecutor(n_threads) as pool:
        running: deque[Any] = deque()
        for job in jobs:
            running.append(pool.submit(within_blas_limit, work, *job))
            if len(running) > n_threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def run_all(work: Callable[..., None], jobs: Sequence[tuple[Any, ...]], progress: Progress) -> None:
    """Run the jobs in threads. The work stores its own results."""
    with progress.reading(len(jobs), passes=0) as advance:
        for _ in in_threads(work, jobs):
            if advance:
                advance()


def _flattened(block: Any, n_axes: int) -> Array:
    while isinstance(block, list):  # blockwise's way to pass axes that the output lacks
        (block,) = block
    block = np.asarray(block)
    return block.reshape(int(np.prod(block.shape[:n_axes])), *block.shape[n_axes:])


def _on_blocks(kernel: Any, n_lead: int, n_axes: dict[str, int], tile: Any, *blocks: Any) -> Any:
    operands = dict(zip(n_axes, map(_flattened, blocks, n_axes.values()), strict=True))
    matrix = _flattened(tile, n_lead)
    return tuple(within_blas_limit(kernel, matrix.reshape(len(matrix), -1), **operands))


def _summed_axes(slab: Slab, kind: Kind) -> tuple[int, ...]:
    axes = tuple(range(len(slab.blocks)))
    n_lead = slab.rows.ndim
    return {"row": axes[n_lead:], "cell": axes[:n_lead], "total": axes}[kind]


def _pick(i: int, results: Any, **_: Any) -> Any:
    return results[i] if isinstance(results, tuple) else results  # dask also passes its meta


def _merged(merge: Merge, parts: Any, **_: Any) -> Array:
    return reduce(merge, map(partial(_merged, merge), parts)) if isinstance(parts, list) else parts


def _boxed(merge: Merge, n_axes: int, parts: Any, **_: Any) -> Array:
    box = np.empty((1,) * n_axes, object)
    box[(0,) * n_axes] = _merged(merge, parts)
    return box


def _reduced(tiles: da.Array, i: int, axes: tuple[int, ...], merge: Merge) -> da.Array:
    """Result i of the tiles, merged along `axes`: one element for each block that remains."""
    return da.reduction(
        tiles,
        partial(_pick, i),
        partial(_boxed, merge, tiles.ndim),
        combine=partial(_merged, merge),
        axis=axes,
        keepdims=True,
        concatenate=False,
        split_every=2,  # a partial sum can be as large as a chunk
        dtype=object,
        meta=np.empty((0,) * tiles.ndim, object),
    )


def _index(slab: Slab, box: Box, kind: Kind) -> Index:
    n_lead = slab.rows.ndim
    return as_slice(
        (slab.rows[box[:n_lead]] if kind == "row" else slab.cells[box[n_lead:]]).ravel()
    )


class _Sum:
    """One of a kernel's results, as it builds up over the whole matrix."""

    def __init__(self, kind: Kind, merge: Merge, source: Source) -> None:
        self._kind = kind
        self._merge = merge
        self._started = np.zeros({"row": source.n_rows, "cell": source.n_cells}.get(kind, 1), bool)
        self.value: Any = None

    def add(self, slab: Slab, box: Box, part: Array) -> None:
        index = slice(None) if self._kind == "total" else _index(slab, box, self._kind)
        if self.value is None:
            length = len(part if self._kind == "total" else self._started)
            dtype = part.dtype if self._kind == "cell" else float
            self.value = np.empty_like(part, dtype, shape=(length, *part.shape[1:]))
        if not self._started[index].any():
            self.value[index] = part
        elif self._kind != "cell" or self._merge is np.add:
            self.value[index] += part
        else:
            self.value[index] = self._merge(self.value[index], part)
        self._started[index] = True
