"""The model's methods on the risk of positions."""

from typing import Any, Literal, Unpack

import xarray as xr

from xrfactor._interface.annotations import (
    MarketDynamics,
    RiskBacktestOptions,
    RiskOptions,
    ShockCovariance,
    Tails,
)
from xrfactor._interface.forecasting import (
    NOT_FOR_MARKETS,
    Request,
)
from xrfactor._interface.model.base import Data, ModelBase
from xrfactor._interface.model.forecasts import Forecasts
from xrfactor._interface.risk import risk
from xrfactor._interface.risk_backtest import backtest_risk
from xrfactor._interface.signatures import options_of


class Risks(ModelBase[Data]):
    """The value at risk, and its backtest."""

    @options_of(Forecasts.forecast, only=("order", "max_order", "regressors"))
    def risk(
        self,
        positions: Data,
        steps: int = 1,
        level: float = 0.99,
        data: Data | None = None,
        *,
        covariance: ShockCovariance = "recent",
        tails: Tails = 5,
        dynamics: MarketDynamics = "ar",
        by: Literal["mode", "cell"] = "mode",
        **options: Unpack[RiskOptions],
    ) -> xr.Dataset:
        """Compute the value at risk and the expected shortfall of positions.

        The model must be of changes or returns. The profit is ``(positions * field).sum()``, summed
        over the next time steps. Its standard deviation is exact: `simulate` with the same options
        approaches it as the number of paths grows.

        Parameters
        ----------
        positions : DataArray or Dataset
            The profit from a unit change in each cell. Any other dimension holds separate books. In
            cells that the fit never saw, positions must be 0 or NaN.
        steps : int, default 1
            The number of time steps for which the positions are held.
        level : float, default 0.99
            The probability that the loss stays within the value at risk.
        data : DataArray or Dataset, optional
            The latest data. By default, the data that was fitted. Give a few more than 60 time
            steps, or about 1,100 for historical tails.
        covariance : {"recent", "fitted"}, default "recent"
            The covariance of the future shocks. "recent" is a blend: 20% is the fitted one, and 80%
            is that of the last 60 one-step errors.
        tails : float, "historical" or None, default 5
            The shape of the losses' distribution. A number is the degrees of freedom of Student's
            t, and None is Gaussian. Both are symmetric. "historical" takes each book's last 1,000
            profits, each divided by the standard deviation that the model predicted for it. Use it
            where losses are skewed, as for short volatility.
        dynamics : {"ar", "var", "field"}, default "ar"
            How the future follows from the past, as in `forecast`.
        by : {"mode", "cell"}, default "mode"
            Whether ``contribution`` splits the variance among the modes or among the cells.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at the time steps of the data. Their future is
            unknown, and adds to the risk. A regressor with only two values, such as the marker of a
            planned event, is taken as known and needs its future values too.
        **options
            ``order`` and ``max_order``, as in `forecast`.

        Returns
        -------
        Dataset
            ``std``, ``value_at_risk`` and ``expected_shortfall`` for each book. The last two are
            positive for losses. The expected shortfall is the mean loss beyond the value at risk.
            ``contribution(source)`` splits the variance among the modes and the noise. With
            ``by="cell"`` it is ``(*space)``, and a Dataset gives ``<variable>_contribution``.

        See Also
        --------
        backtest_risk : Check these limits against past profits.
        simulate : Scenarios, for positions that are not linear.

        Examples
        --------
        >>> import xarray as xr
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> risk = model.risk(xr.ones_like(model.mean))
        >>> round(risk["std"].item(), 1), round(risk.value_at_risk.item(), 1)
        (6.2, 12.8)
        """
        request = self._risk_request(
            steps, data, dynamics=dynamics, covariance=covariance, **options
        )
        return risk(self._state, positions, request, level, tails, by)

    def _risk_request(self, steps: int, data: Data | None, **options: Any) -> Request:
        if options["dynamics"] == "seasonal":
            raise ValueError(NOT_FOR_MARKETS)
        return Request(
            steps, times=None, data=data, cumulative=True, training=self._fitted_data, **options
        )

    @options_of(risk, without=("by",))
    def backtest_risk(
        self,
        positions: Data,
        data: Data | None = None,
        steps: int = 1,
        level: float = 0.99,
        **options: Unpack[RiskBacktestOptions],
    ) -> xr.Dataset:
        """Compare the value at risk at each past time step with the profit that followed.

        Each limit is what `risk` would give if the data ended just before that profit. The model is
        not refitted. For honest scores, keep only the time steps after the fitted period.

        Parameters
        ----------
        positions : DataArray or Dataset
            The positions, as in `risk`. They are the same at every time step.
        data : DataArray or Dataset, optional
            By default, the data that was fitted. Its first 61 time steps only start the backtest,
            and are not scored.
        steps : int, default 1
            The number of time steps for which the positions are held.
        level : float, default 0.99
            The probability that the loss stays within the value at risk.
        **options
            The options of `risk`, except ``by``.

        Returns
        -------
        Dataset
            ``profit``, ``value_at_risk``, ``expected_shortfall`` and ``breach`` lie along time, at
            the last time step of each profit. Each book has a ``breach_rate`` and two p-values. A
            small ``coverage_p_value`` (Kupiec) says that breaches are too many or too few. A small
            ``independence_p_value`` (Christoffersen) says that they come in clusters. The tests use
            only profits that do not overlap.

        See Also
        --------
        risk : Today's limits.
        plot_risk : Draw the result.

        Examples
        --------
        >>> import xarray as xr
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> result = model.backtest_risk(xr.ones_like(model.mean), level=0.9)
        >>> round(result.breach_rate.item(), 2)
        0.14
        """
        tails = options.pop("tails")
        request = self._risk_request(
            steps, self._given_or_fitted_data(data, "backtest_risk"), **options
        )
        return backtest_risk(self._state, positions, request, level, tails)
