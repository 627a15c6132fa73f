"""Infer the step of sorted time stamps: which are consecutive, and which would come next."""

import calendar
import datetime
from dataclasses import dataclass
from typing import Any, Literal

import cftime
import numpy as np
import pandas as pd

from xrfactor._common import Array
from xrfactor._labels.time.stamps import Stamps

_JITTER = 0.2  # of a step
_LEAST_SINGLE_STEPS = 0.4  # of all gaps; below this the smallest gap is not the axis' step
_LONGEST_HOLIDAY = 4  # trading days; a longer closure is a hole
_MONTH_DAY_SPREAD = 6  # the first or last business day of a month moves by this much
_WEEKENDS = ({5, 6}, {4, 5}, {5}, {6})


@dataclass(frozen=True, eq=False)
class Cadence:
    """The step between time stamps, and each stamp's position in such steps."""

    kind: Literal["fixed", "months", "trading", "irregular"]
    ticks: Array
    months: int = 0
    weekmask: tuple[bool, ...] = ()


def _ticks(steps: Array) -> Array:
    return np.append(0, np.cumsum(steps)).astype(np.int64)


def _count_steps(gaps: Array) -> Array | None:
    """Each gap in units of the shortest, or None if they have no common step."""
    single = gaps <= gaps.min() * (1 + _JITTER) / (1 - _JITTER)
    ratio = gaps / np.median(gaps[single])
    on_step = np.abs(ratio - 1) <= _JITTER
    whole = np.abs(ratio - np.round(ratio)) <= _JITTER
    # A few long holes may be of any length; many odd lengths mean there is no step.
    odd = ~whole & (ratio < 5)
    if on_step.mean() < _LEAST_SINGLE_STEPS or not on_step[ratio < 1.5].all() or odd.mean() > 0.05:
        return None
    return np.round(ratio).astype(np.int64)


def _monthly(stamps: Stamps) -> Cadence | None:
    gaps = np.diff(stamps.position)
    if gaps.min() < 28 - _MONTH_DAY_SPREAD or np.ptp(stamps.part("day")) > _MONTH_DAY_SPREAD:
        return None
    months = np.diff(12 * stamps.part("year") + stamps.part("month"))
    step = int(months.min())
    if step < 1 or (months % step).any():
        return None
    return Cadence("months", _ticks(months // step), months=step)


def _trading(stamps: Stamps, present: Array) -> Cadence | None:
    gaps = np.diff(stamps.position)
    if not isinstance(stamps.values, pd.DatetimeIndex) or not 0.8 <= gaps.min() <= 1.2:
        return None
    weekday = np.asarray(stamps.values.day_of_week)
    closed = set(range(7)) - set(np.unique(weekday[present]).tolist())
    if closed not in _WEEKENDS or np.ptp(stamps.position) < 14 / len(closed) - 1:
        return None
    # An axis with blank weekends has blank holidays too; on any other a blank step is a hole.
    counted = present if np.isin(weekday, list(closed)).any() else np.ones(len(weekday), bool)
    weekmask = tuple(day not in closed for day in range(7))
    days = stamps.values.tz_localize(None).to_numpy()[counted].astype("M8[D]")
    steps = np.busday_count(days[:-1], days[1:], weekmask=weekmask)
    if steps.min() < 1 or np.mean(steps == 1) < 0.5:
        return None
    ticks = _ticks(np.where(steps <= _LONGEST_HOLIDAY + 1, 1, steps))
    return Cadence("trading", ticks[np.maximum(np.cumsum(counted) - 1, 0)], weekmask=weekmask)


def infer_cadence(stamps: Stamps, present: Array) -> Cadence:
    """`present` says which stamps have any data."""
    if len(present) > 1:
        if stamps.is_date and (cadence := _monthly(stamps) or _trading(stamps, present)):
            return cadence
        steps = _count_steps(np.diff(stamps.position))
        if steps is not None:
            return Cadence("fixed", _ticks(steps))
    return Cadence("irregular", np.arange(len(present)))


def _month_start(like: Any, months: int) -> Any:
    """Midnight on the first day of the month that is `months` after that of `like`."""
    year, month = divmod(12 * like.year + like.month - 1 + months, 12)
    return like.replace(
        year=year, month=month + 1, day=1, hour=0, minute=0, second=0, microsecond=0
    )


def _month_length(date: Any) -> datetime.timedelta:
    if isinstance(date, cftime.datetime):
        return datetime.timedelta(days=date.daysinmonth)
    return datetime.timedelta(days=calendar.monthrange(date.year, date.month)[1])


def _next_months(dates: list[Any], step: int, count: int) -> list[Any]:
    """Each new stamp lies in its month as the recent ones lie in theirs."""
    day = datetime.timedelta(days=1)
    into = [date - _month_start(date, 0) for date in dates]
    lengths = [_month_length(date) for date in dates]
    at_end = all(length - offset <= day for offset, length in zip(into, lengths, strict=True))
    in_middle = all(2 * offset == length for offset, length in zip(into, lengths, strict=True))
    by_month = {date.month: offset for date, offset in zip(dates, into, strict=True)}
    future = []
    for lead in range(1, count + 1):
        start = _month_start(dates[-1], step * lead)
        length = _month_length(start)
        if at_end:
            offset = length - (lengths[-1] - into[-1])
        elif in_middle:
            offset = length / 2
        else:
            offset = by_month.get(start.month, into[-1])
        future.append(start + (offset if offset < length else length - day + offset % day))
    return future


def _next_trading_days(stamps: Stamps, weekmask: tuple[bool, ...], count: int) -> list[Any]:
    last = stamps.values[-1]
    today = np.datetime64(last.date())
    days = np.busday_offset(today, np.arange(1, count + 1), roll="backward", weekmask=weekmask)
    return [last + pd.Timedelta(days=int(ahead)) for ahead in (days - today).astype(int)]


def next_stamps(stamps: Stamps, cadence: Cadence, count: int) -> Any:
    """The labels of the steps that follow, or None where they cannot be told."""
    if cadence.kind == "irregular":
        return None
    if cadence.kind == "months":
        return stamps.as_labels(_next_months(list(stamps.values[-48:]), cadence.months, count))
    if cadence.kind == "trading":
        return stamps.as_labels(_next_trading_days(stamps, cadence.weekmask, count))
    single = np.flatnonzero(np.diff(cadence.ticks) == 1)
    gaps = np.diff(stamps.position)[single]
    typical = single[np.argsort(gaps)[len(gaps) // 2]]
    step = stamps.values[typical + 1] - stamps.values[typical]
    if isinstance(step, np.number) and not isinstance(step, np.timedelta64):
        if np.ptp(gaps) > 0.01 * gaps.mean():
            return None
        step = gaps.mean() if isinstance(step, np.floating) else np.int64(step)
    future = [stamps.values[-1] + lead * step for lead in range(1, count + 1)]
    if getattr(stamps.values, "tz", None) is not None:
        return pd.DatetimeIndex(future)
    return stamps.as_labels(future)
