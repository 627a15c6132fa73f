"""Longitude is a circle: where to cut it for drawing, and how to select on it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.angles import counts_rows, find_angles, units_of

_WIDER = 1.5  # than the gap at the seam: the longitudes that a region leaves out
_HOLE = 3  # times the gaps on both sides: no uneven grid changes its spacing so fast
_ROUNDING = 1e-4  # degrees, of a float32 longitude


def is_longitude(array: xr.DataArray, dim: Hashable) -> bool:
    """Whether the dimension's own labels are longitudes in degrees."""
    if dim not in array.dims or dim not in array.coords:
        return False
    variable = array[dim].variable
    found = find_angles(array[dim].coords.to_dataset())[1]
    if found is None or found.name != dim or units_of(variable).startswith("rad"):
        return False
    return not counts_rows(variable) and bool(np.ptp(found.values) <= 360)


def in_one_piece(longitudes: Array) -> Array:
    """The same places, some moved by 360, so that the widest gap is at the edge of the map."""
    distinct = np.unique(longitudes[np.isfinite(longitudes)])
    gaps = np.diff(distinct)
    at_the_seam = 360 - gaps.sum()
    if len(gaps) and at_the_seam > 0 and gaps.max() > _WIDER * max(at_the_seam, gaps.min()):
        longitudes = np.where(longitudes <= distinct[gaps.argmax()], longitudes + 360, longitudes)
    return longitudes - 360 * (np.nanmax(longitudes, initial=0) > 360)


def with_holes_blank(array: xr.DataArray, name: Hashable) -> xr.DataArray:
    """The array with blank cells at the edges of each hole in this sorted coordinate."""
    (dim,) = array[name].dims
    values = array[name].values
    gaps = np.diff(values)
    if len(gaps) < 3:
        return array
    before = np.append(gaps[1], gaps[:-1])
    after = np.append(gaps[1:], gaps[-2])
    holes = np.flatnonzero(gaps > _HOLE * np.maximum(before, after) * (1 - _ROUNDING))
    if not len(holes) or not gaps.all():
        return array
    edges = np.concatenate([values[holes] + before[holes], values[holes + 1] - after[holes]])
    blank = array.isel({dim: np.zeros(len(edges), int)}).where(False)
    blank = blank.assign_coords({name: (dim, edges, array[name].attrs)})
    return xr.concat([array, blank], dim).sortby(name)


def selected_longitudes(array: xr.DataArray, dim: Hashable, label: Any) -> xr.DataArray:
    """The nearest on the circle to each label. A slice runs eastwards, over the seam if need be."""
    own = array[dim].values.astype(float)
    if not isinstance(label, slice):
        apart = (own - np.asarray(label, float)[..., None] + 180) % 360 - 180
        return array.isel({dim: np.abs(apart).argmin(-1)})
    if label.start is None or label.stop is None:
        return array.sel({dim: label})
    if abs(label.stop - label.start) >= 360:
        return array
    is_descending = bool((np.diff(own) < 0).all())  # xarray then wants the larger label first
    west, east = (label.stop, label.start) if is_descending else (label.start, label.stop)
    eastwards = (own - west + _ROUNDING) % 360
    inside = np.flatnonzero(eastwards <= (east - west) % 360 + 2 * _ROUNDING)
    return array.isel({dim: inside[np.argsort(eastwards[inside])][:: label.step]})
