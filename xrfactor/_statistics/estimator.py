"""The estimator of Lam, Yao and Bathia (2011), and its variants.

The model is y[t] = A x[t] + e[t]. y[t] holds the p centred cells, x[t] are r autocorrelated
factors, A is (p, r) with orthonormal columns, and e[t] is white noise. From n time steps (section
2.3):

    S(k) = sum_t y[t + k] y[t].T / (n - k)      the autocovariance at lag k
    L    = sum_k S(k) S(k).T                    over the lags k = 1, 2, ...
    A    = the eigenvectors of L with the r largest eigenvalues
    x[t] = A.T y[t]

White noise drops out of S(k) for k > 0, so L spans the loadings alone. `_linalg/solvers/direct.py`
computes just these lines, and the other solvers reach the same A without forming L.

With several stages, which the paper calls steps (section 4.1), each analyses what the earlier ones
left: y[t] - A A.T y[t]. The method "pca" puts S(0) in the place of L, and "refined" is `refine`.
"""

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

Stage = int | float | str  # a number of factors, a share of the variance, or a rule's name

_TIE = 1e-6  # loadings this close in size are equal, so that rounding cannot flip a mode
_LEAST_RESIDUAL_SHARE = 0.1  # floor of 1 - |a|**2, which magnifies a noise level at most tenfold


class PerAxis(NamedTuple):
    """The loadings of each axis, and which of their modes make each of the model's."""

    loadings: AxisLoadings
    mode_numbers: Array  # (modes, axes), from 0


@dataclass(frozen=True, eq=False)
class Directions:
    """Eigenvectors in a solver's coordinates, stage after stage."""

    vectors: Array
    counts: tuple[int, ...]  # of each stage
    values: Array  # the eigenvalue of each vector, in the stage that found it
    spectrum: Array  # the leading eigenvalues of the first stage
    residual: float
    per_axis: PerAxis | None = None  # in which case the vectors are only the start's
    next_value: float | None = None  # as in `Spectrum`, after the last stage


def find_modes(
    solver: Solver, timeline: Timeline, settings: Settings, *, for_forecasts: bool
) -> tuple[Directions, Expansion]:
    """A, orthonormal and with its signs fixed, and the factors.

    If they are `for_forecasts`, their products include the sums over lag-1 pairs.
    """
    pairs = pairs_of(timeline, settings)
    lag_one_of = timeline if for_forecasts else None
    if settings.axis_ranks:
        return _modes_per_axis(solver, pairs, settings, lag_one_of)
    directions = find_directions(solver, timeline, pairs, settings)
    if settings.method == "refined" and any(directions.counts):
        loadings = refine(solver, pairs, directions)
        modes = Expansion(loadings, *solver.panel.project(loadings, lag_one_of))
    else:
        modes = solver.expand(directions.vectors, lag_one_of)
    # float32 products leave the loadings a little short of orthonormal.
    change = np.linalg.inv(np.linalg.cholesky(modes.loadings.T @ modes.loadings)).T
    return directions, modes.rotated(change * signs(modes.loadings))


def pairs_of(timeline: Timeline, settings: Settings) -> Pairs:
    """The pairs of time steps behind each S(k) that the method uses."""
    return timeline.pairs(() if settings.method == "pca" else settings.lags)


def find_directions(
    solver: Solver, timeline: Timeline, pairs: Pairs, settings: Settings
) -> Directions:
    """The leading eigenvectors of L in each stage, as many as its rule chooses."""

    def eigen(stage: Stage, earlier: Array | None) -> Spectrum:
        if isinstance(stage, float):
            return by_share(stage, solver, pairs, earlier, settings.max_factors)
        rule = rank_rule(stage, solver, timeline, pairs, earlier, settings)
        return solver.eigen(pairs, rule, deflation=earlier)

    return _in_stages(eigen, settings.n_factors)


