import asyncio
import errno
import gc
import os
import pickle
import signal
import sys
import time
import uuid
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from local_cluster import cluster
from numpy.testing import assert_allclose

from xrfactor import fit, simulate
from xrfactor._linalg import kernels
from xrfactor._linalg.panel import Panel
from xrfactor._passes import cache, filed_block

pytestmark = pytest.mark.slow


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
@pytest.mark.parametrize("cache", [None, False])
def test_an_archive_less_its_mean_on_a_cluster(client, archive, solver, cache, capsys):
    lazy, data = archive
    with dask.config.set(scheduler=client), client.as_current():
        model = (lazy - lazy.mean("time")).factor.fit(3, solver=solver, progress=True, cache=cache)
        distances = model.mahalanobis(lazy - 280).compute()
    expected = (data - data.mean("time")).factor.fit(3)
    assert_allclose(model.loadings, expected.loadings, atol=1e-9)
    assert_allclose(distances, expected.mahalanobis(data - 280))
    assert "pass" in capsys.readouterr().err


def test_persisted_data(client, field, solver):
    with dask.config.set(scheduler=client), client.as_current():
        model = field.chunk(time=20).persist().factor.fit(2, solver=solver)
    assert_allclose(model.loadings, field.factor.loadings(2), atol=1e-8)


@pytest.mark.parametrize("cache", [None, False])
def test_the_cube_stays_on_the_workers(client, archive, cache, monkeypatch):
    lazy, data = archive
    fetched, gather, scheduler = [], client.gather, client.cluster.scheduler

    def weigh(*arguments, **options):
        results = gather(*arguments, **options)
        fetched.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(client, "gather", weigh)
    before = scheduler.n_tasks
    with dask.config.set(scheduler=client), client.as_current():
        lazy.factor.fit(3, solver="gram", cache=cache)
    n, p = len(data), data[0].size
    first_pass = n * n + n * 256 + 6 * p  # G, the sampled series, and each cell's moments
    last_pass = (7 * 3 + 6) * p  # for each cell, seven sums for each factor and six of its own
    assert data[0].nbytes < sum(fetched) < 1.01 * 8 * (first_pass + last_pass)
    assert 0 < scheduler.n_tasks - before < 300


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
        model, calm = (each.factor.fit(3, solver=solver, cache=False) for each in (fatal, lazy))
    assert second.exists()
    assert_allclose(model.loadings, calm.loadings, atol=1e-13)


@pytest.mark.parametrize("cache", [None, False])
def test_the_process_scheduler(field, cache):
    with dask.config.set(scheduler="processes", num_workers=2):
        model = (field.chunk(time=40) + 1).factor.fit(2, solver="covariance", cache=cache)
    assert_allclose(model.loadings, field.factor.loadings(2), atol=1e-8)


@pytest.mark.parametrize("form", ["plain", "less its mean"])
@pytest.mark.parametrize("cache", [None, False])
def test_the_inputs_retries_hold(client, field, tmp_path, form, cache, place):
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
        model = flaky.factor.fit(2, cache=cache)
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


def logged(lazy, folder):
    """The same data, which leaves a file for each read of a chunk."""

    def read(block, block_id=None):
        (folder / f"{block_id[0]}-{uuid.uuid4()}").touch()
        return block

    return lazy.copy(
        data=lazy.data.map_blocks(read, meta=np.empty((0,) * lazy.ndim))
    ).drop_encoding()


def held_by(client):
    """The copies on the workers, once they have had time to let go."""
    for _ in range(100):
        if not (keys := [key for key in client.who_has() if "kept" in str(key)]):
            break
        time.sleep(0.1)
    return keys


@pytest.fixture(params=["in memory", "in files", "in files, by rows"])
def place(request, monkeypatch):
    if request.param != "in memory":
        monkeypatch.setattr("xrfactor._passes.cache._SHARE_OF_WORKERS", 0)
    if request.param == "in files, by rows":  # as for a long record
        monkeypatch.setattr("xrfactor._linalg.solvers.plan.TALLEST_COLUMN", 0)


@pytest.mark.parametrize("solver", ["covariance", "iterative"])
@pytest.mark.parametrize("chunks", [{"time": 900}, {"member": 1, "cell": 5}], ids=str)
def test_a_record_of_many_rows_is_read_once(in_files, tmp_path, solver, chunks):
    values = simulate.factor_model(34_000, {"cell": 12}).data.drop_vars("time")
    data = values.coarsen(time=17_000).construct(time=("member", "time"))
    data = data.assign_coords(time=np.arange(17_000))
    lazy = logged(data.chunk(chunks), tmp_path)
    options = {"member_dim": "member", "trend": 1, "solver": solver}
    model = lazy.factor.fit(3, **options)
    assert len(list(tmp_path.iterdir())) == lazy.data.npartitions
    assert_allclose(model.loadings, data.factor.loadings(3, **options), atol=1e-8)


