"""The Tucker model, in which each axis of the grid has loadings of its own.

On two axes it is y[t] = A[0] X[t] A[1].T + e[t], with a small matrix X[t] of factors. This module
starts the iteration of `_linalg/solvers/per_axis.py`, chooses its ranks and checks its result.
"""

import math
from typing import Any

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.per_axis import (
    MOST_SWEEPS,
    AxisLoadings,
    Cube,
    axis_spectrum,
    reduced_shape,
    settle,
    spectrum_of_maps,
)
from xrfactor._linalg.solvers.protocol import Rule
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.rank import RankError, ratio_rule
from xrfactor._statistics.settings import Settings
from xrfactor._warnings import ConvergenceWarning, warn

STARTING_MODES = 8  # of the flat model, which stand in for L at first
_GENEROUS = 6  # modes of an axis while the others' are being counted, so that little is lost
_COUNTING_ROUNDS = 2  # in the second, each axis is counted beside the others' own ranks


def _require_full_grid(panel: Panel, shape: tuple[int, ...]) -> list[Array]:
    """A mask of each axis's entries that take part. Only whole slices may be left out."""
    active = panel.active.reshape(shape)
    kept: list[Any] = [
        np.moveaxis(active, k, 0).reshape(size, -1).any(1) for k, size in enumerate(shape)
    ]
    if lacking := math.prod(int(each.sum()) for each in kept) - int(active.sum()):
        raise FitError(
            f"Loadings per axis need a full grid, and {lacking:,} cells are masked, constant, "
            "dropped or weightless, as under a land mask. Select a box without them, or pass one "
            "number as n_factors."
        )
    return kept


def _start(
    cube: Cube, pairs: Pairs, maps: Array, lengths: list[int], settings: Settings
) -> AxisLoadings:
    """The first curves, from the flat modes. Rules decide on exact spectra, beside spare modes."""
    asked = {k: rank for k, rank in enumerate(settings.axis_ranks) if rank is not None}
    ranks = {k: rank if isinstance(rank, int) else _GENEROUS for k, rank in asked.items()}
    loadings = {
        k: spectrum_of_maps(maps, cube.shape, k, Rule.fixed(rank)).vectors
        for k, rank in ranks.items()
    }
    by_rule = [k for k, rank in asked.items() if isinstance(rank, str)]
    for k in by_rule * _COUNTING_ROUNDS:
        rule = ratio_rule(settings.max_factors, lengths[k])
        spectrum = axis_spectrum(cube, pairs, loadings, k, Rule.fixed(rule.needs))
        ranks[k] = rule.choose(spectrum.values[: rule.needs])
        loadings[k] = spectrum.vectors[:, : ranks[k] + 1]
    # A start of too low a rank is completed by any directions.
    padded = {k: np.hstack([each, np.eye(len(each), ranks[k])]) for k, each in loadings.items()}
    return {k: np.linalg.qr(each)[0][:, : ranks[k]] for k, each in padded.items()}


def refit_axes(cube: Cube, pairs: Pairs, start: AxisLoadings) -> AxisLoadings:
    """The settled loadings from this start, which also sets their ranks."""
    loadings, change = settle(cube, pairs, start)
    for k, each in loadings.items():
        if each.shape[1] < start[k].shape[1]:
            raise RankError(
                f"n_factors asks for {start[k].shape[1]} modes along an axis whose rank is "
                f"{each.shape[1]}. Ask for that many or fewer."
            )
    if change:
        warn(
            f"The loadings per axis did not settle in {MOST_SWEEPS} sweeps (the last moved them by "
            f"{change:.0e}), as modes of nearly equal strength compete. Ask for fewer.",
            ConvergenceWarning,
        )
    return loadings


def fit_axes(panel: Panel, pairs: Pairs, maps: Array, settings: Settings) -> AxisLoadings:
    """`maps` are the flat model's loadings times the roots of their eigenvalues."""
    kept = _require_full_grid(panel, settings.grid_shape)
    lengths = [int(each.sum()) for each in kept]
    cube = Cube(panel, settings.grid_shape)
    start = _start(cube, pairs, maps, lengths, settings)
    ranks = reduced_shape(lengths, start)
    if reduced_shape(cube.shape, start) != ranks:
        raise FitError(
            "An axis that n_factors leaves out has slices that are masked, constant or weightless. "
            "Drop them, or name that axis too."
        )
    if (count := math.prod(ranks)) >= panel.n_effective:
        raise RankError(
            f"The axes' modes make {count} factors, too many for the time steps. Ask for fewer."
        )
    request = f"A model of {count:,} factors on {len(panel.scale):,} cells"
    require_memory(8.0 * 16 * count * len(panel.scale), request, "Name more axes.")
    return {k: each * kept[k][:, None] for k, each in refit_axes(cube, pairs, start).items()}
