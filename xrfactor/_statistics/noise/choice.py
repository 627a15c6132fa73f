"""The rule of noise="auto". It reads only the few series that the fit's first pass brought along.

The noise is "grouped" if the residuals are no more correlated than independent noise leaves them.
Otherwise it is "correlated" on a long record of few cells, and "local" on all others. A shorter
record of low rank also takes "correlated", and so do cells that were never seen together.

With the loadings A and each cell's slopes B on the factors, the residuals are e = (I - B A.T) y.
Independent noise of the variances D gives them the covariance (I - B A.T) D (I - A B.T). Let d be a
pair's sample correlation less the one that this implies, from m degrees of freedom. Then d sqrt(m)
is about standard normal, once each series is freed of its lag-1 autocorrelation. With the rows'
weights w, m is Kish's effective size sum(w)**2 / sum(w**2), times the share that the fit leaves.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise.neighbours import N_NEIGHBOURS
from xrfactor._statistics.residuals import LEAST_NOISE, regression_slopes
from xrfactor._statistics.settings import AUTO, Geometry, NoiseOption, noise_name

_STEPS_PER_CELL = 10  # with fewer, "local" filled real fields and surfaces better
_MOST_CORRELATED = 256  # cells; a fill under "correlated" takes their cube for each step
_LEAST_STEPS_PER_CELL = 2  # with fewer, a sample covariance is nearly singular by chance
_CLIFF = 300  # between two eigenvalues: far more than a smooth field falls at one step
_MOST_ROWS = 2048  # enough to see a correlation of 0.1 in a single pair
_SIGNIFICANT = 4  # standard errors, which chance passes about once in ten thousand fits
_SIGNIFICANT_PAIR = 5.5  # the same for the largest of up to 30,000 pairs
_PROJECTION_ERROR = 0.3  # of the implied correlation, which rests on estimated variances
_FEWEST_ADJACENT = 100  # degrees of freedom, which measure the neighbours' correlation to 0.1
_MOST_LEAKED = 0.5  # of the noise variance


class _Pairs(NamedTuple):
    """Matrices over the sampled cells."""

    scores: Array  # d sqrt(m), with |d| first lessened by the error of the implied correlation
    dof: Array  # m; 0 where a pair says nothing


def _innovations(residuals: Array, timeline: Timeline) -> tuple[Array, Array]:
    """e[t] - phi e[t - 1] in some rows, with each cell's own phi, and those rows' weights."""
    lag = timeline.lag(1)
    rows = timeline.lag(0).later
    if 2 * len(lag) < len(rows):  # most steps have no neighbour
        rows = rows[-_MOST_ROWS:]
        return residuals[rows], timeline.row_weights[rows]
    thin = slice(None, None, 1 + len(lag) // _MOST_ROWS)
    later = residuals[lag.later[thin]]
    earlier = residuals[lag.earlier[thin]]
    squares = np.nansum((later**2 + earlier**2) / 2, axis=0)
    phi = np.nansum(later * earlier, axis=0) / np.where(squares > 0, squares, 1)
    return later - phi * earlier, timeline.row_weights[lag.later[thin]]


def _implied_correlations(fitted: Fitted, cells: Array, slopes: Array) -> Array:
    """Those of (I - B A.T) D (I - A B.T), among the `cells`, whose `slopes` are B."""
    panel = fitted.panel
    loadings = fitted.modes.loadings
    residuals = fitted.residuals
    kept = np.maximum(1 - (loadings**2).sum(1), LEAST_NOISE)
    noise = residuals.regressed.sum(1) / np.maximum(residuals.n_values.sum(1), 1)
    noise *= panel.scale**2 / kept
    slopes = slopes * panel.scale[cells, None]
    half = slopes @ (slopes @ ((loadings.T * noise) @ loadings) / 2).T
    half -= slopes @ (loadings[cells] * noise[cells, None]).T
    covariance = np.diag(noise[cells]) + half + half.T
    std = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    return covariance / std / std[:, None]


def _tested_pairs(fitted: Fitted, cells: Array) -> _Pairs:
    """Each pair is measured on the rows that both cells have."""
    panel = fitted.panel
    slopes = regression_slopes(fitted.modes)[cells]
    values = fitted.prepared.observed.moments.sample.of(cells)
    residuals = values - panel.moments.mean[cells] - fitted.factors @ slopes.T
    series, weights = _innovations(residuals, fitted.timeline)
    seen = np.isfinite(series) * np.sqrt(weights)[:, None]
    series = np.where(seen > 0, series, 0) * seen
    squares = (series**2).T @ (seen > 0)
    sizes = np.sqrt(squares * squares.T)
    correlations = series.T @ series / np.where(sizes > 0, sizes, 1)

    n_effective = (seen.T @ seen) ** 2 / np.maximum((seen**2).T @ seen**2, np.finfo(float).tiny)
    share_left = 1 - panel.dof_used(slopes.shape[1]) / panel.n_present
    dof = n_effective * share_left
    dof[(dof < 2) | (sizes == 0)] = 0
    np.fill_diagonal(dof, 0)
    implied = _implied_correlations(fitted, cells, slopes)
    departures = correlations - implied
    beyond_error = np.maximum(np.abs(departures) - _PROJECTION_ERROR * np.abs(implied), 0)
    return _Pairs(np.sign(departures) * beyond_error * np.sqrt(dof), dof)


def _has_independent_residuals(fitted: Fitted, adjacent: Array) -> bool:
    """Three tests: of the neighbours' mean, of all pairs' mean square, and of the largest pair.

    For k independent scores z, the first sum(sqrt(m) z) / sqrt(sum(m)) is standard normal, and the
    second sum(z**2) is chi-squared, with the mean k and the variance 2 k.
    """
    panel = fitted.panel
    has_noise = fitted.residuals.regressed.sum(1) > LEAST_NOISE * panel.moments.squares
    has_noise &= panel.active
    sample = fitted.prepared.observed.moments.sample.cells
    cells = sample[has_noise[sample]]
    if has_noise.sum() < 2:
        return True
    scores, dof = _tested_pairs(fitted, cells)
    adjacent = np.unique(np.sort(adjacent[has_noise[adjacent].all(1)], axis=1), axis=0)
    first, second = np.searchsorted(cells, adjacent).T
    if len(cells) < has_noise.sum() and dof[first, second].sum() < _FEWEST_ADJACENT:
        return False  # the other models lose little where the noise is independent after all
    weights = np.sqrt(dof[first, second])
    if abs(weights @ scores[first, second]) > _SIGNIFICANT * np.linalg.norm(weights):
        return False
    squares = scores[np.triu(dof) > 0] ** 2
    is_raised = squares.sum() > len(squares) + _SIGNIFICANT * np.sqrt(2 * len(squares))
    return not is_raised and squares.max(initial=0) <= _SIGNIFICANT_PAIR**2


def _leaks_signal(fitted: Fitted) -> bool:
    """Whether the paper's residuals y - A A.T y hold much that the factors could still explain.

    They do where a strong pattern is white noise, which the loadings then miss. That part is shared
    by the cells, and the paper's covariance would count it as independent.
    """
    to_scaled = fitted.panel.scale**2
    left = fitted.residuals.regressed.sum(1) + LEAST_NOISE * fitted.panel.moments.squares
    return bool(fitted.residuals.projected @ to_scaled > (1 + _MOST_LEAKED) * left @ to_scaled)


def _is_of_low_rank(fitted: Fitted) -> bool:
    """Whether the sampled series' spectrum ends in a cliff, as after a rebuild from some EOFs.

    A cell then follows exactly from many others, which twenty neighbours cannot show.
    """
    sample = fitted.prepared.observed.moments.sample
    values = sample.values[:, fitted.panel.active[sample.cells]]
    values = values[np.isfinite(values).all(1)][-_MOST_ROWS:]
    values = values[:, values.std(0) > 0] if len(values) else values
    p = values.shape[1]
    if len(values) < _LEAST_STEPS_PER_CELL * p or p <= 2 * N_NEIGHBOURS:
        return False
    spectrum = np.maximum(np.linalg.eigvalsh(np.corrcoef(values.T)), LEAST_NOISE)
    # The last quarter may fall because a few cells repeat others.
    return bool((spectrum[1:] > _CLIFF * spectrum[:-1])[p // 4 : -N_NEIGHBOURS].any())


def chosen_noise(fitted: Fitted, geometry: Geometry) -> NoiseOption:
    """The fit's own option, or the rule's for "auto". The fit must have sampled `adjacent`."""
    if noise_name(fitted.settings.noise) != AUTO:
        return fitted.settings.noise
    if fitted.imputation is not None and not fitted.imputation.are_cells_linked:
        return "correlated"  # the others rest on factors, which such steps do not share
    if not _leaks_signal(fitted) and _has_independent_residuals(fitted, geometry.adjacent):
        return "grouped"
    panel = fitted.panel
    n_cells = int(panel.active.sum())
    n_steps = fitted.prepared.observed.moments.weight_sum[panel.active].mean() * panel.efficiency
    if n_cells > _MOST_CORRELATED or n_steps < _LEAST_STEPS_PER_CELL * n_cells:
        return "local"
    is_long = n_steps >= _STEPS_PER_CELL * n_cells
    return "correlated" if is_long or _is_of_low_rank(fitted) else "local"
