"""Refuse data that cannot give a model, and warn of data that would give a misleading one."""

from collections.abc import Sequence

import numpy as np

from xrfactor._common import warn
from xrfactor._linalg.moments import Moments
from xrfactor._linalg.pairs import Timeline, effective_count
from xrfactor._linalg.panel import Panel
from xrfactor._statistics.settings import Settings

_SMALL_FILL_VALUES = (-99999, -9999.9, -9999, -999.9, -999, -99.99, 9999, 99999)
_HUGE_FILL_VALUES = (1e20, 1e30, 1e33, 1e35, 1e36, 1e37, 9.96921e36, 3.40282e38)
_INTEGER_FILL_VALUES = (-32768, -32767, 32767, 65535, -2147483647)


def check_pairs(timeline: Timeline, lags: Sequence[int]) -> None:
    longest = int(timeline.present.sum(1).max())
    if longest <= max(lags) + (len(timeline.present) == 1):
        raise ValueError(
            f"Too few time steps for the lags: there are {longest}, and the largest lag is "
            f"{max(lags)}. Use smaller lags or a longer series."
        )
    if not any(len(timeline.lag(k)) for k in lags):
        raise ValueError(
            f"No two time steps form a pair at the lags {list(lags)}: holes lie between them all. "
            'Use smaller lags, or pairing="calendar" or "position".'
        )


def check_shape(timeline: Timeline, n_cells: int, settings: Settings, n_removed: int = 0) -> None:
    """What can be told from the numbers of steps and cells."""
    n_rows = int(timeline.present.sum())
    if n_rows < 2:
        raise ValueError(f"Too few time steps: a fit needs at least 2, and there are {n_rows}.")
    if settings.uses_lags:
        check_pairs(timeline, settings.lags)
    asked = sum(step for step in settings.n_factors if isinstance(step, int))
    if asked > min(n_rows - 1, n_cells):
        raise ValueError(
            f"n_factors asks for {asked} factors, more than the data's rank: {n_rows} time steps "
            f"of {n_cells} usable cells hold at most {min(n_rows - 1, n_cells)}. Ask for fewer."
        )
    worth = effective_count(timeline.row_weights)
    if (n_removed or timeline.weights is not None) and worth < 1 + n_removed + max(asked, 1):
        counted = f"{worth:.3g} by their weights" if worth < n_rows else n_rows
        raise ValueError(
            f"The mean, {n_removed} regressors and {max(asked, 1)} factors need as many time "
            f"steps, and have {counted}. Ask for fewer, or use a longer series or halflife."
        )


def check_values(moments: Moments) -> None:
    if not moments.valid.any():
        raise ValueError("The data is all NaN. Check the selection or the mask that produced it.")


def refuse_gaps(moments: Moments) -> None:
    if moments.gaps.any():
        raise ValueError(
            f"The data has {moments.gaps.sum():,} missing values in {(moments.gaps > 0).sum():,} "
            'cells that are not always missing. Use missing="impute" or "drop", or fill them first.'
        )


def check_variation(panel: Panel) -> None:
    if not panel.active.any():
        raise ValueError(
            "No cell varies in time: each is constant, masked or has zero weight. Check the "
            "selection, the weights and the time dimension."
        )


def warn_of_fill_values(moments: Moments, declared: Sequence[float] = ()) -> bool:
    """A fill value that was not decoded shows as the lowest or the highest value."""
    for extremes, value in (
        (moments.lowest, np.nanmin(moments.lowest)),
        (moments.highest, np.nanmax(moments.highest)),
    ):
        if (
            np.isclose(value, [*_SMALL_FILL_VALUES, *declared], rtol=1e-6, atol=0).any()
            or np.isclose(abs(value), _HUGE_FILL_VALUES, rtol=1e-3).any()
            # Packed data reaches the end of its range, but in one place.
            or (value in _INTEGER_FILL_VALUES and (extremes == value).sum() > 1)
        ):
            warn(
                f"The data contains {value:g}, which looks like an undecoded fill value and "
                f"would swamp the fit. If it is one, mask it: data.where(data != {value:.17g})."
            )
            return True
    return False
