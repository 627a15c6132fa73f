"""New data, matched to a model's grid and to its baseline's terms."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._covariance.protocol import Score
from xrfactor._labels.coords import coords_within, described, labelled, units_in, without_ranges
from xrfactor._labels.grid import Field
from xrfactor._labels.ingest import bare_arrays, require_xarray
from xrfactor._labels.matching import cells_of
from xrfactor._labels.quantities import units_differ, without_quantities
from xrfactor._labels.regressors import When
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import stamps_along
from xrfactor._labels.time.bounds import place_in_bounds
from xrfactor._labels.values import warn_if_packed
from xrfactor._passes.progress import Progress
from xrfactor._passes.rows import Rows
from xrfactor._passes.source import Source
from xrfactor._warnings import DataWarning, warn

_START = "forecast_reference_time"  # its CF standard name
_TERM = ("term",)  # no dimension of the data has this name


@dataclass(frozen=True, eq=False)
class Matched:
    """Data on the model's grid. Every dimension that is not space is a leading one."""

    state: State
    arrays: list[xr.DataArray]
    lead: tuple[Hashable, ...]
    values: tuple[Any, ...]  # of each array, (*lead, *space)
    rows: Rows
    place: float | None  # of its stamps in their bounds
    design: Any = None  # (*lead, terms), if their part was taken from the rows

    def restored(self, values: list[Any]) -> list[Any]:
        """The values, with what was taken from the rows put back."""
        if self.design is None:
            return values
        taken = self.rows.expand(self.design, self.state.estimate.slopes)
        return [each + part for each, part in zip(values, taken, strict=True)]

    @property
    def lead_coords(self) -> xr.Dataset:
        return coords_within(self.arrays[0], self.lead)

    def score(self) -> Score:
        return self.state.estimate.covariance.score(self.rows, self.state.estimate.mean)

    def distance(self) -> Any:
        return self.state.estimate.covariance.distance(self.rows, self.state.estimate.mean)

    def by_row(self, values: Any, name: str, long_name: str) -> xr.DataArray:
        return labelled(values, self.lead, [self.lead_coords], name, described(long_name, "1"))

    def label_like_data(self, values: list[Any], name: str | None, power: int = 1) -> Any:
        """Label one array for each variable. Without a name, each stands for the data itself."""
        grid = self.state.grid

        def make(field: Field) -> xr.DataArray:
            i = grid.fields.index(field)
            array = self.arrays[i]
            dims = (*self.lead, *field.dims)
            attrs = without_ranges(array.attrs)
            if name is not None:
                is_other = units_differ(field.units, units_in(array.attrs))
                attrs = field.attrs(
                    name.replace("_", " "), None if is_other and power < 0 else power
                )
            elif field.grid_mapping:
                attrs.setdefault("grid_mapping", field.grid_mapping)
            coords = [array.coords.to_dataset(), grid.mappings_of(field)]
            return labelled(values[i], dims, coords, name or array.name, attrs).transpose(
                *array.dims
            )

        return grid.collect(make)


def _variable(data: xr.DataArray | xr.Dataset, field: Field, n_fields: int) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        if field.name not in data.data_vars:
            raise ValueError(
                f"The Dataset lacks the fitted variable {field.name!r}; it has "
                f"{list(data.data_vars)}. Add or rename it."
            )
        data = data[field.name]
    elif n_fields > 1:
        raise TypeError("The model was fitted to a Dataset. Pass a Dataset of the same variables.")
    sizes = zip(field.dims, field.shape, strict=True)
    squeezed = [dim for dim, size in sizes if size == 1 and dim not in data.dims]
    return data.expand_dims(squeezed) if squeezed else data


def match(state: State, data: xr.DataArray | xr.Dataset, *, as_fitted: bool = True) -> Matched:
    """Put data on the model's grid. Unless it is `as_fitted`, it may be any quantity."""
    require_xarray(data)
    fields = state.grid.fields
    data = without_quantities(
        data, {field.name: field.units for field in fields} if as_fitted else None
    )
    arrays = [_variable(data, field, len(fields)) for field in fields]
    both = list(zip(fields, arrays, strict=True))
    for field, array in both if as_fitted else ():
        warn_if_packed(array)
        if units_differ(field.units, units := units_in(array.attrs)):
            warn(
                f"The data is in {units!r}, and the model in {field.units!r}. Convert it, or "
                "mend its units attribute.",
                DataWarning,
            )
    cells = [cells_of(state.grid, field, array) for field, array in both]
    leads = [tuple(dim for dim in array.dims if dim not in field.dims) for field, array in both]
    if len(set(map(frozenset, leads))) > 1:
        raise ValueError(
            f"Apart from their grids, the variables must have the same dimensions, not {leads}. "
            "Broadcast them against each other."
        )
    bare = bare_arrays(arrays, leads[0], [field.dims for field in fields])
    shape = bare[0].shape[: len(leads[0])]
    source = Source(bare, np.arange(math.prod(shape)).reshape(shape), Progress(None))
    return Matched(
        state, arrays, leads[0], bare, Rows(source, cells), place_in_bounds(data, state.time.dim)
    )


