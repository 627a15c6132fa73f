"""The solver for few cells: form the p x p lagged products and decompose L itself."""

from dataclasses import replace

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Lag, Pairs, Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import (
    Expansion,
    Rule,
    Spectrum,
    direct_spectrum,
    project_out,
)


def spectrum_of_products(
    products: list[Array], rule: Rule, without: Array | None, round_off: float
) -> Spectrum:
    """Eigenanalysis given S(0) followed by the S(k)."""
    same, *lagged = (project_out(project_out(each, without).T, without).T for each in products)
    matrix = np.sum([each @ each.T for each in lagged], axis=0) if lagged else same
    return direct_spectrum([matrix], rule, lambda v: ((same @ v) * v).sum(0), round_off)


class CovarianceSolver:
    """Works on the p x p lagged products, in the coordinates of the active cells."""

    def __init__(self, panel: Panel, known: dict[Lag, Array] | None = None) -> None:
        self.panel = panel
        self._known = known or {}  # unscaled products, so later steps and scales need no pass

    def eigen(self, pairs: Pairs, rule: Rule, without: Array | None = None) -> Spectrum:
        lags = [pairs.same, *pairs.lagged]
        if any(lag not in self._known for lag in lags):
            self._known = dict(zip(lags, self.panel.lagged_products(lags), strict=True))
        active = self.panel.active
        scale = np.outer(self.panel.scale[active], self.panel.scale[active])
        products = [self._known[lag][np.ix_(active, active)] * scale for lag in lags]
        return spectrum_of_products(products, rule, without, self.panel.round_off)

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
