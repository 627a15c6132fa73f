"""The state at each step of a run that may have gaps, blank steps and holes.

A step's gaps are filled as `fill` would fill them across time, but from the past alone:

    y[t] = f[t] + E[y[t] - f[t] | its observed cells],      f[t] the forecast from the step before.

That mean is under the model's covariance, with scores and noise scaled to their shocks. So a
cell that stops reporting keeps its distance from the others for as long as the dynamics say.

The state's error follows the same recursion, with random shocks in the place of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.gap_means import GapMeans
from xrfactor._linalg.dense import scaled_inverse
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.across_time.filling import across_time
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.origin import RECENT_STEPS, Run
from xrfactor._statistics.forecast.transition import FieldState, Shocks, Transition

LONGEST_HOLE = 1000  # steps; nothing is carried over a longer one, as it might overflow
_LONGEST_BACKCAST = 100  # steps of a hole, beyond which the steps just after it fare alike
_FILLED_VALUES = 2**19  # in the steps before an origin: a few seconds of solves under clouds
_FEWEST_FILLED = 4  # steps, however large the grid
_DRAWN_VALUES = 2**17  # in the draws of a state's error
_FEWEST_DRAWS = 64  # which make its std good to 9%
_MOST_DRAWS = 1024  # which make it good to 2%

Draw = Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Starter:
    """Finds a model's states under some dynamics."""

    estimate: Estimate
    transition: Transition

    @cached_property
    def of_shocks(self) -> GapMeans:
        """An AR(1) of unit variance has shocks of the variance 1 - rho**2. Only ratios matter.

        Dynamics that do not carry the noise on miss all of it at each step.
        """
        covariance = self.estimate.covariance
        rho = across_time(self.estimate).fitted
        of_noise = rho.of_noise * self.transition.persistence.any()
        ratios = np.sqrt((1 - rho.of_scores**2) / (1 - of_noise**2))
        return GapMeans(replace(covariance, root=covariance.root * ratios))

    @cached_property
    def _backcasts(self) -> dict[int, Array]:
        return {}

    def _backcast(self, distance: int) -> Array:
        """The slopes of the factors' errors in a hole on those just after it, (past, modes, modes).

        With Psi the factors' responses and g the `distance` from the last known step, the errors k
        steps apart have the covariance C[k] = sum_{k <= j < g} Psi[j - k] Psi[j].T, and the slopes
        are C[k] inv(C[0]).
        """
        transition = self.transition
        distance = min(distance, _LONGEST_BACKCAST)
        if distance not in self._backcasts:
            responses = transition.responses(transition.shocks.common, distance)
            psi = np.array([transition.weights.T @ each for each in responses])
            first, *others = (
                np.tensordot(psi[: len(psi[k:])], psi[k:], ((0, 2), (0, 2)))
                for k in range(transition.depth)
            )
            self._backcasts[distance] = np.array(others) @ scaled_inverse(first)
        return self._backcasts[distance]

    @cached_property
    def _shock_precisions(self) -> Array:
        variances = self.transition.shocks.variances
        return (1 / np.where(variances > 0, variances, np.inf))[:, None]

    def _restraint(self, found: Array, misses: Array, gaps: Array) -> Array:
        """At most 1, (k,): the shocks `found` in the gaps may not outdo the largest seen ones.

        Real shocks are rougher than the maps, so a smooth covariance carries them too far.
        """
        count = min(len(gaps), int(self.estimate.valid.sum()) - len(gaps))
        seen = np.partition(misses**2 * self._shock_precisions, -count, axis=0)[-count:].mean(0)
        filled = (found**2 * self._shock_precisions[gaps]).mean(0)
        return np.sqrt(seen / np.maximum(np.maximum(filled, seen), np.finfo(float).tiny))

    def _exact(self, run: Run) -> tuple[Array, Array]:
        """The complete steps, and whether each follows enough others to be the whole state."""
        is_complete = (np.isfinite(run.maps) | ~self.estimate.valid).all(1)
        n_preceding = Timeline(run.ticks, np.atleast_2d(is_complete)).n_preceding
        return np.flatnonzero(is_complete), n_preceding >= self.transition.depth - 1

    def needed(self, run: Run) -> Run:
        """The steps that the last state rests on. Of a large grid, few gappy ones are taken."""
        complete, is_exact = self._exact(run)
        first = 0
        if is_exact.any():
            first = complete[np.flatnonzero(is_exact)[-1] + 1 - self.transition.depth]
        gappy = np.setdiff1d(run.present, complete)
        most = np.clip(_FILLED_VALUES // run.maps.shape[1], _FEWEST_FILLED, RECENT_STEPS)
        return run.tail(max(first, gappy[-most] if len(gappy) > most else 0))

    def _ahead(
        self, run: Run, step: int, state: FieldState, shocks: Draw | None = None
    ) -> FieldState:
        """The forecast of a step from the `state` at the one before, across any hole."""
        transition = self.transition
        phase = run.phases[step - 1]
        for _ in range(run.ticks[step] - run.ticks[step - 1]):
            state = transition.advance(state, phase)
            phase = transition.clock.after(phase)
            state = state.plus(shocks()) if shocks else state
        return state

    def _corrected(self, ahead: FieldState, values: Array, distance: int) -> FieldState:
        """The state once a step's `values` are known, so many steps after the last that had any."""
        is_seen = np.isfinite(values) & self.estimate.valid
        if not is_seen.any():
            return ahead
        misses = np.where(is_seen[:, None], values[:, None] - ahead.maps, 0)
        if len(gaps := np.flatnonzero(self.estimate.valid & ~is_seen)):
            is_first = distance > LONGEST_HOLE
            means = self.estimate.gap_means if is_first else self.of_shocks
            found = means.at(gaps[None], misses[None])[0]
            misses[gaps] = found if is_first else found * self._restraint(found, misses, gaps)
        past = ahead.past
        if distance > 1 and past.size:
            past = past + self._backcast(distance) @ (self.transition.weights.T @ misses)
        return FieldState(ahead.maps + misses, past)

    def states(self, run: Run, first: int = 0) -> FieldState:
        """The state at each step from the `first` on, as a column. None depends on later steps."""
        transition = self.transition
        states = transition.from_rest(np.where(np.isfinite(run.maps), run.maps, 0).T)
        complete, is_exact = self._exact(run)
        exact = complete[is_exact]
        if transition.depth > 1:
            factors = (states.maps.T @ transition.weights)[complete]
            lags = np.arange(1, transition.depth)[:, None]
            past = factors[np.flatnonzero(is_exact) - lags].swapaxes(1, 2)
            states.past[..., exact] = past * transition.fading ** lags[..., None]
        distances = _distances(run)
        steps = np.arange(exact[exact <= first].max(initial=0), len(run.maps))
        for step in np.setdiff1d(steps, exact).tolist():
            ahead = transition.from_rest(np.zeros((len(states.maps), 1)))
            if distances[step] <= LONGEST_HOLE:
                ahead = self._ahead(run, step, states.columns([step - 1]))
            state = self._corrected(ahead, run.maps[step], distances[step])
            states.maps[:, [step]], states.past[..., [step]] = state
        return states

    def forecasts(self, run: Run) -> tuple[Array, Array]:
        """The steps with data that follow others, and their forecasts f, (those steps, cells)."""
        steps = run.present[_distances(run)[run.present] <= LONGEST_HOLE]
        before = self.states(run).columns(steps - 1)
        expected = self.transition.advance(before, run.phases[steps - 1]).maps.T
        for i in np.flatnonzero(run.ticks[steps] - run.ticks[steps - 1] > 1).tolist():
            expected[i] = self._ahead(run, steps[i], before.columns([i])).maps[:, 0]
        return steps, expected

    def error(self, run: Run, shocks: Shocks) -> FieldState:
        """A root of the covariance of the last state's error, from seeded draws."""
        estimate = self.estimate
        p = run.maps.shape[1]
        complete, is_exact = self._exact(run)
        steps = range(complete[is_exact].max(initial=-1) + 1, len(run.maps))
        count = int(np.clip(_DRAWN_VALUES // p, _FEWEST_DRAWS, _MOST_DRAWS)) if steps else 0
        state = self.transition.from_rest(np.zeros((p, count)))
        if not steps:
            return state
        rng = np.random.default_rng(0)
        pool = shocks.draw_common_by_cell(rng, count)
        pool += shocks.draw_own(estimate.residual_noise, rng, count)

        def draw() -> Array:
            """Shuffled and with new signs, the same draws are uncorrelated from step to step."""
            return pool.take(rng.permutation(count), axis=1) * rng.choice([-1.0, 1.0], count)

        distances = _distances(run)
        for step in steps:
            if distances[step] <= LONGEST_HOLE:
                state = self._ahead(run, step, state, draw)
            else:
                climate = estimate.covariance.sample(rng, count) * estimate.valid[:, None]
                state = self.transition.from_rest(climate)
            state = self._corrected(state, 0 * run.maps[step], distances[step])
        return FieldState(*(each / np.sqrt(count) for each in state))


def _distances(run: Run) -> Array:
    """Each step's distance from the last before it that has data; beyond any hole's if none has."""
    ticks = np.append(run.ticks[0] - LONGEST_HOLE - 1, run.ticks[run.present])
    return run.ticks - ticks[np.searchsorted(run.present, np.arange(len(run.ticks)))]
