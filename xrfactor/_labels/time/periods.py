"""Which of the fit's periods a stamp stands for, however it is stamped.

    fitted step     two stamps stand for one period if they have the same
    years           middle, or else calendar year
    seasons         middle
    months          month
    days or weeks   date on the local clock
    less            instant

A stamp that ends its bounds stands for the period before it. Calendars are matched by date.
"""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from xrfactor._common import Array
from xrfactor._labels.time.cycle import MONTH, months_in_step
from xrfactor._labels.time.daily import SHORTEST_DAY
from xrfactor._labels.time.months import ends_its_bounds, in_months, months_meant, straddle_months
from xrfactor._labels.time.stamps import MICROSECONDS_A_DAY, Stamps, TimeAxisError

# Times the fitted step. Half and double are other steps, and uneven months are not.
_SHORTER_STEP = 0.6
_LONGER_STEP = 1.6
_UNEVEN = 1.2  # times the usual step: a longer gap is a hole, as is one half a month longer
_REGULAR = 0.7  # of the gaps; a series has more than this that are single steps
_FEW_STAMPS = 5  # so few uneven ones may have a hole between each two
_ROUNDING = 1 / (24 * 120)  # days: dates that were decoded from floats miss by under half a minute
_SAME_MIDDLE = 0.6  # months between the middles of one season, stamped in two ways
_SAME_MIDDLE_OF_YEAR = 0.25  # less, as 1 July and the next 15 January are not one year


def is_regular(stamps: Stamps) -> bool:
    """Whether they are a series, and not a selection of dates."""
    gaps = np.diff(np.unique(stamps.position))
    longest = min(_UNEVEN * stamps.usual_step, stamps.usual_step + MONTH / 2)
    return len(gaps) > 1 and bool(np.mean(gaps < longest) >= _REGULAR)


def has_longer_step(stamps: Stamps, fitted: Stamps) -> bool:
    return stamps.usual_step > _LONGER_STEP * fitted.usual_step


def has_shorter_step(stamps: Stamps, fitted: Stamps) -> bool:
    return stamps.usual_step < _SHORTER_STEP * fitted.usual_step


def require_same_step(stamps: Stamps, fitted: Stamps, what: str, other_cure: str = "") -> None:
    is_longer = has_longer_step(stamps, fitted) and (
        len(stamps) > _FEW_STAMPS or is_regular(stamps)
    )
    if is_longer or has_shorter_step(stamps, fitted):
        unit = " days" if fitted.is_date else ""
        raise TimeAxisError(
            f"The steps of {what} are {stamps.usual_step:g}{unit} apart, and the model's "
            f"{fitted.usual_step:g}. Resample it to the steps that were fitted.{other_cure}"
        )


def _time_of_day(stamps: Stamps) -> Array:
    """In days, on the local clock."""
    local = stamps.on_local_clock()
    return (local.counts % local.day / local.day + _ROUNDING) % 1


def _lie_alike(stamps: Stamps, fitted: Stamps) -> bool:
    """Whether some lie as far into their month, or their day, as the fitted ones do."""
    is_monthly = months_in_step(fitted) > 0
    ours, theirs = (
        each.part("day") if is_monthly else _time_of_day(each) for each in (stamps, fitted)
    )
    return bool(((ours > theirs.min() - _ROUNDING) & (ours < theirs.max() + _ROUNDING)).any())


def on_fitted_clock(stamps: Stamps, fitted: Stamps, what: str) -> Stamps:
    """The stamps in the fit's time zone. Dates without a zone are in UTC, as in CF."""
    if not (stamps.is_date and fitted.is_date):
        if stamps.kind != fitted.kind:
            raise TimeAxisError(
                f"The time coordinate of {what} holds {stamps.kind}, where {fitted.kind} are "
                "needed. Convert it."
            )
        return stamps
    zones = [each.timezone for each in (stamps, fitted) if each.timezone is not None]
    if not zones:
        return stamps
    has_times_of_day = fitted.usual_step < SHORTEST_DAY
    if len(zones) == 2:
        converted = stamps.in_zone(fitted.timezone)
        if has_times_of_day:
            return converted
        stamps = converted if _lie_alike(converted, fitted) else stamps
    elif has_times_of_day and zones[0].utcoffset(None) != datetime.timedelta(0):
        raise TimeAxisError(
            f"Only one of {what} and the fitted data has a time zone, so their hours cannot be "
            "matched. Give both a zone with tz_localize, or neither."
        )
    return replace(stamps.on_local_clock(), timezone=fitted.timezone if stamps.is_pandas else None)


def _middles(stamps: Stamps, step: int) -> Array:
    """The middle of each stamp's `step` months, in months since the year 0.

    Without bounds, a stamp early in its month is taken to start its season, one in mid-month to be
    its middle, and one at a month's end to end it. That is how xarray, CDO and pandas stamp them.
    """
    into_month = (stamps.part("day") - 1) / MONTH
    place = np.round(2 * into_month) / 2 if stamps.place is None else stamps.place
    return stamps.months + into_month + (0.5 - place) * step


