"""Forecasts, seasons and months as climate archives stamp them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor


@pytest.fixture(scope="module")
def sst():
    time = pd.date_range("1990-12-01", periods=240, freq="MS")
    noise = 0.4 * np.random.default_rng(0).normal(size=(240, 10))
    values = 290 + 4 * np.cos(2 * np.pi * time.month.values / 12)[:, None] + noise
    return xr.DataArray(values, {"time": time, "x": range(10)})


def fitted(data, **options):
    return data.factor.fit(2, method="pca", seasonal=True, **options)


@pytest.mark.parametrize(
    "form", ["whole", "one step", "one start", "no valid_time", "no attributes"]
)
def test_a_grib_forecast_loses_the_cycle_of_its_valid_time(sst, form):
    rows = np.arange(100, 112)[:, None] + np.arange(4)
    start = {} if form == "no attributes" else {"standard_name": "forecast_reference_time"}
    coords = {
        "time": ("time", sst.time.values[rows[:, 0]], start),
        "step": pd.to_timedelta(31 * np.arange(4), "D"),
        "valid_time": (("time", "step"), sst.time.values[rows]),
    }
    forecast = xr.DataArray(sst.values[rows], coords | {"x": sst.x}, ("time", "step", "x"))
    model = fitted(sst)
    expected = forecast.copy(data=model.anomalies().values[rows])
    chosen = {"one step": {"step": 3}, "one start": {"time": 5}}.get(form, {})
    given = forecast.drop_vars("valid_time") if form == "no valid_time" else forecast
    assert_allclose(model.anomalies(given.isel(chosen)), expected.isel(chosen))


def test_a_fit_to_one_step_of_a_forecast_keeps_its_own_anomalies(sst):
    data = sst.assign_coords(valid_time=sst.time + np.timedelta64(62, "D"))
    data.time.attrs["standard_name"] = "forecast_reference_time"
    assert_allclose(fitted(data).anomalies(data), fitted(sst).anomalies())


DAYS = {"start": 0, "middle": 45, "end": 89}


@pytest.mark.parametrize("new", DAYS)
@pytest.mark.parametrize("old", DAYS)
@pytest.mark.parametrize("anchor", ["QS-DEC", "QS-JAN"])
def test_seasons_lose_their_own_mean_however_they_are_stamped(sst, anchor, old, new):
    seasons = sst.resample(time=anchor).mean()[1:-1]

    def stamped(place):
        return seasons.assign_coords(time=seasons.time + np.timedelta64(DAYS[place], "D"))

    expected = seasons - seasons.groupby("time.month").mean().sel(month=seasons.time.dt.month)
    assert_allclose(fitted(stamped(old)).anomalies(stamped(new)), expected, atol=1e-9)


def test_other_seasons_are_named(sst):
    model = fitted(sst.resample(time="QS-DEC").mean())
    with pytest.raises(ValueError, match="stamped in other months"):
        model.anomalies(sst[1:-2].resample(time="QS-JAN").mean())


def test_months_that_lost_their_bounds_are_named(sst):
    run = sst[2:-10].assign_coords(time=sst.time[2:-10].assign_attrs(bounds="time_bnds"))
    with pytest.warns(UserWarning, match="1 February to 1 January"):
        fitted(sst).anomalies(run)


@pytest.mark.parametrize("calendar", [{"calendar": "360"}, {"calendar": "standard"}, {}])
def test_months_since_have_a_cycle_and_keep_their_numbers(sst, tmp_path, calendar):
    attrs = {"units": "months since 1960-01-01", **calendar}
    data = sst.assign_coords(time=("time", 371.5 + np.arange(240), attrs))
    fitted(data).save(tmp_path / "model.nc")
    model = xrfactor.load(tmp_path / "model.nc")
    assert_allclose(model.coefficients, fitted(sst).coefficients)
    assert_allclose(model.forecast(3), fitted(sst).forecast(3))
    assert model.forecast(2).time.values.tolist() == [611.5, 612.5]
    assert model.hindcast(data).lead.units == "months"


@pytest.mark.parametrize("dynamics", ["ar", "field", "seasonal"])
def test_a_hindcast_of_winters_is_nan_in_the_other_months(sst, dynamics):
    winters = sst[sst.time.dt.season == "DJF"]
    model = fitted(winters, lags=1)
    options = {"dynamics": dynamics} | ({"order": 1} if dynamics == "ar" else {})
    hindcast = model.hindcast(winters, 2, **options)
    assert (hindcast.notnull() == (hindcast.valid_time.dt.season == "DJF")).all()
    assert_allclose(hindcast[30], model.forecast(2, data=winters[:31], **options))
    assert model.hindcast(winters[2:3], **options).lead.units == "months"


def test_a_warming_scenario_is_not_taken_for_other_units():
    rng = np.random.default_rng(0)
    tas = xr.DataArray(299 + 0.3 * rng.normal(size=(60, 20)), dims=("time", "x"))
    model = tas.factor.fit(2, method="pca")
    model.transform(model.anomalies(tas + 6), anomalies=True)
    for wrong in (tas - 273.15, tas + 40):
        with pytest.warns(UserWarning, match="units"):
            model.anomalies(wrong)


def test_a_backtest_also_scores_in_the_space_of_its_fit(sst):
    data = xr.Dataset({"sst": sst, "pressure": 1000 * sst[:, ::-1].rename(x="z")})
    weights = xr.Dataset({"sst": sst.x + 1.0, "pressure": 0 * data.z + 2.0})
    options = {"standardize": True, "weights": weights, "methods": "climatology"}
    result = data.isel(time=slice(61)).factor.backtest(60, **options)
    window = data.isel(time=slice(60))
    errors = (window.mean("time") - data.isel(time=60)) / window.std("time") * weights**0.5
    expected = np.sqrt(np.mean(np.r_[errors.sst, errors.pressure] ** 2))
    assert_allclose(result.scaled_rmse.item(), expected)
