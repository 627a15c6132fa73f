"""Rotated EOFs, shares of the variance, and correlation maps."""

import naive
import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from realistic import realistic
from statsmodels.multivariate.factor_rotation import rotate_factors

import xrfactor


@pytest.fixture(scope="module")
def smooth():
    return realistic(200, (4, 40), dtype="float64", decay=1.2)


def in_order(maps):
    """Unit rows by descending variance, each with its largest entry positive."""
    maps = maps[np.argsort(-(maps**2).sum(1))]
    signs = np.sign(maps[range(len(maps)), abs(maps).argmax(1)])
    return maps * (signs / np.linalg.norm(maps, axis=1))[:, None]


@pytest.fixture(scope="module")
def varimax_by_statsmodels(smooth):
    model = smooth.factor.fit(4, method="pca")
    scaled = naive.matrix(model.loadings, "mode").T * np.sqrt(model.eigenvalues.values[:4])
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    unit = rotate_factors(scaled / lengths, "varimax", tol=1e-10, max_tries=5000)[0]
    return model, unit, lengths


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.slow
def test_scaled_rotation_is_kaisers_varimax_then_promax(varimax_by_statsmodels, power):
    model, unit, lengths = varimax_by_statsmodels
    change = np.linalg.lstsq(unit, unit * abs(unit) ** (power - 1), rcond=None)[0]
    change *= np.sqrt(np.diag(np.linalg.inv(change.T @ change)))
    rotated = model.rotate(scaled=True, power=power)
    assert_allclose(
        naive.matrix(rotated.loadings, "mode"), in_order((unit @ change * lengths).T), atol=1e-5
    )
    assert np.allclose(np.corrcoef(rotated.factors.T), np.eye(4)) == (power == 1)


@pytest.mark.parametrize(("scaled", "power"), [(True, 1), (True, 3), (False, 2)])
def test_rotation_keeps_the_model(field, scaled, power, tmp_path):
    data = with_gaps(field, 0.05)
    model = data.factor.fit(3, weights="coslat", standardize=True, noise="local")
    model.rotate().rotate(scaled, power).save(tmp_path / "model.nc")
    rotated = xrfactor.load(tmp_path / "model.nc")
    for each in [
        lambda m: m.reconstruct(),
        lambda m: m.reconstruct(data),
        lambda m: m.precision(),
        lambda m: m.forecast(2, dynamics="var", data=data),
        lambda m: m.forecast_error(2, dynamics="var"),
        lambda m: m.forecast_error(2, dynamics="field", data=data),
    ]:
        xr.testing.assert_allclose(each(rotated), each(model))
    assert_allclose(rotated.loadings, model.rotate(scaled, power).loadings, atol=1e-7)
    assert_allclose(rotated.rotate().loadings, model.rotate().loadings, atol=1e-7)


def test_the_bootstrap_rotates_its_samples_alike():
    series = xrfactor.simulate.factor_model(2000, 2, ar=[0.2, 0.2]).factors.values
    overlapping = np.repeat([[1, 0.8, 0], [0, 0.8, 1]], 10, axis=1)
    values = series @ overlapping + np.random.default_rng(0).normal(0, 0.1, (2000, 30))
    fitted = xr.DataArray(values, dims=("time", "cell")).factor.fit(2, method="pca")
    model = fitted.rotate(scaled=True)
    half_widths = model.bootstrap(30).loadings.diff("bound") / 2
    unlike = np.abs(np.sort(model.loadings.values) - np.sort(fitted.rotate().loadings.values)).max()
    assert 0 < half_widths.max() < unlike / 3
    with pytest.raises(ValueError, match="power must be 1"):
        model.rotate(power=0)


@pytest.mark.parametrize("method", ["autocov", "pca"])
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_share_of_the_variance(smooth, method, share, solver):
    y = naive.matrix(smooth - smooth.mean("time"))
    vectors = naive.eigen(y, [1, 2] * (method == "autocov"))[1]
    expected = np.searchsorted(np.cumsum(((y @ vectors) ** 2).sum(0)) / (y**2).sum(), share) + 1
    assert smooth.factor.fit(share, lags=2, method=method, solver=solver).n_factors == expected


def test_shares_with_steps_gaps_and_a_limit(smooth):
    for data, count in ((smooth, (1, 0.6)), (with_gaps(smooth, 0.2), 0.6)):
        totals = data.factor.fit(count).explained_variance_ratio.cumsum().values
        assert totals[-2] < 0.6 <= totals[-1]
    with pytest.warns(UserWarning, match="less of the variance"):
        assert smooth.factor.fit(0.9, max_factors=3).n_factors == 3
    with pytest.raises(ValueError, match="share between 0 and 1"):
        smooth.factor.fit(3.0)


def test_correlations(field, request):
    field[:, 2, 2] = 1
    model = field.chunk(time=30).factor.fit(3, weights="coslat", trend=1)
    anomalies = field - model.inverse_transform(0 * model.factors)
    for each in (model, model.rotate(scaled=True, power=2)):
        expected = xr.corr(each.factors, anomalies.where(model.loadings[0] != 0), "time")
        assert_allclose(each.correlations, expected, atol=1e-9)
    with pytest.raises(ValueError, match="earlier release"):
        _ = xrfactor.load(request.path.parents[1] / "data" / "model-v1.nc").correlations
