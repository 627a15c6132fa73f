"""Factor analysis of a matrix with gaps, by variational Bayes (as in Ilin and Raiko 2010).

    z[t, i] = b[i] @ u[t] + e[t, i],        u[t] = (1, d[t], x[t])
    x[t] ~ N(0, I),     b[i] ~ N(0, diag(v)),     e[t, i] ~ N(0, s[i])

The cells z are in units of their own std. Gaps are integrated out, not filled. The posteriors of x
and of b are updated in turn, each counting the other's uncertainty. The priors on b and on the
noise s are fitted to all the cells, so a short record stays close to the mean, and needless factors
shrink to nothing.

The baseline's terms d, if there are any, are factors that were observed. x is kept orthogonal to
them, and the slopes on them have the prior of `slope_prior.py`. A step counts by its weight w[t].

Real noise is correlated, so values say less than their number suggests. Taken at face value, they
would let one odd row borrow a factor, at the price of absurd values in its gaps. So the likelihood
is tempered by a design effect, until the last few factors are no stronger than chance makes them.
A row with gaps that the other rows explain far worse than is usual also counts for less.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xrfactor._common import Array
from xrfactor._linalg.dense import packed, traces, unpacked
from xrfactor._linalg.pairs import effective_sample_size, time_blocks
from xrfactor._statistics.gaps.cell_regression import (
    LEAST_NOISE,
    CellPosterior,
    Prior,
    regress,
    sums_over_gaps,
)
from xrfactor._statistics.gaps.slope_prior import fitted_contrast
from xrfactor._statistics.gaps.start import stages

MOST_ROUNDS = 500  # a bound on the cost; a fit that reaches it warns
_DRIFT_BLOCKS = 8  # few, as slopes are slow, but enough that a trend cannot absorb their sums
_POWER_ROUNDS = 2  # of the randomized SVD, which only gives a start and a rough scale
_OVERSAMPLING = 8  # its spare directions
_TEMPERING_ROUNDS = 3  # after these the design effect is held, so that the rounds can converge
_ODD_ROW = 10  # times the median row's squared residuals: about three standard deviations
_ROWS_PER_COEFFICIENT = 3  # with fewer, every row has a high leverage, and none stands out
_HIGH_LEVERAGE = 0.5  # the row then says more of some factor than all the others together
_MOST_LEVERAGE = 0.99  # keeps a residual that is all rounding from being magnified
_STAGE_ROUNDS = 4  # of each stage of the start, which need only come near
_MARGINAL_FACTORS = 5  # the last so many factors, or the last quarter, should be as weak as chance


class Steps(NamedTuple):
    """What is known of the rows."""

    series: Array  # (1, d[t]), (rows, 1 + terms): orthonormal under the weights
    weights: Array | None = None  # w, which is 1 on average

    @property
    def n_terms(self) -> int:
        return self.series.shape[1] - 1

    @property
    def each_weight(self) -> Array:
        return np.ones(len(self.series)) if self.weights is None else self.weights

    @property
    def is_plain(self) -> bool:
        """Whether the baseline is each cell's plain mean."""
        return self.weights is None and not self.n_terms


@dataclass(frozen=True, eq=False)
class FactorPosterior:
    """The posterior of u[t] in each row. Blank rows are zero."""

    means: Array  # (rows, 1 + terms + factors)
    covariances: Array

    @cached_property
    def moments(self) -> Array:
        return _second_moments(self.means, self.covariances)


class Analysis(NamedTuple):
    """The rows' factors, and the prior under which any cell can be regressed on them."""

    scores: FactorPosterior
    prior: Prior
    converged: bool


def _second_moments(means: Array, covariances: Array) -> Array:
    """E[u u.T] of each vector u, packed, which halves the cost of summing them."""
    return packed(covariances + means[:, :, None] * means[:, None])


class _Population(NamedTuple):
    """Means over the cells, from which the priors are fitted."""

    moments: Array  # of E[b b.T]
    over_spread: Array  # of E[b b.T] / tau
    n_cells: int


class _FactorUpdate(NamedTuple):
    scores: FactorPosterior
    population: _Population
    variance_in_gaps: float  # that the factors' error adds, over the noise, summed over all gaps


