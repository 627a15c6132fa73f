"""The file format: a model as a Dataset and back. docs/file-format.md describes it."""

import json
import zlib
from collections.abc import Hashable, Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import coords_within, described, free_name, units_power
from xrfactor._labels.grid import Field, make_grid
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._linalg.gaussian import Covariance
from xrfactor._linalg.lowrank import LowRank
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.vecchia import Vecchia
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.residuals import Correlations
from xrfactor._statistics.settings import Settings, noise_name
from xrfactor._storage import stored_coords, tagged_json

FORMAT_VERSION = 2
VERSION_KEY = "xrfactor_format_version"
_MANIFEST_KEY, _CHECKSUM_KEY = "xrfactor_manifest", "xrfactor_checksum"
_NUMBERS = ("noise_order", "noise_neighbours")  # integers, so not NaN on masked cells
_SCALARS = (
    "counts",
    "total_variance",
    "solver",
    "passes",
    "residual",
    "n_filled",
    "rotated",
    "noise",
)


class _Namer:
    """Hands out names that netCDF and Zarr accept, each once."""

    def __init__(self) -> None:
        self._taken: set[Hashable] = set()

    def __call__(self, wanted: Hashable) -> str:
        name = free_name(str(wanted).replace("/", "_").strip() or "unnamed", self._taken)
        self._taken.add(name)
        return name


def _cell_arrays(state: State) -> dict[str, tuple[Array, str | None, str, int]]:
    """For each array over the cells: its values, other dimension, long name and power of units."""
    estimate, standardized = state.estimate, int(state.standardize)
    arrays: dict[str, tuple[Array, str | None, str, int]] = {
        "mean": (estimate.mean, None, "time mean", 1),
        "scale": (estimate.scale, None, "multiplier of the centred data", -standardized),
        "loadings": (estimate.loadings.T, "mode", "loadings", 0),
        "patterns": (estimate.patterns.T, "mode", "patterns", standardized),
        "noise_variance": (estimate.noise_variance, None, "noise variance", 2),
        "noise_groups": (estimate.noise_groups, None, "noise group", 0),
        "covariance_diagonal": (estimate.covariance.diagonal, None, "diagonal of covariance", 2),
        "covariance_root": (estimate.covariance.root.T, "rank", "root of low-rank covariance", 1),
    }
    if isinstance(local := estimate.covariance, Vecchia):
        arrays |= {
            "noise_order": (local.order, None, "place in the order of the cells", 0),
            "noise_neighbours": (local.neighbours.T, "neighbour", "number of the neighbour", 0),
            "noise_coefficients": (local.coefficients.T, "neighbour", "weight of the neighbour", 0),
        }
    return arrays


def _checksum(manifest: str, variables: Iterable[xr.Variable]) -> str:
    total = zlib.crc32(manifest.encode())
    for variable in variables:
        total = zlib.crc32(stored_coords.fingerprint(variable), total)
    return f"{total:08x}"


