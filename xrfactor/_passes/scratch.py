"""Scratch files that hold a decoded array as strips of whole time series."""

import errno
import itertools
import math
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.chunks import Chunks
from xrfactor._passes.memory import machine_memory

_MOUNTS = Path("/proc/self/mounts")


class ScratchError(Exception):
    """The scratch file failed, not the caller's data."""


def scratch_folder() -> Path:
    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).expanduser()


def _is_in_memory(folder: Path) -> bool:
    with suppress(OSError, ValueError):
        mounts = {Path(w[1]): w[2] for w in map(str.split, _MOUNTS.read_text().splitlines())}
        kind = next((mounts[each] for each in (folder, *folder.parents) if each in mounts), "")
        return kind in ("tmpfs", "ramfs")
    return False


def disk_room(folder: Path) -> float:
    """The bytes that may go there: half of what is free, and less where files take up memory."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        room = shutil.disk_usage(folder).free / 2
    except OSError:
        return 0
    return min(room, machine_memory() / 4) if _is_in_memory(folder.resolve()) else room


class Scratch:
    """An array shaped (*lead, *space) on disk, one block of `space` after another.

    The file has no name, so the system removes it even when the process is killed. It is not
    mapped into memory, where a full disk would be a fatal signal.
    """

    def __init__(self, lead: tuple[int, ...], space: Chunks, dtype: Any, folder: Path) -> None:
        self._lead = lead
        self._space = space
        self._dtype = np.dtype(dtype)
        self._edges = [np.cumsum([0, *sizes]) for sizes in space]
        widths = [math.prod(sizes) for sizes in itertools.product(*space)]
        self._first_cell = np.cumsum([0, *widths[:-1]]).reshape([len(sizes) for sizes in space])
        self._lock = threading.Lock()
        try:
            self._file = tempfile.TemporaryFile(prefix="xrfactor-", dir=folder)  # noqa: SIM115
        except OSError as error:
            raise ScratchError(error) from error

    def close(self) -> None:
        with self._lock, suppress(OSError):  # what could not be written is flushed once more
            self._file.close()

    def filled_from(self, array: da.Array) -> da.Array:
        """Writes the array when computed. Each of its chunks must span whole blocks of space."""
        ones = (1,) * array.ndim

        def write(block: Any, block_info: Any = None) -> Array:
            self.write(np.asarray(block), block_info[0]["array-location"])
            return np.ones(ones, bool)

        meta = np.empty((0,) * array.ndim, bool)
        return da.map_blocks(write, array, chunks=ones, meta=meta, name=scheduler.new_name("keep"))

    def as_dask(self, lead: Chunks) -> da.Array:
        def read(block_info: Any = None) -> Array:
            block = np.empty(block_info[None]["chunk-shape"], self._dtype)
            strip = block_info[None]["chunk-location"][len(lead) :]
            for offset, run in self._runs(block, block_info[None]["array-location"], strip):
                self._read_into(run, offset)
            return block

        blocks = lead + self._space
        name = scheduler.new_name("kept")
        meta = np.empty((0,) * len(blocks), self._dtype)
        return da.map_blocks(read, chunks=blocks, meta=meta, dtype=self._dtype, name=name)

    def _read_into(self, run: memoryview, offset: int) -> None:
        with self._lock:
            self._file.seek(offset)
            if self._file.readinto(run) != run.nbytes:
                raise OSError(errno.EIO, "The scratch file was cut short")

    def write(self, block: Array, location: list[tuple[int, int]]) -> None:
        """`location` has its start and stop along each axis. It spans whole blocks of space."""
        spans = list(zip(self._edges, location[len(self._lead) :], strict=True))
        for strip in itertools.product(*(range(*np.searchsorted(e, span)) for e, span in spans)):
            box: Any = tuple(
                slice(*(edges[i : i + 2] - start))
                for i, (edges, (start, _)) in zip(strip, spans, strict=True)
            )
            values = np.ascontiguousarray(block[(..., *box)], self._dtype)
            for offset, run in self._runs(values, location, strip):
                try:
                    with self._lock:
                        self._file.seek(offset)
                        self._file.write(run)
                        self._file.flush()
                except OSError as error:
                    raise ScratchError(error) from error

    def _runs(self, values: Array, location: Any, strip: Any) -> Iterator[tuple[int, memoryview]]:
        """Each member's stretch of time in one strip: where it lies in the file, and its bytes."""
        n_lead = len(self._lead)
        n_rows = math.prod(self._lead)
        corner = [start for start, _ in location[:n_lead]]
        width = math.prod(values.shape[n_lead:])
        for member in np.ndindex(values.shape[: n_lead - 1]):
            row = int(np.ravel_multi_index(tuple(np.add(corner, (*member, 0))), self._lead))
            position = int(self._first_cell[tuple(strip)]) * n_rows + row * width
            yield position * self._dtype.itemsize, values[member].reshape(-1).view(np.uint8).data
