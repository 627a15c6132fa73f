"""Forecasts with their future dates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._arguments import flag, integer, one_of, parse_seed
from xrfactor._common import Array
from xrfactor._interface.recent import read_recent
from xrfactor._labels.coords import coords_within
from xrfactor._labels.options import MOST_STEPS, parse_dynamics, parse_steps, parse_tails
from xrfactor._labels.regressors import Baseline, When, when_of
from xrfactor._labels.state import State, counting
from xrfactor._labels.time.axis import TimeAxis, stamps_along
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._labels.time.reading import labels_like_axis
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.baseline_error import BaselineError
from xrfactor._statistics.forecast.forecaster import Forecaster
from xrfactor._statistics.forecast.origin import Run, runs_of
from xrfactor._statistics.forecast.predictive import Predictive
from xrfactor._statistics.forecast.recent import one_step_errors, recent_shocks
from xrfactor._statistics.forecast.storms import N_SHOCKS, STEPS_FOR_SHOCKS
from xrfactor._statistics.forecast.transition import Shocks
from xrfactor._statistics.spread import spread_at
from xrfactor._warnings import DataWarning, ModelWarning, warn

BY_LEAD = "steps ahead"
COVARIANCES = ("fitted", "recent")
_CLEARLY_WORSE = 1.1
_TRUE_OF_ANY_TIME = ("standard_name", "long_name", "units", "calendar", "axis")


class Request(NamedTuple):
    """The arguments of `FactorModel.forecast`, as given."""

    steps: Any
    dynamics: Any
    order: Any
    max_order: Any
    times: Any
    data: Any
    regressors: Any
    cumulative: Any
    covariance: Any = "fitted"
    training: Callable[[], Any] = lambda: None  # gives the fitted data, if the model holds it


def require_cycle(baseline: Baseline | None) -> Baseline:
    """The baseline, which must have a cycle for seasonal dynamics to follow."""
    if not (baseline and baseline.cycle_columns):
        raise ValueError(
            'dynamics="seasonal" follows the cycle that the fit removes. Fit with seasonal=True or '
            'diurnal=True, or use dynamics="field".'
        )
    return baseline


def chosen_forecaster(state: State, request: Request) -> Forecaster:
    settings = parse_dynamics(request.dynamics, request.order, request.max_order)
    if settings.kind == "seasonal":
        require_cycle(state.baseline)
    chosen = state.forecaster(settings)
    if chosen.autoregression and chosen.autoregression.is_explosive:
        root = chosen.autoregression.radius
        warn(
            f"The factor dynamics are explosive (largest root {root:.4g}), so forecasts "
            "grow without bound. Difference or detrend the data, or lower the order.",
            ModelWarning,
        )
    return chosen


def warn_if_worse_than_persistence(forecaster: Forecaster) -> None:
    if (ratio := forecaster.error_over_persistence) > _CLEARLY_WORSE:
        warn(
            f"In sample, these dynamics have {ratio:.2g} times the error of repeating the last "
            'step, as they drop each cell\'s own memory. Leave dynamics at "field".',
            ModelWarning,
        )


def time_attrs(time: TimeAxis) -> dict[str, Any]:
    """The time coordinate's attributes that hold for other steps too."""
    name = time_coordinate(time.coords, time.dim)
    own = {} if name is None else time.coords[name].attrs
    return {key: own[key] for key in _TRUE_OF_ANY_TIME if key in own}


def has_future_labels(coords: xr.Dataset, time: TimeAxis) -> bool:
    """Whether these `future_coords` continue the axis, and do not only count the steps."""
    return bool(coords[time.dim].attrs.get("long_name") != BY_LEAD)


def steps_ahead(state: State, time: TimeAxis, coords: xr.Dataset) -> When:
    """The steps that follow this axis, and have these `future_coords`."""
    stamps = None
    if state.baseline and has_future_labels(coords, time):
        stamps = stamps_along(coords, time.dim, time.pairing, time.place)
    return When(stamps, coords.sizes[time.dim], when_of(time).members, before=time.shape[-1])


