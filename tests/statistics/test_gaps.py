import re

import naive
import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from sklearn.decomposition import FactorAnalysis

from xrfactor import simulate
from xrfactor._statistics.gaps.cell_regression import regress
from xrfactor._statistics.gaps.factor_analysis import Steps, analyse


def imputed(data, *args, **options):
    model = data.factor.fit(*args, **options)
    assert re.search(r"[\d,]+ values filled", repr(model))
    return model


@pytest.mark.parametrize(("n_factors", "distance"), [(3, 0.02), (20, 0.1)])
@pytest.mark.slow
def test_long_records_get_the_conditional_means_of_factor_analysis(n_factors, distance):
    full = simulate.factor_model(4000, 20, noise_std=np.linspace(0.5, 2, 20)).data.values
    full = (full - full.mean(0)) / full.std(0)
    gaps = np.random.default_rng(0).random(full.shape) < 0.1
    z = np.where(gaps, 0, full)
    steps = Steps(np.ones((len(z), 1)))
    scores, prior, converged = analyse(z, gaps, steps, np.empty((20, 0)), n_factors, 1e-6)
    noise = np.full(20, prior.noise)
    for _ in range(3):
        cells = regress(
            z, gaps, scores.means, scores.moments, prior, noise=noise, spread=np.ones(20)
        )
        noise = cells.noise
    covariance = FactorAnalysis(3).fit(full).get_covariance()
    expected = np.array(
        [naive.conditional(covariance, row)[0] for row in np.where(gaps, np.nan, z)]
    )
    assert converged
    assert (scores.means @ cells.means.T - expected)[gaps].std() < distance * expected[gaps].std()


@pytest.mark.parametrize("method", ["autocov", "pca", "refined"])
def test_a_fifth_missing_costs_little(method):
    truth = simulate.factor_model(300, 200)
    model = imputed(with_gaps(truth.data, 0.2), method=method, noise="pooled")
    complete = truth.data.factor.fit(3, method=method, noise="pooled")
    assert model.n_factors == 3
    errors = [naive.distance(each.loadings, truth.loadings) for each in (model, complete)]
    assert errors[0] < 1.3 * errors[1]
    assert_allclose(model.noise_variance, complete.noise_variance, rtol=0.02)
    shares = [each.explained_variance_ratio.sum() for each in (model, complete)]
    assert_allclose(*shares, rtol=0.02)


