"""The types of the public arguments, so that an editor or mypy can check a call.

Each option is declared, with its default and its help, by the function that uses it. The typed
dictionaries here name the options that other methods pass on to it. Tests keep the two in step.
"""

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import xarray as xr

Method: TypeAlias = Literal["autocov", "pca", "refined"]
RankRule: TypeAlias = Literal["ratio", "ic_p1", "ic_p2", "ic_p3", "test"]
NoiseName: TypeAlias = Literal["grouped", "pooled", "diagonal", "correlated", "local", "auto"]
Missing: TypeAlias = Literal["impute", "drop", "raise"]
Pairing: TypeAlias = Literal["unbroken", "calendar", "position"]
Solver: TypeAlias = Literal["auto", "covariance", "gram", "iterative"]
Dynamics: TypeAlias = Literal["ar", "var", "field", "seasonal"]
Criterion: TypeAlias = Literal["bic", "aic", "hqic"]
ShockCovariance: TypeAlias = Literal["fitted", "recent"]
Benchmark: TypeAlias = Literal[
    "persistence", "zero", "climatology", "anomaly_persistence", "damped"
]

Labelled: TypeAlias = xr.DataArray | xr.Dataset
NFactors: TypeAlias = (
    int | float | RankRule | Sequence[int | float | RankRule] | Mapping[Any, int | Literal["ratio"]]
)
NoiseChoice: TypeAlias = NoiseName | int | Labelled | None
Weights: TypeAlias = Literal["coslat"] | Labelled | None
Halflife: TypeAlias = float | str | timedelta | np.timedelta64 | None
Regressors: TypeAlias = Labelled | None
Tails: TypeAlias = float | Literal["historical"] | None
Seed: TypeAlias = int | np.random.Generator | None


class TimeOptions(TypedDict, total=False):
    """The options of `fit` that say how the time axis is read."""

    dim: Hashable | None
    member_dim: Hashable | None
    pairing: Pairing


class WhitenessOptions(TimeOptions, total=False):
    """The options of `fit` that `whiteness_test` takes."""

    weights: Weights
    standardize: bool
    seed: Seed


class WindowOptions(WhitenessOptions, total=False):
    """The options of `fit`, except for the method."""

    lags: int | Sequence[int]
    noise: NoiseChoice
    trend: int
    seasonal: bool | int
    diurnal: bool | int
    regressors: Regressors
    halflife: Halflife
    robust: bool
    max_factors: int | None
    missing: Missing
    solver: Solver
    progress: bool | None
    cache: bool | None


class FitOptions(WindowOptions, total=False):
    """All the options of `fit`."""

    method: Method


class OrderOptions(TypedDict, total=False):
    """The options of `forecast` that set the order of the autoregressions."""

    order: int | Criterion
    max_order: int | None


class BacktestOptions(WindowOptions, OrderOptions, total=False):
    """The options of `fit` and of `forecast` that `backtest` takes."""

    dynamics: Dynamics


class RiskBacktestOptions(TypedDict, total=False):
    """The options of `risk` that `backtest_risk` takes."""

    covariance: ShockCovariance
    tails: Tails
    regressors: Regressors


class HindcastOptions(OrderOptions, total=False):
    """The options of `forecast` that `hindcast` takes."""

    regressors: Regressors
    dynamics: Dynamics
    cumulative: bool


class ForecastOptions(HindcastOptions, total=False):
    """All the options of `forecast`."""

    times: Any
    data: Labelled | None
