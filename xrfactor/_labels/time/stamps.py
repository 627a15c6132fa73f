"""Read a time coordinate of any kind as positions on a line, and as dates where it has them."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array

_ISO = re.compile(r"\d{4}(-\d{2}(-\d{2}([T ].+)?)?|\d{4})?")
_DAY = 86400.0
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366}
_MEAN_YEAR = 365.2425


@dataclass(frozen=True, eq=False)
class Stamps:
    """A time coordinate as numbers on a line."""

    values: Any  # a DatetimeIndex, TimedeltaIndex, or an array of cftime dates or numbers
    position: Array  # days for dates and durations, otherwise the numbers themselves
    is_date: bool = False
    encoding: tuple[str, str] | None = None  # the units and calendar of undecoded times
    timezone: Any = None

    def __getitem__(self, index: Any) -> "Stamps":
        values, position = self.values[index], self.position[index]
        return Stamps(values, position, self.is_date, self.encoding, self.timezone)

    def part(self, name: str) -> Array:
        """The year, month or the like of each date."""
        if isinstance(self.values, pd.DatetimeIndex):
            return np.asarray(getattr(self.values, name), int)
        return np.array([getattr(date, name) for date in self.values])

    @property
    def kind(self) -> str:
        """Stamps of one kind can be compared."""
        if not self.is_date:
            return "durations" if isinstance(self.values, pd.Index) else "numbers"
        if self.timezone or getattr(self.values, "tz", None):
            return "dates with a time zone"
        calendar = getattr(self.values[0], "calendar", "standard")
        return "dates" if calendar in ("standard", "proleptic_gregorian") else f"{calendar} dates"

    def require_like(self, other: "Stamps", what: str) -> None:
        if self.kind != other.kind:
            raise ValueError(
                f"The time coordinate of {what} holds {self.kind}, where {other.kind} are needed. "
                "Convert it, for dates with convert_calendar."
            )

    def _microseconds(self) -> Array:
        """Since 1970."""
        if isinstance(self.values, pd.TimedeltaIndex):
            return self.values.as_unit("us").asi8
        if isinstance(self.values, pd.DatetimeIndex):
            dates = self.values if self.timezone is None else self.as_labels(self.values)
            return dates.as_unit("us").asi8
        calendar = self.values[0].calendar
        return np.asarray(cftime.date2num(self.values, "microseconds since 1970-01-01", calendar))

    def keys(self, like: "Stamps", what: str) -> Array:
        """Numbers that are equal where stamps are, for stamps of the kind of `like`."""
        self.require_like(like, what)
        return self.values if self.kind == "numbers" else self._microseconds()

    def after(self, earlier: "Stamps") -> "Stamps":
        """These with the `earlier` ones, of the same kind, before them."""
        if isinstance(self.values, pd.DatetimeIndex):
            ours, theirs = (
                s.as_labels(s.values) if s.timezone else s.values for s in (self, earlier)
            )
            theirs = theirs if ours.tz is None else theirs.tz_convert(ours.tz)
            return _from_pandas(theirs.as_unit(ours.unit).append(ours), self.encoding)
        keys = np.append(earlier.keys(self, "the fit"), self.keys(self, "the data"))
        position = (keys - keys[0]) / (1 if self.kind == "numbers" else 1e6 * _DAY)
        is_index = isinstance(self.values, pd.Index)
        values = (
            earlier.values.append(self.values)
            if is_index
            else np.append(earlier.values, self.values)
        )
        return replace(self, values=values, position=position)

    def clock(self) -> Array:
        """Dates in years, durations in days, and numbers as they are."""
        if self.kind == "numbers":
            return self.values.astype(float)
        days = self._microseconds() / (1e6 * _DAY)
        return days / _YEARS.get(self.kind.split()[0], _MEAN_YEAR) if self.is_date else days

    def year_fraction(self) -> Array:
        """How much of its year has passed at each date."""
        hours = self.part("hour") + self.part("minute") / 60 + self.part("second") / 3600
        if isinstance(self.values, pd.DatetimeIndex):
            return (self.part("day_of_year") - 1 + hours / 24) / (365 + self.part("is_leap_year"))
        lengths = [
            _YEARS.get(date.calendar)
            or 365 + cftime.is_leap_year(date.year, date.calendar, date.has_year_zero)
            for date in self.values
        ]
        return (self.part("dayofyr") - 1 + hours / 24) / lengths

    def as_labels(self, values: Any) -> Any:
        """New stamps in the form of the coordinate that these came from."""
        if self.encoding:
            return np.asarray(cftime.date2num(list(values), *self.encoding), float)
        if isinstance(self.values, pd.DatetimeIndex):
            dates = pd.DatetimeIndex(values).as_unit(self.values.unit)
            return dates.tz_localize(self.timezone, ambiguous=True, nonexistent="shift_forward")
        return pd.TimedeltaIndex(values) if isinstance(self.values, pd.Index) else np.array(values)


def _first(coordinate: xr.Variable) -> Any:
    return coordinate.values.flat[0] if coordinate.size else None


def holds_dates(coordinate: xr.Variable) -> bool:
    if coordinate.dtype.kind == "M":
        return True
    kinds = (cftime.datetime, datetime.date, pd.Period)
    return coordinate.dtype.kind == "O" and isinstance(_first(coordinate), kinds)


def holds_iso_dates(coordinate: xr.Variable) -> bool:
    first = _first(coordinate) if coordinate.dtype.kind in "OUT" else None
    return isinstance(first, str) and "-" in first and bool(_ISO.fullmatch(first))


def _from_pandas(dates: pd.DatetimeIndex, encoding: tuple[str, str] | None = None) -> Stamps:
    timezone, local = dates.tz, dates.tz_localize(None)
    if timezone is not None and len(dates) > 1:
        gaps = np.abs(np.diff(np.sort(dates.tz_convert(None).to_numpy())))
        if np.median(gaps) < np.timedelta64(20, "h"):
            # Hours are even in UTC; days and months are even on the local clock.
            position = np.asarray((dates - dates[0]) / pd.Timedelta(days=1), float)
            return Stamps(dates, position, True)
    position = np.asarray((local - local.min()) / pd.Timedelta(days=1), float)
    return Stamps(local, position, True, encoding, timezone)


def _from_cftime(dates: Array, encoding: tuple[str, str] | None = None) -> Stamps:
    position = np.array([(date - dates[0]).total_seconds() / _DAY for date in dates])
    return Stamps(dates, position, True, encoding)


def _from_numbers(numbers: Array, attrs: dict[str, Any]) -> Stamps:
    if " since " in str(attrs.get("units", "")) and np.isfinite(numbers).all():
        encoding = (attrs["units"], attrs.get("calendar", "standard"))
        try:
            dates = cftime.num2date(numbers, *encoding, only_use_cftime_datetimes=False)
            if isinstance(dates[0], cftime.datetime):
                return _from_cftime(dates, encoding)
            return _from_pandas(pd.DatetimeIndex(np.array(dates, "M8[us]")), encoding)
        except (ValueError, OverflowError):
            pass  # units such as "months since" have no dates; their numbers serve as they are
    offset = numbers - numbers.min() if numbers.dtype.kind in "iu" else numbers
    return Stamps(numbers, offset.astype(float))


def _from_text(text: list[str], name: Any) -> Stamps:
    odd = next((each for each in text if not _ISO.fullmatch(each)), None)
    if odd is None:
        try:
            zoned = any(re.search(r"[T ].*[-+Z]", each) for each in text)
            return _from_pandas(pd.to_datetime(text, format="ISO8601", utc=zoned))
        except ValueError:
            odd = text[0]
    raise ValueError(
        f"The time coordinate {name!r} holds text such as {odd!r}, which is not an ISO date "
        "(2006-01-03), so its order is ambiguous. Convert it with the right format, as in "
        f'data.assign_coords({name}=pd.to_datetime(data["{name}"].values, format="%d/%m/%Y")), '
        'or pass pairing="position" to take the rows in their order.'
    )


def read_stamps(coordinate: xr.Variable, name: Any) -> Stamps:
    index = coordinate.to_index()
    if not isinstance(index, pd.MultiIndex) and index.isna().any():
        raise ValueError(
            f"The time coordinate {name!r} has {index.isna().sum()} missing stamps. "
            "Drop those steps or give them their times."
        )
    first = index[0]
    if isinstance(first, cftime.datetime):
        return _from_cftime(np.asarray(index))
    if isinstance(index, pd.PeriodIndex) or isinstance(first, pd.Period):
        return _from_pandas(pd.PeriodIndex(index).to_timestamp())
    if isinstance(first, datetime.date):
        return _from_pandas(pd.DatetimeIndex(index))
    if isinstance(index, pd.TimedeltaIndex):
        return Stamps(index, np.asarray(index / pd.Timedelta(days=1), float))
    if isinstance(first, str | bytes):
        text = [each.decode() if isinstance(each, bytes) else str(each) for each in index]
        return _from_text([each.strip() for each in text], name)
    numbers = np.asarray(index.to_flat_index().infer_objects())
    if numbers.dtype.kind not in "iuf":
        raise ValueError(
            f"The time coordinate {name!r} holds labels such as {first!r}, which are neither "
            'dates nor numbers. Assign dates to it, or pass pairing="position" to take the rows '
            "in their order. For stacked ensemble members, unstack and pass member_dim."
        )
    return _from_numbers(numbers, coordinate.attrs)
