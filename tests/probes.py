"""Watch what a fit reads and holds."""

import threading
import tracemalloc
from collections import Counter

import dask


def counted(data):
    """The lazy data, and a count of how often each of its chunks has been read."""
    reads, lock = Counter(), threading.Lock()

    def read(block, block_id=None):
        with lock:
            reads[block_id] += 1
        return block

    token = f"counted-{id(reads)}"
    return data.copy(data=data.data.map_blocks(read, meta=data.data, name=token)), reads


def peak_of(function, threads=2):
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=threads):
            return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
