"""Read lazy input once, and keep its decoded values for the passes that follow."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from xrfactor._common import Array
from xrfactor._passes import chunks, scheduler, tiling
from xrfactor._passes.chunks import Chunks
from xrfactor._passes.cluster_copy import cluster_room, persisted
from xrfactor._passes.memory import machine_memory
from xrfactor._passes.scratch import Scratch, ScratchError, disk_room, scratch_folder
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import Cut
from xrfactor._warnings import XrfactorWarning, warn

# Larger data goes to disk first: the system's own cache serves it nearly as fast, and can let go.
SMALL_DATA = 64 * tiling.MiB
_SHARE_OF_MEMORY = 1 / 8  # joining the chunks takes as much again
_SHARE_OF_WORKERS = 1 / 4  # of their free memory: a shuffle holds two copies, and a pass needs room
_CLUSTER_BLOCK = 64 * tiling.MiB  # with 32 MiB, a fit on two workers took a fifth longer
_FEWEST_BLOCKS = 16  # so that workers that join later find work
_CLUSTER_CURE = "Give the workers more memory, or a local directory with more room."

Result = TypeVar("Result")


class _NoRoom(Exception):
    """Says why the values cannot be kept, and what would help."""


def with_copy(source: Source, cut: Cut, work: Callable[[Source], Result]) -> Result:
    """The result of `work`, whose passes read a copy that is laid out for strips of this kind.

    Where no copy can be kept, they read the source itself.
    """
    source = source.ready_for_passes()
    is_wanted = not source.is_held if source.cache is None else source.cache
    if not (source.is_lazy and is_wanted):
        return work(source)
    try:
        with ExitStack() as cleanup:
            return work(replace(source, arrays=tuple(_kept(source, cut, cleanup)), is_copy=True))
    except _NoRoom as error:
        reason = str(error)
    except ScratchError as error:  # on a worker, also while it restores what another has lost
        reason = f"{error}. {_CLUSTER_CURE}"
    if source.cache:
        warn(
            f"cache=True cannot be met, so each pass reads the data again: {reason}",
            XrfactorWarning,
        )
    return work(source)


def _kept(source: Source, cut: Cut, cleanup: ExitStack) -> list[Any]:
    if (client := scheduler.active_client()) is not None:
        return _on_cluster(source, cut, client, cleanup)
    return _here(source, cut, cleanup)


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


def _layout(source: Source, array: da.Array, cut: Cut, n_bytes: float) -> tuple[Chunks, Chunks]:
    """The lead and space chunks of a copy. No block of space straddles two merged chunks."""
    whole = chunks.whole(source.row_of.shape)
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
                lead, space = _layout(source, array, cut, tiling.tile_bytes(source))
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


def _on_cluster(source: Source, cut: Cut, client: Any, cleanup: ExitStack) -> list[da.Array]:
    """Keep a copy in the workers' memory if that has plenty of room, or else on their disks."""
    room = cluster_room(client)
    fits_in_memory = source.n_bytes <= _SHARE_OF_WORKERS * room.memory
    if not fits_in_memory and source.n_bytes > room.disk:
        raise _NoRoom(
            f"the workers cannot hold or spill {format_bytes(source.n_bytes)}. {_CLUSTER_CURE}"
        )
    n_blocks = max(_FEWEST_BLOCKS, 2 * scheduler.n_threads())
    n_bytes = min(_CLUSTER_BLOCK, source.n_bytes / n_blocks)
    arrays = []
    for array in source.arrays:
        lead, space = _layout(source, array, cut, n_bytes)
        # A P2P shuffle ties tasks to workers, and starts again whenever one of them leaves.
        arrays.append(array.rechunk(lead + space, method="tasks", block_size_limit=_CLUSTER_BLOCK))
    return persisted(arrays, source.progress, cleanup, in_files=not fits_in_memory)
