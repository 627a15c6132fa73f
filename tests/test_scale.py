import threading
import tracemalloc
from collections import Counter

import dask
import naive
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from numpy.testing import assert_allclose

from xrfactor import simulate


def counted(data):
    """The lazy data, and a count of how often each of its chunks has been read."""
    reads, lock = Counter(), threading.Lock()

    def read(block, block_id=None):
        with lock:
            reads[block_id] += 1
        return block

    token = f"counted-{id(reads)}"
    return data.copy(data=data.data.map_blocks(read, meta=data.data, name=token)), reads


def peak_of(function):
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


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
    model = data.factor.fit(3, solver=solver, standardize=True)
    assert set(reads.values()) == {model.n_passes}
    assert model.n_passes <= most
    assert model.solver == solver


def test_bands_count_as_passes(small_tiles):
    data, reads = counted(simulate.factor_model(100, 400, chunks={"time": 10}).data)
    assert data.factor.fit((1, 2), solver="gram").n_passes == max(reads.values()) == 5


def test_transforms_read_nothing_until_asked(field):
    data, reads = counted(field.chunk(time=20))
    model = field.factor.fit(2)
    results = [model.transform(data), model.residuals(data), model.log_likelihood(data)]
    assert not reads
    results[0].compute()
    assert set(reads.values()) == {1}


@pytest.mark.parametrize(("shape", "expected"), [((100, 5000), "gram"), ((5000, 30), "covariance")])
def test_auto_chooses_by_shape(shape, expected):
    assert simulate.factor_model(*shape).data.factor.fit(3).solver == expected


def test_auto_iterates_when_both_sides_are_long():
    assert (
        simulate.factor_model(2500, 2500, dtype="float32").data.factor.fit(3).solver == "iterative"
    )


def test_auto_gives_up_iterating_when_a_direct_solver_is_cheaper(monkeypatch):
    monkeypatch.setattr("xrfactor._linalg.plan._PREFER_DIRECT", -1)
    noise = simulate.factor_model(200, 1500, ar=()).data
    model = noise.factor.fit(3, lags=1)
    assert model.solver == "gram"
    assert model.n_passes > 4
    assert_allclose(model.loadings, noise.factor.loadings(3, lags=1, solver="gram"), atol=1e-10)


@pytest.mark.parametrize("method", ["autocov", "pca", "refined"])
@pytest.mark.parametrize("n_factors", [10, ("ratio", "ratio"), "ic_p2"])
@pytest.mark.parametrize("name", ["sst", "air", "air changes"])
def test_iterative_on_slowly_decaying_real_spectra(ostia, air, name, n_factors, method):
    air = air[:, ::2, ::2]
    data = {
        "sst": ostia.surface_temperature[:, ::2, ::3],
        "air": air,
        "air changes": air.diff("time"),
    }[name]
    model, exact = (
        data.factor.fit(n_factors, method=method, solver=s) for s in ("iterative", "gram")
    )
    assert model.solver_residual <= 1e-10
    assert_allclose(model.loadings, exact.loadings, atol=1e-8)


def test_float32_weak_modes_under_a_strong_trend(air, solver, single_precision):
    data = air[:, ::2, ::2]
    expected = naive.loadings(naive.matrix(data), [6], range(1, 6))
    assert_allclose(
        naive.matrix(data.factor.loadings(6, solver=solver), "mode").T, expected, atol=1e-4
    )


# The fainter mode's eigenvalue is 1e-11 of the first, so the naive float64 answer is itself
# good to only 1e-5.
@pytest.mark.parametrize(("weakness", "tolerance"), [(1e-1, 1e-5), (3e-3, 1e-4)])
def test_float32_smooth_field_with_a_faint_mode(solver, weakness, tolerance, single_precision):
    truth = simulate.factor_model(100, 300)
    faint = xr.dot(truth.factors * [1, 1, weakness], truth.patterns)
    data = (faint + 3e-4 * (truth.data - xr.dot(truth.factors, truth.patterns))).astype("float32")
    expected = naive.loadings(naive.matrix(data), [3], [1])
    assert_allclose(data.factor.loadings(3, lags=1, solver=solver).T, expected, atol=tolerance)


def test_iterative_says_when_it_did_not_converge(air, monkeypatch):
    monkeypatch.setattr("xrfactor._linalg.iterative.MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge.*residual"):
        model = air.diff("time").factor.fit(5, solver="iterative")
    assert model.solver_residual > 1e-10


@pytest.mark.parametrize(
    ("grid", "n_times", "order"),
    [
        ({"y": 200, "x": 400}, 200, ("time", "y", "x")),
        ({"y": 200, "x": 400}, 200, ("y", "time", "x")),
        ({"y": 10, "x": 40}, 40_000, ("x", "time", "y")),
    ],
)
def test_no_full_copy_of_data_in_memory(grid, n_times, order):
    data = simulate.factor_model(n_times, grid).data.transpose(*order)
    data = data.copy(data=np.ascontiguousarray(data))
    _, peak = peak_of(lambda: data.factor.fit(3, standardize=True))
    assert peak < 0.7 * data.nbytes


@pytest.mark.parametrize("solver", ["gram", "iterative"])
@pytest.mark.parametrize("form", ["plain", "less its mean", "less its climatology"])
def test_time_chunks_are_streamed(solver, form):
    grid = {"y": 200, "x": 500}
    data = simulate.factor_model(400, grid, chunks={"time": 10}, dtype="float32", mean=280).data
    if form == "less its mean":
        data = data - data.mean("time")
    elif form == "less its climatology":
        data = data.groupby("time.season") - data.groupby("time.season").mean()
    model, peak = peak_of(lambda: data.factor.fit(2, lags=1, solver=solver))
    assert peak < 0.9 * data.nbytes
    assert_allclose(model.loadings, data.compute().factor.loadings(2, lags=1), atol=1e-5)


@pytest.mark.parametrize("encoding", [{}, {"chunksizes": (1, 100, 200)}])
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
    monkeypatch.setattr("xrfactor._passes.meter._PATIENCE", 0)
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
    fits = [threading.Thread(target=x.factor.fit) for x in (field, field.chunk(time=9)) * 2]
    for thread in fits:
        thread.start()
    for thread in fits:
        thread.join()
    assert threadpoolctl.threadpool_info() == before
