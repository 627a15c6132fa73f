"""The format is declared: what release c09f517 wrote is what this release reads and writes."""

import dataclasses
import json
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from reference import inputs

import xrfactor
from xrfactor._labels.grid import Field
from xrfactor._labels.time.cycle import Cycle
from xrfactor._labels.time.daily import DailyCycle
from xrfactor._statistics.settings import Settings
from xrfactor._storage import arrays, manifest, tagged_json

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"


def as_saved(path):
    with xr.open_dataset(path) as file:
        return file.load()


@pytest.mark.parametrize("name", ["full", "members", "dataset", "labelled"])
def test_a_released_file_is_written_again_as_it_was(name, tmp_path):
    """Every array and every entry of the manifest is read, and none changes its key."""
    xrfactor.load(DATA / f"model-v2-{name}.nc").save(tmp_path / "again.nc")
    # The last maps give these two again.
    derived = ["recent_factors", "factor_errors"]
    released = as_saved(DATA / f"model-v2-{name}.nc").drop_vars(derived, errors="ignore")
    again = as_saved(tmp_path / "again.nc")
    xr.testing.assert_identical(again.drop_attrs(deep=False), released.drop_attrs(deep=False))
    ours, theirs = (
        tagged_json.decode(json.loads(each.attrs["xrfactor_manifest"]))
        for each in (again, released)
    )
    theirs["arrays"] = {key: names for key, names in theirs["arrays"].items() if key not in derived}
    assert tagged_json.encode(ours) == tagged_json.encode(theirs)


@pytest.mark.parametrize(
    ("record", "keys"),
    [
        (Settings, manifest.SETTINGS_KEYS),
        (Field, manifest.FIELD_KEYS),
        (Cycle, manifest.CYCLE_KEYS),
        (DailyCycle, manifest.DAILY_KEYS),
    ],
)
def test_no_attribute_is_left_out_of_the_manifest(record, keys):
    assert {field.name for field in dataclasses.fields(record)} == set(keys.values())


def save_with_entry(model, path, part, key, value):
    """As a later release might write it."""
    file = model.to_dataset()
    entries = json.loads(file.attrs["xrfactor_manifest"])
    dict(entries["dict"])[part]["dict"].append([key, value])
    text = json.dumps(entries)
    checksum = zlib.crc32(text.encode())
    for variable in file.data_vars.values():
        checksum = zlib.crc32(np.nan_to_num(variable.values.astype("<f8")).tobytes(), checksum)
    file.attrs |= {"xrfactor_manifest": text, "xrfactor_checksum": f"{checksum:08x}"}
    file.to_netcdf(path)


def test_an_option_that_this_release_lacks_is_not_damage(tmp_path):
    model = inputs.series(30, 5).factor.fit(1)
    save_with_entry(model, tmp_path / "later.nc", "settings", "later_option", True)
    xr.testing.assert_identical(xrfactor.load(tmp_path / "later.nc").loadings, model.loadings)


def test_a_noise_model_that_this_release_lacks_is_refused(tmp_path):
    model = inputs.series(30, 5).factor.fit(1)
    save_with_entry(model, tmp_path / "later.nc", "fit", "noise", "banded")
    with pytest.raises(ValueError, match="noise model 'banded', from a newer xrfactor"):
        xrfactor.load(tmp_path / "later.nc")


def test_the_manual_names_every_array_and_key():
    page = (ROOT / "docs" / "file-format.md").read_text("utf-8")
    tables = [each for name, each in vars(manifest).items() if name.endswith("_KEYS")]
    keys = [row.key for row in arrays.table(n_axes=1)] + [key for each in tables for key in each]
    assert not [key for key in keys if f"`{key}`" not in page]
