"""A growing subspace of maps, held by series alone, so that nothing in it is as large as a map."""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import lengths, orthonormal
from xrfactor._linalg.pairs import Pairs, to_earlier_rows, to_later_rows
from xrfactor._linalg.panel import Panel

BASIS_BYTES = 2**28
_TINY = float(np.finfo(float).tiny)


class Projection(NamedTuple):
    """The data on the orthonormal maps V = Y.T @ weights @ axes / lengths."""

    series: Array  # G @ weights
    axes: Array
    lengths: Array

    def times(self, vectors: Array) -> Array:
        return self.series @ (self.axes @ (vectors / self.lengths[:, None]))

    def transposed_times(self, weights: Array) -> Array:
        return self.axes.T @ (self.series.T @ weights) / self.lengths[:, None]


class Subspace:
    """The maps Y.T @ `weights`, known through G @ `weights`, for Y less the `excluded` modes.

    The weights are orthonormal, not the maps. Orthonormal maps would need weights of very
    different sizes, whose rounding errors grow from block to block.
    """

    def __init__(self, panel: Panel, excluded: tuple[Array, Array], capacity: int) -> None:
        self._panel, self._excluded = panel, excluded  # the modes' weights and series
        self._weights, self._series = (np.empty((capacity, panel.source.n_rows)).T for _ in "ws")
        self._inner = np.empty((0, 0))  # weights.T @ G @ weights
        self._rounding = _TINY  # in `_inner`

    @property
    def size(self) -> int:
        return len(self._inner)

    @property
    def weights(self) -> Array:
        return self._weights[:, : self.size]

    def deflated(self, weights: Array) -> Array:
        """Weights that give, on all of Y, the maps that these give without the excluded modes."""
        known, series = self._excluded
        return weights - known @ (series.T @ weights) if known.size else weights

    def extend(self, block: Array) -> None:
        """Add weights that are orthonormal to the others, in one product with G."""
        if not block.size:
            return
        series = self._panel.gram_times(self.deflated(block))
        known, known_series = self._excluded
        if known.size:
            series -= known_series @ (known.T @ series)
        # Make the products those of one symmetric matrix, which differs from G by rounding.
        earlier, own = self._series[:, : self.size].T @ block, block.T @ series
        series += self.weights @ (earlier - self.weights.T @ series) + block @ ((own.T - own) / 2)
        self._rounding = max(self._rounding, float(np.linalg.norm(own - own.T, 2)))
        new = slice(self.size, self.size + block.shape[1])
        self._weights[:, new], self._series[:, new] = block, series
        self._inner = np.block([[self._inner, earlier], [earlier.T, (own + own.T) / 2]])

    def projection(self) -> Projection:
        squares, axes = np.linalg.eigh(self._inner)
        series = self._series[:, : self.size]
        # Maps of no length are raised to the level of rounding: dropping them would lose series.
        raised = np.maximum(squares, max(self._rounding, -2 * squares[0], 1e-15 * squares[-1]))
        if (low := raised > squares).any():
            series = series + self.weights @ (axes * (raised - squares))[:, low] @ axes[:, low].T
        return Projection(series, axes, np.sqrt(raised))

    def remeasure(self, axes: Array) -> Array:
        """Keep the weights @ axes, turned to their principal axes. Returns the turned axes."""
        axes = axes @ np.linalg.eigh(axes.T @ self._inner @ axes)[1]
        block, self._inner, self._rounding = self.weights @ axes, np.empty((0, 0)), _TINY
        self.extend(block)
        return axes

    def shrink(self, axes: Array) -> None:
        """Keep the weights @ axes, for orthonormal axes."""
        for stored in (self._weights, self._series):
            stored[:, : axes.shape[1]] = stored[:, : self.size] @ axes
        self._inner = axes.T @ self._inner @ axes


_MOST_STEPS = 10
_REDUCTION = 0.1  # of the residuals; a pass over the data gains no more


class Ritz(NamedTuple):
    """Approximate eigenpairs, in descending order."""

    values: Array
    vectors: Array
    weights: Array  # their `row_weights`
    errors: Array  # |L a - value a| within the subspace
    start_errors: Array  # the same for the vectors that the search started from


def row_weights(data: Projection, pairs: Pairs, vectors: Array) -> Array:
    """(rows, terms, modes): W such that Y.T @ W holds L @ vectors, then each S(k).T @ vectors."""
    weights = to_earlier_rows(data.times(vectors), pairs.lagged or [pairs.same])
    if pairs.lagged:
        weights = np.hstack(
            [to_later_rows(data.times(data.transposed_times(weights)), pairs.lagged), weights]
        )
    return weights.reshape(len(weights), len(pairs.lagged) + 1, -1)


def ritz_pairs(data: Projection, pairs: Pairs, start: Array, tolerances: Array) -> Ritz:
    """A few block Krylov steps from the orthonormal `start`, for modes beyond their tolerance."""
    width, basis, weights = start.shape[1], start, [row_weights(data, pairs, start)]
    images = data.transposed_times(weights[0][:, 0])
    start_errors = lengths(images - start * np.einsum("ij,ij->j", start, images))
    for step in range(_MOST_STEPS + 1):
        small = basis.T @ images
        values, axes = np.linalg.eigh((small + small.T) / 2)
        values, axes = values[::-1][:width], np.ascontiguousarray(axes[:, ::-1][:, :width])
        residuals = images @ axes - basis @ (small @ axes)
        errors = lengths(residuals)
        pending = errors > np.maximum(tolerances * values, _REDUCTION * start_errors)
        block = orthonormal(residuals[:, pending], basis)
        if step == _MOST_STEPS or not block.size:
            break
        weights.append(row_weights(data, pairs, block))
        basis = np.hstack([basis, block])
        images = np.hstack([images, data.transposed_times(weights[-1][:, 0])])
    combined = np.tensordot(np.concatenate(weights, axis=2), axes, 1)
    return Ritz(values, basis @ axes, combined, errors, start_errors)
