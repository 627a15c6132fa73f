"""What comes before the factor model: a regression in each cell, and the time steps' weights.

    y[t] = mean + (d[t] - centre) @ slopes + anomaly[t]

d[t] is a row of the design matrix: the trend's powers, the cycle and the user's series. The fit is
by least squares under the weights w[t] = 2**(-age[t] / halflife) * robust[t]. With q[t] the squared
size of a step's anomalies, robust[t] = min(1, `_size_limit` / q[t]). The two are fitted in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from xrfactor._common import Array, warn
from xrfactor._linalg.moments import Moments, Scaling, cell_moments, product_dtype
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.regression import CellFits, regress_cells
from xrfactor._passes.adjusted import Adjusted, FittedBaseline
from xrfactor._passes.blocks import small_blocks
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.checks import without_gaps
from xrfactor._statistics.settings import Settings

_COLLINEAR = 1e-6  # of a term's std: what float32 copies of one series differ by
_INVOLVED = 1e-3  # the least part that another term has in a collinear one, to be named with it
_CONSTANT = 1e-12  # a term's std over its mean, if it varies by rounding alone
_LEAST_DECAY = 1e-12  # a record that ended long ago still has a mean
_LARGEST_NORM = 3  # medians, or standard deviations of a dominant factor: a Gaussian's 99.7%
_MOST_ROUNDS = 20  # of the robust weights: a bound on the cost, as each takes two passes
_SETTLED = 0.02  # the largest change of a log weight: too small to move an estimate
_SAME_SIZE_DIGITS = 9  # of the log size, to which repeated steps agree despite rounding
_TOO_MANY_OUTLIERS = 0.25  # beyond this share, the large steps are the data and not its errors
_TINY = 1e-150  # its square is still a float


class DesignMatrix(NamedTuple):
    """The terms at each row: the trend's powers, the seasons' indicators, and the rest."""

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
    """Each cell's fitted slopes."""

    slopes: Array  # (cells, terms)
    centre: Array  # the mean of each term
    origin: float  # of the trend's powers
    degree: int
    n_free: int
    flat: Array  # the mean of each cell that has no anomalies, and NaN for the others

    def design(self, values: Array) -> Array:
        """d - centre, from the terms' values (..., terms)."""
        return _with_powers(values, self.origin, self.degree) - self.centre

    def at(self, values: Array) -> Array:
        """The departures from the mean, (..., cells), where the terms have these values."""
        return self.design(values) @ self.slopes.T

    def removed_from(self, data: Adjusted, values: Array) -> Adjusted:
        """By way of design = U S V.T: on orthonormal U, float32 holds the parts uncancelled."""
        left, singular_values, right = np.linalg.svd(self.design(values), full_matrices=False)
        design = left[:, : self.n_free].astype(product_dtype(data))
        slopes = self.slopes @ (right.T * singular_values)[:, : self.n_free]
        return replace(data, baseline=FittedBaseline(design, slopes, self.flat))


def _with_powers(values: Array, origin: float, degree: int) -> Array:
    """The first `degree` terms, which all hold the time t, become (t - origin)**1, **2, ..."""
    powers = (values[..., :degree] - origin) ** np.arange(1, degree + 1)
    return np.concatenate([powers, values[..., degree:]], axis=-1)


def _refuse_collinear(unit: Array, triangle: Array, names: Sequence[str]) -> None:
    """`triangle` is R in the QR decomposition of the terms `unit`, each of length 1."""
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if not len(dependent):
        return
    last = int(dependent[0])
    parts = np.linalg.lstsq(unit[:, :last], unit[:, last], rcond=None)[0]
    others = [names[i] for i, part in enumerate(parts) if abs(part) > _INVOLVED]
    raise ValueError(
        f"The regressor {names[last]!r} is collinear with "
        f"{', '.join(map(repr, others)) or 'the mean, as it is constant'} over the steps that "
        "count, so their effects cannot be told apart. Leave one out, or lower trend or seasonal."
    )


