"""Sums over lag-1 pairs, from which each cell's regression on the step before follows.

y is one cell, x are the factors, and w is the weight of the pair of the steps t - 1 and t.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import side_by_side
from xrfactor._linalg.pairs import Lag
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import column_blocks
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.sweep import Sweep

_FEWEST_PAIRS = 3  # a cell with fewer gets the others as white noise, or it might look constant

OF_VALUES = ("later_squares", "earlier_squares", "later_times_earlier")
ON_FACTORS = ("later_on_earlier", "later_on_later", "earlier_on_earlier", "earlier_on_later")


class CellSums(NamedTuple):
    """Each cell's sums: (cells,) of its values alone, and (cells, factors) on the factors."""

    later_squares: Array  # sum w y[t]**2
    earlier_squares: Array  # sum w y[t - 1]**2
    later_times_earlier: Array  # sum w y[t] y[t - 1]
    later_on_earlier: Array  # sum w y[t] x[t - 1]
    later_on_later: Array  # sum w y[t] x[t]
    earlier_on_earlier: Array  # sum w y[t - 1] x[t - 1]
    earlier_on_later: Array  # sum w y[t - 1] x[t]

    @classmethod
    def unpacked(cls, sums: Array, at: dict[str, slice]) -> "CellSums":
        by_value = {name: sums[:, at[name].start] for name in OF_VALUES}
        return cls(**by_value, **{name: sums[:, at[name]] for name in ON_FACTORS})


class FactorSums(NamedTuple):
    """The factors' own sums, each (factors, factors)."""

    earlier: Array  # sum w x[t - 1] x[t - 1].T
    later: Array  # sum w x[t] x[t].T
    later_on_earlier: Array  # sum w x[t] x[t - 1].T


class LagOneSums(NamedTuple):
    """All the sums over some lag-1 pairs."""

    cells: CellSums
    factors: FactorSums
    observed: Array  # (cells,): sum w over the pairs in which the cell has both values
    weight_sum: float  # sum w over all the pairs

    def plus(self, other: "LagOneSums") -> "LagOneSums":
        """The sums over the pairs of both."""
        return LagOneSums(
            cells=CellSums(*map(np.add, self.cells, other.cells)),
            factors=FactorSums(*map(np.add, self.factors, other.factors)),
            observed=self.observed + other.observed,
            weight_sum=self.weight_sum + other.weight_sum,
        )


def factor_sums(factors: Array, pairs: Lag) -> FactorSums:
    """The sums over lag-1 pairs of the factors, (rows, modes)."""
    earlier = factors[pairs.earlier]
    later = factors[pairs.later]
    return FactorSums(
        earlier=(earlier.T * pairs.weight) @ earlier,
        later=(later.T * pairs.weight) @ later,
        later_on_earlier=(later.T * pairs.weight) @ earlier,
    )


def _layout(r: int) -> dict[str, slice]:
    return side_by_side(**dict.fromkeys(OF_VALUES, 1), **dict.fromkeys(ON_FACTORS, r), observed=1)


def _residual_sums(
    pairs: Lag, matrix: Array, number: Array, factors: Array, mean: Array, slopes: Array
) -> list[Array]:
    """The sums of a tile of whole columns. Rows lie as stored, and each has its `number`."""
    dtype = mean.dtype
    at = _layout(factors.shape[1])
    stored = np.argsort(number)
    later_rows = as_slice(stored[pairs.later])
    earlier_rows = as_slice(stored[pairs.earlier])
    weight = pairs.weight.astype(dtype)
    later_factors = (factors[later_rows].T * pairs.weight).astype(dtype)
    earlier_factors = (factors[earlier_rows].T * pairs.weight).astype(dtype)
    factors = factors.astype(dtype)
    out = np.empty((at["all"].stop, matrix.shape[1]))
    for cells in column_blocks(matrix):
        residuals = np.subtract(matrix[:, cells], mean[cells], dtype=dtype)
        residuals -= factors @ slopes[cells].T.astype(dtype)
        seen = np.isfinite(residuals)
        residuals = np.fmax(residuals, 0) + np.fmin(residuals, 0)  # NaN becomes 0
        has_both = (seen[later_rows] & seen[earlier_rows]).astype(dtype)
        later = residuals[later_rows] * has_both
        earlier = residuals[earlier_rows] * has_both
        out[at["later_squares"], cells] = weight @ (later * later)
        out[at["earlier_squares"], cells] = weight @ (earlier * earlier)
        out[at["later_times_earlier"], cells] = weight @ (later * earlier)
        out[at["later_on_earlier"], cells] = earlier_factors @ later
        out[at["later_on_later"], cells] = later_factors @ later
        out[at["earlier_on_earlier"], cells] = earlier_factors @ earlier
        out[at["earlier_on_later"], cells] = later_factors @ earlier
        out[at["observed"], cells] = weight @ has_both
    return [out.T]


