"""Varimax rotation."""

from dataclasses import replace

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.modes import signs

_MOST_ITERATIONS = 5000
_TOLERANCE = 1e-10


def varimax(loadings: Array) -> Array:
    """The orthogonal matrix that maximises the variance of the squared loadings.

    Each pair of modes is turned by its best angle in turn, which cannot oscillate.
    """
    p, r = loadings.shape
    rotated, rotation = loadings.T.copy(), np.eye(r)
    for _ in range(_MOST_ITERATIONS):
        largest = 0.0
        for pair in map(list, zip(*np.triu_indices(r, 1), strict=True)):
            squared = (rotated[pair[0]] + 1j * rotated[pair[1]]) ** 2
            moment = squared @ squared - squared.sum() ** 2 / p
            if abs(moment) < _TOLERANCE * np.vdot(squared, squared).real:
                continue  # every angle is as good
            angle = np.angle(moment) / 4
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            rotated[pair], rotation[pair] = turn @ rotated[pair], turn @ rotation[pair]
            largest = max(largest, abs(angle))
        if largest < _TOLERANCE:
            break
    else:
        warn(f"The varimax rotation did not converge in {_MOST_ITERATIONS} sweeps.")
    return rotation.T


def rotate(estimate: Estimate) -> Estimate:
    """The same model in rotated modes, ordered by variance."""
    rotation = varimax(estimate.loadings[estimate.scale != 0])
    variance = estimate.timeline.row_weights @ np.nan_to_num(estimate.factors @ rotation) ** 2
    rotation = rotation[:, np.argsort(-variance, kind="stable")]
    rotation = rotation * signs(estimate.loadings @ rotation)
    return replace(
        estimate,
        loadings=estimate.loadings @ rotation,
        patterns=estimate.patterns @ rotation,
        factors=estimate.factors @ rotation,
        start=estimate.start.turned(rotation),
        rotation=rotation if estimate.rotation is None else estimate.rotation @ rotation,
        rotated=True,
    )