def to_dataset(state: State) -> xr.Dataset:
    estimate, grid, time, name = state.estimate, state.grid, state.time, _Namer()
    dims = {dim: name(dim) for dim in dict.fromkeys(d for f in grid.fields for d in f.layout)}
    own = {
        each: name(grid.name(each))
        for each in ("mode", "step", "component", "rank", "neighbour", "recent", "mode_2")
    }
    coords: dict[str, Any] = {
        own["mode" if each == state.mode else "step"]: (
            own["mode"],
            variable.values,
            variable.attrs,
        )
        for each, variable in state.mode_coords.variables.items()
    }
    coords[own["component"]] = np.arange(1, len(estimate.eigenvalues) + 1)
    # Scalar coordinates belong to both the grid and the time axis, and are stored once.
    sources = dict.fromkeys(time.coords.variables, time.coords)
    sources |= dict.fromkeys(grid.coords.variables, grid.coords)
    notes = {}
    for each, group in sources.items():
        stored_as = dims[each] if each in dims else name(each)
        on = [dims[dim] for dim in group.variables[each].dims]
        coords[stored_as], notes[stored_as] = stored_coords.store(group, each, on)

    variables: dict[str, Any] = {}

    def add(wanted: str, on: list[str], values: Array, attrs: dict[str, str]) -> str:
        variables[stored_as := name(wanted)] = (on, np.array(values), attrs)
        return stored_as

    arrays: dict[str, Any] = {}
    for key, (values, lead, long_name, power) in _cell_arrays(state).items():
        arrays[key] = [
            add(
                f"{field.name}_{key}" if grid.is_dataset else key,
                ([own[lead]] if lead else []) + [dims[dim] for dim in field.dims],
                field.unflatten(values if key in _NUMBERS else state.masked(values)),
                described(long_name, units_power(field.units, power)),
            )
            for field in grid.fields
        ]
    rows = [dims[dim] for dim in time.dims]
    factors = estimate.factors.reshape(*time.shape, state.n_factors)
    present = estimate.timeline.present.reshape(time.shape).astype("i1")
    for key, on, values, attrs in (
        ("factors", [*rows, own["mode"]], factors, described("factors", state.factor_units())),
        ("eigenvalues", [own["component"]], estimate.eigenvalues, state.eigenvalue_attrs),
        ("tick", rows[-1:], estimate.timeline.ticks, described("position in time steps", "1")),
        ("present", rows, present, described("whether the time step has data", "1")),
    ):
        arrays[key] = [add(key, on, values, attrs)]
    if (errors := estimate.factor_errors) is not None:
        on = [*rows[:-1], own["recent"], own["mode"], own["mode_2"]]
        attrs = described("error covariance of the last factors", state.factor_units(2))
        errors = errors.reshape(*time.shape[:-1], *errors.shape[1:])
        arrays["factor_errors"] = [add("factor_errors", on, errors, attrs)]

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
        "fit": {key: getattr(estimate, key) for key in _SCALARS},
        "residual_correlations": estimate.residual_correlations
        and tuple(None if np.isnan(each) else each for each in estimate.residual_correlations),
    }
    text = json.dumps(tagged_json.encode(manifest))
    dataset = xr.Dataset(variables, coords)
    checked = [dataset.variables[each] for each in variables]
    checked += [
        g.variables[each]
        for (each, g), n in zip(sources.items(), notes.values(), strict=True)
        if n["kind"] != "levels"
    ]
    return dataset.assign_attrs(
        {
            "title": "xrfactor factor model",
            VERSION_KEY: FORMAT_VERSION,
            _MANIFEST_KEY: text,
            _CHECKSUM_KEY: _checksum(text, checked),
        }
    )


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 1 lacks only what version 2 added."""
    fit = {"noise": noise_name(manifest["settings"]["noise"])} | manifest["fit"]
    return {"residual_correlations": None} | manifest | {"fit": fit}


def _read(dataset: xr.Dataset) -> State:
    text = dataset.attrs[_MANIFEST_KEY]
    manifest = _migrated(tagged_json.decode(json.loads(text)))
    arrays, notes = manifest["arrays"], manifest["coords"]
    coords = stored_coords.restore(
        [(dataset.variables[each], note) for each, note in notes.items()]
    )
    checked = [dataset.variables[each] for names in arrays.values() for each in names]
    checked += [coords.variables[n["name"]] for n in notes.values() if n["kind"] != "levels"]
    if _checksum(text, checked) != dataset.attrs[_CHECKSUM_KEY]:
        raise ValueError("its values do not match its checksum")

    fields = tuple(Field(**each) for each in manifest["fields"])
    about = manifest["time"]
    time = TimeAxis(coords=coords_within(coords, (about["dim"], about["member_dim"])), **about)
    space = coords_within(coords, {dim for field in fields for dim in field.dims})

    def values(key: str) -> Array:
        return dataset.variables[arrays[key][0]].values

    def by_cell(key: str, blank: float = 0.0) -> Array:
        parts = []
        for field, name in zip(fields, arrays[key], strict=True):
            part = dataset.variables[name].values
            n_cells = field.columns.stop - field.columns.start
            parts.append(part.reshape(*part.shape[: part.ndim - len(field.dims)], n_cells))
        joined = np.concatenate(parts, axis=-1).T
        return np.ascontiguousarray(np.where(np.isnan(joined), blank, joined))

    present = values("present").astype(bool).reshape(-1, time.shape[-1])
    parts = by_cell("covariance_diagonal", np.nan), by_cell("covariance_root")
    covariance: Covariance = LowRank(*parts)
    if "noise_order" in arrays:
        neighbours, order = (by_cell(key).astype(int) for key in _NUMBERS[::-1])
        covariance = Vecchia(*parts, neighbours, by_cell("noise_coefficients"), order)
    errors, found = None, manifest["residual_correlations"]
    if "factor_errors" in arrays:
        errors = values("factor_errors").reshape(len(present), *values("factor_errors").shape[-3:])
    estimate = Estimate(
        mean=by_cell("mean", np.nan),
        scale=by_cell("scale"),
        loadings=by_cell("loadings"),
        patterns=by_cell("patterns"),
        factors=values("factors").reshape(present.size, values("factors").shape[-1]),
        eigenvalues=values("eigenvalues"),
        noise_variance=by_cell("noise_variance"),
        noise_groups=by_cell("noise_groups").astype(int),
        covariance=covariance,
        factor_errors=errors,
        residual_correlations=found and Correlations(*np.array(found, float).tolist()),
        timeline=Timeline(values("tick"), present, time.pairing == "calendar"),
        **manifest["fit"],
    )
    grid = make_grid(fields, space, time.coords, manifest["is_dataset"])
    settings = Settings(**manifest["settings"])
    return State(estimate, grid, time, settings, manifest["standardize"], manifest["group_labels"])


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
    except (KeyError, ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Copy or save "
            "it again."
        ) from error
