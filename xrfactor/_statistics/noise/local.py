"""Noise that is correlated between neighbours: each cell's regression on the nearest before it.

The cells are put in a random order, so the early ones carry the large scales. Coefficient j of a
cell has a prior of standard deviation about 1 / j. The prior's width, and each cell's variance,
are chosen by their errors on stretches of time that the regressions did not see.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.pairs import time_blocks
from xrfactor._linalg.panel import Panel
from xrfactor._passes.gather import Job, load_cells, run_jobs
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise import validation
from xrfactor._statistics.noise.neighbours import (
    bands,
    nearest_earlier,
    reading_order,
    with_neighbours,
)
from xrfactor._statistics.noise.ridge import Band, Regressions, regress_band
from xrfactor._statistics.residuals import LEAST_NOISE, regression_slopes
from xrfactor._statistics.settings import Geometry

_BAND_VALUES, _SMALLEST_BAND = 2**23, 512
_TRIAL_CELLS = 256
_PENALTIES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 300.0)
_FEW_CELLS = 2048


@dataclass(frozen=True, eq=False)
class _Residuals:
    """What is left of each cell after its own regression on the factors."""

    fitted: Fitted
    slopes: Array  # on a constant and the factors
    unit: Array

    @property
    def panel(self) -> Panel:
        return self.fitted.solver.panel

    @property
    def series(self) -> Array:
        factors = self.panel.unweighted(self.fitted.modes.factors)[self.panel.moments.present]
        return np.column_stack([np.ones(len(factors)), factors])

    @property
    def folds(self) -> list[slice]:
        return time_blocks(self.panel.weights[self.panel.moments.present], validation.FOLDS)

    @property
    def band_size(self) -> int:
        return max(_SMALLEST_BAND, _BAND_VALUES // self.panel.data.n_rows)

    def regress(
        self, targets: list[Array], neighbours: Array, penalties: Sequence[float]
    ) -> list[Regressions]:
        """For each penalty, the regressions of the cells of these bands, in their order."""
        data, present, series = self.panel.data, self.panel.moments.present, self.series
        design, folds = self.panel.design, self.folds
        slots, n_folds = neighbours.shape[1], len(folds)

        def job(own: Array) -> Job:
            cells, group = with_neighbours(own, neighbours), np.c_[own, neighbours[own]]
            groups = np.where(group < 0, -1, np.searchsorted(cells, group)).astype(np.int32)
            fill = data.fill and data.fill.part(present, cells)
            band = Band(
                present, design, folds, series, self.slopes[cells], fill, self.unit[cells], groups
            )
            shape = len(own), len(penalties) * (slots + 3 * n_folds)
            return Job(cells, partial(regress_band, band, penalties), shape)

        found = np.hsplit(np.vstack(list(run_jobs(data, map(job, targets)))), len(penalties))
        return [Regressions(*np.hsplit(each, slots + n_folds * np.arange(3))) for each in found]

    def likeness(self, cells: Array) -> Array:
        """Positions at which correlated cells are close. The last fold has no part in them."""
        panel, series = self.panel, self.series
        rows = np.flatnonzero(panel.moments.present)
        known, roots = slice(self.folds[-1].start), panel.root_weights[rows, None]
        sample = np.sort(cells[: np.clip(_BAND_VALUES // len(rows), 64, _FEW_CELLS // 2)])
        values = load_cells(panel.data, sample)[rows] - series @ self.slopes[sample].T
        values, series = np.nan_to_num(values * roots)[known], (series * roots)[known]
        values = project_out(values, np.linalg.qr(series)[0])
        values /= np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
        # A tree finds neighbours among many points only in few dimensions.
        count = 128 if len(cells) <= 2 * _FEW_CELLS else 8
        axes, sizes, _ = np.linalg.svd(values, full_matrices=False)
        axes = (axes * np.sqrt(sizes))[:, :count]  # the faint ones are mostly chance
        weights = np.zeros((panel.data.n_rows, axes.shape[1]))
        weights[rows[known]] = axes
        positions = panel.transposed_times(weights)[cells]
        lengths = np.linalg.norm(positions, axis=1, keepdims=True)
        return positions / np.where(lengths > 0, lengths, 1)


class _Choice(NamedTuple):
    """A way to find neighbours, and how well it did."""

    positions: Array
    neighbours: Array
    penalty: float
    last_loss: float  # on the last fold
    validation_folds: slice  # the folds that had no part in the choice of neighbours


def _loss(found: Regressions, folds: slice) -> float:
    errors, counts = found.errors[:, folds].sum(1), found.counts[:, folds].sum(1)
    return float(counts @ np.log(np.where(counts > 0, errors, 1) / np.where(counts > 0, counts, 1)))


def _try(
    residuals: _Residuals, ordered: Array, positions: Array, validation_folds: slice
) -> _Choice:
    """Find the neighbours, and the best penalty on a sample of the cells."""
    places = nearest_earlier(positions)
    neighbours = np.full((len(residuals.unit), places.shape[1]), -1, np.int32)
    neighbours[ordered] = np.where(places < 0, -1, ordered[places])
    sample = np.sort(ordered[:: max(1, len(ordered) // _TRIAL_CELLS)])
    targets = list(bands(sample, neighbours, residuals.band_size))
    found = residuals.regress(targets, neighbours, _PENALTIES)
    best = int(np.argmin([_loss(each, validation_folds) for each in found]))
    last_loss = _loss(found[best], slice(-1, None))
    return _Choice(positions, neighbours, _PENALTIES[best], last_loss, validation_folds)


def _variances(
    found: Regressions, elsewhere: Array, near: Array, variable: Array, validation_folds: slice
) -> Array:
    """A sum of the cell's own error, its neighbours', its variable's, and its whole variance.

    The last three are floors: a cell that was nearly constant, or that followed its neighbours
    closely, need not stay so. `near` holds positions among the cells of `found`.
    """

    def guesses(mean: Callable[[Array], Array]) -> Array:
        own = mean(found.errors)
        around = sum(own[each] for each in near.T) / near.shape[1]
        parts = own, around, validation.by_variable(own, variable), mean(found.squares)
        return np.stack(parts, axis=-1)

    # The mean and slopes carry a lone event into the residuals of every fold; `elsewhere` lacks it.
    held_out = guesses(
        lambda sums: np.minimum(validation.mean_of_others(sums, found.counts), elsewhere)
    )
    weights = validation.likeliest_weights(
        held_out[:, validation_folds],
        found.errors[:, validation_folds],
        found.counts[:, validation_folds],
    )
    variances = guesses(lambda sums: sums.sum(1) / found.counts.sum(1)) @ weights
    return variances + validation.untested_risk(variances, variable)


def local_covariance(fitted: Fitted, noise: Array, geometry: Geometry) -> Vecchia:
    """Cells outside the fit keep their `noise`, and have no neighbours."""
    panel, modes = fitted.solver.panel, fitted.modes
    n, (p, r) = panel.n_present, modes.loadings.shape
    ordered = np.random.default_rng(fitted.settings.seed).permutation(np.flatnonzero(panel.active))
    variable = panel.source.array_of_cell
    fold_variances, unit = fitted.fold_variances, np.ones(p)
    scaled_noise = validation.by_variable((noise * panel.scale**2)[ordered], variable[ordered])
    floor = validation.variance_floor(panel, fold_variances)[ordered]
    unit[ordered] = np.sqrt(np.maximum(scaled_noise / panel.scale[ordered] ** 2, floor))
    slopes = regression_slopes(modes) * panel.moments.varies[:, None]
    residuals = _Residuals(fitted, np.column_stack([panel.moments.mean, slopes]), unit)

    positions = geometry.positions()[ordered]
    choices = [_try(residuals, ordered, positions, slice(None))]
    if not geometry.is_on_sphere and (len(ordered) <= _FEW_CELLS or geometry.is_a_list):
        choices.append(_try(residuals, ordered, residuals.likeness(ordered), slice(-1, None)))
    positions, neighbours, penalty, _, validation_folds = min(
        choices, key=lambda each: each.last_loss
    )
    targets = reading_order(ordered, positions, neighbours, residuals.band_size)
    (found,) = residuals.regress(targets, neighbours, [penalty])
    validation_folds = (
        slice(None) if n >= len(ordered) else validation_folds
    )  # a long record hardly fools the choice

    cells, place = np.concatenate(targets), np.zeros(p, int)
    place[cells] = np.arange(len(cells))
    near = np.c_[cells, neighbours[cells, :4]]
    near = place[np.where(near < 0, cells[:, None], near)]
    # Residuals lack the variance that the mean and slopes took, and new steps add their error.
    inflation = (n + panel.dof_used(r)) / max(n - (r + 1) / panel.efficiency, 1)
    diagonal, coefficients = noise.copy(), np.zeros(neighbours.shape)
    elsewhere = fold_variances.elsewhere[cells] / unit[cells, None] ** 2 * panel.unbiasing
    variances = _variances(found, elsewhere, near, variable[cells], validation_folds)
    least = LEAST_NOISE * panel.moments.squares[cells] / n
    diagonal[cells] = np.maximum(variances * unit[cells] ** 2 * inflation, least)
    coefficients[cells] = found.coefficients * unit[cells, None] / unit[neighbours[cells]]
    coefficients[neighbours < 0] = 0
    order = np.argsort(np.append(ordered, np.flatnonzero(~panel.active)))
    root = slopes @ np.asarray(np.linalg.qr(modes.factors, "r")).T / np.sqrt(n)
    return Vecchia(diagonal, root, neighbours, coefficients, order)
