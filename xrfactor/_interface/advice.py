"""What a model's repr advises, with what matters most first."""

import numpy as np
from scipy.special import chdtrc

from xrfactor._common import Array
from xrfactor._labels.angles import POLE, counts_rows, find_angles
from xrfactor._labels.state import State
from xrfactor._labels.time.cycle import YEAR, Cycle
from xrfactor._labels.time.daily import DailyCycle
from xrfactor._labels.time.stamps import Stamps
from xrfactor._statistics.left_in import Suspect, variances_left_in

_ANNUAL = ("the annual cycle", "seasonal=True")
_DAILY = ("the daily cycle", "diurnal=True")
_WHITE = 1e-4  # a p-value; it is low, as the fit has looked for autocorrelation
_LEAST_SHARE = 0.02  # of the variance: about that of a real field's fifth or tenth mode
_UNEVEN_AREAS = 0.7  # the smallest cell's area over the largest's, as from the equator to 45°
_FEWEST_CYCLES = 1.5  # in a record; in a shorter one, any slow swing looks like the cycle
_LONGEST_STEP = 0.55  # of a cycle: it needs two steps, which may be a little uneven


def cycles_of(stamps: Stamps | None, harmonics: int = 2) -> dict[tuple[str, str], Suspect]:
    """The cycles that these steps can show, by what they are and the option that removes them."""
    if stamps is None or not stamps.is_date:
        return {}
    found = {}
    days = np.ptp(stamps.position) + stamps.usual_step
    if days > _FEWEST_CYCLES * YEAR and stamps.usual_step < _LONGEST_STEP * YEAR:
        found[_ANNUAL] = Suspect(Cycle(harmonics=harmonics).at(stamps), days / YEAR)
    if days > _FEWEST_CYCLES and stamps.usual_step < _LONGEST_STEP:
        found[_DAILY] = Suspect(DailyCycle(harmonics=harmonics).at(stamps), days)
    return found


def cycles_not_removed(state: State, harmonics: int = 2) -> dict[tuple[str, str], Suspect]:
    found = cycles_of(state.time.stamps, harmonics)
    if state.baseline and state.baseline.cycle.names:
        found.pop(_ANNUAL, None)
    if state.baseline and state.baseline.daily.names:
        found.pop(_DAILY, None)
    return found


def shares_left_in(state: State) -> dict[tuple[str, str], float]:
    """The trend and the cycles that the factors hold, with their shares of the variance."""
    estimate = state.estimate
    stamps = state.time.stamps
    suspects = {}
    if not (state.baseline and state.baseline.trend):
        clock: Array = estimate.timeline.ticks.astype(float) if stamps is None else stamps.position
        suspects["a trend", "trend=1"] = Suspect(clock[:, None], n_cycles=None)
    suspects |= cycles_not_removed(state)
    found = variances_left_in(
        estimate.unrotated_factors, estimate.timeline, list(suspects.values())
    )
    by_size = sorted(zip(found / estimate.total_variance, suspects, strict=True), reverse=True)
    return {key: share for share, key in by_size if share >= _LEAST_SHARE}


def _has_white_factors(state: State) -> bool:
    """Whether every factor looks white to Box and Pierce's (1970) test, with Bonferroni's bound.

    For white noise, sum_k n[k] rho[k]**2 over K lags of n[k] pairs is chi-squared with K degrees.
    """
    estimate = state.estimate
    if state.settings.method == "pca" or not state.n_factors:
        return False
    timeline = estimate.timeline
    series = np.nan_to_num(estimate.unrotated_factors) * timeline.root_weights[:, None]
    series = series / np.sqrt(timeline.lag(0).autocovariances(series))
    lags = [lag for k in state.settings.lags if len(lag := timeline.lag(k))]
    statistics = sum(len(lag) * lag.autocovariances(series) ** 2 for lag in lags)
    return bool(chdtrc(len(lags), np.max(statistics)) > _WHITE / state.n_factors)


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
    found = [
        f"{option} would remove {what}, which is {share:.0%} of the variance"
        for (what, option), share in shares_left_in(state).items()
    ]
    if _has_white_factors(state):
        found.append(
            'the factors show no autocorrelation, so these modes mean little: method="pca" finds '
            "those with the most variance"
        )
    if _has_unweighted_latitudes(state):
        found.append('weights="coslat" would count each cell by its area')
    return found
