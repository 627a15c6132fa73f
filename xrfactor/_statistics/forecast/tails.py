"""The tails of a standardized loss: Student's t, or those of a book's own past.

The t has unit variance: a Gaussian times sqrt((nu - 2) / chi2(nu)). One such scale serves a whole
path, so any sum of its values is a t too. `None` stands for Gaussian.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, ndtri, stdtrit

from xrfactor._common import Array

USUAL_TAILS = 5  # degrees of freedom: those of daily changes, once their volatility is known
_KEPT_SCORES = 1000  # four years of trading days: ten losses beyond 99%
_NEEDED_BREACHES = 4  # expected beyond the quantile, before the history alone is trusted


def path_scales(tails: float, rng: np.random.Generator, count: int) -> Array:
    return np.sqrt((tails - 2) / rng.chisquare(tails, count))


class Tail(NamedTuple):
    """The tail of a standardized loss. Each part is a number, or an array over books."""

    quantile: Any
    mean_beyond: Any


def tail_at(level: float, tails: float | None) -> Tail:
    """The tail at this level. With f the density and q the quantile, the mean beyond q is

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


@dataclass(frozen=True)
class HistoricalTails:
    """Tails from a book's past scores: its profits less their means, over their stated stds.

    With the last n losses L = -score in order, the quantile q lies at the place (n + 1) level, as a
    new loss then passes it with the chance 1 - level. The mean beyond it is

        q + mean(max(L - q, 0)) / (1 - level).

    With fewer scores than are needed, both are averaged with the t's, by n over that number.
    """

    level: float
    n_steps: int  # in each profit; consecutive ones overlap

    @cached_property
    def student(self) -> Tail:
        return tail_at(self.level, USUAL_TAILS)

    @property
    def n_needed(self) -> int:
        """The scores that history alone needs: the needed breaches * h**(1/3) / P(breach).

        Profits over h steps overlap, so each says less. The power 1/3 is not derived: it was
        chosen on three real volatility cubes.
        """
        overlap = self.n_steps ** (1 / 3)
        return round(_NEEDED_BREACHES * overlap / min(self.level, 1 - self.level))

    @property
    def n_kept(self) -> int:
        return max(_KEPT_SCORES, self.n_needed)

    def share_of_history(self, n_scores: int) -> float:
        return min(n_scores / self.n_needed, 1.0)

    def of(self, scores: Array) -> Tail:
        """The tail of (steps, books) scores in order of time."""
        losses = -scores[-self.n_kept :].T
        n = losses.shape[1]
        if not n:
            return Tail(*np.outer(self.student, np.ones(len(losses))))
        place = min(max((n + 1) * self.level - 1, 0), n - 1)  # from 0
        below = math.floor(place)
        largest = np.sort(np.partition(losses, below, axis=1)[:, below:], axis=1)
        quantile = largest[:, 0] + (place - below) * np.ptp(largest[:, :2], axis=1)
        excess = np.maximum(largest - quantile[:, None], 0).sum(1) / n / (1 - self.level)
        share = self.share_of_history(n)
        return Tail(
            quantile=share * quantile + (1 - share) * self.student.quantile,
            mean_beyond=share * (quantile + excess) + (1 - share) * self.student.mean_beyond,
        )
