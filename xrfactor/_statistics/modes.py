"""The estimators of the loadings: the paper's, principal components, and the refined one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.gram import dense_spectrum
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.solver import Expansion, Rule, Solver, Spectrum
from xrfactor._statistics.rank import DEFAULT_MAX_FACTORS, above_noise_edge, rank_rule
from xrfactor._statistics.residuals import LEAST_NOISE, residuals
from xrfactor._statistics.settings import Settings

_TIE = 1e-6
_LEAST_FREEDOM = 0.1  # floor of 1 - |a|**2 in the refined estimator's noise levels


class RankError(ValueError):
    """More factors were asked for than stand above round-off."""


@dataclass(frozen=True, eq=False)
class Directions:
    """Eigenvectors in a solver's coordinates, step after step."""

    vectors: Array
    counts: tuple[int, ...]
    values: Array  # the eigenvalue of each vector, in the step that found it
    spectrum: Array  # the leading eigenvalues of the first step
    residual: float


def signs(loadings: Array) -> Array:
    """What makes each mode's largest loading positive; in a tie, the first such cell decides."""
    size = np.abs(loadings)
    leader = np.argmax(size >= (1 - _TIE) * size.max(0), axis=0)
    return np.where(loadings[leader, np.arange(loadings.shape[1])] < 0, -1.0, 1.0)


def _in_steps(
    eigen: Callable[[int | str, Array | None], Spectrum], n_factors: Sequence[int | str]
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


def find_directions(
    solver: Solver, timeline: Timeline, pairs: Pairs, settings: Settings
) -> Directions:
    """The paper's procedure: each step analyses what the earlier steps left."""
    pairs = pairs.unlagged() if settings.method == "pca" else pairs

    def eigen(step: int | str, earlier: Array | None) -> Spectrum:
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

    def eigen(count: int | str, earlier: Array | None) -> Spectrum:
        return dense_spectrum(series, pairs, Rule.fixed(int(count)), earlier)

    loadings = scaled.loadings(components @ _in_steps(eigen, pilot.counts).vectors)
    loadings = loadings * (panel.scale / np.where(panel.active, scale, 1))[:, None]
    return np.linalg.qr(loadings)[0] * panel.active[:, None]


def find_modes(
    solver: Solver, timeline: Timeline, settings: Settings, by_step: bool
) -> tuple[Directions, Expansion]:
    """Orthonormal loadings with their signs fixed, and their factors.

    With `by_step`, their products include those of consecutive steps.
    """
    pairs, steps = timeline.pairs(settings.lags), timeline if by_step else None
    directions = find_directions(solver, timeline, pairs, settings)
    if settings.method == "refined" and any(directions.counts):
        loadings = refine(solver, pairs, directions)
        modes = Expansion(loadings, *solver.panel.project(loadings, steps))
    else:
        modes = solver.expand(directions.vectors, steps)
    # float32 products leave the loadings a little short of orthonormal.
    change = np.linalg.inv(np.linalg.cholesky(modes.loadings.T @ modes.loadings)).T
    change = change * signs(modes.loadings)
    products = modes.products.turned(change)
    return directions, Expansion(modes.loadings @ change, modes.factors @ change, products)


def with_counts(settings: Settings, counts: Sequence[int]) -> Settings:
    """The same settings with each step's number of factors fixed."""
    return replace(settings, n_factors=tuple(int(count) for count in counts))
