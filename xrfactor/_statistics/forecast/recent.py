"""Future shocks that follow the latest ones, with the weights w of `storms.py`.

Their covariance is (1 - sum w) Sigma_0 + sum_k w[k] u[k] u[k].T, where Sigma_0 is that of the
fitted shocks, and u[k] the one-step error of k steps ago. The sum is a root of 60 columns.
Where the median cell's recent mean square is under half of its fitted variance, Sigma_0's fifth is
scaled by twice that ratio: one crash in the fit would else widen the errors of every calm year.

After a hole or blank steps, u is the error of the forecast from the last step before them. Over g
steps, that error's variance is about (1 - rho**(2 g)) / (1 - rho**2) times that over one, for a
field of autocorrelation rho. u is divided by the root of this, which is 1 for changes or returns.
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._statistics.forecast.arx import largest_root
from xrfactor._statistics.forecast.origin import Run
from xrfactor._statistics.forecast.start import Starter
from xrfactor._statistics.forecast.storms import N_SHOCKS, SHOCK_WEIGHTS
from xrfactor._statistics.forecast.transition import Shocks

_CALM = 0.5  # of the fitted variance; steady shocks do not fall so low by chance
_LEAST_SCALE = 0.05  # keeps the errors of stale data above 0
_SHORT_MEMORY = 0.5  # autocorrelation, up to which a filled value may stand for the one before


def one_step_errors(starter: Starter, run: Run, spread: Array) -> Array:
    """The latest u, newest first, (shocks, cells). Each is divided by its step's `spread`.

    A cell's error is unknown in a gap, and also after one if the cell has a long memory.
    """
    estimate = starter.estimate
    steps, expected = starter.forecasts(run)
    before = run.present[np.searchsorted(run.present, steps) - 1]
    distances = (run.ticks[steps] - run.ticks[before])[:, None]
    rho = min(abs(estimate.factor_autocorrelation), largest_root(estimate.timeline))
    errors = (run.maps[steps] - expected) / np.sqrt((1 - rho ** (2 * distances)) / (1 - rho**2))
    has_memory = np.maximum(np.abs(starter.transition.persistence), rho) > _SHORT_MEMORY
    errors[(np.isnan(run.maps[before]) & has_memory) | ~estimate.valid] = np.nan
    return (errors / spread[steps])[np.isfinite(errors).any(1)][::-1][:N_SHOCKS]


def recent_shocks(starter: Starter, errors: Array) -> Shocks:
    """The blend, for the latest one-step `errors`.

    An unknown error gets its mean given the others. What that lacks is made up as the cell's own
    shock, so that its variance is the fitted one times the known cells' mean of u**2 / theirs.
    """
    fitted = starter.transition.shocks
    if not len(errors):
        return fitted
    weights = SHOCK_WEIGHTS[: len(errors)]
    usual = fitted.variances
    ratios = errors**2 / np.where(usual > 0, usual, np.inf)
    counted = np.isfinite(ratios).any(0) & (starter.estimate.variance > 0)
    level = np.median(np.nanmean(ratios[:, counted], axis=0)) if counted.any() else 1
    scale = np.clip(level / _CALM, _LEAST_SCALE, 1)
    at_hand = weights.sum() / SHOCK_WEIGHTS.sum()
    share = 1 - at_hand + at_hand * (1 - SHOCK_WEIGHTS.sum()) * scale

    filled = np.nan_to_num(errors)
    lacking = np.zeros(len(usual))
    if (is_unknown := np.isnan(errors) & starter.estimate.valid).any():
        filled = starter.of_shocks.filled(errors)
        squares = np.outer(np.nanmean(ratios, axis=1), usual)
        lacking = np.maximum(weights @ (is_unknown * (squares - filled**2)), 0)
    return fitted.times(share).plus(Shocks(filled.T * np.sqrt(weights), lacking))
