"""Keep BLAS threads from competing with the threads that call it."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Use at most `count` BLAS threads until the last concurrent holder leaves.

    The setting is process-wide, so overlapping limits would restore each other's value.
    """
    global _holders
    with _lock:
        if _holders == 0:
            allowed = min((pool["num_threads"] for pool in _blas().info()), default=count)
            _limit.enter_context(_blas().limit(limits=max(1, min(count, allowed))))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
