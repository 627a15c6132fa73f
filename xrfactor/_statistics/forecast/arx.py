"""Each cell's ARX(1) fit: a regression on its own last value and on the last factors.

    y[t] = phi y[t - 1] + b @ x[t - 1] + u[t]

phi is the cell's `persistence`, and b its `factor_slopes`. phi is shrunk to its pooled value over
all cells, and b to zero by a ridge. Both penalties are chosen by forecasting a sample of the cells.
The innovation u[t] = c @ v[t] + its own part, where v are the innovations of the factors' VAR(1)
and c is the cell's `response`. All of it follows from the sums that a fit's last pass gathers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import root_of, scaled_inverse
from xrfactor._linalg.lag_one import (
    CellSums,
    FactorSums,
    LagOneSums,
    completed,
    factor_sums,
    residual_sums,
    residual_sums_of,
)
from xrfactor._linalg.pairs import Lag, Timeline, effective_sample_size, time_blocks
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.products import LagOneProducts
from xrfactor._passes.gather import load_cells
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.residuals import regression_slopes

# Times each factor's sum of squares: from no slopes at all, by half decades, to nearly free ones.
_RIDGES = (np.inf, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.001)
_SHRINKAGES = (1, 0.75, 0.5, 0.25, 0)  # of phi; a last candidate makes every cell a random walk
_FOLDS = 10  # the later five are each forecast from their past, which is half the record or more
_PAIRS_PER_FACTOR = 5  # with fewer, the least ridge rises steeply
_PRIOR_PAIRS = 3  # the pooled phi always counts as much as so many of a cell's own pairs
_NEARLY = 1.005  # of the best squared error: a random walk this good marks levels that wander
_CLEAR_GAIN = 1.03  # by which slopes must then lower the squared error, as they are often spurious
_LEAST_VARIANCE = 1e-3  # of the innovation's: no cell follows the factors' shocks exactly
_LEAST_OF_NOISE = 0.5  # of the cell's noise variance, if that is the lower floor
_SAMPLED_VALUES = 2**18  # 2 MiB, which the first pass carries along at no cost
_FEWEST_SAMPLED = 16  # cells, so that no single one chooses the penalties
_MOST_SAMPLED = 128  # cells; they choose only two numbers
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no grid


@dataclass(frozen=True, eq=False)
class Arx:
    """The fitted regressions, and what else forecasts need to know of the residuals."""

    persistence: Array  # phi, (cells,)
    factor_slopes: Array  # b, (cells, modes)
    response: Array  # c, (cells, modes)
    variance: Array  # of the innovation's own part, (cells,)
    inflation: float  # of variances, for the coefficients that were fitted
    change_variance: float  # the mean of |y[t] - y[t - 1]|**2 in the scaled space
    squared_correlation: float  # the residuals' mean one, between cells
    missed: Array | None = None  # (cells, modes): a root of the part of `variance` that cells share

    @property
    def solved(self) -> "Arx":
        return self

    def n_slopes(self, timeline: Timeline, n_regressors: int) -> float:
        """How many free slopes b is worth under its ridge, by undoing `with_shocks`' inflation."""
        n = effective_sample_size(timeline.lag_one_pairs.weight)
        return max(n * (self.inflation - 1) / (self.inflation + 1) - 1 - n_regressors, 0)


def largest_root(timeline: Timeline) -> float:
    """1 - 1 / (2 n): a record of n pairs cannot tell a root nearer to 1 from this one."""
    return 1 - 0.5 / max(effective_sample_size(timeline.lag_one_pairs.weight), 1)


def without_bias(rho: Array, n: float, degree: int = 0) -> Array:
    """rho + (1 + 3 rho + q (1 + rho)) / n, for n steps less a trend of degree q.

    The first part is the bias of a lag-1 autocorrelation about a mean (Kendall 1954). Each power of
    time is as slow as the mean, and is taken to add the mean's own share of that.
    """
    return rho + (1 + 3 * rho + degree * (1 + rho)) / n


