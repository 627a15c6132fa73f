"""The solver for few time steps: everything happens on G = Y @ Y.T.

With G = R @ R.T, R is the data in an orthonormal basis of its rows, so R has the same
eigenanalysis as Y and at most n columns.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from xrfactor._common import Array
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.moments import Scaling, moments_and_gram
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.direct import direct_spectrum, spectrum_of_products
from xrfactor._linalg.solvers.protocol import Expansion, Rule, Spectrum
from xrfactor._passes.chunks import as_slice

RowWeights = Callable[[Array], Array]

_SAFE_PIVOT = 1e-4


def _square(index: Array) -> tuple[slice, slice] | tuple[Array, ...]:
    span = as_slice(index)
    return (span, span) if isinstance(span, slice) else np.ix_(index, index)


def lag_weight_matrix(gram: Array, pairs: Pairs) -> Array:
    """M such that L = Y.T @ M @ Y."""
    middle, spare = np.zeros_like(gram), np.empty_like(gram)
    for lag in pairs.lagged:
        uniform = np.ptp(lag.weight) == 0
        weights = float(lag.weight[0]) ** 2 if uniform else np.outer(lag.weight, lag.weight)
        term = spare[: len(lag), : len(lag)]
        middle[_square(lag.later)] += np.multiply(gram[_square(lag.earlier)], weights, out=term)
    return middle


def dense_spectrum(
    data: Array,
    pairs: Pairs,
    rule: Rule,
    deflation: Array | None = None,
    round_off: float = 0.0,
    gram: Array | None = None,
    tolerance: float = 0.0,
) -> Spectrum:
    """Eigenanalysis of a centred matrix that is in memory and no wider than it is tall.

    Its `gram` matrix spares a product, if it is at hand.
    """
    if deflation is not None and deflation.size:
        data, gram = project_out(data.T, deflation).T, None
    if not pairs.lagged or 2 * data.shape[1] < len(data):
        products = [lag.product(data) for lag in (pairs.same, *pairs.lagged)]
        return spectrum_of_products(products, rule, None, round_off)
    middle = lag_weight_matrix(data @ data.T if gram is None else gram, pairs)

    def variances(vectors: Array) -> Array:
        return pairs.variances(data @ vectors)

    return direct_spectrum([data.T, middle, data], rule, variances, round_off, tolerance)


def _cholesky_root(gram: Array, tolerance: float = -1) -> tuple[Array, RowWeights]:
    """Pivoting stops at `tolerance`, by default round-off. The pivot rows of Y span the rest."""
    lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tolerance, lower=True)
    root = np.empty((len(gram), rank))
    root[pivots - 1] = np.tril(lower[:, :rank])
    rows = pivots[:rank] - 1

    def row_weights(vectors: Array) -> Array:
        out = np.zeros((len(root), vectors.shape[1]))
        if vectors.size:
            out[rows] = scipy.linalg.solve_triangular(
                root[rows], vectors, trans="T", lower=True, check_finite=False
            )
        return out

    return root, row_weights


def _root(gram: Array, panel: Panel) -> tuple[Array, RowWeights]:
    """R, and the function that gives W such that eigenvectors of R's analysis are Y.T @ W."""
    if panel.dtype == np.float64:
        return _cholesky_root(gram)
    root, row_weights = _cholesky_root(gram, _SAFE_PIVOT * gram.diagonal().max())
    if root.shape[1] >= panel.n_present - 1:
        return root, row_weights
    # Smooth fields have pivots as small as G's float32 errors, which Cholesky would amplify.
    # Directions that those errors turn negative still hold data, so none is dropped.
    values, axes = np.linalg.eigh(gram)
    lengths = np.sqrt(np.maximum(values, 1e-12 * values[-1]))
    return axes * lengths, lambda vectors: axes @ (vectors / lengths[:, None])


class GramSolver:
    """Works on the n x n Gram matrix, in an orthonormal basis of the data's rows."""

    def __init__(self, panel: Panel, gram: Array) -> None:
        self.panel, self.gram = panel, gram

    @cached_property
    def _basis(self) -> tuple[Array, RowWeights]:
        return _root(self.gram, self.panel)

    def _row_weights(self, vectors: Array) -> Array:
        return self._basis[1](vectors)

    def eigen(self, pairs: Pairs, rule: Rule, deflation: Array | None = None) -> Spectrum:
        # The eigenvectors need be no more exact than G is.
        round_off, tolerance = self.panel.round_off, float(np.finfo(self.panel.dtype).eps) / 100
        return dense_spectrum(
            self._basis[0], pairs, rule, deflation, round_off, self.gram, tolerance
        )

    def series(self, vectors: Array) -> Array:
        return self.panel.centre(self._basis[0] @ vectors)

    def loadings(self, vectors: Array) -> Array:
        return self.panel.transposed_times(self._row_weights(vectors))

    def expand(self, vectors: Array, steps: Timeline | None = None) -> Expansion:
        factors = self.series(vectors)
        products, loadings = self.panel.products(factors, self._row_weights(vectors), steps)
        return Expansion(loadings, factors, products)

    def rescaled(self, scale: Array) -> "GramSolver":
        _, gram = moments_and_gram(self.panel.data, Scaling(scale))
        return GramSolver(replace(self.panel, scale=scale), gram)
