"""Draw arrays over space: as meshes or points on the globe, as surfaces, or as lines."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from xarray.plot import FacetGrid

from xrfactor._common import Array
from xrfactor._interface.plots.drawing import (
    Ticks,
    axes_or_current,
    drawable,
    pyplot,
    restore_labels,
)
from xrfactor._interface.plots.longitudes import in_one_piece, is_longitude, with_holes_blank
from xrfactor._labels.angles import counts_rows, find_angles

_MASKED = "0.75"
_TYPICAL = 0.95
_BEYOND = 2  # the colours end at this multiple of the typical quantile, or sooner
_OWN_SCALE = {"vmin", "vmax", "norm", "levels", "center", "robust"}
_LARGEST_JUMP = 90  # degrees between neighbours of a mesh that can be drawn as one
MOST_SLICES = 4
_PRESSURE_UNITS = {"pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars", "bar", "dbar"}
_DOWNWARD_NAMES = {"air_pressure", "pressure", "pressure_level", "plev", "depth"}
_VALUES = "<values>"  # no coordinate has this name


def _angles(array: xr.DataArray, space: Sequence[Hashable]) -> tuple[Any, Any] | None:
    """The true latitude and longitude if it has them, or else the rotated ones."""
    coords = array.coords.to_dataset()
    for rotated in (False, True):
        found = find_angles(coords, rotated)
        if all(each is not None and each.ndim and set(each.dims) <= set(space) for each in found):
            are_numbers = any(counts_rows(each.variable) and each.max() > 360 for each in found)
            return None if are_numbers else found
    return None


def drawn_dims(array: xr.DataArray, space: Sequence[Hashable]) -> list[Hashable]:
    """The dimensions of a panel: all the globe's, with any faces, or else the two longest."""
    if angles := _angles(array, space):
        return [dim for dim in space if any(dim in each.dims for each in angles)]
    longest = sorted(space, key=lambda dim: -array.sizes[dim])[:2]
    return [dim for dim in space if dim in longest]


def _runs_downwards(array: xr.DataArray, name: Hashable) -> bool:
    """Whether this coordinate is a pressure or a depth, by its CF attributes or its name."""
    attrs = array[name].attrs if name in array.coords else {}
    if "positive" in attrs:
        return str(attrs["positive"]).lower() == "down"
    is_pressure = str(attrs.get("units")).lower() in _PRESSURE_UNITS
    return is_pressure or str(attrs.get("standard_name", name)).lower() in _DOWNWARD_NAMES


