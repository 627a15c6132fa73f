"""The noise variances and the covariance matrix of the paper's section 3."""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.lowrank import LowRank
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.protocol import Expansion
from xrfactor._statistics.noise.groups import choose_groups, in_groups
from xrfactor._statistics.residuals import LEAST_NOISE, Residuals

_LEAST_FREEDOM = 1e-6


class Noise(NamedTuple):
    """Each cell's noise variance, and the group that it was pooled in."""

    variance: Array  # in the data's units
    groups: Array  # from 1; 0 for cells that took no part in the fit


def _group_cells(
    model: str | int | Array, panel: Panel, left: Residuals, freedom: Array, n_fitted: float
) -> Array:
    """The group, from 0, of each active cell."""
    active = panel.active
    if isinstance(model, np.ndarray):
        if (model[active] < 0).any():
            raise ValueError(
                f"The noise groups are NaN on {(model[active] < 0).sum()} cells that have data. "
                "Give those cells a label, for instance with fillna."
            )
        return model[active]
    if model == "pooled":
        return np.zeros(active.sum(), int)
    if model in ("diagonal", "correlated", "local"):
        return np.arange(active.sum())
    # An error in the loadings leaks signal into the paper's residuals, but not into these.
    counts = np.maximum(left.n_values[active], 1)
    squares = left.regressed[active] * (panel.scale**2 / freedom)[active, None]
    floor = LEAST_NOISE * (panel.moments.squares * panel.scale**2)[active, None]
    squares = np.maximum(squares, floor)
    variance = squares.sum(1) / counts.sum(1)
    if isinstance(model, str):
        return choose_groups(variance, squares / counts, counts, n_fitted)
    if model > len(variance):
        raise ValueError(
            f"noise={model} asks for more groups than the {len(variance)} cells that vary. "
            'Ask for fewer, or use noise="diagonal".'
        )
    return in_groups(variance, model)


def estimate_noise(
    model: str | int | Array, panel: Panel, modes: Expansion, left: Residuals
) -> Noise:
    """Pool residual sums of squares within groups, counting the degrees of freedom."""
    active, moments = panel.active, panel.moments
    freedom = np.maximum(1 - (modes.loadings**2).sum(1), _LEAST_FREEDOM)
    n_fitted = panel.dof_used(modes.loadings.shape[1])
    groups = _group_cells(model, panel, left, freedom, n_fitted)
    freedom = freedom * np.maximum(left.n_values.sum(1) - n_fitted, 1)
    squares = np.maximum(left.projected, LEAST_NOISE * moments.squares * freedom / panel.n_present)
    variance = squares / freedom  # stays for weightless cells, which join no group
    weight = panel.scale[active] ** 2
    pooled = np.bincount(groups, squares[active] * weight)[groups]
    variance[active] = pooled / np.bincount(groups, freedom[active])[groups] / weight
    # Constant cells need some variance for the precision to exist.
    typical = np.median(variance[moments.varies])
    for offset, width in zip(panel.source.offsets, panel.source.widths, strict=True):
        own, varies = variance[offset : offset + width], moments.varies[offset : offset + width]
        if not varies.all():
            own[~varies] = np.median(own[varies]) if varies.any() else typical
    numbered = np.zeros(len(active), int)
    numbered[active] = groups + 1
    return Noise(variance, numbered)


def diagonal_noise_covariance(panel: Panel, modes: Expansion, maps: Array, noise: Array) -> LowRank:
    """A (A.T S(0) A - A.T noise A) A.T + noise, the bracket clipped to be non-negative."""
    leaked = (modes.loadings.T * (noise * panel.scale**2)) @ modes.loadings
    total = modes.factors.T @ modes.factors / panel.n_present * panel.unbiasing
    variances, axes = np.linalg.eigh(total - leaked)
    return LowRank(noise, maps @ (axes * np.sqrt(np.maximum(variances, 0))))
