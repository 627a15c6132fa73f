"""Here the data loses its labels, on its way down to the numerical layers."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xrfactor._arguments import flag, one_of
from xrfactor._labels.coords import coords_within, detached
from xrfactor._labels.grid import Grid, make_fields, make_grid
from xrfactor._labels.layouts import refuse_angles, refuse_leads_as_places, refuse_ragged
from xrfactor._labels.quantities import units_differ, without_quantities
from xrfactor._labels.time.axis import PAIRINGS, TimeAxis, read_time_axis
from xrfactor._labels.time.finding import find_time_dim
from xrfactor._labels.values import (
    Declared,
    declared,
    decoded,
    refuse_disjoint_variables,
    refuse_undecoded,
    warn_of_disjoint_slices,
)
from xrfactor._labels.variables import fields_of, with_positions
from xrfactor._labels.weights import Unweighable, cell_multipliers
from xrfactor._linalg.moments import Moments, Scaling, cell_moments
from xrfactor._passes import chunks, scheduler
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import MERGED_TILE
from xrfactor._statistics import checks
from xrfactor._statistics.forecast.arx import sampled_cells

LARGEST_LOADED = 2 * MERGED_TILE  # a larger variable that is still on disk is streamed
_SHORTEST_READ = 2**14  # bytes in a row on disk that make a read efficient


@dataclass(frozen=True, eq=False)
class Input:
    """The user's data, split into its values and its labels."""

    data: xr.DataArray | xr.Dataset
    source: Source
    grid: Grid
    time: TimeAxis
    declared: tuple[Declared, ...]  # for each variable
    weightless: Unweighable | None = None
    complaints: list[Hashable] = field(default_factory=list)  # variables that were warned of

    def scaled(self, weights: Any, standardize: Any) -> tuple["Input", Scaling]:
        multiplier, weightless = cell_multipliers(self.grid, without_quantities(weights))
        scaling = Scaling(multiplier, flag("standardize", standardize))
        fields = self.grid.fields
        has_unlike_units = any(
            units_differ(each.units or "", fields[0].units or "") for each in fields
        )
        if has_unlike_units and not scaling.standardize and not isinstance(weights, xr.Dataset):
            sizes = [math.prod(each.shape) for each in fields]
            scaling = replace(scaling, variable=np.repeat(np.arange(len(fields)), sizes))
        return replace(self, weightless=weightless), scaling

    def inspect(self, source: Source, moments: Moments) -> None:
        """Refuse, or warn of, what only the values can show."""
        checks.check_values(moments)
        if self.weightless is not None:
            self.weightless.refuse_on(moments.valid)
        for each, about in zip(self.grid.fields, self.declared, strict=True):
            refuse_undecoded(each, about, moments)
            if warn_of_disjoint_slices(each, source, moments):
                self.complaints.append(each.name)
        refuse_disjoint_variables(self.grid.fields, source, moments)

    def first_pass(self, source: Source) -> Moments:
        moments = cell_moments(Adjusted(source), sampled_cells(source.n_cells, source.n_rows))
        self.inspect(source, moments)
        return moments


def _is_in_memory(variable: xr.Variable) -> bool:
    """Two reads of a file give two arrays; two views of memory overlap."""
    corner = (slice(0, 1),) * variable.ndim
    return np.shares_memory(variable[corner].values, variable[corner].values)


def _file_chunks(variable: xr.Variable, lead: Sequence[Hashable]) -> chunks.Chunks:
    target = MERGED_TILE / variable.dtype.itemsize
    stored = variable.encoding.get("preferred_chunks") or {}
    if stored:
        sizes = tuple(stored.get(dim, -1) for dim in variable.dims)
        if all(isinstance(size, int) for size in sizes):
            merged = chunks.merge(da.core.normalize_chunks(sizes, variable.shape), target)
            return chunks.regular(merged)
    n_rows = math.prod(variable.sizes[dim] for dim in lead)
    if n_rows > min(variable.size / n_rows, MERGED_TILE / _SHORTEST_READ):
        return chunks.split(chunks.whole(variable.shape), target)
    # An unchunked file gives whole time series cheaply, which spares the Gram solver passes.
    space = [dim for dim in variable.dims if dim not in lead]
    cut = chunks.split(chunks.whole([variable.sizes[dim] for dim in space]), target / n_rows)
    by_dim = dict(zip(space, cut, strict=True))
    return tuple(by_dim.get(dim, (size,)) for dim, size in variable.sizes.items())


def _without_mask(dtype: Any, block: Any) -> Any:
    return np.ma.filled(block.astype(dtype, copy=False), np.nan)


