"""The solver for few time steps: everything happens on G = Y Y.T, which is (n, n).

Write G = R R.T, with R at most n columns wide. Then Y = R V.T for some orthonormal V, so R is the
data in other coordinates, and an eigenvector u of R's analysis is the loading V u = Y.T W u. Any W
with R.T W = I serves, and V is never formed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xrfactor._common import Array
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.moments import Scaling, moments_and_gram
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.direct import (
    autocovariance,
    direct_spectrum,
    spectrum_of_autocovariances,
)
from xrfactor._linalg.solvers.protocol import Expansion, Rule, Spectrum
from xrfactor._passes.chunks import as_slice

_SAFE_PIVOT = 1e-4  # of the largest: a thousand times the errors of a G from float32
_LEAST_EIGENVALUE = 1e-12  # of G's largest, so that no direction has the length 0
_EIGENVECTOR_ACCURACY = 0.01  # of G's own eps: they need be no more exact than that


def _square(index: Array) -> tuple[slice, slice] | tuple[Array, ...]:
    span = as_slice(index)
    return (span, span) if isinstance(span, slice) else np.ix_(index, index)


def lag_weight_matrix(gram: Array, pairs: Pairs) -> Array:
    """The (n, n) matrix M for which L = sum_k S(k) S(k).T equals Y.T M Y.

    On a plain record, lag k adds G[:-k, :-k] / (n - k)**2 to M[k:, k:].
    """
    middle = np.zeros_like(gram)
    buffer = np.empty_like(gram)
    for lag in pairs.lagged:
        is_uniform = np.ptp(lag.weight) == 0
        weights = float(lag.weight[0]) ** 2 if is_uniform else np.outer(lag.weight, lag.weight)
        term = np.multiply(gram[_square(lag.earlier)], weights, out=buffer[: len(lag), : len(lag)])
        middle[_square(lag.later)] += term
    return middle


def dense_spectrum(
    y: Array,
    pairs: Pairs,
    rule: Rule,
    deflation: Array | None = None,
    round_off: float = 0.0,
    gram: Array | None = None,
    tolerance: float = 0.0,
) -> Spectrum:
    """The eigenanalysis of centred rows y, (n, m) with m <= n, that are in memory.

    A narrow y forms each S(k), and a wide one y.T M y. Its `gram` matrix spares a product.
    """
    if deflation is not None and deflation.size:
        y = project_out(y.T, deflation).T
        gram = None
    if not pairs.lagged or 2 * y.shape[1] < len(y):
        matrices = [autocovariance(y, lag) for lag in (pairs.same, *pairs.lagged)]
        return spectrum_of_autocovariances(matrices, rule, None, round_off)
    middle = lag_weight_matrix(y @ y.T if gram is None else gram, pairs)

    def variances(vectors: Array) -> Array:
        return pairs.variances(y @ vectors)

    return direct_spectrum([y.T, middle, y], rule, variances, round_off, tolerance)


class _Root(NamedTuple):
    """G = R R.T."""

    matrix: Array  # R, (n, rank)
    row_weights: Callable[[Array], Array]  # from eigenvectors u to W u, (n, k)


def _cholesky_root(gram: Array, tolerance: float = -1) -> _Root:
    """Pivoting stops at `tolerance`, by default round-off. The pivot rows of Y span the rest."""
    lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tolerance, lower=True)
    root = np.empty((len(gram), rank))
    root[pivots - 1] = np.triu(lower.T[:rank]).T  # along the rows of its memory
    rows = pivots[:rank] - 1

    def row_weights(vectors: Array) -> Array:
        out = np.zeros((len(root), vectors.shape[1]))
        if vectors.size:
            out[rows] = scipy.linalg.solve_triangular(
                root[rows], vectors, trans="T", lower=True, check_finite=False
            )
        return out

    return _Root(root, row_weights)


def _root(gram: Array, panel: Panel) -> _Root:
    """A root of G: Cholesky's where that is safe, and otherwise Q sqrt(D) for G = Q D Q.T."""
    if panel.dtype == np.float64:
        return _cholesky_root(gram)
    root = _cholesky_root(gram, _SAFE_PIVOT * gram.diagonal().max())
    if root.matrix.shape[1] >= panel.n_present - 1 - panel.data.n_regressors:  # the full rank
        return root
    # Smooth fields have pivots as small as G's float32 errors, which Cholesky would amplify.
    # Directions that those errors turn negative still hold data, so none is dropped.
    values, eigenvectors = np.linalg.eigh(gram)
    lengths = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values[-1]))
    return _Root(eigenvectors * lengths, lambda u: eigenvectors @ (u / lengths[:, None]))


class GramSolver:
    """Works on R, in an orthonormal basis of the data's rows."""

    def __init__(self, panel: Panel, gram: Array) -> None:
        self.panel = panel
        self.gram = gram

    @cached_property
    def _root(self) -> _Root:
        return _root(self.gram, self.panel)

    def eigen(self, pairs: Pairs, rule: Rule, deflation: Array | None = None) -> Spectrum:
        tolerance = _EIGENVECTOR_ACCURACY * float(np.finfo(self.panel.dtype).eps)
        round_off = self.panel.round_off
        root = self._root.matrix
        return dense_spectrum(root, pairs, rule, deflation, round_off, self.gram, tolerance)

    def series(self, vectors: Array) -> Array:
        return self.panel.centre(self._root.matrix @ vectors)

    def loadings(self, vectors: Array) -> Array:
        return self.panel.transposed_times(self._root.row_weights(vectors))

    def expand(self, vectors: Array, timeline: Timeline | None = None) -> Expansion:
        factors = self.series(vectors)
        products, loadings = self.panel.products(factors, self._root.row_weights(vectors), timeline)
        return Expansion(loadings, factors, products)

    def rescaled(self, scale: Array) -> "GramSolver":
        _, gram = moments_and_gram(self.panel.data, Scaling(scale))
        return GramSolver(replace(self.panel, scale=scale), gram)
