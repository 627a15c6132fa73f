"""The parts of a cycle that a record cannot determine, and the limits that hold them.

Thirty winters say nothing of April. Some combinations q of the harmonics are then nearly constant
on the record, so least squares gives them huge slopes, and they are large in April. Each such q is
held within the range that it had on the record. The fit there stays as it is, and the cycle
levels off outside it. What is cut off, the `excess`, measures how much is unknown.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array

_LEAST_VARIANCE = 0.02  # on the record, over that in a year; with less, errors grow sevenfold
_LEAST_WEIGHT = 1e-3  # of the largest: a lighter step has no say in the slopes


class CycleLimits(NamedTuple):
    """Limits on m combinations q = terms @ directions. One of harmonics has a yearly variance 1."""

    directions: Array  # (terms, m)
    moves: Array  # (m, terms): the change of the cycle's terms that raises one q by 1
    limits: Array  # (2, m): the lowest and highest on the record

    def excess(self, terms: Array) -> Array:
        """How far each q lies beyond its limits, (..., m)."""
        q = terms @ self.directions
        return q - np.clip(q, *self.limits)

    def held(self, terms: Array) -> Array:
        """The terms with every q within its limits."""
        return terms - self.excess(terms) @ self.moves

    def are_far_beyond(self, excess: Array) -> Array:
        """Whether a step lies beyond the limits by over half their own range."""
        return (np.abs(excess) > np.ptp(self.limits, axis=0) / 2).any(-1)


def _harmonic_limits(terms: Array, share: Array, waves: Array) -> CycleLimits | None:
    """`waves` are their columns among the terms, and `share` the rows' weights, which sum to 1.

    A q is taken net of the other terms: what a trend can mimic says nothing of the cycle.
    """
    centred = (terms - share @ terms) * np.sqrt(share)[:, None]
    others = np.setdiff1d(np.arange(terms.shape[1]), waves)
    sizes = np.linalg.norm(centred[:, others], axis=0)
    sizes[sizes == 0] = np.inf  # a term that is constant on the record mimics nothing
    mimicked = np.linalg.lstsq(centred[:, others] / sizes, centred[:, waves], rcond=None)[0]
    net = np.eye(terms.shape[1])[:, waves]
    net[others] = -mimicked / sizes[:, None]
    net *= np.sqrt(2)  # a sine has the variance 1 / 2
    variances, eigenvectors = np.linalg.eigh((centred @ net).T @ (centred @ net))
    weak = eigenvectors[:, variances < _LEAST_VARIANCE]
    if not weak.size:
        return None
    moves = np.zeros((weak.shape[1], terms.shape[1]))
    moves[:, waves] = weak.T / np.sqrt(2)
    directions = net @ weak
    q = terms[share >= _LEAST_WEIGHT * share.max()] @ directions
    return CycleLimits(directions, moves, np.stack([q.min(0), q.max(0)]))


def _season_limits(terms: Array, share: Array, seasons: Array) -> CycleLimits | None:
    """Each q marks a season whose steps are all blank, and its limits are 0.

    Such a season is often an extreme of the year, and a sine's is sqrt(2) times its std.
    """
    unseen = np.eye(terms.shape[1])[seasons[share @ terms[:, seasons] == 0]]
    if not len(unseen):
        return None
    return CycleLimits(unseen.T * np.sqrt(2), unseen / np.sqrt(2), np.zeros((2, len(unseen))))


def cycle_limits(terms: Array, share: Array, seasons: Array, waves: Array) -> CycleLimits | None:
    """The limits of both kinds, as annual harmonics may stand beside means by time of day."""
    found = [
        _season_limits(terms, share, seasons),
        _harmonic_limits(terms, share, waves) if len(waves) else None,
    ]
    if not (parts := [each for each in found if each]):
        return None
    directions, moves, limits = zip(*parts, strict=True)
    return CycleLimits(np.hstack(directions), np.vstack(moves), np.hstack(limits))
