"""A fitted model as plain arrays.

    data[t] = mean + the regression's part + patterns @ factors[t] + noise

The estimator works on (data - mean) * scale, in which the patterns are the orthonormal loadings A.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.gap_means import GapMeans
from xrfactor._covariance.protocol import Covariance
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.deferred import Deferred, made
from xrfactor._statistics.design import Regression
from xrfactor._statistics.estimator import PerAxis
from xrfactor._statistics.forecast.arx import Arx, ArxEstimator
from xrfactor._statistics.forecast.origin import Start
from xrfactor._statistics.forecast.seasonal_arx import SeasonalArx
from xrfactor._statistics.projection import Projector, factor_covariance
from xrfactor._statistics.residuals import Correlations
from xrfactor._statistics.spread import Spread, SpreadEstimator

# The residuals' mean squared correlation, in models saved without it; on the cautious side.
_ASSUMED_SQUARED_CORRELATION = 0.1


class Rotation(NamedTuple):
    """How the modes were rotated."""

    scaled: bool = False
    power: float = 1.0
    by: str = "varimax"  # or "persistence"

    @property
    def name(self) -> str:
        if self.by == "persistence":
            return "rotated by persistence"
        kind = "varimax" if self.power == 1 else f"promax {self.power:g}"
        return f"scaled {kind}" if self.scaled else kind


class RecordErrors(NamedTuple):
    """What each cell's gaps add to the error of its baseline. See `coefficient_errors.py`."""

    covariances: Array  # (cells, pairs): of its mean and orthonormal slopes, packed
    counted: Array  # (cells,): the variance that the model's covariance already holds for it


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays over cells are NaN on masked cells in `mean` and the covariance's diagonal only."""

    mean: Array  # (cells,)
    scale: Array  # (cells,); 0 on cells that took no part
    loadings: Array  # (cells, modes)
    patterns: Array  # the loadings in the data's units
    factors: Array  # (rows, modes); NaN in blank rows
    counts: tuple[int, ...]  # modes found by each stage
    eigenvalues: Array
    total_variance: float  # the trace of S(0), with the variance that filled values lack
    noise_variance: Array
    noise_groups: Array
    noise: str
    covariance_part: Covariance | Deferred[Covariance] | None  # None where only means are forecast
    timeline: Timeline
    solver: str
    passes: int
    residual: float  # the iterative solver's
    n_filled: int
    rotated: Rotation | None = None
    rotation: Array | None = None  # from the factors that `arx` knows to these
    start: Start = field(default_factory=Start)
    has_storms: bool = False  # whether errors follow the latest shocks, which `start` then gives
    arx: ArxEstimator | Arx | None = None
    seasonal_part: SeasonalArx | Deferred[SeasonalArx] | None = None  # if a cycle was removed
    residual_correlations: Correlations | None = None
    regression: Regression | None = None
    per_axis: PerAxis | None = None
    standard_cross: Array | None = None  # (cells, modes): cov(y, x) / std(y)
    record_errors: RecordErrors | None = None
    std: Array | None = None  # (cells,): that std(y)
    next_eigenvalue: float | None = None  # a rough one, where `eigenvalues` end with the modes
    spread: SpreadEstimator | Spread = field(default_factory=Spread)

    @property
    def covariance(self) -> Covariance:
        return made(self.covariance_part)

    def for_tasks(self, *, fills_gaps: bool) -> "Estimate":
        """Enough for a task that forecasts means. The deferred parts would bring the data along."""
        covariance = self.covariance if fills_gaps else None
        return replace(self, covariance_part=covariance, seasonal_part=None)

    @cached_property
    def valid(self) -> Array:
        return np.isfinite(self.mean)

    @property
    def slopes(self) -> Array:
        """(cells, terms): on the trend, the cycle and the regressors."""
        return self.regression.slopes if self.regression else np.empty((len(self.mean), 0))

    @property
    def factor_variance(self) -> Array:
        """sum w x**2 / sum w, (modes,)."""
        weights = self.timeline.row_weights
        return weights @ np.nan_to_num(self.factors) ** 2 / weights.sum()

    @cached_property
    def variance(self) -> Array:
        """Each cell's variance about its baseline. The first file format has only its parts."""
        if self.std is None:
            return self.noise_variance + self.patterns**2 @ self.factor_variance
        return self.std**2

    @property
    def shares(self) -> Array:
        """var(x) / trace S(0), (modes,)."""
        return self.factor_variance / self.total_variance

    @property
    def stages(self) -> Array:
        """The stage, from 1, that found each mode."""
        return np.repeat(np.arange(1, len(self.counts) + 1), self.counts)

    @property
    def strength(self) -> Array:
        """Delta such that a factor's variance is p**(1 - delta) times the mean noise variance."""
        active = self.scale != 0
        noise = np.mean((self.noise_variance * self.scale**2)[active])
        growth = np.log(self.factor_variance / noise) / np.log(max(active.sum(), 2))
        return np.clip(1 - growth, 0, 1)

    @property
    def factor_weights(self) -> Array:
        """The factors are the anomalies times these."""
        return self._duals * self.scale[:, None]

    @property
    def _duals(self) -> Array:
        """A inv(A.T A), which is A unless a rotation has left it oblique."""
        if self.rotated in (None, Rotation()):
            return self.loadings
        return self.loadings @ np.linalg.inv(self.loadings.T @ self.loadings)

    @property
    def correlations(self) -> Array | None:
        """cov(y, x) / (std(y) std(x)), (cells, modes); NaN on constant cells."""
        if self.standard_cross is None:
            return None
        found = np.clip(self.standard_cross / np.sqrt(self.factor_variance), -1, 1)
        return np.where(self.standard_cross.any(1, keepdims=True), found, np.nan)

    @property
    def regression_maps(self) -> Array | None:
        """cov(y, x) / std(x), (cells, modes): the slope of y on the standardized factor."""
        if self.standard_cross is None or self.std is None:
            return None
        return self.standard_cross * self.std[:, None] / np.sqrt(self.factor_variance)

    @property
    def left_variance(self) -> Array:
        """noise * (1 - |a|**2): less its part along the loadings, which the factors hold."""
        return self.noise_variance * np.maximum(1 - (self.loadings * self._duals).sum(1), 0)

    @property
    def unrotate(self) -> Array:
        """The factors times this are those before any rotation."""
        return (
            np.eye(self.loadings.shape[1])
            if self.rotation is None
            else np.linalg.inv(self.rotation)
        )

    @property
    def unrotated_factors(self) -> Array:
        """(rows, modes), with zeros in blank rows."""
        return np.nan_to_num(self.factors) @ self.unrotate

    @property
    def unrotated_patterns(self) -> Array:
        return self.patterns @ np.linalg.inv(self.unrotate).T

    @property
    def factor_autocorrelation(self) -> float:
        """The lag-1 autocorrelation, pooled over the factors by variance; 0 if there are none.

        It is sum_j rho[j] var(x[j]) / sum_j var(x[j]).
        """
        timeline = self.timeline
        factors = self.unrotated_factors * timeline.root_weights[:, None]
        squares = (factors**2).sum(0)
        return float(timeline.autocorrelations(factors) @ squares / (squares.sum() or 1))

    @property
    def noise_autocorrelation(self) -> float:
        """The residuals' mean one at lag 1; 0 where it is not known."""
        found = self.residual_correlations
        return float(np.nan_to_num(found.between_steps)) if found else 0.0

    @property
    def projector(self) -> Projector:
        covariance = factor_covariance(self.factors, self.timeline)
        arx = self.arx
        return Projector(
            weights=self.factor_weights,
            patterns=self.patterns,
            noise=self.noise_variance,
            valid=self.valid,
            covariance=covariance,
            squared_correlation=arx.squared_correlation if arx else _ASSUMED_SQUARED_CORRELATION,
        )

    @cached_property
    def residual_noise(self) -> ResidualNoise:
        return ResidualNoise(self.covariance, self.factor_weights)

    @cached_property
    def gap_means(self) -> GapMeans:
        return GapMeans(self.covariance)
