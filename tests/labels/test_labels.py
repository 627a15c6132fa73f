import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import GRIDS
from numpy.testing import assert_allclose

from xrfactor import simulate


def outputs(model, data):
    names = "mean loadings patterns factors eigenvalues explained_variance_ratio strength"
    arrays = [getattr(model, name) for name in [*names.split(), "noise_variance", "noise_groups"]]
    for name in [
        "covariance",
        "precision",
        "reconstruct",
        "residuals",
        "forecast",
        "forecast_error",
    ]:
        arrays.append(getattr(model, name)())
    for name in ["transform", "mahalanobis", "log_likelihood", "apply_precision", "reconstruct"]:
        arrays.append(getattr(model, name)(data))
    return [*arrays, model.n_pairs, model.forecast_factors(), data.factor.autocovariance(1)]


@pytest.mark.parametrize("kind", GRIDS)
def test_every_kind_of_coordinate_is_kept(field, kind):
    data = GRIDS[kind](field)
    model, plain = data.factor.fit(2), field.factor.fit(2)
    assert_allclose(model.eigenvalues, plain.eigenvalues)
    assert_allclose(model.transform(data), plain.factors, atol=1e-9)
    first = data.isel(time=0, drop=True)
    assert model.mean.dims == first.dims
    for name, coordinate in first.coords.items():
        xr.testing.assert_identical(model.mean[name].variable, coordinate.variable)
    assert set(model.mean.indexes) == set(first.indexes)
    assert model.reconstruct().dims == model.residuals().dims == data.dims
    assert_allclose(model.reconstruct() + model.residuals(), data)
    assert all({"long_name", "units"} <= set(each.attrs) for each in outputs(model, data))


def test_outputs_inherit_no_packing_and_can_be_written(field, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32768}
    field.to_netcdf(tmp_path / "packed.nc", encoding={"sst": packing})
    with xr.open_dataarray(tmp_path / "packed.nc") as data:
        model = data.factor.fit(2)
        assert naive.distance(model.loadings, field.factor.loadings(2)) < 0.01
        for array in outputs(model, data):
            assert array.encoding == {}
            array.to_netcdf(tmp_path / "out.nc")
            xr.testing.assert_equal(xr.load_dataarray(tmp_path / "out.nc"), array)
    assert model.precision().units == "K^-2"


def test_new_data_and_weights_are_matched_by_label(field):
    weights = xr.DataArray(np.arange(1.0, 31).reshape(5, 6), coords=[field.lat, field.lon])
    model = field.factor.fit(2, weights=weights)
    order = {"lat": [3, 0, 4, 1, 2], "lon": slice(None, None, -1)}

    def scrambled(array):
        array = array.isel(order).T
        return array.assign_coords(lat=array.lat.astype("float32"))

    xr.testing.assert_allclose(field.factor.loadings(2, weights=scrambled(weights)), model.loadings)
    xr.testing.assert_allclose(model.transform(scrambled(field)), model.factors)
    xr.testing.assert_allclose(model.residuals(scrambled(field)), scrambled(model.residuals()))


@pytest.mark.parametrize("kind", ["stacked", "stations", "text"])
def test_lists_of_cells_are_matched_in_any_order(field, kind):
    data = GRIDS[kind](field)
    model = data.factor.fit(2)
    reversed_ = data.isel({data.dims[-1]: slice(None, None, -1)})
    xr.testing.assert_allclose(model.transform(reversed_), model.factors)


def test_a_mismatch_is_an_error_that_names_it(field):
    model = field.factor.fit(2)
    with pytest.raises(ValueError, match=r"'lat'.*missing \[60.1\]"):
        model.transform(field[:, 1:])
    with pytest.raises(ValueError, match=r"'lon'.*unknown \[1.0"):
        model.mahalanobis(field.assign_coords(lon=field.lon + 1))
    with pytest.raises(ValueError, match=r"lacks the dimensions \['lon'\]"):
        model.transform(field.rename(lon="x"))
    with pytest.raises(ValueError, match="'lat' labels of the weights"):
        field.factor.fit(2, weights=abs(field.lat[1:]))
    with pytest.raises(ValueError, match="length 5"):
        model.transform(field.drop_vars("lon")[:, :, 1:])
    curved = GRIDS["curvilinear"](field)
    with pytest.raises(ValueError, match="coordinate 'nav_lat'"):
        curved.factor.fit(2).transform(curved[:, ::-1])


