"""Keep BLAS threads from competing with the threads that call it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_owner = threading.Lock()
_changing = threading.Lock()
_in_force: list[int] = []  # the owner's limit, while it holds


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Use at most `count` BLAS threads, unless another caller has set a limit already.

    The setting is mostly process-wide, and only the thread that set it may restore it.
    """
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        allowed = min((pool["num_threads"] for pool in _blas().info()), default=count)
        count = max(1, min(count, allowed))
        with _blas().limit(limits=count):
            with _changing:
                _in_force.append(count)
            try:
                yield
            finally:
                with _changing:
                    _in_force.clear()
    finally:
        _owner.release()


def within_blas_limit(work: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Run a task under the limit of `blas_threads`, also where that holds for one thread only.

    It does in MKL, and in OpenBLAS built on OpenMP. Such a library shows more threads here.
    """
    with _changing:
        unlimited = [
            (library, own, count)
            for count in _in_force
            for library in _blas().lib_controllers
            if (own := library.num_threads or 0) > count
        ]
        for library, _, count in unlimited:
            library.set_num_threads(count)
    try:
        return work(*arguments, **options)
    finally:
        for library, own, _ in unlimited:
            library.set_num_threads(own)
