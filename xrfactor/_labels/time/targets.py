"""The dates that a forecast from each step of an axis is for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xrfactor._common import Array
from xrfactor._labels.time.align import sequel
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._linalg.pairs import Timeline

_SHOW_THE_CADENCE = 32  # steps before a hole: as many as a forecast from there would read
# The steps that verification packages know, in days.
_LEAD_UNITS = {
    "years": 365.25,
    "seasons": 365.25 / 4,
    "months": 365.25 / 12,
    "weeks": 7,
    "pentads": 5,
    "days": 1,
    "hours": 1 / 24,
    "minutes": 1 / (24 * 60),
}
_UNEVEN = 0.03  # of a step: the months and years of all calendars lie within it


class Targets(NamedTuple):
    """A step's target is a later step of its unbroken run, or one of those that would follow it."""

    own: pd.Index  # the axis's labels, or positions
    beyond: pd.Index | None  # those after each run; None if the axis has no step to continue
    places: Array  # (steps, leads), among `own` and then `beyond`

    @property
    def labels(self) -> Array:
        """(steps, leads); missing where they are unknown."""
        known = self.own if self.beyond is None else self.own.append(self.beyond)
        every = pd.Series(known).reindex(self.places.ravel())
        return np.asarray(every).reshape(self.places.shape)


def _labels_after(
    time: TimeAxis, end: int, present: Array, fitted: TimeAxis, timeline: Timeline, count: int
) -> Any:
    """The labels that would follow the steps before `end`, or None."""
    if time.stamps is None:
        return np.arange(end, end + count)
    head = replace(time, coords=time.coords.isel({time.dim: slice(end)}), shape=(end,))
    last = sequel(head, min(end, _SHOW_THE_CADENCE), fitted, timeline)
    return last.future(last.timeline(present[end - last.shape[-1] : end]), count)


def targets_of(
    time: TimeAxis, ticks: Array, present: Array, fitted: TimeAxis, timeline: Timeline, n_leads: int
) -> Targets:
    """`ticks` and `present` are of `time`'s steps, and `timeline` is the `fitted` axis's."""
    n_steps = len(ticks)
    own: pd.Index = pd.RangeIndex(n_steps)
    if time.stamps is not None:
        own = time.coords[time_coordinate(time.coords, time.dim)].variable.to_index()
    ends = np.append(np.flatnonzero(np.diff(ticks) > 1) + 1, n_steps)
    run = np.searchsorted(ends, np.arange(n_steps), "right")
    wanted = ticks[:, None] + np.arange(1, n_leads + 1)
    past_the_end = wanted - ticks[ends - 1][run, None]
    # Blank weekends share Friday's tick, so a tick's first step is the one with data.
    within = np.searchsorted(ticks, wanted)
    places = np.where(past_the_end > 0, n_steps + run[:, None] * n_leads + past_the_end - 1, within)
    futures = [
        _labels_after(time, end, present, fitted, timeline, n_leads) for end in ends.tolist()
    ]
    if any(each is None for each in futures):
        return Targets(own, None, places)
    first, *others = map(pd.Index, futures)
    return Targets(own, first.append(others), places)


def lead_units(fitted: TimeAxis, timeline: Timeline) -> str:
    """The name of the fitted axis's step, or "steps" where verification packages know none."""
    stamps = fitted.stamps and fitted.stamps.dated_for_cycles
    is_next = np.diff(timeline.ticks) == 1
    if stamps is None or stamps.is_number or not is_next.any():
        return "steps"
    step = np.diff(stamps.position)[is_next].mean()
    named = (name for name, days in _LEAD_UNITS.items() if abs(step / days - 1) < _UNEVEN)
    return next(named, "steps")
