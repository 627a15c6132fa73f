"""What every plot needs: matplotlib, and labels of any kind on its axes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._interface.plots.longitudes import in_one_piece, is_longitude, selected_longitudes
from xrfactor._labels.angles import is_angle
from xrfactor._labels.coords import label_text
from xrfactor._labels.time.finding import holds_dates
from xrfactor._labels.time.reading import read_stamps

_MOST_TICKS = 13

Ticks = dict[Hashable, list[str]]


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install xrfactor's 'plot' extra.") from error
    return plt


def axes_or_current(ax: Any) -> Any:
    return pyplot().gca() if ax is None else ax


def selected(array: xr.DataArray, sel: Mapping[Hashable, Any] | None) -> xr.DataArray:
    """Floats select their nearest, and longitudes their nearest on the circle."""
    for dim, label in (sel or {}).items():
        if is_longitude(array, dim):
            array = selected_longitudes(array, dim, label)
            continue
        index = array.indexes.get(dim) if dim in array.dims else None
        nearest = index is not None and index.dtype.kind == "f" and not isinstance(label, slice)
        array = (array.sortby(dim) if nearest else array).sel(
            {dim: label}, method="nearest" if nearest else None
        )
    return array


def caption(array: xr.DataArray, names: Any) -> list[str]:
    """Each of these coordinates that a selection has left one label of."""
    texts = []
    for name in dict.fromkeys(names):
        if name in array.coords and not (variable := array[name].variable).ndim:
            if is_angle(name, variable):
                variable = variable.round(3) + 0  # not 7.6e-06
            texts.append(f"{name} = {label_text(variable.set_dims('_').to_index()[0])}")
    return texts


def squeezed(array: xr.DataArray, keep: Any) -> xr.DataArray:
    return array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim not in keep]
    )


def drawable(array: xr.DataArray, dims: Any) -> tuple[xr.DataArray, Ticks]:
    """Sort numbers and dates, and swap other labels for positions. Returns those labels too."""
    array = array.drop_vars([name for name, each in array.coords.items() if not each.ndim])
    array.attrs = {
        key: value for key, value in array.attrs.items() if (key, value) != ("units", "1")
    }
    ticks = {}
    for dim in dims:
        if dim not in array.coords:
            continue
        variable = array[dim].variable
        index = variable.to_index()
        if holds_dates(variable) and index.is_unique and not index.hasnans:
            array = array.assign_coords({dim: read_stamps(variable, dim).values}).sortby(dim)
        elif variable.dtype.kind in "iuf" and index.is_unique:
            if is_longitude(array, dim):
                array = array.assign_coords(
                    {dim: (dim, in_one_piece(variable.values), variable.attrs)}
                )
            array = array.sortby(dim)
        else:
            levels = list(index.names) if isinstance(index, pd.MultiIndex) else []
            array = array.drop_vars([dim, *levels]).assign_coords({dim: np.arange(len(index))})
            ticks[dim] = [label_text(each) for each in index]
    return array, ticks


def restore_labels(ax: Any, x: Hashable, y: Hashable, ticks: Ticks) -> None:
    for axis, dim in ((ax.xaxis, x), (ax.yaxis, y)):
        if labels := ticks.get(dim):
            stride = -(-len(labels) // _MOST_TICKS)
            axis.set_ticks(range(0, len(labels), stride), labels[::stride])


def thin_dates(ax: Any) -> None:
    """Put few enough dates on a narrow panel's x axis that their labels do not collide."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if isinstance(ax.xaxis.get_major_locator(), AutoDateLocator):
        locator = AutoDateLocator(minticks=2, maxticks=6)  # with 5, some spans find no step
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:  # cftime's dates cannot be shortened
        ax.tick_params("x", labelsize="small")
        for label in ax.get_xticklabels():
            if len(label.get_text()) > len("2000"):
                label.set(rotation=25, horizontalalignment="right")


def draw_lines(array: xr.DataArray, x: Hashable, ax: Any, **kwargs: Any) -> Any:
    array, ticks = drawable(array, [x])
    lines = array.plot.line(x=x, ax=ax, **kwargs)
    restore_labels(ax, x, None, ticks)
    return lines
