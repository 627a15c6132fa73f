"""Lazy results suit Zarr, and their graphs grow in layers, not task by task."""

import pickle

import pytest
import xarray as xr
from grids import with_gaps

from xrfactor import simulate


def is_regular(result):
    return all(len(set(each[:-1])) <= 1 and each[-1] <= each[0] for each in result.chunks)


def test_the_chunks_that_we_choose_suit_zarr(tmp_path):
    data = simulate.factor_model(60, {"lat": 73, "lon": 144}).data
    model = data.factor.fit(2)
    factors = xr.DataArray([[1.0, 2.0]] * 4001, dims=("time", "mode"))
    results = [
        model.precision(),
        model.covariance(),
        model.inverse_transform(factors.chunk()),
        model.inverse_transform(xr.concat([factors] * 7, "time")),
        model.hindcast(data.chunk(time=7), 17),
        data.factor.autocovariance(2),
    ]
    assert all(map(is_regular, results))
    results[0].to_zarr(tmp_path / "precision.zarr", compute=False, consolidated=False)


@pytest.mark.parametrize("noise", ["grouped", "local"])
def test_results_by_row_keep_the_chunks_of_the_data(field, noise, monkeypatch):
    monkeypatch.setattr("xrfactor._passes.rows.ROWS_IN_MEMORY", 7 * 30)
    model = field.factor.fit(2, noise=noise)
    lazy = field.chunk(time=25)
    for method in (model.transform, model.mahalanobis, model.fill, model.fill_error):
        assert method(lazy).chunksizes["time"] == lazy.chunksizes["time"]


@pytest.mark.parametrize("method", ["transform", "fill", "residuals", "log_likelihood"])
@pytest.mark.slow
def test_the_number_of_layers_does_not_grow_with_the_chunks(field, method):
    apply = getattr(field.factor.fit(2, trend=1), method)
    gappy = with_gaps(field, 0.1)
    few, many = (apply(gappy.chunk(time=size, lat=2)) for size in (20, 1))
    assert len(many.data.dask.layers) == len(few.data.dask.layers)
    xr.testing.assert_allclose(many, apply(gappy))


@pytest.mark.parametrize("is_dataset", [False, True])
def test_a_pickled_model_holds_its_data_once(is_dataset):
    data = simulate.factor_model(300, {"lat": 40, "lon": 50}).data.transpose("lat", "time", "lon")
    model = (data.to_dataset() if is_dataset else data).factor.fit(3)
    text = pickle.dumps(model)
    assert len(text) < 1.5 * data.nbytes
    xr.testing.assert_identical(pickle.loads(text).bootstrap(2), model.bootstrap(2))
