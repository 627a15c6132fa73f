"""The covariance Sigma = D + W W.T, with D diagonal and W of few columns.

All else follows from Woodbury's identity. With B = D**-0.5 W and z = D**-0.5 (y - mean):

    precision        D**-0.5 (I - B inv(I + B.T B) B.T) D**-0.5
    log det Sigma    log det D + log det(I + B.T B)
    c                inv(I + B.T B) B.T z, the mean of the scores s in y = mean + W s + noise

For a row with gaps, the same holds with B and z cut down to the cells that it has.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from xrfactor._common import Array
from xrfactor._covariance.entries import CellMatrix, outer_entries
from xrfactor._covariance.protocol import Covariance, Score
from xrfactor._linalg.dense import woodbury_root
from xrfactor._passes.rows import Rows, by_gap_pattern
from xrfactor._passes.rowwise import RowRegression, RowSums

_N_SCORES = len(Score._fields)


def _plus_diagonal(entries: Array, diagonal: Array, rows: Array, columns: Array) -> Array:
    at_row, at_column = np.nonzero(rows[:, None] == columns)
    entries[at_row, at_column] += diagonal[rows[at_row]]
    return entries


def _score_and_c(sums: RowSums, inner: Array) -> Array:
    """Each row's `Score`, then its c, given inner = B.T B. The distance is z.T z - c.T B.T z."""
    inner = inner + np.eye(len(inner))
    c = np.linalg.solve(inner, sums.cross.T).T
    log_det = np.full(len(c), np.linalg.slogdet(inner)[1])
    for row, lost in sums.lost.items():
        c[row] = np.linalg.solve(inner - lost, sums.cross[row])
        log_det[row] = np.linalg.slogdet(inner - lost)[1]
    distance = np.maximum(sums.squares - (c * sums.cross).sum(1), 0)
    density = sums.log_scale - (distance + log_det + sums.count * math.log(2 * math.pi)) / 2
    return np.column_stack([*Score(distance, density), c])


@dataclass(frozen=True, eq=False)
class _Precision(CellMatrix):
    """diag(diagonal) - root @ root.T."""

    root: Array

    def entries(self, rows: Array, columns: Array) -> Array:
        out = outer_entries(self.root, rows, columns)
        return _plus_diagonal(np.negative(out, out=out), self.diagonal, rows, columns)


@dataclass(frozen=True, eq=False)
class LowRank(Covariance):
    """D is `diagonal`, and W is `root`."""

    def entries(self, rows: Array, columns: Array) -> Array:
        return _plus_diagonal(outer_entries(self.root, rows, columns), self.diagonal, rows, columns)

    @cached_property
    def inverse(self) -> CellMatrix:
        """The precision. With B = U S V.T, its root is D**-0.5 U S / sqrt(1 + S**2)."""
        valid = np.isfinite(self.diagonal)
        std = np.sqrt(self.diagonal[valid])[:, None]
        whitened = woodbury_root(self.root[valid] / std)
        root = np.zeros((len(valid), whitened.shape[1]))
        root[valid] = whitened / std
        return _Precision(1 / self.diagonal, root)

    def variances(self) -> Array:
        return self.diagonal + (self.root**2).sum(1)

    def noise_times(self, vectors: Array) -> Array:
        return np.nan_to_num(self.diagonal)[:, None] * vectors

    def colour(self, white: Array) -> Array:
        return np.sqrt(np.nan_to_num(self.diagonal))[:, None] * white

    @cached_property
    def _whitening(self) -> Array:
        """D**-0.5, which is 0 on masked cells."""
        return np.nan_to_num(self.diagonal**-0.5)

    @cached_property
    def _basis(self) -> Array:
        """B."""
        return self.root * self._whitening[:, None]

    def _reduce(self, rows: Rows, mean: Array) -> Any:
        regression = RowRegression(mean, self._whitening, self._basis)
        return rows.reduce(regression, _score_and_c, _N_SCORES + self.root.shape[1])

    def score(self, rows: Rows, mean: Array) -> Score:
        return Score.unpacked(self._reduce(rows, mean))

    def solve(self, rows: Rows) -> list[Any]:
        """inv(D) (y - W c)."""
        c = self._reduce(rows, 0 * self.diagonal)[..., _N_SCORES:]
        parts = zip(rows.source.arrays, rows.expand(c, self.root), rows.cells, strict=True)
        return [(values - common) / self.diagonal[cells] for values, common, cells in parts]

    def expect(self, rows: Rows, mean: Array) -> list[Any]:
        """mean + W c. A blank row has c = 0."""
        c = self._reduce(rows, mean)[..., _N_SCORES:]
        common = rows.expand(np.where(np.isnan(c), 0, c), self.root)
        return [each + mean[cells] for each, cells in zip(common, rows.cells, strict=True)]

    def gap_variance(self, rows: Rows) -> list[Any]:
        return rows.map(LowRank._gap_variance, self)

    def _gap_variance(self, matrix: Array) -> Array:
        """D + diag(W inv(I + B.T B) W.T) in the gaps, with B on the observed cells."""
        out = np.zeros(matrix.shape) * self.diagonal
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if len(gaps):
                seen = np.delete(self._basis, gaps, axis=0)
                lower = np.linalg.cholesky(seen.T @ seen + np.eye(seen.shape[1]))
                part = self.root[gaps].T
                part = solve_triangular(lower, part, lower=True) if len(part) else part
                out[np.ix_(own, gaps)] = self.diagonal[gaps] + (part**2).sum(0)
        return out
