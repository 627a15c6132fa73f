"""Each cell's regression on its own last value and on the last factors.

y[t + 1] = persistence * y[t] + coupling @ x[t] + an innovation. The persistence is shrunk to that
of all the cells and the coupling to zero, by as much as forecasts a sample of the cells best.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import scaled_inverse
from xrfactor._linalg.lag_one import (
    LagOneSums,
    completed,
    paired_factors,
    residual_sums,
    residual_sums_of,
)
from xrfactor._linalg.pairs import Lag, Timeline, effective_sample_size, time_blocks
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.products import StepProducts
from xrfactor._passes.gather import load_cells
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.residuals import regression_slopes

_RIDGES = (np.inf, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.001)  # over each factor's sum of squares
_POOLINGS = (1, 0.75, 0.5, 0.25, 0)  # and last, every cell as a random walk
_FOLDS = 10  # the later half are each forecast from their past
_JOINS_PER_FACTOR = 5  # with fewer, the least ridge rises steeply
_PRIOR_JOINS = 3
_NEARLY, _CLEAR_GAIN = 1.005, 1.03  # ratios of squared errors
_LEAST_VARIANCE = 1e-3  # of the innovation's


@dataclass(frozen=True, eq=False)
class Arx:
    """The fitted regressions, and what else forecasts need to know of the residuals."""

    persistence: Array
    factor_slopes: Array  # (cells, modes)
    response: Array  # the innovation's regression on that of the factors' own first-order fit
    variance: Array  # of the rest of the innovation
    inflation: float  # of variances, for the coefficients that were fitted
    change_variance: float  # of the scaled data from step to step: the error of persistence
    squared_correlation: float  # the residuals' mean squared correlation between cells

    @property
    def solved(self) -> "Arx":
        return self


def largest_root(timeline: Timeline) -> float:
    """A record cannot tell a root nearer to 1 from this one."""
    return 1 - 0.5 / max(effective_sample_size(timeline.lag_one_pairs.weight), 1)


def first_order(inner: Array) -> tuple[Array, Array]:
    """The later factors' regression on the earlier, from their products.

    Returns T such that (earlier, later) @ T are its innovations, and the products of these.
    """
    r = len(inner) // 2
    change = np.vstack([-scaled_inverse(inner[:r, :r]) @ inner[:r, r:], np.eye(r)])
    return change, change.T @ inner @ change


def _regressions(
    sums: LagOneSums, gain: Array, ridge: float, n_effective: float, limit: float
) -> tuple[Array, Array, Array]:
    """Persistence (poolings, cells), and (u, v) such that the coupling is u - persistence * v."""
    r = len(sums.inner) // 2
    later, earlier, inner = sums.cross[:, 0, :r], sums.cross[:, 1, :r], sums.inner[:r, :r]
    inverse = (
        0 * inner if np.isinf(ridge) else scaled_inverse(inner + ridge * np.diag(inner.diagonal()))
    )
    u, v = later @ inverse, earlier @ inverse
    above = sums.own[:, 2] - (u * earlier).sum(1)
    below = np.maximum(sums.own[:, 1] - (v * earlier).sum(1), 0)
    pooled = (gain @ above) / (gain @ below or 1)
    own = np.divide(above, below, out=np.full(len(below), pooled), where=below > 0)
    pooling = np.maximum(_POOLINGS, min(_PRIOR_JOINS / n_effective, 1))[:, None]
    parameter_variance, evidence = pooling * sums.weight_sum, (1 - pooling) * sums.seen
    slopes = np.clip(
        (parameter_variance * pooled + evidence * own) / (parameter_variance + evidence), -1, 1
    )
    slopes += (1 + 3 * slopes) / n_effective  # Kendall's bias
    return np.clip(np.vstack([slopes, np.ones(len(own))]), -limit, limit), u, v


def _squared_errors(sums: LagOneSums, persistence: Array, factor_slopes: Array) -> Array:
    r = len(sums.inner) // 2
    cross = sums.cross[:, 0, :r] - persistence[..., None] * sums.cross[:, 1, :r]
    own = sums.own[:, 0] - 2 * persistence * sums.own[:, 2] + persistence**2 * sums.own[:, 1]
    return own + (factor_slopes * (factor_slopes @ sums.inner[:r, :r] - 2 * cross)).sum(-1)


@dataclass(frozen=True, eq=False)
class ArxEstimator:
    """What a fit gathered for `Arx`. The regressions wait until they are needed."""

    timeline: Timeline
    factors: Array  # zero in blank rows
    products: StepProducts
    total: Array  # (cells, 2, modes): by fold, each cell's products with the factors
    scale: Array
    noise: Array
    varies: Array
    n_regressors: int
    sample: Array  # of the cells
    sampled: Array  # (rows, sample): centred, with their gaps
    has_gaps: tuple[Array, LagOneSums] | None  # cells with gaps, and their sums

    @cached_property
    def _sums(self) -> LagOneSums:
        lag_one_pairs = self.timeline.lag_one_pairs
        weight_sum, inner = (
            float(lag_one_pairs.weight.sum()),
            paired_factors(self.factors, lag_one_pairs)[1],
        )
        cross = self.products.cross(self.timeline, self.factors, self.total.sum(1))
        sums = LagOneSums(
            self.products.own.copy(), cross, np.full(len(cross), weight_sum), inner, weight_sum
        )
        if self.has_gaps is not None:
            cells, seen = self.has_gaps
            sums.own[cells], sums.cross[cells], sums.seen[cells] = seen[:3]
        return sums

    @cached_property
    def change_variance(self) -> float:
        own = self.products.own if self.has_gaps is None else self._sums.own
        return float(self.scale**2 @ own @ [1, 1, -2]) / max(len(self.timeline.lag_one_pairs), 1)

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """The sample's slopes on the factors, and what they leave."""
        weighted = self.factors * self.timeline.root_weights[:, None]
        slopes = self.total[self.sample].sum(1) @ scaled_inverse(weighted.T @ weighted)
        return slopes, self.sampled - self.factors @ slopes.T

    @cached_property
    def squared_correlation(self) -> float:
        left = np.nan_to_num(self._residuals[1]) * self.timeline.root_weights[:, None]
        left /= np.maximum(np.linalg.norm(left, axis=0), np.finfo(float).tiny)
        squares = (left.T @ left)[np.triu_indices(left.shape[1], 1)] ** 2
        chance = 1 / effective_sample_size(self.timeline.row_weights)
        return max(float(squares.mean()) - chance, 0) if len(squares) else 0.0

    def _trials(self) -> Iterator[tuple[LagOneSums, LagOneSums, float]]:
        """The sample's sums before a stretch and in it, and the worth of the joins before it."""
        lag_one_pairs, (slopes, left) = self.timeline.lag_one_pairs, self._residuals
        order = np.argsort(lag_one_pairs.later % len(self.timeline.ticks), kind="stable")
        folds = [order[span] for span in time_blocks(lag_one_pairs.weight[order], _FOLDS)]
        parts = [
            residual_sums_of(
                left,
                Lag(lag_one_pairs.later[i], lag_one_pairs.earlier[i], lag_one_pairs.weight[i]),
                self.factors,
            )
            for i in folds
        ]
        for k in range(max(len(folds) // 2, 1), len(folds)):
            past, held = (
                completed(each, slopes, self.noise[self.sample])
                for each in (reduce(LagOneSums.plus, parts[:k]), parts[k])
            )
            yield past, held, effective_sample_size(lag_one_pairs.weight[np.concatenate(folds[:k])])

    def _penalties(self, n_effective: float, limit: float) -> tuple[float, int]:
        gain, losses = self.scale[self.sample] ** 2, np.zeros((len(_RIDGES), len(_POOLINGS) + 1))
        for past, held, known in self._trials():
            for i, ridge in enumerate(_RIDGES):
                persistence, u, v = _regressions(past, gain, ridge, known, limit)
                errors = _squared_errors(held, persistence, u - persistence[..., None] * v)
                losses[i] += errors @ (gain * held.seen / held.weight_sum)
        # Slopes on levels that wander are often spurious, so there they must gain more.
        if losses[0, -1] < losses[0, :-1].min() * _NEARLY:
            losses[1:] *= _CLEAR_GAIN
        best, pooling = divmod(int(np.argmin(losses)), losses.shape[1])
        # With more cells than steps, the loadings were fitted to the held-out steps as well.
        is_wide = np.count_nonzero(self.scale) > n_effective
        least = is_wide * (_JOINS_PER_FACTOR * self.factors.shape[1] / n_effective) ** 4
        return max(_RIDGES[best], least), pooling

    @cached_property
    def solved(self) -> Arx:
        sums, r = self._sums, self.factors.shape[1]
        if not sums.weight_sum:
            none = np.zeros((len(self.scale), r))
            return Arx(0 * self.noise, none, none, self.noise, 1.0, 0.0, self.squared_correlation)
        n_effective, limit = (
            effective_sample_size(self.timeline.lag_one_pairs.weight),
            largest_root(self.timeline),
        )
        ridge, pooling = self._penalties(n_effective, limit)
        persistence, u, v = _regressions(sums, self.scale**2, ridge, n_effective, limit)
        persistence = persistence[pooling] * self.varies
        factor_slopes = (u - persistence[:, None] * v) * self.varies[:, None]
        change, shocks = first_order(sums.inner)
        cross = (sums.cross[:, 0] - persistence[:, None] * sums.cross[:, 1]) @ change
        response = cross @ scaled_inverse(shocks) * self.varies[:, None]
        squares = np.maximum(_squared_errors(sums, persistence, factor_slopes), 0)
        rest = np.maximum(squares - (response * cross).sum(1), _LEAST_VARIANCE * squares)
        dof_used = 1 + self.n_regressors + r / (1 + ridge)
        inflation = (n_effective + dof_used) / max(n_effective - dof_used, 1)
        variance = np.where(self.varies, rest / sums.weight_sum * inflation, self.noise)
        return Arx(
            persistence,
            factor_slopes,
            response,
            variance,
            inflation,
            self.change_variance,
            self.squared_correlation,
        )


_SAMPLED_VALUES, _FEWEST_SAMPLED, _MOST_SAMPLED = 2**18, 16, 128
_GOLDEN = (5**0.5 - 1) / 2


def sampled_cells(cells: Array | int, n_rows: int) -> Array:
    """Some of these cells, or of so many, on which to validate the dynamics."""
    count = int(np.clip(_SAMPLED_VALUES / n_rows, _FEWEST_SAMPLED, _MOST_SAMPLED))
    size = cells if isinstance(cells, int) else len(cells)
    # Multiples of the golden ratio spread evenly, and fall in step with no grid.
    places = np.unique((np.arange(count) * _GOLDEN % 1 * size).astype(int))
    places = np.arange(size) if size <= 2 * count else places
    return places if isinstance(cells, int) else cells[places]


def _sample(observed: Panel) -> tuple[Array, Array]:
    """The sampled cells that count and their values; others if nearly all of them are masked."""
    data, active = observed.data, observed.active
    cells = sampled_cells(data.n_cells, data.n_rows)
    if len(cells := cells[active[cells]]) >= min(_FEWEST_SAMPLED / 2, active.sum()):
        return cells, observed.moments.sample.of(cells)
    cells = sampled_cells(np.flatnonzero(active), data.n_rows)
    return cells, load_cells(data, cells)


def arx_estimator(fitted: Fitted, noise: Array) -> ArxEstimator:
    panel, products, imputation = fitted.solver.panel, fitted.modes.products, fitted.imputation
    assert products.steps is not None
    observed = fitted.prepared.observed
    timeline = fitted.timeline
    factors, mean, has_gaps = np.nan_to_num(fitted.factors), panel.moments.mean, None
    if imputation is not None:
        cells, slopes = imputation.cells, regression_slopes(fitted.modes)[imputation.cells]
        centre = mean[cells].astype(panel.dtype)
        left = residual_sums(imputation.observed, timeline.lag_one_pairs, factors, centre, slopes)
        has_gaps = cells, completed(left, slopes, noise[cells])
    sample, values = _sample(observed)
    return ArxEstimator(
        timeline=timeline,
        factors=factors,
        products=products.steps,
        total=products.cross,
        scale=panel.scale,
        noise=noise,
        varies=observed.moments.varies,
        n_regressors=panel.data.n_regressors,
        sample=sample,
        sampled=values - mean[sample],
        has_gaps=has_gaps,
    )
