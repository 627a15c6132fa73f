"""Forecast errors that follow the latest shocks.

With u[1] the last one-step error of the dynamics, u[2] the one before and so on, the shocks to come
have the covariance

    (1 - sum w) Sigma_0 + sum_k w[k] u[k] u[k].T,       w[k] = 0.8 / (k H),     k = 1, ..., 60.

Sigma_0 is that of the fitted shocks, and H = 1 + 1/2 + ... + 1/60. The sum is a root of 60 columns,
which the dynamics carry on. A short series leaves the weight of the shocks that it lacks to
Sigma_0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.rows import Rows
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.autoregression import Autoregression
from xrfactor._statistics.forecast.forecaster import Forecaster, Predictive
from xrfactor._statistics.forecast.transition import Transition

N_SHOCKS = 60  # a quarter of trading days; at weights of 1 / k, older ones add little
_RECENT_SHARE = 0.8  # the fitted rest keeps a calm spell from looking riskless
_WEIGHTS = _RECENT_SHARE / np.arange(1, N_SHOCKS + 1) / (1 / np.arange(1, N_SHOCKS + 1)).sum()


def _as_transition(estimate: Estimate, dynamics: Autoregression) -> Transition:
    """The factors' autoregression, with one AR(1) coefficient rho for all the noise.

        y[t + 1] = rho y[t] + P (F[0] - rho) x[t] + P F[1] x[t - 1] + ...

    Its forecasts drop the noise, but a sum of steps is less risky where the noise reverts.
    """
    p, r = estimate.patterns.shape
    rho = estimate.noise_autocorrelation
    lags = dynamics.coefficients if len(dynamics.coefficients) else np.zeros((1, r, r))
    return Transition(
        persistence=np.full(p, rho),
        factor_slopes=estimate.patterns @ (lags[0] - rho * np.eye(r)),
        higher_lags=np.concatenate([0 * lags[:1], lags[1:]]),
        patterns=estimate.patterns,
        weights=estimate.factor_weights,
        shocks=np.empty((p, 0)),
        variance=np.zeros(p),
        lasting=0,
        missed=np.empty((p, 0)),
    )


def _filled(covariance: Covariance, maps: Array, valid: Array) -> Array:
    """With conditional means in the gaps, and 0 on masked cells."""
    if (np.isnan(maps) & valid).any():
        (expected,) = covariance.expect(Rows.of_matrix(maps), np.where(valid, 0, np.nan))
        maps = np.where(np.isnan(maps), expected, maps)
    return np.where(valid, maps, 0)


class _MemberShocks(NamedTuple):
    """Of one member, with weights that sum to 1."""

    root: Array  # sqrt(w) u, (cells, shocks), with conditional means in the gaps
    lacking: Array  # (cells,): the variance that those means lack
    dropped: Array  # (cells, 1): the part of the last map that the forecast takes for 0


def _shocks(
    estimate: Estimate,
    transition: Transition,
    filled: Array,
    maps: Array,
    rows: Array,
    spread: Array,
) -> tuple[Array, Array]:
    """The root and the lacking variance, from the one-step errors at the `rows`, newest first.

    A cell's shock is known if it has both steps. The others' conditional variance is scaled by the
    known ones' mean squared distance.
    """
    covariance = estimate.covariance
    lags = np.arange(2, len(transition.higher_lags) + 1)
    past = (filled @ transition.weights)[rows - lags[:, None]].swapaxes(1, 2)
    shocks = maps[rows] - transition.advance(filled[rows - 1].T, past)[0].T
    shocks[np.isnan(maps[rows - 1])] = np.nan
    shocks /= spread[rows]
    weights = _WEIGHTS[: len(rows)] / _WEIGHTS[: len(rows)].sum()
    lacking = np.zeros(len(estimate.valid))
    if (np.isnan(shocks) & estimate.valid).any():
        distance = covariance.score(Rows.of_matrix(shocks), 0 * estimate.mean).distance
        size = distance / np.isfinite(shocks).sum(1)
        (variances,) = covariance.gap_variance(Rows.of_matrix(shocks))
        lacking = np.nan_to_num((weights * size) @ variances)
    return _filled(covariance, shocks, estimate.valid).T * np.sqrt(weights), lacking


class RecentShocks(NamedTuple):
    """The latest shocks, and the dynamics that carry new ones on."""

    transition: Transition
    by_member: list[_MemberShocks]
    n_shocks: int  # the fewest that a member has

    @property
    def share(self) -> float:
        """Their part of the covariance, sum w."""
        return float(_WEIGHTS[: self.n_shocks].sum())


def recent_shocks(
    forecaster: Forecaster, anomalies: Array, timeline: Timeline, spread: Array
) -> RecentShocks:
    """From the last steps' anomalies, (members, steps, cells). No shock reaches across a hole.

    Each is divided by the `spread` at its time of the cycle, as the forecast will take its own.
    """
    estimate, dynamics = forecaster
    transition = (
        dynamics if isinstance(dynamics, Transition) else _as_transition(estimate, dynamics)
    )
    n_preceding = np.zeros(timeline.present.shape, int)
    n_preceding[timeline.present] = timeline.n_preceding
    by_member = []
    for maps, run_lengths in zip(anomalies, n_preceding, strict=True):
        rows = np.flatnonzero(run_lengths >= len(transition.higher_lags))
        rows = rows[np.isfinite(maps[rows] - maps[rows - 1]).any(1)][::-1][:N_SHOCKS]
        filled = _filled(estimate.covariance, maps, estimate.valid)
        dropped = filled[-1] - estimate.patterns @ (filled[-1] @ estimate.factor_weights)
        dropped *= isinstance(dynamics, Autoregression) / spread[-1]
        root, lacking = _shocks(estimate, transition, filled, maps, rows, spread)
        by_member.append(_MemberShocks(root, lacking, dropped[:, None]))
    return RecentShocks(transition, by_member, min(each.root.shape[1] for each in by_member))


@dataclass(frozen=True, eq=False)
class RecentPredictive:
    """A `Predictive`: the `fitted` one, whose shocks have the share 1 - sum w, and the recent part.

    The variance that gaps lack is noise, which decays in its own cell.
    """

    fitted: Predictive
    shocks: RecentShocks
    factor_weights: Array
    steps: int
    cumulative: bool

    def factors(self) -> Array:
        return self.fitted.factors()

    def anomalies(self) -> Array:
        return self.fitted.anomalies()

    def _onward(self, maps: Array, *, is_shock: bool) -> Iterator[Array]:
        leads = self.shocks.transition.onward(maps, self.steps, is_shock=is_shock)
        return accumulate(leads) if self.cumulative else leads

    @property
    def _own_responses(self) -> Array:
        """(steps, cells)."""
        response = self.shocks.transition.persistence ** np.arange(self.steps)[:, None]
        return np.cumsum(response, axis=0) if self.cumulative else response

    def _common_variances(self, member: _MemberShocks, view: Array | None = None) -> Array:
        def squares(root: Array) -> Array:
            return ((root if view is None else view.T @ root) ** 2).sum(1)

        of_shocks = np.cumsum(list(map(squares, self._onward(member.root, is_shock=True))), axis=0)
        return of_shocks + list(map(squares, self._onward(member.dropped, is_shock=False)))

    def factor_variances(self) -> Array:
        recent = [
            self._common_variances(each, self.factor_weights) for each in self.shocks.by_member
        ]
        return self.fitted.factor_variances() + self.shocks.share * np.array(recent)

    def variances(self) -> Array:
        own = np.cumsum(self._own_responses**2, axis=0)
        recent = [
            self._common_variances(each) + own * each.lacking for each in self.shocks.by_member
        ]
        return self.fitted.variances() + self.shocks.share * np.array(recent)

    def covariance_times(self, noise: ResidualNoise, vectors: Array) -> Array:
        out = self.fitted.covariance_times(noise, vectors)
        for product, member in zip(out, self.shocks.by_member, strict=True):
            *_, dropped = self._onward(member.dropped, is_shock=False)
            recent = dropped @ (dropped.T @ vectors)
            for root in self._onward(member.root, is_shock=True):
                recent += root @ (root.T @ vectors)
            for response in self._own_responses if member.lacking.any() else ():
                recent += noise.covariance_times(response * np.sqrt(member.lacking), vectors)
            product += self.shocks.share * recent
        return out

    def paths(self, noise: ResidualNoise, rng: np.random.Generator, count: int) -> Array:
        transition = self.shocks.transition
        out = self.fitted.paths(noise, rng, count)
        for i, member in enumerate(self.shocks.by_member):
            common = member.dropped * rng.standard_normal(count)
            past = transition.no_past(count)
            own = np.zeros(common.shape)
            total = np.zeros(common.shape)
            for lead in range(self.steps):
                common, past = transition.advance(common, past)
                common += member.root @ rng.standard_normal((member.root.shape[1], count))
                if member.lacking.any():
                    own *= transition.persistence[:, None]
                    own += np.sqrt(member.lacking)[:, None] * noise.draw(rng, count)
                total = common + own + total * self.cumulative
                out[:, i, lead] += np.sqrt(self.shocks.share) * total.T
        return out
