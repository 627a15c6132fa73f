"""The search among maps: block Krylov with thick restarts, for data that is read by rows."""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import lengths, orthonormal, project_out
from xrfactor._linalg.pairs import Pairs, to_earlier_rows, to_later_rows
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.subspace import BASIS_BYTES


def krylov_size(n_cells: int, width: int) -> int:
    """How many maps are kept before a restart."""
    return int(np.clip(BASIS_BYTES // (16 * n_cells), 3 * width, max(6 * width, 60)))


class KrylovSearch:
    """Holds orthonormal maps, L times them, and their series. A mode's coordinates are its map."""

    errors: Array
    _basis: Array
    _images: Array
    _series: Array
    _axes: Array  # of the Ritz vectors, in the basis
    _residuals: Array

    def __init__(
        self, panel: Panel, pairs: Pairs, width: int, deflation: Array | None, seed: int
    ) -> None:
        self._panel, self._pairs, self._width, self._without = panel, pairs, width, deflation
        start = np.random.default_rng(seed).standard_normal((len(panel.scale), width))
        self._restart(orthonormal(start * panel.active[:, None], deflation))

    def refine(self, pending: Array) -> None:
        block = orthonormal(self._residuals[:, pending], self._without, self._basis)
        if not block.size:  # the basis holds an invariant subspace
            self.errors = np.where(pending, 0, self.errors)
            return
        size = krylov_size(len(block), self._width)
        if self._basis.shape[1] + block.shape[1] > size:
            keep = self._axes[:, : max(self._width, size // 2)]
            self._basis, self._images = self._basis @ keep, self._images @ keep
            self._series = self._series @ keep
        self._add(block)

    def rounding(self, variances: Array) -> Array:
        return self.values[0] / self.values[: len(variances)]

    def refresh(self) -> None:
        self._restart(self.modes(self._width))

    def modes(self, count: int) -> Array:
        return self._basis @ self._axes[:, :count]

    def _restart(self, block: Array) -> None:
        self._basis = self._images = np.empty((len(block), 0))
        self._series = np.empty((self._panel.source.n_rows, 0))
        self._add(block)

    def _add(self, block: Array) -> None:
        panel, pairs = self._panel, self._pairs
        series, images = panel.there_and_back(block, pairs.lagged or [pairs.same], to_earlier_rows)
        if pairs.lagged:
            images = panel.there_and_back(
                project_out(images, self._without), pairs.lagged, to_later_rows
            )[1]
        self._basis = np.hstack([self._basis, block])
        self._images = np.hstack([self._images, project_out(images, self._without)])
        self._series = np.hstack([self._series, series])
        small = self._basis.T @ self._images
        values, axes = np.linalg.eigh((small + small.T) / 2)
        self.values, self._axes = values[::-1][: self._width], np.ascontiguousarray(axes[:, ::-1])
        leading = self._axes[:, : self._width]
        self._residuals = self._images @ leading - self._basis @ (small @ leading)
        self.errors, self.series = lengths(self._residuals), self._series @ leading
