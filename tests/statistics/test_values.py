import dask.array
import naive
import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose

import xrfactor
from xrfactor import simulate


def test_drop_and_raise(field, solver):
    holed, masked = field.copy(), field.copy()
    holed[3:5, 2, 2] = masked[:, 2, 2] = np.nan
    dropped = holed.factor.fit(2, missing="drop", solver=solver)
    xr.testing.assert_allclose(dropped.precision(), masked.factor.precision(2, missing="raise"))
    with pytest.raises(ValueError, match="2 missing values in 1 cells"):
        holed.factor.fit(2, missing="raise", solver=solver)
    with pytest.raises(ValueError, match="Every cell has gaps"):
        with_gaps(field, 0.5).factor.fit(2, missing="drop", solver=solver)


def test_transform_is_least_squares_where_most_cells_are_there(field):
    model, data = field.factor.fit(2), with_gaps(field, 0.08)
    a, y = naive.matrix(model.loadings, "mode").T, naive.matrix(data - model.mean)
    expected = [np.linalg.lstsq(a[row == row], row[row == row], rcond=None)[0] for row in y]
    assert_allclose(model.transform(data), expected, atol=1e-10)


@pytest.mark.parametrize("chunks", [None, {"time": 30, "lat": 2}])
def test_transform_is_as_good_as_the_conditional_mean_where_few_are(field, chunks):
    """For x = A.T y, given the observed cells' part s of that sum, where the noise is white."""
    model = field.factor.fit(3, noise="diagonal")
    data = with_gaps(field, 0.7)
    a = naive.matrix(model.loadings, "mode").T
    covariance = naive.square(model.covariance())
    expected = []
    has_few = []
    for y in naive.matrix(data - model.mean):
        seen = a * (y == y)[:, None]
        has_few.append(np.linalg.eigvalsh(seen.T @ seen)[0] < 0.25)
        slopes = np.linalg.solve(seen.T @ covariance @ seen, seen.T @ covariance @ a)
        expected.append(np.nan_to_num(y) @ a @ slopes)
    found = model.transform(data.chunk(chunks) if chunks else data)
    assert sum(has_few) > 40
    true = model.factors.values
    errors = [np.sqrt(np.mean((each - true)[has_few] ** 2)) for each in (found.values, expected)]
    assert_allclose(*errors, rtol=0.03)


def test_a_step_with_as_few_cells_as_factors_stays_in_the_datas_range():
    rng = np.random.default_rng(0)
    place = rng.uniform(size=(60, 2))
    root = np.linalg.cholesky(np.exp(-2 * np.linalg.norm(place[:, None] - place, axis=2)))
    data = xr.DataArray(rng.normal(size=(600, 60)) @ root.T, dims=("time", "station"))
    model = data[:500].factor.fit(10, method="pca")
    rebuilt = model.reconstruct(data[500:].where(rng.random((100, 60)).argsort(1) < 10))
    assert abs(rebuilt).max() < abs(data).max()
    assert ((rebuilt - data[500:]) ** 2).mean() < 0.5 * (data[500:] ** 2).mean()


def test_autocovariance_with_gaps_uses_complete_pairs(field):
    data = with_gaps(field, 0.2)
    y = data - data.mean("time")
    expected = np.nanmean(y.values[1:, 2, 3] * y.values[:-1, 4, 1])
    assert_allclose(data.factor.autocovariance(1)[0, 2, 3, 4, 1], expected)


@pytest.mark.parametrize("noise", ["grouped", "pooled", "diagonal", "correlated"])
@pytest.mark.parametrize("method", ["autocov", "refined"])
def test_constant_cells_change_nothing_else(field, solver, noise, method):
    ice = field.copy()
    ice[:, :3] = 0.1
    options = {"standardize": True, "noise": noise, "method": method}
    model, varying = (
        ice.factor.fit(2, solver=solver, **options),
        ice[:, 3:].factor.fit(2, **options),
    )
    assert (model.loadings[:, :3] == 0).all()
    assert (model.noise_groups[:3] == 0).all()
    assert_allclose(model.noise_variance[:3], varying.noise_variance.median())
    assert_allclose(model.precision()[3:, :, 3:], varying.precision(), atol=1e-7)
    assert np.linalg.eigvalsh(naive.square(model.precision())).min() > 0


def test_a_zero_weight_at_the_pole(field, solver):
    data = field.assign_coords(lat=np.array([90, 45, 0, -45, -80], "float32"))
    model = data.factor.fit(3, weights="coslat", solver=solver)
    assert_allclose(
        model.loadings[:, 1:], data[:, 1:].factor.loadings(3, weights="coslat"), atol=1e-8
    )
    slopes = np.linalg.lstsq(
        model.factors.values, (data - model.mean).values[:, 0, 2:], rcond=None
    )[0]
    assert_allclose(model.patterns[:, 0, 2:], slopes, atol=1e-8)
    assert np.linalg.eigvalsh(naive.square(model.precision())).min() > 0
    assert np.isfinite(model.log_likelihood(data)).all()
    by_hand = data.factor.loadings(3, weights=np.cos(np.deg2rad(data.lat)))
    assert_allclose(by_hand, model.loadings, atol=1e-6)