def _bare(array: xr.DataArray, lead: Sequence[Hashable], space: Sequence[Hashable]) -> Any:
    variable = array.variable.to_base_variable()
    if variable.dtype.kind not in "biuf":
        kind = "complex" if variable.dtype.kind == "c" else "text, dates or objects"
        name = "" if array.name is None else f" {array.name!r}"
        raise TypeError(
            f"The data{name} must be real numbers, but is {kind} ({variable.dtype}). Convert it "
            "with .astype(float), take .real, or leave that variable out."
        )
    if variable.chunks is not None and not {"source", "preferred_chunks"} & set(array.encoding):
        # Blocks that no reader of xarray's made may be masked arrays, whatever dask believes.
        dtype = np.result_type(variable.dtype, np.float32)
        meta = np.empty((0,) * variable.ndim, dtype)
        variable = xr.Variable(
            variable.dims, da.map_blocks(partial(_without_mask, dtype), variable.data, meta=meta)
        )
    elif variable.chunks is None:
        if variable.nbytes > LARGEST_LOADED and not _is_in_memory(variable):
            cut = _file_chunks(variable, lead)
            variable = variable.chunk(dict(zip(variable.dims, cut, strict=True)))
        else:
            # Indexing first keeps a file's values out of the caller's cache.
            variable = xr.Variable(variable.dims, variable[...].values)
    data = variable.transpose(*lead, *space).data
    if isinstance(data, da.Array) and any(0 in sizes and len(sizes) > 1 for sizes in data.chunks):
        data = data.rechunk(tuple(tuple(filter(None, sizes)) or (0,) for sizes in data.chunks))
    return data


def bare_arrays(
    arrays: Sequence[xr.DataArray], lead: Sequence[Hashable], spaces: Sequence[Sequence[Hashable]]
) -> tuple[Any, ...]:
    """Views shaped (*lead, *space): all numpy, or all dask if any is lazy."""
    bare = [_bare(array, lead, space) for array, space in zip(arrays, spaces, strict=True)]
    if any(isinstance(each, da.Array) for each in bare):
        return tuple(map(da.asarray, bare))
    return tuple(bare)


def require_xarray(data: Any) -> None:
    if isinstance(data, xr.DataTree):
        raise TypeError('data is a DataTree. Pass one of its nodes: tree["name"].to_dataset().')
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"data must be an xarray DataArray or Dataset, not {type(data).__name__}. "
            "Wrap it in xr.DataArray with the names of its dimensions."
        )
    if any(math.isnan(size) for size in data.sizes.values()):
        raise ValueError(
            "The data's dask chunks are of unknown size. Call compute_chunk_sizes() on the dask "
            "array before you wrap it."
        )
    arrays = data.values() if isinstance(data, xr.Dataset) else [data]
    if any(each.chunks is not None and not hasattr(each.data, "magnitude") for each in arrays):
        scheduler.require_task_graphs()


def read_input(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable | None,
    member_dim: Hashable | None,
    pairing: str,
    progress: bool | None = False,
    cache: bool | None = None,
) -> Input:
    require_xarray(data)
    arrays = list(data.values()) if isinstance(data, xr.Dataset) else [data]
    if any(each.chunks is not None for each in arrays):
        scheduler.refuse_asynchronous_client()
    pairing = one_of("pairing", pairing, PAIRINGS)
    tracker = Progress(None if progress is None else flag("progress", progress))
    cache = None if cache is None else flag("cache", cache)
    data = decoded(data)
    refuse_ragged(data)
    dim = find_time_dim(data, dim, member_dim)
    lead = (dim,) if member_dim is None else (member_dim, dim)
    data = with_positions(data, lead)
    arrays = fields_of(data, lead, dim) if isinstance(data, xr.Dataset) else [data]
    for array in arrays:
        if member_dim is not None and member_dim not in array.dims:
            raise ValueError(
                f"The variable {array.name!r} lacks member_dim={member_dim!r}. Broadcast it over "
                "the members, or leave it out."
            )
        if not array.size:
            raise ValueError(f"The data is empty: {dict(array.sizes)}. Check the selection.")
        refuse_angles(array)
        refuse_leads_as_places(array, dim)
    time, row_of = read_time_axis(data, dim, member_dim, pairing)
    time.warn_if_doubtful()
    fields = make_fields(arrays, time.dims)
    coords = detached(coords_within(data, {dim for field in fields for dim in field.dims}))
    return Input(
        data,
        Source(
            bare_arrays(arrays, time.dims, [field.dims for field in fields]),
            row_of,
            tracker,
            cache=cache,
            is_persisted=all(
                a.chunks is not None and scheduler.is_persisted(a.data) for a in arrays
            ),
        ),
        make_grid(fields, coords, time.coords, isinstance(data, xr.Dataset)),
        time,
        tuple(map(declared, arrays)),
    )
