"""The gaps' posterior where the noise is independent between cells.

In units of the noise, z[t] = B s[t] + e[t]. At a cell's observed steps e is still a chain, with
c = phi**(the steps between two values), and M is its precision. So the scores s solve

    (T + B.T M B) s = B.T M z,          T the precision of the scores' own chains.

Without the terms of M that reach across a gap, that matrix is block tridiagonal, which makes a
close preconditioner. Given s, the noise in the gaps is R M (z - B s), with
R[t, t'] = phi**|t - t'|.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, toeplitz

from xrfactor._common import Array
from xrfactor._statistics.across_time.chain import (
    SAMPLE_TOLERANCE,
    TOLERANCE,
    Chain,
    Persistence,
    solved,
)


def _banded(diagonal: Array, below: Array) -> Array:
    """LAPACK's lower band storage of the blocks [t, t] and [t + 1, t], each (steps, r, r)."""
    n, r, _ = diagonal.shape
    # Rows of length 3 r, read again as rows of length 3 r + 1, each start on the diagonal.
    sheared = np.zeros((n, r, 3 * r + 1))
    for t in range(n):
        rows = sheared[t].reshape(-1)[:-r].reshape(r, 3 * r)
        rows[:, :r] = diagonal[t]
        rows[:, r : 2 * r] = below[t].T
    return sheared[..., : 2 * r].reshape(n * r, 2 * r).T


def weighted_inners(basis: Array, weights: Array) -> Array:
    """B.T diag(weights[t]) B for each step, (steps, r, r). No weight is negative."""
    out = np.empty((len(weights), basis.shape[1], basis.shape[1]))
    for t, own in enumerate(weights):
        cells = np.flatnonzero(own)
        part = basis.take(cells, axis=0)
        part *= np.sqrt(own.take(cells))[:, None]
        out[t] = part.T @ part
    return out


class DiagonalPosterior:
    """A `Posterior`. Vectors over the observed values run through time, cell after cell."""

    def __init__(self, basis: Array, seen: Array, persistence: Persistence) -> None:
        n = len(seen)
        self._basis = basis
        self._seen = seen
        self._phi = persistence.of_noise
        self._places = np.flatnonzero(seen.T)
        cell, step = np.divmod(self._places, n)
        lag = np.diff(step, prepend=0) * (np.diff(cell, prepend=-1) == 0)
        powers = self._phi ** np.arange(n)
        self._correlations = toeplitz(powers)
        self._noise = Chain.of(np.append(0, powers[1:])[lag])
        self._scores = Chain.steady(persistence.of_scores, n)
        if not basis.shape[1]:
            return
        diagonal = weighted_inners(basis, self._scattered(self._noise.diagonal))
        below = np.zeros_like(diagonal)
        coupling = self._scattered(np.abs(self._noise.off_diagonal) * (lag == 1))
        below[:-1] = -np.sign(self._phi) * weighted_inners(basis, coupling[1:])
        np.einsum("ijj->ij", diagonal)[:] += self._scores.diagonal
        np.einsum("ijj->ij", below)[:-1] += self._scores.off_diagonal[1:]
        bands = _banded(diagonal, below)
        self._cholesky = cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

    def _scattered(self, observed: Array) -> Array:
        """(steps, cells), with zeros in the gaps."""
        out = np.zeros(self._seen.size)
        out[self._places] = observed
        return out.reshape(self._seen.shape[::-1]).T

    def _m_times(self, values: Array) -> Array:
        return self._scattered(self._noise.precision_times(values.T.take(self._places)))

    def _common(self, scores: Array) -> Array:
        """B s, with time along memory."""
        return (self._basis @ scores.T).T

    def _times(self, flat: Array) -> Array:
        scores = flat.reshape(len(self._seen), -1)
        of_values = self._m_times(self._common(scores)) @ self._basis
        return (self._scores.precision_times(scores) + of_values).ravel()

    def _preconditioner(self, flat: Array) -> Array:
        return cho_solve_banded((self._cholesky, True), flat, check_finite=False)

    def _solved(self, right: Array, tolerance: float) -> Array:
        """B s for the scores that solve the equations with this right side."""
        if right.size:
            flat = solved(self._times, self._preconditioner, right.ravel(), tolerance)
            right = flat.reshape(right.shape)
        return self._common(right)

    def mean(self, values: Array) -> Array:
        common = self._solved(self._m_times(values) @ self._basis, TOLERANCE)
        return common + self._correlations @ self._m_times(values - common)

    def known_variance(self) -> Array:
        """The noise's variance given s: (1 - a) (1 - b) / (1 - a b) in a gap.

        a and b are its squared correlations with the cell's last and next value.
        """

        def with_last(seen: Array) -> Array:
            step = np.arange(len(seen))[:, None]
            last = np.maximum.accumulate(np.where(seen, step, -1))
            return np.where(seen | (last < 0), 0, self._correlations[0][step - last.clip(0)] ** 2)

        a = with_last(self._seen)
        b = with_last(self._seen[::-1])[::-1]
        return (1 - a) * (1 - b) / (1 - a * b)

    def sampled_error(self, rng: np.random.Generator) -> Array:
        """An error of s, from a right side whose covariance is the equations' matrix."""
        of_values = self._noise.transposed_times(rng.standard_normal(len(self._places)))
        right = self._scattered(of_values) @ self._basis
        right += self._scores.transposed_times(rng.standard_normal(right.shape))
        common = self._solved(right, SAMPLE_TOLERANCE)
        return common - self._correlations @ self._m_times(common)
