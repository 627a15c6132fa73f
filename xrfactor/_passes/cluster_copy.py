"""A cluster's copy of lazy data: a persisted dask array, whose blocks may lie in files.

Dask places, moves and computes again these blocks as it does any task's result.
"""

from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from xrfactor._passes import scheduler
from xrfactor._passes.filed_block import filed_on_worker, most_bytes_on_disk
from xrfactor._passes.memory import machine_memory
from xrfactor._passes.progress import Progress
from xrfactor._passes.scratch import disk_room


class Room(NamedTuple):
    """What some workers can spare, in bytes."""

    memory: float  # their limits, less what they use now
    disk: float


def _worker_room(dask_worker: Any) -> tuple[str, Room, float]:
    """A worker's host, its room, and how much of that disk it may use. This runs on it."""
    import psutil  # it comes with distributed

    limit = dask_worker.memory_manager.memory_limit or machine_memory() / 2
    free = max(limit - psutil.Process().memory_info().rss, 0)
    room = Room(free, disk_room(Path(dask_worker.local_directory)))
    return dask_worker.ip, room, most_bytes_on_disk()


def cluster_room(client: Any) -> Room:
    """The room on today's workers. Without any, those to come are trusted to have disks."""
    workers = client.run(_worker_room, on_error="ignore").values()
    if not workers:
        return Room(0, np.inf)
    disks: dict[str, float] = defaultdict(float)
    for host, room, most in workers:  # the workers of a host may share its disk
        disks[host] = min(disks[host] + most, room.disk)
    return Room(sum(room.memory for _, room, _ in workers), sum(disks.values()))


def persisted(
    arrays: list[da.Array], progress: Progress, cleanup: ExitStack, *, in_files: bool
) -> list[da.Array]:
    """The same arrays, computed now and held by the workers until the `cleanup`."""
    keep = filed_on_worker if in_files else np.ascontiguousarray
    # Under a name of its own, the copy can be cancelled without touching the caller's work.
    copies = scheduler.persist(
        *(
            da.map_blocks(keep, array, meta=array, name=scheduler.new_name("kept"))
            for array in arrays
        )
    )
    cleanup.callback(scheduler.active_client().cancel, copies)
    with progress.reading(sum(copy.npartitions for copy in copies)) as advance:
        scheduler.compute(list(map(scheduler.receipts, copies)), copies, advance)
    return list(copies)
