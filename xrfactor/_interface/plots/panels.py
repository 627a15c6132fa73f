"""Lay out an array over space, of any number of dimensions, as one panel or as many."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xrfactor._interface.plots.drawing import axes_or_current, caption, draw_lines, pyplot, squeezed
from xrfactor._interface.plots.maps import (
    MOST_SLICES,
    drawn_dims,
    sheet_of,
    some_slices,
    strongest_slice,
)


def _title(array: xr.DataArray, named: Sequence[Hashable], prefix: Sequence[str]) -> str:
    return ", ".join([*prefix, *caption(array, named)])


def draw_panel(
    array: xr.DataArray,
    named: Sequence[Hashable],
    ax: Any,
    kwargs: dict[str, Any],
    prefix: Sequence[str] = (),
    limit: float | None = None,
) -> Any:
    """One map or line. Further dimensions are cut where the array is largest, which the title says.

    The title also gives the `named` coordinates, of which a selection has left one label.
    """
    named = [*named, *array.dims]
    array = squeezed(array, ())
    kwargs = dict(kwargs)
    dims = drawn_dims(array, array.dims)
    array = strongest_slice(array, [dim for dim in array.dims if dim not in dims])
    title = _title(array, named, prefix)
    if (sheet := sheet_of(array, dims, kwargs)) is not None:
        ax = (drawn := replace(sheet, limit=limit).draw(ax, kwargs)).axes
    else:
        line = array if dims else array.expand_dims("cell")
        ax = axes_or_current(ax)
        drawn = draw_lines(line, line.dims[0], ax, **({"marker": "."} | kwargs))
    ax.set_title(title)
    return drawn


def draw_panels(
    array: xr.DataArray,
    each: Hashable,
    named: Sequence[Hashable],
    ax: Any,
    kwargs: dict[str, Any],
    prefix: Sequence[str] = (),
    limit: float | None = None,
) -> Any:
    """A map or a line for each label of one dimension. A third dimension of space gives rows."""
    pyplot()
    named = [*named, *array.dims]
    array = squeezed(array, [each])
    kwargs = dict(kwargs)
    space = [dim for dim in array.dims if dim != each]
    dims = drawn_dims(array, space)
    row, *others = [dim for dim in space if dim not in dims] or [None]
    if sheet_of(array, dims, dict(kwargs)) is None:
        style = {"hue": each} if dims else {"marker": "o"}
        ax = axes_or_current(ax)
        lines = draw_lines(array, dims[0] if dims else each, ax, **(style | kwargs))
        ax.set_title(_title(array, named, prefix))
        return lines
    if array.sizes[each] == 1 and (row is None or ax is not None):
        label = (
            f"{each} {array[each].item()}"
            if array[each].dtype.kind in "iu"
            else str(array[each].item())
        )
        return draw_panel(
            array.squeeze(each, drop=True), named, ax, kwargs, [label, *prefix], limit
        )
    if ax is not None:
        raise ValueError(f"One Axes holds one map. Select one {each}, as in sel={{{each!r}: 1}}.")
    if row is not None:
        if (count := array.sizes[row]) > MOST_SLICES:
            prefix = [*prefix, f"{MOST_SLICES} of {count} along {row}; sel= chooses others"]
        array = some_slices(strongest_slice(array, others), row)
    sheet = sheet_of(array, dims, kwargs)
    assert sheet is not None
    facets = replace(sheet, limit=limit).draw_facets(each, row, kwargs)
    if title := _title(array, named, prefix):
        facets.fig.suptitle(title, y=1, va="bottom")
    return facets
