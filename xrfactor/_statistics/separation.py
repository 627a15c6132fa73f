"""The sampling errors of principal components' eigenvalues, by the rule of North et al. (1982).

    error = eigenvalue * sqrt(2 / n*),      n* = n (1 - rho**2) / (1 + rho**2)

An eigenvalue is a variance, and n* is the effective sample size for the variance of an AR(1) series
with autocorrelation rho (Bretherton et al. 1999). Two modes whose eigenvalues are closer than that
error are mixed at random, and are determined only as a pair.
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._statistics.estimate import Estimate

_FEWEST_STEPS = 2  # n* at which the error is the eigenvalue itself


def _variances(estimate: Estimate) -> Array:
    """Of the factors before any rotation, which under "pca" are their eigenvalues."""
    weights = estimate.timeline.row_weights
    return weights @ estimate.unrotated_factors**2 / weights.sum()


def relative_errors(estimate: Estimate, count: int) -> Array:
    """sqrt(2 / n*) for the first components. Those beyond the factors take the last one's rho."""
    timeline = estimate.timeline
    series = estimate.unrotated_factors * timeline.root_weights[:, None]
    rho = timeline.lag(1).autocovariances(series) / _variances(estimate)
    if not len(rho):
        rho = np.array([estimate.noise_autocorrelation])
    rho = rho[np.minimum(np.arange(count), len(rho) - 1)]
    n_terms = estimate.regression.n_free if estimate.regression else 0
    n = effective_sample_size(timeline.row_weights) - n_terms
    return np.sqrt(2 / np.maximum(n * (1 - rho**2) / (1 + rho**2), _FEWEST_STEPS))


def is_last_mode_mixed(estimate: Estimate) -> bool:
    """Whether the next eigenvalue lies within the last mode's error."""
    r = estimate.loadings.shape[1]
    following = (
        estimate.eigenvalues[r] if r < len(estimate.eigenvalues) else estimate.next_eigenvalue
    )
    if not r or following is None:
        return False
    return bool(following > _variances(estimate)[-1] * (1 - relative_errors(estimate, r)[-1]))