@pytest.mark.parametrize("solver", ["gram", "iterative"])
def test_the_workers_read_once_and_let_go(client, archive, tmp_path, solver, place):
    lazy, data = archive
    with dask.config.set(scheduler=client), client.as_current():
        model = logged(lazy, tmp_path).factor.fit(3, solver=solver)
    assert len(list(tmp_path.iterdir())) == 6
    assert model.n_passes == 1
    assert not held_by(client)
    assert_allclose(model.loadings, data.factor.loadings(3), atol=1e-9)


def test_a_failed_fit_lets_go_but_not_of_the_callers_data(client, archive):
    with dask.config.set(scheduler=client), client.as_current():
        theirs = (archive[0] + np.inf).persist()
        with pytest.raises(ValueError, match="infinite") as held_frames:
            theirs.factor.fit(3, cache=True)
        assert not held_by(client), held_frames
        assert np.isinf(theirs).all()


def test_what_a_killed_worker_kept_is_read_again(client, archive, tmp_path, monkeypatch, place):
    lazy, data = archive
    products = Panel.products

    def kill_before_the_last_pass(*arguments):
        holder = next(each[0] for key, each in client.who_has().items() if "kept" in str(key))
        os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return products(*arguments)

    with dask.config.set(scheduler=client), client.as_current(), monkeypatch.context() as patch:
        client.wait_for_workers(2)
        patch.setattr(Panel, "products", kill_before_the_last_pass)
        model = logged(lazy, tmp_path).factor.fit(3, solver="gram")
    assert len(list(tmp_path.iterdir())) > 6
    assert_allclose(model.loadings, data.factor.loadings(3), atol=1e-9)


def test_workers_without_room_read_again(archive, tmp_path, monkeypatch):
    monkeypatch.setattr("xrfactor._passes.cache._SHARE_OF_WORKERS", 0)
    with (
        dask.config.set({"distributed.worker.memory.max-spill": "1MB"}),
        cluster(n_workers=1) as client,
        dask.config.set(scheduler=client),
        pytest.warns(UserWarning, match="cannot hold or spill"),
    ):
        model = logged(archive[0], tmp_path).factor.fit(3, cache=True)
    assert len(list(tmp_path.iterdir())) == 6 * model.n_passes > 6


def test_gaps_and_local_noise_on_a_cluster(client, archive):
    lazy, data = (each[:, :20].where(archive[1][:, :20] < 285) for each in archive)
    with dask.config.set(scheduler=client), client.as_current():
        model = lazy.factor.fit(3, noise="local")
        results = dask.compute(model.fill(lazy[:50]), model.log_likelihood(lazy[:50]))
    expected = data.factor.fit(3, noise="local")
    assert_allclose(results[0], expected.fill(data[:50]))
    assert_allclose(results[1], expected.log_likelihood(data[:50]))


@pytest.fixture
def in_files(client, monkeypatch):
    monkeypatch.setattr("xrfactor._passes.cache._SHARE_OF_WORKERS", 0)
    with dask.config.set(scheduler=client), client.as_current():
        client.wait_for_workers(2)
        yield


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "iterative", "trend": 1, "halflife": 50, "robust": True},
        {"noise": "auto", "method": "refined"},
        {"noise": "local", "n_factors": "test"},
        {"solver": "gram", "missing": "drop", "noise": "correlated"},
    ],
    ids=str,
)
def test_files_serve_every_pass_in_one_read(in_files, tmp_path, options):
    values = simulate.factor_model(120, {"y": 12, "x": 20}).data.drop_vars("time")
    values = (
        values.where((values < 3.5) | (values.y > 5))
        .coarsen(time=60)
        .construct(time=("member", "time"))
    )
    values = values.assign_coords(time=np.arange(60))[:, ::-1]
    data = xr.Dataset({"u": values[:, :, 1:], "v": values[:, :, 0].rename(x="z").drop_vars("y")})
    data["w"] = data.v.mean("z") ** 2
    lazy = data.chunk(time=25, x=7)
    lazy["u"] = logged(lazy.u, tmp_path)
    options = {"n_factors": 3, "member_dim": "member"} | options
    model, expected = (each.factor.fit(**options) for each in (lazy, data))
    assert len(list(tmp_path.iterdir())) == lazy.u.data.npartitions
    assert model.n_passes == 1
    for result in (lambda m: m.covariance("u", "v"), lambda m: m.forecast(2, dynamics="field")):
        xr.testing.assert_allclose(result(model), result(expected), atol=1e-6)


@pytest.mark.parametrize("when", ["reading", "in a pass"])
def test_files_outlive_a_worker(in_files, client, archive, tmp_path, monkeypatch, when):
    lazy, data = archive
    mark = tmp_path / "killed"

    def die_once(block):
        if not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    if when == "reading":
        lazy = lazy.copy(data=lazy.data.map_blocks(die_once, meta=np.empty((0, 0, 0))))
    else:
        real = kernels.gram_times
        monkeypatch.setattr(kernels, "gram_times", lambda z, **rest: real(die_once(z), **rest))
    model = lazy.factor.fit(3, solver="iterative")
    assert mark.exists()
    monkeypatch.undo()
    assert_allclose(model.loadings, data.factor.loadings(3), atol=1e-9)