@pytest.mark.parametrize("dtype", ["int16", "uint16", "int64", ">f4"])
def test_other_dtypes(field, solver, dtype, single_precision):
    data = (field.fillna(280) * 100).astype(dtype)
    assert_allclose(
        data.factor.loadings(2, solver=solver), data.astype(float).factor.loadings(2), atol=1e-5
    )


@pytest.mark.parametrize("units", [1e-30, 1e-12, 1e12, 1e25])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"method": "refined"}])
def test_results_do_not_depend_on_units(field, solver, units, options, single_precision):
    data = field - 280
    model = (data * units).astype("float32").factor.fit(solver=solver, **options)
    expected = data.factor.fit(**options)
    assert_allclose(model.loadings, expected.loadings, atol=1e-4)
    assert_allclose(model.precision() * units**2, expected.precision(), atol=1e-3)


def test_float32_noise_far_below_the_signal(solver, single_precision):
    data = simulate.factor_model(100, 50, noise_std=1e-3, dtype="float32").data
    y = naive.matrix(data)
    expected = naive.covariance(y, naive.loadings(y, [3], range(1, 6)), [0] * 50)[1]
    model = data.factor.fit(3, solver=solver, noise="pooled")
    assert_allclose(model.noise_variance, expected, rtol=1e-2)


@pytest.mark.parametrize("value", [-9999, 1e20, 9.97e36])
def test_undeclared_fill_values_are_refused(field, solver, value, single_precision):
    data = field.astype("float32")
    data[5, 3, 3] = value
    with pytest.raises(ValueError, match="undeclared fill value"):
        data.factor.fit(1, solver=solver)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.where(x < 283, np.inf), "infinite"),
        (lambda x: x.where(x < 283, -np.inf).chunk(time=9), "infinite"),
        (lambda x: x * np.nan, "all NaN"),
        (lambda x: x * 0, "No cell varies"),
        (lambda x: x * 1e100, "overflows"),
        (lambda x: x[:6], "Too few time steps"),
        (lambda x: x[:0], "empty"),
        (lambda x: x.where(x.time < x.time[4]), "Too few time steps"),
    ],
)
def test_bad_values(field, solver, change, message):
    with pytest.raises(ValueError, match=message):
        change(field).factor.fit(solver=solver)


def unreadable(field):
    def refuse(block):
        raise AssertionError("the data was read")

    return field.copy(
        data=dask.array.from_array(field.values).map_blocks(refuse, meta=field.values)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "autocv"}, "'autocov', 'pca', 'refined'.*Did you mean 'autocov'"),
        ({"noise": "diag"}, "'pooled', 'grouped', 'diagonal', 'correlated'"),
        ({"noise": 0}, "at least 1"),
        ({"solver": "svd"}, "'auto', 'covariance', 'gram', 'iterative'"),
        ({"missing": "skip"}, "'impute', 'drop', 'raise'"),
        ({"pairing": None}, "'unbroken', 'calendar', 'position'"),
        ({"n_factors": "bic"}, "'ratio', 'ic_p1'"),
        ({"n_factors": 2.0}, "an integer"),
        ({"n_factors": True}, "an integer"),
        ({"n_factors": -1}, "at least 0"),
        ({"n_factors": ()}, "empty"),
        ({"n_factors": (20, 20)}, "more than the data's rank"),
        ({"n_modes": 2}, "no option 'n_modes'.*n_factors"),
        ({"lags": 0}, "at least 1"),
        ({"lags": [1, 1]}, "each once"),
        ({"lags": 80}, "Too few time steps"),
        ({"dim": "t"}, "not one of the dimensions"),
        ({"member_dim": "run"}, "not one of the dimensions"),
        ({"standardize": "no"}, "True or False"),
        ({"weights": "area"}, "coslat"),
        ({"weights": np.ones(5)}, "DataArray"),
        ({"weights": xr.DataArray([1, 1, -1, 1, 1], dims="lat")}, "negative"),
        ({"weights": xr.DataArray([np.nan] * 5, dims="lat")}, "NaN"),
        ({"weights": xr.DataArray(np.ones(80), dims="time")}, "not among the space"),
    ],
)
def test_bad_options_are_refused_before_any_data_is_read(field, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        unreadable(field).factor.fit(**options)


def test_bad_data_is_refused_before_it_is_read(field):
    for dtype, kind in [(complex, "complex"), (str, "text")]:
        with pytest.raises(TypeError, match=kind):
            unreadable(field).astype(dtype).factor.fit()
    with pytest.raises(ValueError, match="needs a latitude"):
        unreadable(field).drop_vars("lat").factor.fit(weights="coslat")
    with pytest.raises(TypeError, match="DataArray or Dataset"):
        xrfactor.fit(field.values)
