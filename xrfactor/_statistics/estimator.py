"""The estimators of the loadings: the paper's, principal components, and the refined one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.solvers.gram import dense_spectrum
from xrfactor._linalg.solvers.per_axis import AxisLoadings, kronecker, reduced_shape
from xrfactor._linalg.solvers.protocol import Expansion, Rule, Solver, Spectrum
from xrfactor._statistics.rank import (
    DEFAULT_MAX_FACTORS,
    RankError,
    above_noise_edge,
    by_share,
    rank_rule,
)
from xrfactor._statistics.residuals import LEAST_NOISE, residuals
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.tucker import STARTING_MODES, fit_axes

Step = int | float | str

_TIE = 1e-6
_LEAST_FREEDOM = 0.1  # floor of 1 - |a|**2 in the refined estimator's noise levels


class PerAxis(NamedTuple):
    """The loadings of each axis, and which of their modes make each of the model's."""

    loadings: AxisLoadings
    mode_numbers: Array  # (modes, axes), from 0


@dataclass(frozen=True, eq=False)
class Directions:
    """Eigenvectors in a solver's coordinates, step after step."""

    vectors: Array
    counts: tuple[int, ...]
    values: Array  # the eigenvalue of each vector, in the step that found it
    spectrum: Array  # the leading eigenvalues of the first step
    residual: float
    per_axis: PerAxis | None = None  # in which case the vectors are only the start's


def signs(loadings: Array) -> Array:
    """What makes each mode's largest loading positive; in a tie, the first such cell decides."""
    size = np.abs(loadings)
    leader = np.argmax(size >= (1 - _TIE) * size.max(0), axis=0)
    return np.where(loadings[leader, np.arange(loadings.shape[1])] < 0, -1.0, 1.0)


def _in_steps(
    eigen: Callable[[Step, Array | None], Spectrum], n_factors: Sequence[Step]
) -> Directions:
    spectra: list[Spectrum] = []
    earlier = np.empty((0, 0))
    for step in n_factors:
        spectra.append(eigen(step, earlier if spectra else None))
        earlier = np.hstack([each.vectors for each in spectra])
        if isinstance(step, int) and spectra[-1].vectors.shape[1] < step:
            raise RankError(
                f"n_factors asks for more factors than the data's rank: only {earlier.shape[1]} "
                "eigenvalues stand above round-off. Ask for that many or fewer."
            )
    counts = tuple(each.vectors.shape[1] for each in spectra)
    values = np.concatenate([s.values[:count] for s, count in zip(spectra, counts, strict=True)])
    return Directions(earlier, counts, values, spectra[0].values, max(s.residual for s in spectra))


def pairs_of(timeline: Timeline, settings: Settings) -> Pairs:
    return timeline.pairs(() if settings.method == "pca" else settings.lags)


def find_directions(
    solver: Solver, timeline: Timeline, pairs: Pairs, settings: Settings
) -> Directions:
    """The paper's procedure: each step analyses what the earlier steps left."""

    def eigen(step: Step, earlier: Array | None) -> Spectrum:
        if isinstance(step, float):
            return by_share(step, solver, pairs, earlier, settings.max_factors)
        return solver.eigen(
            pairs, rank_rule(step, solver, timeline, pairs, earlier, settings), earlier
        )

    return _in_steps(eigen, settings.n_factors)


def refine(solver: Solver, pairs: Pairs, pilot: Directions) -> Array:
    """Loadings by the paper's analysis within the strong components of noise-scaled data."""
    panel, n_factors = solver.panel, pilot.vectors.shape[1]
    first = solver.expand(pilot.vectors)
    freedom = np.maximum(1 - (first.loadings**2).sum(1), _LEAST_FREEDOM)
    squares = residuals(panel, first).regressed.sum(1) / freedom
    noise = np.maximum(squares, LEAST_NOISE * panel.moments.squares) / panel.n_present
    scale = panel.active / np.sqrt(np.where(panel.active, noise, 1))
    scaled = solver.rescaled(scale)
    n, p, total = panel.n_effective, int(panel.active.sum()), scaled.panel.total_variance
    needs = max(n_factors, min(n_factors + DEFAULT_MAX_FACTORS, min(n, p) // 2))

    def strong(values: Array) -> int:
        return max(above_noise_edge(values, total, n, p), min(n_factors, len(values)))

    components = scaled.eigen(pairs.unlagged(), Rule(needs, strong)).vectors
    series = scaled.series(components)

    def eigen(count: Step, earlier: Array | None) -> Spectrum:
        return dense_spectrum(series, pairs, Rule.fixed(int(count)), earlier)

    loadings = scaled.loadings(components @ _in_steps(eigen, pilot.counts).vectors)
    loadings = loadings * (panel.scale / np.where(panel.active, scale, 1))[:, None]
    return np.linalg.qr(loadings)[0] * panel.active[:, None]


def _turned(modes: Expansion, change: Array) -> Expansion:
    return Expansion(
        modes.loadings @ change, modes.factors @ change, modes.products.rotated(change)
    )


def _modes_per_axis(
    solver: Solver, pairs: Pairs, settings: Settings, steps: Timeline | None
) -> tuple[Directions, Expansion]:
    """Ordered by their variance."""
    values, vectors, _ = solver.eigen(pairs, Rule.fixed(STARTING_MODES))
    maps = solver.loadings(vectors) * np.sqrt(values[: vectors.shape[1]] / values[0])
    axes = {
        k: each * signs(each) for k, each in fit_axes(solver.panel, pairs, maps, settings).items()
    }
    loadings = kronecker(settings.grid_shape, axes)
    modes = Expansion(loadings, *solver.panel.project(loadings, steps))
    order = np.argsort(-(modes.factors**2).sum(0), kind="stable")
    per_axis = PerAxis(
        axes, np.column_stack(np.unravel_index(order, reduced_shape(settings.grid_shape, axes)))
    )
    directions = Directions(vectors, (len(order),), values, values, 0.0, per_axis)
    return directions, _turned(modes, np.eye(len(order))[:, order])


def find_modes(
    solver: Solver, timeline: Timeline, settings: Settings, *, for_forecasts: bool
) -> tuple[Directions, Expansion]:
    """Orthonormal loadings with their signs fixed, and their factors.

    With `for_forecasts`, their products include those of consecutive steps.
    """
    pairs, steps = pairs_of(timeline, settings), timeline if for_forecasts else None
    if settings.axis_ranks:
        return _modes_per_axis(solver, pairs, settings, steps)
    directions = find_directions(solver, timeline, pairs, settings)
    if settings.method == "refined" and any(directions.counts):
        loadings = refine(solver, pairs, directions)
        modes = Expansion(loadings, *solver.panel.project(loadings, steps))
    else:
        modes = solver.expand(directions.vectors, steps)
    # float32 products leave the loadings a little short of orthonormal.
    change = np.linalg.inv(np.linalg.cholesky(modes.loadings.T @ modes.loadings)).T
    return directions, _turned(modes, change * signs(modes.loadings))


def with_counts(settings: Settings, counts: Sequence[int], per_axis: PerAxis | None) -> Settings:
    """The same settings with each step's number of factors fixed, and each axis's."""
    found = per_axis.loadings if per_axis else {}
    axes = tuple(found[k].shape[1] if k in found else None for k in range(len(settings.axis_ranks)))
    return replace(settings, n_factors=tuple(int(count) for count in counts), axis_ranks=axes)
