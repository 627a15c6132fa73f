"""The ``.factor`` accessor. It holds only its object; ordinary functions do the work."""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import xarray as xr

from xrfactor._interface import diagnostics
from xrfactor._interface.annotations import (
    BacktestOptions,
    Benchmark,
    FitOptions,
    Method,
    NFactors,
    TimeOptions,
    WhitenessOptions,
)
from xrfactor._interface.backtesting import run_backtest
from xrfactor._interface.fitting import DEFAULT_RULE, fit
from xrfactor._interface.model import FactorModel
from xrfactor._interface.signatures import options_of
from xrfactor._labels.options import parse_dynamics
from xrfactor._labels.problem import pose
from xrfactor._statistics.whiteness import N_FLIPS

_fit_options = options_of(fit)
_TIME = ("dim", "member_dim", "pairing")
_time_options = options_of(fit, _TIME)
_test_options = options_of(fit, (*_TIME, "weights", "standardize", "seed"))
_window_options = options_of(fit, without=["method"])
_dynamics_options = options_of(FactorModel.forecast, ("dynamics", "order", "max_order"))


@xr.register_dataarray_accessor("factor")
@xr.register_dataset_accessor("factor")
class FactorAccessor:
    """What ``data.factor`` offers, on DataArrays and Datasets."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data: Any = data

    @_fit_options
    def fit(
        self, n_factors: NFactors = DEFAULT_RULE, **options: Unpack[FitOptions]
    ) -> FactorModel[Any]:
        """Fit the factor model. `xrfactor.fit` describes the options."""
        return fit(self._data, n_factors, **options)

    @_fit_options
    def loadings(self, n_factors: NFactors = DEFAULT_RULE, **options: Unpack[FitOptions]) -> Any:
        """Fit with these options, and return the loadings."""
        return self.fit(n_factors, **options).loadings

    @_fit_options
    def precision(
        self,
        n_factors: NFactors = DEFAULT_RULE,
        *,
        variable: Hashable | None = None,
        variable_2: Hashable | None = None,
        **options: Unpack[FitOptions],
    ) -> xr.DataArray:
        """Fit with these options, and return the precision matrix.

        `variable` and `variable_2` choose the block for a Dataset.
        """
        return self.fit(n_factors, **options).precision(variable, variable_2)

    @_time_options
    def autocovariance(
        self,
        lags: int | Sequence[int] = 5,
        *,
        variable: Hashable | None = None,
        variable_2: Hashable | None = None,
        **options: Unpack[TimeOptions],
    ) -> xr.DataArray:
        """The sample autocovariances, ``(lag, *space, *space_2)``.

        The first cell is taken at the later time. Each entry is a mean over the pairs in which
        both cells have a value. The call reads the data once for its means; the result is a dask
        array on dask input or above 256 MiB.

        Parameters
        ----------
        lags : int or sequence of int
            The largest lag, counting from 1, or the lags themselves, which may include 0.
        variable, variable_2 : hashable, optional
            For a Dataset, the pair of variables.
        dim, member_dim, pairing : optional
            As in `xrfactor.fit`.
        """
        return diagnostics.autocovariance(self._data, lags, variable, variable_2, **options)

    @_test_options
    def whiteness_test(
        self,
        lags: int | Sequence[int] = 5,
        *,
        n_flips: int = N_FLIPS,
        **options: Unpack[WhitenessOptions],
    ) -> xr.Dataset:
        """Test that the data is white noise, as a model's residuals should be.

        Parameters
        ----------
        lags, dim, weights, standardize, member_dim, pairing : optional
            As in `xrfactor.fit`.
        n_flips : int
            How many random sign flips of the time steps make up the null distribution. The
            smallest p-value is ``1 / (n_flips + 1)``.
        seed : int
            Seeds the flips.

        Returns
        -------
        Dataset
            The scalars ``statistic`` and ``p_value``. A small p-value means autocorrelation.
        """
        return diagnostics.whiteness_test(self._data, lags, n_flips, **options)

    @_window_options
    @_dynamics_options
    def backtest(
        self,
        window: int = 100,
        n_factors: NFactors = 1,
        *,
        horizon: int | Sequence[int] = 1,
        methods: Method | Benchmark | Sequence[Method | Benchmark] = (
            "autocov",
            "pca",
            "persistence",
            "zero",
        ),
        stride: int = 1,
        **options: Unpack[BacktestOptions],
    ) -> xr.Dataset:
        """Refit on each rolling window, and score its forecast against what came next.

        Parameters
        ----------
        window : int
            The number of time steps in each window.
        n_factors : int, float, str, tuple or dict
            As in `xrfactor.fit`. A rule chooses anew in each window.
        horizon : int or sequence of int
            How many steps after its end each window is scored. Targets beyond a hole are skipped.
            A sequence adds the dimension ``horizon`` after ``method``.
        methods : str or sequence of str
            Any of "autocov", "pca" and "refined", and the benchmarks "persistence" (the window's
            last value), "zero" (no change, for differenced data), "climatology" (the window's
            mean, with its trend, cycle and regressors), "anomaly_persistence" (that, and the last
            anomaly) and "damped" (that, and an AR(1) in each cell). All are scored on the same
            values.
        stride : int
            Score every so many windows, from the first.
        dynamics, order, max_order : optional
            As in `FactorModel.forecast`.
        **options
            As in `xrfactor.fit`, but for ``method``. Each window has its own trend, cycle and
            slopes, but none on a regressor that is constant in it. The regressors at the targets
            are taken as known.

        Returns
        -------
        Dataset
            ``rmse(method, time)``, unweighted over the cells and dated by the step that was
            forecast, and each window's ``n_factors(method, time)`` and
            ``eigenvalues(method, time, component)``. The benchmarks have 0 factors.
            ``scaled_rmse(method, time)`` is of the errors times each window's weights, and over
            its standard deviations under ``standardize``: use it on a globe and for a Dataset.
            ``cell_rmse(method, *space)`` is over the targets; a Dataset gives
            ``<variable>_cell_rmse``. Select a method with ``.sel(model="pca")`` or
            ``.sel({"method": "pca"})``: ``method=`` is a keyword of ``sel`` itself.
        """
        dynamics = parse_dynamics(
            options.pop("dynamics"), options.pop("order"), options.pop("max_order")
        )
        # Each window puts its own method in the place of this one.
        problem = pose(self._data, n_factors, method="autocov", **options)
        return run_backtest(problem, window, horizon, methods, stride, dynamics)
