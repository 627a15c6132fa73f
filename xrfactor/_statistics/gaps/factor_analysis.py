"""Factor analysis of a matrix with gaps, by variational Bayes (as in Ilin and Raiko 2010).

    z[t, i] = b[i] @ (1, x[t]) + e[t, i]
    x[t] ~ N(0, I),     b[i] ~ N(0, diag(v)),     e[t, i] ~ N(0, s[i])

The cells z are in units of their own std. Gaps are integrated out, not filled. The posteriors of x
and of b are updated in turn, each counting the other's uncertainty. The priors on b and on the
noise s are fitted to all the cells, so a short record stays close to the mean, and needless factors
shrink to nothing.

Real noise is correlated, so values say less than their number suggests. Taken at face value, they
would let one odd row borrow a factor, at the price of absurd values in its gaps. So the likelihood
is tempered by a design effect, until the last few factors are no stronger than chance makes them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array

MOST_ROUNDS = 500  # a bound on the cost; a fit that reaches it warns
_LEAST_NOISE = 1e-8  # of a cell's variance: keeps the precisions finite on data of low rank
_PRIOR_VALUES = 2  # the prior on a cell's noise counts as so many values: enough to keep it from 0
_POWER_ROUNDS = 2  # of the randomized SVD, which only gives a start and a rough scale
_OVERSAMPLING = 8  # its spare directions
_TEMPERING_ROUNDS = 3  # after these the design effect is held, so that the rounds can converge
_MARGINAL_FACTORS = 5  # the last so many factors, or the last quarter, should be as weak as chance


class Prior(NamedTuple):
    """What is known of a cell before its own values are seen."""

    variances: Array  # v: of the mean, and of the loading on each factor
    noise: float
    design_effect: float  # how many values count as one, as their noise is correlated


@dataclass(frozen=True, eq=False)
class FactorPosterior:
    """Of (1, x[t]) in each row. Blank rows are zero."""

    means: Array  # (rows, 1 + factors)
    covariances: Array

    @cached_property
    def moments(self) -> Array:
        return _second_moments(self.means, self.covariances)


class CellPosterior(NamedTuple):
    """Of each cell's coefficients b, with its noise variance."""

    means: Array  # (cells, 1 + factors)
    covariances: Array
    noise: Array
    parameter_variance: Array  # what the error of b adds, summed over the cell's gaps


class Analysis(NamedTuple):
    """The rows' factors, and the prior under which any cell can be regressed on them."""

    scores: FactorPosterior
    prior: Prior
    converged: bool


def _second_moments(means: Array, covariances: Array) -> Array:
    """E[u u.T] of each vector u, as its upper triangle, which halves the cost of summing them."""
    size = means.shape[1]
    upper = np.ravel_multi_index(np.triu_indices(size), (size, size))
    matrices = covariances + means[:, :, None] * means[:, None]
    return matrices.reshape(-1, size * size).take(upper, axis=1)


def _unpacked(triangles: Array, size: int) -> Array:
    """The symmetric matrices of these upper triangles."""
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles.take(np.maximum(position, position.T), axis=-1)


def _over_gaps(gaps: Array, triangles: Array, size: int) -> Array:
    """For each column of `gaps`, the sum of the matrices of the rows that it lacks."""
    rows = gaps.any(1)
    return _unpacked(gaps[rows].T.astype(float) @ triangles[rows], size)


def _traces(left: Array, right: Array) -> Array:
    """trace(left[i] @ right[i]) for stacks of symmetric matrices."""
    return np.einsum("ijk,ijk->i", left, right)


def regress(
    z: Array, gaps: Array, means: Array, moments: Array, prior: Prior, noise: Array
) -> CellPosterior:
    """Each cell on the factors, given a guess of its noise. `z` is (rows, cells), zero in gaps.

    With u[t] = (1, x[t]), s the noise times the design effect, and sums over a cell's own rows:

        H = sum E[u u.T] + s / v,       E[b] = inv(H) sum z E[u],       cov(b) = s inv(H).
    """
    size = means.shape[1]
    tempered = noise * prior.design_effect
    lacking = _over_gaps(gaps, moments, size)
    precision = _unpacked(moments.sum(0), size) - lacking
    count = precision[:, 0, 0].copy()
    np.einsum("ijj->ij", precision)[:] += tempered[:, None] / prior.variances
    covariances = np.linalg.inv(precision)
    cross = z.T @ means
    coefficients = np.einsum("ijk,ik->ij", covariances, cross)
    covariances *= tempered[:, None, None]
    residuals = np.where(gaps, 0, z - means @ coefficients.T)
    squares = np.einsum("ij,ij->j", residuals, residuals)
    # Their expected squares, by the normal equations. The excess over those seen was tempered too.
    from_prior = (coefficients**2 + np.einsum("ijj->ij", covariances)) @ (1 / prior.variances)
    expected = np.einsum("ij,ij->j", z, z) - (coefficients * cross).sum(1)
    expected += tempered * (size - from_prior)
    squares += np.maximum(expected - squares, 0) / prior.design_effect
    noise = (squares + _PRIOR_VALUES * prior.noise) / (count + _PRIOR_VALUES)
    return CellPosterior(
        means=coefficients,
        covariances=covariances,
        noise=np.maximum(noise, _LEAST_NOISE),
        parameter_variance=_traces(covariances, lacking),
    )


class _FactorUpdate(NamedTuple):
    scores: FactorPosterior
    loading_moments: Array  # the mean over the cells of E[b b.T]
    variance_in_gaps: float  # that the factors' error adds, over the noise, summed over all gaps


