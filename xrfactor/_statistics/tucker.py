"""The Tucker model: each axis of the grid has loadings of its own."""

import math
from typing import Any

import numpy as np

from xrfactor._common import Array, warn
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

STARTING_MODES = 8  # of the flat model, which stand in for L at first
_GENEROUS = 6  # modes of an axis while the others' are being counted


def _require_full_grid(panel: Panel, shape: tuple[int, ...]) -> list[Any]:
    """For each axis, its entries that take part. Only whole slices may be left out."""
    active = panel.active.reshape(shape)
    kept = [np.moveaxis(active, k, 0).reshape(size, -1).any(1) for k, size in enumerate(shape)]
    if lacking := math.prod(int(each.sum()) for each in kept) - int(active.sum()):
        raise ValueError(
            f"Loadings per axis need a full grid, and {lacking:,} cells are masked, constant, "
            "dropped or weightless, as under a land mask. Select a box without them, or pass one "
            "number as n_factors."
        )
    return kept


def _start(
    cube: Cube, pairs: Pairs, maps: Array, lengths: list[int], settings: Settings
) -> AxisLoadings:
    """From the flat model's modes. Rules decide on the axes' exact spectra, beside spare modes."""
    shape = settings.grid_shape
    asked = {k: each for k, each in enumerate(settings.axis_ranks) if each is not None}
    counts = {k: each if isinstance(each, int) else _GENEROUS for k, each in asked.items()}
    axes = {
        k: spectrum_of_maps(maps, shape, k, Rule.fixed(count)).vectors
        for k, count in counts.items()
    }
    by_rule = [k for k, each in asked.items() if isinstance(each, str)]
    for k in by_rule * 2:
        rule = ratio_rule(settings.max_factors, lengths[k])
        values, vectors, _ = axis_spectrum(cube, pairs, axes, k, Rule.fixed(rule.needs))
        counts[k] = rule.choose(values[: rule.needs])
        axes[k] = vectors[:, : counts[k] + 1]
    # A start of too low a rank is completed by any directions.
    padded = {k: np.hstack([each, np.eye(len(each), counts[k])]) for k, each in axes.items()}
    return {k: np.linalg.qr(each)[0][:, : counts[k]] for k, each in padded.items()}


def refit_axes(cube: Cube, pairs: Pairs, start: AxisLoadings) -> AxisLoadings:
    axes, change = settle(cube, pairs, start)
    for k, each in axes.items():
        if each.shape[1] < start[k].shape[1]:
            raise RankError(
                f"n_factors asks for {start[k].shape[1]} modes along an axis whose rank is "
                f"{each.shape[1]}. Ask for that many or fewer."
            )
    if change:
        warn(
            f"The loadings per axis did not settle in {MOST_SWEEPS} sweeps (the last moved them by "
            f"{change:.0e}), as modes of nearly equal strength compete. Ask for fewer."
        )
    return axes


def fit_axes(panel: Panel, pairs: Pairs, maps: Array, settings: Settings) -> AxisLoadings:
    """`maps` are the flat model's loadings times the roots of their eigenvalues."""
    kept, cube = _require_full_grid(panel, settings.grid_shape), Cube(panel, settings.grid_shape)
    start = _start(cube, pairs, maps, [int(each.sum()) for each in kept], settings)
    sizes = [start[k].shape[1] if k in start else int(each.sum()) for k, each in enumerate(kept)]
    if reduced_shape(settings.grid_shape, start) != sizes:
        raise ValueError(
            "An axis that n_factors leaves out has slices that are masked, constant or weightless. "
            "Drop them, or name that axis too."
        )
    if (count := math.prod(sizes)) >= panel.n_effective:
        raise RankError(
            f"The axes' modes make {count} factors, too many for the time steps. Ask for fewer."
        )
    request = f"{count:,} factors on {len(panel.scale):,} cells"
    require_memory(8.0 * 16 * count * len(panel.scale), f"A model of {request}", "Name more axes.")
    axes = refit_axes(cube, pairs, start)
    return {k: each * kept[k][:, None] for k, each in axes.items()}
