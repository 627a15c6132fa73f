"""The annual cycle follows the real dates, however they are stamped. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor

EDGES = pd.date_range("1990-01", periods=241, freq="MS")
MIDDLES = EDGES[:-1] + (EDGES[1:] - EDGES[:-1]) / 2


def cosine(dates, stamps=None):
    """It peaks on the first of January."""
    cycle = 10 * np.cos(2 * np.pi * (dates.day_of_year.values - 1) / 365.25)
    noise = 0.1 * np.random.default_rng(0).normal(size=(len(dates), 8))
    coords = {"time": dates if stamps is None else stamps}
    return xr.DataArray(cycle[:, None] + noise, coords, ("time", "cell"), name="ts")


def bounded(stamps):
    data = cosine(MIDDLES, stamps).to_dataset()
    data["time"].attrs["bounds"] = "edges"
    return data.assign(edges=(("time", "nb"), np.c_[EDGES[:-1], EDGES[1:]]))


def peak_in_days(slopes):
    cos, sin = (float(slopes.sel(regressor=name).mean()) for name in ("cos 1", "sin 1"))
    return np.arctan2(sin, cos) / (2 * np.pi) * 365.25


@pytest.mark.parametrize("step", ["28D", "30D", "35D", "42D", "91D"])
def test_steps_that_drift_through_the_months_lose_their_cycle(step):
    data = cosine(pd.date_range("1990", periods=300, freq=step))
    model = data.factor.fit(0, seasonal=True)
    assert_allclose(model.residuals().std(), 0.1, rtol=0.1)
    assert abs(peak_in_days(model.coefficients)) < 1


@pytest.mark.parametrize(
    "dates", [EDGES, MIDDLES, EDGES - pd.Timedelta("1D"), EDGES[1::3], MIDDLES[2::3]]
)
def test_harmonics_start_on_the_first_of_january(dates):
    assert abs(peak_in_days(cosine(dates).factor.fit(1, seasonal=1).coefficients)) < 2


def test_six_harmonics_are_the_monthly_means_in_the_middle_of_the_month_too():
    by_waves, by_month = (cosine(MIDDLES).factor.fit(1, seasonal=each) for each in (6, True))
    assert_allclose(by_waves.residuals(), by_month.residuals(), atol=1e-9)


@pytest.mark.parametrize("stamps", [EDGES[:-1], EDGES[1:], EDGES[1:] - pd.Timedelta("1D")])
def test_a_mean_belongs_to_the_middle_of_its_bounds(stamps, tmp_path):
    data = bounded(stamps)
    assert abs(peak_in_days(data.factor.fit(1, seasonal=1).coefficients.ts)) < 2
    data.factor.fit(1, seasonal=True).save(tmp_path / "model.nc")
    model = xrfactor.load(tmp_path / "model.nc")
    plain = cosine(MIDDLES).factor.fit(1, seasonal=True)
    assert_allclose(model.coefficients.ts, plain.coefficients)
    assert_allclose(model.forecast(3).ts, plain.forecast(3))
    for same in (data, data.ts, cosine(MIDDLES), bounded(EDGES[:-1]), bounded(EDGES[1:])):
        assert_allclose(model.transform(same), plain.factors, atol=1e-9)
    assert_allclose(plain.transform(data), plain.factors, atol=1e-9)
    assert_allclose(plain.forecast(3, data=data), plain.forecast(3))


def test_end_stamps_without_their_bounds_are_warned_of():
    with pytest.warns(UserWarning, match="end of their bounds.*'edges'"):
        model = bounded(EDGES[1:]).ts.factor.fit(1, seasonal=True)
    # Its months are named late, as in models of earlier releases, so new data must be read alike.
    assert_allclose(model.transform(bounded(EDGES[1:])), model.factors, atol=1e-9)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
def test_a_run_on_another_calendar_is_projected_on_the_observed_cycle(calendar):
    observed = cosine(EDGES)
    model = observed.factor.fit(2, method="pca", seasonal=True, trend=1)
    dates = xr.date_range("1990", periods=241, freq="MS", calendar=calendar)
    run = observed.assign_coords(time=dates)
    assert_allclose(model.transform(run), model.factors, atol=1e-4)
    assert_allclose(model.forecast(2, data=run), model.forecast(2), atol=1e-4)


@pytest.mark.parametrize(
    "stamps",
    [
        EDGES,
        EDGES + pd.offsets.MonthEnd(),
        xr.date_range("1990", periods=241, freq="MS", calendar="noleap"),
    ],
)
def test_monthly_regressors_match_by_month(stamps):
    values = np.random.default_rng(1).normal(size=241)
    index = xr.DataArray(values, {"time": stamps}, name="index")
    model = (cosine(MIDDLES) * 1e-6 + 3 * values[:-1, None]).factor.fit(0, regressors=index)
    assert_allclose(model.coefficients, 3, atol=1e-4)
    assert_allclose(model.forecast(dynamics="field", regressors=index), 3 * values[-1], atol=1e-4)


def test_a_daily_regressor_is_not_matched_by_month():
    days = pd.date_range("1990", "2010", freq="D") + pd.Timedelta("1h")
    index = xr.DataArray(np.arange(len(days)), {"time": days})
    with pytest.raises(ValueError, match="has no value"):
        cosine(MIDDLES).factor.fit(1, regressors=index)
