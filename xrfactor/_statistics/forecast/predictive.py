"""The means, errors and paths after one origin, in the symbols of `transition.py`.

With Psi[j] the response to a shock after j steps, and Phi[j] that to the drift, the error at lead h
has the variance

    sum_{j < h} Psi[j]**2 + (sum_{j < h} Phi[j])**2 + that of the start's error, carried on.

The common part of a shock is carried on by the whole transition. A cell's own part only decays in
that cell, by phi: it hardly shows in the factors. Under seasonal dynamics, errors are carried on as
at an average time of year, and `spread.py` gives them their season.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice

import numpy as np

from xrfactor._common import Array
from xrfactor._statistics.forecast.origin import Run
from xrfactor._statistics.forecast.start import LONGEST_HOLE, Starter
from xrfactor._statistics.forecast.transition import FieldState, Shocks


@dataclass(frozen=True, eq=False)
class Predictive:
    """The steps after one member's run, or their running sums. Arrays are (steps, ...)."""

    starter: Starter
    run: Run
    shocks: Shocks  # the fitted ones, or those that follow the latest
    steps: int
    cumulative: bool = False

    @cached_property
    def _known(self) -> Run:
        """The run without blank steps at its end, as those are only more leads, unless summed."""
        run = self.starter.needed(self.run)
        end = run.present.max(initial=-1)
        if self.cumulative or end < 0 or run.ticks[-1] - run.ticks[end] > LONGEST_HOLE:
            return run
        return Run(*(each[: end + 1] for each in run))

    @property
    def _n_blank(self) -> int:
        return int(self.run.ticks[-1] - self._known.ticks[-1])

    @property
    def _n_leads(self) -> int:
        return self._n_blank + self.steps

    @cached_property
    def _start_error(self) -> FieldState:
        return self.starter.error(self._known, self.shocks)

    def _summed(self, by_lead: Iterable[Array]) -> Iterable[Array]:
        return accumulate(by_lead) if self.cumulative else by_lead

    @cached_property
    def anomalies(self) -> Array:
        """The cells' means, less the baseline."""
        state = self.starter.states(self._known, len(self._known.maps) - 1).columns([-1])
        leads = self.starter.transition.onward(state, self._n_leads, self._known.phases[-1])
        return np.array([maps[:, 0] for maps in islice(self._summed(leads), self._n_blank, None)])

    def common_variances(self, view: Array | None = None) -> Array:
        """Those of the errors' common part, in each cell or each combination of them in `view`."""
        transition = self.starter.transition

        def squares(roots: Iterable[Array]) -> Array:
            seen = (root if view is None else view.T @ root for root in self._summed(roots))
            return np.array([np.einsum("ij,ij->i", each, each) for each in seen])

        of_shocks = squares(transition.responses(self.shocks.common, self._n_leads)).cumsum(0)
        of_drift = squares(accumulate(transition.responses(transition.drift.common, self._n_leads)))
        of_start = squares(transition.onward(self._start_error, self._n_leads))
        return (of_shocks + of_drift + of_start)[self._n_blank :]

    def variances(self) -> Array:
        transition = self.starter.transition
        responses = transition.persistence ** np.arange(self._n_leads)[:, None]
        if self.cumulative:
            responses = responses.cumsum(0)
        own = (responses**2).cumsum(0) * self.shocks.own_variance
        own += responses.cumsum(0) ** 2 * transition.drift.own_variance
        return self.common_variances() + own[self._n_blank :]

    def errors(self, rng: np.random.Generator, count: int) -> Iterator[Array]:
        """Draws of the error at each lead, (cells, count)."""
        return islice(self._summed(self._errors(rng, count)), self._n_blank, None)

    def _errors(self, rng: np.random.Generator, count: int) -> Iterator[Array]:
        transition = self.starter.transition
        noise = self.starter.estimate.residual_noise
        scores = rng.standard_normal((self._start_error.maps.shape[1], count))
        start = FieldState(*(each @ scores for each in self._start_error))
        common_drift = transition.drift.draw_common(rng, count)
        own_drift = transition.drift.draw_own(noise, rng, count)
        shocks = (self.shocks.draw_common(rng, count) + common_drift for _ in range(self._n_leads))
        own = np.zeros(own_drift.shape)
        for common in transition.driven(start, shocks):
            own = transition.persistence[:, None] * own + own_drift
            own += self.shocks.draw_own(noise, rng, count)
            yield common + own