class _Basis:
    """The terms made orthonormal, and orthogonal to the constant, under the rows' weights.

    The first season is left out, as is any that has no weight.
    """

    def __init__(self, design: DesignMatrix, weights: Array) -> None:
        share = weights / weights.sum()
        self.origin = float(share @ design.values[:, 0]) if design.degree else 0.0
        terms = _with_powers(design.values, self.origin, design.degree)
        self.centre = share @ terms
        self._seasons = np.arange(design.degree, design.degree + design.n_seasons)
        seen = self._seasons[self.centre[self._seasons] > 0]
        left_out = np.setdiff1d(self._seasons, seen[1:])
        self._free = np.setdiff1d(np.arange(len(design.names)), left_out)
        if np.count_nonzero(weights) < len(self._free) + 2:
            raise ValueError(
                f"The mean and {len(self._free)} regressors leave nothing of "
                f"{np.count_nonzero(weights)} time steps. Use a longer series, or fewer of trend, "
                "seasonal and regressors."
            )
        centred = (terms - self.centre)[:, self._free]
        std = np.sqrt(share @ centred**2)
        std[std <= _CONSTANT * np.abs(self.centre[self._free])] = np.inf
        unit = centred / std * np.sqrt(share)[:, None]
        triangle = np.asarray(np.linalg.qr(unit, "r"))
        _refuse_collinear(unit, triangle, [design.names[i] for i in self._free])
        self._change = np.linalg.inv(triangle) / std[:, None]
        self.columns = centred @ self._change  # (rows, free terms)

    def slopes(self, coefficients: Array) -> Array:
        """From slopes on `columns` to those on the terms. A season's is about the mean."""
        out = np.zeros((len(coefficients), len(self.centre)))
        out[:, self._free] = coefficients @ self._change.T
        shares = self.centre[self._seasons]
        out[:, self._seasons] -= (out[:, self._seasons] @ shares)[:, None] * (shares > 0)
        return out


def check_design(design: DesignMatrix) -> None:
    """What can be refused before the data is read."""
    _Basis(design, np.ones(len(design.values)))


def decay(timeline: Timeline, halflife: float | None) -> Array:
    """2**(-age / halflife), (rows,), with the age from the last step that has data."""
    age = np.maximum(timeline.ticks[timeline.present.any(0)][-1] - timeline.ticks, 0)
    weights = np.maximum(0.5 ** (age / (halflife or np.inf)), _LEAST_DECAY)
    return (timeline.present * weights).ravel()


def _row_squares(
    matrix: Array, series: Array, coefficients: Array, cell_weights: Array, typical: Array
) -> list[Array]:
    """For each row, over the cells that it has: sum cell_weights e**2, and sum typical."""
    found = np.zeros(len(matrix))
    expected = np.zeros(len(matrix))
    for rows, cells in small_blocks(matrix):
        squares = np.square(matrix[rows, cells] - series[rows] @ coefficients[cells].T)
        expected[rows] += np.isfinite(squares) @ typical[cells]
        found[rows] += np.fmax(squares, 0, out=squares) @ cell_weights[cells]  # NaN becomes 0
    return [found, expected]


def _size_limit(ascending: Array, weights: Array) -> float:
    """The largest squared size of full weight: 3**2 medians, or more if one factor dominates.

    Sizes a + b chi2(1), with one Gaussian factor, are the most variable that clean data gives. That
    factor's three standard deviations lie at a + 9 b, and the median and upper quartile give a and
    b. A quartile that would make a negative shows heavy tails, which raise the limit no further.
    """
    cumulative = np.cumsum(weights)
    median, quartile = ascending[
        np.searchsorted(cumulative, cumulative[-1] * np.array([0.5, 0.75]))
    ]
    chi2_median, chi2_quartile = chdtri(1, [0.5, 0.25])
    b = min((quartile - median) / (chi2_quartile - chi2_median), median / chi2_median)
    return float(max(_LARGEST_NORM**2 * median, median + b * (_LARGEST_NORM**2 - chi2_median)))


