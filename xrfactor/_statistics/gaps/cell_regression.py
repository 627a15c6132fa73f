"""Each cell's posterior given the factors, in the model of `factor_analysis.py`.

    z[t] = b @ u[t] + e[t]

It is a ridge regression over the cell's own rows, which counts the uncertainty of u.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import traces, unpacked
from xrfactor._statistics.gaps.slope_prior import spread_of

LEAST_NOISE = 1e-8  # of a cell's variance: keeps the precisions finite on data of low rank
_PRIOR_VALUES = 2  # the prior on a cell's noise counts as so many values: enough to keep it from 0
_LEAST_DRIFT = 1.5  # less may be chance, and is not worth its cost
_SINGULAR = 1e-9  # of the terms' sum of squares: a direction that a cell's values do not reach


class Prior(NamedTuple):
    """What is known of a cell before its own values are seen."""

    variances: Array  # v, for each entry of u; infinite where it sets no limit
    contrast: Array  # T, of the slopes' prior
    noise: float
    design_effect: float  # how many values count as one, as their noise is correlated
    serial_effect: float = 1.0  # the same for a cell's mean and slopes: its noise persists in time

    @property
    def drift(self) -> float:
        """The part of the serial effect that the design effect does not cover."""
        ratio = self.serial_effect / self.design_effect
        return ratio if ratio > _LEAST_DRIFT else 1.0


class CellPosterior(NamedTuple):
    """The posterior of each cell's coefficients b, with its noise variance."""

    means: Array  # (cells, 1 + terms + factors)
    covariances: Array
    noise: Array
    spread: Array  # tau, of the slopes' prior
    in_gaps: Array  # sum w E[u u.T] over the cell's gaps
    dof_used: Array  # the weight of the values that fitting b has used up

    @property
    def parameter_variance(self) -> Array:
        """What the error of b adds, summed over the cell's gaps."""
        return traces(self.covariances, self.in_gaps)


def sums_over_gaps(gaps: Array, triangles: Array, size: int) -> Array:
    """The sum of the matrices of the rows that each column of `gaps` lacks."""
    rows = gaps.any(1)
    return unpacked(gaps[rows].T.astype(float) @ triangles[rows], size)


class _CellSums(NamedTuple):
    """Sums over each cell's own rows, whose weights add up to their effective number."""

    weights: Array  # c w, (rows, cells): 0 in the gaps
    to_effective: Array  # c = sum w / sum w**2
    moments: Array  # sum c w E[u u.T]
    in_gaps: Array  # sum w E[u u.T] over the other rows


def _cell_sums(gaps: Array, moments: Array, size: int, weights: Array | None) -> _CellSums:
    """The cells' sums. With c, a record that ended long ago says as much as it did then."""
    if weights is None:
        in_gaps = sums_over_gaps(gaps, moments, size)
        seen = unpacked(moments.sum(0), size) - in_gaps
        return _CellSums(~gaps, np.ones(len(seen)), seen, in_gaps)
    own = ~gaps * weights[:, None]
    to_effective = own.sum(0) / (weights @ own)
    seen = unpacked(own.T @ moments, size)
    in_gaps = unpacked(weights @ moments, size) - seen
    seen *= to_effective[:, None, None]
    return _CellSums(own * to_effective, to_effective, seen, in_gaps)


def _discount(moments: Array, cross: Array, n_known: int, drift: float) -> Array:
    """Q such that the sums of products of (u, z) lose Q.T Q, if the noise drifts.

    Noise of covariance s (I + (drift - 1) P), with P the projection on a cell's own (1, d), calls
    for generalised least squares. That takes 1 - 1 / drift of each product's part in P.
    """
    with_known = np.concatenate([moments[:, :n_known], cross[:, :n_known, None]], axis=2)
    inner = moments[:, :n_known, :n_known]
    ridge = _SINGULAR * np.einsum("ijj->i", inner)[:, None, None] * np.eye(n_known)
    return np.linalg.inv(np.linalg.cholesky(inner + ridge)) @ with_known * np.sqrt(1 - 1 / drift)


