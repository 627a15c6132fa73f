"""A fit's last pass: each cell's products with the factors, and with its own step before.

With z a cell's centred values and x the factors, it sums w z[t] x[t] and w z[t]**2 over each half
of the rows. Residual variances follow from those without another pass. For forecasts it also
gathers the `LagOneSums`; a pass of their own would make a fit 1.2 to 1.4 times as slow.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import side_by_side
from xrfactor._linalg.kernels import centred_block, centred_blocks, times
from xrfactor._linalg.lag_one import OF_VALUES, ON_FACTORS, CellSums
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.sweep import Sweep
from xrfactor._passes.tiling import Cut, cut_for_pairs

# How each row is linked to its neighbours in time.
_LINK = np.dtype(
    [
        ("place", np.int32),  # in time, among the present rows; -1 if blank
        ("reach", np.int32),  # how many rows back its lag-1 partner lies; 0 if it has none
        ("last_of", np.int32),  # the member whose last row it is, or -1
        ("as_later", float),  # the weight of the pair that ends in it
        ("as_earlier", float),  # the weight of the pair that starts in it
    ],
    align=True,
)


class LagOneProducts(NamedTuple):
    """The pass's sums over lag-1 pairs. They are only converted if a forecast asks for them."""

    found: CellSums  # on the kernel's factors, in its precision
    change: Array  # from those factors to the model's
    last_values: Array  # (cells, members): centred, in each member's last row

    def sums(self) -> CellSums:
        of_values = {name: getattr(self.found, name).astype(float) for name in OF_VALUES}
        on_factors = {name: getattr(self.found, name) @ self.change for name in ON_FACTORS}
        return CellSums(**of_values, **on_factors)


class Products(NamedTuple):
    """Sums over each half of the rows, in the data's units."""

    cross: Array  # (cells, 2, factors): sum w z x
    squares: Array  # (cells, 2): sum w z**2
    lag_one: LagOneProducts | None = None

    def rotated(self, change: Array) -> "Products":
        """The products for the factors @ change."""
        cross = (self.cross.reshape(2 * len(self.cross), -1) @ change).reshape(self.cross.shape)
        lag_one = self.lag_one and self.lag_one._replace(change=self.lag_one.change @ change)
        return Products(cross, self.squares, lag_one)


def _layout(n_maps: int, r: int, n_members: int | None) -> dict[str, slice]:
    """A cell's results: its products with series, then with weights, then the rest."""
    if n_members is None:
        return side_by_side(maps=n_maps, cross=2 * r, squares=2)
    return side_by_side(
        maps=n_maps,
        cross=2 * r,
        **dict.fromkeys(ON_FACTORS, r),
        squares=2,
        later_squares=1,
        earlier_squares=1,
        later_times_earlier=1,
        last_values=n_members,
    )


def _sums(
    matrix: Array,
    mean: Array,
    has_gaps: Array,
    at: dict[str, slice],
    series: Array,
    weights: Array,
    pair_weights: Array | None = None,
) -> Array:
    """series.T @ Z, weights.T @ Z**2 and sum_t pair_weights[t] Z[t] Z[t - 1], laid out by `at`."""
    series = series.astype(mean.dtype)
    weights = weights.astype(mean.dtype)
    on_series = slice(series.shape[1])
    on_weights = slice(series.shape[1], series.shape[1] + weights.shape[1])
    out = np.zeros((at["all"].stop, matrix.shape[1]), mean.dtype)
    row_before = mean
    for rows, cells, block in centred_blocks(matrix, mean, has_gaps) if len(matrix) else ():
        out[on_series, cells] += series[rows].T @ block
        if pair_weights is not None:
            lagged = out[at["later_times_earlier"], cells]
            within = pair_weights[rows][1:]
            if (within == 1).all():
                lagged += np.einsum("ij,ij->j", block[1:], block[:-1])
            else:
                lagged += within.astype(mean.dtype) @ (block[1:] * block[:-1])
            if rows.start:
                lagged += pair_weights[rows.start] * block[0] * row_before
            row_before = block[-1].copy()
        out[on_weights, cells] += weights[rows].T @ np.square(block, out=block)
    return out


def _by_half(halves: Array, factors: Array) -> Array:
    """w x for each half side by side, (rows, 2 * factors)."""
    return (halves[:, :, None] * factors[:, None]).reshape(len(halves), 2 * factors.shape[1])


def _plain(
    matrix: Array, mean: Array, has_gaps: Array, halves: Array, factors: Array, row_weights: Array
) -> list[Array]:
    """A tile's sums without those over lag-1 pairs."""
    at = _layout(row_weights.shape[1], factors.shape[1], None)
    series = np.hstack([row_weights, _by_half(halves, factors)])
    return [_sums(matrix, mean, has_gaps, at, series, halves).T]


def _partner_before(before: Array | None, links: Array) -> Array | None:
    """The lag-1 partner of a strip's first present row, if it lies before the strip."""
    first = int(np.argmax(links["place"] >= 0))
    if before is None or links["reach"][first] <= first:
        return None
    return before[first - links["reach"][first]]


