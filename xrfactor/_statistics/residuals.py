"""What the factors leave of each cell, in the data's units: e[t] = y[t] - b @ x[t].

b is either the cell's pattern, which gives the paper's residuals y - A A.T y, or its own
least-squares slopes on the factors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import Expansion
from xrfactor._statistics.gaps.imputation import Imputation

LEAST_NOISE = 1e-9  # of a cell's variance; keeps the covariance invertible
FEWEST_SPARE = 10  # values behind a variance; with fewer, misses over errors have heavy tails
_MOST_ROWS = 2048  # behind a correlation, which is shown to two digits
_CANCELLATION = 1e4  # machine epsilons of a cell's variance, below which a residual is rounding
# The places of the two kinds of b in arrays of (cells, 2, ...).
_PROJECTED = 0  # the pattern
_REGRESSED = 1  # the slopes


class Residuals(NamedTuple):
    """Each cell's sums of w e**2."""

    projected: Array  # (cells,): by its pattern
    regressed: Array  # (cells, halves): by its own regression
    n_values: Array  # (cells, halves): sum w over the observed values behind them


def regression_slopes(modes: Expansion) -> Array:
    """(sum w y x.T) (sum w x x.T)^+, (cells, modes). Factors of very unequal sizes do no harm."""
    lengths = np.linalg.norm(modes.factors, axis=0)
    unit = modes.factors / lengths
    inverse = np.linalg.pinv(unit.T @ unit, hermitian=True) / np.outer(lengths, lengths)
    both_halves = modes.products.cross.reshape(len(modes.loadings), 2 * len(inverse))
    return both_halves @ np.vstack([inverse, inverse])


def patterns(panel: Panel, modes: Expansion) -> Array:
    """A / scale: the loadings in the data's units. Weightless cells get their regression."""
    active = panel.active[:, None]
    unscaled = modes.loadings / np.where(active, panel.scale[:, None], 1)
    if active.all():
        return unscaled
    return np.where(active, unscaled, regression_slopes(modes) * panel.moments.varies[:, None])


def _from_products(panel: Panel, modes: Expansion, slopes: Array) -> tuple[Array, Array] | None:
    """sum w e**2 = sum w y**2 + b (sum w x x.T) b - 2 b (sum w y x), without a pass.

    None where the residuals are too small to survive the subtraction.
    """
    cross, squares, _ = modes.products
    sums = np.empty((2, 2, len(squares))).T
    for half, rows in enumerate(panel.halves.T):
        inner = (modes.factors.T * rows) @ modes.factors
        for kind in (_PROJECTED, _REGRESSED):
            b = slopes[:, kind]
            fitted = np.einsum("ij,ij->i", b @ inner, b)
            shared = np.einsum("ij,ij->i", cross[:, half], b)
            sums[:, kind, half] = squares[:, half] + fitted - 2 * shared
    limit = _CANCELLATION * np.finfo(panel.dtype).eps * squares.sum(1)
    if not (sums[:, _REGRESSED].sum(1) >= limit)[panel.active].all():
        return None
    return sums, np.tile(panel.half_weights.sum(0), (len(squares), 1))


def _with_short_records_shrunk(
    sums: Array, count: Array, imputation: Imputation, dof_used: float
) -> tuple[Array, Array]:
    """The sums and counts, (cells, ..., halves), so that sums / (counts - dof_used) becomes

        (RSS + m s0) / (count - own dof + m),       m = max(10 - (count - own dof), 0).

    A short record borrowed most of its coefficients from the gap model's prior, and so its own dof
    are fewer than a whole record's `dof_used`. If under ten values are to spare even so, m more
    have the gap model's variance s0.
    """
    has_gaps = imputation.noise > 0
    borrowed = np.maximum(dof_used - imputation.dof_used, 0) * has_gaps
    lacking = np.maximum(FEWEST_SPARE - (count.sum(1) + borrowed - dof_used), 0) * has_gaps
    added = lacking * (imputation.noise + imputation.factor_variance)
    return sums + added[:, None, None] / 2, count + (borrowed + lacking)[:, None] / 2


def residuals(panel: Panel, modes: Expansion, imputation: Imputation | None = None) -> Residuals:
    """The residuals' sums. With the panel's `imputation`, they count observed values only."""
    slopes = np.stack([patterns(panel, modes), regression_slopes(modes)]).swapaxes(0, 1)
    if imputation is None or imputation.is_local:
        found = _from_products(panel, modes, slopes)
        sums, count = found or panel.residual_squares(
            panel.data, slice(None), modes.factors, slopes
        )
    else:
        sums = np.empty((len(slopes), 2, 2))
        count = np.empty((len(slopes), 2))
    if imputation is not None:
        cells = imputation.cells
        found = panel.residual_squares(imputation.observed, cells, modes.factors, slopes)
        sums[cells], count[cells] = found
        if imputation.slopes is not None:  # a plain mean uses up too little to matter
            sums, count = _with_short_records_shrunk(
                sums, count, imputation, panel.dof_used(modes.factors.shape[1])
            )
    projected = np.maximum(sums[:, _PROJECTED].sum(1), 0)
    return Residuals(projected, np.maximum(sums[:, _REGRESSED], 0), count)


class Correlations(NamedTuple):
    """The residuals' mean correlations, in a sample of the cells. NaN where none can be had."""

    between_neighbours: float
    between_steps: float


def _mean_correlation(left: Array, right: Array) -> float:
    """The mean over the columns of sum a b / sqrt(sum a**2 sum b**2), on their common rows."""
    both = np.isfinite(left) & np.isfinite(right)
    left = np.where(both, left, 0)
    right = np.where(both, right, 0)
    sizes = np.linalg.norm(left, axis=0) * np.linalg.norm(right, axis=0)
    usable = (both.sum(0) > 2) & (sizes > 0)
    return float(np.mean((left * right).sum(0)[usable] / sizes[usable])) if usable.any() else np.nan


def correlations(
    residuals_at: Callable[[Array], Array], adjacent: Array, timeline: Timeline
) -> Correlations:
    """The residuals' correlations between `adjacent` columns, (pairs, 2), and between steps."""
    rows = timeline.lag(0).later
    lag = timeline.lag(1)
    thin = slice(None, None, 1 + len(rows) // _MOST_ROWS)
    sample = residuals_at(rows[thin])
    return Correlations(
        _mean_correlation(sample[:, adjacent[:, 0]], sample[:, adjacent[:, 1]]),
        _mean_correlation(residuals_at(lag.later[thin]), residuals_at(lag.earlier[thin])),
    )
