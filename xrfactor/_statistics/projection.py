"""The factors of maps that may have gaps.

A map of anomalies is y = P x + e, with patterns P. Its factors are defined as x = W.T y. With gaps,
only the observed cells' part s of that sum is known, and x gets its mean given s.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import scaled_inverse
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.rows import Rows
from xrfactor._passes.rowwise import RowRegression, RowSums

_MOST_LOST = 0.75  # of any pattern's squared length: least squares then errs twice as much


def factor_covariance(factors: Array, timeline: Timeline) -> Array:
    """sum w[t] x[t] x[t].T / n, for factors (rows, modes)."""
    series = np.nan_to_num(factors) * timeline.root_weights[:, None]
    return series.T @ series / timeline.present.sum()


class Projector(NamedTuple):
    """What it takes to find the factors of a map with gaps."""

    weights: Array  # W, (cells, modes)
    patterns: Array  # P, (cells, modes)
    noise: Array  # the variance of e, (cells,)
    valid: Array
    covariance: Array  # of the factors
    squared_correlation: float  # the residuals' mean one, between cells

    def design_effect(self, n_gaps: int) -> float:
        """How many values count as one, if the gaps or the other cells lie in one patch.

        It is 1 + (p - 1) rho**2, as for a cluster sample (Kish 1965), but at most the patch's size.
        """
        p = int(self.valid.sum())
        patch = 1 + self.squared_correlation * (p - 1)
        return float(max(min(patch, n_gaps, p - n_gaps), 1))


def _through_gaps(
    model: Projector,
    seen: Array,
    lost: Array,
    noise_in_gaps: Array,
    noise_in_all: Array,
    n_gaps: int,
) -> Array:
    """The mean of x, given that the observed cells' part of it is s = `seen`.

    With g the gaps and H = I - W[g].T P[g], s = H x + an error of covariance

        R = H N[g] H.T + (I - H) (N - N[g]) (I - H).T,      N[g] = W[g].T diag(noise[g]) W[g].

    `lost` is I - H, and the two noises are N[g] and N. The rest is a Kalman update from
    x ~ N(0, C), with R times the design effect.
    """
    kept = np.eye(len(lost)) - lost
    noise = kept @ noise_in_gaps @ kept.T + lost @ (noise_in_all - noise_in_gaps) @ lost.T
    cross = model.covariance @ kept.T
    gain = cross @ scaled_inverse(kept @ cross + model.design_effect(n_gaps) * noise)
    return gain @ seen


def _factors_from_sums(model: Projector, n_used: int, sums: RowSums, inner: Array) -> Array:
    """(rows, modes), from the rows' sums on the maps of `factors_of_rows`."""
    r = len(model.covariance)
    weights, patterns, noise_root = (slice(k * r, (k + 1) * r) for k in range(3))
    factors = sums.cross[:, weights].copy()
    for row, in_gaps in sums.lost.items():
        lost = in_gaps[weights, patterns]
        if np.linalg.eigvals(lost).real.max(initial=0) <= _MOST_LOST:
            factors[row] = np.linalg.solve(np.eye(r) - lost, factors[row])
            continue
        factors[row] = _through_gaps(
            model,
            seen=factors[row],
            lost=lost,
            noise_in_gaps=in_gaps[noise_root, noise_root],
            noise_in_all=inner[noise_root, noise_root],
            n_gaps=n_used - sums.count[row],
        )
    return factors


def factors_of_rows(model: Projector, rows: Rows, mean: Array) -> Any:
    """The factors of any data, (*lead, modes); lazy on lazy rows.

    A row whose cells determine them well gets them by least squares, inv(H) s. Any other row gets
    the mean of `_through_gaps`. Both need only products of W, P and sqrt(noise) W over the gaps.
    """
    is_used = np.asarray(model.weights.any(1)) if model.weights.size else model.valid
    maps = np.hstack([model.weights, model.patterns, model.weights * np.sqrt(model.noise)[:, None]])
    # `finish` is sent with every dask task, so it must not carry arrays of the size of the grid.
    no_maps = model._replace(weights=np.empty(0), patterns=np.empty(0), noise=np.empty(0))
    finish = partial(_factors_from_sums, no_maps, int(is_used.sum()))
    regression = RowRegression(mean, is_used.astype(float), maps * is_used[:, None])
    return rows.reduce(regression, finish, len(model.covariance))
