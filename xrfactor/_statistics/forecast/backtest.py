"""Refit on rolling windows and score each forecast against what came next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._linalg.gram import GramSolver
from xrfactor._linalg.moments import Scaling, cell_moments, recentred
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.plan import Plan, plan
from xrfactor._linalg.solver import Solver
from xrfactor._passes.memory import require_memory
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._statistics import checks
from xrfactor._statistics.estimate import open_solver, workload
from xrfactor._statistics.forecast.dynamics import DynamicsSettings, fit_dynamics, forecast
from xrfactor._statistics.refitting import fit_through_gaps
from xrfactor._statistics.settings import Settings

BENCHMARKS = ("persistence", "zero")
N_EIGENVALUES = 11  # as many as the paper shows


@dataclass(frozen=True, eq=False)
class Experiment:
    """The windows, methods and options of a backtest."""

    window: int
    horizon: int
    methods: Sequence[str]
    settings: Settings
    scaling: Scaling
    dynamics: DynamicsSettings


@dataclass(eq=False)
class Scores:
    """Arrays by (method, target)."""

    targets: Array  # the time steps that were forecast
    rmse: Array
    n_factors: Array
    eigenvalues: Array
    troubles: dict[str, set[int]] = field(default_factory=dict)
    failures: dict[int, ValueError] = field(default_factory=dict)

    def note(self, trouble: str, target: int) -> None:
        self.troubles.setdefault(trouble, set()).add(target)


def _origins(timeline: Timeline, window: int, horizon: int) -> tuple[Array, Array]:
    """The last step of each window whose target exists, and that target."""
    lag = replace(timeline, present=timeline.present.max(0, keepdims=True)).lag(horizon)
    full = lag.earlier >= window - 1
    return lag.earlier[full], lag.later[full]


def _batches(origins: Array, window: int) -> Iterator[Array]:
    """Windows that overlap enough to be read, and multiplied, together."""
    start = 0
    while start < len(origins):
        stop = int(np.searchsorted(origins, origins[start] + window))
        yield np.arange(start, stop)
        start = stop


def _shared_gram(block: Array, window: int, multiplier: Array) -> Array:
    """G for a batch, about the first window's mean, so that no later value affects it."""
    first = block[:, :window]
    anchor = np.nansum(first, (0, 1)) / np.maximum(np.isfinite(first).sum((0, 1)), 1)
    rows = np.nan_to_num((block - anchor) * multiplier, copy=False).reshape(-1, block.shape[2])
    return rows @ rows.T


def _window_solver(
    source: Source, chosen: Plan, gram: Array | None, experiment: Experiment
) -> Solver:
    if gram is not None:
        moments = cell_moments(source)
        if not moments.gaps.any():
            panel = Panel(source, moments, moments.scale(experiment.scaling))
            checks.check_variation(panel)
            return GramSolver(panel, recentred(gram, panel.roots))
    return open_solver(chosen, source, experiment.scaling, experiment.settings.missing)


def _rmse(predicted: Array, actual: Array) -> float:
    errors = (predicted - actual)[np.isfinite(predicted - actual)]
    return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan


def _score_models(
    solver: Solver,
    chosen: Plan,
    timeline: Timeline,
    actual: Array,
    experiment: Experiment,
    scores: Scores,
    column: int,
) -> None:
    for row, method in enumerate(experiment.methods):
        if method in BENCHMARKS:
            continue
        settings = replace(experiment.settings, method=method)
        checks.check_shape(timeline, int(solver.panel.active.sum()), settings)
        fitted = fit_through_gaps(solver, chosen, timeline, settings)
        panel, factors = fitted.solver.panel, fitted.modes.factors
        dynamics = fit_dynamics(factors, timeline, experiment.dynamics)
        errors = fitted.factor_errors(timeline)
        ahead = forecast(dynamics, factors, timeline, experiment.horizon, errors)[0][:, -1]
        mean = np.where(panel.moments.valid, panel.moments.mean, np.nan)
        scores.rmse[row, column] = _rmse(mean + ahead @ fitted.patterns.T, actual)
        scores.n_factors[row, column] = factors.shape[1]
        spectrum = fitted.directions.spectrum[: scores.eigenvalues.shape[2]]
        scores.eigenvalues[row, column, : len(spectrum)] = spectrum
        if dynamics.is_explosive:
            scores.note("had explosive factor dynamics", column)
        if fitted.imputation:
            scores.note("had missing values, which were filled from their own fit", column)
        if fitted.imputation and not fitted.imputation.converged:
            scores.note("had filled values that did not converge", column)


