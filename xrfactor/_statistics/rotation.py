"""Rotations of the modes, and changes of their signs.

For any invertible C, the loadings A C and the factors inv(C) x give the same fit A x. Varimax takes
the orthogonal C that maximises sum_j var_i((A C)[i, j]**2), so that each mode has few large
loadings (Kaiser 1958). Promax goes on from there to an oblique C (Hendrickson and White 1964).

The rotation by persistence takes the factors x V, where V holds the generalised eigenvectors of
K + K.T against cov(x), for K = sum_k cov(x[t + k], x[t]). They are uncorrelated, and each has the
largest sum of autocorrelations that the earlier ones leave (DelSole 2001).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.solvers.direct import autocovariance
from xrfactor._statistics.estimate import Estimate, Rotation
from xrfactor._statistics.estimator import signs
from xrfactor._warnings import ConvergenceWarning, warn

_MOST_SWEEPS = 5000  # over all pairs of modes; only a nearly flat criterion takes many
_USUAL_ITERATIONS = 1000  # they only pick the local maximum, which the sweeps then reach
_COLLAPSED = 1e6  # the condition number of C at which two modes have become one
_TOLERANCE = 1e-10  # in radians, or of the criterion: a few digits above rounding


class FactorMoments(NamedTuple):
    """The moments of the factors that are to be rotated. Each is (modes, modes)."""

    covariance: Array
    lagged: Array  # K

    @classmethod
    def of(cls, series: Array, pairs: Pairs) -> "FactorMoments":
        """The moments of factors times their rows' root weights, with zeros in blank rows."""
        covariance, *by_lag = (autocovariance(series, lag) for lag in (pairs.same, *pairs.lagged))
        return cls(covariance, sum(by_lag, 0 * covariance))


def _by_persistence(moments: FactorMoments) -> Array:
    """C = inv(V).T, with the most persistent mode first."""
    _, eigenvectors = eigh(moments.lagged + moments.lagged.T, moments.covariance)
    return np.linalg.inv(eigenvectors[:, ::-1]).T


def _varimax(loadings: Array) -> Array:
    """C, (modes, modes), by rotating each pair of modes in turn, which cannot oscillate.

    With z = (a + i b)**2 for the pair's loadings a and b, the best angle is a quarter of the
    argument of sum z**2 - (sum z)**2 / p.
    """
    p, r = loadings.shape
    rotated = loadings.T.copy()
    rotation = np.eye(r)
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for pair in map(list, zip(*np.triu_indices(r, 1), strict=True)):
            z = (rotated[pair[0]] + 1j * rotated[pair[1]]) ** 2
            moment = z @ z - z.sum() ** 2 / p
            if abs(moment) < _TOLERANCE * np.vdot(z, z).real:
                continue  # every angle is as good
            angle = np.angle(moment) / 4
            plane = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            rotated[pair] = plane @ rotated[pair]
            rotation[pair] = plane @ rotation[pair]
            largest = max(largest, abs(angle))
        if largest < _TOLERANCE:
            break
    else:
        warn(f"The varimax rotation did not converge in {_MOST_SWEEPS} sweeps.", ConvergenceWarning)
    return rotation.T


def _usual_varimax(loadings: Array) -> Array:
    """The local maximum of varimax that the usual iteration reaches, as in R and xeofs.

    Each iteration takes the orthogonal matrix nearest to the criterion's gradient.
    """
    rotation = np.eye(loadings.shape[1])
    by_mode = np.ascontiguousarray(loadings.T)  # sums along memory are faster
    before = 0.0
    for _ in range(_USUAL_ITERATIONS):
        rotated = rotation.T @ by_mode
        squares = rotated * rotated
        squares -= squares.mean(1, keepdims=True)
        rotated *= squares
        gradient = by_mode @ rotated.T
        left, singular_values, right = np.linalg.svd(gradient)
        rotation = left @ right
        if abs(singular_values.sum() - before) <= _TOLERANCE * before:
            break
        before = singular_values.sum()
    return rotation @ _varimax(loadings @ rotation)


def _promax(rotated: Array, power: float) -> Array:
    """The least-squares C for which rotated @ C is near sign(rotated) |rotated|**power."""
    unit = rotated / np.abs(rotated).max(0)
    change = np.linalg.lstsq(rotated, unit * np.abs(unit) ** (power - 1), rcond=None)[0]
    if np.linalg.cond(change / np.linalg.norm(change, axis=0)) > _COLLAPSED:
        raise ValueError(f"With power={power:g} two modes become one. Use a power from 2 to 4.")
    return change


def _by_simplicity(loadings: Array, variances: Array, how: Rotation) -> Array:
    """A scaled rotation works on the loadings times their factors' std, each cell at length 1."""
    maps = loadings
    if how.scaled:
        maps = maps * np.sqrt(variances)
        maps /= np.maximum(np.linalg.norm(maps, axis=1, keepdims=True), np.finfo(float).tiny)
    change = _usual_varimax(maps) if how.scaled else _varimax(maps)
    if how.power != 1:
        change = change @ _promax(maps @ change, how.power)
    if how.scaled:
        change = change * np.sqrt(variances)[:, None]
    return change


def rotating(loadings: Array, moments: FactorMoments, how: Rotation) -> Array:
    """C such that loadings @ C are the rotated ones, of unit length. Give the active cells only."""
    if not loadings.shape[1]:
        return np.empty((0, 0))
    if how.by == "persistence":
        change = _by_persistence(moments)
    else:
        change = _by_simplicity(loadings, moments.covariance.diagonal(), how)
    return change / np.linalg.norm(loadings @ change, axis=0)


def _changed(estimate: Estimate, change: Array, how: Rotation | None) -> Estimate:
    """The estimate with the loadings @ change, and the factors that make the same fit."""
    of_factors = np.linalg.inv(change).T
    cross = estimate.standard_cross
    return replace(
        estimate,
        loadings=estimate.loadings @ change,
        patterns=estimate.patterns @ change,
        factors=estimate.factors @ of_factors,
        standard_cross=None if cross is None else cross @ of_factors,
        rotation=of_factors if estimate.rotation is None else estimate.rotation @ of_factors,
        rotated=how,
    )


def rotate(estimate: Estimate, how: Rotation, lags: Sequence[int]) -> Estimate:
    """The same model in rotated modes, sorted. It starts from the fitted ones."""
    if estimate.rotation is not None:
        estimate = _changed(estimate, estimate.rotation.T, None)
    timeline = estimate.timeline
    pairs = timeline.pairs(lags if how.by == "persistence" else ())
    if how.by == "persistence" and not pairs.lagged:
        raise ValueError(
            f"No pair of time steps lies at the lags {list(lags)}, so the factors have no "
            'persistence. Fit with other lags, or with pairing="position".'
        )
    moments = FactorMoments.of(
        np.nan_to_num(estimate.factors) * timeline.root_weights[:, None], pairs
    )
    change = rotating(estimate.loadings[estimate.scale != 0], moments, how)
    if how.by != "persistence":
        variances = _changed(estimate, change, how).factor_variance
        change = change[:, np.argsort(-variances, kind="stable")]
    return _changed(estimate, change * signs(estimate.loadings @ change), how)


def flip(estimate: Estimate, modes: Sequence[int]) -> Estimate:
    """The same model with the signs of these modes, counted from 0, reversed."""
    is_flipped = np.isin(np.arange(estimate.loadings.shape[1]), modes)
    return _changed(estimate, np.diag(np.where(is_flipped, -1.0, 1.0)), estimate.rotated)
