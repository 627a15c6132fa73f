"""The file format: a model as a Dataset and back. docs/file-format.md describes it."""

import json
import zlib
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import coords_within, described, without_broken_links
from xrfactor._labels.grid import Field, make_grid
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._statistics.noise.registry import NOISE_MODELS
from xrfactor._storage import stored_coords, tagged_json
from xrfactor._storage.arrays import CELLS, MEMBER, TIME, StoredArray, arrays_of, by_record, table
from xrfactor._storage.manifest import FIELD_KEYS, TIME_KEYS, attributes, manifest_of, migrated
from xrfactor._storage.names import Namer, plain_attrs
from xrfactor._storage.records import state_from

FORMAT_VERSION = 3
VERSION_KEY = "xrfactor_format_version"
_MANIFEST_KEY = "xrfactor_manifest"
_CHECKSUM_KEY = "xrfactor_checksum"


def _checksum(
    manifest: str, arrays: Iterable[xr.Variable], coords: Iterable[tuple[xr.Variable, Any]]
) -> str:
    """Each of the `coords` comes with its notes."""
    total = zlib.crc32(manifest.encode())
    for variable, kind in [
        *((each, "numbers") for each in arrays),
        *((v, n["kind"]) for v, n in coords),
    ]:
        total = zlib.crc32(stored_coords.fingerprint(variable, kind), total)
    return f"{total:08x}"


class _Writer:
    """Gathers a model's variables under names that a file accepts."""

    def __init__(self, state: State, rows: Iterable[StoredArray], namer: Namer) -> None:
        grid = state.grid
        time = state.time
        self._state = state
        self._name = namer
        used = dict.fromkeys(dim for field in grid.fields for dim in field.layout)
        self._theirs = {dim: self._name(dim) for dim in used}
        self._ours: dict[str | int, str] = {TIME: self._theirs[time.dim]}
        self._ours |= {k: self._theirs[dim] for k, dim in enumerate(grid.fields[0].dims)}
        if time.member_dim is not None:
            self._ours[MEMBER] = self._theirs[time.member_dim]
        for dim in (dim for row in rows for dim in row.dims):
            if dim not in (*self._ours, MEMBER, CELLS):
                self._ours[dim] = self._name(grid.name(str(dim)))
        mode = self._ours["mode"]
        n_components = len(state.estimate.eigenvalues)
        self.coords: dict[str, Any] = {self._ours["component"]: np.arange(1, n_components + 1)}
        for name, each in state.mode_coords.variables.items():
            stored_as = mode if name == state.mode else self._name(name, is_listed=True)
            self.coords[stored_as] = mode, each.values, plain_attrs(each.attrs)
        self.variables: dict[str, xr.Variable] = {}

    def add_coordinate(self, group: xr.Dataset, name: Hashable) -> tuple[str, dict[str, Any]]:
        """Returns its stored name and its notes."""
        stored_as = self._theirs.get(name) or self._name(name, is_listed=True)
        dims = [self._theirs[dim] for dim in group.variables[name].dims]
        self.coords[stored_as], notes = stored_coords.store(group, name, dims)
        return stored_as, notes

    def _add(self, name: str, dims: list[str], values: Array, attrs: dict[str, str]) -> str:
        attrs = plain_attrs(without_broken_links(attrs, self.coords))
        self.variables[stored_as := self._name(name)] = xr.Variable(dims, np.array(values), attrs)
        return stored_as

    def add_array(self, row: StoredArray, values: Array) -> list[str]:
        """Returns its stored names: over the cells, one for each of the data's variables."""
        grid = self._state.grid
        long_name, units = row.described(self._state)
        dims = [dim for dim in row.dims if dim != CELLS]
        is_shared = row.may_be_shared and len(values) == 1
        if MEMBER in dims and (is_shared or MEMBER not in self._ours):
            dims.remove(MEMBER)
            values = values[0]
        names = [self._ours[dim] for dim in dims]
        if CELLS not in row.dims:
            return [self._add(row.key, names, values, described(long_name, units))]
        values = self._state.masked(values) if values.dtype.kind == "f" else values
        return [
            self._add(
                f"{field.name}_{row.key}" if grid.is_dataset else row.key,
                names + [self._theirs[dim] for dim in field.dims],
                field.unflatten(values),
                field.attrs(long_name, units),
            )
            for field in grid.fields
        ]


