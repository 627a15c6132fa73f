"""One window of a backtest: each method's forecasts from it.

A model's forecast is the one that `fit(window).forecast()` gives. The benchmarks, at lead h, are:

    persistence           y[n]
    zero                  0
    climatology           m[n + h], the window's mean with its trend, cycles and regressors
    anomaly_persistence   m[n + h] + y[n] - m[n]
    damped                m[n + h] + phi**h (y[n] - m[n]), with each cell's AR(1) coefficient phi

Where y[n] is missing, n is the last step at which the cell has a value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Scaling, cell_moments
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.solvers.plan import Plan
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.assembly import assemble, cells_to_sample, residual_correlations_of
from xrfactor._statistics.baseline import Anomalies
from xrfactor._statistics.design import DesignMatrix, Regression
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.fitting import Task, anomalies_of, fit_prepared, prepare_and_fit
from xrfactor._statistics.forecast.autoregression import DynamicsSettings
from xrfactor._statistics.forecast.forecaster import Forecaster, fit_seasonal_arx, forecaster
from xrfactor._statistics.forecast.predictive import Predictive
from xrfactor._statistics.noise.choice import chosen_noise
from xrfactor._statistics.noise.registry import fit_noise, noise_variances
from xrfactor._statistics.settings import Geometry, Settings
from xrfactor._warnings import (
    ConvergenceWarning,
    MissingValuesWarning,
    ModelWarning,
    ShortRecordWarning,
    XrfactorWarning,
)

ON_THE_BASELINE = ("damped", "climatology", "anomaly_persistence")
BENCHMARKS = ("persistence", "zero", *ON_THE_BASELINE)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The windows, methods and options of a backtest."""

    window: int
    horizons: Sequence[int]
    methods: Sequence[str]
    settings: Settings
    scaling: Scaling
    dynamics: DynamicsSettings
    geometry: Geometry
    design_matrix: DesignMatrix | None
    phases: Array  # of the steps, as seasonal dynamics take them
    months: Array  # of the steps in the calendar, if they are monthly
    stride: int = 1


class Window(NamedTuple):
    """The time steps that a forecast may use."""

    source: Source
    values: Array  # the same as (members, steps, cells)
    timeline: Timeline
    design_matrix: DesignMatrix | None
    design_ahead: Array | None  # (members, horizons, terms): the terms' values at the targets
    phases: Array

    def baseline_ahead(self, regression: Regression | None) -> Array | float:
        """The trend, cycle and regressors' part at the targets."""
        if regression is None or self.design_ahead is None:
            return 0.0
        return regression.at(self.design_ahead)


class Trouble(NamedTuple):
    """Something that some windows met. One warning counts them."""

    text: str
    category: type[XrfactorWarning]


_EXPLOSIVE = Trouble("had explosive factor dynamics", ModelWarning)
_FILLED = Trouble("had missing values, which were filled from their own fit", MissingValuesWarning)
_NOT_CONVERGED = Trouble("had filled values that did not converge", ConvergenceWarning)
_OPEN_CYCLE = Trouble(
    "saw too little of the year, or the day, to know the cycle at their targets", ShortRecordWarning
)


class Prediction(NamedTuple):
    """A method's forecasts, (members, horizons, cells), and what it found on the way."""

    values: Array
    n_factors: int = 0
    spectrum: Sequence[float] | Array = ()
    troubles: Sequence[Trouble] = ()


def _last_seen(values: Array) -> Array:
    """The last step at which each cell has a value, (members, 1, cells)."""
    return values.shape[1] - 1 - np.isfinite(values)[:, ::-1].argmax(1)[:, None]


def _last_values(values: Array) -> Array:
    return np.take_along_axis(values, _last_seen(values), 1)


def _persistence(values: Array) -> Array:
    """A member that never has a cell takes the other members' mean there."""
    last = _last_values(values)
    counts = np.isfinite(last).sum(0)
    return np.where(np.isnan(last), np.nansum(last, 0) / np.where(counts, counts, np.nan), last)


def _damped(anomalies: Array, timeline: Timeline, horizons: Array) -> Array:
    """phi**h times each cell's last anomaly, for anomalies (members, steps, cells).

    phi = sum y[t] y[t - 1] / sum y[t - 1]**2 over the lag-1 pairs that the cell has, within +-1.
    """
    rows = anomalies.reshape(-1, anomalies.shape[2])
    pairs = timeline.lag_one_pairs
    products = rows[pairs.later] * rows[pairs.earlier]
    cross = pairs.weight @ np.nan_to_num(products)
    squares = pairs.weight @ np.where(np.isnan(products), 0, rows[pairs.earlier] ** 2)
    phi = np.clip(cross / np.where(squares > 0, squares, 1), -1, 1)
    leads = timeline.ticks[-1] - timeline.ticks[_last_seen(anomalies)] + horizons[:, None]
    return np.nan_to_num(_last_values(anomalies)) * phi**leads


def _by_baseline(
    window: Window, anomalies: Anomalies, experiment: Experiment
) -> dict[str, Prediction]:
    """The benchmarks that start from the window's mean, trend and cycles."""
    moments = cell_moments(anomalies.data)
    mean = np.where(moments.valid, moments.mean, np.nan)
    climatology = mean + window.baseline_ahead(anomalies.regression)
    centred = anomalies.data.load().reshape(window.values.shape) - mean
    found = {
        "climatology": Prediction(climatology),
        "anomaly_persistence": Prediction(climatology + np.nan_to_num(_last_values(centred))),
    }
    if "damped" in experiment.methods:
        ahead = _damped(centred, anomalies.timeline, np.array(experiment.horizons))
        found["damped"] = Prediction(climatology + ahead)
    return found


