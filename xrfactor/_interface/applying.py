"""Apply a model to labelled data. The model is reordered to suit the data, never the reverse."""

import math
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array
from xrfactor._interface.matched import Matched, design_along, match
from xrfactor._interface.plausibility import checked
from xrfactor._labels.coords import coords_within, labelled
from xrfactor._labels.grid import Field
from xrfactor._labels.ingest import bare_arrays
from xrfactor._labels.quantities import without_quantities
from xrfactor._labels.state import State
from xrfactor._labels.time.align import align
from xrfactor._passes import chunks
from xrfactor._passes.rowwise import expand_rows
from xrfactor._passes.tiling import MERGED_TILE
from xrfactor._statistics.projection import factors_of_rows

LARGEST_EAGER_FIELD = 2**31  # bytes


def less_baseline(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Matched:
    """The data less its trend, cycle and regressors, but with its mean."""
    matched = match(state, data)
    matched.require_steps_of_cycle()
    design = design_along(state, matched.steps, regressors)
    matched = checked(matched, state.estimate.mean, design)
    if design is None:
        return matched
    design = matched.rows.by_row(design)
    return replace(matched, rows=matched.rows.less(design, state.estimate.slopes), design=design)


def anomalies(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Any:
    matched = less_baseline(state, data, regressors)
    return matched.label_like_data(matched.rows.centred(state.estimate.mean), "anomalies")


def transform(
    state: State, data: xr.DataArray | xr.Dataset, regressors: Any, *, are_anomalies: bool
) -> xr.DataArray:
    mean = state.estimate.mean
    if not are_anomalies:
        matched = less_baseline(state, data, regressors)
    elif regressors is None:
        mean = 0 * mean
        matched = checked(match(state, data), mean, None)
    else:
        raise ValueError("With anomalies=True nothing is removed. Leave regressors out.")
    if state.mode in matched.lead:
        raise ValueError(f"The data has a dimension {state.mode!r}, as the factors do. Rename it.")
    factors = factors_of_rows(state.estimate.projector, matched.rows, mean)
    return state.label_factors(factors, matched.lead, matched.lead_coords)


def reconstruct(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Any:
    matched = less_baseline(state, data, regressors)
    factors = factors_of_rows(state.estimate.projector, matched.rows, state.estimate.mean)
    parts = zip(
        matched.rows.expand(factors, state.estimate.patterns), matched.rows.cells, strict=True
    )
    fitted = [common + state.estimate.mean[cells] for common, cells in parts]
    return matched.label_like_data(matched.restored(fitted), "reconstruction")


def residuals(state: State, data: xr.DataArray | xr.Dataset, regressors: Any) -> Any:
    matched = less_baseline(state, data, regressors)
    estimate = state.estimate
    factors = factors_of_rows(estimate.projector, matched.rows, estimate.mean)
    left = matched.rows.less(factors, estimate.patterns)
    return matched.label_like_data(left.centred(estimate.mean), "residuals")


def apply_precision(state: State, field: xr.DataArray | xr.Dataset) -> Any:
    matched = match(state, field, as_fitted=False)
    solved = state.estimate.covariance.solve(matched.rows)
    return matched.label_like_data(solved, "precision_times_field", -1)


def _chosen_modes(state: State, factors: xr.DataArray) -> tuple[xr.DataArray, Array]:
    """The factors with a dimension of modes, and the positions of those modes."""
    mode = state.mode
    r = state.n_factors
    if mode not in factors.coords:
        if factors.sizes.get(mode) != r:
            raise ValueError(
                f"The factors need a {mode!r} coordinate, or a {mode!r} dimension of length {r}; "
                f"they have {dict(factors.sizes)}. Select modes with .sel({mode}=...)."
            )
        return factors, np.arange(r)
    factors = factors if mode in factors.dims else factors.expand_dims(mode)
    positions = pd.RangeIndex(1, r + 1).get_indexer(factors.indexes[mode])
    if (positions < 0).any() or len(set(positions)) < len(positions):
        raise ValueError(
            f"The factors have the modes {factors[mode].values.tolist()}, but the model's modes "
            f"are 1 to {r}. Give each of those at most once."
        )
    return factors, positions


def inverse_transform(
    state: State, factors: xr.DataArray, regressors: Any = None, *, lazy: bool = False
) -> Any:
    if not isinstance(factors, xr.DataArray):
        raise TypeError(f"factors must be a DataArray, not {type(factors).__name__}.")
    factors, modes = _chosen_modes(state, without_quantities(factors))
    lead = [dim for dim in factors.dims if dim != state.mode]
    (series,) = bare_arrays([factors], lead, [[state.mode]])
    coords = coords_within(factors, lead).drop_vars(state.grid.name("step"), errors="ignore")
    estimate = state.estimate
    design = design_along(state, align(state.time, factors, lead), regressors)
    maps = estimate.patterns.T[modes]
    if design is not None:
        series = np.concatenate([series, design], axis=-1)
        maps = np.vstack([maps, estimate.slopes.T])
    n_bytes = 8 * math.prod(series.shape[:-1]) * len(estimate.mean)
    if not isinstance(series, da.Array) and (lazy or n_bytes > LARGEST_EAGER_FIELD):
        rows = chunks.split(chunks.whole(series.shape[:-1]), MERGED_TILE / 2 / len(estimate.mean))
        series = da.from_array(series, (*rows, -1))

    def make(field: Field) -> xr.DataArray:
        if clash := [dim for dim in lead if dim in field.dims]:
            raise ValueError(f"The factors have the grid's own dimensions {clash}. Rename them.")
        space = None
        if isinstance(series, da.Array):
            height = max(chunks.largest(series.chunks[:-1]), 1)
            space = chunks.split(chunks.whole(field.shape), MERGED_TILE / 2 / height)
        values = expand_rows(series, field.unflatten(maps), space)
        values = values + field.unflatten(estimate.mean)
        every = [coords, state.grid.coords_of(field)]
        attrs = field.attrs("reconstruction", 1)
        return field.in_layout(
            labelled(values, (*lead, *field.dims), every, "reconstruction", attrs)
        )

    return state.grid.collect(make)
