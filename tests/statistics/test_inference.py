"""The refined estimator, the whiteness test, rotation and the bootstrap."""

import naive
import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from statsmodels.multivariate.factor_rotation import rotate_factors

from xrfactor import simulate


def mean_distances(make):
    rows = []
    for seed in range(10):
        truth = make(seed)
        fits = [("autocov", 1), ("pca", 1), ("refined", 2)]
        found = (truth.data.factor.loadings(3, method=m, lags=k, noise="pooled") for m, k in fits)
        rows.append([naive.distance(each, truth.loadings[:3]) for each in found])
    return np.mean(rows, 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: simulate.factor_model(300, 400, seed=seed),
        lambda seed: simulate.factor_model(300, 400, ar=(0.8, -0.7, 0.6, 0, 0, 0), seed=seed),
        lambda seed: simulate.factor_model(300, 400, strengths=(0, 0, 0.5), seed=seed),
        lambda seed: simulate.example_2(200, 200, seed=seed),
    ],
)
@pytest.mark.slow
def test_refined_keeps_up_with_the_better_method(make):
    autocov, pca, refined = mean_distances(make)
    assert refined < 1.1 * min(autocov, pca)


def test_refined_wins_with_unequal_noise():
    def make(seed):
        levels = np.random.default_rng([seed, 1]).lognormal(0, 0.8, 400)
        return simulate.factor_model(300, 400, noise_std=levels, seed=seed)

    autocov, pca, refined = mean_distances(make)
    assert refined < 0.8 * min(autocov, pca)


@pytest.mark.parametrize("chunks", [None, {"time": 30}, {"time": 30, "lon": 2}])
@pytest.mark.slow
def test_refined_is_the_same_for_every_solver(field, solver, chunks):
    data = field.chunk(chunks) if chunks else field
    model = data.factor.fit((2, 1), method="refined", solver=solver)
    assert_allclose(model.loadings, field.factor.loadings((2, 1), method="refined"), atol=1e-8)
    a = naive.matrix(model.loadings, "mode")
    assert_allclose(a @ a.T, np.eye(3), atol=1e-12)
    assert_allclose(model.transform(field), model.factors, atol=1e-9)


@pytest.mark.parametrize("chunks", [None, {"time": 7}])
def test_whiteness_statistic_is_its_definition(field, chunks):
    y = naive.matrix(field[:20])
    n, gram = 20, y @ y.T * (1 - np.eye(20))
    sums = gram.sum(0)
    g = gram - (sums[:, None] + sums) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    expected = sum(
        g[s + k, t + k] * g[s, t] / (n - k) ** 2
        for k in (1, 2)
        for s in range(n - k)
        for t in range(n - k)
        if s != t
    )
    data = field[:20].chunk(chunks) if chunks else field[:20]
    assert_allclose(data.factor.whiteness_test(2).statistic, expected)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("shape", [(100, 130), (200, 1000)])
@pytest.mark.slow
def test_whiteness_test_holds_its_level(shape, clustered):
    rejected = []
    for seed in range(300):
        noise = np.random.default_rng(seed).standard_normal(shape)
        if clustered:
            volatility = simulate.factor_model(shape[0], 1, ar=[0.95], seed=seed + 1000).factors
            noise *= np.exp(0.15 * volatility.values)
        result = xr.DataArray(noise, dims=("time", "cell")).factor.whiteness_test(
            2, n_flips=99, seed=seed
        )
        rejected.append(result.p_value <= 0.05)
    assert 0.02 <= np.mean(rejected) <= 0.08


@pytest.mark.parametrize("shape", [(200, 100), (4200, 20)])
def test_whiteness_test_finds_a_factor_left_in_the_residuals(shape):
    data = simulate.factor_model(*shape).data
    few, enough = (
        data.factor.fit(r).residuals().factor.whiteness_test(2, n_flips=199) for r in (2, 3)
    )
    assert few.p_value == 1 / 200
    assert enough.p_value > 0.01


def test_varimax_is_statsmodels_and_changes_nothing_else(field):
    model = field.factor.fit(3, weights="coslat")
    rotated = model.rotate()
    expected = rotate_factors(
        naive.matrix(model.loadings, "mode").T, "varimax", tol=1e-9, max_tries=9999
    )[0]
    overlap = np.abs(naive.matrix(rotated.loadings, "mode") @ expected)
    assert_allclose(overlap.max(1), 1, atol=1e-9)
    assert (np.diff(rotated.explained_variance_ratio) < 0).all()
    xr.testing.assert_allclose(rotated.transform(field), rotated.factors)
    for each in [
        lambda m: m.reconstruct(),
        lambda m: m.precision(),
        lambda m: m.forecast(3, dynamics="var"),
        lambda m: m.forecast_error(3, dynamics="var"),
    ]:
        xr.testing.assert_allclose(each(rotated), each(model), rtol=1e-9)


@pytest.mark.slow
def test_bootstrap_intervals_cover():
    loadings, eigenvalues = [], []
    for seed in range(60):
        truth = simulate.factor_model(300, 20, ar=[0.6], seed=seed)
        model = truth.data.factor.fit(1, lags=1)
        intervals = model.bootstrap(50)
        true = truth.loadings * np.sign(xr.dot(truth.loadings, model.loadings))
        value = (float((truth.patterns**2).sum()) * 0.6 / (1 - 0.6**2)) ** 2
        loadings.append((intervals.loadings[0] < true) & (true < intervals.loadings[1]))
        eigenvalues.append(intervals.eigenvalues[0] < value < intervals.eigenvalues[1])
    assert 0.85 < np.mean(loadings) < 0.95
    assert np.mean(eigenvalues) > 0.75


@pytest.mark.parametrize("method", ["autocov", "pca", "refined"])
@pytest.mark.slow
def test_bootstrap_is_the_same_for_every_solver(field, solver, method):
    result = field.chunk(time=40).factor.fit(2, solver=solver, method=method).bootstrap(4)
    assert result.loadings.dims == ("bound", "mode", "lat", "lon")
    xr.testing.assert_allclose(result, field.factor.fit(2, method=method).bootstrap(4), atol=1e-7)


def test_bootstrap_matches_modes_that_swap():
    truth = simulate.factor_model(400, 40, ar=(0.7, 0.7), noise_std=0.1)
    patterns = xr.DataArray(np.kron(np.eye(2), np.ones(20)), dims=("mode", "cell"))
    data = truth.data + xr.dot(truth.factors, patterns - truth.patterns)
    intervals = data.factor.fit(2).rotate().bootstrap(50).loadings
    assert (intervals[1] - intervals[0]).max() < 0.05


def test_the_bootstrap_fills_gaps_as_the_fit_did():
    """A rule's many factors must not enlarge the model that fills the gaps."""
    data = with_gaps(simulate.factor_model(80, 30).data, 0.1)
    model = data.factor.fit(0.93, method="pca")
    assert model.n_factors > 10
    centres = np.sqrt(model.bootstrap(2).eigenvalues.prod("bound"))
    assert_allclose(centres, model.eigenvalues[: model.n_factors])
