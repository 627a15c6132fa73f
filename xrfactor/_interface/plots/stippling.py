"""Maps of slopes, with dots on the cells where they are significant."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._interface.plots.drawing import squeezed
from xrfactor._interface.plots.maps import drawn_dims, sheet_of
from xrfactor._interface.plots.panels import draw_panels


def discoveries(p_values: xr.DataArray, each: Hashable, rate: float) -> xr.DataArray:
    """1 where a cell is significant in its own map, by Benjamini and Hochberg (1995); else 0."""
    from scipy.stats import false_discovery_control  # slow to import

    p_values = p_values.transpose(each, ...)
    found = np.zeros(p_values.shape)
    for i, own in enumerate(p_values.values):
        if (known := np.isfinite(own)).any():
            found[i, ...][known] = false_discovery_control(own[known]) <= rate
    return p_values.copy(data=found)


def draw_stippled(
    slopes: xr.DataArray,
    is_significant: xr.DataArray,
    each: Hashable,
    named: Sequence[Hashable],
    ax: Any,
    kwargs: dict[str, Any],
    prefix: Sequence[str],
) -> Any:
    """A panel for each label of one dimension."""
    flags = squeezed(is_significant, [each])
    space = [dim for dim in flags.dims if dim != each]
    dims = drawn_dims(flags, space)
    sheet = sheet_of(flags, dims, dict(kwargs))
    if sheet is None or len(dims) < len(space):
        raise ValueError(
            f"plot.regression draws one map a panel, and the result lies along {space}. Choose "
            "labels with sel=, or plot the Dataset that model.regress gives."
        )
    drawn = draw_panels(slopes, each, named, ax, kwargs, prefix)
    panels = drawn.axs.flat if hasattr(drawn, "axs") else [drawn.axes]
    for i, panel in zip(range(flags.sizes[each]), panels, strict=False):
        own = sheet.array.isel({each: i})
        x, y, flag = (
            part.transpose(*dims).values for part in xr.broadcast(own[sheet.x], own[sheet.y], own)
        )
        on_map = panel.collections[0]
        where = on_map.get_offset_transform() if sheet.as_points else on_map.get_transform()
        size = float(np.clip(3000 / flag.size, 0.2, 4))  # so that the colours show between the dots
        panel.scatter(x[flag == 1], y[flag == 1], size, "k", linewidths=0, transform=where)
    return drawn