def _with_labels(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    return array if dim in array.coords else array.assign_coords({dim: range(array.sizes[dim])})


def strongest_slice(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    for dim in dims:
        squares = (array**2).sum([each for each in array.dims if each != dim])
        array = _with_labels(array, dim).isel({dim: int(squares.values.argmax())})
    return array


def some_slices(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    places = np.unique(np.linspace(0, array.sizes[dim] - 1, MOST_SLICES).round()).astype(int)
    return _with_labels(array, dim).isel({dim: places})


def _unwrapped(longitude: Array) -> Array | None:
    """The longitudes without jumps of 360 degrees; None if a seam or a pole remains."""
    for axis in reversed(range(longitude.ndim)):
        longitude = np.unwrap(longitude, period=360, axis=axis)
    jumps = (np.abs(np.diff(longitude, axis=axis)).max(initial=0) for axis in range(longitude.ndim))
    return longitude if all(each < _LARGEST_JUMP for each in jumps) else None


def colour_limit(array: xr.DataArray) -> float:
    """The end of a symmetric scale that one outlying cell cannot take over."""
    sizes = np.abs(array.values[np.isfinite(array.values) & (array.values != 0)])
    sizes = sizes if sizes.size else np.ones(1)
    return float(min(sizes.max(), _BEYOND * np.quantile(sizes, _TYPICAL, method="lower")))


def _colours(array: xr.DataArray, limit: float | None, kwargs: dict[str, Any]) -> dict[str, Any]:
    if _OWN_SCALE & set(kwargs):
        return {"cmap": "RdBu_r"} | ({} if "norm" in kwargs else {"center": 0.0}) | kwargs
    limit = limit or colour_limit(array)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | kwargs


@dataclass(frozen=True, eq=False)
class Sheet:
    """An array with the coordinates that it is drawn against."""

    array: xr.DataArray
    x: Hashable
    y: Hashable
    dims: Sequence[Hashable]
    as_points: bool = False
    is_on_globe: bool = False
    ticks: Ticks = field(default_factory=dict)
    limit: float | None = None  # of the colours, if not the array's own

    def _style(self, kwargs: dict[str, Any], is_projected: bool) -> dict[str, Any]:
        style = _colours(self.array, self.limit, kwargs)
        if not self.as_points and _runs_downwards(self.array, self.y):
            style.setdefault("yincrease", False)
        if is_projected:  # cartopy wraps a mesh around the globe only if masked cells are clear
            if self.is_on_globe and "transform" not in style:
                from cartopy.crs import PlateCarree

                style["transform"] = PlateCarree()
        elif isinstance(style["cmap"], str):
            style["cmap"] = pyplot().get_cmap(style["cmap"]).with_extremes(bad=_MASKED)
        return style

    def _finish(self, ax: Any) -> None:
        restore_labels(ax, self.x, self.y, self.ticks)
        if hasattr(ax, "projection") and not self.as_points:
            ax.set_facecolor(_MASKED)

    def _points(self, style: dict[str, Any]) -> dict[str, Any]:
        """matplotlib's options for xarray's."""
        values = self.array.values
        style = {"plotnonfinite": True, "linewidths": 0} | style
        count = np.prod([self.array.sizes[dim] for dim in self.dims])
        largest = np.nanpercentile(np.abs(values), 98 if style.pop("robust", False) else 100)
        style.pop("center", None)
        if "norm" not in style:
            high = style.setdefault("vmax", -style.get("vmin", -largest))
            style.setdefault("vmin", -high)
        if (levels := style.pop("levels", None)) is not None:
            from matplotlib.colors import BoundaryNorm

            ends = style.pop("vmin", None), style.pop("vmax", None)
            style["norm"] = BoundaryNorm(
                levels if np.ndim(levels) else np.linspace(*ends, levels), 256
            )
        return {"s": float(np.clip(12_000 / count, 1, 60))} | style

    def _bar(self, mappable: Any, options: dict[str, Any]) -> dict[str, Any]:
        low, high = mappable.get_clim()
        is_cut = bool(self.array.min() < low), bool(self.array.max() > high)
        label = self.array.attrs.get("long_name", "")
        units = self.array.attrs.get("units")
        extend = ("neither", "min", "max", "both")[is_cut[0] + 2 * is_cut[1]]
        return {"label": f"{label} [{units}]" if units else label, "extend": extend} | options

    def draw(self, ax: Any, kwargs: dict[str, Any]) -> Any:
        """One panel. Returns its mesh or its points."""
        kwargs = dict(kwargs)
        if ax is None and {"subplot_kws", "figsize"} & set(kwargs):
            figure = (
                pyplot().figure(figsize=kwargs.pop("figsize"))
                if "figsize" in kwargs
                else pyplot().gcf()
            )
            ax = figure.add_subplot(**kwargs.pop("subplot_kws", {}))
        ax = None if ax is None and "size" in kwargs and not self.as_points else axes_or_current(ax)
        style = self._style(kwargs, hasattr(ax, "projection"))
        if not self.as_points:
            mappable = self.array.plot.pcolormesh(x=self.x, y=self.y, ax=ax, **style)
            self._finish(mappable.axes)
            return mappable
        wants_bar = style.pop("add_colorbar", True)
        bar = style.pop("cbar_kwargs", {})
        parts = xr.broadcast(self.array[self.x], self.array[self.y], self.array)
        x, y, values = (each.transpose(*self.dims).values for each in parts)
        mappable = ax.scatter(x, y, c=values, **self._points(style))
        ax.set(xlabel=str(self.x), ylabel=str(self.y))
        if wants_bar:
            ax.figure.colorbar(mappable, ax=ax, **self._bar(mappable, bar))
        return mappable

    def draw_facets(self, col: Hashable, row: Hashable | None, kwargs: dict[str, Any]) -> Any:
        """A panel for each label of `col`, and of `row`, on one scale. Returns the FacetGrid."""
        kwargs = dict(kwargs)
        height, width = (self.array.sizes[d] for d in [*self.dims, *self.dims][:2])
        layout: dict[str, Any] = {"col_wrap": min(3, self.array.sizes[col]), "aspect": 1.3}
        if row is not None:
            layout = {"row": row, "aspect": 1.3, "size": 2.2}
        elif max(height, width) > 3 * min(height, width) and self.array.sizes.get(self.x, 0) == max(
            height, width
        ):
            layout = {"col_wrap": 1, "aspect": 4, "size": 2}
        for name in ("col_wrap", "aspect", "size", "figsize", "sharex", "sharey", "subplot_kws"):
            layout |= {name: kwargs.pop(name)} if name in kwargs else {}
        # The colour bar comes last, once the layout has made room for any text labels.
        wants_bar = kwargs.pop("add_colorbar", True)
        bar = kwargs.pop("cbar_kwargs", {})
        style = self._style(kwargs, "projection" in layout.get("subplot_kws", {}))
        if self.as_points:
            facets: Any = FacetGrid(self.array.to_dataset(name=_VALUES), col=col, **layout)
            style = self._points(style)
            facets.map(
                lambda x, y, c: pyplot().scatter(x, y, c=c, **style), self.x, self.y, _VALUES
            )
        else:
            facets = self.array.plot.pcolormesh(
                x=self.x, y=self.y, col=col, add_colorbar=False, **layout, **style
            )
        for ax in facets.axs.flat:
            self._finish(ax)
        facets.fig.tight_layout()
        if wants_bar:
            facets.add_colorbar(**self._bar(facets.axs.flat[0].collections[0], bar))
        return facets


def _on_globe(
    array: xr.DataArray, dims: Sequence[Hashable], latitude: Any, longitude: Any
) -> Sheet:
    is_a_grid = latitude.ndim == longitude.ndim == 1 and latitude.dims != longitude.dims
    smooth = (
        _unwrapped(longitude.values) if len(dims) == 2 and np.isfinite(latitude).all() else None
    )
    if is_a_grid and smooth is not None and len(set(np.sign(np.diff(smooth)))) > 1:
        smooth = None  # in no order, so sorted
    degrees = longitude.values if smooth is None else smooth
    east = longitude.copy(data=in_one_piece(degrees) if is_a_grid or smooth is None else degrees)
    array = drawable(array, ())[0]
    array = array.drop_vars(
        [name for name, each in array.coords.items() if set(each.dims) & set(dims)]
    )
    array = array.assign_coords({each.name: each.variable for each in (latitude, east)})
    if is_a_grid:
        array = array.sortby([latitude.name, east.name])
        array = with_holes_blank(with_holes_blank(array, latitude.name), east.name)
    elif len(dims) == 2:
        array = array.assign_coords(
            {
                n: array[n].variable.set_dims({d: array.sizes[d] for d in dims})
                for n in (latitude.name, east.name)
                if n not in dims
            }
        )
    return Sheet(
        array,
        east.name,
        latitude.name,
        dims,
        as_points=smooth is None and not is_a_grid,
        is_on_globe=True,
    )


def sheet_of(array: xr.DataArray, dims: Sequence[Hashable], kwargs: dict[str, Any]) -> Sheet | None:
    """The array as a sheet, or None for a line. The user's x and y are taken from `kwargs`."""
    x = kwargs.pop("x", None)
    y = kwargs.pop("y", None)
    if x is None and y is None and (angles := _angles(array, dims)):
        return _on_globe(array, dims, *angles)
    if len(dims) < 2:
        return (
            None
            if x is None or y is None
            else Sheet(drawable(array, ())[0], x, y, dims, as_points=True)
        )
    if x is None and y is None:
        y = next((dim for dim in dims if _runs_downwards(array, dim)), None)
    x = x or next(dim for dim in reversed(dims) if dim != y)
    y = y or next(dim for dim in dims if dim != x)
    array, ticks = drawable(array, [dim for dim in dims if dim in (x, y)])
    for dim in dims:
        array = with_holes_blank(array, dim) if is_longitude(array, dim) else array
    return Sheet(array, x, y, dims, ticks=ticks)
