"""Refit on rolling windows, and score each forecast against what came next.

With e the forecast less the actual value, `rmse` is sqrt(mean e**2) over a target's cells and
members, and `cell_rmse` the same over a cell's targets and members. `scaled_rmse` is `rmse`
of e times the scale of the window's fit. All methods are scored on the same values: those that are
there, and that each of them forecasts.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._evaluation.windows import (
    Experiment,
    Prediction,
    Trouble,
    Window,
    predict,
)
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.solvers.plan import Plan, plan
from xrfactor._passes.memory import require_memory
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._statistics.fitting import workload
from xrfactor._warnings import ModelWarning, warn

N_EIGENVALUES = 11  # as many as the paper shows


class Scores:
    """Arrays by (method, horizon, target), and the errors by (method, horizon, cell)."""

    def __init__(self, experiment: Experiment, targets: Array, n_cells: int, n_rows: int) -> None:
        self.targets = np.unique(targets[targets >= 0])  # the time steps that were forecast
        shape = len(experiment.methods), len(experiment.horizons), len(self.targets)
        self.rmse = np.full(shape, np.nan)
        self.scaled_rmse = np.full(shape, np.nan)
        self.n_factors = np.zeros(shape, int)
        self.eigenvalues = np.full((*shape, min(N_EIGENVALUES, n_cells, n_rows - 1)), np.nan)
        self._squares, self._counts = np.zeros((2, *shape[:2], n_cells))
        self.troubles: Counter[Trouble] = Counter()

    def add(
        self, predictions: list[Prediction], scale: Array, actual: Array, targets: Array
    ) -> None:
        """One window's. `actual` is (members, horizons, cells), and an absent target is -1."""
        horizons = np.flatnonzero(targets >= 0)
        columns = np.searchsorted(self.targets, targets[horizons])
        by_method = [(each.values - actual)[:, horizons] for each in predictions]
        seen = np.all(np.isfinite(by_method), axis=0)
        for row, (each, errors) in enumerate(zip(predictions, by_method, strict=True)):
            squares = (np.where(seen, errors, 0) ** 2).sum(0)
            counts = seen.sum(0)
            self._squares[row, horizons] += squares
            self._counts[row, horizons] += counts
            self.rmse[row, horizons, columns] = _root_mean(squares.sum(1), counts.sum(1))
            scaled = _root_mean(squares @ scale**2, counts @ (scale != 0))
            self.scaled_rmse[row, horizons, columns] = scaled
            self.n_factors[row, horizons, columns] = each.n_factors
            spectrum = each.spectrum[: self.eigenvalues.shape[-1]]
            self.eigenvalues[row, horizons, columns, : len(spectrum)] = spectrum
        self.troubles.update(sorted({trouble for each in predictions for trouble in each.troubles}))

    @property
    def cell_rmse(self) -> Array:
        return _root_mean(self._squares, self._counts)


def _root_mean(squares: Array, counts: Array) -> Array:
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def _require_every_month(stride: int, n_months: int) -> None:
    """Skill differs between the seasons, so each calendar month must have its turn."""
    if (common := math.gcd(stride, n_months)) > 1:
        better = next(k for k in count(stride) if math.gcd(k, n_months) == 1)
        raise ValueError(
            f"stride={stride} would score only {n_months // common} of the {n_months} calendar "
            f"months. Pass stride={better}."
        )


def _origins(timeline: Timeline, experiment: Experiment) -> tuple[Array, Array]:
    """The last step of each window that has a target, and (windows, horizons) of these, or -1."""
    steps = replace(timeline, present=timeline.present.max(0, keepdims=True))
    targets = np.full((len(steps.ticks), len(experiment.horizons)), -1)
    for own, horizon in zip(targets.T, experiment.horizons, strict=True):
        lag = steps.lag(horizon)
        full = lag.earlier >= experiment.window - 1
        if not full.any():
            raise ValueError(
                f"No window of {experiment.window} steps is followed by a value {horizon} steps "
                f"on: there are {len(steps.ticks)} time steps. Use a shorter window or horizon."
            )
        own[lag.earlier[full]] = lag.later[full]
    origins = np.flatnonzero((targets >= 0).any(1))
    _require_every_month(experiment.stride, len(np.unique(experiment.months[origins])))
    origins = origins[:: experiment.stride]
    return origins, targets[origins]


