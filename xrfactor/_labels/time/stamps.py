"""Time stamps of any kind as positions on a line, and as dates where they are dates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xrfactor._common import Array

_PER_DAY = {"s": 86400, "ms": 86400 * 10**3, "us": 86400 * 10**6, "ns": 86400 * 10**9}
MICROSECONDS_A_DAY = _PER_DAY["us"]
_CF_UNITS = {"s": "seconds since 1970-01-01", "us": "microseconds since 1970-01-01"}
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366}
_MEAN_YEAR = 365.2425
_CFTIME_NAMES = {"day_of_year": "dayofyr", "days_in_month": "daysinmonth"}


class TimeAxisError(ValueError):
    """Some steps cannot be placed in time, or not in the time of a model."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """A time coordinate, with later stamps larger. Dates and durations are also whole `counts`."""

    values: Any  # a DatetimeIndex, TimedeltaIndex, or an array of cftime dates or numbers
    form: Callable[[Any], Any] | None = None  # from such values to the coordinate's own labels
    timezone: Any = None  # of dates. Hours are even in UTC, but longer steps on the local clock.
    is_age: bool = False  # the coordinate holds minus the values
    place: float | None = None  # in their bounds, if known: from 0 at the start to 1 at the end
    has_lost_bounds: bool = False  # the coordinate names bounds, but their place is unknown
    dated: Callable[[Array], Array] | None = None  # from numbers of months, or the like, to dates

    @classmethod
    def of_dates(
        cls, dates: pd.DatetimeIndex, form: Callable[[Any], Any] | None = None
    ) -> "Stamps":
        gaps = np.diff(np.sort(cls(dates).position))
        in_utc = dates.tz is not None and len(gaps) > 0 and np.median(gaps) < 20 / 24
        return cls(dates if in_utc else dates.tz_localize(None), form, dates.tz)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> "Stamps":
        return replace(self, values=self.values[index])

    @cached_property
    def dated_for_cycles(self) -> "Stamps":
        """The stamps as dates, if they are numbers that have a time of year."""
        if self.dated is None:
            return self
        return replace(self, values=self.dated(self.values), form=None, dated=None)

    @property
    def is_pandas(self) -> bool:
        return isinstance(self.values, pd.DatetimeIndex)

    @property
    def is_date(self) -> bool:
        return self.is_pandas or self.values.dtype == object

    @property
    def is_number(self) -> bool:
        return self.values.dtype.kind in "iuf"

    @property
    def calendar(self) -> str:
        return str(getattr(self.values[0], "calendar", "standard"))

    @property
    def kind(self) -> str:
        """Stamps of one kind can be compared."""
        if not self.is_date:
            return "ages" if self.is_age else "numbers" if self.is_number else "durations"
        if self.timezone is not None:
            return "dates with a time zone"
        is_usual = self.calendar in ("standard", "proleptic_gregorian")
        return "dates" if is_usual else f"{self.calendar} dates"

    @cached_property
    def _unit(self) -> Any:
        """Nanoseconds only where they are needed: they reach no further than 292 years."""
        if not isinstance(self.values, pd.Index):
            return "us" if any(date.microsecond for date in self.values) else "s"
        unit = self.values.unit
        return "us" if unit == "ns" and not (self.values.asi8 % 1000).any() else unit

    @property
    def day(self) -> int:
        """The length of a day, in the unit of `counts`."""
        return _PER_DAY[self._unit]

    def _counted(self, values: Any) -> Array:
        if isinstance(values, pd.Index):
            return values.as_unit(self._unit).asi8
        return np.asarray(cftime.date2num(values, _CF_UNITS[self._unit], self.calendar), np.int64)

    @cached_property
    def counts(self) -> Array:
        """The stamps as whole numbers of a small unit since 1970."""
        return self._counted(self.values)

    def from_counts(self, counts: Array) -> Any:
        if not isinstance(self.values, pd.Index):
            year_zero = self.values[0].has_year_zero
            return cftime.num2date(
                counts, _CF_UNITS[self._unit], self.calendar, has_year_zero=year_zero
            )
        values = pd.Index(counts.astype(f"{self.values.dtype.kind}8[{self._unit}]"))
        zone = getattr(self.values, "tz", None)
        return values if zone is None else values.tz_localize("UTC").tz_convert(zone)

    @cached_property
    def position(self) -> Array:
        """Days for dates and durations, otherwise the numbers themselves."""
        if self.values.dtype.kind == "f":
            return self.values.astype(float)
        whole = self.values if self.is_number else self.counts
        # Unsigned, as the span may be twice what a signed integer holds.
        offset = (whole.astype(np.uint64) - whole.min().astype(np.uint64)).astype(float)
        return offset if self.is_number else offset / self.day

    def part(self, name: str) -> Array:
        """The year, month or the like of each date, by pandas' name for it."""
        if self.is_pandas:
            return np.asarray(getattr(self.values, name), np.int64)
        return np.array([getattr(date, _CFTIME_NAMES.get(name, name)) for date in self.values])

    @cached_property
    def months(self) -> Array:
        """The number of months since the start of year 0."""
        return 12 * self.part("year") + self.part("month") - 1

    def month_starts(self, months: Array) -> Array:
        """The start of each of these months, in the unit of `counts`."""
        if self.is_pandas:
            return (months - 12 * 1970).astype("M8[M]").astype("M8[D]").astype(np.int64) * self.day
        first = self.values[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return self._counted(
            [first.replace(year=m // 12, month=m % 12 + 1) for m in months.tolist()]
        )

    def year_fraction(self) -> Array:
        """How much of its year has passed at each date."""
        local = self.on_local_clock()
        years = np.unique(self.part("year"), return_inverse=True)
        starts, ends = (local.month_starts(12 * (years[0] + k))[years[1]] for k in (0, 1))
        return (local.counts - starts) / (ends - starts)

    def on_local_clock(self) -> "Stamps":
        is_zoned = getattr(self.values, "tz", None) is not None
        return replace(self, values=self.values.tz_localize(None)) if is_zoned else self

    def _zoned(self, values: Any) -> Any:
        if self.timezone is None or values.tz is not None:
            return values
        return values.tz_localize(self.timezone, ambiguous=True, nonexistent="shift_forward")

    def as_labels(self, values: Any) -> Any:
        """New values in the form of the coordinate that these came from."""
        if isinstance(self.values, pd.Index):
            with suppress(ValueError):  # beyond nanoseconds' reach, they stay coarser
                values = values.as_unit(self.values.unit)
        values = self._zoned(values)
        return values if self.form is None else self.form(values)

    def in_zone(self, zone: Any) -> "Stamps":
        """The same instants, from dates that have a zone."""
        return replace(self, values=self._zoned(self.values).tz_convert(zone), timezone=zone)

    @cached_property
    def usual_step(self) -> float:
        """The lower quartile of the gaps, as longer ones may be holes. In `position`'s units."""
        gaps = np.diff(np.unique(self.position))
        return float(np.quantile(gaps, 0.25)) if len(gaps) else np.nan

    @cached_property
    def keys(self) -> Array:
        """Numbers that are equal where stamps of one kind are: microseconds, but for numbers."""
        if self.is_number:
            return self.values
        exact = self if self.timezone is None else replace(self, values=self._zoned(self.values))
        if exact.day > _PER_DAY["us"]:
            return exact.counts // 1000
        return exact.counts * (_PER_DAY["us"] // exact.day)

    def since(self, other: "Stamps") -> Array:
        """How far each lies after the last of the `other` stamps, in the units of `position`."""
        difference = self.keys.astype(float) - float(other.keys[-1])
        return difference if self.is_number else difference / _PER_DAY["us"]

    def after(self, earlier: "Stamps") -> "Stamps":
        """The `earlier` stamps, of the same kind and type, followed by these."""
        if not isinstance(self.values, pd.Index):
            return replace(self, values=np.append(earlier.values, self.values))
        ours, theirs = (each._zoned(each.values).as_unit("us") for each in (self, earlier))
        if not self.is_pandas:
            return replace(self, values=theirs.append(ours))
        theirs = theirs if ours.tz is None else theirs.tz_convert(ours.tz)
        return Stamps.of_dates(theirs.append(ours), self.form)

    def clock(self) -> Array:
        """Dates in years, durations in days, and numbers as they are."""
        if self.is_number:
            return self.values.astype(float)
        days = self.keys / _PER_DAY["us"]
        return days / _YEARS.get(self.calendar, _MEAN_YEAR) if self.is_date else days
