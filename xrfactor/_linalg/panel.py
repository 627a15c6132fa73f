"""Y, the centred and scaled data, through its products with thin matrices.

Kernels centre small blocks just before they multiply them, and leave the scale to the thin
side. Gaps and blank rows count as zeros. Each row of Y carries the root of its weight.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array, Index
from xrfactor._linalg.moments import (
    Moments,
    column_blocks,
    row_roots,
    safe_dtype,
    small_blocks,
    working_dtype,
)
from xrfactor._linalg.pairs import Lag, effective_count
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep
from xrfactor._passes.tiling import has_cheap_rows

_SHORTEST_RUN = 512  # cells in a block of whole columns

Mix = Callable[[Array, Sequence[Lag]], Array]


class Products(NamedTuple):
    """Sums over each of two folds of the rows, in the data's units."""

    cross: Array  # (cells, 2, factors): centred data times factors
    squares: Array  # (cells, 2)


def _centred(block: Array, mean: Array, holed: Array, out: Array | None = None) -> Array:
    block = np.subtract(block, mean, out=out, dtype=mean.dtype)
    if holed.any():
        np.copyto(block, 0, where=np.isnan(block))
    return block


def _blocks(matrix: Array, mean: Array, holed: Array) -> Iterator[tuple[slice, slice, Array]]:
    """The `small_blocks`, centred.

    They share one buffer: dask's workers return freed memory to the system, to fault it in anew.
    """
    spans = list(small_blocks(matrix))
    buffer = np.empty_like(matrix[spans[0]], mean.dtype)
    for rows, cells in spans:
        block = matrix[rows, cells]
        out = buffer[: len(block), : block.shape[1]]
        yield rows, cells, _centred(block, mean[cells], holed[cells], out)


def _times(matrix: Array, mean: Array, holed: Array, vectors: Array) -> list[Array]:
    series = np.zeros((len(matrix), vectors.shape[1]))
    for rows, cells, block in _blocks(matrix, mean, holed):
        series[rows] += block @ vectors[cells]
    return [series]


def _transposed_times(matrix: Array, mean: Array, holed: Array, series: Array) -> list[Array]:
    series = series.astype(mean.dtype, copy=False)
    out = np.empty((series.shape[1], matrix.shape[1]), mean.dtype)
    for rows, cells, block in _blocks(matrix, mean, holed):
        if rows.start == 0:
            np.matmul(series[rows].T, block, out=out[:, cells])
        else:
            out[:, cells] += series[rows].T @ block
    return [out.T]


def _gram_times(
    matrix: Array, mean: Array, holed: Array, gain: Array, weights: Array
) -> list[Array]:
    """For strips of whole columns: each block goes there and back while it is in cache."""
    weights = np.ascontiguousarray(weights.T, mean.dtype)
    out, part = np.zeros((2, *weights.shape), mean.dtype)
    blocks = list(column_blocks(matrix, _SHORTEST_RUN))
    buffer = np.empty_like(matrix[:, blocks[0]], mean.dtype)
    for cells in blocks:
        block = matrix[:, cells]
        block = _centred(block, mean[cells], holed[cells], buffer[:, : block.shape[1]])
        maps = weights @ block
        maps *= gain[cells]
        out += np.matmul(maps, block.T, out=part)
    return [out.T]


def _pairs_by_row(lags: Sequence[Lag], roots: Array) -> dict[str, Array]:
    """Each row is paired, at each lag, with the row `reach` before it."""
    reach, weight = np.zeros((len(roots), len(lags)), np.int32), np.zeros((len(roots), len(lags)))
    for k, lag in enumerate(lags):
        reach[lag.later, k] = lag.later - lag.earlier
        weight[lag.later, k] = lag.weight * roots[lag.later] * roots[lag.earlier]
    return {"reach": reach, "weight": weight}


