"""Each small-sample correction, against the truth of simulated data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from xrfactor._linalg.dense import packed, unpacked
from xrfactor._statistics.forecast.arx import without_bias
from xrfactor._statistics.gaps.cell_regression import Prior, regress
from xrfactor._statistics.noise.innovations import innovation_variances, short_record_variances
from xrfactor._statistics.noise.ridge import Regressions

N = 120
TIME = pd.date_range("2000", periods=N, freq="MS")


def labelled(values):
    return xr.DataArray(values, {"time": TIME[: len(values)]}, ("time", "cell"))


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_kendalls_term_removes_the_bias_of_an_autocorrelation(rho, degree):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(100, 20_000)), axis=0)
    trend = np.vander(np.arange(60.0), degree + 1)
    left = series[40:] - trend @ np.linalg.lstsq(trend, series[40:], rcond=None)[0]
    found = (left[1:] * left[:-1]).mean(0) / (left**2).mean(0)
    # The term is of the first order in 1 / n, and so leaves a little.
    assert abs(without_bias(found, 60, degree).mean() - rho) < 0.2 * abs(found.mean() - rho)


@pytest.mark.filterwarnings("ignore:In sample")
def test_a_trend_under_slow_noise_has_the_stated_error():
    """The forecast 10 years on is nearly all the trend's error, which depends on that bias."""
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(230, 3000)), axis=0)[50:]
    data = xr.DataArray(noise, {"time": np.arange(180)}, ("time", "cell"))
    model = data[:60].factor.fit(0, trend=1, noise="pooled")
    scores = (model.forecast(120) - data)[-20:] / model.forecast_error(120)
    assert_allclose(np.sqrt((scores**2).mean()), 1, atol=0.11)


def settled_noise(z, means, covariance, prior):
    moments = packed(covariance + means[:, :, None] * means[:, None])
    noise = spread = np.ones(z.shape[1])
    for _ in range(15):
        cells = regress(z, z != z, means, moments, prior, noise=noise, spread=spread)
        noise = cells.noise
    return cells


@pytest.mark.parametrize("design_effect", [1.0, 3.0])
def test_the_gap_models_noise_counts_the_fitted_coefficients(design_effect):
    rng = np.random.default_rng(0)
    u = np.c_[np.ones(16), rng.normal(size=(16, 7))]
    z = u @ rng.normal(size=(8, 4000)) + 0.5 * rng.normal(size=(16, 4000))
    prior = Prior(np.full(8, np.inf), np.empty((0, 8)), 0.25, design_effect)
    cells = settled_noise(z, u, np.zeros((8, 8)), prior)
    assert_allclose(cells.noise.mean(), 0.25, rtol=0.03)
    assert_allclose(cells.dof_used, 8)


def test_the_gap_models_noise_counts_the_fitted_factors():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(4, 8))
    z = rng.normal(size=(8000, 4)) @ loadings + rng.normal(size=(8000, 8))
    covariance = np.linalg.inv(np.eye(4) + loadings @ loadings.T)
    means = np.c_[np.ones(8000), z @ loadings.T @ covariance]
    prior = Prior(np.full(5, np.inf), np.empty((0, 5)), 1.0, 1.0)
    assert_allclose(settled_noise(z, means, np.pad(covariance, (1, 0)), prior).noise, 1, atol=0.05)


