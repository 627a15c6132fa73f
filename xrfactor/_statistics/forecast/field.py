"""Forecasts by the field's dynamics, whose symbols are those of `transition.py`.

A forecast's errors have a common part, of low rank, which the whole transition carries on. The
rest only decays in its own cell, by phi: it hardly shows in the factors. Under seasonal dynamics,
errors are carried on as at an average time of year: `spread.py` gives them their season.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.dense import root_of
from xrfactor._statistics.forecast.autoregression import (
    LONGEST_HOLE,
)
from xrfactor._statistics.forecast.memory import factors_before
from xrfactor._statistics.forecast.origin import RECENT_STEPS, Origin, Projector
from xrfactor._statistics.forecast.transition import Transition


class _FieldState(NamedTuple):
    """A map with errors of covariance root @ root.T + diag(variance), and its earlier factors."""

    mean: Array  # (cells, 1)
    past: Array  # as `Transition.advance` takes it
    root: Array
    variance: Array
    wait: int = 0  # blank steps between it and the origin


def _predicted(transition: Transition, state: _FieldState, phase: float) -> _FieldState:
    """One step on. Beyond 2 r columns, the root's weakest directions join the diagonal."""
    carried, _ = transition.advance(state.root, transition.no_past(state.root.shape[1]))
    root = np.hstack([carried, transition.shocks])
    variance = transition.persistence**2 * state.variance + transition.variance
    rank = 2 * transition.shocks.shape[1]
    if root.shape[1] > rank:
        std = np.sqrt(np.maximum(variance + (root**2).sum(1), np.finfo(float).tiny))
        standardized = root / std[:, None]
        root = root @ np.linalg.eigh(standardized.T @ standardized)[1]
        variance = variance + (root[:, :-rank] ** 2).sum(1)
        root = root[:, -rank:]
    mean, past = transition.advance(state.mean, state.past, phase)
    return _FieldState(mean, past, root, variance)


def _updated(model: Projector, state: _FieldState, values: Array) -> _FieldState:
    """Observed cells o are exact. They tell of the gaps through the errors' common part, root @ z.

    With D their variances times the design effect, z has the covariance
    C = inv(I + root[o].T D^-1 root[o]) and the mean C root[o].T D^-1 (values - mean)[o].
    """
    gaps = np.isnan(values) & model.valid
    mean = np.where(gaps, state.mean[:, 0], np.nan_to_num(values))
    if not gaps.any():
        return _FieldState(mean[:, None], state.past, state.root[:, :0], 0 * state.variance)
    seen = np.isfinite(values) & (state.variance > 0)
    weighted = state.root[seen].T / (state.variance[seen] * model.design_effect(gaps.sum()))
    covariance = np.linalg.inv(np.eye(len(weighted)) + weighted @ state.root[seen])
    root = state.root * gaps[:, None]
    mean += root @ (covariance @ (weighted @ (values - state.mean[:, 0])[seen]))
    root = root @ root_of(covariance)
    return _FieldState(mean[:, None], state.past, root, state.variance * gaps)


