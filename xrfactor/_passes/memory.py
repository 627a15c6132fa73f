"""How much memory this process may use, and the guard against asking for more."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dask.utils import format_bytes

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say


def _cgroup_files() -> Iterator[Path]:
    """The limits of this process's groups and of all above them: Slurm limits the job's."""
    for line in _OWN_CGROUPS.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root = _CGROUP_ROOT
            names = ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            root = _CGROUP_ROOT / "memory"
            names = ["memory.limit_in_bytes"]
        else:
            continue
        own = Path(group.lstrip("/"))
        yield from (root / folder / name for folder in (own, *own.parents) for name in names)


def _physical_memory() -> int:
    """Bytes, or 0 if unknown. Windows has no sysconf, and psutil is not always installed."""
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ImportError):
        import psutil

        return int(psutil.virtual_memory().total)
    kibibytes = ctypes.c_ulonglong()
    if (windows := getattr(ctypes, "windll", None)) is not None:
        windows.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
    return 1024 * kibibytes.value


def machine_memory() -> int:
    """Bytes: the least of the physical memory, the cgroups' limits and the rlimits."""
    limits = [_physical_memory()]
    with suppress(ValueError, OSError):
        for path in _cgroup_files():
            with suppress(ValueError, OSError):  # "max", or a level that a container hides
                limits.append(int(path.read_text()))
    with suppress(ImportError):
        import resource

        kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS
        limits += [resource.getrlimit(kind)[0] for kind in kinds]
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def require_memory(n_bytes: float, request: str, cure: str) -> None:
    """Refuse a request that cannot fit in memory."""
    if n_bytes > (limit := machine_memory()):
        raise MemoryError(
            f"{request} needs about {format_bytes(int(n_bytes))} of memory, and this process may "
            f"use {format_bytes(limit)}. {cure}"
        )
