"""The choice that noise="auto" makes, by the likelihood of held-out time steps.

The whole model is fitted without the last fifth of the record, and then without the first. Each
candidate scores sum_t w[t] log N(y[t]; mean, Sigma) on the fifths that were left out. On a large
grid, patches of cells stand for it.

A season or an event may lie wholly within the fifth. Its steps are not scored, as the rest of the
record says nothing of their mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.adjusted import normalised
from xrfactor._passes.rows import Rows
from xrfactor._passes.source import Source
from xrfactor._statistics.design import DesignMatrix, varies
from xrfactor._statistics.estimator import with_counts
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.fitting import prepare_and_fit, repeated_task
from xrfactor._statistics.noise.patches import Cells, cells_to_choose_on
from xrfactor._statistics.noise.registry import AUTO, CANDIDATES, fit_noise
from xrfactor._statistics.settings import Geometry, NoiseOption, noise_name

_HELD_OUT = 0.2  # of the weight, at each end: the rest is nearly as long as the record
_FEWEST_STEPS = 10  # with fewer, a fifth is a single step
_SCORED_VALUES = 2**22  # 32 MiB of held-out values are enough to tell the candidates apart
_FEWEST_SCORED = 16  # rows, however large the grid
_MANY_GAPS = 1000  # in a row; each then takes a slow factorisation, and the fewest are scored


class _Split(NamedTuple):
    """Two runs of time steps."""

    training: slice
    held_out: slice


def _splits(timeline: Timeline) -> list[_Split]:
    """The last fifth held out, and the first. A fifth is measured by the steps' weights."""
    n = len(timeline.ticks)
    steps = np.flatnonzero(timeline.present.any(0))
    if len(steps) < _FEWEST_STEPS:
        return []
    weights = normalised(timeline.row_weights.reshape(-1, n).max(0)[steps])
    fifth = round(_HELD_OUT * len(steps))
    n_early = 1 + int(np.searchsorted(np.cumsum(weights), fifth))
    n_late = 1 + int(np.searchsorted(np.cumsum(weights[::-1]), fifth))
    early = int(steps[min(n_early, len(steps) - 1)])
    late = int(steps[-n_late])
    return [_Split(slice(0, late), slice(late, n)), _Split(slice(early, n), slice(0, early))]


def _part(
    whole: Fitted, cells: Cells, steps: slice, stride: int = 1
) -> tuple[Source, DesignMatrix | None]:
    """Some steps of the data as it was given, and the terms at them."""
    present = whole.timeline.present
    rows = np.arange(present.size).reshape(present.shape)[:, steps][:, ::stride].ravel()
    design = whole.prepared.design_matrix
    source = cells.source.steps(steps.start, steps.stop, stride)
    return source, design and design.select_rows(rows)


class _Training(NamedTuple):
    """A fit to a part of the record."""

    fitted: Fitted
    columns: Array  # of the design matrix, that it has


def _refit(whole: Fitted, cells: Cells, steps: slice) -> _Training:
    """The same numbers of modes from a part of the record, with its own mean and regression."""
    timeline = whole.timeline.window(steps)
    settings = with_counts(whole.settings, whole.directions.counts, whole.directions.per_axis)
    settings = replace(settings, missing="impute")  # dropped cells have the scale 0 already
    if cells.geometry.patches_of:  # they have no axes
        settings = replace(settings, axis_ranks=(), grid_shape=())
    source, design = _part(whole, cells, steps)
    columns = np.empty(0, int)
    if design is not None:
        design, columns = design.without_constant_series(timeline.present.ravel())
    task = repeated_task(source, design if len(columns) else None, timeline, cells.scale, settings)
    return _Training(prepare_and_fit(task), columns)


def _held_out_rows(
    whole: Fitted, cells: Cells, training: _Training, split: _Split
) -> tuple[Rows, Array]:
    """Evenly spaced held-out steps less the training part's regression, and their weights."""
    timeline = whole.timeline
    steps = split.held_out
    n_rows = max(_SCORED_VALUES // cells.source.n_cells, _FEWEST_SCORED)
    gaps = whole.prepared.observed.moments.gaps
    gaps_in_a_row = gaps.mean() * cells.source.n_cells / whole.panel.n_present
    if gaps_in_a_row > _MANY_GAPS:
        n_rows = _FEWEST_SCORED
    stride = max(1, timeline.present[:, steps].size // n_rows)
    source, design = _part(whole, cells, steps, stride)
    matrix = source.load()
    weights = timeline.row_weights.reshape(timeline.present.shape)[:, steps][:, ::stride].ravel()
    if regression := training.fitted.prepared.regression:
        assert design is not None
        matrix -= regression.at(design.values[:, training.columns])
    if design and (of_training := _part(whole, cells, split.training)[1]):
        seen = of_training.values[training.fitted.timeline.present.ravel()]
        never_varied = ~varies(seen)
        is_like_training = np.isclose(design.values[:, never_varied], seen[0, never_varied], atol=0)
        weights = weights * is_like_training.all(1)
    return Rows.of_matrix(matrix), weights


def _log_likelihoods(whole: Fitted, cells: Cells, split: _Split) -> Array | None:
    """Each candidate's log-likelihood; None if the split leaves nothing to fit or to score."""
    try:
        training = _refit(whole, cells, split.training)
    except ValueError:  # too short for the factors or the lags, or nothing varies in it
        return None
    rows, weights = _held_out_rows(whole, cells, training, split)
    if not weights.any():
        return None
    panel = training.fitted.panel
    found = np.empty(len(CANDIDATES))
    for i, name in enumerate(CANDIDATES):
        covariance = fit_noise(name, training.fitted, cells.geometry).covariance
        scores = covariance.masked(panel.active).score(rows, panel.moments.mean)
        found[i] = np.nansum(scores.log_density * weights)
    return found


class NoiseChoice(NamedTuple):
    """The noise model to fit."""

    option: NoiseOption
    is_validated: bool | None  # None unless "auto" was asked for


def chosen_noise(fitted: Fitted, geometry: Geometry) -> NoiseChoice:
    """The fit's own option; for "auto" the likeliest candidate, or the first if none was scored."""
    if noise_name(fitted.settings.noise) != AUTO:
        return NoiseChoice(fitted.settings.noise, None)
    cells = cells_to_choose_on(fitted, geometry)
    by_split = [_log_likelihoods(fitted, cells, split) for split in _splits(fitted.timeline)]
    scored = [each for each in by_split if each is not None]
    if not scored:
        return NoiseChoice(CANDIDATES[0], is_validated=False)
    return NoiseChoice(CANDIDATES[int(np.argmax(np.sum(scored, axis=0)))], is_validated=True)
