"""What every plot needs: matplotlib, and labels of any kind on its axes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._labels.time.finding import holds_dates
from xrfactor._labels.time.reading import read_stamps

_MOST_TICKS = 13


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install xrfactor's 'plot' extra.") from error
    return plt


def axes_or_current(ax: Any) -> Any:
    return pyplot().gca() if ax is None else ax


def drawable(array: xr.DataArray, dims: Any) -> tuple[xr.DataArray, dict[str, list[str]]]:
    """Sort numbers and dates, and swap other labels for positions. Returns those labels too."""
    array = array.drop_vars([name for name, each in array.coords.items() if not each.ndim])
    array.attrs = {
        key: value for key, value in array.attrs.items() if (key, value) != ("units", "1")
    }
    ticks = {}
    for dim in dims:
        if dim not in array.indexes:
            continue
        index, variable = array.indexes[dim], array[dim].variable
        if holds_dates(variable) and index.is_unique and not index.hasnans:
            array = array.assign_coords({dim: read_stamps(variable, dim).values}).sortby(dim)
        elif variable.dtype.kind in "iuf" and index.is_unique:
            array = array.sortby(dim)
        else:
            levels = list(index.names) if isinstance(index, pd.MultiIndex) else []
            array = array.drop_vars([dim, *levels]).assign_coords({dim: np.arange(len(index))})
            ticks[str(dim)] = [str(each) for each in index]
    return array, ticks


def restore_labels(axes: Any, ticks: Mapping[str, list[str]]) -> None:
    for ax in np.ravel(axes):
        for axis in (ax.xaxis, ax.yaxis) if ax is not None else ():
            if labels := ticks.get(axis.get_label_text()):
                stride = -(-len(labels) // _MOST_TICKS)
                axis.set_ticks(range(0, len(labels), stride), labels[::stride])


def draw_lines(array: xr.DataArray, x: Hashable, ax: Any, **kwargs: Any) -> Any:
    array, ticks = drawable(array, [x])
    lines = array.plot.line(x=x, ax=ax, **kwargs)
    restore_labels(ax, ticks)
    return lines


def squeezed(array: xr.DataArray, keep: Any) -> xr.DataArray:
    return array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim not in keep]
    )


def symmetric_colours(array: xr.DataArray, kwargs: dict[str, Any]) -> dict[str, Any]:
    if {"vmin", "vmax", "norm", "levels", "center", "robust"} & set(kwargs):
        return {"cmap": "RdBu_r"} | ({} if "norm" in kwargs else {"center": 0.0}) | kwargs
    limit = float(np.abs(array).max())
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | kwargs
