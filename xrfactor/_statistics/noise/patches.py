"""A few patches of a large grid, on which noise="auto" can choose at a small part of the cost."""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.panel import Panel
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.gather import load_cells
from xrfactor._passes.source import Source
from xrfactor._statistics.settings import Geometry

_LARGE_GRID = 2**13  # active cells; on fewer, patches would save under half of the time
_N_PATCHES = 8  # from all over the grid
_PATCH = 512  # cells; in a smaller patch, most would lack some of their neighbours
_SMALLEST_PATCH = 128  # cells, however long the record
_VALUES = 2**24  # in all the patches: 128 MiB
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no grid


class Cells(NamedTuple):
    """The cells on which to choose, with their values as they were given."""

    source: Source
    scale: Array
    geometry: Geometry


def _in_patches(active: Array, positions: Array, size: int) -> Array:
    """The `size` nearest of the `active` cells to each of a few centres, ascending."""
    points = positions[active]
    centres = ((0.5 + np.arange(_N_PATCHES)) * _GOLDEN % 1 * len(active)).astype(int)
    distances = (((points - points[centre]) ** 2).sum(1) for centre in centres)
    return active[np.unique([np.argsort(each, kind="stable")[:size] for each in distances])]


def cells_to_choose_on(panel: Panel, geometry: Geometry) -> Cells:
    """All of them on a small grid, and in a list whose order says nothing of its neighbours."""
    source = panel.source
    active = np.flatnonzero(panel.active)
    if len(active) <= _LARGE_GRID or (geometry.is_a_list and not geometry.is_on_sphere):
        return Cells(source, panel.scale, geometry)
    positions = geometry.positions()
    size = int(np.clip(_VALUES / _N_PATCHES / source.n_rows, _SMALLEST_PATCH, _PATCH))
    cells = _in_patches(active, positions, size)
    values = load_cells(Adjusted(source), cells)
    rows = np.arange(source.n_rows).reshape(source.row_of.shape)
    variable = source.array_of_cell[cells]
    arrays = tuple(
        values[:, variable == k][rows].astype(np.result_type(source.arrays[k].dtype, np.float32))
        for k in np.unique(variable)
    )
    own = geometry._replace(positions=lambda: positions[cells], patches_of=len(active))
    return Cells(Source(arrays, rows), panel.scale[cells], own)
