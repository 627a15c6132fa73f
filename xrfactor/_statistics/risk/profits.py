"""The risk of books b at any step, from the profits e[t] = b @ (the anomalies) before it.

    s[t] = e[t]**2 + (1 - 1 / h) e[t] e[t - 1]
    v[t] = (1 - sum w) v0 + sum_k w[k] s[t + 1 - k]
    std = sqrt(h v[t] r[t]), for the sum of the next h steps
    value at risk = quantile * std - expected profit

w are the weights of `storms.py`. The second part of s (Newey and West 1987) lets a move that was
undone the next day count less over several days. The variance ratio r holds the rest of the
profits' autocorrelation. v0 is the mean of s in the last year, and on a short history partly
b.T Sigma b, with the model's covariance. A regressor that is not known in advance, such as the
market, counts as an anomaly. Only steps with data are counted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.storms import N_SHOCKS, SHOCK_WEIGHTS, recent_sums
from xrfactor._statistics.risk.tails import HistoricalTails, tail_at, trailing_sums

HISTORICAL = "historical"
_LONG_RUN = 1000  # steps behind r and a hedge's leverage: four years of trading days
_YEAR = 250  # steps behind v0; with four years, limits were too slow to come down after a crisis
_FEWEST_OWN = 120  # steps for v0, which they measure to an eighth; b.T Sigma b makes up the rest
_CLIP = 4  # mean absolute profits, or 3.2 Gaussian stds: v0 counts no step as more
_HEDGED = 2  # standard errors, within which a cell's correlation with the profit was tuned away
_MOST_LEVERAGE = 2 / 3  # a hedge of more cells than this share of the steps needs shrinkage
_LEAST_KNOWN = 0.5  # of a profit's variance; with more of it in gaps, it gives no score
_BLOCK_VALUES = 2**19  # in each (steps, books) array: 4 MiB
_TINY = np.finfo(float).tiny


class Terms(NamedTuple):
    """What is asked of the risk."""

    n_steps: int  # h
    level: float
    is_recent: bool
    tails: float | str | None

    @property
    def n_looked_back(self) -> int:
        """The steps that a limit depends on: its scores, and those behind their variances."""
        n_scores = HistoricalTails(self.level, self.n_steps).n_kept
        return n_scores + 2 * self.n_steps + _LONG_RUN + _YEAR


class History(NamedTuple):
    """One member's steps. `expected` and `spread` may go on beyond the others."""

    anomalies: Array  # (steps, cells), with NaN in gaps
    filled: Array  # the same with means in the gaps, and 0 on masked cells
    unknown: Array  # (steps, terms): the centred regressors that are not known in advance, else 0
    fitted_share: Array  # (steps,): of the fit's whole weight; 0 where it has not seen the step
    expected: Array  # (steps, terms): the other centred terms
    spread: Array  # (steps, cells or 1): the variance at that time of the cycle, over its mean


class Limits(NamedTuple):
    """The figures for the steps after some origins, each (origins, books)."""

    expected_profit: Array
    std: Array
    value_at_risk: Array
    expected_shortfall: Array


def _at(values: Array, steps: Array) -> Array:
    """(origins, books) of the values (steps, books or 1), at steps (origins, books or 1)."""
    return np.take_along_axis(values, steps, 0)


