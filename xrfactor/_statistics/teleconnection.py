"""Regress each cell y of another field on each factor x alone, over the steps that the cell has.

The model's trend, cycle and regressors G are removed from both, so the slope is b = S_xy / S_xx, of
the sums of their products that G leaves. For independent steps var(b) would be S_ee / (dof S_xx).
Autocorrelation multiplies that by (Bartlett 1946)

    f = 1 + 2 sum_k rho[k] A[k] / A[0],        A[k] = sum x[t] x[t + k],

where rho is the cell's autocorrelation. A[k] counts only pairs of one member that the cell has, so
holes and gaps lower it. f is the larger of two estimates. One takes rho[k] as measured, which finds
long memories. The other takes rho[1]**k less its bias, which is steadier on short records.

Where x and y both vary more in one season, var(b) grows by another factor

    h = mean(w e**2) / (mean(w) mean(e**2)),        e = y - b x,

for the factor's variance w through the cycles. A cell that has a cycle which the factors lack gets
that cycle among its G.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from xrfactor._common import Array
from xrfactor._linalg.dense import orthonormal, packed, traces, unpacked
from xrfactor._linalg.pairs import Lag, Timeline
from xrfactor._passes.blocks import column_blocks, refuse_infinities
from xrfactor._statistics.forecast.arx import without_bias
from xrfactor._statistics.left_in import FOR_A_CYCLE, Suspect

_FADED = 0.1  # a factor's autocorrelation, beyond which further lags add little
_FADED_LAGS = 2  # in a row, at least: a wave of four steps has no autocorrelation at every other
_FADED_SHARE = 0.5  # of the lags before; a longer wave lingers near zero for longer
_LONGEST_LAG = 200  # steps; each takes a pass over the values
_SHARE_OF_RECORD = 0.1  # that a lag may reach; longer ones are measured too badly
_LARGEST_RHO = 0.99  # keeps rho**k fading
_UNSEEN = 1e-9  # of a term's sum of squares: steps that hold less say nothing of its slope
_ROUNDING = 1e-12  # a relative error that rounding may cause; less is no variation
_LEAST_SPREAD = 0.05  # of a factor's variance, in its calmest season; a fitted curve may dip lower
_FEWEST_DOF = 3  # with fewer, a slope says nothing


class Teleconnection(NamedTuple):
    """Slopes and tests, each (cells, modes); NaN where a cell is constant or has few values."""

    slope: Any
    correlation: Any
    standard_error: Any
    p_value: Any


class Drivers(NamedTuple):
    """What all cells are regressed on. Each array has a row for each member and step."""

    factors: Array  # x, standardized
    terms: Array  # orthonormal; they span a constant and G
    cycles: list[Suspect]  # that a cell may have beside those; orthonormal to them
    spread: Array  # w, shaped like the factors
    lags: list[Lag]


def lags_that_matter(timeline: Timeline, factors: Array) -> list[Lag]:
    """The lags up to where all standardized `factors`, (rows, modes), have forgotten their past.

    A filtered series only passes through zero, so it must stay faded for a while.
    """
    across_holes = Timeline(timeline.ticks, timeline.present, bridge_holes=True)
    longest = min(_LONGEST_LAG, _SHARE_OF_RECORD * (np.ptp(timeline.ticks) + 1))
    lags = []
    needed = 1
    for k in range(1, max(int(longest), 1) + 1):
        lags.append(lag := across_holes.lag(k))
        if not len(lag) or np.abs(lag.autocovariances(factors)).max(initial=0) >= _FADED:
            needed = k + 1
        elif k >= (1 + _FADED_SHARE) * (needed - 1) + _FADED_LAGS:
            break
    return lags[:needed]


def seasonal_spread(factors: Array, present: Array, cycles: list[Array]) -> Array:
    """w: the squares of the factors, (rows, modes), smoothed by the waves of these cycles."""
    basis = orthonormal(np.column_stack([np.ones(len(factors)), *cycles]) * present[:, None])
    return np.maximum(basis @ (basis.T @ factors**2), _LEAST_SPREAD)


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


def _seasonal_inflation(y: Array, seen: Array, x: Array, slope: Array, spread: Array) -> Array:
    """h, (cells, modes). It is 1 where the residuals are only rounding."""
    squares = y**2
    floor = _ROUNDING * squares.sum(0)[:, None] + np.finfo(float).tiny

    def weighted(w: Array) -> Array:
        """The sum of w e**2, over the mean of w."""
        total = squares.T @ w - 2 * slope * (y.T @ (w * x)) + slope**2 * (seen.T @ (w * x**2))
        return np.maximum(total * seen.sum(0)[:, None] / np.maximum(seen.T @ w, _ROUNDING), floor)

    return weighted(spread) / weighted(np.ones_like(spread))


def _regress_block(values: Array, drivers: Drivers, terms: Array) -> Teleconnection:
    """Regress values (rows, cells) on the factors x, beside G = `terms`, (rows, size).

    With the sums over a cell's own steps, and H = inv(G.T G):

        y    <- y - G H G.T y
        S_xx =  x.T x - (G.T x).T H (G.T x)
        S_ee =  S_yy - b S_xy
        dof  =  steps - trace(H G.T G) - 1, where the trace counts the terms that the cell sees

    b over its standard error is taken to be Student's t, with dof / (f h) degrees of freedom.
    """
    x = drivers.factors
    is_seen = np.isfinite(values)
    y = np.where(is_seen, values, 0)
    # Cells that have the same steps share all the sums without y.
    seen = (is_seen[:, :1] if (is_seen == is_seen[:, :1]).all() else is_seen).astype(float)
    count = seen.sum(0)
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
    by_season = _seasonal_inflation(y, seen, x, slope, drivers.spread)
    inflation = np.maximum(by_season * _variance_inflation(y, seen, x, drivers.lags), 1)
    effective_dof = np.maximum(dof[:, None] / inflation, 1)
    error = np.sqrt(s_ee / s_xx / effective_dof)
    correlation = np.clip(s_xy / np.sqrt(s_xx * s_yy[:, None]), -1, 1)
    p_value = 2 * stdtr(effective_dof, -np.abs(slope / error))
    return Teleconnection(slope, correlation, error, p_value)


def _have_cycles(values: Array, drivers: Drivers) -> Array:
    """Whether each cell has one of the cycles, by the rule of `left_in.py`.

    With y less G, the cycle's k orthonormal waves W explain E = |W.T y|**2, scaled up for the gaps.
    White noise would give k S_yy / n. Over m cycles, the cycle counts if

        m (E - k S_yy / n) > FOR_A_CYCLE (S_yy - E).
    """
    found = np.zeros(values.shape[1], bool)
    if not drivers.cycles:
        return found
    seen = np.isfinite(values)
    count = np.maximum(seen.sum(0), 1)
    y = np.where(seen, values, 0)
    y -= seen * (y.sum(0) / count)
    y -= seen * (drivers.terms @ (drivers.terms.T @ y))
    squares = np.einsum("ij,ij->j", y, y)
    n_rows = drivers.terms.any(1).sum()
    for waves, n_cycles in drivers.cycles:
        part = ((waves.T @ y) ** 2).sum(0) * n_rows / count
        chance = squares * waves.shape[1] / count
        n_seen = (n_cycles or 0) * count / n_rows
        found |= n_seen * (part - chance) > FOR_A_CYCLE * np.maximum(squares - part, 0)
    return found


def regressed(values: Array, drivers: Drivers) -> Array:
    """The parts of a `Teleconnection`, (cells, 4, modes), from (rows, cells) values with gaps."""
    out = np.full((values.shape[1], len(Teleconnection._fields), drivers.factors.shape[1]), np.nan)
    with_cycles = np.hstack([drivers.terms, *(each.terms for each in drivers.cycles)])
    for cells in column_blocks(values) if values.size else ():
        block = values[:, cells].astype(float)
        refuse_infinities(block)
        has_cycle = _have_cycles(block, drivers)
        has_none = ~has_cycle & np.isfinite(block).any(0)
        for chosen, terms in ((has_none, drivers.terms), (has_cycle, with_cycles)):
            if chosen.any():
                own = block if chosen.all() else block[:, chosen]
                out[cells][chosen] = np.stack(_regress_block(own, drivers, terms), axis=1)
    return out
