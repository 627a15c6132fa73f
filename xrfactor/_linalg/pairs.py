"""Which rows are paired at each lag. Holes, members and bootstrap samples come down to this.

On a plain record of n steps the sample autocovariance at lag k is

    S(k) = sum_t y[t + k] y[t].T / (n - k).

In general it is sum_i weight[i] y[later[i]] y[earlier[i]].T, over a list of pairs of rows. No
solver knows what made the list.
"""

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
    """The pairs of rows at one lag. Each array is (pairs,)."""

    later: Array
    earlier: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.later)

    @cached_property
    def spans(self) -> tuple[Index, Index]:
        """`later` and `earlier`, as slices where they are."""
        return as_slice(self.later), as_slice(self.earlier)

    def autocovariances(self, series: Array) -> Array:
        """The diagonal of this lag's S(k), (m,), for centred series (rows, m)."""
        return self.weight @ (series[self.later] * series[self.earlier])

    def resampled(self, multiplicity: Array) -> "Lag":
        """Count each pair as often as its later row was drawn. The weights keep their sum."""
        weight = multiplicity[self.later].astype(float)
        return Lag(self.later, self.earlier, weight * (self.weight.sum() / max(weight.sum(), 1)))


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of lag zero, and of each positive lag that has any."""

    same: Lag
    lagged: tuple[Lag, ...] = ()

    def variances(self, series: Array) -> Array:
        """The diagonal of S(0), (k,), for centred series (rows, k)."""
        return self.same.weight @ series[self.same.later] ** 2

    def unlagged(self) -> "Pairs":
        """The pairs of principal components, which use lag zero alone."""
        return Pairs(self.same)

    def resampled(self, multiplicity: Array) -> "Pairs":
        lagged = tuple(lag.resampled(multiplicity) for lag in self.lagged)
        return Pairs(self.same.resampled(multiplicity), lagged)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows' places in time. Rows run through the sorted steps, member after member.

    With `weights` w, its pairs are for rows that were multiplied by sqrt(w). A pair of the rows s
    and t then counts sqrt(w[s] w[t]), and `Lag.weight` is 1 over the sum of those.
    """

    ticks: Array  # (steps,) integers; consecutive steps differ by one
    present: Array  # (members, steps); False where a step is blank
    bridge_holes: bool = False  # whether a pair may have a hole between its steps
    weights: Array | None = None  # (rows,): 0 on blank ones, and 1 on average on the others

    def weighted(self, weights: Array) -> "Timeline":
        return replace(self, weights=normalised(weights))

    @cached_property
    def row_weights(self) -> Array:
        return self.present.ravel().astype(float) if self.weights is None else self.weights

    @property
    def step_shares(self) -> Array:
        """Each step's share of the whole weight, over all the members."""
        return self.row_weights.reshape(self.present.shape).sum(0) / self.row_weights.sum()

    @cached_property
    def root_weights(self) -> Array:
        return np.sqrt(self.row_weights)

    def steps_at(self, ticks: Array) -> Array:
        """The number of the step at each of these ticks, or -1 where there is none."""
        found = np.searchsorted(self.ticks, ticks).clip(max=len(self.ticks) - 1)
        return np.where(self.ticks[found] == ticks, found, -1)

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
            common = np.intersect1d(when, when + k, assume_unique=True, return_indices=True)
            _, later, earlier = common
        else:
            earlier = np.flatnonzero(when[k:] - when[: max(len(when) - k, 0)] == k)
            later = earlier + k
        later = rows[later]
        earlier = rows[earlier]
        total = self.root_weights[later] @ self.root_weights[earlier]
        return Lag(later, earlier, np.full(len(later), 1 / (total or 1)))

    def autocorrelations(self, series: Array) -> Array:
        """The lag-1 autocorrelation of each series, (m,); 0 for one that is all zero.

        `series`, (rows, m), are centred, times `root_weights`, and zero in blank rows. The result
        is the diagonal of S(1), divided by sum w x**2 / n over the n rows that are present.
        """
        variances = (series**2).sum(0) / self.present.sum()
        return self.lag(1).autocovariances(series) / np.where(variances > 0, variances, 1)

    @cached_property
    def lag_one_pairs(self) -> Lag:
        """Consecutive steps, for regressions on plain rows. Each counts as its lighter row does."""
        lag = self.lag(1)
        lighter = np.minimum(self.row_weights[lag.later], self.row_weights[lag.earlier])
        return Lag(lag.later, lag.earlier, normalised(lighter))

    @cached_property
    def n_preceding(self) -> Array:
        """The number of steps that run up to each present row without a hole."""
        member, step = np.nonzero(self.present)
        position = np.arange(len(step))
        starts_a_run = np.ones(len(step), bool)
        starts_a_run[1:] = (np.diff(self.ticks[step]) != 1) | (np.diff(member) != 0)
        return position - np.maximum.accumulate(np.where(starts_a_run, position, 0))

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
    """(sum w)**2 / sum w**2: how many equal values give as exact a mean (Kish 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights or 1))


def time_blocks(weights: Array, count: int) -> list[slice]:
    """Runs of rows of about equal weight, at most `count`. The weights are 1 on average."""
    middles = np.cumsum(weights) - weights / 2
    marks = np.linspace(0, weights.sum(), count + 1).round()
    edges = np.unique(np.append(np.searchsorted(middles, marks[:-1]), len(weights)))
    return [slice(start, stop) for start, stop in pairwise(edges)]


def to_earlier_rows(series: Array, lags: Sequence[Lag]) -> Array:
    """W such that Y.T W = [S(1).T V, S(2).T V, ...], given series = Y V.

    `series` is (rows, m), and W is (rows, lags * m).
    """
    out = np.zeros((len(series), len(lags), series.shape[1]))
    for k, lag in enumerate(lags):
        later, earlier = lag.spans
        out[earlier, k] = series[later] * lag.weight[:, None]
    return out.reshape(len(series), -1)


def to_later_rows(series: Array, lags: Sequence[Lag]) -> Array:
    """W such that Y.T W = sum_k S(k) U[k], given series = Y [U[1], U[2], ...].

    `series` is (rows, lags * m), and W is (rows, m). After `to_earlier_rows` this makes L V.
    """
    series = series.reshape(len(series), len(lags), -1)
    out = np.zeros((len(series), series.shape[2]))
    for k, lag in enumerate(lags):
        later, earlier = lag.spans
        out[later] += series[earlier, k] * lag.weight[:, None]
    return out
