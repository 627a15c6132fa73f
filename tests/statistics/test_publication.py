"""Regression maps, signs, North's rule and persistent modes. The data is simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xrfactor
from xrfactor import simulate


def reloaded(model, folder):
    model.save(folder / "model.nc")
    return xrfactor.load(folder / "model.nc")


@pytest.mark.parametrize("method", ["autocov", "pca"])
def test_regression_maps_are_the_slopes_on_standardized_factors(field, method, tmp_path):
    field[:, 2, 2] = 5.0
    model = field.factor.fit(3, method=method, weights="coslat", standardize=True, trend=1)
    for each in (model, reloaded(model.rotate(scaled=True, power=2).flip(2), tmp_path)):
        standardized = each.factors / each.factors.std("time")
        expected = (standardized * model.anomalies()).mean("time")
        assert_allclose(each.regression_maps, expected, atol=1e-9)
        assert each.regression_maps.units == "K"


def test_flip_changes_signs_and_nothing_else(field, tmp_path):
    field[-1, 2] = np.nan
    model = field.factor.fit(3)
    flipped = reloaded(model.flip(1, 3), tmp_path)
    signs = xr.DataArray([-1, 1, -1], dims="mode")
    for name in ("loadings", "patterns", "factors", "correlations"):
        xr.testing.assert_allclose(getattr(flipped, name), getattr(model, name) * signs)
    assert_allclose(flipped.transform(field), model.transform(field) * signs)
    for dynamics in ("ar", "field"):
        for name in ("forecast", "forecast_error"):
            ours, theirs = (getattr(each, name)(3, dynamics=dynamics) for each in (flipped, model))
            assert_allclose(ours, theirs)
    assert_allclose(flipped.rotate().loadings, model.rotate().loadings, atol=1e-9)
    for modes in (0, 4, [1, 2], True):
        with pytest.raises(ValueError, match="numbers from 1 to 3"):
            model.flip(modes)


def summed_autocorrelations(x, lags):
    return sum((x[k:] * x[:-k]).mean(0) for k in lags) / x.var(0)


def test_persistent_modes_solve_the_generalised_eigenproblem(tmp_path):
    data = simulate.factor_model(600, 20, ar=[0.2, 0.9, 0.6, -0.5]).data
    model = data.factor.fit(4, method="pca", lags=[1, 2, 6])
    rotated = model.rotate(by="persistence")
    x = model.factors.values
    lagged = sum(x[k:].T @ x[:-k] / (600 - k) for k in (1, 2, 6))
    best = scipy.linalg.eigvalsh((lagged + lagged.T) / 2, x.T @ x / 600)[::-1]
    assert_allclose(summed_autocorrelations(rotated.factors.values, (1, 2, 6)), best)
    assert_allclose(np.corrcoef(rotated.factors.T), np.eye(4), atol=1e-9)
    assert_allclose(rotated.reconstruct(), model.reconstruct(), atol=1e-9)
    loaded = reloaded(rotated, tmp_path)
    assert "rotated by persistence" in repr(loaded)
    assert_allclose(loaded.transform(data), rotated.factors, atol=1e-9)
    assert_allclose(loaded.forecast_error(2), rotated.forecast_error(2))
    lower, upper = rotated.bootstrap(20).loadings[:, 0]
    assert float((upper - lower).mean()) < float(rotated.loadings[0].std())
    with pytest.raises(ValueError, match="belong to varimax"):
        model.rotate(scaled=True, by="persistence")


@pytest.mark.parametrize("power", [1, 3])
def test_weightless_cells_take_no_part_in_a_scaled_rotation(power):
    data = simulate.factor_model(150, 40).data
    padded = data.factor.fit(3, weights=1.0 * (data.cell >= 20)).rotate(True, power)
    plain = data[:, 20:].factor.fit(3).rotate(True, power)
    assert_allclose(padded.loadings[:, 20:], plain.loadings, atol=1e-7)


def error_bars(model):
    _, ax = plt.subplots()
    model.plot.scree(ax=ax)
    plt.close()
    return [np.ptp(bar[:, 1]) / 2 for each in ax.collections for bar in each.get_segments()]


@pytest.mark.slow
def test_norths_error_bar_is_the_spread_of_an_eigenvalue_over_samples():
    models = [
        simulate.factor_model(400, 10, ar=[0.8], seed=seed).factors.factor.fit(1, method="pca")
        for seed in range(150)
    ]
    spread = np.std([model.eigenvalues[0] for model in models])
    assert_allclose(np.mean([error_bars(each)[0] for each in models[:20]]), spread, rtol=0.2)
    assert not error_bars(simulate.factor_model(100, 10).data.factor.fit(2))


@pytest.mark.parametrize(
    ("layout", "between"), [("winters", 0), ("winters", 0.8), ("members", 0), ("members", 0.99)]
)
@pytest.mark.slow
def test_norths_error_bar_on_short_runs(layout, between):
    """Thirty runs of three steps. `between` is the correlation of winters, or within a member."""
    rng = np.random.default_rng(0)
    months = pd.date_range("1990-12", periods=360, freq="MS")
    models = []
    for _ in range(150):
        if layout == "winters":
            runs = lfilter([1], [1, -between], rng.normal(size=80))[50:] * np.sqrt(1 - between**2)
            values = np.repeat(runs, 3) + 0.1 * rng.normal(size=90)
            data = xr.DataArray(values, {"time": months[months.month.isin([12, 1, 2])]})
            models.append(data.factor.fit(1, method="pca"))
        else:
            values = np.sqrt(between) * rng.normal(size=(30, 1))
            values = values + np.sqrt(1 - between) * rng.normal(size=(30, 3))
            data = xr.DataArray(values, dims=("member", "time"))
            models.append(data.factor.fit(1, method="pca", member_dim="member"))
    spread = np.std([model.eigenvalues[0] for model in models])
    assert_allclose(np.mean([error_bars(each)[0] for each in models[:40]]), spread, rtol=0.25)


def test_the_repr_says_when_the_last_mode_is_not_separated(solver, tmp_path):
    orthonormal = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 60)))[0]
    stds = np.r_[10, 5, 4.9, np.linspace(2, 1, 57)]
    data = xr.DataArray(orthonormal * stds, dims=("time", "cell"))
    fits = (data.factor.fit(count, method="pca", solver=solver) for count in (1, 2, 3))
    said = ["not separated" in repr(reloaded(each, tmp_path)) for each in fits]
    assert said == [False, True, False]