def _in_stages(
    eigen: Callable[[Stage, Array | None], Spectrum], stages: Sequence[Stage]
) -> Directions:
    """`eigen` analyses one stage, less the eigenvectors that the earlier ones found."""
    spectra: list[Spectrum] = []
    vectors = np.empty((0, 0))
    for stage in stages:
        spectra.append(eigen(stage, vectors if spectra else None))
        vectors = np.hstack([each.vectors for each in spectra])
        if isinstance(stage, int) and spectra[-1].vectors.shape[1] < stage:
            raise RankError(
                f"n_factors asks for more factors than the data's rank: only {vectors.shape[1]} "
                "eigenvalues stand above round-off. Ask for that many or fewer."
            )
    return Directions(
        vectors=vectors,
        counts=tuple(each.vectors.shape[1] for each in spectra),
        values=np.concatenate([each.values[: each.vectors.shape[1]] for each in spectra]),
        spectrum=spectra[0].values,
        residual=max(each.residual for each in spectra),
        next_value=spectra[-1].next_value,
    )


def signs(loadings: Array) -> Array:
    """What makes each mode's largest loading positive; in a tie, the first such cell decides."""
    size = np.abs(loadings)
    leader = np.argmax(size >= (1 - _TIE) * size.max(0), axis=0)
    return np.where(loadings[leader, np.arange(loadings.shape[1])] < 0, -1.0, 1.0)


def refine(solver: Solver, pairs: Pairs, first: Directions) -> Array:
    """Loadings (cells, modes) by the paper's analysis within the strong principal components.

    Each cell is divided by its noise level, from the `first` fit's residuals, so that the noise is
    even. V holds the components above the noise edge: at least r, and at most r + 20. The paper's
    estimator on Y V gives U, and the loadings span V U with the division undone.
    """
    panel = solver.panel
    r = first.vectors.shape[1]
    modes = solver.expand(first.vectors)
    residual_share = np.maximum(1 - (modes.loadings**2).sum(1), _LEAST_RESIDUAL_SHARE)
    squares = residuals(panel, modes).regressed.sum(1) / residual_share
    noise = np.maximum(squares, LEAST_NOISE * panel.moments.squares) / panel.n_present
    scale = panel.active / np.sqrt(np.where(panel.active, noise, 1))
    evened = solver.rescaled(scale)
    n = panel.n_effective
    p = int(panel.active.sum())

    def n_strong(values: Array) -> int:
        above = above_noise_edge(values, evened.panel.total_variance, n, p)
        return max(above, min(r, len(values)))

    needs = max(r, min(r + DEFAULT_MAX_FACTORS, min(n, p) // 2))
    components = evened.eigen(pairs.unlagged(), Rule(needs, n_strong)).vectors
    series = evened.series(components)

    def eigen(count: Stage, earlier: Array | None) -> Spectrum:
        return dense_spectrum(series, pairs, Rule.fixed(int(count)), earlier)

    loadings = evened.loadings(components @ _in_stages(eigen, first.counts).vectors)
    loadings = loadings * (panel.scale / np.where(panel.active, scale, 1))[:, None]
    return np.linalg.qr(loadings)[0] * panel.active[:, None]


def _modes_per_axis(
    solver: Solver, pairs: Pairs, settings: Settings, lag_one_of: Timeline | None
) -> tuple[Directions, Expansion]:
    """The Tucker model's modes (`tucker.py`), ordered by their variance."""
    values, vectors, *_ = solver.eigen(pairs, Rule.fixed(STARTING_MODES))
    maps = solver.loadings(vectors) * np.sqrt(values[: vectors.shape[1]] / values[0])
    found = fit_axes(solver.panel, pairs, maps, settings)
    by_axis = {k: each * signs(each) for k, each in found.items()}
    loadings = kronecker(settings.grid_shape, by_axis)
    modes = Expansion(loadings, *solver.panel.project(loadings, lag_one_of))
    order = np.argsort(-(modes.factors**2).sum(0), kind="stable")
    mode_numbers = np.unravel_index(order, reduced_shape(settings.grid_shape, by_axis))
    directions = Directions(
        vectors=vectors,
        counts=(len(order),),
        values=values,
        spectrum=values,
        residual=0.0,
        per_axis=PerAxis(by_axis, np.column_stack(mode_numbers)),
    )
    return directions, modes.rotated(np.eye(len(order))[:, order])


def with_counts(settings: Settings, counts: Sequence[int], per_axis: PerAxis | None) -> Settings:
    """The same settings with each stage's number of factors fixed, and each axis's."""
    found = per_axis.loadings if per_axis else {}
    axes = range(len(settings.axis_ranks))
    ranks = tuple(found[k].shape[1] if k in found else None for k in axes)
    return replace(settings, n_factors=tuple(int(count) for count in counts), axis_ranks=ranks)
