"""The covariance whose noise has a sparse precision U.T @ U (Vecchia's approximation).

Each cell's noise is a regression on that of a few cells before it in some order, plus an
independent part. U holds these regressions, so it is triangular in that order.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu, spsolve_triangular

from xrfactor._common import Array
from xrfactor._covariance.entries import CellMatrix, outer_entries
from xrfactor._covariance.protocol import Covariance
from xrfactor._passes.rows import Rows, by_gap_pattern

MOST_EXACT_GAPS = 4000  # in a row; with more, their variances come from samples
_SAMPLES = 256
_MOST_EXACT_CELLS, _VARIANCE_SAMPLES = 8000, 2048
_DENSE_ELEMENTS = 2**22


def _batches(count: int, length: int) -> list[Array]:
    return np.array_split(np.arange(count), max(1, math.ceil(count * length / _DENSE_ELEMENTS)))


@dataclass(frozen=True, eq=False)
class _Precision(CellMatrix):
    """U.T @ U - root @ root.T, with U in compressed columns."""

    values: Array
    indices: Array
    starts: Array
    root: Array

    def entries(self, rows: Array, columns: Array) -> Array:
        u = sparse.csc_array((self.values, self.indices, self.starts), (len(self.root),) * 2)
        out = (u[:, rows].T @ u[:, columns]).toarray()
        out -= outer_entries(self.root, rows, columns)
        return (out + out.T) / 2 if np.array_equal(rows, columns) else out


class _Conditioned:
    """The model given that some cells are missing."""

    def __init__(self, model: "Vecchia", gaps: Array) -> None:
        self._u, self._gaps, self.log_det = model.whitener, gaps, model.noise_log_det
        if len(gaps):
            self._u_gaps = self._u[:, gaps]
            self._among = sparse.csc_array(self._u_gaps.T @ self._u_gaps)
            self._factor = splu(
                self._among, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
            self.log_det += np.log(np.abs(self._factor.U.diagonal())).sum()
        self._root = model.root
        self._extended_root = self._extended(model.root)
        self._basis = self._u @ self._extended_root
        inner = self._basis.T @ self._basis + np.eye(model.root.shape[1])
        self._scores_covariance = np.linalg.inv(inner)
        self.log_det += np.linalg.slogdet(inner)[1]

    def _extended(self, columns: Array) -> Array:
        """With the values in the gaps that noise of these values elsewhere would have."""
        columns = columns.copy()
        if len(self._gaps) and columns.size:
            columns[self._gaps] = 0
            columns[self._gaps] = -self._factor.solve(self._u_gaps.T @ (self._u @ columns))
        return columns

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The expected scores and noise of centred rows, as columns."""
        columns = self._extended(rows.T)
        scores = self._scores_covariance @ (self._basis.T @ (self._u @ columns))
        return scores, columns - self._extended_root @ scores

    def variance(self) -> Array:
        unexplained = (self._root - self._extended_root)[self._gaps]
        of_scores = ((unexplained @ self._scores_covariance) * unexplained).sum(1)
        if len(self._gaps) <= MOST_EXACT_GAPS:
            lower = lapack.dtrtri(np.linalg.cholesky(self._among.toarray()), lower=True)[0]
            return of_scores + np.einsum("ij,ij->j", lower, lower)
        # Only what a gap inherits from other gaps is sampled; the rest is 1 / diagonal.
        rng, own = np.random.default_rng(0), self._among.diagonal()[:, None]
        inherited = np.zeros(len(self._gaps))
        for batch in _batches(_SAMPLES, len(self._root)):
            shocks = self._u_gaps.T @ rng.choice([-1.0, 1.0], (len(self._root), len(batch)))
            inherited += ((self._factor.solve(shocks) - shocks / own) ** 2).sum(1)
        return of_scores + 1 / own[:, 0] + inherited / _SAMPLES


