"""The annual cycle as regressors: one for each season of the calendar, or harmonics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.time.cadence import infer_cadence
from xrfactor._labels.time.months import months_meant, straddle_months
from xrfactor._labels.time.stamps import Stamps

_HARMONICS = 3  # the usual choice for a smooth daily climatology
_MOST_HARMONICS = 24  # that the data may call for: a wave of 15 days, as snow needs to melt
YEAR = 365.25  # days
MONTH = YEAR / 12
SHORTEST_MONTH = 27  # days between two monthly stamps, one of which a weekend has moved
_MOST_DRIFT = 0.5  # months over the record; beyond it, most stamps have changed their month
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@dataclass(frozen=True)
class Cycle:
    """Either the `seasons` that the data has, or `harmonics`. With neither there is no cycle."""

    months: int = 0  # in one step; 0 for steps shorter than a month
    seasons: tuple[int, ...] = ()
    harmonics: int = 0
    straddles: bool = False  # the stamps lie around the turn of the month that they stand for
    phase: float = 0.0  # years from a season's start, or from a stamp, to the date it means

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

    def _wave_at(self, wave: Any, k: int, fraction: Array) -> Array:
        """cos or sin of 2 pi k (fraction + phase). A wave of two steps just alternates."""
        phase = 0.0 if 2 * k * self.months == 12 else self.phase
        return wave(2 * np.pi * k * (fraction + phase))

    def _season(self, stamps: Stamps) -> Array:
        return months_meant(stamps, straddle=self.straddles) % 12 // self.months

    def knows(self, stamps: Stamps) -> Array:
        """Whether the cycle is known in each stamp's season."""
        if self.harmonics:
            return np.ones(len(stamps), bool)
        return np.isin(self._season(stamps), self.seasons)

    def fraction(self, stamps: Stamps) -> Array:
        """The share of the year that has passed at each stamp, or at the start of its season."""
        return self._season(stamps) * self.months / 12 if self.months else stamps.year_fraction()

    def at(self, stamps: Stamps) -> Array:
        """(stamps, terms)."""
        if self.harmonics:
            fraction = self.fraction(stamps)
            return np.column_stack([self._wave_at(*each, fraction) for each in self._waves])
        season = self._season(stamps)
        if unknown := sorted(set(season.tolist()) - set(self.seasons)):
            raise ValueError(
                f"The model saw no data in {', '.join(map(self._season_name, unknown))}, so it has "
                "no seasonal mean there. Keep to the months that it was fitted to."
            )
        return (season[:, None] == np.array(self.seasons)).astype(float)


def _drifts(stamps: Stamps, months: int) -> bool:
    """Whether steps of a fixed length move through the calendar, as 28 days or 13 weeks do."""
    distinct = stamps[np.unique(stamps.position, return_index=True)[1]]
    cadence = infer_cadence(distinct, np.ones(len(distinct), bool))
    drift = 12 * np.ptp(distinct.clock()) - months * cadence.ticks[-1]
    return cadence.kind == "fixed" and abs(drift) > _MOST_DRIFT


def months_in_step(stamps: Stamps) -> int:
    """The number of calendar months between sorted dates; 0 if the steps are not months."""
    if not stamps.usual_step >= SHORTEST_MONTH:
        return 0
    months = round(stamps.usual_step / MONTH)
    return 0 if _drifts(stamps, months) else months


def _phase(stamps: Stamps, months: int) -> float:
    """The `phase` of a `Cycle`. A stamp means its own date, or the middle of its bounds."""
    steps_to_middle = 0.0 if stamps.place is None else 0.5 - stamps.place
    if not months:
        return steps_to_middle * stamps.usual_step / YEAR
    start, end = (stamps.month_starts(stamps.months + k) for k in (0, 1))
    in_months = stamps.months + (stamps.counts - start) / (end - start)
    into_season = in_months - months_meant(stamps) // months * months
    return float(into_season.mean() + steps_to_middle * months) / 12


def possible_harmonics(stamps: Stamps) -> range:
    """The numbers that `seasonal=True` chooses from. The shortest wave keeps four steps."""
    return range(_HARMONICS, min(_MOST_HARMONICS, int(YEAR / 4 / stamps.usual_step)) + 1)


def read_cycle(seasonal: bool | int, stamps: Stamps | None) -> Cycle:
    """`stamps` are sorted."""
    if not seasonal:
        return Cycle()
    if stamps is None or not stamps.is_date or not np.ptp(stamps.position):
        raise ValueError(
            "seasonal needs a series of dates on the time axis. Assign dates to it, or pass the "
            "cycle as regressors."
        )
    step = stamps.usual_step
    months = months_in_step(stamps)
    most = 6 // months if months else int(YEAR / 2 / step)  # a wave needs two steps
    if not most or (months and 12 % months):
        raise ValueError(
            "seasonal needs several steps in each year, at the same dates, and these are "
            f"{round(step / MONTH)} months apart. Leave it off."
        )
    if np.ptp(stamps.position) + step < 360:
        raise ValueError(
            f"seasonal needs a year of data, and there are {np.ptp(stamps.position) + step:.0f} "
            "days, so it would remove what is not a cycle. Leave it off, or pass trend=2."
        )
    straddles = months > 0 and straddle_months(stamps)
    if seasonal is True and months:
        seasons = np.unique(months_meant(stamps) % 12 // months)
        return Cycle(months, tuple(seasons.tolist()), 0, straddles)
    harmonics = min(_HARMONICS, most) if seasonal is True else seasonal
    if harmonics > most:
        raise ValueError(
            f"seasonal={harmonics} is too many: these steps hold {most} harmonics. It is a number "
            "of harmonics, and not the period. Pass seasonal=True, which finds the period itself."
        )
    return Cycle(months, (), harmonics, straddles, _phase(stamps, months))
