"""Labelled rolling backtests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._labels.coords import coords_within, described, free_name, labelled, units_power
from xrfactor._labels.ingest import Input
from xrfactor._labels.options import integer, one_of
from xrfactor._labels.state import counting
from xrfactor._linalg.moments import Scaling, cell_moments
from xrfactor._passes.progress import Progress
from xrfactor._statistics import checks
from xrfactor._statistics.forecast.backtest import BENCHMARKS, Experiment, backtest, window_plan
from xrfactor._statistics.forecast.dynamics import DynamicsSettings
from xrfactor._statistics.settings import METHODS, Settings


def _parse_methods(methods: Any) -> tuple[str, ...]:
    listed = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"methods must list at least one method, and each once, not {methods!r}.")
    return tuple(one_of("methods", each, (*METHODS, *BENCHMARKS)) for each in listed)


def run_backtest(
    inputs: Input,
    window: int,
    horizon: int,
    methods: str | Sequence[str],
    settings: Settings,
    scaling: Scaling,
    dynamics: DynamicsSettings,
) -> xr.Dataset:
    window, horizon = integer("window", window, 2), integer("horizon", horizon, 1)
    experiment = Experiment(window, horizon, _parse_methods(methods), settings, scaling, dynamics)
    time, progress = inputs.time, inputs.source.progress
    source = replace(inputs.source, progress=Progress())
    chosen = window_plan(source, source.n_rows // time.shape[-1], experiment)
    source = source.ready_for_passes()
    moments = cell_moments(source)
    checks.check_values(moments)
    checks.warn_of_fill_values(moments, inputs.fill_values)
    if settings.missing == "raise":
        checks.refuse_gaps(moments)
    scores = backtest(source, time.timeline(moments.present), chosen, experiment, progress)

    times = coords_within(time.coords, [time.dim]).isel(
        {time.dim: scores.targets}, missing_dims="ignore"
    )
    taken = {time.dim, *(name for name, each in times.variables.items() if each.ndim)}
    method, component = free_name("method", taken), free_name("component", taken)
    coords = [counting(method, experiment.methods, "forecasting method"), times]
    components = counting(component, np.arange(1, scores.eigenvalues.shape[2] + 1), "component")
    dims, units = (method, time.dim), units_power(inputs.grid.common_units, 1)
    arrays = [
        (scores.rmse, dims, [], "rmse", described("root mean square forecast error", units)),
        (scores.n_factors, dims, [], "n_factors", described("number of factors", "1")),
        (
            scores.eigenvalues,
            (*dims, component),
            [components],
            "eigenvalues",
            described("leading eigenvalues of the window, in each method's own units", None),
        ),
    ]
    return xr.Dataset(
        {
            name: labelled(values, own_dims, [*coords, *more], name, attrs)
            for values, own_dims, more, name, attrs in arrays
        },
        attrs={"window": window, "horizon": horizon},
    )
