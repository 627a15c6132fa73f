"""Whole time series of chosen cells, wherever they lie in the data."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.adjusted import Adjusted, FittedBaseline
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import in_threads
from xrfactor._passes.threads import within_blas_limit
from xrfactor._passes.tiling import local_threads


class Job(NamedTuple):
    """A kernel that turns the (cells, rows) values of some cells into a matrix of this shape."""

    cells: Array  # ascending
    kernel: Callable[[Array], Array]
    shape: tuple[int, int]


def _taken(source: Source, cells: Array) -> Any:
    """(cells, *lead), lazy on lazy input."""
    parts = []
    for array, offset, width in zip(source.arrays, source.offsets, source.widths, strict=True):
        own = cells[(cells >= offset) & (cells < offset + width)] - offset
        if not len(own):
            continue
        array = array if array.ndim > source.n_lead else array[..., None]
        index = (slice(None),) * source.n_lead + np.unravel_index(own, array.shape[source.n_lead :])
        parts.append(array.vindex[index] if source.is_lazy else np.moveaxis(array[index], -1, 0))
    if source.is_lazy:
        return da.concatenate(parts).rechunk(-1, method="tasks")
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _in_row_order(
    kernel: Callable[[Array], Array], order: Array, baseline: FittedBaseline | None, values: Any
) -> Array:
    values = np.asarray(values).reshape(len(values), -1)
    values = values if (np.diff(order) == 1).all() else values[:, order]
    return kernel(baseline.applied_to(values.T).T if baseline else values)


def run_jobs(data: Adjusted, jobs: Iterable[Job]) -> Iterator[Array]:
    """Each job's result. A few run at a time, which bounds the memory whatever the chunks."""
    source = data.source
    order = source.stored_order
    pending = iter(jobs)
    passes = 0 if source.is_copy else 1

    def work(job: Job) -> Callable[[Any], Array]:
        baseline = data.baseline and data.baseline.part(cells=job.cells)
        return partial(_in_row_order, job.kernel, order, baseline)

    def run(job: Job) -> Array:
        return work(job)(_taken(source, job.cells))

    def lazily(job: Job) -> da.Array:
        return da.blockwise(
            partial(within_blas_limit, work(job)),
            (-2, -1),
            _taken(source, job.cells),
            tuple(range(1 + source.n_lead)),
            new_axes=dict(zip((-2, -1), job.shape, strict=True)),
            concatenate=True,
            name=scheduler.new_name("xrfactor"),
            meta=np.empty((0, 0)),
        )

    if not source.is_lazy:
        with source.progress.reading(0, passes):
            while wave := list(islice(pending, 4 * local_threads())):
                yield from in_threads(run, [(job,) for job in wave])
        return
    while wave := list(islice(pending, scheduler.n_threads())):
        with source.progress.reading(len(wave), passes) as advance:
            results = list(map(lazily, wave))
            yield from scheduler.compute(results, results, advance)


def load_cells(data: Adjusted, cells: Array) -> Array:
    """The (rows, cells) values in float64, with the gaps as they are. `cells` ascend."""
    (values,) = run_jobs(data, [Job(cells, np.asarray, (len(cells), data.n_rows))])
    return values.T.astype(float, order="C")
