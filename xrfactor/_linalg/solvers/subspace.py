"""A growing subspace of maps that is held by series alone, and the modes within it.

The subspace is spanned by Y.T W, for weights W on the rows, (rows, m). With W.T G W = Q D Q.T, the
maps V = Y.T W Q D**-0.5 are orthonormal, and the data on them is Y V = G W Q D**-0.5. So W and G W
are all that is needed, and nothing is as large as a map.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import lengths, orthonormal
from xrfactor._linalg.pairs import Pairs, to_earlier_rows, to_later_rows
from xrfactor._linalg.panel import Panel

BASIS_BYTES = 2**28  # of a search's basis: small beside the data that needs an iterative solver
_TINY = float(np.finfo(float).tiny)
_ROUND_OFF = 1e-15  # of the largest squared length
_MOST_STEPS = 10  # within the subspace, between two passes over the data
_REDUCTION = 0.1  # of the residuals; a pass over the data gains no more


class RowCoordinates(NamedTuple):
    """Modes a = Y.T @ weights, with their series Y a. Both are (rows, modes)."""

    weights: Array
    series: Array

    @classmethod
    def of(cls, stacked: Array) -> "RowCoordinates":
        return cls(*np.vsplit(stacked, 2))

    def stacked(self) -> Array:
        """One array with a column for each mode, which is how solvers hand modes on."""
        return np.vstack(self)


class Projection(NamedTuple):
    """Y V, the data on the subspace's orthonormal maps."""

    series: Array  # G W
    eigenvectors: Array  # Q
    lengths: Array  # sqrt(D), ascending

    def times(self, vectors: Array) -> Array:
        return self.series @ (self.eigenvectors @ (vectors / self.lengths[:, None]))

    def transposed_times(self, weights: Array) -> Array:
        return self.eigenvectors.T @ (self.series.T @ weights) / self.lengths[:, None]


class Subspace:
    """W and G W, for Y less the modes of the `deflation`.

    The weights are orthonormal, not the maps. Orthonormal maps would need weights of very
    different sizes, whose rounding errors grow from block to block.
    """

    def __init__(self, panel: Panel, deflation: RowCoordinates, capacity: int) -> None:
        self._panel = panel
        self._deflation = deflation
        self._weights = np.empty((capacity, panel.source.n_rows)).T
        self._series = np.empty((capacity, panel.source.n_rows)).T
        self._inner = np.empty((0, 0))  # W.T G W
        self._rounding = _TINY  # in `_inner`

    @property
    def size(self) -> int:
        return len(self._inner)

    @property
    def weights(self) -> Array:
        return self._weights[:, : self.size]

    def deflated(self, weights: Array) -> Array:
        """Weights that give, on all of Y, the maps that these give on the deflated Y."""
        known = self._deflation
        if not known.weights.size:
            return weights
        return weights - known.weights @ (known.series.T @ weights)

    def extend(self, block: Array) -> None:
        """Add weights that are orthonormal to the others, in one product with G."""
        if not block.size:
            return
        series = self._panel.gram_times(self.deflated(block))
        known = self._deflation
        if known.weights.size:
            series -= known.series @ (known.weights.T @ series)
        # Make the products those of one symmetric matrix, which differs from G by rounding.
        with_earlier = self._series[:, : self.size].T @ block
        own = block.T @ series
        asymmetry = own.T - own
        series += self.weights @ (with_earlier - self.weights.T @ series) + block @ (asymmetry / 2)
        self._rounding = max(self._rounding, float(np.linalg.norm(asymmetry, 2)))
        new = slice(self.size, self.size + block.shape[1])
        self._weights[:, new] = block
        self._series[:, new] = series
        self._inner = np.block([[self._inner, with_earlier], [with_earlier.T, (own + own.T) / 2]])

    def projection(self) -> Projection:
        squares, eigenvectors = np.linalg.eigh(self._inner)
        series = self._series[:, : self.size]
        # Maps of no length are raised to the level of rounding: dropping them would lose series.
        raised = np.maximum(squares, max(self._rounding, -2 * squares[0], _ROUND_OFF * squares[-1]))
        if (low := raised > squares).any():
            added = (eigenvectors * (raised - squares))[:, low]
            series = series + self.weights @ added @ eigenvectors[:, low].T
        return Projection(series, eigenvectors, np.sqrt(raised))

    def remeasure(self, kept: Array) -> Array:
        """Keep W @ kept, rotated to its principal directions and multiplied by G anew.

        Returns `kept` so rotated.
        """
        kept = kept @ np.linalg.eigh(kept.T @ self._inner @ kept)[1]
        block = self.weights @ kept
        self._inner = np.empty((0, 0))
        self._rounding = _TINY
        self.extend(block)
        return kept

    def shrink(self, kept: Array) -> None:
        """Keep W @ kept, for orthonormal columns `kept`."""
        for stored in (self._weights, self._series):
            stored[:, : kept.shape[1]] = stored[:, : self.size] @ kept
        self._inner = kept.T @ self._inner @ kept


class Ritz(NamedTuple):
    """Approximate eigenpairs, in descending order."""

    values: Array
    vectors: Array
    weights: Array  # their `row_weights`
    errors: Array  # |L a - value a| within the subspace
    start_errors: Array  # the same for the vectors that the search started from


def row_weights(data: Projection, pairs: Pairs, vectors: Array) -> Array:
    """(rows, terms, modes): W such that Y.T W holds L @ vectors, then each S(k).T @ vectors."""
    weights = to_earlier_rows(data.times(vectors), pairs.lagged or [pairs.same])
    if pairs.lagged:
        of_l = to_later_rows(data.times(data.transposed_times(weights)), pairs.lagged)
        weights = np.hstack([of_l, weights])
    return weights.reshape(len(weights), len(pairs.lagged) + 1, -1)


def ritz_pairs(data: Projection, pairs: Pairs, start: Array, tolerances: Array) -> Ritz:
    """The leading eigenpairs of L for the projected data, which is in memory.

    It takes a few block Krylov steps from the orthonormal `start`, for the modes whose relative
    residual is beyond their tolerance.
    """
    width = start.shape[1]
    basis = start
    weights = [row_weights(data, pairs, start)]
    images = data.transposed_times(weights[0][:, 0])
    start_errors = lengths(images - start * np.einsum("ij,ij->j", start, images))
    for n_steps in range(_MOST_STEPS + 1):
        projected = basis.T @ images
        values, eigenvectors = np.linalg.eigh((projected + projected.T) / 2)
        values = values[::-1][:width]
        leading = np.ascontiguousarray(eigenvectors[:, ::-1][:, :width])
        residuals = images @ leading - basis @ (projected @ leading)
        errors = lengths(residuals)
        pending = errors > np.maximum(tolerances * values, _REDUCTION * start_errors)
        block = orthonormal(residuals[:, pending], basis)
        if n_steps == _MOST_STEPS or not block.size:
            break
        weights.append(row_weights(data, pairs, block))
        basis = np.hstack([basis, block])
        images = np.hstack([images, data.transposed_times(weights[-1][:, 0])])
    combined = np.tensordot(np.concatenate(weights, axis=2), leading, 1)
    return Ritz(values, basis @ leading, combined, errors, start_errors)
