"""What the other cells imply for a cell's trend and cycle.

A cell's coefficients are b = (m, beta, a): its mean, its slopes on k terms, and its loadings. Cells
that move alike have like slopes, so

    beta = Gamma.T a + a deviation of covariance tau V.

The `spread` tau is inverse chi-squared, which makes the deviation Student's t: a cell whose own
values show it to be unusual is held less tightly. All this is kept as the `contrast`

    T = V**-0.5 [0, I, -Gamma.T],   (k, 1 + k + factors),       so that T b ~ N(0, tau I).
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import scaled_inverse

_DEGREES_OF_FREEDOM = 4  # of the t: the usual choice for a robust fit, and its variance is finite
_ROUND_OFF = 1e-14  # of V's largest eigenvalue


def fitted_contrast(moments: Array, n_terms: int, n_cells: int, n_steps: float) -> Array:
    """T, from the mean of E[b b.T] / tau over p cells.

    A regression on r loadings flatters itself, so Gamma is shrunk by p / (p + r). The least
    eigenvalues of V are too small by chance, so all gain (k + 1) / p of their geometric mean, which
    is at least the 1 / n of a slope's sampling error.
    """
    terms = slice(1, 1 + n_terms)
    loadings = slice(1 + n_terms, None)
    gamma = scaled_inverse(moments[loadings, loadings]) @ moments[loadings, terms]
    gamma *= n_cells / (n_cells + len(gamma))
    deviation = np.hstack([np.zeros((n_terms, 1)), np.eye(n_terms), -gamma.T])
    if not n_terms:
        return deviation
    variances, eigenvectors = np.linalg.eigh(deviation @ moments @ deviation.T)
    variances = np.maximum(variances, _ROUND_OFF * variances[-1])
    typical = np.exp(np.log(variances + 1 / n_steps).mean())
    variances += typical * (n_terms + 1) / n_cells
    return (eigenvectors / np.sqrt(variances)).T @ deviation


def spread_of(squares: Array, n_terms: int) -> Array:
    """1 / E[1 / tau] = (nu + E|T b|**2) / (nu + k), for each cell."""
    return (_DEGREES_OF_FREEDOM + squares) / (_DEGREES_OF_FREEDOM + n_terms)
