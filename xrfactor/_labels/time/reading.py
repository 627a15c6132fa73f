"""Read a time coordinate of any kind, and remember how to write new labels of that kind."""

import datetime
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.time.digits import read_digits
from xrfactor._labels.time.stamps import Stamps, TimeAxisError

_ISO = re.compile(r"\d{4}(-\d{2}(-\d{2}([T _].+)?)?|\d{4})?")
_ZONE = re.compile(r"(?<=:\d\d|\.\d\d|\d\d\d) ?(Z|[-+]\d\d(:?\d\d)?)$")
_BEFORE_PRESENT = re.compile(
    r"(?<![a-z])(bp|b2k|ago)\b|(yr|year|ka|age)s?bp|before[ _](present|19\d\d|20\d\d)"
)
_UNITS_OF_AGE = ("ka", "Ma", "Ga", "kya", "Mya", "mya")


def _cast(numbers: Array, dtype: Any) -> Array:
    """The numbers in the axis's own dtype, unless an integer would lose something."""
    own = numbers.astype(dtype)
    return own if dtype.kind == "f" or (own == numbers).all() else numbers


def _encoded(units: str, calendar: str, dtype: Any, dates: Any) -> Array:
    dates = dates.to_pydatetime() if isinstance(dates, pd.Index) else dates
    return _cast(np.asarray(cftime.date2num(dates, units, calendar)), dtype)


def _on_even_months(units: str, numbers: Array) -> Array:
    """Dates in months of 30 days, which IRI's and NCL's files call the calendar "360"."""
    return np.asarray(cftime.num2date(numbers, units, "360_day"))


def _negated(dtype: Any, numbers: Array) -> Array:
    return _cast(0 - numbers, dtype)


def is_age(name: Any, attrs: Any) -> bool:
    described = " ".join(str(attrs.get(key, "")) for key in ("units", "long_name", "standard_name"))
    said = f"{described} {name}".replace("_", " ").lower()
    return bool(_BEFORE_PRESENT.search(said)) or str(attrs.get("units")) in _UNITS_OF_AGE


def _from_numbers(numbers: Array, attrs: Any, name: Any) -> Stamps:
    if " since " in str(attrs.get("units", "")) and np.isfinite(numbers).all():
        units = attrs["units"]
        calendar = attrs.get("calendar", "standard")
        with suppress(ValueError, OverflowError):
            dates = cftime.num2date(numbers, units, calendar, only_use_cftime_datetimes=False)
            if not isinstance(dates[0], cftime.datetime):
                dates = pd.DatetimeIndex(np.array(dates, "M8[us]"))
            return Stamps(dates, partial(_encoded, units, calendar, numbers.dtype))
        # Months have no fixed length, so their numbers serve as they are, but for the cycle.
        if units.startswith("month") or str(calendar) == "360":
            dated = partial(_on_even_months, units)
            with suppress(ValueError, OverflowError):
                dated(numbers[[0, -1]])
                return read_digits(numbers, attrs) or Stamps(numbers, dated=dated)
    if is_age(name, attrs):
        signed = numbers.astype(np.int64) if numbers.dtype.kind != "f" else numbers
        return Stamps(0 - signed, partial(_negated, numbers.dtype), is_age=True)
    return read_digits(numbers, attrs) or Stamps(numbers)


def _as_text(like: str, dates: Any) -> Array:
    """The ISO dates, cut to the length of `like`, and with its separator and its zone."""
    zone = match.group() if (match := _ZONE.search(like[10:])) else ""
    if zone:
        dates = dates.tz_convert(pd.Timestamp(like.replace("_", "T")).tz).tz_localize(None)
    full = (str(each).ljust(29, "0") for each in np.datetime_as_string(dates.to_numpy(), "us"))
    return np.array(
        [each[: len(like) - len(zone)].replace("T", like[10:11]) + zone for each in full]
    )


def _retyped(form: Any, as_bytes: bool, dates: Any) -> Array:
    return np.array(list(map(str, form(dates))), "S" if as_bytes else "U")


