import naive
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

import xrfactor
from xrfactor import simulate


def test_ratio_finds_three_strong_factors_when_cells_outnumber_steps():
    samples = (simulate.factor_model(200, 1000, seed=seed).data for seed in range(40))
    assert np.mean([data.factor.fit().n_factors == 3 for data in samples]) >= 0.85


@pytest.mark.parametrize("max_factors", [150, 10_000])
def test_round_off_stays_out_of_the_ratio(max_factors):
    data = simulate.factor_model(200, 1000).data
    assert data.factor.fit(lags=1, max_factors=max_factors).n_factors == 3


@pytest.mark.parametrize("seed", range(3))
def test_rules_match_their_definitions(solver, seed):
    data = simulate.factor_model(70, 50, strengths=(0, 0.2, 0.5), seed=seed).data
    y = naive.matrix(data - data.mean("time"))
    (n, p), values = y.shape, naive.eigen(y, [1, 2])[0]
    options = {"lags": 2, "max_factors": 8, "solver": solver}
    assert data.factor.fit("ratio", **options).n_factors == np.argmin(values[1:9] / values[:8]) + 1
    axes = naive.eigen(y, [])[1]
    errors = [np.mean((y - y @ axes[:, :k] @ axes[:, :k].T) ** 2) for k in range(9)]
    for rule, penalty in {
        "ic_p1": (n + p) / (n * p) * np.log(n * p / (n + p)),
        "ic_p2": (n + p) / (n * p) * np.log(p),
        "ic_p3": np.log(p) / p,
    }.items():
        expected = np.argmin(np.log(errors) + penalty * np.arange(9))
        assert data.factor.fit(rule, **options).n_factors == expected
        assert data.factor.fit((1, rule), method="pca", **options).n_factors == expected


def test_a_second_step_finds_weaker_factors(solver):
    data = simulate.factor_model(
        400, 200, ar=(0.9, 0.8, -0.8), strengths=(0, 0.45, 0.45), noise_std=0.3
    ).data
    model = data.factor.fit(("ratio", "ratio"), lags=1, solver=solver)
    assert model.n_factors >= 3
    counts = np.bincount(model.loadings.step)[1:]
    assert_allclose(model.loadings.T, naive.loadings(data.values, counts, [1]), atol=1e-7)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_data_without_noise(solver, dtype):
    truth = simulate.factor_model(60, 40)
    data = (280 + xr.dot(truth.factors, truth.patterns)).astype(dtype)
    model = data.factor.fit(solver=solver)
    assert model.n_factors == 3
    assert np.linalg.eigvalsh(model.precision()).min() > 0
    with pytest.raises(ValueError, match="rank.*only 3"):
        data.factor.fit(4, solver=solver)


@pytest.mark.parametrize("shape", [(200, 1000), (400, 200)])
@pytest.mark.parametrize("case", ["strong", "weak", "white patterns", "noise"])
@pytest.mark.slow
def test_the_test_rule(shape, case):
    options = {
        "strong": {},
        "weak": {"strengths": (0, 0, 0.5)},
        "white patterns": {"ar": (0.8, -0.7, 0.6, 0, 0, 0)},
        "noise": {"ar": ()},
    }[case]
    samples = (simulate.factor_model(*shape, seed=seed, **options).data for seed in range(10))
    found = [data.factor.fit("test", lags=2).n_factors for data in samples]
    assert found.count(0 if case == "noise" else 3) >= 9


def test_the_test_rule_on_every_solver(solver):
    data = simulate.factor_model(200, 60, ar=(0.8, -0.7, 0, 0)).data.chunk(time=100)
    assert data.factor.fit("test", lags=2, solver=solver).n_factors == 2


@pytest.mark.parametrize("method", ["autocov", "refined"])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.slow
def test_a_model_with_no_factors_works_throughout(solver, method, suffix, tmp_path):
    data = simulate.factor_model(100, {"y": 4, "x": 5}, ar=()).data
    model = data.factor.fit("test", lags=2, solver=solver, method=method)
    assert model.n_factors == 0
    assert model.bootstrap().loadings.shape == (2, 0, 4, 5)
    model.rotate().save(tmp_path / f"model.{suffix}")
    spread = np.sqrt(model.noise_variance)
    for each in (model, xrfactor.load(tmp_path / f"model.{suffix}")):
        assert "0 factors" in repr(each)
        assert each.transform(data.chunk(time=50)).compute().shape == (100, 0)
        assert_allclose(each.residuals(data.chunk(x=2)), data - data.mean("time"))
        assert_allclose(each.reconstruct()[5], model.mean)
        assert_allclose(each.forecast(2, dynamics="var")[1], model.mean)
        assert_allclose(each.forecast_error(dynamics="ar")[0], spread)
        assert_allclose(naive.square(each.precision()), np.diag(spread.values.ravel() ** -2))
        assert_allclose(
            each.log_likelihood(data), norm.logpdf(data, model.mean, spread).sum((1, 2))
        )
