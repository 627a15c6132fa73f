"""Copy, name and attach coordinates, whatever their kind."""

import copy
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

# Attributes that name other variables.
_LINKS = (
    "bounds",
    "climatology",
    "edges",
    "formula_terms",
    "cell_measures",
    "ancillary_variables",
    "coordinates",
    "grid_mapping",
)
_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")
_PURE_NUMBER = ("unitless", "dimensionless", "none", "-", "n/a", "fraction")


def linked_names(text: Any, key: str) -> list[str]:
    """The variables that such an attribute names. A word with a colon is a role, or a mapping."""
    words = str(text or "").replace(":", ": ").split()
    if key == "grid_mapping":
        return [word.rstrip(":") for word in words if word.endswith(":")] or words
    return [word for word in words if not word.endswith(":")]


def is_grid_mapping(attrs: Mapping[Any, Any]) -> bool:
    return "grid_mapping_name" in attrs or "crs_wkt" in attrs


def without_broken_links(attrs: Mapping[Any, Any], present: Collection[Hashable]) -> dict[Any, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if key not in _LINKS or all(name in present for name in linked_names(value, key))
    }


def without_ranges(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in _RANGES}


def coords_within(obj: xr.DataArray | xr.Dataset, dims: Collection[Hashable]) -> xr.Dataset:
    """The coordinates that lie on `dims` alone, scalars included."""
    coords = obj.coords.to_dataset()
    return coords.drop_vars(
        [n for n, c in coords.variables.items() if not set(c.dims) <= set(dims)]
    )


def detached(coords: xr.Dataset) -> xr.Dataset:
    """A copy in memory that shares nothing with the caller's and has no encoding."""
    coords = coords.compute().copy(deep=True)
    for variable in coords.variables.values():
        variable.encoding = {}
    return coords


def free_name(wanted: str, taken: Collection[Hashable]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def labelled(
    values: Any,
    dims: Iterable[Hashable],
    coords: Sequence[xr.Dataset],
    name: Hashable,
    attrs: Mapping[str, Any],
) -> xr.DataArray:
    """A new array with copies of `coords`.

    Where names clash, a scalar gives way to any other coordinate, and otherwise the first wins.
    """
    array = xr.DataArray(values, dims=tuple(dims), attrs=copy.deepcopy(dict(attrs)))
    spanning = {n for group in coords for n, variable in group.variables.items() if variable.ndim}
    for group in coords:
        clashing = [
            each
            for each, variable in group.variables.items()
            if each in array.coords or (not variable.ndim and each in {*spanning, *array.dims})
        ]
        group = (group.drop_vars(clashing) if clashing else group).copy(deep=True)
        for variable in group.variables.values():
            variable.encoding = {}
        array = array.assign_coords(group.coords)
    for variable in (array.variable, *array.coords.variables.values()):
        variable.attrs = without_broken_links(variable.attrs, array.coords)
    array.name = name
    return array


def label_text(label: Any) -> str:
    """Short: no trailing digits, and no midnight."""
    return (
        f"{label:g}"
        if isinstance(label, float | np.floating)
        else str(label).removesuffix(" 00:00:00")
    )


def described(long_name: str, units: str | None, grid_mapping: str | None = None) -> dict[str, str]:
    attrs = {"long_name": long_name, "units": units, "grid_mapping": grid_mapping}
    return {key: value for key, value in attrs.items() if value is not None}


def units_in(attrs: Mapping[Any, Any]) -> str | None:
    units = str(attrs.get("units", "")).strip()
    return (
        None
        if not units or attrs["units"] is None
        else "1"
        if units.lower() in _PURE_NUMBER
        else units
    )


def units_power(units: str | None, power: int | None) -> str | None:
    if power is None:  # the units are mixed
        return None
    if power == 0 or units == "1":
        return "1"
    if not units or power == 1:
        return units or None
    units = units.split(" since ")[0]
    return f"{units}^{power}" if units.isalpha() else f"({units})^{power}"


def units_product(left: str | None, right: str | None, power: int) -> str | None:
    """(left * right) ** power."""
    if left is None or right is None:
        return None
    if left == right:
        return units_power(left, 2 * power)
    return " ".join(str(units_power(each, power)) for each in (left, right) if each != "1")
