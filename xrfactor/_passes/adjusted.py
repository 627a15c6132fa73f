"""The matrix that the statistics see: a source less its baseline, with values in its gaps.

A `Source` knows only how values are stored. What is subtracted from them or filled into them has
low rank, so it is applied to each tile as that is read, and no changed cube ever exists.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from xrfactor._common import Array, Index
from xrfactor._passes.blocks import small_blocks
from xrfactor._passes.source import Source


def normalised(weights: Array) -> Array:
    """Weights whose mean is 1 where they are not 0."""
    return weights * (np.count_nonzero(weights) / (weights.sum() or 1))


class FittedBaseline(NamedTuple):
    """The trend, cycle and regressors' part of the data: design @ slopes.T."""

    design: Array  # (rows, regressors)
    slopes: Array  # (cells, regressors)
    constants: Array  # (cells,): the value of a cell of which only rounding is left; otherwise NaN

    def part(self, rows: Index = slice(None), cells: Index = slice(None)) -> "FittedBaseline":
        return FittedBaseline(self.design[rows], self.slopes[cells], self.constants[cells])

    def applied_to(self, matrix: Array) -> Array:
        """The (rows, cells) matrix less the baseline, in the precision of `design` at least."""
        dtype = np.result_type(matrix, self.design)
        out = np.empty_like(matrix, dtype)
        design = self.design.astype(dtype)
        slopes = self.slopes.T.astype(dtype, order="C")
        for rows, cells in small_blocks(matrix) if matrix.size else ():
            block = np.matmul(design[rows], slopes[:, cells], out=out[rows, cells])
            np.subtract(matrix[rows, cells], block, out=block)
        flat = np.flatnonzero(np.isfinite(self.constants))
        out[:, flat] = 0 * out[:, flat] + self.constants[flat]  # gaps stay NaN
        return out


class GapFill(NamedTuple):
    """The values that go into the gaps: scores @ coefficients.T."""

    scores: Array  # (rows, k); NaN in blank rows, which stay blank
    coefficients: Array  # (cells, k); NaN for cells that have no gap to fill

    def part(self, rows: Index = slice(None), cells: Index = slice(None)) -> "GapFill":
        return GapFill(self.scores[rows], self.coefficients[cells])

    def applied_to(self, matrix: Array) -> Array:
        """The (rows, cells) matrix with its gaps filled."""
        if np.isnan(self.coefficients[:, 0]).all():
            return matrix
        dtype = np.result_type(matrix, np.float32)
        values = self.scores.astype(dtype) @ self.coefficients.T.astype(dtype)
        return np.where(np.isnan(matrix), values, matrix)


# An edit's first array has an entry for each row, and its others have one for each cell.
Edit: TypeAlias = FittedBaseline | GapFill


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A source, and what the statistics apply to it."""

    source: Source
    baseline: FittedBaseline | None = None
    fill: GapFill | None = None
    weights: Array | None = None  # of the rows: 0 on blank ones, and 1 on average on the others
    double: bool = False  # multiply in float64 whatever the data

    @classmethod
    def of_matrix(cls, matrix: Array, weights: Array | None = None) -> "Adjusted":
        return cls(Source.of_matrix(matrix), weights=weights)

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    @property
    def n_cells(self) -> int:
        return self.source.n_cells

    @property
    def n_regressors(self) -> int:
        """The degrees of freedom that each cell has used on the baseline, besides its mean."""
        return self.baseline.design.shape[1] if self.baseline else 0

    @property
    def edits(self) -> list[Edit]:
        """The baseline and the fill, in the order in which a tile meets them."""
        return [edit for edit in (self.baseline, self.fill) if edit is not None]

    def steps(self, start: int, stop: int, stride: int = 1) -> "Adjusted":
        """The sorted time steps from start to stop, with their gaps unfilled."""
        numbers = np.arange(self.n_rows).reshape(self.source.row_of.shape)
        rows = numbers[..., start:stop:stride].ravel()
        return Adjusted(
            self.source.steps(start, stop, stride),
            baseline=self.baseline and self.baseline.part(rows=rows),
            weights=None if self.weights is None else normalised(self.weights[rows]),
        )

    def thinned(self, n_cells: int) -> tuple["Adjusted", Array]:
        """A sample of about `n_cells` evenly spaced cells, gaps unfilled, and their numbers."""
        source, cells = self.source.thinned(n_cells)
        baseline = self.baseline and self.baseline.part(cells=cells)
        return replace(self, source=source, baseline=baseline, fill=None), cells

    def load(self) -> Array:
        """The matrix of `Source.load`, less the baseline. Gaps stay NaN."""
        matrix = self.source.load()
        if self.baseline is None:
            return matrix
        return self.baseline.part(rows=self.source.row_of.ravel()).applied_to(matrix)