def _update_factors(
    z: Array, gaps: Array, steps: Steps, cells: CellPosterior, noise: Array
) -> _FactorUpdate:
    """Update x. With b[i]'s parts m[i] on (1, d[t]) and a[i] on x, and sums over a row's cells:

    cov(x) = inv(I + sum E[a a.T] / s),     E[x] = cov(x) sum (z E[a] - E[a m.T] (1, d)) / s.
    """
    size = cells.means.shape[1]
    known = slice(1 + steps.n_terms)
    x = slice(known.stop, None)
    has_gaps = gaps.any(1)
    moments = _second_moments(cells.means, cells.covariances)
    weighted = moments / noise[:, None]
    lacking = sums_over_gaps(gaps[has_gaps].T, weighted, size)
    # The first of these serves every row that has no gap.
    seen = unpacked(weighted.sum(0), size) - np.concatenate([np.zeros((1, size, size)), lacking])
    of_row = np.cumsum(has_gaps) * has_gaps
    covariances = np.zeros_like(seen)
    covariances[:, x, x] = np.linalg.inv(seen[:, x, x] + np.eye(size - known.stop))
    variance_in_gaps = float(traces(covariances[1:], lacking) @ steps.each_weight[has_gaps])
    covariances = covariances[of_row]
    cross = z @ (cells.means / noise[:, None])
    cross -= np.einsum("ij,ijk->ik", steps.series, seen[of_row, known])
    means = np.einsum("ijk,ik->ij", covariances, cross)
    means[:, known] = steps.series
    population = _Population(
        moments=unpacked(moments.mean(0), size),
        over_spread=unpacked((1 / cells.spread) @ moments / len(moments), size),
        n_cells=len(moments),
    )
    return _FactorUpdate(FactorPosterior(means, covariances), population, variance_in_gaps)


def _standardized(
    scores: FactorPosterior, population: _Population, steps: Steps
) -> tuple[FactorPosterior, _Population]:
    """The same model with white factors that are orthogonal to (1, d), and uncorrelated loadings.

    It has u @ inv(M) for u, and M b for b. Plain rounds would take thousands of iterations along
    these directions.
    """
    known = slice(1 + steps.n_terms)
    x = slice(known.stop, None)
    share = steps.each_weight / len(steps.series)
    change = np.eye(scores.means.shape[1])
    change[known, x] = (steps.series.T * share) @ scores.means[:, x]
    left = scores.means[:, x] - steps.series @ change[known, x]
    uncertain = np.tensordot(share, scores.covariances, 1)[x, x]
    root = np.linalg.cholesky((left.T * share) @ left + uncertain)
    eigenvectors = np.linalg.eigh(root.T @ population.moments[x, x] @ root)[1]
    change[x, x] = eigenvectors.T @ root.T
    whitening = np.eye(len(change))
    whitening[x, x] = np.linalg.solve(root.T, eigenvectors)
    means = np.hstack([steps.series, left]) @ whitening
    population = population._replace(
        moments=change @ population.moments @ change.T,
        over_spread=change @ population.over_spread @ change.T,
    )
    return FactorPosterior(means, whitening.T @ scores.covariances @ whitening), population


def _leading(z: Array, rank: int) -> tuple[Array, Array]:
    """Roughly the leading left singular vectors and values, by a randomized SVD."""
    width = min(rank + _OVERSAMPLING, *z.shape)
    basis = z @ np.random.default_rng(0).standard_normal((z.shape[1], width))
    for _ in range(_POWER_ROUNDS):
        basis = np.linalg.qr(z @ (z.T @ np.linalg.qr(basis)[0]))[0]
    left, singular_values, _ = np.linalg.svd(basis.T @ z, full_matrices=False)
    return basis @ left[:, :rank], singular_values[:rank]