@dataclass(frozen=True, eq=False)
class Forecast:
    """A predictive distribution, ready to be labelled."""

    state: State
    request: Request
    forecaster: Forecaster
    members: list[Predictive]
    time: TimeAxis  # that it starts from
    coords: xr.Dataset

    @property
    def _anomalies(self) -> Array:
        """(members, steps, cells)."""
        return np.array([each.anomalies for each in self.members])

    def _shaped(self, values: Array) -> Array:
        return values[..., 0, :, :] if self.time.member_dim is None else values

    def _name(self, long_name: str) -> str:
        return f"{long_name} of the running sum" if self.request.cumulative else long_name

    def _label(self, values: Array, name: str, long_name: str) -> Any:
        warn_if_worse_than_persistence(self.forecaster)
        masked = self.state.masked(self._shaped(values))
        dims = self.time.dims
        return self.state.grid.label(
            masked, name, self._name(long_name), 1, dims, [self.coords], as_input=True
        )

    @property
    def _steps_ahead(self) -> When:
        return steps_ahead(self.state, self.time, self.coords)

    def _baseline(self) -> Array:
        """The mean, trend, cycle and regressors' part, (members or 1, steps, cells)."""
        estimate = self.state.estimate
        design = self.state.design_at(self._steps_ahead, self.request.regressors)
        values = estimate.mean + design @ estimate.slopes.T
        return np.cumsum(values, axis=1) if self.request.cumulative else values

    def _baseline_error(self) -> BaselineError | None:
        state = self.state
        if state.coefficient_errors is None:
            return None
        forecaster = self.forecaster
        regressors = self.request.regressors
        ahead = state.error_terms_at(self._steps_ahead, regressors)
        past = when_of(self.time)._replace(after=self._steps_ahead.size)
        of_past = None if self.request.data is None else regressors
        return BaselineError(
            errors=state.coefficient_errors,
            ahead=ahead,
            last=state.error_terms_at(past, of_past, warns=False)[:, -1:],
            runs=[each.run for each in self.members],
            persistence=None if forecaster.autoregression else forecaster.transition.persistence,
            cumulative=bool(self.request.cumulative),
        )

    def _baseline_variances(self) -> Array | float:
        error = self._baseline_error()
        return error.variances() if error else 0.0

    @cached_property
    def _spread(self) -> Array | None:
        """What each cell's errors are multiplied by at these times of the cycle, (steps, cells).

        A running sum takes the root mean square over its steps.
        """
        if (curves := self.state.estimate.spread.solved.of_forecasts) is None:
            return None
        variances = spread_at(curves, self.state.phases_at(self._steps_ahead))
        if self.request.cumulative:
            variances = np.cumsum(variances, axis=0) / np.arange(1, len(variances) + 1)[:, None]
        return np.sqrt(variances)

    def factors(self) -> xr.DataArray:
        factors = self._anomalies @ self.state.estimate.factor_weights
        return self.state.label_factors(self._shaped(factors), self.time.dims, self.coords)

    def factor_errors(self) -> xr.DataArray:
        weights = self.state.estimate.factor_weights
        variances = np.array([each.common_variances(weights) for each in self.members])
        return self.factors().copy(data=np.sqrt(self._shaped(variances)))

    def field(self) -> Any:
        return self._label(self._baseline() + self._anomalies, "forecast", "forecast")

    def error(self) -> Any:
        variances = np.array([each.variances() for each in self.members])
        error = np.sqrt(variances + self._baseline_variances())
        if self._spread is not None:
            error = error * self._spread
        return self._label(error, "forecast_error", "standard error of the forecast")

    def paths(self, n_paths: Any, seed: Any, tails: Any) -> Any:
        tails = parse_tails(tails)
        n_paths = integer("n_paths", n_paths, 1)
        rng = np.random.default_rng(parse_seed(seed))
        state = self.state
        estimate = self.state.estimate
        baseline = self._baseline()
        size = n_paths * np.prod(self.time.shape[:-1]) * np.prod(baseline.shape[1:], dtype=float)
        require_memory(
            8.0 * 3 * size, f"Simulating {size:,.0f} values", "Ask for fewer paths or steps."
        )
        values = np.empty((n_paths, len(self.members), *baseline.shape[1:]))
        for member, predictive in enumerate(self.members):
            for lead, errors in enumerate(predictive.errors(rng, n_paths)):
                values[:, member, lead] = errors.T
        if error := self._baseline_error():
            error.add_to(values, estimate.residual_noise, rng)
        if tails is not None:
            # Student's t of unit variance. One scale serves a whole path, so its sums are t too.
            values *= np.sqrt((tails - 2) / rng.chisquare(tails, (n_paths, 1, 1, 1)))
        if self._spread is not None:
            values *= self._spread
        values += baseline + self._anomalies  # NaN on masked cells
        path = state.grid.name("path")
        dims = (path, *self.time.dims)
        coords = [counting(path, np.arange(n_paths), "scenario"), self.coords]
        return state.grid.label(
            self._shaped(values), "simulation", self._name("simulated paths"), 1, dims, coords
        )


