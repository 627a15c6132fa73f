"""Half-lives and robust weights, against weighted sums written out."""

from datetime import timedelta

import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from statsmodels.api import WLS

from xrfactor import simulate


def weighted_loadings(y, weights, lags, count):
    y, roots = y - np.average(y, 0, weights), np.sqrt(weights)
    products = [
        np.einsum("t,ti,tj->ij", pair, y[k:], y[: len(y) - k]) / pair.sum()
        for k in lags
        for pair in [roots[k:] * roots[: len(y) - k]]
    ]
    values, vectors = np.linalg.eigh(sum(s @ s.T for s in products))
    return values[::-1][:count], np.abs(vectors[:, ::-1][:, :count].T)


BY_AGE = 0.5 ** (np.arange(80)[::-1] / 25)


@pytest.mark.parametrize("chunks", [None, {"time": 17}])
@pytest.mark.parametrize("n_steps", [20, 80])
def test_halflife_weighs_the_mean_and_the_pairs(field, solver, chunks, n_steps, small_tiles):
    field, weights = field[-n_steps:], BY_AGE[-n_steps:]
    data, y = (field.chunk(chunks) if chunks else field)[::-1], naive.matrix(field)
    model = data.factor.fit(2, lags=3, halflife=25, solver=solver, cache=False)
    values, loadings = weighted_loadings(y, weights, [1, 2, 3], 2)
    a, mean = naive.matrix(model.loadings, "mode"), np.average(y, 0, weights)
    assert_allclose(abs(a), loadings, atol=1e-8)
    assert_allclose(model.eigenvalues[:2], values)
    assert_allclose(model.mean.values.ravel()[2:], mean)
    assert_allclose(model.factors, (y - mean) @ a.T, atol=1e-8)


def test_halflife_weighs_the_covariance_and_the_dynamics(field):
    model = field.factor.fit(2, method="pca", halflife=25, noise="pooled", standardize=True)
    y = naive.matrix(field)
    covariance = np.cov(y.T, aweights=BY_AGE, bias=True)
    spread = np.sqrt(np.diag(covariance))
    values = np.linalg.eigvalsh(covariance / np.outer(spread, spread))[::-1]
    assert_allclose(model.explained_variance_ratio, values[:2] / 28)
    worth = BY_AGE.sum() ** 2 / (BY_AGE**2).sum()
    noise = values[2:].mean() / (1 - 3 / worth)
    assert_allclose(model.noise_variance.values.ravel()[2:], noise * spread**2)
    x = model.factors.values[:, 0]
    slope = WLS(x[1:], x[:-1], BY_AGE[1:]).fit().params
    assert_allclose(model.forecast_factors(dynamics="ar", order=1)[0, 0], slope * x[-1])


def test_halflife_weighs_the_regression(field):
    model, steps = field.drop_vars("time").factor.fit(1, halflife=25, trend=1), np.arange(80)
    fitted = WLS(field.values[:, 2, 2], np.c_[np.ones(80), steps], BY_AGE).fit()
    assert_allclose(model.coefficients[0, 2, 2], fitted.params[1])


@pytest.mark.parametrize("noise", ["grouped", "correlated", "local", "auto"])
@pytest.mark.parametrize("gaps", [False, True])
def test_halflife_follows_a_change_of_volatility(noise, gaps):
    data = simulate.factor_model(900, {"y": 4, "x": 5}, ar=[0.3, -0.2]).data
    data[:400] *= 5
    if gaps:
        data[100:750, 0, 0] = data[300:, 1, 1] = np.nan
    model = data[:800].factor.fit(2, halflife=40, noise=noise)
    assert 0.7 < model.mahalanobis(data[800:]).mean() / data[800].count() < 1.2
    assert model.covariance()[1, 1, 1, 1] > 1  # it was last seen long ago
    assert data[:800].factor.fit(2, noise=noise).mahalanobis(data[800:]).mean() < 0.3 * 20


def test_a_long_record_with_a_short_halflife(solver, single_precision):
    data = simulate.factor_model(600, 700, mean=280).data.astype("float32")
    model, recent = (
        each.factor.fit(2, halflife=8, solver=solver) for each in (data, data[-250:].astype(float))
    )
    assert_allclose(model.loadings, recent.loadings, atol=1e-4)
    assert_allclose(model.factors, model.transform(data), atol=1e-3)


