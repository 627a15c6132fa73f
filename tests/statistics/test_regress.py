"""Other fields regressed on the factors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from probes import counted
from scipy.signal import butter, lfilter, sosfilt

import xrfactor


def red(phi, shape, seed, start="1950-01-01"):
    """Monthly AR(1) series, (*members, time, x)."""
    *members, n_steps, n_cells = shape
    shocks = np.random.default_rng(seed).normal(size=(*members, n_steps + 100, n_cells))
    values = lfilter([1], [1, -phi], shocks, axis=-2)[..., 100:, :]
    time = pd.date_range(start, periods=n_steps, freq="MS")
    return xr.DataArray(values, {"time": time}, (*["member"] * len(members), "time", "x"), name="v")


@pytest.fixture(scope="module")
def data():
    return red(0.8, (200, 12), 0) + 280 + np.cos(np.arange(200) * np.pi / 6)[:, None]


@pytest.fixture(scope="module")
def model(data):
    return data.factor.fit(2, seasonal=True, trend=1)


def test_the_fitted_data_gives_the_models_own_maps(data, model):
    for each in (model, model.rotate(power=2)):
        found = each.regress(data)
        assert_allclose(found.slope, each.regression_maps)
        assert_allclose(found.correlation, each.correlations)
        assert found.p_value.dims == ("mode", "x")


@pytest.mark.parametrize("lag", [0, 3, -2])
def test_slopes_are_those_of_statsmodels(model, lag):
    """The other field starts later, ends later, is stamped mid-month, has gaps and is shuffled."""
    other = red(0, (220, 3), 1, "1951-01-01") + 5
    other = other.where(other < 6.3)
    given = other.assign_coords(time=other.time + np.timedelta64(14, "D"))
    found = model.regress(given[np.random.default_rng(0).permutation(220)], [lag]).sel(
        lag=lag, mode=2
    )
    x = model.factors.sel(mode=2)
    terms = np.c_[x / x.std(), pd.get_dummies(x.time.dt.month), (x.time - x.time[0]).dt.days]
    later = other.reindex(time=x.indexes["time"].shift(lag, "MS"))
    for cell in range(3):
        expected = sm.OLS(later.values[:, cell], terms.astype(float), missing="drop").fit()
        assert_allclose(found.slope[cell], expected.params[0])
        assert 1 - 1e-9 < found.standard_error[cell] / expected.bse[0] < 1.25  # it is white


def test_a_positive_lag_is_where_the_factor_leads(model):
    echo = model.factors.sel(mode=1, drop=True).shift(time=4)
    found = model.regress(echo, range(-6, 7)).sel(mode=1)
    assert found.correlation.idxmax() == 4
    assert found.p_value.sel(lag=4) < 1e-10


def test_a_model_of_winters_reaches_the_summer(data):
    model = data[data.time.dt.season == "DJF"].factor.fit(1, lags=1, seasonal=True)
    found = model.regress(data.shift(time=6), 6)
    assert_allclose(found.correlation, model.regress(data[:-6]).correlation)


def test_datasets_members_dask_and_a_loaded_model(tmp_path):
    data = red(0.6, (3, 90, 8), 0).assign_coords(member=list("abc"))
    model = data.factor.fit(2, member_dim="member")
    model.save(tmp_path / "model.nc")
    lazy, reads = counted(data.isel(member=[2, 0, 1]).chunk(time=20, x=3))
    other = xr.Dataset(
        {"u": lazy.assign_attrs(units="m"), "flat": 7 + 0 * data[0, :, 0].drop_vars("member")}
    )
    found = xrfactor.load(tmp_path / "model.nc").regress(other)
    assert not reads
    assert_allclose(found.u_slope, model.regression_maps)
    assert found.u_standard_error.units == "m"
    assert found.flat_p_value.isnull().all()
    shared = model.regress(data.sel(member="a", drop=True))
    xr.testing.assert_allclose(shared, model.regress(0 * data + data.sel(member="a", drop=True)))


def test_refusals(data, model):
    for other, lags, message in [
        (data.resample(time="YS").mean(), 0, "Resample it"),
        (red(0, (50, 2), 0, "2000-01-01"), 0, "no time step in common"),
        (data, 1.5, "whole number"),
        (data.rename(x="mode"), 0, "Rename that"),
        (data * np.inf, 0, "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.regress(other, lags)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["complete", "winters", "gaps", "members"])
@pytest.mark.parametrize("of_factors", [0, 0.6, 0.9])
@pytest.mark.parametrize("of_other", [0, 0.6, 0.9])
def test_unrelated_fields_are_significant_as_often_as_stated(kind, of_factors, of_other):
    shape = (4, 120) if kind == "members" else (480,)
    shares = []
    for seed in range(6):
        data = red(of_factors, (*shape, 3), seed)
        other = red(of_other, (*shape, 500), 100 + seed)
        if kind == "winters":
            data = data[data.time.dt.season == "DJF"]
        if kind == "gaps":
            other = other.where(np.random.default_rng(seed).random(other.shape) > 0.4)
        member_dim = "member" if kind == "members" else None
        model = data.factor.fit(3, method="pca", seasonal=True, member_dim=member_dim)
        shares.append((model.regress(other).p_value < 0.05).mean())
    assert 0.03 < np.mean(shares) < 0.07


@pytest.mark.parametrize("layout", ["a grid", "stations", "lags"])
def test_the_plot_has_dots_where_statsmodels_finds_discoveries(model, layout):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    other = red(0, (200, 48), 1) + model.factors.sel(mode=1, drop=True) * xr.DataArray(
        np.arange(48) / 300, dims="x"
    )
    other = other.assign_coords(
        lat=("x", np.repeat(range(10, 16), 8)), lon=("x", np.tile(range(20, 28), 6))
    )
    if layout != "stations":
        other = other.set_index(x=["lat", "lon"]).unstack().isel(lat=slice(None, None, -1))
    options = {"lags": [0, 1], "sel": {"mode": 1}} if layout == "lags" else {}
    facets = model.plot.regression(other, **options)
    p_values = model.regress(other).p_value.sel(mode=1)
    lon, lat, p_values = (
        each.values.ravel() for each in xr.broadcast(p_values.lon, p_values.lat, p_values)
    )
    expected = sm.stats.fdrcorrection(p_values, 0.1)[0]
    assert 0 < expected.sum() < 48
    dots = facets.axs.flat[0].collections[-1].get_offsets()
    assert set(map(tuple, dots.tolist())) == set(zip(lon[expected], lat[expected], strict=True))
    pyplot.close("all")


def false_alarms(make, n_trials, freq, **options):
    """The share of p-values under 0.05, where `make(rng, cells)` gives unrelated series."""
    rng = np.random.default_rng(0)
    rates = []
    for _ in range(n_trials):
        own = make(rng, 1) * np.linspace(1, 2, 8) + 0.1 * make(rng, 8)
        time = {"time": pd.date_range("1980", periods=len(own), freq=freq)}
        model = xr.DataArray(own, time, ("time", "x")).factor.fit(1, **options)
        other = xr.DataArray(make(rng, 300), time, ("time", "y"))
        rates.append((model.regress(other).p_value < 0.05).mean())
    return np.mean(rates)


@pytest.mark.parametrize("longest, shortest", [(60, 30), (8, 2.5)])
def test_p_values_hold_for_band_passed_series(longest, shortest):
    band = butter(4, [1 / longest, 1 / shortest], "bandpass", fs=1, output="sos")

    def filtered(rng, cells):
        return sosfilt(band, rng.normal(size=(3600, cells)), axis=0)[600:]

    assert 0.03 < false_alarms(filtered, 4, "D") < 0.07


@pytest.mark.parametrize("seasonal", [False, True])
def test_p_values_hold_where_the_variance_follows_the_season(seasonal):
    def swinging(rng, cells):
        return (1 + 0.6 * np.cos(np.arange(480) * np.pi / 6))[:, None] * rng.normal(
            size=(480, cells)
        )

    assert 0.03 < false_alarms(swinging, 10, "MS", seasonal=seasonal) < 0.07


def test_a_cycle_that_the_factors_lack_is_removed_from_the_other_field():
    data = red(0.5, (360, 8), 0)
    model = data.factor.fit(1, method="pca")
    raw = data + 10 * np.cos(np.arange(360) * np.pi / 6)[:, None]
    assert_allclose(model.regress(raw).correlation, model.correlations, atol=0.03)
    cyclic = raw.factor.fit(1, method="pca")
    with pytest.warns(xrfactor.ModelWarning, match="annual cycle.*seasonal=True"):
        assert_allclose(cyclic.regress(raw).correlation, cyclic.correlations)


def test_a_trend_in_the_factors_is_named():
    data = red(0, (480, 8), 0) + np.linspace(0, 2, 480)[:, None]
    with pytest.warns(xrfactor.ModelWarning, match="hold a trend.*trend=1"):
        data.factor.fit(1).regress(data)


def test_regressors_are_removed_at_both_steps_of_a_lag(data):
    market = red(0, (200, 1), 5)[:, 0].drop_vars("x", errors="ignore").rename("market")
    model = data.factor.fit(1, seasonal=True, regressors=market)
    x = model.factors.sel(mode=1, drop=True)
    other = red(0, (200, 1), 6)[:, 0] + x.shift(time=1) + 5 * market
    terms = np.c_[x / x.std(), pd.get_dummies(x.time.dt.month), market, market.shift(time=-1)]
    expected = sm.OLS(other.shift(time=-1).values, terms.astype(float), missing="drop").fit()
    assert_allclose(model.regress(other, 1).slope.item(), expected.params[0])


@pytest.mark.parametrize("lags", [range(10**9), 10**30, [0] * 10**6], ids=["many", "long", "same"])
def test_absurd_lags_are_refused_briefly(data, model, lags):
    with pytest.raises(ValueError, match="lags") as refusal:
        model.regress(data, lags)
    assert len(str(refusal.value)) < 200
