"""What seasonal dynamics add to the field's regression: a longer memory, and the time of year.

    z[t] = (x[t - 1], mean4 x[t], mean24 x[t], x[t] cos(a[t]), x[t] sin(a[t]))

x are the factors. mean4 and mean24 are their means with weights that fade by e in 4 and 24 steps.
A step that is not known counts as 0. a is the angle of the cycle. Both waves are centred over the
record, so that without them the dynamics are those of an average time of year.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline

DEPTH = 72  # steps that are remembered: the slower mean keeps 95% of its weight
_FADING = (4, 24)  # steps. For months they are a season, and the build-up of an El Niño.
# The weight of x[t], x[t - 1] and so on in each of the first three parts of z.
_FILTERS = np.array(
    [np.eye(DEPTH)[1], *(-np.expm1(-1 / k) * np.exp(-np.arange(DEPTH) / k) for k in _FADING)]
)


class Clock(NamedTuple):
    """How a record runs through its cycle. A phase goes from 0 to 1."""

    turn: float  # the phase that one step adds, on average
    mean_wave: complex  # of exp(2 pi i phase)
    edges: Array = np.empty(0)  # midway between the record's phases
    turns: Array = np.zeros(1)  # what the next step adds to each of those, as a night adds more

    @classmethod
    def of(cls, timeline: Timeline, phases: Array) -> "Clock":
        """The clock of steps that have these phases."""
        is_next = np.diff(timeline.ticks) == 1
        added = np.diff(phases) % 1
        turn = float(added[is_next].mean())
        known, which = np.unique(phases, return_inverse=True)
        sums, counts = (
            np.bincount(which[:-1], each, len(known)) for each in (added * is_next, is_next)
        )
        turns = np.where(counts > 0, sums / np.maximum(counts, 1), turn)
        around = np.concatenate([known[-1:] - 1, known, known[:1] + 1])
        weights = timeline.row_weights.reshape(-1, len(phases)).sum(0)
        mean_wave = np.average(np.exp(2j * np.pi * phases), weights=weights)
        return cls(turn, mean_wave, (around[1:] + around[:-1]) / 2, np.pad(turns, 1, "wrap"))

    def after(self, phase: Array | float) -> Array:
        """The phase of the next step."""
        return (phase + self.turns[np.searchsorted(self.edges, phase)]) % 1

    def waves(self, phase: Array | float) -> Array:
        """The centred cos and sin along a new first axis. They are 0 where the phase is NaN."""
        wave = np.nan_to_num(np.exp(2j * np.pi * np.asarray(phase)) - self.mean_wave)
        return np.stack([wave.real, wave.imag])


def _factors_before(timeline: Timeline, factors: Array, steps: Array) -> Iterator[Array]:
    """x[t], x[t - 1] and so on at these steps, each (members, steps, modes), from (rows, modes)."""
    by_member = factors.reshape(*timeline.present.shape, factors.shape[1])
    for lag in range(DEPTH):
        found = timeline.steps_at(timeline.ticks[steps] - lag)
        yield np.nan_to_num(by_member[:, found]) * (found >= 0)[:, None]


def memory_of_record(timeline: Timeline, factors: Array, phases: Array) -> Array:
    """z at every row, (rows, 5 modes), from factors with zeros in blank rows."""
    steps = np.arange(len(phases))
    means = np.zeros((len(_FILTERS), *factors.shape))
    for weights, earlier in zip(_FILTERS.T, _factors_before(timeline, factors, steps), strict=True):
        means += weights[:, None, None] * earlier.reshape(factors.shape)
    waves = np.tile(Clock.of(timeline, phases).waves(phases), len(timeline.present))
    return np.hstack([*means, *(waves[..., None] * factors)])


def memory_of_state(recent: Array, clock: Clock, phase: Array | float) -> Array:
    """z, (5 modes, k), from the factors (DEPTH, modes, k), newest first, and the newest's phase."""
    means = np.tensordot(_FILTERS, recent, 1)
    return np.vstack([*means, *(wave * recent[0] for wave in clock.waves(phase))])
