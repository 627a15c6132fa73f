"""Noise that is correlated between neighbours, by the approximation of Vecchia (1988).

    y[i] = b[i] @ x + e[i],         e[i] = sum_j c[i, j] e[neighbour j of i] + u[i]

b is each cell's regression on the factors, and the u are independent. The cells are put in a random
order, so that the early ones carry the large scales (Guinness 2018), and a cell's neighbours are
the nearest before it. c[i, j] has a prior of std about 1 / j. The prior's width, and the variance
of each u, are chosen by their errors on folds of time that neither b nor c has seen (`refits.py`).
On a short record, that prior may be centred on weights that the whole grid shares (`pooling.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._linalg.dense import orthonormal, project_out
from xrfactor._linalg.panel import Panel
from xrfactor._passes.gather import Job, load_cells, run_jobs
from xrfactor._statistics.noise import validation
from xrfactor._statistics.noise.innovations import innovation_variances, short_record_variances
from xrfactor._statistics.noise.inputs import NoiseInputs
from xrfactor._statistics.noise.local_gaps import (
    short_records_last,
    through_gaps,
    with_single_values,
    without_speckle,
)
from xrfactor._statistics.noise.neighbours import (
    N_NEIGHBOURS,
    bands,
    in_clusters,
    nearest_earlier,
    reading_order,
    with_neighbours,
)
from xrfactor._statistics.noise.pooling import Kernel, kernels
from xrfactor._statistics.noise.refits import Refits
from xrfactor._statistics.noise.ridge import (
    CLOSE_TARGETS,
    Band,
    Regressions,
    regress_band,
    score_kernels,
)
from xrfactor._statistics.residuals import LEAST_NOISE
from xrfactor._statistics.settings import Geometry

_BAND_VALUES = 2**23  # that are read at a time: 64 MiB
_SMALLEST_BAND = 512  # cells; a smaller band would be mostly neighbours
_FEWEST_BANDS = 8  # of a large grid: a few for each thread
_SMALLEST_SHARED_BAND = 2048  # cells; no band is cut smaller just to keep threads busy
_TRIAL_VALUES = 2**18  # enough to choose one penalty
_TRIAL_CELLS = (32, 256)  # at least and at most; each brings twenty neighbours to be read
# From nearly diagonal, which wins where the folds cannot tell, to nearly free.
_PENALTIES = (300.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
_PENALTY_TIMES_DOF = 3  # at least; with less, few rows are fitted exactly, whatever the penalty
_FEW_CELLS = 2048  # on no more, neighbours by correlation are cheap enough to try as well
_FEWEST_COMPARED = 64  # cells whose residuals define those correlations
_MANY_COMPONENTS = 128  # that place a cell by its correlations, among few cells
_FEW_COMPONENTS = 8  # among many, where a tree finds neighbours only in few dimensions
_CLOSEST = 4  # neighbours whose errors say something of a cell's own: one ring of a square grid
_SHORT_RECORD = 100  # values in a cell; with more, pooling gained nothing on real fields
_SLIGHT_OPTIMISM = 1.05  # of the sample, as on over a thousand independent steps
_SLIGHT_IN_A_CELL = 1.25  # and of each of its cells
_LAST_FOLD = slice(-1, None)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """e: what is left of each cell after its own regression on the factors."""

    inputs: NoiseInputs
    slopes: Array  # on a constant and the factors
    unit: Array  # (cells,): what e is divided by, so that neighbours are of a size
    positions: Array  # (cells, axes)
    is_in_sample: bool = False  # as in `Refits`

    @property
    def panel(self) -> Panel:
        return self.inputs.panel

    @property
    def series(self) -> Array:
        """(1, x[t]) in the present rows."""
        factors = self.panel.unweighted(self.inputs.factors)[self.panel.moments.present]
        return np.column_stack([np.ones(len(factors)), factors])

    @cached_property
    def refits(self) -> Refits:
        present = self.panel.moments.present
        terms = np.hstack([self.panel.design, self.inputs.factors[present]])
        return Refits(orthonormal(terms), self.panel.weights[present], self.is_in_sample)

    @property
    def band_size(self) -> int:
        source = self.panel.source
        size = _BAND_VALUES // source.n_rows
        if source.is_held:  # more bands then cost no more reads, and keep all the threads busy
            size = min(size, max(source.n_cells // _FEWEST_BANDS, _SMALLEST_SHARED_BAND))
        return max(size, _SMALLEST_BAND)

    @property
    def is_short(self) -> bool:
        panel = self.panel
        return bool(np.median(self.inputs.n_seen[panel.active]) * panel.efficiency < _SHORT_RECORD)

    def by_band(
        self,
        work: Callable[[Band, Array], Array],
        width: int,
        targets: list[Array],
        neighbours: Array,
    ) -> Array:
        """The work's `width` numbers for the cells of these bands, in their order."""
        data = self.panel.data
        present = self.panel.moments.present
        series = self.series

        def job(own: Array) -> Job:
            cells = with_neighbours(own, neighbours)
            place = np.full(len(self.unit) + 1, -1, np.int32)  # the last stands for empty slots
            place[cells] = np.arange(len(cells))
            band = Band(
                present=present,
                refits=self.refits,
                series=series,
                slopes=self.slopes[cells],
                fill=data.fill and data.fill.part(present, cells),
                unit=self.unit[cells],
                positions=self.positions[cells],
                groups=place[np.c_[own, neighbours[own]]],
            )
            return Job(cells, partial(work, band), (len(own), width))

        return np.vstack(list(run_jobs(data, map(job, targets))))

    def regress(
        self,
        targets: list[Array],
        neighbours: Array,
        penalties: Sequence[float],
        kernel: Kernel | None,
    ) -> list[Regressions]:
        """The regressions of the cells of these bands, for each penalty."""
        at = Regressions.layout(neighbours.shape[1], len(self.refits.folds))
        work = partial(regress_band, penalties, kernel)
        found = self.by_band(work, len(penalties) * at["all"].stop, targets, neighbours)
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
    kernel: Kernel | None
    optimism: float | None  # see `_optimism`
    last_loss: float  # on the last fold
    validation_folds: slice  # those that had no part in the choice of neighbours


