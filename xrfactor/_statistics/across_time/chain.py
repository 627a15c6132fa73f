"""Stationary AR(1) series of unit variance, through their tridiagonal precision L.T L.

    (L x)[t] = (x[t] - c[t] x[t - 1]) / sqrt(1 - c[t]**2)

c[t] is the correlation of a value with the one before it, and 0 at the start of a series.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from xrfactor._common import Array
from xrfactor._passes.scheduler import warn_from_task

TOLERANCE = 1e-3  # standard errors; small, as the smoothest errors go last and are the largest
SAMPLE_TOLERANCE = 1e-2  # enough for a draw, of which only the size counts
_MOST_ITERATIONS = 3000  # a bound on the cost; large gaps in a slow field need several hundred
_LAST_GAINS = 8  # iterations whose gains stand for all that is left; single ones can stall
_ROUND_OFF = 1e-20  # of the whole gain: float64 resolves no more


class Chain(NamedTuple):
    """The two diagonals of L. They broadcast against series that run along the first axis."""

    own: Array  # 1 / sqrt(1 - c**2)
    previous: Array  # c times that

    @classmethod
    def of(cls, correlations: Array) -> "Chain":
        own = 1 / np.sqrt(1 - correlations**2)
        return cls(own, correlations * own)

    @classmethod
    def steady(cls, phi: Array, n_steps: int) -> "Chain":
        """(steps, series), for one autocorrelation in each series."""
        return cls.of(np.outer(np.arange(n_steps) > 0, phi))

    def whitened(self, x: Array) -> Array:
        """L x."""
        out = self.own * x
        out[1:] -= self.previous[1:] * x[:-1]
        return out

    def transposed_times(self, u: Array) -> Array:
        """L.T u."""
        out = self.own * u
        out[:-1] -= self.previous[1:] * u[1:]
        return out

    def precision_times(self, x: Array) -> Array:
        return self.transposed_times(self.whitened(x))

    @property
    def diagonal(self) -> Array:
        """The diagonal of L.T L."""
        out = self.own**2
        out[:-1] += self.previous[1:] ** 2
        return out

    @property
    def off_diagonal(self) -> Array:
        """The entry of L.T L between each value and the one before."""
        return -self.own * self.previous


class Persistence(NamedTuple):
    """Lag-1 autocorrelations."""

    of_scores: Array  # (rank,)
    of_noise: float


class Posterior(Protocol):
    """The gaps' distribution in a window, given its observed values. Arrays are (steps, cells)."""

    def mean(self, values: Array) -> Array:
        """The gaps' means, from centred values that are 0 in the gaps."""

    def known_variance(self) -> Array:
        """The part of the gaps' variance that has a closed form."""

    def sampled_error(self, rng: np.random.Generator) -> Array:
        """A draw whose variance is the rest."""


def solved(
    times: Callable[[Array], Array],
    preconditioner: Callable[[Array], Array],
    right: Array,
    tolerance: float,
) -> Array:
    """inv(A) right by conjugate gradients, from products with A and with a rough inverse.

    A is a posterior precision, so an error e has the size e.T A e in squared standard errors. Each
    iteration lowers that by its gain (Hestenes and Stiefel 1952). It ends when the last gains are
    under `tolerance` standard errors for each unknown. scipy's `cg` watches the residual instead,
    which one cell with little noise of its own can dominate while all the others are far off.
    """
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = preconditioner(residual)
    size = residual @ direction
    gains: list[float] = []
    while size > _ROUND_OFF * sum(gains):
        image = times(direction)
        length = size / (direction @ image)
        solution += length * direction
        gains.append(length * size)
        if sum(gains[-_LAST_GAINS:]) <= tolerance**2 * len(right):
            break
        if len(gains) == _MOST_ITERATIONS:
            warn_from_task(
                f"The fill across time did not converge in {_MOST_ITERATIONS} iterations, so its "
                "values are approximate. Fill a smaller region, or pass across_time=False."
            )
            break
        residual -= length * image
        step = preconditioner(residual)
        before = size
        size = residual @ step
        direction = step + size / before * direction
    return solution
