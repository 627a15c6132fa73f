"""Ridge regressions of residuals on their neighbours', for one band of cells at a time.

With e a cell's residuals and N its neighbours', over the rows that the cell has:

    c = inv(N.T N + R) (N.T e + R c0),      R = diag(penalty * j**2 * var(e - N c)).

The prior mean c0 is 0, or comes from a kernel of `pooling.py`. Each fold is predicted by the c of
its training rows. All of it follows from the products of V = (e, N), which `refits.py` frees of the
fold.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import side_by_side
from xrfactor._passes.adjusted import GapFill
from xrfactor._statistics.noise.pooling import Kernel, distances_within
from xrfactor._statistics.noise.refits import LEAST_DOF, Refits, Refitted
from xrfactor._statistics.residuals import LEAST_NOISE

_BATCH_VALUES = 2**19  # gathered at a time, so that they stay in the processor's cache
_SWEPT_VALUES = 2**16  # turned into residuals at a time: several sweeps stay in the nearest cache
_TARGETS = 256  # solved together, which spreads numpy's overhead
CLOSE_TARGETS = 64  # share most of their neighbours, so one product of all those cells serves them
_DENSE_GAIN = 3  # how much faster that one product runs, for each entry, than many small ones
_LIVELIER = 9  # times the variance of a cell; a livelier neighbour gets less than its pooled weight
_RIDGE_ROUNDS = 3  # the ridge depends on the fit, and settles quickly


class Regressions(NamedTuple):
    """Each cell's regression. The sums are (cells, folds), in the square of the cell's unit."""

    coefficients: Array  # c, (cells, slots)
    errors: Array  # sum w (e - N c)**2, held out
    fitted_errors: Array  # (cells, 1): the same in sample, over the whole record
    squares: Array  # sum w e**2, held out
    counts: Array  # sum w
    dof: Array  # (cells, 1): of e, over the whole record
    pooled_share: Array  # (cells, 1): of the variance, that c0 should leave; 1 without a kernel

    @staticmethod
    def layout(n_slots: int, n_folds: int) -> dict[str, slice]:
        """The place of each part in `np.hstack(self)`."""
        return side_by_side(
            coefficients=n_slots,
            errors=n_folds,
            fitted_errors=1,
            squares=n_folds,
            counts=n_folds,
            dof=1,
            pooled_share=1,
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
    positions: Array
    groups: Array  # (targets, 1 + slots) positions among the cells: the target, its neighbours

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        """sqrt(w) e / unit, and its gaps. Both are (cells + 1, present rows), and end in zeros."""
        residuals = np.zeros((len(values) + 1, len(self.series)))  # the last is for empty slots
        gaps = np.zeros(residuals.shape, bool)
        roots = np.sqrt(self.refits.weights)
        is_weighted = np.ptp(roots) > 0
        count = max(1, _SWEPT_VALUES // len(self.series))
        for start in range(0, len(values), count):
            cells = slice(start, min(start + count, len(values)))
            own = residuals[cells]
            own[:] = values[cells] if self.present.all() else values[cells, self.present]
            if self.fill is not None and np.isnan(own, out=gaps[cells]).any():
                np.copyto(
                    own, self.fill.coefficients[cells] @ self.fill.scores.T, where=gaps[cells]
                )
            own -= self.slopes[cells] @ self.series.T
            own *= 1 / self.unit[cells, None]
            if is_weighted:
                own *= roots
        return residuals, gaps

    def _squares_by_block(self, rows: Array) -> Array:
        """The products, (groups, blocks, k, k), of residuals (groups, k, present rows)."""
        blocks = self.refits.blocks
        out = np.empty((len(rows), len(blocks), rows.shape[1], rows.shape[1]))
        for i, block in enumerate(blocks):
            np.matmul(rows[..., block], rows[..., block].swapaxes(1, 2), out=out[:, i])
        return out

    def _batches(self, count: int) -> Iterable[slice]:
        size = max(1, _BATCH_VALUES // (self.groups.shape[1] * len(self.series)))
        return (slice(first, first + size) for first in range(0, count, size))

    def _without_gaps(self, residuals: Array, on_terms: Array, groups: Array) -> Refitted:
        """The refits of close targets. `on_terms` is each cell's V.T G, (cells, blocks, terms)."""

        def refitted(sets: Array) -> Refitted:
            parts = [self._squares_by_block(residuals[sets[b]]) for b in self._batches(len(sets))]
            squares = parts[0] if len(parts) == 1 else np.concatenate(parts)
            cross = on_terms[sets].swapaxes(1, 2)
            return self.refits.products(squares, cross, self.refits.complete)

        cells, places = np.unique(groups, return_inverse=True)
        if len(cells) ** 2 >= _DENSE_GAIN * groups.size * groups.shape[1]:
            return refitted(groups)
        return refitted(cells[None]).among(places.reshape(groups.shape))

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
        has_gaps = np.take(gaps.any(1), self.groups[:, 0])
        on_terms = self.refits.by_block(residuals, self.refits.terms)
        for targets in _in_batches(np.flatnonzero(~has_gaps), CLOSE_TARGETS):
            yield targets, self._without_gaps(residuals, on_terms, self.groups[targets])
        for targets in _in_batches(np.flatnonzero(has_gaps), _TARGETS):
            groups = self.groups[targets]
            yield targets, self._with_gaps(residuals, groups, ~gaps[groups[:, 0]])


