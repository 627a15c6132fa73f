"""Run task graphs on whichever dask scheduler the user has set up."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef

from xrfactor._common import Array

Graph: TypeAlias = dict[Any, Any]

_EMBEDDED_BYTES = 2**14  # smaller operands travel with each task
_PIECE_BYTES = 4 * 2**20


def _get() -> Any:
    return get_scheduler(cls=da.Array)


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None."""
    owner = getattr(_get(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def n_threads() -> int:
    """How many tasks run at once."""
    client = active_client()
    if client is not None:
        return max(1, sum(client.nthreads().values()))
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def cluster_memory() -> float:
    """The workers' memory limits added up; infinite without a cluster or without limits."""
    client = active_client()
    workers = list(client.scheduler_info()["workers"].values()) if client is not None else []
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    # scheduler_info may list only the first few workers.
    return float(np.mean(limits)) * len(client.nthreads()) if limits else np.inf


def new_key(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def ship(graph: Graph, operands: Sequence[dict[str, Array]]) -> list[dict[str, TaskRef]]:
    """On a cluster, send the large operands once, outside the graph; returns references to them.

    Scattered data dies with its worker. The scheduler can repeat submitted tasks, so the
    arrays travel as tasks, in pieces small enough for the scheduler to handle.
    """
    client = active_client()
    shipped: list[dict[str, TaskRef]] = [{} for _ in operands]
    if client is None:
        return shipped
    for group, references in zip(operands, shipped, strict=True):
        for name, array in group.items():
            if array.nbytes > _EMBEDDED_BYTES:
                parts = np.array_split(array, min(len(array), -(-array.nbytes // _PIECE_BYTES)))
                pieces = [client.submit(np.asarray, part, key=new_key("piece")) for part in parts]
                key = new_key("operand")
                graph[key] = Task(key, np.concatenate, List(*pieces))
                references[name] = TaskRef(key)
    return shipped


def _merge_present(merge: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    return merge(left, right)


def add_tree(graph: Graph, keys: Sequence[Hashable], merge: Callable[[Any, Any], Any]) -> Hashable:
    """Add a binary reduction of `keys` to the graph, and return the key of its root."""
    if len(keys) == 1:
        return keys[0]
    fold = len(keys) // 2
    key = new_key("sum")
    branches = add_tree(graph, keys[:fold], merge), add_tree(graph, keys[fold:], merge)
    graph[key] = (partial(_merge_present, merge), *branches)
    return key


def _discard(_: object) -> None:
    return None


def compute(
    graph: Graph,
    keys: list[Hashable],
    watched: Sequence[Hashable],
    advance: Callable[[], object],
) -> list[Any]:
    """The values of `keys`, calling `advance` as each watched task ends."""
    graph, _ = cull(graph, keys)
    if not watched:
        return list(_get()(graph, keys))
    client = active_client()
    if client is None:
        wanted = set(watched)
        with Callback(posttask=lambda key, *_: key in wanted and advance()):
            return list(_get()(graph, keys))
    from distributed import as_completed

    # Futures of the watched tasks themselves would keep their large results alive.
    markers = {new_key("done"): (_discard, key) for key in watched}
    futures = client.get(graph | markers, [*keys, *markers], sync=False)
    for _ in as_completed(futures[len(keys) :]):
        advance()
    return list(client.gather(futures[: len(keys)]))
