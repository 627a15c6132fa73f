"""Student's t with unit variance: a Gaussian times sqrt((nu - 2) / chi2(nu)).

One such scale serves a whole path, so any sum of its values is a t too. `None` stands for Gaussian.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, ndtri, stdtrit

from xrfactor._common import Array


def path_scales(tails: float, rng: np.random.Generator, count: int) -> Array:
    return np.sqrt((tails - 2) / rng.chisquare(tails, count))


class Tail(NamedTuple):
    """Of a loss with mean 0 and variance 1."""

    quantile: float
    mean_beyond: float


def tail_at(level: float, tails: float | None) -> Tail:
    """With f the density and q the quantile, the mean beyond q is

    f(q) / (1 - level)                                  for a Gaussian,
    f(q) / (1 - level) * (nu + q**2) / (nu - 1)         for a t, whose variance is nu / (nu - 2).
    """
    if tails is None:
        q = float(ndtri(level))
        return Tail(q, float(np.exp(-(q**2) / 2) / np.sqrt(2 * np.pi) / (1 - level)))
    q = float(stdtrit(tails, level))
    log_density = -(tails + 1) / 2 * np.log1p(q**2 / tails) - betaln(0.5, tails / 2)
    density = np.exp(log_density) / np.sqrt(tails)
    mean_beyond = density / (1 - level) * (tails + q**2) / (tails - 1)
    to_unit_variance = float(np.sqrt(1 - 2 / tails))
    return Tail(q * to_unit_variance, float(mean_beyond) * to_unit_variance)
