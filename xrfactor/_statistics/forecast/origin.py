"""The last steps of a series, from which a forecast starts, and those that a model keeps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.forecast.storms import STEPS_FOR_SHOCKS

RECENT_STEPS = 32  # well beyond the default's highest order, 12, so that gaps can be filled too
MOST_DOUBLINGS = 4  # of those steps, where most are blank


@dataclass(frozen=True, eq=False)
class Start:
    """What a model keeps of its last steps. The first file format has nothing."""

    maps: Array | None = None  # (members, k, cells): anomalies, with NaN in gaps
    ages: Array | None = None  # (members, k): their places before the last step; -1 if unused


class Run(NamedTuple):
    """Some steps of one member, in order of time. The last is the origin, and may be blank."""

    maps: Array  # (steps, cells): anomalies, with NaN in gaps and on masked cells
    ticks: Array
    ages: Array  # their places before the last step
    phases: Array  # in the cycle that seasonal dynamics follow

    @property
    def present(self) -> Array:
        """The steps that have data."""
        return np.flatnonzero(np.isfinite(self.maps).any(1))

    def tail(self, first: int) -> "Run":
        return Run(*(each[first:] for each in self))


def last_steps(load: Callable[[int], Array], n_steps: int, count: int = RECENT_STEPS) -> Array:
    """`load(k)` gives the last k steps, (members, k, cells). More are taken if many are blank."""
    for doubling in range(MOST_DOUBLINGS + 1):
        values = load(min(count << doubling, n_steps))
        if values.shape[1] == n_steps or np.isfinite(values).any(2).sum(1).min() >= count / 2:
            break
    return values


def runs_of(anomalies: Array, ticks: Array, phases: Array) -> list[Run]:
    """Each member's run, from the last steps' anomalies, (members, steps, cells)."""
    return [Run(maps, ticks, np.arange(len(ticks))[::-1], phases) for maps in anomalies]


def fitted_runs(
    start: Start, timeline: Timeline, factors: Array, patterns: Array, phases: Array, depth: int
) -> Iterator[Run]:
    """Each member's run at the end of the fit, for dynamics that look `depth` steps back.

    The maps P x stand for the steps before those that were kept, of which only the factors count.
    """
    n_steps = len(timeline.ticks)
    p = len(patterns)
    by_member = factors.reshape(*timeline.present.shape, factors.shape[1])
    for member, present in enumerate(timeline.present):
        kept = np.empty(0, int)
        maps = np.empty((0, p))
        if start.maps is not None and start.ages is not None:
            is_used = start.ages[member] >= 0
            kept = n_steps - 1 - start.ages[member, is_used]
            maps = start.maps[member, is_used]
        # Twice as many as are needed let a hole among them be bridged.
        count = 2 * (depth - 1) + (not len(kept))
        earlier = np.flatnonzero(present[: kept.min(initial=n_steps)])[::-1][:count][::-1]
        blank = np.flatnonzero(~present[-1:]) + n_steps - 1
        steps = np.concatenate([earlier, kept, blank])
        parts = by_member[member, earlier] @ patterns.T, maps, np.full((len(blank), p), np.nan)
        yield Run(np.vstack(parts), timeline.ticks[steps], n_steps - 1 - steps, phases[steps])


def _complete_start(fitted: Fitted) -> Start:
    """Each member's last map, which the last pass brought."""
    panel = fitted.panel
    timeline = fitted.timeline
    lag_one = fitted.modes.products.lag_one
    assert lag_one is not None
    mean = panel.moments.mean
    maps = lag_one.last_values.T + (mean.astype(panel.dtype) - mean)  # about the exact mean
    ages = np.where(timeline.present.any(1), -(timeline.last_rows + 1) % len(timeline.ticks), -1)
    return Start(maps=np.where(panel.moments.valid, maps, np.nan)[:, None], ages=ages[:, None])


def fitted_start(fitted: Fitted, *, has_storms: bool) -> Start:
    """The maps from the last complete one on, or with storms all that give the latest shocks."""
    observed = fitted.prepared.observed
    if not (has_storms or observed.moments.gaps.any()):
        return _complete_start(fitted)
    n_members, n_steps = fitted.timeline.present.shape

    def load(count: int) -> Array:
        values = observed.data.steps(n_steps - count, n_steps).load()
        return values.reshape(n_members, count, -1) - fitted.panel.moments.mean

    anomalies = last_steps(load, n_steps, STEPS_FOR_SHOCKS if has_storms else RECENT_STEPS)
    kept = []
    for seen in np.isfinite(anomalies):
        is_complete = (seen | ~observed.moments.valid).all(1)
        first = 0 if has_storms else np.flatnonzero(is_complete).max(initial=0)
        kept.append(first + np.flatnonzero(seen[first:].any(1)))
    ages = np.full((n_members, max(1, *map(len, kept))), -1)
    maps = np.full((*ages.shape, anomalies.shape[2]), np.nan)
    for member, steps in enumerate(kept):
        ages[member, : len(steps)] = anomalies.shape[1] - 1 - steps
        maps[member, : len(steps)] = anomalies[member, steps]
    return Start(maps, ages)