def _robust_weights(
    data: Adjusted, basis: _Basis, fits: CellFits, cell_weights: Array, by_age: Array
) -> Array:
    """robust[t]. q[t] is relative to what is typical of the cells that the row has."""
    by_row = {"series": np.column_stack([np.ones(data.n_rows), basis.columns])}
    by_cell = {
        "coefficients": np.column_stack([fits.mean, fits.coefficients]),
        "cell_weights": cell_weights,
        "typical": cell_weights * fits.variance,
    }
    found, expected = Sweep(_row_squares, ["row", "row"], by_row, by_cell).over(data)
    q = found / np.where(expected > 0, expected, np.inf)
    # Steps that repeat one another, as when nothing was traded, count once.
    sizes = np.log2(np.maximum(q, _TINY)).round(_SAME_SIZE_DIGITS)
    ascending = np.unique(sizes, return_index=True)[1]
    ascending = ascending[q[ascending] > 0]
    if not len(ascending):
        return np.ones(len(q))
    limit = _size_limit(q[ascending], by_age[ascending])
    return np.maximum(limit / np.maximum(q, limit), _TINY)


def _settled_robust_weights(
    data: Adjusted, raw: Moments, scaling: Scaling, design: DesignMatrix, by_age: Array
) -> tuple[Array, Array]:
    """robust[t], and each cell's mean under nearly those weights."""
    robust = np.ones(data.n_rows)
    mean = raw.mean
    for _ in range(_MOST_ROUNDS):
        basis = _Basis(design, by_age * robust)
        fits = regress_cells(data, raw, mean, basis.columns, by_age * robust)
        mean = fits.mean
        unit = np.where(fits.is_flat, np.inf, fits.variance if scaling.standardize else 1)
        before = robust
        robust = _robust_weights(data, basis, fits, scaling.multiplier**2 / unit, by_age)
        if np.abs(np.log(robust / before)).max() < _SETTLED:
            break
    if (share := (robust < 1) @ by_age / by_age.sum()) > _TOO_MANY_OUTLIERS:
        warn(
            f"robust=True scaled down {share:.0%} of the time steps, so the covariance is "
            "understated. Where most steps hardly move, leave it off and mask the bad values."
        )
    return robust, mean


class Anomalies(NamedTuple):
    """The data less its regression, with the steps' weights. Its mean is still in it."""

    data: Adjusted
    regression: Regression | None
    timeline: Timeline


def remove_baseline(
    data: Adjusted,
    raw: Moments,
    scaling: Scaling,
    timeline: Timeline,
    design: DesignMatrix | None,
    settings: Settings,
) -> Anomalies:
    """Fit the weights and the regression. `raw` are the moments of the data as it was given."""
    if settings.missing != "impute":
        raw, scaling = without_gaps(raw, scaling, settings.missing)
    weights = decay(timeline, settings.halflife)
    mean = raw.mean
    if settings.robust:
        mean_alone = DesignMatrix(np.empty((data.n_rows, 0)), (), degree=0, n_seasons=0)
        robust, mean = _settled_robust_weights(data, raw, scaling, design or mean_alone, weights)
        weights = weights * robust
    if settings.weighs_steps:
        timeline = timeline.weighted(weights)
    regression = None
    if design is not None:
        basis = _Basis(design, weights)
        fits = regress_cells(data, raw, mean, basis.columns, weights)
        regression = Regression(
            slopes=basis.slopes(fits.coefficients),
            centre=basis.centre,
            origin=basis.origin,
            degree=design.degree,
            n_free=basis.columns.shape[1],
            flat=np.where(fits.is_flat & raw.valid, fits.mean, np.nan),
        )
    return Anomalies(adjusted(data, regression, design, timeline), regression, timeline)


def fitted_again(data: Adjusted, timeline: Timeline) -> Adjusted:
    """Some steps of adjusted data, less their own regression and not the whole record's."""
    if (baseline := data.baseline) is None:
        return data
    raw = cell_moments(data)
    design = DesignMatrix(baseline.design, ["term"] * data.n_regressors, degree=0, n_seasons=0)
    basis = _Basis(design, timeline.row_weights)
    fits = regress_cells(data, raw, raw.mean, basis.columns, timeline.row_weights)
    slopes = baseline.slopes + basis.slopes(fits.coefficients)
    return replace(data, baseline=baseline._replace(slopes=slopes))


def adjusted(
    data: Adjusted, regression: Regression | None, design: DesignMatrix | None, timeline: Timeline
) -> Adjusted:
    """The data as the factor model sees it: less the regression, with the timeline's weights."""
    if regression is not None and design is not None and regression.n_free:
        data = regression.removed_from(data, design.values)
    return replace(data, weights=timeline.weights)