def _update_factors(z: Array, gaps: Array, cells: CellPosterior, noise: Array) -> _FactorUpdate:
    """With b[i] = (m[i], a[i]), and sums over a row's own cells:

    cov(x) = inv(I + sum E[a a.T] / s),     E[x] = cov(x) sum (z E[a] - E[m a]) / s.
    """
    size = cells.means.shape[1]
    has_gaps = gaps.any(1)
    moments = _second_moments(cells.means, cells.covariances)
    weighted = moments / noise[:, None]
    lacking = _over_gaps(gaps[has_gaps].T, weighted, size)
    # The first of these serves every row that has no gap.
    seen = _unpacked(weighted.sum(0), size) - np.concatenate([np.zeros((1, size, size)), lacking])
    of_row = np.cumsum(has_gaps) * has_gaps
    covariances = np.zeros_like(seen)
    covariances[:, 1:, 1:] = np.linalg.inv(seen[:, 1:, 1:] + np.eye(size - 1))
    variance_in_gaps = float(_traces(covariances[1:], lacking).sum())
    covariances = covariances[of_row]
    cross = z @ (cells.means / noise[:, None]) - seen[of_row, 0]
    means = np.einsum("ijk,ik->ij", covariances, cross)
    means[:, 0] = 1
    loading_moments = _unpacked(moments.mean(0), size)
    return _FactorUpdate(FactorPosterior(means, covariances), loading_moments, variance_in_gaps)


def _standardized(scores: FactorPosterior, loading_moments: Array) -> tuple[FactorPosterior, Array]:
    """The same model with centred white factors and uncorrelated loadings, and the new v.

    Plain rounds would take thousands of iterations along these directions.
    """
    x = scores.means[:, 1:] - scores.means[:, 1:].mean(0)
    root = np.linalg.cholesky(x.T @ x / len(x) + scores.covariances.mean(0)[1:, 1:])
    variances, eigenvectors = np.linalg.eigh(root.T @ loading_moments[1:, 1:] @ root)
    change = np.eye(len(root) + 1)
    change[1:, 1:] = np.linalg.solve(root.T, eigenvectors)
    means = np.column_stack([scores.means[:, 0], x]) @ change
    return FactorPosterior(means, change.T @ scores.covariances @ change), variances


def _leading(z: Array, count: int) -> tuple[Array, Array]:
    """Roughly the leading left singular vectors and values, by a randomized SVD."""
    width = min(count + _OVERSAMPLING, *z.shape)
    basis = z @ np.random.default_rng(0).standard_normal((z.shape[1], width))
    for _ in range(_POWER_ROUNDS):
        basis = np.linalg.qr(z @ (z.T @ np.linalg.qr(basis)[0]))[0]
    left, singular_values, _ = np.linalg.svd(basis.T @ z, full_matrices=False)
    return basis @ left[:, :count], singular_values[:count]


def _prior(variances: Array, noise: float, design_effect: float) -> Prior:
    # A record's mean is off by about its own std at most.
    return Prior(np.append(1.0, np.maximum(variances, _LEAST_NOISE**2)), noise, design_effect)


def _start(z: Array, n_factors: int) -> tuple[FactorPosterior, Prior]:
    """The principal components, with the mean in each gap."""
    n = len(z)
    components, singular_values = _leading(z, n_factors)
    variances = singular_values**2 / z.size
    means = np.column_stack([np.ones(n), components * np.sqrt(n)])
    noise = max(float(np.mean(z**2)) - variances.sum(), variances[-1], _LEAST_NOISE)
    covariances = np.zeros((n, n_factors + 1, n_factors + 1))
    return FactorPosterior(means, covariances), _prior(variances, noise, design_effect=1.0)


def _design_effect(filled: Array, n_sure: int, share_seen: float) -> float:
    """The squared singular value after the `n_sure` first, over the largest of unit white noise.

    That is (sqrt(n) + sqrt(p))**2, times the share of the values that were seen.
    """
    marginal = _leading(filled, n_sure + 1)[1][n_sure:].sum()
    return max(1.0, float(marginal**2 / np.sqrt(filled.shape).sum() ** 2 / share_seen))


def analyse(z: Array, gaps: Array, n_factors: int, tolerance: float) -> Analysis:
    """Until a round moves the gaps' means by `tolerance` of their variance. No row is blank."""
    scores, prior = _start(z, min(n_factors, *z.shape))
    noise = np.full(z.shape[1], prior.noise)
    n_sure = n_factors - min(_MARGINAL_FACTORS, n_factors // 4)
    design_effect = 1.0
    from_factors = 0.0
    before = None
    for n_rounds in range(MOST_ROUNDS):
        cells = regress(z, gaps, scores.means, scores.moments, prior, noise)
        noise = cells.noise
        fitted = scores.means @ cells.means.T
        if before is not None:
            moved = (fitted - before) * gaps
            from_coefficients = (cells.parameter_variance / noise).sum()
            variance = gaps.sum() + from_coefficients + from_factors * design_effect
            if np.einsum("ij,ij->j", moved, moved) @ (1 / noise) <= tolerance * variance:
                return Analysis(scores, prior, converged=True)
        if n_rounds < _TEMPERING_ROUNDS:
            filled = np.where(gaps, fitted, z) / np.sqrt(noise)
            design_effect = _design_effect(filled, n_sure, 1 - gaps.mean())
        update = _update_factors(z, gaps, cells, noise * design_effect)
        from_factors = update.variance_in_gaps
        scores, variances = _standardized(update.scores, update.loading_moments)
        prior = _prior(variances, float(np.exp(np.log(noise).mean())), design_effect)
        before = fitted
    return Analysis(scores, prior, converged=False)
