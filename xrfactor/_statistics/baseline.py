"""What comes before the factor model: a regression in each cell, and the steps' weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._linalg.moments import Moments, Scaling, cell_moments, product_dtype
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.regression import CellFits, regress_cells
from xrfactor._passes.adjusted import Adjusted, FittedBaseline
from xrfactor._passes.blocks import small_blocks
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.checks import without_gaps
from xrfactor._statistics.settings import Settings

_COLLINEAR = 1e-6  # of a term's spread: what float32 copies of one series differ by
_LEAST_DECAY = 1e-12  # a record that ended long ago still has a mean
_LARGEST_NORM = 3  # medians
_MOST_ROUNDS, _SETTLED = 20, 0.02
_TOO_MANY_OUTLIERS = 0.25
_TINY = 1e-150


class DesignMatrix(NamedTuple):
    """The regressors at each row: the trend's powers, the seasons' indicators, and the rest."""

    values: Array  # (rows, terms); each column of the trend holds time itself
    names: Sequence[str]
    degree: int
    n_seasons: int

    @property
    def n_free(self) -> int:
        """The seasons add up to the constant."""
        return len(self.names) - bool(self.n_seasons)


@dataclass(frozen=True, eq=False)
class Regression:
    """A cell is its mean, plus `design` times its slopes, plus its anomaly."""

    slopes: Array  # (cells, terms)
    centre: Array  # the mean of each term
    origin: float  # of the trend's powers
    degree: int
    n_free: int
    flat: Array  # the mean of each cell that has no anomalies, and NaN for the others

    def design(self, values: Array) -> Array:
        return _with_powers(values, self.origin, self.degree) - self.centre

    def at(self, values: Array) -> Array:
        """The departures from the mean, (..., cells), where the terms have these values."""
        return self.design(values) @ self.slopes.T

    def removed_from(self, data: Adjusted, values: Array) -> Adjusted:
        # On orthonormal axes, float32 holds the parts without their cancelling.
        axes, sizes, turn = np.linalg.svd(self.design(values), full_matrices=False)
        cells = self.slopes @ (turn.T * sizes)[:, : self.n_free]
        rows = axes[:, : self.n_free].astype(product_dtype(data))
        return replace(data, baseline=FittedBaseline(rows, cells, self.flat))


def _with_powers(values: Array, origin: float, degree: int) -> Array:
    powers = (values[..., :degree] - origin) ** np.arange(1, degree + 1)
    return np.concatenate([powers, values[..., degree:]], axis=-1)


def _refuse_collinear(unit: Array, triangle: Array, names: Sequence[str]) -> None:
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if not len(dependent):
        return
    last = int(dependent[0])
    parts = np.linalg.lstsq(unit[:, :last], unit[:, last], rcond=None)[0]
    others = [names[i] for i, part in enumerate(parts) if abs(part) > 1e3 * _COLLINEAR]
    raise ValueError(
        f"The regressor {names[last]!r} is collinear with "
        f"{', '.join(map(repr, others)) or 'the mean, as it is constant'} over the steps that "
        "count, so their effects cannot be told apart. Leave one out, or lower trend or seasonal."
    )


class _Basis:
    """Terms made orthonormal, and orthogonal to the constant, under the rows' weights."""

    def __init__(self, design_matrix: DesignMatrix, weights: Array) -> None:
        share, degree = weights / weights.sum(), design_matrix.degree
        self.origin = float(share @ design_matrix.values[:, 0]) if degree else 0.0
        columns = _with_powers(design_matrix.values, self.origin, degree)
        self.centre = share @ columns
        self._seasons = np.arange(degree, degree + design_matrix.n_seasons)
        seen = self._seasons[self.centre[self._seasons] > 0]
        self._free = np.setdiff1d(
            np.arange(len(design_matrix.names)), np.setdiff1d(self._seasons, seen[1:])
        )
        if np.count_nonzero(weights) < len(self._free) + 2:
            raise ValueError(
                f"The mean and {len(self._free)} regressors leave nothing of "
                f"{np.count_nonzero(weights)} time steps. Use a longer series, or fewer of trend, "
                "seasonal and regressors."
            )
        centred = (columns - self.centre)[:, self._free]
        spread = np.sqrt(share @ centred**2)
        spread[spread <= 1e-12 * np.abs(self.centre[self._free])] = np.inf
        unit = centred / spread * np.sqrt(share)[:, None]
        triangle = np.asarray(np.linalg.qr(unit, "r"))
        _refuse_collinear(unit, triangle, [design_matrix.names[i] for i in self._free])
        self._change = np.linalg.inv(triangle) / spread[:, None]
        self.columns = centred @ self._change

    def slopes(self, coefficients: Array) -> Array:
        """On the terms themselves. A season's is its departure from the mean."""
        out = np.zeros((len(coefficients), len(self.centre)))
        out[:, self._free] = coefficients @ self._change.T
        shares = self.centre[self._seasons]
        out[:, self._seasons] -= (out[:, self._seasons] @ shares)[:, None] * (shares > 0)
        return out


def check_design(design_matrix: DesignMatrix) -> None:
    """What can be refused before the data is read."""
    _Basis(design_matrix, np.ones(len(design_matrix.values)))


