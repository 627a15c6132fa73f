"""What a short record borrows from the rest of its grid, for `local.py`.

A cell's few values cannot fix its twenty coefficients. Their prior mean is then the kriging weights
under one correlation function for the whole grid, the powered exponential

    rho(d) = exp(-(d / range)**power) / (1 + nugget).

With R the correlations among a cell's neighbours and r theirs with the cell, the weights are
inv(R) r, and leave the share 1 - r @ inv(R) r of its variance.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xrfactor._common import Array

_RANGES = (2, 6, 20)  # grid steps; beyond the neighbours' own spread, the range hardly matters
_POWERS = (1, 1.5, 1.9)  # from rough to smooth; at 2 the equations are singular
_NUGGETS = (1e-4, 0.01, 0.1)
_SMOOTHED = 9  # cells: one with its ring on a square grid
_SPACING_SAMPLE = 256  # cells, enough for a median


class Kernel(NamedTuple):
    """The correlation function. Its range is in the units of the cells' positions."""

    range: float
    power: float
    nugget: float

    def kriged(self, distances: Array) -> tuple[Array, Array]:
        """The weights, (cells, slots), and the shares that they leave, from `distances_within`."""
        rho = np.exp(-((distances / self.range) ** self.power)) / (1 + self.nugget)
        np.einsum("ijj->ij", rho)[:] = 1
        weights = np.linalg.solve(rho[:, 1:, 1:], rho[:, 1:, :1])[..., 0]
        return weights, 1 - (weights * rho[:, 0, 1:]).sum(1)


def distances_within(positions: Array, groups: Array) -> Array:
    """(groups, size, size), for cell numbers (groups, size). An empty slot, -1, is far from all."""
    points = positions[groups] - positions[groups[:, :1]]
    inner = points @ points.swapaxes(1, 2)
    squares = np.einsum("ijj->ij", inner)
    distances = np.sqrt(np.maximum(squares[:, :, None] + squares[:, None] - 2 * inner, 0))
    return np.where((groups[:, :, None] < 0) | (groups[:, None] < 0), np.inf, distances)


def kernels(positions: Array) -> list[Kernel]:
    """The candidates. A grid step is the usual distance from a cell to the nearest other."""
    sample = positions[:_SPACING_SAMPLE]
    nearest = KDTree(positions, balanced_tree=False).query(sample, [2])[0]
    step = float(np.median(nearest[nearest > 0])) if nearest.any() else 1.0
    return [Kernel(step * far, *rest) for far, *rest in product(_RANGES, _POWERS, _NUGGETS)]


def speckle(maps: Array, positions: Array, variance: float) -> Array:
    """The part of (cells, k) maps that is error from cell to cell, of about this `variance`.

    It is each map's departure from its mean over the nearest cells, times the share of that
    departure's variance which the error accounts for (a Wiener filter).
    """
    nearest = KDTree(positions, balanced_tree=False).query(positions, min(_SMOOTHED, len(maps)))[1]
    rough = maps - sum(maps[each] for each in nearest.T) / nearest.shape[1]
    return rough * (variance / np.maximum((rough**2).mean(0), variance))
