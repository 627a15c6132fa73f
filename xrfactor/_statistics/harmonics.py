"""How many harmonics of the annual cycle a record shows, by leaving out one year at a time.

r are a sample of cells' standardized residuals on the first harmonics and all other terms, and f is
the time of year. Harmonics are nearly orthogonal over a year, so each is judged alone. For year y,
with n[y] of the N values of a cell:

    a[y]    = sum r[t] exp(2 pi i k f[t])
    c[y]    = 2 (sum a - a[y]) / (N - n[y])            the wave that the other years show
    gain[y] = 2 Re(conj(c[y]) a[y]) - n[y] |c[y]|**2 / 2      by which it lowers the year's squares

The fewest harmonics are taken whose summed gain is within a standard error of the best (Breiman et
al. 1984).
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import cell_moments
from xrfactor._linalg.regression import regress_cells
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.design import Basis, DesignMatrix

_FEWEST_YEARS = 3  # two to show a wave, and one to try it on
_LEAST_SEEN = 0.75  # of the steps; a cell that lacks a season cannot tell the harmonics apart
_N_CELLS = 128  # more would share their weather, and add little


def _residuals(values: Array, design: DesignMatrix) -> Array:
    """r, with NaN in the gaps."""
    data = Adjusted.of_matrix(values)
    raw = cell_moments(data)
    weights = raw.present.astype(float)
    columns = Basis(design, weights).columns
    fits = regress_cells(data, raw, raw.mean, columns, weights)
    left = values - fits.mean - columns @ fits.coefficients.T
    return left[:, ~fits.is_flat] / np.sqrt(fits.variance[~fits.is_flat])


def shown_harmonics(values: Array, design: DesignMatrix, years: Array, orders: range) -> int:
    """One of `orders`, whose first the design has, for sampled values, (rows, cells).

    `years` are the rows' times in years, so that their fractions are the times of year.
    """
    seen = np.isfinite(values)
    present = seen.any(1)
    cells = np.flatnonzero(seen.sum(0) >= _LEAST_SEEN * present.sum())
    # Each half of the shortest wave must have values, or it is not determined.
    parts = (years[present] % 1 * 2 * orders[-1]).astype(int)
    is_covered = np.bincount(parts, minlength=2 * orders[-1]).min() >= _FEWEST_YEARS
    if not (len(cells) and is_covered and np.ptp(years[present]) > _FEWEST_YEARS - 0.1):
        return orders[0]
    left = _residuals(values[:, cells[:: 1 + len(cells) // _N_CELLS]].astype(float), design)
    year = (years - years.min()).astype(int)
    by_year = [np.flatnonzero(year == each) for each in np.unique(year[present])]
    waves = np.exp(2j * np.pi * np.outer(orders[1:], years))
    sums = np.array([waves[:, rows] @ np.nan_to_num(left[rows]) for rows in by_year])  # a
    counts = np.array([np.isfinite(left[rows]).sum(0) for rows in by_year])[:, None]
    shown = 2 * (sums.sum(0) - sums) / np.maximum(counts.sum(0) - counts, 1)  # c
    gains = (2 * (shown.conj() * sums).real - counts * np.abs(shown) ** 2 / 2).sum(2)
    totals = np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))  # (years, orders)
    lost = totals[:, [totals.sum(0).argmax()]] - totals
    return orders[int(np.argmax(lost.sum(0) <= lost.std(0, ddof=1) * np.sqrt(len(lost))))]
