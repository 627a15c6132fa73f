"""Stretches of time to hold out, and variances that hold up on them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import time_blocks
from xrfactor._linalg.panel import Panel
from xrfactor._passes.blocks import small_blocks
from xrfactor._passes.sweep import Sweep

FOLDS = 5
_ROUNDS = 100
_MOST_CELLS = 2**14


class FoldVariances(NamedTuple):
    """By (cell, fold), about the mean of the other folds, so that nothing leaks between them."""

    elsewhere: Array  # the variance in the other folds
    squares: Array
    counts: Array


def _fold_sums(matrix: Array, folds: Array, mean: Array) -> list[Array]:
    out = np.zeros((3, folds.shape[1], matrix.shape[1]))
    for rows, cells in small_blocks(matrix):
        centred = np.subtract(matrix[rows, cells], mean[cells], dtype=float)
        seen = ~np.isnan(centred)
        centred = centred if seen.all() else np.where(seen, centred, 0)
        for power, values in enumerate((seen, centred, centred**2)):
            out[power, :, cells] += folds[rows].T @ values
    return [out.T]


def fold_variances(panel: Panel) -> FoldVariances:
    """Of the observed values, in one pass."""
    rows = np.flatnonzero(panel.moments.present)
    spans = time_blocks(panel.weights[rows], FOLDS)
    folds = np.zeros((panel.data.n_rows, len(spans)))
    for i, span in enumerate(spans):
        folds[rows[span], i] = panel.weights[rows[span]]
    sweep = Sweep(_fold_sums, ["cell"], {"folds": folds}, {"mean": panel.moments.mean})
    counts, sums, squares = np.moveaxis(sweep.over(replace(panel.data, fill=None))[0], -1, 0)
    mean = without_each(sums, counts)
    elsewhere = np.maximum(without_each(squares, counts) - mean**2, 0)
    return FoldVariances(
        elsewhere, np.maximum(squares - 2 * mean * sums + counts * mean**2, 0), counts
    )


def by_variable(values: Array, variable: Array, average: Any = np.mean) -> Array:
    """For each cell, the average of `values` (cells, ...) over the cells of its variable."""
    out = np.empty(values.shape)
    for each in np.unique(variable):
        out[variable == each] = average(values[variable == each], axis=0)
    return out


def without_each(sums: Array, counts: Array) -> Array:
    """From sums by (cell, fold), the mean of the folds other than each."""
    others = counts.sum(1, keepdims=True) - counts
    overall = sums.sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), 1)
    mean = sums @ (1 - np.eye(sums.shape[1])) / np.maximum(others, 1)
    return np.where(others > 0, mean, overall)


def likeliest_weights(guesses: Array, squares: Array, counts: Array) -> Array:
    """Weights, none negative, for guesses (cells, folds, kinds) at the held-out variances.

    They maximise the Gaussian likelihood of the held-out sums of `squares` of `counts` values.
    """
    thin = slice(None, None, max(1, len(guesses) // _MOST_CELLS))
    used = (counts[thin] > 0) & (guesses[thin].sum(-1) > 0)
    guesses, squares, counts = guesses[thin][used], squares[thin][used], counts[thin][used]
    weights = np.full(guesses.shape[1], 1 / guesses.shape[1])
    for _ in range(_ROUNDS if squares.any() else 0):
        variance = guesses @ weights
        expected = np.maximum((counts / variance) @ guesses, np.finfo(float).tiny)
        weights *= np.sqrt((squares / variance / variance) @ guesses / expected)
    return weights


def untested_risk(variances: Array, variable: Array) -> Array:
    """What a calm cell would add by turning typical, too rarely for the trials to have seen it."""
    return by_variable(variances, variable, np.median) / (FOLDS * len(variances))


def variance_floor(panel: Panel, found: FoldVariances) -> Array:
    """What to add to each cell's variance if calm cells do not stay calm, as with sea ice."""
    active, floor = panel.active, np.zeros(len(panel.active))
    elsewhere, squares, counts = (each[active] for each in found)
    variable = panel.source.array_of_cell[active]
    typical = by_variable(elsewhere, variable)
    own, shared = likeliest_weights(np.stack([elsewhere, typical], axis=-1), squares, counts)
    floor[active] = typical.mean(1) * shared / max(own, shared)
    floor[active] += untested_risk(elsewhere.mean(1), variable)
    return floor
