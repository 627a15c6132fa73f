"""How one map leads to the next. Every kind of dynamics is a case of

    y[t + 1] = diag(phi) y[t] + B x[t] + P (H[0] x[t] + H[1] x[t - 1] + ...) + R v + u + drift

Here x = W.T y are the factors and P their patterns. v is standard normal, and u is each cell's own
shock. The drift stands for the error of the coefficients: it is drawn once, and added at each step.
The paper's dynamics have phi = 0 (`autoregression.py`), and the field's do not (`field.py`).
Seasonal ones have M z[t] in the place of the term in H, and their phi follows the cycle.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array, Index
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._statistics.forecast.memory import DEPTH, Clock, memory_of_state

_NO_CYCLE = Clock(0, 0)


class Shocks(NamedTuple):
    """R v + u. The cells' u are correlated as the noise is."""

    common: Array  # R, (cells, k)
    own_variance: Array  # of u, (cells,)

    @property
    def variances(self) -> Array:
        return (self.common**2).sum(1) + self.own_variance

    def times(self, share: float) -> "Shocks":
        """The shocks with this share of the variance."""
        return Shocks(np.sqrt(share) * self.common, share * self.own_variance)

    def plus(self, other: "Shocks") -> "Shocks":
        """The sum of two independent ones."""
        common = np.hstack([self.common, other.common])
        return Shocks(common, self.own_variance + other.own_variance)

    def draw_common(self, rng: np.random.Generator, count: int) -> Array:
        """R v, (cells, count)."""
        return self.common @ rng.standard_normal((self.common.shape[1], count))

    def draw_common_by_cell(self, rng: np.random.Generator, count: int) -> Array:
        """The same from a symmetric root, so that no draw depends on the modes' signs."""
        std = np.sqrt(np.maximum(self.variances, np.finfo(float).tiny))[:, None]
        maps, sizes, _ = np.linalg.svd(self.common / std, full_matrices=False)
        return std * (maps * sizes) @ (maps.T @ rng.standard_normal((len(std), count)))

    def draw_own(self, noise: ResidualNoise, rng: np.random.Generator, count: int) -> Array:
        """u, (cells, count)."""
        return np.sqrt(self.own_variance)[:, None] * noise.draw(rng, count)


class FieldState(NamedTuple):
    """All that the next step depends on, for k forecasts side by side."""

    maps: Array  # y[t], (cells, k)
    past: Array  # x[t - 1], x[t - 2] and so on, (depth - 1, modes, k)

    def plus(self, maps: Array) -> "FieldState":
        return FieldState(self.maps + maps, self.past)

    def columns(self, which: Index | list[int]) -> "FieldState":
        return FieldState(self.maps[:, which], self.past[..., which])


@dataclass(frozen=True, eq=False)
class Transition:
    """Fitted dynamics."""

    persistence: Array  # phi, (cells,)
    factor_slopes: Array  # B, (cells, modes)
    higher_lags: Array  # H, (order, modes, modes)
    patterns: Array  # P
    weights: Array  # W
    shocks: Shocks
    drift: Shocks
    echo: Array  # (modes,): the share of a factor's one-step error that comes again at the next
    memory_slopes: Array | None = None  # M, (cells, 5 modes), for seasonal dynamics
    wave_slopes: Array | None = None  # (cells, 2): what their two waves add to phi
    fading: float = 1.0  # of the past factors at each step, where seasonal dynamics were damped
    clock: Clock = _NO_CYCLE

    @property
    def depth(self) -> int:
        """How many steps' factors the next step depends on."""
        return len(self.higher_lags) if self.memory_slopes is None else DEPTH

    def from_rest(self, maps: Array) -> FieldState:
        """The state of (cells, k) maps that follow zero anomalies."""
        return FieldState(maps, np.zeros((self.depth - 1, self.weights.shape[1], maps.shape[1])))

    def advance(self, state: FieldState, phase: Array | float = np.nan) -> FieldState:
        """The next state, without a shock. With no `phase`, the time of year is an average one."""
        factors = np.concatenate([(self.weights.T @ state.maps)[None], state.past])
        phi = self.persistence[:, None]
        if self.wave_slopes is not None:
            phi = phi + self.wave_slopes @ self.clock.waves(np.atleast_1d(phase))
        maps = phi * state.maps + self.factor_slopes @ factors[0]
        if self.memory_slopes is not None:
            maps += self.memory_slopes @ memory_of_state(factors, self.clock, phase)
        elif len(state.past):
            maps += self.patterns @ (self.higher_lags @ factors).sum(0)
        return FieldState(maps, self.fading * factors[:-1])

    def onward(
        self, state: FieldState, n_leads: int, phase: Array | float = np.nan
    ) -> Iterator[Array]:
        """The maps at each lead after the state."""
        for _ in range(n_leads):
            state = self.advance(state, phase)
            phase = self.clock.after(phase)
            yield state.maps

    def driven(self, state: FieldState, shocks: Iterable[Array | None]) -> Iterator[Array]:
        """The maps after the state, one for each of the (cells, k) shocks, which echo.

        Shrunk dynamics leave errors that are still autocorrelated. The forecast makes no use of
        that, but its errors add up faster than independent ones would.
        """
        again = np.zeros((len(self.echo), state.maps.shape[1]))
        for shock in shocks:
            state = self.advance(state)
            if again.any():
                state = state.plus(self.patterns @ again)
            if shock is not None:
                state = state.plus(shock)
                again += self.weights.T @ shock
            again *= self.echo[:, None]
            yield state.maps

    def responses(self, shocks: Array, n_leads: int) -> Iterator[Array]:
        """Psi[0], Psi[1] and so on: what is left of (cells, k) shocks after so many steps."""
        return self.driven(self.from_rest(0 * shocks), chain([shocks], repeat(None, n_leads - 1)))
