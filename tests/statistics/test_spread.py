"""Errors that follow each cell's spread through the year and the day. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xrfactor

N_CELLS = 24


def anomalies(time, of_factors=1.0, of_noise=1.0, seed=0):
    """Two factors and noise, whose stds are multiplied by these, (steps, cells or 1)."""
    rng = np.random.default_rng(seed)
    factors = lfilter([1], [1, -0.5], rng.normal(size=(len(time), 2)), axis=0)
    values = of_factors * (factors @ rng.choice([-1.5, 1.5], (2, N_CELLS)))
    values += of_noise * rng.normal(size=values.shape)
    return xr.DataArray(values, {"time": time, "cell": np.arange(N_CELLS)})


def swing(fraction, contrast=3.0):
    """A std that is `contrast` times as large at the start of the cycle as half-way through."""
    return contrast ** (np.cos(2 * np.pi * np.asarray(fraction))[:, None] / 2)


MONTHS = pd.date_range("1900", periods=720, freq="MS")
BY_MONTH = swing((MONTHS.month - 1) / 12)
IN_TWO_HEMISPHERES = BY_MONTH ** np.resize([1, -1], N_CELLS)


@pytest.fixture(scope="module")
def data():
    return anomalies(MONTHS, IN_TWO_HEMISPHERES, IN_TWO_HEMISPHERES)


@pytest.fixture(scope="module")
def model(data):
    return data.factor.fit(4, seasonal=True)


def shape_of(errors):
    """The errors over their root mean square in time."""
    errors = np.asarray(errors)
    return errors / np.sqrt((errors**2).mean(0))


def assert_same_shape(errors, truth, tolerance=0.12):
    assert np.log(shape_of(errors) / shape_of(truth)).std() < tolerance


def test_each_cell_gets_its_own_season(data, model):
    assert_same_shape(model.forecast_error(24)[12:], IN_TWO_HEMISPHERES[:12])
    assert_same_shape(
        model.fill_error(data[:12] * np.nan, across_time=False), IN_TWO_HEMISPHERES[:12]
    )


@pytest.mark.parametrize("std", [np.ones_like(BY_MONTH), BY_MONTH], ids=["steady", "lively"])
def test_cloudy_winters_do_not_look_calm(std):
    data = anomalies(MONTHS, std, std)
    is_cloudy = np.random.default_rng(1).random(data.shape) < 0.6 * (BY_MONTH > 1)
    model = data.where(~is_cloudy).factor.fit(2, seasonal=True)
    assert_same_shape(model.forecast_error(24)[12:], std[:12])
    assert_same_shape(
        model.fill_error(data[:12] * np.nan, across_time=False),
        std[:12],
        0.12 if np.ptp(std) else 0.04,
    )


def test_fills_follow_the_noise_and_forecasts_the_whole_anomaly():
    data = anomalies(MONTHS, of_factors=BY_MONTH)
    model = data.factor.fit(2, seasonal=True)
    assert_same_shape(
        model.fill_error(data[:12].where(data.cell > 0))[:, :1], np.ones((12, 1)), 0.03
    )
    assert_same_shape(model.forecast_error(24)[12:], np.sqrt(6 * BY_MONTH[:12] ** 2 + 1))


def test_the_year_and_the_day_multiply():
    time = pd.date_range("2001", "2005", freq="4h", inclusive="left")
    std = swing(time.day_of_year / 365) * swing(time.hour / 24 + 0.25, 2)
    data = anomalies(time, std, std)
    model = data.factor.fit(2, seasonal=True, diurnal=True)
    assert_same_shape(model.forecast_error(2190)[30:], std[30:2190])
    assert_same_shape(model.fill_error(data[:2190] * np.nan, across_time=False), std[:2190])


@pytest.mark.parametrize("n_steps", [36, 120, 720])
def test_a_steady_spread_is_left_as_it_is(n_steps):
    for seed in range(4):
        model = anomalies(MONTHS[:n_steps], seed=seed).factor.fit(2, seasonal=True)
        assert_same_shape(model.forecast_error(24)[12:], np.ones((12, 1)), 0.04)


def test_one_year_of_days_cannot_tell_a_season_from_a_lively_spell():
    time = pd.date_range("2001", periods=365)
    std = swing(time.day_of_year / 365)
    assert (
        "forecast_spread" not in anomalies(time, std, std).factor.fit(2, seasonal=True).to_dataset()
    )


def test_means_and_the_covariance_do_not_change(data, model):
    dummies = (data.time.dt.month == xr.DataArray(np.arange(2, 13), dims="month")) * 1.0
    plain = data.factor.fit(4, regressors=dummies)
    given = data[:12].where(data.cell > 3)
    assert_allclose(model.covariance(), plain.covariance(), atol=1e-8)
    assert_allclose(model.fill(given), plain.fill(given), atol=1e-8)
    mean_squares = [
        (each.fill_error(given, across_time=False) ** 2).mean("time") for each in (model, plain)
    ]
    assert_allclose(*mean_squares, rtol=1e-6)


@pytest.mark.parametrize("covariance", ["fitted", "recent"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_paths_have_the_same_spread(model, covariance, cumulative):
    options = {"covariance": covariance, "dynamics": "field"}
    paths = model.simulate(7, 3000, cumulative=cumulative, **options)
    errors = model.forecast_error(7, cumulative=cumulative, **options)
    assert_allclose(paths.std("path"), errors, rtol=0.07)


@pytest.mark.parametrize("covariance", ["fitted", "recent"])
def test_risk_follows_the_season(covariance):
    changes = xr.DataArray(
        BY_MONTH * np.random.default_rng(0).normal(size=(720, 20)),
        [("time", MONTHS), ("cell", range(20))],
    )
    model = changes.factor.fit(0, seasonal=True)
    stds = model.backtest_risk(xr.ones_like(model.mean), covariance=covariance)["std"]
    found = np.sqrt((stds**2).groupby("time.month").mean())
    assert_allclose(found, np.sqrt(20) * BY_MONTH[:12, 0], rtol=0.15)


def test_recent_shocks_do_not_count_their_season_twice():
    time = pd.date_range("2001", "2013", inclusive="left")
    std = swing(time.day_of_year / 365)
    data = anomalies(time, std, std)
    model = data.factor.fit(2, seasonal=True)
    for month in (1, 7):
        ends = np.flatnonzero((time.month == month) & (time.day == 31))
        ratios = [
            model.forecast_error(data=data[:end], covariance="recent")
            / model.forecast_error(data=data[:end])
            for end in ends[1:]
        ]
        assert 0.85 < np.mean(np.square(ratios)) ** 0.5 < 1.15


def test_it_survives_saving_rotation_members_and_chunks(data, model, tmp_path):
    given = data[:30].where(data.cell > 3)
    model.rotate().save(tmp_path / "model.nc")
    loaded = xrfactor.load(tmp_path / "model.nc")
    ahead = {"steps": 12, "dynamics": "field"}
    assert_allclose(loaded.forecast_error(**ahead), model.forecast_error(**ahead))
    lazy = loaded.fill_error(given[::-1].T.chunk(time=7, cell=10))
    assert lazy.chunks is not None
    assert_allclose(lazy.T[::-1], model.fill_error(given))
    members = xr.concat([data[:360], data[360:].assign_coords(time=MONTHS[:360])], "member")
    dataset = xr.Dataset({"a": members[..., :12], "b": 1e3 * members[..., 12:].rename(cell="site")})
    joint = dataset.chunk(time=100).factor.fit(
        4, seasonal=True, member_dim="member", standardize=True
    )
    assert_same_shape(joint.forecast_error(24).b[1, 12:], IN_TWO_HEMISPHERES[:12, 12:])


def test_errors_need_the_dates(data, model):
    with pytest.raises(ValueError, match="must know when these steps are"):
        model.fill_error(data[0].where(data.cell > 3).drop_vars("time"))
