"""Forecasts from every step, laid out by ``init`` and ``lead``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import flag
from xrfactor._common import Array
from xrfactor._interface.applying import LARGEST_EAGER_FIELD
from xrfactor._interface.forecasting import (
    BY_LEAD,
    Request,
    chosen_forecaster,
    time_attrs,
    warn_if_worse_than_persistence,
)
from xrfactor._interface.matched import Matched
from xrfactor._interface.plausibility import checked
from xrfactor._interface.recent import along_time
from xrfactor._labels.coords import coords_within
from xrfactor._labels.options import parse_steps
from xrfactor._labels.regressors import When, when_of
from xrfactor._labels.state import State
from xrfactor._labels.time.align import sequel
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.reading import read_stamps
from xrfactor._labels.time.targets import Targets, lead_units, targets_of
from xrfactor._passes.runs import Window, map_origins, trailing_windows
from xrfactor._statistics.forecast.forecaster import Forecaster
from xrfactor._statistics.forecast.origin import MOST_DOUBLINGS, runs_of

_BLOCK = 2**23  # values that a task reads or makes: 64 MiB, of which it holds a few copies


@dataclass(frozen=True, eq=False)
class _Hindcaster:
    """What each block of origins needs. Steps are counted in order of time."""

    forecaster: Forecaster
    ticks: Array
    phases: Array  # as seasonal dynamics take them
    design: Array  # (members or 1, steps and then those beyond, terms)
    places: Array  # (steps, leads): the targets' rows of `design`
    cumulative: bool

    def __call__(self, values: Array, member: int, steps: range, kept: slice) -> Array:
        """(kept steps, leads, cells), from the `values` at these steps."""
        estimate = self.forecaster.estimate
        design = self.design[member % len(self.design)]
        # The steps further back matter only where the later ones are blank.
        first = max(kept.start - self.forecaster.n_read, 0)
        first = first if np.isfinite(values[first:]).any(1).all() else 0
        read = steps[first:]
        anomalies = values[first:] - estimate.mean - design[read] @ estimate.slopes.T
        (run,) = runs_of(anomalies[None], self.ticks[read], self.phases[read])
        targets = self.places[steps[kept]]
        origins = slice(kept.start - first, kept.stop - first)
        ahead = np.empty((*targets.shape, values.shape[1]))
        for lead, maps in enumerate(self.forecaster.hindcast(run, origins, targets.shape[1])):
            ahead[:, lead] = maps.T + estimate.mean + design[targets[:, lead]] @ estimate.slopes.T
        return np.cumsum(ahead, axis=1, out=ahead) if self.cumulative else ahead


def _present(matched: Matched, time: TimeAxis, order: Array) -> Array:
    """The steps with data. They matter on a daily axis, where blank weekends are no holes.

    Lazy data is read for them only if the fitted data had blank steps, or lacked the weekends.
    """
    source = matched.rows.source
    is_daily = (
        time.stamps is not None and time.stamps.is_date and round(time.stamps.usual_step, 1) == 1
    )
    if not is_daily:
        return np.ones(len(order), bool)
    fitted = matched.state.time
    has_new_days = fitted.stamps and fitted.own_cadence.kind == "trading" != time.own_cadence.kind
    if source.is_lazy and matched.state.estimate.timeline.present.all() and not has_new_days:
        return np.ones(len(order), bool)
    others = [
        tuple(k for k in range(each.ndim) if k != source.n_lead - 1) for each in source.arrays
    ]
    seen = [np.isfinite(each).any(axes) for each, axes in zip(source.arrays, others, strict=True)]
    return np.any([np.asarray(each) for each in seen], axis=0)[order]


def _where_known(state: State, when: When, regressors: Any) -> Array:
    """The terms, which are NaN in the seasons and hours that the fit did not see."""
    baseline = state.baseline
    if baseline is None or when.stamps is None:
        return state.design_at(when, regressors)
    known = baseline.has_cycle_at(state.time, when)
    if known.all():
        return state.design_at(when, regressors)
    found = np.empty((1, 0, len(baseline.names)))
    if known.any():
        found = state.design_at(
            when._replace(stamps=when.stamps[known], size=known.sum()), regressors
        )
    design = np.full((len(found), when.size, found.shape[2]), np.nan)
    design[:, known] = found
    return design


def _design(state: State, time: TimeAxis, targets: Targets, regressors: Any) -> Array:
    """The terms at the data's steps, and then at the targets beyond them."""
    n_steps, n_leads = targets.places.shape
    own = when_of(time)._replace(after=n_leads)
    beyond = When(None, targets.places.max() + 1 - n_steps, own.members, before=n_steps)
    if state.baseline and time.stamps is not None:
        if targets.beyond is None:
            raise ValueError(
                f"The time axis {time.dim!r} has no step to continue, so the trend, cycle and "
                "regressors are unknown at the last targets. Resample it to a regular step."
            )
        labels = xr.Variable(time.dim, targets.beyond, time_attrs(time))
        beyond = beyond._replace(stamps=replace(read_stamps(labels, time.dim), place=time.place))
    parts = [state.design_at(own, regressors, warns=False), _where_known(state, beyond, regressors)]
    n_members = max(map(len, parts))
    return np.concatenate(
        [np.broadcast_to(each, (n_members, *each.shape[1:])) for each in parts], axis=1
    )