def _prior(population: _Population, steps: Steps, noise: float, design_effect: float) -> Prior:
    variances = np.maximum(population.moments.diagonal(), LEAST_NOISE**2)
    variances[: 1 + steps.n_terms] = np.inf
    if steps.is_plain:  # a record's plain mean is off by about its own std at most
        variances[0] = 1
    n_steps = effective_sample_size(steps.each_weight)
    contrast = fitted_contrast(population.over_spread, steps.n_terms, population.n_cells, n_steps)
    return Prior(variances, contrast, noise, design_effect)


def _start(
    filled: Array, gaps: Array, steps: Steps, n_factors: int
) -> tuple[FactorPosterior, Prior]:
    """The principal components of what the mean and the terms leave of the `filled` cells."""
    n, p = filled.shape
    roots = np.sqrt(steps.each_weight)[:, None]
    coefficients = filled.T @ (steps.series * roots**2) / n
    anomalies = (filled - steps.series @ coefficients.T) * roots
    components, singular_values = _leading(anomalies, n_factors)
    variances = singular_values**2 / filled.size
    means = np.hstack([steps.series, components * np.sqrt(n) / roots])
    noise = max(float(np.mean(anomalies**2)) - variances.sum(), *variances[-1:], LEAST_NOISE)
    n_gaps = steps.each_weight @ gaps
    of_long_records = coefficients[n_gaps <= np.median(n_gaps), 1:]
    slope_moments = of_long_records.T @ of_long_records / len(of_long_records)
    moments = block_diag(1, slope_moments, np.diag(variances))
    scores = FactorPosterior(means, np.zeros((n, *moments.shape)))
    return scores, _prior(_Population(moments, moments, p), steps, noise, design_effect=1.0)


def _design_effect(filled: Array, weights: Array, n_sure: int, share_seen: float) -> float:
    """The squared singular value after the `n_sure` first, over the largest of unit white noise.

    That is (sqrt(n) + sqrt(p mean(w**2)))**2, times the share of the values that were seen.
    """
    n, p = filled.shape
    marginal = _leading(filled * np.sqrt(weights)[:, None], n_sure + 1)[1][n_sure:].sum()
    by_chance = np.sqrt(n) + np.sqrt(p * np.mean(weights**2))
    return max(1.0, float((marginal / by_chance) ** 2 / share_seen))


def _serial_effect(residuals: Array, weights: Array) -> float:
    """How much more the residuals' sums over long blocks vary than white noise's would.

    A station's two years of wandering are not its trend. The residuals are 0 in the gaps.
    """
    weighted = residuals * weights[:, None]
    starts = [block.start for block in time_blocks(weights, _DRIFT_BLOCKS)]
    of_blocks = (np.add.reduceat(weighted, starts) ** 2).sum()
    return max(float(of_blocks / ((weighted**2).sum() or 1)), 1.0)


def _without_odd_rows(residuals: Array, gaps: Array, means: Array, steps: Steps) -> Steps:
    """The steps, with rows that have gaps scaled down to ten times the median row's mean square.

    The `residuals` are in units of the noise. Over 1 - h, for a row's leverage h = w |u|**2 / n,
    they are those of a regression without that row, and so show one that has a factor to itself.
    """
    n, size = means.shape
    if n < _ROWS_PER_COEFFICIENT * size:
        return steps
    leverage = np.minimum(steps.each_weight * (means**2).sum(1) / n, _MOST_LEVERAGE)
    squares = (residuals**2).sum(1) / np.maximum((~gaps).sum(1), 1) / (1 - leverage) ** 2
    limit = _ODD_ROW * np.median(squares)
    is_odd = gaps.any(1) & (squares > limit) & (leverage > _HIGH_LEVERAGE)
    if not (is_odd.any() and limit):
        return steps
    return steps._replace(weights=steps.each_weight * limit / np.where(is_odd, squares, limit))


def _regressed(
    z: Array,
    gaps: Array,
    steps: Steps,
    scores: FactorPosterior,
    prior: Prior,
    noise: Array,
    spread: Array,
) -> CellPosterior:
    return regress(
        z,
        gaps,
        scores.means,
        scores.moments,
        prior,
        noise=noise,
        spread=spread,
        weights=steps.weights,
    )


class _Round(NamedTuple):
    """The factors after some rounds."""

    scores: FactorPosterior
    prior: Prior
    moved: float  # the gaps' means in the last one: their squared change over their variance


