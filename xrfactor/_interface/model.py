"""The fitted model's public face. The work is done in the modules it calls."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from xrfactor._arguments import flag, is_integer
from xrfactor._covariance.entries import CellMatrix
from xrfactor._interface import applying, display, filling
from xrfactor._interface.forecasting import (
    NOT_FOR_MARKETS,
    Forecast,
    Request,
    make_forecast,
    requested_dynamics,
)
from xrfactor._interface.hindcasting import hindcast
from xrfactor._interface.plots.model import ModelPlots
from xrfactor._interface.regressing import regress
from xrfactor._interface.resampling import bootstrap_intervals
from xrfactor._interface.risk import risk
from xrfactor._interface.risk_backtest import backtest_risk
from xrfactor._interface.seasonal_dynamics import with_seasonal_dynamics
from xrfactor._interface.signatures import options_of
from xrfactor._interface.training import CHANGED, fingerprint
from xrfactor._labels.coords import described, units_product
from xrfactor._labels.ingest import arrays_in_memory, bare_arrays
from xrfactor._labels.options import parse_modes, parse_rotation
from xrfactor._labels.state import State, counting
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._statistics.rotation import flip, rotate
from xrfactor._storage import remote, schema
from xrfactor._warnings import DataWarning, warn

Data = TypeVar("Data", xr.DataArray, xr.Dataset)
Regressors: TypeAlias = xr.DataArray | xr.Dataset | None


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel(Generic[Data]):
    """A fitted factor model, as returned by `fit` and `load`. It is immutable.

    It refers to the fitted data, and holds no copy. If you change that data in place, the methods
    that read it warn, and `bootstrap` refuses.

    Outputs over space are DataArrays for a fit to a DataArray, and Datasets for a fit to a
    Dataset. They are NaN on masked cells.

    A trend, cycle or regressors are removed from new data as they were in the fit, and put back
    into reconstructions and forecasts. Pass ``regressors=`` at times that the fit did not see.
    """

    _state: State
    _data: Any = None  # the caller's object, not a copy; a loaded model has none
    _source: Source | None = None
    _fingerprint: int | None = None  # of that data, when it was fitted

    @property
    def n_factors(self) -> int:
        """The number of factors, over all steps."""
        return self._state.n_factors

    @property
    def mean(self) -> Data:
        """The time mean, ``(*space)``."""
        return self._state.grid.label(self._state.estimate.mean, "mean", "time mean", 1)

    @property
    def coefficients(self) -> Data:
        """Each cell's slopes on the trend, the cycle and your series, ``(regressor, *space)``.

        The trend is in powers of the time from the record's middle: in years for dates, and
        otherwise in the coordinate's units or in steps. A month's coefficient is its departure
        from `mean`. Harmonics start on the first of January, and daily ones at midnight.
        """
        return self._state.coefficients()

    @property
    def loadings(self) -> Data:
        """``(mode, *space)``, orthonormal in the weighted, standardized space.

        In each mode the loading of largest magnitude is positive, unless you `flip` it.
        """
        return self._state.by_mode(self._state.estimate.loadings, "loadings", "loadings", 0)

    @property
    def patterns(self) -> Data:
        """The loadings in the data's units: ``xr.dot(factors, patterns)`` is the fitted anomaly."""
        state = self._state
        return state.by_mode(state.estimate.patterns, "patterns", "patterns", state.pattern_power)

    def axis_loadings(self, dim: Hashable) -> xr.DataArray:
        """The orthonormal curves along one axis, ``(mode, dim)``, after a fit with a dict.

        Each of the model's modes is a product of one curve from each axis. The coordinates
        ``<dim>_mode`` on its ``mode`` say which.
        """
        return self._state.axis_loadings(dim)

    @property
    def correlations(self) -> Data:
        """Each cell's correlation with each factor, ``(mode, *space)``; NaN on constant cells."""
        return self._state.correlations()

    @property
    def regression_maps(self) -> Data:
        """Each cell's slope on each factor, ``(mode, *space)``.

        It is in the cell's own units for one standard deviation of the factor, with no weights.
        """
        return self._state.regression_maps()

    @property
    def factors(self) -> xr.DataArray:
        """``(time, mode)``, or ``(member, time, mode)``; sorted by time, NaN at blank steps."""
        state = self._state
        time = self._state.time
        values = state.estimate.factors.reshape(*time.shape, self.n_factors).copy()
        return state.label_factors(values, time.dims, time.coords)

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The leading eigenvalues of the first step, ``(component)``.

        The direct solvers give at least 21 where the rank allows; the iterative solver gives
        those that converged.
        """
        state = self._state
        values = self._state.estimate.eigenvalues
        coords = counting(state.grid.name("component"), np.arange(1, len(values) + 1), "component")
        return state.series(values, coords, "eigenvalues", state.eigenvalue_attrs)

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each factor's share of the weighted, standardized variance, ``(mode)``."""
        state = self._state
        shares = self._state.estimate.shares
        attrs = described("share of variance", "1")
        return state.series(shares, state.mode_coords, "explained_variance_ratio", attrs)

    @property
    def strength(self) -> xr.DataArray:
        """The paper's index δ for each mode, from 0 (strong) to 1 (weak).

        It solves ``factor variance = p**(1 - δ) * mean noise variance``, clipped to that range.
        So it does not depend on units, and assumes that a strong factor adds about as much
        variance to a typical cell as the noise does. Modes that differ by 0.3 or more call for
        a second step.
        """
        state = self._state
        attrs = described("strength index", "1")
        return state.series(state.estimate.strength, state.mode_coords, "strength", attrs)

    @property
    def noise(self) -> str:
        """The name of the noise model, which for ``noise="auto"`` is the one chosen.

        It is "grouped" for a number of groups, and "labelled" for groups of your own.
        """
        return self._state.estimate.noise

    @property
    def noise_variance(self) -> Data:
        """Each cell's noise variance in the data's units, ``(*space)``."""
        state = self._state
        values = state.masked(state.estimate.noise_variance)
        return state.grid.label(values, "noise_variance", "noise variance", 2)

    @property
    def noise_groups(self) -> Data:
        """Each cell's noise group, ``(*space)``: your own labels, or numbers from 1.

        Constant and weightless cells join no group. They get 0, or no label.
        """
        return self._state.noise_groups()

    @property
    def n_pairs(self) -> xr.DataArray:
        """The number of pairs of time steps at each lag, ``(lag)``."""
        state = self._state
        lags = self._state.settings.lags
        counts = np.array([len(state.estimate.timeline.lag(k)) for k in lags])
        coords = counting(state.grid.name("lag"), lags, "lag in time steps")
        return state.series(counts, coords, "n_pairs", described("pairs of time steps", "1"))

    @property
    def solver(self) -> str:
        """The solver that gave the result."""
        return self._state.estimate.solver

    @property
    def n_passes(self) -> int:
        """How often the fit read each chunk of the data."""
        return self._state.estimate.passes

    @property
    def solver_residual(self) -> float:
        """The iterative solver's largest ``|L a - λ a| / λ``; 0 for the direct solvers."""
        return self._state.estimate.residual

    def _matrix(
        self, matrix: CellMatrix, variable: Any, variable_2: Any, name: str, power: int
    ) -> xr.DataArray:
        grid = self._state.grid
        first = grid.field(variable)
        second = first if variable_2 is None else grid.field(variable_2)
        attrs = described(name, units_product(first.units, second.units, power))
        values = matrix.array(first.cell_numbers, second.cell_numbers)
        return grid.label_pair(values, first, second, name, attrs)

    def covariance(
        self, variable: Hashable | None = None, variable_2: Hashable | None = None
    ) -> xr.DataArray:
        """The covariance matrix, ``(*space, *space_2)``, in the data's units.

        It is symmetric positive definite over the valid cells, and a dask array above 256 MiB.
        With `seasonal` or `diurnal` it is the average over the cycle.

        Parameters
        ----------
        variable, variable_2 : hashable, optional
            For a fit to a Dataset, the block of the joint matrix to return. `variable_2`
            defaults to `variable`.
        """
        return self._matrix(self._state.estimate.covariance, variable, variable_2, "covariance", 1)

    def precision(
        self, variable: Hashable | None = None, variable_2: Hashable | None = None
    ) -> xr.DataArray:
        """The inverse of `covariance`, with the same arguments, shape and laziness."""
        inverse = self._state.estimate.covariance.inverse
        return self._matrix(inverse, variable, variable_2, "precision", -1)

    def apply_precision(self, field: Data) -> Data:
        """The precision matrix times `field`, without forming the matrix.

        Parameters
        ----------
        field : DataArray or Dataset
            On the model's grid, with any other dimensions. The mean is not subtracted. Where it
            has gaps, the precision is that of the cells that are there.
        """
        return applying.apply_precision(self._state, field)

    def mahalanobis(self, data: Data, *, regressors: Regressors = None) -> xr.DataArray:
        """The squared Mahalanobis distance of each time step from the mean.

        A step with gaps is measured on the cells that are there.
        """
        matched = applying.less_baseline(self._state, data, regressors)
        distance = matched.distance()
        return matched.by_row(distance, "mahalanobis", "squared Mahalanobis distance")

    def log_likelihood(self, data: Data, *, regressors: Regressors = None) -> xr.DataArray:
        """The Gaussian log density of each time step on its own, over the cells that are there."""
        matched = applying.less_baseline(self._state, data, regressors)
        return matched.by_row(matched.score().log_density, "log_likelihood", "log-likelihood")

    def anomalies(self, data: Data | None = None, *, regressors: Regressors = None) -> Data:
        """`data`, or the training data, less the fitted mean, trend, cycles and regressors.

        It may be a forecast or a hindcast too, unless that is cumulative. Lazy input stays lazy.
        """
        return applying.anomalies(
            self._state, self._given_or_fitted_data(data, "anomalies"), regressors
        )

    def transform(
        self, data: Data, *, regressors: Regressors = None, anomalies: bool = False
    ) -> xr.DataArray:
        """The factors of new data; lazy on lazy input.

        Parameters
        ----------
        data : DataArray or Dataset
            With the model's cells in any order, and any other dimensions. A step with gaps is
            fitted by least squares on the cells that are there. If those hold under a quarter of
            some pattern, it gets the factors' conditional mean instead.
        anomalies : bool
            The data is anomalies already, so no mean, trend or cycle is taken from it.
        """
        are_anomalies = flag("anomalies", anomalies)
        return applying.transform(self._state, data, regressors, are_anomalies=are_anomalies)

    def inverse_transform(self, factors: xr.DataArray, *, regressors: Regressors = None) -> Data:
        """The mean plus `factors` times the patterns; lazy on lazy input and above 2 GiB.

        Parameters
        ----------
        factors : DataArray
            All modes, some of them, or one selected with ``.sel(mode=1)``.
        """
        return applying.inverse_transform(self._state, factors, regressors)

    def reconstruct(self, data: Data | None = None, *, regressors: Regressors = None) -> Data:
        """The part of `data`, or of the training data, that the mean and factors explain."""
        if data is not None:
            return applying.reconstruct(self._state, data, regressors)
        lazy = self._source is not None and self._source.is_lazy
        return applying.inverse_transform(self._state, self.factors, regressors, lazy=lazy)

    def residuals(self, data: Data | None = None, *, regressors: Regressors = None) -> Data:
        """`data`, or the training data, less its reconstruction; lazy on lazy input."""
        return applying.residuals(
            self._state, self._given_or_fitted_data(data, "residuals"), regressors
        )

    def _given_or_fitted_data(self, data: Data | None, method: str) -> Any:
        if is_integer(data) and method in ("hindcast", "backtest_risk"):
            raise TypeError(
                f"{method} takes the data before the number of steps. Pass steps={data} by name."
            )
        if data is None and self._data is None:
            raise ValueError(f"A loaded model holds no training data. Pass it: {method}(data).")
        return self._training() if data is None else data

    @property
    def _has_changed(self) -> bool:
        if self._source is None or self._fingerprint is None:
            return False
        return fingerprint(self._source) != self._fingerprint

    def _training(self) -> Any:
        """The fitted data, if the model holds it."""
        if self._has_changed:
            warn(
                f"{CHANGED} This result is of the changed values. Pass the data that you mean.",
                DataWarning,
            )
        return self._data

    @cached_property
    def _seasonal_state(self) -> State:
        if self._state.estimate.seasonal_arx is not None:
            return self._state
        if self._has_changed:
            raise ValueError(f"{CHANGED} Fit it again, and change only a copy.")
        return with_seasonal_dynamics(self._state, self._source)

    def _state_for(self, request: Request) -> State:
        """Seasonal dynamics read the data again, so their options are checked first."""
        is_seasonal = requested_dynamics(request).kind == "seasonal"
        return self._seasonal_state if is_seasonal else self._state

    @property
    def _stored_state(self) -> State:
        """With any seasonal dynamics, unless lazy data would have to be read for them."""
        is_lazy = self._source is not None and self._source.is_lazy
        if "_seasonal_state" in vars(self) or not is_lazy:
            with suppress(ValueError):
                return self._seasonal_state
        return self._state

    def fill(
        self, data: Data | None = None, *, regressors: Regressors = None, across_time: bool = False
    ) -> Data:
        """`data`, or the training data, with each gap's conditional mean in it; lazy on lazy input.

        A gap is predicted under the model's `covariance`, so fit with ``noise="auto"``. Observed
        values are untouched, and masked cells stay NaN.

        Parameters
        ----------
        across_time : bool
            Use the neighbouring time steps too, which is better on fields. Nothing is carried over
            a hole in the time axis, or between members. By default only the other cells of the same
            step are used, and a blank step gets the mean.
        """
        uses_time = flag("across_time", across_time)
        data = self._given_or_fitted_data(data, "fill")
        return filling.fill(self._state, data, regressors, uses_time=uses_time)

    def fill_error(
        self, data: Data | None = None, *, regressors: Regressors = None, across_time: bool = False
    ) -> Data:
        """The standard error of `fill`, with the same arguments; lazy on lazy input.

        It is 0 for observed values, and counts the error of the fitted trend, cycle and slopes.
        With `seasonal` or `diurnal` it follows each cell's spread through the cycle.
        Across time, a part of it comes from seeded samples, and is good to about 15%.
        """
        uses_time = flag("across_time", across_time)
        data = self._given_or_fitted_data(data, "fill_error")
        return filling.fill_error(self._state, data, regressors, uses_time=uses_time)

    def forecast(
        self,
        steps: int = 1,
        *,
        dynamics: str = "ar",
        order: int | str = "bic",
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
    def _forecast(self, steps: int, *, covariance: str = "fitted", **options: Any) -> Forecast:
        request = Request(steps, **options, covariance=covariance, training=self._training)
        return make_forecast(self._state_for(request), request)

    @options_of(forecast)
    def forecast_error(self, steps: int = 1, *, covariance: str = "fitted", **options: Any) -> Data:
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
    def forecast_factors(self, steps: int = 1, **options: Any) -> xr.DataArray:
        """The factors behind `forecast`, ``(time, mode)``, with the same arguments."""
        return self._forecast(steps, **options).factors()

    @options_of(forecast, without=("times", "data"))
    def hindcast(self, data: Data | None = None, steps: int = 1, **options: Any) -> Data:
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
        seed: int = 0,
        *,
        covariance: str = "fitted",
        tails: float | None = None,
        **options: Any,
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

    @options_of(forecast, only=("order", "max_order", "regressors"))
    def risk(
        self,
        positions: Data,
        steps: int = 1,
        level: float = 0.99,
        data: Data | None = None,
        *,
        covariance: str = "recent",
        tails: float | str | None = 5,
        dynamics: str = "ar",
        by: str = "mode",
        **options: Any,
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
        **options: Any,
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

    def regress(
        self, other: xr.DataArray | xr.Dataset, lags: int | Sequence[int] = 0
    ) -> xr.Dataset:
        """Regress another field on each factor, and test the slopes; lazy on lazy input.

        The model's trend, cycle and regressors are first removed from `other`. Each cell uses the
        time steps that it has, with equal weights. Errors allow for autocorrelation.

        Parameters
        ----------
        other : DataArray or Dataset
            On any grid, or a series. Its steps must be as long as the model's, and are matched by
            date. Monthly stamps match wherever they lie in their month.
        lags : int or sequence of int
            The time steps by which the factor leads `other`. A sequence adds the dimension ``lag``.

        Returns
        -------
        Dataset
            ``slope``, ``correlation``, ``standard_error`` and ``p_value``, each
            ``(mode, *other's space)``. A slope is for one standard deviation of that factor alone,
            as in `regression_maps`. A Dataset gives ``<variable>_slope`` and so on.
        """
        return regress(self._state, other, lags)

    def rotate(
        self, scaled: bool = False, power: float = 1, *, by: str = "varimax"
    ) -> "FactorModel[Data]":
        """The model with its loadings rotated, and its modes ordered by variance or persistence.

        The reconstruction, covariance, field dynamics and VAR forecasts stay the same. Rotation
        mixes the modes, so they lose their ``step`` and per-axis coordinates.

        Parameters
        ----------
        scaled : bool
            Rotate the loadings times their factors' spreads, with each cell normalised as Kaiser
            did. These are the rotated EOFs of xeofs and R: of unit length, but not orthogonal.
            By default the orthonormal loadings are rotated, and stay orthonormal.
        power : float
            1 for varimax. Above 1 it is promax, whose factors are correlated.
        by : {"varimax", "persistence"}
            Seek local loadings, or uncorrelated factors with the largest sum of autocorrelations
            at the fit's `lags`. Those loadings are of unit length, but not orthogonal.
        """
        state = self._state
        estimate = rotate(state.estimate, parse_rotation(scaled, power, by), state.settings.lags)
        return replace(self, _state=replace(state, estimate=estimate))

    def flip(self, *modes: int) -> "FactorModel[Data]":
        """The model with the signs of these modes reversed, in their maps and their factors.

        Nothing else changes, nor do `axis_loadings`. Flip last: `rotate` chooses the signs anew.
        """
        estimate = flip(self._state.estimate, parse_modes(modes, self.n_factors))
        return replace(self, _state=replace(self._state, estimate=estimate))

    def bootstrap(
        self,
        n_samples: int = 200,
        *,
        level: float = 0.9,
        block_length: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Pointwise confidence intervals from a block bootstrap in time.

        Each sample's modes are matched to the model's, in order and in sign.

        Parameters
        ----------
        n_samples : int
            The number of bootstrap samples.
        level : float
            The intended coverage.
        block_length : int, optional
            In time steps. By default it grows with the factors' persistence.
        seed : int
            Seeds the resampling.

        Returns
        -------
        Dataset
            ``loadings(bound, mode, *space)`` and, unless the model is rotated or per axis,
            ``eigenvalues(bound, mode)``. ``bound`` is "lower" and "upper". A fit to a Dataset
            gives ``<variable>_loadings``.
        """
        if self._source is None:
            raise ValueError("A loaded model holds no training data to resample. Fit it again.")
        if self._has_changed:
            raise ValueError(f"{CHANGED} Fit it again, and change only a copy.")
        source = replace(self._source, progress=Progress(None))
        return bootstrap_intervals(self._state, source, n_samples, level, block_length, seed)

    @property
    def plot(self) -> ModelPlots:
        """Plots of the model. They need the ``plot`` extra."""
        return ModelPlots(self, self._state)

    def to_dataset(self) -> xr.Dataset:
        """The model as plain labelled variables: what `save` writes."""
        return schema.to_dataset(self._stored_state)

    def save(self, path: remote.Target, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model, without its training data, for `load` to read.

        Parameters
        ----------
        path : str, path-like or UPath
            A path or an fsspec URL: a Zarr store if it ends in ``.zarr``, otherwise a netCDF file.
            Its folder or bucket must exist. If the save fails, `load` gives the earlier model or
            the new one.
        storage_options : dict, optional
            Options for the URL's fsspec file system, such as credentials.
        """
        remote.write(self._stored_state, path, storage_options)

    def __getstate__(self) -> dict[str, Any]:
        """The source's arrays are views of the data, and pickle would write them as copies."""
        if self._source is None or arrays_in_memory(self._data, self._state.grid) is None:
            return vars(self)
        return vars(self) | {"_source": replace(self._source, arrays=())}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if self._source is not None and not self._source.arrays:
            grid = self._state.grid
            arrays = arrays_in_memory(self._data, grid) or []
            views = bare_arrays(arrays, self._state.time.dims, [each.dims for each in grid.fields])
            vars(self)["_source"] = replace(self._source, arrays=views)

    def __repr__(self) -> str:
        return display.as_text(self._state)

    def _repr_html_(self) -> str:
        return display.as_html(self._state)


def load(path: remote.Target, storage_options: Mapping[str, Any] | None = None) -> FactorModel[Any]:
    """Read a model that `FactorModel.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str, path-like or UPath
        A netCDF file or a Zarr store, at a path or an fsspec URL.
    storage_options : dict, optional
        Options for the URL's fsspec file system, such as credentials.

    Raises
    ------
    ValueError
        If the file is not a model, is damaged, or comes from a newer release.
    """
    return FactorModel(remote.read(path, storage_options))