@dataclass(frozen=True, eq=False)
class Vecchia(Covariance):
    """inv(U.T @ U) + root @ root.T. `diagonal` is the variance of each cell's independent part."""

    neighbours: Array  # (cells, slots) cell numbers; -1 in a slot that is not used
    coefficients: Array
    order: Array  # each cell's place; its neighbours have earlier ones

    @cached_property
    def _spread(self) -> Array:
        return np.sqrt(np.nan_to_num(self.diagonal, nan=1.0))

    def _errors(self, cells: Array) -> Any:
        """From noise to its independent parts, for cells that include their neighbours."""
        place = np.zeros(len(self.order), np.int32)
        place[cells] = np.arange(len(cells))
        used = self.neighbours[cells] >= 0
        starts = np.append(0, np.cumsum(used.sum(1))).astype(np.int32)
        parts = self.coefficients[cells][used], place[self.neighbours[cells][used]], starts
        regressions = sparse.csr_array(parts, (len(cells), len(cells)))
        regressions.sort_indices()
        return sparse.eye_array(len(cells), format="csr") - regressions

    @cached_property
    def whitener(self) -> Any:
        """U."""
        errors = self._errors(np.arange(len(self.order)))
        return sparse.csc_array(sparse.diags_array(1 / self._spread) @ errors)

    def _with_ancestors(self, cells: Array) -> Array:
        """These cells and all that their noise depends on, in order."""
        found = np.zeros(len(self.order) + 1, bool)
        found[-1] = True  # stands for the empty slots
        while len(cells):
            found[cells] = True
            cells = np.unique(self.neighbours[cells])
            cells = cells[~found[cells]]
        cells = np.flatnonzero(found[:-1])
        return cells[np.argsort(self.order[cells])]

    @property
    def noise_log_det(self) -> float:
        return 2 * float(np.log(self._spread).sum())

    def entries(self, rows: Array, columns: Array) -> Array:
        if len(rows) < len(columns):
            return self.entries(columns, rows).T
        out = outer_entries(self.root, rows, columns)
        cells = self._with_ancestors(np.append(rows, columns))
        lower, variance = self._errors(cells), self._spread[cells, None] ** 2
        upper = sparse.csr_array(lower.T)
        i, j = (np.searchsorted(self.order[cells], self.order[each]) for each in (rows, columns))
        for batch in _batches(len(j), len(cells)) if len(j) else ():
            units = np.zeros((len(cells), len(batch)))
            units[j[batch], np.arange(len(batch))] = 1
            half = variance * spsolve_triangular(upper, units, lower=False, unit_diagonal=True)
            out[:, batch] += spsolve_triangular(lower, half, unit_diagonal=True)[i]
        return (out + out.T) / 2 if np.array_equal(rows, columns) else out

    @cached_property
    def inverse(self) -> CellMatrix:
        u = self.whitener
        axes, lengths, _ = np.linalg.svd(u @ self.root, full_matrices=False)
        root = u.T @ (axes * (lengths / np.sqrt(1 + lengths**2)))
        return _Precision(self.diagonal, u.data, u.indices, u.indptr, root)

    @cached_property
    def _triangle(self) -> tuple[Array, Any]:
        """The cells in their order, and `_errors` of them."""
        cells = np.argsort(self.order)
        return cells, self._errors(cells)

    def colour(self, white: Array) -> Array:
        cells, lower = self._triangle
        own = (white * self._spread[:, None])[cells]
        return spsolve_triangular(lower, own, unit_diagonal=True)[self.order] if own.size else own

    def noise_times(self, vectors: Array) -> Array:
        (cells, lower), half = self._triangle, vectors
        if vectors.size:
            upper = sparse.csr_array(lower.T)
            half = spsolve_triangular(upper, vectors[cells], lower=False, unit_diagonal=True)
        return self.colour(half[self.order] * self._spread[:, None])

    def variances(self) -> Array:
        """On large grids, what a cell inherits from its neighbours is sampled."""
        p, rng = len(self.order), np.random.default_rng(0)
        count, inherited = (p if p <= _MOST_EXACT_CELLS else _VARIANCE_SAMPLES), np.zeros(p)
        for batch in _batches(count, p):
            white = np.eye(p, len(batch), -batch[0])
            if count < p:
                white = rng.choice([-1.0, 1.0], white.shape) / math.sqrt(count)
            inherited += ((self.colour(white) - white * self._spread[:, None]) ** 2).sum(1)
        return self.diagonal + inherited + (self.root**2).sum(1)

    def score(self, rows: Rows, mean: Array) -> Any:
        return rows.summarise(partial(Vecchia._score, mean=mean), self, 2)

    def solve(self, rows: Rows) -> list[Any]:
        return rows.map(Vecchia._solve, self)

    def expect(self, rows: Rows, mean: Array) -> list[Any]:
        return rows.map(partial(Vecchia._expect, mean=mean), self)

    def gap_variance(self, rows: Rows) -> list[Any]:
        return rows.map(Vecchia._gap_variance, self)

    def _known(self, matrix: Array) -> Array:
        return np.where(np.isnan(matrix) | np.isnan(self.diagonal), 0, matrix)

    def _score(self, matrix: Array, mean: Array) -> Array:
        out, centred = np.full((len(matrix), 2), np.nan), self._known(matrix - mean)
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if count := np.isfinite(self.diagonal).sum() - len(gaps):
                given = _Conditioned(self, gaps)
                scores, noise = given.split(centred[own])
                out[own, 0] = (scores**2).sum(0) + ((self.whitener @ noise) ** 2).sum(0)
                out[own, 1] = -(out[own, 0] + given.log_det + count * math.log(2 * math.pi)) / 2
        return out

    def _solve(self, matrix: Array) -> Array:
        out, known = matrix * (0 * self.diagonal), self._known(matrix)
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if np.isfinite(out[own]).any():
                noise = _Conditioned(self, gaps).split(known[own])[1]
                out[own] += (self.whitener.T @ (self.whitener @ noise)).T
        return out

    def _expect(self, matrix: Array, mean: Array) -> Array:
        out, centred = np.tile(mean, (len(matrix), 1)), self._known(matrix - mean)
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if len(gaps) and centred[own].any():
                scores, noise = _Conditioned(self, gaps).split(centred[own])
                out[own] += (self.root @ scores + noise).T
        return out

    def _gap_variance(self, matrix: Array) -> Array:
        out = np.zeros(matrix.shape) * self.diagonal
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if len(gaps):
                out[np.ix_(own, gaps)] = _Conditioned(self, gaps).variance()
        return out
