"""A regression on the baseline and the factors, fitted again without each fold of time.

The residuals V of some cells come from a regression on G = (1, the baseline's terms, the factors).
Fitted to all the rows, it carries each fold into the residuals of the others, and a validation on
them would flatter any model. So it is fitted again on each set T of training rows:

    delta = inv(G[T].T G[T]) G[T].T V[T],       products = (V - G delta).T (V - G delta).

The products over T have sum (1 - leverage) degrees of freedom. Those over the fold hold the error
of delta, as new steps will. A row's leverage is var(G[t] delta) under white noise of variance 1.
With weights w, each row is multiplied by sqrt(w), and counts as w rows.

Noise that changes slowly is nearly the same on both sides of a fold's edge. So T also leaves out a
margin on each side of the fold.

On a short record T hardly determines delta, and the fold's mean of 1 + leverage is far above a new
step's, which is about n / dof. Its products are then scaled down, until that mean is 2 n / dof.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import packed, traces, unpacked
from xrfactor._linalg.pairs import time_blocks
from xrfactor._statistics.noise.validation import FOLDS

LEAST_DOF = 0.01  # products with fewer degrees of freedom are rounding
_UNSEEN = 1e-6  # of a term's sum of squares: rows that hold less say nothing of its slope
_MARGINS_IN_SPARE = 6  # so the two margins take at most a third of the training rows' dof
_SLOW_NOISE = 2  # times n / dof: real noise persists, and its slopes err more than white noise's


class Refitted(NamedTuple):
    """Residual products of groups of cells. The training sets are all rows, then one a fold."""

    training: Array  # products, (groups, 1 + folds, cells, cells)
    dof: Array  # (groups, 1 + folds)
    held_out: Array  # products, (groups, folds, cells, cells)
    counts: Array  # sum w, (groups, folds)

    def among(self, places: Array) -> "Refitted":
        """The products of smaller groups, at these (groups, cells) places of the only one."""
        pairs = places[:, :, None] * self.training.shape[-1] + places[:, None]

        def taken(products: Array) -> Array:
            return products.reshape(products.shape[1], -1).take(pairs, axis=1).swapaxes(0, 1)

        dof, counts = (each.repeat(len(places), axis=0) for each in (self.dof, self.counts))
        return Refitted(taken(self.training), dof, taken(self.held_out), counts)


class TermSums(NamedTuple):
    """What the refits need of G alone. The first axis is for the groups, or is shared by them."""

    inverse: Array  # inv(G.T G) over each training set
    dof: Array  # of each training set
    held_out: Array  # G.T G over each fold
    counts: Array  # sum w over each fold
    leverage: Array  # its mean over each fold


def _summed(members: Array, by_block: Array) -> Array:
    """Add sums (groups, blocks, ...) over sets, whose `members` are (sets, blocks)."""
    flat = by_block.reshape(*by_block.shape[:2], -1)
    return (members @ flat).reshape(len(flat), len(members), *by_block.shape[2:])


@dataclass(frozen=True, eq=False)
class Refits:
    """The folds, and the regression without each. Sums are kept by blocks of rows."""

    terms: Array  # sqrt(w) G, made orthonormal: (rows, terms)
    weights: Array  # w, which is 1 on average
    is_in_sample: bool = False  # whether all the rows are the only training set, for every fold

    @cached_property
    def folds(self) -> list[slice]:
        return time_blocks(self.weights, FOLDS)

    @cached_property
    def _left_out(self) -> list[slice]:
        """Each fold with half its weight on each side, or less if there are few rows to spare."""
        if self.is_in_sample:
            return []
        n, n_terms = self.terms.shape
        spare = n - n / FOLDS - n_terms
        width = max(min(n / FOLDS / 2, spare / _MARGINS_IN_SPARE), 0)
        before = np.append(0, np.cumsum(self.weights))
        return [
            slice(
                np.searchsorted(before, before[fold.start] - width),
                np.searchsorted(before, before[fold.stop] + width, side="right") - 1,
            )
            for fold in self.folds
        ]

    @property
    def _of_folds(self) -> slice:
        """The training sets that predict the folds."""
        return slice(1) if self.is_in_sample else slice(1, None)

    @cached_property
    def blocks(self) -> list[slice]:
        """Runs of rows that no fold or margin cuts."""
        spans = [*self.folds, *self._left_out]
        edges = sorted({edge for span in spans for edge in (span.start, span.stop)})
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def _blocks_in_spans(self, spans: list[slice]) -> Array:
        """(spans, blocks): 1 where the block lies in the span."""
        starts = np.array([block.start for block in self.blocks])
        return np.array([(span.start <= starts) & (starts < span.stop) for span in spans], float)

    @cached_property
    def _training(self) -> Array:
        return 1 - self._blocks_in_spans([slice(0, 0), *self._left_out])

    @cached_property
    def _held_out(self) -> Array:
        return self._blocks_in_spans(self.folds)

    @cached_property
    def _outer(self) -> Array:
        """G[t].T G[t] for each row, packed."""
        return packed(self.terms[:, :, None] * self.terms[:, None])

    def by_block(self, left: Array, right: Array) -> Array:
        """(groups, ..., rows) times (rows, k) in each block: (groups, blocks, ..., k)."""
        return np.stack([left[..., block] @ right[block] for block in self.blocks], axis=1)

    def term_sums(self, seen: Array) -> TermSums:
        """The terms' sums for groups that have the rows `seen`, (groups, rows).

        With H = G.T G and K = G.T diag(w) G over T, delta has the covariance inv(H) K inv(H).
        """
        size = self.terms.shape[1]
        by_block = self.by_block(seen.astype(float), self._outer)
        inner = unpacked(_summed(self._training, by_block), size)
        held_out = unpacked(_summed(self._held_out, by_block), size)
        inverse = np.linalg.inv(inner + _UNSEEN * np.eye(size))
        weighted = inner
        if np.ptp(self.weights):
            by_block = self.by_block(seen * self.weights, self._outer)
            weighted = unpacked(_summed(self._training, by_block), size)
        of_delta = (inverse @ weighted @ inverse)[:, self._of_folds]
        counts = self.by_block(seen, self.weights[:, None])
        dof = _summed(self._training, counts)[..., 0] - traces(inverse, weighted)
        counts = _summed(self._held_out, counts)[..., 0]
        return TermSums(
            inverse=inverse,
            dof=np.where(dof < LEAST_DOF, 0, dof),
            held_out=held_out,
            counts=counts,
            leverage=traces(of_delta, held_out) / np.where(counts > 0, counts, 1),
        )

    @cached_property
    def complete(self) -> TermSums:
        """The terms' sums for groups without gaps."""
        return self.term_sums(np.ones((1, len(self.terms)), bool))

    def products(self, squares: Array, cross: Array, sums: TermSums) -> Refitted:
        """The refits given V.T V and V.T G, which are (groups, blocks, cells, cells or terms)."""
        on_training = _summed(self._training, cross)
        delta = sums.inverse @ on_training.swapaxes(2, 3)
        training = _summed(self._training, squares)
        training -= on_training @ delta
        dof = np.broadcast_to(sums.dof, training.shape[:2])
        training[dof == 0] = 0

        # (V - G delta).T (V - G delta) = V.T V - half - half.T
        delta = delta[:, self._of_folds]
        half = (_summed(self._held_out, cross) - delta.swapaxes(2, 3) @ sums.held_out / 2) @ delta
        held_out = _summed(self._held_out, squares)
        held_out -= half
        held_out -= half.swapaxes(2, 3)
        limit = _SLOW_NOISE * len(self.terms) / max(self.complete.dof[0, 0], 1)
        held_out *= np.minimum(limit / (1 + sums.leverage), 1)[..., None, None]
        counts = np.broadcast_to(sums.counts, held_out.shape[:2])
        return Refitted(training, dof, held_out, counts)
