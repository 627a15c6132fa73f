"""The daily cycle, against groupby and least squares. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor


def hourly(times):
    data = xrfactor.simulate.factor_model(len(times), 12, mean=280).data.assign_coords(time=times)
    return data + 5 * np.cos(2 * np.pi * (np.array(times.hour) - 15) / 24)[:, None]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2019-03-01 05:00", periods=300, freq="h"),
        pd.date_range("2019-03-25 00:30", periods=300, freq="h", tz="Europe/London"),
        xr.date_range("2019-02-20", periods=300, freq="6h", calendar="360_day"),
    ],
)
def test_the_means_are_those_of_groupby(times, tmp_path):
    data = hourly(times)
    hours = data.assign_coords(hour=("time", np.array(times.hour))).groupby("hour")
    plain = (hours - hours.mean()).factor.fit(3)
    data.factor.fit(3, diurnal=True).save(tmp_path / "model.nc")
    model = xrfactor.load(tmp_path / "model.nc")
    assert_allclose(model.loadings, plain.loadings, atol=1e-9)
    assert_allclose(model.coefficients + model.mean, hours.mean(), atol=1e-9)
    ahead = model.forecast(30, order=1)
    expected = (
        plain.forecast(30, order=1)
        + hours.mean().sel(hour=np.array(ahead.indexes["time"].hour)).values
    )
    assert_allclose(ahead, expected, atol=1e-8)


@pytest.mark.parametrize("diurnal", [True, 2])
def test_it_joins_the_one_regression(diurnal):
    data = hourly(times := pd.date_range("2019", periods=1600, freq="7h"))
    years = 2 * np.pi * (times.day_of_year - 1 + times.hour / 24) / (365 + times.is_leap_year)
    days = 2 * np.pi * times.hour.values[:, None] * np.array([1, 2]) / 24
    daily = np.eye(24)[times.hour] if diurnal is True else np.c_[np.cos(days), np.sin(days)]
    terms = np.c_[np.ones(1600), np.arange(1600), np.cos(years), np.sin(years), daily]
    expected = data - terms @ np.linalg.lstsq(terms, data.values, rcond=None)[0]
    model = data.factor.fit(0, trend=1, seasonal=1, diurnal=diurnal)
    assert_allclose(model.residuals(), expected, atol=1e-8)


def test_an_hour_that_is_always_blank_is_warned_of_beside_an_open_year():
    januaries = [pd.date_range(year, periods=480, freq="h") for year in ("2018", "2019")]
    data = hourly(januaries[0].append(januaries[1]))
    model = data.where(data.time.dt.hour != 3).factor.fit(3, diurnal=True, seasonal=1)
    with pytest.warns(UserWarning, match="too little of the year or day .* at 1 of"):
        error = model.forecast_error(6).mean("cell")
    assert error.argmax("time") == 3


@pytest.mark.parametrize(
    ("step", "diurnal", "message"),
    [
        ("D", True, "several steps in each day"),
        ("6h", 2, "4 times of day hold 1 harmonics"),
        ("10min", True, "Pass a number of harmonics"),
        ("h", -1, "diurnal must be an integer"),
    ],
)
def test_what_cannot_be_fitted_is_refused(step, diurnal, message):
    with pytest.raises(ValueError, match=message):
        hourly(pd.date_range("2019", periods=300, freq=step)).factor.fit(1, diurnal=diurnal)


def test_an_unseen_time_of_day_is_refused():
    data = hourly(pd.date_range("2019", periods=300, freq="h"))
    with pytest.raises(ValueError, match="no data at 01:00, 02:00"):
        data[::3].factor.fit(1, diurnal=True).transform(data)