def _as_sums(out: Array, factors: Array, pairs: Lag) -> LagOneSums:
    at = _layout(factors.shape[1])
    return LagOneSums(
        cells=CellSums.unpacked(out, at),
        factors=factor_sums(factors, pairs),
        observed=out[:, at["observed"].start],
        weight_sum=float(pairs.weight.sum()),
    )


def residual_sums(
    data: Adjusted, pairs: Lag, factors: Array, mean: Array, slopes: Array
) -> LagOneSums:
    """The sums of e = data - mean - factors @ slopes.T over each cell's pairs, in one pass."""
    by_row = {"number": np.arange(data.n_rows), "factors": factors}
    by_cell = {"mean": mean, "slopes": slopes}
    (out,) = Sweep(partial(_residual_sums, pairs), ["cell"], by_row, by_cell).over(data, "columns")
    return _as_sums(out, factors, pairs)


def residual_sums_of(residuals: Array, pairs: Lag, factors: Array) -> LagOneSums:
    """The same for residuals (rows, cells) that are in memory."""
    rows = np.union1d(pairs.later, pairs.earlier)
    own_pairs = Lag(rows.searchsorted(pairs.later), rows.searchsorted(pairs.earlier), pairs.weight)
    no_mean = np.zeros(residuals.shape[1])
    no_slopes = np.zeros((residuals.shape[1], factors.shape[1]))
    (out,) = _residual_sums(own_pairs, residuals[rows], rows, factors[rows], no_mean, no_slopes)
    return _as_sums(out, factors, pairs)


def completed(of_residuals: LagOneSums, slopes: Array, noise: Array) -> LagOneSums:
    """The sums of y = b x + e over all pairs, if e in the gaps were like the e that was seen.

    The sums of e with itself are scaled up to all pairs. Then, at any two steps s and t,

        sum y[s] x[t] = b sum x[s] x[t] + sum e[s] x[t]
        sum y[s] y[t] = sum e[s] e[t] + b sum y[s] x[t] + b sum e[t] x[s].

    Filled values would not do: they lack the cell's own noise, and so its autocorrelation.
    """
    e, x, observed, weight_sum = of_residuals
    lacking = np.maximum(min(_FEWEST_PAIRS, weight_sum) - observed, 0)
    to_all_pairs = weight_sum / np.maximum(observed + lacking, np.finfo(float).tiny)
    later_on_earlier = slopes @ x.later_on_earlier + e.later_on_earlier
    later_on_later = slopes @ x.later + e.later_on_later
    earlier_on_earlier = slopes @ x.earlier + e.earlier_on_earlier
    earlier_on_later = slopes @ x.later_on_earlier.T + e.earlier_on_later

    def value_sums(e_on_e: Array, y_on_x: Array, e_on_x: Array) -> Array:
        return e_on_e * to_all_pairs + np.einsum("ij,ij->i", slopes, y_on_x + e_on_x)

    white = lacking * noise
    cells = CellSums(
        later_squares=value_sums(e.later_squares + white, later_on_later, e.later_on_later),
        earlier_squares=value_sums(
            e.earlier_squares + white, earlier_on_earlier, e.earlier_on_earlier
        ),
        later_times_earlier=value_sums(e.later_times_earlier, later_on_earlier, e.earlier_on_later),
        later_on_earlier=later_on_earlier,
        later_on_later=later_on_later,
        earlier_on_earlier=earlier_on_earlier,
        earlier_on_later=earlier_on_later,
    )
    return of_residuals._replace(cells=cells)
