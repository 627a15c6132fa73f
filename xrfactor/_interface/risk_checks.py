"""Warnings that a risk figure is not to be trusted, from the model and the history at hand."""

import numpy as np
from scipy.special import betainc

from xrfactor._common import Array
from xrfactor._interface.books import Books
from xrfactor._interface.outliers import cell_text, place_text
from xrfactor._interface.profits import PastProfits
from xrfactor._interface.recent import Recent
from xrfactor._labels.state import State
from xrfactor._statistics.forecast.recent import N_SHOCKS
from xrfactor._statistics.noise.registry import noise_model
from xrfactor._warnings import RiskWarning, warn

_LEVELS = 0.9  # a lag-1 autocorrelation that changes and returns do not reach
_STALE_STEPS = 10  # equal values in a row; the weight of the last ten shocks is half of all
_SAME_VALUE = 1e-12  # of a cell's size: what subtracting and adding its mean leaves
_FEWEST_PROFITS = 30  # whose standard deviation is good to an eighth
_OVERSTATED = 4  # times the real std; a fifth of that variance alone doubles the recent std
_REJECTED = 0.002  # the chance of a false warning, for all the books together
_SHOWN = 3  # books or cells


def _listed(names: list[str]) -> str:
    return "; ".join(names[:_SHOWN]) + (" and more" if len(names) > _SHOWN else "")


def _book_names(books: Books, which: Array) -> str:
    matched = books.matched
    if not matched.lead:
        return "the book"
    places = [
        place_text(matched.lead_coords, matched.lead, books.shape, i) for i in which[: _SHOWN + 1]
    ]
    return f"the books ({_listed(places)})"


def warn_of_request(state: State, level: float) -> None:
    if level < 0.5:
        warn(
            f"level={level:g} gives the loss that is passed {1 - level:.0%} of the time, which is "
            f"a gain. For the usual value at risk, pass level={1 - level:g}.",
            RiskWarning,
        )
    estimate = state.estimate
    rho = estimate.factor_autocorrelation if state.n_factors else estimate.noise_autocorrelation
    if rho > _LEVELS:
        warn(
            f"The model seems to be of levels, as its autocorrelation is {rho:.2f}. The profit is "
            "then the positions times the levels, summed over the steps. For the risk of holding "
            'positions, fit the changes: data.diff("time").',
            RiskWarning,
        )


def warn_of_stale_cells(state: State, history: Recent, books: Books) -> None:
    """A held cell that has stood still among the last shocks, while others moved."""
    values = history.values(state)[:, -N_SHOCKS:]
    if values.shape[1] < _STALE_STEPS:
        return
    size = np.abs(np.nan_to_num(state.estimate.mean)) + np.sqrt(state.estimate.noise_variance)
    changes = np.abs(np.diff(values, axis=1))
    is_repeated = changes <= _SAME_VALUE * size
    is_repeated &= (changes > _SAME_VALUE * size).any(2, keepdims=True)
    runs = np.lib.stride_tricks.sliding_window_view(is_repeated, _STALE_STEPS - 1, axis=1)
    stale = np.flatnonzero(np.any(runs.all(-1), axis=(0, 1)) & books.values.any(1))
    if len(stale):
        names = _listed([cell_text(state, cell) for cell in stale[: _SHOWN + 1]])
        warn(
            f"Held cells have repeated one value for {_STALE_STEPS} or more of the last steps: "
            f"({names}). Stale quotes make the risk too small. Set them to NaN, in the fit too.",
            RiskWarning,
        )


def warn_of_tight_hedges(state: State, past: PastProfits, books: Books) -> None:
    """Diagonal noise misses what a hedge cancels, and so do factors that share the noise."""
    is_diagonal = noise_model(state.estimate.noise).correlated is None
    if len(past.surprise) < _FEWEST_PROFITS or (state.settings.method == "pca" and not is_diagonal):
        return
    real = np.sqrt((past.surprise**2).mean(0))
    ratios = past.fitted_std / np.where(real > 0, real, np.inf)
    if len(which := np.flatnonzero(ratios > _OVERSTATED)):
        warn(
            f"The fitted risk of {_book_names(books, which)} is up to {ratios.max():.0f} times the "
            "spread of the past profits, as this fit misses what a tight hedge cancels. Fit with "
            'method="pca" and the default noise.',
            RiskWarning,
        )


def warn_of_tails(scores: Array, quantile: float, level: float, n_steps: int, books: Books) -> None:
    """Warn if so many breaches are improbable. Overlapping profits count as 1 / steps each."""
    n_breaches = (scores < -quantile).sum(0) / n_steps
    n_trials = len(scores) / n_steps
    at_least_one = np.maximum(n_breaches, 1)
    chances = betainc(at_least_one, np.maximum(n_trials - at_least_one, 0) + 1, 1 - level)
    is_rejected = (n_breaches > 1) & (chances < _REJECTED / len(chances))
    if len(which := np.flatnonzero(is_rejected)):
        warn(
            f"In the last {len(scores):,} steps, the losses of {_book_names(books, which)} passed "
            f"this limit up to {n_breaches.max() / n_trials:.1%} of the time, not {1 - level:.1%}. "
            'Pass tails="historical".',
            RiskWarning,
        )
