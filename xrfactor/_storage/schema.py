"""The file format: a model as a Dataset and back. docs/file-format.md describes it."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import coords_within, described, without_broken_links
from xrfactor._labels.grid import Field, make_grid
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.weights import Weights
from xrfactor._statistics.settings import Settings, noise_name
from xrfactor._storage import stored_coords, tagged_json
from xrfactor._storage.arrays import (
    CELLS,
    MEMBER,
    TIME,
    arrays_of,
    has_cells,
    read_baseline,
    read_estimate,
    records_of,
)
from xrfactor._storage.names import Namer, plain_attrs

FORMAT_VERSION = 2
VERSION_KEY = "xrfactor_format_version"
_MANIFEST_KEY, _CHECKSUM_KEY = "xrfactor_manifest", "xrfactor_checksum"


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


def to_dataset(state: State) -> xr.Dataset:
    estimate, grid, time, name = state.estimate, state.grid, state.time, Namer()
    dims = {dim: name(dim) for dim in dict.fromkeys(d for f in grid.fields for d in f.layout)}
    stored = arrays_of(state)
    used = ("mode", *(dim for each in stored.values() for dim in each.dims))
    own: dict[str | int, str] = {
        each: name(grid.name(each))
        for each in dict.fromkeys(used)
        if isinstance(each, str) and each not in (CELLS, MEMBER, TIME)
    }
    coords: dict[str, Any] = {
        own["mode"] if each == state.mode else name(each, is_listed=True): (
            own["mode"],
            variable.values,
            plain_attrs(variable.attrs),
        )
        for each, variable in state.mode_coords.variables.items()
    }
    coords[own["component"]] = np.arange(1, len(estimate.eigenvalues) + 1)
    # Scalar coordinates belong to both the grid and the time axis, and are stored once.
    sources = dict.fromkeys(time.coords.variables, time.coords)
    sources |= dict.fromkeys(grid.coords.variables, grid.coords)
    notes = {}
    for each, group in sources.items():
        stored_as = dims[each] if each in dims else name(each, is_listed=True)
        lead = [dims[dim] for dim in group.variables[each].dims]
        coords[stored_as], notes[stored_as] = stored_coords.store(group, each, lead)

    variables: dict[str, Any] = {}

    def add(wanted: str, on: list[str], values: Array, attrs: dict[str, str]) -> str:
        variables[stored_as := name(wanted)] = (on, np.array(values), plain_attrs(attrs))
        return stored_as

    own[TIME] = dims[time.dim]
    own |= {} if time.member_dim is None else {MEMBER: dims[time.member_dim]}
    own |= {k: dims[dim] for k, dim in enumerate(grid.fields[0].dims)}
    arrays: dict[str, list[str]] = {}
    for key, (values, on, long_name, units) in stored.items():
        values = values[0] if MEMBER in on and MEMBER not in own else values
        lead = [own[each] for each in on if each in own]
        if CELLS not in on:
            arrays[key] = [add(key, lead, values, described(long_name, cast(str | None, units)))]
            continue
        arrays[key] = [
            add(
                f"{field.name}_{key}" if grid.is_dataset else key,
                lead + [dims[dim] for dim in field.dims],
                field.unflatten(state.masked(values) if values.dtype.kind == "f" else values),
                without_broken_links(field.attrs(long_name, cast(int | None, units)), coords),
            )
            for field in grid.fields
        ]

    settings = {**vars(state.settings)}
    if state.group_labels is not None:
        settings["noise"] = "labelled"  # the labels are in noise_groups and group_labels
    manifest = {
        "arrays": arrays,
        "coords": notes,
        "fields": [asdict(field) for field in grid.fields],
        "is_dataset": grid.is_dataset,
        "time": {key: getattr(time, key) for key in ("dim", "member_dim", "shape", "pairing")},
        "settings": settings,
        "standardize": state.standardize,
        "group_labels": state.group_labels,
        "weights": state.weights and tuple(state.weights),
        **records_of(state),
    }
    text = json.dumps(tagged_json.encode(manifest))
    dataset = xr.Dataset(variables, coords)
    checked = [dataset.variables[each] for each in variables]
    labels = zip(
        (group.variables[each] for each, group in sources.items()), notes.values(), strict=True
    )
    return dataset.assign_attrs(
        {
            "title": "xrfactor factor model",
            VERSION_KEY: FORMAT_VERSION,
            _MANIFEST_KEY: text,
            _CHECKSUM_KEY: _checksum(text, checked, labels),
        }
    )


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 1 lacks only what version 2 added."""
    fit = {"noise": noise_name(manifest["settings"]["noise"])} | manifest["fit"]
    if isinstance(fit["rotated"], bool):
        fit["rotated"] = (False, 1.0) if fit["rotated"] else None
    return manifest | {"fit": fit}


def _read(dataset: xr.Dataset) -> State:
    text = dataset.attrs[_MANIFEST_KEY]
    manifest = _migrated(tagged_json.decode(json.loads(text)))
    arrays, notes = manifest["arrays"], manifest["coords"]
    coords = stored_coords.restore(
        [(dataset.variables[each], note) for each, note in notes.items()]
    )
    checked = [dataset.variables[each] for names in arrays.values() for each in names]
    labels = [(coords.variables[each["name"]], each) for each in notes.values()]
    if _checksum(text, checked, labels) != dataset.attrs[_CHECKSUM_KEY]:
        raise ValueError("its values do not match its checksum")

    fields = tuple(Field(**each) for each in manifest["fields"])
    about = manifest["time"]
    time = TimeAxis(coords=coords_within(coords, (about["dim"], about["member_dim"])), **about)
    space = coords_within(coords, {dim for field in fields for dim in field.dims})

    def values(key: str) -> Array:
        parts = [dataset.variables[name].values for name in arrays[key]]
        if not has_cells(key):
            return parts[0]
        sizes = [(len(field.dims), field.cell_numbers.size) for field in fields]
        flat = [
            a.reshape(*a.shape[: a.ndim - k], n) for a, (k, n) in zip(parts, sizes, strict=True)
        ]
        return np.concatenate(flat, axis=-1)

    found = {key: values(key) for key in arrays}
    estimate, baseline = read_estimate(found, manifest, time), read_baseline(found, manifest, time)
    grid = make_grid(fields, space, time.coords, manifest["is_dataset"])
    settings, weights = Settings(**manifest["settings"]), manifest.get("weights")
    return State(
        estimate,
        grid,
        time,
        settings,
        manifest["standardize"],
        manifest["group_labels"],
        baseline,
        weights and Weights(*weights),
    )


def from_dataset(dataset: xr.Dataset, path: Any) -> State:
    """`dataset` is as read from `path`, with its times undecoded."""
    if VERSION_KEY not in dataset.attrs:
        raise ValueError(
            f"{path} is not an xrfactor model: it has no {VERSION_KEY} attribute. If it holds "
            "data, open it with xarray and fit it."
        )
    version = dataset.attrs[VERSION_KEY]
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer xrfactor; this release reads up "
            f"to version {FORMAT_VERSION}. Upgrade xrfactor."
        )
    try:
        return _read(dataset)
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        raise ValueError(
            f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Copy or save "
            "it again."
        ) from error
