"""Noise of unit variance that is correlated as a model's cells are, once its factors are known.

For y ~ N(0, Sigma) and factors W.T y, it is y - S W.T y over its standard deviations, with the
slopes S = Sigma W inv(W.T Sigma W). A cell that the factors determine gets independent noise.
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._linalg.dense import scaled_inverse

_NOTHING_LEFT = 1e-12  # of a cell's variance: the factors determine it but for rounding


class ResidualNoise:
    """Draws the noise beside the factors."""

    def __init__(self, covariance: Covariance, weights: Array) -> None:
        self._covariance = covariance
        self._weights = weights
        cross = covariance.times(weights)
        self._slopes = cross @ scaled_inverse(weights.T @ cross)
        whole = np.nan_to_num(covariance.variances())
        left = whole - (self._slopes * cross).sum(1)
        self._is_determined = left <= _NOTHING_LEFT * whole
        self._std = np.sqrt(np.where(self._is_determined, 1, left))[:, None]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(cells, count)."""
        values = self._covariance.sample(rng, count)
        values = (values - self._slopes @ (self._weights.T @ values)) / self._std
        values[self._is_determined] = rng.standard_normal((self._is_determined.sum(), count))
        return values
