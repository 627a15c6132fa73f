"""Where the cells lie: on the sphere if they have latitudes and longitudes, else along the axes."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from xrfactor._common import Array
from xrfactor._labels.angles import POLE, find_angles, on_sphere
from xrfactor._labels.grid import Field, Grid
from xrfactor._statistics.settings import Geometry

_Angles: TypeAlias = tuple[Any, Any] | None  # a variable's latitude and longitude, if it has them
_SAMPLED_VALUES = 2**17
_PAIRS = (8, 64)
_DIGITS = 9  # of a unit vector: 6 mm on the Earth, and the same for 350° as for -10°
_FAR = 1e6  # steps between variables that share no geometry


def on_every_cell(variable: Any, field: Field) -> Array:
    return variable.set_dims(dict(zip(field.dims, field.shape, strict=True))).values.ravel()


def _angles(grid: Grid, field: Field) -> _Angles:
    latitude, longitude = (
        each if each is None else each.variable for each in find_angles(grid.coords_of(field))
    )
    if longitude is None or not longitude.ndim or np.abs(longitude).max() > 720:
        return None
    latitude = longitude * 0 if latitude is None else latitude
    return None if np.abs(latitude).max() > POLE else (latitude, longitude)


def _on_sphere(field: Field, angles: tuple[Any, Any]) -> Array:
    degrees = np.nan_to_num([on_every_cell(each, field) for each in angles]).astype(float)
    return on_sphere(*degrees).round(_DIGITS)


def _spacing(points: Array) -> float:
    """The usual distance from a point to the fourth nearest: one step on a square grid."""
    points = np.unique(points, axis=0)
    if len(points) < 2:
        return 1.0
    sample = points[:: max(1, len(points) // 256)]
    return float(np.median(KDTree(points).query(sample, [min(5, len(points))])[0]))


def _runs_backwards(grid: Grid, dim: Hashable) -> bool:
    """Whether the axis's last label sorts before its first, so that a reversed axis is known."""
    coordinate = grid.coords.variables.get(dim)
    if coordinate is None or coordinate.dims != (dim,):
        return False
    if (labels := coordinate.to_index()).is_monotonic_increasing:
        return False
    return labels.is_monotonic_decreasing or str(labels[0]) > str(labels[-1])


def _positions(backwards: set[Hashable], placed: list[tuple[Field, _Angles]]) -> Array:
    """The cells' positions, in grid steps. The next level or variable is one step away.

    They do not depend on the order of the dimensions, nor on which of them run `backwards`.
    """
    p = placed[-1][0].columns.stop
    sphere = np.zeros((p, 3))
    is_placed = np.zeros(p, bool)
    axes: dict[Hashable, Array] = {}
    variable = np.zeros(p)
    families = []
    for number, (field, angles) in enumerate(placed):
        dims = set(field.dims)
        if angles:
            sphere[field.columns] = _on_sphere(field, angles)
            is_placed[field.columns] = True
            dims -= {dim for each in angles for dim in each.dims}
        for dim, steps in zip(field.dims, np.indices(field.shape), strict=True):
            if dim in dims:
                steps = steps.max() - steps if dim in backwards else steps
                axes.setdefault(dim, np.zeros(p))[field.columns] = steps.ravel()
        families.append(None if angles else dims)
        variable[field.columns] = number + _FAR * families.index(families[-1])
    others = np.column_stack([variable, *(axes[dim] for dim in sorted(axes, key=str))])
    if not is_placed.any():
        return others
    return np.hstack([sphere / _spacing(sphere[is_placed]), others]) if others.any() else sphere


def _adjacent(field: Field, angles: _Angles, count: int) -> Array:
    rng = np.random.default_rng(0)
    shape = np.array(field.shape, int)
    size = int(shape.prod())
    long = np.flatnonzero(shape > 1)
    if not len(long):
        return np.empty((0, 2), int)
    first = rng.choice(size, min(count, size), replace=False)
    if angles and len(long) == 1:  # stations and meshes may be stored in any order
        points = _on_sphere(field, angles)
        found = KDTree(points, balanced_tree=False).query(points[first], 2)[1]
        second = np.where(found[:, 1] == first, found[:, 0], found[:, 1])
    else:
        index = np.array(np.unravel_index(first, field.shape))
        step = np.arange(len(first))
        axis = long[step % len(long)]
        index[axis, step] += np.where(index[axis, step] + 1 < shape[axis], 1, -1)
        second = np.ravel_multi_index(tuple(index), field.shape)
    return field.offset + np.c_[first, second]


def geometry(grid: Grid, n_rows: int) -> Geometry:
    count = math.ceil(np.clip(_SAMPLED_VALUES / n_rows, *_PAIRS) / len(grid.fields))
    placed = [(field, _angles(grid, field)) for field in grid.fields]
    dims = {dim for field in grid.fields for dim in field.dims}
    backwards = {dim for dim in dims if _runs_backwards(grid, dim)}
    return Geometry(
        positions=partial(_positions, backwards, placed),
        adjacent=np.vstack([_adjacent(field, angles, count) for field, angles in placed]),
        is_on_sphere=all(angles for _, angles in placed),
        is_a_list=any(sum(size > 1 for size in field.shape) == 1 for field in grid.fields),
    )
