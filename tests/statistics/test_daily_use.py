"""Forecasts from newer data, running sums, scenarios, and the warning of bad ticks."""

import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import GRIDS
from numpy.testing import assert_allclose
from probes import counted
from realistic import realistic, with_memory
from statsmodels.tsa.api import VAR
from statsmodels.tsa.ar_model import AutoReg

from xrfactor import simulate


def test_newer_data_is_statsmodels_apply():
    data = simulate.example_2(300, 30).data
    model = data[:200].factor.fit(3)
    result, newer = (
        model.forecast_factors(4, dynamics="ar", order=3, data=data[150:280]),
        model.transform(data[150:280]),
    )
    for i in range(3):
        fitted = AutoReg(model.factors.values[:, i], 3, trend="n").fit()
        assert_allclose(result[:, i], fitted.apply(newer.values[:, i]).forecast(4))
    assert (result.time.values == data.time.values[280:284]).all()


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(
    "axis",
    [
        pd.bdate_range("2020-01-01", periods=80),
        pd.date_range("2000", periods=80, freq="ME"),
        pd.date_range("2020-03-26", periods=80, freq="h", tz="Europe/London"),
        xr.date_range("2000", periods=80, calendar="360_day"),
        np.arange(80) / 4,
        pd.to_timedelta(np.arange(80), "h"),
    ],
)
def test_a_few_new_steps_keep_the_fitted_cadence(field, axis, count):
    data = field.assign_coords(time=axis)
    model = data[:60].factor.fit(2)
    few, whole = (model.forecast(5, order=count, data=data[start:74]) for start in (74 - count, 0))
    xr.testing.assert_allclose(few, whole)
    assert list(few.indexes["time"]) == list(axis[74:79])


def test_one_map_and_the_end_of_an_archive(field):
    model = field[:60].factor.fit(2)
    lazy, reads = counted(field.chunk(time=10))
    xr.testing.assert_allclose(
        model.forecast(order=1, data=field[-1]), model.forecast(order=1, data=lazy)
    )
    assert sorted(block[0] for block in reads) == [4, 5, 6, 7]


@pytest.mark.parametrize(
    "kind", ["no coordinates", "text dates", "undecoded", "periods", "stacked", "our names"]
)
def test_newer_data_with_any_labels(field, kind):
    data = GRIDS[kind](field)
    model, expected = data[:60].factor.fit(2), field[:60].factor.fit(2).forecast(2, data=field)
    assert_allclose(model.forecast(2, data=data[30:]).values.ravel(), expected.values.ravel())


def test_the_baseline_comes_back(field):
    data = field.assign_coords(time=pd.date_range("2000", periods=80, freq="MS"))
    index = xr.DataArray(np.random.default_rng(0).normal(size=80), {"time": data.time}, name="soi")
    data = data + 5 * np.sin(data.time.dt.month) + 3 * index + np.arange(80)[:, None, None] / 10
    model = data[:60].factor.fit(2, trend=1, seasonal=True, regressors=index)
    known = {"regressors": index[60:]}
    for newer in (None, data[:70]):
        factors, forecast = (
            each(6, data=newer, dynamics="ar", order=1, **known)
            for each in (model.forecast_factors, model.forecast)
        )
        xr.testing.assert_allclose(forecast, model.inverse_transform(factors, **known))
        assert abs(forecast - data).mean() < 2
        assert_allclose(
            model.forecast(6, data=newer, dynamics="ar", order=1, cumulative=True, **known),
            np.cumsum(forecast.values, 0),
        )
    with pytest.raises(ValueError, match="'soi' has no value at 2 of the 2 time steps: 2005-01-01"):
        model.forecast(2)


