"""The solver for few time steps: everything happens on G = Y @ Y.T.

With G = R @ R.T, R is the data in an orthonormal basis of its rows, so R has the same
eigenanalysis as Y and at most n columns.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from xrfactor._common import Array
from xrfactor._linalg.covariance import spectrum_of_products
from xrfactor._linalg.pairs import Pairs, as_slice
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solver import Expansion, Rule, Spectrum, direct_spectrum, project_out
from xrfactor._linalg.survey import Scaling, survey_with_gram


def _square(index: Array) -> tuple[slice, slice] | tuple[Array, ...]:
    span = as_slice(index)
    return (span, span) if isinstance(span, slice) else np.ix_(index, index)


def dense_spectrum(
    data: Array, pairs: Pairs, rule: Rule, without: Array | None = None, round_off: float = 0.0
) -> Spectrum:
    """Eigenanalysis of a centred matrix that is in memory and no wider than it is tall."""
    data = project_out(data.T, without).T
    if not pairs.lagged or 2 * data.shape[1] < len(data):
        products = [lag.product(data) for lag in (pairs.same, *pairs.lagged)]
        return spectrum_of_products(products, rule, None, round_off)
    gram = data @ data.T
    middle = np.zeros_like(gram)  # L = data.T @ middle @ data
    for lag in pairs.lagged:
        uniform = np.ptp(lag.weight) == 0
        weights = lag.weight[0] ** 2 if uniform else np.outer(lag.weight, lag.weight)
        middle[_square(lag.later)] += gram[_square(lag.earlier)] * weights

    def variances(vectors: Array) -> Array:
        return pairs.same.weight @ (data @ vectors)[pairs.same.later] ** 2

    return direct_spectrum(data.T @ (middle @ data), rule, variances, round_off)


@dataclass(frozen=True, eq=False)
class GramRoot:
    """R, from a pivoted Cholesky factorization that stops at round-off."""

    matrix: Array
    pivots: Array  # the rows of Y that span the rest

    @classmethod
    def of(cls, gram: Array) -> "GramRoot":
        lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, lower=True)
        matrix = np.empty((len(gram), rank))
        matrix[pivots - 1] = np.tril(lower[:, :rank])
        return cls(matrix, pivots[:rank] - 1)

    def duals(self, vectors: Array) -> Array:
        """W such that the eigenvectors are Y.T @ W."""
        duals = np.zeros((len(self.matrix), vectors.shape[1]))
        if vectors.size:
            duals[self.pivots] = scipy.linalg.solve_triangular(
                self.matrix[self.pivots], vectors, trans="T", lower=True, check_finite=False
            )
        return duals


class GramSolver:
    def __init__(self, panel: Panel, gram: Array) -> None:
        self.panel = panel
        self._root = GramRoot.of(gram)

    def eigen(self, pairs: Pairs, rule: Rule, without: Array | None = None) -> Spectrum:
        return dense_spectrum(self._root.matrix, pairs, rule, without, self.panel.round_off)

    def series(self, vectors: Array) -> Array:
        return self.panel.centre(self._root.matrix @ vectors)

    def loadings(self, vectors: Array) -> Array:
        return self.panel.transposed_times(self._root.duals(vectors))

    def expand(self, vectors: Array) -> Expansion:
        factors = self.series(vectors)
        products, loadings = self.panel.products(factors, self._root.duals(vectors))
        return Expansion(loadings, factors, products)

    def rescaled(self, scale: Array) -> "GramSolver":
        _, gram = survey_with_gram(self.panel.source, Scaling(scale))
        return GramSolver(replace(self.panel, scale=scale), gram)
