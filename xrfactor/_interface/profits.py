"""The mean and variance of some books' profits: ahead of the last step, and ahead of past ones.

    profit = b @ Y,         variance = b.T V b

Y is the sum of the next steps, and V the error covariance of its forecast. A regressor such as the
market is not known in advance. It is taken to be at its mean, and to vary as shocks do. With B the
cells' slopes on such regressors and C their covariance, h steps add h B C B.T to V. A regressor of
two values, such as the marker of an event, is known.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._interface.forecasting import Forecast, Request, make_forecast
from xrfactor._interface.recent import Recent
from xrfactor._labels.state import State
from xrfactor._statistics.forecast.book_history import book_history, exact_origin, recent_sums
from xrfactor._statistics.forecast.recent import N_SHOCKS, SHOCK_WEIGHTS


class PastProfits(NamedTuple):
    """The profits over the steps after each past step with data. Most are (origins, books)."""

    steps: Array  # (origins,): their places in the history
    mean: Array
    std: Array
    surprise: Array  # the profit less its mean, for all but the last origins; gaps are filled
    fitted_std: Array  # (books,): under the fitted covariance alone
    is_exact: Array  # (origins,): where the mean and std are those of a forecast from there

    @property
    def is_warm(self) -> Array:
        """Whether the history before each origin is long enough for its std."""
        return self.steps >= N_SHOCKS

    @property
    def scores(self) -> Array:
        """The surprises over their stated stds, from the warm origins whose profit is known."""
        known = slice(len(self.surprise))
        scores = self.surprise / np.where(self.std[known] > 0, self.std[known], np.inf)
        return scores[self.is_warm[known]]


def running_sums(profits: Array, n_steps: int) -> Array:
    """The sum of the next `n_steps` profits, for each step that has so many after it."""
    count = max(len(profits) - n_steps, 0)
    return np.sum([profits[lead : lead + count] for lead in range(1, n_steps + 1)], axis=0)


def _unknown_regressors(state: State) -> Array:
    """The columns of the regressors that are not known in advance, among all terms."""
    baseline = state.baseline
    if baseline is None:
        return np.empty(0, int)
    first = len(baseline.names) - len(baseline.regressors)
    series = np.moveaxis(baseline.values, -1, 0)
    return first + np.flatnonzero([len(np.unique(each)) > 2 for each in series])


@dataclass(frozen=True, eq=False)
class Profits:
    """The profits of the `books`, (cells, books), under a forecast of running sums."""

    forecast: Forecast
    books: Array

    @classmethod
    def of(cls, state: State, request: Request, books: Array) -> "Profits":
        regression = state.estimate.regression
        columns = _unknown_regressors(state)
        assumed = {int(i): regression.centre[i] for i in columns} if regression else {}
        return cls(make_forecast(state, request._replace(assumed=assumed)), books)

    @property
    def n_steps(self) -> int:
        return int(self.forecast.request.steps)

    @property
    def is_recent(self) -> bool:
        return self.forecast.request.covariance == "recent"

    @property
    def _unknown(self) -> list[int]:
        return list(self.forecast.request.assumed)

    @cached_property
    def _fitted_regressors(self) -> Array:
        """C, as it was in the fit."""
        state = self.forecast.state
        regression = state.estimate.regression
        if regression is None or state.design_matrix is None or not self._unknown:
            return np.empty((0, 0))
        series = regression.design(state.design_matrix.values)[:, self._unknown]
        weights = state.estimate.timeline.row_weights
        return (series.T * weights) @ series / weights.sum()

    def _regressors_covariance(self, member: int) -> Array:
        """C, blended with the latest values as the shocks' covariance is."""
        recent = self.forecast.recent
        if recent is None or not self.is_recent:
            return self._fitted_regressors
        latest = recent.design[member % len(recent.design), ::-1][:N_SHOCKS, self._unknown]
        weights = SHOCK_WEIGHTS[: len(latest)]
        return (1 - weights.sum()) * self._fitted_regressors + (latest.T * weights) @ latest

    @property
    def mean(self) -> Array:
        """(members, books)."""
        return self.forecast.last_mean() @ self.books

    @cached_property
    def cross_of_anomalies(self) -> Array:
        """V b without the regressors' part, (members, cells, books)."""
        return self.forecast.last_covariance_times(self.books)

    @cached_property
    def cross(self) -> Array:
        """V b: each cell's covariance with each book's profit."""
        if not self._unknown:
            return self.cross_of_anomalies
        slopes = self.forecast.state.estimate.slopes[:, self._unknown]
        by_member = map(self._regressors_covariance, range(len(self.cross_of_anomalies)))
        added = [slopes @ (each @ (slopes.T @ self.books)) for each in by_member]
        return self.cross_of_anomalies + self.n_steps * np.array(added)

    @property
    def std(self) -> Array:
        """(members, books)."""
        return np.sqrt(np.maximum((self.cross * self.books).sum(1), 0))

    def _fitted_variance(self, shock_share: float) -> Array:
        """(books,), from an origin at which nothing is unknown."""
        forecaster = self.forecast.forecaster
        origin = exact_origin(forecaster)
        ahead = forecaster.predictive(
            origin, self.n_steps, cumulative=True, shock_share=shock_share
        )
        state = self.forecast.state
        if state.baseline is None:  # gaps in the fit may add an error of the mean
            forecast = replace(self.forecast, predictive=ahead, origin=origin)
            cross = forecast.last_covariance_times(self.books)
        else:
            cross = ahead.covariance_times(state.estimate.residual_noise, self.books)
        return (cross[0] * self.books).sum(0)

    def past(self, history: Recent, member: int) -> PastProfits:
        """The past profits, under the fitted parameters. A variance is linear in its share.

        Under a baseline, the figures leave out its error, and are of anomalies that were divided by
        their spread. They then serve as scores, but are not exact.
        """
        state = self.forecast.state
        found = book_history(
            self.forecast.forecaster,
            history.anomalies[member] / history.spread,
            history.timeline.ticks,
            self.books,
            self.n_steps,
            is_recent=self.is_recent,
        )
        whole = self._fitted_variance(1.0)
        of_shocks = whole - self._fitted_variance(0.0) if self.is_recent else 0 * whole
        variance = whole - found.share[:, None] * of_shocks + found.recent_variance
        profit = found.profit
        if self._unknown:
            exposures = state.estimate.slopes[:, self._unknown].T @ self.books
            of_regressors = (
                history.design[member % len(history.design)][:, self._unknown] @ exposures
            )
            usual = (exposures * (self._fitted_regressors @ exposures)).sum(0)
            counts = np.minimum(found.steps + 1, N_SHOCKS) * self.is_recent
            excess = recent_sums(of_regressors**2 - usual, found.steps + 1, counts)
            variance += self.n_steps * (usual + excess)
            whole = whole + self.n_steps * usual
            profit = profit + of_regressors[found.steps]
        realised = running_sums(profit, self.n_steps)
        return PastProfits(
            steps=found.steps,
            mean=found.mean + self.n_steps * np.nan_to_num(state.estimate.mean) @ self.books,
            std=np.sqrt(np.maximum(variance, 0)),
            surprise=realised - found.mean[: len(realised)],
            fitted_std=np.sqrt(np.maximum(whole, 0)),
            is_exact=found.is_exact & (state.baseline is None),
        )
