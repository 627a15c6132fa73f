"""The precision and the fills with no options. The data is simulated unless it is named."""

import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import xrfactor
from xrfactor import simulate
from xrfactor._statistics.noise.pooling import Kernel, distances_within


def rms(values):
    return float(np.nanmean(np.square(values))) ** 0.5


def on_a_line(values):
    return xr.DataArray(values, dims=("time", "cell"))


def smooth_covariance(p, nugget=1e-3):
    x = np.linspace(0, 1, p)
    return np.exp(-(np.abs(x[:, None] - x) ** 1.8) / 0.3) + nugget * np.eye(p)


def surface(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return on_a_line(rng.multivariate_normal(np.zeros(p), smooth_covariance(p), n))


@pytest.mark.parametrize("p", [20, 180, 400])
def test_the_papers_example_keeps_the_papers_covariance(p):
    for seed in range(10):
        data = simulate.example_1(200, p, seed=seed).data
        model = data.factor.fit(1, lags=1)
        assert model.noise == "grouped"
    xr.testing.assert_identical(
        model.precision(), data.factor.precision(1, lags=1, noise="grouped")
    )


@pytest.mark.parametrize("kind", ["five cells", "gaps", "heavy tails", "a half-life", "members"])
def test_independent_noise_is_known_for_what_it_is(kind):
    for seed in range(5):
        tails = {"noise_df": 4} if kind == "heavy tails" else {}
        data = simulate.factor_model(
            600, 5 if kind == "five cells" else 60, seed=seed, **tails
        ).data
        options = {"halflife": 80, "trend": 1} if kind == "a half-life" else {}
        if kind == "gaps":
            data = data.where(np.random.default_rng(seed).random(data.shape) > 0.3)
        if kind == "members":
            data = xr.DataArray(data.values.reshape(3, 200, 60), dims=("member", "time", "cell"))
            options = {"member_dim": "member"}
        assert data.factor.fit(3, **options).noise == "grouped"


@pytest.mark.parametrize(
    ("n", "p", "expected"), [(400, 30, "correlated"), (200, 30, "local"), (3000, 280, "local")]
)
def test_the_shape_decides_between_the_others_and_the_modes_stay(n, p, expected):
    data = surface(n, p)
    model = data.factor.fit(2)
    assert model.noise == expected
    xr.testing.assert_identical(model.loadings, data.factor.loadings(2, noise="grouped"))
    xr.testing.assert_identical(model.factors, data.factor.fit(2, noise="correlated").factors)


def test_a_field_that_was_rebuilt_from_its_eofs_is_filled_exactly():
    rng = np.random.default_rng(0)
    whole = on_a_line(rng.normal(size=(520, 50)) @ rng.normal(size=(50, 120))).round(3)
    given = whole[500:].where(rng.random((20, 120)) > 0.2)
    assert rms(whole[:500].factor.fit(2).fill(given) - whole[500:]) < 1e-3


@pytest.mark.parametrize("layout", ["sphere", "numbers", "text"])
def test_the_way_in_which_a_grid_is_stored_changes_nothing(layout):
    values = gaussian_filter(np.random.default_rng(0).normal(size=(60, 5, 8)), (0, 1, 1))
    coords = {
        "sphere": {"lat": np.arange(5) * 10.0, "lon": np.arange(320.0, 360, 5)},
        "numbers": {"maturity": [30, 60, 90, 180, 365], "strike": np.arange(8)},
        "text": {"maturity": ["1M", "2M", "3M", "6M", "12M"], "strike": list("hbcdefga")},
    }[layout]
    data = xr.DataArray(values, {"time": np.arange(60), **coords})
    other = data[:, ::-1, ::-1].T
    other = other.assign_coords(lon=other.lon - 360) if layout == "sphere" else other
    model = data.factor.fit(2)
    assert model.noise == "local"
    assert_allclose(other.factor.fit(2).mahalanobis(other), model.mahalanobis(data))


def test_one_pair_of_twins_or_faintly_correlated_neighbours_is_seen():
    data = simulate.factor_model(400, 100).data
    twins = data.copy()
    twins[:, 70] = twins[:, 3] + 0.3 * np.random.default_rng(1).normal(size=400)
    assert twins.factor.fit(3).noise != "grouped"
    wide = simulate.factor_model(200, 3000).data
    assert wide.factor.fit(3).noise == "grouped"
    assert (wide + 0.1 * wide.roll(cell=1)).factor.fit(6).noise == "local"


def test_a_white_market_that_the_loadings_miss_is_not_taken_for_independent_noise():
    rng = np.random.default_rng(0)
    betas = rng.uniform(0.5, 1.5, 40)
    values = 10 * rng.normal(size=(1500, 1)) * betas + rng.normal(size=(1500, 40))
    model = on_a_line(values[:500]).factor.fit(1, lags=1)
    best = (
        multivariate_normal(cov=100 * np.outer(betas, betas) + np.eye(40))
        .logpdf(values[500:])
        .mean()
    )
    assert model.log_likelihood(on_a_line(values[500:])).mean() > best - 0.05 * 40


@pytest.mark.parametrize("options", [{}, {"method": "pca", "halflife": 120, "robust": True}])
@pytest.mark.parametrize("crash", [20, 250, 480])
def test_hedges_are_nearly_the_best_whenever_the_crash_came(options, crash):
    data = surface(500, 25)
    data[crash] *= 10
    precision = data.factor.fit(**options).precision().values
    true = smooth_covariance(25)
    hedges = precision / np.diag(precision)
    left = np.sqrt(np.diag(hedges.T @ true @ hedges) * np.diag(np.linalg.inv(true)))
    assert np.median(left) < 1.1


def test_a_long_record_with_gaps_gives_the_covariance_of_the_whole():
    """Its detail needs more factors than the fit's own fills have."""
    x = np.arange(60)
    true = np.exp(-(((x[:, None] - x) / 2.5) ** 2)) + 1e-3 * np.eye(60)
    rng = np.random.default_rng(0)
    whole = on_a_line(rng.multivariate_normal(0 * x, true, 2000))
    model = whole.where(rng.random(whole.shape) > 0.1).factor.fit(2)
    assert model.noise == "correlated"
    assert_allclose(
        np.median(np.diag(model.precision()) / np.diag(np.linalg.inv(true))), 1, rtol=0.15
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scattered", [0, 0.02])
def test_a_sensor_that_works_only_in_summer_is_filled_from_those_beside_it(seed, scattered):
    rng = np.random.default_rng(seed)
    year = np.arange(1500)[:, None] / 1500
    depth = np.array([1, 5, 10, 15, 20, 25, 30, 37, 45, 60, 80, 100, 120, 150, 200.0])
    wander = lfilter([0.4], [1, -0.9], rng.normal(size=year.shape), axis=0)
    mixed_layer = 60 + 40 * np.cos(2 * np.pi * (year + 0.1)) + 3 * wander
    warmth = 4 * (1 - np.cos(2 * np.pi * year)) / (1 + np.exp((depth - mixed_layer) / 6))
    whole = on_a_line(5 + warmth + rng.normal(0, 0.01, warmth.shape))
    is_dead = ((year < 0.2) | (year > 0.62)) & (depth == 10)
    model = whole.where(~is_dead & (rng.random(whole.shape) >= scattered)).factor.fit(2)
    others = np.c_[np.ones(1500), np.delete(whole.values, 2, axis=1)]
    works = ~is_dead[:, 2]
    regression = others @ np.linalg.lstsq(others[works], whole.values[works, 2], rcond=None)[0]
    misses = (model.fill() - whole).where(is_dead)
    assert rms(misses) < 1.2 * rms((regression - whole[:, 2])[~works])
    assert naive.distance(model.loadings, whole.factor.loadings(2)) < 0.02


@pytest.mark.parametrize("width", [20, 25])
def test_cells_that_are_never_seen_together_get_honest_errors(width):
    rng = np.random.default_rng(0)
    waves = (
        np.cos(np.arange(12)[:, None] * np.linspace(0, np.pi, 60))
        / np.arange(1, 13)[:, None] ** 0.5
    )
    values = lfilter([1], [1, -0.6], rng.normal(size=(600, 12)), axis=0) @ waves
    whole = on_a_line(values + 0.2 * rng.normal(size=values.shape))
    into_swath = np.arange(60) - 20 * (np.arange(600)[:, None] % 3)
    is_gap = (into_swath < 0) | (into_swath >= width)
    model = whole.where(~is_gap).factor.fit(4)
    misses = (model.fill() - whole).where(is_gap)
    assert rms(misses) < 1.02 * rms(whole.where(is_gap))
    assert 0.8 < rms(misses / model.fill_error()) < 1.2


def test_pooled_weights_are_the_conditional_mean_under_their_kernel():
    points = np.random.default_rng(0).random((6, 2))
    weights, share = Kernel(0.7, 1.5, 0.1).kriged(
        distances_within(points, np.array([[0, 1, 2, 3, -1]]))
    )
    distances = np.linalg.norm(points[:4, None] - points[:4], axis=2)
    precision = np.linalg.inv((np.exp(-((distances / 0.7) ** 1.5)) + 0.1 * np.eye(4)) / 1.1)
    assert_allclose(weights[0], [*-precision[0, 1:] / precision[0, 0], 0], atol=1e-12)
    assert_allclose(share, 1 / precision[0, 0])


@pytest.mark.filterwarnings("ignore:The record is too short")
@pytest.mark.parametrize("seed", range(3))
def test_ten_cloudy_images_are_filled_about_as_well_as_by_four_neighbours(seed):
    """Some of the hidden pixels are seen on only one other day."""
    rng = np.random.default_rng(seed)
    shape = (10, 40, 50)
    values = sum(k**1.5 * gaussian_filter(rng.normal(size=shape), (0, k, k)) for k in (0.5, 2, 6))
    clear = xr.DataArray(values, dims=("time", "y", "x"))
    clear = clear.where(gaussian_filter(rng.normal(size=shape), (0, 4, 4)) < 0.01)
    given = clear.where(rng.random(shape) > 0.03)
    beside = [given.shift({dim: step}) for dim in ("y", "x") for step in (-1, 1)]
    theirs = (xr.concat(beside, "side").mean("side") - clear).where(given.isnull())
    ours = (given.factor.fit(2).fill() - clear).where(theirs.notnull())
    assert rms(ours) < 1.3 * rms(theirs)


def days(phi, n=300):
    """One white factor, and smooth noise with this autocorrelation."""
    rng = np.random.default_rng(0)
    noise = lfilter([np.sqrt(1 - phi**2)], [1, -phi], surface(n + 100, 12, 1).values, axis=0)[100:]
    whole = on_a_line(noise).assign_coords(time=pd.date_range("2020", periods=n))
    return whole, whole.where(rng.random(whole.shape) > 0.3)


@pytest.mark.parametrize("method", ["fill", "fill_error"])
@pytest.mark.parametrize(
    ("phi", "uses_time"), [(0.9, True), (0.6, True), (0.2, False), (-0.5, False)]
)
def test_neighbouring_steps_are_used_where_the_data_persists(method, phi, uses_time, tmp_path):
    whole, given = days(phi)
    model = whole.factor.fit()
    model.rotate(power=2).save(tmp_path / "model.nc")
    expected = getattr(model, method)(given[:40], across_time=uses_time)
    for each in (model, xrfactor.load(tmp_path / "model.nc")):
        xr.testing.assert_allclose(getattr(each, method)(given[:40]), expected)


@pytest.mark.parametrize("method", ["fill", "fill_error"])
def test_maps_without_neighbours_in_time_are_filled_on_their_own(method):
    whole, given = days(0.9)
    call = getattr(whole.factor.fit(), method)
    hours = given[:20].assign_coords(time=pd.date_range("2021", periods=20, freq="h"))
    unordered = given[:5].drop_vars("time").rename(time="case")
    for other in (
        given[7],
        given[[7]],
        given[::7],
        given[:90:30],
        given[[3, 3, 4]],
        hours,
        unordered,
    ):
        xr.testing.assert_identical(call(other), call(other, across_time=False))


def test_a_cell_without_noise_of_its_own_does_not_end_the_fill_across_time_early():
    """With many factors on few cells, some cells' residuals follow exactly from the others'."""
    rng = np.random.default_rng(0)
    waves = np.cos(np.arange(14)[:, None] * np.linspace(0, np.pi, 60)) / 2 ** np.arange(14)[:, None]
    walks = lfilter([1], [1, -0.995], rng.normal(size=(900, 14)), axis=0)
    whole = on_a_line(walks @ waves + 1e-6 * rng.normal(size=(900, 60)))
    given = whole[700:].where(rng.random((200, 60)) > 0.1)
    model = whole[:700].factor.fit(12, method="pca", noise="local")
    alone, joint = (model.fill(given, across_time=each) - whole[700:] for each in (False, True))
    assert rms(joint) < rms(alone)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:Mode . is made by a few values")
def test_a_fit_through_gaps_with_many_factors_on_few_cells_fills_nearly_as_the_truth_would(seed):
    """The gap model then has a factor for each cell, which can hold any wrong start."""
    rng = np.random.default_rng(seed)
    correlations = 0.6 + 0.4 * np.eye(20)
    values = rng.multivariate_normal(np.zeros(20), correlations, 2000)
    std = rng.uniform(0.5, 3, 20)
    true = correlations * np.outer(std, std)
    whole = on_a_line(values * std * np.sqrt(3 / rng.chisquare(3, (2000, 1))))
    given = whole.where(rng.random(whole.shape) > 0.3)
    best = np.array([naive.conditional(true, row)[0] for row in given.values])
    filled = given.factor.fit(10, method="pca", noise="local").fill(across_time=True)
    misses = [rms((whole - each).where(given.isnull())) for each in (filled, best)]
    assert misses[0] < 1.15 * misses[1]
