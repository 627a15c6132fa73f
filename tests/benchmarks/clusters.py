"""A cluster beside threads, on simulated plain netCDF files that outgrow the workers' memory.

    python tests/benchmarks/clusters.py [small] [large] [traffic]

The data has the spectrum of `tests/realistic.py`. "small" and "traffic" need 4 GB of disk, and
"large" 16 GB. "traffic" counts the bytes that each pass moves, with 2 and with 8 workers.
"""

import os
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import cloudpickle
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from peers import ADVISED, on_latitudes, peak_memory
from tables import header, row

from xrfactor._passes.bands import Bands

sys.path.insert(0, str(Path(__file__).parents[1]))
from realistic import in_stretches

CASES = {"small": (8000, (180, 360), "1GiB"), "large": (14_600, (256, 512), "4GiB")}


@contextmanager
def archive(n_times, shape):
    with tempfile.TemporaryDirectory() as folder:
        for i, part in enumerate(in_stretches(n_times, shape, 100)):
            part.to_netcdf(f"{folder}/{i:03}.nc")
        os.sync()
        with xr.open_mfdataset(f"{folder}/*.nc") as files:
            yield on_latitudes(files.simulated)


@contextmanager
def cluster(n_workers, memory):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, memory_limit=memory, **loopback
        ) as workers,
        Client(workers) as client,
    ):
        yield client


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


def moved_by_workers(dask_worker):
    """Bytes so far: sent to anyone, and fetched from other workers."""
    fetched = sum(each["total"] for each in dask_worker.transfer_incoming_log)
    return dask_worker.transfer_outgoing_bytes_total, fetched


def traffic_of_each_call(data, client):
    """In MB: from the client, to the client, and between workers. The first call is the read."""
    sent = [0]
    calls = []

    def weighed(send):
        def call(*arguments, **options):
            payload = [each for each in arguments if not hasattr(each, "key")]
            sent[0] += len(cloudpickle.dumps(payload))
            return send(*arguments, **options)

        return call

    def totals():
        by_workers, between = np.sum(list(client.run(moved_by_workers).values()), axis=0)
        return np.array([sent[0], by_workers - between, between]) / 1e6

    def results(*arguments):
        before = totals()
        found = unweighed(*arguments)
        calls.append(totals() - before)
        return found

    client.submit = weighed(client.submit)
    client.scatter = weighed(client.scatter)
    unweighed = Bands.results
    Bands.results = results
    try:
        timed_fit(data)
    finally:
        Bands.results = unweighed
    return calls


def traffic():
    with archive(*CASES["small"][:2]) as data:
        by_size = []
        for n_workers in (2, 8):
            with cluster(n_workers, "1GiB") as client:
                by_size.append(traffic_of_each_call(data, client))
    header("pass", "2 workers, MB: from the client, to it, between them", "8 workers")
    for number, parts in enumerate(zip(*by_size, strict=False)):
        row(number, *(", ".join(f"{max(x, 0):.1f}" for x in each) for each in parts))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or [*CASES, "traffic"]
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
    if "traffic" in names:
        traffic()
