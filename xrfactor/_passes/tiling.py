"""The ways to cut the data into tiles, without joining chunks into huge ones."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import chunks, scheduler
from xrfactor._passes.chunks import Chunks, as_slice
from xrfactor._passes.source import Source

Cut: TypeAlias = Literal["any", "rows", "columns"]

MiB = 2**20
SMALLEST_TILE = 2 * MiB  # in memory; below this, threads cost more than they save
MERGED_TILE = 32 * MiB  # smaller dask chunks are joined up to this
LARGEST_STRIP = 256 * MiB
SMALLEST_BAND = 32 * MiB
LARGEST_BAND = 1024 * MiB
MOST_LOCAL_THREADS = 8
TALLEST_COLUMN = 2**15  # a strip of more rows is too narrow to multiply well


@dataclass(frozen=True, eq=False)
class Slab:
    """Part of the matrix, shaped (*lead, *space), whose `blocks` are the tiles."""

    array: Any
    blocks: Chunks
    rows: Array  # shaped like lead
    cells: Array  # shaped like space
    before: "Slab | None" = None  # for each strip of rows, the few that precede it


def local_threads() -> int:
    return min(scheduler.CPU_COUNT, MOST_LOCAL_THREADS)


def cut_into(source: Source, cut: Cut, overlap: int = 0) -> list[list[Slab]]:
    """Strips of whole rows, strips of whole columns, or whatever is cheapest to read.

    The slabs come in waves, each of which is to end before the next starts.
    """
    if cut == "any" and not source.is_lazy:
        cut = "columns" if source.n_cells >= 4 * source.n_rows else "rows"
    if cut == "rows":
        return [[_rows(source, overlap)]]
    slabs = []
    for array, cells in zip(source.arrays, source.cell_numbers, strict=True):
        array, cells = (array, cells) if cells.ndim else (array[..., None], cells[None])
        slabs.append(Slab(array, chunks.whole(array.shape), source.row_of, cells))
    if not source.is_lazy:
        return [[_local_columns(source, slab) for slab in slabs]]
    if cut == "any":
        return [[_recut(slab, merged_chunks(source, slab.array)) for slab in slabs]]
    joined = [_joined(source, slab) for slab in slabs if _streams_columns(source, slab.array)]
    banded = [slab for slab in slabs if not _streams_columns(source, slab.array)]
    waves = [[band] for slab in banded for band in _bands(source, slab)]
    if joined:
        waves.append(joined)
    return waves


def has_cheap_rows(source: Source, overlap: int = 0) -> bool:
    """Whether strips of whole rows need no shuffle, and are tall beside their overlap."""
    height = tile_bytes(source) * source.n_rows / source.n_bytes
    tallest = max(chunks.largest(_lead(source, a)) for a in source.arrays) if source.is_lazy else 0
    if max(height, tallest) < min(2 * overlap, source.n_rows):
        return False
    if not source.is_lazy:
        return True
    fattest = sum(chunks.largest(array.chunks) * array.itemsize for array in source.arrays)
    affordable = max(fattest, min(LARGEST_STRIP, source.n_bytes / 4), SMALLEST_TILE)
    return tallest * source.n_bytes / source.n_rows <= affordable


def has_cheap_columns(source: Source) -> bool:
    """Whether strips of whole columns need no shuffle, and are not too narrow to multiply."""
    streams = not source.is_lazy or all(_streams_columns(source, a) for a in source.arrays)
    return streams and source.n_rows <= TALLEST_COLUMN


def cut_for_pairs(source: Source, overlap: int) -> Cut:
    """The cheaper of the cuts that keep each row with those before it."""
    is_wide = source.is_lazy or source.n_cells >= 4 * source.n_rows
    if is_wide and has_cheap_columns(source):
        return "columns"
    by_rows = has_cheap_rows(source, overlap) or source.n_rows > TALLEST_COLUMN
    return "rows" if by_rows else "columns"


def column_reads(source: Source) -> int:
    """How often strips of whole columns have to read each stored chunk."""
    banded = [a for a in source.arrays if source.is_lazy and not _streams_columns(source, a)]
    counts = [
        chunks.count(_band_chunks(source, a)) / chunks.count(_space(source, a)) for a in banded
    ]
    return math.ceil(max(counts, default=1))


def tile_bytes(source: Source) -> float:
    if source.is_lazy:
        return min(MERGED_TILE, source.n_bytes / 16)
    # Tiles may be copied, so those in work at one time are a small share of the data.
    return max(SMALLEST_TILE, source.n_bytes / (8 * local_threads()))


def merged_chunks(source: Source, array: da.Array) -> Chunks:
    """The array's chunks with small ones joined, along time first."""
    size = tile_bytes(source) / array.itemsize
    space = _space(source, array)
    lead = chunks.merge(_lead(source, array), size / chunks.largest(space))
    return lead + chunks.merge(space, size / chunks.largest(lead))


def _lead(source: Source, array: da.Array) -> Chunks:
    return array.chunks[: source.n_lead]


def _space(source: Source, array: da.Array) -> Chunks:
    return array.chunks[source.n_lead :]


