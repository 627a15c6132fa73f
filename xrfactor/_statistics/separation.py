"""The sampling errors of principal components' eigenvalues, by the rule of North et al. (1982).

    error = eigenvalue * sqrt(2 / n*),      n* = n (1 - rho**2) / (1 + rho**2)

An eigenvalue is a variance, and n* is the effective sample size for the variance of an AR(1) series
with autocorrelation rho (Bretherton et al. 1999). Two modes whose eigenvalues are closer than that
error are mixed at random, and are determined only as a pair.

That form holds for one long run of steps. Thirty winters are thirty short runs, and so are thirty
members. For those, with weights s that sum to 1 and the correlation c[t, t'] of two rows,

    1 / n* = sum over t and t' of s[t] s[t'] c[t, t']**2.

c is the product of the links between the two rows: rho within a run, the measured correlation
across the holes, and 0 from one member to the next.
"""

import numpy as np
from scipy.linalg import solve_banded

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline, effective_sample_size
from xrfactor._statistics.estimate import Estimate

_FEWEST_STEPS = 2  # n* at which the error is the eigenvalue itself


def _variances(estimate: Estimate) -> Array:
    """The factors' variances before any rotation, which under "pca" are their eigenvalues."""
    weights = estimate.timeline.row_weights
    return weights @ estimate.unrotated_factors**2 / weights.sum()


def _correlations(earlier: Array, later: Array) -> Array:
    """The correlation of each pair of columns, about 0; 0 if there are no rows."""
    sizes = np.sqrt((earlier**2).sum(0) * (later**2).sum(0))
    return (earlier * later).sum(0) / np.where(sizes > 0, sizes, 1)


def _share_in_runs(timeline: Timeline, series: Array, rho: Array) -> Array:
    """n* over the number of rows, for each of the weighted `series`, (rows, modes).

    f[t] = s[t] + link[t]**2 f[t - 1] sums s[t'] c[t, t']**2 over the t' <= t.
    """
    rows = np.flatnonzero(timeline.present)
    is_in_a_run = timeline.n_preceding[1:] > 0
    is_across_a_hole = ~is_in_a_run & (np.diff(rows // len(timeline.ticks)) == 0)
    across = _correlations(series[rows[:-1][is_across_a_hole]], series[rows[1:][is_across_a_hole]])
    links = np.outer(is_in_a_run, rho.clip(-1, 1)) + np.outer(is_across_a_hole, across)
    s = timeline.row_weights[rows] / len(rows)
    shares = np.empty(len(rho))
    for j, link in enumerate(links.T):
        f = solve_banded((1, 0), np.array([np.ones(len(s)), -np.append(link**2, 0)]), s)
        shares[j] = (s @ s) / (2 * s @ f - s @ s)
    return shares


def relative_errors(estimate: Estimate, count: int) -> Array:
    """sqrt(2 / n*) for the first components. Those beyond the factors take the last one's n*."""
    timeline = estimate.timeline
    series = estimate.unrotated_factors * timeline.root_weights[:, None]
    rho = timeline.autocorrelations(series)
    if not len(rho):
        rho = np.array([estimate.noise_autocorrelation])
        series = np.zeros((len(series), 1))
    share = (1 - rho**2) / (1 + rho**2)
    if np.count_nonzero(timeline.n_preceding == 0) > 1:
        share = _share_in_runs(timeline, series, rho)
    share = share[np.minimum(np.arange(count), len(share) - 1)]
    n_terms = estimate.regression.n_free if estimate.regression else 0
    n = effective_sample_size(timeline.row_weights) - n_terms
    return np.sqrt(2 / np.maximum(n * share, _FEWEST_STEPS))


def is_last_mode_mixed(estimate: Estimate) -> bool:
    """Whether the next eigenvalue lies within the last mode's error."""
    r = estimate.loadings.shape[1]
    following = (
        estimate.eigenvalues[r] if r < len(estimate.eigenvalues) else estimate.next_eigenvalue
    )
    if not r or following is None:
        return False
    return bool(following > _variances(estimate)[-1] * (1 - relative_errors(estimate, r)[-1]))
