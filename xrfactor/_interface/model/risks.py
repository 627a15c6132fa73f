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
        """The risk of the profit ``(positions * field).sum()``, summed over the next steps.

        It is for a model of changes or returns. The standard deviation is exact: that of `simulate`
        with the same options approaches it as the number of paths grows. Unlike there, regressors
        are not taken as known, and add their own risk, unless they have only two values.

        Parameters
        ----------
        positions : DataArray or Dataset
            The profit from a unit change in each cell. Other dimensions hold separate books. On
            masked cells they must be 0 or NaN.
        steps : int
            How many steps the positions are held.
        level : float
            The probability that the loss stays within the value at risk.
        data : DataArray or Dataset, optional
            The latest steps: 60 and a few more, or about 1,100 for historical tails. By default
            the training data.
        tails : float, "historical" or None
            "historical" takes each book's tails from its last 1,000 profits, each divided by the
            standard deviation that the model gave before it. Use it where losses are skewed, as
            for short volatility. A number is the degrees of freedom of Student's t, and None is
            Gaussian. Both are symmetric.
        by : {"mode", "cell"}
            How ``contribution`` splits the variance.
        covariance, dynamics, **options
            As in `simulate`.

        Returns
        -------
        Dataset
            ``std``, and as positive losses ``value_at_risk`` and ``expected_shortfall``, which is
            the mean loss beyond it. ``contribution`` splits the variance along ``source``, among
            the modes and the noise, or over space. There, a fit to a Dataset gives
            ``<variable>_contribution``.
        """
        request = self._risk_request(
            steps, data, dynamics=dynamics, covariance=covariance, **options
        )
        return risk(self._state, positions, request, level, tails, by)

    def _risk_request(self, steps: int, data: Data | None, **options: Any) -> Request:
        if options["dynamics"] == "seasonal":
            raise ValueError(NOT_FOR_MARKETS)
        return Request(
            steps, times=None, data=data, cumulative=True, training=self._training, **options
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
        """Compare the limits that `risk` gives at each step with the profits that followed.

        Each limit is that of `risk` if the data ends just before the profit's steps. The model is
        not refitted, so for honest scores keep only the steps after the fitted period.

        Parameters
        ----------
        positions : DataArray or Dataset
            As in `risk`. They are the same at every step.
        data : DataArray or Dataset, optional
            By default the training data. Its first 61 steps only start the backtest.
        steps, level, **options
            As in `risk`.

        Returns
        -------
        Dataset
            Along time, at the last step of each profit: ``profit``, ``value_at_risk``,
            ``expected_shortfall`` and ``breach``. For each book: ``breach_rate``, and the
            p-values ``coverage_p_value`` (Kupiec) and ``independence_p_value`` (Christoffersen).
            A small p-value rejects the limits. The tests use profits that do not overlap.
        """
        tails = options.pop("tails")
        request = self._risk_request(
            steps, self._given_or_fitted_data(data, "backtest_risk"), **options
        )
        return backtest_risk(self._state, positions, request, level, tails)
