"""Refuse data whose risk cannot be known, and warn of stale quotes."""

import numpy as np

from xrfactor._common import Array
from xrfactor._interface.books import Books
from xrfactor._interface.outliers import cell_text
from xrfactor._interface.recent import Recent
from xrfactor._labels.state import State
from xrfactor._statistics.forecast.storms import N_SHOCKS
from xrfactor._warnings import RiskWarning, warn

_LEVELS = 0.85  # a lag-1 autocorrelation; real changes had at most 0.3, and a year of levels 0.9
_FAR_FROM_ZERO = 3  # stds: a change is then never of the other sign
_OVERLAPS = 0.4  # a lag-1 autocorrelation; changes over two steps have 0.5, and longer ones more
_ECHO = -0.35  # the autocorrelation of their differences at that length, which is -0.5
_LONGEST_OVERLAP = 30  # steps; longer ones are refused as levels
_WEEK = 7
_FEWEST_WEEKS = 4  # in which a day of the week stood still
_MOSTLY = 0.9  # of those days; a holiday may take a weekend's place
_STALE_STEPS = 10  # equal values in a row; the weight of the last ten shocks is half of all
_SAME_VALUE = 1e-12  # of a cell's size: what subtracting and adding its mean leaves
_SHOWN = 3  # cells
_FIT_CHANGES = 'Fit the changes from each time step to the next: levels.diff("time").'


def _overlap(state: State) -> int | None:
    """The k for which the factors are sums of the last k changes, if there is one.

    Such sums have the lag-1 autocorrelation 1 - 1 / k. Their differences are c[t] - c[t - k].
    """
    estimate = state.estimate
    pairs = estimate.timeline.lag_one_pairs
    differences = (
        estimate.unrotated_factors[pairs.later] - estimate.unrotated_factors[pairs.earlier]
    )
    rho = estimate.factor_autocorrelation
    for k in range(2, min(_LONGEST_OVERLAP, len(differences) // 10) + 1):
        echo = (differences[k:] * differences[:-k]).sum()
        if (
            echo < _ECHO * (differences**2).sum()
            and rho > _OVERLAPS
            and abs(rho - 1 + 1 / k) < 0.15
        ):
            return k
    return None


def refuse_unless_changes(state: State) -> None:
    estimate = state.estimate
    if k := _overlap(state):
        raise ValueError(
            f"The fitted values overlap: each seems to be the change over the last {k} time steps. "
            f"{_FIT_CHANGES} Then pass steps={k}."
        )
    rho = estimate.factor_autocorrelation if state.n_factors else estimate.noise_autocorrelation
    varies = estimate.scale != 0
    variance = estimate.variance + (estimate.slopes @ state.terms_covariance * estimate.slopes).sum(
        1
    )
    distance = np.median(np.abs(estimate.mean[varies]) / np.sqrt(variance[varies]))
    if rho > _LEVELS or distance > _FAR_FROM_ZERO:
        sign = f"autocorrelation is {rho:.2f}"
        if rho <= _LEVELS:
            sign = f"mean is {distance:.0f} standard deviations from 0"
        raise ValueError(
            f"The model is of levels, as its {sign}. A profit is the positions times the changes. "
            + _FIT_CHANGES
        )


def _rounding(state: State) -> Array:
    estimate = state.estimate
    return _SAME_VALUE * (np.abs(np.nan_to_num(estimate.mean)) + np.sqrt(estimate.noise_variance))


def refuse_carried_weekends(state: State, recent: Recent) -> None:
    """One step in every seven on which nothing moves, while it does on others."""
    steps = np.flatnonzero(recent.timeline.present[0])
    is_still = ~(np.abs(recent.values(state)[0, steps]) > _rounding(state)).any(1)
    days = recent.timeline.ticks[steps] % _WEEK
    n_still = np.bincount(days, is_still, _WEEK)
    is_closed = n_still >= np.maximum(_MOSTLY * np.bincount(days, minlength=_WEEK), _FEWEST_WEEKS)
    if 0 < is_closed.sum() < _WEEK / 2:
        raise ValueError(
            "Nothing moves on the same days of every week, so the quotes were carried over the "
            "weekends. That makes a trading day's risk too small. Drop those days before the fit, "
            "as in changes.sel(time=changes.time.dt.dayofweek < 5)."
        )


def warn_of_stale_cells(state: State, recent: Recent, books: Books) -> None:
    """A held cell that has stood still among the last shocks, while others moved."""
    values = recent.values(state)[:, -N_SHOCKS:]
    if values.shape[1] < _STALE_STEPS:
        return
    changes = np.abs(np.diff(values, axis=1))
    is_repeated = changes <= _rounding(state)
    is_repeated &= (changes > _rounding(state)).any(2, keepdims=True)
    runs = np.lib.stride_tricks.sliding_window_view(is_repeated, _STALE_STEPS - 1, axis=1)
    stale = np.flatnonzero(np.any(runs.all(-1), axis=(0, 1)) & books.values.any(1))
    if len(stale):
        names = "; ".join(cell_text(state, cell) for cell in stale[:_SHOWN])
        more = " and more" if len(stale) > _SHOWN else ""
        warn(
            f"Held cells have repeated one value for {_STALE_STEPS} or more of the last steps: "
            f"({names}{more}). Stale quotes make the risk too small. Set them to NaN, in the "
            "fit too.",
            RiskWarning,
        )
