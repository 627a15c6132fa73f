"""Filling across time, against the dense covariance of all steps at once. The data is simulated."""

import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from probes import counted
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import xrfactor
from xrfactor._statistics.across_time.chain import Persistence
from xrfactor._statistics.across_time.diagonal import DiagonalPosterior
from xrfactor._statistics.across_time.local import LocalPosterior, StepPosteriors

NOISES = ["grouped", "correlated", "local"]


@pytest.mark.parametrize("of_noise", [0.7, 0.0, -0.4])
@pytest.mark.parametrize("is_local", [False, True])
def test_the_posterior_is_that_of_the_joint_gaussian(is_local, of_noise):
    rng = np.random.default_rng(0)
    n, p = 9, 7
    root = rng.normal(size=(p, 2))
    whitener = np.eye(p) - is_local * np.tril(rng.normal(0, 0.4, (p, p)), -1)
    persistence = Persistence(np.array([0.9, -0.5]), of_noise)
    seen = rng.random((n, p)) > 0.4
    seen[4] = False
    seen[6] = True
    seen[:, 2] = False
    values = rng.normal(size=(n, p)) * seen
    joint = np.kron(toeplitz(of_noise ** np.arange(n)), np.linalg.inv(whitener.T @ whitener))
    for phi, column in zip(persistence.of_scores, root.T, strict=True):
        joint += np.kron(toeplitz(phi ** np.arange(n)), np.outer(column, column))
    mean, std = naive.conditional(joint, np.where(seen, values, np.nan).ravel())
    posterior = DiagonalPosterior(root, seen, persistence)
    if is_local:
        u = sparse.csr_array(whitener)
        steps = StepPosteriors(u, sparse.csr_array(u.T @ u), root, seen)
        posterior = LocalPosterior(steps, persistence)
    sampled = np.mean([posterior.sampled_error(rng) ** 2 for _ in range(400)], axis=0)
    gaps = ~seen.ravel()
    assert_allclose(posterior.mean(values)[~seen], mean[gaps], atol=1e-3)
    assert_allclose(np.sqrt(posterior.known_variance() + sampled)[~seen], std[gaps], rtol=0.12)


def persistent_field(of_factors, of_noise, n=150):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 2))
    noise = 2 * gaussian_filter(rng.normal(size=(n, 6, 7)), (0, 0.6, 0.6))
    for t in range(1, n):
        factors[t] += of_factors * factors[t - 1]
        noise[t] += of_noise * noise[t - 1]
    values = 10 + (factors @ rng.normal(size=(2, 42))).reshape(n, 6, 7) + noise
    whole = xr.DataArray(values, dims=("time", "y", "x"))
    whole = whole.assign_coords(time=pd.date_range("2000", periods=n, freq="MS"))
    is_clear = gaussian_filter(rng.normal(size=values.shape), (0, 1.5, 1.5)) > -0.05
    return whole, whole.where(is_clear)


def rms(values):
    return float((values**2).mean()) ** 0.5


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    ("of_factors", "of_noise", "most"), [(0.9, 0.8, 0.75), (0.9, 0, 1.01), (0, 0, 1.01)]
)
@pytest.mark.slow
def test_it_gains_what_there_is_to_gain_and_knows_its_errors(noise, of_factors, of_noise, most):
    whole, clouded = persistent_field(of_factors, of_noise)
    model = clouded.factor.fit(2, method="pca", noise=noise)
    misses = (model.fill(across_time=True) - whole).where(clouded.isnull())
    assert rms(misses) < most * rms((model.fill(across_time=False) - whole).where(clouded.isnull()))
    assert 0.75 < rms(misses / model.fill_error(across_time=True)) < 1.25


@pytest.fixture(scope="module", params=["grouped", "local"])
def case(request):
    whole, clouded = persistent_field(0.9, 0.8, n=200)
    is_sea = (whole.x > 0) | (whole.y > 0)
    return whole.where(is_sea).factor.fit(2, noise=request.param, seasonal=1), clouded.where(is_sea)