def with_late_starts(n_values, trend=0.0, p=600):
    """Unit noise on two factors. Every third cell has only its last values."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, p))
    values = lfilter([1], [1, -0.5], rng.normal(size=(N, 2)), axis=0) @ loadings
    values += rng.normal(size=(N, p)) + trend * np.outer(np.linspace(-1, 1, N), loadings[0])
    whole = labelled(values)
    return whole, whole.where((whole.cell % 3 > 0) | (whole.time >= TIME[-n_values]))


@pytest.mark.parametrize("n_values", [8, 16, 30])
def test_a_short_records_noise_counts_only_the_coefficients_that_are_its_own(n_values):
    _, data = with_late_starts(n_values)
    model = data.factor.fit(2, method="pca", trend=1, seasonal=True, noise="diagonal")
    variances = model.noise_variance[::3]
    assert 0.75 < variances.mean() < 1.25
    assert (1 / variances).mean() < 1.6  # the mean of (miss / error)**2


@pytest.mark.parametrize("n_values", [30, 60, 100])
def test_record_errors_are_what_the_gaps_add_to_the_error_of_the_baseline(n_values):
    whole, data = with_late_starts(n_values, p=1500)
    whole = whole + np.outer(np.linspace(-1, 1, N), np.random.default_rng(1).normal(size=1500))
    model, truth = (each.factor.fit(2, trend=1) for each in (whole.where(data.notnull()), whole))
    saved = model.to_dataset()
    stated = unpacked(saved.record_errors.values.T[::3], 2).mean(0)
    of_slope = (model.coefficients - truth.coefficients)[0] / saved.orthonormal_terms.item()
    real = np.cov(np.array([model.mean - truth.mean, of_slope])[:, ::3])
    assert_allclose(np.sqrt(real[1] / stated[1]), 1, atol=0.3 if n_values == 30 else 0.1)
    in_gaps = ((model.fill() - whole) / model.fill_error())[:-n_values, ::3]
    assert_allclose(np.sqrt((in_gaps**2).mean()), 1, atol=0.08)


def test_a_late_cell_gets_the_trend_of_the_cells_that_move_like_it():
    """The trend is 3 times the first loading, so the prior's Gamma can tell all of it."""
    whole, data = with_late_starts(24, trend=3.0)
    found, true = (each.factor.fit(2, trend=1).coefficients[0, ::3] for each in (data, whole))
    assert (found - true).std() < 0.25 * true.std()


def held_out_sums(variances, counts, rng):
    """As `ridge.py` gives them, for innovations of these variances that neighbours halve."""
    errors = variances[:, None] * rng.chisquare(counts, (len(variances), 5))
    counts = np.full(errors.shape, float(counts))
    return Regressions(
        coefficients=errors[:, :0],
        errors=errors,
        fitted_errors=errors.sum(1, keepdims=True),
        squares=2 * errors,
        counts=counts,
        dof=counts.sum(1, keepdims=True),
        pooled_share=np.ones((len(errors), 1)),
    )


@pytest.mark.parametrize("log_spread", [0.0, 1.0])
def test_innovation_variances_are_pooled_as_far_as_the_cells_are_alike(log_spread):
    rng = np.random.default_rng(0)
    true = np.exp(log_spread * rng.normal(size=5000))
    found = held_out_sums(true, 3, rng)
    near = (np.arange(5000)[:, None] + np.arange(5)) % 5000
    variances = innovation_variances(found, near, np.zeros(5000, int), slice(None))
    assert_allclose((true / variances).mean(), 1, atol=0.05)
    own = found.errors.sum(1) / 15
    assert np.log(variances / true).std() < (1.1 if log_spread else 0.2) * np.log(own / true).std()


def test_an_innovation_variance_from_two_values_leans_on_the_noise_around_it():
    found = held_out_sums(np.ones(5000), 0.4, np.random.default_rng(0))
    near = np.arange(5000)[:, None]
    variances = short_record_variances(found, found.errors.sum(1) / 2, near, np.full(5000, 2.0))
    assert_allclose([variances.mean(), (1 / variances).mean()], 1, atol=0.05)


def test_a_fill_beyond_the_record_counts_the_trends_error_under_slow_noise():
    noise = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(230, 3000)), axis=0)[50:]
    data = xr.DataArray(noise, {"time": np.arange(180)}, ("time", "cell"))
    model = data[:100].factor.fit(0, trend=1, noise="pooled")
    given = data[160:].where(data.cell % 2 == 0)
    scores = ((model.fill(given) - data) / model.fill_error(given))[:, 1::2]
    assert_allclose(np.sqrt((scores**2).mean()), 1, atol=0.1)


def test_a_storm_in_one_fold_counts_once():
    found = held_out_sums(np.ones(2000), 40, np.random.default_rng(0))
    storm = np.array([21, 1, 1, 1, 1])
    found = found._replace(errors=found.errors * storm, squares=found.squares * storm)
    near = (np.arange(2000)[:, None] + np.arange(5)) % 2000
    variances = innovation_variances(found, near, np.zeros(2000, int), slice(None))
    # Four folds see a guess of 7 / 4 and a level of 1, and the fifth a guess of 1 and a level of 4.
    # The guesses' own noise adds a few percent. Counted twice, the storm would give 21.
    assert_allclose(variances.mean(), storm.mean() * (4 * 4 / 7 + 4) / 5, rtol=0.05)


def test_residuals_that_are_only_rounding_have_no_autocorrelation():
    data = labelled(np.random.default_rng(0).normal(size=(N, 3)))
    assert "residuals:" not in repr(data.factor.fit(3, trend=1))
