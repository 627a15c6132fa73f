"""Dates that are written as numbers: 200601, 20060103, 2006003, and CDO's 20060103.25."""

from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xrfactor._common import Array
from xrfactor._labels.time.stamps import Stamps

# The fields after a four-digit year, and their widths, by the number of digits.
_CLOCK = (("month", 2), ("day", 2), ("hour", 2), ("minute", 2), ("second", 2))
_LAYOUTS = {
    6: _CLOCK[:1],
    7: (("day_of_year", 3),),
    8: _CLOCK[:2],
    10: _CLOCK[:3],
    12: _CLOCK[:4],
    14: _CLOCK,
}
_RANGES = {
    "month": (1, 12),
    "day": (1, 31),
    "day_of_year": (1, 366),
    "hour": (0, 23),
    "minute": (0, 59),
    "second": (0, 59),
}
_LIKELY_YEARS = (1000, 2999)
# Units that state the layout, in which case any year will do.
_DECLARED = {"day as %y%m%d.%f": 8, "yyyymmdd": 8, "%y%m%d": 8, "yyyyddd": 7, "yyyymmddhh": 10}
_DECLARED |= {"month as %y%m.%f": 6, "yyyymm": 6, "%y%m": 6}
_NO_UNITS = ("", "1", "none", "date", "dates")


def _fields(whole: Array, digits: int) -> dict[str, Array] | None:
    fields = {}
    for name, width in reversed(_LAYOUTS[digits]):
        whole, fields[name] = np.divmod(whole, 10**width)
        if fields[name].min() < _RANGES[name][0] or fields[name].max() > _RANGES[name][1]:
            return None
    return fields | {"year": whole}


def _dates(fields: dict[str, Array], seconds: Array, calendar: str) -> Stamps | None:
    """The dates with these fields; None if a day does not exist in the calendar."""
    like: Any = pd.DatetimeIndex(np.zeros(1, "M8[s]"))
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        like = np.array([cftime.datetime(2000, 1, 1, calendar=calendar)])
    frame = Stamps(like)
    is_yearly = "day_of_year" in fields
    months, which = np.unique(12 * fields["year"] + fields.get("month", 1) - 1, return_inverse=True)
    starts, ends = (frame.month_starts(months + k)[which] for k in (0, 12 if is_yearly else 1))
    days = starts + (fields.get("day_of_year", fields.get("day", 1)) - 1) * frame.day
    clock = sum(
        fields.get(name, 0) * size for name, size in (("hour", 3600), ("minute", 60), ("second", 1))
    )
    return Stamps(frame.from_counts(days + clock + seconds)) if (days < ends).all() else None


def _written(digits: int, dtype: Any, fraction: float, dates: Any) -> Array:
    stamps = Stamps(dates)
    numbers = stamps.part("year")
    for name, width in _LAYOUTS[digits]:
        numbers = numbers * 10**width + stamps.part(name)
    if digits == 8 and dtype.kind == "f":
        return (numbers + stamps.counts % stamps.day / stamps.day).astype(dtype)
    return (numbers + fraction if fraction else numbers).astype(dtype)


def _without_leap_days(stamps: Stamps) -> bool:
    """Whether the only days that are missing are 29 February."""
    ordered = stamps[np.argsort(stamps.position)]
    gaps = np.diff(ordered.position)
    after = ordered[1:][gaps > 1]
    return (
        len(after) > 0
        and gaps.max() <= 2
        and bool(((after.part("day_of_year") == 61) & (after.part("day") == 1)).all())
    )


def read_digits(numbers: Array, attrs: Any) -> Stamps | None:
    """The dates that numbers such as 20060103 spell; None unless every number is one."""
    units = str(attrs.get("units", "")).strip().lower()
    if not (np.abs(numbers.astype(float)) < 1e14).all() or units not in (*_DECLARED, *_NO_UNITS):
        return None
    whole = np.floor(numbers.astype(float)).astype(np.int64)
    is_declared = units in _DECLARED
    digits = _DECLARED.get(units, len(str(whole.max())))
    fractions = numbers.astype(float) - whole
    if digits not in _LAYOUTS or (fields := _fields(whole, digits)) is None:
        return None
    is_likely = (
        _LIKELY_YEARS[0] <= fields["year"].min() and fields["year"].max() <= _LIKELY_YEARS[1]
    )
    if not (is_declared or is_likely) or (digits != 8 and np.ptp(fractions) > 1e-9):
        return None
    seconds = np.round(fractions * 86400 * (digits == 8)).astype(np.int64)
    calendar = str(attrs.get("calendar", "standard")).lower()
    found = _dates(fields, seconds, calendar)
    if "calendar" not in attrs and (found is None or _without_leap_days(found)):
        found = _dates(fields, seconds, "360_day" if found is None else "noleap")
    form = partial(_written, digits, numbers.dtype, float(fractions[0]) * (digits != 8))
    return None if found is None else Stamps(found.values, form)
