"""Forecasts from maps with gaps, against a dense Kalman filter. The data is simulated."""

import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from realistic import realistic
from scipy.signal import lfilter

from xrfactor._covariance import gap_means
from xrfactor._passes.rows import Rows

P = 12
SHOCKS = np.exp(-abs(np.arange(P)[:, None] - np.arange(P)) / 6)


def curves(phi, n_steps=20_000):
    shocks = np.random.default_rng(0).multivariate_normal(np.zeros(P), SHOCKS, n_steps)
    return xr.DataArray(lfilter([1], [1, -phi], shocks, axis=0), dims=("time", "x"))


def kalman(values, phi):
    """The next step's mean and standard error, with the true parameters."""
    mean, covariance = np.zeros(P), SHOCKS / (1 - phi**2)
    for row in values:
        seen = np.isfinite(row)
        gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
        mean = phi * (mean + gain @ (row - mean)[seen])
        covariance = phi**2 * (covariance - gain @ covariance[seen]) + SHOCKS
    return mean, np.sqrt(covariance.diagonal())


@pytest.mark.parametrize("noise", ["correlated", "local"])
@pytest.mark.parametrize("phi", [0.6, 0.99])
def test_cells_that_stopped_reporting_are_carried_on_with_their_errors(phi, noise):
    data = curves(phi)
    model = data.factor.fit(1, noise=noise)
    newer = data[-32:].copy()
    newer[-12:, 7:] = np.nan
    mean, error = kalman(newer.values, phi)
    assert (abs(model.forecast(data=newer)[0] - mean) < 0.25 * error).all()
    assert_allclose(model.forecast_error(data=newer)[0], error, rtol=0.1)


def test_scattered_gaps_cost_little_beside_the_best_filter():
    data = curves(0.95, 3000)
    model = data[:2500].factor.fit(1)
    newer = with_gaps(data[2500:], 0.4)
    ours = model.hindcast(newer).values[99:-1:4, 0]
    best = [kalman(newer.values[end - 30 : end], 0.95)[0] for end in range(100, 500, 4)]
    misses = [np.sqrt(np.mean((each - data.values[2600::4]) ** 2)) for each in (ours, best)]
    assert misses[0] < 1.05 * misses[1]


def test_a_hindcast_does_not_see_later_steps():
    data = with_gaps(curves(0.9, 300), 0.3)
    model = data[:200].factor.fit(2)
    other = xr.concat([data[:250], 5 - data[250:]], "time")
    assert_allclose(*(model.hindcast(each, 2)[:250] for each in (data, other)))


@pytest.mark.parametrize("most_cells", [0, 1024])
@pytest.mark.parametrize("noise", ["grouped", "local"])
def test_the_means_in_gaps_are_the_covariances_own(noise, most_cells, monkeypatch):
    monkeypatch.setattr(gap_means, "_MOST_CELLS", most_cells)
    data = realistic(60, (4, 10), dtype="float64")
    data[:, 0, 0] = np.nan
    estimate = data.factor.fit(2, noise=noise)._state.estimate
    maps = with_gaps(data, 0.2).values.reshape(60, -1) - estimate.mean
    (expected,) = estimate.covariance.expect(Rows.of_matrix(maps), 0 * estimate.mean)
    expected = np.nan_to_num(np.where(np.isnan(maps), expected, maps))
    assert_allclose(estimate.gap_means.filled(maps), expected, atol=1e-9)