def var_one(sums: FactorSums) -> Array:
    """F, (modes, modes), in the least-squares fit x[t] = F x[t - 1] + v[t]."""
    return sums.later_on_earlier @ scaled_inverse(sums.earlier)


class _Candidates(NamedTuple):
    """The regressions under some ridges. Given phi, b = of_later - phi of_earlier."""

    persistence: Array  # (candidates, ridges, cells): for each shrinkage, and for the random walk
    of_later: Array  # (ridges, cells, modes): the ridge regression of y[t] on x[t - 1]
    of_earlier: Array  # the same of y[t - 1]

    def factor_slopes(self, phi: Array) -> Array:
        return self.of_later - phi[..., None] * self.of_earlier


def _ridge_inverses(inner: Array, ridges: Array) -> Array:
    """inv(S + diag(ridges * diag S)), (ridges, modes, modes), which is 0 for an infinite ridge.

    Scaled by d = ((1 + ridge) diag S)**-0.5 on both sides, that matrix has a unit diagonal.
    """
    d = ((1 + ridges) * np.where(inner.diagonal() > 0, inner.diagonal(), np.inf)) ** -0.5
    outer = d[:, :, None] * d[:, None]
    return np.linalg.inv(np.where(np.eye(len(inner)), 1, inner * outer)) * outer


def _candidates(
    sums: LagOneSums, cell_weights: Array, ridges: Array, n_effective: float, limit: float
) -> _Candidates:
    """phi is the slope of y[t] on y[t - 1] once both are freed of x[t - 1], within +-limit."""
    y = sums.cells
    inverses = _ridge_inverses(sums.factors.earlier, ridges)
    of_later = y.later_on_earlier @ inverses
    of_earlier = y.earlier_on_earlier @ inverses
    cross = y.later_times_earlier - (of_later * y.earlier_on_earlier).sum(-1)
    squares = np.maximum(y.earlier_squares - (of_earlier * y.earlier_on_earlier).sum(-1), 0)
    total = squares @ cell_weights
    pooled = (cross @ cell_weights / np.where(total > 0, total, 1))[:, None]
    own = np.divide(cross, squares, out=pooled + 0 * cross, where=squares > 0)
    own = np.clip(own, -1, 1)  # or a wild slope from a few pairs would outweigh the prior
    shrinkage = np.maximum(_SHRINKAGES, min(_PRIOR_PAIRS / n_effective, 1))[:, None, None]
    prior_weight = shrinkage * sums.weight_sum
    data_weight = (1 - shrinkage) * sums.observed
    phi = np.clip((prior_weight * pooled + data_weight * own) / (prior_weight + data_weight), -1, 1)
    with_random_walk = np.concatenate([without_bias(phi, n_effective), np.ones((1, *own.shape))])
    return _Candidates(np.clip(with_random_walk, -limit, limit), of_later, of_earlier)


def _squared_errors(sums: LagOneSums, phi: Array, slopes: Array) -> Array:
    """sum w (y[t] - phi y[t - 1] - b @ x[t - 1])**2, for phi (..., cells) and b (..., cells, r)."""
    y = sums.cells
    on_factors = y.later_on_earlier - phi[..., None] * y.earlier_on_earlier
    squares = y.later_squares - 2 * phi * y.later_times_earlier + phi**2 * y.earlier_squares
    return squares + (slopes * (slopes @ sums.factors.earlier - 2 * on_factors)).sum(-1)


def _innovation_on_shocks(sums: LagOneSums, phi: Array) -> tuple[Array, Array]:
    """sum w u[t] v[t], (cells, modes), and sum w v[t] v[t].T. Neither depends on b."""
    y = sums.cells
    x = sums.factors
    transition = var_one(x)
    on_earlier = y.later_on_earlier - phi[:, None] * y.earlier_on_earlier
    on_later = y.later_on_later - phi[:, None] * y.earlier_on_later
    # The long form keeps the products of v exact where F comes from a pseudo-inverse.
    shared = transition @ x.later_on_earlier.T
    shocks = x.later - shared - shared.T + transition @ x.earlier @ transition.T
    return on_later - on_earlier @ transition.T, shocks


