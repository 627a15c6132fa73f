"""Sums over consecutive steps, from which each cell's regression on the step before follows."""

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Lag
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.blocks import column_blocks
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.sweep import Sweep

_FEWEST_JOINS = 3


class LagOneSums(NamedTuple):
    """Of the values y and the factors x at the later and the earlier step of each join."""

    own: Array  # (cells, 3): later y squared, earlier y squared, their product
    cross: Array  # (cells, 2, 2 factors): later y, then earlier y, times earlier x and later x
    seen: Array  # (cells,): the weight of the joins at which the cell has both values
    inner: Array  # the products of earlier x and later x
    weight_sum: float  # the weight of all the joins

    def plus(self, other: "LagOneSums") -> "LagOneSums":
        return LagOneSums(*map(add, self, other))


def paired_factors(factors: Array, lag_one_pairs: Lag) -> tuple[Array, Array]:
    """Earlier and later factors side by side, and their products."""
    both = np.hstack([factors[lag_one_pairs.earlier], factors[lag_one_pairs.later]])
    return both, (both.T * lag_one_pairs.weight) @ both


def _residual_sums(
    lag_one_pairs: Lag, matrix: Array, number: Array, factors: Array, mean: Array, slopes: Array
) -> list[Array]:
    """For whole columns. Rows lie as stored, and each has its `number`."""
    stored, dtype = np.argsort(number), mean.dtype
    both = (
        paired_factors(factors[stored], lag_one_pairs)[0] * lag_one_pairs.weight[:, None]
    ).astype(dtype)
    later, earlier = (
        as_slice(stored[rows]) for rows in (lag_one_pairs.later, lag_one_pairs.earlier)
    )
    factors, weight = factors.astype(dtype), lag_one_pairs.weight.astype(dtype)
    out = np.empty((4 + 2 * both.shape[1], matrix.shape[1]))
    for cells in column_blocks(matrix):
        left = np.subtract(matrix[:, cells], mean[cells], dtype=dtype)
        left -= factors @ slopes[cells].T.astype(dtype)
        seen = np.isfinite(left)
        left = np.fmax(left, 0) + np.fmin(left, 0)  # NaN becomes 0
        seen = (seen[later] & seen[earlier]).astype(dtype)
        now, then = left[later] * seen, left[earlier] * seen
        out[:4, cells] = [weight @ each for each in (now * now, then * then, now * then, seen)]
        out[4:, cells] = np.vstack([both.T @ now, both.T @ then])
    return [out.T]


def residual_sums(
    data: Adjusted, lag_one_pairs: Lag, factors: Array, mean: Array, slopes: Array
) -> LagOneSums:
    """Of what the slopes leave, over the joins that each cell has. They add up over joins."""
    by_row = {"number": np.arange(data.n_rows), "factors": factors}
    sweep = Sweep(
        partial(_residual_sums, lag_one_pairs), ["cell"], by_row, {"mean": mean, "slopes": slopes}
    )
    return _unpacked(sweep.over(data, "columns")[0], factors, lag_one_pairs)


def residual_sums_of(left: Array, lag_one_pairs: Lag, factors: Array) -> LagOneSums:
    """The same for residuals that are in memory."""
    rows = np.union1d(lag_one_pairs.later, lag_one_pairs.earlier)
    own = Lag(
        rows.searchsorted(lag_one_pairs.later),
        rows.searchsorted(lag_one_pairs.earlier),
        lag_one_pairs.weight,
    )
    none = np.zeros((left.shape[1], factors.shape[1]))
    (out,) = _residual_sums(own, left[rows], rows, factors[rows], np.zeros(len(none)), none)
    return _unpacked(out, factors, lag_one_pairs)


def _unpacked(out: Array, factors: Array, lag_one_pairs: Lag) -> LagOneSums:
    cross = out[:, 4:].reshape(len(out), 2, 2 * factors.shape[1])
    inner = paired_factors(factors, lag_one_pairs)[1]
    return LagOneSums(out[:, :3], cross, out[:, 3], inner, float(lag_one_pairs.weight.sum()))


def completed(left: LagOneSums, slopes: Array, noise: Array) -> LagOneSums:
    """The sums of the values, if the residuals in the gaps were like those that were seen.

    Filled values would not do: they lack the cell's own noise, and so its memory.
    """
    r = slopes.shape[1]
    lacking = np.maximum(min(_FEWEST_JOINS, left.weight_sum) - left.seen, 0)
    own = left.own + np.outer(lacking * noise, [1, 1, 0])
    own *= (left.weight_sum / np.maximum(left.seen + lacking, np.finfo(float).tiny))[:, None]
    cross = (slopes @ np.hstack([left.inner[r:], left.inner[:r]])).reshape(left.cross.shape)
    cross += left.cross
    later, earlier = slice(r, None), slice(r)
    for i, (first, second) in enumerate(((0, 0), (1, 1), (0, 1))):
        at_first, at_second = ((later, earlier)[each] for each in (first, second))
        for each in (cross[:, first, at_second], left.cross[:, second, at_first]):
            own[:, i] += np.einsum("ij,ij->i", slopes, each)
    return left._replace(own=own, cross=cross)