def _with_lag_one(
    n_members: int,
    matrix: Array,
    mean: Array,
    has_gaps: Array,
    links: Array,
    halves: Array,
    factors: Array,
    earlier_factors: Array,
    row_weights: Array,
    before: Array | None = None,
) -> list[Array]:
    """The sums of a tile of consecutive steps. `earlier_factors` are of each row's partner."""
    at = _layout(row_weights.shape[1], factors.shape[1], n_members)
    partner = _partner_before(before, links)
    in_time = as_slice(np.argsort(links["place"])[(links["place"] < 0).sum() :])
    matrix = matrix[in_time]
    links = links[in_time]
    halves = halves[in_time]
    factors = factors[in_time]
    as_later = links["as_later"][:, None]
    as_earlier = links["as_earlier"][:, None]
    later_factors = np.zeros_like(factors)  # the last row's are the next strip's to add
    later_factors[:-1] = factors[1:]
    on_factors = {
        "later_on_earlier": as_later * earlier_factors[in_time],
        "later_on_later": as_later * factors,
        "earlier_on_earlier": as_earlier * factors,
        "earlier_on_later": as_earlier * later_factors,
    }
    series = [
        row_weights[in_time],
        _by_half(halves, factors),
        *(on_factors[name] for name in ON_FACTORS),
    ]
    weights = np.hstack([halves, as_later, as_earlier])
    out = _sums(matrix, mean, has_gaps, at, np.hstack(series), weights, links["as_later"])
    is_last = links["last_of"] >= 0
    out[at["last_values"]][links["last_of"][is_last]] = centred_block(
        matrix[is_last], mean, has_gaps
    )
    if partner is not None:
        weighted = as_later[0] * centred_block(partner, mean, has_gaps)
        out[at["earlier_on_later"]] += np.outer(factors[0], weighted)
        out[at["later_times_earlier"]] += weighted * centred_block(matrix[0], mean, has_gaps)
    return [out.T]


def _projecting(
    kernel: partial[list[Array]], matrix: Array, vectors: Array, **operands: Array
) -> list[Array]:
    """The factors Z @ vectors of a strip of whole rows, and the kernel's sums for them."""
    projection = operands["mean"], operands["has_gaps"], vectors
    (factors,) = times(matrix, *projection)
    if "links" in operands:
        (before,) = times(operands["before"], *projection)
        partners = len(before) + np.arange(len(factors)) - operands["links"]["reach"]
        operands["earlier_factors"] = np.vstack([before, factors])[partners]
    return [factors, *kernel(matrix, factors=factors, row_weights=factors[:, :0], **operands)]


@dataclass(frozen=True, eq=False)
class LastPass:
    """Lays out the pass, and reads its result. Without a `timeline` it has no lag-1 sums."""

    data: Adjusted
    halves: Array  # (rows, 2): each row's weight in each half
    n_factors: int
    timeline: Timeline | None

    @cached_property
    def _by_row(self) -> dict[str, Array]:
        if self.timeline is None:
            return {"halves": self.halves}
        pairs = self.timeline.lag_one_pairs
        present = self.timeline.present.ravel()
        links = np.zeros(len(present), _LINK)
        links["place"] = np.where(present, np.cumsum(present), -1)
        links["reach"][pairs.later] = pairs.later - pairs.earlier
        links["last_of"] = -1
        links["last_of"][self.timeline.last_rows] = np.arange(len(self.timeline.present))
        links["as_later"][pairs.later] = pairs.weight
        links["as_earlier"][pairs.earlier] = pairs.weight
        return {"halves": self.halves, "links": links}

    @property
    def overlap(self) -> int:
        """The rows that a strip needs from before it; at least one, which puts them in order."""
        return 0 if self.timeline is None else int(self._by_row["links"]["reach"].max(initial=1))

    @property
    def _kernel(self) -> partial[list[Array]]:
        if self.timeline is None:
            return partial(_plain)
        return partial(_with_lag_one, len(self.timeline.present))

    def given(
        self, centring: Mapping[str, Array], factors: Array, row_weights: Array
    ) -> tuple[Array, Array]:
        """The sums for known factors, and Z.T @ row_weights."""
        by_row = self._by_row | {"factors": factors, "row_weights": row_weights}
        cut: Cut = "any"
        if self.timeline is not None:
            by_row["earlier_factors"] = factors[np.arange(len(factors)) - by_row["links"]["reach"]]
            cut = cut_for_pairs(self.data.source, self.overlap)
        (out,) = Sweep(self._kernel, ["cell"], by_row, centring).over(self.data, cut, self.overlap)
        n_maps = row_weights.shape[1]
        return out[:, n_maps:], out[:, :n_maps]

    def projecting(self, by_cell: Mapping[str, Array]) -> list[Array]:
        """The factors of the `vectors` and their sums, from strips of whole rows."""
        sweep = Sweep(partial(_projecting, self._kernel), ["row", "cell"], self._by_row, by_cell)
        return sweep.over(self.data, "rows", self.overlap)

    def unpacked(self, sums: Array, norm: float) -> Products:
        """`norm` is what the factors were divided by."""
        r = self.n_factors
        at = _layout(0, r, None if self.timeline is None else len(self.timeline.present))
        cross = np.multiply(sums[:, at["cross"]], norm, dtype=float, order="C")
        products = Products(cross.reshape(len(sums), 2, r), sums[:, at["squares"]].astype(float))
        if self.timeline is None:
            return products
        last_values = sums[:, at["last_values"]].astype(float)
        lag_one = LagOneProducts(CellSums.unpacked(sums, at), norm * np.eye(r), last_values)
        return products._replace(lag_one=lag_one)
