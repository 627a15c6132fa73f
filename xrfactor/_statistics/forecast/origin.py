"""Where a forecast starts: the last steps, and what their gaps leave unknown."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import scaled_inverse
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._statistics.fitted import Fitted

RECENT_STEPS = 32
_MOST_DOUBLINGS = 4


class Projector(NamedTuple):
    """What it takes to find the factors of a map with gaps."""

    weights: Array  # (cells, modes): factors are anomalies @ weights
    patterns: Array
    noise: Array
    valid: Array
    covariance: Array  # of the factors
    squared_correlation: float  # the residuals' mean squared correlation between cells

    def design_effect(self, gaps: Array) -> float:
        """How many values are worth one, if the gaps or the other cells lie in one patch."""
        patch = 1 + self.squared_correlation * (self.valid.sum() - 1)
        return float(max(min(patch, gaps.sum(), (self.valid & ~gaps).sum()), 1))


@dataclass(frozen=True, eq=False)
class Start:
    """The last steps of a timeline. Saved models may lack any of it."""

    factors: Array | None = None  # (members, steps, modes), if they differ from the timeline's
    errors: Array | None = None  # their covariances, if there are gaps
    maps: Array | None = None  # (members, k, cells): anomalies from the last complete one on
    ages: Array | None = None  # (members, k): their places before the last step; -1 if unused

    def rotated(self, change: Array) -> "Start":
        """For the factors @ change."""
        factors = None if self.factors is None else self.factors @ change
        errors = None if self.errors is None else change.T @ self.errors @ change
        return replace(self, factors=factors, errors=errors)


class Origin(NamedTuple):
    """The series from whose end a forecast starts."""

    timeline: Timeline
    factors: Array  # (rows, modes)
    start: Start


def origin_of(timeline: Timeline, factors: Array, start: Start) -> Origin:
    if start.factors is not None:
        spliced = factors.reshape(*timeline.present.shape, factors.shape[1]).copy()
        spliced[:, -start.factors.shape[1] :] = start.factors
        factors = spliced.reshape(factors.shape)
    return Origin(timeline, factors, start)


def last_steps(load: Callable[[int], Array], n_steps: int, count: int = RECENT_STEPS) -> Array:
    """`load(k)` gives the last k steps, (members, k, cells). More are taken if many are blank."""
    for doubling in range(_MOST_DOUBLINGS + 1):
        values = load(min(count << doubling, n_steps))
        if values.shape[1] == n_steps or np.isfinite(values).any(2).sum(1).min() >= count / 2:
            break
    return values


def _through_gaps(model: Projector, seen: Array, gaps: Array, whole: Array) -> tuple[Array, Array]:
    """The conditional mean and covariance of factors of which `seen` is the observed cells' part.

    That part is (I - lost) @ factors, less what the residuals in the gaps would have added.
    """
    cells = np.flatnonzero(gaps)
    lacking, patterns = (each.take(cells, axis=0) for each in (model.weights, model.patterns))
    lost, in_gaps = lacking.T @ patterns, lacking.T @ (lacking * model.noise[cells, None])
    kept = np.eye(len(lost)) - lost
    noise = kept @ in_gaps @ kept.T + lost @ (whole - in_gaps) @ lost.T
    cross = model.covariance @ kept.T
    gain = cross @ scaled_inverse(kept @ cross + model.design_effect(gaps) * noise)
    error = model.covariance - gain @ cross.T
    return gain @ seen, (error + error.T) / 2


def start_from(model: Projector, anomalies: Array) -> Start:
    """From the last steps' anomalies, (members, steps, cells), with NaN in gaps."""
    gaps = np.isnan(anomalies) & model.valid
    present, n_steps = np.count_nonzero(np.isfinite(anomalies), axis=2) > 0, anomalies.shape[1]
    factors, r = np.where(np.isnan(anomalies), 0, anomalies) @ model.weights, len(model.covariance)
    errors = np.zeros((*present.shape, r, r))
    whole = (model.weights.T * model.noise) @ model.weights
    for row in zip(*np.nonzero(present & (gaps & model.weights.any(1)).any(2)), strict=True):
        factors[row], errors[row] = _through_gaps(model, factors[row], gaps[row], whole)
    factors[~present] = np.nan
    firsts = [np.flatnonzero(~own.any(1)).max(initial=0) for own in gaps]
    kept = [first + np.flatnonzero(present[i, first:]) for i, first in enumerate(firsts)]
    ages = np.full((len(kept), max(1, *map(len, kept))), -1)
    maps = np.full((*ages.shape, anomalies.shape[2]), np.nan)
    for i, steps in enumerate(kept):
        ages[i, : len(steps)], maps[i, : len(steps)] = n_steps - 1 - steps, anomalies[i, steps]
    return Start(factors, errors if errors.any() else None, maps, ages)


def complete_start(fitted: Fitted) -> Start:
    """Without gaps, each member's last map is all that is needed, and the last pass brought it."""
    timeline = fitted.timeline
    panel, steps, rows = fitted.solver.panel, fitted.modes.products.steps, timeline.last_rows
    assert steps is not None
    mean = panel.moments.mean
    maps = steps.picked[:, np.searchsorted(steps.picks, rows)].T + (mean.astype(panel.dtype) - mean)
    ages = np.where(timeline.present.any(1), -(rows + 1) % len(timeline.ticks), -1)
    return Start(maps=np.where(panel.moments.valid, maps, np.nan)[:, None], ages=ages[:, None])


def ragged_start(observed: Panel, timeline: Timeline, model: Projector, mean: Array) -> Start:
    """With gaps, the last steps are read as new data would be."""
    n_members, n_steps = timeline.present.shape

    def load(count: int) -> Array:
        values = observed.data.steps(n_steps - count, n_steps).load()
        return values.reshape(n_members, count, -1) - mean

    return start_from(model, last_steps(load, n_steps))
