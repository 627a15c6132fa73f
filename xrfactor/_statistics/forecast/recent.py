"""Forecast errors that follow the latest shocks.

With u[1] the last one-step error of the dynamics, u[2] the one before and so on, the shocks to come
have the covariance

    (1 - sum w) Sigma_0 + sum_k w[k] u[k] u[k].T,       w[k] = 0.8 / (k H),     k = 1, ..., 60.

Sigma_0 is that of the fitted shocks, and H = 1 + 1/2 + ... + 1/60. The sum is a root of 60 columns,
which the dynamics carry on. A short series leaves the weight of the shocks that it lacks to
Sigma_0.

After a hole or blank steps, u is the error of the forecast from the last step before them. Over g
steps, that error's variance is about (1 - rho**(2 g)) / (1 - rho**2) times that over one, for a
field of autocorrelation rho. u is divided by the root of this, which is 1 for changes or returns.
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
from xrfactor._statistics.forecast.arx import largest_root
from xrfactor._statistics.forecast.autoregression import Autoregression
from xrfactor._statistics.forecast.forecaster import Forecaster, Predictive
from xrfactor._statistics.forecast.transition import Transition

N_SHOCKS = 60  # a quarter of trading days; at weights of 1 / k, older ones add little
_RECENT_SHARE = 0.8  # the fitted rest keeps a calm spell from looking riskless
SHOCK_WEIGHTS = _RECENT_SHARE / np.arange(1, N_SHOCKS + 1) / (1 / np.arange(1, N_SHOCKS + 1)).sum()
_LONGEST_REACH = 100  # steps, over which a forecast is carried across a hole; little of it is left
_SHORT_MEMORY = 0.5  # autocorrelation, up to which a filled value may stand for the one before


def n_steps_for_shocks(forecaster: Forecaster) -> int:
    """How many of the last steps give all the shocks, and the forecast's start."""
    return max(N_SHOCKS + forecaster.order + 1, forecaster.n_read)


def as_transition(forecaster: Forecaster) -> Transition:
    """The field's dynamics; or the factors', with one AR(1) coefficient rho for all the noise.

        y[t + 1] = rho y[t] + P (F[0] - rho) x[t] + P F[1] x[t - 1] + ...

    Its forecasts drop the noise, but a sum of steps is less risky where the noise reverts.
    """
    estimate, dynamics = forecaster
    if isinstance(dynamics, Transition):
        return dynamics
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


def filled_maps(covariance: Covariance, maps: Array, valid: Array) -> Array:
    """The maps with conditional means in the gaps, and 0 on masked cells."""
    if (np.isnan(maps) & valid).any():
        (expected,) = covariance.expect(Rows.of_matrix(maps), np.where(valid, 0, np.nan))
        maps = np.where(np.isnan(maps), expected, maps)
    return np.where(valid, maps, 0)


class OneStepErrors(NamedTuple):
    """The one-step errors of one member, in order of time."""

    steps: Array  # that have one
    errors: Array  # u, (steps, cells), with conditional means in the gaps
    lacking: Array  # the variance that those means lack


def _carried(transition: Transition, filled: Array, before: Array, distances: Array) -> Array:
    """Forecasts so many steps ahead, (targets, cells), from the steps `before`, (lags, targets)."""
    past = (filled @ transition.weights)[before[1:]].swapaxes(1, 2)
    maps, past = transition.advance(filled[before[0]].T, past)
    for lead in range(1, min(distances.max(initial=1), _LONGEST_REACH)):
        far = distances > lead
        maps[:, far], past[..., far] = transition.advance(maps[:, far], past[..., far])
    return maps.T


def one_step_errors(
    estimate: Estimate, transition: Transition, maps: Array, filled: Array, ticks: Array
) -> OneStepErrors:
    """The one-step errors of anomalies (steps, cells), given with their gaps and `filled`.

    A cell's error is unknown in a gap, and also after one if the cell has a long memory. The
    conditional variance of such errors is scaled by the known ones' mean squared distance.
    """
    covariance = estimate.covariance
    depth = len(transition.higher_lags)
    present = np.flatnonzero(np.isfinite(maps).any(1))
    steps = present[depth:]
    before = present[np.arange(depth, len(present)) - np.arange(1, depth + 1)[:, None]]
    distances = ticks[steps] - ticks[before[0]]
    errors = maps[steps] - _carried(transition, filled, before, distances)
    rho = min(abs(estimate.factor_autocorrelation), largest_root(estimate.timeline))
    errors /= np.sqrt((1 - rho ** (2 * distances[:, None])) / (1 - rho**2))
    has_memory = np.maximum(np.abs(transition.persistence), rho) > _SHORT_MEMORY
    errors[np.isnan(maps[before[0]]) & has_memory] = np.nan
    is_known = np.isfinite(errors).any(1)
    errors = errors[is_known]
    lacking = np.zeros(errors.shape)
    if (np.isnan(errors) & estimate.valid).any():
        distance = covariance.distance(Rows.of_matrix(errors), 0 * estimate.mean)
        (variances,) = covariance.gap_variance(Rows.of_matrix(errors))
        lacking = np.nan_to_num((distance / np.isfinite(errors).sum(1))[:, None] * variances)
    return OneStepErrors(steps[is_known], filled_maps(covariance, errors, estimate.valid), lacking)


def dropped_part(forecaster: Forecaster, filled: Array) -> Array:
    """The part of maps, (..., cells), that a forecast takes for 0. Field dynamics drop none."""
    estimate, dynamics = forecaster
    residuals = filled - (filled @ estimate.factor_weights) @ estimate.patterns.T
    return residuals if isinstance(dynamics, Autoregression) else 0 * residuals


class _MemberShocks(NamedTuple):
    """The recent shocks of one member, with weights that sum to 1."""

    root: Array  # sqrt(w) u, (cells, shocks), with conditional means in the gaps
    lacking: Array  # (cells,): the variance that those means lack
    dropped: Array  # (cells, 1): the part of the last map that the forecast takes for 0


class RecentShocks(NamedTuple):
    """The latest shocks, and the dynamics that carry new ones on."""

    transition: Transition
    by_member: list[_MemberShocks]
    n_shocks: int  # the fewest that a member has

    @property
    def share(self) -> float:
        """The recent shocks' part of the covariance, sum w."""
        return float(SHOCK_WEIGHTS[: self.n_shocks].sum())


def recent_shocks(
    forecaster: Forecaster, anomalies: Array, timeline: Timeline, spread: Array
) -> RecentShocks:
    """The shocks in the last steps' anomalies, (members, steps, cells).

    Each is divided by the `spread` at its time of the cycle, as the forecast will take its own.
    """
    estimate = forecaster.estimate
    transition = as_transition(forecaster)
    by_member = []
    for maps in anomalies:
        filled = filled_maps(estimate.covariance, maps, estimate.valid)
        found = one_step_errors(estimate, transition, maps, filled, timeline.ticks)
        steps, errors, lacking = (each[::-1][:N_SHOCKS] for each in found)
        weights = SHOCK_WEIGHTS[: len(steps)] / SHOCK_WEIGHTS[: len(steps)].sum()
        shocks = _MemberShocks(
            root=(errors / spread[steps]).T * np.sqrt(weights),
            lacking=weights @ (lacking / spread[steps] ** 2),
            dropped=(dropped_part(forecaster, filled[-1]) / spread[-1])[:, None],
        )
        by_member.append(shocks)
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
