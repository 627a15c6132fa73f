"""What the three solvers have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.panel import Panel, Products

_REPORTED_EIGENVALUES = 21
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

    def expand(self, vectors: Array) -> Expansion:
        """Loadings, factors and their products, in as few passes as the solver can."""

    def rescaled(self, scale: Array) -> "Solver":
        """A solver of the same kind for the same data on another scale."""


def count_above_round_off(values: Array, variances: Array, round_off: float) -> int:
    """How many leading modes are real, given their eigenvalues and their factors' variances."""
    real = (variances > round_off) & (values > _EIGENVALUE_ROUND_OFF * values.max(initial=0))
    return int(np.logical_and.accumulate(real).sum())


def direct_spectrum(
    matrix: Array, rule: Rule, variances: Callable[[Array], Array], round_off: float
) -> Spectrum:
    """The leading eigenpairs of a symmetric matrix that is in memory."""
    size = len(matrix)
    wanted = min(size, max(rule.needs + 1, _REPORTED_EIGENVALUES))
    if wanted > size / 5:
        values, vectors = np.linalg.eigh(matrix)
    else:
        subset = (size - wanted, size - 1)
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=subset, check_finite=False)
    values, vectors = values[::-1][:wanted], np.ascontiguousarray(vectors[:, ::-1][:, :wanted])
    values = values[: count_above_round_off(values, variances(vectors), round_off)]
    return Spectrum(values, vectors[:, : rule.choose(values[: rule.needs])])


def project_out(vectors: Array, without: Array | None) -> Array:
    """`vectors` less their parts along the orthonormal columns of `without`."""
    if without is None or without.shape[1] == 0:
        return vectors
    return vectors - without @ (without.T @ vectors)
