"""Regress each cell y of another field on each factor x alone, over the steps that the cell has.

The model's trend, cycle and regressors G are removed from both, so the slope is b = S_xy / S_xx, of
the sums of their products that G leaves. For independent steps var(b) would be S_ee / (dof S_xx).
Autocorrelation multiplies that by (Bartlett 1946)

    f = 1 + 2 sum_k rho[k] A[k] / A[0],        A[k] = sum x[t] x[t + k],

where rho is the cell's autocorrelation. A[k] counts only pairs of one member that the cell has, so
holes and gaps lower it. f is the larger of two estimates. One takes rho[k] as measured, which finds
long memories. The other takes rho[1]**k less its bias, which is steadier on short records.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from xrfactor._common import Array
from xrfactor._linalg.dense import packed, traces, unpacked
from xrfactor._linalg.pairs import Lag, Timeline
from xrfactor._passes.blocks import column_blocks, refuse_infinities
from xrfactor._statistics.forecast.arx import without_bias

_FADED = 0.1  # a factor's autocorrelation, beyond which further lags add little
_LONGEST_LAG = 200  # steps; each takes a pass over the values
_SHARE_OF_RECORD = 0.1  # that a lag may reach; longer ones are measured too badly
_LARGEST_RHO = 0.99  # keeps rho**k fading
_UNSEEN = 1e-9  # of a term's sum of squares: steps that hold less say nothing of its slope
_ROUNDING = 1e-12  # a relative error that rounding may cause; less is no variation
_FEWEST_DOF = 3  # with fewer, a slope says nothing


class Teleconnection(NamedTuple):
    """Slopes and tests, each (cells, modes); NaN where a cell is constant or has few values."""

    slope: Any
    correlation: Any
    standard_error: Any
    p_value: Any


def lags_that_matter(timeline: Timeline, factors: Array) -> list[Lag]:
    """The lags up to where all standardized `factors`, (rows, modes), have forgotten their past."""
    across_holes = Timeline(timeline.ticks, timeline.present, bridge_holes=True)
    longest = min(_LONGEST_LAG, _SHARE_OF_RECORD * (np.ptp(timeline.ticks) + 1))
    lags = []
    for k in range(1, max(int(longest), 1) + 1):
        lags.append(lag := across_holes.lag(k))
        if len(lag) and np.abs(lag.autocovariances(factors)).max(initial=0) < _FADED:
            break
    return lags


def _variance_inflation(y: Array, seen: Array, x: Array, lags: list[Lag]) -> Array:
    """f, (cells, modes), from anomalies y that are 0 in the gaps."""
    tiny = np.finfo(float).tiny
    count = seen.sum(0)
    variance = (y**2).sum(0) / np.maximum(count, 1)
    measured = 0.0
    of_first_order = 0.0
    first = 0 * variance
    for k, lag in enumerate(lags, start=1):
        later, earlier = lag.spans
        both = seen[later] * seen[earlier]
        products = both.T @ (x[later] * x[earlier])  # A[k]
        rho = np.einsum("ij,ij->j", y[later], y[earlier]) / np.maximum(both.sum(0) * variance, tiny)
        if k == 1:
            first = np.clip(without_bias(rho, np.maximum(count, 1)), -_LARGEST_RHO, _LARGEST_RHO)
        measured += np.clip(rho, -1, 1)[:, None] * products
        of_first_order += first[:, None] ** k * products
    inflation = 1 + 2 * np.maximum(measured, of_first_order) / np.maximum(seen.T @ x**2, tiny)
    return np.maximum(inflation, 1)  # chance must not make an error smaller


def _regress_block(values: Array, x: Array, terms: Array, lags: list[Lag]) -> Teleconnection:
    """Regress values (rows, cells) on factors x (rows, modes), beside G = `terms`, (rows, size).

    With the sums over a cell's own steps, and H = inv(G.T G):

        y    <- y - G H G.T y
        S_xx =  x.T x - (G.T x).T H (G.T x)
        S_ee =  S_yy - b S_xy
        dof  =  steps - trace(H G.T G) - 1, where the trace counts the terms that the cell sees

    b over its standard error is taken to be Student's t, with dof / f degrees of freedom.
    """
    seen = np.isfinite(values).astype(float)
    count = seen.sum(0)
    y = np.nan_to_num(values)
    total = (y**2).sum(0)
    size = terms.shape[1]
    inner = unpacked(seen.T @ packed(terms[:, :, None] * terms[:, None]), size)  # G.T G
    inverse = np.linalg.inv(inner + _UNSEEN * np.eye(size))  # H, (cells, size, size)
    for _ in range(2):  # the second round removes what that ridge leaves of a large mean
        y = y - seen * (terms @ np.einsum("ijk,ki->ji", inverse, terms.T @ y))

    products = (terms[:, :, None] * x[:, None]).reshape(len(x), -1)
    on_terms = (seen.T @ products).reshape(len(count), size, -1)  # G.T x, (cells, size, modes)
    s_xx = seen.T @ x**2 - (on_terms * (inverse @ on_terms)).sum(1)
    s_yy = (y**2).sum(0)
    s_xy = y.T @ x
    dof = count - traces(inverse, inner).round() - 1

    y_varies = s_yy > _ROUNDING**2 * total  # y is rounded before it is squared
    x_varies = s_xx > _ROUNDING * len(x)  # S_xx is a difference of squares
    is_known = ((dof >= _FEWEST_DOF) & y_varies)[:, None] & x_varies
    s_xx = np.where(is_known, s_xx, np.nan)

    slope = s_xy / s_xx
    s_ee = np.maximum(s_yy[:, None] - slope * s_xy, np.finfo(float).eps * s_yy[:, None])
    effective_dof = np.maximum(dof[:, None] / _variance_inflation(y, seen, x, lags), 1)
    error = np.sqrt(s_ee / s_xx / effective_dof)
    correlation = np.clip(s_xy / np.sqrt(s_xx * s_yy[:, None]), -1, 1)
    p_value = 2 * stdtr(effective_dof, -np.abs(slope / error))
    return Teleconnection(slope, correlation, error, p_value)


def regressed(values: Array, factors: Array, terms: Array, lags: list[Lag]) -> Array:
    """The parts of a `Teleconnection`, (cells, 4, modes), from (rows, cells) values with gaps.

    `terms` are orthonormal, and span a constant and G. The `factors` are standardized.
    """
    out = np.empty((values.shape[1], len(Teleconnection._fields), factors.shape[1]))
    for cells in column_blocks(values) if values.size else ():
        block = values[:, cells].astype(float)
        refuse_infinities(block)
        out[cells] = np.stack(_regress_block(block, factors, terms, lags), axis=1)
    return out
