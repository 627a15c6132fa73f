"""Which variables of a Dataset are fields, and which only describe them."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._labels.angles import is_angle
from xrfactor._labels.coords import is_grid_mapping, linked_names
from xrfactor._labels.time.finding import holds_dates
from xrfactor._warnings import DataWarning, warn

# By the attribute that names them. Those of the first kind are left out without a word.
_STRUCTURAL = ("bounds", "climatology", "grid_mapping", "coordinates")
_DESCRIPTIVE = {
    "cell_measures": "a cell measure",
    "ancillary_variables": "ancillary",
    "formula_terms": "a formula term",
}
_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")
_STANDARD_NAMES = {
    "a cell measure": r"cell_(area|thickness)$|ocean_volume$",
    "a flag": r".*(status|quality)_flag$",
    "ancillary": r"\w+ +(standard_error|number_of_observations|detection_minimum)$",
}
# What CESM, WRF, MOM, MITgcm and their kin write beside each step.
_BOOKKEEPING = re.compile(
    r"(mc)?date(sec)?|(date|time)_written|[mn][cds](sec|cur|base)|n?steph?|[in]?time_?step|iter(ation)?"
    r"|x?times?|average_(t1|t2|dt)|time_(centered|instant)|year|month|day|hour"
)


def _linked(dataset: xr.Dataset, key: str) -> set[str]:
    return {
        word
        for name, variable in dataset.variables.items()
        for word in linked_names(variable.attrs.get(key) or variable.encoding.get(key), key)
        if word != name
    }


def _is_bookkeeping(name: Hashable, variable: xr.Variable, beside_maps: bool) -> bool:
    """Whether a series without space holds only dates or a step counter."""
    if variable.dtype.kind not in "biuf" or " since " in str(variable.attrs.get("units", "")):
        return beside_maps or holds_dates(variable)
    if not beside_maps:
        return False
    if _BOOKKEEPING.fullmatch(str(name).lower()):
        return True
    if variable.dtype.kind == "f" or variable.size < 3:
        return False
    steps = np.diff((variable := variable.compute()).values.astype(float))
    return bool(steps.all() and not np.ptp(steps)) or holds_dates(variable)


def _role(name: Hashable, variable: xr.Variable, links: dict[str, set[str]]) -> str | None:
    roles = [_DESCRIPTIVE[key] for key, names in links.items() if name in names]
    if any(key in variable.attrs for key in _FLAG_ATTRIBUTES):
        roles.append("a flag")
    standard = str(variable.attrs.get("standard_name", ""))
    roles += [role for role, pattern in _STANDARD_NAMES.items() if re.match(pattern, standard)]
    return roles[0] if roles else None


def fields_of(dataset: xr.Dataset, lead: Sequence[Hashable], dim: Hashable) -> list[xr.DataArray]:
    """The variables to fit. One warning names those that were left out for their meaning."""
    structural = set().union(*(_linked(dataset, key) for key in _STRUCTURAL))
    arrays = {
        name: array
        for name, array in dataset.data_vars.items()
        if dim in array.dims
        and name not in structural
        and not str(name).endswith(("_bnds", "_bounds"))
        and "grid_mapping_name" not in array.attrs
    }
    if not arrays:
        raise ValueError(f"The Dataset has no data variable along {dim!r}, so nothing to fit.")
    links = {key: _linked(dataset, key) for key in _DESCRIPTIVE}
    has_maps = any(set(array.dims) - set(lead) for array in arrays.values())
    left_out = {}
    for name, array in arrays.items():
        if role := _role(name, array.variable, links):
            left_out[name] = role
        elif set(array.dims) <= set(lead) and _is_bookkeeping(name, array.variable, has_maps):
            left_out[name] = "bookkeeping"
    if left_out and len(left_out) < len(arrays):  # with nothing else, they are what the user means
        listed = ", ".join(f"{name!r} ({role})" for name, role in left_out.items())
        warn(
            f"Left out what only describes the data: {listed}. To fit such a variable, rename it "
            "and drop its attributes.",
            DataWarning,
        )
        return [array for name, array in arrays.items() if name not in left_out]
    return list(arrays.values())


def _still(variable: xr.Variable, lead: Sequence[Hashable]) -> xr.Variable | None:
    """The variable without time and members, if its start, middle and end are the same."""
    own = [dim for dim in lead if dim in variable.dims]
    if len(own) == variable.ndim or not variable.size:
        return None
    first, *others = (
        variable.isel({dim: int(share * (variable.sizes[dim] - 1)) for dim in own}).compute()
        for share in ((0, 0.5, 1) if own else (0,))
    )
    return first if all(map(first.equals, others)) else None


def with_positions(data: Any, lead: Sequence[Hashable]) -> Any:
    """The data with latitudes, longitudes and grid mappings as coordinates, if constant."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    moved = {}
    for name, variable in variables.items():
        is_in_place = name in data.coords and not set(lead) & set(variable.dims)
        if is_in_place or name in data.dims:
            continue
        if is_angle(name, variable) and (still := _still(variable, lead)) is not None:
            moved[name] = still
        elif is_grid_mapping(variable.attrs):
            moved[name] = variable.isel({dim: 0 for dim in lead if variable.sizes.get(dim)})
    return data.drop_vars(list(moved)).assign_coords(moved) if moved else data
