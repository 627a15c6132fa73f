"""Repeat the fit where once is not enough: to fill scattered gaps, or in a higher precision."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Scaling
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.plan import Plan
from xrfactor._linalg.solver import Expansion, Solver
from xrfactor._passes.source import Source
from xrfactor._statistics.modes import Directions, RankError, find_modes, with_counts
from xrfactor._statistics.residuals import patterns
from xrfactor._statistics.settings import Settings

MOST_ROUNDS = 200
_TOLERANCE = 1e-5  # the change in the fitted field over a round, relative to that field
_ROUNDS_TO_CHOOSE_RANK = 3
_MIXED_ROUNDS = 8
_FAINTEST_IN_SINGLE = 1e-4  # a mode's share of the variance


@dataclass(frozen=True, eq=False)
class Fitted:
    """The modes of one fit, and the solver that found them."""

    solver: Solver  # on the filled data, if there were gaps
    directions: Directions
    modes: Expansion
    rounds: int = 0
    converged: bool = True


def filled(source: Source, timeline: Timeline, mean: Array, factors: Array, maps: Array) -> Source:
    """The data with mean + factors @ maps.T in its gaps. Blank rows and NaN means stay blank."""
    rows = np.column_stack([np.where(timeline.present.ravel(), 1.0, np.nan), factors])
    return replace(source, fill=(rows, np.column_stack([mean, maps])))


class _Fill(NamedTuple):
    """A low-rank field, mean + factors @ maps.T, to read in the gaps."""

    mean: Array
    factors: Array
    maps: Array


def _fill_of(fitted: Fitted) -> _Fill:
    """Each pattern is shrunk by the share of it that is sampling error.

    Unshrunk, a cell with a short record is overfitted, and its filled values grow round by round.
    """
    panel, factors = fitted.solver.panel, fitted.modes.factors
    variance = (factors**2).sum(0) / panel.n_present
    error = max(panel.total_variance - variance.sum(), 0) / panel.n_present
    maps = patterns(panel, fitted.modes) * (variance / (variance + error))
    return _Fill(panel.moments.mean, factors, maps)


class _Accelerator:
    """Anderson mixing. Plain rounds creep towards the answer in cells that are mostly missing."""

    def __init__(self, scale: Array) -> None:
        self._scale = scale
        self._history: list[tuple[_Fill, Array]] = []

    def step(self, used: _Fill, refitted: _Fill) -> tuple[_Fill, float]:
        """The fill to use next, and the relative change from `used` to `refitted`."""
        if used.maps.shape != refitted.maps.shape:
            self._history = []
            return refitted, np.inf
        # Modes may swap or flip between rounds, while the field stays the same.
        left, _, right = np.linalg.svd((refitted.maps.T * self._scale**2) @ used.maps)
        refitted = _Fill(
            refitted.mean, refitted.factors @ left @ right, refitted.maps @ left @ right
        )
        lengths = np.linalg.norm(used.factors, axis=0)
        parts = (
            (refitted.mean - used.mean) * self._scale * np.sqrt(len(used.factors)),
            refitted.factors - used.factors,
            (refitted.maps - used.maps) * self._scale[:, None] * lengths,
        )
        change = np.concatenate([part.ravel() for part in parts])
        if self._history and np.linalg.norm(change) > np.linalg.norm(self._history[-1][1]):
            self._history = []
        self._history = [*self._history[-_MIXED_ROUNDS:], (refitted, change)]
        changes = np.array([each for _, each in self._history])
        steps = np.linalg.lstsq((change - changes[:-1]).T, change, rcond=1e-6)[0]
        shares = np.append(steps, 1 - steps.sum())
        mixed = (
            np.tensordot(shares, each, 1)
            for each in zip(*(f for f, _ in self._history), strict=True)
        )
        size = np.linalg.norm(lengths)
        return _Fill(*mixed), float(np.linalg.norm(change) / size) if size else 0.0


def _in_enough_precision(
    solver: Solver, plan: Plan, timeline: Timeline, settings: Settings
) -> Fitted:
    """Start again in float64 if a mode is too faint for float32 products."""
    panel = solver.panel
    if panel.dtype == np.float32:
        with suppress(RankError):
            fitted = Fitted(solver, *find_modes(solver, timeline, settings))
            faintest = (fitted.modes.factors**2).sum(0).min(initial=np.inf) / panel.n_present
            if faintest >= _FAINTEST_IN_SINGLE * panel.total_variance:
                return fitted
        solver = plan.open(replace(panel.source, double=True), Scaling(panel.scale), panel.moments)
    return Fitted(solver, *find_modes(solver, timeline, settings))


def fit_through_gaps(solver: Solver, plan: Plan, timeline: Timeline, settings: Settings) -> Fitted:
    """Start with each cell's mean in its gaps, and refit on the last fit's values."""
    fitted = _in_enough_precision(solver, plan, timeline, settings)
    observed = fitted.solver.panel
    if not observed.moments.gaps[observed.moments.varies].any():
        return fitted
    scaling = Scaling(observed.scale)  # filled values lack noise, and would bias the spreads
    fill, accelerator = _fill_of(fitted), _Accelerator(observed.scale)
    for rounds in range(1, MOST_ROUNDS + 1):
        if rounds > _ROUNDS_TO_CHOOSE_RANK:
            settings = with_counts(settings, fitted.directions.counts)
        mean = np.where(observed.moments.valid, fill.mean, np.nan)
        solver = plan.open(
            filled(observed.source, timeline, mean, fill.factors, fill.maps), scaling
        )
        fitted = Fitted(solver, *find_modes(solver, timeline, settings), rounds=rounds)
        fill, change = accelerator.step(fill, _fill_of(fitted))
        if change < _TOLERANCE:
            return fitted
    return replace(fitted, converged=False)
