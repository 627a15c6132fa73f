"""The paper's forecast: the factors follow their autoregression, and the noise is white."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from xrfactor._common import Array
from xrfactor._statistics.forecast.dynamics import Dynamics
from xrfactor._statistics.forecast.outlook import Noise, root_of
from xrfactor._statistics.forecast.start import Origin

_ALL_UNKNOWN = 0.99
_LONG_HOLE = 1000  # steps, over which unstable dynamics would overflow


def _advance(dynamics: Dynamics, state: Array, error: Array, steps: int) -> tuple[Array, Array]:
    """By doubling, so that a hole of centuries takes no time."""
    if steps > _LONG_HOLE and dynamics.radius >= 1:
        return _unknown(dynamics)
    r, power = len(dynamics.innovation), dynamics.companion
    shock = np.pad(dynamics.innovation, (0, len(power) - r))
    while steps:
        steps, is_odd = divmod(steps, 2)
        if is_odd:
            state, error = power @ state, power @ error @ power.T + shock
        if steps:
            power, shock = power @ power, power @ shock @ power.T + shock
    return state, error


def _unknown(dynamics: Dynamics) -> tuple[Array, Array]:
    variances = np.tile(dynamics.covariance.diagonal(), max(len(dynamics.coefficients), 1))
    return 0 * variances, np.diag(variances)


def _evidence(values: Array, error: Array | None, covariance: Array) -> tuple[Array, Array, Array]:
    """A step's factors as an observation: y = H @ true factors + noise, as (y, H, its variances).

    With gaps they are a conditional mean, shrunk to zero by the share of their `covariance` that is
    `error`. Undoing that leaves what the observed cells said.
    """
    if error is None:
        return values, np.eye(len(values)), np.zeros(len(values))
    unknown, axes = eigh(error, covariance + 1e-12 * np.diag(covariance.diagonal()))
    seen = unknown < _ALL_UNKNOWN
    unknown, axes = np.maximum(unknown[seen], 0), axes[:, seen].T
    return axes @ values / (1 - unknown), axes, unknown / (1 - unknown)


def _final_state(
    dynamics: Dynamics,
    series: Array,
    ticks: Array,
    history: Array,
    end: int,
    uncertain: dict[int, Array],
) -> tuple[Array, Array]:
    """The last values and their error covariance.

    A Kalman filter carries them over holes, and over the ticks whose factors are `uncertain`.
    """
    r, depth = len(dynamics.innovation), max(len(dynamics.coefficients), 1)
    complete = np.flatnonzero((history >= depth - 1) & (ticks < min(uncertain, default=end + 1)))
    if len(complete):
        last = complete[-1]
        state, error = series[last - np.arange(depth)].ravel(), np.zeros((depth * r, depth * r))
        now = int(ticks[last])
    else:
        state, error = _unknown(dynamics)
        now = int(ticks[0]) - 1 if len(ticks) else end
    for tick, factors in zip(ticks[ticks > now].tolist(), series[ticks > now], strict=True):
        (state, error), now = _advance(dynamics, state, error, tick - now), tick
        values, design, noise = _evidence(factors, uncertain.get(tick), dynamics.covariance)
        cross = error[:, :r] @ design.T
        gain = cross @ np.linalg.pinv(design @ cross[:r] + np.diag(noise), hermitian=True)
        state, error = state + gain @ (values - design @ state[:r]), error - gain @ cross.T
    return _advance(dynamics, state, error, end - now)


def final_states(dynamics: Dynamics, origin: Origin) -> Iterator[tuple[Array, Array]]:
    """For each member, the state at the last step and its error covariance."""
    timeline, errors = origin.timeline, origin.start.errors
    member, step = np.nonzero(timeline.present)
    series, end = origin.factors[timeline.present.ravel()], int(timeline.ticks[-1])
    for i in range(len(timeline.present)):
        last_first = zip(
            timeline.ticks[::-1], () if errors is None else errors[i, ::-1], strict=False
        )
        uncertain = {int(tick): each for tick, each in last_first if each.any()}
        own = member == i
        ticks, history = timeline.ticks[step[own]], timeline.history[own]
        if series.shape[1]:
            yield _final_state(dynamics, series[own], ticks, history, end, uncertain)
        else:
            yield np.empty(0), np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class FactorOutlook:
    """An `Outlook` from the factors alone."""

    dynamics: Dynamics
    origin: Origin
    patterns: Array
    noise_variance: Array  # of what the factors leave
    steps: int
    cumulative: bool = False

    @cached_property
    def _starts(self) -> list[tuple[Array, Array]]:
        return list(final_states(self.dynamics, self.origin))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The factors' means and error covariances. The state gains their running sum."""
        companion, r = self.dynamics.companion, self.patterns.shape[1]
        size = len(companion)
        transition = np.block([[companion, np.zeros((size, r))], [companion[:r], np.eye(r)]])
        entry = np.vstack([np.eye(size, r), np.eye(r)])
        shock = entry @ self.dynamics.innovation @ entry.T
        wanted = slice(size, None) if self.cumulative else slice(r)
        means = np.zeros((len(self._starts), self.steps, r))
        errors = np.zeros((*means.shape, r))
        for i, (state, error) in enumerate(self._starts):
            state, error = np.append(state, np.zeros(r)), np.pad(error, (0, r))
            for lead in range(self.steps):
                state, error = transition @ state, transition @ error @ transition.T + shock
                means[i, lead], errors[i, lead] = state[wanted], error[wanted, wanted]
        return means, errors

    def factors(self) -> Array:
        return self._moments[0]

    def factor_variances(self) -> Array:
        return np.diagonal(self._moments[1], axis1=-2, axis2=-1)

    def anomalies(self) -> Array:
        return self.factors() @ self.patterns.T

    def variances(self) -> Array:
        common = [
            [((self.patterns @ e) * self.patterns).sum(1) for e in each]
            for each in self._moments[1]
        ]
        count = np.arange(1, self.steps + 1)[:, None] if self.cumulative else 1
        return np.maximum(common, 0) + count * self.noise_variance

    def paths(self, noise: Noise, rng: np.random.Generator, count: int) -> Array:
        (p, r), shock = self.patterns.shape, root_of(self.dynamics.innovation)
        out = np.empty((count, len(self._starts), self.steps, p))
        spread = np.sqrt(self.noise_variance)
        for i, (mean, error) in enumerate(self._starts):
            state = mean[:, None] + root_of(error) @ rng.standard_normal((len(mean), count))
            for lead in range(self.steps):
                state = self.dynamics.companion @ state
                state[:r] += shock @ rng.standard_normal((r, count))
                out[:, i, lead] = (self.patterns @ state[:r]).T + noise(rng, count).T * spread
        return np.cumsum(out, axis=2, out=out) if self.cumulative else out
