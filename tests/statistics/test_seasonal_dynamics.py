"""dynamics="seasonal", against its formula and against simulated truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor
from xrfactor._statistics.forecast import field
from xrfactor._statistics.forecast.autoregression import DynamicsSettings

SEASONAL = {"dynamics": "seasonal"}


def with_barrier(n_steps, n_cells=14, seed=0):
    """Two factors that forget their past in one season, and noise with a memory of its own."""
    rng = np.random.default_rng(seed)
    slopes = 0.55 + 0.5 * np.cos(2 * np.pi * np.arange(n_steps) / 12)
    series = rng.normal(size=(n_steps, 2 + n_cells))
    for t in range(1, n_steps):
        series[t] += np.r_[slopes[t - 1], slopes[t - 1], [0.3] * n_cells] * series[t - 1]
    maps = np.random.default_rng(0).normal(size=(2, n_cells))
    values = 280 + 3 * slopes[:, None] + series[:, :2] @ maps + 0.4 * series[:, 2:]
    time = pd.date_range("1700-01-01", periods=n_steps, freq="MS")
    return xr.DataArray(values, {"time": time, "x": range(n_cells)}, name="sst")


@pytest.fixture(scope="module")
def data():
    return with_barrier(240)


@pytest.fixture(scope="module")
def model(data):
    return data.factor.fit(2, seasonal=True)


def naive_forecast(y, loadings, n_leads):
    """For whole years from January, by the manual's formula, one cell at a time."""
    n = len(y)

    def terms(y, t):
        x = np.vstack([np.zeros((72, 2)), y[: t + 1] @ loadings])[::-1][:72]
        means = [(1 - np.exp(-1 / k)) * np.exp(-np.arange(72) / k) @ x for k in (4, 24)]
        cos, sin = np.cos(2 * np.pi * t / 12), np.sin(2 * np.pi * t / 12)
        return np.outer(y[t], [1, cos, sin]), np.r_[x[0], x[1], *means, cos * x[0], sin * x[0]]

    own, z = map(np.array, zip(*(terms(y, t) for t in range(n - 1)), strict=True))
    ridge = 50 * (z[:, :2] ** 2).mean(0).max()
    to_slopes = np.linalg.solve(z.T @ z + ridge * np.eye(12), z.T)
    columns = [np.c_[own[:, i], y[1:, i]] for i in range(y.shape[1])]
    left = [each.T @ (each - z @ to_slopes @ each) for each in columns]
    pooled = sum(left)
    totals = [each + 150 / (n - 1) * each[3, 3] / pooled[3, 3] * pooled for each in left]
    a = np.array([np.linalg.solve(each[:3, :3], each[:3, 3]) for each in totals])
    b = to_slopes @ (y[1:] - (own * a).sum(2))
    for t in range(n - 1, n - 1 + n_leads):
        own, z = terms(y, t)
        y = np.vstack([y, (own * a).sum(1) + z @ b])
    return y[n:]


def test_the_formula(model):
    expected = naive_forecast(model.anomalies().values, model.loadings.values.T, 14)
    assert_allclose(model.anomalies(model.forecast(14, **SEASONAL)), expected, atol=1e-8)


def test_it_finds_the_barrier_and_states_its_errors():
    data = with_barrier(3600)
    model = data[:1200].factor.fit(2, seasonal=True)
    origins = np.arange(1200, 3597)
    truth = data.values[origins[:, None] + [1, 2, 3]]
    field, seasonal = (
        model.hindcast(data, 3, dynamics=each).values[origins] - truth
        for each in ("field", "seasonal")
    )
    assert seasonal[:, 0].std() < 0.95 * field[:, 0].std()
    errors = [model.forecast_error(3, data=data[: end + 1], **SEASONAL) for end in origins[:12]]
    assert 0.87 < (abs(seasonal) < 1.645 * np.array(errors)[origins % 12]).mean() < 0.93


@pytest.mark.parametrize("kind", ["complete", "gaps", "winters", "lazy"])
def test_a_hindcast_is_each_origins_forecast(data, model, kind):
    given = data[90:].chunk(time=40) if kind == "lazy" else data[90:].copy()
    if kind == "gaps":
        given[100::7, :5] = np.nan
        given[120] = np.nan
    if kind == "winters":
        given = data[data.time.dt.season == "DJF"]
    hindcast = model.hindcast(given, 4, **SEASONAL).compute()
    for end in [3, 41, 42, 58] if kind == "winters" else [3, 80, 101, 121, 122, 150]:
        expected = model.forecast(4, data=given[:end], **SEASONAL)
        assert_allclose(hindcast[end - 1], expected, atol=1e-9)


def test_paths_have_the_forecasts_mean_and_spread(model):
    paths = model.simulate(5, 4000, **SEASONAL)
    error = model.forecast_error(5, **SEASONAL)
    assert abs((paths.mean("path") - model.forecast(5, **SEASONAL)) / error).max() < 0.08
    assert_allclose(paths.std("path"), error, rtol=0.06)


