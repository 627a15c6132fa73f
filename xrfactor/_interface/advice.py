"""What a model's repr advises, with what matters most first."""

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.angles import POLE, counts_rows, find_angles
from xrfactor._labels.state import State
from xrfactor._labels.time.cycle import YEAR, Cycle
from xrfactor._labels.time.daily import DailyCycle
from xrfactor._statistics.left_in import Suspect, variances_left_in

_LEAST_SHARE = 0.02  # of the variance: about that of a real field's fifth or tenth mode
_UNEVEN_AREAS = 0.7  # the smallest cell's area over the largest's, as from the equator to 45°
_FEWEST_CYCLES = 1.5  # in a record; in a shorter one, any slow swing looks like the cycle
_LONGEST_STEP = 0.55  # of a cycle: it needs two steps, which may be a little uneven


def _suspects(state: State) -> dict[tuple[str, str], Suspect]:
    """The terms that the fit did not remove, by what they are and the option that would."""
    baseline = state.baseline
    stamps = state.time.stamps
    ticks = state.estimate.timeline.ticks
    found = {}
    if not (baseline and baseline.trend):
        clock: Array = ticks.astype(float) if stamps is None else stamps.position
        found["a trend", "trend=1"] = Suspect(clock[:, None], n_cycles=None)
    if stamps is None or not stamps.is_date:
        return found
    days = np.ptp(stamps.position) + stamps.usual_step
    has_years = days > _FEWEST_CYCLES * YEAR and stamps.usual_step < _LONGEST_STEP * YEAR
    if has_years and not (baseline and baseline.cycle.names):
        found["the annual cycle", "seasonal=True"] = Suspect(
            Cycle(harmonics=2).at(stamps), days / YEAR
        )
    has_days = days > _FEWEST_CYCLES and stamps.usual_step < _LONGEST_STEP
    if has_days and not (baseline and baseline.daily.names):
        found["the daily cycle", "diurnal=True"] = Suspect(DailyCycle(harmonics=2).at(stamps), days)
    return found


def _left_in(state: State) -> list[str]:
    suspects = _suspects(state)
    estimate = state.estimate
    found = variances_left_in(
        estimate.unrotated_factors, estimate.timeline, list(suspects.values())
    )
    by_size = sorted(zip(found / estimate.total_variance, suspects, strict=True), reverse=True)
    return [
        f"{option} would remove {what}, which is {share:.0%} of the variance"
        for share, (what, option) in by_size
        if share >= _LEAST_SHARE
    ]


def _has_unweighted_latitudes(state: State) -> bool:
    """Whether cells of unequal area count alike, on a grid of latitudes and longitudes."""
    latitude, longitude = find_angles(state.grid.coords)
    if (
        state.weights
        or latitude is None
        or longitude is None
        or state.estimate.standard_cross is None
    ):
        return False  # a version 1 file does not say whether it had weights
    if latitude.ndim != 1 or longitude.ndim != 1 or latitude.dims == longitude.dims:
        return False
    if counts_rows(latitude.variable) or not abs(latitude).max() <= POLE:
        return False
    areas = np.cos(np.deg2rad(latitude))
    return bool(areas.min() < _UNEVEN_AREAS * areas.max())


def advice(state: State) -> list[str]:
    found = _left_in(state)
    if _has_unweighted_latitudes(state):
        found.append('weights="coslat" would count each cell by its area')
    return found
