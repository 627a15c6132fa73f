"""The model's methods on the risk of positions."""

from typing import Literal, Unpack

import xarray as xr

from xrfactor._interface.annotations import Regressors, RiskBacktestOptions, ShockCovariance, Tails
from xrfactor._interface.model.base import Data, ModelBase
from xrfactor._interface.risk import parse_terms, risk
from xrfactor._interface.risk_backtest import backtest_risk
from xrfactor._interface.signatures import options_of


class Risks(ModelBase[Data]):
    """The value at risk, and its backtest."""

    def risk(
        self,
        positions: Data,
        steps: int = 1,
        level: float = 0.99,
        data: Data | None = None,
        *,
        covariance: ShockCovariance = "recent",
        tails: Tails = "historical",
        by: Literal["mode", "cell"] = "mode",
        regressors: Regressors = None,
    ) -> xr.Dataset:
        """Compute the value at risk and the expected shortfall of positions.

        The model must be of changes or returns. The profit is ``(positions * field).sum()``, summed
        over the next time steps. Its spread and its tails come from the profits that the same
        positions would have made in the past.

        Parameters
        ----------
        positions : DataArray or Dataset
            The profit from a unit change in each cell. Any other dimension holds separate books. In
            cells that the fit never saw, positions must be 0 or NaN. Positions along time are those
            held at the end of each time step, and each gets the limit that was known then.
        steps : int, default 1
            The number of time steps for which the positions are held.
        level : float, default 0.99
            The probability that the loss stays within the value at risk, from 0.5 up.
        data : DataArray or Dataset, optional
            The latest data. By default, the data that was fitted. Give 1,100 time steps or more,
            if you have them.
        covariance : {"recent", "fitted"}, default "recent"
            Where the variance comes from. "recent" is a blend: 80% is that of the last 60 profits,
            and 20% is the long-run one. "fitted" takes the model's `covariance` alone.
        tails : "historical", float or None, default "historical"
            The shape of the losses' distribution. "historical" takes each book's last 1,000
            profits, each divided by the standard deviation that was expected of it. A short history
            is blended with Student's t. A number is the degrees of freedom of Student's t, and None
            is Gaussian. Both are symmetric, and too thin for short volatility.
        by : {"mode", "cell"}, default "mode"
            Whether ``contribution`` splits the variance among the modes or among the cells.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at the time steps of the data. Their future is
            unknown, and adds to the risk. A regressor with only two values, such as the marker of a
            planned event, is taken as known and needs its future values too.

        Returns
        -------
        Dataset
            ``expected_profit``, ``std``, ``value_at_risk`` and ``expected_shortfall`` for each
            book. The last two are positive for losses, and have the expected profit subtracted. The
            expected shortfall is the mean loss beyond the value at risk. The coordinate
            ``valid_time`` is the last time step of the profit.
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
        (7.9, 20.7)
        """
        terms = parse_terms(steps, level, covariance, tails)
        history = self._fitted_data() if data is None else data
        return risk(self._state, positions, history, regressors, terms, by)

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
        not refitted. The rate and the tests count only the time steps that the fit has not seen, if
        the data has any.

        Parameters
        ----------
        positions : DataArray or Dataset
            The positions, as in `risk`. If they lie along time, those of each time step make the
            profit of the time steps after it.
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
            ``profit``, ``breach`` and the figures of `risk` lie along time, at the last time step
            of each profit. ``breach`` is 1 or 0, and NaN where the profit is not scored. Each book
            has a ``breach_rate`` and two p-values. A small ``coverage_p_value`` says that breaches
            are too many or too few. A small ``independence_p_value`` says that they come in
            clusters.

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
        0.09
        """
        terms = parse_terms(steps, level, options["covariance"], options["tails"])
        history = self._given_or_fitted_data(data, "backtest_risk")
        return backtest_risk(self._state, positions, history, options["regressors"], terms)
