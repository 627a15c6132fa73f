"""Keep BLAS threads from competing with the threads that call it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_owner = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Use at most `count` BLAS threads, unless another caller has set a limit already.

    The setting is process-wide, and threadpoolctl lets only the thread that set it restore it.
    """
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        allowed = min((pool["num_threads"] for pool in _blas().info()), default=count)
        with _blas().limit(limits=max(1, min(count, allowed))):
            yield
    finally:
        _owner.release()