def _noise_variances(seen: Array, expected: Array, count: Array, prior: Prior) -> Array:
    """Each cell's s, from its residuals' sum of squares, as `seen` and as `expected`.

        s = (seen + (expected - seen) / design effect + m s0) / (count + m)

    The residuals that are seen are those of E[b] @ E[u]. They are too small, as both were fitted to
    them. The expectation over b and u makes up for that, but too much, as their covariances were
    widened by the design effect. The prior's noise s0 counts as m values.
    """
    squares = seen + np.maximum(expected - seen, 0) / prior.design_effect
    noise = (squares + _PRIOR_VALUES * prior.noise) / (count + _PRIOR_VALUES)
    return np.maximum(noise, LEAST_NOISE)


def regress(
    z: Array,
    gaps: Array,
    means: Array,
    moments: Array,
    prior: Prior,
    *,
    noise: Array,
    spread: Array,
    weights: Array | None = None,
) -> CellPosterior:
    """Each cell on u, given guesses of its noise and spread. `z` is (rows, cells), zero in gaps.

    Let s be the noise times the design effect, and P = diag(1 / v) + T.T T / tau the prior's
    precision. With M = sum E[u u.T] and c = sum z E[u], weighted and over a cell's own rows:

        E[b] = inv(M + s P) c,          cov(b) = s inv(M + s P),        dof = trace(cov(b) M) / s

        E sum (z - b @ u)**2 = sum z**2 - 2 E[b] @ c + E[b] @ M @ E[b] + s dof.
    """
    size = means.shape[1]
    tempered = noise * prior.design_effect
    sums = _cell_sums(gaps, moments, size, weights)
    inner = sums.moments  # M
    count = inner[:, 0, 0].copy()
    weighted = z if weights is None else z * sums.weights
    cross = weighted.T @ means  # c
    discount = np.zeros((len(noise), 0, size + 1))
    if prior.drift > 1:
        discount = _discount(inner, cross, 1 + len(prior.contrast), prior.drift)
        lost = discount.swapaxes(1, 2) @ discount
        inner -= lost[:, :-1, :-1]
        cross -= lost[:, :-1, -1]

    of_slopes = prior.contrast.T @ prior.contrast
    precision = inner.copy()
    np.einsum("ijj->ij", precision)[:] += tempered[:, None] / prior.variances
    if len(prior.contrast):
        precision += (tempered / spread)[:, None, None] * of_slopes
    covariances = np.linalg.inv(precision)
    coefficients = np.einsum("ijk,ik->ij", covariances, cross)
    dof_used = traces(covariances, inner)
    covariances *= tempered[:, None, None]

    residuals = z - means @ coefficients.T
    drifted = discount[..., -1] - np.einsum("ijk,ik->ij", discount[..., :-1], coefficients)
    seen = np.einsum("ij,ij->j", residuals * sums.weights, residuals) - (drifted**2).sum(1)
    expected = np.einsum("ij,ij->j", weighted, z) - (discount[..., -1] ** 2).sum(1)
    expected += (coefficients * (np.einsum("ijk,ik->ij", inner, coefficients) - 2 * cross)).sum(1)
    expected += tempered * dof_used

    contrast_squares = ((coefficients @ prior.contrast.T) ** 2).sum(1)
    contrast_squares += covariances.reshape(-1, size * size) @ of_slopes.ravel()  # E|T b|**2
    return CellPosterior(
        means=coefficients,
        covariances=covariances,
        noise=_noise_variances(seen, expected, count, prior),
        spread=spread_of(contrast_squares, len(prior.contrast)),
        in_gaps=sums.in_gaps,
        dof_used=dof_used / sums.to_effective,
    )


def untempered(cells: CellPosterior, prior: Prior) -> CellPosterior:
    """The posterior with the error covariance of E[b], for noise correlated in time alone.

    With C = cov(b), the prior accounts for C P C of it and the noise for the rest, which was
    tempered by the design effect.
    """
    kept = prior.serial_effect / prior.design_effect
    if kept >= 1:
        return cells
    precision = prior.contrast.T @ prior.contrast / cells.spread[:, None, None]
    precision += np.diag(1 / prior.variances)
    of_prior = cells.covariances @ precision @ cells.covariances
    return cells._replace(covariances=of_prior + kept * (cells.covariances - of_prior))
