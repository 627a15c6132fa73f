"""Tests of a value at risk, from the steps on which a loss passed it.

Both are likelihood ratios with one degree of freedom. Kupiec's (1995) asks whether breaches come at
the stated rate. Christoffersen's (1998) asks whether one is as likely after a breach as after none.
"""

import numpy as np
from scipy.special import chdtrc, xlogy

from xrfactor._common import Array


def _log_likelihood(n_breaches: Array, n_steps: Array, rate: Array | float | None = None) -> Array:
    """The log-likelihood of independent breaches at this rate, or at their own."""
    rate = n_breaches / np.maximum(n_steps, 1) if rate is None else rate
    return xlogy(n_breaches, rate) + xlogy(n_steps - n_breaches, 1 - rate)


def _p_value(gain: Array, n_steps: Array) -> Array:
    return np.where(n_steps > 0, chdtrc(1, np.maximum(2 * gain, 0)), np.nan)


def coverage_p_value(breach: Array, is_scored: Array, rate: float) -> Array:
    """Kupiec's, for each column of (steps, books)."""
    n_breaches = (breach & is_scored).sum(0)
    n_steps = is_scored.sum(0)
    gain = _log_likelihood(n_breaches, n_steps) - _log_likelihood(n_breaches, n_steps, rate)
    return _p_value(gain, n_steps)


def independence_p_value(breach: Array, is_scored: Array) -> Array:
    """Christoffersen's, over the pairs of consecutive steps that were both scored."""
    is_pair = is_scored[1:] & is_scored[:-1]

    def likelihood_after(steps: Array) -> Array:
        return _log_likelihood((breach[1:] & steps).sum(0), steps.sum(0))

    gain = (
        likelihood_after(is_pair & breach[:-1])
        + likelihood_after(is_pair & ~breach[:-1])
        - likelihood_after(is_pair)
    )
    return _p_value(gain, is_pair.sum(0))
