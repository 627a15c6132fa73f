"""Fits on a cluster whose workers come and go."""

import itertools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed.core import Status
from local_cluster import cluster
from numpy.testing import assert_allclose

from xrfactor import simulate
from xrfactor._passes.progress import Progress

pytestmark = pytest.mark.slow

OPTIONS = {"solver": "iterative", "trend": 1}


@pytest.fixture(scope="module")
def data():
    return simulate.factor_model(240, {"lat": 40, "lon": 100}).data


@pytest.fixture(autouse=True)
def in_files(monkeypatch):
    monkeypatch.setattr("xrfactor._passes.cache._SHARE_OF_WORKERS", 0)


def slow_to_read(data, seconds):
    def read(block):
        time.sleep(seconds)
        return block

    lazy = data.chunk(time=10)
    return lazy.copy(data=lazy.data.map_blocks(read, meta=np.empty((0, 0, 0))))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def set_status(client, worker, status):
    client.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=[worker])


def happen(event, client, rng):
    """A pause ends after a while: dask leaves a paused worker the last task that it was given."""
    scheduler = client.cluster.scheduler
    before = set(scheduler.workers)
    worker = str(rng.choice(sorted(before)))
    if event == "join":
        client.cluster.scale(len(client.cluster.worker_spec) + 1)
        wait_until(lambda: set(scheduler.workers) - before)
    elif event == "pause":
        set_status(client, worker, Status.paused)
        time.sleep(2)
        set_status(client, worker, Status.running)
    elif event == "retire":
        assert client.retire_workers([worker], close_workers=True)
    else:
        os.kill(client.run(os.getpid, workers=[worker])[worker], signal.SIGKILL)
        wait_until(lambda: worker not in scheduler.workers)


@pytest.mark.parametrize("seed", range(4))
def test_workers_join_pause_retire_and_die(data, monkeypatch, seed):
    """Each event comes once. The seeds take turns at which comes in the read, which is pass 0."""
    rng = np.random.default_rng(seed)
    events = np.roll(["join", "pause", "retire", "kill"], seed)
    event_of_pass = dict(zip([0, *rng.choice(range(1, 6), 3, replace=False)], events, strict=True))
    expected = data.factor.loadings(3, **OPTIONS)
    passes = itertools.count()
    reading = Progress.reading
    happened = []

    def later(event, delay):
        time.sleep(delay)
        happen(event, client, rng)

    def with_event(*arguments):
        number = next(passes)
        if number in event_of_pass:
            if happened:
                happened[-1].result(60)
            delay = rng.uniform(0, 0.1 if number else 1.5)
            happened.append(pool.submit(later, event_of_pass[number], delay))
        return reading(*arguments)

    monkeypatch.setattr(Progress, "reading", with_event)
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),  # the test does that
        cluster(n_workers=3, is_default=True) as client,
        ThreadPoolExecutor(2) as pool,
    ):
        fit = pool.submit(slow_to_read(data, 0.2).factor.fit, 3, **OPTIONS)
        try:
            model = fit.result(120)
        except TimeoutError:
            client.close()  # which ends the fit's thread
            raise
        assert [each.result(60) for each in happened] == [None] * 4
    assert_allclose(model.loadings, expected, atol=1e-9)


def test_an_adaptive_cluster_grows_for_a_fit(data):
    with cluster(n_workers=0, is_default=True) as client:
        client.cluster.adapt(minimum=0, maximum=3, target_duration="1s")
        model = slow_to_read(data, 0.5).factor.fit(3, **OPTIONS)
        n_executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(count > 10 for count in n_executed.values()) > 1
    assert_allclose(model.loadings, data.factor.loadings(3, **OPTIONS), atol=1e-9)


def test_a_worker_that_stays_paused_is_left_out(data):
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        cluster(n_workers=2, is_default=True) as client,
    ):
        set_status(client, min(client.nthreads()), Status.paused)
        wait_until(lambda: len(client.cluster.scheduler.running) == 1)
        loadings = data.chunk(time=10).factor.loadings(3, cache=True, **OPTIONS)
    assert_allclose(loadings, data.factor.loadings(3, **OPTIONS), atol=1e-9)
