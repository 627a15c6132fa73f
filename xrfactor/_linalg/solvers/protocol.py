"""What the three solvers have in common.

Each finds the leading eigenpairs of L = sum_k S(k) S(k).T, or of S(0) when there are no lags.
`direct.py` forms the (p, p) matrices, `gram.py` works on the (n, n) matrix Y Y.T, and
`iterative.py` forms neither. All give the same answer, each in orthonormal coordinates of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.products import Products

# Of an iteration's relative residual: as small as products in that precision reliably allow.
TOLERANCE = {"float32": 1e-5, "float64": 1e-10}
_EIGENVALUE_ROUND_OFF = 1e-14  # of the largest: float64 resolves no smaller eigenvalue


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
    vectors: Array  # in the solver's own orthonormal coordinates
    residual: float = 0.0  # the largest |L a - value a| / value; zero for the direct solvers
    next_value: float | None = None  # an iteration's rough one after the kept, if it has any


class Expansion(NamedTuple):
    """Modes over cells and over time, with the sums that their residuals need."""

    loadings: Array  # A, (cells, modes)
    factors: Array  # Y A, (rows, modes)
    products: Products

    def rotated(self, change: Array) -> "Expansion":
        """The expansion for the loadings A @ change."""
        products = self.products.rotated(change)
        return Expansion(self.loadings @ change, self.factors @ change, products)


class Solver(Protocol):
    """An eigenanalysis of the panel."""

    @property
    def panel(self) -> Panel:
        """The data that it works on."""

    def eigen(self, pairs: Pairs, rule: Rule, deflation: Array | None = None) -> Spectrum:
        """The leading eigenpairs for Y (I - D D.T), where D are the eigenvectors in `deflation`."""

    def series(self, vectors: Array) -> Array:
        """Y @ eigenvectors, (rows, k)."""

    def loadings(self, vectors: Array) -> Array:
        """The eigenvectors cell by cell, (cells, k)."""

    def expand(self, vectors: Array, timeline: Timeline | None = None) -> Expansion:
        """Loadings, factors and their `Panel.products`, in as few passes as the solver can."""

    def rescaled(self, scale: Array) -> "Solver":
        """A solver of the same kind for the same data on another scale."""


def count_above_round_off(values: Array, variances: Array, round_off: float) -> int:
    """How many leading modes are real, given their eigenvalues and their factors' variances."""
    real = (variances > round_off) & (values > _EIGENVALUE_ROUND_OFF * values.max(initial=0))
    return int(np.logical_and.accumulate(real).sum())
