"""Ridge regressions of residuals on their neighbours', for one band of cells at a time.

With e a cell's residuals and N its neighbours', over the rows that the cell has:

    c = inv(N.T N + diag(ridge)) N.T e,     ridge[j] = penalty * j**2 * var(e - N c).

Each fold is predicted by the c of the other folds. All of it follows from the products of (e, N).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import orthonormal, side_by_side
from xrfactor._passes.adjusted import GapFill
from xrfactor._statistics.residuals import LEAST_NOISE

_BATCH_VALUES = 2**19  # gathered at a time, so that they stay in the processor's cache
_SWEPT_VALUES = 2**16  # turned into residuals at a time: several sweeps stay in the nearest cache
_TARGETS = 256  # solved together, which spreads numpy's overhead
CLOSE_TARGETS = 32  # share most of their neighbours, so one product of all those cells serves them
_DENSE_GAIN = 3  # how much faster that one product runs, for each entry, than many small ones
_RIDGE_ROUNDS = 3  # the ridge depends on the fit, and settles quickly


class Regressions(NamedTuple):
    """Of each cell. The sums are (cells, folds), in the square of the cell's unit."""

    coefficients: Array  # c, (cells, slots)
    errors: Array  # sum w (e - N c)**2, held out
    squares: Array  # sum w e**2
    counts: Array  # sum w

    @staticmethod
    def layout(n_slots: int, n_folds: int) -> dict[str, slice]:
        """Where each part lies in `np.hstack(self)`."""
        return side_by_side(coefficients=n_slots, errors=n_folds, squares=n_folds, counts=n_folds)

    @classmethod
    def unpacked(cls, packed: Array, at: dict[str, slice]) -> "Regressions":
        return cls(**{name: packed[:, at[name]] for name in cls._fields})


class _Products(NamedTuple):
    """Of (e, N) for some targets, as square matrices of 1 + slots."""

    total: Array  # (targets, ...)
    by_fold: Array  # (targets, folds, ...)
    counts: Array  # (targets, folds)


