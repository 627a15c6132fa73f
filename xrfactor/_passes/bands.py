"""Lazy data as bands of whole time series, each in a file on one worker of a cluster.

One read cuts each chunk into a piece for each band, and sends it to that band's worker. Dask's own
spilling would write each strip again in every pass. Tasks on a band are tied to its worker, and
would wait for ever if it were lost. So this process watches for that, has the lost bands read again
on the other workers, and repeats the call.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from xrfactor._common import Array
from xrfactor._passes import chunks, scheduler
from xrfactor._passes.progress import Progress
from xrfactor._passes.worker_files import BandFile, BandLost, piece_of, write_piece

_WATCH = 1.0  # seconds between two looks at which workers are there
_ATTEMPTS = 4  # at one call: dask too gives a task up once it has killed so many workers
_PATIENCE = 600  # seconds to wait for a worker when none is left, as batch queues are slow

Advance = Callable[[], object] | None


@dataclass(frozen=True, eq=False)
class Band:
    """Some strips of one variable. A strip is a run of the cells of one of its blocks of space."""

    variable: int
    strips: Sequence[tuple[int, slice]]  # the block's number, and the run
    cells: Array  # the source's numbers of the strips' cells
    worker: str = ""
    token: str = ""  # of its file; it has none before it is filled

    @cached_property
    def edges(self) -> Array:
        """Of the strips, among its cells."""
        return np.cumsum([0, *(run.stop - run.start for _, run in self.strips)])

    def by_block(self) -> Iterator[tuple[int, slice, tuple[int, int]]]:
        """Each block that it has cells of, their run in that block, and their span in the band."""
        first = 0
        for block, strips in itertools.groupby(self.strips, itemgetter(0)):
            runs = [run for _, run in strips]
            span = int(self.edges[first]), int(self.edges[first + len(runs)])
            yield block, slice(runs[0].start, runs[-1].stop), span
            first += len(runs)

    def dealt_to(self, workers: Sequence[str]) -> list["Band"]:
        """In even runs of strips. A worker that is listed twice gets two."""
        cuts = np.linspace(0, len(self.strips), len(workers) + 1).round().astype(int)
        found = []
        first = 0
        for worker, places in itertools.groupby(range(len(workers)), workers.__getitem__):
            last = int(cuts[max(places) + 1])
            cells = self.cells[self.edges[first] : self.edges[last]]
            found += [Band(self.variable, self.strips[first:last], cells, worker)] * (last > first)
            first = last
        return found


def whole_band(variable: int, array: da.Array, n_lead: int, offset: int, width: int) -> Band:
    """All of a variable, in strips of about `width` cells. As a tile must be, each is a box."""
    space = array.chunks[n_lead:]
    numbers = np.arange(offset, offset + math.prod(array.shape[n_lead:])).reshape(
        array.shape[n_lead:]
    )
    blocks = [numbers[box] for box in chunks.boxes(space)]
    strips = []
    for j, block in enumerate(blocks):
        boxes = chunks.boxes(chunks.split(chunks.whole(block.shape), width))
        edges = np.cumsum([0, *(block[box].size for box in boxes)]).tolist()
        strips += [(j, slice(*run)) for run in itertools.pairwise(edges)]
    return Band(variable, strips, np.concatenate([np.ravel(block) for block in blocks]))


def _nothing(*_: Any) -> None:
    """Stands for the tasks that it waits on."""


def _writes(array: da.Array, n_lead: int, bands: Sequence[Band]) -> list[Delayed]:
    """For each chunk that these bands of it need, a task that ends once it is in their files."""
    name = scheduler.new_name("keep")
    space_blocks = list(np.ndindex(array.numblocks[n_lead:]))
    lead_blocks = list(
        zip(np.ndindex(array.numblocks[:n_lead]), chunks.boxes(array.chunks[:n_lead]), strict=True)
    )
    pieces: dict[Any, Any] = {}
    written: dict[Any, list[Any]] = {}
    layers = {}
    for b, band in enumerate(bands):
        writes: dict[Any, Any] = {}
        for j, run, span in band.by_block():
            for i, (index, box) in enumerate(lead_blocks):
                piece = f"piece-{name}", b, i, j
                pieces[piece] = (
                    partial(piece_of, n_lead, run),
                    (array.name, *index, *space_blocks[j]),
                )
                location = [*((each.start, each.stop) for each in box), span]
                writes[name, b, i, j] = partial(write_piece, band.token, location), piece
                written.setdefault((f"done-{name}", i, j), []).append((name, b, i, j))
        # Pieces go to disk before any more chunks are read.
        notes = {"workers": [band.worker], "priority": 2}
        layers[f"{name}-{b}"] = MaterializedLayer(writes, annotations=notes)
    needs = {each: {f"piece-{name}"} for each in layers} | {f"done-{name}": set(layers)}
    needs[f"piece-{name}"] = set(array.__dask_layers__())
    layers[f"piece-{name}"] = MaterializedLayer(pieces, annotations={"priority": 1})
    layers[f"done-{name}"] = MaterializedLayer(
        {key: (_nothing, each) for key, each in written.items()}
    )
    base: Any = array.__dask_graph__()
    graph = HighLevelGraph(dict(base.layers) | layers, dict(base.dependencies) | needs)
    return [Delayed(key, graph, layer=f"done-{name}") for key in written]


class Bands:
    """The bands of some lazy arrays, shaped (*lead, *space), and the calls that use them."""

    def __init__(
        self,
        client: Any,
        arrays: Sequence[da.Array],
        n_lead: int,
        whole: Sequence[Band],
        progress: Progress,
    ) -> None:
        self.client = client
        self.bands = list(whole)
        self.threads: dict[str, int] = {}  # of each worker
        self._arrays = dask.optimize(*arrays)  # now, as it would untie the tasks from their workers
        self._n_lead = n_lead
        self._progress = progress
        self._files: dict[str, Any] = {}  # the actors' futures, by token

    def close(self) -> None:
        for file in self._files.values():
            file.release()
        self._files.clear()

    def _is_whole(self, band: Band) -> bool:
        file = self._files.get(band.token)
        return (
            band.worker in self.threads
            and file is not None
            and file.status in ("pending", "finished")
        )

    def _awaited(self, futures: list[Any], bands: Sequence[Band], advance: Advance) -> list[Any]:
        """Their results, unless one of the bands is lost first."""
        for future in futures if advance else ():
            future.add_done_callback(lambda _: advance and advance())
        with scheduler.waiting(), ThreadPoolExecutor(1) as pool:
            results = pool.submit(self.client.gather, futures)
            try:
                while not wait([results], _WATCH).done:
                    self.threads = self.client.nthreads()
                    if not all(map(self._is_whole, bands)):
                        raise BandLost
                return list(results.result())
            finally:
                if not results.done() or results.exception():
                    self.client.cancel(futures)

    def _opened(self, band: Band) -> Band:
        array = self._arrays[band.variable]
        token = scheduler.new_name("kept")
        widths = tuple(np.diff(band.edges).tolist())
        file = partial(BandFile, token, array.shape[: self._n_lead], widths, array.dtype)
        self._files[token] = self.client.submit(file, key=token, workers=[band.worker], actor=True)
        return replace(band, token=token)

    def _fill(self) -> None:
        """Read what no worker has, in one pass over the chunks that it needs."""
        self.threads = self.client.nthreads()
        if not self.threads:
            self.client.wait_for_workers(1, _PATIENCE)
            self.threads = self.client.nthreads()
        kept = [band for band in self.bands if self._is_whole(band)]
        self._files = {band.token: self._files[band.token] for band in kept}
        slots = [worker for worker, count in sorted(self.threads.items()) for _ in range(count)]
        lacking = [band for band in self.bands if band not in kept]
        new = [self._opened(part) for band in lacking for part in band.dealt_to(slots)]
        if not new:
            return
        self._awaited([self._files[band.token] for band in new], new, None)
        tasks = []
        for variable, array in enumerate(self._arrays):
            tasks += _writes(
                array, self._n_lead, [each for each in new if each.variable == variable]
            )
        with self._progress.reading(len(tasks)) as advance:
            self._awaited(self.client.compute(tasks, optimize_graph=False), new, advance)
        self.bands = kept + new

    def results(self, submit: Callable[[], list[Any]], advance: Advance = None) -> list[Any]:
        """Of the futures that `submit` makes for the `bands`. It is called again if one is lost."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        for _ in range(_ATTEMPTS):
            try:
                self._fill()
                return self._awaited(submit(), self.bands, advance)
            except (BandLost, CancelledError, CommClosedError, KilledWorker, TimeoutError) as error:
                loss = error.with_traceback(None)
                time.sleep(_WATCH)  # until the scheduler knows which worker is gone
        raise RuntimeError(
            f"Workers were lost {_ATTEMPTS} times in one pass. If they ran out of memory, use "
            "smaller chunks or fewer threads a worker, or pass cache=False."
        ) from loss