def future_coords(
    state: State, time: TimeAxis, timeline: Timeline, steps: int, times: Any
) -> xr.Dataset:
    leads = np.arange(1, steps + 1)
    attrs = time_attrs(time)
    labels = time.future(timeline, steps) if times is None else times
    if labels is None:
        labels = leads
        attrs = {"long_name": BY_LEAD}
    elif times is not None and np.asarray(times[:1]).dtype.kind not in "iuf":
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
    future = {
        time.dim: (time.dim, labels, attrs),
        state.grid.name("lead"): (time.dim, leads, {"long_name": BY_LEAD}),
    }
    coords = coords_within(time.coords, time.dims[:-1]).assign_coords(future)
    if times is not None and time.are_plainly_not_next(coords[time.dim].variable, timeline):
        warn(
            f"times only labels the forecasts 1 to {steps} steps ahead, and these are not the "
            "steps that follow the data. For a later date, forecast up to it and select it.",
            DataWarning,
        )
    return coords


def _parse_times(state: State, steps: Any, times: Any) -> tuple[int, Any]:
    steps = parse_steps(steps)
    if times is None:
        return steps, None
    if not isinstance(times, pd.Index):
        times = np.atleast_1d(times)
        stamps = state.time.stamps
        if (
            stamps is not None
            and stamps.is_date
            and times.dtype.kind == "U"
            and times.ndim == 1
            and len(times)
        ):
            times = labels_like_axis(stamps, times.tolist())
    if times.ndim != 1 or not len(times) or steps not in (1, len(times)):
        raise ValueError(
            f"times must hold one label for each of the {steps} steps, not {times.shape}."
        )
    return integer("The number of times", len(times), 1, MOST_STEPS), times


def _recent_shocks(state: State, chosen: Forecaster, run: Run, time: TimeAxis) -> Shocks:
    """Each past shock is divided by the spread at its time, as the forecast will take its own."""
    spread = np.ones((len(run.ages), 1))
    if (curves := state.estimate.spread.solved.of_forecasts) is not None:
        spread = np.sqrt(spread_at(curves, state.phases_at(when_of(time))[-1 - run.ages]))
        spread[spread == 0] = 1  # on the masked cells of a loaded model
    return recent_shocks(chosen, one_step_errors(chosen, run, spread))


def _follows_latest(state: State, covariance: Any) -> bool:
    if covariance is None:
        return state.estimate.has_storms
    return one_of("covariance", covariance, COVARIANCES) == "recent"


def make_forecast(state: State, request: Request) -> Forecast:
    steps, times = _parse_times(state, request.steps, request.times)
    cumulative = flag("cumulative", request.cumulative)
    is_recent = _follows_latest(state, request.covariance)
    estimate = state.estimate
    data = request.data
    if (
        data is None
        and is_recent
        and not estimate.has_storms
        and (data := request.training()) is None
    ):
        raise ValueError(
            'covariance="recent" needs the latest steps, and this loaded model holds no data. Pass '
            f"the last {STEPS_FOR_SHOCKS} or more as data=, or leave covariance out."
        )
    chosen = chosen_forecaster(state, request)
    time = state.time
    timeline = estimate.timeline
    p = len(estimate.mean)
    n_bytes = 8.0 * steps * len(timeline.present) * 4 * p
    require_memory(n_bytes, f"A forecast of {steps:,} steps of {p:,} cells", "Ask for fewer steps.")
    if data is None:
        runs = chosen.fitted_runs(state.dynamics_phases(time))
    else:
        regressors = None if request.data is None else request.regressors
        n_read = chosen.n_read
        if is_recent or estimate.has_storms:  # as many as the model itself keeps
            n_read = max(n_read, STEPS_FOR_SHOCKS, N_SHOCKS + chosen.transition.depth)
        time, timeline, anomalies, _ = read_recent(state, data, regressors, n_read, steps)
        phases = state.dynamics_phases(time)[-anomalies.shape[1] :]
        runs = runs_of(anomalies, timeline.ticks, phases)
    members = []
    for run in runs:
        shocks = _recent_shocks(state, chosen, run, time) if is_recent else chosen.transition.shocks
        members.append(Predictive(chosen, run, shocks, steps, cumulative))
    coords = future_coords(state, time, timeline, steps, times)
    if not has_future_labels(coords, time) and time_coordinate(time.coords, time.dim) is not None:
        warn(
            f"The time axis {time.dim!r} has no step to continue, so the forecast is labelled "
            "1, 2, ... Pass times= to label it.",
            DataWarning,
        )
    return Forecast(state, request, chosen, members, time, coords)