def _in_batches(targets: Array, size: int) -> Iterable[Array]:
    return (targets[start : start + size] for start in range(0, len(targets), size))


def _solve(products: Array, ridge: Array, prior: Array) -> Array:
    """c, from the products of (e, N)."""
    matrix = products[..., 1:, 1:].copy()
    np.einsum("...ii->...i", matrix)[...] += ridge
    return np.linalg.solve(matrix, products[..., 1:, :1] + (ridge * prior)[..., None])[..., 0]


def _squared_errors(products: Array, coefficients: Array) -> Array:
    """|e - N c|**2, from the same products."""
    contrast = np.concatenate([np.full((*coefficients.shape[:-1], 1), -1.0), coefficients], axis=-1)
    return (contrast[..., None, :] @ products @ contrast[..., None])[..., 0, 0]


def _regress(products: Refitted, penalty: float, prior: Array, pooled_share: Array) -> Regressions:
    """c from all the rows, and each fold's errors under the c of its training rows."""
    total = products.training[:, 0]
    dof = products.dof[:, :1]
    count = np.maximum(dof, LEAST_DOF)
    variances = np.maximum(np.einsum("ijj->ij", total) / count, LEAST_NOISE)
    of_target = variances[:, :1]
    of_neighbours = variances[:, 1:]
    # No large coefficient on a calm neighbour, nor more than a calm cell needs on a lively one.
    shape = np.arange(1, total.shape[1]) ** 2 * np.maximum(of_neighbours / of_target, 1)
    prior = prior * np.sqrt(np.minimum(_LIVELIER * of_target / of_neighbours, 1))
    left = of_target
    for _ in range(_RIDGE_ROUNDS):  # the better the fit, the less the prior counts
        ridge = penalty * shape * left + LEAST_NOISE * count * of_neighbours
        coefficients = _solve(total, ridge, prior)
        squares = total[:, 0, 0] - (coefficients * total[:, 0, 1:]).sum(1)
        squares -= (ridge * prior * (coefficients - prior)).sum(1)
        left = np.maximum(squares[:, None] / count, 0)
    trained = coefficients[:, None]
    if products.training.shape[1] > 1:
        trained = _solve(products.training[:, 1:], ridge[:, None], prior[:, None])
    held_out = products.held_out
    errors = _squared_errors(held_out, trained)
    least = LEAST_NOISE * of_target * products.counts
    return Regressions(
        coefficients=coefficients,
        errors=np.maximum(errors, least),
        fitted_errors=np.maximum(_squared_errors(total, coefficients), least.sum(1))[:, None],
        squares=np.maximum(held_out[..., 0, 0], least),
        counts=products.counts,
        dof=dof,
        pooled_share=pooled_share[:, None],
    )


def regress_band(
    penalties: Sequence[float],
    kernel: Kernel | None,
    band: Band,
    values: Array,
) -> Array:
    """Each target's `Regressions` under each penalty, side by side."""
    n_slots = band.groups.shape[1] - 1
    width = Regressions.layout(n_slots, len(band.refits.folds))["all"].stop
    out = np.empty((len(band.groups), len(penalties) * width))
    for targets, products in band.products(values):
        prior = np.zeros((len(targets), n_slots)), np.ones(len(targets))
        if kernel is not None:
            prior = kernel.kriged(distances_within(band.positions, band.groups[targets]))
        found = [_regress(products, each, *prior) for each in penalties]
        out[targets] = np.hstack([np.hstack(each) for each in found])
    return out


def score_kernels(kernels: Sequence[Kernel], band: Band, values: Array) -> Array:
    """dof log |e - N c0|**2, (targets, kernels): -2 log-likelihood plus a constant."""
    out = np.empty((len(band.groups), len(kernels)))
    for targets, products in band.products(values):
        distances = distances_within(band.positions, band.groups[targets])
        for i, kernel in enumerate(kernels):
            squares = _squared_errors(products.training[:, 0], kernel.kriged(distances)[0])
            out[targets, i] = products.dof[:, 0] * np.log(np.maximum(squares, LEAST_NOISE))
    return out
