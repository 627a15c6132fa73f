"""The forecast in which each cell has its own memory.

Errors have a common part, of low rank, which the whole transition carries on. The rest only
decays in its own cell: it hardly shows in the factors.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._statistics.forecast.outlook import Noise, root_of
from xrfactor._statistics.forecast.start import Origin, Projector
from xrfactor._statistics.forecast.transition import Transition

_LONGEST_HOLE = 1000  # steps; what came before a longer one is forgotten


class _Belief(NamedTuple):
    """A map with errors of covariance root @ root.T + diag(variance), and its earlier factors."""

    mean: Array  # (cells, 1)
    past: Array
    root: Array
    variance: Array
    wait: int = 0  # blank steps between it and the origin


def _predicted(step: Transition, belief: _Belief) -> _Belief:
    carried = step.advance(belief.root, step.no_past(belief.root.shape[1]))[0]
    root = np.hstack([carried, step.shocks])
    variance = step.persistence**2 * belief.variance + step.variance
    if root.shape[1] > (rank := 2 * step.shocks.shape[1]):
        unit = (
            root / np.sqrt(np.maximum(variance + (root**2).sum(1), np.finfo(float).tiny))[:, None]
        )
        root = root @ np.linalg.eigh(unit.T @ unit)[1]
        root, variance = root[:, -rank:], variance + (root[:, :-rank] ** 2).sum(1)
    return _Belief(*step.advance(belief.mean, belief.past), root, variance)


def _observed(model: Projector, belief: _Belief, values: Array) -> _Belief:
    """Observed cells are exact. They tell of the others through the errors' common part."""
    gaps = np.isnan(values) & model.valid
    mean = np.where(gaps, belief.mean[:, 0], np.nan_to_num(values))
    if not gaps.any():
        return _Belief(mean[:, None], belief.past, belief.root[:, :0], 0 * belief.variance)
    seen = np.isfinite(values) & (belief.variance > 0)
    weighted = belief.root[seen].T / (belief.variance[seen] * model.redundancy(gaps))
    covariance = np.linalg.inv(np.eye(len(weighted)) + weighted @ belief.root[seen])
    root = belief.root * gaps[:, None]
    mean += root @ (covariance @ (weighted @ (values - belief.mean[:, 0])[seen]))
    return _Belief(mean[:, None], belief.past, root @ root_of(covariance), belief.variance * gaps)


