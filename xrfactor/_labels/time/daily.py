"""The daily cycle as regressors: one for each time of day, or harmonics, on the local clock."""

from dataclasses import dataclass

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.time.stamps import Stamps

_MINUTES = 24 * 60  # in a day
SHORTEST_DAY = 0.9  # days between two daily stamps, as a clock change leaves 23 hours
_MOST_TIMES = 96  # quarters of an hour; with gaps, each cell holds a matrix of this size squared


def _minute_of_day(stamps: Stamps) -> Array:
    """Rounded, as dates decoded from floats miss the hour by a little."""
    local = stamps.on_local_clock()
    return np.round(local.counts % local.day * (_MINUTES / local.day)).astype(int) % _MINUTES


def _name(minute: int) -> str:
    return f"{minute // 60:02d}:{minute % 60:02d}"


@dataclass(frozen=True)
class DailyCycle:
    """Either the `times` of day that the data has, or `harmonics`. With neither there is none."""

    times: tuple[int, ...] = ()  # in minutes from midnight
    harmonics: int = 0

    @property
    def names(self) -> list[str]:
        orders = range(1, self.harmonics + 1)
        waves = [f"daily {wave} {k}" for k in orders for wave in ("cos", "sin")]
        return [*map(_name, self.times), *waves]

    def knows(self, stamps: Stamps) -> Array:
        """Whether the cycle is known at each stamp's time of day."""
        return np.isin(_minute_of_day(stamps), self.times) | bool(self.harmonics)

    def fraction(self, stamps: Stamps) -> Array:
        """The share of the day that has passed at each stamp."""
        return _minute_of_day(stamps) / _MINUTES

    def at(self, stamps: Stamps) -> Array:
        """(stamps, terms)."""
        minute = _minute_of_day(stamps)
        if self.harmonics:
            angles = [2 * np.pi * k * minute / _MINUTES for k in range(1, self.harmonics + 1)]
            return np.column_stack([wave(each) for each in angles for wave in (np.cos, np.sin)])
        if unknown := sorted(set(minute.tolist()) - set(self.times)):
            raise ValueError(
                f"The model saw no data at {', '.join(map(_name, unknown[:3]))}, so it has no "
                "daily cycle there. Keep to the times of day that it was fitted to, or fit "
                "harmonics, as with diurnal=3."
            )
        return (minute[:, None] == np.array(self.times)).astype(float)


def read_daily_cycle(diurnal: bool | int, stamps: Stamps | None) -> DailyCycle:
    if not diurnal:
        return DailyCycle()
    if stamps is None or not stamps.is_date:
        raise ValueError(
            "diurnal needs dates with their times of day on the time axis. Assign them to it, or "
            "pass the cycle as regressors."
        )
    times = np.unique(_minute_of_day(stamps))
    if len(times) < 2 or not stamps.usual_step < SHORTEST_DAY:
        raise ValueError("diurnal needs several steps in each day. Leave it off.")
    if np.ptp(stamps.position) + stamps.usual_step < 1:
        raise ValueError(
            "diurnal needs a day of data, as with less it would remove what is not a cycle. Leave "
            "it off."
        )
    if diurnal is not True:
        if diurnal > (most := (len(times) - 1) // 2):
            raise ValueError(
                f"diurnal={diurnal} is too many: {len(times)} times of day hold {most} harmonics. "
                "diurnal=True takes the mean of each."
            )
        return DailyCycle(harmonics=diurnal)
    if len(times) > _MOST_TIMES:
        raise ValueError(
            f"diurnal=True takes a mean for each time of day, up to {_MOST_TIMES}, and there are "
            f"{len(times):,}. Pass a number of harmonics, as in diurnal=4, or round the stamps."
        )
    return DailyCycle(times=tuple(times.tolist()))
