"""The ways to cut the data into tiles, block by block and without joining chunks into huge ones."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import dask.array as da
import numpy as np

from xrfactor._common import Array, Index
from xrfactor._passes import chunks, scheduler
from xrfactor._passes.chunks import Chunks
from xrfactor._passes.pairs import as_slice
from xrfactor._passes.source import Source

Cut: TypeAlias = Literal["any", "rows", "columns"]

MiB = 2**20
SMALLEST_TILE = 2 * MiB  # in memory; below this, threads cost more than they save
MERGED_TILE = 32 * MiB  # smaller dask chunks are joined up to this
LARGEST_STRIP = 256 * MiB
SMALLEST_BAND, LARGEST_BAND = 32 * MiB, 1024 * MiB
MOST_LOCAL_THREADS = 8
TALLEST_COLUMN = 2**15


@dataclass(frozen=True, eq=False)
class Tile:
    """Some rows of some cells. Its parts, one for each variable, lie side by side."""

    rows: Array
    cells: Index
    parts: tuple[Any, ...]  # dask keys, or (array, index) for data in memory
    row_block: int
    cell_block: int


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles that cover the matrix once. Each wave ends before the next starts."""

    waves: list[list[Tile]]
    graph: scheduler.Graph | None = None
    reads: int = 1  # how often the waves read each stored chunk


def local_threads() -> int:
    return min(scheduler.CPU_COUNT, MOST_LOCAL_THREADS)


def cut_into(source: Source, cut: Cut) -> Tiling:
    """Strips of whole rows, strips of whole columns, or whatever is cheapest to read."""
    if cut == "any" and not source.is_lazy:
        cut = "columns" if source.n_cells >= source.n_rows else "rows"
    if cut not in source.tilings:
        if source.is_lazy:
            make = {"any": _lazy_blocks, "rows": _lazy_rows, "columns": _lazy_columns}
            source.tilings[cut] = make[cut](source)
        else:
            source.tilings[cut] = _local_rows(source) if cut == "rows" else _local_columns(source)
    return source.tilings[cut]


def has_cheap_rows(source: Source) -> bool:
    """Whether strips of whole rows need no shuffle between chunks."""
    if not source.is_lazy:
        return True
    tallest = max(chunks.largest(_lead(source, array)) for array in source.arrays)
    fattest = sum(chunks.largest(array.chunks) * array.itemsize for array in source.arrays)
    affordable = max(fattest, min(LARGEST_STRIP, source.n_bytes / 4), SMALLEST_TILE)
    return tallest * source.n_bytes / source.n_rows <= affordable


def has_cheap_columns(source: Source) -> bool:
    """Whether strips of whole columns need no shuffle, and are not too narrow to multiply."""
    streams = not source.is_lazy or all(_streams_columns(source, a) for a in source.arrays)
    return streams and source.n_rows <= TALLEST_COLUMN


def column_reads(source: Source) -> int:
    """How often strips of whole columns have to read each stored chunk."""
    return max(_n_bands(source, a) for a in source.arrays) if source.is_lazy else 1


# Data in memory


def _local_tile_bytes(source: Source) -> float:
    # Tiles may be copied, so those in work at one time are a small share of the data.
    return max(SMALLEST_TILE, source.n_bytes / (8 * local_threads()))


def local_strip(source: Source, start: int, stop: int, block: int) -> Tile:
    """The matrix rows from start to stop."""
    stored = source.stored_order[start:stop]
    index: tuple[Any, ...]
    if source.n_lead == 1:
        index = (as_slice(stored),)
    else:
        index = np.unravel_index(stored, source.row_of.shape)
    parts = tuple((array, index) for array in source.arrays)
    return Tile(np.arange(start, stop), slice(0, source.n_cells), parts, block, 0)


def _local_rows(source: Source) -> Tiling:
    height = _local_tile_bytes(source) * source.n_rows / source.n_bytes
    spans = chunks.boxes(chunks.split(((source.n_rows,),), math.ceil(height)))
    return Tiling([[local_strip(source, s.start, s.stop, i) for i, (s,) in enumerate(spans)]])


def _local_columns(source: Source) -> Tiling:
    tiles: list[Tile] = []
    every_row = (slice(None),) * source.n_lead
    for array, offset in zip(source.arrays, source.offsets, strict=True):
        width = math.ceil(_local_tile_bytes(source) / (source.n_rows * array.itemsize))
        space = chunks.split(chunks.whole(array.shape[source.n_lead :]), width)
        indices = chunks.flat_indices(space, offset)
        for box, cells in zip(chunks.boxes(space), indices, strict=True):
            parts = ((array, every_row + box),)
            tiles.append(Tile(source.row_of.ravel(), cells, parts, 0, len(tiles)))
    return Tiling([tiles])


# Dask arrays


def _lead(source: Source, array: da.Array) -> Chunks:
    return array.chunks[: source.n_lead]


def _space(source: Source, array: da.Array) -> Chunks:
    return array.chunks[source.n_lead :]


def _merged_tile_bytes(source: Source) -> float:
    return min(MERGED_TILE, source.n_bytes / 16)


def _rows_of(source: Source, lead: Chunks) -> list[Array]:
    return [np.ravel(source.row_of[box]) for box in chunks.boxes(lead)]


