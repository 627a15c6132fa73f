"""Read lazy input once, and keep its decoded values for the passes that follow."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.utils import format_bytes, parse_bytes

from xrfactor._common import Array, warn
from xrfactor._passes import chunks, scheduler, tiling
from xrfactor._passes.bands import Bands, whole_band
from xrfactor._passes.chunks import Chunks
from xrfactor._passes.cluster_copy import ClusterCopy
from xrfactor._passes.memory import machine_memory
from xrfactor._passes.scratch import Scratch, ScratchError, disk_room, scratch_folder
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import Cut

# Larger data goes to disk first: the system's own cache serves it nearly as fast, and can let go.
SMALL_DATA = 64 * tiling.MiB
_SHARE_OF_MEMORY = 1 / 8  # joining the chunks takes as much again
_SHARE_OF_WORKERS = 1 / 4  # of their free memory: a shuffle holds two copies, and a pass needs room
_MEMORY_FOR_SPILLING = 2**29  # free on each worker; a shuffle runs ahead of the spilling by so much
_MEMORY_FOR_P2P = 3 * 2**30  # it buffers 1 GiB a worker, and workers of 1 GiB pause for good


class _NoRoom(Exception):
    """Says why the values cannot be kept, and what would help."""


@contextmanager
def cached(source: Source, cut: Cut) -> Iterator[Source]:
    """The source as several passes should read it, laid out for strips of this kind."""
    source = source.ready_for_passes()
    with ExitStack() as cleanup:
        wanted = not source.is_held if source.cache is None else source.cache
        if source.is_lazy and wanted:
            try:
                source = replace(_kept(source, cut, cleanup), is_copy=True)
            except _NoRoom as reason:
                if source.cache:
                    warn(f"cache=True cannot be met, so each pass reads the data again: {reason}")
        yield source


def _kept(source: Source, cut: Cut, cleanup: ExitStack) -> Source:
    if (client := scheduler.active_client()) is not None:
        return _on_cluster(source, cut, client, cleanup)
    return replace(source, arrays=tuple(_here(source, cut, cleanup)))


def _here(source: Source, cut: Cut, cleanup: ExitStack) -> list[Any]:
    fits_in_memory = source.n_bytes <= _SHARE_OF_MEMORY * machine_memory()
    if not (fits_in_memory and source.n_bytes <= SMALL_DATA):
        try:
            return _on_disk(source, cut, cleanup)
        except _NoRoom:
            if not fits_in_memory:
                raise
    return [np.asarray(array) for array in _read(source, list(source.arrays))]


def _read(source: Source, arrays: list[da.Array]) -> tuple[Array, ...]:
    with source.progress.reading(sum(array.npartitions for array in arrays)) as advance:
        return scheduler.compute(arrays, arrays, advance)


def _layout(source: Source, array: da.Array, cut: Cut) -> tuple[Chunks, Chunks]:
    """The lead and space chunks of a copy. No block of space straddles two merged chunks."""
    whole = chunks.whole(source.row_of.shape)
    n_bytes = tiling.tile_bytes(source)
    space = tiling.merged_chunks(source, array)[source.n_lead :]
    if cut == "columns":
        return whole, chunks.split(space, math.ceil(n_bytes / array.itemsize / source.n_rows))
    height = n_bytes * source.n_rows / source.n_bytes
    return chunks.split(whole, math.ceil(height)), space


def _on_disk(source: Source, cut: Cut, cleanup: ExitStack) -> list[da.Array]:
    if not scheduler.runs_in_this_process():
        raise _NoRoom("scratch files need dask's threaded scheduler or a distributed client.")
    folder = scratch_folder()
    cure = "Set dask's temporary-directory to a folder with more room."
    if source.n_bytes > disk_room(folder):
        raise _NoRoom(f"{folder} cannot spare {format_bytes(source.n_bytes)}. {cure}")
    with ExitStack() as files:
        writes = []
        copies = []
        try:
            for array in source.arrays:
                lead, space = _layout(source, array, cut)
                scratch = Scratch(source.row_of.shape, space, array.dtype, folder)
                files.callback(scratch.close)
                writes.append(
                    scratch.filled_from(array.rechunk(tiling.merged_chunks(source, array)))
                )
                copies.append(scratch.as_dask(lead))
            _read(source, writes)
        except ScratchError as error:
            raise _NoRoom(f"writing to {folder} failed ({error}). {cure}") from error
        cleanup.push(files.pop_all())
    return copies


class _Room(NamedTuple):
    """What a worker can spare, in bytes."""

    host: str
    threads: int
    memory: float  # of its limit, less what it uses now
    disk: float


def _worker_room(dask_worker: Any) -> _Room:
    """On a worker. One that is told not to spill is taken to have no disk."""
    import psutil  # it comes with distributed

    limit = dask_worker.memory_manager.memory_limit or machine_memory() / 2
    settings = dask.config.get("distributed.worker.memory")
    spills = settings["target"] or settings["spill"]
    disk = disk_room(Path(dask_worker.local_directory)) if spills else 0
    if most := dask.config.get("distributed.worker.memory.max-spill"):
        disk = min(disk, parse_bytes(most))
    free = max(limit - psutil.Process().memory_info().rss, 0)
    return _Room(dask_worker.ip, dask_worker.state.nthreads, free, disk)


def _fits_on_disks(n_bytes: float, rooms: list[_Room]) -> bool:
    """Each thread gets an equal share, and the workers of a host may share its disk."""
    threads = Counter(room.host for room in rooms for _ in range(room.threads))
    share = n_bytes / max(threads.total(), 1)
    return bool(rooms) and all(share * threads[room.host] <= room.disk for room in rooms)


def _on_cluster(source: Source, cut: Cut, client: Any, cleanup: ExitStack) -> Source:
    """As with threads: on disk, unless the data is small or only memory has room."""
    rooms = list(client.run(_worker_room, on_error="ignore").values())
    fits_in_memory = source.n_bytes <= _SHARE_OF_WORKERS * sum(room.memory for room in rooms)
    is_small = fits_in_memory and source.n_bytes <= SMALL_DATA
    is_wide = cut == "columns" and source.n_rows <= tiling.TALLEST_COLUMN
    if is_wide and not is_small and _fits_on_disks(source.n_bytes, rooms):
        return replace(source, on_workers=_in_bands(source, client, cleanup))
    if not fits_in_memory and source.is_uncompressed and not source.cache:
        raise _NoRoom("a spilled copy would be slower to read than the files are.")
    # A shuffle and the spilled result lie on disk at the same time.
    can_spill = _fits_on_disks(2 * source.n_bytes, rooms)
    can_spill &= all(room.memory >= _MEMORY_FOR_SPILLING for room in rooms)
    if not (fits_in_memory or can_spill):
        raise _NoRoom(
            f"the workers cannot hold or spill {format_bytes(source.n_bytes)}. Give them more "
            "memory, or a local directory with more room."
        )
    by_p2p = not fits_in_memory and all(room.memory >= _MEMORY_FOR_P2P for room in rooms)
    arrays = _persisted(source, cut, "p2p" if by_p2p else "tasks", client, cleanup)
    return replace(source, arrays=tuple(arrays))


def _in_bands(source: Source, client: Any, cleanup: ExitStack) -> ClusterCopy:
    arrays = [
        array.rechunk(tiling.merged_chunks(source, array), method="tasks")
        for array in source.arrays
    ]
    n_bytes = min(tiling.tile_bytes(source), source.n_bytes / scheduler.n_threads())
    whole = [
        whole_band(
            i, array, source.n_lead, offset, math.ceil(n_bytes / array.itemsize / source.n_rows)
        )
        for i, (array, offset) in enumerate(zip(arrays, source.offsets, strict=True))
    ]
    bands = Bands(client, arrays, source.n_lead, whole, source.progress)
    cleanup.callback(bands.close)
    try:
        bands.results(list)
    except ScratchError as error:
        bands.close()
        raise _NoRoom(f"writing to a worker's local directory failed ({error}).") from error
    return ClusterCopy(bands, np.arange(source.n_rows))


def _persisted(
    source: Source, cut: Cut, method: str, client: Any, cleanup: ExitStack
) -> list[da.Array]:
    """In the workers' memory, from where dask spills what does not fit."""
    copies = []
    for array in source.arrays:
        lead, space = _layout(source, array, cut)
        array = array.rechunk(lead + space, method=method)
        # Under a name of its own, the copy can be cancelled without touching the caller's work.
        name = scheduler.new_name("kept")
        copies.append(da.map_blocks(np.ascontiguousarray, array, meta=array, name=name))
    with ExitStack() as held:
        copies = list(dask.persist(*copies))
        held.callback(client.cancel, copies)
        try:
            _read(source, list(map(scheduler.receipts, copies)))
        except (OSError, RuntimeError) as error:
            # If the fault is the data's, the next pass will raise it again.
            raise _NoRoom(f"the workers failed to keep it ({error!r}).") from error
        cleanup.push(held.pop_all())
    return copies
