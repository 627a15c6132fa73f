"""Cell weights and noise groups, from labelled arrays to one value for each cell."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.geometry import LATITUDE, find_angle, on_every_cell
from xrfactor._labels.grid import Field, Grid
from xrfactor._labels.matching import on_cells


def _cos_latitude(grid: Grid, field: Field) -> Array:
    latitude = find_angle(grid, field, LATITUDE)
    if latitude is None:
        raise ValueError(
            'weights="coslat" needs a latitude, and none is among the coordinates '
            f'{list(grid.coords_of(field).variables)}. Name it "lat", or pass the weights as a '
            "DataArray."
        )
    degrees = on_every_cell(latitude, field)
    if not (np.abs(degrees) <= 90 + 1e-4).all():
        raise ValueError(
            'weights="coslat" needs latitudes from -90 to 90 degrees, and these reach '
            f"{np.abs(degrees).max():g}. Pass the weights as a DataArray."
        )
    return np.where(np.abs(degrees) < 90 - 1e-5, np.cos(np.deg2rad(degrees)), 0.0)


def cell_multipliers(grid: Grid, weights: Any) -> Array:
    """The square roots of the weights."""
    if weights is None:
        return np.ones(grid.fields[-1].columns.stop)
    if isinstance(weights, str) and weights == "coslat":
        return np.sqrt(np.concatenate([_cos_latitude(grid, field) for field in grid.fields]))
    if not isinstance(weights, xr.DataArray | xr.Dataset):
        error = ValueError if isinstance(weights, str) else TypeError
        raise error(
            f'weights must be None, "coslat" or a DataArray on the space dimensions, not '
            f"{weights if isinstance(weights, str) else type(weights)!r}."
        )
    values = on_cells(grid, weights, "weights")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The weights must be real numbers, not {values.dtype}.")
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The weights are NaN or infinite on {(~np.isfinite(values)).sum()} cells. "
            "Use weights.fillna(0) to leave those cells out."
        )
    # cos(90 degrees) comes out as 6e-17, and in float32 as -4e-8.
    values[(values > -1e-7 * values.max()) & (values < 1e-15 * values.max())] = 0
    if (values < 0).any():
        raise ValueError(
            f"The weights are negative on {(values < 0).sum()} cells. They must be areas or the "
            "like; use weights.clip(min=0) to leave those cells out."
        )
    return np.sqrt(values)


def cell_groups(grid: Grid, labels: xr.DataArray | xr.Dataset) -> tuple[Array, tuple[Any, ...]]:
    """Each cell's group from 0, or -1 where it has none, and the groups' labels."""
    numbers, names = pd.factorize(on_cells(grid, labels, "noise groups"), sort=True)
    return numbers, tuple(np.asarray(names).tolist())
