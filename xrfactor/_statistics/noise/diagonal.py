"""Diagonal noise, and the covariance matrix of the paper's section 3.

With e[t] = y[t] - A A.T y[t] and a[i] the loadings of cell i, a group of cells shares the variance

    sigma**2 = sum_i sum_t e[t, i]**2 / sum_i (n - 1 - r) (1 - |a[i]|**2).

The paper divides by n for each cell. The factor 1 - |a[i]|**2 counts the noise that the projection
on A has taken from the cell, and the paper's Table 1 is reproduced only with it. The covariance is

    Sigma = A Sigma_x A.T + Sigma_e,    Sigma_x = A.T (S(0) - Sigma_e) A.

All of this holds in the weighted, standardized space. Results are in the data's units.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._covariance.lowrank import LowRank
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise.groups import choose_groups, in_groups
from xrfactor._statistics.residuals import LEAST_NOISE
from xrfactor._statistics.settings import NoiseOption

_LEAST_RESIDUAL_SHARE = 1e-6  # floor of 1 - |a|**2, which is 0 for a cell that is a mode by itself

# Gives the group, from 0, of each active cell.
Grouping: TypeAlias = Callable[[Fitted, NoiseOption], Array]


def _residual_shares(fitted: Fitted) -> Array:
    """1 - |a[i]|**2, (cells,): the share of a cell's noise variance that its residuals keep."""
    return np.maximum(1 - (fitted.modes.loadings**2).sum(1), _LEAST_RESIDUAL_SHARE)


def one_group(fitted: Fitted, option: NoiseOption) -> Array:
    return np.zeros(fitted.panel.active.sum(), int)


def each_alone(fitted: Fitted, option: NoiseOption) -> Array:
    return np.arange(fitted.panel.active.sum())


def by_label(fitted: Fitted, option: NoiseOption) -> Array:
    """The user's own groups."""
    labels = np.asarray(option)[fitted.panel.active]
    if (labels < 0).any():
        raise ValueError(
            f"The noise groups are NaN on {(labels < 0).sum()} cells that have data. "
            "Give those cells a label, for instance with fillna."
        )
    return labels


def by_variance(fitted: Fitted, option: NoiseOption) -> Array:
    """Clusters of the log residual variances: as many as `option` says, or as the data shows."""
    panel = fitted.panel
    active = panel.active
    # An error in the loadings leaks signal into the paper's residuals, but not into these.
    squares = fitted.residuals.regressed[active]
    squares = squares * (panel.scale**2 / _residual_shares(fitted))[active, None]
    floor = LEAST_NOISE * (panel.moments.squares * panel.scale**2)[active, None]
    squares = np.maximum(squares, floor)
    counts = np.maximum(fitted.residuals.n_values[active], 1)
    variance = squares.sum(1) / counts.sum(1)
    if not isinstance(option, int):
        dof_used = panel.dof_used(fitted.modes.loadings.shape[1])
        return choose_groups(variance, squares / counts, counts, dof_used)
    if option > len(variance):
        raise FitError(
            f"noise={option} asks for more groups than the {len(variance)} cells that vary. "
            'Ask for fewer, or use noise="diagonal".'
        )
    return in_groups(variance, option)


class NoiseVariances(NamedTuple):
    """Each cell's noise variance, and the group that it was pooled in."""

    variance: Array
    groups: Array  # from 1; 0 for cells that took no part in the fit


def noise_variances(fitted: Fitted, groups: Array) -> NoiseVariances:
    """sigma**2 of each cell, given the `groups` of the active ones."""
    panel = fitted.panel
    active = panel.active
    n_values = fitted.residuals.n_values.sum(1)
    dof_used = panel.dof_used(fitted.modes.loadings.shape[1])
    dof = _residual_shares(fitted) * np.maximum(n_values - dof_used, 1)
    floor = LEAST_NOISE * panel.moments.squares * dof / panel.n_present
    squares = np.maximum(fitted.residuals.projected, floor)
    variance = squares / dof  # stays for weightless cells, which join no group
    to_scaled = panel.scale[active] ** 2
    pooled = np.bincount(groups, squares[active] * to_scaled)[groups]
    variance[active] = pooled / np.bincount(groups, dof[active])[groups] / to_scaled
    # Constant cells need some variance for the precision to exist. They get their variable's.
    typical = np.median(variance[panel.moments.varies])
    for cells in panel.source.columns:
        own = variance[cells]
        varies = panel.moments.varies[cells]
        if not varies.all():
            own[~varies] = np.median(own[varies]) if varies.any() else typical
    numbered = np.zeros(len(active), int)
    numbered[active] = groups + 1
    return NoiseVariances(variance, numbered)


def paper_covariance(fitted: Fitted, noise: Array) -> LowRank:
    """A Sigma_x A.T + diag(noise), with the negative eigenvalues of Sigma_x set to 0."""
    panel = fitted.panel
    loadings = fitted.modes.loadings
    factors = fitted.modes.factors
    of_data = factors.T @ factors / panel.n_present * panel.unbiasing  # A.T S(0) A
    of_noise = (loadings.T * (noise * panel.scale**2)) @ loadings  # A.T Sigma_e A
    variances, eigenvectors = np.linalg.eigh(of_data - of_noise)
    return LowRank(noise, fitted.patterns @ (eigenvectors * np.sqrt(np.maximum(variances, 0))))