@dataclass(frozen=True, eq=False)
class FieldOutlook:
    """An `Outlook` by the field's `Transition`."""

    step: Transition
    origin: Origin
    model: Projector  # for the model's modes, which may be rotated
    unrotate: Array  # their factors times this are the transition's
    steps: int
    cumulative: bool = False

    def _belief(self, member: int) -> _Belief:
        """At the last step: a filter through the last maps, from the climate."""
        (timeline, factors, start), model = self.origin, self.model
        assert start.maps is not None and start.ages is not None
        n_steps, past = len(timeline.ticks), np.nan * self.step.no_past(1)
        root, variance = model.patterns @ root_of(model.covariance), model.noise * model.valid
        climate = belief = _Belief(np.zeros((len(root), 1)), past, root, variance)
        used = start.ages[member] >= 0
        steps, maps = n_steps - 1 - start.ages[member, used], start.maps[member, used]
        if not len(steps):
            return climate
        row = np.count_nonzero(timeline.present.ravel()[: member * n_steps + steps[0]])
        if timeline.history[row] >= len(past):
            earlier = factors[timeline.present.ravel()][row - 1 - np.arange(len(past))]
            belief = belief._replace(past=(earlier @ self.unrotate)[..., None])
        holes = np.diff(np.append(timeline.ticks[steps], timeline.ticks[-1]))
        # Blank steps at the end are more leads, except that a running sum must not start in them.
        wait = 0 if self.cumulative or holes[-1] > _LONGEST_HOLE else int(holes[-1])
        holes[-1] -= wait
        for values, hole in zip(maps, holes, strict=True):
            belief = _observed(model, belief, values) if hole <= _LONGEST_HOLE else climate
            for _ in range(hole if hole <= _LONGEST_HOLE else 0):
                belief = _predicted(self.step, belief)
        return belief._replace(wait=wait)

    @cached_property
    def _beliefs(self) -> list[_Belief]:
        return [self._belief(i) for i in range(len(self.origin.timeline.present))]

    @cached_property
    def _leads(self) -> int:
        return self.steps + max(each.wait for each in self._beliefs)

    def _wanted(self, by_member: Iterable[Any]) -> Array:
        parts = zip(by_member, self._beliefs, strict=True)
        return np.array([each[belief.wait :][: self.steps] for each, belief in parts])

    def _onward(
        self, maps: Array, past: Array | None = None, at_once: bool = False
    ) -> Iterator[Array]:
        """The maps at each lead, or their running sums. A shock is there `at_once`."""

        def each_step(maps: Array, past: Array) -> Iterator[Array]:
            for lead in range(self._leads):
                if lead or not at_once:
                    maps, past = self.step.advance(maps, past)
                yield maps

        steps = each_step(maps, self.step.no_past(maps.shape[1]) if past is None else past)
        return accumulate(steps) if self.cumulative else steps

    def anomalies(self) -> Array:
        return self._wanted(
            [each[:, 0] for each in self._onward(b.mean, b.past)] for b in self._beliefs
        )

    def factors(self) -> Array:
        return self.anomalies() @ self.model.weights

    def _common_variances(self, view: Array | None = None) -> Array:
        def squares(root: Array) -> Array:
            return ((root if view is None else view.T @ root) ** 2).sum(1)

        own, lasting, total = [], [], 0 * self.step.shocks
        for each in self._onward(self.step.shocks, at_once=True):
            total = total + each
            own.append(squares(each))
            lasting.append(squares(total))
        shocks = np.cumsum(own, axis=0) + self.step.lasting * np.array(lasting)
        return self._wanted(
            shocks + list(map(squares, self._onward(each.root))) for each in self._beliefs
        )

    def factor_variances(self) -> Array:
        return self._common_variances(self.model.weights)

    def variances(self) -> Array:
        decay = self.step.persistence ** np.arange(self._leads)[:, None]
        decay = np.cumsum(decay, axis=0) if self.cumulative else decay
        own = np.cumsum(decay**2, axis=0) + self.step.lasting * np.cumsum(decay, axis=0) ** 2
        own *= self.step.variance
        carried = (decay * self.step.persistence) ** 2
        return self._common_variances() + self._wanted(
            own + carried * b.variance for b in self._beliefs
        )

    def paths(self, noise: Noise, rng: np.random.Generator, count: int) -> Array:
        step, (p, r) = self.step, self.step.shocks.shape
        out = np.empty((count, len(self._beliefs), self.steps, p))

        def shocks() -> tuple[Array, Array]:
            common = step.shocks @ rng.standard_normal((r, count))
            return common, np.sqrt(step.variance)[:, None] * noise(rng, count)

        for i, belief in enumerate(self._beliefs):
            common = belief.root @ rng.standard_normal((belief.root.shape[1], count))
            own, past = np.sqrt(belief.variance)[:, None] * noise(rng, count), step.no_past(count)
            common_drift, own_drift = (np.sqrt(step.lasting) * each for each in shocks())
            for lead in range(-belief.wait, self.steps):
                (common, past), (common_shock, own_shock) = step.advance(common, past), shocks()
                common += common_shock + common_drift
                own = step.persistence[:, None] * own + own_shock + own_drift
                out[:, i, max(lead, 0)] = (common + own).T
        out = np.cumsum(out, axis=2, out=out) if self.cumulative else out
        return np.add(out, self.anomalies(), out=out)