def _missed(
    sums: LagOneSums, phi: Array, slopes: Array, own_squares: Array, varies: Array
) -> Array:
    """A root of sum w m m.T for m = (b by least squares - b) @ x[t - 1].

    The ridge leaves m in each cell's own innovation, but it is as smooth as the factors.
    """
    y = sums.cells
    inner = sums.factors.earlier
    on_earlier = y.later_on_earlier - phi[:, None] * y.earlier_on_earlier
    root = (on_earlier @ scaled_inverse(inner) - slopes) @ root_of(inner) * varies[:, None]
    squares = np.maximum((root**2).sum(1), np.finfo(float).tiny)
    return root * np.sqrt(np.minimum(own_squares, squares) / squares)[:, None]


class _Shocks(NamedTuple):
    """What the regressions leave. The first four are as in `Arx`."""

    response: Array
    variance: Array
    inflation: float
    missed: Array
    covariance: Array  # of v, inflated


def with_shocks(
    sums: LagOneSums,
    phi: Array,
    slopes: Array,
    noise: Array,
    varies: Array,
    n_modes: int,
    n_effective: float,
    dof_used: float,
) -> _Shocks:
    """Variances are inflated by (n + k) / (n - k), for k coefficients from n pairs.

    The first `n_modes` of the series in the `sums` are the factors, which alone have shocks.
    """
    cross, shocks = _innovation_on_shocks(sums, phi)
    cross = cross[:, :n_modes]
    shocks = shocks[:n_modes, :n_modes]
    response = cross @ scaled_inverse(shocks) * varies[:, None]
    squares = np.maximum(_squared_errors(sums, phi, slopes), 0)
    # On a smooth curve the noise is smaller still, and a floor above it would break hedges.
    least = np.minimum(_LEAST_VARIANCE * squares, _LEAST_OF_NOISE * noise * sums.weight_sum)
    own_squares = np.maximum(squares - (response * cross).sum(1), least)
    inflation = (n_effective + dof_used) / max(n_effective - dof_used, 1)
    to_variance = inflation / sums.weight_sum
    return _Shocks(
        response=response,
        variance=np.where(varies, own_squares * to_variance, noise),
        inflation=inflation,
        missed=_missed(sums, phi, slopes, own_squares, varies) * np.sqrt(to_variance),
        covariance=shocks * to_variance,
    )


class _Trial(NamedTuple):
    """One fold of the sampled cells, to be forecast from its past."""

    past: LagOneSums
    held_out: LagOneSums
    n_effective: float  # of the past


class _Penalties(NamedTuple):
    ridge: float
    candidate: int  # the row of `_Candidates.persistence`


class _GappyCells(NamedTuple):
    """Cells whose sums in the last pass came from filled values, and better sums for them."""

    cells: Array
    sums: LagOneSums


