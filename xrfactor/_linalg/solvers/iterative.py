"""The matrix-free solver: improve the modes pass by pass, until the answer can no longer change.

An approximate eigenpair (value, a) has the residual |L a - value a|. A true eigenvalue lies within
that distance of `value`, and the error of a is at most the residual over the gap to the rest of the
spectrum (Saad 2011). The stopping rule rests on these two bounds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.krylov import KrylovSearch
from xrfactor._linalg.solvers.nystrom import NystromSearch
from xrfactor._linalg.solvers.pilot import Pilot
from xrfactor._linalg.solvers.protocol import (
    TOLERANCE,
    Expansion,
    Rule,
    Spectrum,
    count_above_round_off,
)
from xrfactor._linalg.solvers.subspace import RowCoordinates
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import has_cheap_columns
from xrfactor._warnings import ConvergenceWarning, warn

MOST_ITERATIONS = 200  # a bound on the cost: each takes at least one pass
_APART = 0.1  # a spare mode's error over its distance from the kept ones, when it is left alone
_SMALLEST_GAP = 0.01  # relative; modes that are closer than this are not worth telling apart
_RESIDUAL_ROUND_OFF = 8  # eps times the largest eigenvalue: no iteration lowers such a residual
_EIGENVALUE_MARGIN = 10  # an eigenvalue is reported once its error is this far within tolerance


class OverBudget(Exception):
    """The iterations have cost as much as a direct solver would."""


class Search(Protocol):
    """One eigenanalysis under way, with its best modes so far."""

    values: Array
    series: Array  # Y a, (rows, modes)
    errors: Array  # |L a - value a|

    def refine(self, pending: Array) -> None:
        """Improve the modes in this mask, by one iteration."""

    def rounding(self, variances: Array) -> Array:
        """How many times the first products' rounding grows in the modes of these variances."""

    def refresh(self) -> None:
        """Multiply anew, now that strong and weak modes are apart."""

    def modes(self, count: int) -> Array:
        """The coordinates of the leading modes."""


def searches_rows(source: Source) -> bool:
    """Whether the search is Nyström's. It reads half as much, but holds many long series."""
    return has_cheap_columns(source) and source.n_rows <= source.n_cells


def n_searched(source: Source, needs: int) -> int:
    """Two to four spare modes widen the gap to what is not resolved, and so save passes."""
    return needs + (int(np.clip(needs // 2, 2, 4)) if searches_rows(source) else 2)


def _is_settled(rule: Rule, values: Array, errors: Array, count: int) -> bool:
    """Whether the rule's choice holds wherever the eigenvalues lie within their error bars.

    Approximate eigenvalues are never too large. So these are raised in turn: all, those after the
    choice, those before it, the odd ones and the even ones.
    """
    position = np.arange(len(values))
    raised = (position >= 0, position >= count, position < count, position % 2, ~position % 2)
    return all(rule.choose((values + errors * each)[: rule.needs]) == count for each in raised)


def _converge(search: Search, panel: Panel, pairs: Pairs, rule: Rule, budget: float) -> Spectrum:
    """Iterate until the rule's choice is settled, and each kept mode is within tolerance."""
    tolerance = TOLERANCE[panel.dtype.name]
    is_refreshed = False
    pending = np.ones(len(search.values), bool)
    for iteration in range(2, MOST_ITERATIONS + 1):
        search.refine(pending)
        values = search.values
        variances = pairs.variances(search.series)
        real = values[: count_above_round_off(values, variances, panel.round_off)]
        count = rule.choose(real[: rule.needs])
        errors = search.errors[: len(real)]
        rounding = _RESIDUAL_ROUND_OFF * np.finfo(float).eps * values[0]
        relative = np.maximum(errors - rounding, 0) / real
        gaps = np.clip(1 - values[-1] / real, _SMALLEST_GAP, 1)  # to the part not yet resolved
        converged = relative <= tolerance * gaps
        pending = np.append(~converged, np.ones(len(values) - len(real), bool))
        if _is_settled(rule, real, errors * ~converged, count):
            if count:
                distances = real[count - 1] - values[count:]
                pending[count:] &= search.errors[count:] > _APART * distances
            if converged[:count].all():
                growth = search.rounding(variances[:count]).max() if count else 0
                if is_refreshed or growth * np.finfo(panel.dtype).eps < tolerance:
                    break
                search.refresh()
                is_refreshed = True
                pending = np.ones(len(search.values), bool)
        if iteration >= budget:
            raise OverBudget
    else:
        warn(
            f"The iterative solver did not converge in {iteration} iterations: the relative "
            f"residual is {relative[: count + 1].max(initial=0):.1e}, not {tolerance:.0e}, so the "
            'result is approximate. Ask for fewer factors, or use solver="gram" or "covariance".',
            ConvergenceWarning,
        )
    # An eigenvalue's error goes with the square of the residual.
    is_exact = relative**2 <= tolerance * gaps / _EIGENVALUE_MARGIN
    n_reported = max(count, int(np.logical_and.accumulate(is_exact).sum()))
    return Spectrum(
        values=real[:n_reported],
        vectors=search.modes(count),
        residual=float(relative[:count].max(initial=0)),
        next_value=float(real[count]) if count < len(real) else None,
    )


@dataclass(frozen=True, eq=False)
class IterativeSolver:
    """Works by repeated passes over the data, in the coordinates of its search."""

    panel: Panel
    seed: int
    budget: float = np.inf  # iterations
    pilot: Pilot | None = None

    @cached_property
    def _by_rows(self) -> bool:
        return searches_rows(self.panel.source)

    def eigen(self, pairs: Pairs, rule: Rule, deflation: Array | None = None) -> Spectrum:
        panel = self.panel
        source = panel.source
        n_active = int(panel.active.sum())
        if rule.needs == 0 or (deflation is not None and deflation.shape[1] == n_active):
            size = 2 * source.n_rows if self._by_rows else source.n_cells
            return Spectrum(np.empty(0), np.empty((size, 0)))
        width = min(n_searched(source, rule.needs), n_active)
        search: Search
        if self._by_rows:
            search = NystromSearch(panel, pairs, width, deflation, self.seed, self.pilot)
        else:
            search = KrylovSearch(panel, pairs, width, deflation, self.seed)
        return _converge(search, panel, pairs, rule, self.budget)

    def series(self, vectors: Array) -> Array:
        if self._by_rows:
            return self.panel.centre(RowCoordinates.of(vectors).series)
        return self.panel.times(vectors)

    def loadings(self, vectors: Array) -> Array:
        if self._by_rows:
            return self.panel.transposed_times(RowCoordinates.of(vectors).weights)
        return vectors

    def expand(self, vectors: Array, timeline: Timeline | None = None) -> Expansion:
        if not self._by_rows:
            return Expansion(vectors, *self.panel.project(vectors, timeline))
        factors = self.series(vectors)
        weights = RowCoordinates.of(vectors).weights
        products, loadings = self.panel.products(factors, weights, timeline)
        return Expansion(loadings, factors, products)

    def rescaled(self, scale: Array) -> "IterativeSolver":
        return replace(self, panel=replace(self.panel, scale=scale))
