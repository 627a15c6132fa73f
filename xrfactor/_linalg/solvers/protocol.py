"""What the three solvers have in common."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.products import Products

TOLERANCE = {"float32": 1e-5, "float64": 1e-10}  # of an iteration's relative residual
_REPORTED_EIGENVALUES = 21
_SIZE_PER_LANCZOS_PAIR = 40
_RESTARTS = 30
_EIGENVALUE_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Rule:
    """Decides from at most `needs` leading eigenvalues how many eigenvectors to keep."""

    needs: int
    choose: Callable[[Array], int]

    @classmethod
    def fixed(cls, count: int) -> "Rule":
        return cls(count, lambda values: min(count, len(values)))


class Spectrum(NamedTuple):
    """The leading eigenvalues, and the eigenvectors that a rule kept."""

    values: Array  # descending, and all above round-off
    vectors: Array  # the kept eigenvectors, in the solver's own orthonormal coordinates
    residual: float = 0.0  # relative; zero for the direct solvers


class Expansion(NamedTuple):
    """Modes over cells and over time, with the sums that their residuals need."""

    loadings: Array
    factors: Array
    products: Products


class Solver(Protocol):
    """Eigenanalysis of L, the sum of S(k) S(k).T, or of S(0) when there are no lags."""

    @property
    def panel(self) -> Panel:
        """The data that it works on."""

    def eigen(self, pairs: Pairs, rule: Rule, without: Array | None = None) -> Spectrum:
        """The leading eigenpairs once the directions `without` are projected out of Y."""

    def series(self, vectors: Array) -> Array:
        """Y @ eigenvectors."""

    def loadings(self, vectors: Array) -> Array:
        """The eigenvectors cell by cell."""

    def expand(self, vectors: Array, steps: Timeline | None = None) -> Expansion:
        """Loadings, factors and their products, in as few passes as the solver can."""

    def rescaled(self, scale: Array) -> "Solver":
        """A solver of the same kind for the same data on another scale."""


def count_above_round_off(values: Array, variances: Array, round_off: float) -> int:
    """How many leading modes are real, given their eigenvalues and their factors' variances."""
    real = (variances > round_off) & (values > _EIGENVALUE_ROUND_OFF * values.max(initial=0))
    return int(np.logical_and.accumulate(real).sum())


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


def project_out(vectors: Array, without: Array | None) -> Array:
    """`vectors` less their parts along the orthonormal columns of `without`."""
    if without is None or without.shape[1] == 0:
        return vectors
    return vectors - without @ (without.T @ vectors)
