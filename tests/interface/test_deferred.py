"""The default noise and the seasonal dynamics are made on first use. The data is simulated."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from probes import counted
from scipy.ndimage import gaussian_filter

import xrfactor
from xrfactor import simulate

SEASONAL = {"dynamics": "seasonal"}


@pytest.fixture
def data():
    """Months whose noise is smooth in space."""
    data = simulate.factor_model(120, {"y": 5, "x": 8}, ar=(0.8, 0.6), noise_std=0.1).data
    shocks = np.random.default_rng(1).normal(size=data.shape)
    data = data + 4 * gaussian_filter(shocks, (0, 1, 1))
    return data.assign_coords(time=pd.date_range("2000", periods=120, freq="MS"))


def fit(data, **options):
    return data.factor.fit(2, seasonal=True, **options)


def assert_same_parts(model, expected):
    xr.testing.assert_allclose(model.precision(), expected.precision())
    xr.testing.assert_allclose(model.forecast(3, **SEASONAL), expected.forecast(3, **SEASONAL))


@pytest.mark.parametrize(
    "options", [{}, {"halflife": 60, "robust": True}, {"standardize": True, "missing": "drop"}]
)
@pytest.mark.parametrize("has_copy", [True, False])
def test_the_default_is_auto_made_later(data, options, has_copy, request):
    if not has_copy:
        request.getfixturevalue("no_own_copy")
    data[5:9, 2, 2] = np.nan
    model = fit(data[::-1].T, **options)
    assert model.noise == "local"
    xr.testing.assert_equal(
        model.to_dataset(), fit(data[::-1].T, noise="auto", **options).to_dataset()
    )


def test_only_what_needs_a_part_reads_the_data_again_and_only_once(data, no_own_copy):
    lazy, reads = counted(data.chunk(time=50))
    model = fit(lazy)
    flipped = model.flip(1)
    assert "noise:     local" in repr(model)
    assert "local" in model._repr_html_()
    model.rotate().forecast_error(3, dynamics="field")
    model.hindcast(data, 2)
    assert model.noise_variance.notnull().all()
    assert set(reads.values()) == {1}
    model.precision()
    flipped.fill(data[0])
    assert set(reads.values()) == {2}
    flipped.forecast(**SEASONAL)
    model.rotate().to_dataset()
    assert set(reads.values()) == {3}


def test_a_named_noise_is_made_within_the_fit(data, no_own_copy):
    lazy, reads = counted(data.chunk(time=50))
    lazy.factor.fit(2, noise="auto").precision()
    assert set(reads.values()) == {1}
    lazy.factor.precision(2)
    assert set(reads.values()) == {2}


def test_bad_input_is_refused_before_the_noise_is_made(data, no_own_copy):
    lazy, reads = counted(data.chunk(time=50))
    with pytest.raises(ValueError, match="'x'"):
        fit(lazy).fill(data.isel(x=slice(3)))
    assert set(reads.values()) == {1}


def test_a_lazy_hindcast_does_not_carry_the_fitted_data():
    wide = simulate.factor_model(400, 3000).data
    model = (wide + wide.roll(cell=1)).factor.fit(2)
    assert model.noise == "local"
    graph = model.hindcast(wide[:10].chunk(), 1).data.__dask_graph__()
    assert len(pickle.dumps(dict(graph))) < wide.nbytes / 2


@pytest.mark.parametrize("chunks", [None, {"time": 50}])
def test_a_file_holds_the_whole_model(data, chunks, no_own_copy, tmp_path):
    fit(data.chunk(chunks) if chunks else data).rotate().save(tmp_path / "model.nc")
    assert_same_parts(xrfactor.load(tmp_path / "model.nc"), fit(data))


def change_a_step(data):
    data[17] = 0


def change_a_value(data):
    data[17, 3, 3] += 0.5


def mask_a_cell(data):
    data[:, 3, 3] = np.nan


def swap_two_steps(data):
    data.values[[3, 4]] = data.values[[4, 3]]


def shift(data):
    data += 273.15


CHANGES = [change_a_step, change_a_value, mask_a_cell, swap_two_steps, shift]


@pytest.mark.parametrize("change", CHANGES)
def test_changes_to_small_data_do_no_harm(data, change):
    before = data.copy()
    model = fit(data)
    change(data)
    assert_same_parts(model, fit(before))
    xr.testing.assert_identical(model.fill(), before)
    xr.testing.assert_identical(model.bootstrap(3), fit(before).bootstrap(3))


@pytest.mark.parametrize("chunks", [None, {}, {"time": 50}])
def test_a_small_file_may_go(data, chunks, tmp_path):
    data.to_netcdf(tmp_path / "data.nc")
    with xr.open_dataarray(tmp_path / "data.nc", chunks=chunks) as opened:
        model = fit(opened)
    (tmp_path / "data.nc").unlink()
    assert_same_parts(model, fit(data))
    assert (model.fill().chunks is None) == (chunks is None)
    xr.testing.assert_equal(model.fill(), data)


@pytest.mark.parametrize("change", CHANGES)
def test_changed_large_data_is_refused(data, change, no_own_copy):
    before = data.copy()
    model = fit(data)
    change(data)
    for call in (
        model.precision,
        model.to_dataset,
        model.residuals,
        model.bootstrap,
        lambda: model.forecast(**SEASONAL),
    ):
        with pytest.raises(ValueError, match="has changed since the fit.*Fit it again"):
            call()
    xr.testing.assert_allclose(model.residuals(before), fit(before).residuals())
    data[...] = before
    assert_same_parts(model, fit(before))


def test_parts_that_are_made_outlive_the_data(data, no_own_copy):
    expected = fit(data.copy())
    model = fit(data)
    model.to_dataset()
    shift(data)
    assert_same_parts(model.flip(1).rotate(), expected)


def test_a_large_store_that_was_written_anew_is_refused(data, no_own_copy):
    values = data.values
    lazy = dask.array.from_delayed(dask.delayed(lambda: values.copy())(), values.shape, float)
    model = fit(data.copy(data=lazy))
    values *= 2
    for call in (model.precision, lambda: model.bootstrap(3)):
        with pytest.raises(ValueError, match="changed since the fit"):
            call()


def test_a_large_file_that_has_gone_is_refused_and_nothing_is_saved(data, no_own_copy, tmp_path):
    data.to_netcdf(tmp_path / "data.nc")
    with xr.open_dataarray(tmp_path / "data.nc", chunks={"time": 50}) as opened:
        model = fit(opened)
    (tmp_path / "data.nc").unlink()
    with pytest.raises(ValueError, match="can no longer be read.*save the model first"):
        model.save(tmp_path / "model.nc")
    assert not list(tmp_path.iterdir())


def test_a_dataset_comes_back_with_its_labels_and_a_pickle_holds_it_once(data):
    both = xr.Dataset({"a": data.T, "b": data[:, 0].drop_vars("y") ** 2}, attrs={"title": "two"})
    model = pickle.loads(pickle.dumps(fit(both)))
    xr.testing.assert_equal(model.fill(), both)
    assert model.fill().a.attrs == both.a.attrs
    wide = simulate.factor_model(2000, 1000, noise_std=0.1).data
    assert len(pickle.dumps(wide.factor.fit(1))) < 1.5 * wide.nbytes
