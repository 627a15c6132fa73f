"""The tails of a standardized loss: Student's t, or those of a book's own past.

The t has unit variance: a Gaussian times sqrt((nu - 2) / chi2(nu)). `None` stands for Gaussian.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import betaln, ndtri, stdtrit

from xrfactor._common import Array

_USUAL_TAILS = 5  # degrees of freedom: those of daily changes, once their volatility is known
_KEPT_SCORES = 1000  # four years of trading days: ten losses beyond 99%
_NEEDED_BREACHES = 4  # expected beyond the quantile, before the history alone is trusted
_UNKNOWN = -1e100  # no score is so low
_SORTED_VALUES = 2**18  # at a time: 2 MiB, which stay in the cache


def trailing_sums(values: Array, count: int) -> Array:
    """At each step, the sum of the last `count` values along the first axis."""
    sums = np.cumsum(values, axis=0, dtype=float)
    sums[count:] = sums[count:] - sums[:-count]
    return sums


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

    @property
    def n_needed(self) -> int:
        """The scores that history alone needs: the needed breaches * h**(1/3) / P(breach).

        Profits over h steps overlap, so each says less. The power 1/3 is not derived: it was
        chosen on three real volatility cubes.
        """
        overlap = self.n_steps ** (1 / 3)
        return round(_NEEDED_BREACHES * overlap / (1 - self.level))

    @property
    def n_kept(self) -> int:
        return max(_KEPT_SCORES, self.n_needed)

    def _of_windows(self, losses: Array, n: Array) -> tuple[Array, Array]:
        """q and the mean beyond it, for rows of n losses. The rest of each row is far lower."""
        width = losses.shape[1]
        count = min(math.ceil((width + 1) * (1 - self.level)) + 1, width)
        losses.partition(width - count, axis=1)
        largest = -np.sort(-losses[:, -count:], axis=1)
        largest = np.where(n[:, None] > 0, largest, 0)
        rank = np.clip((n + 1) * (1 - self.level) - 1, 0, np.maximum(n - 1, 0))  # from the top
        above, below = (
            largest[np.arange(len(n)), each(rank).astype(int)] for each in (np.floor, np.ceil)
        )
        quantile = above + rank % 1 * (below - above)
        excess = np.maximum(largest - quantile[:, None], 0).sum(1) / np.maximum(n, 1)
        return quantile, quantile + excess / (1 - self.level)

    def at(self, scores: Array, origins: Array, ratios: Array) -> Tail:
        """The tails, (origins, books), from the scores that had ended by these steps.

        `scores` is (steps, books), and NaN where unknown. They are first divided by the `ratios`.
        """
        width = min(self.n_kept, len(scores))
        # Unknown losses lie far below the others. They differ, as ties slow a partition down.
        losses = np.tile(_UNKNOWN * np.arange(1.0, width + len(scores)), (scores.shape[1], 1))
        np.copyto(losses[:, width - 1 :], -scores.T, where=np.isfinite(scores.T))
        windows = sliding_window_view(losses, width, axis=1)
        books, ends = (
            each.ravel() for each in np.broadcast_arrays(np.arange(len(losses)), origins)
        )
        n = trailing_sums(np.isfinite(scores), width)[ends, books]
        length = max(_SORTED_VALUES // width, 1)
        batches = (slice(first, first + length) for first in range(0, len(ends), length))
        found = [self._of_windows(windows[books[own], ends[own]], n[own]) for own in batches]
        history = np.hstack(found).reshape(2, *ratios.shape)
        share = np.minimum(n.reshape(ratios.shape) / self.n_needed, 1)
        parts = zip(history, tail_at(self.level, _USUAL_TAILS), strict=True)
        return Tail(*(share * own / ratios + (1 - share) * usual for own, usual in parts))