def _score_batch(
    block: Array,
    timeline: Timeline,
    windows: Sequence[tuple[int, int, int]],
    chosen: Plan,
    experiment: Experiment,
    scores: Scores,
) -> Iterator[None]:
    """Score each (column, origin, target) of a (members, steps, cells) block, yielding after it."""
    window, scaling = experiment.window, experiment.scaling
    models = set(experiment.methods) - set(BENCHMARKS)
    shares = bool(models) and chosen.solver == "gram" and not scaling.standardize
    gram = _shared_gram(block, window, scaling.multiplier) if shares else None
    numbers = np.arange(timeline.present.size).reshape(timeline.present.shape)
    for column, origin, target in windows:
        steps = slice(origin - window + 1, origin + 1)
        past, actual = block[:, steps], block[:, target]
        for row, method in enumerate(experiment.methods):
            if method in BENCHMARKS:
                guess = past[:, -1] if method == "persistence" else np.zeros_like(actual)
                scores.rmse[row, column] = _rmse(guess, actual)
        if models:
            rows = numbers[:, steps].ravel()
            own = None if gram is None else gram[np.ix_(rows, rows)]
            data = Source.of_matrix(past.reshape(len(rows), -1))
            try:
                solver = _window_solver(data, chosen, own, experiment)
                _score_models(
                    solver, chosen, timeline.window(steps), actual, experiment, scores, column
                )
            except ValueError as error:
                # One flat or mostly blank stretch should not cost the other windows.
                scores.failures[column] = error
        yield


def _one_window(source: Source, n_members: int, window: int) -> Source:
    """A stand-in with a window's shape, to plan by."""
    return Source.of_matrix(np.broadcast_to(0.0, (n_members * window, source.n_cells)))


def window_plan(source: Source, n_members: int, experiment: Experiment) -> Plan:
    """A direct solver by the window's shape; refuses windows that do not fit in memory."""
    n_rows, settings = n_members * experiment.window, experiment.settings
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
    window, n_members = experiment.window, len(timeline.present)
    origins, targets = _origins(timeline, window, experiment.horizon)
    if not len(origins):
        raise ValueError(
            f"No window of {window} steps is followed by a value {experiment.horizon} steps on: "
            f"there are {len(timeline.ticks)} time steps. Use a shorter window or horizon."
        )
    shape = (len(experiment.methods), len(origins))
    spectra = np.full((*shape, min(N_EIGENVALUES, source.n_cells, n_members * window - 1)), np.nan)
    scores = Scores(targets, np.full(shape, np.nan), np.zeros(shape, int), spectra)
    with (
        progress.reading(len(origins)) as advance,
        chosen.threads(_one_window(source, n_members, window)),
    ):
        for batch in _batches(origins, window):
            start, stop = origins[batch[0]] - window + 1, targets[batch[-1]] + 1
            block = source.steps(start, stop).load().reshape(n_members, stop - start, -1)
            windows = [(int(i), origins[i] - start, targets[i] - start) for i in batch]
            stretch = timeline.window(slice(start, stop))
            for _ in _score_batch(block, stretch, windows, chosen, experiment, scores):
                if advance:
                    advance()
    if scores.failures:
        first = next(iter(scores.failures.values()))
        if len(scores.failures) == len(origins):
            raise first
        warn(
            f"{len(scores.failures)} of {len(origins)} windows could not be fitted, and score NaN "
            f"for every method. The first said: {first}"
        )
        scores.rmse[:, list(scores.failures)] = np.nan
    for trouble, columns in scores.troubles.items():
        warn(f"{len(columns)} of {len(origins)} windows {trouble}.")
    return scores
