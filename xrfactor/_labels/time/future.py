"""Continue an axis of fixed steps: numbers to the last bit, and dates within trading sessions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.time.stamps import Stamps

_EVEN = 0.01  # of a step
_SESSION_DAYS = 60  # that show the hours of a session
_USUAL = 0.3  # of the days, for a time of day to be part of the session


def _formulas(first: float, gap: float, step: float, ticks: Array) -> Iterator[Array]:
    """The usual ways to make evenly spaced floats, which round differently."""
    whole = np.floor(first)
    if step < 1:
        parts = round(1 / step)
        start = round((first - whole) * parts * 2) / 2
        yield whole + (start + ticks) / parts
        yield whole + (start + ticks) // parts + (start + ticks) % parts / parts
        yield whole + (ticks + np.floor(start)) / parts + start % 1 / parts
        yield (whole * parts + start + ticks) / parts
        yield first + ticks / parts
        yield first + ticks * (1 / parts)
    for each in (float(f"{step:.6g}"), gap, step):
        yield first + ticks * each
        yield (round(first / each * 2) / 2 + ticks) * each


def _next_floats(values: Array, ticks: Array, count: int) -> Array | None:
    numbers = values.astype(float)
    every = np.append(ticks, ticks[-1] + np.arange(1, count + 1))
    step = (numbers[-1] - numbers[0]) / ticks[-1]
    places = [d for d in range(7) if (numbers.round(d).astype(values.dtype) == values).all()][:1]
    for made in _formulas(numbers[0], (numbers[1] - numbers[0]) / ticks[1], step, every):
        for each in (made, *(made.round(digits) for digits in places)):
            if np.array_equal(each[: len(values)].astype(values.dtype), values):
                return each[len(values) :].astype(values.dtype)
    return None


def _next_month_lengths(gaps: Array, count: int) -> Array | None:
    """The next months' lengths in days: those of four years ago, or else of a common year."""
    if len(gaps) < 12 or gaps.min() < 28 or gaps.max() > 31 or not np.ptp(gaps):
        return None
    if len(gaps) >= 48:
        return np.resize(gaps[-48:], count)
    common = np.array([gaps[::-1][k::12].min() for k in range(12)])[::-1]
    return np.resize(common, count)


def next_numbers(stamps: Stamps, ticks: Array, count: int) -> Array | None:
    values = stamps.values
    single = np.diff(ticks) == 1
    if values.dtype.kind == "f" and (exact := _next_floats(values, ticks, count)) is not None:
        return exact
    gaps = np.diff(stamps.position)
    steps = _next_month_lengths(gaps[np.flatnonzero(~single).max(initial=-1) + 1 :], count)
    if steps is None and np.ptp(gaps[single]) <= _EVEN * gaps[single].mean():
        steps = np.full(count, (np.mean if values.dtype.kind == "f" else np.median)(gaps[single]))
    if steps is None:
        return None
    if values.dtype.kind == "f":
        return (float(values[-1]) + np.cumsum(steps)).astype(values.dtype)
    future = int(values[-1]) + np.cumsum(steps.astype(np.int64))
    return future.astype(values.dtype) if future[-1] <= np.iinfo(values.dtype).max else future


def _session(local: Stamps) -> Array | None:
    """The times of the week, from Thursday, at which there are stamps; None if it never closes."""
    recent = local.counts[local.counts > local.counts[-1] - _SESSION_DAYS * local.day]
    days, clock = np.divmod(recent, local.day)
    span = days[-1] - days[0]
    step = np.median(np.diff(recent)) if len(recent) > 1 else 0
    if span < 1 or not step or local.day % step:
        return None
    times, seen = np.unique(clock, return_counts=True)
    times = times[seen >= _USUAL * len(np.unique(days))]
    is_weekend = (np.arange(7) + 3) % 7 >= 5
    closed = is_weekend & ~np.isin(np.arange(7), days % 7)
    has_closed = np.isin(np.arange(days[0], days[-1]) % 7, np.flatnonzero(closed)).any()
    has_nights = len(times) < 0.9 * local.day / step
    slots = (
        np.flatnonzero(~(closed & (has_closed or has_nights)))[:, None] * local.day + times
    ).ravel()
    if span >= 21:  # as when trading stops on Friday evening and starts again on Sunday's
        hour = local.day // 24
        slots = slots[np.isin(slots // hour, recent % (7 * local.day) // hour)]
    is_typical = np.isin(recent % (7 * local.day), slots).mean() > 0.9
    return slots if is_typical and len(slots) < 0.9 * 7 * local.day / step else None


def next_fixed(stamps: Stamps, ticks: Array, count: int) -> Any:
    """Dates or durations."""
    single = np.diff(ticks) == 1
    gaps = np.diff(stamps.counts)
    step = np.sort(gaps[single])[single.sum() // 2]
    if stamps.is_pandas and step < stamps.day and not single.all():
        local = stamps.on_local_clock()
        if (slots := _session(local)) is not None:
            week, into = divmod(int(local.counts[-1]), 7 * local.day)
            weeks, places = np.divmod(
                np.searchsorted(slots, into, "right") + np.arange(count), len(slots)
            )
            return local.from_counts((week + weeks) * 7 * local.day + slots[places])
    steps = None if stamps.is_date else _next_month_lengths(gaps / stamps.day, count)
    steps = np.full(count, step) if steps is None else np.round(steps * stamps.day).astype(np.int64)
    if abs(float(stamps.counts[-1]) + steps.sum(dtype=float)) >= 2.0**63:
        return None
    return stamps.from_counts(stamps.counts[-1] + np.cumsum(steps))
