"""The solver for few cells: form the p x p lagged products and decompose L itself."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from xrfactor._common import Array
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.pairs import Lag, Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import Expansion, Rule, Spectrum, count_above_round_off

_REPORTED_EIGENVALUES = 21
_SIZE_PER_LANCZOS_PAIR = 40
_RESTARTS = 30


def n_reported(needs: int, size: int) -> int:
    """How many eigenvalues a direct solver finds."""
    return min(size, max(needs + 1, _REPORTED_EIGENVALUES))


def uses_lanczos(needs: int, size: int) -> bool:
    """Whether so few eigenpairs are wanted that products with a matrix beat decomposing it."""
    return size >= _SIZE_PER_LANCZOS_PAIR * n_reported(needs, size)


def _leading_pairs(factors: Sequence[Array], needs: int, tolerance: float) -> tuple[Array, Array]:
    size = len(factors[0])
    wanted = n_reported(needs, size)

    def times(vectors: Array) -> Array:
        return reduce(lambda right, left: left @ right, reversed(factors), vectors)

    if uses_lanczos(needs, size):
        operator = LinearOperator((size, size), times, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        with suppress(ArpackError):
            return eigsh(
                operator,
                wanted,
                which="LA",
                v0=start,
                ncv=3 * wanted,
                maxiter=_RESTARTS,
                tol=tolerance,
            )
    matrix = reduce(lambda right, left: left @ right, reversed(factors))
    if wanted > size / 5:
        values, vectors = np.linalg.eigh(matrix)
        return values[-wanted:], vectors[:, -wanted:]
    return scipy.linalg.eigh(matrix, subset_by_index=(size - wanted, size - 1), check_finite=False)


def direct_spectrum(
    factors: Sequence[Array],
    rule: Rule,
    variances: Callable[[Array], Array],
    round_off: float,
    tolerance: float = 0.0,
) -> Spectrum:
    """The leading eigenpairs of a symmetric product of matrices that are in memory."""
    values, vectors = _leading_pairs(factors, rule.needs, tolerance)
    values, vectors = values[::-1], np.ascontiguousarray(vectors[:, ::-1])
    values = values[: count_above_round_off(values, variances(vectors), round_off)]
    return Spectrum(values, vectors[:, : rule.choose(values[: rule.needs])])


def spectrum_of_products(
    products: list[Array], rule: Rule, deflation: Array | None, round_off: float
) -> Spectrum:
    """Eigenanalysis given S(0) followed by the S(k)."""
    same, *lagged = (project_out(project_out(each, deflation).T, deflation).T for each in products)
    matrix = np.sum([each @ each.T for each in lagged], axis=0) if lagged else same
    return direct_spectrum([matrix], rule, lambda v: ((same @ v) * v).sum(0), round_off)


class CovarianceSolver:
    """Works on the p x p lagged products, in the coordinates of the active cells."""

    def __init__(self, panel: Panel, known: dict[Lag, Array] | None = None) -> None:
        self.panel = panel
        self._known = known or {}  # unscaled products, so later steps and scales need no pass

    def eigen(self, pairs: Pairs, rule: Rule, deflation: Array | None = None) -> Spectrum:
        lags = [pairs.same, *pairs.lagged]
        if any(lag not in self._known for lag in lags):
            self._known = dict(zip(lags, self.panel.lagged_products(lags), strict=True))
        active = self.panel.active
        scale = np.outer(self.panel.scale[active], self.panel.scale[active])
        products = [self._known[lag][np.ix_(active, active)] * scale for lag in lags]
        return spectrum_of_products(products, rule, deflation, self.panel.round_off)

    def loadings(self, vectors: Array) -> Array:
        loadings = np.zeros((len(self.panel.scale), vectors.shape[1]))
        loadings[self.panel.active] = vectors
        return loadings

    def series(self, vectors: Array) -> Array:
        return self.panel.times(self.loadings(vectors))

    def expand(self, vectors: Array, steps: Timeline | None = None) -> Expansion:
        loadings = self.loadings(vectors)
        return Expansion(loadings, *self.panel.project(loadings, steps))

    def rescaled(self, scale: Array) -> "CovarianceSolver":
        return CovarianceSolver(replace(self.panel, scale=scale), self._known)
