"""What any forecast can give, and the noise of its scenarios."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._statistics.forecast.memory import scaled_inverse

_NOTHING_LEFT = 1e-12  # of a cell's variance

# Draws (cells, count) values of unit variance.
Noise: TypeAlias = Callable[[np.random.Generator, int], Array]


class Outlook(Protocol):
    """The steps after an origin, or their running sums. Arrays are (members, steps, ...)."""

    def factors(self) -> Array:
        """The factors' means."""

    def factor_variances(self) -> Array:
        """The variances of their errors."""

    def anomalies(self) -> Array:
        """The cells' means, less the baseline."""

    def variances(self) -> Array:
        """The variances of their errors."""

    def paths(self, noise: Noise, rng: np.random.Generator, count: int) -> Array:
        """(count, members, steps, cells) draws, with those means and variances."""


def root_of(covariance: Array) -> Array:
    """R with R @ R.T = covariance, which may be singular."""
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * (axes * np.sqrt(np.maximum(values, 0))) @ axes.T


def residual_noise(covariance: Covariance, weights: Array) -> Noise:
    """Noise that is correlated as the model's cells are, once the factors are known."""
    cross, whole = covariance.times(weights), np.nan_to_num(covariance.variances())
    slopes = cross @ scaled_inverse(weights.T @ cross)
    left = whole - (slopes * cross).sum(1)
    is_empty = left <= _NOTHING_LEFT * whole
    spread = np.sqrt(np.where(is_empty, 1, left))[:, None]

    def draw(rng: np.random.Generator, count: int) -> Array:
        values = covariance.sample(rng, count)
        values = (values - slopes @ (weights.T @ values)) / spread
        values[is_empty] = rng.standard_normal((is_empty.sum(), count))
        return values

    return draw