@dataclass(frozen=True, eq=False)
class FieldPredictive:
    """A `Predictive` by the field's `Transition`.

    With Psi[j] the response to a shock after j steps, the error at lead h has the variance

        sum_{j < h} Psi[j]**2 + lasting * (sum_{j < h} Psi[j])**2 + the start's error, carried on.
    """

    transition: Transition
    origin: Origin
    model: Projector  # for the model's modes, which may be rotated
    unrotate: Array  # their factors times this are the transition's
    steps: int
    cumulative: bool = False
    shock_share: float = 1.0  # of the shocks' variance after the origin

    def _phase(self, age: int) -> float:
        """The phase of the step that lies `age` steps before the last."""
        return self.origin.phase - age * self.transition.clock.turn

    def _start(self, member: int) -> _FieldState:
        """The state at the last step, by a filter through the last maps, from the climate."""
        timeline, factors, start, _ = self.origin
        model = self.model
        assert start.maps is not None and start.ages is not None
        n_steps = len(timeline.ticks)
        climate = _FieldState(
            mean=np.zeros((len(model.valid), 1)),
            past=np.nan * self.transition.no_past(1),
            root=model.patterns @ root_of(model.covariance),
            variance=model.noise * model.valid,
        )
        used = np.flatnonzero(start.ages[member] >= 0)
        if self.transition.memory_slopes is not None:  # older steps count through their factors
            used = used[-RECENT_STEPS:]
        steps = n_steps - 1 - start.ages[member, used]
        if not len(steps):
            return climate
        state = climate
        row = np.count_nonzero(timeline.present.ravel()[: member * n_steps + steps[0]])
        if self.transition.memory_slopes is not None:
            before = np.array(
                [each[member, 0] for each in factors_before(timeline, factors, steps[:1])]
            )
            state = state._replace(past=(before[1:] @ self.unrotate)[..., None])
        elif timeline.n_preceding[row] >= len(state.past):
            earlier = factors[timeline.present.ravel()][row - 1 - np.arange(len(state.past))]
            state = state._replace(past=(earlier @ self.unrotate)[..., None])
        to_next = np.diff(np.append(timeline.ticks[steps], timeline.ticks[-1]))
        # Blank steps at the end are more leads, unless those are summed or have other shocks.
        are_leads = not self.cumulative and self.shock_share == 1
        wait = int(to_next[-1]) if are_leads and to_next[-1] <= LONGEST_HOLE else 0
        to_next[-1] -= wait
        ages = timeline.ticks[-1] - timeline.ticks[steps]
        for values, age, distance in zip(start.maps[member, used], ages, to_next, strict=True):
            if distance > LONGEST_HOLE:
                state = climate
                continue
            state = _updated(model, state, values)
            for passed in range(distance):
                state = _predicted(self.transition, state, self._phase(age - passed))
        return state._replace(wait=wait)

    @cached_property
    def _starts(self) -> list[_FieldState]:
        return [self._start(member) for member in range(len(self.origin.timeline.present))]

    @cached_property
    def _n_leads(self) -> int:
        return self.steps + max(start.wait for start in self._starts)

    def _wanted(self, by_member: Iterable[Any]) -> Array:
        """Each member's leads after its wait."""
        parts = zip(by_member, self._starts, strict=True)
        return np.array([leads[start.wait :][: self.steps] for leads, start in parts])

    def _onward(
        self,
        maps: Array,
        past: Array | None = None,
        *,
        is_shock: bool = False,
        phase: float = np.nan,
    ) -> Iterator[Array]:
        """The maps at each lead, or their running sums."""
        leads = self.transition.onward(maps, self._n_leads, past, is_shock=is_shock, phase=phase)
        return accumulate(leads) if self.cumulative else leads

    def anomalies(self) -> Array:
        return self._wanted(
            [
                maps[:, 0]
                for maps in self._onward(start.mean, start.past, phase=self._phase(start.wait))
            ]
            for start in self._starts
        )

    def factors(self) -> Array:
        return self.anomalies() @ self.model.weights

    def _common_variances(self, view: Array | None = None) -> Array:
        """The variances of the errors' common part, in each cell or each combination in `view`."""

        def squares(root: Array) -> Array:
            return ((root if view is None else view.T @ root) ** 2).sum(1)

        of_responses = []
        of_their_sums = []
        total = 0 * self.transition.shocks
        for response in self._onward(self.transition.shocks, is_shock=True):
            total = total + response
            of_responses.append(squares(response))
            of_their_sums.append(squares(total))
        shocks = self.shock_share * np.cumsum(of_responses, axis=0)
        shocks += self.transition.lasting * np.array(of_their_sums)
        return self._wanted(
            shocks + list(map(squares, self._onward(start.root))) for start in self._starts
        )

    def factor_variances(self) -> Array:
        return self._common_variances(self.model.weights)

    def variances(self) -> Array:
        transition = self.transition
        response = transition.persistence ** np.arange(self._n_leads)[:, None]
        response = np.cumsum(response, axis=0) if self.cumulative else response
        own = self.shock_share * np.cumsum(response**2, axis=0)
        own += transition.lasting * np.cumsum(response, axis=0) ** 2
        own *= transition.variance
        carried = (response * transition.persistence) ** 2
        return self._common_variances() + self._wanted(
            own + carried * start.variance for start in self._starts
        )

    def covariance_times(self, noise: ResidualNoise, vectors: Array) -> Array:
        """The same sums as in `variances`, of whole matrices."""
        transition = self.transition

        def root_product(root: Array) -> Array:
            return root @ (root.T @ vectors)

        def shock_product(common: Array, own: Array) -> Array:
            """The product for a shock with this `common` root, and with u times `own`."""
            unshared = noise.covariance_times(own * transition.unshared_std, vectors)
            return root_product(common) + root_product(own[:, None] * transition.missed) + unshared

        responses = np.cumsum(transition.persistence ** np.arange(self.steps)[:, None], axis=0)
        product = np.zeros(vectors.shape)
        total = 0 * transition.shocks
        for root, own in zip(
            self._onward(transition.shocks, is_shock=True), responses, strict=True
        ):
            product += self.shock_share * shock_product(root, own)
            total = total + root
        product += transition.lasting * shock_product(total, responses.sum(0))
        out = np.stack([product] * len(self._starts))
        for of_member, start in zip(out, self._starts, strict=True):
            if start.variance.any() or start.root.size:
                carried = responses[-1] * transition.persistence * np.sqrt(start.variance)
                of_member += root_product(deque(self._onward(start.root), maxlen=1)[0])
                of_member += noise.covariance_times(carried, vectors)
        return out

    def paths(self, noise: ResidualNoise, rng: np.random.Generator, count: int) -> Array:
        """The coefficients' error is a drift: one more shock for each path, added at every step."""
        transition = self.transition
        p, r = transition.shocks.shape
        out = np.empty((count, len(self._starts), self.steps, p))

        def shocks() -> tuple[Array, Array]:
            common = transition.shocks @ rng.standard_normal((r, count))
            return common, transition.own_shocks(noise, rng, count)

        for member, start in enumerate(self._starts):
            common = start.root @ rng.standard_normal((start.root.shape[1], count))
            own = np.sqrt(start.variance)[:, None] * noise.draw(rng, count)
            past = transition.no_past(count)
            common_drift, own_drift = (np.sqrt(transition.lasting) * each for each in shocks())
            for lead in range(-start.wait, self.steps):
                common, past = transition.advance(common, past)
                common_shock, own_shock = (np.sqrt(self.shock_share) * each for each in shocks())
                common += common_shock + common_drift
                own = transition.persistence[:, None] * own + own_shock + own_drift
                out[:, member, max(lead, 0)] = (common + own).T
        out = np.cumsum(out, axis=2, out=out) if self.cumulative else out
        return np.add(out, self.anomalies(), out=out)
