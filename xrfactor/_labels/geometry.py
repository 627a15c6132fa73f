"""Where the cells lie: on the sphere if they have latitudes and longitudes, else along the axes."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from xrfactor._common import Array
from xrfactor._labels.grid import Field, Grid
from xrfactor._statistics.settings import Geometry


class Angle(NamedTuple):
    """The clues by which a coordinate is known, the surest first."""

    standard_names: tuple[str, ...]
    units: tuple[str, ...]
    names: tuple[str, ...]


# On a rotated pole, areas and distances follow the rotated coordinates.
LATITUDE = Angle(
    ("grid_latitude", "latitude"),
    ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    ("lat", "latitude", "lats", "nav_lat", "xlat"),
)
LONGITUDE = Angle(
    ("grid_longitude", "longitude"),
    ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
    ("lon", "longitude", "lons", "long", "nav_lon", "xlong"),
)
_Angles: TypeAlias = tuple[Any, Any] | None  # a variable's latitude and longitude, if it has them
_PROBED_VALUES, _PAIRS = 2**17, (8, 64)
_FAR = 1e6  # steps between variables that share no geometry


def find_angle(grid: Grid, field: Field, angle: Angle) -> Any:
    """The coordinate as a variable in degrees, or None."""
    coords = {k: v for k, v in grid.coords_of(field).variables.items() if v.dtype.kind in "iuf"}
    found = [
        *(
            v
            for n in angle.standard_names
            for v in coords.values()
            if v.attrs.get("standard_name") == n
        ),
        *(v for v in coords.values() if str(v.attrs.get("units")).lower() in angle.units),
        *(v for name, v in coords.items() if str(name).lower() in angle.names),
    ]
    if not found:
        return None
    best = max(found, key=lambda variable: variable.ndim > 0).to_base_variable().astype(float)
    return np.rad2deg(best) if str(best.attrs.get("units")).startswith("rad") else best


def on_every_cell(variable: Any, field: Field) -> Array:
    return variable.set_dims(dict(zip(field.dims, field.shape, strict=True))).values.ravel()


def _angles(grid: Grid, field: Field) -> _Angles:
    latitude, longitude = (find_angle(grid, field, angle) for angle in (LATITUDE, LONGITUDE))
    if longitude is None or not longitude.ndim or np.abs(longitude).max() > 720:
        return None
    latitude = longitude * 0 if latitude is None else latitude
    return None if np.abs(latitude).max() > 90 + 1e-4 else (latitude, longitude)


def _on_sphere(latitude: Array, longitude: Array) -> Array:
    north, east = np.deg2rad(np.nan_to_num([latitude, longitude]))
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def _spacing(points: Array) -> float:
    """The usual distance from a point to the fourth nearest: one step on a square grid."""
    points = np.unique(points.round(9), axis=0)
    if len(points) < 2:
        return 1.0
    sample = points[:: max(1, len(points) // 256)]
    return float(np.median(KDTree(points).query(sample, [min(5, len(points))])[0]))


def _positions(placed: list[tuple[Field, _Angles]]) -> Array:
    """In steps of the grid. The next level, or the next variable, is one step away."""
    p = placed[-1][0].columns.stop
    sphere, on_sphere = np.zeros((p, 3)), np.zeros(p, bool)
    axes: dict[Hashable, Array] = {}
    variable, families = np.zeros(p), []
    for number, (field, angles) in enumerate(placed):
        dims = set(field.dims)
        if angles:
            sphere[field.columns] = _on_sphere(*(on_every_cell(each, field) for each in angles))
            on_sphere[field.columns] = True
            dims -= {dim for each in angles for dim in each.dims}
        for dim, steps in zip(field.dims, np.indices(field.shape), strict=True):
            if dim in dims:
                axes.setdefault(dim, np.zeros(p))[field.columns] = steps.ravel()
        families.append(None if angles else dims)
        variable[field.columns] = number + _FAR * families.index(families[-1])
    others = np.column_stack([variable, *axes.values()])
    if not on_sphere.any():
        return others
    return np.hstack([sphere / _spacing(sphere[on_sphere]), others]) if others.any() else sphere


def _adjacent(field: Field, angles: _Angles, count: int) -> Array:
    rng, shape = np.random.default_rng(0), np.array(field.shape, int)
    size, long = int(shape.prod()), np.flatnonzero(shape > 1)
    if not len(long):
        return np.empty((0, 2), int)
    first = rng.choice(size, min(count, size), replace=False)
    if angles and len(long) == 1:  # stations and meshes may be stored in any order
        points = _on_sphere(*(on_every_cell(each, field) for each in angles))
        found = KDTree(points, balanced_tree=False).query(points[first], 2)[1]
        second = np.where(found[:, 1] == first, found[:, 0], found[:, 1])
    else:
        index, step = np.array(np.unravel_index(first, field.shape)), np.arange(len(first))
        axis = long[step % len(long)]
        index[axis, step] += np.where(index[axis, step] + 1 < shape[axis], 1, -1)
        second = np.ravel_multi_index(tuple(index), field.shape)
    return field.offset + np.c_[first, second]


def geometry(grid: Grid, n_rows: int) -> Geometry:
    count = math.ceil(np.clip(_PROBED_VALUES / n_rows, *_PAIRS) / len(grid.fields))
    placed = [(field, _angles(grid, field)) for field in grid.fields]
    return Geometry(
        positions=lambda: _positions(placed),
        adjacent=np.vstack([_adjacent(field, angles, count) for field, angles in placed]),
        is_on_sphere=all(angles for _, angles in placed),
        is_a_list=any(sum(size > 1 for size in field.shape) == 1 for field in grid.fields),
    )
