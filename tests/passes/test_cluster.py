import os
import signal
import sys
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from numpy.testing import assert_allclose

from xrfactor import fit, simulate

pytestmark = pytest.mark.slow


@contextmanager
def cluster(**options):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(threads_per_worker=1, processes=True, **loopback, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster(n_workers=2) as client:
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


@pytest.mark.parametrize("form", ["plain", "less its mean"])
def test_the_inputs_retries_hold(client, field, tmp_path, form):
    def fail_every_other_time(block, block_id=None):
        mark = tmp_path / str(block_id)
        if not mark.exists():
            mark.touch()
            raise OSError("transient")
        mark.unlink()
        return block

    lazy = field.chunk(time=20)
    with dask.annotate(retries=1):
        flaky = lazy.copy(data=lazy.data.map_blocks(fail_every_other_time, meta=lazy.data))
    flaky = flaky if form == "plain" else flaky - flaky.mean("time")
    # Dask's manual asks for this wherever there are annotations.
    with dask.config.set({"scheduler": client, "optimization.fuse.active": False}):
        model = flaky.factor.fit(2)
    assert_allclose(model.loadings, field.factor.loadings(2), atol=1e-8)


def test_a_fit_within_a_task_gives_its_thread_back(field):
    def job(data):
        return fit(data.chunk(time=20) + 1, 2, progress=True).loadings

    with cluster(n_workers=1) as client:
        loadings = client.submit(job, field).result(60)
    assert_allclose(loadings, field.factor.loadings(2), atol=1e-8)


def test_a_worker_without_the_package_is_named(field):
    def uninstall():
        for name in [name for name in sys.modules if name.startswith("xrfactor")]:
            del sys.modules[name]
        sys.modules["xrfactor"] = None

    with cluster(n_workers=1) as client, dask.config.set(scheduler=client):
        (address,) = client.run(uninstall)
        with pytest.raises(ImportError, match=f"{address}.*Install this version of xrfactor"):
            field.chunk(time=20).factor.fit(2)
