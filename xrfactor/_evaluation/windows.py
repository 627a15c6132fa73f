"""One window of a backtest: each method's forecasts from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Scaling, cell_moments, recentred
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.gram import GramSolver
from xrfactor._linalg.solvers.plan import Plan
from xrfactor._linalg.solvers.protocol import Solver
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.baseline import DesignMatrix, Regression, remove_baseline
from xrfactor._statistics.fitting import assemble, open_solver
from xrfactor._statistics.forecast.arx import sampled_cells
from xrfactor._statistics.forecast.autoregression import (
    DynamicsSettings,
    FactorPredictive,
    fit_autoregression,
)
from xrfactor._statistics.forecast.forecaster import forecaster
from xrfactor._statistics.forecast.origin import Origin, Start
from xrfactor._statistics.noise.models import fit_noise, variances_only
from xrfactor._statistics.refitting import fit_through_gaps
from xrfactor._statistics.settings import Geometry, Settings

BENCHMARKS = ("persistence", "zero", "damped", "climatology")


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

    @property
    def is_plain(self) -> bool:
        return self.design_matrix is None and not self.settings.weighs_steps


class Window(NamedTuple):
    """The steps that a forecast may use, and the terms at its targets."""

    values: Array  # (members, steps, cells)
    timeline: Timeline
    gram: Array | None
    design_matrix: DesignMatrix | None
    targets: Array | None  # (members, horizons, terms)


class Prediction(NamedTuple):
    """A method's forecasts, (members, horizons, cells), and what it found on the way."""

    values: Array
    n_factors: int = 0
    spectrum: Sequence[float] | Array = ()
    troubles: Sequence[str] = ()


def _damped(anomalies: Array, timeline: Timeline, horizons: Array) -> Array:
    """An AR(1) in each cell, from its last value."""
    rows, lag_one_pairs = anomalies.reshape(-1, anomalies.shape[2]), timeline.lag_one_pairs
    products = rows[lag_one_pairs.later] * rows[lag_one_pairs.earlier]
    above = lag_one_pairs.weight @ np.nan_to_num(products)
    below = lag_one_pairs.weight @ np.where(np.isnan(products), 0, rows[lag_one_pairs.earlier] ** 2)
    slopes = np.clip(above / np.where(below > 0, below, 1), -1, 1)
    last = anomalies.shape[1] - 1 - np.isfinite(anomalies)[:, ::-1].argmax(1)[:, None]
    ahead = timeline.ticks[-1] - timeline.ticks[last] + horizons[:, None]
    return np.nan_to_num(np.take_along_axis(anomalies, last, 1)) * slopes**ahead


def _solver(data: Adjusted, chosen: Plan, gram: Array | None, experiment: Experiment) -> Solver:
    sampled = sampled_cells(data.n_cells, data.n_rows)
    if gram is not None:
        moments = cell_moments(data, sampled)
        if not moments.gaps.any():
            panel = Panel(data, moments, moments.scale(experiment.scaling))
            checks.check_variation(panel)
            return GramSolver(panel, recentred(gram, panel.root_weights))
    return open_solver(
        chosen, data, experiment.scaling, experiment.settings.missing, sampled=sampled
    )


def _by_model(
    method: str,
    solver: Solver,
    chosen: Plan,
    timeline: Timeline,
    regression: Regression | None,
    experiment: Experiment,
) -> Prediction:
    """With the mean, but without the rest of the baseline."""
    settings, observed = replace(experiment.settings, method=method), solver.panel
    n_regressors, steps = observed.data.n_regressors, max(experiment.horizons)
    checks.check_shape(timeline, int(observed.active.sum()), settings, n_regressors)
    in_full = experiment.dynamics.kind == "field" or bool(observed.moments.gaps.any())
    fitted = fit_through_gaps(solver, chosen, timeline, settings, by_step=in_full)
    if in_full:
        noise = fit_noise(
            variances_only(settings.noise), fitted, timeline, experiment.geometry, settings.seed
        )
        estimate = assemble(observed, fitted, noise, timeline, regression, chosen.solver)
        model = forecaster(estimate, experiment.dynamics)
        predictive, is_explosive = (
            model.predictive(estimate.origin, steps),
            bool(model.explosive_root),
        )
    else:  # the factors are enough, which is a few times faster
        dynamics = fit_autoregression(fitted.factors, timeline, experiment.dynamics, n_regressors)
        origin, is_explosive = Origin(timeline, fitted.factors, Start()), dynamics.is_explosive
        predictive = FactorPredictive(dynamics, origin, fitted.patterns, np.zeros(1), steps)
    troubles = ["had explosive factor dynamics"] * is_explosive
    if fitted.imputation:
        troubles.append("had missing values, which were filled from their own fit")
        troubles += ["had filled values that did not converge"] * (not fitted.imputation.converged)
    moments = fitted.solver.panel.moments
    mean = np.where(moments.valid, moments.mean, np.nan)
    values = mean + predictive.anomalies()[:, np.subtract(experiment.horizons, 1)]
    return Prediction(values, fitted.factors.shape[1], fitted.directions.spectrum, troubles)


def predict(window: Window, chosen: Plan, experiment: Experiment) -> list[Prediction]:
    """Raises a ValueError if the window cannot be fitted."""
    past, timeline, methods = window.values, window.timeline, experiment.methods
    rows = np.arange(timeline.present.size).reshape(timeline.present.shape)
    data = Adjusted(Source((past,), rows) if len(past) > 1 else Source.of_matrix(past[0]))
    regression, offset = None, np.zeros(1)
    found = {
        "persistence": Prediction(past[:, -1:]),
        "zero": Prediction(np.zeros_like(past[:, -1:])),
    }
    if set(methods) - set(found) and not experiment.is_plain:
        checks.check_values(raw := cell_moments(data))
        data, regression, timeline = remove_baseline(
            data, raw, experiment.scaling, timeline, window.design_matrix, experiment.settings
        )
    if regression is not None and window.targets is not None:
        offset = regression.at(window.targets)
    if {"damped", "climatology"} & set(methods):
        moments = cell_moments(data)
        mean = np.where(moments.valid, moments.mean, np.nan)
        found["climatology"] = Prediction(mean + offset)
        if "damped" in methods:
            anomalies = data.load().reshape(past.shape) - mean
            ahead = _damped(anomalies, timeline, np.array(experiment.horizons))
            found["damped"] = Prediction(mean + offset + ahead)
    if models := [method for method in methods if method not in BENCHMARKS]:
        solver = _solver(data, chosen, window.gram, experiment)
        for method in models:
            own = _by_model(method, solver, chosen, timeline, regression, experiment)
            found[method] = own._replace(values=own.values + offset)
    return [found[method] for method in methods]
