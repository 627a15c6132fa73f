"""Each cell's regression of `arx.py`, with the z of `memory.py` beside the factors.

    y[t + 1] = (phi + d @ waves[t]) y[t] + b @ x[t] + m @ z[t] + c @ v[t + 1] + its own shock

The waves are those in z, and v is what x[t] and z[t] leave of x[t + 1]. (phi, d) is shrunk to its
value over all cells, and (b, m) to zero. Both penalties are fixed: on short records, validation
chose too small a ridge. The sums take passes of their own, so that a fit does not pay for them.

A cell's own terms are o = (y[t], h[0] y[t], h[1] y[t], y[t + 1]), for the raised waves h. They are
regressed on the series s = (x, z) first (Frisch and Waugh 1933), with weighted sums over the pairs:

    B      = sum o s.T inv(sum s s.T + ridge)        (4, series)
    L      = sum o o.T - B sum s o.T                 (4, 4), to which the prior is added
    a      = inv(L[:3, :3]) L[:3, 3]                 the slopes on the first three of o
    (b, m) = B[3] - a @ B[:3]

Then d = a[1:], and phi = a[0] + (d[0] + d[1]) times what the waves were raised by.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import root_of
from xrfactor._linalg.lag_one import LagOneSums, completed, factor_sums, residual_sums
from xrfactor._linalg.pairs import Timeline, effective_sample_size
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.forecast.arx import largest_root, with_shocks
from xrfactor._statistics.forecast.memory import Clock, memory_of_record

# Times the largest factor's variance. It is the same for all factors, so that weak ones fade.
_RIDGE = 50
_COLLINEAR = 1e-10  # of the largest eigenvalue: two months a year cannot tell three slopes
_POOLED_PAIRS = 150  # the pooled (phi, d) counts as much as so many of a cell's own pairs
_RAISE = 2  # sums through gaps need weights of 0 or more, and no centred wave is below -2


@dataclass(frozen=True, eq=False)
class SeasonalArx:
    """The fitted regressions, on the factors before any rotation."""

    persistence: Array  # phi, (cells,)
    wave_slopes: Array  # d, (cells, 2)
    slopes: Array  # (b, m), (cells, 6 modes)
    shocks: Array  # c times a root of the covariance of v, (cells, modes)
    variance: Array  # of the own shock, (cells,)
    missed: Array  # (cells, modes): a root of the part of `variance` that cells share


class Regressed(NamedTuple):
    """What the regressions need of a model. Masked cells have zeros."""

    timeline: Timeline
    factors: Array  # (rows, modes), before any rotation, with zeros in blank rows
    patterns: Array  # (cells, modes)
    mean: Array
    scale: Array
    noise: Array
    varies: Array


def _ridge(timeline: Timeline, series: Array, n_modes: int) -> tuple[Array, float]:
    """inv(S + ridge), for the products S of the series (x, z), and the slopes' effective number."""
    pairs = timeline.lag_one_pairs
    inner = factor_sums(series, pairs).earlier
    variance = inner.diagonal()[:n_modes].max(initial=0) / effective_sample_size(pairs.weight)
    inverse = np.linalg.inv(inner + _RIDGE * variance * np.eye(len(inner)))
    return inverse, float(np.trace(inverse @ inner))


def effective_slopes(timeline: Timeline, series: Array, n_modes: int) -> float:
    """How many free slopes (b, m) is worth under its ridge."""
    return _ridge(timeline, series, n_modes)[1]


def _sums(data: Adjusted, model: Regressed, series: Array, share: Array | float = 1) -> LagOneSums:
    """The lag-1 sums on these series, which start with the factors. Pairs count by `share`."""
    pairs = model.timeline.lag_one_pairs
    pairs = replace(pairs, weight=pairs.weight * share)
    patterns = np.pad(model.patterns, ((0, 0), (0, series.shape[1] - model.factors.shape[1])))
    return completed(
        residual_sums(data, pairs, series, model.mean, patterns), patterns, model.noise
    )


