"""From a fit to its covariance, under any noise model, and the choice between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.adjusted import Adjusted, normalised
from xrfactor._passes.rows import Rows
from xrfactor._passes.source import Source
from xrfactor._statistics.baseline import fitted_again
from xrfactor._statistics.estimator import with_counts
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.fitting import prepare_and_fit, repeated_task
from xrfactor._statistics.noise.correlated import correlated_covariance
from xrfactor._statistics.noise.diagonal import diagonal_noise_covariance, estimate_noise
from xrfactor._statistics.noise.local import local_covariance
from xrfactor._statistics.settings import Geometry, noise_name

_CANDIDATES = ("grouped", "correlated", "local")  # the simplest first, as it wins a tie
_HELD_OUT = 0.2
_FEWEST_STEPS = 10
_SCORED_VALUES, _FEWEST_SCORED = 2**22, 16


class NoiseFit(NamedTuple):
    """A noise model's results."""

    name: str
    variance: Array
    groups: Array
    covariance: Covariance  # not yet masked


def variances_only(model: str | int | Array) -> str | int | Array:
    """The cheapest noise model with the same variances as this one, or as its likely choice."""
    return "diagonal" if noise_name(model) in ("correlated", "local", "auto") else model


def fit_noise(model: str | int | Array, fitted: Fitted, geometry: Geometry) -> NoiseFit:
    timeline = fitted.timeline
    seed = fitted.settings.seed
    panel, modes, imputation = fitted.solver.panel, fitted.modes, fitted.imputation
    noise = estimate_noise(model, panel, modes, fitted.residuals)
    name = noise_name(model)
    covariance: Covariance
    if name == "correlated":
        covariance = correlated_covariance(
            fitted.solver, timeline.pairs(()), fitted.fold_variances, noise.variance
        )
    elif name == "local":
        covariance = local_covariance(fitted, noise.variance, geometry, seed)
    else:
        covariance = diagonal_noise_covariance(panel, modes, fitted.patterns, noise.variance)
    if imputation is not None:
        # Only the correlated model takes its noise from filled values, which have none.
        unknown = (
            imputation.imputation_variance
            if name == "correlated"
            else imputation.parameter_variance
        )
        covariance = replace(covariance, diagonal=covariance.diagonal + unknown)
    return NoiseFit(name, *noise, covariance)


def _scored_rows(data: Adjusted, timeline: Timeline, steps: slice) -> tuple[Rows, Array]:
    """Evenly spaced steps of a stretch, as many as are cheap to hold, and their weights."""
    n_rows = max(_SCORED_VALUES // data.n_cells, _FEWEST_SCORED)
    stride = max(1, timeline.present[:, steps].size // n_rows)
    matrix = data.steps(steps.start, steps.stop, stride).load()
    weights = timeline.row_weights.reshape(timeline.present.shape)[:, steps][:, ::stride]
    return Rows(Source.of_matrix(matrix), [np.arange(data.n_cells)]), weights.ravel()


def chosen_noise(whole: Fitted, geometry: Geometry) -> str | int | Array:
    """The likeliest model on each end of the record, when all is fitted again to the rest."""
    if noise_name(whole.settings.noise) != "auto":
        return whole.settings.noise
    data = whole.prepared.observed.data
    timeline = whole.timeline
    fixed = with_counts(whole.settings, whole.directions.counts, whole.directions.per_axis)
    fixed = replace(fixed, missing="impute")
    steps, n = np.flatnonzero(timeline.present.any(0)), len(timeline.ticks)
    if len(steps) < _FEWEST_STEPS:
        return _CANDIDATES[0]
    by_step = normalised(timeline.row_weights.reshape(-1, n).max(0)[steps])
    held, scores = round(_HELD_OUT * len(steps)), np.zeros(len(_CANDIDATES))
    first, last = (1 + np.searchsorted(np.cumsum(each), held) for each in (by_step, by_step[::-1]))
    early, late = int(steps[min(int(first), len(steps) - 1)]), int(steps[-last])
    for known, unknown in ((slice(0, late), slice(late, n)), (slice(early, n), slice(0, early))):
        window = timeline.window(known)
        try:
            part = fitted_again(data.steps(known.start, known.stop), window)
            fitted = prepare_and_fit(repeated_task(part, window, whole.panel.scale, fixed))
        except ValueError:  # too short for the factors or the lags, or nothing varies in it
            continue
        panel = fitted.solver.panel
        baseline = data.baseline
        if baseline and panel.data.baseline:
            baseline = baseline._replace(slopes=panel.data.baseline.slopes)
        rows, weights = _scored_rows(replace(data, baseline=baseline), timeline, unknown)
        for i, name in enumerate(_CANDIDATES):
            covariance = fit_noise(name, fitted, geometry).covariance
            densities = covariance.masked(panel.active).score(rows, panel.moments.mean)[:, 1]
            scores[i] += np.nansum(densities * weights)
    return _CANDIDATES[int(np.argmax(scores))]
