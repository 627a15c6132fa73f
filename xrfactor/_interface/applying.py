"""Apply a model to labelled data. The model is reordered to suit the data, never the reverse."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array, warn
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
from xrfactor._linalg.regression import least_squares
from xrfactor._passes import chunks
from xrfactor._passes.rows import Rows
from xrfactor._passes.rowwise import expand_rows
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import MERGED_TILE

_LARGEST_EAGER_FIELD = 2**31  # bytes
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
        """With what was taken from the rows put back."""
        if self.design is None:
            return values
        taken = self.rows.expand(self.design, self.state.estimate.slopes)
        return [each + part for each, part in zip(values, taken, strict=True)]

    @property
    def lead_coords(self) -> xr.Dataset:
        return coords_within(self.arrays[0], self.lead)

    def factors(self) -> Any:
        return self.rows.reduce(self.state.estimate.projection, least_squares, self.state.n_factors)

    def score(self) -> Score:
        return self.state.estimate.covariance.score(self.rows, self.state.estimate.mean)

    def by_row(self, values: Any, name: str, long_name: str) -> xr.DataArray:
        return labelled(values, self.lead, [self.lead_coords], name, described(long_name, "1"))

    def like_data(self, values: list[Any], name: str | None, power: int = 1) -> Any:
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
    """Unless it is `as_fitted`, the data may be any quantity on the grid."""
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
                "mend its units attribute."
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
    source = Source(bare, np.arange(math.prod(shape)).reshape(shape))
    return Matched(
        state, arrays, leads[0], bare, Rows(source, cells), place_in_bounds(data, state.time.dim)
    )


def terms_along(
    state: State,
    array: xr.DataArray,
    lead: Sequence[Hashable],
    at: Callable[[When], Array],
    place: float | None,
) -> Array:
    """What `at` gives at the array's times, (*lead, terms)."""
    time = state.time
    coords = coords_within(array, lead)
    if time.dim in coords.variables and time.dim not in lead and coords[time.dim].ndim:
        (dim,) = coords[time.dim].dims  # as after stacking, or selecting with an array
    else:
        dim = time.dim
    stamps = stamps_along(coords, time.dim, time.pairing)
    stamps = None if stamps is None else replace(stamps, place=place)
    when = When(stamps, array.sizes.get(dim, 1), coords.indexes.get(time.member_dim))
    design = xr.Variable((time.member_dim, dim, _TERM), at(when))
    design = design.squeeze([each for each in design.dims[:2] if design.sizes[each] == 1])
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


def anomalies(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Matched:
    """The data less its trend, cycle and regressors, but with its mean."""
    matched = match(state, data)
    design = design_along(state, matched.arrays[0], matched.lead, regressors, matched.place)
    if design is None:
        return matched
    rows = matched.rows
    design = rows.by_row(design)
    parts = zip(rows.source.arrays, rows.expand(design, state.estimate.slopes), strict=True)
    left = tuple(values - each for values, each in parts)
    return replace(
        matched, rows=replace(rows, source=replace(rows.source, arrays=left)), design=design
    )


def transform(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> xr.DataArray:
    matched = anomalies(state, data, regressors)
    if state.mode in matched.lead:
        raise ValueError(f"The data has a dimension {state.mode!r}, as the factors do. Rename it.")
    return state.label_factors(matched.factors(), matched.lead, matched.lead_coords)


def _common_part(matched: Matched) -> list[Any]:
    """The factors times the patterns, for each variable."""
    return matched.rows.expand(matched.factors(), matched.state.estimate.patterns)


def reconstruct(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Any:
    matched = anomalies(state, data, regressors)
    parts = zip(_common_part(matched), matched.rows.cells, strict=True)
    fitted = [common + state.estimate.mean[cells] for common, cells in parts]
    return matched.like_data(matched.restored(fitted), "reconstruction")


def residuals(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Any:
    matched = anomalies(state, data, regressors)
    rows = matched.rows
    parts = zip(rows.source.arrays, _common_part(matched), rows.cells, strict=True)
    left = [values - state.estimate.mean[cells] - common for values, common, cells in parts]
    return matched.like_data(left, "residuals")


def apply_precision(state: State, field: xr.DataArray | xr.Dataset) -> Any:
    matched = match(state, field, as_fitted=False)
    solved = state.estimate.covariance.solve(matched.rows)
    return matched.like_data(solved, "precision_times_field", -1)


def _chosen_modes(state: State, factors: xr.DataArray) -> tuple[xr.DataArray, Array]:
    """The factors with a dimension of modes, and the positions of those modes."""
    mode = state.mode
    r = state.n_factors
    if mode not in factors.coords:
        if factors.sizes.get(mode) != r:
            raise ValueError(
                f"The factors need a {mode!r} coordinate, or a {mode!r} dimension of length {r}; "
                f"they have {dict(factors.sizes)}. Select modes with .sel({mode}=...)."
            )
        return factors, np.arange(r)
    factors = factors if mode in factors.dims else factors.expand_dims(mode)
    positions = pd.RangeIndex(1, r + 1).get_indexer(factors.indexes[mode])
    if (positions < 0).any() or len(set(positions)) < len(positions):
        raise ValueError(
            f"The factors have the modes {factors[mode].values.tolist()}, but the model's modes "
            f"are 1 to {r}. Give each of those at most once."
        )
    return factors, positions


def inverse_transform(
    state: State, factors: xr.DataArray, regressors: Any = None, *, lazy: bool = False
) -> Any:
    if not isinstance(factors, xr.DataArray):
        raise TypeError(f"factors must be a DataArray, not {type(factors).__name__}.")
    factors, modes = _chosen_modes(state, without_quantities(factors))
    lead = [dim for dim in factors.dims if dim != state.mode]
    (series,) = bare_arrays([factors], lead, [[state.mode]])
    coords = coords_within(factors, lead).drop_vars(state.grid.name("step"), errors="ignore")
    estimate = state.estimate
    design = design_along(state, factors, lead, regressors, place=None)
    maps = estimate.patterns.T[modes]
    if design is not None:
        series = np.concatenate([series, design], axis=-1)
        maps = np.vstack([maps, estimate.slopes.T])
    n_bytes = 8 * math.prod(series.shape[:-1]) * len(estimate.mean)
    if not isinstance(series, da.Array) and (lazy or n_bytes > _LARGEST_EAGER_FIELD):
        rows = chunks.split(chunks.whole(series.shape[:-1]), MERGED_TILE / 2 / len(estimate.mean))
        series = da.from_array(series, (*rows, -1))

    def make(field: Field) -> xr.DataArray:
        if clash := [dim for dim in lead if dim in field.dims]:
            raise ValueError(f"The factors have the grid's own dimensions {clash}. Rename them.")
        space = None
        if isinstance(series, da.Array):
            height = max(chunks.largest(series.chunks[:-1]), 1)
            space = chunks.split(chunks.whole(field.shape), MERGED_TILE / 2 / height)
        values = expand_rows(series, field.unflatten(maps), space)
        values = values + field.unflatten(estimate.mean)
        every = [coords, state.grid.coords_of(field)]
        attrs = field.attrs("reconstruction", 1)
        return field.in_layout(
            labelled(values, (*lead, *field.dims), every, "reconstruction", attrs)
        )

    return state.grid.collect(make)
