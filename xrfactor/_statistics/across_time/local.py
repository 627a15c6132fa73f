"""The gaps' posterior where the noise has the sparse precision Q = U.T U between cells.

The unknowns are the scores s and the gaps' values. With e = y - W s, they minimise

    |L_s s|**2 + |L_e e U.T|**2,

for the chains L_s of the scores and L_e of the noise. The normal equations are solved by conjugate
gradients, and each step's own posterior is the preconditioner.
"""

from typing import Any

import numpy as np
from scipy import sparse

from xrfactor._common import Array
from xrfactor._covariance.gap_iteration import GapIteration, factorised
from xrfactor._statistics.across_time.chain import (
    SAMPLE_TOLERANCE,
    TOLERANCE,
    Chain,
    Persistence,
    solved,
)


class _Steps:
    """A window's model and gaps. Vectors over the gaps run through the cells, step after step."""

    information: Array  # (steps, rank, rank): what each step's values say of its scores

    def __init__(self, whitener: Any, root: Array, seen: Array) -> None:
        self.whitener = whitener
        self.root = root
        self.gaps = ~seen
        self.q_root = self.q_times(root.T).T

    def q_times(self, maps: Array) -> Array:
        return (self.whitener.T @ (self.whitener @ maps.T)).T


class RoughStepPosteriors(_Steps):
    """Posteriors for gaps too large to factorise. Scores and gaps each take the other as known."""

    def __init__(self, whitener: Any, iteration: GapIteration, root: Array, seen: Array) -> None:
        super().__init__(whitener, root, seen)
        self.information = np.tile(root.T @ self.q_root, (len(seen), 1, 1))
        self._rough_inverse = iteration.rough_inverse(np.ascontiguousarray(self.gaps.T))

    def solve(self, of_scores: Array, of_gaps: Array, covariances: Array) -> tuple[Array, Array]:
        """Solve as `StepPosteriors.solve` does, but only well enough for a preconditioner."""
        maps = np.zeros(self.gaps.shape)
        maps[self.gaps] = of_gaps
        gaps = self._rough_inverse(maps.T).T[self.gaps]
        return np.einsum("ijk,ik->ij", covariances, of_scores), gaps


class StepPosteriors(_Steps):
    """Each step on its own.

    With g a step's gaps and E = inv(Q[g, g]) (Q W)[g], its scores have the precision
    I + W.T Q W - (Q W)[g].T E, and the gaps move with them by E.
    """

    def __init__(self, whitener: Any, precision: Any, root: Array, seen: Array) -> None:
        super().__init__(whitener, root, seen)
        self._cells = [np.flatnonzero(row) for row in self.gaps]
        self._spans = np.cumsum([0, *map(len, self._cells)])
        self._lus = [factorised(precision[g][:, g].T) for g in self._cells]
        parts = list(zip(self._lus, self._cells, strict=True))
        self._slopes = [lu.solve(self.q_root[g]) for lu, g in parts]
        lost = [self.q_root[g].T @ e for g, e in zip(self._cells, self._slopes, strict=True)]
        self.information = root.T @ self.q_root - np.array(lost)

    def solve(self, of_scores: Array, of_gaps: Array, covariances: Array) -> tuple[Array, Array]:
        """The scores and gaps for these right sides, given the scores' `covariances`."""
        scores = np.empty(of_scores.shape)
        gaps = np.empty(of_gaps.shape)
        for t, (lu, slopes) in enumerate(zip(self._lus, self._slopes, strict=True)):
            own = slice(*self._spans[t : t + 2])
            scores[t] = covariances[t] @ (of_scores[t] + of_gaps[own] @ slopes)
            gaps[own] = lu.solve(of_gaps[own]) + slopes @ scores[t]
        return scores, gaps

    def split(self, values: Array) -> tuple[Array, Array]:
        """E[s] and E[e] from each step's own values, which are 0 in the gaps."""
        pull = self.q_times(values)
        covariances = np.linalg.inv(self.information + np.eye(self.root.shape[1]))
        scores, gaps = self.solve(pull @ self.root, -pull[self.gaps], covariances)
        noise = values - scores @ self.root.T
        noise[self.gaps] += gaps
        return scores, noise


class LocalPosterior:
    """A `Posterior`. The unknowns are one vector: the scores, and then the gaps."""

    def __init__(
        self, steps: StepPosteriors | RoughStepPosteriors, persistence: Persistence
    ) -> None:
        n = len(steps.gaps)
        self._steps = steps
        self._scores = Chain.steady(persistence.of_scores, n)
        self._noise = Chain.steady(np.array([persistence.of_noise]), n)
        self._n_scores = self._scores.own.size
        # The chains raise each step's precisions by their diagonals.
        self._raised = self._noise.diagonal
        self._raised_in_gaps = np.repeat(self._raised, steps.gaps.sum(1))
        precisions = steps.information.copy()
        np.einsum("ijj->ij", precisions)[:] += self._scores.diagonal / self._raised
        self._covariances = np.linalg.inv(precisions)
        of_cells = sparse.linalg.norm(steps.whitener, axis=0) ** 2
        self._gap_precision = (self._raised * of_cells)[steps.gaps]

    def _parts(self, flat: Array) -> tuple[Array, Array]:
        return flat[: self._n_scores].reshape(self._scores.own.shape), flat[self._n_scores :]

    def _as_maps(self, in_gaps: Array) -> Array:
        out = np.zeros(self._steps.gaps.shape)
        out[self._steps.gaps] = in_gaps
        return out

    def _gradient(self, of_scores: Array, of_noise: Array) -> Array:
        """The gradient by the unknowns, from the gradients by s and by e."""
        return np.append(of_scores - of_noise @ self._steps.root, of_noise[self._steps.gaps])

    def _times(self, flat: Array) -> Array:
        scores, gaps = self._parts(flat)
        noise = self._as_maps(gaps) - scores @ self._steps.root.T
        of_noise = self._noise.precision_times(self._steps.q_times(noise))
        return self._gradient(self._scores.precision_times(scores), of_noise)

    def _preconditioner(self, flat: Array) -> Array:
        scores, gaps = self._parts(flat)
        rights = scores / self._raised, gaps / self._raised_in_gaps
        return np.append(*self._steps.solve(*rights, self._covariances))

    def _solve_gaps(self, right: Array, tolerance: float) -> Array:
        return self._parts(solved(self._times, self._preconditioner, right, tolerance))[1]

    def mean(self, values: Array) -> Array:
        pull = self._noise.precision_times(self._steps.q_times(values))
        return self._as_maps(
            self._solve_gaps(-self._gradient(0 * self._scores.own, pull), TOLERANCE)
        )

    def known_variance(self) -> Array:
        """The variance of a gap, given all the other unknowns."""
        return self._as_maps(1 / self._gap_precision)

    def sampled_error(self, rng: np.random.Generator) -> Array:
        """What a gap inherits from those, for a right side whose covariance is the matrix."""
        of_scores = self._scores.transposed_times(rng.standard_normal(self._scores.own.shape))
        white = self._noise.transposed_times(rng.standard_normal(self._steps.gaps.shape))
        right = self._gradient(of_scores, (self._steps.whitener.T @ white.T).T)
        own = self._parts(right)[1] / self._gap_precision
        return self._as_maps(self._solve_gaps(right, SAMPLE_TOLERANCE) - own)