def _rounds(
    z: Array, gaps: Array, steps: Steps, filled: Array, n_factors: int, n_sure: int | None
) -> Iterator[_Round]:
    """Update the cells and the factors in turn. Without `n_sure`, nothing is tempered."""
    weights = steps.each_weight
    terms = slice(1, 1 + steps.n_terms)
    scores, prior = _start(filled, gaps, steps, n_factors)
    noise = np.full(z.shape[1], prior.noise)
    spread = np.ones(z.shape[1])
    design_effect = 1.0
    serial_effect = 1.0
    from_factors = 0.0
    before = filled
    trusted = steps
    for n_rounds in count():
        cells = _regressed(z, gaps, trusted, scores, prior, noise, spread)
        noise = cells.noise
        spread = cells.spread
        fitted = scores.means @ cells.means.T
        moved = weights @ ((fitted - before) * gaps) ** 2 @ (1 / noise)
        from_coefficients = (cells.parameter_variance / noise).sum()
        variance = weights @ gaps.sum(1) + from_coefficients + from_factors * design_effect
        yield _Round(scores, prior, moved / variance if moved else 0.0)
        if n_sure is not None and n_rounds < _TEMPERING_ROUNDS:
            filled = np.where(gaps, fitted, z) - steps.series[:, terms] @ cells.means[:, terms].T
            if not steps.is_plain:  # the centre of z is then only rough
                filled -= cells.means[:, 0]
            filled /= np.sqrt(noise)
            design_effect = _design_effect(filled, weights, n_sure, 1 - gaps.mean())
            residuals = (z - fitted) * ~gaps / np.sqrt(noise)
            trusted = _without_odd_rows(residuals, gaps, scores.means, trusted)
            if not steps.is_plain:
                serial_effect = _serial_effect(residuals, weights)
        update = _update_factors(z, gaps, steps, cells, noise * design_effect)
        from_factors = update.variance_in_gaps
        scores, population = _standardized(update.scores, update.population, steps)
        prior = _prior(population, steps, float(np.exp(np.log(noise).mean())), design_effect)
        prior = prior._replace(serial_effect=serial_effect)
        before = fitted


def _first_fills(z: Array, gaps: Array, steps: Steps, slopes: Array, n_factors: int) -> Array:
    """z with its gaps filled by the stages of `start.py`, which begin from the cells' `slopes`."""
    filled = np.where(gaps, steps.series[:, 1:] @ slopes.T, z)
    ones = np.ones(z.shape[1])
    for cells, rank in stages(steps.each_weight @ gaps / len(z), n_factors):
        rounds = _rounds(z[:, cells], gaps[:, cells], steps, filled[:, cells], rank, None)
        scores, prior, _ = next(islice(rounds, _STAGE_ROUNDS if gaps[:, cells].any() else 0, None))
        rough = _regressed(z, gaps, steps, scores, prior, prior.noise * ones, ones)
        found = _regressed(z, gaps, steps, scores, prior, rough.noise, rough.spread)
        filled = np.where(gaps, scores.means @ found.means.T, z)
    return filled


def analyse(
    z: Array, gaps: Array, steps: Steps, slopes: Array, n_factors: int, tolerance: float
) -> Analysis:
    """Iterate until the gaps' means move by `tolerance` of their variance. No row is blank.

    `slopes`, (cells, terms), are each cell's own estimates, to start from.
    """
    n, p = z.shape
    n_sure = n_factors - min(_MARGINAL_FACTORS, n_factors // 4)
    n_factors = min(n_factors, n - steps.n_terms, p)
    filled = _first_fills(z, gaps, steps, slopes, n_factors)
    rounds = _rounds(z, gaps, steps, filled, n_factors, n_sure)
    for n_rounds, found in enumerate(islice(rounds, MOST_ROUNDS)):
        # Until the tempering has acted, a round that moves little says nothing.
        if n_rounds > _TEMPERING_ROUNDS and found.moved <= tolerance:
            return Analysis(found.scores, found.prior, converged=True)
    return Analysis(found.scores, found.prior, converged=False)
