"""Forecasts with their future dates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._arguments import flag, integer, one_of, parse_seed
from xrfactor._common import Array
from xrfactor._interface.filling import WITHOUT_COEFFICIENTS, WITHOUT_SPREAD
from xrfactor._interface.recent import Recent, read_recent
from xrfactor._labels.coords import coords_within
from xrfactor._labels.options import MOST_STEPS, parse_dynamics, parse_steps, parse_tails
from xrfactor._labels.regressors import Baseline, When, when_of
from xrfactor._labels.state import State, counting
from xrfactor._labels.time.axis import TimeAxis, stamps_along
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._labels.time.reading import labels_like_axis
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.autoregression import DynamicsSettings
from xrfactor._statistics.forecast.baseline_error import BaselineError
from xrfactor._statistics.forecast.forecaster import Forecaster, Predictive
from xrfactor._statistics.forecast.origin import Origin
from xrfactor._statistics.forecast.recent import (
    N_SHOCKS,
    RecentPredictive,
    RecentShocks,
    n_steps_for_shocks,
    recent_shocks,
)
from xrfactor._statistics.forecast.tails import path_scales
from xrfactor._statistics.spread import spread_at
from xrfactor._warnings import DataWarning, ModelWarning, ShortRecordWarning, warn

BY_LEAD = "steps ahead"
COVARIANCES = ("fitted", "recent")
NOT_FOR_MARKETS = (
    'dynamics="seasonal" is for climate data, and works with neither risk nor covariance="recent". '
    'Use dynamics="field" there.'
)
_CLEARLY_WORSE = 1.1
_FEW_SHOCKS = 10  # they carry half of the recent covariance's weight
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
    assumed: Mapping[int, float] = {}  # as in `When`, at the steps ahead


def requested_dynamics(request: Request) -> DynamicsSettings:
    settings = parse_dynamics(request.dynamics, request.order, request.max_order)
    if settings.kind == "seasonal" and request.covariance == "recent":
        raise ValueError(NOT_FOR_MARKETS)
    return settings


def require_cycle(baseline: Baseline | None) -> Baseline:
    """The baseline, which must have a cycle for seasonal dynamics to follow."""
    if not (baseline and baseline.cycle_columns):
        raise ValueError(
            'dynamics="seasonal" follows the cycle that the fit removes. Fit with seasonal=True or '
            'diurnal=True, or use dynamics="field".'
        )
    return baseline


def chosen_forecaster(state: State, request: Request) -> Forecaster:
    settings = requested_dynamics(request)
    if settings.kind == "seasonal":
        require_cycle(state.baseline)
    chosen = state.forecaster(settings)
    if root := chosen.explosive_root:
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
            'step, as they drop each cell\'s own memory. Pass dynamics="field".',
            ModelWarning,
        )


def time_attrs(time: TimeAxis) -> dict[str, Any]:
    """The time coordinate's attributes that hold for other steps too."""
    name = time_coordinate(time.coords, time.dim)
    own = {} if name is None else time.coords[name].attrs
    return {key: own[key] for key in _TRUE_OF_ANY_TIME if key in own}


@dataclass(frozen=True, eq=False)
class Forecast:
    """A predictive distribution, ready to be labelled."""

    state: State
    request: Request
    forecaster: Forecaster
    predictive: Predictive
    origin: Origin
    time: TimeAxis  # that it starts from
    coords: xr.Dataset
    recent: Recent | None  # the last steps, if they were read

    @property
    def data(self) -> Any:
        """What it starts from; None for a loaded model that was given none."""
        return self.request.training() if self.request.data is None else self.request.data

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
        """The steps ahead."""
        time = self.time
        has_labels = self.coords[time.dim].attrs.get("long_name") != BY_LEAD
        stamps = None
        if has_labels and self.state.baseline:
            stamps = stamps_along(self.coords, time.dim, time.pairing, time.place)
        size = self.coords.sizes[time.dim]
        assumed = self.request.assumed
        return When(stamps, size, when_of(time).members, before=time.shape[-1], assumed=assumed)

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
        regressors = self.request.regressors
        ahead = state.error_terms_at(self._steps_ahead, regressors)
        past = when_of(self.time)._replace(after=self._steps_ahead.size)
        of_past = None if self.request.data is None else regressors
        return BaselineError(
            errors=state.coefficient_errors,
            ahead=ahead,
            last=state.error_terms_at(past, of_past, warns=False)[:, -1:],
            start=self.origin.start,
            persistence=self.forecaster.persistence,
            cumulative=bool(self.request.cumulative),
        )

    def _baseline_variances(self) -> Array | float:
        try:
            error = self._baseline_error()
        except ValueError as refusal:
            warn(f"{WITHOUT_COEFFICIENTS} {refusal}", ModelWarning)
            return 0.0
        return error.variances() if error else 0.0

    @cached_property
    def _spread(self) -> Array | None:
        """What each cell's errors are multiplied by at these times of the cycle, (steps, cells).

        A running sum takes the root mean square over its steps.
        """
        if (curves := self.state.estimate.spread.solved.of_forecasts) is None:
            return None
        try:
            variances = spread_at(curves, self.state.phases_at(self._steps_ahead))
        except ValueError as refusal:
            warn(f"{WITHOUT_SPREAD} {refusal}", ModelWarning)
            return None
        if self.request.cumulative:
            variances = np.cumsum(variances, axis=0) / np.arange(1, len(variances) + 1)[:, None]
        return np.sqrt(variances)

    def factors(self) -> xr.DataArray:
        return self.state.label_factors(
            self._shaped(self.predictive.factors()), self.time.dims, self.coords
        )

    def factor_errors(self) -> xr.DataArray:
        return self.factors().copy(data=np.sqrt(self._shaped(self.predictive.factor_variances())))

    def field(self) -> Any:
        return self._label(self._baseline() + self.predictive.anomalies(), "forecast", "forecast")

    def error(self) -> Any:
        error = np.sqrt(self.predictive.variances() + self._baseline_variances())
        if self._spread is not None:
            error = error * self._spread
        return self._label(error, "forecast_error", "standard error of the forecast")

    def last_mean(self) -> Array:
        """The forecast at the last step, (members, cells), with 0 on masked cells."""
        return np.nan_to_num((self._baseline() + self.predictive.anomalies())[:, -1])

    def last_covariance_times(self, vectors: Array) -> Array:
        """The last running sum's error covariance times (cells, k), for each member."""
        noise = self.state.estimate.residual_noise
        spread = 1.0 if self._spread is None else self._spread[-1, :, None]
        product = self.predictive.covariance_times(noise, spread * vectors)
        if error := self._baseline_error():
            product = product + error.covariance_times(noise, spread * vectors)
        return spread * product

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
        noise = estimate.residual_noise
        values = self.predictive.paths(noise, rng, n_paths)
        if error := self._baseline_error():
            error.add_to(values, noise, rng)
        if tails is not None or self._spread is not None:
            mean = self.predictive.anomalies()
            values -= mean
            if tails is not None:
                values *= path_scales(tails, rng, n_paths)[:, None, None, None]
            if self._spread is not None:
                values *= self._spread
            values += mean
        values += baseline  # NaN on masked cells
        path = state.grid.name("path")
        dims = (path, *self.time.dims)
        coords = [counting(path, np.arange(n_paths), "scenario"), self.coords]
        return state.grid.label(
            self._shaped(values), "simulation", self._name("simulated paths"), 1, dims, coords
        )


