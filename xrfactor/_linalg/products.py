"""A fit's last pass: each cell's products with the factors, and with its own step before."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.kernels import centred_block, centred_blocks, times
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.sweep import Sweep
from xrfactor._passes.tiling import Cut, cut_for_pairs


@dataclass(frozen=True, eq=False)
class StepProducts:
    """Sums over the lag-1 pairs. They are only put in order if a forecast asks for them."""

    own: Array  # (cells, 3): the later value squared, the earlier one squared, and their product
    crossed: Array  # (cells, 2 or 4 times factors): see `_with_steps`
    picked: Array  # (cells, picks): the centred values of the rows `picks`
    picks: Array
    change: Array  # from the kernel's factors to the model's

    def cross(self, timeline: Timeline, factors: Array, total: Array) -> Array:
        """(cells, 2, 2 factors): the later and earlier values times the earlier and later factors.

        `total` is each cell's product with the factors over all rows.
        """
        (p, r), lag_one_pairs = total.shape, timeline.lag_one_pairs
        parts = (
            [each @ self.change for each in np.hsplit(self.crossed, self.crossed.shape[1] // r)]
            if r
            else [total] * 4
        )
        for rows in (lag_one_pairs.later, lag_one_pairs.earlier) if len(parts) == 2 else ():
            alone = ~np.isin(self.picks, rows) & timeline.present.ravel()[self.picks]
            parts.append(total - self.picked[:, alone] @ factors[self.picks[alone]])
        return np.hstack([parts[i] for i in (0, 2, 3, 1)]).reshape(p, 2, 2 * r)


class Products(NamedTuple):
    """Sums over each of two folds of the rows, in the data's units."""

    cross: Array  # (cells, 2, factors): centred data times factors
    squares: Array  # (cells, 2)
    steps: StepProducts | None = None

    def rotated(self, change: Array) -> "Products":
        """For the factors @ change."""
        cross = (self.cross.reshape(2 * len(self.cross), -1) @ change).reshape(self.cross.shape)
        steps = self.steps and replace(self.steps, change=self.steps.change @ change)
        return Products(cross, self.squares, steps)


def _sums(
    matrix: Array,
    mean: Array,
    has_gaps: Array,
    series: Array,
    weights: Array,
    lag_one_pairs: Array | None,
    n_spare: int = 0,
) -> Array:
    """By cell: products with the series, weighted squares, and products with the row before."""
    series, weights = series.astype(mean.dtype), weights.astype(mean.dtype)
    split, end = series.shape[1], series.shape[1] + weights.shape[1]
    out, last = (
        np.zeros((end + (lag_one_pairs is not None) + n_spare, matrix.shape[1]), mean.dtype),
        mean,
    )
    for rows, cells, block in centred_blocks(matrix, mean, has_gaps) if len(matrix) else ():
        out[:split, cells] += series[rows].T @ block
        if lag_one_pairs is not None:
            if (lag_one_pairs[rows][1:] == 1).all():
                out[end, cells] += np.einsum("ij,ij->j", block[1:], block[:-1])
            else:
                out[end, cells] += lag_one_pairs[rows][1:].astype(mean.dtype) @ (
                    block[1:] * block[:-1]
                )
            if rows.start:
                out[end, cells] += lag_one_pairs[rows.start] * block[0] * last
            last = block[-1].copy()
        out[split:end, cells] += weights[rows].T @ np.square(block, out=block)
    return out


def _by_fold(folds: Array, factors: Array) -> Array:
    return (folds[:, :, None] * factors[:, None]).reshape(len(folds), 2 * factors.shape[1])


def _plain(
    matrix: Array, mean: Array, has_gaps: Array, folds: Array, factors: Array, row_weights: Array
) -> list[Array]:
    return [
        _sums(
            matrix, mean, has_gaps, np.hstack([row_weights, _by_fold(folds, factors)]), folds, None
        ).T
    ]


def _row_before(before: Array | None, links: Array) -> Array | None:
    """The row that precedes a strip's first, if they are joined."""
    first = int(np.argmax(links[:, 0] >= 0))
    if before is None or links[first, 1] <= first:
        return None
    return before[[first - links[first, 1]]]


def _with_steps(
    n_picks: int,
    has_few_ends: bool,
    matrix: Array,
    mean: Array,
    has_gaps: Array,
    links: Array,
    before: Array | None = None,
    **by_row: Array,
) -> list[Array]:
    """The tile holds a run of steps. `links` has each row's place, reach back, and pick.

    `joined` has the weights of the joins that end and start at each row. The new series are the
    `earlier` factors and the next ones, then the row's own under both weights. Those last are
    spared if the few rows that lack a join are picked.
    """
    previous = _row_before(before, links)
    order = as_slice(np.argsort(links[:, 0])[(links[:, 0] < 0).sum() :])
    matrix, slots = matrix[order], links[order, 2]
    folds, x, row_weights, earlier, joined = (
        by_row[name][order] for name in ("folds", "factors", "row_weights", "earlier", "joined")
    )
    into, out_of, later = joined[:, :1], joined[:, 1:], np.zeros_like(x)
    later[:-1] = x[1:]
    series = [row_weights, _by_fold(folds, x), into * earlier, out_of * later]
    stacked = np.hstack(series if has_few_ends else [*series, into * x, out_of * x])
    out = _sums(matrix, mean, has_gaps, stacked, np.hstack([folds, joined]), into[:, 0], n_picks)
    first_pick = len(out) - n_picks
    out[first_pick + slots[slots >= 0]] = centred_block(matrix[slots >= 0], mean, has_gaps)
    if previous is not None:
        (previous,) = centred_block(previous, mean, has_gaps)
        start = row_weights.shape[1] + 3 * x.shape[1]
        out[start : start + x.shape[1]] += np.outer(into[0] * x[0], previous)
        out[first_pick - 1] += into[0] * previous * centred_block(matrix[0], mean, has_gaps)
    return [out.T]


