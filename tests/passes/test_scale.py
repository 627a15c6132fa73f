import threading

import dask
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from numpy.testing import assert_allclose
from probes import counted, peak_of

from xrfactor import simulate


@pytest.mark.parametrize(
    ("solver", "chunks", "most"),
    [
        ("gram", {"cell": 50}, 2),
        ("gram", {"time": 50}, 2),
        ("covariance", {"time": 50}, 3),
        ("iterative", {"time": 50}, 14),
    ],
)
def test_the_number_of_passes(solver, chunks, most):
    data, reads = counted(simulate.factor_model(400, 300, chunks=chunks).data)
    model = data.factor.fit(3, solver=solver, standardize=True, cache=False)
    assert set(reads.values()) == {model.n_passes}
    assert model.n_passes <= most
    assert model.solver == solver


def test_bands_count_as_passes(small_tiles):
    data, reads = counted(simulate.factor_model(100, 400, chunks={"time": 10}).data)
    assert data.factor.fit((1, 2), solver="gram", cache=False).n_passes == max(reads.values()) == 5


def test_transforms_read_nothing_until_asked(field):
    data, reads = counted(field.chunk(time=20))
    model = field.factor.fit(2)
    results = [model.transform(data), model.residuals(data), model.log_likelihood(data)]
    assert not reads
    results[0].compute()
    assert set(reads.values()) == {1}


@pytest.mark.parametrize(
    ("grid", "n_times", "order"),
    [
        ({"y": 200, "x": 400}, 200, ("time", "y", "x")),
        ({"y": 200, "x": 400}, 200, ("y", "time", "x")),
        ({"y": 10, "x": 40}, 40_000, ("x", "time", "y")),
    ],
)
@pytest.mark.slow
def test_no_full_copy_of_data_in_memory(grid, n_times, order):
    data = simulate.factor_model(n_times, grid).data.transpose(*order)
    data = data.copy(data=np.ascontiguousarray(data))
    _, peak = peak_of(lambda: data.factor.fit(3, standardize=True))
    assert peak < 0.7 * data.nbytes


@pytest.mark.parametrize("solver", ["gram", "iterative"])
@pytest.mark.parametrize("cache", [None, False])
@pytest.mark.parametrize("form", ["plain", "less its mean", "less its climatology"])
@pytest.mark.slow
def test_time_chunks_are_streamed(solver, form, cache):
    grid = {"y": 200, "x": 500}
    data = simulate.factor_model(400, grid, chunks={"time": 10}, dtype="float32", mean=280).data
    if form == "less its mean":
        data = data - data.mean("time")
    elif form == "less its climatology":
        data = data.groupby("time.season") - data.groupby("time.season").mean()
    model, peak = peak_of(lambda: data.factor.fit(2, lags=1, solver=solver, cache=cache))
    assert peak < 0.9 * data.nbytes
    assert_allclose(model.loadings, data.compute().factor.loadings(2, lags=1), atol=1e-5)


@pytest.mark.parametrize("encoding", [{}, {"chunksizes": (1, 100, 200)}])
@pytest.mark.slow
def test_a_large_file_opened_without_chunks_is_streamed(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr("xrfactor._labels.ingest.MERGED_TILE", 2**22)
    data = simulate.factor_model(600, {"y": 100, "x": 200}).data
    data.to_netcdf(tmp_path / "large.nc", encoding={"simulated": encoding})
    with xr.open_dataarray(tmp_path / "large.nc") as opened:
        model, peak = peak_of(lambda: opened.factor.fit(3))
        assert model.residuals().chunks is not None
    assert peak < 0.8 * data.nbytes
    assert_allclose(model.loadings, data.factor.loadings(3), atol=1e-9)


@pytest.mark.parametrize(
    ("solver", "shape"), [("covariance", (100, 1_000_000)), ("gram", (1_000_000, 100))]
)
def test_what_cannot_fit_in_memory_is_refused_at_once(solver, shape):
    data, reads = counted(xr.DataArray(dask.array.zeros(shape), dims=("time", "cell")))
    with pytest.raises(MemoryError, match=r"1,000,000.*TiB.*iterative"):
        data.factor.fit(3, solver=solver)
    assert not reads


@pytest.mark.parametrize("chunks", [None, {"time": 20}])
def test_progress_shows_only_when_asked_or_watched(field, capsys, monkeypatch, chunks):
    data = field.chunk(chunks) if chunks else field
    monkeypatch.setattr("xrfactor._passes.progress._PATIENCE", 0)
    data.factor.fit(2)
    assert capsys.readouterr() == ("", "")
    data.factor.fit(2, progress=True)
    assert "pass 2" in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    data.factor.fit(2, progress=False)
    assert capsys.readouterr() == ("", "")
    data.factor.fit(2)
    assert "pass 1" in capsys.readouterr().err


def test_blas_threads_are_restored(field, small_tiles):
    before = threadpoolctl.threadpool_info()
    for _ in range(5):
        field.chunk(lat=1).factor.fit(2)
        assert threadpoolctl.threadpool_info() == before
    fits = [threading.Thread(target=x.factor.fit) for x in (field, field.chunk(time=9)) * 2]
    for thread in fits:
        thread.start()
    for thread in fits:
        thread.join()
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.slow
def test_local_noise_streams(monkeypatch):
    monkeypatch.setattr("xrfactor._statistics.noise.local._BAND_VALUES", 2**20)
    data = simulate.factor_model(3000, {"y": 200, "x": 100}, chunks={"time": 50}).data
    _, peak = peak_of(lambda: data.factor.fit(3, noise="local", solver="iterative"))
    assert peak < 0.5 * data.nbytes
