"""The noise models are validated on steps that no part of their fit has seen."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from xrfactor._statistics.noise.refits import Refits


def refitted(terms, weights, values, seen):
    """`Refits.products` for one group of cells, whose `values` are (rows, cells)."""
    roots = np.sqrt(weights)[:, None]
    refits = Refits(np.linalg.qr(terms * roots)[0], weights)
    values = values * roots * seen[:, None]
    squares = np.array([[values[block].T @ values[block] for block in refits.blocks]])
    cross = refits.by_block(values.T[None], refits.terms)
    return refits.products(squares, cross, refits.term_sums(seen[None]))


@pytest.mark.parametrize("share_seen", [1, 0.8])
def test_a_folds_products_are_those_of_a_regression_without_it_and_its_margins(share_seen):
    rng = np.random.default_rng(0)
    terms = np.c_[np.ones(100), rng.normal(size=(100, 3))]
    values = rng.normal(size=(100, 2))
    seen = rng.random(100) < share_seen
    found = refitted(terms, np.ones(100), values, seen)
    step = np.arange(100)
    for fold, start in enumerate(range(0, 100, 20)):
        training = seen & ((step < start - 10) | (step >= start + 30))
        held_out = seen & (step >= start) & (step < start + 20)
        left = values - terms @ np.linalg.lstsq(terms[training], values[training], rcond=None)[0]
        assert_allclose(found.training[0, 1 + fold], left[training].T @ left[training], atol=1e-3)
        assert_allclose(found.held_out[0, fold], left[held_out].T @ left[held_out], atol=1e-3)
        assert_allclose(found.dof[0, 1 + fold], training.sum() - 4, atol=1e-3)


def test_white_noise_has_the_stated_degrees_of_freedom_and_leverage():
    """Under unequal weights, and with so many terms that the folds' leverage is limited."""
    rng = np.random.default_rng(0)
    weights = np.linspace(0.5, 1.5, 40)
    terms = np.c_[np.ones(40), rng.normal(size=(40, 27))]
    found = refitted(terms, weights, rng.normal(size=(40, 1000)), np.ones(40, bool))
    mean_square = np.einsum("kii->k", found.training[0]) / 1000
    assert_allclose(mean_square[0], found.dof[0, 0], rtol=0.04)
    held_out = np.einsum("kii->k", found.held_out[0]) / 1000 / found.counts[0]
    assert_allclose(held_out.max(), 2 * 40 / found.dof[0, 0], rtol=0.15)


def misses_over_errors(model, later, seed=0):
    hidden = np.random.default_rng(seed).random(later.shape) < 0.2
    given = later.where(~hidden)
    scores = ((model.fill(given) - later) / model.fill_error(given)).where(hidden)
    return float((scores**2).mean()) ** 0.5


def smooth_months(rng, n_steps):
    values = gaussian_filter(rng.normal(size=(n_steps, 16, 20)), (0, 3, 3))
    values = lfilter([1], [1, -0.7], values / values.std(), axis=0)
    time = pd.date_range("2010", periods=n_steps, freq="MS")
    return xr.DataArray(values, {"time": time, "lat": np.arange(16.0), "lon": np.arange(20.0)})


def test_local_noise_on_three_years_of_a_real_field(ostia):
    sst = ostia.surface_temperature.isel(longitude=slice(150, 200))
    model = sst[:36].factor.fit(10, seasonal=True, trend=1, weights="coslat", noise="local")
    assert 0.5 < misses_over_errors(model, sst[36:42]) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("n_factors", [3, 10])
def test_fine_detail_that_changes_once_a_year_does_not_leak_into_the_folds(n_factors):
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = smooth_months(rng, 120) + 0.05 * np.repeat(rng.normal(size=(10, 16, 20)), 12, axis=0)
        model = data[:96].factor.fit(n_factors, seasonal=True, trend=1, noise="local")
        ratios.append(misses_over_errors(model, data[96:]))
    assert 0.6 < np.mean(ratios) < 1.5


@pytest.mark.parametrize("n_values", [2, 4, 7])
def test_a_cell_with_next_to_no_values_gets_the_noise_around_it(n_values):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(150, 12, 20)) + rng.normal(size=(150, 1, 1))
    whole = xr.DataArray(values, dims=("time", "y", "x"))
    is_short = (whole.x % 2 == 0) & (whole.y % 2 == 0)
    model = whole.where(~is_short | (whole.time < n_values)).factor.fit(1, noise="local")
    scores = ((model.fill() - whole) / model.fill_error()).where(is_short)[n_values:]
    assert 0.75 < float((scores**2).mean()) ** 0.5 < 1.25


@pytest.mark.parametrize("cap", ["_ELEMENTS", "_LARGEST_RANK"])
def test_correlated_noise_holds_when_it_keeps_fewer_directions_than_steps(cap, monkeypatch):
    """The first cap is that of a large grid, and the second that of a long record."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 1000)) + rng.normal(size=(200, 1000))
    data = xr.DataArray(values, dims=("time", "cell"))
    limits = {"_ELEMENTS": 90 * 1000} if cap == "_ELEMENTS" else {cap: 90, "_MOST_ITERATED": 90}
    for name, limit in limits.items():
        monkeypatch.setattr(f"xrfactor._statistics.noise.correlated.{name}", limit)
    model = data[:150].factor.fit(3, noise="correlated")
    assert_allclose(model.mahalanobis(data[150:]).mean() / 1000, 1, atol=0.05)
