import os
import signal

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from numpy.testing import assert_allclose

from xrfactor import simulate


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    data = simulate.factor_model(240, {"lat": 40, "lon": 100}, mean=280).data
    for i in range(6):
        data[40 * i : 40 * i + 40].to_netcdf(folder / f"{i}.nc")
    with xr.open_mfdataset(f"{folder}/*.nc") as dataset:
        yield dataset.simulated, data


@pytest.mark.parametrize("solver", ["gram", "iterative"])
def test_an_archive_less_its_mean_on_a_cluster(client, archive, solver, capsys):
    lazy, data = archive
    with dask.config.set(scheduler=client), client.as_current():
        model = (lazy - lazy.mean("time")).factor.fit(3, solver=solver, progress=True)
        distances = model.mahalanobis(lazy - 280).compute()
    expected = (data - data.mean("time")).factor.fit(3)
    assert_allclose(model.loadings, expected.loadings, atol=1e-9)
    assert_allclose(distances, expected.mahalanobis(data - 280))
    assert "pass" in capsys.readouterr().err


def test_persisted_data(client, field, solver):
    with dask.config.set(scheduler=client), client.as_current():
        model = field.chunk(time=20).persist().factor.fit(2, solver=solver)
    assert_allclose(model.loadings, field.factor.loadings(2), atol=1e-8)


class Traffic(SchedulerPlugin):
    """Adds up the results that clients wait for, and counts the tasks."""

    def __init__(self):
        self.fetched = self.tasks = 0

    def start(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "memory":
            task = self.scheduler.tasks[key]
            self.tasks += 1
            self.fetched += task.nbytes * bool(task.who_wants)


def test_the_cube_stays_on_the_workers(client, archive):
    lazy, data = archive
    traffic, scheduler = Traffic(), client.cluster.scheduler
    traffic.start(scheduler)
    scheduler.add_plugin(traffic, name="traffic")
    with dask.config.set(scheduler=client), client.as_current():
        lazy.factor.fit(3, solver="gram")
    scheduler.remove_plugin("traffic")
    assert 0 < traffic.fetched < data.nbytes / 4
    assert traffic.tasks < 300


@pytest.mark.parametrize("solver", ["gram", "iterative"])
def test_a_worker_killed_in_mid_fit_changes_nothing(client, archive, solver, tmp_path):
    lazy, _ = archive
    first, second, here = tmp_path / "read", tmp_path / "killed", os.getpid()

    def die_on_the_second_pass(block, block_id=None):
        if block_id[0] == 3 and os.getpid() != here and not second.exists():
            if first.exists():
                second.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            first.touch()
        return block

    fatal = lazy.copy(data=lazy.data.map_blocks(die_on_the_second_pass, meta=np.empty((0, 0, 0))))
    with dask.config.set(scheduler=client), client.as_current():
        client.wait_for_workers(2)
        model, calm = (each.factor.fit(3, solver=solver) for each in (fatal, lazy))
    assert second.exists()
    assert_allclose(model.loadings, calm.loadings, atol=1e-13)


def test_the_process_scheduler(field):
    with dask.config.set(scheduler="processes", num_workers=2):
        model = field.chunk(time=40).factor.fit(2, solver="covariance")
    assert_allclose(model.loadings, field.factor.loadings(2), atol=1e-8)
