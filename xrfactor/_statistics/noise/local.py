"""Noise that is correlated between neighbours, by the approximation of Vecchia (1988).

    y[i] = b[i] @ x + e[i],         e[i] = sum_j c[i, j] e[neighbour j of i] + u[i]

b is each cell's regression on the factors, and the u are independent. The cells are put in a random
order, so that the early ones carry the large scales (Guinness 2018), and a cell's neighbours are
the nearest before it. c[i, j] has a prior of std about 1 / j. The prior's width, and the variance
of each u, are chosen by their errors on folds of time that neither b nor c has seen (`refits.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._linalg.dense import orthonormal, project_out
from xrfactor._linalg.panel import Panel
from xrfactor._passes.gather import Job, load_cells, run_jobs
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise import validation
from xrfactor._statistics.noise.local_gaps import short_records_last, through_gaps
from xrfactor._statistics.noise.neighbours import (
    bands,
    in_clusters,
    nearest_earlier,
    reading_order,
    with_neighbours,
)
from xrfactor._statistics.noise.refits import Refits
from xrfactor._statistics.noise.ridge import CLOSE_TARGETS, Band, Regressions, regress_band
from xrfactor._statistics.residuals import FEWEST_SPARE, LEAST_NOISE, regression_slopes
from xrfactor._statistics.settings import Geometry

_BAND_VALUES = 2**23  # that are read at a time: 64 MiB
_SMALLEST_BAND = 512  # cells; a smaller band would be mostly neighbours
_FEWEST_BANDS = 8  # of a large grid: a few for each thread
_SMALLEST_SHARED_BAND = 2048  # cells; no band is cut smaller just to keep threads busy
_TRIAL_CELLS = 256  # enough to choose one penalty
# From nearly diagonal, which wins where the folds cannot tell, to nearly free.
_PENALTIES = (300.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
_PENALTY_TIMES_DOF = 3  # at least; with less, few rows are fitted exactly, whatever the penalty
_FEW_CELLS = 2048  # on no more, neighbours by correlation are cheap enough to try as well
_FEWEST_COMPARED = 64  # cells whose residuals define those correlations
_MANY_COMPONENTS = 128  # that place a cell by its correlations, among few cells
_FEW_COMPONENTS = 8  # among many, where a tree finds neighbours only in few dimensions
_CLOSEST = 4  # neighbours whose errors say something of a cell's own: one ring of a square grid
_STORM = 4  # times the median fold's variance; a lower limit hid the drift of real records
_LAST_FOLD = slice(-1, None)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """e: what is left of each cell after its own regression on the factors."""

    fitted: Fitted
    slopes: Array  # on a constant and the factors
    unit: Array  # (cells,): what e is divided by, so that neighbours are of a size

    @property
    def panel(self) -> Panel:
        return self.fitted.panel

    @property
    def series(self) -> Array:
        """(1, x[t]) in the present rows."""
        factors = self.panel.unweighted(self.fitted.modes.factors)[self.panel.moments.present]
        return np.column_stack([np.ones(len(factors)), factors])

    @cached_property
    def refits(self) -> Refits:
        present = self.panel.moments.present
        terms = np.hstack([self.panel.design, self.fitted.modes.factors[present]])
        return Refits(orthonormal(terms), self.panel.weights[present])

    @property
    def band_size(self) -> int:
        source = self.panel.source
        size = _BAND_VALUES // source.n_rows
        if source.is_held:  # more bands then cost no more reads, and keep all the threads busy
            size = min(size, max(source.n_cells // _FEWEST_BANDS, _SMALLEST_SHARED_BAND))
        return max(size, _SMALLEST_BAND)

    def regress(
        self, targets: list[Array], neighbours: Array, penalties: Sequence[float]
    ) -> list[Regressions]:
        """The regressions of the cells of these bands, in their order, for each penalty."""
        data = self.panel.data
        present = self.panel.moments.present
        series = self.series
        at = Regressions.layout(neighbours.shape[1], len(self.refits.folds))

        def job(own: Array) -> Job:
            cells = with_neighbours(own, neighbours)
            groups = np.c_[own, neighbours[own]]
            band = Band(
                present=present,
                refits=self.refits,
                series=series,
                slopes=self.slopes[cells],
                fill=data.fill and data.fill.part(present, cells),
                unit=self.unit[cells],
                groups=np.where(groups < 0, -1, np.searchsorted(cells, groups)).astype(np.int32),
            )
            shape = len(own), len(penalties) * at["all"].stop
            return Job(cells, partial(regress_band, band, penalties), shape)

        found = np.vstack(list(run_jobs(data, map(job, targets))))
        return [Regressions.unpacked(each, at) for each in np.hsplit(found, len(penalties))]

    def likeness(self, cells: Array) -> Array:
        """Positions, (cells, k), at which correlated cells are close. The last fold has no part.

        A position is the cell's products with the principal components of a sample's residuals,
        at length 1.
        """
        panel = self.panel
        rows = np.flatnonzero(panel.moments.present)
        training = slice(self.refits.folds[-1].start)
        roots = panel.root_weights[rows, None]
        n_compared = np.clip(_BAND_VALUES // len(rows), _FEWEST_COMPARED, _FEW_CELLS // 2)
        sample = np.sort(cells[:n_compared])
        series = self.series
        values = load_cells(panel.data, sample)[rows] - series @ self.slopes[sample].T
        values = np.nan_to_num(values * roots)[training]
        values = project_out(values, np.linalg.qr((series * roots)[training])[0])
        values /= np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
        count = _MANY_COMPONENTS if len(cells) <= 2 * _FEW_CELLS else _FEW_COMPONENTS
        components, singular_values, _ = np.linalg.svd(values, full_matrices=False)
        components = (components * np.sqrt(singular_values))[:, :count]  # faint ones are chance
        weights = np.zeros((panel.data.n_rows, components.shape[1]))
        weights[rows[training]] = components
        positions = panel.transposed_times(weights)[cells]
        lengths = np.linalg.norm(positions, axis=1, keepdims=True)
        return positions / np.where(lengths > 0, lengths, 1)


class _Choice(NamedTuple):
    """A way to find neighbours, and how well it did."""

    positions: Array
    neighbours: Array  # (cells, slots) cell numbers; -1 in a slot that is not used
    penalty: float
    last_loss: float  # on the last fold
    validation_folds: slice  # those that had no part in the choice of neighbours


def _loss(found: Regressions, folds: slice) -> float:
    """sum_i n[i] log(held-out variance of u[i]), which is -2 log-likelihood plus a constant."""
    errors = found.errors[:, folds].sum(1)
    counts = found.counts[:, folds].sum(1)
    return float(counts @ np.log(np.where(counts > 0, errors, 1) / np.where(counts > 0, counts, 1)))


def _try(residuals: _Residuals, ordered: Array, positions: Array, folds: slice) -> _Choice:
    """Find the neighbours, and on a sample of the cells the best penalty for these folds."""
    places = nearest_earlier(positions)
    neighbours = np.full((len(residuals.unit), places.shape[1]), -1, np.int32)
    neighbours[ordered] = np.where(places < 0, -1, ordered[places])
    sample = np.sort(ordered[:: max(1, len(ordered) // _TRIAL_CELLS)])
    targets = list(bands(sample, neighbours, residuals.band_size))
    dof = residuals.refits.complete.dof[0, 1:].mean()
    penalties = [each for each in _PENALTIES if each * dof >= _PENALTY_TIMES_DOF] or _PENALTIES[:1]
    found = residuals.regress(targets, neighbours, penalties)
    best = int(np.argmin([_loss(each, folds) for each in found]))
    return _Choice(positions, neighbours, penalties[best], _loss(found[best], _LAST_FOLD), folds)


def _choose(residuals: _Residuals, ordered: Array, geometry: Geometry) -> _Choice:
    """Neighbours by place or, where places may mean little, by correlation if that does better."""
    choices = [_try(residuals, ordered, geometry.positions()[ordered], slice(None))]
    n_cells = geometry.patches_of or len(ordered)
    if not geometry.is_on_sphere and (n_cells <= _FEW_CELLS or geometry.is_a_list):
        choices.append(_try(residuals, ordered, residuals.likeness(ordered), _LAST_FOLD))
    return min(choices, key=lambda choice: choice.last_loss)


def _regress_all(
    residuals: _Residuals, targets: list[Array], ordered: Array, choice: _Choice
) -> Regressions:
    """Regress the `targets`, in their order. In each band, close cells are taken together."""
    place = np.zeros(len(residuals.unit), int)
    place[ordered] = np.arange(len(ordered))
    clustered = [
        band[in_clusters(choice.positions[place[band]], CLOSE_TARGETS)] for band in targets
    ]
    (found,) = residuals.regress(clustered, choice.neighbours, [choice.penalty])
    place[np.concatenate(clustered)] = np.arange(len(ordered))
    return Regressions(*(each[place[np.concatenate(targets)]] for each in found))


def _without_storms(found: Regressions) -> Regressions:
    """The regressions with each fold scaled down to at most four times the median fold.

    A fold's level is the mean over the cells of its mean square, over the cell's in all the folds.
    """
    share_of_errors = found.errors / found.errors.sum(1, keepdims=True)
    share_of_counts = found.counts / found.counts.sum(1, keepdims=True)
    levels = share_of_errors.sum(0) / np.maximum(share_of_counts.sum(0), np.finfo(float).tiny)
    limit = _STORM * np.median(levels[levels > 0])
    kept = limit / np.maximum(levels, limit)
    return found._replace(errors=found.errors * kept, squares=found.squares * kept)


def _innovation_variances(found: Regressions, near: Array, variable: Array, folds: slice) -> Array:
    """var(u), (cells,), as a weighted sum of four mean squares that were all held out.

        a[0] (the cell's u**2) + a[1] (that of the cells `near`) + a[2] (its variable's) + a[3] e**2

    The last three are floors: a cell that was nearly constant, or that followed its neighbours
    closely, need not stay so. The weights a >= 0 are those under which each of the `folds` is
    likeliest, given the mean squares of the others. A storm in all the cells, such as a crash, is
    in the final mean squares already, and is kept from raising the weights too.

    `near` holds positions among these cells.
    """

    def guesses(sums: Regressions, mean: Callable[[Array, Array], Array]) -> Array:
        own = mean(sums.errors, sums.counts)
        around = sum(own[each] for each in near.T) / near.shape[1]
        of_variable = validation.by_variable(own, variable)
        return np.stack([own, around, of_variable, mean(sums.squares, sums.counts)], axis=-1)

    calm = _without_storms(found)
    from_others = guesses(calm, validation.mean_of_others)
    weights = validation.likeliest_weights(
        from_others[:, folds], calm.errors[:, folds], calm.counts[:, folds]
    )
    variances = guesses(found, lambda sums, counts: sums.sum(1) / counts.sum(1)) @ weights
    return variances + validation.untested_risk(variances, variable)


def _short_record_variances(found: Regressions, variances: Array, noise_around: Array) -> Array:
    """var(u), (cells,), shrunk to a prior s0 where a cell has under ten degrees of freedom.

        (dof var(u) + m s0) / (dof + m),        m = max(10 - dof, 0)

    s0 is the noise variance around the cell, times the share of it that its neighbours left.
    """
    dof = found.dof[:, 0]
    lacking = np.maximum(FEWEST_SPARE - dof, 0)
    prior = noise_around * found.errors.sum(1) / found.squares.sum(1)
    return (dof * variances + lacking * prior) / (dof + lacking)


def _units(fitted: Fitted, noise: Array, cells: Array) -> Array:
    """The std of the noise of each cell's variable, on the cell's own scale; 1 for other cells."""
    panel = fitted.panel
    to_scaled = panel.scale[cells] ** 2
    typical = validation.by_variable(noise[cells] * to_scaled, panel.source.array_of_cell[cells])
    floor = validation.variance_floor(panel, fitted.fold_variances)[cells]
    unit = np.ones(len(noise))
    unit[cells] = np.sqrt(np.maximum(typical / to_scaled, floor))
    return unit


def local_covariance(fitted: Fitted, noise: Array, geometry: Geometry) -> Vecchia:
    """b cov(x) b.T + cov(e). Cells outside the fit keep their `noise`, and have no neighbours."""
    panel = fitted.panel
    n = panel.n_present
    p = len(noise)
    ordered = np.random.default_rng(fitted.settings.seed).permutation(np.flatnonzero(panel.active))
    ordered = short_records_last(fitted, ordered)
    unit = _units(fitted, noise, ordered)
    slopes = regression_slopes(fitted.modes) * panel.moments.varies[:, None]
    residuals = _Residuals(fitted, np.column_stack([panel.moments.mean, slopes]), unit)
    choice = _choose(residuals, ordered, geometry)
    neighbours = choice.neighbours
    targets = reading_order(ordered, choice.positions, neighbours, residuals.band_size)
    found = _regress_all(residuals, targets, ordered, choice)

    cells = np.concatenate(targets)
    place = np.zeros(p, int)
    place[cells] = np.arange(len(cells))
    near = np.c_[cells, neighbours[cells, :_CLOSEST]]
    near = place[np.where(near < 0, cells[:, None], near)]
    # A long record hardly fools the choice of neighbours, so all its folds can validate.
    folds = slice(None) if n >= len(ordered) else choice.validation_folds
    variances = _innovation_variances(found, near, panel.source.array_of_cell[cells], folds)
    noise_around = (noise / unit**2)[cells][near].mean(1)
    variances = _short_record_variances(found, variances, noise_around)
    least = LEAST_NOISE * panel.moments.squares[cells] / n
    diagonal = noise.copy()
    diagonal[cells] = np.maximum(variances * unit[cells] ** 2, least)

    coefficients = np.zeros(neighbours.shape)
    coefficients[cells] = found.coefficients * unit[cells, None] / unit[neighbours[cells]]
    coefficients[neighbours < 0] = 0
    order = np.argsort(np.append(ordered, np.flatnonzero(~panel.active)))
    root = slopes @ np.asarray(np.linalg.qr(fitted.modes.factors, "r")).T / np.sqrt(n)
    model = Vecchia(diagonal, root, neighbours, coefficients, order)
    return through_gaps(fitted, model, residuals.slopes)
