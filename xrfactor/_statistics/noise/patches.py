"""Patches of a large grid, on which noise="auto" can choose at a small part of the cost."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xrfactor._common import Array
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.gather import load_cells
from xrfactor._passes.source import Source
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.forecast.arx import evenly_spread
from xrfactor._statistics.settings import Geometry

_LARGE_GRID = 2**13  # active cells; on fewer, patches would save under half of the time
_PATCH = 64  # cells. In a few large patches, the factors would fit these very cells too well.
_MOST_PATCHES = 64  # half as many already chose as the whole grid did, on real fields
_FEWEST_PATCHES = 16  # however long the record
_WAKING = 1000  # times its variance elsewhere; one cell's loss is then that of a thousand others
_VALUES = 2**24  # in all the patches: 128 MiB


class Cells(NamedTuple):
    """The cells on which to choose, with their values as they were given."""

    source: Source
    scale: Array
    geometry: Geometry


def _in_patches(active: Array, positions: Array, count: int) -> Array:
    """The nearest of the `active` cells to each of so many centres, ascending."""
    points = positions[active]
    centres = evenly_spread(len(active), count)
    return active[np.unique(KDTree(points, balanced_tree=False).query(points[centres], _PATCH)[1])]


def _has_cells_that_wake(fitted: Fitted) -> bool:
    """Whether a cell is far livelier in one fold than in all the others, as sea ice can be.

    A few such cells can decide the choice, and patches may miss them.
    """
    elsewhere, squares, counts = (each[fitted.panel.active] for each in fitted.fold_variances)
    return bool((squares > _WAKING * counts * elsewhere).any())


def cells_to_choose_on(fitted: Fitted, geometry: Geometry) -> Cells:
    """All of them on a small grid, and in a list whose order says nothing of its neighbours."""
    panel = fitted.panel
    source = fitted.prepared.observed.source
    active = np.flatnonzero(panel.active)
    has_no_places = geometry.is_a_list and not geometry.is_on_sphere
    if len(active) <= _LARGE_GRID or has_no_places or _has_cells_that_wake(fitted):
        return Cells(source, panel.scale, geometry)
    positions = geometry.positions()
    count = int(np.clip(_VALUES / _PATCH / source.n_rows, _FEWEST_PATCHES, _MOST_PATCHES))
    cells = _in_patches(active, positions, count)
    values = load_cells(Adjusted(source), cells)
    rows = np.arange(source.n_rows).reshape(source.row_of.shape)
    variable = source.array_of_cell[cells]
    arrays = tuple(
        values[:, variable == k][rows].astype(np.result_type(source.arrays[k].dtype, np.float32))
        for k in np.unique(variable)
    )
    own = geometry._replace(positions=lambda: positions[cells], patches_of=len(active))
    return Cells(Source(arrays, rows), panel.scale[cells], own)
