"""Which rows are paired at each lag. Holes, seasons and ensembles all come down to this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from xrfactor._common import Array, Index
from xrfactor._passes.adjusted import normalised
from xrfactor._passes.chunks import as_slice


@dataclass(frozen=True, eq=False)
class Lag:
    """S(k) is the sum over i of weight[i] * outer(y[later[i]], y[earlier[i]])."""

    later: Array
    earlier: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.later)

    @cached_property
    def spans(self) -> tuple[Index, Index]:
        """`later` and `earlier`, as slices where they are."""
        return as_slice(self.later), as_slice(self.earlier)

    def resampled(self, multiplicity: Array) -> "Lag":
        """Count each pair as often as its later row was drawn."""
        weight = multiplicity[self.later].astype(float)
        return Lag(self.later, self.earlier, weight * (self.weight.sum() / max(weight.sum(), 1)))

    def product(self, matrix: Array) -> Array:
        """S(k) of a matrix that is in memory."""
        later, earlier = (matrix[rows] for rows in self.spans)
        if len(self) and np.ptp(self.weight) == 0:
            return (later.T @ earlier) * self.weight[0]
        return later.T @ (earlier * self.weight[:, None])


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of lag zero, and of each positive lag that has any."""

    same: Lag
    lagged: tuple[Lag, ...] = ()

    def variances(self, series: Array) -> Array:
        """Of each column of centred series."""
        return self.same.weight @ series[self.same.later] ** 2

    def unlagged(self) -> "Pairs":
        """The pairs of principal components, which use lag zero alone."""
        return Pairs(self.same)

    def resampled(self, multiplicity: Array) -> "Pairs":
        same, *lagged = (lag.resampled(multiplicity) for lag in (self.same, *self.lagged))
        return Pairs(same, tuple(lagged))


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where the rows lie in time. Rows run through the sorted steps, member after member.

    With `weights`, its pairs are for rows that were multiplied by the `root_weights`.
    """

    ticks: Array  # (steps,) integers; consecutive steps differ by one
    present: Array  # (members, steps); False where a step is blank
    bridge_holes: bool = False
    weights: Array | None = None  # (rows,): 0 on blank ones, and 1 on average on the others

    def weighted(self, weights: Array) -> "Timeline":
        return replace(self, weights=normalised(weights))

    @cached_property
    def row_weights(self) -> Array:
        return self.present.ravel().astype(float) if self.weights is None else self.weights

    @cached_property
    def root_weights(self) -> Array:
        return np.sqrt(self.row_weights)

    @cached_property
    def _known(self) -> dict[int, Lag]:
        return {}

    def lag(self, k: int) -> Lag:
        if k not in self._known:
            self._known[k] = self._find(k)
        return self._known[k]

    def _find(self, k: int) -> Lag:
        rows = np.flatnonzero(self.present)
        # Members lie so far apart that no lag reaches from one to the next.
        starts = np.arange(len(self.present))[:, None] * (int(np.ptp(self.ticks)) + k + 1)
        when = (starts + self.ticks).ravel()[rows]
        if self.bridge_holes:
            _, later, earlier = np.intersect1d(when, when + k, True, return_indices=True)
        else:
            earlier = np.flatnonzero(when[k:] - when[: max(len(when) - k, 0)] == k)
            later = earlier + k
        later, earlier = rows[later], rows[earlier]
        total = self.root_weights[later] @ self.root_weights[earlier]
        return Lag(later, earlier, np.full(len(later), 1 / (total or 1)))

    @cached_property
    def lag_one_pairs(self) -> Lag:
        """The pairs of consecutive steps. Each counts as its lighter row does."""
        lag = self.lag(1)
        least = np.minimum(self.row_weights[lag.later], self.row_weights[lag.earlier])
        return Lag(lag.later, lag.earlier, normalised(least))

    @cached_property
    def n_preceding(self) -> Array:
        """For each present row, how many steps run up to it without a hole."""
        member, step = np.nonzero(self.present)
        position = np.arange(len(step))
        breaks = np.append(True, (np.diff(self.ticks[step]) != 1) | (np.diff(member) != 0))
        return position - np.maximum.accumulate(np.where(breaks[: len(step)], position, 0))

    @property
    def last_rows(self) -> Array:
        """Each member's last row with data; its very last if it has none."""
        ends = (1 + np.arange(len(self.present))) * len(self.ticks) - 1
        return ends - np.argmax(self.present[:, ::-1], axis=1)

    def pairs(self, lags: Sequence[int]) -> Pairs:
        return Pairs(self.lag(0), tuple(lag for lag in map(self.lag, lags) if len(lag)))

    def window(self, steps: slice) -> "Timeline":
        part = Timeline(self.ticks[steps], self.present[:, steps], self.bridge_holes)
        if self.weights is None:
            return part
        return part.weighted(self.weights.reshape(self.present.shape)[:, steps].ravel())


def effective_sample_size(weights: Array) -> float:
    """How many equal values would give as exact a mean (Kish)."""
    return float(weights.sum() ** 2 / (weights @ weights or 1))


def time_blocks(weights: Array, count: int) -> list[slice]:
    """Up to `count` runs of about equal weight, for weights that are 1 on average."""
    middles, total = np.cumsum(weights) - weights / 2, weights.sum()
    marks = np.linspace(0, total, count + 1).round()
    edges = np.unique(np.append(np.searchsorted(middles, marks[:-1]), len(weights)))
    return [slice(start, stop) for start, stop in pairwise(edges)]


def to_earlier_rows(series: Array, lags: Sequence[Lag]) -> Array:
    """W such that Y.T @ W holds S(k).T @ V for each lag side by side, given series = Y @ V."""
    out = np.zeros((len(series), len(lags), series.shape[1]))
    for k, lag in enumerate(lags):
        later, earlier = lag.spans
        out[earlier, k] = series[later] * lag.weight[:, None]
    return out.reshape(len(series), -1)


def to_later_rows(series: Array, lags: Sequence[Lag]) -> Array:
    """W such that Y.T @ W is the sum of S(k) @ U[k], given series = Y @ U, side by side."""
    series = series.reshape(len(series), len(lags), -1)
    out = np.zeros((len(series), series.shape[2]))
    for k, lag in enumerate(lags):
        later, earlier = lag.spans
        out[later] += series[earlier, k] * lag.weight[:, None]
    return out
