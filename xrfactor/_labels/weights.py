"""Cell weights and noise groups, from labelled arrays to one value for each cell."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.angles import (
    POLE,
    POLE_IN_RADIANS,
    counts_rows,
    find_angles,
    on_sphere,
    units_of,
)
from xrfactor._labels.coords import units_in
from xrfactor._labels.geometry import on_every_cell
from xrfactor._labels.grid import Field, Grid
from xrfactor._labels.matching import on_cells
from xrfactor._labels.quantities import without_quantities
from xrfactor._warnings import DataWarning, warn

_UNEVEN = 1.1  # the ratio between cells' true weights and those that they get
_UNPROJECTED = (None, "latitude_longitude")
_OWN_WEIGHTS = "Pass the cells' areas as weights."


class Weights(NamedTuple):
    """What a model remembers of its weights, besides their values."""

    name: str
    has_units: bool


class Unweighable(NamedTuple):
    """Cells without a weight. That is a fault only where they turn out to have data."""

    cells: Array
    complaint: str  # with a place for their number

    def refuse_on(self, cells: Array) -> None:
        if count := int((self.cells & cells).sum()):
            raise ValueError(self.complaint.format(count))


def describe_weights(weights: Any) -> Weights | None:
    if weights is None or isinstance(weights, str):
        return None if weights is None else Weights(weights, has_units=False)
    weights = without_quantities(weights)
    arrays = list(weights.values()) if isinstance(weights, xr.Dataset) else [weights]
    name = "your own" if len(arrays) > 1 or arrays[0].name is None else str(arrays[0].name)
    return Weights(name, any(units_in(each.attrs) not in (None, "1") for each in arrays))


def _is_projected(coords: xr.Dataset) -> bool:
    return any(
        str(each.attrs.get("standard_name")).startswith("projection_")
        or each.attrs.get("grid_mapping_name") not in _UNPROJECTED
        for each in coords.variables.values()
    )


def _misfit_of_areas(coords: xr.Dataset, latitude: xr.DataArray, longitude: Any) -> float:
    """The factor by which the cosine misses a curvilinear grid's areas; infinite if unknown."""
    if latitude.ndim != 2:
        return 1.0
    is_projected = _is_projected(coords)
    if longitude is None or set(longitude.dims) != set(latitude.dims) or min(latitude.shape) < 2:
        return np.inf if is_projected else 1.0
    north = np.where(abs(latitude) <= 90, latitude, np.nan)
    if not is_projected and not all((np.abs(np.diff(north, axis=k)) > 1e-4).any() for k in (0, 1)):
        return 1.0  # rows of equal latitude
    points = on_sphere(north, longitude.transpose(*latitude.dims).values)
    areas = np.linalg.norm(
        np.cross(points[1:, 1:] - points[:-1, :-1], points[1:, :-1] - points[:-1, 1:]), axis=-1
    )
    ratios = areas / np.cos(np.deg2rad((north[1:, 1:] + north[:-1, :-1]) / 2))
    ratios = ratios[ratios > 0]
    return float(np.divide(*np.quantile(ratios, [0.98, 0.02]))) if len(ratios) else 1.0


def _is_reduced(latitude: xr.DataArray, longitude: Any) -> bool:
    """Whether the cells lie evenly on rings of latitude, but further apart on some rings."""
    if longitude is None or latitude.ndim != 1 or longitude.dims != latitude.dims:
        return False
    order = np.lexsort((longitude.values, latitude.values))
    is_on_ring = np.diff(latitude.values[order]) == 0
    gaps = np.diff(longitude.values[order])[is_on_ring]
    if is_on_ring.mean() < 0.5 or not (gaps > 0).all():
        return False
    # Cells that were taken from a regular grid are whole numbers of its spacing apart.
    is_regular = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), atol=0.01)
    return not is_regular and np.isclose(gaps[1:], gaps[:-1], rtol=0.01).mean() > 0.5