def _strip_pairs(n_before: int, reach: Array, weight: Array) -> list[Lag]:
    """The pairs whose later row is in a strip, numbered from the first of the rows before it."""
    later = [np.flatnonzero(each) for each in weight.T]
    return [
        Lag(rows + n_before, rows + n_before - reach[rows, k], weight[rows, k])
        for k, rows in enumerate(later)
    ]


def _there_and_back(
    matrix: Array,
    mean: Array,
    holed: Array,
    vectors: Array,
    mix: Mix,
    before: Array | None = None,
    **pairs: Array,
) -> list[Array]:
    parts, n_before = ([matrix], 0) if before is None else ([before, matrix], len(before))
    series = np.vstack([_times(part, mean, holed, vectors)[0] for part in parts])
    weights = mix(series, _strip_pairs(n_before, **pairs))
    (maps,) = _transposed_times(matrix, mean, holed, weights[n_before:])
    if before is not None and weights[:n_before].any():
        maps += _transposed_times(before, mean, holed, weights[:n_before])[0]
    return [series[n_before:], maps]


def _lagged_products(
    matrix: Array, mean: Array, holed: Array, before: Array | None = None, **pairs: Array
) -> list[Array]:
    before = matrix[:0] if before is None else before
    centred = np.empty((len(before) + len(matrix), len(mean)), mean.dtype)
    _centred(before, mean, holed, centred[: len(before)])
    _centred(matrix, mean, holed, centred[len(before) :])
    return [np.stack([lag.product(centred) for lag in _strip_pairs(len(before), **pairs)])]


def _products(
    matrix: Array, mean: Array, holed: Array, folds: Array, factors: Array, row_weights: Array
) -> list[Array]:
    by_fold = (folds[:, :, None] * factors[:, None]).reshape(len(matrix), -1)
    series = np.hstack([row_weights, by_fold]).astype(mean.dtype)
    folds = folds.astype(mean.dtype)
    out = np.zeros((2 + series.shape[1], matrix.shape[1]))
    for rows, cells, block in _blocks(matrix, mean, holed):
        out[2:, cells] += series[rows].T @ block
        out[:2, cells] += folds[rows].T @ np.square(block, out=block)
    return [out.T]


def _project_and_products(
    matrix: Array, mean: Array, holed: Array, folds: Array, vectors: Array
) -> list[Array]:
    (factors,) = _times(matrix, mean, holed, vectors)
    return [factors, *_products(matrix, mean, holed, folds, factors, factors[:, :0])]


def _residual_squares(
    matrix: Array, mean: Array, folds: Array, factors: Array, slopes: Array
) -> list[Array]:
    out = np.empty((matrix.shape[1], slopes.shape[1] + 1, 2))
    for cells in column_blocks(matrix):
        centred = np.subtract(matrix[:, cells], mean[cells], dtype=float)
        gaps = np.isnan(centred)
        out[cells, -1] = (folds.T @ ~gaps).T
        for i in range(slopes.shape[1]):
            residual = factors @ slopes[cells, i].T
            np.square(np.subtract(residual, centred, out=residual), out=residual)
            out[cells, i] = (folds.T @ np.fmax(residual, 0, out=residual)).T  # NaN becomes 0
    return [out]


def _norm(thin: Array) -> float:
    """Thin operands are divided by this, so that float32 holds them in any units."""
    return float(max(thin.max(initial=0), -thin.min(initial=0))) or 1.0