def _from_text(labels: list[Any], name: Any) -> Stamps:
    text = [(each.decode() if isinstance(each, bytes) else str(each)).strip() for each in labels]
    as_bytes = isinstance(labels[0], bytes)
    if all(each.isdecimal() and 4 < len(each) < 15 for each in text):
        if (found := read_digits(np.array(list(map(int, text))), {})) is not None:
            return replace(found, form=partial(_retyped, found.form, as_bytes))
    elif all(map(_ISO.fullmatch, text)):
        with suppress(ValueError):
            form = partial(_retyped, partial(_as_text, max(text)), as_bytes)
            return Stamps.of_dates(parse_iso(text), form)
    odd = next((each for each in text if not _ISO.fullmatch(each)), text[0])
    raise TimeAxisError(
        f"The time coordinate {name!r} holds text such as {odd!r}, which is not an ISO date "
        "(2006-01-03), so its order is ambiguous. Convert it with the right format, as in "
        f'data.assign_coords({name}=pd.to_datetime(data["{name}"].values, format="%d/%m/%Y")), '
        'or pass pairing="position" to take the rows in their order.'
    )


def parse_iso(text: list[str]) -> pd.DatetimeIndex:
    text = [each.replace("_", "T") for each in text]
    zoned = any(re.search(r"[T ].*[-+Z]", each) for each in text)
    try:
        return pd.to_datetime(text, format="ISO8601", utc=zoned)
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 parses to nanoseconds only
        return pd.DatetimeIndex(np.array(text, "M8[us]"))


def labels_like_axis(stamps: Stamps, text: list[str]) -> Any:
    """ISO dates as labels of the type of these dates."""
    if not stamps.is_pandas:
        days = (
            xr.date_range(each, periods=1, calendar=stamps.calendar, use_cftime=True)
            for each in text
        )
        return stamps.as_labels(np.concatenate(list(days)))
    dates = parse_iso(text)
    return stamps.as_labels(dates if dates.tz is None else dates.tz_convert(stamps.timezone))


def _as_periods(frequency: Any, dates: pd.DatetimeIndex) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(dates.as_unit("us").asi8, freq="us").asfreq(frequency)


def _as_objects(kind: type, dates: pd.DatetimeIndex) -> Array:
    return dates.date if kind is datetime.date else dates.to_pydatetime()


def read_stamps(coordinate: xr.Variable, name: Any) -> Stamps:
    index = coordinate.to_index()
    if index.empty:
        raise TimeAxisError(f"The time coordinate {name!r} is empty. Check the selection.")
    if not isinstance(index, pd.MultiIndex) and index.isna().any():
        raise TimeAxisError(
            f"The time coordinate {name!r} has {index.isna().sum()} missing stamps. "
            "Drop those steps or give them their times."
        )
    if isinstance(index, pd.DatetimeIndex):
        return Stamps.of_dates(index)
    if isinstance(index, pd.TimedeltaIndex):
        return Stamps(index)
    first = index[0]
    if isinstance(first, cftime.datetime):
        return Stamps(np.asarray(index))
    if isinstance(first, pd.Period):
        periods = pd.PeriodIndex(index)
        starts = periods.asfreq("us", how="start").asi8.astype("M8[us]")
        return Stamps(pd.DatetimeIndex(starts), partial(_as_periods, periods.freq))
    if isinstance(first, datetime.date):
        is_zoned = getattr(first, "tzinfo", None) is not None
        dates = pd.DatetimeIndex(index if is_zoned else np.array(index.tolist(), "M8[us]"))
        return Stamps.of_dates(dates, partial(_as_objects, type(first)))
    if isinstance(first, str | bytes):
        return _from_text(index.tolist(), name)
    flat = index.to_flat_index().infer_objects()
    numbers = flat.to_numpy(getattr(flat.dtype, "numpy_dtype", None))
    if numbers.dtype.kind not in "iuf":
        raise TimeAxisError(
            f"The time coordinate {name!r} holds labels such as {first!r}, which are neither "
            'dates nor numbers. Assign dates to it, or pass pairing="position" to take the rows '
            "in their order. For stacked ensemble members, unstack and pass member_dim."
        )
    if isinstance(coordinate.dtype, np.dtype) and coordinate.dtype.kind in "iuf":
        numbers = numbers.astype(coordinate.dtype)  # an index may have widened them
    return _from_numbers(numbers, coordinate.attrs, name)
