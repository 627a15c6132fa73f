"""Y, the centred and scaled data, through its products with thin matrices.

Each row of Y also carries the root of its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xrfactor._common import Array, Index
from xrfactor._linalg import kernels
from xrfactor._linalg.moments import (
    Moments,
    product_dtype,
    root_row_weights,
    safe_dtype,
)
from xrfactor._linalg.pairs import Lag, Timeline, effective_sample_size
from xrfactor._linalg.products import LastPass, Products
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep
from xrfactor._passes.tiling import has_cheap_rows


def _norm(thin: Array) -> float:
    """Thin operands are divided by this, so that float32 holds them in any units."""
    return float(max(thin.max(initial=0), -thin.min(initial=0))) or 1.0


@dataclass(frozen=True, eq=False)
class Panel:
    """The source with the mean and scale of each cell: the matrix Y."""

    data: Adjusted
    moments: Moments
    scale: Array  # zero on masked, constant and weightless cells

    @property
    def source(self) -> Source:
        return self.data.source

    @cached_property
    def dtype(self) -> Any:
        return safe_dtype(product_dtype(self.data), self.moments.highest - self.moments.lowest)

    @cached_property
    def active(self) -> Array:
        return self.scale != 0

    @cached_property
    def n_present(self) -> int:
        return int(self.moments.present.sum())

    @cached_property
    def root_weights(self) -> Array:
        return root_row_weights(self.data, self.moments)

    @cached_property
    def weights(self) -> Array:
        return self.root_weights**2

    @property
    def design(self) -> Array:
        """What Y is orthogonal to, in its present rows: the mean's series, then those removed."""
        removed = (
            self.data.baseline.design
            if self.data.baseline
            else np.empty((len(self.root_weights), 0))
        )
        return (np.c_[np.ones(len(removed)), removed] * self.root_weights[:, None])[
            self.moments.present
        ]

    @cached_property
    def efficiency(self) -> float:
        """What a row is worth, as unequal weights waste some."""
        return effective_sample_size(self.weights) / self.n_present

    @property
    def n_effective(self) -> int:
        """How many plain rows would say as much."""
        return round(self.n_present * self.efficiency) - self.data.n_regressors

    def dof_used(self, n_factors: int = 0) -> float:
        """The rows' worth that the mean, what is removed and these factors take from each cell."""
        return (1 + self.data.n_regressors + n_factors) / self.efficiency

    @property
    def unbiasing(self) -> float:
        """What makes a variance as large as if only a plain mean had been subtracted."""
        return (self.n_present - 1) / (self.n_present - self.dof_used())

    @cached_property
    def total_variance(self) -> float:
        return float(self.moments.squares @ self.scale**2) / self.n_present

    @cached_property
    def round_off(self) -> float:
        """A mode with less variance than this could come from rounding alone."""
        size = self.moments.mean**2 + self.moments.variance
        errors = (self.data.source.epsilons * self.scale) ** 2 * size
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
    def centring(self) -> dict[str, Array]:
        has_gaps = self.moments.count < self.data.n_rows
        return {"mean": self.moments.mean.astype(self.dtype), "has_gaps": has_gaps}

    def _with_vectors(self, vectors: Array) -> tuple[dict[str, Array], float]:
        norm = _norm(vectors) * _norm(self.scale)
        scaled = np.empty(vectors.shape, self.dtype)
        np.multiply(vectors, (self.scale / norm)[:, None], out=scaled, casting="same_kind")
        return {**self.centring, "vectors": scaled}, norm

    def centre(self, series: Array) -> Array:
        """Series of Y have mean zero; this removes what a float32 mean leaves behind."""
        roots = self.root_weights[:, None]
        return np.where(
            roots > 0, series - roots * (self.root_weights @ series / self.n_present), 0.0
        )

    def _weighted(self, series: Array) -> Array:
        """From series of the centred data to those of Y."""
        return self.centre(series * self.root_weights[:, None])

    def unweighted(self, series: Array) -> Array:
        """The reverse. Rounding grows in rows of little weight."""
        return series / np.where(self.root_weights > 0, self.root_weights, 1)[:, None]

    def unweighted_times(self, vectors: Array) -> Array:
        """Y @ vectors, but for the rows' weights."""
        by_cell, norm = self._with_vectors(vectors)
        return Sweep(kernels.times, ["row"], by_cell=by_cell).over(self.data)[0] * norm

    def times(self, vectors: Array) -> Array:
        """Y @ vectors."""
        return self._weighted(self.unweighted_times(vectors))

    def transposed_times(self, series: Array) -> Array:
        """Y.T @ series."""
        series = self.centre(series) * self.root_weights[:, None]
        norm = _norm(series)
        sweep = Sweep(kernels.transposed_times, ["cell"], {"series": series / norm}, self.centring)
        return sweep.over(self.data)[0] * (self.scale * norm)[:, None]

    def gram_times(self, weights: Array) -> Array:
        """Y @ Y.T @ weights, in one pass over strips of whole columns."""
        weights = self.centre(weights) * self.root_weights[:, None]
        norms = np.abs(weights).max(0, initial=np.finfo(float).tiny)
        by_row = {"weights": np.asfortranarray(weights / norms, self.dtype)}
        by_cell = {**self.centring, "gain": self.scale**2 / self.total_variance}
        (series,) = Sweep(kernels.gram_times, ["row"], by_row, by_cell).over(self.data, "columns")
        return self._weighted(series) * (norms * self.total_variance)

    def there_and_back(
        self, vectors: Array, lags: Sequence[Lag], mix: kernels.Mix
    ) -> tuple[Array, Array]:
        """X = Y @ vectors and Y.T @ mix(X, lags); one pass where strips of rows are cheap."""
        by_row = kernels.pairs_by_row(lags, self.root_weights)
        overlap = int(by_row["reach"].max())
        if not has_cheap_rows(self.data.source, overlap):
            series = self.times(vectors)
            return series, self.transposed_times(mix(series, lags))
        by_cell, norm = self._with_vectors(vectors)
        sweep = Sweep(partial(kernels.there_and_back, mix=mix), ["row", "cell"], by_row, by_cell)
        series, back = sweep.over(self.data, "rows", overlap)
        return self._weighted(series * norm), back * (self.scale * norm)[:, None]

    def lagged_products(self, lags: Sequence[Lag]) -> Array:
        """S(k) for each lag, in the data's units: (lags, cells, cells)."""
        by_row = kernels.pairs_by_row(lags, self.root_weights)
        sweep = Sweep(kernels.lagged_products, ["total"], by_row, self.centring)
        return sweep.over(self.data, "rows", int(by_row["reach"].max()))[0]

    def products(
        self, factors: Array, row_weights: Array | None = None, steps: Timeline | None = None
    ) -> tuple[Products, Array]:
        """What the noise model needs to know, and in the same pass Y.T @ row_weights.

        With `steps`, also what the dynamics need.
        """
        row_weights = factors[:, :0] if row_weights is None else self.centre(row_weights)
        factors, row_weights = self.unweighted(factors), row_weights * self.root_weights[:, None]
        norm, weight_norm = _norm(factors), _norm(row_weights)
        last = LastPass(self.data, self.fold_weights, factors.shape[1], steps)
        out, maps = last.given(self.centring, factors / norm, row_weights / weight_norm)
        return last.unpacked(out, norm), maps * (self.scale * weight_norm)[:, None]

    def project(self, loadings: Array, steps: Timeline | None = None) -> tuple[Array, Products]:
        """The factors Y @ loadings and their products."""
        last = LastPass(self.data, self.fold_weights, loadings.shape[1], steps)
        if not has_cheap_rows(self.data.source, last.overlap):
            factors = self.times(loadings)
            return factors, self.products(factors, steps=steps)[0]
        by_cell, norm = self._with_vectors(loadings)
        factors, out = last.projecting(by_cell)
        return self._weighted(factors * norm), last.unpacked(out, norm)

    def residual_squares(
        self, data: Adjusted, cells: Index, factors: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """Sums of (data - mean - factors @ slopes[:, i].T)**2 over the values of the `cells`.

        `data` holds those cells. Returns (cells, i, fold) sums and (cells, fold) counts.
        """
        by_row = {"folds": self.fold_weights, "factors": self.unweighted(factors)}
        by_cell = {"mean": self.moments.mean[cells], "slopes": slopes[cells]}
        out = Sweep(kernels.residual_squares, ["cell"], by_row, by_cell).over(data)[0]
        return out[:, :-1], out[:, -1]
