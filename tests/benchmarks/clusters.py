"""A cluster beside threads, on simulated plain netCDF files that outgrow the workers' memory.

    python tests/benchmarks/clusters.py [small] [large] [tall] [losses] [traffic]

The data has the spectrum of `tests/realistic.py`. "large" needs 16 GB of disk, and the others 4 GB.
"losses" takes a worker from the small fit in its sixth pass. "traffic" counts the bytes that each
of its passes moves, with 2 and with 8 workers.
"""

import itertools
import os
import signal
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr
from peers import ADVISED, on_latitudes, peak_memory
from tables import header, row

from xrfactor._passes.progress import Progress

sys.path.insert(0, str(Path(__file__).parents[1]))
import local_cluster
from realistic import in_stretches

CASES = {
    "small": (8000, (180, 360), "1GiB"),
    "large": (14_600, (256, 512), "4GiB"),
    "tall": (60_000, (90, 90), "1GiB"),
}


@contextmanager
def archive(n_times, shape):
    with tempfile.TemporaryDirectory() as folder:
        for i, part in enumerate(in_stretches(n_times, shape, 1000 if n_times > 20_000 else 100)):
            part.to_netcdf(f"{folder}/{i:03}.nc")
        os.sync()
        with xr.open_mfdataset(f"{folder}/*.nc") as files:
            yield on_latitudes(files.simulated)


def cluster(n_workers, memory):
    return local_cluster.cluster(is_default=True, n_workers=n_workers, memory_limit=memory)


def timed_fit(data):
    start = time.perf_counter()
    model = data.factor.fit(10, progress=False, **ADVISED)
    return model, time.perf_counter() - start


def against_threads(n_times, shape, memory):
    with archive(n_times, shape) as data:
        expected, of_threads = timed_fit(data)
        with cluster(2, memory) as client:
            before = set(client.nthreads())
            model, seconds = timed_fit(data)
            events = [event for topic in before for _, event in client.get_events(topic)]
            n_paused = sum(event.get("status") == "paused" for event in events)
            row(
                f"{n_times:,} x {data[0].size:,}, two workers of {memory}",
                f"{of_threads:.0f}, {seconds:.0f}",
                f"{seconds / of_threads:.2f}",
                f"{expected.n_passes}, {model.n_passes}",
                f"{max(client.run(peak_memory).values()):.2f}",
                f"{n_paused}, {len(before - set(client.nthreads()))}",
                f"{float(abs(model.loadings - expected.loadings).max()):.0e}",
            )


def bytes_fetched(dask_worker):
    """From other workers, so far."""
    return sum(each["total"] for each in dask_worker.transfer_incoming_log)


def around_each_pass(before, after):
    """Calls these around each pass over lazy data, of which the read is the first."""
    reading = Progress.reading
    own = []

    @contextmanager
    def watched(progress, *arguments):
        own.append(progress)
        if progress is not own[0]:
            yield None
            return
        before()
        with reading(progress, *arguments) as advance:
            yield advance
        after()

    return patch.object(Progress, "reading", watched)


def fit_with_loss(data, lose):
    passes = itertools.count()
    with (
        cluster(2, "1GiB") as client,
        around_each_pass(lambda: next(passes) == 6 and lose(client, min(client.nthreads())), list),
    ):
        before = set(client.nthreads())
        model, seconds = timed_fit(data)
        return model, seconds, len(before - set(client.nthreads()))


def losses():
    events = {
        "none": lambda client, worker: None,
        "retired": lambda client, worker: client.retire_workers([worker], close_workers=True),
        "killed": lambda client, worker: os.kill(client.run(os.getpid)[worker], signal.SIGKILL),
    }
    header("one of two workers", "seconds", "ratio", "workers lost", "difference")
    with archive(*CASES["small"][:2]) as data:
        fits = {name: fit_with_loss(data, lose) for name, lose in events.items()}
    calm, calm_seconds, _ = fits["none"]
    for name, (model, seconds, n_lost) in fits.items():
        difference = float(abs(model.loadings - calm.loadings).max())
        row(name, f"{seconds:.0f}", f"{seconds / calm_seconds:.2f}", n_lost, f"{difference:.0e}")


def traffic_of_each_call(data, client):
    """For each pass: its tasks, and the MB that it moves between workers."""
    totals = []

    def count():
        n_bytes = sum(client.run(bytes_fetched).values())
        totals.append([client.cluster.scheduler.n_tasks, n_bytes / 1e6])

    with around_each_pass(count, count):
        timed_fit(data)
    return np.diff(totals, axis=0)[::2]


def traffic():
    with archive(*CASES["small"][:2]) as data:
        by_size = []
        for n_workers in (2, 8):
            with cluster(n_workers, "1GiB") as client:
                by_size.append(traffic_of_each_call(data, client))
    header("pass", "2 workers: tasks, MB between them", "8 workers")
    for number, parts in enumerate(zip(*by_size, strict=False)):
        row(number, *(", ".join(f"{max(x, 0):.0f}" for x in each) for each in parts))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or [*CASES, "losses", "traffic"]
    header(
        "case",
        "seconds: threads, cluster",
        "ratio",
        "reads",
        "peak GiB a worker",
        "paused, restarted",
        "difference",
    )
    for name in filter(CASES.__contains__, names):
        against_threads(*CASES[name])
    if "losses" in names:
        losses()
    if "traffic" in names:
        traffic()
