"""One pass over the data: run a kernel on every tile and add up what it returns."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, Task, TaskRef

from xrfactor._common import Array, Index
from xrfactor._passes import scheduler
from xrfactor._passes.pairs import Lag
from xrfactor._passes.seams import Seams
from xrfactor._passes.source import Source
from xrfactor._passes.threads import blas_threads
from xrfactor._passes.tiling import Cut, Tile, Tiling, cut_into, local_strip, local_threads


class Sums(NamedTuple):
    """What a kernel finds in one tile, and a sweep in all of them."""

    by_row: Any = None
    by_cell: Any = None
    total: Any = None


def as_matrix(parts: Sequence[Any], n_rows: int) -> Array:
    matrices = [np.asarray(part).reshape(n_rows, -1) for part in parts]
    return matrices[0] if len(matrices) == 1 else np.hstack(matrices)


def _run(kernel: Callable[..., Sums], matrix: Array, operands: dict[str, Any]) -> Sums:
    return kernel(matrix, **{k: v for k, v in operands.items() if not k.startswith("fill_")})


def _load(parts: Sequence[Any], n_rows: int, operands: dict[str, Any]) -> Array:
    matrix = as_matrix(parts, n_rows)
    if "fill_rows" in operands:
        dtype = np.result_type(matrix.dtype, np.float32)
        filled = (operands["fill_rows"] @ operands["fill_cells"].T).astype(dtype, copy=False)
        np.copyto(filled, matrix, where=~np.isnan(matrix))
        return filled
    return matrix


@dataclass(frozen=True, eq=False)
class Sweep:
    """A kernel and its operands, which are cut to match each tile and passed by name.

    With `lags`, the kernel also gets `lags`, numbered by the rows of its tile. Each pair goes
    to exactly one call, also where it joins two tiles.
    """

    kernel: Callable[..., Sums]
    by_row: Mapping[str, Array] = field(default_factory=dict)
    by_cell: Mapping[str, Array] = field(default_factory=dict)
    lags: Sequence[Lag] = ()
    merge_cells: Callable[[Array, Array], Array] = np.add

    def over(self, source: Source, cut: Cut = "any") -> Sums:
        sweep = self
        if source.fill is not None:
            by_row = {**self.by_row, "fill_rows": source.fill[0]}
            by_cell = {**self.by_cell, "fill_cells": source.fill[1]}
            sweep = replace(self, by_row=by_row, by_cell=by_cell)
        tiling = cut_into(source, cut)
        total = _Total(source, self.merge_cells)
        with source.progress.reading(sum(map(len, tiling.waves)), tiling.reads) as advance:
            if tiling.graph is None:
                for tile, sums in sweep._in_memory(source, tiling.waves[0]):
                    total.add(tile, sums)
                    advance()
            else:
                for wave in tiling.waves:
                    sweep._with_dask(source, tiling, wave, total, advance)
        return Sums(total.by_row, total.by_cell, total.total)

    def _row_operands(self, rows: Array) -> dict[str, Any]:
        return {name: array[rows] for name, array in self.by_row.items()}

    def _cell_operands(self, cells: Index) -> dict[str, Any]:
        return {name: array[cells] for name, array in self.by_cell.items()}

    def _in_memory(self, source: Source, tiles: list[Tile]) -> Iterator[tuple[Tile, Sums]]:
        """Results in the order of the tiles, so that sums repeat to the last bit."""
        work = partial(self._local_tile, source)
        n_threads = min(len(tiles), local_threads())
        if n_threads == 1:
            yield from ((tile, work(tile)) for tile in tiles)
            return
        with blas_threads(scheduler.CPU_COUNT // n_threads), ThreadPoolExecutor(n_threads) as pool:
            running: deque[Any] = deque()
            for tile in tiles:
                running.append((tile, pool.submit(work, tile)))
                if len(running) > n_threads:
                    done, future = running.popleft()
                    yield done, future.result()
            yield from ((done, future.result()) for done, future in running)

    def _local_tile(self, source: Source, tile: Tile) -> Sums:
        operands, n_own = self._cell_operands(tile.cells), len(tile.rows)
        if self.lags:
            # Extend the strip backwards to the rows that its own are paired with.
            start, stop = int(tile.rows[0]), int(tile.rows[-1]) + 1
            own = [slice(*np.searchsorted(lag.later, [start, stop])) for lag in self.lags]
            spans = list(zip(self.lags, own, strict=True))
            first = min(int(lag.earlier[span].min(initial=start)) for lag, span in spans)
            tile = local_strip(source, first, stop, tile.row_block)
            operands["lags"] = [
                Lag(lag.later[span] - first, lag.earlier[span] - first, lag.weight[span])
                for lag, span in spans
            ]
        operands |= self._row_operands(tile.rows)
        matrix = _load([array[index] for array, index in tile.parts], len(tile.rows), operands)
        sums = _run(self.kernel, matrix, operands)
        return sums if sums.by_row is None else sums._replace(by_row=sums.by_row[-n_own:])

    def _with_dask(
        self,
        source: Source,
        tiling: Tiling,
        tiles: list[Tile],
        total: "_Total",
        advance: Callable[[], object],
    ) -> None:
        graph = dict(tiling.graph or {})
        leaves = self._add_leaves(graph, source.n_rows, tiles)
        # One tree for each block of rows, one for each block of cells and one for the total.
        groups: dict[tuple[int, int], tuple[Tile, list[Hashable]]] = {}
        for tile, leaf, is_seam in leaves:
            for slot, block in enumerate((tile.row_block, tile.cell_block, 0)):
                if slot or not is_seam:
                    key = scheduler.new_key("part")
                    graph[key] = (itemgetter(slot), leaf)
                    groups.setdefault((slot, block), (tile, []))[1].append(key)
        roots = [
            scheduler.add_tree(graph, keys, self.merge_cells if slot == 1 else np.add)
            for (slot, _), (_, keys) in groups.items()
        ]
        watched = [leaf for _, leaf, is_seam in leaves if source.progress.shown and not is_seam]
        values = scheduler.compute(graph, roots, watched, advance)
        for ((slot, _), (tile, _)), value in zip(groups.items(), values, strict=True):
            total.add(tile, Sums(**{Sums._fields[slot]: value}))

    def _add_leaves(
        self, graph: scheduler.Graph, n_rows: int, tiles: list[Tile]
    ) -> list[tuple[Tile, Hashable, bool]]:
        """A task for each tile, and one for each seam: the pairs that reach into other tiles."""
        threads = 1 if scheduler.active_client() else scheduler.CPU_COUNT // len(tiles)
        seams = Seams(tiles, self.lags, n_rows) if self.lags else None
        cells = {tile.cell_block: tile.cells for tile in tiles}
        operands = {block: self._cell_operands(index) for block, index in cells.items()}
        shipped = dict(zip(cells, scheduler.ship(graph, list(operands.values())), strict=True))
        own, edge, seam = map(scheduler.new_key, ("tile", "edge", "seam"))
        leaves: list[tuple[Tile, Hashable, bool]] = []
        for i, tile in enumerate(tiles):
            remote = shipped[tile.cell_block]
            embedded = {k: v for k, v in operands[tile.cell_block].items() if k not in remote}
            inside = self._row_operands(tile.rows) | ({"lags": seams.inside(i)} if seams else {})
            call = _Call(self.kernel, embedded | inside, tuple(remote), threads)
            on_tile = partial(call.on_tile, len(tile.rows), seams.edges[i] if seams else None)
            values = List(*remote.values())
            graph[own, i] = Task((own, i), on_tile, List(*map(TaskRef, tile.parts)), values)
            leaves.append((tile, (own, i), False))
            if seams:
                graph[edge, i] = (itemgetter(3), (own, i))
                neighbours, lags = seams.across(i)
                if neighbours:
                    call = replace(call, operands=embedded | {"lags": lags})
                    edges = List(*(TaskRef((edge, j)) for j in neighbours))
                    graph[seam, i] = Task((seam, i), call.on_edges, edges, values)
                    leaves.append((tile, (seam, i), True))
        return leaves


@dataclass(frozen=True, eq=False)
class _Call:
    """A kernel call as it runs on a worker."""

    kernel: Callable[..., Sums]
    operands: dict[str, Any]
    shipped: tuple[str, ...]
    threads: int

    def on_tile(
        self, n_rows: int, edge: Array | None, parts: list[Any], values: list[Array]
    ) -> tuple[Any, ...]:
        operands = self.operands | dict(zip(self.shipped, values, strict=True))
        with blas_threads(self.threads):
            matrix = _load(parts, n_rows, operands)
            return (*_run(self.kernel, matrix, operands), None if edge is None else matrix[edge])

    def on_edges(self, edges: list[Array], values: list[Array]) -> tuple[Any, ...]:
        operands = self.operands | dict(zip(self.shipped, values, strict=True))
        with blas_threads(self.threads):
            return tuple(_run(self.kernel, np.concatenate(edges), operands))


class _Total:
    """Running sums over tiles."""

    def __init__(self, source: Source, merge_cells: Callable[[Array, Array], Array]) -> None:
        self._source, self._merge_cells = source, merge_cells
        self._started: set[int] = set()
        self.by_row: Any = None
        self.by_cell: Any = None
        self.total: Any = None

    def add(self, tile: Tile, sums: Sums) -> None:
        if sums.by_row is not None:
            if self.by_row is None:
                self.by_row = np.zeros((self._source.n_rows, *sums.by_row.shape[1:]))
            self.by_row[tile.rows] += sums.by_row
        if sums.by_cell is not None:
            if self.by_cell is None:
                shape = (self._source.n_cells, *sums.by_cell.shape[1:])
                self.by_cell = np.empty_like(sums.by_cell, shape=shape)
            if tile.cell_block not in self._started:
                self.by_cell[tile.cells] = sums.by_cell
            elif self._merge_cells is np.add:
                self.by_cell[tile.cells] += sums.by_cell
            else:
                self.by_cell[tile.cells] = self._merge_cells(self.by_cell[tile.cells], sums.by_cell)
            self._started.add(tile.cell_block)
        if sums.total is not None:
            if self.total is None:
                self.total = np.array(sums.total, float)
            else:
                self.total += sums.total
