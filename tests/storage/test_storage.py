import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from grids import GRIDS
from numpy.testing import assert_allclose

import xrfactor
from xrfactor._statistics.forecast import field as field_dynamics

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(params=["model.nc", "model.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


def assert_same_model(loaded, model, data, variables=()):
    assert repr(loaded) == repr(model)
    for each in [
        lambda m: m.loadings,
        lambda m: m.patterns,
        lambda m: m.factors,
        lambda m: m.eigenvalues,
        lambda m: m.strength,
        lambda m: m.noise_groups,
        lambda m: m.n_pairs,
        lambda m: m.precision(*variables),
        lambda m: m.forecast(2),
        lambda m: m.forecast_error(2),
        lambda m: m.transform(data),
        lambda m: m.log_likelihood(data),
        lambda m: m.reconstruct(),
        lambda m: m.fill(data),
    ]:
        result, expected = each(loaded), each(model)
        xr.testing.assert_identical(result, expected)
        assert {k: v.dtype for k, v in result.coords.items()} == {
            k: v.dtype for k, v in expected.coords.items()
        }


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.slow
def test_every_kind_of_coordinate_survives(field, kind, path):
    data = GRIDS[kind](field)
    model = data.factor.fit((1, 1))
    model.save(path)
    assert_same_model(xrfactor.load(path), model, data)


@pytest.mark.slow
def test_every_option_survives(field, path):
    data = xr.concat([field[:40], field[40:].assign_coords(time=field.time[:40])], "run")
    data[0, 7] = data[1, -1, 2:] = np.nan
    zones = xr.DataArray(list("aabbc"), dims="lat")
    for options in [
        {"noise": zones, "weights": "coslat", "standardize": True},
        {"noise": "correlated", "method": "refined", "pairing": "calendar", "lags": [1, 4]},
        {"noise": "local"},
        {"noise": "auto"},
    ]:
        model = data.factor.fit(2, member_dim="run", **options).rotate()
        model.save(path)
        assert_same_model(xrfactor.load(path), model, data)


@pytest.mark.parametrize("noise", ["grouped", "local"])
@pytest.mark.slow
def test_a_dataset_survives(field, path, noise):
    data = xr.Dataset({"sst": field, "mean": field[:, 1:, 0].drop_vars("lon").rename(lat="y") ** 2})
    model = data.factor.fit(2, standardize=True, noise=noise)
    model.save(path)
    assert_same_model(xrfactor.load(path), model, data, ("sst", "mean"))


def test_the_file_is_plain_netcdf_without_the_training_data(ostia, tmp_path):
    model = ostia.surface_temperature.factor.fit(2)
    model.save(tmp_path / "model.nc")
    with netCDF4.Dataset(tmp_path / "model.nc") as file:
        assert file.xrfactor_format_version == 3
        assert file["loadings"].dimensions == ("mode", "latitude", "longitude")
        assert not any({"time", "latitude"} <= set(v.dimensions) for v in file.variables.values())
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "model.nc"), model.to_dataset())
    with pytest.raises(ValueError, match="no training data"):
        xrfactor.load(tmp_path / "model.nc").residuals()