def test_values_and_masks_stay_and_a_blank_step_is_bridged(case):
    model, clouded = case
    data = clouded[:40].where(clouded.time[:40] != clouded.time[20])
    filled = model.fill(data, across_time=True)
    errors = model.fill_error(data, across_time=True)
    xr.testing.assert_identical(filled.where(data.notnull()), data)
    assert (filled.notnull() == model.mean.notnull()).all()
    assert (errors.where(data.notnull()).fillna(0) == 0).all()
    assert rms(filled[20] - clouded[20]) < 0.6 * rms(
        model.fill(data, across_time=False)[20] - clouded[20]
    )


def test_one_step_is_filled_as_it_is_alone(case):
    model, clouded = case
    assert_allclose(model.fill(clouded[:1], across_time=True), model.fill(clouded[:1]), atol=1e-4)


def test_nothing_crosses_a_hole_or_goes_from_member_to_member(case):
    model, clouded = case
    runs = clouded[:20], clouded[25:50]
    apart = xr.concat([model.fill(run, across_time=True) for run in runs], "time")
    data = xr.concat(runs, "time")
    assert_allclose(model.fill(data, across_time=True), apart)
    members = xr.concat([data + 5, data], "member").transpose("time", ...)
    assert_allclose(model.fill(members, across_time=True).isel(member=1), apart)


@pytest.mark.parametrize("method", ["fill", "fill_error"])
@pytest.mark.slow
def test_order_chunks_and_saving_change_nothing(case, method, tmp_path):
    model, clouded = case
    expected = getattr(model, method)(clouded, across_time=True)
    model.save(tmp_path / "model.nc")
    shuffled = clouded[np.random.default_rng(0).permutation(200)].transpose("x", "time", "y")
    lazy = shuffled.chunk(time=37, x=3)
    found = getattr(xrfactor.load(tmp_path / "model.nc"), method)(lazy, across_time=True)
    assert found.chunks == lazy.chunks
    xr.testing.assert_allclose(found.sortby("time").transpose(*expected.dims), expected)


def test_a_step_needs_only_the_chunks_near_it(case):
    model, clouded = case
    lazy, reads = counted(clouded.chunk(time=10))
    filled = model.fill(lazy, across_time=True)
    assert not reads
    filled[0].compute()
    assert 0 < len(reads) < 20


def test_a_dataset_without_factors():
    whole, clouded = persistent_field(0, 0.8)
    data = xr.Dataset({"a": clouded, "b": clouded.isel(y=0, drop=True).T})
    filled = data.factor.fit(0).fill(across_time=True)
    assert filled.b.dims == data.b.dims
    assert rms(filled.a - whole) < rms(clouded.fillna(10) - whole)


def test_it_needs_a_time_dimension(case):
    model, clouded = case
    with pytest.raises(ValueError, match="across_time needs the dimension 'time'"):
        model.fill(clouded[0], across_time=True)


@pytest.mark.parametrize("noise", ["grouped", pytest.param("local", marks=pytest.mark.slow)])
@pytest.mark.parametrize("phi", [0.95, 0.995])
def test_a_slow_field_is_filled_nearly_as_well_as_can_be_and_says_so(phi, noise):
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -phi], rng.normal(size=(4000, 22)), axis=0)[1000:]
    whole = xr.DataArray(series[:, :2] @ rng.uniform(-1, 1, (2, 20)) + series[:, 2:])
    whole = whole.rename(dim_0="time").assign_coords(time=np.arange(3000))
    given = whole.where(rng.random(whole.shape) > 0.15)[:600]
    model = whole.factor.fit(2, noise=noise)
    misses = (model.fill(given, across_time=True) - whole).where(given.isnull())
    interpolated = given.interpolate_na("time")  # the best fill of a random walk
    assert rms(misses) < 1.1 * rms((interpolated - whole).where(given.isnull()))
    assert 0.8 < rms(misses / model.fill_error(given, across_time=True)) < 1.25
