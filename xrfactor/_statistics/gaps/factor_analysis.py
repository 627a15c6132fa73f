"""Factor analysis of a matrix with gaps, by variational Bayes.

The model is z[t, i] = w[i] @ (1, x[t]) + noise, with x[t] standard normal, for cells in units of
their own spread. Gaps are integrated out, not filled. The scores and the coefficients each count
the other's uncertainty, and the priors on the coefficients and the noise are fitted to all the
cells, so a short record stays close to the mean. Needless factors shrink to nothing.

Real noise is correlated, so values say less than their number suggests. Taken at face value, they
would let one odd row borrow a factor, at the price of absurd values in its gaps. So the likelihood
is tempered until the last few factors are no stronger than chance would make them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array

MOST_ROUNDS = 500
_LEAST_NOISE = 1e-8
_PRIOR_VALUES = 2  # as many values as the prior on a cell's noise is worth
_POWER_ROUNDS = 2
_TEMPERING_ROUNDS = 3
_MARGINAL_FACTORS = 5


class Prior(NamedTuple):
    """What is known of a cell before its own values are seen."""

    variances: Array  # of the mean, and of the loading on each factor
    noise: float
    design_effect: float  # how many values are worth one, as their noise is correlated


@dataclass(frozen=True, eq=False)
class FactorPosterior:
    """The posterior of (1, x[t]) in each row. Blank rows are zero."""

    means: Array
    covariances: Array

    @cached_property
    def moments(self) -> Array:
        return packed(self.covariances + self.means[:, :, None] * self.means[:, None])


class CellPosterior(NamedTuple):
    """The posterior of each cell's coefficients, and its noise variance."""

    means: Array
    covariances: Array
    noise: Array
    parameter_variance: (
        Array  # the variance that the coefficients' error adds, summed over the cell's gaps
    )


class Analysis(NamedTuple):
    """The rows' scores, and the prior under which any cell can be regressed on them."""

    scores: FactorPosterior
    prior: Prior
    converged: bool


def packed(matrices: Array) -> Array:
    """The upper triangles, which halves the cost of summing symmetric matrices."""
    size = matrices.shape[-1]
    upper = np.ravel_multi_index(np.triu_indices(size), (size, size))
    return matrices.reshape(-1, size * size).take(upper, axis=1)


def _unpacked(triangles: Array, size: int) -> Array:
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles.take(np.maximum(position, position.T), axis=-1)


def _over_gaps(gaps: Array, triangles: Array, size: int) -> Array:
    """For each column of `gaps`, the sum of the matrices of the rows that it lacks."""
    rows = gaps.any(1)
    return _unpacked(gaps[rows].T.astype(float) @ triangles[rows], size)


def _traces(left: Array, right: Array) -> Array:
    return np.einsum("ijk,ijk->i", left, right)


def regress(
    z: Array, gaps: Array, means: Array, moments: Array, prior: Prior, noise: Array
) -> CellPosterior:
    """Each cell on the scores, given a guess of its noise. `z` is zero in the gaps."""
    size, noise = means.shape[1], noise * prior.design_effect
    lacking = _over_gaps(gaps, moments, size)
    precision = _unpacked(moments.sum(0), size) - lacking
    count = precision[:, 0, 0].copy()
    np.einsum("ijj->ij", precision)[:] += noise[:, None] / prior.variances
    covariances = np.linalg.inv(precision)
    cross = z.T @ means
    coefficients = np.einsum("ijk,ik->ij", covariances, cross)
    covariances *= noise[:, None, None]
    residuals = np.where(gaps, 0, z - means @ coefficients.T)
    squares = np.einsum("ij,ij->j", residuals, residuals)
    # Their expected squares, by the normal equations. The excess over those seen was tempered too.
    from_prior = (coefficients**2 + np.einsum("ijj->ij", covariances)) @ (1 / prior.variances)
    expected = np.einsum("ij,ij->j", z, z) - (coefficients * cross).sum(1)
    expected += noise * (size - from_prior)
    squares += np.maximum(expected - squares, 0) / prior.design_effect
    noise = (squares + _PRIOR_VALUES * prior.noise) / (count + _PRIOR_VALUES)
    parameter_variance = _traces(covariances, lacking)
    return CellPosterior(
        coefficients, covariances, np.maximum(noise, _LEAST_NOISE), parameter_variance
    )