def _period_of(coords: xr.Dataset, dim: Hashable) -> xr.Variable | None:
    """The time from a forecast's start to each value, if `dim` is a start as in cfgrib."""
    if dim not in coords.variables:
        return None
    start = coords.variables[dim]
    is_named_start = start.attrs.get("standard_name") == _START
    for name, each in coords.variables.items():
        is_valid_time = name == "valid_time" or each.attrs.get("standard_name") == "time"
        is_of_forecast = is_named_start or each.ndim > start.ndim
        are_dates = each.dtype.kind == start.dtype.kind and start.dtype.kind in "MO"
        if name != dim and is_valid_time and is_of_forecast and are_dates:
            return each.to_base_variable() - start.to_base_variable()
    periods = (each for each in coords.variables.values() if each.dtype.kind == "m")
    return next(periods, None) if is_named_start else None


def _at_valid_times(state: State, coords: xr.Dataset) -> xr.Variable | None:
    """A forecast's valid times, less the period of the fitted data, if that was one too."""
    dim = state.time.dim
    if (period := _period_of(coords, dim)) is None or not period.size:
        return None
    if (fitted := _period_of(state.time.coords, dim)) is not None:
        period = period - fitted.values.flat[0]
    if not period.values.astype(bool).any():
        return None
    return coords.variables[dim].to_base_variable() + period


def steps_of(
    state: State, array: xr.DataArray, lead: Sequence[Hashable], place: float | None
) -> tuple[When, dict[Hashable, int]]:
    """The array's time steps, flattened, and the dimensions that they lie along.

    Those may be others than time, as after stacking, or for a hindcast's ``valid_time``.
    """
    time = state.time
    coords = coords_within(array, lead)
    members = coords.indexes.get(time.member_dim)
    name = time.dim if time.dim in (*lead, *coords.variables) else state.valid_time
    sizes: dict[Hashable, int] = {time.dim: array.sizes.get(time.dim, 1)}
    variable = _at_valid_times(state, coords)
    if variable is None and (name != time.dim or name not in lead):
        variable = coords.variables.get(name)
    if variable is not None:
        sizes = dict(variable.sizes)
        labels = variable.to_index() if variable.ndim == 1 else variable.values.ravel()
        coords = xr.Dataset(coords={time.dim: (time.dim, labels, variable.attrs)})
    stamps = stamps_along(coords, time.dim, time.pairing, place)
    return When(stamps, math.prod(sizes.values()), members), sizes


def terms_along(
    state: State,
    array: xr.DataArray,
    lead: Sequence[Hashable],
    at: Callable[[When], Array],
    place: float | None,
) -> Array:
    """What `at` gives at the array's times, (*lead, terms)."""
    time = state.time
    when, along = steps_of(state, array, lead, place)
    values = at(when)
    values = values.reshape(len(values), *along.values(), values.shape[-1])
    design = xr.Variable((time.member_dim, *along, _TERM), values)
    design = design.squeeze([each for each in design.dims[:-1] if design.sizes[each] == 1])
    if time.member_dim in design.dims and array.sizes.get(time.member_dim) != design.shape[0]:
        raise ValueError(
            f"The regressors differ along {time.member_dim!r}, and the data lacks those members. "
            "Pass regressors= for the members that it has."
        )
    sizes = {each: array.sizes[each] for each in lead}
    return design.set_dims(sizes | {_TERM: design.shape[-1]}).values


def design_along(
    state: State,
    array: xr.DataArray,
    lead: Sequence[Hashable],
    regressors: Any,
    place: float | None,
) -> Any:
    """The centred terms at the array's times, (*lead, terms); None if the model has none."""
    if state.baseline is None and regressors is None:
        return None
    return terms_along(state, array, lead, partial(state.design_at, regressors=regressors), place)
