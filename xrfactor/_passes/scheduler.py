"""Compute on whichever dask scheduler the user has set up."""

import importlib
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from xrfactor._common import Array
from xrfactor._passes import chunks
from xrfactor._passes.threads import blas_threads
from xrfactor._warnings import DataWarning, warn

_PIECE_BYTES = 2**21
_LOCAL = ("threads", "threading", "sync", "synchronous", "single-threaded", "processes")


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None."""
    owner = getattr(get_scheduler(cls=da.Array), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def persist(*arrays: da.Array, optimize: bool = True) -> Sequence[da.Array]:
    """The arrays, computed and held where their tasks run.

    In older releases of dask, `dask.persist` brings the values to this process unless the client
    is the default one.
    """
    if (client := active_client()) is None:
        return dask.persist(*arrays, optimize_graph=optimize)
    return client.persist(list(arrays), optimize_graph=optimize)


def runs_in_this_process() -> bool:
    return get_scheduler(cls=da.Array) in (dask.threaded.get, dask.get)


def n_threads() -> int:
    """How many tasks run at once."""
    if (client := active_client()) is not None:
        return max(1, sum(client.nthreads().values()))
    if get_scheduler(cls=da.Array) is dask.get:
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def cluster_memory() -> float:
    """The workers' memory limits added up; infinite without a cluster or without limits."""
    client = active_client()
    workers = list(client.scheduler_info()["workers"].values()) if client is not None else []
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    # scheduler_info may list only the first few workers.
    return float(np.mean(limits)) * len(client.nthreads()) if limits else np.inf


def refuse_asynchronous_client() -> None:
    """A fit waits for each pass, and in the client's own event loop it would wait for ever."""
    if not sys.modules.get("distributed") or dask.config.get("scheduler", None) in _LOCAL:
        return
    from distributed import default_client

    try:
        is_asynchronous = default_client().asynchronous
    except ValueError:  # there is no client
        return
    if is_asynchronous:
        raise RuntimeError(
            "xrfactor waits for its passes over lazy data, which an asynchronous dask client "
            "cannot do. Run the call in a thread: await asyncio.to_thread(data.factor.fit, ...)."
        )


def require_package_on_cluster() -> None:
    """A worker that cannot unpickle a task dies, and the fit would wait for ever."""
    if (client := active_client()) is None:
        return

    def failure(module: str = __name__) -> str:  # nested, so that it travels as code
        try:
            importlib.import_module(module)
        except ImportError as error:
            return str(error)
        return ""

    failures = {"the scheduler": client.run_on_scheduler(failure)}
    answers = client.run(failure, on_error="ignore")  # a worker that is lost meanwhile gives none
    failures |= {f"the worker {address}": each for address, each in answers.items()}
    if len(failures) == 1:  # an adaptive cluster starts a worker only for a task
        failures["a worker"] = dask.delayed(failure)().compute()
    for where, reason in failures.items():
        if reason:
            raise ImportError(
                f"xrfactor cannot be imported on {where} ({reason}). Install this version of "
                "xrfactor on the scheduler and on every worker."
            )


def require_task_graphs() -> None:
    if dask.config.get("array.query-planning", False):
        raise ValueError(
            "xrfactor does not work with dask's array.query-planning. Turn that setting off, or "
            "load the data."
        )


def is_persisted(array: da.Array) -> bool:
    """Whether its graph holds nothing but the chunks themselves, or futures of them."""
    graph = array.__dask_graph__()
    if len(graph) > array.npartitions:
        return False
    if active_client() is not None:
        from distributed import futures_of

        if futures_of(array):
            return True
    return all(isinstance(value, np.ndarray) for value in graph.values())


def new_name(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def as_dask(array: Array, blocks: chunks.Chunks) -> da.Array:
    """An operand of a pass. A cluster gets a large one ahead of the graph, in pieces.

    Within the graph, 10 MB draw dask's warning. Scattered, it would die with its worker.
    """
    if array.nbytes <= _PIECE_BYTES or active_client() is None:
        return da.from_array(array, blocks, name=False)
    cut = chunks.split(chunks.whole(array.shape), _PIECE_BYTES / array.itemsize)
    pieces = np.empty(tuple(map(len, cut)), object)
    for i, box in zip(np.ndindex(pieces.shape), chunks.boxes(cut), strict=True):
        (pieces[i],) = persist(da.from_array(array[box], -1, name=False))
    return da.block(pieces.tolist()).rechunk(blocks, method="tasks")


def is_within_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def warn_from_task(message: str) -> None:
    """A worker's own warnings reach only its log, so a cluster sends this one to the client."""
    if sys.modules.get("distributed") and is_within_task():
        from distributed import warn as warn_client

        warn_client(message, DataWarning)
    else:
        warn(message, DataWarning)


def is_on_cluster(array: da.Array) -> bool:
    return active_client() is not None and is_persisted(array)


def beside_blocks(array: da.Array) -> AbstractContextManager[Any]:
    """Asks for each task on a block of an array on a cluster to run where that block is now.

    It is a wish: dask may run or steal the task anywhere. Without it, dask moves up to a third of
    the blocks in each pass, to even out queues that it has only half filled. Dask's optimizer
    cannot keep such a wish.
    """
    from distributed import futures_of

    holders = active_client().who_has(futures_of(array))
    of_block = {key[1:]: list(workers) for key, workers in holders.items()}
    return dask.annotate(workers=lambda key: of_block.get(key[1:], []), allow_other_workers=True)


def receipts(array: da.Array) -> da.Array:
    """One byte for each block, ready when the block is. To wait on these keeps no block alive."""
    ones = (1,) * array.ndim
    meta = np.empty((0,) * array.ndim, bool)
    return da.map_blocks(
        lambda _: np.ones(ones, bool), array, chunks=ones, meta=meta, name=new_name("receipt")
    )


def compute(
    results: Sequence[da.Array],
    work: Sequence[da.Array],
    advance: Callable[[], object] | None,
    *,
    optimize: bool = True,
) -> tuple[Array, ...]:
    """The results' values. `advance` is called as each block of the arrays in `work` is done."""
    client = active_client()
    with blas_threads(CPU_COUNT // min(n_threads(), sum(each.npartitions for each in work))):
        # A task that waits must hand its thread back, which only `compute` does.
        if advance is None or (client is not None and is_within_task()):
            return dask.compute(*results, optimize_graph=optimize)
        watched = list(map(receipts, work))
        if client is None:
            keys = {(each.name, *i) for each in watched for i in np.ndindex(each.numblocks)}
            with Callback(posttask=lambda key, *_: key in keys and advance()):
                return dask.compute(*results, *watched)[: len(results)]
        from distributed import as_completed, futures_of

        running = persist(*results, *watched, optimize=optimize)
        try:
            for _ in as_completed(futures_of(running[len(results) :])):
                advance()
            return dask.compute(*running[: len(results)])
        except KeyboardInterrupt:  # its traceback holds the futures, so they would run on
            client.cancel(futures_of(running))
            raise
