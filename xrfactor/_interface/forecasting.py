"""Forecasts with their future dates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array, warn
from xrfactor._labels.coords import coords_within
from xrfactor._labels.options import integer, parse_dynamics
from xrfactor._labels.state import State
from xrfactor._statistics.forecast.dynamics import fit_dynamics, forecast

BY_LEAD = "steps ahead"


@dataclass(frozen=True, eq=False)
class Forecast:
    """The factors' forecasts and their errors, ready to be labelled."""

    state: State
    means: Array  # (*members, steps, modes)
    errors: Array  # their covariances
    coords: xr.Dataset

    def factors(self) -> xr.DataArray:
        return self.state.label_factors(self.means, self.state.time.dims, self.coords)

    def _label(self, values: Array, name: str, long_name: str) -> Any:
        state = self.state
        masked, dims = state.masked(values), state.time.dims
        return state.grid.label(masked, name, long_name, 1, dims, [self.coords], as_input=True)

    def field(self) -> Any:
        estimate = self.state.estimate
        return self._label(estimate.mean + self.means @ estimate.patterns.T, "forecast", "forecast")

    def error(self) -> Any:
        estimate = self.state.estimate
        common = ((estimate.patterns @ self.errors) * estimate.patterns).sum(-1)
        # The noise along the loadings is part of the factors, and so of their error already.
        own = estimate.noise_variance * np.maximum(1 - (estimate.loadings**2).sum(1), 0)
        error = np.sqrt(np.maximum(common, 0) + own)
        return self._label(error, "forecast_error", "standard error of the forecast")


def _future_coords(state: State, steps: int, times: Any) -> xr.Dataset:
    time, leads = state.time, np.arange(1, steps + 1)
    labels = time.future(state.estimate.timeline, steps) if times is None else times
    attrs = {"long_name": BY_LEAD}
    if labels is not None and time.dim in time.coords.variables:
        attrs = {k: v for k, v in time.coords[time.dim].attrs.items() if k != "bounds"}
    elif labels is not None:
        attrs = {}
    return coords_within(time.coords, time.dims[:-1]).assign_coords(
        {
            time.dim: (time.dim, leads if labels is None else labels, attrs),
            state.grid.name("lead"): (time.dim, leads, {"long_name": BY_LEAD}),
        }
    )


def _parse_times(state: State, steps: Any, times: Any) -> tuple[int, Any]:
    if times is None:
        return integer("steps", steps, 1), None
    if not isinstance(times, pd.Index):
        times = np.atleast_1d(times)
        stamps = state.time.stamps
        dated = stamps is not None and isinstance(stamps.values, pd.DatetimeIndex)
        if dated and times.dtype.kind == "U":
            times = pd.to_datetime(times, format="ISO8601")
    if times.ndim != 1 or not len(times) or integer("steps", steps, 1) not in (1, len(times)):
        raise ValueError(
            f"times must hold one label for each of the {steps} steps, not {times.shape}."
        )
    return len(times), times


def make_forecast(
    state: State,
    steps: Any,
    dynamics: Any = "ar",
    order: Any = "bic",
    max_order: Any = None,
    times: Any = None,
) -> Forecast:
    settings = parse_dynamics(dynamics, order, max_order)
    steps, times = _parse_times(state, steps, times)
    estimate = state.estimate
    fitted = fit_dynamics(estimate.factors, estimate.timeline, settings)
    if fitted.is_explosive:
        warn(
            f"The factor dynamics are explosive (largest root {fitted.radius:.4g}), so forecasts "
            "grow without bound. Difference or detrend the data, or lower the order."
        )
    means, errors = forecast(
        fitted, estimate.factors, estimate.timeline, steps, estimate.factor_errors
    )
    if state.time.member_dim is None:
        means, errors = means[0], errors[0]
    return Forecast(state, means, errors, _future_coords(state, steps, times))
