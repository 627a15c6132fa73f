"""The correlated and local noise models."""

import re

import naive
import numpy as np
import pytest
import xarray as xr
from grids import GRIDS, with_gaps
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf

from xrfactor import simulate
from xrfactor._statistics.noise.neighbours import nearest_earlier, reading_order, with_neighbours
from xrfactor._statistics.noise.registry import noise_model


def smooth(n, shape=(12, 24), seed=0):
    """Two factors, and noise that is smooth around the globe."""
    grid = {"lat": np.linspace(-30, 30, shape[0]), "lon": np.arange(shape[1]) * 360 / shape[1]}
    data = simulate.factor_model(n, grid, ar=(0.8, 0.6), noise_std=0.1, seed=seed).data
    shocks = np.random.default_rng([seed, 1]).normal(size=data.shape)
    return data + 4 * gaussian_filter(shocks, 1.2, mode=("reflect", "wrap"), axes=(1, 2))


def held_out(data, noise, *arguments, **options):
    """The log-likelihood and the Mahalanobis distance a cell, on the last 30%."""
    split = int(0.7 * data.sizes["time"])
    model = data.isel(time=slice(split)).factor.fit(*arguments, noise=noise, **options)
    later, p = data.isel(time=slice(split, None)), model.to_dataset()
    p = sum(int(each.count()) for name, each in p.items() if name.endswith("mean"))
    return float(model.log_likelihood(later).mean()) / p, float(model.mahalanobis(later).mean()) / p


def ledoit_wolf(data):
    y, split = naive.matrix(data), int(0.7 * len(data))
    return LedoitWolf().fit(y[:split]).score(y[split:]) / y.shape[1]


def neighbours_of(model):
    stored = model.to_dataset().noise_neighbours
    return stored.values.reshape(len(stored), -1).T


def test_the_nearest_earlier_points():
    points = np.random.default_rng(0).random((700, 3))
    distances = np.where(np.tri(700, k=-1, dtype=bool), cdist(points, points), np.inf)
    expected = np.argsort(distances, axis=1)[:, :20]
    expected[np.isinf(np.take_along_axis(distances, expected, 1))] = -1
    assert (nearest_earlier(points) == expected).all()


@pytest.mark.parametrize("scattered", [False, True])
def test_bands_are_small_and_read_each_cell_a_few_times(scattered):
    rng = np.random.default_rng(0)
    points = np.indices((200, 100)).reshape(2, -1).T
    points, ordered = rng.permutation(points) if scattered else points, rng.permutation(20_000)
    places, neighbours = nearest_earlier(points[ordered]), np.empty((20_000, 20), int)
    neighbours[ordered] = np.where(places < 0, -1, ordered[places])
    bands = reading_order(ordered, points[ordered], neighbours, 2000)
    sizes = [len(with_neighbours(each, neighbours)) for each in bands]
    assert (np.sort(np.concatenate(bands)) == np.arange(20_000)).all()
    assert max(sizes) <= 2000
    assert sum(sizes) < 2.5 * 20_000


def test_a_long_record_of_few_cells_gives_the_sample_covariance():
    data = smooth(5000, (3, 6))
    expected = np.cov(naive.matrix(data).T)
    for noise in ("local", "correlated"):
        found = naive.square(data.factor.fit(0, noise=noise).covariance())
        assert_allclose(np.linalg.eigvals(np.linalg.solve(expected, found)), 1, atol=0.15)


def test_local_noise_comes_close_to_a_true_markov_field():
    line = np.diag(np.full(15, 2.1)) - np.eye(15, k=1) - np.eye(15, k=-1)
    true = np.linalg.inv(np.kron(line, np.eye(15)) + np.kron(np.eye(15), line))
    values = np.random.default_rng(0).multivariate_normal(np.zeros(225), true, 600)
    best = multivariate_normal(cov=true).logpdf(values[420:]).mean() / 225
    data = xr.DataArray(values.reshape(-1, 15, 15), dims=("time", "y", "x"))
    likelihood, distance = held_out(data, "local", 1)
    assert best - 0.02 < likelihood < best
    assert 0.9 < distance < 1.1


@pytest.mark.slow
def test_auto_on_real_fields(ostia, air):
    sst = ostia.surface_temperature
    sst = sst.groupby("time.month") - sst.groupby("time.month").mean()
    assert held_out(sst, "auto")[0] > ledoit_wolf(sst) + 1.5
    air = air - xr.polyval(air.time, air.polyfit("time", 4).polyfit_coefficients)
    likelihood, distance = held_out(air, "auto")
    assert likelihood > ledoit_wolf(air) + 0.85
    assert 0.8 < distance < 1.3


def test_the_names_of_the_other_noise_models(field):
    zones = xr.DataArray(list("aabbc"), dims="lat")
    names = [field.factor.fit(2, noise=each).noise for each in ("pooled", 2, zones)]
    assert names == ["pooled", "grouped", "labelled"]


@pytest.mark.parametrize("noise", ["correlated", "local"])
def test_hedges_on_a_smooth_surface_are_sharp_and_calibrated(noise):
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 40)
    true = np.exp(-(((x[:, None] - x) / 0.5) ** 2)) + 1e-4 * np.eye(40)
    values = rng.standard_t(5, (800, 1)) * rng.multivariate_normal(0 * x, true, 800)
    precision = xr.DataArray(values, dims=("time", "cell")).factor.precision(1, noise=noise).values
    hedges = precision / np.diag(precision)
    realised = np.diag(hedges.T @ true @ hedges) * 5 / 3
    assert np.median(realised * np.diag(np.linalg.inv(true))) < 1.2 * 5 / 3
    assert 0.7 < np.median(realised * np.diag(precision)) < 1.4


