"""After a failure at any point of a save, load gives the earlier model or the new one."""

import itertools
import os
import re
import shutil
import uuid
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import xrfactor

MEMORY = fsspec.filesystem("memory")
REMOTE = ("put_file", "get_file", "rm_file", "rmdir", "makedirs", "cat_file", "find", "exists")
LOCAL = [(os, name) for name in ("replace", "fsync", "unlink", "rmdir", "chmod")]


@pytest.fixture(scope="module")
def models():
    data = xrfactor.simulate.factor_model(40, 6).data
    return {count: data.factor.fit(count) for count in (1, 2, 3)}


@pytest.fixture
def bucket():
    yield (url := f"memory://{uuid.uuid4().hex}")
    with suppress(FileNotFoundError):
        MEMORY.rm(url, recursive=True)


def save_failing_from(first, model, path, operations):
    """The operation of this number fails, and so do all after it. Returns their names."""
    calls = []

    def failing(name, real):
        def call(*arguments, **options):
            calls.append(name)
            if len(calls) == first + 1 and name == "put_file" and Path(arguments[1]).is_file():
                MEMORY.pipe_file(
                    arguments[2], Path(arguments[1]).read_bytes()[:20]
                )  # a part arrives
            if len(calls) > first:
                raise OSError("it failed")
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(OSError):
        for owner, name in operations:
            patch.setattr(owner, name, failing(name, getattr(owner, name)))
        model.save(path)
    return calls


def turning_points(calls):
    """The ends of each run of one kind of operation, as all between them are alike."""
    same = {"makedirs": "put_file", "exists": "rm_file", "rmdir": "rm_file", "unlink": "rm_file"}
    kinds = [same.get(name, name) for name in calls]
    edges = [i for i in range(1, len(kinds)) if kinds[i] != kinds[i - 1]]
    return sorted({max(i + k, 0) for i in [0, *edges, len(kinds)] for k in (-1, 0, 1)})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model.nc", "model.zarr"])
@pytest.mark.parametrize("is_remote", [False, True])
def test_each_operation_fails_in_turn_and_twice(
    models, name, is_remote, bucket, tmp_path, monkeypatch
):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # it takes most of the time
    path = f"{bucket if is_remote else tmp_path}/{name}"
    operations = [(MemoryFileSystem, each) for each in REMOTE] if is_remote else LOCAL
    models[1].save(path)
    calls = save_failing_from(10**9, models[1], path, operations)
    for first in turning_points(calls) if name.endswith("zarr") else range(len(calls)):
        models[1].save(path)
        save_failing_from(first, models[2], path, operations)
        found = xrfactor.load(path).n_factors
        assert found in (1, 2), calls[first:]
        save_failing_from(first, models[3], path, operations)
        assert xrfactor.load(path).n_factors in (found, 3), calls[first:]
    models[2].save(path)
    assert xrfactor.load(path).n_factors == 2
    assert not is_remote or not [each for each in MEMORY.find(bucket) if "previous" in each]


@pytest.mark.parametrize("first", [0, 1, 4])
@pytest.mark.slow
def test_a_failed_first_upload_does_not_block_the_next(models, bucket, first):
    save_failing_from(first, models[1], f"{bucket}/m.zarr", [(MemoryFileSystem, "put_file")])
    models[2].save(f"{bucket}/m.zarr")
    assert xrfactor.load(f"{bucket}/m.zarr").n_factors == 2


@pytest.mark.parametrize("name", ["lags[1, 2].zarr", "lags?.nc", "l*.nc"])
def test_a_url_is_no_pattern(models, bucket, name):
    neighbour = f"{bucket}/lags1{Path(name).suffix}"
    models[1].save(neighbour)
    for count in (2, 3):
        models[count].save(f"{bucket}/{name}")
    assert [xrfactor.load(each).n_factors for each in (neighbour, f"{bucket}/{name}")] == [1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("is_remote", [False, True])
def test_a_load_during_a_save(models, is_remote, bucket, tmp_path):
    path = f"{bucket if is_remote else tmp_path}/model.zarr"
    models[1].save(path)
    with ThreadPoolExecutor(1) as pool:
        for count in itertools.islice(itertools.cycle([2, 1]), 6):
            saving = pool.submit(models[count].save, path)
            while not saving.done():
                assert xrfactor.load(path).n_factors in (1, 2)
            saving.result()


def test_an_archive_is_read_but_not_written(models, tmp_path):
    url = f"zip://model.nc::{tmp_path}/models.zip"
    with pytest.raises(ValueError, match="cannot be written to"):
        models[1].save(url)
    models[1].save(tmp_path / "model.nc")
    with zipfile.ZipFile(tmp_path / "models.zip", "w") as archive:
        archive.write(tmp_path / "model.nc", "model.nc")
    with pytest.raises(ValueError, match="zip archives are read-only"):
        models[2].save(url)
    assert xrfactor.load(url).n_factors == 1


def test_a_store_has_folder_names_that_windows_takes(field, tmp_path):
    data = field.rename(lat="aux", lon="x:y?").assign_coords({"NUL.txt": 1, "end.": 2})
    model = data.factor.fit(1)
    model.save(tmp_path / "model.zarr")
    names = [each.name for each in (tmp_path / "model.zarr").iterdir()]
    assert not [each for each in names if re.search(r"(?i)[:?]|\.$|^(aux|nul)(\.|$)", each)]
    xr.testing.assert_identical(xrfactor.load(tmp_path / "model.zarr").loadings, model.loadings)


def test_a_save_is_staged_in_a_folder_with_the_usual_rights(models, tmp_path, monkeypatch):
    (tmp_path / "usual").mkdir()
    modes = []
    remove = shutil.rmtree
    monkeypatch.setattr(
        shutil,
        "rmtree",
        lambda path, **how: (modes.append(path.stat().st_mode), remove(path, **how)),
    )
    models[1].save(tmp_path / "model.nc")
    assert modes == [(tmp_path / "usual").stat().st_mode]
