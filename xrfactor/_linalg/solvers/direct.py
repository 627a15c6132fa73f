"""The paper's eigenanalysis just as it is written (its section 2.3), and the solver for few cells.

S(k) = sum_t y[t + k] y[t].T / (n - k)      `autocovariance`
L    = sum_k S(k) S(k).T                    `spectrum_of_autocovariances`
A    = the leading eigenvectors of L        `direct_spectrum`
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from xrfactor._common import Array
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.kernels import centred_block, pairs_by_row, strip_pairs
from xrfactor._linalg.pairs import Lag, Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import Expansion, Rule, Spectrum, count_above_round_off
from xrfactor._passes.sweep import Sweep

_REPORTED_EIGENVALUES = 21  # what the ratio rule needs for its default of at most 20 factors
_SIZE_PER_LANCZOS_PAIR = 40  # on a smaller matrix, decomposing it is faster
_RESTARTS = 30  # after these, Lanczos' method gives way to a decomposition
_MOST_FOR_A_SUBSET = 1 / 5  # of the eigenpairs; for more, finding them all is faster


def autocovariance(y: Array, lag: Lag) -> Array:
    """S(k), (p, p), of centred rows y, (n, p). On a plain record each weight is 1 / (n - k)."""
    later, earlier = lag.spans
    if len(lag) and np.ptp(lag.weight) == 0:
        return (y[later].T @ y[earlier]) * lag.weight[0]
    return y[later].T @ (y[earlier] * lag.weight[:, None])


def spectrum_of_autocovariances(
    matrices: list[Array], rule: Rule, deflation: Array | None, round_off: float
) -> Spectrum:
    """The eigenpairs of L, given S(0) followed by the S(k); those of S(0) if it stands alone.

    With a `deflation` D, each S becomes (I - D D.T) S (I - D D.T).
    """
    s_0, *lagged = (project_out(project_out(s, deflation).T, deflation).T for s in matrices)
    l_matrix = np.sum([s @ s.T for s in lagged], axis=0) if lagged else s_0

    def variances(vectors: Array) -> Array:
        return ((s_0 @ vectors) * vectors).sum(0)

    return direct_spectrum([l_matrix], rule, variances, round_off)


def direct_spectrum(
    terms: Sequence[Array],
    rule: Rule,
    variances: Callable[[Array], Array],
    round_off: float,
    tolerance: float = 0.0,
) -> Spectrum:
    """The leading eigenpairs of the symmetric product terms[0] @ terms[1] @ ...

    `variances` gives those of the eigenvectors' factors, which tell real modes from `round_off`.
    """
    values, vectors = _leading_pairs(terms, rule.needs, tolerance)
    values = values[::-1]
    vectors = np.ascontiguousarray(vectors[:, ::-1])
    values = values[: count_above_round_off(values, variances(vectors), round_off)]
    return Spectrum(values, vectors[:, : rule.choose(values[: rule.needs])])


def _n_reported(needs: int, size: int) -> int:
    return min(size, max(needs + 1, _REPORTED_EIGENVALUES))


def uses_lanczos(needs: int, size: int) -> bool:
    """Whether so few eigenpairs are wanted that products with a matrix beat decomposing it."""
    return size >= _SIZE_PER_LANCZOS_PAIR * _n_reported(needs, size)


def _product(terms: Sequence[Array]) -> Array:
    """The product, taken from right to left, which keeps a thin last term thin."""
    return reduce(lambda right, left: left @ right, reversed(terms))


def _leading_pairs(terms: Sequence[Array], needs: int, tolerance: float) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, in ascending order."""
    size = len(terms[0])
    wanted = _n_reported(needs, size)
    if uses_lanczos(needs, size):
        operator = LinearOperator((size, size), lambda v: _product([*terms, v]), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        options = {"ncv": 3 * wanted, "maxiter": _RESTARTS, "tol": tolerance}
        with suppress(ArpackError):
            return eigsh(operator, wanted, which="LA", v0=start, **options)
    matrix = _product(terms)
    if wanted > _MOST_FOR_A_SUBSET * size:
        values, vectors = np.linalg.eigh(matrix)
        return values[-wanted:], vectors[:, -wanted:]
    return scipy.linalg.eigh(matrix, subset_by_index=(size - wanted, size - 1), check_finite=False)


def _strip_autocovariances(
    matrix: Array, mean: Array, has_gaps: Array, before: Array | None = None, **pairs: Array
) -> list[Array]:
    """One strip's part of each S(k), (lags, p, p): that of the pairs whose later row it has."""
    before = matrix[:0] if before is None else before
    centred = np.empty((len(before) + len(matrix), len(mean)), mean.dtype)
    centred_block(before, mean, has_gaps, centred[: len(before)])
    centred_block(matrix, mean, has_gaps, centred[len(before) :])
    return [np.stack([autocovariance(centred, lag) for lag in strip_pairs(len(before), **pairs)])]


class CovarianceSolver:
    """Works on the (p, p) autocovariances, in the coordinates of the active cells."""

    def __init__(self, panel: Panel, known: dict[Lag, Array] | None = None) -> None:
        self.panel = panel
        self._known = known or {}  # in the data's units, so later stages and scales need no pass

    def _autocovariances(self, lags: Sequence[Lag]) -> list[Array]:
        """The autocovariances of Y's active cells at each lag, in at most one pass."""
        panel = self.panel
        if any(lag not in self._known for lag in lags):
            by_row = pairs_by_row(lags, panel.root_weights)
            sweep = Sweep(_strip_autocovariances, ["total"], by_row, panel.centring)
            (found,) = sweep.over(panel.data, "rows", int(by_row["reach"].max()))
            self._known = dict(zip(lags, found, strict=True))
        scale = np.outer(panel.scale[panel.active], panel.scale[panel.active])
        return [self._known[lag][np.ix_(panel.active, panel.active)] * scale for lag in lags]

    def eigen(self, pairs: Pairs, rule: Rule, deflation: Array | None = None) -> Spectrum:
        matrices = self._autocovariances([pairs.same, *pairs.lagged])
        return spectrum_of_autocovariances(matrices, rule, deflation, self.panel.round_off)

    def loadings(self, vectors: Array) -> Array:
        loadings = np.zeros((len(self.panel.scale), vectors.shape[1]))
        loadings[self.panel.active] = vectors
        return loadings

    def series(self, vectors: Array) -> Array:
        return self.panel.times(self.loadings(vectors))

    def expand(self, vectors: Array, timeline: Timeline | None = None) -> Expansion:
        loadings = self.loadings(vectors)
        return Expansion(loadings, *self.panel.project(loadings, timeline))

    def rescaled(self, scale: Array) -> "CovarianceSolver":
        return CovarianceSolver(replace(self.panel, scale=scale), self._known)