def _years(stamps: Stamps) -> Array:
    """A winter that is stamped on 1 December belongs to the next year."""
    months = months_meant(stamps)
    return (months + (stamps.part("day") == 1) * (months == stamps.months)) // 12


def months_from_first(stamps: Stamps, fitted: Stamps) -> Array:
    """From the fit's first step. Other seasons than the fit's are no multiple of its step."""
    step = months_in_step(fitted)
    months = months_meant(stamps, straddle=straddle_months(fitted)) - months_meant(fitted)[0]
    if np.ptp(months % step) or not months[0] % step:
        return months
    seasons = (_middles(stamps, step) - _middles(fitted, step)[0]) / step
    tolerance = _SAME_MIDDLE_OF_YEAR if step == 12 else _SAME_MIDDLE
    if np.abs(seasons - seasons.round()).max() * step <= tolerance:
        return step * seasons.round().astype(int)
    return 12 * (_years(stamps) - _years(fitted)[0]) if step == 12 else months


def _days_meant(stamps: Stamps) -> Array:
    """The start of the day that holds the middle of each daily step, in the unit of `counts`."""
    to_middle = _ROUNDING if stamps.place is None else 0.5 - stamps.place + _ROUNDING
    return (stamps.counts + round(to_middle * stamps.day)) // stamps.day * stamps.day


def as_fitted(stamps: Stamps, fitted: Stamps, what: str) -> Stamps:
    """The same periods, stamped as the fit would have stamped them."""
    if stamps is fitted or not len(stamps):
        return stamps
    stamps = on_fitted_clock(stamps, fitted, what)
    if not stamps.is_date:
        return stamps
    is_alike = _lie_alike(stamps, fitted)
    if is_alike and stamps.kind == fitted.kind and (stamps.place is None or fitted.has_lost_bounds):
        stamps = replace(stamps, place=fitted.place)
    is_alike = is_alike and ends_its_bounds(stamps) == ends_its_bounds(fitted)
    if step := months_in_step(fitted):
        if is_alike and step == 1:
            return stamps
        months = fitted.months[0] + months_from_first(stamps, fitted)
        return stamps if is_alike and (months == stamps.months).all() else in_months(fitted, months)
    if has_shorter_step(stamps, fitted):
        return stamps
    if SHORTEST_DAY < fitted.usual_step < 1 / SHORTEST_DAY and not is_alike:
        into_day = (fitted.counts[0] - _days_meant(fitted)[0]) / fitted.day
        counts = _days_meant(stamps) + round(into_day * stamps.day)
    elif stamps.place is not None and fitted.place is not None and stamps.place != fitted.place:
        counts = stamps.counts + round(
            (fitted.place - stamps.place) * fitted.usual_step * stamps.day
        )
    else:
        return stamps
    return replace(stamps, values=stamps.from_counts(counts), place=fitted.place)


def _dates(stamps: Stamps) -> Array:
    """A number for each local date, which is the same in all calendars."""
    return 31 * stamps.months + stamps.part("day")


def period_numbers(stamps: Stamps, fitted: Stamps, what: str) -> Array | None:
    """Numbers that are equal for one period; None where only equal stamps are one period."""
    stamps = as_fitted(stamps, fitted, what)
    if not fitted.is_date or not fitted.usual_step > SHORTEST_DAY:
        return None
    if months_in_step(fitted):
        return months_meant(stamps, straddle=straddle_months(fitted))
    days = _days_meant(replace(stamps, place=None))
    return _dates(replace(stamps, values=stamps.from_counts(days)))


def _instants(both: list[Stamps]) -> list[Array]:
    if both[0].kind == both[1].kind:
        return [each.keys for each in both]
    local = [replace(each.on_local_clock(), timezone=None) for each in both]
    return [_dates(each) * MICROSECONDS_A_DAY + each.keys % MICROSECONDS_A_DAY for each in local]


def places_among(theirs: Stamps, ours: Stamps, fitted: Stamps, what: str) -> Array:
    """The place of each of our periods among theirs, or -1. Errors call theirs `what`."""
    is_same_bounds = None in (theirs.place, ours.place) or theirs.place == ours.place
    if theirs.kind == ours.kind and is_same_bounds and np.array_equal(theirs.keys, ours.keys):
        return np.arange(len(theirs))
    known = period_numbers(theirs, fitted, what)
    wanted = period_numbers(ours, fitted, "the data")
    if known is None or not pd.Index(known).is_unique:  # of a finer series, only equal stamps count
        move = as_fitted if known is None else on_fitted_clock
        known, wanted = _instants([move(each, fitted, what) for each in (theirs, ours)])
    if not (index := pd.Index(known)).is_unique:
        raise TimeAxisError(f"The stamps of {what} repeat. Use drop_duplicates.")
    return index.get_indexer(pd.Index(wanted))