def test_selected_modes_can_be_transformed_back(field):
    model = field.factor.fit(3)
    for modes in (2, [3, 1]):
        chosen = {"mode": np.atleast_1d(modes)}
        expected = xr.dot(model.factors.sel(chosen), model.patterns.sel(chosen)) + model.mean
        xr.testing.assert_allclose(model.inverse_transform(model.factors.sel(mode=modes)), expected)
    with pytest.raises(ValueError, match="modes are 1 to 3"):
        model.inverse_transform(model.factors.assign_coords(mode=[0, 1, 2]))


def test_our_names_give_way_to_the_inputs(field):
    model = GRIDS["our names"](field).factor.fit(2)
    assert model.loadings.dims == ("mode_", "mode", "mode_2")
    assert model.precision().dims == ("mode", "mode_2", "mode_2_", "mode_2_2")


def test_results_do_not_depend_on_xarrays_options(field):
    expected = outputs(field.factor.fit(2), field)
    with xr.set_options(keep_attrs=False, arithmetic_join="exact", arithmetic_broadcast=False):
        for result, reference in zip(outputs(field.factor.fit(2), field), expected, strict=True):
            xr.testing.assert_identical(result, reference)


@pytest.fixture
def dataset():
    values = simulate.factor_model(60, 23).data
    return xr.Dataset(
        {
            "u": (
                ("time", "lat", "lon"),
                values.values[:, :12].reshape(60, 3, 4),
                {"units": "m s-1"},
            ),
            "v": (("lat", "time"), values.values[:, 12:15].T),
            "pressure": (("time", "y"), 100 * values.values[:, 15:], {"units": "Pa"}),
            "limits": (("time", "two"), np.arange(120).reshape(60, 2)),
            "crs": ("time", np.arange(60), {"grid_mapping_name": "latitude_longitude"}),
            "height": ("y", np.ones(8)),
        },
        {
            "time": ("time", pd.date_range("2000", periods=60), {"bounds": "limits"}),
            "lat": [5, 0, -5],
        },
    )


@pytest.mark.parametrize("lazy", ["", "u", "u v pressure"])
def test_a_dataset_is_fitted_jointly(dataset, solver, lazy):
    for name, size in zip(lazy.split(), [20, 25, 60], strict=False):
        dataset[name] = dataset[name].chunk(time=size)
    model = dataset.factor.fit(3, standardize=True, solver=solver)
    joint = simulate.factor_model(60, 23).data.factor.fit(3, standardize=True)
    assert list(model.loadings) == ["u", "v", "pressure"]
    assert_allclose(model.loadings.v, joint.loadings[:, 12:15], atol=1e-8)
    assert_allclose(model.transform(dataset), joint.factors, atol=1e-8)
    assert_allclose(model.residuals().v.T, joint.residuals()[:, 12:15], atol=1e-8)
    assert_allclose(model.forecast(2).pressure, 100 * joint.forecast(2)[:, 15:], atol=1e-6)
    block = model.precision("u", "pressure")
    assert (block.dims, block.units) == (("lat", "lon", "y_2"), "(m s-1)^-1 Pa^-1")
    assert_allclose(100 * block.values.reshape(12, 8), joint.precision()[:12, 15:], atol=1e-8)
    with pytest.raises(ValueError, match="'u', 'v', 'pressure'"):
        model.precision()
    with pytest.raises(ValueError, match="lacks the fitted variable 'v'"):
        model.transform(dataset[["u"]])


def test_a_real_file_as_a_dataset(ostia):
    model = ostia.factor.fit(2, weights="coslat")
    projected = ostia.set_coords("latitude_longitude").surface_temperature
    expected = projected.factor.loadings(2, weights="coslat")
    xr.testing.assert_equal(model.loadings, expected.to_dataset(name="surface_temperature"))