@dataclass(frozen=True, eq=False)
class ArxEstimator:
    """What a fit gathered for `Arx`. The regressions wait until they are needed."""

    timeline: Timeline
    factors: Array  # zero in blank rows
    products: LagOneProducts
    cross: Array  # (cells, halves, modes): sum w y[t] x[t]
    scale: Array
    noise: Array
    varies: Array
    n_regressors: int
    sample: Array  # of the cells
    sampled: Array  # (rows, sample): centred, with their gaps
    gappy: _GappyCells | None

    @cached_property
    def _sums(self) -> LagOneSums:
        pairs = self.timeline.lag_one_pairs
        weight_sum = float(pairs.weight.sum())
        by_cell = self.products.sums()
        observed = np.full(len(self.scale), weight_sum)
        if self.gappy is not None:
            for every, own in zip(by_cell, self.gappy.sums.cells, strict=True):
                every[self.gappy.cells] = own
            observed[self.gappy.cells] = self.gappy.sums.observed
        return LagOneSums(by_cell, factor_sums(self.factors, pairs), observed, weight_sum)

    @cached_property
    def change_variance(self) -> float:
        y: CellSums = self._sums.cells
        changes = y.later_squares + y.earlier_squares - 2 * y.later_times_earlier
        return float(self.scale**2 @ changes) / max(len(self.timeline.lag_one_pairs), 1)

    @cached_property
    def _sample_slopes(self) -> Array:
        """The sampled cells' regressions on the factors of the same step."""
        weighted = self.factors * self.timeline.root_weights[:, None]
        return self.cross[self.sample].sum(1) @ scaled_inverse(weighted.T @ weighted)

    @cached_property
    def _sample_residuals(self) -> Array:
        return self.sampled - self.factors @ self._sample_slopes.T

    @cached_property
    def squared_correlation(self) -> float:
        """The mean over pairs of sampled cells, less the 1 / n that chance gives."""
        unit = np.nan_to_num(self._sample_residuals) * self.timeline.root_weights[:, None]
        unit /= np.maximum(np.linalg.norm(unit, axis=0), np.finfo(float).tiny)
        squares = (unit.T @ unit)[np.triu_indices(unit.shape[1], 1)] ** 2
        chance = 1 / effective_sample_size(self.timeline.row_weights)
        return max(float(squares.mean()) - chance, 0) if len(squares) else 0.0

    def _trials(self) -> Iterator[_Trial]:
        pairs = self.timeline.lag_one_pairs
        in_time = np.argsort(pairs.later % len(self.timeline.ticks), kind="stable")
        folds = [in_time[block] for block in time_blocks(pairs.weight[in_time], _FOLDS)]
        by_fold = []
        for fold in folds:
            own_pairs = Lag(pairs.later[fold], pairs.earlier[fold], pairs.weight[fold])
            by_fold.append(residual_sums_of(self._sample_residuals, own_pairs, self.factors))
        noise = self.noise[self.sample]
        for k in range(max(len(folds) // 2, 1), len(folds)):
            yield _Trial(
                past=completed(reduce(LagOneSums.plus, by_fold[:k]), self._sample_slopes, noise),
                held_out=completed(by_fold[k], self._sample_slopes, noise),
                n_effective=effective_sample_size(pairs.weight[np.concatenate(folds[:k])]),
            )

    def _ridges(self, common: Sequence[float], n_effective: float) -> Array:
        """Each factor's ridge, (common ones, modes). The j-th largest has at least (5 j / n)**4.

        With more cells than steps, the loadings were fitted to the held-out steps as well. That
        flatters the weak factors. The strong ones, such as a cycle, must keep their slopes.
        """
        ranks = 1 + np.argsort(np.argsort(-self._sums.factors.earlier.diagonal()))
        is_wide = np.count_nonzero(self.scale) > n_effective
        return np.maximum.outer(common, is_wide * (_PAIRS_PER_FACTOR * ranks / n_effective) ** 4)

    def _penalties(self, n_effective: float, limit: float) -> _Penalties:
        """The penalties with the least squared one-step error in the scaled space."""
        cell_weights = self.scale[self.sample] ** 2
        losses = np.zeros((len(_RIDGES), len(_SHRINKAGES) + 1))
        ridges = self._ridges(_RIDGES, n_effective)
        for past, held_out, n_past in self._trials():
            found = _candidates(past, cell_weights, ridges, n_past, limit)
            slopes = found.factor_slopes(found.persistence)
            errors = _squared_errors(held_out, found.persistence, slopes)
            losses += (errors @ (cell_weights * held_out.observed / held_out.weight_sum)).T
        *stationary, random_walk = losses[0]  # without slopes
        if random_walk < min(stationary) * _NEARLY:
            losses[1:] *= _CLEAR_GAIN
        best, candidate = divmod(int(np.argmin(losses)), losses.shape[1])
        return _Penalties(_RIDGES[best], candidate)

    @cached_property
    def solved(self) -> Arx:
        sums = self._sums
        r = self.factors.shape[1]
        if not sums.weight_sum:
            none = np.zeros((len(self.scale), r))
            return Arx(0 * self.noise, none, none, self.noise, 1.0, 0.0, self.squared_correlation)
        n_effective = effective_sample_size(self.timeline.lag_one_pairs.weight)
        limit = largest_root(self.timeline)
        ridge, candidate = self._penalties(n_effective, limit)
        ridges = self._ridges([ridge], n_effective)
        found = _candidates(sums, self.scale**2, ridges, n_effective, limit)
        phi = found.persistence[candidate, 0] * self.varies
        slopes = found.factor_slopes(phi)[0] * self.varies[:, None]
        dof_used = 1 + self.n_regressors + float((1 / (1 + ridges)).sum())
        left = with_shocks(sums, phi, slopes, self.noise, self.varies, r, n_effective, dof_used)
        return Arx(
            persistence=phi,
            factor_slopes=slopes,
            response=left.response,
            variance=left.variance,
            inflation=left.inflation,
            change_variance=self.change_variance,
            squared_correlation=self.squared_correlation,
            missed=left.missed,
        )


def evenly_spread(size: int, count: int) -> Array:
    """At most `count` places among `size`, spread evenly and ascending."""
    return np.unique((np.arange(count) * _GOLDEN % 1 * size).astype(int))


def sampled_cells(cells: Array | int, n_rows: int) -> Array:
    """Some of these cells, or of so many, on which to validate the dynamics."""
    count = int(np.clip(_SAMPLED_VALUES / n_rows, _FEWEST_SAMPLED, _MOST_SAMPLED))
    size = cells if isinstance(cells, int) else len(cells)
    places = np.arange(size) if size <= 2 * count else evenly_spread(size, count)
    return places if isinstance(cells, int) else cells[places]


def _sample(observed: Panel) -> tuple[Array, Array]:
    """The sampled cells that are active and their values; others if nearly all are masked."""
    data = observed.data
    cells = sampled_cells(data.n_cells, data.n_rows)
    cells = cells[observed.active[cells]]
    if len(cells) >= min(_FEWEST_SAMPLED / 2, observed.active.sum()):
        return cells, observed.moments.sample.of(cells)
    cells = sampled_cells(np.flatnonzero(observed.active), data.n_rows)
    return cells, load_cells(data, cells)


def arx_estimator(fitted: Fitted, noise: Array) -> ArxEstimator:
    """What a fit keeps for its forecasts, while the data is at hand."""
    panel = fitted.panel
    products = fitted.modes.products
    assert products.lag_one is not None
    factors = np.nan_to_num(fitted.factors)
    mean = panel.moments.mean
    gappy = None
    if (imputation := fitted.imputation) is not None:
        cells = imputation.cells
        slopes = regression_slopes(fitted.modes)[cells]
        pairs = fitted.timeline.lag_one_pairs
        centre = mean[cells].astype(panel.dtype)
        of_residuals = residual_sums(imputation.observed, pairs, factors, centre, slopes)
        gappy = _GappyCells(cells, completed(of_residuals, slopes, noise[cells]))
    sample, values = _sample(fitted.prepared.observed)
    return ArxEstimator(
        timeline=fitted.timeline,
        factors=factors,
        products=products.lag_one,
        cross=products.cross,
        scale=panel.scale,
        noise=noise,
        varies=fitted.prepared.observed.moments.varies,
        n_regressors=panel.data.n_regressors,
        sample=sample,
        sampled=values - mean[sample],
        gappy=gappy,
    )