def _score(
    z: Array, gaps: Array, cells: CellPosterior, noise: Array
) -> tuple[FactorPosterior, Array, float]:
    """The scores, the cells' mean moments, and the scores' variance in the gaps over the noise."""
    size, has_gaps = cells.means.shape[1], gaps.any(1)
    moments = packed(cells.covariances + cells.means[:, :, None] * cells.means[:, None])
    weighted = moments / noise[:, None]
    lacking = _over_gaps(gaps[has_gaps].T, weighted, size)
    # The first of these serves every row that has no gap.
    seen = _unpacked(weighted.sum(0), size) - np.concatenate([np.zeros((1, size, size)), lacking])
    covariances = np.zeros_like(seen)
    covariances[:, 1:, 1:] = np.linalg.inv(seen[:, 1:, 1:] + np.eye(size - 1))
    variance, own = _traces(covariances[1:], lacking).sum(), np.cumsum(has_gaps) * has_gaps
    covariances = covariances[own]
    cross = z @ (cells.means / noise[:, None]) - seen[own, 0]
    means = np.einsum("ijk,ik->ij", covariances, cross)
    means[:, 0] = 1
    return FactorPosterior(means, covariances), _unpacked(moments.mean(0), size), float(variance)


def _standardized(scores: FactorPosterior, loading_moments: Array) -> tuple[FactorPosterior, Array]:
    """The same model with white scores and uncorrelated loadings, and the loadings' variances.

    Plain rounds would take thousands of steps along these directions.
    """
    x = scores.means[:, 1:] - scores.means[:, 1:].mean(0)
    root = np.linalg.cholesky(x.T @ x / len(x) + scores.covariances.mean(0)[1:, 1:])
    variances, axes = np.linalg.eigh(root.T @ loading_moments[1:, 1:] @ root)
    change = np.eye(len(root) + 1)
    change[1:, 1:] = np.linalg.solve(root.T, axes)
    means = np.column_stack([scores.means[:, 0], x]) @ change
    return FactorPosterior(means, change.T @ scores.covariances @ change), variances


def _leading(z: Array, count: int) -> tuple[Array, Array]:
    """Roughly the leading left singular vectors and values."""
    basis = z @ np.random.default_rng(0).standard_normal((z.shape[1], min(count + 8, *z.shape)))
    for _ in range(_POWER_ROUNDS):
        basis = np.linalg.qr(z @ (z.T @ np.linalg.qr(basis)[0]))[0]
    axes, lengths, _ = np.linalg.svd(basis.T @ z, full_matrices=False)
    return basis @ axes[:, :count], lengths[:count]


def _start(z: Array, n_factors: int) -> tuple[FactorPosterior, Prior]:
    """The principal components, with the mean in each gap."""
    n, (axes, lengths) = len(z), _leading(z, n_factors)
    variances = lengths**2 / z.size
    means = np.column_stack([np.ones(n), axes * np.sqrt(n)])
    noise = max(float(np.mean(z**2)) - variances.sum(), variances[-1], _LEAST_NOISE)
    covariances = np.zeros((n, n_factors + 1, n_factors + 1))
    return FactorPosterior(means, covariances), _prior(variances, noise, 1.0)


def _prior(variances: Array, noise: float, design_effect: float) -> Prior:
    # A record's mean is off by about its own spread at most.
    return Prior(np.append(1.0, np.maximum(variances, _LEAST_NOISE**2)), noise, design_effect)


def _redundancy(filled: Array, n_sure: int, seen: float) -> float:
    """The squared singular value after the `n_sure` first, over that of unit white noise."""
    left = _leading(filled, n_sure + 1)[1][n_sure:].sum()
    return max(1.0, float(left**2 / np.sqrt(filled.shape).sum() ** 2 / seen))


def analyse(z: Array, gaps: Array, n_factors: int, tolerance: float) -> Analysis:
    """Until a round moves the gaps' means by `tolerance` of their variance. No row is blank."""
    scores, prior = _start(z, min(n_factors, *z.shape))
    noise, before, of_scores = np.full(z.shape[1], prior.noise), None, 0.0
    design_effect, n_sure = 1.0, n_factors - min(_MARGINAL_FACTORS, n_factors // 4)
    for rounds in range(MOST_ROUNDS):
        cells = regress(z, gaps, scores.means, scores.moments, prior, noise)
        noise, field = cells.noise, scores.means @ cells.means.T
        if before is not None:
            moved = (field - before) * gaps
            variance = (
                gaps.sum() + (cells.parameter_variance / noise).sum() + of_scores * design_effect
            )
            if np.einsum("ij,ij->j", moved, moved) @ (1 / noise) <= tolerance * variance:
                return Analysis(scores, prior, True)
        if rounds < _TEMPERING_ROUNDS:
            filled = np.where(gaps, field, z) / np.sqrt(noise)
            design_effect = _redundancy(filled, n_sure, 1 - gaps.mean())
        scores, loading_moments, of_scores = _score(z, gaps, cells, noise * design_effect)
        scores, variances = _standardized(scores, loading_moments)
        prior, before = _prior(variances, float(np.exp(np.log(noise).mean())), design_effect), field
    return Analysis(scores, prior, False)