def _future_coords(
    state: State, time: TimeAxis, timeline: Timeline, steps: int, times: Any
) -> xr.Dataset:
    leads = np.arange(1, steps + 1)
    attrs = time_attrs(time)
    labels = time.future(timeline, steps) if times is None else times
    if labels is None:
        labels = leads
        attrs = {"long_name": BY_LEAD}
        if time_coordinate(time.coords, time.dim) is not None:
            warn(
                f"The time axis {time.dim!r} has no step to continue, so the forecast is labelled "
                "1, 2, ... Pass times= to label it.",
                DataWarning,
            )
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


def _shocks_of(chosen: Forecaster, recent: Recent) -> RecentShocks:
    shocks = recent_shocks(chosen, recent.anomalies, recent.timeline, recent.spread)
    if shocks.n_shocks < _FEW_SHOCKS:
        warn(
            f'covariance="recent" found only {shocks.n_shocks} shocks in the data, so it is '
            f"mostly the fitted one. Pass the last {N_SHOCKS + chosen.order + 1} steps as data=.",
            ShortRecordWarning,
        )
    return shocks


def make_forecast(state: State, request: Request) -> Forecast:
    steps, times = _parse_times(state, request.steps, request.times)
    cumulative = flag("cumulative", request.cumulative)
    is_recent = one_of("covariance", request.covariance, COVARIANCES) == "recent"
    # Fetching the fitted data checks that it is unchanged, which once is enough.
    request = request._replace(training=cache(request.training))
    data = request.training() if is_recent and request.data is None else request.data
    if is_recent and data is None:
        raise ValueError(
            'covariance="recent" needs the latest steps, and a loaded model holds no data. Pass '
            'the last 60 or more as data=, or use covariance="fitted".'
        )
    chosen = chosen_forecaster(state, request)
    time = state.time
    origin = state.estimate.origin
    p, r = state.estimate.loadings.shape
    n_bytes = 8.0 * steps * len(origin.timeline.present) * (4 * p + r * r)
    require_memory(n_bytes, f"A forecast of {steps:,} steps of {p:,} cells", "Ask for fewer steps.")
    recent = None
    if is_recent:
        regressors = None if request.data is None else request.regressors
        recent = read_recent(state, data, regressors, n_steps_for_shocks(chosen), steps)
    if request.data is not None:
        recent = recent or read_recent(
            state, request.data, request.regressors, chosen.n_read, steps
        )
        time = recent.time
        origin = recent.origin(state.estimate.projector)
    origin = origin._replace(phase=state.dynamics_phases(time)[-1])
    coords = _future_coords(state, time, origin.timeline, steps, times)
    if is_recent and recent is not None:
        shocks = _shocks_of(chosen, recent)
        fitted = chosen.predictive(
            origin, steps, cumulative=cumulative, shock_share=1 - shocks.share
        )
        weights = state.estimate.factor_weights
        predictive: Predictive = RecentPredictive(fitted, shocks, weights, steps, cumulative)
    else:
        predictive = chosen.predictive(origin, steps, cumulative=cumulative)
    return Forecast(state, request, chosen, predictive, origin, time, coords, recent)
