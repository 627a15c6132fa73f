"""Whatever can be fitted is saved and loads back, from any thread and at any URL."""

import subprocess
import sys
import uuid
from decimal import Decimal

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from xarray import indexes

import xrfactor


def labels(values, **options):
    return lambda data: data.assign_coords(lon=pd.Index(values, **options))


def beside(values):
    return lambda data: data.assign_coords(extra=("lon", values))


def years(first, calendar):
    days = xr.date_range("2001", periods=80, calendar=calendar, use_cftime=True)
    return lambda data: data.assign_coords(time=[day.replace(year=first) for day in days])


def _points(data):
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    grid = {
        name: (("y", "x"), each) for name, each in zip("ab", np.indices((5, 6)) * 1.0, strict=True)
    }
    return data.assign_coords(grid).set_xindex(("a", "b"), indexes.NDPointIndex)


def _ranged(data):
    index = indexes.RangeIndex.arange(0.0, 3.0, 0.5, dim="lon")
    return data.drop_vars("lon").assign_coords(xr.Coordinates.from_xindex(index))


ODD = {
    "signs": lambda data: xr.Dataset({"^VIX": data, "EUR/USD": data**2, "EUR_USD": data**3}),
    "case": lambda data: xr.Dataset({"T": data, "t": data**2}).rename(lat="X", lon="x"),
    "dimensions": lambda data: data.rename(lat="%a/b\\c ", lon=".zattrs").assign_coords(
        {"a b": 1, "é" * 200: 2, "e\u0301": 3, "é": 4}
    ),
    "not text": lambda data: xr.Dataset({1: data, "1": data**2, (2, 3): data**3}),
    "attributes": lambda data: data.assign_coords(
        lon=data.lon.assign_attrs(
            CLASS="DIMENSION_SCALE", NAME="x", big=2**70, nul="a\0b", half=np.float16(1)
        )
    ),
    "nullable integers": labels([1, 2, None, 4, 5, 6], dtype="Int64"),
    "nullable text": labels([*"abcde", None], dtype="string"),
    "categories": labels(pd.Categorical(list("abcdef"), list("gfedcba"), ordered=True)),
    "decimals": labels([Decimal(k) / 10 for k in range(6)]),
    "odd text": labels(["", "a\0b", "\udc80", "b", "c", "d"], dtype=object),
    "text with gaps": beside(np.array(["a", None, np.nan, "b", "c", "d"], object)),
    "no dates": beside(np.full(6, "NaT", "M8[ns]")),
    "wide dates": beside(np.array(["1700-01-01T00:00:00.000000001", "2250"] * 3, "M8[ns]")),
    "big-endian": beside(np.arange(6, dtype=">f4")),
    "one level": lambda data: data.stack(cell=["lon"]),
    "year -500": lambda data: data.assign_coords(
        time=np.arange("-0500-01", 80, dtype="M8[M]").astype("M8[s]")
    ),
    "year 20,000": years(20_000, "noleap"),
    "year 0": years(0, "360_day"),
}
if hasattr(np.dtypes, "StringDType"):
    ODD["numpy's strings"] = beside(np.array(list("abcdef"), "T"))
if hasattr(indexes, "NDPointIndex"):
    ODD |= {"points": _points, "ranges": _ranged}


@pytest.mark.parametrize("kind", ODD)
@pytest.mark.parametrize("name", ["model.nc", pytest.param("model.zarr", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_odd_names_and_labels(field, kind, name, tmp_path):
    data = ODD[kind](field)
    model = data.factor.fit(1, standardize=True)
    model.save(tmp_path / name)
    loaded = xrfactor.load(tmp_path / name)
    for each in (lambda m: m.loadings, lambda m: m.forecast(), lambda m: m.transform(data)):
        found, expected = each(loaded), each(model)
        if kind == "ranges":  # its labels come back as plain ones
            expected = (
                expected.assign_coords(lon=expected.lon.values)
                if "lon" in expected.dims
                else expected
            )
        if "nullable" in kind and "lon" in found.dims:  # xarray cannot compare pd.NA
            pd.testing.assert_index_equal(found.indexes["lon"], expected.indexes["lon"])
            found, expected = found.drop_vars("lon"), expected.drop_vars("lon")
        xr.testing.assert_identical(found, expected)
    assert [c.dtype.kind for c in loaded.mean.coords.values()] == [
        model.mean[c].dtype.kind for c in loaded.mean.coords
    ]


@pytest.fixture
def folder():
    yield (url := f"memory://{uuid.uuid4().hex}")
    fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.mark.parametrize("name", ["model.zarr", "model.nc"])
def test_urls(field, folder, name, monkeypatch):
    url = f"{folder}/{name}"
    with pytest.raises(FileNotFoundError, match="memory://"):
        xrfactor.load(url)
    for count in (1, 2):
        (model := field.factor.fit(count)).save(url)
    xr.testing.assert_identical(xrfactor.load(url).loadings, model.loadings)

    def fail(*_, **__):
        raise OSError("no connection")

    monkeypatch.setattr(MemoryFileSystem, "put", fail)
    with pytest.raises(OSError, match="no connection"):
        field.factor.fit(3).save(url)
    assert xrfactor.load(url).n_factors == 2
    assert len(fsspec.filesystem("memory").ls(folder)) == 1


def test_someone_elses_store_at_a_url(field, folder):
    fsspec.filesystem("memory").pipe(f"{folder}/data.zarr/.zattrs", b"{}")
    with pytest.raises(FileExistsError, match="not a saved model"):
        field.factor.fit(1).save(f"{folder}/data.zarr")
    with pytest.raises(ValueError, match="not an xrfactor model"):
        xrfactor.load(f"{folder}/data.zarr")


@pytest.mark.slow
def test_threads_may_save_and_load(tmp_path):
    script = """
import xrfactor
from concurrent.futures import ThreadPoolExecutor
model = xrfactor.simulate.example_2().data.factor.fit(3)
def again(i):
    model.save(f"{i % 7}.nc")
    return xrfactor.load(f"{i % 7}.nc").n_factors
print(sum(ThreadPoolExecutor(4).map(again, range(60))))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "180\n"
    )
