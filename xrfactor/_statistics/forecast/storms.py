"""Variances that follow the latest shocks, and whether a record calls for them.

With u[1] the last shock, u[2] the one before and so on, the next has the variance

    (1 - sum w) (the fitted one) + sum_k w[k] u[k]**2,      w[k] = 0.8 / (k H),     k = 1, ..., 60,

where H = 1 + 1/2 + ... + 1/60. A short series leaves the weight of the shocks that it lacks to the
fitted variance.
"""

import numpy as np
from scipy.ndimage import convolve1d

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline

N_SHOCKS = 60  # a quarter of trading days; at weights of 1 / k, older ones add little
STEPS_FOR_SHOCKS = N_SHOCKS + 13  # the oldest shock needs the default's highest order before it
_RECENT_SHARE = 0.8  # the fitted rest keeps a calm spell from looking riskless
SHOCK_WEIGHTS = _RECENT_SHARE / np.arange(1, N_SHOCKS + 1) / (1 / np.arange(1, N_SHOCKS + 1)).sum()

_TESTED_CELLS = 16  # storms are shared by the cells, so a few show them
_TESTED_PAIRS = 2048  # the latest; they measure the gain to about 0.002
_LEAST_GAIN = 0.005  # in log-likelihood a value; steady Gaussian shocks lose about 0.015
_CLEAR_GAIN = 2  # standard errors of that gain


def recent_sums(values: Array) -> Array:
    """sum_k w[k] values[t + 1 - k] at each step t of the first axis."""
    return convolve1d(values, SHOCK_WEIGHTS, axis=0, mode="constant", origin=-N_SHOCKS // 2)


def comes_in_storms(anomalies: Array, factors: Array, timeline: Timeline) -> bool:
    """Whether the latest shocks give clearly better errors, in some cells' series (rows, cells).

    A shock is here what least squares on the last `factors` and the cell's last value leave. A
    stated std s scores -log(s) - sqrt(2) |u| / s, which is Laplace's log-likelihood: under a
    Gaussian one, a single crash would decide.
    """
    pairs = timeline.lag_one_pairs
    if len(pairs) <= STEPS_FOR_SHOCKS:
        return False
    sample = anomalies[:, :: max(anomalies.shape[1] // _TESTED_CELLS, 1)]
    later = sample[pairs.later[-_TESTED_PAIRS:]]
    earlier = sample[pairs.earlier[-_TESTED_PAIRS:]]
    is_known = np.isfinite(later + earlier)
    basis = np.linalg.qr(factors[pairs.earlier[-_TESTED_PAIRS:]])[0]
    later, earlier = (np.where(is_known, each, 0) for each in (later, earlier))
    later, earlier = ((each - basis @ (basis.T @ each)) * is_known for each in (later, earlier))
    tiny = np.finfo(float).tiny
    shocks = later - earlier * (later * earlier).sum(0) / ((earlier**2).sum(0) + tiny)
    squares = shocks**2 / ((shocks**2).sum(0) + tiny) * is_known.sum(0)  # 1 on average
    variances = 1 + recent_sums(squares - is_known)[:-1]
    sizes = np.sqrt(2 * squares[1:])
    gains = (sizes * (1 - variances**-0.5) - np.log(variances) / 2) * is_known[1:]
    by_step = gains.sum(1) / max(is_known.sum(1).mean(), 1)
    return bool(
        by_step.mean() > max(_LEAST_GAIN, _CLEAR_GAIN * by_step.std() / len(by_step) ** 0.5)
    )