def test_a_backtest_scores_the_fits_forecast(data):
    result = data[:125].factor.backtest(
        121, 2, horizon=3, methods="autocov", seasonal=True, **SEASONAL
    )
    forecast = data[1:122].factor.fit(2, seasonal=True).forecast(3, **SEASONAL)[-1]
    assert_allclose(result.rmse[0, -1], np.sqrt(((forecast - data[124]) ** 2).mean()))


@pytest.mark.parametrize("change", ["saved", "rotated", "lazy", "a Dataset", "units"])
def test_the_same_model_forecasts_the_same(data, model, tmp_path, change):
    fresh = data.factor.fit(2, seasonal=True)
    unit = 1e-6 if change == "units" else 1
    if change == "saved":
        fresh.save(tmp_path / "model.nc")
        fresh = xrfactor.load(tmp_path / "model.nc").flip(1)
    elif change == "rotated":
        fresh = fresh.rotate(power=2)
    elif change == "a Dataset":
        fresh = xr.Dataset({"a": data[:, :9], "b": data[:, 9:].rename(x="z")}).factor.fit(
            2, seasonal=True
        )
    else:
        fresh = (data.chunk(time=50) if change == "lazy" else data * unit).factor.fit(
            2, seasonal=True
        )
    found = fresh.forecast(6, **SEASONAL)
    found = np.hstack([found.a, found.b]) if change == "a Dataset" else found
    assert_allclose(found / unit, model.forecast(6, **SEASONAL))


def test_gaps_and_members_change_little():
    members = xr.concat([with_barrier(600, seed=seed) for seed in range(3)], "member")
    gappy = members.where(np.random.default_rng(0).random(members.shape) > 0.2)
    gappy[:, -1] = members[:, -1]
    whole, ragged = (
        each.factor.fit(2, seasonal=True, member_dim="member") for each in (members, gappy)
    )
    expected = whole.forecast(3, **SEASONAL)
    error = whole.forecast_error(3, **SEASONAL)
    assert abs((ragged.forecast(3, **SEASONAL) - expected) / error).max() < 0.2
    assert_allclose(whole.forecast(3, data=members[1], **SEASONAL), expected[1])


@pytest.mark.parametrize("n_factors", [0, 2])
def test_hours_and_few_factors(data, n_factors):
    hourly = data.assign_coords(time=pd.date_range("2020-01-01", periods=240, freq="2h"))
    found, expected = (
        each.factor.fit(n_factors, **option).forecast(3, **SEASONAL)
        for each, option in ((hourly, {"diurnal": True}), (data, {"seasonal": True}))
    )
    assert_allclose(found, expected)


def test_dynamics_that_explode_are_made_stable(model):
    fitted = model._state.forecaster(DynamicsSettings("seasonal")).transition
    wild = replace(fitted, memory_slopes=fitted.memory_slopes + 2 * np.tile(fitted.patterns, 5))
    for dynamics, is_stable in ((wild, False), (field._damped(wild, 0.97), True)):
        *_, last = dynamics.onward(dynamics.from_rest(fitted.patterns), 300, phase=0.0)
        assert (abs(last).max() < 0.1) == is_stable


def test_refusals(data, model):
    with pytest.raises(ValueError, match="seasonal=True or diurnal=True"):
        data.factor.fit(2).forecast(**SEASONAL)
    with pytest.raises(ValueError, match="seasonal=True or diurnal=True"):
        data.factor.backtest(**SEASONAL)
    with pytest.raises(ValueError, match="Leave order and max_order out"):
        model.forecast(order=2, **SEASONAL)


def test_errors_can_follow_the_latest_shocks(data, model):
    wild = data + 9 * model.anomalies()
    ratios = model.forecast_error(data=wild, covariance="recent", **SEASONAL)
    ratios /= model.forecast_error(**SEASONAL)
    assert 6 < ratios.median() < 12


@pytest.mark.slow
def test_errors_hold_at_long_leads_on_short_records():
    """With many slopes, whose errors add up over the leads."""
    ratios = []
    for seed in range(20):
        fields = [with_barrier(480, 10, 3 * seed + k) for k in range(3)]
        data = xr.concat(fields, "x").drop_vars("x")
        model = data[:180].factor.fit(6, seasonal=True)
        origins = np.arange(179, 468, 12)
        misses = model.hindcast(data, 12, **SEASONAL).values[origins]
        misses -= data.values[origins[:, None] + np.arange(1, 13)]
        ratios.append(misses / model.forecast_error(12, **SEASONAL).values)
    by_quarter = np.sqrt(np.mean(np.square(ratios), axis=(0, 1, 3)).reshape(4, 3).mean(1))
    assert_allclose(by_quarter, 1, atol=0.15)
