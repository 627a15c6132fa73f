"""CF metadata: which variables count, undecoded values, units, weights, and outputs' attributes."""

import iris_sample_data
import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401  (registers .pint)
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor
from xrfactor import simulate


def test_descriptions_are_left_out(field):
    other, days = field.roll(time=7) * 1e6, field.indexes["time"]
    series = field[:, 2, 2].drop_vars(["lat", "lon"])
    dataset = xr.Dataset(
        {
            "sst": field.assign_attrs(cell_measures="volume: vol", ancillary_variables="err"),
            "index": series,
            "vol": other,
            "err": other,
            "ps": other,
            "qc": (field > 280).assign_attrs(flag_masks=1),
            "depth": other.assign_attrs(standard_name="cell_thickness"),
            "datesec": series * 0,
            "counter": ("time", np.arange(80) * 48),
            "today": ("time", np.array(days.strftime("%Y%m%d"), int)),
            "written": ("time", np.array(days.strftime("%d/%m/%y"), "S")),
        },
        {"lev": ((), 1, {"formula_terms": "ps: ps sigma: lev"})},
    )
    with pytest.warns(UserWarning, match=r"'vol' \(a cell measure\).*'qc' \(a flag\).*'written'"):
        loadings = dataset.chunk().factor.loadings(2)
    assert list(loadings) == ["sst", "index"]
    assert_allclose(loadings.sst, dataset[["sst", "index"]].factor.loadings(2).sst)
    assert list(dataset[["ps"]].factor.loadings(1)) == ["ps"]


def spoilt(data, value, **attrs):
    data = data.copy().assign_attrs(attrs)
    data[5::17, 1, 1] = value
    return data


def test_undeclared_fills_and_invalid_values_are_refused(field):
    percent = (field[:, 1:] - 280).clip(-5, 5) * 10 + 50
    packed = spoilt(field, -32768 * 0.01 + 280)
    packed.encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280}
    ranged = spoilt(field, 400, valid_range=np.array([-3000, 3000], "i2"))
    ranged.encoding = packed.encoding
    for data, message in [
        (spoilt(field, 200, valid_range=[260.0, 300.0]), "outside its valid_range of 260 to 300"),
        (spoilt(field, 400, valid_max=300), r"data >= -np.inf\) & \(data <= 300"),
        (ranged, "valid_range of 250 to 310"),
        (spoilt(percent.astype("u1"), 255), "contains 255,"),
        (spoilt(percent.astype("i1"), -128), "contains -128,"),
        (spoilt(percent.astype("i4"), -(2**31)), "contains -2.147"),
        (packed, "contains -47.68,"),
        (percent.assign_attrs(scale_factor=0.1), "may or may not be packed"),
        (xr.Dataset({"big": field * 1e3, "small": spoilt(field, 9999)}), "'small' contains 9999"),
    ]:
        with pytest.raises(ValueError, match=message):
            data.factor.fit(1)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_what_is_declared_is_decoded(field, is_lazy):
    whole = (((field[:, 1:] - 280).clip(-5, 5) * 10 + 150).round()).drop_attrs()
    packing = {"scale_factor": 0.5, "add_offset": 3.0}
    for data, clean in [
        (spoilt(field, -5, nodata=-5), spoilt(field, np.nan)),
        (spoilt(field, 0, nodatavals=(0,)), spoilt(field, np.nan)),
        (spoilt(field, 999, missing_value=999), spoilt(field, np.nan)),
        (whole.astype("u1").astype("i1").assign_attrs(_Unsigned="true"), whole),
        (spoilt(whole.astype("i2"), -1, _FillValue=-1, **packing), spoilt(whole / 2 + 3, np.nan)),
    ]:
        before = data.copy()
        given = data.chunk(time=30) if is_lazy else data
        model = clean.factor.fit(1)
        assert_allclose(given.to_dataset(name="v").factor.fit(1).factors, model.factors, atol=1e-6)
        assert_allclose(model.fill(given), model.fill(clean))
        assert_allclose(model.regress(given).slope, model.regress(clean).slope)
        xr.testing.assert_identical(data, before)


def test_other_units_are_refused(field):
    model = field.assign_attrs(units="m s-1").factor.fit(1)
    for same in ("m/s", "m s**-1", "m.s^-1"):
        assert_allclose(model.transform(field.assign_attrs(units=same)), model.factors)
    for call in (model.transform, model.fill, lambda data: model.forecast(data=data)):
        with pytest.raises(ValueError, match="in 'cm/s', and the model in 'm s-1'"):
            call(field.assign_attrs(units="cm/s"))
    with pytest.raises(ValueError, match="in 'mPa'"):
        field.assign_attrs(units="MPa").factor.fit(1).transform(field.assign_attrs(units="mPa"))


@pytest.mark.parametrize("lazy", [False, True])
def test_pint_quantities(field, lazy, tmp_path):
    plain = field.assign_attrs(units="meter").assign_coords(
        lat=field.lat.assign_attrs(units="degree")
    )
    data = (plain.chunk(time=30) if lazy else plain).pint.quantify()
    model, expected = (each.factor.fit(2, weights="coslat") for each in (data, plain))
    model.save(tmp_path / "model.nc")
    for name in ("precision", "forecast", "residuals"):
        xr.testing.assert_allclose(getattr(model, name)(), getattr(expected, name)())
    assert model.noise_variance.pint.quantify().pint.units == "meter ** 2"
    assert_allclose(
        xrfactor.load(tmp_path / "model.nc").transform(data.pint.to("km")), model.factors
    )
    assert data.pint.units == "meter"


def test_an_open_file_beside_pint(air):
    with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc") as dataset:
        assert_allclose(dataset.factor.loadings(1).air_temperature, air.factor.loadings(1))