def decay(timeline: Timeline, halflife: float | None) -> Array:
    """Each row's weight by its age."""
    age = np.maximum(timeline.ticks[timeline.present.any(0)][-1] - timeline.ticks, 0)
    weights = np.maximum(0.5 ** (age / (halflife or np.inf)), _LEAST_DECAY)
    return (timeline.present * weights).ravel()


def _row_squares(matrix: Array, series: Array, maps: Array, sizes: Array) -> list[Array]:
    """Each row's scaled sum of squares, and what is typical of the cells that it has."""
    out = np.zeros((len(matrix), 2))
    for rows, cells in small_blocks(matrix):
        squares = np.square(matrix[rows, cells] - series[rows] @ maps[cells].T)
        out[rows, 1] += np.isfinite(squares) @ sizes[cells, 1]
        out[rows, 0] += np.fmax(squares, 0, out=squares) @ sizes[cells, 0]  # NaN becomes 0
    return [out]


def _trust(data: Adjusted, basis: _Basis, fits: CellFits, gain: Array, by_age: Array) -> Array:
    """The weights that scale each row down to a few times the median norm, at most."""
    by_row = {"series": np.column_stack([np.ones(data.n_rows), basis.columns])}
    by_cell = {
        "maps": np.column_stack([fits.mean, fits.coefficients]),
        "sizes": np.column_stack([gain, gain * fits.variance]),
    }
    squares, typical = Sweep(_row_squares, ["row"], by_row, by_cell).over(data)[0].T
    squares = squares / np.where(typical > 0, typical, np.inf)
    # Steps that repeat one another, as when nothing was traded, count once.
    order = np.unique(np.log2(np.maximum(squares, _TINY)).round(9), return_index=True)[1]
    order = order[squares[order] > 0]
    if not len(order):
        return np.ones(len(squares))
    total = np.cumsum(by_age[order])
    limit = _LARGEST_NORM**2 * squares[order[np.searchsorted(total, total[-1] / 2)]]
    return np.maximum(limit / np.maximum(squares, limit), _TINY)


def remove_baseline(
    data: Adjusted,
    raw: Moments,
    scaling: Scaling,
    timeline: Timeline,
    design_matrix: DesignMatrix | None,
    settings: Settings,
) -> tuple[Adjusted, Regression | None, Timeline]:
    """The source less its regression, and with the steps' weights, as is the timeline."""
    if settings.missing != "impute":
        raw, scaling = without_gaps(raw, scaling, settings.missing)
    used = design_matrix or DesignMatrix(np.empty((data.n_rows, 0)), (), 0, 0)
    by_age, robust_weights, centre = (
        decay(timeline, settings.halflife),
        np.ones(data.n_rows),
        raw.mean,
    )
    fit = partial(regress_cells, data, raw)
    for _ in range(_MOST_ROUNDS if settings.robust else 0):
        basis = _Basis(used, by_age * robust_weights)
        fits = fit(centre, basis.columns, by_age * robust_weights)
        unit = np.where(fits.is_flat, np.inf, fits.variance if scaling.standardize else 1)
        before, centre = robust_weights, fits.mean
        robust_weights = _trust(data, basis, fits, scaling.multiplier**2 / unit, by_age)
        if np.abs(np.log(robust_weights / before)).max() < _SETTLED:
            break
    if (share := (robust_weights < 1) @ by_age / by_age.sum()) > _TOO_MANY_OUTLIERS:
        warn(
            f"robust=True scaled down {share:.0%} of the time steps, so the covariance is "
            "understated. Where most steps hardly move, leave it off and mask the bad values."
        )
    if settings.weighs_steps:
        timeline = timeline.weighted(by_age * robust_weights)
    if design_matrix is None:
        return adjusted(data, None, None, timeline), None, timeline
    basis = _Basis(design_matrix, by_age * robust_weights)
    fits = fit(centre, basis.columns, by_age * robust_weights)
    slopes, n_free = basis.slopes(fits.coefficients), basis.columns.shape[1]
    flat = np.where(fits.is_flat & raw.valid, fits.mean, np.nan)
    regression = Regression(slopes, basis.centre, basis.origin, design_matrix.degree, n_free, flat)
    return adjusted(data, regression, design_matrix, timeline), regression, timeline


def fitted_again(data: Adjusted, timeline: Timeline) -> Adjusted:
    """A stretch of an adjusted source, less its own regression and not the whole record's."""
    if data.baseline is None:
        return data
    (rows, cells, constants), raw = data.baseline, cell_moments(data)
    basis = _Basis(DesignMatrix(rows, ["term"] * rows.shape[1], 0, 0), timeline.row_weights)
    fits = regress_cells(data, raw, raw.mean, basis.columns, timeline.row_weights)
    change = basis.slopes(fits.coefficients)
    return replace(data, baseline=FittedBaseline(rows, cells + change, constants))


def adjusted(
    data: Adjusted,
    regression: Regression | None,
    design_matrix: DesignMatrix | None,
    timeline: Timeline,
) -> Adjusted:
    """The source as the factor model sees it."""
    if regression is not None and design_matrix is not None and regression.n_free:
        data = regression.removed_from(data, design_matrix.values)
    return replace(data, weights=timeline.weights)
