"""The covariance Sigma = inv(U.T U) + W W.T, whose noise has a sparse precision (Vecchia 1988).

Each cell's noise is a regression on that of a few cells before it in some order, plus an
independent part: e = C e + u, with cov(u) = D. So U = D**-0.5 (I - C) whitens it, and is triangular
in that order.

Given the cells o, the noise in the gaps g has the covariance inv(Q) and the mean -inv(Q) U[:, g].T
U[:, o] e[o], where Q = U[:, g].T U[:, g] is sparse. The scores s in y = mean + W s + e then follow
as in `lowrank.py`. Q is factorised where the gaps are few, or its determinant is needed. Otherwise
`gap_iteration.py` solves with it.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular

from xrfactor._common import Array
from xrfactor._covariance.entries import CellMatrix, outer_entries
from xrfactor._covariance.gap_iteration import (
    TOLERANCE,
    GapIteration,
    affordable_iterations,
    depths,
    factorised,
    shareable,
)
from xrfactor._covariance.protocol import Covariance, Score
from xrfactor._linalg.dense import woodbury_root
from xrfactor._passes.rows import Rows, by_gap_pattern

MOST_EXACT_GAPS = 4000  # in a row; with more, a dense inv(Q) is slow, and variances are sampled
_SAMPLES = 256  # which make the sampled part of a std good to 4%
_SAMPLE_TOLERANCE = 1e-3  # of an iterative solve for a draw, of which only the size counts
_DRAWS_COST = 400  # iterations by which all the draws cost more than with a factorisation
_MOST_ALIKE = 16  # rows with the same gaps; for more, one factorisation is cheaper than iterating
_MOST_EXACT_CELLS = 8000  # the exact variances of all cells take a solve for each
_VARIANCE_SAMPLES = 2048  # which make the sampled part of a std good to 2%
_DENSE_ELEMENTS = 2**22  # solved at a time: 32 MiB


def _batches(count: int, length: int) -> list[Array]:
    """The numbers of `count` columns of this length, a few at a time."""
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
    """The model given that some cells are missing. Without an `iteration`, Q is factorised."""

    def __init__(
        self, model: "Vecchia", gaps: Array, iteration: GapIteration | None = None
    ) -> None:
        self._model = model
        self._u = model.whitener
        self._gaps = gaps
        self._u_gaps = self._u[:, gaps]
        self._iteration = iteration
        self._factors: Any = None
        self._root = model.root
        self._extended_root = self._extended(model.root)
        self._basis = self._u @ self._extended_root  # B
        self._inner = self._basis.T @ self._basis + np.eye(model.root.shape[1])
        self._scores_covariance = np.linalg.inv(self._inner)

    def _q(self) -> Any:
        return sparse.csc_array(self._u_gaps.T @ self._u_gaps)

    def _lu(self) -> Any:
        # Not a cached_property: before Python 3.12 its one lock lets only one thread factorise.
        if self._factors is None:
            self._factors = factorised(self._q())
        return self._factors

    def _solved(self, right: Array, tolerance: float = TOLERANCE) -> Array:
        """inv(Q) right."""
        if self._iteration is not None:
            if (found := self._iteration.noise_solved(self._gaps, right, tolerance)) is not None:
                return found
            self._iteration = None
        return self._lu().solve(right)

    @property
    def log_det(self) -> float:
        """The observed cells' log determinant: that of D, plus Q's, plus that of I + B.T B."""
        of_q = np.log(np.abs(self._lu().U.diagonal())).sum() if len(self._gaps) else 0
        return float(self._model.noise_log_det + of_q + np.linalg.slogdet(self._inner)[1])

    def _extended(self, columns: Array) -> Array:
        """The columns, with the mean that noise would have in the gaps, given their values."""
        columns = columns.copy()
        if len(self._gaps) and columns.size:
            columns[self._gaps] = 0
            columns[self._gaps] = -self._solved(self._u_gaps.T @ (self._u @ columns))
        return columns

    def split(self, rows: Array) -> tuple[Array, Array]:
        """E[s], (rank, rows), and E[e], (cells, rows), for centred rows."""
        columns = self._extended(rows.T)
        scores = self._scores_covariance @ (self._basis.T @ (self._u @ columns))
        return scores, columns - self._extended_root @ scores

    def variance(self) -> Array:
        """The variance of each gap: diag(inv(Q)), plus what the scores' error adds."""
        unexplained = (self._root - self._extended_root)[self._gaps]
        of_scores = ((unexplained @ self._scores_covariance) * unexplained).sum(1)
        if len(self._gaps) <= MOST_EXACT_GAPS:
            lower = lapack.dtrtri(np.linalg.cholesky(self._q().toarray()), lower=True)[0]
            return of_scores + np.einsum("ij,ij->j", lower, lower)
        # Only what a gap inherits from other gaps is sampled; the rest is 1 / diag(Q).
        rng = np.random.default_rng(0)
        own = self._u_gaps.power(2).sum(0)[:, None]
        inherited = np.zeros(len(self._gaps))
        for batch in _batches(_SAMPLES, len(self._root)):
            shocks = self._u_gaps.T @ rng.choice([-1.0, 1.0], (len(self._root), len(batch)))
            inherited += ((self._solved(shocks, _SAMPLE_TOLERANCE) - shocks / own) ** 2).sum(1)
        return of_scores + 1 / own[:, 0] + inherited / _SAMPLES


