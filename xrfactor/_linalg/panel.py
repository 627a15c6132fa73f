"""Y, the (n, p) matrix that the estimator analyses, through its products with thin matrices.

    Y[t, i] = sqrt(w[t]) * (data[t, i] - mean[i]) * scale[i]

w are the rows' weights, which average 1, and the data is less its baseline. Gaps that were not
filled, and blank rows, count as zeros. Y is never formed: each product is a pass over the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xrfactor._common import Array, Index
from xrfactor._linalg import kernels
from xrfactor._linalg.moments import Moments, product_dtype, root_row_weights, safe_dtype
from xrfactor._linalg.pairs import Lag, Timeline, effective_sample_size
from xrfactor._linalg.products import LastPass, Products
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep
from xrfactor._passes.tiling import has_cheap_rows

# The two halves alternate in so many blocks: each sees every era, and they seldom touch.
_ALTERNATING_BLOCKS = 8
_SUM_ROUND_OFF = 1e-14  # long sums in float64 are less exact than one operation


def _norm(thin: Array) -> float:
    """Thin operands are divided by this, so that float32 holds them in any units."""
    return float(max(thin.max(initial=0), -thin.min(initial=0))) or 1.0


@dataclass(frozen=True, eq=False)
class Panel:
    """The data with the mean and scale of each cell: the matrix Y."""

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
        """The cells that take part in the fit."""
        return self.scale != 0

    @cached_property
    def n_present(self) -> int:
        """n: the rows that are not blank."""
        return int(self.moments.present.sum())

    @cached_property
    def root_weights(self) -> Array:
        return root_row_weights(self.data, self.moments)

    @cached_property
    def weights(self) -> Array:
        return self.root_weights**2

    @property
    def design(self) -> Array:
        """sqrt(w) times (1, the baseline's design), (n, 1 + regressors). Y is orthogonal to it."""
        columns = np.ones((self.data.n_rows, 1))
        if self.data.baseline:
            columns = np.hstack([columns, self.data.baseline.design])
        return (columns * self.root_weights[:, None])[self.moments.present]

    @cached_property
    def efficiency(self) -> float:
        """The effective sample size over n. Unequal weights take it below 1."""
        return effective_sample_size(self.weights) / self.n_present

    @property
    def n_effective(self) -> int:
        """How many rows without weights or regressors would say as much."""
        return round(self.n_present * self.efficiency) - self.data.n_regressors

    def dof_used(self, n_factors: int = 0) -> float:
        """The rows that the mean, the regressors and these factors use up in each cell."""
        return (1 + self.data.n_regressors + n_factors) / self.efficiency

    @property
    def unbiasing(self) -> float:
        """(n - 1) / (n - dof_used): makes a variance as large as about a plain mean alone."""
        return (self.n_present - 1) / (self.n_present - self.dof_used())

    @cached_property
    def total_variance(self) -> float:
        """The trace of S(0)."""
        return float(self.moments.squares @ self.scale**2) / self.n_present

    @cached_property
    def round_off(self) -> float:
        """A mode with less variance than this could come from rounding alone.

        Stored values err by eps times their size. As white noise, those errors have eigenvalues of
        about their sum over n, or their largest. The products add eps times the total variance.
        """
        mean_square = self.moments.mean**2 + self.moments.variance
        errors = (self.source.epsilons * self.scale) ** 2 * mean_square
        of_storage = errors.sum() / self.n_present + errors.max()
        of_products = max(float(np.finfo(self.dtype).eps), _SUM_ROUND_OFF) * self.total_variance
        return float(of_storage + of_products)

    @cached_property
    def halves(self) -> Array:
        """(rows, 2) indicators of alternate blocks of time: two replicates of the data."""
        n_blocks = min(_ALTERNATING_BLOCKS, self.n_present)
        block = (np.cumsum(self.weights) - self.weights) * n_blocks // self.n_present
        in_half = [self.moments.present & (block % 2 == half) for half in (0, 1)]
        return np.stack(in_half, axis=1).astype(float)

    @cached_property
    def half_weights(self) -> Array:
        return self.halves * self.weights[:, None]

    @cached_property
    def centring(self) -> dict[str, Array]:
        """The operands from which a kernel makes Z."""
        has_gaps = self.moments.count < self.data.n_rows
        return {"mean": self.moments.mean.astype(self.dtype), "has_gaps": has_gaps}

    def _with_vectors(self, vectors: Array) -> tuple[dict[str, Array], float]:
        """The operands of Z @ (scale * vectors / norm), and that norm."""
        norm = _norm(vectors) * _norm(self.scale)
        scaled = np.empty(vectors.shape, self.dtype)
        np.multiply(vectors, (self.scale / norm)[:, None], out=scaled, casting="same_kind")
        return {**self.centring, "vectors": scaled}, norm

    def centre(self, series: Array) -> Array:
        """Series of Y are orthogonal to sqrt(w); this removes what a float32 mean leaves behind."""
        roots = self.root_weights[:, None]
        mean = self.root_weights @ series / self.n_present
        return np.where(roots > 0, series - roots * mean, 0.0)

    def _weighted(self, series: Array) -> Array:
        """Turn series of the centred data into those of Y."""
        return self.centre(series * self.root_weights[:, None])

    def unweighted(self, series: Array) -> Array:
        """The reverse. Rounding grows in rows of little weight."""
        return series / np.where(self.root_weights > 0, self.root_weights, 1)[:, None]

    def unweighted_times(self, vectors: Array) -> Array:
        """Y @ vectors, but for the rows' weights."""
        by_cell, norm = self._with_vectors(vectors)
        return Sweep(kernels.times, ["row"], by_cell=by_cell).over(self.data)[0] * norm

    def times(self, vectors: Array) -> Array:
        """Y @ vectors: from (cells, k) to (rows, k)."""
        return self._weighted(self.unweighted_times(vectors))

    def transposed_times(self, series: Array) -> Array:
        """Y.T @ series: from (rows, k) to (cells, k)."""
        series = self.centre(series) * self.root_weights[:, None]
        norm = _norm(series)
        sweep = Sweep(kernels.transposed_times, ["cell"], {"series": series / norm}, self.centring)
        return sweep.over(self.data)[0] * (self.scale * norm)[:, None]

    def gram_times(self, weights: Array) -> Array:
        """Y @ Y.T @ weights, (rows, k), in one pass over strips of whole columns."""
        weights = self.centre(weights) * self.root_weights[:, None]
        norms = np.abs(weights).max(0, initial=np.finfo(float).tiny)
        by_row = {"weights": np.asfortranarray(weights / norms, self.dtype)}
        by_cell = {**self.centring, "squared_scale": self.scale**2 / self.total_variance}
        (series,) = Sweep(kernels.gram_times, ["row"], by_row, by_cell).over(self.data, "columns")
        return self._weighted(series) * (norms * self.total_variance)

    def there_and_back(
        self, vectors: Array, lags: Sequence[Lag], mix: kernels.Mix
    ) -> tuple[Array, Array]:
        """X = Y @ vectors and Y.T @ mix(X, lags); one pass where strips of rows are cheap."""
        by_row = kernels.pairs_by_row(lags, self.root_weights)
        overlap = int(by_row["reach"].max())
        if not has_cheap_rows(self.source, overlap):
            series = self.times(vectors)
            return series, self.transposed_times(mix(series, lags))
        by_cell, norm = self._with_vectors(vectors)
        sweep = Sweep(partial(kernels.there_and_back, mix=mix), ["row", "cell"], by_row, by_cell)
        series, back = sweep.over(self.data, "rows", overlap)
        return self._weighted(series * norm), back * (self.scale * norm)[:, None]

    def products(
        self, factors: Array, row_weights: Array | None = None, timeline: Timeline | None = None
    ) -> tuple[Products, Array]:
        """Each cell's products with the factors, and in the same pass Y.T @ row_weights.

        With a `timeline`, the products include the sums over its lag-1 pairs.
        """
        row_weights = factors[:, :0] if row_weights is None else self.centre(row_weights)
        row_weights = row_weights * self.root_weights[:, None]
        factors = self.unweighted(factors)
        norm = _norm(factors)
        weight_norm = _norm(row_weights)
        last = LastPass(self.data, self.half_weights, factors.shape[1], timeline)
        sums, maps = last.given(self.centring, factors / norm, row_weights / weight_norm)
        return last.unpacked(sums, norm), maps * (self.scale * weight_norm)[:, None]

    def project(self, loadings: Array, timeline: Timeline | None = None) -> tuple[Array, Products]:
        """The factors Y @ loadings and their `products`, in one pass if rows are cheap."""
        last = LastPass(self.data, self.half_weights, loadings.shape[1], timeline)
        if not has_cheap_rows(self.source, last.overlap):
            factors = self.times(loadings)
            return factors, self.products(factors, timeline=timeline)[0]
        by_cell, norm = self._with_vectors(loadings)
        factors, sums = last.projecting(by_cell)
        return self._weighted(factors * norm), last.unpacked(sums, norm)

    def residual_squares(
        self, data: Adjusted, cells: Index, factors: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """sum w (data - mean - factors @ slopes[:, fit].T)**2 over the values of the `cells`.

        `data` holds those cells. Returns (cells, fits, halves) sums and (cells, halves) sums of w.
        """
        by_row = {"halves": self.half_weights, "factors": self.unweighted(factors)}
        by_cell = {"mean": self.moments.mean[cells], "slopes": slopes[cells]}
        (out,) = Sweep(kernels.residual_squares, ["cell"], by_row, by_cell).over(data)
        return out[:, :-1], out[:, -1]
