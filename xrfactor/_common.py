"""Array types, warnings and the memory guard that every layer uses."""

import inspect
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from dask.utils import format_bytes
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = slice | Array

_PACKAGE = str(Path(__file__).parent) + os.sep
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say


def warn(message: str) -> None:
    """Issue a UserWarning that points at the user's line, however deep we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def machine_memory() -> int:
    """Bytes of memory that this process may use."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_MEMORY)


def require_memory(n_bytes: float, request: str, cure: str) -> None:
    """Refuse a request that cannot fit in memory."""
    if n_bytes > machine_memory():
        raise MemoryError(
            f"{request} needs about {format_bytes(int(n_bytes))} of memory, and this machine has "
            f"{format_bytes(machine_memory())}. {cure}"
        )
