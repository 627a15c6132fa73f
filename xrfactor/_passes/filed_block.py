"""A block of a dask array that a worker keeps in a file.

Dask's own spilling writes a block again after each use, so in every pass. This is written once.
"""

import math
import mmap
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.utils import parse_bytes

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.scratch import ScratchError

_OPEN_FILES: dict[Any, int] = {}  # of this process, with their sizes in bytes


def _close(file: Any) -> None:
    del _OPEN_FILES[file]
    file.raw.close()  # the buffer would try a failed write again


class _File:
    """The bytes of an array. The file has no name, so it goes with this object or its process."""

    def __init__(self, values: Array, folder: Path) -> None:
        self.folder = folder
        try:
            self._file = tempfile.TemporaryFile(prefix="xrfactor-", dir=folder)  # noqa: SIM115
            _OPEN_FILES[self._file] = values.nbytes
            weakref.finalize(self, _close, self._file)
            self._file.write(values.reshape(-1).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise ScratchError(f"writing to {folder} on a worker failed ({error})") from error

    def mapped(self) -> mmap.mmap:
        """A task that wants a few rows or cells then reads only those."""
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY)


class FiledBlock:
    """A block in a file, with the array methods that dask's slicing, joining and reshaping use."""

    def __init__(self, values: Array, folder: Path) -> None:
        self.shape = values.shape
        self.dtype = values.dtype
        self._file = _File(np.ascontiguousarray(values), folder)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(np.ndarray(self.shape, self.dtype, self._file.mapped()), dtype)

    def __getitem__(self, index: Any) -> Array:
        return np.asarray(self)[index]

    def reshape(self, shape: tuple[int, ...]) -> "FiledBlock":
        reshaped = object.__new__(FiledBlock)
        vars(reshaped).update(vars(self), shape=np.asarray(self).reshape(shape).shape)
        return reshaped

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel as plain values when dask moves the block."""
        return _file_on_arrival, (np.asarray(self), self._file.folder)

    def __sizeof__(self) -> int:
        """Dask asks twice, and means two things.

        Within the task, it asks for the scheduler, which then moves few blocks at a time. Outside,
        it asks how much memory it would free by spilling the block.
        """
        n_bytes = math.prod(self.shape) * self.dtype.itemsize
        return n_bytes if scheduler.is_within_task() else 0


def most_bytes_on_disk() -> float:
    """What this worker's settings for spilling allow."""
    settings = dask.config.get("distributed.worker.memory")
    if not (settings["target"] or settings["spill"]):
        return 0
    most = dask.config.get("distributed.worker.memory.max-spill")
    return parse_bytes(most) if most else math.inf


def _most_files() -> float:
    """Half of those that this process may open, as a worker needs some for its connections."""
    if sys.platform == "win32":
        return 4096  # its C library allows 8,192
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return math.inf if limit == resource.RLIM_INFINITY else limit / 2


def _filed(values: Array, folder: Path) -> FiledBlock | Array:
    """Beyond the worker's limits, a block stays an ordinary array."""
    n_bytes = sum(_OPEN_FILES.values()) + values.nbytes
    is_allowed = n_bytes <= most_bytes_on_disk() and len(_OPEN_FILES) < _most_files()
    return FiledBlock(values, folder) if is_allowed and values.size else values


def _file_on_arrival(values: Array, folder: Path) -> FiledBlock | Array:
    """File a moved block. An error here, outside any task, would make dask retry for ever."""
    try:
        return _filed(values, folder)
    except ScratchError:
        return values


def filed_on_worker(block: Any) -> FiledBlock | Array:
    """A task. It takes the folder above the worker's own, which other workers have too."""
    from distributed import get_worker

    return _filed(np.asarray(block), Path(get_worker().local_directory).parent)
