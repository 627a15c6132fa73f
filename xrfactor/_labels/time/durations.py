"""A half-life that is given as a length of time."""

from typing import Any

import numpy as np
import pandas as pd

from xrfactor._labels.time.axis import TimeAxis


def _in_days(halflife: Any) -> float:
    """pandas takes a bare number for nanoseconds, and refuses months and years."""
    refusal = ValueError(
        f"halflife={halflife!r} is not a positive duration of fixed length. Give it with a unit "
        'of days or less, such as "90D", or as a number of time steps.'
    )
    if isinstance(halflife, str) and not any(map(str.isalpha, halflife)) and ":" not in halflife:
        raise refusal
    try:
        days = pd.Timedelta(halflife) / pd.Timedelta(days=1)
    except (ValueError, OverflowError):
        raise refusal from None
    if not days > 0:
        raise refusal
    return float(days)


def halflife_in_steps(halflife: Any, time: TimeAxis) -> float:
    """The half-life over the mean length of a step: 365 days are about 252 trading days."""
    days = _in_days(halflife)
    stamps = time.stamps
    if stamps is None or stamps.is_number or not np.ptp(stamps.position):
        raise ValueError(
            f"halflife={halflife!r} is a duration, and the time axis {time.dim!r} has no series of "
            "dates. Assign dates to it, or give a number of time steps."
        )
    ticks = time.timeline(np.ones(time.shape[-1], bool)).ticks
    steps = days * float(np.ptp(ticks) / np.ptp(stamps.position))
    if steps < 1 and isinstance(halflife, str) and halflife.rstrip().endswith("m"):
        raise ValueError(
            f'In halflife={halflife!r}, "m" means minutes, which is less than one time step. Give '
            'months as days, such as "180D", or give a number of time steps.'
        )
    return steps