def _coords(state: State, time: TimeAxis, targets: Targets) -> xr.Dataset:
    init = state.grid.name("init")
    lead = state.grid.name("lead")
    attrs = {key: value for key, value in time_attrs(time).items() if key in ("units", "calendar")}
    lead_attrs = {"long_name": BY_LEAD, "units": lead_units(state.time, state.estimate.timeline)}
    ours = {
        init: (init, targets.own.rename(init), attrs | {"long_name": "last step of the data used"}),
        lead: (lead, np.arange(1, targets.places.shape[1] + 1), lead_attrs),
        state.valid_time: ((init, lead), targets.labels, attrs | {"long_name": "step forecast"}),
    }
    return coords_within(time.coords, time.dims[:-1]).assign_coords(ours)


def _plan(order: Array, n_cells: int, n_leads: int, n_read: int) -> list[Window]:
    """A forecast looks further back where steps are blank; on a large grid, as far as fits."""
    margin = int(np.clip(_BLOCK // n_cells, n_read, n_read << MOST_DOUBLINGS))
    return trailing_windows(order, max(_BLOCK // (n_cells * n_leads), 1), margin)


def hindcast(state: State, request: Request, *, is_fitted_data: bool) -> Any:
    n_leads = parse_steps(request.steps)
    cumulative = flag("cumulative", request.cumulative)
    forecaster = chosen_forecaster(state, request)
    warn_if_worse_than_persistence(forecaster)
    fitted = state.estimate.timeline
    matched, time = along_time(state, request.data)
    source = matched.rows.source
    order = source.stored_order[: time.shape[-1]]
    present = _present(matched, time, order)
    ticks = sequel(time, len(order), state.time, fitted).timeline(present).ticks
    targets = targets_of(time, ticks, present, state.time, fitted, n_leads)
    design = _design(state, time, targets, request.regressors)
    matched = checked(matched, state.estimate.mean, design[:, : len(order)])
    is_lazy = 8 * source.n_rows * n_leads * source.n_cells > LARGEST_EAGER_FIELD
    if is_lazy or source.is_lazy:
        may_have_gaps = not is_fitted_data or state.estimate.n_filled > 0
        forecaster = replace(
            forecaster, estimate=state.estimate.for_tasks(fills_gaps=may_have_gaps)
        )
    values = map_origins(
        matched.rows,
        _Hindcaster(
            forecaster,
            ticks,
            state.dynamics_phases(time),
            design,
            targets.places,
            cumulative,
        ),
        _plan(order, source.n_cells, n_leads, forecaster.n_read),
        n_leads,
        lazy=is_lazy,
    )
    dims = (*time.dims[:-1], state.grid.name("init"), state.grid.name("lead"))
    long_name = "hindcast of the running sum" if cumulative else "hindcast"
    coords = [_coords(state, time, targets)]
    return state.grid.label(values, "hindcast", long_name, 1, dims, coords, as_input=True)