def _batches(origins: Array, window: int) -> Iterator[Array]:
    """The numbers of windows that overlap enough to be read together."""
    start = 0
    while start < len(origins):
        stop = int(np.searchsorted(origins, origins[start] + window))
        yield np.arange(start, stop)
        start = stop


def _windows(
    source: Source, timeline: Timeline, origins: Array, targets: Array, experiment: Experiment
) -> Iterator[tuple[Window, Array]]:
    """Each window of a batch, and the values at its targets, (members, horizons, cells)."""
    design_matrix = experiment.design_matrix
    first = origins[0] - experiment.window + 1
    batch = source.steps(first, targets.max() + 1).in_memory()
    values = batch.load().reshape(len(timeline.present), -1, source.n_cells)
    for origin, own_targets in zip(origins, targets, strict=True):
        steps = slice(origin - experiment.window + 1, origin + 1)
        in_batch = slice(steps.start - first, steps.stop - first)
        ahead = np.maximum(own_targets, origin)  # an absent target is not scored
        own_design = design_ahead = None
        if design_matrix is not None:
            terms = design_matrix.values.reshape(*timeline.present.shape, -1)
            own_design = design_matrix._replace(values=np.vstack(list(terms[:, steps])))
            own_design, kept = own_design.without_constant_series(
                timeline.present[:, steps].ravel()
            )
            design_ahead = terms[:, ahead][..., kept]
            own_design = own_design if len(kept) else None
        window = Window(
            source=batch.steps(in_batch.start, in_batch.stop),
            values=values[:, in_batch],
            timeline=timeline.window(steps),
            design_matrix=own_design,
            design_ahead=design_ahead,
            phases=experiment.phases[steps],
        )
        yield window, values[:, ahead - first]


def _one_window(source: Source, n_members: int, window: int) -> Source:
    """A stand-in with a window's shape, to plan by."""
    return Source.of_matrix(np.broadcast_to(0.0, (n_members * window, source.n_cells)))


def window_plan(source: Source, n_members: int, experiment: Experiment) -> Plan:
    """A direct solver by the window's shape; refuses windows that do not fit in memory."""
    n_rows = n_members * experiment.window
    settings = experiment.settings
    require_memory(
        8.0 * 6 * n_rows * source.n_cells,
        f"A backtest with windows of {n_rows:,} rows and {source.n_cells:,} cells",
        "Use a shorter window or fewer cells.",
    )
    solver = settings.solver
    if solver == "auto":
        solver = "covariance" if n_rows > 2 * source.n_cells else "gram"
    shaped = _one_window(source, n_members, experiment.window)
    return plan(solver, shaped, workload(shaped, settings), settings.seed)


def backtest(
    source: Source, timeline: Timeline, chosen: Plan, experiment: Experiment, progress: Progress
) -> Scores:
    """The scores of every window. One that cannot be fitted scores NaN, with a warning."""
    window = experiment.window
    n_members = len(timeline.present)
    origins, targets = _origins(timeline, experiment)
    scores = Scores(experiment, targets, source.n_cells, n_members * window)
    failures = []
    with (
        progress.reading(len(origins)) as advance,
        chosen.threads(_one_window(source, n_members, window)),
    ):
        for batch in _batches(origins, window):
            windows = _windows(source, timeline, origins[batch], targets[batch], experiment)
            for (past, actual), own in zip(windows, targets[batch], strict=True):
                try:
                    scores.add(*predict(past, chosen, experiment), actual, own)
                except FitError as error:
                    # One flat or mostly blank window should not cost the other windows.
                    failures.append(error.with_traceback(None))
                if advance:
                    advance()
    if len(failures) == len(origins):
        raise failures[0]
    if failures:
        warn(
            f"{len(failures)} of {len(origins)} windows could not be fitted, and score NaN "
            f"for every method. The first said: {failures[0]}",
            ModelWarning,
        )
    for trouble, n_windows in scores.troubles.items():
        warn(f"{n_windows} of {len(origins)} windows {trouble.text}.", trouble.category)
    return scores