@dataclass(frozen=True, eq=False)
class Band:
    """Turns the values of some cells into the products of each target with its neighbours."""

    present: Array
    design: Array  # the panel's, whose first column holds the roots of the rows' weights
    folds: list[slice]
    series: Array  # (present rows, 1 + factors)
    slopes: Array  # of the cells on those
    fill: GapFill | None
    unit: Array
    groups: Array  # (targets, 1 + slots) positions among the cells: the target, its neighbours

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        """sqrt(w) e / unit, and its gaps. Both are (cells + 1, present rows), and end in zeros."""
        residuals = np.zeros((len(values) + 1, len(self.series)))  # the last is for empty slots
        gaps = np.zeros(residuals.shape, bool)
        roots = np.ascontiguousarray(self.design[:, 0])
        count = max(1, _SWEPT_VALUES // len(self.series))
        for start in range(0, len(values), count):
            cells = slice(start, min(start + count, len(values)))
            own = residuals[cells]
            own[:] = values[cells] if self.present.all() else values[cells, self.present]
            np.isnan(own, out=gaps[cells])
            if self.fill is not None and gaps[cells].any():
                np.copyto(
                    own, self.fill.coefficients[cells] @ self.fill.scores.T, where=gaps[cells]
                )
            own -= self.slopes[cells] @ self.series.T
            own /= self.unit[cells, None]
            own *= roots
        return residuals, gaps

    def _by_fold(self, rows: Array) -> Array:
        """From residuals (..., k, present rows) to their products, (..., folds, k, k)."""
        parts = (rows[..., fold] for fold in self.folds)
        return np.stack([each @ each.swapaxes(-1, -2) for each in parts], axis=-3)

    def _of_groups(self, residuals: Array, groups: Array, seen: Array) -> Array:
        """(targets, folds, 1 + slots, 1 + slots), over the rows that each target has."""
        width = groups.shape[1]
        cells, places = np.unique(groups, return_inverse=True)
        if seen.all() and len(cells) ** 2 < _DENSE_GAIN * len(groups) * width**2:
            places = places.reshape(groups.shape)
            pairs = places[:, :, None] * len(cells) + places[:, None]
            of_all = self._by_fold(residuals[cells]).reshape(len(self.folds), -1)
            return of_all.take(pairs, axis=1).swapaxes(0, 1)
        size = max(1, _BATCH_VALUES // (width * len(self.series)))
        parts = []
        for first in range(0, len(groups), size):
            own = residuals[groups[first : first + size]]
            if not (own_seen := seen[first : first + size]).all():
                own *= own_seen[:, None]
            parts.append(self._by_fold(own))
        return np.concatenate(parts)

    def products(self, values: Array) -> Iterable[_Products]:
        """For batches of targets, from values (cells, rows). Only neighbours' gaps are filled."""
        residuals, gaps = self._residuals(values)
        by_row = np.zeros((len(self.series), len(self.folds)))  # each row's weight in each fold
        for i, fold in enumerate(self.folds):
            by_row[fold, i] = self.design[fold, 0] ** 2
        width = self.groups.shape[1]
        if has_baseline := self.design.shape[1] > 1:
            bases = self._bases()
            on_bases = residuals @ bases
        for start in range(0, len(self.groups), _TARGETS):
            groups = self.groups[start : start + _TARGETS]
            by_fold = np.empty((len(groups), len(self.folds), width, width))
            seen = ~gaps[groups[:, 0]]
            for first in range(0, len(groups), CLOSE_TARGETS):
                close = slice(first, first + CLOSE_TARGETS)
                by_fold[close] = self._of_groups(residuals, groups[close], seen[close])
            total = by_fold.sum(1)
            if has_baseline:
                by_fold += _borrowed(residuals, on_bases, bases, groups, seen)
            counts = np.tile(by_row.sum(0), (len(groups), 1))
            has_gaps = ~seen.all(1)
            counts[has_gaps] = seen[has_gaps] @ by_row
            yield _Products(total, by_fold, counts)

    def _bases(self) -> Array:
        """For each fold, the design on the other folds made orthonormal: (folds, rows, terms)."""
        bases = np.zeros((len(self.folds), *self.design.shape))
        for own, fold in zip(bases, self.folds, strict=True):
            others = self.design.copy()
            others[fold] = 0
            basis = orthonormal(others)
            own[:, : basis.shape[1]] = basis
        return bases


def _borrowed(residuals: Array, on_bases: Array, bases: Array, groups: Array, seen: Array) -> Array:
    """What the other folds hold of each fold, through the cycle or trend fitted to them all.

    It is the products of the other folds' projection on their own part of the design. `on_bases`,
    (folds, cells, terms), has those projections over all rows, which serve targets without gaps.
    """
    projected = on_bases[:, groups].swapaxes(0, 1)
    for target in np.flatnonzero(~seen.all(1)):
        projected[target] = (residuals[groups[target]] * seen[target]) @ bases
    return projected @ projected.swapaxes(2, 3)


def _solve(products: Array, ridge: Array) -> Array:
    """c, from the products of (e, N)."""
    matrix = products[..., 1:, 1:].copy()
    np.einsum("...ii->...i", matrix)[...] += ridge
    return np.linalg.solve(matrix, products[..., 1:, :1])[..., 0]


def _regress(products: _Products, penalty: float) -> Regressions:
    """c from all the rows, and each fold's errors under the c of the others."""
    total, by_fold, counts = products
    count = counts.sum(1, keepdims=True)
    variances = np.maximum(np.einsum("ijj->ij", total) / count, LEAST_NOISE)
    of_target = variances[:, :1]
    of_neighbours = variances[:, 1:]
    # No large coefficient on a calm neighbour, nor more than a calm cell needs on a lively one.
    shape = np.arange(1, total.shape[1]) ** 2 * np.maximum(of_neighbours / of_target, 1)
    left = of_target
    for _ in range(_RIDGE_ROUNDS):  # the better the fit, the less the prior counts
        ridge = penalty * shape * left + LEAST_NOISE * count * of_neighbours
        coefficients = _solve(total, ridge)
        squares = total[:, 0, 0] - (coefficients * total[:, 0, 1:]).sum(1)
        left = np.maximum(squares[:, None] / count, 0)
    from_others = _solve(total[:, None] - by_fold, ridge[:, None])
    contrast = np.concatenate([np.full((*from_others.shape[:2], 1), -1.0), from_others], axis=2)
    errors = np.einsum("ijk,ijk->ij", contrast, np.einsum("ijkl,ijl->ijk", by_fold, contrast))
    errors = np.maximum(errors, LEAST_NOISE * of_target * counts)
    return Regressions(coefficients, errors, by_fold[..., 0, 0], counts)


def regress_band(band: Band, penalties: Sequence[float], values: Array) -> Array:
    """For each target, its `Regressions` under each penalty, side by side."""
    rows = []
    for products in band.products(values):
        rows.append(np.hstack([np.hstack(_regress(products, each)) for each in penalties]))
    return np.vstack(rows)
