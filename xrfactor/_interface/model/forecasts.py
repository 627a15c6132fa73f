"""The model's methods that look ahead."""

from typing import Any, Unpack

import xarray as xr

from xrfactor._interface.annotations import (
    Criterion,
    Dynamics,
    ForecastOptions,
    HindcastOptions,
    Regressors,
    Seed,
    ShockCovariance,
)
from xrfactor._interface.forecasting import (
    Forecast,
    Request,
    make_forecast,
)
from xrfactor._interface.hindcasting import hindcast
from xrfactor._interface.model.base import Data, ModelBase
from xrfactor._interface.signatures import options_of


class Forecasts(ModelBase[Data]):
    """Forecasts, their errors, hindcasts and scenarios."""

    def forecast(
        self,
        steps: int = 1,
        *,
        dynamics: Dynamics = "field",
        order: int | Criterion = "bic",
        max_order: int | None = None,
        times: Any = None,
        data: Data | None = None,
        regressors: Regressors = None,
        cumulative: bool = False,
    ) -> Data:
        """Forecast the field for the time steps after the last one.

        Parameters
        ----------
        steps : int, default 1
            The number of time steps ahead.
        dynamics : {"field", "seasonal", "ar", "var"}, default "field"
            How the future follows from the past.

            - "field" regresses each cell on its own last value and on the last factors. A model
              that cannot have it, such as one from the first file format, takes "ar".
            - "seasonal" adds the time of year or of day, and a memory of 72 time steps. Use it on
              climate data that was fitted with ``seasonal`` or ``diurnal``. Its first use reads the
              fitted data again.
            - "ar" fits an autoregression to each factor, as in the paper.
            - "var" fits one vector autoregression to all the factors.
        order : int or {"bic", "aic", "hqic"}, default "bic"
            The order of the factors' autoregressions, or the criterion that chooses it.
        max_order : int, optional
            The highest order that a criterion may choose. By default 12, or less for a short
            record.
        times : array-like, optional
            Labels for the future time steps, which also set their number. By default the time axis
            is continued. If it cannot be continued, the labels are 1, 2, and so on.
        data : DataArray or Dataset, optional
            Newer data, from whose end the forecast starts. The model is not refitted. Only the last
            32 time steps or so are read. Their gaps are filled, and make the errors larger.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at the future time steps and at the last ones
            of the data.
        cumulative : bool, default False
            Sum the forecasts over the time steps. After a fit to changes, add this to the last
            level.

        Returns
        -------
        DataArray or Dataset
            The forecast, ``(time, *space)``, in the input's order of dimensions. The coordinate
            ``lead`` counts the time steps ahead.

        See Also
        --------
        forecast_error : Its standard error.
        simulate : Random scenarios around it.
        hindcast : Forecasts from every past time step.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> forecast = model.forecast(3)
        >>> forecast.dims, forecast.lead.values
        (('time', 'lat', 'lon'), array([1, 2, 3]))
        """
        request = Request(
            steps=steps,
            dynamics=dynamics,
            order=order,
            max_order=max_order,
            times=times,
            data=data,
            regressors=regressors,
            cumulative=cumulative,
        )
        return make_forecast(self._state, request).field()

    @options_of(forecast)
    def _forecast(
        self, steps: int, *, covariance: ShockCovariance | None = "fitted", **options: Any
    ) -> Forecast:
        request = Request(steps, **options, covariance=covariance, training=self._fitted_data)
        return make_forecast(self._state, request)

    @options_of(forecast)
    def forecast_error(
        self,
        steps: int = 1,
        *,
        covariance: ShockCovariance | None = None,
        **options: Unpack[ForecastOptions],
    ) -> Data:
        """Compute the standard error of `forecast`.

        It includes the future shocks, the noise, and the error of a fitted trend, cycle and slopes.
        The dynamics "field" and "seasonal" also include the error of their own coefficients. After
        a fit with ``seasonal`` or ``diurnal``, it is larger in the parts of the cycle in which a
        cell varies more.

        Parameters
        ----------
        steps : int, default 1
            The number of time steps ahead.
        covariance : {"fitted", "recent"}, optional
            The covariance of the future shocks. "recent" is a blend: 20% is the fitted one, and 80%
            is that of the last 60 one-step errors in the data. It is the default if that blend
            gives clearly better errors on the fitted data, as where shocks come in storms.
        **options
            The options of `forecast`.

        Returns
        -------
        DataArray or Dataset
            The standard errors, ``(time, *space)``. A 90% interval is the forecast plus or minus
            1.645 times this.

        See Also
        --------
        forecast : The forecast itself.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.forecast_error(3).sel(lat=0, lon=0).values.round(2)
        array([1.42, 1.58, 1.66])
        """
        return self._forecast(steps, covariance=covariance, **options).error()

    @options_of(forecast)
    def forecast_factors(self, steps: int = 1, **options: Unpack[ForecastOptions]) -> xr.DataArray:
        """Forecast the factors.

        Parameters
        ----------
        steps : int, default 1
            The number of time steps ahead.
        **options
            The options of `forecast`.

        Returns
        -------
        DataArray
            The factors behind `forecast`, ``(time, mode)``.

        See Also
        --------
        forecast : The forecast of the whole field.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.forecast_factors(5).shape
        (5, 3)
        """
        return self._forecast(steps, **options).factors()

    @options_of(forecast, without=("times", "data"))
    def hindcast(
        self, data: Data | None = None, steps: int = 1, **options: Unpack[HindcastOptions]
    ) -> Data:
        """Forecast from every time step of the data, without refitting the model.

        Each forecast is what `forecast` would give if the data ended at that time step. For honest
        scores, keep only the forecasts that start after the fitted period.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            Values on the model's grid. By default, the data that was fitted.
        steps : int, default 1
            The number of time steps ahead.
        **options
            The options of `forecast`.

        Returns
        -------
        DataArray or Dataset
            The forecasts, ``(init, lead, *space)``. ``init`` is the last time step that was used,
            and the coordinate ``valid_time(init, lead)`` is the one that is forecast. The result is
            lazy if `data` is, and above 2 GiB.

        See Also
        --------
        forecast : Forecast from the last time step only.
        FactorAccessor.backtest : Refit the model for each forecast.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data[:150].factor.fit(3)
        >>> dict(model.hindcast(data[150:], steps=2).sizes)
        {'init': 50, 'lead': 2, 'lat': 4, 'lon': 6}
        """
        request = Request(
            steps, times=None, data=self._given_or_fitted_data(data, "hindcast"), **options
        )
        return hindcast(self._state, request, is_fitted_data=data is None)

    @options_of(forecast)
    def simulate(
        self,
        steps: int = 1,
        n_paths: int = 100,
        seed: Seed = 0,
        *,
        covariance: ShockCovariance | None = None,
        tails: float | None = None,
        **options: Unpack[ForecastOptions],
    ) -> Data:
        """Draw random scenarios of the future.

        Their mean is `forecast`, and their standard deviation is `forecast_error`. Their noise is
        correlated between cells as the noise model says.

        Parameters
        ----------
        steps : int, default 1
            The number of time steps ahead.
        n_paths : int, default 100
            The number of scenarios.
        seed : int, Generator or None, default 0
            Seeds the random numbers. With None, each call gives other ones.
        covariance : {"fitted", "recent"}, optional
            The covariance of the future shocks. "recent" is a blend: 20% is the fitted one, and 80%
            is that of the last 60 one-step errors in the data. It is the default if that blend
            gives clearly better errors on the fitted data, as where shocks come in storms.
        tails : float, optional
            The degrees of freedom of Student's t, above 2. Each scenario is then multiplied by one
            random number, which makes the tails heavier and keeps the variance. By default the
            scenarios are Gaussian.
        **options
            The options of `forecast`.

        Returns
        -------
        DataArray or Dataset
            The scenarios, ``(path, time, *space)``.

        See Also
        --------
        forecast : Their mean.
        risk : The risk of positions, without sampling.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> dict(model.simulate(5, n_paths=10).sizes)
        {'path': 10, 'time': 5, 'lat': 4, 'lon': 6}
        """
        return self._forecast(steps, covariance=covariance, **options).paths(n_paths, seed, tails)
