"""Where in its month each stamp of a monthly axis lies, and so where the next ones will."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.time.stamps import Stamps

RECENT = 48
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DESPITE_HOLIDAYS = 0.7  # of the stamps
_LATE = 27  # from this day on, a stamp may stand for the turn of the month
_EARLY = 4  # and up to this day
_AT_THE_END = 0.9  # of the bounds: the last day of a month is at 0.96

# From the starts and the ends of months to their stamps, all in counts.
Anchor = Callable[[Array, Array], Array]


def month_numbers(stamps: Stamps) -> Array:
    """Stamps around the turn of the month, as local midnights in UTC, count for the new one."""
    day = stamps.part("day")
    late = day >= _LATE
    early = day <= _EARLY
    return stamps.months + late * (early.any() and bool((late | early).all()))


def straddle_months(stamps: Stamps) -> bool:
    """Whether some lie just before the turn of the month that they stand for."""
    return bool((month_numbers(stamps) != stamps.months).any())


def ends_its_bounds(stamps: Stamps) -> bool:
    return stamps.place is not None and stamps.place >= _AT_THE_END


def in_months(like: Stamps, months: Array) -> Stamps:
    """Stamps in these months since the year 0, as far into each as the first of `like` is."""
    into_month = like.counts[0] - like.month_starts(like.months[:1])
    last = like.month_starts(months + 1) - 1
    return replace(
        like, values=like.from_counts(np.minimum(like.month_starts(months) + into_month, last))
    )


def months_meant(stamps: Stamps, *, straddle: bool = False) -> Array:
    """The month that each stamp stands for. One that ends its bounds closes the month before.

    They `straddle` the turn of the month if a longer series has shown so.
    """
    day = stamps.part("day")
    months = stamps.months + (day >= _LATE) if straddle else month_numbers(stamps)
    if not ends_its_bounds(stamps):
        return months
    return months - ((day <= _EARLY) | (months > stamps.months))


def _bounds(stamps: Stamps, months: Array) -> tuple[Array, Array]:
    return stamps.month_starts(months), stamps.month_starts(months + 1)


def _on_weekday(
    day: int, clock: int, base: int, shift: int, mask: str, starts: Array, ends: Array
) -> Array:
    """`shift` open days from day `base` of the month, or from its last if that is -1."""
    days = (ends // day - 1 if base < 0 else starts // day + base).astype("M8[D]")
    roll: Any = "backward" if base < 0 else "forward"
    return np.busday_offset(days, shift, roll, mask).astype(np.int64) * day + clock


def _weekday_anchors(stamps: Stamps) -> Iterator[Anchor]:
    clock = int(np.median(stamps.counts % stamps.day))
    first = int(stamps.part("day").min()) - 1
    weekday = _WEEKDAYS[np.bincount(stamps.part("day_of_week")).argmax()]
    working = " ".join(_WEEKDAYS[:5])
    rules = [(-1, 0, working), (0, 0, working), (first, 0, working), (-1, 0, weekday)]
    rules += [(0, week, weekday) for week in range(4)]
    return (partial(_on_weekday, stamps.day, clock, *rule) for rule in rules)


def weekday_anchor(stamps: Stamps) -> tuple[Anchor | None, float]:
    """The best of "last business day", "third Friday" and the like, and the share that it fits."""
    if not stamps.is_pandas:
        return None, 0.0
    recent = stamps[-RECENT:]
    bounds = _bounds(recent, recent.months)
    shares = [
        (each, float(np.mean(each(*bounds) == recent.counts))) for each in _weekday_anchors(recent)
    ]
    best, share = max(shares, key=lambda pair: pair[1])
    return (best, share) if share >= _DESPITE_HOLIDAYS else (None, 0.0)


def next_months(stamps: Stamps, step: int, count: int) -> Any:
    recent = stamps[-RECENT:]
    months = month_numbers(recent)
    day = recent.day
    future = months[-1] + step * np.arange(1, count + 1)
    starts, ends = _bounds(recent, months)
    new_starts, new_ends = _bounds(recent, future)
    into = recent.counts - starts
    left = ends - recent.counts
    if (left <= day).all():
        counts = new_ends - left[-1]
    elif (into == left).all():
        counts = (new_starts + new_ends) // 2
    elif np.ptp(into) and (anchor := weekday_anchor(recent)[0]):
        counts = anchor(new_starts, new_ends)
    else:
        by_month = np.full(12, into[-1])
        by_month[months % 12] = into
        offsets = by_month[future % 12]
        lengths = new_ends - new_starts
        counts = new_starts + np.where(offsets < lengths, offsets, lengths - day + offsets % day)
    return recent.from_counts(counts)