def _loss(found: Regressions, folds: slice) -> float:
    """sum_i n[i] log(held-out variance of u[i]), which is -2 log-likelihood plus a constant."""
    errors = found.errors[:, folds].sum(1)
    counts = found.counts[:, folds].sum(1)
    return float(counts @ np.log(np.where(counts > 0, errors, 1) / np.where(counts > 0, counts, 1)))


def _optimism(found: Regressions) -> float | None:
    """The sample's held-out errors over those in sample, if that is so near 1 that it serves all.

    The other cells then need no regression for each fold, which is a third of the work.
    """
    ratios = found.errors.sum(1) / found.fitted_errors[:, 0]
    is_slight = ratios.mean() < _SLIGHT_OPTIMISM and ratios.max() < _SLIGHT_IN_A_CELL
    return float(ratios.mean()) if is_slight else None


def _try(
    residuals: _Residuals, ordered: Array, positions: Array, folds: slice, *, may_pool: bool
) -> _Choice:
    """Find the neighbours, and on a sample of the cells the best prior for these folds."""
    places = nearest_earlier(positions)
    neighbours = np.full((len(residuals.unit), places.shape[1]), -1, np.int32)
    neighbours[ordered] = np.where(places < 0, -1, ordered[places])
    n_tried = int(np.clip(_TRIAL_VALUES // residuals.panel.n_present, *_TRIAL_CELLS))
    sample = np.sort(ordered[:: max(1, len(ordered) // n_tried)])
    targets = list(bands(sample, neighbours, residuals.band_size))
    dof = residuals.refits.complete.dof[0, 1:].mean()
    penalties = [each for each in _PENALTIES if each * dof >= _PENALTY_TIMES_DOF] or _PENALTIES[:1]
    tried: list[Kernel | None] = [None]
    if may_pool and len(ordered) > N_NEIGHBOURS:
        every = kernels(positions)
        scores = residuals.by_band(partial(score_kernels, every), len(every), targets, neighbours)
        tried.append(every[int(scores.sum(0).argmin())])
    trials = [
        (penalty, kernel, found)
        for kernel in tried
        for penalty, found in zip(
            penalties, residuals.regress(targets, neighbours, penalties, kernel), strict=True
        )
    ]
    penalty, kernel, found = min(trials, key=lambda trial: _loss(trial[2], folds))
    return _Choice(
        positions, neighbours, penalty, kernel, _optimism(found), _loss(found, _LAST_FOLD), folds
    )


def _choose(residuals: _Residuals, ordered: Array, geometry: Geometry) -> _Choice:
    """Neighbours by place or, where places may mean little, by correlation if that does better."""
    places = residuals.positions[ordered]
    choices = [_try(residuals, ordered, places, slice(None), may_pool=residuals.is_short)]
    if not geometry.is_on_sphere and (len(ordered) <= _FEW_CELLS or geometry.is_a_list):
        likeness = residuals.likeness(ordered)
        choices.append(_try(residuals, ordered, likeness, _LAST_FOLD, may_pool=False))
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
    residuals = replace(residuals, is_in_sample=choice.optimism is not None)
    (found,) = residuals.regress(clustered, choice.neighbours, [choice.penalty], choice.kernel)
    found = found._replace(errors=found.errors * (choice.optimism or 1))
    place[np.concatenate(clustered)] = np.arange(len(ordered))
    return Regressions(*(each[place[np.concatenate(targets)]] for each in found))


def _units(inputs: NoiseInputs, cells: Array) -> Array:
    """The std of the noise of each cell's variable, on the cell's own scale; 1 for other cells."""
    panel = inputs.panel
    noise = inputs.variance
    to_scaled = panel.scale[cells] ** 2
    typical = validation.by_variable(noise[cells] * to_scaled, panel.source.array_of_cell[cells])
    floor = validation.variance_floor(panel, inputs.fold_variances)[cells]
    unit = np.ones(len(noise))
    unit[cells] = np.sqrt(np.maximum(typical / to_scaled, floor))
    return unit


def local_covariance(inputs: NoiseInputs) -> Vecchia:
    """b cov(x) b.T + cov(e). Cells outside the fit keep their variance, and have no neighbours."""
    panel = inputs.panel
    noise = inputs.variance
    n = panel.n_present
    p = len(noise)
    positions = inputs.geometry.positions()
    by_place = np.lexsort(positions.T)  # so that the way in which a file stores them has no part
    ordered = np.random.default_rng(inputs.seed).permutation(by_place[panel.active[by_place]])
    ordered = short_records_last(inputs, ordered)
    unit = _units(inputs, ordered)
    slopes = inputs.slopes
    with_mean = np.column_stack([panel.moments.mean, slopes])
    residuals = _Residuals(inputs, with_mean, unit, positions)
    choice = _choose(residuals, ordered, inputs.geometry)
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
    variances = innovation_variances(found, near, panel.source.array_of_cell[cells], folds)
    variances = short_record_variances(found, variances, near, (noise / unit**2)[cells])
    least = LEAST_NOISE * panel.moments.squares[cells] / n
    diagonal = noise.copy()
    diagonal[cells] = np.maximum(variances * unit[cells] ** 2, least)

    coefficients = np.zeros(neighbours.shape)
    coefficients[cells] = found.coefficients * unit[cells, None] / unit[neighbours[cells]]
    coefficients[neighbours < 0] = 0
    order = np.argsort(np.append(ordered, np.flatnonzero(~panel.active)))
    root = slopes @ np.asarray(np.linalg.qr(inputs.factors, "r")).T / np.sqrt(n)
    model = Vecchia(diagonal, root, neighbours, coefficients, order)
    model = through_gaps(inputs, model, residuals.slopes)
    if choice.kernel is None or inputs.gaps is None:
        return model
    model = without_speckle(inputs, model, ordered, positions, unit)
    return with_single_values(inputs, model, ordered, positions, choice.kernel)
