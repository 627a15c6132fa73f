"""The annual cycle as regressors: one for each season of the calendar, or harmonics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._labels.time.months import month_numbers
from xrfactor._labels.time.stamps import Stamps

_HARMONICS = 3
_MONTH = 30.44
_SHORTEST_MONTH = 27
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@dataclass(frozen=True)
class Cycle:
    """Either the `seasons` that the data has, or `harmonics`. With neither there is no cycle."""

    months: int = 0  # in one step; 0 for steps shorter than a month
    seasons: tuple[int, ...] = ()
    harmonics: int = 0
    straddles: bool = False  # the stamps lie around the turn of the month that they stand for

    @property
    def _waves(self) -> list[tuple[Any, int]]:
        waves = [(wave, k) for k in range(1, self.harmonics + 1) for wave in (np.cos, np.sin)]
        # The sine of the shortest wave is zero at every step.
        return waves[:-1] if 2 * self.harmonics * self.months == 12 else waves

    def _season_name(self, season: int) -> str:
        if self.months == 1:
            return _MONTHS[season]
        return f"Q{season + 1}" if self.months == 3 else f"season {season + 1}"

    @property
    def names(self) -> list[str]:
        waves = [f"{wave.__name__} {k}" for wave, k in self._waves]
        return [*map(self._season_name, self.seasons), *waves]

    def at(self, stamps: Stamps) -> Array:
        """(stamps, terms)."""
        if not self.months:
            phase = stamps.year_fraction()
        else:
            late = self.straddles & (stamps.part("day") > 15)
            season = (stamps.months + late) % 12 // self.months
            phase = season * self.months / 12
        if self.harmonics:
            return np.column_stack([wave(2 * np.pi * k * phase) for wave, k in self._waves])
        if unknown := sorted(set(season.tolist()) - set(self.seasons)):
            raise ValueError(
                f"The model saw no data in {', '.join(map(self._season_name, unknown))}, so it has "
                "no seasonal mean there. Keep to the months that it was fitted to."
            )
        return (season[:, None] == np.array(self.seasons)).astype(float)


def read_cycle(seasonal: bool | int, stamps: Stamps | None) -> Cycle:
    """`stamps` are sorted."""
    if not seasonal:
        return Cycle()
    if stamps is None or not stamps.is_date or not np.ptp(stamps.position):
        raise ValueError(
            "seasonal needs a series of dates on the time axis. Assign dates to it, or pass the "
            "cycle as regressors."
        )
    step = float(np.quantile(np.diff(np.unique(stamps.position)), 0.25))
    months = round(step / _MONTH) if step >= _SHORTEST_MONTH else 0
    if months > 6 or (months and 12 % months):
        raise ValueError(
            f"seasonal needs several steps in each year, at the same dates, and these are {months} "
            "months apart. Leave it off."
        )
    if np.ptp(stamps.position) + step < 360:
        warn("seasonal is fitted to less than a year, so it also removes what is not a cycle.")
    numbers = month_numbers(stamps)
    straddles = bool(months and (numbers != stamps.months).any())
    if seasonal is True and months:
        return Cycle(months, tuple(np.unique(numbers % 12 // months).tolist()), 0, straddles)
    harmonics = _HARMONICS if seasonal is True else seasonal
    most = 6 // months if months else int(182.7 / step)
    if harmonics > most:
        raise ValueError(f"seasonal={harmonics} is too many: these steps hold {most} harmonics.")
    return Cycle(months, (), harmonics, straddles)
