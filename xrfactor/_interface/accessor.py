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
    """The methods of ``data.factor``, on DataArrays and Datasets.

    Importing xrfactor registers this accessor.

    See Also
    --------
    fit : The same fit as a function, which type checkers can follow.

    Examples
    --------
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> data.factor.fit(3).n_factors
    3
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data: Any = data

    @_fit_options
    def fit(
        self, n_factors: NFactors = DEFAULT_RULE, **options: Unpack[FitOptions]
    ) -> FactorModel[Any]:
        # It has no docstring of its own, and so shows that of `fit`.
        return fit(self._data, n_factors, **options)

    @_fit_options
    def loadings(self, n_factors: NFactors = DEFAULT_RULE, **options: Unpack[FitOptions]) -> Any:
        """Fit a model, and return only its loadings.

        Parameters
        ----------
        n_factors : int, float, str, tuple or dict, default "ratio"
            The number of factors, or a way to choose it, as in `xrfactor.fit`.
        **options
            The options of `xrfactor.fit`.

        Returns
        -------
        DataArray or Dataset
            The loadings, ``(mode, *space)``.

        See Also
        --------
        fit : Keep the whole model.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data.factor.loadings(2).dims
        ('mode', 'lat', 'lon')
        """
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
        """Fit a model, and return only its precision matrix.

        Parameters
        ----------
        n_factors : int, float, str, tuple or dict, default "ratio"
            The number of factors, or a way to choose it, as in `xrfactor.fit`.
        variable, variable_2 : hashable, optional
            For a Dataset, the two variables whose block of the matrix to return. `variable_2`
            defaults to `variable`.
        **options
            The options of `xrfactor.fit`.

        Returns
        -------
        DataArray
            The inverse of the covariance, ``(*space, *space_2)``. It is a dask array above 256 MiB.

        See Also
        --------
        FactorModel.precision : The same from a fitted model.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data.factor.precision(3).dims
        ('lat', 'lon', 'lat_2', 'lon_2')
        """
        if options.get("noise") is None:  # within the fit, so that lazy data is read once
            options["noise"] = "auto"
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
        """Compute the sample autocovariances between all pairs of cells.

        Each entry is a mean over the pairs of time steps in which both cells have a value. The call
        reads the data once, for its means.

        Parameters
        ----------
        lags : int or sequence of int, default 5
            The largest lag, counting from 1, or a list of the lags, which may include 0.
        variable, variable_2 : hashable, optional
            For a Dataset, the two variables whose block of the matrix to return. `variable_2`
            defaults to `variable`.
        **options
            ``dim``, ``member_dim`` and ``pairing``, as in `xrfactor.fit`.

        Returns
        -------
        DataArray
            The autocovariances, ``(lag, *space, *space_2)``. The first cell is taken at the later
            time. It is a dask array for dask input, and above 256 MiB.

        See Also
        --------
        whiteness_test : Test whether they differ from zero.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data.factor.autocovariance([0, 1]).dims
        ('lag', 'lat', 'lon', 'lat_2', 'lon_2')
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
        """Test whether the data is white noise, as the residuals of a good model are.

        Parameters
        ----------
        lags : int or sequence of int, default 5
            The largest lag to test, or a list of the lags.
        n_flips : int, default 999
            The number of random samples under the null hypothesis. Each flips the signs of some
            time steps. The smallest possible p-value is ``1 / (n_flips + 1)``.
        seed : int, Generator or None, default 0
            Seeds the random numbers. With None, each call gives other ones.
        **options
            ``dim``, ``weights``, ``standardize``, ``member_dim`` and ``pairing``, as in
            `xrfactor.fit`.

        Returns
        -------
        Dataset
            The scalars ``statistic`` and ``p_value``. A small p-value shows autocorrelation.

        See Also
        --------
        FactorModel.residuals : What the factors leave.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> print(data.factor.whiteness_test().p_value.item() < 0.01)
        True
        >>> print(model.residuals().factor.whiteness_test().p_value.item() < 0.01)
        False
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
            "climatology",
            "damped",
        ),
        stride: int = 1,
        **options: Unpack[BacktestOptions],
    ) -> xr.Dataset:
        """Fit a model to each rolling window, and score its forecast against what came next.

        Each window has its own trend, cycle and slopes on the regressors. A regressor that is
        constant in a window gets no slope there. The regressors' future values are taken as known.
        All methods are scored on the same values.

        Parameters
        ----------
        window : int, default 100
            The number of time steps in each window.
        n_factors : int, float, str, tuple or dict, default 1
            The number of factors, as in `xrfactor.fit`. A rule chooses again in each window.
        horizon : int or sequence of int, default 1
            How many time steps after its end each window is scored. A forecast across missing time
            steps is not scored. A sequence adds the dimension ``horizon`` after ``method``.
        methods : str or sequence of str
            The forecasts to compare. By default, "autocov", "pca", "persistence", "zero",
            "climatology" and "damped".

            - "autocov", "pca" and "refined" are factor models.
            - "persistence" repeats the window's last value.
            - "zero" forecasts 0, which means no change if the data is differenced.
            - "climatology" is the window's mean, with its trend, cycle and regressors.
            - "anomaly_persistence" adds the last anomaly to the climatology.
            - "damped" adds an AR(1) forecast of each cell's anomaly to the climatology.
        stride : int, default 1
            Score only one window in so many, starting with the first. On monthly data, a stride
            that would score only some calendar months is refused.
        **options
            The options of `xrfactor.fit` except ``method``, and ``dynamics``, ``order`` and
            ``max_order`` as in `FactorModel.forecast`.

        Returns
        -------
        Dataset
            The scores, dated by the time step that was forecast.

            - ``rmse(method, time)`` counts all cells alike, in the data's units.
            - ``scaled_rmse(method, time)`` is weighted and standardized as the fit is. Use it on a
              globe and for a Dataset.
            - ``cell_rmse(method, *space)`` is over time. A Dataset gives ``<variable>_cell_rmse``.
            - ``n_factors(method, time)`` and ``eigenvalues(method, time, component)`` describe each
              window's fit. Methods that are not factor models have 0 factors.

            Select a method with ``.sel(model="pca")`` or ``.sel({"method": "pca"})``, because
            ``method=`` is a keyword of ``sel`` itself.

        See Also
        --------
        plot_backtest : Draw the result.
        FactorModel.hindcast : Forecast from every time step without refitting.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> result = data.factor.backtest(100, 3, methods=["autocov", "persistence"], stride=10)
        >>> result.rmse.mean("time").values.round(2)
        array([1.5 , 1.94])
        """
        dynamics = parse_dynamics(
            options.pop("dynamics"), options.pop("order"), options.pop("max_order")
        )
        # Each window puts its own method in the place of this one.
        problem = pose(self._data, n_factors, method="autocov", **options)
        return run_backtest(problem, window, horizon, methods, stride, dynamics)
