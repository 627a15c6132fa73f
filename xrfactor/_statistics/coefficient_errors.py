"""What the error of the fitted mean, trend, cycle and slopes adds to a stated error.

At a step with the `error_terms` g = (1, d, excess), a cell's baseline errs by g @ delta. Here d are
the terms made orthonormal on the record, and the excess is that of `cycle_limits.py`. delta has
three independent parts:

    from each factor, shared by the cells      its pattern times N(0, R(the factor's rho))
    from the cell's noise                      its std times N(0, R(the noise's rho))
    from the cell's gaps                       N(0, its `RecordErrors`)

R(rho) is the covariance of the slopes of an AR(1) of unit variance, under weights s that sum to 1:

    R(rho) = sum over t and t' of s[t] s[t'] rho**|t - t'| (1, d[t]) (1, d[t']).T.

The record says nothing of the slopes on the excess. They count as large as the data's own
variation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_banded

from xrfactor._common import Array
from xrfactor._linalg.dense import packed
from xrfactor._statistics.estimate import Estimate

_NEARLY_WHITE = 0.2  # a lower autocorrelation of the residuals may be chance, and changes little


def pair_products(left: Array, right: Array) -> Array:
    """Products, (..., pairs), whose sum with a packed symmetric matrix C is left @ C @ right."""
    outer = left[..., :, None] * right[..., None, :]
    both = outer + outer.swapaxes(-1, -2)
    return packed(both * (1 - np.eye(left.shape[-1]) / 2))


@dataclass(frozen=True, eq=False)
class CoefficientErrors:
    """The errors of one model's mean and slopes."""

    estimate: Estimate
    design: Array  # the centred terms at the fit's own rows, (rows, terms)

    @cached_property
    def _share(self) -> Array:
        weights = self.estimate.timeline.row_weights
        return weights / weights.sum()

    @cached_property
    def _series(self) -> Array:
        """(1, d) at the fit's own rows."""
        regression = self.estimate.regression
        d = self.design @ regression.to_orthonormal if regression else self.design
        return np.column_stack([np.ones(len(d)), d])

    @property
    def n_known(self) -> int:
        """The length of (1, d)."""
        return self._series.shape[1]

    @cached_property
    def _excess_covariance(self) -> Array:
        """The covariance of the slopes on the excess: the data's variance over the anomalies'."""
        estimate = self.estimate
        if estimate.regression is None or estimate.regression.limits is None:
            return np.empty((0, 0))
        slopes = estimate.slopes @ ((self.design.T * self._share) @ self._series[:, 1:])
        of_baseline = estimate.scale**2 @ (slopes**2).sum(1)
        count = len(estimate.regression.limits.moves)
        return np.eye(count) * (1 + of_baseline / estimate.total_variance)

    def sampling(self, rho: float) -> Array:
        """R(rho), with the excess. f[t] = s[t] (1, d[t]) + rho f[t - 1] sums over the t' <= t."""
        timeline = self.estimate.timeline
        weighted = self._series * self._share[:, None]
        to_next = np.append(rho ** np.diff(timeline.ticks), 0)  # members are independent
        bands = [np.ones(len(weighted)), -np.tile(to_next, len(timeline.present))]
        half = weighted.T @ solve_banded((1, 0), np.array(bands), weighted)
        return block_diag(half + half.T - weighted.T @ weighted, self._excess_covariance)

    def fill_inflation(self, terms: Array) -> Array:
        """What a gap's conditional variance is multiplied by: 1 + the leverage above its mean.

        The factors' part of delta is in the step's other cells too, and so cancels. The leverage
        is g @ R(rho) @ g: under slow noise, a trend errs more beyond the record.
        """
        rho = self.estimate.noise_autocorrelation
        sampling = self.sampling(rho if rho > _NEARLY_WHITE else 0)
        leverage = np.einsum("...i,ij,...j->...", terms, sampling, terms)
        return 1 + np.maximum(leverage - sampling.diagonal()[: self.n_known].sum(), 0)

    def record_terms(self, left: Array, right: Array) -> Array:
        """(..., pairs): times a cell's record errors, the covariance of its errors at two steps."""
        return pair_products(left[..., : self.n_known], right[..., : self.n_known])
