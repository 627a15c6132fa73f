"""Time axes as files have them: which is time, how it is written, and what comes next."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xrfactor import simulate


def dated(times, **attrs):
    data = simulate.factor_model(len(times), 6, ar=[0.6]).data
    return data.assign_coords(time=("time", times, attrs))


DAYS = pd.date_range("2012-01-01", "2020-12-31")
MONTHS = pd.date_range("2010", "2020-12-01", freq="MS")
WEEKDAYS = pd.bdate_range("2019-11-01", "2020-03-31")
HOURS = pd.date_range("2020-01-20", "2020-03-31 23:00", freq="h")
BARS = pd.date_range("2020-02-03", "2020-03-09 11:00", freq="30min", tz="America/New_York")
BARS = BARS[BARS.day_of_week < 5]
NOLEAP = DAYS[(DAYS.month != 2) | (DAYS.day != 29)]
FRIDAYS = pd.date_range("2010", "2020-12-31", freq="WOM-3FRI")
K = np.arange(132)
WEEK_HOUR = 24 * HOURS.day_of_week + HOURS.hour


def digits(dates, form):
    return np.array(dates.strftime(form), int)


def days_since(dates):
    return np.array((dates - dates[0]).days)


# Each has no hole, unless it is intraday.
AXES = {
    "dekads": DAYS[DAYS.day.isin([1, 11, 21])],
    "ends of dekads": DAYS[DAYS.day.isin([10, 20]) | DAYS.is_month_end] + pd.Timedelta(hours=12),
    "half months": DAYS[DAYS.day.isin([1, 16])],
    "six pentads a month": DAYS[DAYS.day.isin([1, 6, 11, 16, 21, 26])],
    "73 pentads": NOLEAP[2::5][:-55],
    "8-day composites": DAYS[DAYS.day_of_year % 8 == 1][:-40],
    "noleap dekads": [
        d for d in xr.date_range("0001", "0004", calendar="noleap") if d.day in (1, 11, 21)
    ],
    "last business days": pd.date_range("2010", "2020-12-31", freq="BME"),
    "first business days": pd.date_range("2010", "2020-12-31", freq="BQS"),
    "third Fridays": FRIDAYS.where(FRIDAYS != "2019-04-19", pd.Timestamp("2019-04-18")),
    "last Wednesdays": pd.date_range("2010", "2020", freq=pd.offsets.LastWeekOfMonth(weekday=2)),
    "London months in UTC": MONTHS.tz_localize("Europe/London").tz_convert(None),
    "30 days": pd.date_range("2001-01-10", periods=22, freq="30D"),
    "twelfths of a year": pd.date_range("2001-01-15", periods=60, freq="43830min"),
    "intraday bars": BARS[BARS.indexer_between_time("09:30", "15:30")],
    "intraday around the clock": HOURS[(WEEK_HOUR < 4 * 24 + 22) | (WEEK_HOUR >= 6 * 24 + 22)][
        :-44
    ],
    "months in days": days_since(MONTHS),
    "mid-months in days": np.cumsum(np.resize(MONTHS.days_in_month[:12], 40))
    - np.resize(MONTHS.days_in_month[:12], 40) / 2,
    "months as durations": MONTHS - MONTHS[0],
    "YYYYMM": digits(MONTHS, "%Y%m"),
    "YYYYMMDD": digits(WEEKDAYS, "%Y%m%d").astype("int32"),
    "YYYYMMDD without leap days": digits(NOLEAP[:1900], "%Y%m%d"),
    "YYYYMMDD of 360 days": np.array(
        xr.date_range("2000", periods=80, calendar="360_day").strftime("%Y%m%d"), int
    ),
    "YYYYMMDDHH": digits(HOURS[:300:6], "%Y%m%d%H"),
    "YYYYDDD": digits(DAYS[300:370], "%Y%j"),
    "text of digits": np.array(MONTHS.strftime("%Y%m"), "U"),
    "text months": np.array(MONTHS.strftime("%Y-%m"), "U"),
    "text hours": np.array(HOURS[:50].strftime("%Y-%m-%d %H:%M"), "U"),
    "zoned text": np.array(HOURS[:50].strftime("%Y-%m-%dT%H:%M:%S+02:00"), "U"),
    "WRF's bytes": np.array(HOURS[:50].strftime("%Y-%m-%d_%H:%M:%S"), "S"),
    "date objects": WEEKDAYS.date,
    "periods": MONTHS.to_period("M"),
    "quarters": pd.period_range("1500", periods=60, freq="Q"),
    "decimal years": 1980 + (K + 0.5) / 12,
    "years and months": 1980 + K // 12 + K % 12 / 12,
    "printed years": (1980 + (K + 0.5) / 12).round(2),
    "single years": (1990 + K / 12).astype("float32"),
    "tenths": K * 0.1,
    "350 years": pd.date_range("1850", periods=351, freq="YS").as_unit("ns"),
    "350 years of weeks": pd.DatetimeIndex(
        np.arange("1850", "2200", 700, "M8[D]").astype("M8[ns]")
    ),
    "year 3000": np.arange("3000-01", "3005-01", dtype="M8[M]").astype("M8[s]"),
    "before the common era": np.arange("-0500-01-01", "-0500-04-01", dtype="M8[D]").astype("M8[s]"),
}
WITH_UNITS = {
    "CDO": (digits(HOURS[:400:6], "%Y%m%d") + HOURS.hour[:400:6] / 24, "day as %Y%m%d.%f"),
    "ages": (np.arange(6000, 0, -100), "years BP"),
    "kiloyears": (np.arange(60, 0, -1) / 2, "ka"),
    "undecoded": (days_since(MONTHS).astype("int32"), "days since 2010-01-01"),
}


@pytest.mark.parametrize("name", [*AXES, *WITH_UNITS])
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_forecasts_line_up_with_the_rest_of_the_axis(name):
    times, units = WITH_UNITS.get(name, (AXES.get(name), None))
    data = dated(times, **({"units": units} if units else {}))
    model = data[:-12][::-1].factor.fit(1, lags=2)
    forecast = model.forecast(12, order=1)
    assert (forecast - data[-12:]).sizes["time"] == 12
    assert forecast.time.dtype == data.time.dtype
    if "intraday" not in name:
        assert model.n_pairs.values.tolist() == [len(data) - 13, len(data) - 14]
        assert_allclose(
            forecast, data[:-12].drop_vars("time").factor.fit(1, lags=2).forecast(12, order=1)
        )
    xr.testing.assert_equal(model.forecast(order=1, times=data.indexes["time"][-12:]), forecast)


def test_holes_in_calendar_axes():
    for name in ("dekads", "8-day composites", "YYYYMM", "third Fridays"):
        assert (
            dated(np.delete(AXES[name], [30, 31])).factor.fit(1, lags=1).n_pairs
            == len(AXES[name]) - 4
        )


def test_dates_past_the_reach_of_nanoseconds():
    model = dated(pd.date_range("2200", periods=60, freq="YS").as_unit("ns")).factor.fit(1)
    assert model.forecast(5).time.dt.year.values.tolist() == [2260, 2261, 2262, 2263, 2264]


@pytest.mark.parametrize("blank", [False, True])
def test_a_rare_weekend_session(blank):
    days = WEEKDAYS.append(pd.DatetimeIndex(["2019-11-09", "2020-02-02"])).sort_values()
    data = dated(days).reindex(time=pd.date_range(days[0], days[-1])) if blank else dated(days)
    model = data.factor.fit(1, lags=2)
    assert model.n_pairs.values.tolist() == [len(days) - 1, len(days) - 2]
    assert model.forecast(6).time.dt.day.values.tolist() == [1, 2, 3, 6, 7, 8]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("date", np.array(WEEKDAYS[:40].strftime("%Y-%m-%d"))),
        ("trade_date", digits(WEEKDAYS[:40], "%Y%m%d")),
        ("obs", digits(WEEKDAYS[:40], "%Y%m%d")),
        ("t", np.arange(40)),
        ("timestep", np.arange(40)),
        ("TimeStep", np.arange(40)),
    ],
)
@pytest.mark.parametrize("other", ["expiry", "maturity_date"])
def test_expiries_are_not_time(name, labels, other):
    cube = dated(labels).rename(time=name, cell=other).assign_coords({other: FRIDAYS[:6]})
    assert cube.T.factor.fit(1).factors.dims == (name, "mode")


def test_two_candidates():
    cube = (
        dated(digits(WEEKDAYS[:40], "%Y%m%d"))
        .rename(time="a", cell="b")
        .assign_coords(b=FRIDAYS[:6])
    )
    for data in (cube, cube.drop_vars("a").rename(b="expiry")):
        with pytest.raises(ValueError, match="dim="):
            data.factor.fit(1, lags=1)
    assert cube.assign_coords(a=cube.a.assign_attrs(axis="T")).factor.fit(1).factors.dims[0] == "a"
    with pytest.warns(UserWarning, match="'expiry' is taken for time"):
        dated(FRIDAYS[:40]).rename(time="expiry").factor.fit(1)
    with pytest.warns(UserWarning, match="years BP"):
        dated(np.arange(40)).rename(time="age").factor.fit(1, dim="age")


def test_equal_stamps():
    data, expected = dated(np.zeros(40)), dated(MONTHS[:40]).factor.fit(1)
    with pytest.raises(ValueError, match="only 1 distinct.*position") as caught:
        data.factor.fit(1)
    assert "drop_duplicates" not in str(caught.value)
    assert_allclose(data.factor.loadings(1, pairing="position"), expected.loadings)
    better = data.assign_coords(time_centered=("time", MONTHS[:40]))[::-1].factor.fit(1)
    xr.testing.assert_allclose(better.forecast(2), expected.forecast(2))


def test_the_hour_that_repeats_in_autumn():
    zoned = pd.date_range("2020-10-24", periods=200, freq="15min", tz="Europe/Paris")
    data = dated(zoned.tz_localize(None))
    with pytest.raises(ValueError, match="clocks go back.*tz_localize") as caught:
        data.factor.fit(1)
    assert "drop_duplicates" not in str(caught.value)
    model, expected = data.factor.fit(1, pairing="position"), dated(zoned).factor.fit(1)
    assert_allclose(model.factors, expected.factors)
    assert model.forecast().indexes["time"][0] == expected.forecast().indexes["time"][
        0
    ].tz_localize(None)


def test_counting_from_one_warns():
    irregular = dated(DAYS[np.random.default_rng(0).integers(1, 10, 60).cumsum()])
    with pytest.warns(UserWarning, match="labelled 1, 2"):
        assert irregular.factor.fit(1, pairing="position").forecast(2).time.values.tolist() == [
            1,
            2,
        ]


def test_times_that_are_not_the_next_steps():
    monthly, daily = dated(MONTHS).factor.fit(1), dated(WEEKDAYS).factor.fit(1)
    for model, times in [
        (monthly, ["2021-02-01"]),
        (monthly, ["2020-12-01"]),
        (monthly, ["2021-01-01", "2021-01-02"]),
        (daily, ["2020-04-02", "2020-04-01"]),
        (daily, ["2020-04-01", "2020-05-01"]),
    ]:
        with pytest.warns(UserWarning, match="not the steps that follow"):
            model.forecast(times=times)
    easter = daily.forecast(times=["2020-04-01", "2020-04-06", "2020-04-07"])
    assert_allclose(easter, daily.forecast(3))


def test_seasonal_means_of_stamps_around_the_turn_of_the_month():
    utc, local = (
        dated(each).factor.fit(1, seasonal=True) for each in (AXES["London months in UTC"], MONTHS)
    )
    xr.testing.assert_allclose(utc.coefficients, local.coefficients)
    assert_allclose(utc.forecast(6), local.forecast(6))