def _forecaster(window: Window, fitted: Fitted, experiment: Experiment) -> Forecaster:
    """The noise moves a forecast only through gaps, and its correlations through the last ones."""
    moments = fitted.prepared.observed.moments
    option = chosen_noise(fitted, experiment.geometry) if moments.gaps.any() else "diagonal"
    estimate = assemble(fitted, noise_variances(option, fitted), states_errors=False)
    assert estimate.start.maps is not None and estimate.start.ages is not None
    if np.isnan(estimate.start.maps[estimate.start.ages >= 0][:, moments.valid]).any():
        noise = fit_noise(option, fitted, experiment.geometry, None)
        found = residual_correlations_of(fitted, estimate, experiment.geometry.adjacent)
        estimate = replace(estimate, covariance_part=noise.covariance, residual_correlations=found)
    if experiment.dynamics.kind == "seasonal":
        seasonal = fit_seasonal_arx(estimate, fitted.prepared.observed.data, window.phases)
        estimate = replace(estimate, seasonal_part=seasonal)
    return forecaster(estimate, experiment.dynamics, window.phases)


def _by_model(window: Window, fitted: Fitted, experiment: Experiment) -> Prediction:
    """The fit's mean and baseline at the targets, plus its forecast of the anomalies."""
    model = _forecaster(window, fitted, experiment)
    anomalies = [
        Predictive(model, run, model.transition.shocks, max(experiment.horizons)).anomalies
        for run in model.fitted_runs(window.phases)
    ]
    is_explosive = model.autoregression and model.autoregression.is_explosive
    troubles = [_EXPLOSIVE] if is_explosive else []
    if fitted.imputation:
        troubles.append(_FILLED)
        if not fitted.imputation.converged:
            troubles.append(_NOT_CONVERGED)
    regression = fitted.prepared.regression
    ahead = window.design_ahead
    if regression and ahead is not None and regression.is_undetermined(ahead).any():
        troubles.append(_OPEN_CYCLE)
    moments = fitted.panel.moments
    mean = np.where(moments.valid, moments.mean, np.nan)
    values = mean + np.array(anomalies)[:, np.subtract(experiment.horizons, 1)]
    values = values + window.baseline_ahead(regression)
    return Prediction(values, fitted.factors.shape[1], fitted.directions.spectrum, troubles)


def _task(window: Window, chosen: Plan, experiment: Experiment) -> Task:
    source = window.source
    return Task(
        data=Adjusted(source),
        clock=lambda _: window.timeline,
        scaling=experiment.scaling,
        settings=experiment.settings,
        design_matrix=window.design_matrix,
        plan=chosen,
        sampled=cells_to_sample(source, experiment.geometry),
        for_forecasts=True,
    )


def _fits(task: Task, methods: Sequence[str]) -> dict[str, Fitted]:
    """Each method's fit. They share the preparation, which does not depend on the method."""
    fits: dict[str, Fitted] = {}
    for method in methods:
        settings = replace(task.settings, method=method)
        if not fits:
            fits[method] = prepare_and_fit(replace(task, settings=settings))
            continue
        prepared = fits[methods[0]].prepared
        n_active = int(prepared.observed.active.sum())
        n_regressors = prepared.observed.data.n_regressors
        checks.check_shape(prepared.timeline, n_active, settings, n_regressors)
        fits[method] = fit_prepared(prepared, settings, for_forecasts=True)
    return fits


def _anomalies(task: Task, window: Window, fits: dict[str, Fitted]) -> Anomalies:
    if fits:
        prepared = next(iter(fits.values())).prepared
        return Anomalies(prepared.observed.data, prepared.regression, prepared.timeline)
    return anomalies_of(task) if task.has_baseline else Anomalies(task.data, None, window.timeline)


def _scale(task: Task, fits: dict[str, Fitted], anomalies: Callable[[], Anomalies]) -> Array:
    """What the window's fit multiplies each cell by: its weight, over its std if standardized."""
    if not task.scaling.standardize and task.scaling.variable is None:
        return task.scaling.multiplier
    if fits:
        return next(iter(fits.values())).panel.scale
    return cell_moments(anomalies().data).scale(task.scaling)


def predict(window: Window, chosen: Plan, experiment: Experiment) -> tuple[list[Prediction], Array]:
    """One for each method, and the cells' scale. Raises a FitError if there is no fit."""
    methods = experiment.methods
    task = _task(window, chosen, experiment)
    fits = _fits(task, [method for method in methods if method not in BENCHMARKS])
    found = {method: _by_model(window, each, experiment) for method, each in fits.items()}
    if {"persistence", "zero"} & set(methods):
        last = _persistence(window.values)
        found["persistence"] = Prediction(last)
        found["zero"] = Prediction(0 * last)  # NaN too in the cells that the window lacks
    anomalies = cache(partial(_anomalies, task, window, fits))  # it may take a regression
    if set(ON_THE_BASELINE) & set(methods):
        found |= _by_baseline(window, anomalies(), experiment)
    return [found[method] for method in methods], _scale(task, fits, anomalies)