@dataclass(frozen=True, eq=False)
class Profits:
    """The past of some `books`, (cells, books). Series are (steps, books), or (steps, 1)."""

    estimate: Estimate
    of_regressors: Array  # (terms, terms): the fitted covariance of the `unknown` ones
    history: History
    books: Array
    origins: Array  # (origins, books or 1): the steps after which the risk is wanted
    terms: Terms

    @cached_property
    def _exposures(self) -> Array:
        return self.estimate.slopes.T @ self.books

    @cached_property
    def _cross(self) -> Array:
        """Sigma b."""
        return self.estimate.covariance.times(self.books) * self.estimate.valid[:, None]

    @cached_property
    def _fitted(self) -> Array:
        """b.T Sigma b, with the regressors' part, (books,). It is never quite 0."""
        of_regressors = (self._exposures * (self.of_regressors @ self._exposures)).sum(0)
        return np.maximum((self._cross * self.books).sum(0) + of_regressors, _TINY)

    @cached_property
    def _moves(self) -> Array:
        return self.history.filled @ self.books + self.history.unknown @ self._exposures

    @cached_property
    def _known(self) -> Array:
        """The share of a profit's variance that its step's observed cells determine.

        The gaps g leave b[g].T cov(y[g] | the others) b[g], which is b[g] @ (c - E[c | others])[g]
        for the map c = Sigma b.
        """
        means = self.estimate.gap_means
        lacking = np.zeros(self._moves.shape)
        for rows, gaps in means.batches(self.history.anomalies, self.books.shape[1]):
            left = self._cross[gaps] - means.at(gaps, self._cross[None])
            lacking[rows] = (self.books[gaps] * left).sum(1)
        return np.clip(1 - lacking / self._fitted, 0, 1)

    @cached_property
    def _spread(self) -> Array:
        """The cells' spreads, averaged by the variance that each has in the book."""
        if self.history.spread.shape[1] == 1:
            return self.history.spread
        sizes = (
            self.books**2 * self.estimate.variance[:, None] + _TINY * self.estimate.valid[:, None]
        )
        return self.history.spread @ (sizes / sizes.sum(0))

    @cached_property
    def _profits(self) -> Array:
        """e, as it would be at an average time of the cycle."""
        return self._moves / np.sqrt(self._spread[: len(self._moves)])

    def _squares(self, profits: Array) -> Array:
        """s."""
        squares = profits**2
        if self.terms.n_steps > 1:
            squares[1:] += (1 - 1 / self.terms.n_steps) * profits[1:] * profits[:-1]
        return squares

    @cached_property
    def _leverage(self) -> Array:
        """The share g by which the fitted steps' profits are too small, as known by each step.

        A hedge that was tuned on those steps looks too safe on them. Sigma is validated, so their
        mean square is (1 - g)**2 b.T Sigma b, in which steps that are not at hand count as neutral.
        Tuning k cells on n steps gives g = k / n, and leaves the profit uncorrelated with them.
        That bounds g, so other books keep their own variance even where Sigma overstates it.
        """
        estimate = self.estimate
        n = effective_sample_size(estimate.timeline.row_weights)
        is_tuned = n * self._cross**2 < _HEDGED**2 * estimate.variance[:, None] * self._fitted
        n_tuned = (is_tuned & (self.books != 0)).sum(0)
        excess = self._profits**2 / self._fitted - self._known
        excess = trailing_sums(self.history.fitted_share[:, None] * excess, _LONG_RUN)
        return np.clip(1 - np.sqrt(np.maximum(1 + excess, 0)), 0, n_tuned / n)

    def _optimism(self, fitted_share: Array, leverage: Array) -> Array:
        """1 / (1 - g)**2 for steps of this share in the fit. A heavier step has more leverage."""
        shares = self.estimate.timeline.step_shares
        return (1 - np.minimum(leverage * fitted_share / (shares @ shares), _MOST_LEVERAGE)) ** -2

    def _honest(self, summed: Callable[[Array], Array], squares: Array) -> Array:
        """The `summed` squares, of which the fitted steps' are raised by their mean optimism."""
        if not self._leverage.any():
            return summed(squares)
        share = self.history.fitted_share[:, None]
        is_fitted = np.sign(share)
        optimism = self._optimism(
            summed(share) / np.maximum(summed(is_fitted), _TINY), self._leverage
        )
        return summed(squares) + (optimism - 1) * summed(squares * is_fitted)

    @cached_property
    def _of_fitted(self) -> Array:
        """(1 - sum w) v0, or all of v for the fitted covariance."""
        if not self.terms.is_recent:
            return np.broadcast_to(self._fitted, self._profits.shape)
        summed = partial(trailing_sums, count=_YEAR)
        n_known = summed(self._known)
        limit = _CLIP * summed(np.abs(self._profits)) / np.maximum(n_known, 1)
        squares = self._squares(np.clip(self._profits, -limit, limit))
        lacking = np.maximum(_FEWEST_OWN - n_known, 0)
        long_run = (self._honest(summed, squares) + lacking * self._fitted) / (n_known + lacking)
        return (1 - recent_sums(np.ones((len(squares), 1)))) * long_run

    @cached_property
    def _variances(self) -> Array:
        """v. What gaps hide of the latest profits is taken to be as large as v itself."""
        if not self.terms.is_recent:
            return self._of_fitted
        hidden = recent_sums(1 - self._known) if (self._known < 1).any() else 0
        latest = np.maximum(self._honest(recent_sums, self._squares(self._profits)), 0)
        return np.maximum((self._of_fitted + latest) / (1 - hidden), _TINY)

    @cached_property
    def _scores(self) -> Array:
        """Each sum of h profits over sqrt(h v) before it, at its last step; NaN where unknown."""
        h = self.terms.n_steps
        known = trailing_sums(self._known, h)[h:]
        known = np.where(known > _LEAST_KNOWN * h, known, np.nan)
        scores = np.full(self._profits.shape, np.nan)
        optimism = self._optimism(self.history.fitted_share[:, None], self._leverage)
        sums = trailing_sums(self._profits * np.sqrt(optimism), h)
        scores[h:] = sums[h:] / np.sqrt(known * self._variances[:-h])
        return scores

    def _variance_ratios(self) -> Array:
        """r at the origins: sum a (sum of h profits)**2 / sum a (sum of their s).

        The weights a keep a storm or a bad tick from deciding. Without autocorrelation, log r has
        the variance 2 (2 h - 1) (h - 1) / (3 h n) (Lo and MacKinlay 1988), by which it is shrunk.
        """
        h = self.terms.n_steps
        sums = trailing_sums(self._profits, h) ** 2
        squares = trailing_sums(self._profits**2, h)
        weights = np.zeros(sums.shape)
        weights[h:] = 1 / (squares[h:] + h * self._variances[:-h])
        if self.terms.is_recent:
            squares = trailing_sums(self._squares(self._profits), h)
        above, below, n = (
            _at(trailing_sums(each, _LONG_RUN), self.origins)
            for each in (weights * sums, weights * squares, self._known * (weights > 0))
        )
        logs = np.log(np.maximum(above, _TINY) / np.maximum(below, _TINY))
        chance = 2 * (2 * h - 1) * (h - 1) / (3 * h * np.maximum(n, 1))
        return np.exp(logs * np.maximum(1 - chance / np.maximum(logs**2, chance + _TINY), 0))

    def _ahead(self, values: Array) -> Array:
        """The sums over the h steps after the origins."""
        h = self.terms.n_steps
        return _at(trailing_sums(values, h), self.origins + h)

    @cached_property
    def limits(self) -> Limits:
        h, level, _, tails = self.terms
        mean = h * np.nan_to_num(self.estimate.mean) @ self.books
        mean = mean + self._ahead(self.history.expected @ self._exposures)
        ratios = np.sqrt(self._variance_ratios()) if h > 1 else np.ones(mean.shape)
        std = ratios * np.sqrt(_at(self._variances, self.origins) * self._ahead(self._spread))
        std = std * self.books.any(0)
        if isinstance(tails, str):
            tail = HistoricalTails(level, h).at(self._scores, self.origins, ratios)
        else:
            tail = tail_at(level, tails)
        return Limits(mean, std, tail.quantile * std - mean, tail.mean_beyond * std - mean)

    def realised(self) -> Array:
        """The profits that followed the origins; NaN where a cell that is held has a gap."""
        has_gap = np.isnan(self.history.anomalies).astype(np.float32) @ (self.books != 0) > 0
        profits = self.limits.expected_profit + self._ahead(self._moves)
        return np.where(self._ahead(has_gap) > 0, np.nan, profits)

    def covariances(self) -> tuple[Array, Array]:
        """The covariances of each cell's anomaly, and of its regressors' part, with the profit.

        Each is (cells, books), after a book's one origin. It is the fitted one and that of the
        latest steps, blended as v is, and scaled so that the profit has its stated variance.
        """
        history = self.history
        ages = self.origins - np.arange(len(self._moves))[:, None]
        is_recent = (ages >= 0) & (ages < N_SHOCKS) & self.terms.is_recent
        weights = (
            np.where(is_recent, SHOCK_WEIGHTS[ages.clip(0, N_SHOCKS - 1)], 0)
            / self._spread[: len(ages)]
        )
        weights *= self._optimism(history.fitted_share[:, None], _at(self._leverage, self.origins))
        of_fitted = _at(self._of_fitted, self.origins)
        scale = self.limits.std**2 / np.maximum(
            of_fitted + (weights * self._moves**2).sum(0), _TINY
        )
        fitted = scale * of_fitted / self._fitted
        latest = scale * weights * self._moves
        of_terms = self.of_regressors @ self._exposures * fitted + history.unknown.T @ latest
        return self._cross * fitted + history.filled.T @ latest, self.estimate.slopes @ of_terms


def in_blocks(
    estimate: Estimate,
    of_regressors: Array,
    history: History,
    books: Array,
    origins: Array,
    terms: Terms,
) -> Iterator[Profits]:
    """The `Profits` of a few books at a time, each with only the steps that its origins need."""
    n_rows = min(len(history.expected), terms.n_looked_back + len(origins))
    width = max(_BLOCK_VALUES // max(n_rows, 1), 1)
    origins = np.broadcast_to(origins, (len(origins), books.shape[1]))
    for first in range(0, books.shape[1], width):
        own = origins[:, first : first + width]
        start = max(own.min() - terms.n_looked_back, 0)
        steps = History(*(each[start : own.max() + terms.n_steps + 1] for each in history))
        yield Profits(
            estimate, of_regressors, steps, books[:, first : first + width], own - start, terms
        )
