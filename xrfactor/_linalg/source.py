"""The data as an n x p matrix that is never formed, and the ways to cut it into tiles."""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import dask.array as da
import numpy as np

from xrfactor._common import Array, Index
from xrfactor._linalg import chunks, scheduler
from xrfactor._linalg.chunks import Chunks
from xrfactor._linalg.meter import Meter
from xrfactor._linalg.pairs import as_slice
from xrfactor._linalg.shared import pin_summaries

Cut: TypeAlias = Literal["any", "rows", "columns"]

MiB = 2**20
SMALLEST_TILE = 2 * MiB  # in memory; below this, threads cost more than they save
MERGED_TILE = 32 * MiB  # smaller dask chunks are joined up to this
LARGEST_STRIP = 256 * MiB
SMALLEST_BAND, LARGEST_BAND = 32 * MiB, 1024 * MiB
MOST_LOCAL_THREADS = 8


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
    reads: float = 1  # how often the waves read each stored chunk


@dataclass(frozen=True, eq=False)
class Source:
    """Arrays shaped (*lead, *space), all numpy or all dask. Their cells are the columns."""

    arrays: tuple[Any, ...]
    row_of: Array  # shaped like lead: the matrix row of each stored position
    meter: Meter = field(default_factory=Meter)
    fill: tuple[Array, Array] | None = None  # gaps read as fill[0] @ fill[1].T
    double: bool = False  # multiply in float64 whatever the data
    _tilings: dict[str, Tiling] = field(default_factory=dict)

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Source":
        return cls((matrix,), np.arange(len(matrix)))

    def ready_for_passes(self) -> "Source":
        """Pay now for what a lazy expression would otherwise repeat on each pass."""
        if not self.is_lazy:
            return self
        pinned = tuple(map(pin_summaries, self.arrays))
        self.meter.passes += any(a is not b for a, b in zip(pinned, self.arrays, strict=True))
        return replace(self, arrays=pinned, _tilings={})

    def steps(self, start: int, stop: int) -> "Source":
        """The stretch of sorted time steps from start to stop."""
        order = np.argsort(self.row_of.reshape(-1, self.row_of.shape[-1])[0])
        index = (slice(None),) * (self.n_lead - 1) + (as_slice(order[start:stop]),)
        arrays = tuple(array[index] for array in self.arrays)
        lead = arrays[0].shape[: self.n_lead]
        return Source(arrays, np.arange(math.prod(lead)).reshape(lead), self.meter)

    def load(self) -> Array:
        """The matrix itself in float64, rows as stored. Only for stretches known to be small."""
        parts = [part.reshape(self.n_rows, -1) for part in da.compute(*self.arrays)]
        return np.concatenate(parts, axis=1, dtype=float)

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.arrays[0], da.Array)

    @property
    def n_lead(self) -> int:
        return self.row_of.ndim

    @property
    def n_rows(self) -> int:
        return self.row_of.size

    @cached_property
    def widths(self) -> list[int]:
        return [math.prod(array.shape[self.n_lead :]) for array in self.arrays]

    @property
    def offsets(self) -> list[int]:
        return [0, *itertools.accumulate(self.widths)][:-1]

    @property
    def n_cells(self) -> int:
        return sum(self.widths)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    @property
    def local_threads(self) -> int:
        return min(scheduler.CPU_COUNT, MOST_LOCAL_THREADS)

    def tiling(self, cut: Cut) -> Tiling:
        """Strips of whole rows, strips of whole columns, or whatever is cheapest to read."""
        if cut == "any" and not self.is_lazy:
            cut = "columns" if self.n_cells >= self.n_rows else "rows"
        if cut not in self._tilings:
            if self.is_lazy:
                make = {"any": self._lazy_blocks, "rows": self._lazy_rows}
                self._tilings[cut] = make.get(cut, self._lazy_columns)()
            else:
                self._tilings[cut] = self._local_rows() if cut == "rows" else self._local_columns()
        return self._tilings[cut]

    @property
    def has_cheap_rows(self) -> bool:
        """Whether strips of whole rows need no shuffle between chunks."""
        if not self.is_lazy:
            return True
        tallest = max(chunks.largest(self._lead(array)) for array in self.arrays)
        fattest = sum(chunks.largest(array.chunks) * array.itemsize for array in self.arrays)
        affordable = max(fattest, min(LARGEST_STRIP, self.n_bytes / 4), SMALLEST_TILE)
        return tallest * self.n_bytes / self.n_rows <= affordable

    @property
    def column_reads(self) -> int:
        """How often strips of whole columns have to read each stored chunk."""
        return max(map(self._n_bands, self.arrays)) if self.is_lazy else 1

    # Data in memory

    @property
    def _local_tile_bytes(self) -> float:
        # Tiles may be copied, so those in work at one time are a small share of the data.
        return max(SMALLEST_TILE, self.n_bytes / (8 * self.local_threads))

    def local_strip(self, start: int, stop: int, block: int) -> Tile:
        """The matrix rows from start to stop."""
        stored = self._stored_positions[start:stop]
        index: tuple[Any, ...]
        if self.n_lead == 1:
            index = (as_slice(stored),)
        else:
            index = np.unravel_index(stored, self.row_of.shape) if self.n_lead else ()
        parts = tuple((array, index) for array in self.arrays)
        return Tile(np.arange(start, stop), slice(0, self.n_cells), parts, block, 0)

    @cached_property
    def _stored_positions(self) -> Array:
        return np.argsort(self.row_of, axis=None, kind="stable")

    def _local_rows(self) -> Tiling:
        height = self._local_tile_bytes * self.n_rows / self.n_bytes
        spans = chunks.boxes(chunks.split(((self.n_rows,),), math.ceil(height)))
        return Tiling([[self.local_strip(s.start, s.stop, i) for i, (s,) in enumerate(spans)]])

    def _local_columns(self) -> Tiling:
        tiles: list[Tile] = []
        every_row = (slice(None),) * self.n_lead
        for array, offset in zip(self.arrays, self.offsets, strict=True):
            width = math.ceil(self._local_tile_bytes / (self.n_rows * array.itemsize))
            space = chunks.split(chunks.whole(array.shape[self.n_lead :]), width)
            indices = chunks.flat_indices(space, offset)
            for box, cells in zip(chunks.boxes(space), indices, strict=True):
                parts = ((array, every_row + box),)
                tiles.append(Tile(self.row_of.ravel(), cells, parts, 0, len(tiles)))
        return Tiling([tiles])

    # Dask arrays

    def _lead(self, array: da.Array) -> Chunks:
        return array.chunks[: self.n_lead]

    def _space(self, array: da.Array) -> Chunks:
        return array.chunks[self.n_lead :]

    @property
    def _merged_tile_bytes(self) -> float:
        return min(MERGED_TILE, self.n_bytes / 16)

    def _rows_of(self, lead: Chunks) -> list[Array]:
        return [np.ravel(self.row_of[box]) for box in chunks.boxes(lead)]

    def _common_lead(self) -> Chunks:
        return min((self._lead(array) for array in self.arrays), key=chunks.largest)

    def _lazy_blocks(self) -> Tiling:
        graph: scheduler.Graph = {}
        tiles, n_blocks = [], 0
        stored_row_bytes = max(chunks.largest(self._space(a)) * a.itemsize for a in self.arrays)
        lead = chunks.merge(self._common_lead(), self._merged_tile_bytes / stored_row_bytes)
        rows = self._rows_of(lead)
        for array, offset in zip(self.arrays, self.offsets, strict=True):
            width = self._merged_tile_bytes / (chunks.largest(lead) * array.itemsize)
            space = chunks.merge(self._space(array), width)
            cells = chunks.flat_indices(space, offset)
            for (i, j), key in np.ndenumerate(_add_blocks(graph, array, lead, space)):
                tiles.append(Tile(rows[i], cells[j], (key,), i, n_blocks + j))
            n_blocks += len(cells)
        return Tiling([tiles], graph)

    def _lazy_rows(self) -> Tiling:
        graph: scheduler.Graph = {}
        row_bytes = self.n_bytes / self.n_rows
        lead = chunks.merge(self._common_lead(), self._merged_tile_bytes / row_bytes)
        if not self.has_cheap_rows:
            lead = chunks.split(lead, max(self._merged_tile_bytes, SMALLEST_TILE) / row_bytes)
        keys = [
            _add_blocks(graph, array, lead, chunks.whole(array.shape[self.n_lead :]))[:, 0]
            for array in self.arrays
        ]
        tiles = [
            Tile(rows, slice(0, self.n_cells), tuple(each[i] for each in keys), i, 0)
            for i, rows in enumerate(self._rows_of(lead))
        ]
        return Tiling([tiles], graph)

    @cached_property
    def _band_bytes(self) -> float:
        most = min(LARGEST_BAND, scheduler.cluster_memory() / 8)
        return min(most, max(SMALLEST_BAND, self.n_bytes / 4))

    def _column_bytes(self, array: da.Array) -> int:
        return self.n_rows * array.itemsize

    def _streams_columns(self, array: da.Array) -> bool:
        strip = chunks.largest(self._space(array)) * self._column_bytes(array)
        return chunks.count(self._lead(array)) == 1 or strip <= self._band_bytes / 4

    def _n_bands(self, array: da.Array) -> int:
        if self._streams_columns(array):
            return 1
        return math.ceil(chunks.count(self._band_chunks(array)) / chunks.count(self._space(array)))

    def _band_chunks(self, array: da.Array) -> Chunks:
        return chunks.split(
            self._space(array), math.ceil(self._band_bytes / self._column_bytes(array))
        )

    def _lazy_columns(self) -> Tiling:
        """Chunks in time are turned into columns a band at a time, to bound what is held."""
        graph: scheduler.Graph = {}
        waves: list[list[Tile]] = []
        streamed: list[Tile] = []
        blocks = itertools.count()
        lead, rows = chunks.whole(self.row_of.shape), self.row_of.ravel()
        for array, offset, width in zip(self.arrays, self.offsets, self.widths, strict=True):
            positions = np.arange(offset, offset + width).reshape(array.shape[self.n_lead :])
            for box, streams in self._bands(array):
                band = array[(slice(None),) * self.n_lead + box]
                if streams:
                    target = self._merged_tile_bytes / self._column_bytes(array)
                    space = chunks.merge(self._space(band), target)
                else:
                    target = self._band_bytes / 8 / self._column_bytes(array)
                    space = chunks.split(self._space(band), target)
                    # Joining short chunks first keeps the all-to-all step small.
                    height = self._merged_tile_bytes * self.n_rows / array.nbytes
                    joined = chunks.merge(self._lead(band), height) + self._space(band)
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
        return Tiling(waves + [streamed] * bool(streamed), graph, self.column_reads)

    def _bands(self, array: da.Array) -> list[tuple[chunks.Box, bool]]:
        space = self._space(array)
        if self._streams_columns(array) or not space:
            return [((slice(None),) * len(space), True)]
        return [(box, False) for box in chunks.boxes(self._band_chunks(array))]


def _add_blocks(graph: scheduler.Graph, array: da.Array, lead: Chunks, space: Chunks) -> Array:
    """Add the array's tasks to the graph; returns its keys by (row block, cell block)."""
    blocks = array.rechunk(lead + space, method="tasks").to_delayed().ravel()
    graph.update(blocks[0].__dask_graph__())
    keys = np.empty(len(blocks), object)
    for i, block in enumerate(blocks):
        keys[i] = block.key
    return keys.reshape(chunks.count(lead), chunks.count(space))