def to_dataset(state: State, *, as_folders: bool = False) -> xr.Dataset:
    """A Zarr store holds its variables `as_folders`, which allows fewer names."""
    grid = state.grid
    time = state.time
    stored = dict(arrays_of(state))
    writer = _Writer(state, stored, Namer(as_folders=as_folders))
    # Scalar coordinates belong to both the grid and the time axis, and are stored once.
    sources = dict.fromkeys(time.coords.variables, time.coords)
    sources |= dict.fromkeys(grid.coords.variables, grid.coords)
    notes = dict(writer.add_coordinate(group, name) for name, group in sources.items())
    arrays = {row.key: writer.add_array(row, values) for row, values in stored.items()}
    text = json.dumps(tagged_json.encode(manifest_of(state, arrays, notes)))
    dataset = xr.Dataset(writer.variables, writer.coords)
    checked = writer.variables.values()
    labels = [(sources[each["name"]].variables[each["name"]], each) for each in notes.values()]
    return dataset.assign_attrs(
        {
            "title": "xrfactor factor model",
            VERSION_KEY: FORMAT_VERSION,
            _MANIFEST_KEY: text,
            _CHECKSUM_KEY: _checksum(text, checked, labels),
        }
    )


def _values(row: StoredArray, parts: list[Array], fields: tuple[Field, ...]) -> Array:
    """The reverse of `_Writer.add_array`: one array that has each of the row's `dims`."""
    values = parts[0]
    if CELLS in row.dims:
        flat = [
            part.reshape(*part.shape[: part.ndim - len(field.dims)], field.cell_numbers.size)
            for part, field in zip(parts, fields, strict=True)
        ]
        values = np.concatenate(flat, axis=-1)
    lacks_members = MEMBER in row.dims and values.ndim < len(row.dims)
    return values[None] if lacks_members else values


def _read(dataset: xr.Dataset) -> State:
    text = dataset.attrs[_MANIFEST_KEY]
    manifest = migrated(tagged_json.decode(json.loads(text)))
    arrays = manifest["arrays"]
    notes = manifest["coords"]
    coords = stored_coords.restore(
        [(dataset.variables[each], note) for each, note in notes.items()]
    )
    checked = [dataset.variables[each] for names in arrays.values() for each in names]
    labels = [(coords.variables[each["name"]], each) for each in notes.values()]
    if _checksum(text, checked, labels) != dataset.attrs[_CHECKSUM_KEY]:
        raise ValueError("its values do not match its checksum")

    fields = tuple(Field(**attributes(each, FIELD_KEYS)) for each in manifest["fields"])
    time_dims = manifest["time"]["dim"], manifest["time"]["member_dim"]
    time_coords = coords_within(coords, time_dims)
    time = TimeAxis(coords=time_coords, **attributes(manifest["time"], TIME_KEYS))
    space = coords_within(coords, {dim for field in fields for dim in field.dims})
    grid = make_grid(fields, space, time.coords, manifest["is_dataset"])
    found = {
        row: _values(row, [dataset.variables[name].values for name in arrays[row.key]], fields)
        for row in table(len(fields[0].dims))
        if row.key in arrays
    }
    return state_from(manifest, by_record(found), grid, time)


def not_a_model(path: Any) -> ValueError:
    return ValueError(
        f"{path} is not an xrfactor model: it has no {VERSION_KEY} attribute. If it holds "
        "data, open it with xarray and fit it."
    )


def from_dataset(dataset: xr.Dataset, path: Any) -> State:
    """`dataset` is as read from `path`, with its times undecoded."""
    if VERSION_KEY not in dataset.attrs:
        raise not_a_model(path)
    version = dataset.attrs[VERSION_KEY]
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer xrfactor; this release reads up "
            f"to version {FORMAT_VERSION}. Upgrade xrfactor."
        )
    try:
        state = _read(dataset)
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise ValueError(
            f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Copy or save "
            "it again."
        ) from error
    if state.estimate.noise not in NOISE_MODELS:
        raise ValueError(
            f"{path} has the noise model {state.estimate.noise!r}, from a newer xrfactor. "
            "Upgrade xrfactor."
        )
    return state
