"""Where in its CF bounds each stamp lies. Some models stamp a monthly mean at its end."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrfactor._labels.time.finding import time_coordinate
from xrfactor._labels.time.reading import read_stamps
from xrfactor._labels.time.stamps import Stamps
from xrfactor._warnings import DataWarning, warn

_CHECKED = 12  # steps: a year of months shows the convention, and lazy bounds stay unread


def bounds_name(stamps: xr.Variable) -> Hashable | None:
    """xarray moves the name to the encoding under decode_coords="all"."""
    said = stamps.encoding | stamps.attrs
    return said.get("bounds") or said.get("climatology")


def without_bounds(data: xr.Dataset) -> xr.Dataset:
    named = [bounds_name(each) for each in data.coords.variables.values()]
    return data.drop_vars([each for each in named if each in data.data_vars])


def place_in_bounds(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> float | None:
    """The stamps' place in their bounds, from 0 (start) to 1 (end); None without bounds."""
    if not isinstance(obj, xr.Dataset) or (name := time_coordinate(obj, dim)) is None:
        return None
    stamps = obj.variables[name]
    named = (bounds_name(stamps), f"{name}_bnds", f"{name}_bounds")
    bounds = next((obj.variables[each] for each in named if each in obj.variables), None)
    if bounds is None or bounds.size != 2 * stamps.size or not stamps.size:
        return None
    if not stamps.ndim:
        stamps = stamps.set_dims([dim])
        bounds = bounds.set_dims([dim, *bounds.dims])
    if dim not in bounds.dims:
        return None
    edges = bounds.transpose(dim, ...)[:_CHECKED].values.reshape(-1, 2)
    try:
        labels = np.concatenate([*edges.T, stamps[:_CHECKED].values])
        position = read_stamps(xr.Variable(dim, labels, stamps.attrs), name).position
    except (ValueError, TypeError):  # they are not of the stamps' kind
        return None
    *ends, stamp = position.reshape(3, -1)
    start, end = np.sort(ends, axis=0)  # on a descending axis, the later bound comes first
    if (end == start).any():
        return None
    return float(np.median((stamp - start) / (end - start)))


def warn_if_bounds_are_lost(coordinate: xr.Variable, stamps: Stamps) -> None:
    """Whole years of monthly means from 1 February on are most likely stamped at their ends."""
    from_february = stamps.part("month")[0] == 2 and stamps.part("month")[-1] == 1
    has_lost = stamps.place is None and bounds_name(coordinate)
    if has_lost and from_february and (stamps.part("day") == 1).all():
        warn(
            "The steps run from 1 February to 1 January, so they may be stamped at the end of "
            f"their bounds, and the cycle named a month late. Pass a Dataset that has "
            f"{bounds_name(coordinate)!r}, or move the stamps into their months.",
            DataWarning,
        )
