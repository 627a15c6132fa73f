"""Ridge regressions of residuals on their neighbours', for one band of cells at a time.

With e a cell's residuals and N its neighbours', over the rows that the cell has:

    c = inv(N.T N + diag(ridge)) N.T e,     ridge[j] = penalty * j**2 * var(e - N c).

Each fold is predicted by the c of its training rows. All of it follows from the products of
V = (e, N), which `refits.py` frees of the fold.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import side_by_side
from xrfactor._passes.adjusted import GapFill
from xrfactor._statistics.noise.refits import LEAST_DOF, Refits, Refitted
from xrfactor._statistics.residuals import LEAST_NOISE

_BATCH_VALUES = 2**19  # gathered at a time, so that they stay in the processor's cache
_SWEPT_VALUES = 2**16  # turned into residuals at a time: several sweeps stay in the nearest cache
_TARGETS = 256  # solved together, which spreads numpy's overhead
CLOSE_TARGETS = 32  # share most of their neighbours, so one product of all those cells serves them
_DENSE_GAIN = 3  # how much faster that one product runs, for each entry, than many small ones
_RIDGE_ROUNDS = 3  # the ridge depends on the fit, and settles quickly


class Regressions(NamedTuple):
    """Each cell's regression. The sums are (cells, folds), in the square of the cell's unit."""

    coefficients: Array  # c, (cells, slots)
    errors: Array  # sum w (e - N c)**2, held out
    squares: Array  # sum w e**2, held out
    counts: Array  # sum w
    dof: Array  # (cells, 1): of e, over the whole record

    @staticmethod
    def layout(n_slots: int, n_folds: int) -> dict[str, slice]:
        """The place of each part in `np.hstack(self)`."""
        return side_by_side(
            coefficients=n_slots, errors=n_folds, squares=n_folds, counts=n_folds, dof=1
        )

    @classmethod
    def unpacked(cls, packed: Array, at: dict[str, slice]) -> "Regressions":
        return cls(**{name: packed[:, at[name]] for name in cls._fields})


@dataclass(frozen=True, eq=False)
class Band:
    """Turns the values of some cells into the products of each target with its neighbours."""

    present: Array
    refits: Refits
    series: Array  # (present rows, 1 + factors)
    slopes: Array  # of the cells on those
    fill: GapFill | None
    unit: Array
    groups: Array  # (targets, 1 + slots) positions among the cells: the target, its neighbours

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        """sqrt(w) e / unit, and its gaps. Both are (cells + 1, present rows), and end in zeros."""
        residuals = np.zeros((len(values) + 1, len(self.series)))  # the last is for empty slots
        gaps = np.zeros(residuals.shape, bool)
        roots = np.sqrt(self.refits.weights)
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

    def _squares_by_block(self, rows: Array) -> Array:
        """The products, (..., blocks, k, k), of residuals (..., k, present rows)."""
        parts = (rows[..., block] for block in self.refits.blocks)
        return np.stack([each @ each.swapaxes(-1, -2) for each in parts], axis=-3)

    def _batches(self, count: int) -> Iterable[slice]:
        size = max(1, _BATCH_VALUES // (self.groups.shape[1] * len(self.series)))
        return (slice(first, first + size) for first in range(0, count, size))

    def _close_target_products(self, residuals: Array, groups: Array) -> Array:
        """V.T V of targets without gaps, (targets, blocks, 1 + slots, 1 + slots)."""
        cells, places = np.unique(groups, return_inverse=True)
        if len(cells) ** 2 >= _DENSE_GAIN * groups.size * groups.shape[1]:
            batches = self._batches(len(groups))
            return np.concatenate([self._squares_by_block(residuals[groups[b]]) for b in batches])
        places = places.reshape(groups.shape)
        pairs = places[:, :, None] * len(cells) + places[:, None]
        of_all = self._squares_by_block(residuals[cells]).reshape(len(self.refits.blocks), -1)
        return of_all.take(pairs, axis=1).swapaxes(0, 1)

    def _without_gaps(self, residuals: Array, on_terms: Array, groups: Array) -> Refitted:
        """`on_terms` is each cell's V.T G, (cells, blocks, terms)."""
        parts = np.split(groups, range(CLOSE_TARGETS, len(groups), CLOSE_TARGETS))
        squares = np.concatenate([self._close_target_products(residuals, each) for each in parts])
        cross = on_terms[groups].swapaxes(1, 2)
        return self.refits.products(squares, cross, self.refits.complete)

    def _with_gaps(self, residuals: Array, groups: Array, seen: Array) -> Refitted:
        """The refits over the rows that each target has."""
        squares = []
        cross = []
        for batch in self._batches(len(groups)):
            own = residuals[groups[batch]]
            own *= seen[batch, None]
            squares.append(self._squares_by_block(own))
            cross.append(self.refits.by_block(own, self.refits.terms))
        sums = self.refits.term_sums(seen)
        return self.refits.products(np.concatenate(squares), np.concatenate(cross), sums)

    def products(self, values: Array) -> Iterable[tuple[Array, Refitted]]:
        """Batches of targets and their products, from values (cells, rows).

        Only the neighbours' gaps are filled.
        """
        residuals, gaps = self._residuals(values)
        has_gaps = gaps[self.groups[:, 0]].any(1)
        on_terms = self.refits.by_block(residuals, self.refits.terms)
        for targets in _in_batches(np.flatnonzero(~has_gaps)):
            yield targets, self._without_gaps(residuals, on_terms, self.groups[targets])
        for targets in _in_batches(np.flatnonzero(has_gaps)):
            groups = self.groups[targets]
            yield targets, self._with_gaps(residuals, groups, ~gaps[groups[:, 0]])


def _in_batches(targets: Array) -> Iterable[Array]:
    return (targets[start : start + _TARGETS] for start in range(0, len(targets), _TARGETS))


def _solve(products: Array, ridge: Array) -> Array:
    """c, from the products of (e, N)."""
    matrix = products[..., 1:, 1:].copy()
    np.einsum("...ii->...i", matrix)[...] += ridge
    return np.linalg.solve(matrix, products[..., 1:, :1])[..., 0]


def _regress(products: Refitted, penalty: float) -> Regressions:
    """c from all the rows, and each fold's errors under the c of its training rows."""
    total = products.training[:, 0]
    dof = products.dof[:, :1]
    count = np.maximum(dof, LEAST_DOF)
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
    trained = _solve(products.training[:, 1:], ridge[:, None])
    contrast = np.concatenate([np.full((*trained.shape[:2], 1), -1.0), trained], axis=2)
    held_out = products.held_out
    errors = np.einsum("ijk,ijk->ij", contrast, np.einsum("ijkl,ijl->ijk", held_out, contrast))
    least = LEAST_NOISE * of_target * products.counts
    return Regressions(
        coefficients=coefficients,
        errors=np.maximum(errors, least),
        squares=np.maximum(held_out[..., 0, 0], least),
        counts=products.counts,
        dof=dof,
    )


def regress_band(band: Band, penalties: Sequence[float], values: Array) -> Array:
    """Each target's `Regressions` under each penalty, side by side."""
    width = Regressions.layout(band.groups.shape[1] - 1, len(band.refits.folds))["all"].stop
    out = np.empty((len(band.groups), len(penalties) * width))
    for targets, products in band.products(values):
        out[targets] = np.hstack([np.hstack(_regress(products, each)) for each in penalties])
    return out
