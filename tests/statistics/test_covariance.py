import tracemalloc

import naive
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from probes import peak_of
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf

from xrfactor import simulate

NOISE = ["pooled", "grouped", "diagonal", "correlated", "local", 3]


@pytest.mark.parametrize("noise", ["pooled", "grouped", "diagonal", 3])
def test_covariance_is_the_papers_for_the_groups_used(field, noise):
    model = field.factor.fit(3, noise=noise)
    y, groups = naive.matrix(field), model.noise_groups.values.ravel()[2:]
    assert len(set(groups)) == {"pooled": 1, "grouped": 1, "diagonal": 28, 3: 3}[noise]
    covariance, variance = naive.covariance(y, naive.loadings(y, [3], range(1, 6)), groups)
    assert_allclose(naive.square(model.covariance()), covariance, atol=1e-9)
    assert_allclose(model.noise_variance.values.ravel()[2:], variance)


def test_groups_labelled_by_the_user(field):
    zones = xr.DataArray(["north", "north", "south", "mid", "south"], coords=[field.lat])
    model = field.factor.fit(2, noise=zones[::-1])
    y, groups = naive.matrix(field), np.repeat(zones.values, 6)[2:]
    expected = naive.covariance(y, naive.loadings(y, [2], range(1, 6)), groups)[0]
    assert_allclose(naive.square(model.covariance()), expected, atol=1e-9)
    assert model.noise_groups.values.ravel().tolist() == ["", "", *groups]


@pytest.mark.parametrize("df", [None, 5])
def test_the_number_of_groups_comes_from_the_data(df):
    for seed in range(5):
        for shape in [(200, 20), (200, 1000), (50, 5000)]:
            equal = simulate.factor_model(*shape, noise_df=df, seed=seed)
            assert equal.data.factor.fit(3).noise_groups.max() == 1
        two = simulate.example_2(1000, 200, noise_df=df, seed=seed)
        groups = two.data.factor.fit(3, lags=1).noise_groups
        assert groups.max() == 2
        assert np.mean(groups == 1 + (two.noise_variance > 0.6)) > 0.95


def test_widely_unequal_noise_gets_many_groups():
    truth = simulate.factor_model(400, 300, noise_std=np.geomspace(0.5, 3, 300))
    model = truth.data.factor.fit(3, method="pca")
    assert np.abs(np.log(model.noise_variance / truth.noise_variance)).mean() < 0.15


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.parametrize(("n_times", "n_factors"), [(80, 3), (80, 28), (12, 9), (12, 11)])
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_precision_is_symmetric_positive_definite(field, noise, n_times, n_factors):
    model = field[:n_times].factor.fit(n_factors, lags=1, noise=noise)
    for matrix in map(naive.square, (model.precision(), model.covariance())):
        assert (matrix == matrix.T).all()
        assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("noise", NOISE)
@pytest.mark.parametrize("chunks", [None, {"time": 3, "lon": 4}])
def test_matrix_free_methods_use_the_cells_that_are_there(field, noise, chunks):
    model = field[:70].factor.fit(2, noise=noise, weights="coslat")
    new = field[70:].copy()
    new[1, 2, 1:5] = new[2, 1:] = new[3] = np.nan
    given = new.chunk(chunks) if chunks else new
    distance, density = model.mahalanobis(given).values, model.log_likelihood(given).values
    product = naive.matrix(model.apply_precision(given - model.mean))
    covariance = naive.square(model.covariance())
    assert_allclose(naive.square(model.precision()) @ covariance, np.eye(28), atol=1e-10)
    assert np.isnan([distance[3], density[3]]).all()
    for t, y in list(enumerate(naive.matrix(new - model.mean)))[:3]:
        there = np.isfinite(y)
        marginal = covariance[there][:, there]
        assert_allclose(product[t, there], np.linalg.solve(marginal, y[there]), atol=1e-10)
        assert_allclose(distance[t], y[there] @ np.linalg.solve(marginal, y[there]))
        assert_allclose(density[t], multivariate_normal(cov=marginal).logpdf(y[there]))


def test_one_map_of_a_large_precision_takes_little_memory():
    data = simulate.factor_model(20, {"lat": 180, "lon": 360}).data
    model = data.factor.fit(3)
    precision = model.precision()
    assert precision.chunks is not None
    tracemalloc.start()
    row = precision.sel(lat=100, lon=7).values
    column = precision.sel(lat_2=100, lon_2=7).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    spike = xr.zeros_like(model.mean)
    spike[100, 7] = 1
    assert_allclose(row, model.apply_precision(spike), atol=1e-12)
    assert_allclose(row, column, atol=1e-15)


@pytest.mark.parametrize("noise", ["grouped", "local"])
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_selections_compute_only_their_own_entries(noise):
    """6,000 cells are just enough to make the matrices lazy."""
    model = simulate.factor_model(12, {"y": 60, "x": 100}).data.factor.fit(2, noise=noise)
    for lazy in (model.precision(), model.covariance()):
        corner = lazy.data[:3, :4, :5, :6].compute()
        for key in [(2, 3), ([1, 1, 0],), (None, 1, ..., slice(1, 5, 2)), (1, 2, 3, 4)]:
            assert_allclose(lazy.data[:3, :4, :5, :6][key], corner[key], atol=1e-12)
        column, peak = peak_of(lazy[2, 3].compute)
        assert_allclose(column[:5, :6], corner[2, 3], atol=1e-12)
        assert peak < lazy.data.blocks[0, 0, 0, 0].nbytes / 2
    unit = model.apply_precision(model.mean.copy(data=column.values))
    assert_allclose(unit.values.ravel(), np.arange(6000) == 203, atol=1e-9)


@pytest.mark.parametrize("case", ["sst changes", "air", "air changes"])
def test_correlated_noise_beats_ledoit_wolf_out_of_sample(ostia, air, case):
    data = {
        "sst changes": ostia.surface_temperature[:, ::3, ::4].diff("time"),
        "air": air[:, ::2, ::2],
        "air changes": air[:, ::2, ::2].diff("time"),
    }[case]
    y, split = naive.matrix(data), int(0.7 * len(data))
    ours = data[:split].factor.fit(noise="correlated").log_likelihood(data[split:]).mean()
    assert ours > LedoitWolf().fit(y[:split]).score(y[split:])


def test_correlated_noise_is_the_same_for_every_solver(field, solver):
    expected = field[:25].factor.precision(2, noise="correlated")
    result = field[:25].chunk(time=13).factor.precision(2, noise="correlated", solver=solver)
    assert_allclose(result, expected, atol=1e-7)


def test_correlated_noise_with_fewer_directions_than_the_rank(air, monkeypatch):
    data = air[:, ::3, ::3].diff("time")
    diagonal = data[:170].factor.fit(3, noise="diagonal").log_likelihood(data[170:]).mean()
    monkeypatch.setattr("xrfactor._statistics.noise.correlated._ELEMENTS", 0)
    model = data[:170].factor.fit(3, noise="correlated")
    assert model.to_dataset().sizes["rank"] <= 32
    assert model.log_likelihood(data[170:]).mean() > diagonal + 0.3 * data[0].size
