"""Small seeded versions of the paper's section 5, and the simulators behind them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xrfactor import simulate


def error(estimate, truth):
    return np.abs(np.linalg.eigvalsh(np.asarray(estimate) - truth.values)).max()


@pytest.mark.parametrize(
    ("method", "loading_limit", "precision_limits"),
    [("autocov", 0.029, (0.010, 0.008)), ("refined", 0.025, (0.009, 0.007))],
)
@pytest.mark.parametrize("p", [20, 180, 400])
@pytest.mark.slow
def test_table_1(p, method, loading_limit, precision_limits):
    loading, precision = [], []
    # At p = 20 a mean of 50 has a standard error of .0004, as large as the margin to the limit.
    for seed in range(500 if p == 20 else 50):
        truth = simulate.example_1(200, p, seed=seed)
        model = truth.data.factor.fit(1, lags=1, noise="pooled", method=method)
        loading.append(min(np.linalg.norm(s * model.loadings - truth.loadings) for s in (1, -1)))
        precision.append(error(model.precision(), truth.precision()))
    assert np.mean(loading) <= loading_limit
    assert np.mean(precision) <= precision_limits[p > 20]


def test_table_1_the_other_columns_are_as_bad_as_the_papers():
    rows = []
    for seed in range(50):
        truth = simulate.example_1(200, 180, seed=seed)
        sample, model = (
            np.cov(truth.data.T, bias=True),
            truth.data.factor.fit(1, lags=1, noise="pooled"),
        )
        rows.append(
            [
                error(np.linalg.inv(sample), truth.precision()),
                error(sample, truth.covariance()),
                error(model.covariance(), truth.covariance()),
            ]
        )
    # Three standard errors of the difference of two means of 50, by the paper's deviations.
    assert (abs(np.mean(rows, 0) - [79.8, 1962, 1963]) < 0.6 * np.array([29.8, 1500, 1500])).all()


@pytest.mark.slow
def test_example_2_two_steps_beat_one_and_pca_beats_both():
    rows = []
    for seed in range(20):
        truth = simulate.example_2(1000, 200, strengths=(0, 0.5, 0.5), noise_df=5, seed=seed)
        fits = [(3, "autocov"), ((1, 2), "autocov"), (3, "pca")]
        rows.append(
            [
                error(truth.data.factor.precision(r, lags=3, method=m), truth.precision())
                for r, m in fits
            ]
        )
    one, two, pca = np.mean(rows, 0)
    assert pca < two < one


@pytest.mark.parametrize(
    "make",
    [
        lambda: simulate.example_1(100_000, 6),
        lambda: simulate.example_2(100_000, 8, strengths=(0, 0.5, 1), noise_df=5),
        lambda: simulate.factor_model(
            100_000, 5, ar=[[0.5, 0.3], [0, -0.6]], noise_std=[1, 2, 1, 2, 3]
        ),
        lambda: simulate.factor_model(100_000, 5, chunks={"time": 30_000, "cell": 2}, noise_df=8),
    ],
)
def test_simulated_data_has_its_true_covariance(make):
    truth = make()
    covariance = truth.covariance().values
    assert_allclose(np.cov(truth.data.T), covariance, atol=0.04 * covariance.max())
    assert_allclose(truth.precision().values @ covariance, np.eye(len(covariance)), atol=1e-10)
    noise = truth.data - xr.dot(truth.factors, truth.patterns)
    assert_allclose(noise.var("time"), truth.noise_variance, rtol=0.05)


def test_example_2_follows_the_papers_recursions():
    x = simulate.example_2(50_000, 6).factors.values
    third = x[1:, 2] - 0.8 * x[1:, 1] + 0.5 * x[:-1, 2]
    assert_allclose([third.var(), np.mean(third[1:] * third[:-1])], [1, 0], atol=0.03)
    for i, (ar, ma) in enumerate([(-0.8, 0.9), (-0.7, 0.85)]):
        moving = x[1:, i] - ar * x[:-1, i]
        assert_allclose(
            [moving.var(), np.mean(moving[1:] * moving[:-1])], [1 + ma**2, ma], atol=0.05
        )


def test_a_huge_cube_is_lazy_and_repeatable():
    options = {"chunks": {"time": 10, "lat": 90}, "dtype": "float32"}
    first, second = (
        simulate.factor_model(10_000, {"lat": 360, "lon": 720}, **options) for _ in "12"
    )
    assert first.data.dtype == first.data[0, 0].values.dtype == "float32"
    xr.testing.assert_identical(first.data[5, :3], second.data[5, :3])
