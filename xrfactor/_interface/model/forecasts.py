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
        dynamics: Dynamics = "ar",
        order: int | Criterion = "bic",
        max_order: int | None = None,
        times: Any = None,
        data: Data | None = None,
        regressors: Regressors = None,
        cumulative: bool = False,
    ) -> Data:
        """Forecast the field for the steps after the last.

        Parameters
        ----------
        steps : int
            How many steps ahead.
        dynamics : {"ar", "var", "field", "seasonal"}
            An autoregression for each factor, as in the paper, or one for all jointly. "field"
            regresses each cell on its own last value too: use it on real fields and on levels.
            "seasonal" adds the time of year, or of day, and a memory of 72 steps: use it on
            climate data that was fitted with `seasonal` or `diurnal`. Its first use reads the
            fitted data once more.
        order : int or {"bic", "aic", "hqic"}
            The factors' order, or the criterion that chooses it from 0 to `max_order`.
        max_order : int, optional
            By default 12, or less for a short series.
        times : array-like, optional
            Labels for the steps, which also set their number. By default the time axis is
            continued, or labelled 1, 2, ... where it cannot be.
        data : DataArray or Dataset, optional
            Start from the end of this, with the fitted parameters. Only its last 32 steps or so
            are read. Gaps in them, as in a partly published step, widen the errors.
        regressors : DataArray or Dataset, optional
            Their values at the future steps, and at the last steps of `data`.
        cumulative : bool
            The running sum over the steps. After a fit to changes, add it to the last level.

        Returns
        -------
        DataArray or Dataset
            Laid out as the input, with a ``lead`` coordinate along time.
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
        return make_forecast(self._state_for(request), request).field()

    @options_of(forecast)
    def _forecast(
        self, steps: int, *, covariance: ShockCovariance = "fitted", **options: Any
    ) -> Forecast:
        request = Request(steps, **options, covariance=covariance, training=self._training)
        return make_forecast(self._state_for(request), request)

    @options_of(forecast)
    def forecast_error(
        self,
        steps: int = 1,
        *,
        covariance: ShockCovariance = "fitted",
        **options: Unpack[ForecastOptions],
    ) -> Data:
        """The standard error of `forecast`, with the same arguments.

        It counts the innovations, the noise, and the error of a fitted trend, cycle and slopes.
        Only "field" and "seasonal" add the error of the dynamics themselves. With `seasonal` or
        `diurnal` it follows each cell's spread through the cycle.

        Parameters
        ----------
        covariance : {"fitted", "recent"}
            With "recent", the shocks to come are a fifth like the fitted ones, and otherwise like
            the last 60 of `data`, or of the training data.
        """
        return self._forecast(steps, covariance=covariance, **options).error()

    @options_of(forecast)
    def forecast_factors(self, steps: int = 1, **options: Unpack[ForecastOptions]) -> xr.DataArray:
        """The factors behind `forecast`, ``(time, mode)``, with the same arguments."""
        return self._forecast(steps, **options).factors()

    @options_of(forecast, without=("times", "data"))
    def hindcast(
        self, data: Data | None = None, steps: int = 1, **options: Unpack[HindcastOptions]
    ) -> Data:
        """Forecasts from every step of `data`, or of the training data, with the fitted parameters.

        Each is what `forecast` gives if the data ends there. The result is lazy on lazy input and
        above 2 GiB.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            For honest scores, keep only the forecasts that start after the fitted period.
        steps : int
            How many steps ahead.
        **options
            As in `forecast`.

        Returns
        -------
        DataArray or Dataset
            ``(init, lead, *space)``. ``init`` is the last step used, and the coordinate
            ``valid_time(init, lead)`` the step that is forecast.
        """
        request = Request(
            steps, times=None, data=self._given_or_fitted_data(data, "hindcast"), **options
        )
        return hindcast(self._state_for(request), request)

    @options_of(forecast)
    def simulate(
        self,
        steps: int = 1,
        n_paths: int = 100,
        seed: Seed = 0,
        *,
        covariance: ShockCovariance = "fitted",
        tails: float | None = None,
        **options: Unpack[ForecastOptions],
    ) -> Data:
        """Scenarios, ``(path, time, *space)``.

        Their mean is `forecast` and their spread `forecast_error`. Their noise is correlated
        between cells as the noise model says.

        Parameters
        ----------
        steps : int
            How many steps ahead.
        n_paths : int
            The number of scenarios.
        seed : int
            Seeds them.
        covariance : {"fitted", "recent"}
            As in `forecast_error`.
        tails : float, optional
            The degrees of freedom of Student's t, above 2. Each path gets one random scale, which
            keeps the spread. By default the paths are Gaussian.
        **options
            As in `forecast`.
        """
        return self._forecast(steps, covariance=covariance, **options).paths(n_paths, seed, tails)
