"""Here the data loses its labels, on its way down to the numerical layers."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xrfactor._labels.coords import coords_within, detached
from xrfactor._labels.grid import Grid, make_fields, make_grid
from xrfactor._labels.options import flag, one_of
from xrfactor._labels.time.axis import PAIRINGS, TimeAxis, find_time_dim, read_time_axis
from xrfactor._labels.weights import cell_multipliers
from xrfactor._linalg.moments import Scaling
from xrfactor._passes import chunks
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import MERGED_TILE

LARGEST_LOADED = 2 * MERGED_TILE  # a larger variable that is still on disk is streamed
_SHORTEST_READ = 2**14  # bytes in a row on disk that make a read efficient


@dataclass(frozen=True, eq=False)
class Input:
    """The user's data, split into its values and its labels."""

    source: Source
    grid: Grid
    time: TimeAxis
    fill_values: tuple[float, ...]  # declared in attributes, so not yet decoded

    def scaling(self, weights: Any, standardize: Any) -> Scaling:
        return Scaling(cell_multipliers(self.grid, weights), flag("standardize", standardize))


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
            return chunks.merge(da.core.normalize_chunks(sizes, variable.shape), target)
    n_rows = math.prod(variable.sizes[dim] for dim in lead)
    if n_rows > min(variable.size / n_rows, MERGED_TILE / _SHORTEST_READ):
        return chunks.split(chunks.whole(variable.shape), target)
    # An unchunked file gives whole time series cheaply, which spares the Gram solver passes.
    space = [dim for dim in variable.dims if dim not in lead]
    cut = chunks.split(chunks.whole([variable.sizes[dim] for dim in space]), target / n_rows)
    by_dim = dict(zip(space, cut, strict=True))
    return tuple(by_dim.get(dim, (size,)) for dim, size in variable.sizes.items())


def _bare(array: xr.DataArray, lead: Sequence[Hashable], space: Sequence[Hashable]) -> Any:
    variable = array.variable.to_base_variable()
    if variable.dtype.kind not in "biuf":
        kind = "complex" if variable.dtype.kind == "c" else "text, dates or objects"
        name = "" if array.name is None else f" {array.name!r}"
        raise TypeError(
            f"The data{name} must be real numbers, but is {kind} ({variable.dtype}). Convert it "
            "with .astype(float), take .real, or leave that variable out."
        )
    if variable.chunks is None:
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


def _variables(dataset: xr.Dataset, dim: Hashable) -> list[xr.DataArray]:
    """The variables that vary in time, less bounds, grid mappings and undecoded coordinates."""
    auxiliary = {
        word.rstrip(":")
        for variable in dataset.variables.values()
        for key in ("bounds", "climatology", "grid_mapping", "coordinates")
        for word in str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()
    }
    arrays = [
        array
        for name, array in dataset.data_vars.items()
        if dim in array.dims
        and name not in auxiliary
        and not str(name).endswith(("_bnds", "_bounds"))
        and "grid_mapping_name" not in array.attrs
    ]
    if not arrays:
        raise ValueError(f"The Dataset has no data variable along {dim!r}, so nothing to fit.")
    return arrays


def _is_uncompressed(array: xr.DataArray) -> bool:
    """Whether it comes straight from plain netCDF files. Arithmetic drops the encoding."""
    filters = ("zlib", "szip", "zstd", "bzip2", "blosc", "compression")
    return "zlib" in array.encoding and not any(map(array.encoding.get, filters))


def require_xarray(data: Any, name: str = "data") -> None:
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"{name} must be an xarray DataArray or Dataset, not {type(data).__name__}. "
            "Wrap it in xr.DataArray with the names of its dimensions."
        )


def read_input(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable | None,
    member_dim: Hashable | None,
    pairing: str,
    progress: bool | None = False,
    cache: bool | None = None,
) -> Input:
    require_xarray(data)
    pairing = one_of("pairing", pairing, PAIRINGS)
    tracker = Progress(None if progress is None else flag("progress", progress))
    cache = None if cache is None else flag("cache", cache)
    dim = find_time_dim(data, dim, member_dim)
    arrays = _variables(data, dim) if isinstance(data, xr.Dataset) else [data]
    for array in arrays:
        if member_dim is not None and member_dim not in array.dims:
            raise ValueError(
                f"The variable {array.name!r} lacks member_dim={member_dim!r}. Broadcast it over "
                "the members, or leave it out."
            )
        if not array.size:
            raise ValueError(f"The data is empty: {dict(array.sizes)}. Check the selection.")
    time, row_of = read_time_axis(data, dim, member_dim, pairing)
    time.warn_if_irregular()
    fields = make_fields(arrays, time.dims)
    coords = detached(coords_within(data, {dim for field in fields for dim in field.dims}))
    declared = (a.attrs.get(key, ()) for a in arrays for key in ("_FillValue", "missing_value"))
    return Input(
        Source(
            bare_arrays(arrays, time.dims, [field.dims for field in fields]),
            row_of,
            tracker,
            cache=cache,
            is_uncompressed=all(map(_is_uncompressed, arrays)),
        ),
        make_grid(fields, coords, time.coords, isinstance(data, xr.Dataset)),
        time,
        tuple(float(x) for each in declared for x in np.ravel(each) if isinstance(x, np.number)),
    )
