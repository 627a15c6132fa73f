"""Match other arrays to the model's cells by label. A mismatch is an error, never a join."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.grid import Field, Grid

_SINGLE_PRECISION = 2.5e-7  # lets float32 and float64 copies of one grid match


class OtherLabels(ValueError):
    """The labels along a dimension are not the fitted ones."""

    difference: str  # which are missing, and which are unknown


def _first_labels(labels: Any) -> str:
    shown = str(list(labels[:4].tolist()))
    return f"{shown} and more" if len(labels) > 4 else shown


def _tolerance(labels: Array) -> float:
    """Rounding to float32, but never so much that neighbours could be confused."""
    distinct = np.unique(labels[np.isfinite(labels)])
    rounding = _SINGLE_PRECISION * np.abs(distinct).max(initial=0)
    return float(min(rounding, np.diff(distinct).min(initial=np.inf) / 4))


def _are_same(ours: Array, theirs: Array) -> bool:
    if ours.dtype.kind == theirs.dtype.kind == "f":
        rounding = _SINGLE_PRECISION * np.nanmax(np.abs(ours), initial=0)
        return np.allclose(ours, theirs, rtol=0, atol=rounding, equal_nan=True)
    return pd.Index(ours.ravel()).equals(pd.Index(theirs.ravel()))


def _find(ours: pd.Index, theirs: pd.Index) -> Array:
    """The position of each of their labels among ours, or -1."""
    if isinstance(ours, pd.MultiIndex) and isinstance(theirs, pd.MultiIndex):
        if set(ours.names) != set(theirs.names):
            return np.full(len(theirs), -1)
        theirs = theirs.reorder_levels(ours.names)
        levels = zip(ours.levels, theirs.levels, theirs.codes, strict=True)
        codes = [_find(own, other)[code] for own, other, code in levels]
        return pd.MultiIndex.from_arrays(ours.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" in kinds and kinds <= set("fiu"):
        numbers = np.asarray(ours, float)
        order = np.argsort(numbers)
        nearest = pd.Index(numbers[order]).get_indexer(
            pd.Index(np.asarray(theirs, float)), "nearest", tolerance=_tolerance(numbers)
        )
        return np.where(nearest < 0, -1, order[nearest])
    return ours.get_indexer(theirs)


def positions(ours: pd.Index, theirs: pd.Index, name: Hashable, what: str) -> Array:
    """The position of each of their labels among ours, where both hold the same labels."""
    if ours.equals(theirs):
        return np.arange(len(ours))
    if not (ours.is_unique and theirs.is_unique):
        if len(ours) == len(theirs) and _are_same(np.asarray(ours), np.asarray(theirs)):
            return np.arange(len(ours))
        raise ValueError(
            f"The labels of {name!r} repeat, so {what} must have exactly the same ones in the "
            "same order. Make them unique, or reorder."
        )
    positions = _find(ours, theirs)
    lacking = ours[~np.isin(np.arange(len(ours)), positions)]
    extra = theirs[positions < 0]
    if len(lacking) or len(extra) or len(positions) != len(ours):
        parts = []
        if len(lacking):
            parts.append(f"missing {_first_labels(lacking)}")
        if len(extra):
            parts.append(f"unknown {_first_labels(extra)}")
        refusal = OtherLabels(
            f"The {name!r} labels of {what} do not match the fitted grid: {', '.join(parts)}. "
            "Select, reindex or interpolate to the same labels."
        )
        refusal.difference = f"along {name!r}, {', '.join(parts)}"
        raise refusal
    return positions


def _along(coords: xr.Dataset, size: int, other: xr.DataArray, dim: Hashable, what: str) -> Array:
    shared = [
        name
        for name, variable in coords.variables.items()
        if variable.dims == (dim,) and name in other.coords and other.coords[name].dims == (dim,)
    ]
    # Without labels of its own, a station list is matched by a coordinate that names its entries.
    for name in [dim] if dim in shared else shared:
        ours = coords[name].variable.to_index()
        if name == dim or ours.is_unique:
            return positions(ours, other.coords[name].variable.to_index(), name, what)
    if other.sizes[dim] != size:
        raise ValueError(
            f"The dimension {dim!r} of {what} has length {other.sizes[dim]}, and that of the "
            f"fitted grid has {size}. Put both on the same grid."
        )
    return np.arange(size)


def _indexers(grid: Grid, field: Field, other: xr.DataArray, what: str) -> dict[Hashable, Array]:
    """The model's position of each label, for each space dimension that `other` has."""
    coords = grid.coords_of(field)
    positions = {
        dim: _along(coords, size, other, dim, what)
        for dim, size in zip(field.dims, field.shape, strict=True)
        if dim in other.dims
    }
    unlabelled = {
        dim for dim in positions if dim not in coords.variables or dim not in other.coords
    }
    for name, variable in coords.variables.items():
        if name not in other.coords or not unlabelled & set(variable.dims):
            continue
        theirs = other.coords[name].variable
        if set(theirs.dims) == set(variable.dims):
            ours = variable.isel({dim: positions[dim] for dim in variable.dims})
            if not _are_same(ours.values, theirs.transpose(*ours.dims).values):
                raise ValueError(
                    f"The coordinate {name!r} of {what} differs from that of the fitted grid. "
                    "Put both on the same grid, in the same order."
                )
    return positions


def cells_of(grid: Grid, field: Field, data: xr.DataArray) -> Array:
    """The model's number for each cell of `data`, in the model's order of dimensions."""
    absent = [dim for dim in field.dims if dim not in data.dims]
    if absent:
        raise ValueError(
            f"The data lacks the dimensions {absent} of the fitted grid; it has {list(data.dims)}. "
            "Rename or restore them."
        )
    positions = _indexers(grid, field, data, "the data")
    return field.cell_numbers[np.ix_(*(positions[dim] for dim in field.dims))]


def on_cells(grid: Grid, labelled: xr.DataArray | xr.Dataset, what: str) -> Array:
    """A value for every cell, from an array on some of the space dimensions."""
    parts = []
    for field in grid.fields:
        if isinstance(labelled, xr.Dataset) and field.name not in labelled.data_vars:
            raise ValueError(f"The Dataset of {what} lacks the variable {field.name!r}. Add it.")
        other = labelled[field.name] if isinstance(labelled, xr.Dataset) else labelled
        extra = [dim for dim in other.dims if dim not in field.dims]
        if extra:
            raise ValueError(
                f"The {what} have the dimensions {extra}, which are not among the space "
                f"dimensions {list(field.dims)}. Drop or rename them; for variables on different "
                f"grids, pass a Dataset of {what}."
            )
        positions = _indexers(grid, field, other, f"the {what}")
        ordered = other.variable.to_base_variable().compute()
        ordered = ordered.isel({dim: np.argsort(position) for dim, position in positions.items()})
        parts.append(
            ordered.set_dims(dict(zip(field.dims, field.shape, strict=True))).values.ravel()
        )
    return np.concatenate(parts)