def _projecting(
    kernel: partial[list[Array]], matrix: Array, vectors: Array, **operands: Array
) -> list[Array]:
    centring = operands["mean"], operands["has_gaps"], vectors
    (factors,) = times(matrix, *centring)
    if "links" in operands:
        known = np.vstack([times(operands["before"], *centring)[0], factors])
        operands["earlier"] = known[
            np.arange(len(known) - len(factors), len(known)) - operands["links"][:, 1]
        ]
    return [factors, *kernel(matrix, factors=factors, row_weights=factors[:, :0], **operands)]


@dataclass(frozen=True, eq=False)
class LastPass:
    """Lays out the pass, and reads its result. Without `steps` it has no `StepProducts`."""

    data: Adjusted
    folds: Array
    n_factors: int
    steps: Timeline | None

    @cached_property
    def _picks(self) -> tuple[Array, bool]:
        """The rows to bring along, and whether they are all that lack a join."""
        assert self.steps is not None
        steps, is_inner = self.steps, np.zeros((2, self.data.n_rows), bool)
        is_inner[0, steps.lag_one_pairs.later] = is_inner[1, steps.lag_one_pairs.earlier] = True
        ends = np.union1d(np.flatnonzero(steps.present.ravel() & ~is_inner.all(0)), steps.last_rows)
        has_few_ends = (
            steps.weights is None and len(ends) <= len(steps.present) + 2 * self.n_factors
        )
        return (ends if has_few_ends else steps.last_rows), has_few_ends

    @cached_property
    def _by_row(self) -> dict[str, Array]:
        if self.steps is None:
            return {"folds": self.folds}
        lag_one_pairs, present, picks = (
            self.steps.lag_one_pairs,
            self.steps.present.ravel(),
            self._picks[0],
        )
        links, joined = np.zeros((len(present), 3), np.int32), np.zeros((len(present), 2))
        links[:, 0], links[:, 2] = np.where(present, np.cumsum(present), -1), -1
        links[lag_one_pairs.later, 1], links[picks, 2] = (
            lag_one_pairs.later - lag_one_pairs.earlier,
            np.arange(len(picks)),
        )
        joined[lag_one_pairs.later, 0] = joined[lag_one_pairs.earlier, 1] = lag_one_pairs.weight
        return {"folds": self.folds, "links": links, "joined": joined}

    @property
    def overlap(self) -> int:
        """The rows that a strip needs from before it; at least one, which puts them in order."""
        return 0 if self.steps is None else int(self._by_row["links"][:, 1].max(initial=1))

    @property
    def _kernel(self) -> partial[list[Array]]:
        if self.steps is None:
            return partial(_plain)
        return partial(_with_steps, len(self._picks[0]), self._picks[1])

    def given(
        self, centring: Mapping[str, Array], factors: Array, row_weights: Array
    ) -> tuple[Array, Array]:
        """The sums for known factors, and the centred data's product with `row_weights`."""
        by_row = self._by_row | {"factors": factors, "row_weights": row_weights}
        cut: Cut = "any"
        if self.steps is not None:
            by_row["earlier"] = factors[np.arange(len(factors)) - by_row["links"][:, 1]]
            cut = cut_for_pairs(self.data.source, self.overlap)
        (out,) = Sweep(self._kernel, ["cell"], by_row, centring).over(self.data, cut, self.overlap)
        return out[:, row_weights.shape[1] :], out[:, : row_weights.shape[1]]

    def projecting(self, by_cell: Mapping[str, Array]) -> list[Array]:
        """The factors of the `vectors` and their sums, from strips of whole rows."""
        sweep = Sweep(partial(_projecting, self._kernel), ["row", "cell"], self._by_row, by_cell)
        return sweep.over(self.data, "rows", self.overlap)

    def unpacked(self, out: Array, norm: float) -> Products:
        """`norm` is what the factors were divided by."""
        r = self.n_factors
        cross = np.multiply(out[:, : 2 * r], norm, dtype=float, order="C").reshape(len(out), 2, r)
        if self.steps is None:
            return Products(cross, out[:, 2 * r :].astype(float))
        picks, has_few_ends = self._picks
        end = (4 if has_few_ends else 6) * r
        squares, own, picked = np.hsplit(out[:, end:].astype(float), [2, 5])
        steps = StepProducts(own, out[:, 2 * r : end], picked, picks, norm * np.eye(r))
        return Products(cross, squares, steps)
