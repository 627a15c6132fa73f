"""Ridge regressions of residuals on their neighbours', for one band of cells at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import orthonormal
from xrfactor._statistics.residuals import LEAST_NOISE

_BATCH_VALUES = 2**19
_TARGETS = 256  # solved together
_RIDGE_ROUNDS = 3


class Regressions(NamedTuple):
    """Of each cell, with the sums of squares by fold in units of its `unit`."""

    coefficients: Array
    errors: Array  # held out
    squares: Array  # of the residual itself
    counts: Array


@dataclass(frozen=True, eq=False)
class Band:
    """Turns the values of some cells into the products of each target with its neighbours."""

    present: Array
    design: Array  # the panel's
    folds: list[slice]
    series: Array  # (present rows, 1 + factors)
    slopes: Array
    fill: tuple[Array, Array] | None
    unit: Array
    groups: Array  # (targets, 1 + slots) positions among the cells: the target, its neighbours

    def products(self, values: Array) -> Iterable[tuple[Array, Array, Array]]:
        """For batches of targets: (targets, group, group) products, each fold's part, counts."""
        residuals = np.zeros((len(values) + 1, len(self.series)))  # the last is for empty slots
        residuals[:-1] = values if self.present.all() else values[:, self.present]
        gaps = np.isnan(residuals)
        if gaps.any() and self.fill is not None:
            np.copyto(residuals[:-1], self.fill[1] @ self.fill[0].T, where=gaps[:-1])
        residuals[:-1] -= self.slopes @ self.series.T
        residuals[:-1] /= self.unit[:, None]
        residuals *= self.design[:, 0]
        folds, width = self.folds, self.groups.shape[1]
        step = max(1, min(_BATCH_VALUES // (width * len(self.series)), _TARGETS))
        for start in range(0, len(self.groups), _TARGETS):
            targets = self.groups[start : start + _TARGETS]
            products = np.empty((len(targets), len(folds), width, width))
            seen = ~gaps[targets[:, 0]]
            for first in range(0, len(targets), step):
                batch = slice(first, first + step)
                own = residuals[targets[batch]]
                if not seen[batch].all():
                    own *= seen[batch, None]
                for i, fold in enumerate(folds):
                    products[batch, i] = own[..., fold] @ own[..., fold].swapaxes(1, 2)
            total, weights = products.sum(1), self.design[:, 0] ** 2
            if self.design.shape[1] > 1:
                products += self._borrowed(residuals, targets, seen)
            yield total, products, np.stack([seen[:, each] @ weights[each] for each in folds], 1)

    def _borrowed(self, residuals: Array, targets: Array, seen: Array) -> Array:
        """What the other folds hold of each fold, through the cycle or trend fitted to them all."""
        axes = []
        for fold in self.folds:
            others = self.design.copy()
            others[fold] = 0
            axes.append(orthonormal(others))
        out = np.empty((len(targets), len(axes), targets.shape[1], targets.shape[1]))
        for row, group, rows in zip(out, targets, seen, strict=True):
            own = residuals[group] * rows
            row[:] = [(along := own @ each) @ along.T for each in axes]
        return out


def _solve(products: Array, ridge: Array) -> Array:
    matrix = products[..., 1:, 1:].copy()
    np.einsum("...ii->...i", matrix)[...] += ridge
    return np.linalg.solve(matrix, products[..., 1:, :1])[..., 0]


def _regress(total: Array, products: Array, counts: Array, penalty: float) -> Array:
    """The parts of `Regressions` side by side."""
    count = counts.sum(1, keepdims=True)
    variances = np.maximum(np.einsum("ijj->ij", total) / count, LEAST_NOISE)
    # No large coefficient on a calm neighbour, nor more than a calm cell needs on a lively one.
    shape = np.arange(1, total.shape[1]) ** 2 * np.maximum(variances[:, 1:] / variances[:, :1], 1)
    variance = variances[:, :1]
    for _ in range(_RIDGE_ROUNDS):  # the better the fit, the less the prior counts
        ridge = penalty * shape * variance + LEAST_NOISE * count * variances[:, 1:]
        coefficients = _solve(total, ridge)
        left = total[:, 0, 0] - (coefficients * total[:, 0, 1:]).sum(1)
        variance = np.maximum(left[:, None] / count, 0)
    held = _solve(total[:, None] - products, ridge[:, None])
    weights = np.concatenate([np.full((*held.shape[:2], 1), -1.0), held], axis=2)
    errors = np.einsum("ijk,ijk->ij", weights, np.einsum("ijkl,ijl->ijk", products, weights))
    floor = LEAST_NOISE * variances[:, :1] * counts
    return np.hstack([coefficients, np.maximum(errors, floor), products[..., 0, 0], counts])


def regress_band(band: Band, penalties: Sequence[float], values: Array) -> Array:
    return np.vstack(
        [np.hstack([_regress(*sums, each) for each in penalties]) for sums in band.products(values)]
    )
