"""The cells of the data. Here results regain their labels."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import (
    coords_within,
    described,
    free_name,
    is_grid_mapping,
    labelled,
    linked_names,
    units_in,
    units_power,
)


@dataclass(frozen=True, eq=False)
class Field:
    """One variable. Its cells are columns offset, offset + 1, ... of the matrix, in C order."""

    name: Hashable
    dims: tuple[Hashable, ...]  # of space
    shape: tuple[int, ...]
    layout: tuple[Hashable, ...]  # every dimension, in the input's order
    units: str | None
    offset: int
    grid_mapping: str | None = None

    def attrs(self, long_name: str, power: int | None) -> dict[str, str]:
        """The attributes of a map that has this variable's units to some power."""
        return described(long_name, units_power(self.units, power), self.grid_mapping)

    @property
    def columns(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))

    @property
    def cell_numbers(self) -> Array:
        return np.arange(self.columns.start, self.columns.stop).reshape(self.shape)

    def unflatten(self, values: Array) -> Array:
        """(..., all cells) to (..., *space)."""
        return values[..., self.columns].reshape(values.shape[:-1] + self.shape)

    def in_layout(self, array: xr.DataArray) -> xr.DataArray:
        """The array with its dimensions in the input's order, and any others first."""
        return array.transpose(..., *(dim for dim in self.layout if dim in array.dims))


@dataclass(frozen=True, eq=False)
class Grid:
    """The variables and coordinates that the columns of the matrix stand for."""

    fields: tuple[Field, ...]
    coords: xr.Dataset  # on the space dimensions, and scalars
    is_dataset: bool
    taken: frozenset[Hashable]  # names that the input uses for dimensions and their coordinates

    def name(self, wanted: str) -> str:
        """Our name for a new dimension or coordinate."""
        return free_name(wanted, self.taken)

    @cached_property
    def _coords_by_field(self) -> dict[Hashable, xr.Dataset]:
        return {field.name: coords_within(self.coords, field.dims) for field in self.fields}

    def coords_of(self, field: Field) -> xr.Dataset:
        return self._coords_by_field[field.name]

    def mappings_of(self, field: Field) -> xr.Dataset:
        """The coordinates that describe its projection."""
        scalars = coords_within(self.coords, ())
        names = linked_names(field.grid_mapping, "grid_mapping")
        return scalars.drop_vars([name for name in scalars.variables if name not in names])

    @property
    def common_units(self) -> str | None:
        units = {field.units for field in self.fields}
        return units.pop() if len(units) == 1 else None

    def field(self, variable: Hashable | None) -> Field:
        names = [field.name for field in self.fields]
        if variable is None and len(names) == 1:
            return self.fields[0]
        if variable is None or variable not in names:
            raise ValueError(f"Name one of the model's variables {names}, not {variable!r}.")
        return self.fields[names.index(variable)]

    def collect(self, make: Callable[[Field], xr.DataArray]) -> Any:
        """A DataArray, or for a fit to a Dataset, a Dataset of the variables."""
        if not self.is_dataset:
            return make(self.fields[0])
        parts = [make(field).to_dataset(name=field.name) for field in self.fields]
        result = parts[0]
        for part in parts[1:]:
            # Shared coordinates are copies of one another: no alignment, whatever the options.
            result = result.merge(part, compat="override", join="exact", combine_attrs="override")
        return result

    def label(
        self,
        values: Array,
        name: str,
        long_name: str,
        power: int | None,
        dims: Sequence[Hashable] = (),
        coords: Sequence[xr.Dataset] = (),
        as_input: bool = False,
    ) -> Any:
        """Label `values` (*dims, all cells), which are in the data's units to some power."""

        def make(field: Field) -> xr.DataArray:
            attrs = field.attrs(long_name, power)
            every = [*coords, self.coords_of(field)]
            array = labelled(
                field.unflatten(values).copy(), (*dims, *field.dims), every, name, attrs
            )
            return field.in_layout(array) if as_input else array

        return self.collect(make)

    def label_pair(
        self,
        values: Any,
        first: Field,
        second: Field,
        name: str,
        attrs: dict[str, str],
        dims: Sequence[Hashable] = (),
        coords: Sequence[xr.Dataset] = (),
    ) -> xr.DataArray:
        """Label `values` (*dims, *first's space, *second's space)."""
        other = self.coords_of(second)
        other = other.drop_vars([n for n, variable in other.variables.items() if not variable.ndim])
        twins: dict[Hashable, Hashable] = {}
        for each in dict.fromkeys([*second.dims, *other.variables]):
            twins[each] = free_name(f"{each}_2", {*self.taken, *twins.values()})
        other = other.rename(
            {k: v for k, v in twins.items() if k in other.variables or k in other.dims}
        )
        all_dims = (*dims, *first.dims, *(twins[dim] for dim in second.dims))
        attrs = attrs | described(attrs["long_name"], None, first.grid_mapping)
        return labelled(values, all_dims, [*coords, other, self.coords_of(first)], name, attrs)


def _grid_mapping(array: xr.DataArray) -> str | None:
    """The link to its projection. Arithmetic may have lost the link and kept the coordinate."""
    mappings = [str(name) for name, each in array.coords.items() if is_grid_mapping(each.attrs)]
    link = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    return str(link) if link else mappings[0] if len(mappings) == 1 else None


def make_fields(arrays: Sequence[xr.DataArray], lead: Sequence[Hashable]) -> tuple[Field, ...]:
    spaces = [tuple(dim for dim in array.dims if dim not in lead) for array in arrays]
    shapes = [
        tuple(array.sizes[dim] for dim in dims) for array, dims in zip(arrays, spaces, strict=True)
    ]
    offsets = itertools.accumulate(map(math.prod, shapes), initial=0)
    return tuple(
        Field(
            array.name, dims, shape, array.dims, units_in(array.attrs), offset, _grid_mapping(array)
        )
        for array, dims, shape, offset in zip(arrays, spaces, shapes, offsets, strict=False)
    )


def make_grid(
    fields: tuple[Field, ...], coords: xr.Dataset, time_coords: xr.Dataset, is_dataset: bool
) -> Grid:
    """Scalar coordinates reserve no name: where one clashes with a name of ours, it gives way."""
    taken: set[Hashable] = {dim for field in fields for dim in field.layout}
    for group in (coords, time_coords):
        taken |= {name for name, variable in group.variables.items() if variable.ndim}
    if is_dataset:
        taken |= {field.name for field in fields}
    return Grid(fields, coords, is_dataset, frozenset(taken))
