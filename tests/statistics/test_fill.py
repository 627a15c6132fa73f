import dask
import naive
import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from realistic import realistic

import xrfactor


def refuse(*_, **__):
    raise AssertionError("computed")


@pytest.mark.parametrize("noise", ["grouped", "correlated", "local"])
@pytest.mark.parametrize("chunks", [None, {"time": 3, "lon": 4}])
@pytest.mark.parametrize("n_factors", [0, 2])
def test_fill_is_the_conditional_mean_under_the_covariance(field, noise, chunks, n_factors):
    model = field[:70].factor.fit(n_factors, noise=noise, weights="coslat")
    new = with_gaps(field[70:], 0.3)
    new[0], new[1], new[3] = field[70].values, np.nan, new[2].values + 1
    given = new[:, ::-1].transpose("lon", "time", "lat")
    given = given.chunk(chunks) if chunks else given
    with dask.config.set(scheduler=refuse):
        results = model.fill(given), model.fill_error(given)
    assert all(each.dims == given.dims and each.chunks == given.chunks for each in results)
    filled, error = (each.transpose(*new.dims)[:, ::-1].compute() for each in results)
    covariance = naive.square(model.covariance())
    expected = np.array([naive.conditional(covariance, y) for y in naive.matrix(new - model.mean)])
    assert_allclose(naive.matrix(filled - model.mean), expected[:, 0], atol=1e-9)
    assert_allclose(naive.matrix(error), expected[:, 1], atol=1e-9)
    xr.testing.assert_identical(filled.where(new.notnull()), new)
    assert error.attrs["units"] == "K"


@pytest.mark.parametrize("noise", ["grouped", "local"])
def test_the_training_data_of_a_dataset_with_members(field, noise, tmp_path):
    runs = xr.concat([field[:40], field[40:].assign_coords(time=field.time[:40])], "run")
    series = runs.mean(["lat", "lon"]) + np.random.default_rng(0).normal(size=(2, 40))
    data = xr.Dataset({"sst": with_gaps(runs, 0.1), "index": with_gaps(series, 0.1)})
    before = data.copy(deep=True)
    model = data.factor.fit(2, member_dim="run", noise=noise)
    filled = model.fill()
    assert (filled.count() == xr.Dataset({"sst": 28 * 80, "index": 80})).to_array().all()
    xr.testing.assert_identical(data, before)
    xr.testing.assert_allclose(model.fill(data.chunk(run=1, time=9)), filled)
    xr.testing.assert_allclose(model.fill(data.isel(run=1, time=3)), filled.isel(run=1, time=3))
    model.save(tmp_path / "model.nc")
    with pytest.raises(ValueError, match=r"Pass it: fill_error\(data\)"):
        xrfactor.load(tmp_path / "model.nc").fill_error()


@pytest.mark.parametrize("noise", ["grouped", "local"])
def test_a_value_on_a_masked_cell_is_kept_and_not_used(field, noise):
    model, holed = field.factor.fit(2, noise=noise), with_gaps(field, 0.2)
    extra = holed.copy()
    extra[:, 0, 0] = 7
    assert (model.fill(extra)[:, 0, 0] == 7).all()
    xr.testing.assert_equal(model.fill(extra)[:, 1:], model.fill(holed)[:, 1:])
    extra[0, 2, 2] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        model.fill(extra)


def test_a_real_field_is_filled_far_better_than_by_eofs_and_within_its_errors(air):
    air = air - xr.polyval(air.time, air.polyfit("time", 4).polyfit_coefficients)
    truth, model = air[168::4], air[:168].factor.fit(noise="local")
    given = with_gaps(truth, 0.3)
    by_eofs = air[:168].factor.fit(10, method="pca").reconstruct(given)
    ours, theirs = ((each - truth).where(given.isnull()) for each in (model.fill(given), by_eofs))
    assert ours.std() < 0.5 * theirs.std()
    assert 0.85 < (abs(ours) < 1.6449 * model.fill_error(given)).sum() / ours.count() < 0.95


@pytest.mark.slow
def test_the_errors_of_very_many_gaps_are_sampled():
    data = realistic(61, (12, 400))
    model = data[:60].factor.fit(3, noise="local")
    given = with_gaps(data[60], 0.85)
    gaps = given.isnull().values.ravel()
    assert gaps.sum() > 4000
    exact = np.diag(np.linalg.inv(naive.square(model.precision())[gaps][:, gaps])) ** 0.5
    ratio = model.fill_error(given).values.ravel()[gaps] / exact
    assert 0 < abs(ratio - 1).mean() < 0.03
    assert abs(ratio - 1).max() < 0.2
