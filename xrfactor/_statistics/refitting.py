"""Repeat the fit where once is not enough: to fill scattered gaps, or in a higher precision."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.plan import Plan
from xrfactor._linalg.solver import Expansion, Solver
from xrfactor._linalg.source import Source
from xrfactor._linalg.survey import Scaling
from xrfactor._statistics.modes import Directions, RankError, find_modes, with_counts
from xrfactor._statistics.residuals import patterns
from xrfactor._statistics.settings import Settings

MOST_ROUNDS = 200
_TOLERANCE = 1e-5  # the change in the fitted field over a round, relative to that field
_ROUNDS_TO_CHOOSE_RANK = 3
_FAINTEST_IN_SINGLE = 1e-4  # a mode's share of the variance


@dataclass(frozen=True, eq=False)
class Fitted:
    solver: Solver  # on the filled data, if there were gaps
    directions: Directions
    modes: Expansion
    rounds: int = 0
    converged: bool = True


def filled(source: Source, timeline: Timeline, mean: Array, factors: Array, maps: Array) -> Source:
    """The data with mean + factors @ maps.T in its gaps. Blank rows and NaN means stay blank."""
    rows = np.column_stack([np.where(timeline.present.ravel(), 1.0, np.nan), factors])
    return replace(source, fill=(rows, np.column_stack([mean, maps])))


def _change(before: Expansion, after: Expansion) -> float:
    """The distance between two fitted fields X @ A.T, without forming them."""
    overlap = ((before.factors.T @ after.factors) * (before.loadings.T @ after.loadings)).sum()
    size = (after.factors**2).sum()
    squared = (before.factors**2).sum() + size - 2 * overlap
    return float(np.sqrt(max(squared, 0) / size)) if size else 0.0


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
        solver = plan.open(replace(panel.source, double=True), Scaling(panel.scale), panel.survey)
    return Fitted(solver, *find_modes(solver, timeline, settings))


def fit_through_gaps(solver: Solver, plan: Plan, timeline: Timeline, settings: Settings) -> Fitted:
    """Start with each cell's mean in its gaps, and refit on the last fit's values."""
    first = _in_enough_precision(solver, plan, timeline, settings)
    solver, directions, modes = first.solver, first.directions, first.modes
    observed = solver.panel
    if not observed.survey.gaps[observed.survey.varies].any():
        return first
    scaling = Scaling(observed.scale)  # filled values lack noise, and would bias the spreads
    for rounds in range(1, MOST_ROUNDS + 1):
        panel, before = solver.panel, modes
        mean = np.where(observed.survey.valid, panel.survey.mean, np.nan)
        source = filled(observed.source, timeline, mean, modes.factors, patterns(panel, modes))
        if rounds > _ROUNDS_TO_CHOOSE_RANK:
            settings = with_counts(settings, directions.counts)
        solver = plan.open(source, scaling)
        directions, modes = find_modes(solver, timeline, settings)
        if _change(before, modes) < _TOLERANCE:
            return Fitted(solver, directions, modes, rounds)
    return Fitted(solver, directions, modes, MOST_ROUNDS, converged=False)