def test_a_trend_and_regressors_without_dates(field):
    index, steps = xr.DataArray(np.cos(np.arange(83)), dims="time"), np.arange(83)
    model = field.drop_vars("time").factor.fit(0, trend=1, regressors=index[:80])
    design = np.c_[steps**0, steps, index]
    expected = design[80:] @ np.linalg.lstsq(design[:80], naive.matrix(field), rcond=None)[0]
    for each in (index, index[80:]):
        assert_allclose(naive.matrix(model.forecast(3, dynamics="ar", regressors=each)), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In sample")
@pytest.mark.parametrize("dynamics", ["ar", "field"])
@pytest.mark.parametrize("kind", ["smooth", "persistent"])
def test_a_partly_published_step_helps(dynamics, kind):
    data = realistic(700, (6, 240)) if kind == "smooth" else with_memory(700, {"lat": 2, "lon": 30})
    model, errors, widths = data[:400].factor.fit(5), [], []
    for published in (0, 1, data.sizes["lon"] // 6, data.sizes["lon"] // 2, data.sizes["lon"]):
        misses = []
        for end in range(400, 700, 5):
            newer = data[end - 8 : end].copy()
            newer[-1, :, published:] = np.nan
            misses.append(model.forecast(dynamics=dynamics, data=newer)[0] - data[end])
        errors.append(np.mean(np.square(misses), (1, 2)))
        widths.append(model.forecast_error(dynamics=dynamics, data=newer).mean())
    losses = np.array(errors[1:]) - errors[0]
    assert losses[0].mean() < 2 * losses[0].std() / np.sqrt(60)  # one column says next to nothing
    assert (losses[1:].mean(1) < 0).all()
    assert (np.diff(widths[1:]) < 0).all()
    assert widths[2] < widths[0]
    assert widths[1] < 1.005 * widths[0]  # its start's error is sampled, and the blank one's exact


def test_bad_newer_data(field):
    model = field.factor.fit(1)
    for data, message in [
        (field.expand_dims(level=2), r"dimensions \['level'\]"),
        (field[::7], "7 days apart, and the model's 1"),
        (field * np.nan, "all NaN"),
        (field[:0], "empty"),
        (field[:, 1:], "do not match"),
        (field.assign_coords(time=range(80)), "holds numbers, where dates"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(data=data)
    with pytest.raises(TypeError, match="no option 'lead'"):
        model.forecast_error(lead=3)


def test_the_running_sums_error_is_statsmodels():
    model = simulate.example_2(400, 30).data.factor.fit(3)
    fitted, a = VAR(model.factors.values).fit(2, trend="n"), model.loadings.values
    effects = a.T @ fitted.irf(4).cum_effects
    variance = np.cumsum(np.einsum("hpi,ij,hpj->hp", effects, fitted.sigma_u, effects), 0)
    variance += np.arange(1, 6)[:, None] * model.noise_variance.values * (1 - (a**2).sum(0))
    assert_allclose(
        model.forecast_error(5, dynamics="var", order=2, cumulative=True), np.sqrt(variance)
    )


@pytest.mark.parametrize(
    ("dynamics", "noise", "cumulative"),
    [
        ("ar", "grouped", False),
        ("var", "local", True),
        ("ar", "correlated", True),
        ("field", "diagonal", True),
        ("field", "local", False),
        ("field", "correlated", False),
    ],
)
def test_scenarios_have_the_forecasts_moments(field, dynamics, noise, cumulative):
    field[-1, 2:], field[:, 4, 4] = np.nan, 1.0
    model, options = (
        field.factor.fit(2, noise=noise, weights="coslat"),
        {"dynamics": dynamics, "cumulative": cumulative},
    )
    paths = model.simulate(4, 10_000, **options)
    assert paths.dims == ("path", "time", "lat", "lon")
    z = ((paths - model.forecast(4, **options)) / model.forecast_error(4, **options))[:, :, 1:]
    assert_allclose(z.mean("path", skipna=False), 0, atol=0.045)
    assert_allclose(z.std("path"), 1, atol=0.035)
    assert paths[:, :, 0, :2].isnull().all()


@pytest.mark.parametrize("dynamics", ["ar", "field"])
@pytest.mark.parametrize("noise", ["correlated", "local"])
def test_scenarios_have_the_models_covariance(dynamics, noise):
    data = simulate.factor_model(1500, 12, ar=[0.0], noise_std=0.3).data
    data += np.random.default_rng(1).normal(size=(1500, 12)).cumsum(1) / 3
    model = data.factor.fit(1, noise=noise, method="pca")
    paths, expected = model.simulate(1, 10_000, dynamics=dynamics)[:, 0], model.covariance().values
    spread = np.sqrt(np.diag(expected))
    assert_allclose(np.corrcoef(paths.T), expected / np.outer(spread, spread), atol=0.06)


def test_sampled_variances_of_local_noise(monkeypatch):
    model = realistic(60, (4, 240)).factor.fit(2, noise="local")
    covariance = model._state.estimate.covariance
    exact = np.diag(naive.square(model.covariance()))
    assert_allclose(covariance.variances(), exact)
    monkeypatch.setattr("xrfactor._covariance.vecchia._MOST_EXACT_CELLS", 0)
    monkeypatch.setattr("xrfactor._covariance.vecchia._VARIANCE_SAMPLES", 900)
    errors = covariance.variances() / exact - 1
    standard_error = np.sqrt(2 / 900)  # of a mean of so many squares, if all of it were sampled
    assert np.sqrt(np.mean(errors**2)) < standard_error
    assert abs(errors).max() < 4 * standard_error


def test_scenarios_are_seeded_and_labelled(field):
    runs = xr.concat([field[:40], field[40:].assign_coords(time=field.time[:40])], "run")
    model = (
        xr.Dataset({"a": runs, "b": runs[:, :, 2] ** 2})
        .drop_vars("lat")
        .factor.fit(2, member_dim="run", standardize=True)
    )
    paths = model.simulate(3, 5, seed=1)
    assert paths.b.dims == ("path", "run", "time", "lon")
    xr.testing.assert_identical(paths, model.simulate(3, n_paths=5, seed=1))
    assert not paths.equals(model.simulate(3, 5))
    with pytest.raises(MemoryError, match="fewer paths"):
        model.simulate(100, 10**12)


def test_a_bad_tick_is_named():
    levels = simulate.factor_model(
        300, {"days": [30, 60, 91], "delta": [25, 50, 75]}, ar=[0.1]
    ).data.cumsum("time")
    levels.loc["2000-03-01", 60, 75] += 300
    with pytest.warns(
        UserWarning,
        match=r"Mode 1 .* time=2000-03-0[12]\) and in \(days=60, delta=75\).*robust=True",
    ):
        levels.diff("time").factor.fit(1)
    assert levels.diff("time").factor.fit(1, robust=True, method="pca").loadings.max() < 0.7
