"""New data, matched to a model's grid and to its baseline's terms."""

import math
from collections.abc import Callable, Hashable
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
from xrfactor._labels.quantities import units_differ
from xrfactor._labels.regressors import When
from xrfactor._labels.state import State
from xrfactor._labels.time.align import Aligned, align, time_name
from xrfactor._labels.values import decoded
from xrfactor._passes.progress import Progress
from xrfactor._passes.rows import Rows
from xrfactor._passes.source import Source

_TERM = ("term",)  # no dimension of the data has this name


@dataclass(frozen=True, eq=False)
class Matched:
    """Data on the model's grid. Every dimension that is not space is a leading one."""

    state: State
    arrays: list[xr.DataArray]
    lead: tuple[Hashable, ...]
    values: tuple[Any, ...]  # of each array, (*lead, *space)
    rows: Rows
    steps: Aligned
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

    def require_steps_of_cycle(self) -> None:
        if (baseline := self.state.baseline) is not None:
            baseline.require_steps_of_cycle(self.state.time, _when_of_steps(self.steps))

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


def time_name_in(state: State, data: xr.DataArray | xr.Dataset) -> Hashable:
    """What the data calls its time."""
    field = state.grid.fields[0]
    array = _variable(data, field, len(state.grid.fields))
    return time_name(state.time, array, [dim for dim in array.dims if dim not in field.dims])


def match(state: State, data: xr.DataArray | xr.Dataset, *, as_fitted: bool = True) -> Matched:
    """Put data on the model's grid. Unless it is `as_fitted`, it may be any quantity."""
    require_xarray(data)
    fields = state.grid.fields
    data = decoded(data, {field.name: field.units for field in fields} if as_fitted else None)
    arrays = [_variable(data, field, len(fields)) for field in fields]
    both = list(zip(fields, arrays, strict=True))
    for field, array in both if as_fitted else ():
        if units_differ(field.units, units := units_in(array.attrs)):
            raise ValueError(
                f"The data is in {units!r}, and the model in {field.units!r}. Convert it, or if "
                f"those are the same, use .assign_attrs(units={field.units!r})."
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
    steps = align(state.time, arrays[0], leads[0], data)
    return Matched(state, arrays, leads[0], bare, Rows(source, cells), steps)


def _when_of_steps(steps: Aligned) -> When:
    """The steps, flattened."""
    members = steps.array.indexes.get(steps.fitted.member_dim)
    return When(steps.stamps, math.prod(steps.sizes.values()), members)


def terms_along(steps: Aligned, at: Callable[[When], Array]) -> Array:
    """What `at` gives at the array's times, (*lead, terms)."""
    time = steps.fitted
    array = steps.array
    along = steps.sizes
    values = at(_when_of_steps(steps))
    values = values.reshape(len(values), *along.values(), values.shape[-1])
    design = xr.Variable((time.member_dim, *along, _TERM), values)
    design = design.squeeze([each for each in design.dims[:-1] if design.sizes[each] == 1])
    if time.member_dim in design.dims and array.sizes.get(time.member_dim) != design.shape[0]:
        raise ValueError(
            f"The regressors differ along {time.member_dim!r}, and the data lacks those members. "
            "Pass regressors= for the members that it has."
        )
    sizes = {each: array.sizes[each] for each in steps.lead}
    return design.set_dims(sizes | {_TERM: design.shape[-1]}).values


def design_along(state: State, steps: Aligned, regressors: Any) -> Any:
    """The centred terms at the array's times, (*lead, terms); None if the model has none."""
    if state.baseline is None and regressors is None:
        return None
    return terms_along(steps, partial(state.design_at, regressors=regressors))