def test_a_failed_fit_closes_the_workers_files(in_files, client, archive):
    with pytest.raises(ValueError, match="infinite") as held_frames:
        (archive[0] + np.inf).factor.fit(3)
    assert not held_by(client), held_frames
    time.sleep(0.5)  # the workers let go after the scheduler
    client.run(gc.collect)
    assert not any(client.run(lambda: len(filed_block._OPEN_FILES)).values())


def test_the_scheduler_knows_a_filed_blocks_size_and_the_worker_does_not_spill_it(client):
    block = client.submit(lambda: filed_block.filed_on_worker(np.ones(10**6)))
    client.submit(len, [block]).result()
    assert client.nbytes([block.key], summary=False)[block.key] == pytest.approx(8e6, rel=1e-3)
    key = block.key
    weights = client.run(lambda dask_worker: dask_worker.data.fast.weights.get(key, 0))
    assert max(weights.values()) < 1000
    for worker in client.nthreads():  # one of them has to fetch it
        found = client.submit(lambda x: (type(x), np.sum(x)), block, workers=[worker], pure=False)
        assert found.result() == (filed_block.FiledBlock, 1e6)


@pytest.mark.parametrize("kind", [OSError, TimeoutError, RuntimeError])
def test_a_stores_error_is_raised_as_it_is(in_files, archive, tmp_path, kind):
    def read(block, block_id=None):
        if block_id[0] == 4:
            (tmp_path / uuid.uuid4().hex).touch()
            raise kind("the store did not answer")
        return block

    lazy = archive[0]
    with pytest.raises(kind, match="the store did not answer"):
        lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data)).factor.fit(2)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("when", ["reading", "restoring"])
def test_a_full_disk_costs_only_time(archive, monkeypatch, when):
    lazy, data = archive
    products = Panel.products

    def fill_disk():
        def full(**_):
            raise OSError(errno.ENOSPC, "No space left on device")

        filed_block.tempfile = SimpleNamespace(TemporaryFile=full)

    def lose_a_worker(*arguments):
        if len(client.nthreads()) == 2:
            client.run(fill_disk)
            holder = next(each[0] for key, each in client.who_has().items() if "kept" in str(key))
            client.cluster.sync(client.cluster.scheduler.remove_worker, holder, stimulus_id="lost")
        return products(*arguments)

    monkeypatch.setattr("xrfactor._passes.cache._SHARE_OF_WORKERS", 0)
    with (
        cluster(n_workers=2) as client,
        dask.config.set(scheduler=client),
        monkeypatch.context() as patch,
    ):
        if when == "reading":
            client.run(fill_disk)
        else:
            patch.setattr(Panel, "products", lose_a_worker)
        with pytest.warns(UserWarning, match="cache=True cannot be met.*No space left"):
            model = lazy.factor.fit(3, solver="gram", cache=True)
    assert_allclose(model.loadings, data.factor.loadings(3), atol=1e-9)


def test_files_within_a_task(archive):
    def job(data):
        cache._SHARE_OF_WORKERS = 0
        return fit(data.chunk(time=40) + 1, 2).loadings

    with cluster(n_workers=1) as client:
        loadings = client.submit(job, archive[1][:, :5]).result(60)
    assert_allclose(loadings, archive[1][:, :5].factor.loadings(2), atol=1e-8)


def test_an_interrupt_ends_the_tasks_under_a_progress_bar(client, field, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    slow = field.chunk(time=1)
    slow = slow.copy(data=slow.data.map_blocks(lambda x: time.sleep(0.3) or x, meta=slow.data))
    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with dask.config.set(scheduler=client), client.as_current():
        with pytest.raises(KeyboardInterrupt) as held_frames:
            slow.factor.fit(2, cache=False, progress=True)
        time.sleep(2)
        assert not any(client.processing().values()), held_frames


def test_an_asynchronous_client_is_told_what_to_do(field):
    async def main():
        async with Client(client_address, asynchronous=True):
            with pytest.raises(RuntimeError, match=r"asyncio\.to_thread"):
                field.chunk(time=20).factor.fit(2)
            return await asyncio.to_thread(field.chunk(time=20).factor.fit, 2)

    with cluster(n_workers=1) as client:
        client_address = client.scheduler.address
        assert_allclose(asyncio.run(main()).loadings, field.factor.loadings(2), atol=1e-8)


def test_files_serve_the_bootstrap_and_loadings_per_axis(in_files, archive):
    lazy, data = (each[:, :12, :30] for each in archive)
    models = [each.factor.fit({"lat": 1, "lon": 2}) for each in (lazy, data)]
    assert_allclose(*(each.loadings for each in models), atol=1e-7)
    intervals = [each.factor.fit(2).bootstrap(3).loadings for each in (lazy, data)]
    assert_allclose(*intervals, atol=1e-7)


def test_a_hindcast_and_a_warning_of_unlike_data_come_back(client, archive):
    lazy, data = archive
    model = data.factor.fit(3, trend=1)
    with dask.config.set(scheduler=client), client.as_current():
        assert_allclose(model.hindcast(lazy, 2), model.hindcast(data, 2))
        with pytest.warns(UserWarning, match="anomalies=True"):
            model.transform(lazy - 280).compute()
            time.sleep(1)  # the warning travels apart from the result