def _own_sums(
    data: Adjusted, model: Regressed, series: Array, plain: LagOneSums, shares: Array
) -> tuple[Array, Array]:
    """The sums of o = (y[t], h[0] y[t], h[1] y[t], y[t + 1]), for `shares` h, (2, pairs).

    They are sum w o o.T, (cells, 4, 4), and sum w o series[t].T, (cells, 4, series).
    """
    by_term = [plain.cells, *(_sums(data, model, series, share).cells for share in shares)]
    inner = np.empty((len(model.mean), 4, 4))
    inner[:, 3, 3] = plain.cells.later_squares
    for i, sums in enumerate(by_term):
        inner[:, 0, i] = inner[:, i, 0] = sums.earlier_squares
        inner[:, 3, i] = inner[:, i, 3] = sums.later_times_earlier
    for i, j in ((0, 0), (0, 1), (1, 1)):
        squares = _sums(data, model, model.factors, shares[i] * shares[j]).cells.earlier_squares
        inner[:, i + 1, j + 1] = inner[:, j + 1, i + 1] = squares
    on_series = [*(sums.earlier_on_earlier for sums in by_term), plain.cells.later_on_earlier]
    return inner, np.stack(on_series, axis=1)


def _own_slopes(left: Array, scale: Array, prior_share: Array) -> Array:
    """a, (cells, 3), from L: the products of o that the series leave, (cells, 4, 4).

    The prior is the pooled products, at the cell's own size, times its `prior_share`.
    """
    pooled = np.tensordot(scale**2, left, 1)
    size = np.maximum(left[:, 3, 3], 0) / max(pooled[3, 3], np.finfo(float).tiny)
    total = left + (prior_share * size)[:, None, None] * pooled
    inverse = np.linalg.pinv(total[:, :3, :3], _COLLINEAR, hermitian=True)
    return (inverse @ total[:, :3, 3:])[..., 0]


def seasonal_arx(data: Adjusted, model: Regressed, phases: Array) -> SeasonalArx:
    """Fit the regressions in six passes over the anomalies `data`. `phases` are the steps'."""
    timeline = model.timeline
    pairs = timeline.lag_one_pairs
    r = model.factors.shape[1]
    series = np.hstack([model.factors, memory_of_record(timeline, model.factors, phases)])
    sums = _sums(data, model, series)
    waves = Clock.of(timeline, phases).waves(phases[pairs.earlier % len(phases)])
    own, on_series = _own_sums(data, model, series, sums, waves + _RAISE)

    n_effective = effective_sample_size(pairs.weight)
    inverse, n_slopes = _ridge(timeline, series, r)
    of_own = on_series @ inverse  # B
    n_seen = np.maximum(n_effective * sums.observed / sums.weight_sum, 1)
    found = _own_slopes(
        own - of_own @ on_series.swapaxes(1, 2), model.scale, _POOLED_PAIRS / n_seen
    )
    limit = largest_root(timeline)
    phi = np.clip(found[:, 0] + _RAISE * found[:, 1:].sum(1), -limit, limit) * model.varies
    # Within this amplitude, a cell's own memory fades over each cycle.
    largest = np.maximum(np.abs(phi), 1 - np.abs(phi)) * model.varies
    amplitude = np.maximum(np.hypot(*found[:, 1:].T), np.finfo(float).tiny)
    wave_slopes = found[:, 1:] * (np.minimum(largest, amplitude) / amplitude)[:, None]
    found = np.column_stack([phi - _RAISE * wave_slopes.sum(1), wave_slopes])
    slopes = (of_own[:, 3] - np.einsum("ij,ijk->ik", found, of_own[:, :3])) * model.varies[:, None]

    # The shocks are those of the regression without d, and so a little too large.
    steady = (of_own[:, 3] - phi[:, None] * of_own[:, 0]) * model.varies[:, None]
    dof_used = 1 + data.n_regressors + n_slopes
    left = with_shocks(sums, phi, steady, model.noise, model.varies, r, n_effective, dof_used)
    scaled = left.missed * model.scale[:, None]
    strongest = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1][:, :r]
    shocks = left.response @ root_of(left.covariance)
    return SeasonalArx(phi, wave_slopes, slopes, shocks, left.variance, left.missed @ strongest)
