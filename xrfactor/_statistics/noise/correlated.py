"""A covariance whose noise is correlated between cells: shrunk eigenvalues, no p x p matrix.

It is the mean of two estimates. The sharp one scales each cell by its noise level and gives
each principal direction the variance that it has on held-out stretches of time. The cautious
one is Ledoit and Wolf's. Validation cannot foresee a change of regime, under which the sharp
one alone loses heavily; in the mean, no direction has less than half the cautious variance.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import isotonic_regression

from xrfactor._common import Array
from xrfactor._linalg.lowrank import LowRank
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.solver import Rule, Solver

_ELEMENTS = 2**25  # of the cells x directions matrix
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 32, 2048
_ROUND_OFF = 1e-12
_LEAST_VARIANCE = 1e-9  # of the mean variance
_FEWEST_TO_VALIDATE = 10  # rows

# From the principal components, the variance they leave over and the number of cells, to the
# variances along them and the variance in every other direction.
Shrinker = Callable[[Array, float, int], tuple[Array, float]]


def n_directions(n_rows: int, n_cells: int) -> int:
    affordable = int(np.clip(_ELEMENTS // n_cells, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
    return min(n_rows - 1, n_cells, affordable)


def _ledoit_wolf(series: Array, rest: float, p: int) -> tuple[Array, float]:
    n, values = len(series), (series**2).mean(0)
    tail = rest / max(p - len(values), 1)
    level = (values.sum() + rest) / p
    squared_norm = values @ values + tail * rest
    error = (np.mean(((series**2).sum(1) + rest) ** 2) - squared_norm) / n
    distance = squared_norm - p * level**2
    share = float(np.clip(error / distance, 0, 1)) if distance > 0 else 1.0
    return (1 - share) * values + share * level, (1 - share) * tail + share * level


def _held_out(n: int) -> list[Array]:
    """Both ends, which show drift, and short stretches throughout, which leave more to fit on."""
    rows, end = np.arange(n), round(0.3 * n)
    return [rows[:end], rows[-end:], *np.array_split(rows, 10)[::2]]


def _validated(series: Array, rest: float, p: int) -> tuple[Array, float]:
    n, q = series.shape
    if n < _FEWEST_TO_VALIDATE:
        return _ledoit_wolf(series, rest, p)
    squares, counts = np.zeros((2, q + 1))  # the last entry stands for all other directions
    for rows in _held_out(n):
        training = np.delete(series, rows, axis=0)
        mean = training.mean(0)
        training -= mean
        values, axes = np.linalg.eigh(training.T @ training)
        axes = axes[:, values > _ROUND_OFF * values[-1]][:, ::-1]
        held, k = series[rows] - mean, axes.shape[1]
        along = ((held @ axes) ** 2).sum(0)
        squares[:k] += along
        counts[:k] += len(rows)
        squares[q] += (held**2).sum() - along.sum() + rest * len(rows)
        counts[q] += len(rows) * (p - k)
    seen = counts > 0
    fitted = isotonic_regression(
        squares[seen] / counts[seen], weights=counts[seen], increasing=False
    ).x
    variances = np.full(q + 1, fitted[-1])
    variances[seen] = fitted
    return variances[:q], float(fitted[-1])


def _shrunk(solver: Solver, pairs: Pairs, shrink: Shrinker) -> LowRank:
    """One of the two estimates, in the data's units; zero on cells outside the fit."""
    panel = solver.panel
    p = int(panel.active.sum())
    rule = Rule(n_directions(panel.n_present, p), len)
    spectrum = solver.eigen(pairs.unlagged(), rule)
    series = solver.series(spectrum.vectors)[panel.moments.present]
    rest = max(panel.total_variance - float((series**2).mean(0).sum()), 0)
    along, elsewhere = shrink(series, rest, p)
    elsewhere = max(elsewhere, _LEAST_VARIANCE * panel.total_variance / p)
    unit = panel.active / np.where(panel.active, panel.scale, 1)
    root = solver.loadings(spectrum.vectors * np.sqrt(np.maximum(along - elsewhere, 0)))
    return LowRank(elsewhere * unit**2, root * unit[:, None])


def correlated_covariance(solver: Solver, pairs: Pairs, noise: Array) -> LowRank:
    active = solver.panel.active
    cautious = _shrunk(solver, pairs, _ledoit_wolf)
    sharp = _shrunk(solver.rescaled(active / np.sqrt(noise)), pairs, _validated)
    diagonal = np.where(active, (cautious.diagonal + sharp.diagonal) / 2, noise)
    # Both roots lie in the span of the data's rows, so together they need half the columns.
    root = np.hstack([cautious.root, sharp.root])
    root /= np.sqrt(2 * diagonal)[:, None]
    values, axes = np.linalg.eigh(root.T @ root)
    keep = values > _ROUND_OFF * values.max(initial=0)
    return LowRank(diagonal, (root @ axes[:, keep][:, ::-1]) * np.sqrt(diagonal)[:, None])