@pytest.mark.parametrize("noise", ["correlated", "local"])
@pytest.mark.parametrize("standardize", [False, True])
def test_nearly_constant_cells_that_wake_up(noise, standardize):
    """Like sea ice: all but flat beyond an edge that moves."""
    field = smooth(120, (20, 24)) / 3
    ice = 1 / (1 + np.exp(-8 * (field + field.lat / 15)))
    assert ice.std("time").min() < 1e-4
    assert held_out(ice, noise, 2, standardize=standardize)[1] < 3


def test_longitude_wraps():
    found = neighbours_of(smooth(40).factor.fit(2, noise="local"))
    for column, across in ((0, 23), (23, 0)):
        assert np.mean([across in row % 24 for row in found[column::24, :10]]) > 0.7


def _curvilinear(data):
    lat, lon = (each.values for each in xr.broadcast(data.lat, data.lon))
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return data.assign_coords(nav_lat=(("y", "x"), lat), nav_lon=(("y", "x"), lon))


def _stations(data):
    order = np.random.default_rng(0).permutation(288)
    return data.stack(site=["lat", "lon"]).reset_index("site").isel(site=order)


@pytest.mark.parametrize(
    "layout",
    [
        _curvilinear,
        _stations,
        lambda data: _stations(data).drop_vars(["lat", "lon"]),
        lambda data: data.rename(lat="a", lon="b").assign_coords(a=list("zyxwvutsrqpo")),
        lambda data: xr.Dataset(
            {"west": data[:, :, :12], "east": data[:, :, 12:].rename(lon="longitude")}
        ),
    ],
    ids=["curvilinear", "stations", "no geometry", "text", "dataset"],
)
@pytest.mark.slow
def test_any_geometry_serves(layout):
    data = smooth(200)
    plain, diagonal = held_out(data, "local", 2)[0], held_out(data, "diagonal", 2)[0]
    assert held_out(layout(data), "local", 2)[0] - diagonal > 0.8 * (plain - diagonal) > 0.5


@pytest.mark.parametrize("as_variables", [False, True])
def test_levels_and_variables_are_neighbours(as_variables):
    top = smooth(100) + np.random.default_rng(0).normal(size=(100, 12, 24))
    below = top + np.random.default_rng(1).normal(0, 0.05, top.shape)
    data = xr.concat([top, below], "depth")
    data = xr.Dataset({"a": top, "b": 1000 * below}) if as_variables else data
    likelihood = held_out(data, "local", 2, standardize=True)[0] + as_variables * np.log(1000) / 2
    assert likelihood > held_out(top, "local", 2)[0] + 1


@pytest.mark.parametrize("kind", GRIDS)
def test_local_noise_under_every_kind_of_label(field, kind):
    data = GRIDS[kind](field)
    model = data.factor.fit(3, noise="local")
    assert (
        abs(model.log_likelihood(data).mean() - field.factor.fit(3).log_likelihood(field).mean())
        < 3
    )


@pytest.mark.parametrize("noise", ["local", "auto"])
@pytest.mark.parametrize("chunks", [{"time": 15}, {"lat": 5, "lon": 7}])
@pytest.mark.parametrize("cache", [None, False])
@pytest.mark.slow
def test_chunks_bands_and_row_order_change_nothing(noise, chunks, cache, monkeypatch):
    data = with_gaps(smooth(60), 0.02)
    data[7] = data[:, 3, :5] = np.nan
    expected = data.factor.precision(2, noise=noise)
    monkeypatch.setattr("xrfactor._statistics.noise.local._BAND_VALUES", 0)
    monkeypatch.setattr("xrfactor._statistics.noise.local._SMALLEST_BAND", 200)
    found = data[::-1].chunk(chunks).factor.precision(2, noise=noise, cache=cache)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("noise", ["correlated", "local", "auto"])
@pytest.mark.parametrize("shape", [(3, 1), (3, 2), (4, 30), (12, 1), (12, 3)])
@pytest.mark.parametrize("n_factors", [0, 1])
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_the_smallest_data(noise, shape, n_factors):
    data = xr.DataArray(np.random.default_rng(0).normal(size=shape), dims=("time", "cell"))
    model = data.factor.fit(n_factors, lags=1, noise=noise)
    assert np.linalg.eigvalsh(model.covariance()).min() > 0
    assert_allclose(
        model.precision().values @ model.covariance().values, np.eye(shape[1]), atol=1e-5
    )


def test_reprs_show_what_the_residuals_hold():
    data = smooth(300)
    data = data + data.shift(time=1).fillna(0)
    model = data.factor.fit(2)
    left = model.residuals()
    beside = [xr.corr(left, left.shift({dim: 1}), "time").mean() for dim in ("lat", "lon")]
    expected = np.mean(beside), xr.corr(left, left.shift(time=1), "time").mean()
    shown = re.search(r"(\S+) between neighbours, (\S+) from step to step", repr(model))
    assert_allclose(np.array(shown.groups(), float), expected, atol=0.04)
    assert all(each in model._repr_html_() for each in (shown[0], "local"))
    assert "advice" not in repr(simulate.factor_model().data.factor.fit(3))


def test_an_unknown_name_is_never_taken_for_another_model(field):
    with pytest.raises(ValueError, match="no noise model 'banded'"):
        noise_model("banded")
    for name in ("banded", "labelled"):
        with pytest.raises(ValueError, match=f"noise='{name}' is not valid"):
            field.factor.fit(noise=name)