@dataclass(frozen=True, eq=False)
class Panel:
    """The source with the mean and scale of each cell: the matrix Y."""

    source: Source
    moments: Moments
    scale: Array  # zero on masked, constant and weightless cells

    @cached_property
    def dtype(self) -> Any:
        return safe_dtype(working_dtype(self.source), self.moments.highest - self.moments.lowest)

    @cached_property
    def active(self) -> Array:
        return self.scale != 0

    @cached_property
    def n_present(self) -> int:
        return int(self.moments.present.sum())

    @cached_property
    def roots(self) -> Array:
        return row_roots(self.source, self.moments)

    @cached_property
    def weights(self) -> Array:
        return self.roots**2

    @property
    def design(self) -> Array:
        """What Y is orthogonal to, in its present rows: the mean's series, then those removed."""
        removed = self.source.removed[0] if self.source.removed else np.empty((len(self.roots), 0))
        return (np.c_[np.ones(len(removed)), removed] * self.roots[:, None])[self.moments.present]

    @cached_property
    def efficiency(self) -> float:
        """What a row is worth, as unequal weights waste some."""
        return effective_count(self.weights) / self.n_present

    @property
    def n_effective(self) -> int:
        """How many plain rows would say as much."""
        return round(self.n_present * self.efficiency) - self.source.n_removed

    def spent(self, n_factors: int = 0) -> float:
        """The rows' worth that the mean, what is removed and these factors take from each cell."""
        return (1 + self.source.n_removed + n_factors) / self.efficiency

    @property
    def unbiasing(self) -> float:
        """What makes a variance as large as if only a plain mean had been subtracted."""
        return (self.n_present - 1) / (self.n_present - self.spent())

    @cached_property
    def total_variance(self) -> float:
        return float(self.moments.squares @ self.scale**2) / self.n_present

    @cached_property
    def round_off(self) -> float:
        """A mode with less variance than this could come from rounding alone."""
        size = self.moments.mean**2 + self.moments.variance
        errors = (self.source.epsilons * self.scale) ** 2 * size
        of_storage = errors.sum() / self.n_present + errors.max()
        of_products = max(float(np.finfo(self.dtype).eps), 1e-14) * self.total_variance
        return float(of_storage + of_products)

    @cached_property
    def folds(self) -> Array:
        """(rows, 2) indicators of alternate stretches of time: two replicates of the data."""
        present = self.moments.present
        stretch = (
            (np.cumsum(self.weights) - self.weights) * min(8, self.n_present) // self.n_present
        )
        return np.stack([present & (stretch % 2 == fold) for fold in (0, 1)], axis=1).astype(float)

    @cached_property
    def fold_weights(self) -> Array:
        return self.folds * self.weights[:, None]

    @cached_property
    def _centring(self) -> dict[str, Array]:
        holed = self.moments.count < self.source.n_rows
        return {"mean": self.moments.mean.astype(self.dtype), "holed": holed}

    def _with_vectors(self, vectors: Array) -> tuple[dict[str, Array], float]:
        norm = _norm(vectors) * _norm(self.scale)
        scaled = np.empty(vectors.shape, self.dtype)
        np.multiply(vectors, (self.scale / norm)[:, None], out=scaled, casting="same_kind")
        return {**self._centring, "vectors": scaled}, norm

    def centre(self, series: Array) -> Array:
        """Series of Y have mean zero; this removes what a float32 mean leaves behind."""
        roots = self.roots[:, None]
        return np.where(roots > 0, series - roots * (self.roots @ series / self.n_present), 0.0)

    def _weighted(self, series: Array) -> Array:
        """From series of the centred data to those of Y."""
        return self.centre(series * self.roots[:, None])

    def unweighted(self, series: Array) -> Array:
        """The reverse. Rounding grows in rows of little weight."""
        return series / np.where(self.roots > 0, self.roots, 1)[:, None]

    def unweighted_times(self, vectors: Array) -> Array:
        """Y @ vectors, but for the rows' weights."""
        by_cell, norm = self._with_vectors(vectors)
        return Sweep(_times, ["row"], by_cell=by_cell).over(self.source)[0] * norm

    def times(self, vectors: Array) -> Array:
        """Y @ vectors."""
        return self._weighted(self.unweighted_times(vectors))

    def transposed_times(self, series: Array) -> Array:
        """Y.T @ series."""
        series = self.centre(series) * self.roots[:, None]
        norm = _norm(series)
        sweep = Sweep(_transposed_times, ["cell"], {"series": series / norm}, self._centring)
        return sweep.over(self.source)[0] * (self.scale * norm)[:, None]

    def gram_times(self, weights: Array) -> Array:
        """Y @ Y.T @ weights, in one pass over strips of whole columns."""
        weights = self.centre(weights) * self.roots[:, None]
        norms = np.abs(weights).max(0, initial=np.finfo(float).tiny)
        by_row = {"weights": np.asfortranarray(weights / norms, self.dtype)}
        by_cell = {**self._centring, "gain": self.scale**2 / self.total_variance}
        (series,) = Sweep(_gram_times, ["row"], by_row, by_cell).over(self.source, "columns")
        return self._weighted(series) * (norms * self.total_variance)

    def there_and_back(self, vectors: Array, lags: Sequence[Lag], mix: Mix) -> tuple[Array, Array]:
        """X = Y @ vectors and Y.T @ mix(X, lags); one pass where strips of rows are cheap."""
        by_row = _pairs_by_row(lags, self.roots)
        overlap = int(by_row["reach"].max())
        if not has_cheap_rows(self.source, overlap):
            series = self.times(vectors)
            return series, self.transposed_times(mix(series, lags))
        by_cell, norm = self._with_vectors(vectors)
        sweep = Sweep(partial(_there_and_back, mix=mix), ["row", "cell"], by_row, by_cell)
        series, back = sweep.over(self.source, "rows", overlap)
        return self._weighted(series * norm), back * (self.scale * norm)[:, None]

    def lagged_products(self, lags: Sequence[Lag]) -> Array:
        """S(k) for each lag, in the data's units: (lags, cells, cells)."""
        by_row = _pairs_by_row(lags, self.roots)
        sweep = Sweep(_lagged_products, ["total"], by_row, self._centring)
        return sweep.over(self.source, "rows", int(by_row["reach"].max()))[0]

    def products(self, factors: Array, row_weights: Array | None = None) -> tuple[Products, Array]:
        """What the noise model needs to know, and in the same pass Y.T @ row_weights."""
        row_weights = factors[:, :0] if row_weights is None else self.centre(row_weights)
        factors, row_weights = self.unweighted(factors), row_weights * self.roots[:, None]
        norm, weight_norm = _norm(factors), _norm(row_weights)
        by_row = {
            "folds": self.fold_weights,
            "factors": factors / norm,
            "row_weights": row_weights / weight_norm,
        }
        out = Sweep(_products, ["cell"], by_row, self._centring).over(self.source)[0]
        split = 2 + row_weights.shape[1]
        cross = out[:, split:].reshape(len(out), 2, factors.shape[1]) * norm
        return Products(cross, out[:, :2]), out[:, 2:split] * (self.scale * weight_norm)[:, None]

    def project(self, loadings: Array) -> tuple[Array, Products]:
        """The factors Y @ loadings and their products."""
        if not has_cheap_rows(self.source):
            factors = self.times(loadings)
            return factors, self.products(factors)[0]
        by_cell, norm = self._with_vectors(loadings)
        sweep = Sweep(_project_and_products, ["row", "cell"], {"folds": self.fold_weights}, by_cell)
        factors, out = sweep.over(self.source, "rows")
        cross = out[:, 2:].reshape(len(out), 2, loadings.shape[1]) * norm
        return self._weighted(factors * norm), Products(cross, out[:, :2])

    def residual_squares(
        self, source: Source, cells: Index, factors: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """Sums of (data - mean - factors @ slopes[:, i].T)**2 over the values of the `cells`.

        `source` holds those cells. Returns (cells, i, fold) sums and (cells, fold) counts.
        """
        by_row = {"folds": self.fold_weights, "factors": self.unweighted(factors)}
        by_cell = {"mean": self.moments.mean[cells], "slopes": slopes[cells]}
        out = Sweep(_residual_squares, ["cell"], by_row, by_cell).over(source)[0]
        return out[:, :-1], out[:, -1]