def test_slices_that_never_overlap_are_named(field):
    final = field.time < field.time[-3]
    mixed = xr.concat([field.where(final), field.where(~final)], pd.Index([1, 5], name="expver"))
    with pytest.warns(UserWarning, match=r"data.sum\('expver', min_count=1\)"):
        mixed.factor.fit(1)
    assert_allclose(mixed.sum("expver", min_count=1), field)
    sparse = field.where(np.random.default_rng(0).random(field.shape) < 0.3)[:, 1:3]
    assert sparse.factor.fit(1).n_factors == 1


def weights_of(data, **options):
    return data.factor.fit(1, weights="coslat", **options).to_dataset()["scale"] ** 2


@pytest.fixture
def globe():
    return simulate.factor_model(
        40, {"lat": [-70.0, -30, 10, 60], "lon": [0.0, 120, 240]}
    ).data.drop_attrs()


def test_latitudes_in_other_forms(globe):
    expected = np.cos(np.deg2rad(globe.lat.values))[:, None] + np.zeros(3)
    bare = globe.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    radians = {dim: np.deg2rad(globe[dim].values) for dim in ("lat", "lon")}
    along_time = (globe * 0 + globe.lat).values
    for data in [
        globe.assign_coords(lat=("lat", radians["lat"], {"units": "Radians"})),
        globe.assign_coords(radians),
        globe.assign_coords(lat=range(4), latitude=("lat", globe.lat.values)),
        bare.assign_coords(XLAT=(bare.dims, along_time)).chunk(),
        bare.rename(y="rlat").assign_coords(
            rlat=globe.lat.values, lat=(("rlat", "x"), 50 * expected, {"standard_name": "latitude"})
        ),
    ]:
        assert_allclose(weights_of(data), expected)
    dataset = xr.Dataset({"sst": bare, "XLAT": (bare.dims, along_time)})
    assert_allclose(
        dataset.factor.loadings(1, weights="coslat").sst, globe.factor.loadings(1, weights="coslat")
    )


def test_doubtful_latitudes(globe):
    y, x = np.linspace(-3e6, 3e6, 4)[:, None], np.linspace(-2e6, 2e6, 3)
    north, east = (
        90 - 2 * np.degrees(np.arcsin(np.hypot(y, x) / 12.742e6)),
        np.degrees(np.arctan2(y, x)),
    )
    bare = globe.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    polar = bare.assign_coords(lat=(("y", "x"), north))
    for data, message in [
        (globe.assign_coords(lat=np.deg2rad(globe.lat.values)), "may be in radians"),
        (globe.assign_coords(lat=range(4)), "counts rows"),
        (polar.assign_coords(lon=(("y", "x"), east)), "its cosine is not the area"),
        (
            polar.assign_coords(crs=((), 0, {"grid_mapping_name": "polar_stereographic"})),
            "projected",
        ),
    ]:
        with pytest.warns(UserWarning, match=message):
            weights_of(data)
    with pytest.raises(ValueError, match="stays the same in time"):
        weights_of(bare.assign_coords(lat=bare * 5))


def test_weights_may_be_unknown_on_masked_cells(field):
    area = (field[0] * 0 + np.cos(np.deg2rad(field.lat))).drop_vars("time")
    expected = field.factor.loadings(2, weights="coslat")
    assert_allclose(field.factor.loadings(2, weights=area), expected)
    bare = field.drop_vars("lat").rename(lat="y")
    for fill in (np.nan, -999):
        latitudes = (field[0] * 0 + field.lat).fillna(fill).values
        data = bare.assign_coords(nav_lat=(("y", "lon"), latitudes))
        assert_allclose(data.factor.loadings(2, weights="coslat"), expected)
        with pytest.raises(ValueError, match="on 2 cells that have data"):
            data.fillna(280).factor.fit(2, weights="coslat")


@pytest.mark.parametrize("form", ["encoding", "attrs", "variable"])
def test_the_projection_stays_linked(field, form, tmp_path):
    data = field.assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    (data.encoding if form == "encoding" else data.attrs)["grid_mapping"] = "crs"
    data = data.to_dataset().reset_coords("crs") if form == "variable" else data
    data.factor.fit(1).save(tmp_path / "model.nc")
    model = xrfactor.load(tmp_path / "model.nc")
    for result in (
        model.loadings,
        model.forecast(),
        model.fill(data),
        model.residuals(data),
        model.reconstruct(),
        model.precision(),
    ):
        result = result["sst"] if isinstance(result, xr.Dataset) else result
        assert result.attrs["grid_mapping"] == "crs"
        assert result.crs.grid_mapping_name == "latitude_longitude"


def test_attributes_are_true(field):
    data = field.assign_attrs(units="", grid_mapping="gone", valid_max=1e3, cell_measures="area: a")
    times = ("time", np.arange(80.0), {"units": "days since 2000-01-01", "actual_range": [0, 79]})
    data = data.assign_coords(time=times, lat=data.lat.assign_attrs(bounds="lat_bnds"))
    model = data.factor.fit(1)
    assert model.noise_variance.attrs == {"long_name": "noise variance"}
    assert model.fill().attrs == {"units": "", "long_name": "temperature"}
    assert model.fill().lat.attrs == model.precision().lat_2.attrs == {"units": "degrees_north"}
    assert (
        model.forecast().time.attrs
        == data.factor.backtest(78).time.attrs
        == {"units": "days since 2000-01-01"}
    )
    assert data.lat.bounds == "lat_bnds"
    area = xr.ones_like(field.lon).assign_attrs(units="m2")
    assert "units" not in field.factor.fit(1, weights=area).factors.attrs
