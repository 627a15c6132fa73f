"""Names, labels and attributes as JSON, tagged so that they come back with their types."""

import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import cftime
import numpy as np
import pandas as pd

_PARSED = {"decimal": Decimal, "fraction": Fraction, "uuid": UUID}  # from their text


def encode(value: Any) -> Any:
    """Values of a type not listed here become text."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        array = array.astype(object) if array.dtype.kind in "TV" else array
        as_listed: Any = {"M": "i8", "m": "i8", "f": float, "c": complex}.get(
            array.dtype.kind, array.dtype
        )
        items = array.astype(as_listed).ravel().tolist()
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: [array.dtype.str, list(array.shape), encode(items)]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": str(value)}
    if isinstance(value, list):
        return [encode(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [encode(list(item)) for item in value.items()]}
    if isinstance(value, bytes):
        return {"bytes": value.decode("latin-1")}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed])}
    if isinstance(value, frozenset):
        return {"frozenset": encode(list(value))}
    if isinstance(value, cftime.datetime):
        return {
            "cftime": [
                list(value.timetuple()[:6]),
                value.microsecond,
                value.calendar,
                value.has_year_zero,
            ]
        }
    if isinstance(value, pd.Period):
        return {"ordinal": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Timestamp) and not 1 <= value.year <= 9999:
        return {"instant": encode(value.to_datetime64())}
    if isinstance(value, datetime.datetime):
        return {"timestamp": value.isoformat()}
    if isinstance(value, datetime.time):
        return {"time": value.isoformat()}
    for tag, parsed in _PARSED.items():
        if isinstance(value, parsed):
            return {tag: str(value)}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    return str(value)


def _array(dtype: str, shape: list[int], items: Any) -> Any:
    return np.array(decode(items), dtype).reshape(shape)


def _cftime(fields: list[int], microsecond: int, calendar: str, has_year_zero: bool) -> Any:
    """A date of the calendar's own class, as xarray expects."""
    like: Any = cftime.num2date(0, "days since 2000-01-01", calendar, has_year_zero=has_year_zero)
    return type(like)(*fields, microsecond, has_year_zero=has_year_zero)


_DECODERS: dict[str, Any] = {
    "array": lambda parts: _array(*parts),
    "scalar": lambda parts: _array(*parts)[()],
    "tuple": lambda items: tuple(decode(items)),
    "dict": lambda items: dict(decode(items)),
    "bytes": lambda text: text.encode("latin-1"),
    "complex": lambda parts: complex(*parts),
    "interval": lambda parts: pd.Interval(*decode(parts)),
    "period": lambda parts: pd.Period(*parts),
    "ordinal": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "frozenset": lambda items: frozenset(decode(items)),
    "cftime": lambda parts: _cftime(*parts),
    "instant": lambda value: pd.Timestamp(decode(value)),
    "time": datetime.time.fromisoformat,
    **_PARSED,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(each) for each in value]
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _DECODERS[tag](content)
    return value
