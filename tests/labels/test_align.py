"""The same values under other stamps give the same result through every call."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xrfactor

START = {"standard_name": "forecast_reference_time"}
AXES = {
    "hourly": (pd.date_range("2001", periods=480, freq="h"), 24),
    "daily": (pd.date_range("2001", periods=1095), 365.25),
    "monthly": (pd.date_range("2001", periods=240, freq="MS"), 12),
}


def red(phi, shape, seed=0):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=shape), axis=0)


def moved(period):
    return lambda data: data.assign_coords(time=data.time + pd.Timedelta(period))


def zoned(zone):
    return lambda data: data.assign_coords(time=data.indexes["time"].tz_localize(zone))


def as_forecast(period, *, in_hours=False):
    def restamp(data):
        lead = pd.Timedelta(period)
        start = "time", (data.time - lead).values, START
        if in_hours:
            attrs = {"standard_name": "forecast_period", "units": "hours"}
            return data.assign_coords(time=start, period=((), lead / pd.Timedelta("1h"), attrs))
        return data.assign_coords(time=start, step=lead, valid_time=("time", data.time.values))

    return restamp


def as_third_month(data):
    start = "time", data.indexes["time"].shift(-2, "MS"), START
    return data.assign_coords(time=start, forecastMonth=3)


def at_the_end(step, attribute="bounds", order=1):
    def restamp(data):
        ends = data.indexes["time"].shift(1, step)
        edges = np.c_[data.time.values, ends.values][:, ::order]
        stamped = data.assign_coords(time=("time", ends, {attribute: "edges"})).to_dataset()
        return stamped.assign(edges=(("time", "two"), edges)).isel(time=slice(None, None, order))

    return restamp


def on_even_months(data):
    time = xr.date_range("2001", periods=240, freq="MS", calendar="360_day", use_cftime=True)
    return data.assign_coords(time=time)


STAMPINGS = {
    ("hourly", "UTC"): zoned("UTC"),
    ("hourly", "noleap"): lambda data: data.convert_calendar("noleap"),
    ("hourly", "forecast"): as_forecast("6h"),
    ("daily", "18:00"): moved("18h"),
    ("daily", "noleap"): lambda data: data.convert_calendar("noleap"),
    ("daily", "cftime"): lambda data: data.convert_calendar("standard", use_cftime=True),
    ("daily", "UTC"): zoned("UTC"),
    ("daily", "Tokyo"): zoned("Asia/Tokyo"),
    ("daily", "forecast"): as_forecast("30D"),
    ("daily", "forecast in hours"): as_forecast("30D", in_hours=True),
    ("daily", "renamed"): lambda data: data.rename(time="date"),
    ("daily", "end of bounds"): at_the_end("D"),
    ("monthly", "mid-month"): moved("14D"),
    ("monthly", "360_day"): on_even_months,
    ("monthly", "UTC"): zoned("UTC"),
    ("monthly", "forecast"): as_forecast("62D"),
    ("monthly", "forecastMonth"): as_third_month,
    ("monthly", "climatology"): at_the_end("MS", "climatology"),
    ("monthly", "descending bounds"): at_the_end("MS", order=-1),
}


@cache
def calls_on(axis):
    """Each call, as a function of the restamping, with its result on the fitted stamps."""
    time, period = AXES[axis]
    cycle = 2 * np.sin(2 * np.pi * np.arange(len(time)) / period)
    index = xr.DataArray(red(0, len(time), 1), {"time": time}, name="index")
    values = (red(0.5, len(time)) + cycle + index.values)[:, None] + red(0, (len(time), 6), 2)
    data = xr.DataArray(values, {"time": time}, ("time", "cell"), name="v")
    options = {"diurnal" if axis == "hourly" else "seasonal": True, "trend": 1}
    model = data.factor.fit(1, **options)
    with_index = data.factor.fit(1, regressors=index, **options)
    gappy = data.where(red(0, data.shape, 3) < 1)

    def in_order(result):
        return result.sortby("time") if "time" in result.dims else result

    def slopes(result):
        return result["slope" if "slope" in result else "v_slope"]

    calls = {
        "regressors": lambda f: data.factor.fit(1, regressors=f(index), **options).coefficients,
        "regress": lambda f: slopes(model.regress(f(data), [-1, 0, 2])),
        "anomalies": lambda f: in_order(model.anomalies(f(data))),
        "remembered regressors": lambda f: in_order(with_index.anomalies(f(data))),
        "fill": lambda f: in_order(model.fill(f(gappy), across_time=True)),
        "forecast": lambda f: model.forecast(2, data=f(data)),
        "hindcast": lambda f: model.hindcast(f(data), 2),
    }
    return {name: (call, call(lambda data: data)) for name, call in calls.items()}


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("axis, stamping", STAMPINGS)
def test_every_call_reads_every_stamping(axis, stamping, is_lazy):
    def restamp(data):
        return STAMPINGS[axis, stamping](data.chunk(time=400) if is_lazy else data)

    # Other calendars move the trend and the time of year by up to a day.
    tolerance = 0.02 if stamping in ("noleap", "360_day") else 1e-8
    for name, (call, expected) in calls_on(axis).items():
        assert_allclose(call(restamp), expected, atol=tolerance, err_msg=name)


def test_hours_in_a_zone_are_not_matched_with_hours_in_none():
    with pytest.raises(ValueError, match="Give both a zone"):
        calls_on("hourly")["anomalies"][0](zoned("Asia/Tokyo"))


@pytest.mark.parametrize("axis", AXES)
def test_a_model_of_forecasts_reads_observations(axis):
    time, period = AXES[axis]
    values = 5 * np.sin(2 * np.pi * np.arange(len(time)) / period)[:, None] + red(
        0.5, (len(time), 6)
    )
    data = xr.DataArray(values, {"time": time}, ("time", "cell"))
    forecasts = as_third_month(data) if axis == "monthly" else as_forecast("31h")(data)
    model = forecasts.factor.fit(1, **{"diurnal" if axis == "hourly" else "seasonal": True})
    assert_allclose(model.anomalies(data), model.anomalies(forecasts), atol=1e-9)
    assert_allclose(model.regress(data).slope, model.regression_maps)
    expected = model.anomalies(model.forecast(2))
    assert_allclose(model.anomalies(model.forecast(2, data=data)), expected, atol=1e-9)
    assert_allclose(model.anomalies(model.hindcast(data, 2))[-1], expected, atol=1e-9)


def test_several_leads_are_filled_one_by_one_but_not_regressed():
    time = xr.DataArray(AXES["daily"][0], dims="time", attrs=START)
    coords = {"time": time, "step": pd.to_timedelta([1, 9], "D")}
    data = xr.DataArray(red(0.8, (len(time), 2, 6)), coords, ("time", "step", "cell"))
    model = data.isel(step=0).factor.fit(1)
    gappy = data.where(data < 2)
    assert_allclose(model.fill(gappy, across_time=True)[:, 1], model.fill(gappy[:, 1]))
    with pytest.raises(ValueError, match="Select one lead"):
        model.regress(data)


@pytest.mark.parametrize(
    "fitted, other",
    [
        ("1960-01-15", "1960-07-15"),
        ("1959-12-01", "1960-06-01"),
        ("1960-01-01", "1960-12-31"),
        ("1960-07-01", "1961-06-30"),
        ("1960-07-01", "1960-01-15"),
    ],
)
def test_yearly_values_are_matched_by_year(fitted, other):
    def yearly(start):
        time = pd.date_range(start, periods=60, freq=pd.DateOffset(years=1))
        return xr.DataArray(red(0.3, (60, 6)), {"time": time}, ("time", "cell"))

    model = yearly(fitted).factor.fit(1, method="pca")
    assert_allclose(model.regress(yearly(other)).slope, model.regression_maps)


def test_bounds_named_in_the_encoding_count():
    time = pd.date_range("2000-02", periods=120, freq="MS")
    data = xr.DataArray(red(0.5, (120, 6)), {"time": time}, ("time", "cell"))
    data.time.encoding["bounds"] = "time_bnds"
    with pytest.warns(UserWarning, match="1 February to 1 January"):
        data.factor.fit(1, seasonal=True)


@pytest.fixture(scope="module")
def daytime():
    """A mode that grows by 1.15 an hour until noon."""
    hours = pd.date_range("2020", periods=24 * 300, freq="h")
    hours = hours[(hours.hour >= 6) & (hours.hour <= 18)]
    mode = red(0, len(hours))
    for t, growth in enumerate(np.where(hours.hour <= 11, 1.15, 0.5)[:-1]):
        mode[t + 1] += growth * mode[t]
    values = mode[:, None] + 0.1 * red(0, (len(hours), 6), 1)
    return xr.DataArray(values, {"time": hours}, ("time", "cell"))


def test_a_hindcast_of_the_daytime_is_nan_at_night(daytime):
    hindcast = daytime.factor.fit(1, diurnal=True).hindcast(daytime[:130], 3)
    assert (hindcast.notnull() == (hindcast.valid_time.dt.hour <= 18)).all()


def test_seasonal_dynamics_follow_the_stamps_under_any_pairing(daytime):
    start = xr.zeros_like(daytime[: 13 * 20 + 1])
    start[-1] = 3
    for pairing in ("unbroken", "position"):
        model = daytime.factor.fit(1, diurnal=True, pairing=pairing)
        noon = model.forecast(6, dynamics="seasonal", data=start)[-1].mean()
        assert 0.6 < noon / (3 * 1.15**6) < 1.2


def test_a_lazy_hindcast_finds_blank_weekends():
    data = xrfactor.simulate.factor_model(300, 12).data
    data = data.assign_coords(time=pd.bdate_range("2020", periods=300))
    model = data[:200].factor.fit(2)
    newer = data[200:].resample(time="D").mean()
    xr.testing.assert_allclose(model.hindcast(newer.chunk(time=30), 2), model.hindcast(newer, 2))
