"""Models at fsspec URLs. They are written and read as local files, and copied across."""

import os
import re
import tempfile
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec
import xarray as xr

from xrfactor._storage import files
from xrfactor._storage.schema import VERSION_KEY

_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")


def _located(target: str | os.PathLike[str]) -> tuple[Any, Any]:
    """The file system, or None for the local one, and the path in it."""
    if not isinstance(target, str | os.PathLike):
        raise TypeError(f"path must be a path or a URL, not {type(target).__name__}.")
    if not _URL.match(str(target)):
        return None, target
    try:
        system, path = fsspec.url_to_fs(str(target))
    except ValueError as error:
        raise ValueError(f"The URL {target} cannot be used ({error}). Use a local path.") from error
    return (None if str(target).startswith("file://") else system), path.rstrip("/")


def _holds_model(system: Any, path: str) -> bool:
    notes = f"{path}/.zattrs"
    return bool(system.exists(notes)) and VERSION_KEY.encode() in system.cat_file(notes)


def _set_aside(path: str) -> str:
    return str(files.set_aside(PurePosixPath(path)))


def _remove(system: Any, path: str) -> None:
    if system.exists(path):
        system.rm(path, recursive=True)


def _replace(system: Any, new: Path, path: str) -> None:
    """Object stores cannot swap folders, so the earlier model waits until the new is whole."""
    previous = _set_aside(path)
    if has_previous := system.exists(path):
        _remove(system, previous)
        system.mv(path, previous, recursive=True)
    try:
        system.put(str(new), path, recursive=True)
    except BaseException:
        _remove(system, path)
        if has_previous:
            system.mv(previous, path, recursive=True)
        raise
    _remove(system, previous)


def write(dataset: xr.Dataset, target: str | os.PathLike[str]) -> None:
    system, path = _located(target)
    if system is None:
        return files.write(dataset, path)
    is_zarr = path.endswith(".zarr")
    is_taken = (
        system.isdir(path) and system.find(path) and not (is_zarr and _holds_model(system, path))
    )
    if is_taken or (is_zarr and system.isfile(path)):
        raise FileExistsError(
            f"{target} exists and is not a saved model, so it is not replaced. Remove it, or "
            "choose another URL."
        )
    with tempfile.TemporaryDirectory() as folder:
        files.write(dataset, new := Path(folder) / ("model.zarr" if is_zarr else "model.nc"))
        _replace(system, new, path)


def read(source: str | os.PathLike[str]) -> xr.Dataset:
    system, path = _located(source)
    if system is None:
        return files.read(path)
    if not system.exists(path) and not system.exists(path := _set_aside(path)):
        raise FileNotFoundError(f"{source} does not exist.")
    if not system.isfile(path) and not _holds_model(system, path):
        return xr.Dataset()  # someone else's store may be huge
    with tempfile.TemporaryDirectory() as folder:
        system.get(path, copy := f"{folder}/model", recursive=True)
        return files.read(copy, source)
