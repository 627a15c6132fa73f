"""The annual cycle as regressors: one for each season of the calendar, or harmonics."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.time.cadence import infer_cadence
from xrfactor._labels.time.months import months_meant, straddle_months
from xrfactor._labels.time.stamps import Stamps
from xrfactor._warnings import DataWarning, ShortRecordWarning, warn

_HARMONICS = 3  # the usual choice for a smooth daily climatology
YEAR = 365.25  # days
_MONTH = YEAR / 12
SHORTEST_MONTH = 27  # days between two monthly stamps, one of which a weekend has moved
_SAME_MIDDLE = 0.6  # months between the middles of one season, stamped in two ways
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
        """Whether each stamp's season is among the `seasons`."""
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


def _middles(stamps: Stamps, months: int) -> Array:
    """The middle of each stamp's season, in months since the year 0.

    Without bounds, a stamp early in its month is taken to start its season, one in mid-month to be
    its middle, and one at a month's end to end it. That is how xarray, CDO and pandas stamp them.
    """
    into_month = (stamps.part("day") - 1) / _MONTH
    place = np.round(2 * into_month) / 2 if stamps.place is None else stamps.place
    return stamps.months + into_month + (0.5 - place) * months


def as_fitted_seasons(stamps: Stamps, fitted: Stamps, months: int) -> Stamps:
    """Seasons of several months, stamped in the month in which the fit would have stamped them."""
    offsets = (months_meant(stamps) - months_meant(fitted)[0]) % months if months > 1 else [0]
    if not len(stamps) or np.ptp(offsets) or not offsets[0]:
        return stamps
    seasons = (_middles(stamps, months) - _middles(fitted, months)[0]) / months
    if np.abs(seasons - seasons.round()).max() * months > _SAME_MIDDLE:
        warn(
            f"The steps of data are stamped in other months than the fitted ones, which are "
            f"{months} months long. If they are the same seasons, stamp them as the fitted data "
            "was. If they are not, the model's cycle is not theirs.",
            DataWarning,
        )
        return stamps
    return in_months(fitted, fitted.months[0] + months * seasons.round().astype(int))


def in_months(like: Stamps, months: Array) -> Stamps:
    """Stamps in these months since the year 0, as far into each as the first of `like` is."""
    into_month = like.counts[0] - like.month_starts(like.months[:1])
    last = like.month_starts(months + 1) - 1
    return replace(
        like, values=like.from_counts(np.minimum(like.month_starts(months) + into_month, last))
    )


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
    months = round(stamps.usual_step / _MONTH)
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
            f"{round(step / _MONTH)} months apart. Leave it off."
        )
    if np.ptp(stamps.position) + step < 360:
        warn(
            "seasonal is fitted to less than a year, so it also removes what is not a cycle.",
            ShortRecordWarning,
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
