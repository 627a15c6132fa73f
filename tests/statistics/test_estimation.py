import naive
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

import xrfactor
from xrfactor import simulate

CHUNKS = [
    None,
    {"time": -1},
    {"time": 20},
    {"time": 1},
    {"lon": 2},
    {"time": 13, "lat": 2, "lon": 4},
]


def loadings_of(model):
    return naive.matrix(model.loadings, "mode").T


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("n_times", [20, 80])
@pytest.mark.slow
def test_every_solver_and_chunking_gives_the_papers_model(
    field, solver, chunks, n_times, small_tiles
):
    field = field[:n_times]
    data = field if chunks is None else field.chunk(chunks)
    model = data.factor.fit((1, 2), lags=3, solver=solver, noise="diagonal")
    y = naive.matrix(field)
    expected = naive.loadings(y, (1, 2), [1, 2, 3])
    assert_allclose(loadings_of(model), expected, atol=1e-8)
    assert_allclose(model.factors, (y - y.mean(0)) @ expected, atol=1e-8)
    values = naive.eigen(y - y.mean(0), [1, 2, 3])[0]
    assert_allclose(model.eigenvalues, values[: model.eigenvalues.size], rtol=1e-8)
    covariance, _ = naive.covariance(y, expected, range(y.shape[1]))
    assert_allclose(naive.square(model.precision()), np.linalg.inv(covariance), atol=1e-8)
    assert model.loadings.step.values.tolist() == [1, 2, 2]


@pytest.mark.parametrize("chunks", [None, {"time": 25}, {"cell": 70}])
@pytest.mark.parametrize("units", [1, 1e-12, 1e12])
@pytest.mark.slow
def test_float32_about_280_in_any_units(solver, chunks, units, single_precision):
    data = ((280 + simulate.factor_model(100, 300).data / 2) * units).astype("float32")
    y = naive.matrix(data)
    model = (data.chunk(chunks) if chunks else data).factor.fit(3, solver=solver, noise="pooled")
    expected = naive.loadings(y, [3], range(1, 6))
    assert_allclose(loadings_of(model), expected, atol=1e-5)
    assert_allclose(model.noise_variance, naive.covariance(y, expected, [0] * 300)[1], rtol=1e-4)


def test_pca_is_scikit_learns(field, solver):
    model = field.factor.fit(3, method="pca", solver=solver)
    reference = PCA(3, svd_solver="full").fit(naive.matrix(field))
    assert_allclose(loadings_of(model), reference.components_.T, atol=1e-8)
    assert_allclose(model.explained_variance_ratio, reference.explained_variance_ratio_)


def test_chosen_lags_weights_and_standardizing(field, solver):
    model = field.factor.fit(
        2, lags=[1, 12], weights="coslat", standardize=True, noise="pooled", solver=solver
    )
    scale = np.sqrt(np.cos(np.deg2rad(field.lat))) / field.std("time")
    y = naive.matrix(field * scale)
    expected = naive.loadings(y, [2], [1, 12])
    assert_allclose(loadings_of(model), expected, atol=1e-8)
    unscale = 1 / scale.values[np.isfinite(scale.values)]
    covariance = naive.covariance(y, expected, [0] * len(unscale))[0] * np.outer(unscale, unscale)
    assert_allclose(naive.square(model.covariance()), covariance, atol=1e-8)
    assert_allclose(
        model.mean + xr.dot(model.factors, model.patterns).T.transpose(*field.dims[1:], ...),
        model.reconstruct().transpose(..., "time"),
    )


def test_transforms_fit_together(field):
    model = xrfactor.fit(field, 2, weights="coslat")
    xr.testing.assert_allclose(model.transform(field), model.factors)
    xr.testing.assert_allclose(model.inverse_transform(model.factors), model.reconstruct(field))
    xr.testing.assert_allclose(model.reconstruct() + model.residuals(), field)
    assert_allclose(model.transform(model.mean + model.residuals()), 0, atol=1e-10)


def test_lazy_input_gives_lazy_output(field):
    lazy = field.chunk(time=30, lon=2)
    model, eager = lazy.factor.fit(2), field.factor.fit(2)
    for name in ["transform", "reconstruct", "residuals", "mahalanobis", "apply_precision"]:
        result = getattr(model, name)(lazy)
        assert result.chunks is not None
        xr.testing.assert_allclose(result, getattr(eager, name)(field))
    for result in [model.reconstruct(), model.inverse_transform(model.transform(lazy))]:
        assert result.chunks is not None
        xr.testing.assert_allclose(result, eager.reconstruct())


@pytest.mark.parametrize("chunks", [None, {"time": 30, "lat": 2}])
def test_autocovariance(field, chunks):
    result = (field.chunk(chunks) if chunks else field).factor.autocovariance([0, 2])
    assert result.dims == ("lag", "lat", "lon", "lat_2", "lon_2")
    assert (result.chunks is None) == (chunks is None)
    y = naive.matrix(field)
    for k in (0, 2):
        assert_allclose(naive.square(result.sel(lag=k)), naive.autocovariance(y - y.mean(0), k))


def test_large_autocovariance_is_lazy():
    data = simulate.factor_model(20, {"y": 80, "x": 100}).data
    result = data.factor.autocovariance(1)
    y = data.values - data.values.mean(0)
    assert result.chunks is not None
    assert_allclose(result[0, 3, 4], np.tensordot(y[1:, 3, 4], y[:-1], 1) / 19, atol=1e-12)


def test_strength_tells_strong_from_weak_in_any_units():
    data = simulate.example_2(1000, 400, strengths=(0, 0.5, 0.5)).data
    strength = data.factor.fit(3, method="pca").strength
    assert_allclose(strength, [0, 0.5, 0.5], atol=0.15)
    assert_allclose((1e6 * data).factor.fit(3, method="pca").strength, strength, atol=1e-9)


def test_shortcuts(field):
    model = field.factor.fit(2, lags=1)
    xr.testing.assert_identical(field.factor.loadings(2, lags=1), model.loadings)
    xr.testing.assert_identical(field.factor.precision(2, lags=1), model.precision())


def test_neither_the_data_nor_the_model_can_be_changed_by_the_other(field):
    before = field.copy(deep=True)
    model = field.factor.fit(2, standardize=True)
    loadings = model.loadings
    loadings[:] = 0
    loadings.lat.attrs["units"] = "changed"
    assert np.nanmax(model.loadings) > 0
    assert model.loadings.lat.attrs == {"units": "degrees_north"}
    xr.testing.assert_identical(field, before)
    with pytest.raises(AttributeError):
        model.n_factors = 3


def test_reprs_describe_the_fit_and_escape_names(field):
    model = field.rename("<script>").rename(lon="<b>").assign_attrs(units="<i>").factor.fit(2)
    assert all(part in repr(model) for part in ["2 factors", "28 of 30 valid", "79 at lag 1"])
    html = model._repr_html_()
    assert "&lt;script&gt;" in html
    assert not any(tag in html for tag in ["<script>", "<i>", "<b>:"])


def test_a_single_series_is_its_own_factor(field):
    series = field[:, 2, 2]
    model = series.factor.fit()
    assert_allclose(model.factors[:, 0], series - series.mean())
    assert_allclose(model.covariance(), series.var())
