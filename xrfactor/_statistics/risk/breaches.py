"""Tests of a value at risk, from the steps on which a loss passed it.

They ask Kupiec's (1995) question, whether breaches come at the stated rate, and Christoffersen's
(1998), whether one makes the next more likely. Both use binomial tails, as their likelihood ratios
reject too often where breaches are few. Profits over h steps overlap, so each counts as 1 / h of a
trial: that is the mean over the h ways to take every h-th one.
"""

import numpy as np
from scipy.special import betainc

from xrfactor._common import Array


def _at_least(count: Array, n_trials: Array, rate: Array | float) -> Array:
    """P(X >= count) for a binomial X. As an incomplete beta function, it takes fractions too."""
    tail = betainc(np.where(count > 0, count, 1), n_trials - count + 1, rate)
    return np.where(n_trials > 0, np.where(count > 0, tail, 1), np.nan)


def coverage_p_value(breach: Array, rate: float, n_steps: int) -> Array:
    """Twice the smaller tail, for each column of (steps, books). Unscored steps are NaN."""
    count = np.nansum(breach, axis=0) / n_steps
    n_trials = np.isfinite(breach).sum(0) / n_steps
    too_many = _at_least(count, n_trials, rate)
    too_few = _at_least(n_trials - count, n_trials, 1 - rate)
    return np.minimum(2 * np.minimum(too_many, too_few), 1)


def independence_p_value(breach: Array, n_steps: int) -> Array:
    """The chance of so many breaches right after one, at the rate that all the steps have.

    Only too many count: a breach raises the next limit, so right limits may well have too few.
    """
    n_scored = np.isfinite(breach).sum(0)
    rate = np.nansum(breach, axis=0) / np.maximum(n_scored, 1)
    following = np.where(breach[:-n_steps] == 1, breach[n_steps:], np.nan)
    count = np.nansum(following, axis=0) / n_steps
    found = _at_least(count, np.isfinite(following).sum(0) / n_steps, rate)
    return np.where(n_scored > 0, np.nan_to_num(found, nan=1), np.nan)
