"""Infer the step of sorted time stamps: which are consecutive, and which would come next."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.time.future import next_fixed, next_numbers
from xrfactor._labels.time.months import month_numbers, next_months, weekday_anchor
from xrfactor._labels.time.stamps import Stamps

_JITTER = 0.2  # of a step
_EXACT = 1e-4  # of a step
_LEAST_SINGLE_STEPS = 0.4  # of all gaps; below this the smallest gap is not the axis' step
_LONGEST_HOLIDAY = 4  # trading days; a longer closure is a hole
_LONGEST_HOLE = 10**12  # steps; a longer one is as good as endless
_MONTH_DAY_SPREAD = 6  # the first or last business day of a month moves by this much
_WEEKENDS = ({5, 6}, {4, 5}, {5}, {6})
_RARE_SESSION = 0.25  # of the count of the busiest day of the week
_LAST_DAY = 32  # stands for the end of any month


class Cadence(NamedTuple):
    """Each stamp's position in steps, and the values of so many more, or None."""

    kind: Literal["fixed", "months", "calendar", "trading", "irregular"]
    ticks: Array
    following: Callable[[int], Any]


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
    return np.minimum(np.round(ratio), _LONGEST_HOLE).astype(np.int64)


def _is_exact(gaps: Array) -> bool:
    ratio = gaps / gaps.min()
    return bool((np.abs(ratio - np.round(ratio)) <= _EXACT * ratio).all())


def _monthly(stamps: Stamps) -> Cadence | None:
    gaps = np.diff(stamps.position)
    if gaps.min() < 28 - _MONTH_DAY_SPREAD - 2:
        return None
    months = month_numbers(stamps)
    day = stamps.part("day")
    share = weekday_anchor(stamps)[1]
    if not (share or np.ptp(day) <= _MONTH_DAY_SPREAD or (months != stamps.months).any()):
        return None
    is_anchored = not np.ptp(day) or (day == stamps.part("days_in_month")).all() or share == 1
    if _is_exact(gaps) and (np.ptp(stamps.counts % stamps.day) or not is_anchored):
        return None  # as every 30 days, or every twelfth of a year
    step = int(np.diff(months).min())
    if step < 1 or (np.diff(months) % step).any():
        return None
    return Cadence("months", _ticks(np.diff(months) // step), partial(next_months, stamps, step))


def _next_in_pattern(stamps: Stamps, period: int, slots: Array, last: int, count: int) -> Any:
    periods, places = np.divmod(last + np.arange(1, count + 1), len(slots))
    month, day, clock = slots[places].T
    starts, ends = (stamps.month_starts(periods * period + month + k) for k in (0, 1))
    is_last = (day == _LAST_DAY) & (period == 1)
    return stamps.from_counts(
        np.where(is_last, ends - stamps.day, starts + (day - 1) * stamps.day) + clock
    )


def _in_pattern(stamps: Stamps) -> Cadence | None:
    """The same days in each month, as for dekads, or in each year, as for composites."""
    gaps = np.diff(stamps.position)
    if np.median(gaps) < 2 or _is_exact(gaps):
        return None
    day = stamps.part("day")
    clock = stamps.counts % stamps.day
    months = stamps.months
    patterns = [  # the months in a period, and each stamp's month and day in it
        (1, 0 * day, np.where(day == stamps.part("days_in_month"), _LAST_DAY, day)),
        (12, 0 * day, stamps.part("day_of_year")),
        (12, months % 12, day),
    ]
    for period, month, own_day in patterns:
        slots, place = np.unique(np.c_[month, own_day, clock], axis=0, return_inverse=True)
        index = months // period * len(slots) + place.ravel()
        single = np.diff(index) == 1
        repeats = len(slots) > 1 and len(index) >= len(slots) + max(3, 0.3 * len(slots))
        # A pattern that skips part of the year has a hole there.
        if repeats and single.mean() >= 0.8 and gaps[single].max() <= 1.6 * np.median(gaps):
            return Cadence(
                "calendar",
                index - index[0],
                partial(_next_in_pattern, stamps, period, slots, index[-1]),
            )
    return None


def _next_trading_days(stamps: Stamps, weekmask: list[bool], count: int) -> Any:
    today, clock = divmod(int(stamps.counts[-1]), stamps.day)
    days = np.busday_offset(
        np.datetime64(today, "D"), np.arange(1, count + 1), "backward", weekmask
    )
    return stamps.from_counts(days.astype(np.int64) * stamps.day + clock)


def _trading(stamps: Stamps, present: Array) -> Cadence | None:
    if not stamps.is_pandas or not 0.8 <= np.diff(stamps.position).min() <= 1.2:
        return None
    weekday = stamps.part("day_of_week")
    sessions = np.bincount(weekday[present], minlength=7)
    never, rarely = (
        set(np.flatnonzero(sessions <= share * sessions.max()).tolist())
        for share in (0, _RARE_SESSION)
    )
    closed = rarely if rarely in _WEEKENDS else never
    if closed not in _WEEKENDS or np.ptp(stamps.position) < 14 / len(closed) - 1:
        return None
    # An axis with blank weekends has blank holidays too; on any other a blank step is a hole.
    counted = present | ~(np.isin(weekday, list(closed)) & ~present).any()
    weekmask = [day not in closed for day in range(7)]
    local = stamps.on_local_clock()
    days = (local.counts[counted] // local.day).astype("M8[D]")
    steps = np.busday_count(days[:-1], days[1:], weekmask=weekmask)
    if (days[1:] == days[:-1]).any() or np.mean(steps <= 1) < 0.5:
        return None
    ticks = _ticks(np.where(steps <= _LONGEST_HOLIDAY + 1, 1, steps))
    ticks = ticks[np.maximum(np.cumsum(counted) - 1, 0)]
    return Cadence("trading", ticks, partial(_next_trading_days, local, weekmask))


def _nothing_next(count: int) -> None:
    """Return no labels. It is no lambda, as a model holds its cadence and must pickle."""


def infer_cadence(stamps: Stamps, present: Array) -> Cadence:
    """The stamps rise. `present` says which have any data."""
    if len(present) > 1:
        if stamps.is_date and (
            found := _monthly(stamps) or _trading(stamps, present) or _in_pattern(stamps)
        ):
            return found
        if (steps := _count_steps(np.diff(stamps.position))) is not None:
            ticks = _ticks(steps)
            return Cadence(
                "fixed",
                ticks,
                partial(next_numbers if stamps.is_number else next_fixed, stamps, ticks),
            )
    return Cadence("irregular", np.arange(len(present)), _nothing_next)
