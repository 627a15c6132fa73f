"""Formulas typed from the manual's pages, against what the package gives.

Those of the estimator, the noise and the tests are in `naive.py` and beside their own tests.
"""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from xrfactor import simulate
from xrfactor._statistics.forecast.autoregression import DynamicsSettings
from xrfactor._statistics.separation import relative_errors

N = 200
P = 12


@pytest.fixture(scope="module")
def data():
    return simulate.factor_model(N, P).data


@pytest.fixture(scope="module")
def model(data):
    return data.factor.fit(3, method="pca", noise="diagonal")


def first_order(model):
    """The factors' AR(1) coefficients, and the covariance of their innovations."""
    x = model.factors.values
    f = (x[1:] * x[:-1]).sum(0) / (x[:-1] ** 2).sum(0)
    v = x[1:] - f * x[:-1]
    return np.diag(f), v.T @ v / (N - 2)


def test_the_forecast_variance_of_the_factors_alone(model):
    f, innovation = first_order(model)
    a = model.loadings.values.T
    c_2 = innovation + f @ innovation @ f.T
    expected = np.diag(a @ c_2 @ a.T) + model.noise_variance * (1 - (a**2).sum(1))
    assert_allclose(model.forecast_error(2, dynamics="ar", order=1)[1] ** 2, expected)


def drift_share(model):
    """(2 + m) / n, for the m slopes that three factors are worth under their ridge."""
    ridge = model._state.estimate.arx._penalties(N - 1, 1 - 0.5 / (N - 1)).ridge
    return (2 + 3 / (1 + ridge)) / (N - 1)


def test_the_forecast_variance_of_the_field(model):
    """Where one cell's own shock decays by its phi alone, and the factors' pass through B too."""
    fitted = model._state.forecaster(DynamicsSettings("field", 1)).transition
    a = model.loadings.values
    transition = np.diag(fitted.persistence) + fitted.factor_slopes @ a
    common = [fitted.shocks.common]
    for j in (1, 2):
        common.append(transition @ common[-1] + a.T * fitted.echo**j @ a @ common[0])
    own = fitted.persistence ** np.arange(3)[:, None] * np.sqrt(fitted.shocks.own_variance)
    psi = np.dstack([common, own])
    expected = np.square(psi).sum((0, 2)) + drift_share(model) * (sum(psi) ** 2).sum(1)
    found = model.forecast_error(3, dynamics="field", order=1)[2] ** 2
    assert_allclose(found, expected, rtol=1e-3)


def test_the_covariance_of_recent_shocks(data, model):
    options = {"dynamics": "field", "order": 1}
    u = (data[-60:].values - model.hindcast(**options)[-61:-1, 0].values)[::-1]
    w = 1 / np.arange(1, 61)
    fitted = model.forecast_error(**options)[0] ** 2
    of_shocks = fitted / (1 + drift_share(model))
    expected = 0.2 * of_shocks + 0.8 * (w / w.sum()) @ u**2 + (fitted - of_shocks)
    assert_allclose(model.forecast_error(covariance="recent", **options)[0] ** 2, expected)


def test_the_value_at_risk(model):
    book = xr.ones_like(model.mean)
    risk = model.risk(book, 3, tails=5)
    q = stats.t(5).ppf(0.99) / stats.t(5).std()
    drift = 3 * (book * model.mean).sum()
    assert_allclose(risk.value_at_risk, q * risk["std"] - drift)


@pytest.mark.filterwarnings("ignore:In sample")
def test_the_error_of_the_coefficients():
    noise = lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=(N, P)), axis=0)
    data = xr.DataArray(noise, {"time": np.arange(N)}, ("time", "cell"))
    model = data.factor.fit(0, trend=2, halflife=90, noise="pooled")
    s = 0.5 ** (np.arange(N)[::-1] / 90)
    s /= s.sum()
    measured = model._state.estimate.noise_autocorrelation
    rho = measured + (1 + 3 * measured + 2 * (1 + measured)) * (s @ s)
    g, ahead = np.split(np.vander(np.arange(N + 30) / N, 3), [N])
    inverse = np.linalg.inv((g.T * s) @ g)
    covariance = inverse @ (g.T * s) @ toeplitz(rho ** np.arange(N)) @ (g.T * s).T @ inverse
    expected = model.noise_variance.values[0] * (1 + ((ahead @ covariance) * ahead).sum(1))
    assert_allclose(model.forecast_error(30, dynamics="ar")[:, 0] ** 2, expected)


def test_the_strength(data):
    model = data.factor.fit(5, method="pca")
    delta = 1 - np.log(model.factors.var("time") / model.noise_variance.mean()) / np.log(P)
    assert_allclose(model.strength, delta.clip(0, 1))


@pytest.mark.parametrize("n_members", [1, 8])
def test_norths_bars(data, n_members):
    runs = xr.DataArray(data.values.reshape(n_members, -1, P), dims=("member", "time", "cell"))
    model = runs.factor.fit(1, method="pca", member_dim="member")
    x = model.factors.values[..., 0]
    rho = (x[:, 1:] * x[:, :-1]).mean() / (x**2).mean()
    n_star = N * (1 - rho**2) / (1 + rho**2)
    if n_members > 1:
        n_star = N**2 / (n_members * (toeplitz(rho ** np.arange(x.shape[1])) ** 2).sum())
    assert_allclose(relative_errors(model._state.estimate, 1), np.sqrt(2 / n_star))
