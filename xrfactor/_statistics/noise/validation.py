"""Folds of time to hold out, and variances that hold up on them.

A cell's variance is estimated as a sum of guesses, such as its own variance and its variable's.
Their weights are those under which the held-out folds are likeliest.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.block_sums import sums_by_block
from xrfactor._linalg.panel import Panel

FOLDS = 5  # long, so that autocorrelation carries little from one to the next
_ROUNDS = 100  # of the weights' update, each of which raises the likelihood
_MOST_CELLS = 2**14  # enough to fit a few weights


class FoldVariances(NamedTuple):
    """Variances by (cell, fold), about the other folds' mean, so that nothing leaks."""

    elsewhere: Array  # the variance in the other folds
    squares: Array  # the sum of squares in this one
    counts: Array  # its sum of weights


def fold_variances(panel: Panel) -> FoldVariances:
    """The variances of the observed values, in one pass."""
    data = replace(panel.data, fill=None)
    counts, sums, squares = sums_by_block(data, panel.moments.mean, panel.weights, FOLDS)
    mean = mean_of_others(sums, counts)
    return FoldVariances(
        elsewhere=np.maximum(mean_of_others(squares, counts) - mean**2, 0),
        squares=np.maximum(squares - 2 * mean * sums + counts * mean**2, 0),
        counts=counts,
    )


def by_variable(values: Array, variable: Array, average: Any = np.mean) -> Array:
    """The average of `values` (cells, ...) over the cells of each cell's variable."""
    out = np.empty(values.shape)
    for each in np.unique(variable):
        out[variable == each] = average(values[variable == each], axis=0)
    return out


def mean_of_others(sums: Array, counts: Array) -> Array:
    """The other folds' mean, from sums by (cell, fold); that of all, if those are empty."""
    others = counts.sum(1, keepdims=True) - counts
    overall = sums.sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), 1)
    mean = sums @ (1 - np.eye(sums.shape[1])) / np.maximum(others, 1)
    return np.where(others > 0, mean, overall)


def likeliest_weights(guesses: Array, squares: Array, counts: Array) -> Array:
    """Weights a >= 0 for guesses g, (cells, folds, kinds), at the held-out variances.

    With v = g @ a they minimise sum counts log(v) + squares / v, by the multiplicative update

        a[k] *= sqrt(sum g[k] squares / v**2 / sum g[k] counts / v).
    """
    thin = slice(None, None, max(1, len(guesses) // _MOST_CELLS))
    used = (counts[thin] > 0) & (guesses[thin].sum(-1) > 0)
    guesses = guesses[thin][used]
    squares = squares[thin][used]
    counts = counts[thin][used]
    weights = np.full(guesses.shape[1], 1 / guesses.shape[1])
    for _ in range(_ROUNDS if squares.any() else 0):
        variance = guesses @ weights
        expected = np.maximum((counts / variance) @ guesses, np.finfo(float).tiny)
        weights *= np.sqrt((squares / variance / variance) @ guesses / expected)
    return weights


def untested_risk(variances: Array, variable: Array) -> Array:
    """What a calm cell would add by turning typical, too rarely for the folds to have seen it.

    That is its variable's median variance, once in all the (cell, fold) trials.
    """
    return by_variable(variances, variable, np.median) / (FOLDS * len(variances))


def variance_floor(panel: Panel, found: FoldVariances) -> Array:
    """What to add to each cell's variance if calm cells do not stay calm, as with sea ice.

    It is the mean variance of its variable, times that guess's weight over the weight of its own.
    """
    active = panel.active
    elsewhere, squares, counts = (each[active] for each in found)
    variable = panel.source.array_of_cell[active]
    typical = by_variable(elsewhere, variable)
    own, shared = likeliest_weights(np.stack([elsewhere, typical], axis=-1), squares, counts)
    floor = np.zeros(len(active))
    floor[active] = typical.mean(1) * shared / max(own, shared)
    floor[active] += untested_risk(elsewhere.mean(1), variable)
    return floor
