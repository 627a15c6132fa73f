"""Varimax and promax rotations."""

from dataclasses import replace

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._statistics.estimate import Estimate, Rotation
from xrfactor._statistics.estimator import signs

_MOST_ITERATIONS, _USUAL_ITERATIONS = 5000, 1000
_COLLAPSED = 1e6
_TOLERANCE = 1e-10


def _varimax(loadings: Array) -> Array:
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


def _kaisers_varimax(loadings: Array) -> Array:
    """Of several local maxima, the one that the usual iteration reaches, as in R and xeofs."""
    rotation, before = np.eye(loadings.shape[1]), 0.0
    for _ in range(_USUAL_ITERATIONS):
        rotated = loadings @ rotation
        squares = rotated * rotated
        left, sizes, right = np.linalg.svd(loadings.T @ (rotated * (squares - squares.mean(0))))
        rotation = left @ right
        if abs(sizes.sum() - before) <= _TOLERANCE * before:
            break
        before = sizes.sum()
    return rotation @ _varimax(loadings @ rotation)


def _promax(rotated: Array, power: float) -> Array:
    """Towards the same loadings with their small entries made smaller."""
    unit = rotated / np.abs(rotated).max(0)
    change = np.linalg.lstsq(rotated, unit * np.abs(unit) ** (power - 1), rcond=None)[0]
    if np.linalg.cond(change / np.linalg.norm(change, axis=0)) > _COLLAPSED:
        raise ValueError(f"With power={power:g} two modes become one. Use a power from 2 to 4.")
    return change


def rotating(loadings: Array, variances: Array, how: Rotation) -> Array:
    """C such that loadings @ C are the rotated ones, of unit length."""
    maps = loadings
    if not len(variances):
        return np.empty((0, 0))
    if how.scaled:
        maps = maps * np.sqrt(variances)
        maps /= np.maximum(np.linalg.norm(maps, axis=1, keepdims=True), np.finfo(float).tiny)
    change = _kaisers_varimax(maps) if how.scaled else _varimax(maps)
    if how.power != 1:
        change = change @ _promax(maps @ change, how.power)
    change = change * np.sqrt(variances)[:, None] if how.scaled else change
    return change / np.linalg.norm(loadings @ change, axis=0)


def _changed(estimate: Estimate, change: Array, how: Rotation | None) -> Estimate:
    """With the loadings @ change, and the factors that make the same fit of them."""
    turn, cross = np.linalg.inv(change).T, estimate.standard_cross
    return replace(
        estimate,
        loadings=estimate.loadings @ change,
        patterns=estimate.patterns @ change,
        factors=estimate.factors @ turn,
        standard_cross=None if cross is None else cross @ turn,
        start=estimate.start.rotated(turn),
        rotation=turn if estimate.rotation is None else estimate.rotation @ turn,
        rotated=how,
    )


def rotate(estimate: Estimate, how: Rotation) -> Estimate:
    """The same model in rotated modes, ordered by variance. It starts from the fitted ones."""
    if estimate.rotation is not None:
        estimate = _changed(estimate, estimate.rotation.T, None)
    change = rotating(
        estimate.loadings[estimate.valid if how.scaled else estimate.scale != 0],
        estimate.factor_variance,
        how,
    )
    change = change[:, np.argsort(-_changed(estimate, change, how).factor_variance, kind="stable")]
    return _changed(estimate, change * signs(estimate.loadings @ change), how)
