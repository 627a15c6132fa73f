import naive
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xrfactor import simulate


@pytest.mark.parametrize(("shape", "expected"), [((100, 5000), "gram"), ((5000, 30), "covariance")])
def test_auto_chooses_by_shape(shape, expected):
    assert simulate.factor_model(*shape).data.factor.fit(3).solver == expected


def test_auto_iterates_when_both_sides_are_long():
    assert (
        simulate.factor_model(2500, 2500, dtype="float32").data.factor.fit(3).solver == "iterative"
    )


def test_auto_gives_up_iterating_when_a_direct_solver_is_cheaper(monkeypatch):
    monkeypatch.setattr("xrfactor._linalg.plan._PREFER_DIRECT", -1)
    noise = simulate.factor_model(200, 1500, ar=()).data
    model = noise.factor.fit(3, lags=1)
    assert model.solver == "gram"
    assert model.n_passes > 4
    assert_allclose(model.loadings, noise.factor.loadings(3, lags=1, solver="gram"), atol=1e-10)


@pytest.mark.parametrize("method", ["autocov", "pca", "refined"])
@pytest.mark.parametrize("n_factors", [10, ("ratio", "ratio"), "ic_p2"])
@pytest.mark.parametrize("name", ["sst", "air", "air changes"])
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
    monkeypatch.setattr("xrfactor._linalg.iterative.MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge.*residual"):
        model = air.diff("time").factor.fit(5, solver="iterative")
    assert model.solver_residual > 1e-10
