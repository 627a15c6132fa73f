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
from xrfactor._linalg.survey import Scaling, survey
from xrfactor._passes.meter import Meter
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
    given: Input,
    window: int,
    horizon: int,
    methods: str | Sequence[str],
    settings: Settings,
    scaling: Scaling,
    dynamics: DynamicsSettings,
) -> xr.Dataset:
    window, horizon = integer("window", window, 2), integer("horizon", horizon, 1)
    experiment = Experiment(window, horizon, _parse_methods(methods), settings, scaling, dynamics)
    time, meter = given.time, given.source.meter
    source = replace(given.source, meter=Meter())
    chosen = window_plan(source, source.n_rows // time.shape[-1], experiment)
    source = source.ready_for_passes()
    found = survey(source)
    checks.check_values(found)
    checks.warn_of_fill_values(found, given.fill_values)
    if settings.missing == "raise":
        checks.refuse_gaps(found)
    scores = backtest(source, time.timeline(found.present), chosen, experiment, meter)

    times = coords_within(time.coords, [time.dim]).isel(
        {time.dim: scores.targets}, missing_dims="ignore"
    )
    taken = {time.dim, *(name for name, each in times.variables.items() if each.ndim)}
    method, component = free_name("method", taken), free_name("component", taken)
    coords = [counting(method, experiment.methods, "forecasting method"), times]
    components = counting(component, np.arange(1, scores.eigenvalues.shape[2] + 1), "component")
    dims, units = (method, time.dim), units_power(given.grid.common_units, 1)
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
