"""Write and read netCDF files and Zarr stores, so that a failed save costs nothing."""

import importlib.util
import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path, PurePath
from typing import Any, TypeVar

import xarray as xr

from xrfactor._labels.state import State
from xrfactor._storage.schema import VERSION_KEY, from_dataset, to_dataset

_AnyPath = TypeVar("_AnyPath", bound=PurePath)
_NETCDF_SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"CDF")
_ZARR_MARKERS = (".zgroup", "zarr.json")
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
# netCDF-C is not thread-safe, and xarray locks only part of its use. The lock also keeps other
# threads out while a store is swapped.
_LOCK = threading.Lock()
_Place = TypeVar("_Place", str, Path)


def require_zarr() -> None:
    if importlib.util.find_spec("zarr") is None:
        raise ImportError("Zarr stores need the zarr package: install xrfactor's 'zarr' extra.")


def set_aside(path: _AnyPath) -> _AnyPath:
    """The path at which a store waits while it is replaced, as folders cannot swap at once."""
    return path.with_name(f".{path.name}.previous")


def _holds_model(store: Path) -> bool:
    notes = (store / name for name in (".zattrs", "zarr.json"))
    return any(each.is_file() and VERSION_KEY.encode() in each.read_bytes() for each in notes)


def _flush(path: Path) -> None:
    for each in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with each.open("r+b") as file:
            os.fsync(file.fileno())


def _replace_store(new: Path, path: Path) -> None:
    previous = set_aside(path)
    if path.exists():
        shutil.rmtree(previous, ignore_errors=True)
        os.replace(path, previous)
    try:
        os.replace(new, path)
    except BaseException:
        if previous.exists() and not path.exists():
            os.replace(previous, path)
        raise
    shutil.rmtree(previous, ignore_errors=True)


def _require_readable(path: Path) -> None:
    try:
        read_one(path, "the copy")
    except ValueError as error:
        raise ValueError(
            f"The model was not saved, as it would not load again ({error.__cause__!r}). Give the "
            "data's coordinates plainer names and labels, and fit it again."
        ) from error


@contextmanager
def _staging(path: Path) -> Iterator[Path]:
    """A new folder beside the path, with the usual rights.

    `tempfile` makes one for its owner alone, and on Windows a file keeps that when it is moved.
    """
    folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write(state: State, target: str | os.PathLike[str]) -> None:
    requested = Path(target).expanduser()
    path = requested.resolve()
    is_zarr = requested.suffix == ".zarr"
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if is_zarr:
        require_zarr()
        if path.is_file() or (path.is_dir() and any(path.iterdir()) and not _holds_model(path)):
            raise FileExistsError(
                f"{path} exists and is not a saved model, so it is not replaced. Remove it, or "
                "choose another path."
            )
    elif path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, or one ending in .zarr.")
    dataset = to_dataset(state, as_folders=is_zarr)
    with _staging(path) as folder:
        new = folder / path.name
        if is_zarr:
            # Zarr's format 2 is the one that netCDF tools read.
            dataset.to_zarr(new, zarr_format=2, consolidated=True)
        else:
            with _LOCK:
                dataset.to_netcdf(new, engine="netcdf4")
        _require_readable(new)
        _flush(new)
        if path.exists():
            shutil.copymode(path, new)
        with _LOCK:
            (_replace_store if is_zarr else os.replace)(new, path)


def _looks_like_ours(path: Path) -> bool:
    if path.is_dir():
        return any((path / marker).exists() for marker in (*_ZARR_MARKERS, ".zattrs"))
    with path.open("rb") as file:
        start = file.read(8)
    return any(start[: len(each)] == each[: len(start)] for each in _NETCDF_SIGNATURES)


def _loaded(path: Path, source: Any) -> xr.Dataset:
    if not path.exists():
        raise FileNotFoundError(f"{source} does not exist.")
    if not _looks_like_ours(path):
        raise ValueError(f"{source} is not an xrfactor model: it is neither netCDF nor Zarr.")
    options: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        require_zarr()
        options = {"engine": "zarr", "consolidated": False}
    try:
        with _LOCK, xr.open_dataset(path, **options, **_UNDECODED) as dataset:
            # Someone else's file may be huge, and its attributes are enough to refuse it.
            return dataset.load() if VERSION_KEY in dataset.attrs else xr.Dataset()
    except PermissionError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise ValueError(
            f"{source} is cut off or damaged, and cannot be read ({error}). Copy or save it again."
        ) from error


def read_one(path: Path, known_as: Any) -> State:
    """What is at this very path, if it is whole."""
    return from_dataset(_loaded(path, known_as), known_as)


def first_whole(read: Callable[[_Place], State], place: _Place, previous: _Place) -> State:
    """The model at the `place`, or else the `previous` one, which a save has set aside.

    A save that is under way may spoil the first reading and remove the second, so a third follows.
    """
    for each in (place, previous):
        with suppress(Exception):  # the last reading gives the error, if it still holds
            return read(each)
    return read(place)


def read(source: str | os.PathLike[str]) -> State:
    path = Path(source).expanduser().resolve()
    return first_whole(partial(read_one, known_as=source), path, set_aside(path))
