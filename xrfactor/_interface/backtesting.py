"""Labelled rolling backtests."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import integer, one_of
from xrfactor._common import Array
from xrfactor._evaluation.backtest import Scores, backtest, window_plan
from xrfactor._evaluation.windows import BENCHMARKS, ON_THE_BASELINE, Experiment
from xrfactor._interface.forecasting import require_cycle
from xrfactor._labels.coords import coords_within, described, labelled, units_power, without_ranges
from xrfactor._labels.options import MOST_STEPS
from xrfactor._labels.problem import Problem, refuse_refined_axes
from xrfactor._labels.regressors import when_of
from xrfactor._labels.state import counting
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.cycle import months_in_step
from xrfactor._labels.time.months import months_meant
from xrfactor._passes.cache import with_copy
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.design import check_design
from xrfactor._statistics.forecast.autoregression import DynamicsSettings
from xrfactor._statistics.settings import METHODS
from xrfactor._warnings import ModelWarning, warn


def _each_once(name: str, listed: list[Any]) -> tuple[Any, ...]:
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{name} must list at least one, and each once, not {listed!r}.")
    return tuple(listed)


def _calendar_months(time: TimeAxis) -> Array:
    """Each step's, from 0 to 11, where the steps are months; else all 0."""
    stamps = time.stamps and time.stamps.dated_for_cycles
    if stamps is None or not stamps.is_date or not months_in_step(stamps):
        return np.zeros(time.shape[-1], int)
    return months_meant(stamps) % 12


def _phases(problem: Problem, dynamics: DynamicsSettings) -> Array:
    time = problem.inputs.time
    if dynamics.kind != "seasonal":
        return np.full(time.shape[-1], np.nan)
    return require_cycle(problem.baseline).shortest_cycle_phases(time, when_of(time))


def _scores(problem: Problem, experiment: Experiment) -> Scores:
    inputs = problem.inputs
    time = inputs.time
    progress = inputs.source.progress
    source = replace(inputs.source, progress=Progress())
    chosen = window_plan(source, source.n_rows // time.shape[-1], experiment)

    def scored(data: Source) -> Scores:
        moments = inputs.first_pass(data)
        if problem.settings.missing == "raise":
            checks.refuse_gaps(moments)
        design = problem.design_shown_by(moments, experiment.window)
        shown = replace(experiment, design_matrix=design)
        return backtest(data, time.timeline(moments.present), chosen, shown, progress)

    return with_copy(source, "rows", scored) if source.cache else scored(source.ready_for_passes())


def _labelled(
    problem: Problem, experiment: Experiment, scores: Scores, *, by_horizon: bool
) -> xr.Dataset:
    grid = problem.inputs.grid
    time = problem.inputs.time
    times = coords_within(time.coords, [time.dim]).isel(
        {time.dim: scores.targets}, missing_dims="ignore"
    )
    times = times.copy(deep=True)
    for each in times.variables.values():
        each.attrs = without_ranges(each.attrs)
    method, horizon, component = map(grid.name, ("method", "horizon", "component"))
    methods = counting(method, experiment.methods, "forecasting method")
    # sel(method=...) is xarray's own keyword, and selects nothing.
    lead = [
        methods.assign_coords({grid.name("model"): methods[method].variable.to_base_variable()})
    ]
    if by_horizon:
        lead.append(counting(horizon, experiment.horizons, "steps ahead"))
    dims = (method, horizon) if by_horizon else (method,)

    def shaped(values: Array) -> Array:
        return values if by_horizon else values[:, 0]

    def by_time(name: str, attrs: dict[str, str], *more: xr.Dataset) -> xr.DataArray:
        own_dims = (*dims, time.dim, *(dim for each in more for dim in each.dims))
        return labelled(shaped(getattr(scores, name)), own_dims, [*lead, times, *more], name, attrs)

    components = counting(component, np.arange(1, scores.eigenvalues.shape[-1] + 1), "component")
    error = "root mean square forecast error"
    spectrum = "leading eigenvalues of the window, in each method's own units"
    arrays = [
        by_time("rmse", described(error, units_power(grid.common_units, 1))),
        by_time(
            "scaled_rmse", described(f"{error}, weighted and standardized as the fit is", None)
        ),
        by_time("n_factors", described("number of factors", "1")),
        by_time("eigenvalues", described(spectrum, None), components),
    ]
    result = xr.Dataset({each.name: each for each in arrays})
    maps = grid.label(shaped(scores.cell_rmse), "cell_rmse", error, 1, dims, lead)
    for name, each in maps.items() if grid.is_dataset else [(None, maps)]:
        result[f"{name}_cell_rmse" if grid.is_dataset else grid.name("cell_rmse")] = each
    horizons = list(experiment.horizons) if by_horizon else experiment.horizons[0]
    return result.assign_attrs(window=experiment.window, horizon=horizons)


def run_backtest(
    problem: Problem,
    window: Any,
    horizon: Any,
    methods: Any,
    stride: Any,
    dynamics: DynamicsSettings,
) -> xr.Dataset:
    by_horizon = isinstance(horizon, range) or np.ndim(horizon) > 0
    integer("The number of horizons", len(horizon) if by_horizon else 1, 0, MOST_STEPS)
    horizons = [
        integer("horizon", each, 1, MOST_STEPS)
        for each in (np.asarray(horizon).tolist() if by_horizon else [horizon])
    ]
    names = methods if isinstance(methods, list | tuple) else [methods]
    experiment = Experiment(
        integer("window", window, 2),
        _each_once("horizon", horizons),
        _each_once("methods", [one_of("methods", each, (*METHODS, *BENCHMARKS)) for each in names]),
        problem.settings,
        problem.scaling,
        dynamics,
        problem.geometry,
        problem.design_matrix,
        _phases(problem, dynamics),
        _calendar_months(problem.inputs.time),
        stride=integer("stride", stride, 1),
    )
    if experiment.design_matrix:
        check_design(experiment.design_matrix)
    is_easy = "persistence" in experiment.methods and set(ON_THE_BASELINE).isdisjoint(names)
    if is_easy and problem.baseline and problem.baseline.cycle_columns:
        warn(
            '"persistence" repeats the last value, with its part of the cycle, and so is too easy '
            'to beat. Put "anomaly_persistence" in its place in methods.',
            ModelWarning,
        )
    for method in experiment.methods if problem.settings.axis_ranks else ():
        refuse_refined_axes(method)
    return _labelled(problem, experiment, _scores(problem, experiment), by_horizon=by_horizon)
