"""The time steps' weights, w[t] = 2**(-age[t] / halflife) * robust[t].

With q[t] the squared size of a step's anomalies, robust[t] = min(1, `_size_limit` / q[t]). The
anomalies depend on the weights through the regression, so the two are fitted in turn.
"""

import numpy as np
from scipy.special import chdtri

from xrfactor._common import Array
from xrfactor._linalg.block_sums import block_weights
from xrfactor._linalg.moments import Moments, Scaling
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.regression import CellFits, regress_cells, residuals_of
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import column_blocks, small_blocks
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.design import Basis, DesignMatrix
from xrfactor._warnings import ModelWarning, warn

_LEAST_DECAY = 1e-12  # a record that ended long ago still has a mean
_LARGEST_NORM = 3  # medians, or standard deviations of a dominant factor: a Gaussian's 99.7%
_MOST_ROUNDS = 20  # of the robust weights: a bound on the cost, as each takes two passes
_SETTLED = 0.02  # the largest change of a log weight: too small to move an estimate
_SAME_SIZE_DIGITS = 9  # of the log size, to which repeated steps agree despite rounding
_TOO_MANY_OUTLIERS = 0.25  # beyond this share, the large steps are the data and not its errors
_BLOCKS = 9  # of time: two may be spoilt, and most remain
_SPOILT = 100  # times the third largest block's variance: ten times its std is no volatile spell
_SUSPECT = 3  # the same before the second regression: the first spreads a bad value over the blocks
_ROUND_OFF = 1e-14  # of a mean square: what is left of a constant block
_TINY = 1e-150  # its square is still a float


def decay(timeline: Timeline, halflife: float | None) -> Array:
    """2**(-age / halflife), (rows,), with the age from the last step that has data."""
    age = np.maximum(timeline.ticks[timeline.present.any(0)][-1] - timeline.ticks, 0)
    weights = np.maximum(0.5 ** (age / (halflife or np.inf)), _LEAST_DECAY)
    return (timeline.present * weights).ravel()


def _row_squares(
    matrix: Array, series: Array, coefficients: Array, cell_weights: Array, typical: Array
) -> list[Array]:
    """Sum cell_weights e**2, and sum typical, over the cells that each row has."""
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
    data: Adjusted, basis: Basis, fits: CellFits, cell_weights: Array, by_age: Array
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


def _by_block(residuals: Array, blocks: Array) -> tuple[Array, Array, Array]:
    """Each cell's count, sum and sum of squares in each block, (cells, blocks)."""
    known = np.nan_to_num(residuals).T
    return np.isfinite(residuals).T @ blocks, known @ blocks, known**2 @ blocks


def _variances(counts: Array, sums: Array, squares: Array) -> Array:
    counts = np.maximum(counts, 1)
    return squares / counts - (sums / counts) ** 2


def _unspoilt_variances(matrix: Array, columns: Array, blocks: Array) -> list[Array]:
    """A cell's residual variance without its one or two spoilt blocks; infinite if it has none.

    A bad value would hide behind the standard deviation that it has itself inflated. It spoils the
    regression on the `columns` too, so that is fitted again without the two liveliest blocks.
    """
    share = blocks.sum(1) / blocks.sum()
    out = np.full(matrix.shape[1], np.inf)
    for cells in column_blocks(matrix):
        values = matrix[:, cells].astype(float)
        within = _variances(*_by_block(residuals_of(values, values, columns, share), blocks))
        third_largest = np.sort(within, axis=1)[:, -3:][:, :1]
        suspects = np.flatnonzero((within > _SUSPECT * third_largest).any(1))
        if not len(suspects):
            continue
        values = values[:, suspects]
        is_lively = blocks @ (within > third_largest)[suspects].T > 0
        calm = np.where(is_lively, np.nan, values)
        counts, sums, squares = _by_block(residuals_of(values, calm, columns, share), blocks)
        within = _variances(counts, sums, squares)
        third_largest = np.sort(within, axis=1)[:, -3:][:, :1]
        is_kept = within <= _SPOILT * third_largest
        variance = _variances(*((each * is_kept).sum(1) for each in (counts, sums, squares)))
        has_calm_blocks = third_largest[:, 0] > _ROUND_OFF * np.nan_to_num(calm**2).mean(0)
        out[cells][suspects] = np.where(has_calm_blocks & ~is_kept.all(1), variance, np.inf)
    return [out]


def _robust_units(data: Adjusted, raw: Moments, design: DesignMatrix) -> Array:
    """`_unspoilt_variances` of every cell, in one pass."""
    weights = raw.present.astype(float)
    by_row = {
        "columns": np.column_stack([np.ones(data.n_rows), Basis(design, weights).columns]),
        "blocks": block_weights(weights, _BLOCKS),
    }
    return Sweep(_unspoilt_variances, ["cell"], by_row).over(data, "columns")[0]


def settled_robust_weights(
    data: Adjusted, raw: Moments, scaling: Scaling, design: DesignMatrix, by_age: Array
) -> tuple[Array, Array]:
    """robust[t], and each cell's mean under nearly those weights."""
    robust = np.ones(data.n_rows)
    mean = raw.mean
    unspoilt = _robust_units(data, raw, design) if scaling.standardize else np.inf
    for _ in range(_MOST_ROUNDS):
        basis = Basis(design, by_age * robust)
        fits = regress_cells(data, raw, mean, basis.columns, by_age * robust)
        mean = fits.mean
        unit = np.minimum(fits.variance, unspoilt) if scaling.standardize else 1
        unit = np.where(fits.is_flat, np.inf, unit)
        before = robust
        robust = _robust_weights(
            data, basis, fits, scaling.balanced(fits.variance).multiplier ** 2 / unit, by_age
        )
        if np.abs(np.log(robust / before)).max() < _SETTLED:
            break
    if (share := (robust < 1) @ by_age / by_age.sum()) > _TOO_MANY_OUTLIERS:
        warn(
            f"robust=True scaled down {share:.0%} of the time steps, so the covariance is "
            "understated. Where most steps hardly move, leave it off and mask the bad values.",
            ModelWarning,
        )
    return robust, mean
