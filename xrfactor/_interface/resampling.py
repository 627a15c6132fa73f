"""Labelled bootstrap intervals."""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import integer, parse_seed
from xrfactor._evaluation.bootstrap import Resampling, bootstrap, default_block_length
from xrfactor._labels.coords import labelled
from xrfactor._labels.options import MOST_SAMPLES, parse_level
from xrfactor._labels.state import State, counting
from xrfactor._passes.source import Source


def bootstrap_intervals(
    state: State, source: Source, n_samples: Any, level: Any, block_length: Any, seed: Any
) -> xr.Dataset:
    estimate = state.estimate
    settings = state.settings
    grid = state.grid
    n_samples = integer("n_samples", n_samples, 2, MOST_SAMPLES)
    level = parse_level(level)
    if block_length is None:
        longest_lag = 0 if settings.method == "pca" else max(settings.lags)
        block_length = default_block_length(estimate, longest_lag)
    elif integer("block_length", block_length, 1) > estimate.timeline.present.sum() / 2:
        raise ValueError(
            f"block_length={block_length} is more than half the time steps, so samples would "
            "hardly differ. Use shorter blocks."
        )
    resampling = Resampling(n_samples, block_length, level, parse_seed(seed))
    intervals = bootstrap(source, estimate, state.design_matrix, settings, resampling)
    bound = grid.name("bound")
    dims = [bound, state.mode]
    coords = [counting(bound, ["lower", "upper"], "end of the interval"), state.mode_coords]
    values = state.masked(np.swapaxes(intervals.loadings, 1, 2))
    loadings = grid.label(values, "loadings", "interval of the loadings", 0, dims, coords)
    if grid.is_dataset:
        result = loadings.rename({name: f"{name}_loadings" for name in loadings.data_vars})
    else:
        result = loadings.to_dataset(name=grid.name("loadings"))
    if not (estimate.rotated or estimate.per_axis):
        name = grid.name("eigenvalues")
        attrs = state.eigenvalue_attrs
        result[name] = labelled(intervals.eigenvalues, dims, coords, name, attrs).variable
    return result.assign_attrs(level=level, n_samples=n_samples, block_length=int(block_length))
