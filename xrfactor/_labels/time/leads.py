"""The dates that a forecast's values are for, where its time coordinate holds its starts."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._labels.time.months import in_months, month_numbers
from xrfactor._labels.time.reading import read_stamps

_MONTH_OF_FORECAST = "forecastMonth"  # cfgrib's name; it is 1 in the month of the start


def _is(variable: xr.Variable, standard_name: str) -> bool:
    return str(variable.attrs.get("standard_name")) == standard_name


def is_start(variable: xr.Variable) -> bool:
    return _is(variable, "forecast_reference_time")


def months_later(dates: xr.Variable, months: Any) -> xr.Variable:
    """The dates, moved by a number of calendar months, or by a variable of them."""
    months = months + xr.zeros_like(dates, int)
    flat = dates.set_dims(dict(months.sizes)).values.ravel()
    stamps = read_stamps(xr.Variable("step", flat), "")
    moved = in_months(stamps, month_numbers(stamps) + months.values.ravel())
    return xr.Variable(months.dims, np.asarray(moved.values).reshape(months.shape))


def later(dates: xr.Variable, period: xr.Variable) -> xr.Variable:
    """Their sum. cftime's dates take only Python's own durations."""
    if dates.dtype.kind == "O":
        dates = dates.set_dims({**dates.sizes, **period.sizes})
        durations = period.set_dims(dict(dates.sizes)).values.astype("m8[us]").astype(object)
        return xr.Variable(dates.dims, dates.values + durations)
    return dates + period


def _by_lead(start: xr.Variable, name: Hashable, lead: xr.Variable) -> xr.Variable | None:
    if lead.dtype.kind == "m":
        return later(start, lead)
    if name == _MONTH_OF_FORECAST:
        return months_later(start, lead.astype(int) - 1)
    if not _is(lead, "forecast_period"):
        return None
    units = str(lead.attrs.get("units", "")).lower().removesuffix("s")
    if units == "month":
        return months_later(start, lead.astype(int))
    if units not in ("day", "hour", "minute", "second"):
        raise ValueError(
            f"The lead {name!r} has the units {lead.attrs.get('units')!r}, so the dates that the "
            'values are for are unknown. Give it units such as "hours", or assign a valid_time.'
        )
    return later(start, lead * np.asarray(pd.Timedelta(**{f"{units}s": 1}).as_unit("ns").asm8))


def valid_times(coords: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """The date of each value, if the coordinate `name` holds starts and the leads are known."""
    if name not in coords.variables or coords.variables[name].dtype.kind not in "MO":
        return None
    start = coords.variables[name].to_base_variable()
    others = {key: each.to_base_variable() for key, each in coords.variables.items() if key != name}
    has_step = any(each.dtype.kind == "m" for each in others.values())
    for key, each in others.items():
        is_valid_time = key == "valid_time" or _is(each, "time")
        is_of_forecast = is_start(start) or has_step or each.ndim > start.ndim
        if is_valid_time and is_of_forecast and each.dtype.kind == start.dtype.kind:
            return each.set_dims({**start.sizes, **each.sizes})
    found = (
        _by_lead(start, key, each)
        for key, each in others.items()
        if is_start(start) or key == _MONTH_OF_FORECAST
    )
    return next((each for each in found if each is not None), None)


def lead_names(coords: xr.Dataset) -> list[Hashable]:
    """The coordinates that `valid_times` may read."""
    return [
        name
        for name, each in coords.variables.items()
        if name in ("valid_time", _MONTH_OF_FORECAST)
        or each.dtype.kind == "m"
        or any(_is(each, kind) for kind in ("time", "forecast_period"))
    ]