def _recut(slab: Slab, blocks: Chunks) -> Slab:
    # A P2P shuffle would go through the workers' disks on every pass.
    return Slab(slab.array.rechunk(blocks, method="tasks"), blocks, slab.rows, slab.cells)


# Strips of rows


@dataclass(frozen=True, eq=False)
class _StoredRows:
    """Rows of data in memory as a matrix, which copies only the strip that is asked for."""

    source: Source
    stored: Array

    def __getitem__(self, box: chunks.Box) -> Array:
        stored = self.stored[box[0]]
        shape = self.source.row_of.shape
        index = (as_slice(stored),) if len(shape) == 1 else np.unravel_index(stored, shape)
        parts = [array[index].reshape(len(stored), -1) for array in self.source.arrays]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _lazy_matrix(source: Source, height: float) -> da.Array:
    """Rows as stored, in strips of about `height` unless the chunks are taller."""
    lead = min((_lead(source, array) for array in source.arrays), key=chunks.largest)
    lead = chunks.merge(lead, height)
    if not has_cheap_rows(source):
        lead = chunks.split(lead, max(height, SMALLEST_TILE * source.n_rows / source.n_bytes))
    parts = [
        array.rechunk(lead + chunks.whole(cells.shape), method="tasks")
        .reshape(*source.row_of.shape, cells.size)
        .reshape(source.n_rows, cells.size, merge_chunks=False)
        for array, cells in zip(source.arrays, source.cell_numbers, strict=True)
    ]
    matrix = da.concatenate(parts, axis=1)
    return matrix.rechunk((*chunks.merge(matrix.chunks[:1], height), -1), method="tasks")


def _rows(source: Source, overlap: int) -> Slab:
    """Strips of rows. With an `overlap` they are in order, and each has as many before it."""
    height = max(tile_bytes(source) * source.n_rows / source.n_bytes, overlap, 1)
    stored = source.stored_order if overlap else np.arange(source.n_rows)
    if source.is_lazy:
        matrix = _lazy_matrix(source, height)
        heights = matrix.chunks[0]
        matrix = matrix[as_slice(stored)].rechunk(matrix.chunks, method="tasks")
    else:
        (heights,) = chunks.split(((source.n_rows,),), math.ceil(height))
    rows = source.row_of.ravel()[stored]
    cells = np.arange(source.n_cells)
    array: Any = matrix if source.is_lazy else _StoredRows(source, stored)
    slab = Slab(array, (heights, cells.shape), rows, cells)
    if not overlap:
        return slab
    # Apart from its strip: to join them would copy every chunk. Row 0 stands in before the start.
    before = np.maximum(np.cumsum([0, *heights[:-1]])[:, None] - np.arange(overlap, 0, -1), 0)
    blocks = ((overlap,) * len(heights), cells.shape)
    array = _StoredRows(source, stored[before.ravel()])
    if source.is_lazy:
        array = da.concatenate([matrix[as_slice(each)] for each in before])
        array = array.rechunk(blocks, method="tasks")
    return replace(slab, before=Slab(array, blocks, before.ravel(), cells))


# Strips of columns


def _columns_in(source: Source, array: Any, n_bytes: float) -> int:
    return math.ceil(n_bytes / (source.n_rows * array.itemsize))


def _local_columns(source: Source, slab: Slab) -> Slab:
    width = _columns_in(source, slab.array, tile_bytes(source))
    blocks = chunks.whole(slab.rows.shape) + chunks.split(chunks.whole(slab.cells.shape), width)
    return Slab(slab.array, blocks, slab.rows, slab.cells)


def _band_bytes(source: Source) -> float:
    most = min(LARGEST_BAND, scheduler.cluster_memory() / 8)
    return min(most, max(SMALLEST_BAND, source.n_bytes / 4))


def _streams_columns(source: Source, array: da.Array) -> bool:
    widest = max(1, _columns_in(source, array, _band_bytes(source) / 4))
    lead = _lead(source, array)
    space = _space(source, array)
    return chunks.count(lead) == 1 or chunks.largest(space) <= widest


def _band_chunks(source: Source, array: da.Array) -> Chunks:
    return chunks.split(_space(source, array), _columns_in(source, array, _band_bytes(source)))


def _joined(source: Source, slab: Slab) -> Slab:
    width = _columns_in(source, slab.array, tile_bytes(source))
    space = chunks.merge(_space(source, slab.array), width)
    return _recut(slab, chunks.whole(slab.rows.shape) + space)


def _bands(source: Source, slab: Slab) -> list[Slab]:
    """Chunks in time are turned into columns a band of cells at a time, to bound what is held."""
    bands = []
    array = slab.array
    height = tile_bytes(source) * source.n_rows / array.nbytes
    for box in chunks.boxes(_band_chunks(source, array)):
        band = array[(..., *box)]
        space = _space(source, band)
        # Joining short chunks first keeps the all-to-all step small.
        band = band.rechunk(chunks.merge(_lead(source, band), height) + space, method="tasks")
        space = chunks.split(space, _columns_in(source, array, _band_bytes(source) / 8))
        blocks = chunks.whole(slab.rows.shape) + space
        bands.append(_recut(Slab(band, blocks, slab.rows, slab.cells[box]), blocks))
    return bands
