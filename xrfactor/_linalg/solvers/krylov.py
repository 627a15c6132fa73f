"""The search among maps: block Krylov with thick restarts, for data that is read by rows.

It holds an orthonormal basis V of maps, (cells, m), and L V. The modes are the Ritz vectors V u,
for eigenvectors u of V.T L V, and each iteration adds their residuals to V (Saad 2011).
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import lengths, orthonormal, project_out
from xrfactor._linalg.pairs import Pairs, to_earlier_rows, to_later_rows
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.subspace import BASIS_BYTES


def krylov_size(n_cells: int, width: int) -> int:
    """How many maps are kept before a restart: three to six blocks, or 60, as memory allows."""
    affordable = BASIS_BYTES // (16 * n_cells)  # V and L V, in float64
    return int(np.clip(affordable, 3 * width, max(6 * width, 60)))


class KrylovSearch:
    """A `Search` in which a mode's coordinates are its map."""

    errors: Array
    _basis: Array  # V
    _images: Array  # L V
    _series: Array  # Y V
    _eigenvectors: Array  # u, by descending eigenvalue
    _residuals: Array

    def __init__(
        self, panel: Panel, pairs: Pairs, width: int, deflation: Array | None, seed: int
    ) -> None:
        self._panel = panel
        self._pairs = pairs
        self._width = width
        self._deflation = deflation
        start = np.random.default_rng(seed).standard_normal((len(panel.scale), width))
        self._restart(orthonormal(start * panel.active[:, None], deflation))

    def refine(self, pending: Array) -> None:
        block = orthonormal(self._residuals[:, pending], self._deflation, self._basis)
        if not block.size:  # the basis holds an invariant subspace
            self.errors = np.where(pending, 0, self.errors)
            return
        size = krylov_size(len(block), self._width)
        if self._basis.shape[1] + block.shape[1] > size:
            leading = self._eigenvectors[:, : max(self._width, size // 2)]
            self._basis = self._basis @ leading
            self._images = self._images @ leading
            self._series = self._series @ leading
        self._add(block)

    def rounding(self, variances: Array) -> Array:
        return self.values[0] / self.values[: len(variances)]

    def refresh(self) -> None:
        self._restart(self.modes(self._width))

    def modes(self, count: int) -> Array:
        return self._basis @ self._eigenvectors[:, :count]

    def _restart(self, block: Array) -> None:
        self._basis = np.empty((len(block), 0))
        self._images = np.empty((len(block), 0))
        self._series = np.empty((self._panel.source.n_rows, 0))
        self._add(block)

    def _times_l(self, block: Array) -> tuple[Array, Array]:
        """Y B and L B = sum_k S(k) (S(k).T B), for maps B that are orthogonal to the deflation."""
        pairs = self._pairs
        lags = pairs.lagged or [pairs.same]
        series, images = self._panel.there_and_back(block, lags, to_earlier_rows)
        if pairs.lagged:
            images = project_out(images, self._deflation)
            _, images = self._panel.there_and_back(images, lags, to_later_rows)
        return series, project_out(images, self._deflation)

    def _add(self, block: Array) -> None:
        """Extend V, and find its Ritz pairs."""
        series, images = self._times_l(block)
        self._basis = np.hstack([self._basis, block])
        self._images = np.hstack([self._images, images])
        self._series = np.hstack([self._series, series])
        projected = self._basis.T @ self._images
        values, eigenvectors = np.linalg.eigh((projected + projected.T) / 2)
        self.values = values[::-1][: self._width]
        self._eigenvectors = np.ascontiguousarray(eigenvectors[:, ::-1])
        leading = self._eigenvectors[:, : self._width]
        self._residuals = self._images @ leading - self._basis @ (projected @ leading)
        self.errors = lengths(self._residuals)
        self.series = self._series @ leading
