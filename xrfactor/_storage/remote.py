"""Models at fsspec URLs. They are written and read as local files, and copied across.

Object stores cannot rename. So a save copies the earlier model aside, writes the new one in its
place, and then removes the copy. At every moment one of the two is whole, and `first_whole` finds
it. Files are named in full lists, as fsspec takes a single name with brackets for a pattern.
"""

import os
import posixpath
import re
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, Protocol, TypeAlias

import fsspec
from fsspec.archive import AbstractArchiveFileSystem

from xrfactor._labels.state import State
from xrfactor._storage import files, schema

_URL = re.compile(r"[a-zA-Z][\w+.-]+(://|::)")
_NOTES = ".zattrs"  # it marks a store as ours, so it is the first to come and the last to go
_GROUP = ".zgroup"  # no reader opens a store without it, so it comes last and goes first


class UniversalPath(Protocol):
    """A `UPath`. One of a remote place is not `os.PathLike`."""

    @property
    def storage_options(self) -> Mapping[str, Any]: ...


Target: TypeAlias = str | os.PathLike[str] | UniversalPath


class Url(NamedTuple):
    """A place for fsspec, and the options of its file system."""

    text: str
    options: Mapping[str, Any]


def _as_url(target: Any, storage_options: Mapping[str, Any] | None) -> Url | None:
    """The URL, or None for a local path. The caller's options override those of a `UPath`."""
    if not isinstance(storage_options, Mapping | None):
        raise TypeError(f"storage_options must be a dict, not {type(storage_options).__name__}.")
    if not (isinstance(target, str | os.PathLike) or hasattr(target, "storage_options")):
        raise TypeError(f"path must be a path or a URL, not {type(target).__name__}.")
    if _URL.match(str(target)):
        return Url(
            str(target), {**getattr(target, "storage_options", {}), **(storage_options or {})}
        )
    if storage_options:
        raise ValueError(
            f"storage_options are for URLs such as s3://bucket/model.nc, and {target} is a local "
            "path. Give a URL, or leave them out."
        )
    return None


def _located(url: Url) -> tuple[Any, str]:
    """The file system, or None for the local one, and the path in it."""
    try:
        system, path = fsspec.url_to_fs(url.text, **url.options)
    except ValueError as error:
        raise ValueError(
            f"The URL {url.text} cannot be used ({error}). Use a local path."
        ) from error
    return (None if url.text.startswith("file://") else system), path.rstrip("/")


def _holds_model(system: Any, path: str) -> bool:
    notes = f"{path}/{_NOTES}"
    return bool(system.exists(notes)) and schema.VERSION_KEY.encode() in system.cat_file(notes)


def _set_aside(path: str) -> str:
    return str(files.set_aside(PurePosixPath(path)))


def _order_of_removal(name: str) -> int:
    return {f"/{_GROUP}": 0, f"/{_NOTES}": 2}.get(name, 1)


def _listed(system: Any, path: str) -> list[str]:
    """What to add to the path for each of its files, in the order of removal. "" is itself."""
    system.invalidate_cache()
    if system.isfile(path):
        return [""]
    found = system.find(path) if system.exists(path) else []
    names = ("/" + posixpath.relpath(f"/{each}", f"/{path}") for each in found)
    return sorted(names, key=_order_of_removal)


def _remove(system: Any, path: str, *, but: str | None = None) -> None:
    names = _listed(system, path)
    for name in names:
        if name != but:
            system.rm_file(path + name)
    folders = {each for name in names for each in PurePosixPath(name or "/").parents}
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):  # it holds the notes, or the store has no folders
            system.rmdir(f"{path}{folder}".rstrip("/"))


def _download(system: Any, path: str, copy: Path) -> None:
    if names := _listed(system, path):
        for name in names:
            Path(f"{copy}{name}").parent.mkdir(parents=True, exist_ok=True)
        system.get([path + name for name in names], [f"{copy}{name}" for name in names])


def _upload(system: Any, copy: Path, path: str) -> None:
    """Upload in the place of whatever is there. The files of one round may go at once."""
    if not copy.is_dir():
        system.put(str(copy), path)
        return
    _remove(system, path, but=f"/{_NOTES}")
    every = sorted(f"/{each.relative_to(copy).as_posix()}" for each in copy.rglob("*"))
    rounds = [[name for name in every if _order_of_removal(name) == k] for k in (2, 1, 0)]
    for names in filter(None, [[""], *rounds]):
        system.put([f"{copy}{name}" for name in names], [path + name for name in names])