@pytest.mark.parametrize("size", [300, 1e9])
def test_robust_scales_steps_down_to_its_limit(field, solver, size):
    field = field[:79].copy()
    clean = field.factor.fit(2, noise="grouped")
    field[30, 2, 2] += size
    field[31, 2, 2] -= size
    model, y = field.factor.fit(2, robust=True, solver=solver, noise="grouped"), naive.matrix(field)
    assert naive.distance(model.loadings, clean.loadings) < 0.25
    weights = np.ones(79)
    for _ in range(50):
        squares = ((y - np.average(y, 0, weights)) ** 2).sum(1)
        median, quartile = np.quantile(squares, [0.5, 0.75], method="inverted_cdf")
        one_factor = median + (quartile - median) * (9 - 0.45494) / (1.32330 - 0.45494)
        weights = np.minimum(np.clip(one_factor, 9 * median, 9 * median / 0.45494) / squares, 1)
    expected = weighted_loadings(y, weights, range(1, 6), 2)[1]
    assert_allclose(abs(naive.matrix(model.loadings, "mode")), expected, atol=2e-3)
    assert_allclose(model.factors, model.transform(field), atol=1e-6)
    assert model.forecast_error().max() < 2 * clean.forecast_error().max()


@pytest.mark.slow
@pytest.mark.parametrize("ar", [(0.9,), (0.8, -0.7, 0.6)])
def test_robust_costs_little_on_clean_data(ar):
    samples = [simulate.factor_model(200, 100, ar=ar, seed=seed) for seed in range(30)]
    plain, robust = (
        np.mean(
            [
                naive.distance(s.data.factor.loadings(len(ar), robust=on), s.loadings)
                for s in samples
            ]
        )
        for on in (False, True)
    )
    assert robust < 1.05 * plain


@pytest.mark.parametrize("noise_std", [0.05, 0.3, 0.6, 2])
def test_robust_keeps_the_variance_of_gaussian_data(noise_std):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5000, 1)) + noise_std * rng.normal(size=(5000, 20))
    model = xr.DataArray(values, dims=("time", "cell")).factor.fit(1, method="pca", robust=True)
    assert_allclose(model.covariance().sum(), values.sum(1).var(), rtol=0.015)


def test_robust_where_most_steps_stand_still(field):
    moves = xr.DataArray(np.arange(80) % 3 == 0, dims="time")
    stale = (field - 280) * moves
    assert_allclose(stale.factor.fit(1, robust=True).precision(), stale.factor.fit(1).precision())
    with pytest.warns(UserWarning, match="scaled down 34% of the time steps"):
        ((field - 280) * (moves + 1e-3)).factor.fit(1, robust=True)


def test_bad_weights(field):
    for options, error, message in [
        ({"halflife": 0}, ValueError, "positive"),
        ({"halflife": [30]}, TypeError, "number of time steps"),
        ({"halflife": 0.5}, ValueError, "1.67 by their weights"),
        ({"robust": "yes"}, TypeError, "True or False"),
    ]:
        with pytest.raises(error, match=message):
            field.factor.fit(2, **options)


@pytest.mark.parametrize(
    "halflife",
    ["20D", "480h", np.timedelta64(20 * 86400 * 10**9, "ns"), pd.Timedelta(days=20), timedelta(20)],
)
@pytest.mark.parametrize("use_cftime", [False, True])
def test_a_halflife_may_be_a_duration(field, halflife, use_cftime):
    data = field.assign_coords(
        time=xr.date_range("2020", periods=80, freq="2D", use_cftime=use_cftime)
    )
    assert_allclose(
        data.factor.fit(2, halflife=halflife).mean, data.factor.fit(2, halflife=10).mean
    )


def test_a_week_is_five_trading_days(field):
    data = field[:76].assign_coords(time=pd.bdate_range("2020-01-06", periods=76))
    assert_allclose(data.factor.fit(2, halflife="28D").mean, data.factor.fit(2, halflife=20).mean)


@pytest.mark.parametrize(
    "halflife", ["120", "3M", "soon", "-5D", np.timedelta64(1, "Y"), np.timedelta64("NaT", "D")]
)
def test_a_duration_without_a_fixed_length_is_refused(field, halflife):
    data = field.assign_coords(time=pd.date_range("2020", periods=80))
    with pytest.raises(ValueError, match="not a positive duration of fixed length"):
        data.factor.fit(2, halflife=halflife)


def test_a_duration_needs_dates_and_is_never_a_count(field):
    with pytest.raises(ValueError, match="has no series of dates"):
        field.drop_vars("time").factor.fit(2, halflife="20D")
    with pytest.raises(ValueError, match="lags must be an integer"):
        field.factor.fit(2, lags=np.timedelta64(3, "D"))


@pytest.mark.parametrize("n_steps", [48, 120])
def test_a_bad_value_is_found_in_a_standardized_cell_however_large_its_baseline(n_steps):
    time = pd.date_range("2000", periods=n_steps, freq="MS")
    data = simulate.factor_model(n_steps, 200).data.assign_coords(time=time)
    data[30, 9] += 500
    baseline = 300 * np.cos(data.time.dt.month) + 0.2 * (data.time - data.time[0]).dt.days
    options = {"seasonal": True, "trend": 1, "robust": True, "standardize": True}
    plain, raised = ((data + size * baseline).factor.fit(3, **options) for size in (0, 1))
    assert raised.to_dataset().weight[30] < 0.05
    assert_allclose(raised.residuals(), plain.residuals(), atol=1e-6)
