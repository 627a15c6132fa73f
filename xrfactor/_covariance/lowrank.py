"""The covariance that is diagonal plus low rank. All else follows from Woodbury's identity."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from xrfactor._common import Array
from xrfactor._covariance.entries import CellMatrix, outer_entries
from xrfactor._covariance.protocol import Covariance
from xrfactor._passes.rows import Rows, by_gap_pattern
from xrfactor._passes.rowwise import RowRegression, RowSums


def _plus_diagonal(entries: Array, diagonal: Array, rows: Array, columns: Array) -> Array:
    at_row, at_column = np.nonzero(rows[:, None] == columns)
    entries[at_row, at_column] += diagonal[rows[at_row]]
    return entries


def _gaussian(sums: RowSums, inner: Array) -> Array:
    """For z with covariance I + basis @ basis.T, the columns are:

    the squared distance, the log density of the data, and c such that the precision times z
    is z - basis @ c.
    """
    inner = inner + np.eye(len(inner))
    solved = np.linalg.solve(inner, sums.cross.T).T
    log_det = np.full(len(solved), np.linalg.slogdet(inner)[1])
    for row, lost in sums.lost.items():
        solved[row] = np.linalg.solve(inner - lost, sums.cross[row])
        log_det[row] = np.linalg.slogdet(inner - lost)[1]
    distance = np.maximum(sums.squares - (solved * sums.cross).sum(1), 0)
    density = sums.log_scale - (distance + log_det + sums.count * math.log(2 * math.pi)) / 2
    return np.column_stack([distance, density, solved])


@dataclass(frozen=True, eq=False)
class _Precision(CellMatrix):
    """diag(diagonal) - root @ root.T."""

    root: Array

    def entries(self, rows: Array, columns: Array) -> Array:
        out = outer_entries(self.root, rows, columns)
        return _plus_diagonal(np.negative(out, out=out), self.diagonal, rows, columns)


@dataclass(frozen=True, eq=False)
class LowRank(Covariance):
    """diag(diagonal) + root @ root.T."""

    def entries(self, rows: Array, columns: Array) -> Array:
        return _plus_diagonal(outer_entries(self.root, rows, columns), self.diagonal, rows, columns)

    @cached_property
    def inverse(self) -> CellMatrix:
        """In a form that does not invert the factors' covariance."""
        valid = np.isfinite(self.diagonal)
        spread = np.sqrt(self.diagonal[valid])[:, None]
        axes, lengths, _ = np.linalg.svd(self.root[valid] / spread, full_matrices=False)
        root = np.zeros((len(valid), len(lengths)))
        root[valid] = axes * (lengths / np.sqrt(1 + lengths**2)) / spread
        return _Precision(1 / self.diagonal, root)

    def variances(self) -> Array:
        return self.diagonal + (self.root**2).sum(1)

    def noise_times(self, vectors: Array) -> Array:
        return np.nan_to_num(self.diagonal)[:, None] * vectors

    def colour(self, white: Array) -> Array:
        return np.sqrt(np.nan_to_num(self.diagonal))[:, None] * white

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        scale = np.nan_to_num(self.diagonal**-0.5)
        return scale, self.root * scale[:, None]

    def _reduce(self, rows: Rows, mean: Array) -> Any:
        return rows.reduce(RowRegression(mean, *self._whitening), _gaussian, 2 + self.root.shape[1])

    def score(self, rows: Rows, mean: Array) -> Any:
        return self._reduce(rows, mean)[..., :2]

    def solve(self, rows: Rows) -> list[Any]:
        common = rows.expand(self._reduce(rows, 0 * self.diagonal)[..., 2:], self.root)
        parts = zip(rows.source.arrays, common, rows.cells, strict=True)
        return [(values - each) / self.diagonal[cells] for values, each, cells in parts]

    def expect(self, rows: Rows, mean: Array) -> list[Any]:
        solved = self._reduce(rows, mean)[..., 2:]
        common = rows.expand(np.where(np.isnan(solved), 0, solved), self.root)
        return [each + mean[cells] for each, cells in zip(common, rows.cells, strict=True)]

    def gap_variance(self, rows: Rows) -> list[Any]:
        return rows.map(LowRank._gap_variance, self)

    def _gap_variance(self, matrix: Array) -> Array:
        basis, out = self._whitening[1], np.zeros(matrix.shape) * self.diagonal
        for own, gaps in by_gap_pattern(matrix, self.diagonal):
            if len(gaps):
                seen = np.delete(basis, gaps, axis=0)
                lower = np.linalg.cholesky(seen.T @ seen + np.eye(basis.shape[1]))
                part = self.root[gaps].T
                part = solve_triangular(lower, part, lower=True) if len(part) else part
                out[np.ix_(own, gaps)] = self.diagonal[gaps] + (part**2).sum(0)
        return out