def _is_whole(copy: Path) -> bool:
    try:
        files.read_one(copy, copy)
    except ValueError:
        return False
    return True


def _replace(system: Any, new: Path, path: str) -> None:
    previous = _set_aside(path)
    earlier = new.with_stem("earlier")
    _download(system, path, earlier)
    # After a failed save, the copy that it set aside may be the only whole one.
    if earlier.exists() and (not _listed(system, previous) or _is_whole(earlier)):
        _upload(system, earlier, previous)
    _upload(system, new, path)
    with suppress(OSError):  # the model is saved, and the next save clears what is left
        _remove(system, previous)


def _unwritable(url: str, reason: Any) -> ValueError:
    return ValueError(
        f"The URL {url} cannot be written to ({reason}). Save to a local path, and copy the model "
        "there with a tool of your own."
    )


def _refuse_archives(url: str) -> None:
    """Refuse an archive before fsspec opens it, which fails in ways that do not say why."""
    for protocol in (link.split("://")[0] for link in url.split("::")):
        try:
            kind = fsspec.get_filesystem_class(protocol)
        except (ValueError, ImportError):  # a plain path, or one that `_located` will refuse
            continue
        if issubclass(kind, AbstractArchiveFileSystem):
            raise _unwritable(url, f"{protocol} archives are read-only")


def _is_taken(system: Any, path: str, *, is_zarr: bool) -> bool:
    """Whether a folder that is not ours is there, or a file where a store should go."""
    names = _listed(system, path)
    if names in ([], [""]):
        return bool(names) and is_zarr
    return not (is_zarr and (_holds_model(system, path) or _is_cut_short(system, path)))


def _is_cut_short(system: Any, path: str) -> bool:
    """Whether an upload failed within the notes, which come first."""
    if _listed(system, path) != [f"/{_NOTES}"]:
        return False
    return not system.cat_file(f"{path}/{_NOTES}").rstrip().endswith(b"}")


def _require_bucket(system: Any, path: str, url: str) -> None:
    """Refuse a missing bucket, which fsspec would create to make a store's folders."""
    while hasattr(system, "fs"):  # a cache or another layer in front of the store
        system = system.fs
    if not hasattr(system, "split_path"):  # the systems of S3, Google and Azure have it
        return
    bucket = system.split_path(path)[0]
    if system.exists(bucket):
        return
    try:
        with suppress(PermissionError):  # credentials may cover one prefix and hide the rest
            system.ls(bucket)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"The bucket {bucket} of {url} does not exist. Check its name, or create it first."
        ) from error


def write(state: State, target: Any, storage_options: Mapping[str, Any] | None = None) -> None:
    if (place := _as_url(target, storage_options)) is None:
        return files.write(state, target)
    url = place.text
    _refuse_archives(url)
    system, path = _located(place)
    if system is None:
        return files.write(state, path)
    _require_bucket(system, path, url)
    is_zarr = path.endswith(".zarr")
    if _is_taken(system, path, is_zarr=is_zarr):
        raise FileExistsError(
            f"{url} exists and is not a saved model, so it is not replaced. Remove it, or "
            "choose another URL."
        )
    with tempfile.TemporaryDirectory() as folder:
        files.write(state, new := Path(folder) / ("model.zarr" if is_zarr else "model.nc"))
        try:
            _replace(system, new, path)
        except NotImplementedError as error:
            raise _unwritable(url, "its file system is read-only") from error


def _read_one(system: Any, url: str, path: str) -> State:
    names = _listed(system, path)
    if not names:
        raise FileNotFoundError(f"{url} does not exist.")
    if names != [""] and not _holds_model(system, path):
        raise schema.not_a_model(url)  # someone else's store may be huge
    with tempfile.TemporaryDirectory() as folder:
        _download(system, path, copy := Path(folder) / "model")
        return files.read_one(copy, url)


def read(source: Any, storage_options: Mapping[str, Any] | None = None) -> State:
    url = _as_url(source, storage_options)
    system, path = (None, source) if url is None else _located(url)
    if system is None:
        return files.read(path)
    return files.first_whole(
        partial(_read_one, system, str(source)), str(path), _set_aside(str(path))
    )