@pytest.mark.parametrize("chunks", [None, {"time": 40}, {"lon": 3}])
@pytest.mark.parametrize("everywhere", [False, True])
def test_the_fit_is_the_papers_on_the_filled_data(field, solver, chunks, everywhere):
    """One gap in one cell of each: then the model's mean gives away the filled values."""
    data = field.copy()
    for cell in range(2, 30 if everywhere else 5):
        data[2 * cell, cell // 6, cell % 6] = np.nan
    data[0] = np.nan
    given = data[::-1].chunk(chunks) if chunks else data
    model = imputed(given, 2, lags=2, solver=solver)
    filled = data[1:].fillna(79 * model.mean - data.sum("time", min_count=1))
    assert abs(filled - field[1:]).max() < 5
    y = naive.matrix(filled)
    expected = naive.loadings(y, [2], [1, 2])
    assert_allclose(naive.matrix(model.loadings, "mode").T, expected, atol=1e-8)
    assert_allclose(model.factors[1:], (y - y.mean(0)) @ expected, atol=1e-7)


def test_cells_outside_the_sample_are_filled_as_well(monkeypatch):
    truth = simulate.factor_model(100, 1500)
    data = with_gaps(truth.data, 0.4)
    everything = naive.distance(imputed(data, 3).loadings, truth.loadings)
    monkeypatch.setattr("xrfactor._statistics.gaps.imputation._MOST_SAMPLED", 300)
    assert naive.distance(imputed(data, 3).loadings, truth.loadings) < 1.03 * everything


def test_cells_with_short_records_do_not_take_over(ostia):
    sst = ostia.surface_temperature[:, ::2, ::3]
    starts = np.random.default_rng(0).uniform(-4, 0.9, sst.shape[1:]) * len(sst)
    late = sst.where(np.arange(len(sst))[:, None, None] >= starts)
    assert naive.distance(imputed(late, 3).loadings, sst.factor.loadings(3)) < 0.2


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_cells_seen_in_one_season_stay_in_range(standardize):
    rng, angle = np.random.default_rng(1), np.arange(12)[:, None] * np.pi / 6
    values = rng.normal(15, 0.5, (12, 300)) + rng.normal(0, 3, 300) * np.cos(angle)
    values[:, :80] += rng.normal(0, 1.5, (12, 80))
    truth = xr.DataArray(values, dims=("time", "cell"))
    data = truth.where((np.arange(12)[:, None] < rng.integers(2, 5, 300)) | (np.arange(300) >= 80))
    fitted = imputed(data, 2, standardize=standardize).reconstruct()
    assert ((fitted - truth) ** 2).mean() < ((data.mean("time") - truth) ** 2).mean()
    assert abs(fitted - 15).max() < 1.2 * abs(truth - 15).max()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Mode . is made by a few values")
def test_an_odd_day_does_not_borrow_a_factor_for_its_gaps(seed):
    """A smooth surface whose first cells have bad ticks of their own, and lack the odd day."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 600)
    waves = np.cos(np.arange(100)[:, None] * np.pi * x) / np.arange(1, 101)[:, None]
    values = rng.normal(size=(200, 100)) @ waves
    values[:, :80] += rng.standard_t(2, (200, 1)) * rng.uniform(0.5, 1, 80)
    values[100] += rng.normal(size=600)
    data = xr.DataArray(values, dims=("time", "cell"))
    data[100, :80] = np.nan
    model = imputed(data, 3)
    filled = (200 * model.mean - data.sum("time"))[:80]
    assert abs(filled / data.std("time")[:80]).max() < 4


@pytest.mark.parametrize("noise", ["diagonal", "correlated", "local"])
def test_a_late_series_does_not_look_riskless(noise):
    truth = simulate.factor_model(600, 30, noise_std=0.5)
    late = truth.data.copy()
    late[:-60, 0] = np.nan
    ratio = imputed(late, 3, noise=noise).precision()[0, 0] / truth.precision()[0, 0]
    assert 0.6 < ratio < 1.4


@pytest.mark.parametrize("published", [1, 5, 20])
@pytest.mark.slow
def test_a_partly_published_step_helps_the_forecast(published):
    errors, widths = [], []
    for seed in range(8):
        full = simulate.factor_model(200, 30, ar=(0.9, 0.7, 0.5), seed=seed).data
        ragged, blank = full.copy(), full.copy()
        ragged[-1, published:] = blank[-1] = np.nan
        models = [each.factor.fit(3) for each in (full, ragged, blank)]
        errors.append([((each.forecast() - models[0].forecast()) ** 2).mean() for each in models])
        widths.append([each.forecast_error().mean() for each in models])
    assert (np.diff(np.mean(errors, 0)) > 0).all()
    assert (np.diff(np.mean(widths, 0)) > 0).all()


def test_rotation_keeps_the_forecast_from_a_ragged_end(field):
    field[-1, 1:] = np.nan
    model = imputed(field, 3)
    options = {"dynamics": "var", "order": 1}
    xr.testing.assert_allclose(model.rotate().forecast(**options), model.forecast(**options))


def test_filling_that_does_not_converge_says_so(field, monkeypatch):
    monkeypatch.setattr("xrfactor._statistics.gaps.factor_analysis.MOST_ROUNDS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        with_gaps(field, 0.3).factor.fit(2)


@pytest.mark.parametrize("share", [0.9, 0.98])
def test_gaps_hardly_change_how_many_factors_hold_a_share(share):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 100)) / np.arange(1, 101)  # a spectrum without a gap
    whole = xr.DataArray(values @ np.linalg.qr(rng.normal(size=(100, 100)))[0], dims=("time", "x"))
    model = with_gaps(whole, 0.3).factor.fit(share, method="pca")
    expected = whole.factor.fit(share, method="pca").n_factors
    assert 0.75 * expected <= model.n_factors <= 1.25 * expected
    ratios = model.explained_variance_ratio
    assert ratios[:-1].sum() < share <= ratios.sum()


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_steer_the_fills_when_only_weightless_cells_have_gaps(seed):
    data = simulate.factor_model(180, 24, seed=seed).data
    data[:, :4] = with_gaps(data[:, :4], 0.4)
    options = {"weights": 1.0 * (data.cell >= 4), "robust": True}
    ours, scaled = (each.factor.fit(3, **options) for each in (data, 1000 * data - 500))
    assert_allclose(scaled.noise_variance / 1e6, ours.noise_variance)
