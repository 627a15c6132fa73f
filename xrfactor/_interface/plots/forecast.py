"""The plot of a forecast, after what came before it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._interface.forecasting import BY_LEAD
from xrfactor._interface.matched import time_name_in
from xrfactor._interface.plots.drawing import draw_lines, drawable
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import read_time_axis


def last_steps_of(data: Any, state: State, count: int) -> Any:
    """The last `count` steps of the data, in order of time, and still lazy."""
    name = time_name_in(state, data)
    data = data if name in data.dims else data.expand_dims(name)
    rows = read_time_axis(data, name, None, state.time.pairing)[1]
    return data.isel({name: np.argsort(rows)[-count:]}).rename({name: state.time.dim})


def _on_one_axis(
    past: xr.DataArray, ahead: xr.DataArray, dim: Hashable
) -> tuple[xr.DataArray, xr.DataArray]:
    """Label both by their dates, or by steps from the last if the future has no labels."""
    before, ticks = drawable(past, [dim])
    after, more = drawable(ahead, [dim])
    if not (ticks or more) and dim in past.coords and ahead[dim].attrs.get("long_name") != BY_LEAD:
        return before, after
    back = dim, np.arange(1 - past.sizes[dim], 1), {"long_name": BY_LEAD}
    past, ahead = (
        drawable(each.drop_vars([dim], errors="ignore"), ())[0] for each in (past, ahead)
    )
    return past.assign_coords({dim: back}), ahead.assign_coords(
        {dim: 1 + np.arange(ahead.sizes[dim])}
    )


def draw_forecast(
    past: xr.DataArray, future: xr.DataArray, margin: xr.DataArray, label: str, ax: Any
) -> Any:
    """Draw the past and the forecast of one series, and return the two lines."""
    (dim,) = past.dims
    past, ahead = _on_one_axis(past, future.assign_coords(_margin=margin.variable), dim)
    lines = draw_lines(past, dim, ax, linewidth=1, label=label)
    x = ahead[dim].values
    y = ahead.values
    width = ahead["_margin"].values
    colour = lines[0].get_color()
    ax.fill_between(x, y - width, y + width, color=colour, alpha=0.2, linewidth=0)
    return lines + ax.plot(x, y, ".--", color=colour)
