"""Warn when a few values make a mode, and say where they are."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import label_text
from xrfactor._labels.state import State
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._warnings import DataWarning, warn

# A Gaussian mode holds a third of each.
_SHARE_OF_VALUES = 1e-3
_SHARE_OF_STEPS = 1 / 20
_ONE_EVENT = 3.5  # steps
_LONG_RECORD = 40  # steps
_SHOWN = 3


def place_text(
    coords: xr.Dataset, dims: Sequence[Hashable], shape: tuple[int, ...], number: int
) -> str:
    labels = []
    for dim, position in zip(dims, np.unravel_index(number, shape), strict=True):
        label = coords[dim].variable.to_index()[position] if dim in coords.variables else position
        labels.append(f"{dim}={label_text(label)}")
    return ", ".join(labels)


def cell_text(state: State, number: int) -> str:
    grid = state.grid
    field = next(each for each in grid.fields if number < each.columns.stop)
    place = place_text(grid.coords, field.dims, field.shape, number - field.offset)
    return f"{field.name} {place}".strip() if grid.is_dataset else place


def _largest(squares: Array) -> list[int]:
    order = np.argsort(-squares, kind="stable")[:_SHOWN]
    return order[squares[order] > squares.max() / 10].tolist()


def warn_of_outliers(state: State) -> None:
    estimate = state.estimate
    time = state.time
    weights = estimate.timeline.row_weights
    p = np.count_nonzero(estimate.scale)
    n = effective_sample_size(weights)
    for mode in range(state.n_factors):
        by_row = weights * np.nan_to_num(estimate.factors[:, mode]) ** 2
        by_cell = estimate.loadings[:, mode] ** 2
        n_steps = effective_sample_size(by_row / by_row.max())
        n_cells = effective_sample_size(by_cell)
        is_few = n_steps < _SHARE_OF_STEPS * n and n_steps * n_cells < _SHARE_OF_VALUES * n * p
        if is_few or (n_steps < _ONE_EVENT and n >= _LONG_RECORD):
            steps = "; ".join(
                place_text(time.coords, time.dims, time.shape, i) for i in _largest(by_row)
            )
            cells = "; ".join(cell_text(state, i) for i in _largest(by_cell))
            cure = "mask them" if state.settings.robust else "mask them or pass robust=True"
            warn(
                f"Mode {mode + 1} is made by a few values: about {n_cells:.0f} of {p:,} cells on "
                f"{n_steps:.0f} of {n:,.0f} steps. The largest are at ({steps}) and in ({cells}). "
                f"If they are errors, {cure}.",
                DataWarning,
            )
            return