def _common_lead(source: Source) -> Chunks:
    return min((_lead(source, array) for array in source.arrays), key=chunks.largest)


def _lazy_blocks(source: Source) -> Tiling:
    graph: scheduler.Graph = {}
    tiles, n_blocks = [], 0
    stored_row_bytes = max(chunks.largest(_space(source, a)) * a.itemsize for a in source.arrays)
    lead = chunks.merge(_common_lead(source), _merged_tile_bytes(source) / stored_row_bytes)
    rows = _rows_of(source, lead)
    for array, offset in zip(source.arrays, source.offsets, strict=True):
        width = _merged_tile_bytes(source) / (chunks.largest(lead) * array.itemsize)
        space = chunks.merge(_space(source, array), width)
        cells = chunks.flat_indices(space, offset)
        for (i, j), key in np.ndenumerate(_add_blocks(graph, array, lead, space)):
            tiles.append(Tile(rows[i], cells[j], (key,), i, n_blocks + j))
        n_blocks += len(cells)
    return Tiling([tiles], graph)


def _lazy_rows(source: Source) -> Tiling:
    graph: scheduler.Graph = {}
    row_bytes = source.n_bytes / source.n_rows
    lead = chunks.merge(_common_lead(source), _merged_tile_bytes(source) / row_bytes)
    if not has_cheap_rows(source):
        lead = chunks.split(lead, max(_merged_tile_bytes(source), SMALLEST_TILE) / row_bytes)
    keys = [
        _add_blocks(graph, array, lead, chunks.whole(array.shape[source.n_lead :]))[:, 0]
        for array in source.arrays
    ]
    tiles = [
        Tile(rows, slice(0, source.n_cells), tuple(each[i] for each in keys), i, 0)
        for i, rows in enumerate(_rows_of(source, lead))
    ]
    return Tiling([tiles], graph)


def _band_bytes(source: Source) -> float:
    most = min(LARGEST_BAND, scheduler.cluster_memory() / 8)
    return min(most, max(SMALLEST_BAND, source.n_bytes / 4))


def _column_bytes(source: Source, array: da.Array) -> int:
    return source.n_rows * array.itemsize


def _streams_columns(source: Source, array: da.Array) -> bool:
    strip = chunks.largest(_space(source, array)) * _column_bytes(source, array)
    return chunks.count(_lead(source, array)) == 1 or strip <= _band_bytes(source) / 4


def _n_bands(source: Source, array: da.Array) -> int:
    if _streams_columns(source, array):
        return 1
    return math.ceil(
        chunks.count(_band_chunks(source, array)) / chunks.count(_space(source, array))
    )


def _band_chunks(source: Source, array: da.Array) -> Chunks:
    return chunks.split(
        _space(source, array), math.ceil(_band_bytes(source) / _column_bytes(source, array))
    )


def _lazy_columns(source: Source) -> Tiling:
    """Chunks in time are turned into columns a band at a time, to bound what is held."""
    graph: scheduler.Graph = {}
    waves: list[list[Tile]] = []
    streamed: list[Tile] = []
    blocks = itertools.count()
    lead, rows = chunks.whole(source.row_of.shape), source.row_of.ravel()
    for array, offset, width in zip(source.arrays, source.offsets, source.widths, strict=True):
        positions = np.arange(offset, offset + width).reshape(array.shape[source.n_lead :])
        for box, streams in _bands(source, array):
            band = array[(slice(None),) * source.n_lead + box]
            if streams:
                target = _merged_tile_bytes(source) / _column_bytes(source, array)
                space = chunks.merge(_space(source, band), target)
            else:
                target = _band_bytes(source) / 8 / _column_bytes(source, array)
                space = chunks.split(_space(source, band), target)
                # Joining short chunks first keeps the all-to-all step small.
                height = _merged_tile_bytes(source) * source.n_rows / array.nbytes
                joined = chunks.merge(_lead(source, band), height) + _space(source, band)
                band = band.rechunk(joined, method="tasks")
            keys = _add_blocks(graph, band, lead, space)[0]
            tiles = [
                Tile(rows, as_slice(np.ravel(positions[box][part])), (key,), 0, next(blocks))
                for part, key in zip(chunks.boxes(space), keys, strict=True)
            ]
            if streams:
                streamed += tiles
            else:
                waves.append(tiles)
    return Tiling(waves + [streamed] * bool(streamed), graph, column_reads(source))


def _bands(source: Source, array: da.Array) -> list[tuple[chunks.Box, bool]]:
    space = _space(source, array)
    if _streams_columns(source, array) or not space:
        return [((slice(None),) * len(space), True)]
    return [(box, False) for box in chunks.boxes(_band_chunks(source, array))]


def _add_blocks(graph: scheduler.Graph, array: da.Array, lead: Chunks, space: Chunks) -> Array:
    """Add the array's tasks to the graph; returns its keys by (row block, cell block)."""
    blocks = array.rechunk(lead + space, method="tasks").to_delayed().ravel()
    graph.update(blocks[0].__dask_graph__())
    keys = np.empty(len(blocks), object)
    for i, block in enumerate(blocks):
        keys[i] = block.key
    return keys.reshape(chunks.count(lead), chunks.count(space))