def _doubt(coords: xr.Dataset, latitude: xr.DataArray, longitude: Any) -> str | None:
    if counts_rows(latitude.variable):
        return 'it counts rows. If these are degrees, give it units="degrees_north".'
    is_bare = not units_of(latitude.variable).startswith("deg")
    if is_bare and latitude.size > 1 and 0 < abs(latitude).max() <= POLE_IN_RADIANS:
        return 'it may be in radians. Give it units="radians" or "degrees_north".'
    if _misfit_of_areas(coords, latitude, longitude) > _UNEVEN:
        return f"on this projected or curvilinear grid its cosine is not the area. {_OWN_WEIGHTS}"
    return None


def _cos_latitude(grid: Grid, field: Field) -> Array:
    """The cosine of each cell's latitude; NaN where that is unknown or impossible."""
    coords = grid.coords_of(field)
    latitude, longitude = find_angles(coords)
    if latitude is None:
        raise ValueError(
            'weights="coslat" needs a latitude that stays the same in time, and the coordinates '
            f'{list(coords.variables)} have none. Name it "lat", or pass the weights.'
        )
    if (abs(latitude) > POLE).any() and (
        latitude.name in latitude.dims or counts_rows(latitude.variable)
    ):
        raise ValueError(
            f'weights="coslat" needs latitudes from -90 to 90 degrees, and {latitude.name!r} '
            f"reaches {float(abs(latitude).max()):g}, as row numbers would. {_OWN_WEIGHTS}"
        )
    if latitude.size > 2 and _is_reduced(latitude, longitude):
        raise ValueError(
            'weights="coslat" does not suit a reduced grid, whose cells have nearly equal areas. '
            "Pass those areas as weights, or leave weights out."
        )
    if doubt := _doubt(coords, latitude, longitude):
        warn(
            f'weights="coslat" takes {latitude.name!r} for degrees of latitude, but {doubt}',
            DataWarning,
        )
    degrees = np.abs(on_every_cell(latitude.variable, field))
    cosines = np.where(degrees < 90 - 1e-5, np.cos(np.deg2rad(np.fmin(degrees, 90))), 0.0)
    return np.where(degrees <= POLE, cosines, np.nan)


def _own_weights(grid: Grid, weights: Any) -> Array:
    if not isinstance(weights, xr.DataArray | xr.Dataset):
        error = ValueError if isinstance(weights, str) else TypeError
        raise error(
            f'weights must be None, "coslat" or a DataArray on the space dimensions, not '
            f"{weights if isinstance(weights, str) else type(weights)!r}."
        )
    values = on_cells(grid, weights, "weights")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The weights must be real numbers, not {values.dtype}.")
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    largest = np.nan_to_num(values).max()
    # cos(90 degrees) comes out as 6e-17, and in float32 as -4e-8.
    values[(values > -1e-7 * largest) & (values < 1e-15 * largest)] = 0
    if (values < 0).any():
        raise ValueError(
            f"The weights are negative on {(values < 0).sum()} cells. They must be areas or the "
            "like; use weights.clip(min=0) to leave those cells out."
        )
    return values


def cell_multipliers(grid: Grid, weights: Any) -> tuple[Array, Unweighable | None]:
    """The square roots of the weights, and zero where there are none."""
    if weights is None:
        return np.ones(grid.fields[-1].columns.stop), None
    if isinstance(weights, str) and weights == "coslat":
        values = np.concatenate([_cos_latitude(grid, field) for field in grid.fields])
        complaint = (
            'weights="coslat" needs latitudes from -90 to 90 degrees, and they are NaN or beyond '
            "that on {} cells that have data. Mask those cells, or pass weights of your own."
        )
    else:
        values = _own_weights(grid, weights)
        complaint = (
            "The weights are NaN or infinite on {} cells that have data. Use weights.fillna(0) to "
            "leave those cells out."
        )
    unknown = Unweighable(np.isnan(values), complaint)
    if unknown.cells.all():
        unknown.refuse_on(unknown.cells)
    return np.sqrt(np.nan_to_num(values)), unknown


def cell_groups(grid: Grid, labels: xr.DataArray | xr.Dataset) -> tuple[Array, tuple[Any, ...]]:
    """Each cell's group from 0, or -1 where it has none, and the groups' labels."""
    numbers, names = pd.factorize(on_cells(grid, labels, "noise groups"), sort=True)
    return numbers, tuple(np.asarray(names).tolist())
