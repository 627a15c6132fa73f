"""A hindcast is a loop of forecasts. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import GRIDS, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from probes import counted

import xrfactor

pytestmark = pytest.mark.filterwarnings("ignore:In sample")
MONTHS = pd.date_range("2000", periods=150, freq="MS")


def monthly(seed=0):
    data = xrfactor.simulate.factor_model(150, {"y": 3, "x": 4}, mean=9, seed=seed).data
    data[:, 0, 0] = np.nan
    return data.rolling(time=3, min_periods=1).mean().assign_coords(time=MONTHS)


def assert_is_the_loop(model, data, inits, **options):
    found = model.hindcast(data, 3, **options).compute()
    for i in inits:
        one = model.forecast(3, data=data.sortby("time").isel(time=slice(i + 1)), **options)
        own = found.isel(init=i)
        assert_array_equal(own.valid_time, one.time)
        own = own.swap_dims(lead="valid_time").rename(valid_time="time").drop_vars("init")
        xr.testing.assert_allclose(own.transpose(*one.dims), one, atol=1e-8)


@pytest.mark.parametrize("dynamics", ["ar", "var", "field"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_it_is_the_loop_through_gaps_blanks_and_holes(dynamics, cumulative):
    data = monthly()
    model = data[:100].factor.fit(3, seasonal=True, trend=1).rotate(scaled=True)
    data[105:110] = with_gaps(data[105:110], 0.3)
    data[60:90] = np.nan
    data = data.drop_isel(time=[120, 121])
    inits = [1, 2, 50, 85, 90, 91, 104, 105, 109, 110, 111, 115, 118, 119, 120, 121, 146, 147]
    assert_is_the_loop(model, data[::-1], inits, dynamics=dynamics, order=3, cumulative=cumulative)


@pytest.mark.parametrize("chunks", [None, {"time": 40, "y": 2}])
def test_members_variables_and_regressors_in_many_blocks(chunks, monkeypatch):
    monkeypatch.setattr("xrfactor._interface.hindcasting._BLOCK", 1500)
    members = xr.concat([monthly(0), monthly(1)], pd.Index(["a", "b"], name="member"))
    data = xr.Dataset({"u": members, "v": members.isel(x=2, drop=True) ** 2}).isel(time=slice(140))
    index = members.isel(y=1, x=1, drop=True).copy(data=np.cos(np.arange(300).reshape(2, 150) ** 2))
    model = data.factor.fit(2, member_dim="member", regressors=index, standardize=True)
    data = data.isel(y=[2, 0, 1], member=[1, 0])
    data = data.chunk(chunks) if chunks else data
    assert_is_the_loop(model, data, [5, 32, 33, 66, 139], dynamics="field", regressors=index)


def test_blank_weekends_are_skipped():
    data = monthly().assign_coords(time=pd.date_range("2020", periods=150))
    data = data.where(data.time.dt.dayofweek < 5)
    model = data[:100].factor.fit(2)
    for each in (data, data.chunk(time=30)):
        assert_is_the_loop(model, each, range(120, 127), order=2)


def test_it_is_lazy_on_lazy_input_and_when_large(monkeypatch):
    data = monthly()
    model = data.factor.fit(3, seasonal=True)
    expected = model.hindcast(steps=4)
    assert expected.dims == ("init", "lead", "y", "x")
    assert expected.lead.attrs["units"] == "months"
    lazy, reads = counted(data.chunk(time=50))
    anomalies = model.anomalies(model.hindcast(lazy, 4))
    assert not reads
    by_date = model.anomalies(model.forecast(4, data=data[:71]))
    assert_allclose(anomalies[70], by_date, atol=1e-9)
    assert_allclose(model.anomalies(expected[70, 2]), by_date[2], atol=1e-9)
    monkeypatch.setattr("xrfactor._interface.hindcasting.LARGEST_EAGER_FIELD", 1000)
    large = model.hindcast(data, 4)
    assert large.chunks
    xr.testing.assert_allclose(large, expected)


@pytest.mark.parametrize("kind", GRIDS)
def test_every_kind_of_label_is_carried(field, kind):
    data = GRIDS[kind](field)
    model = data[{"time": slice(70)}].factor.fit(2, trend=int(kind != "no coordinates"))
    found = model.hindcast(data, 2)
    one = model.forecast(2, data=data).transpose("time", ...)
    assert_allclose(found[-1], one)
    assert_allclose(model.anomalies(found)[-1], model.anomalies(one), atol=1e-9)
    if "time" in data.coords:
        assert list(found.valid_time.values[5]) == list(np.asarray(data.indexes["time"])[6:8])


def test_an_irregular_axis_has_no_dates_beyond_its_end():
    days = np.cumsum(np.random.default_rng(0).uniform(1, 9, 150))
    data = monthly().assign_coords(time=days)
    found = data.factor.fit(2, pairing="position").hindcast(steps=2)
    assert_array_equal(found.valid_time[-2], [days[-1], np.nan])
    with pytest.raises(ValueError, match="Resample it to a regular step"):
        data.factor.fit(2, pairing="position", trend=1).hindcast()
