import naive
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from realistic import realistic

from xrfactor import simulate


@pytest.mark.parametrize(("shape", "expected"), [((100, 5000), "gram"), ((5000, 30), "covariance")])
def test_auto_chooses_by_shape(shape, expected):
    assert simulate.factor_model(*shape).data.factor.fit(3).solver == expected


def test_auto_iterates_when_both_sides_are_long():
    assert (
        simulate.factor_model(2500, 2500, dtype="float32").data.factor.fit(3).solver == "iterative"
    )


@pytest.mark.parametrize(("spectrum", "expected"), [("clear", "iterative"), ("flat", "gram")])
@pytest.mark.slow
def test_auto_chooses_by_the_spectrum_before_any_pass(spectrum, expected):
    options = {"ar": ()} if spectrum == "flat" else {}
    model = simulate.factor_model(1500, 12_000, dtype="float32", **options).data.factor.fit(3)
    assert model.solver == expected
    assert model.n_passes <= {"iterative": 5, "gram": 2}[expected]


def test_without_a_pilot_auto_gives_up_iterating(monkeypatch):
    monkeypatch.setattr("xrfactor._linalg.solvers.plan._PREFER_DIRECT", -1)
    noise = simulate.factor_model(200, 1500, ar=()).data
    model = noise.factor.fit(3, lags=1)
    assert model.solver == "gram"
    assert model.n_passes > 4
    assert_allclose(model.loadings, noise.factor.loadings(3, lags=1, solver="gram"), atol=1e-10)


@pytest.mark.parametrize("converges", [True, False])
@pytest.mark.slow
def test_lanczos_gives_the_decompositions_answer(monkeypatch, converges):
    if not converges:
        monkeypatch.setattr("xrfactor._linalg.solvers.direct._RESTARTS", 1)
    data = simulate.factor_model(860, 900).data
    model, y = data.factor.fit((2, 3), solver="gram"), naive.matrix(data)
    assert_allclose(model.loadings.T, naive.loadings(y, [2, 3], range(1, 6)), atol=1e-10)
    assert_allclose(model.eigenvalues, naive.eigen(y - y.mean(0), range(1, 6))[0][:21], rtol=1e-10)


@pytest.mark.parametrize("method", ["autocov", "pca", "refined"])
@pytest.mark.parametrize("n_factors", [10, ("ratio", "ratio"), "ic_p2"])
@pytest.mark.parametrize("name", ["sst", "air", "air changes"])
@pytest.mark.slow
def test_iterative_on_slowly_decaying_real_spectra(ostia, air, name, n_factors, method):
    air = air[:, ::2, ::2]
    data = {
        "sst": ostia.surface_temperature[:, ::2, ::3],
        "air": air,
        "air changes": air.diff("time"),
    }[name]
    model, exact = (
        data.factor.fit(n_factors, method=method, solver=s) for s in ("iterative", "gram")
    )
    assert model.solver_residual <= 1e-10
    assert_allclose(model.loadings, exact.loadings, atol=1e-8)


@pytest.mark.slow
def test_float32_weak_modes_under_a_strong_trend(air, solver, single_precision):
    data = air[:, ::2, ::2]
    expected = naive.loadings(naive.matrix(data), [6], range(1, 6))
    assert_allclose(
        naive.matrix(data.factor.loadings(6, solver=solver), "mode").T, expected, atol=1e-4
    )


# The fainter mode's eigenvalue is 1e-11 of the first, so the naive float64 answer is itself
# good to only 1e-5.
@pytest.mark.parametrize(("weakness", "tolerance"), [(1e-1, 1e-5), (3e-3, 1e-4)])
def test_float32_smooth_field_with_a_faint_mode(solver, weakness, tolerance, single_precision):
    truth = simulate.factor_model(100, 300)
    faint = xr.dot(truth.factors * [1, 1, weakness], truth.patterns)
    data = (faint + 3e-4 * (truth.data - xr.dot(truth.factors, truth.patterns))).astype("float32")
    expected = naive.loadings(naive.matrix(data), [3], [1])
    assert_allclose(data.factor.loadings(3, lags=1, solver=solver).T, expected, atol=tolerance)


def test_iterative_says_when_it_did_not_converge(air, monkeypatch):
    monkeypatch.setattr("xrfactor._linalg.solvers.iterative.MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge.*residual"):
        model = air.diff("time").factor.fit(5, solver="iterative")
    assert model.solver_residual > 1e-10


@pytest.mark.parametrize("method", ["autocov", "pca"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-10)])
@pytest.mark.parametrize("decay", [0.7, 2])
@pytest.mark.slow
def test_iterative_on_a_spectrum_without_a_gap(decay, dtype, tolerance, method, single_precision):
    data = realistic(300, (20, 90), dtype=dtype, decay=decay)
    y = naive.matrix(data) - naive.matrix(data).mean(0)
    # The rows' own basis keeps the naive analysis small.
    basis = np.linalg.qr(y.T)[0]
    expected = basis @ naive.loadings(y @ basis, [10], range(1, 6) if method == "autocov" else ())
    model = data.factor.fit(10, solver="iterative", method=method)
    loadings = naive.matrix(model.loadings, "mode").T
    errors = loadings - expected * np.sign((loadings * expected).sum(0))
    assert np.linalg.norm(errors, axis=0).max() < tolerance
    assert 0 <= model.solver_residual < tolerance


@pytest.mark.parametrize("method", ["autocov", "pca"])
@pytest.mark.parametrize("rank", [12, 60])
def test_iterative_outlasts_the_rank_of_the_data(rank, method):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, rank)) @ rng.normal(size=(rank, 150))
    data = xr.DataArray(y, dims=("time", "cell"))
    expected = naive.loadings(y, [10], [1] if method == "autocov" else ())
    loadings = data.factor.loadings(10, lags=1, solver="iterative", method=method)
    assert_allclose(loadings.T, expected, atol=1e-9)


def test_a_mode_that_the_pilot_cannot_see_is_found():
    waves = np.cos(2 * np.pi * np.outer(np.arange(128), np.arange(1, 31)) / 128)
    maps = np.random.default_rng(0).normal(size=(30, 2000)) / np.arange(1, 31)[:, None]
    maps[0], maps[:, 0] = 0, 0
    maps[0, 0] = 100  # in one cell, and orthogonal in time to every other
    data = xr.DataArray(waves @ maps, dims=("time", "cell"))
    assert_allclose(data.factor.loadings(1, method="pca", solver="iterative")[0, 0], 1)