def test_a_failed_save_leaves_the_earlier_file_whole(field, path, monkeypatch):
    field.factor.fit(1).save(path)

    def fail(*_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="no space"):
        field.factor.fit(2).save(path)
    assert xrfactor.load(path).n_factors == 1
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_a_killed_save_leaves_the_earlier_file_whole(field, path):
    field.factor.fit(1).save(path)
    script = f"""
import os, xrfactor
replace = os.replace
os.replace = lambda a, b: os._exit(9) if str(b) == {str(path.resolve())!r} else replace(a, b)
xrfactor.simulate.example_2().data.factor.fit(2).save({str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 9
    assert xrfactor.load(path).n_factors == 1
    field.factor.fit(3).save(path)
    assert xrfactor.load(path).n_factors == 3


def write(dataset, path):
    dataset.to_zarr(path, zarr_format=2) if path.suffix == ".zarr" else dataset.to_netcdf(path)


def test_foreign_and_newer_files(field, path):
    write(field.to_dataset(), path)
    with pytest.raises(ValueError, match="not an xrfactor model"):
        xrfactor.load(path)
    newer = path.with_stem("newer")
    write(field.factor.fit(1).to_dataset().assign_attrs(xrfactor_format_version=4), newer)
    with pytest.raises(ValueError, match="version 4, from a newer xrfactor"):
        xrfactor.load(newer)
    (text := path.with_name("notes.txt")).write_text("hello")
    with pytest.raises(ValueError, match="neither netCDF nor Zarr"):
        xrfactor.load(text)


def test_cut_off_files(field, tmp_path):
    model = field.factor.fit(2)
    model.save(tmp_path / "model.nc")
    whole = (tmp_path / "model.nc").read_bytes()
    for size in (0, 5, len(whole) // 2, len(whole) - 10):
        (tmp_path / "cut.nc").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off"):
            xrfactor.load(tmp_path / "cut.nc")
    for lose in ("loadings/0.0.0", "lat/0", "factors"):
        model.save(tmp_path / "model.zarr")
        lost = tmp_path / "model.zarr" / lose
        shutil.rmtree(lost) if lost.is_dir() else lost.unlink()
        with pytest.raises(ValueError, match="damaged"):
            xrfactor.load(tmp_path / "model.zarr")


def test_someone_elses_store_is_not_replaced(field, tmp_path):
    write(field.to_dataset(), tmp_path / "data.zarr")
    with pytest.raises(FileExistsError, match="not a saved model"):
        field.factor.fit(1).save(tmp_path / "data.zarr")


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_version_opens(version, tmp_path):
    """The files hold simulated data, and must never be made anew."""
    model = xrfactor.load(DATA / f"model-v{version}.nc")
    expected = xr.load_dataset(DATA / f"model-v{version}-results.nc")
    data = expected["data"]
    for name, result in {
        "loadings": model.loadings,
        "precision": model.precision(),
        "transform": model.transform(data),
        "log_likelihood": model.log_likelihood(data),
        "forecast": model.forecast(2, order=1).rename(time="future"),
        "forecast_error": model.forecast_error(2, order=1).rename(time="future"),
    }.items():
        if version == 2 and name.startswith("forecast"):
            # This file has no last map. Its stored forecast also filtered that step's factors.
            assert (abs(result - expected[name]) / expected["forecast_error"]).max() < 0.02
        else:
            assert_allclose(result, expected[name], atol=1e-12)
        assert all(list(result.indexes[d]) == list(expected.indexes[d]) for d in result.dims)
    model.save(tmp_path / "again.nc")
    assert_same_model(xrfactor.load(tmp_path / "again.nc"), model, data)


@pytest.fixture
def plain_errors(monkeypatch):
    """The field's errors without the terms that the stored results lack."""
    monkeypatch.setattr(field_dynamics, "_echo", lambda errors, *_: np.zeros(errors.shape[1]))
    monkeypatch.setattr(
        field_dynamics,
        "_shocks",
        lambda common, _, variance: field_dynamics.Shocks(common, variance),
    )
    monkeypatch.setattr(field_dynamics.Arx, "n_slopes", lambda *_: 0)


@pytest.mark.usefixtures("plain_errors")
@pytest.mark.filterwarnings("ignore:The fit saw too little of the year")
def test_a_version_3_file_keeps_its_errors_and_the_limits_of_its_cycle():
    """Simulated winters, with a trend, harmonics and cells that start late."""
    model = xrfactor.load(DATA / "model-v3.nc")
    expected = xr.load_dataset(DATA / "model-v3-results.nc")
    for name, result in {
        "fill": model.fill(expected["data"]),
        "fill_error": model.fill_error(expected["data"]),
        "forecast": model.forecast(40, dynamics="field"),
        "forecast_error": model.forecast_error(40, dynamics="field"),
    }.items():
        assert_allclose(result, expected[name], atol=1e-6)


@pytest.mark.usefixtures("plain_errors")
def test_a_version_3_file_keeps_its_spread_through_the_year():
    """Simulated months, three times as lively in January as in July."""
    model = xrfactor.load(DATA / "model-v3-spread.nc")
    expected = xr.load_dataset(DATA / "model-v3-spread-results.nc")
    assert_allclose(model.fill_error(expected["data"], across_time=False), expected["fill_error"])
    assert_allclose(model.forecast_error(12, dynamics="field"), expected["forecast_error"])
    assert "chosen from the data" in repr(model)


def test_a_version_2_file_with_every_optional_part_opens():
    """Simulated data, fitted per axis with gaps, a baseline and weights, and rotated by promax."""
    model = xrfactor.load(DATA / "model-v2-full.nc")
    expected = xr.load_dataset(DATA / "model-v2-full-results.nc")
    ahead = {"steps": 2, "dynamics": "field", "regressors": expected["index"].rename(future="time")}
    for name, result in {
        "coefficients": model.coefficients,
        "correlations": model.correlations,
        "curves": model.axis_loadings("lon"),
        "reconstruction": model.reconstruct(),
    }.items():
        assert_allclose(result, expected[name], atol=1e-9)
    # Its last map has gaps, which the stored forecast filled in another way.
    error = expected["forecast_error"].values
    assert (abs(model.forecast(**ahead) - expected["forecast"].values) < error / 2).all()
    assert_allclose(model.forecast_error(**ahead), error, rtol=0.15)