@dataclass(frozen=True, eq=False)
class Vecchia(Covariance):
    """D is `diagonal`, W is `root`, and C has the `coefficients` at the `neighbours`."""

    neighbours: Array  # (cells, slots) cell numbers; -1 in a slot that is not used
    coefficients: Array
    order: Array  # each cell's place; its neighbours have earlier ones

    @cached_property
    def _std(self) -> Array:
        """sqrt(D), which is 1 on masked cells."""
        return np.sqrt(np.nan_to_num(self.diagonal, nan=1.0))

    def _to_innovations(self, cells: Array) -> Any:
        """I - C, in the order of these cells, which must include their neighbours."""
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
        unscaled = self._to_innovations(np.arange(len(self.order)))
        return shareable(sparse.csc_array(sparse.diags_array(1 / self._std) @ unscaled))

    def _with_ancestors(self, cells: Array) -> Array:
        """The cells, and all those that their noise depends on, in order."""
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
        return 2 * float(np.log(self._std).sum())

    def entries(self, rows: Array, columns: Array) -> Array:
        """A column of the noise's inv(I - C) D inv(I - C).T takes two triangular solves."""
        if len(rows) < len(columns):
            return self.entries(columns, rows).T
        out = outer_entries(self.root, rows, columns)
        cells = self._with_ancestors(np.append(rows, columns))
        lower = self._to_innovations(cells)
        upper = sparse.csr_array(lower.T)
        variance = self._std[cells, None] ** 2
        i = np.searchsorted(self.order[cells], self.order[rows])
        j = np.searchsorted(self.order[cells], self.order[columns])
        for batch in _batches(len(j), len(cells)) if len(j) else ():
            units = np.zeros((len(cells), len(batch)))
            units[j[batch], np.arange(len(batch))] = 1
            half = variance * spsolve_triangular(upper, units, lower=False, unit_diagonal=True)
            out[:, batch] += spsolve_triangular(lower, half, unit_diagonal=True)[i]
        return (out + out.T) / 2 if np.array_equal(rows, columns) else out

    @cached_property
    def inverse(self) -> CellMatrix:
        """The precision. With U W = L S V.T, its root is U.T L S / sqrt(1 + S**2)."""
        u = self.whitener
        root = u.T @ woodbury_root(u @ self.root)
        return _Precision(self.diagonal, u.data, u.indices, u.indptr, root)

    @cached_property
    def _in_order(self) -> Array:
        return np.argsort(self.order)

    @cached_property
    def _lower(self) -> Any:
        """I - C in that order, in which it is lower triangular."""
        return self._to_innovations(self._in_order)

    @cached_property
    def depths(self) -> Array:
        """The length of each cell's longest chain of neighbours."""
        return depths(self.neighbours, self._in_order)

    @cached_property
    def _iteration(self) -> GapIteration:
        return GapIteration(self.whitener, self.depths, self.root)

    def _with_large_gaps_filled(self, centred: Array) -> Array:
        """(rows, cells), with the means in those rows' gaps for which iterating is quicker."""
        large = [
            own
            for own, gaps in by_gap_pattern(centred, self.diagonal)
            if affordable_iterations(len(gaps), len(self.order))
            and len(own) <= _MOST_ALIKE
            and len(gaps) < np.isfinite(self.diagonal).sum()
        ]
        if not large:
            return centred
        rows = np.concatenate(large)
        completed = self._iteration.completed(np.where(np.isnan(self.diagonal), 0, centred[rows]))
        if completed is None:
            return centred
        centred = centred.copy()
        centred[rows] = completed
        return centred

    def colour(self, white: Array) -> Array:
        """inv(U) @ white."""
        innovations = (white * self._std[:, None])[self._in_order]
        if not innovations.size:
            return innovations
        return spsolve_triangular(self._lower, innovations, unit_diagonal=True)[self.order]

    def noise_times(self, vectors: Array) -> Array:
        half = vectors[self._in_order]
        if vectors.size:
            upper = sparse.csr_array(self._lower.T)
            half = spsolve_triangular(upper, half, lower=False, unit_diagonal=True)
        return self.colour(half[self.order] * self._std[:, None])

    def variances(self) -> Array:
        """Each cell's variance. On large grids, what it inherits from neighbours is sampled."""
        p = len(self.order)
        rng = np.random.default_rng(0)
        count = p if p <= _MOST_EXACT_CELLS else _VARIANCE_SAMPLES
        inherited = np.zeros(p)
        for batch in _batches(count, p):
            white = np.eye(p, len(batch), -batch[0])
            if count < p:
                white = rng.choice([-1.0, 1.0], white.shape) / math.sqrt(count)
            inherited += ((self.colour(white) - white * self._std[:, None]) ** 2).sum(1)
        return self.diagonal + inherited + (self.root**2).sum(1)

    def score(self, rows: Rows, mean: Array) -> Score:
        kernel = partial(Vecchia._score, mean=mean)
        return Score.unpacked(rows.summarise(kernel, self, len(Score._fields)))

    def distance(self, rows: Rows, mean: Array) -> Any:
        return rows.summarise(partial(Vecchia._distance, mean=mean), self, 1)[..., 0]

    def solve(self, rows: Rows) -> list[Any]:
        return rows.map(Vecchia._solve, self)

    def expect(self, rows: Rows, mean: Array) -> list[Any]:
        return rows.map(partial(Vecchia._expect, mean=mean), self)

    def gap_variance(self, rows: Rows) -> list[Any]:
        return rows.map(Vecchia._gap_variance, self)

    def _known(self, matrix: Array) -> Array:
        return np.where(np.isnan(matrix) | np.isnan(self.diagonal), 0, matrix)

    def _score(self, matrix: Array, mean: Array) -> Array:
        """The squared distance is |E[s]|**2 + |U E[e]|**2."""
        distance = np.full(len(matrix), np.nan)
        density = np.full(len(matrix), np.nan)
        centred = self._known(matrix - mean)
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if count := np.isfinite(self.diagonal).sum() - len(gaps):
                given = _Conditioned(self, gaps)
                scores, noise = given.split(centred[own])
                distance[own] = (scores**2).sum(0) + ((self.whitener @ noise) ** 2).sum(0)
                density[own] = -(distance[own] + given.log_det + count * math.log(2 * math.pi)) / 2
        return np.column_stack(Score(distance, density))

    def _distance(self, matrix: Array, mean: Array) -> Array:
        """A row is as far from the mean as it is with the means in its gaps."""
        scores = self._score(self._with_large_gaps_filled(matrix - mean), 0 * mean)
        return Score.unpacked(scores).distance[:, None]

    def _solve(self, matrix: Array) -> Array:
        """U.T U E[e]."""
        out = matrix * (0 * self.diagonal)  # NaN in gaps and on masked cells
        matrix = self._with_large_gaps_filled(matrix)
        known = self._known(matrix)
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if np.isfinite(out[own]).any():
                _, noise = _Conditioned(self, gaps).split(known[own])
                out[own] += (self.whitener.T @ (self.whitener @ noise)).T
        return out

    def _expect(self, matrix: Array, mean: Array) -> Array:
        """mean + W E[s] + E[e]."""
        matrix = self._with_large_gaps_filled(matrix - mean)
        centred = self._known(matrix)
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if len(gaps) and centred[own].any():
                scores, noise = _Conditioned(self, gaps).split(centred[own])
                centred[own] = (self.root @ scores + noise).T
        return mean + centred

    def _gap_variance(self, matrix: Array) -> Array:
        out = np.zeros(matrix.shape) * self.diagonal
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if len(gaps):
                is_large = affordable_iterations(len(gaps), len(self.order)) > _DRAWS_COST
                given = _Conditioned(self, gaps, self._iteration if is_large else None)
                out[np.ix_(own, gaps)] = given.variance()
        return out
