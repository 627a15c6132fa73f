"""The model's attributes that describe its modes and its fit."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrfactor._interface.model.base import Data, ModelBase
from xrfactor._interface.regressing import regress
from xrfactor._labels.coords import described
from xrfactor._labels.state import counting


class Modes(ModelBase[Data]):
    """The loadings, the factors, and how they were found."""

    @property
    def n_factors(self) -> int:
        """The number of factors. After a fit in stages, it is the total.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data.factor.fit((1, 2)).n_factors
        3
        """
        return self._state.n_factors

    @property
    def mean(self) -> Data:
        """Each cell's mean over time, ``(*space)``.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.mean.dims
        ('lat', 'lon')
        """
        return self._state.grid.label(self._state.estimate.mean, "mean", "time mean", 1)

    @property
    def coefficients(self) -> Data:
        """Each cell's slopes on the trend, the cycles and the regressors, ``(regressor, *space)``.

        The trend is a polynomial in the time since the middle of the record. That time is in years
        for dates, and otherwise in the coordinate's units or in time steps. A month's coefficient
        is its difference from `mean`. Annual harmonics start on 1 January, and daily ones at
        midnight.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data.factor.fit(3, trend=1).coefficients.sel(regressor="trend").dims
        ('lat', 'lon')
        """
        return self._state.coefficients()

    @property
    def loadings(self) -> Data:
        """The map of each mode, ``(mode, *space)``. Modes are counted from 1.

        The maps have length 1, and are orthogonal unless a rotation says otherwise. They describe
        the data after any weights and standardization. The largest loading of each mode is
        positive, unless you `flip` it.

        See Also
        --------
        patterns : The maps that rebuild the data from the factors.
        regression_maps : Maps in the data's units, for a paper.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> (model.loadings**2).sum(["lat", "lon"]).values.round(6)
        array([1., 1., 1.])
        """
        return self._state.by_mode(self._state.estimate.loadings, "loadings", "loadings", 0)

    @property
    def patterns(self) -> Data:
        """The loadings with the weights and the standardization undone, ``(mode, *space)``.

        The factors times the patterns are the anomalies that the model explains.

        Examples
        --------
        >>> import xarray as xr
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> fitted = model.mean + xr.dot(model.factors, model.patterns)
        >>> print(abs(fitted - model.reconstruct()).max().item() < 1e-9)
        True
        """
        state = self._state
        return state.by_mode(state.estimate.patterns, "patterns", "patterns", state.pattern_power)

    def axis_loadings(self, dim: Hashable) -> xr.DataArray:
        """Get the loadings along one dimension, after a fit with a dict as ``n_factors``.

        Each mode of such a model is a product of one curve from each dimension. The coordinates
        ``<dim>_mode`` of the model's ``mode`` say which curves those are.

        Parameters
        ----------
        dim : hashable
            One of the dimensions in that dict.

        Returns
        -------
        DataArray
            The orthonormal curves, ``(mode, dim)``.

        See Also
        --------
        loadings : The products of the curves.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit({"lat": 2, "lon": 3})
        >>> model.n_factors, model.axis_loadings("lat").shape
        (6, (2, 4))
        """
        return self._state.axis_loadings(dim)

    @property
    def correlations(self) -> Data:
        """Each cell's correlation with each factor, ``(mode, *space)``; NaN in constant cells.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.correlations.sel(lat=0, lon=0).values.round(2)
        array([0.68, 0.14, 0.35])
        """
        return self._state.correlations()

    @property
    def regression_maps(self) -> Data:
        """Each cell's slope on each factor, ``(mode, *space)``.

        It is the cell's typical anomaly, in its own units, when the factor is one standard
        deviation above its mean. The weights are not in it.

        See Also
        --------
        regress : The same for any other field, with p-values.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.regression_maps.sel(lat=0, lon=0).values.round(2)
        array([1.12, 0.23, 0.57])
        """
        return self._state.regression_maps()

    @property
    def factors(self) -> xr.DataArray:
        """The time series of each mode, ``(time, mode)``, or ``(member, time, mode)``.

        They are sorted by time, and are NaN at time steps that have no data.

        See Also
        --------
        transform : The factors of new data.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.factors.shape
        (200, 3)
        """
        state = self._state
        time = self._state.time
        values = state.estimate.factors.reshape(*time.shape, self.n_factors).copy()
        return state.label_factors(values, time.dims, time.coords)

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The leading eigenvalues, ``(component)``. After a fit in stages, they are the first's.

        Under ``method="pca"`` they are variances. Otherwise they are those of the summed squares of
        the autocovariances. The direct solvers give at least 21, if the data has so many. The
        iterative solver gives only those that converged.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.eigenvalues.values[:5].round()
        array([496., 333.,  88.,   5.,   3.])
        """
        state = self._state
        values = self._state.estimate.eigenvalues
        coords = counting(state.grid.name("component"), np.arange(1, len(values) + 1), "component")
        return state.series(values, coords, "eigenvalues", state.eigenvalue_attrs)

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each factor's share of the variance, after any weights and standardization, ``(mode)``.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.explained_variance_ratio.values.round(2)
        array([0.29, 0.24, 0.18])
        """
        state = self._state
        shares = self._state.estimate.shares
        attrs = described("share of variance", "1")
        return state.series(shares, state.mode_coords, "explained_variance_ratio", attrs)

    @property
    def strength(self) -> xr.DataArray:
        """The paper's index δ of each mode, from 0 (strong) to 1 (weak), ``(mode)``.

        A strong factor adds about as much variance to a typical cell as the noise does. A weak one
        adds far less, or touches few cells. With p cells, δ solves
        ``factor variance = p**(1 - δ) * mean noise variance``, and is clipped to its range. If
        modes differ by 0.3 or more, fit the weak ones in a second stage, as with
        ``n_factors=(1, 2)``.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.strength.values.round(2)
        array([0.04, 0.1 , 0.2 ])
        """
        state = self._state
        attrs = described("strength index", "1")
        return state.series(state.estimate.strength, state.mode_coords, "strength", attrs)

    @property
    def n_pairs(self) -> xr.DataArray:
        """The number of pairs of time steps that the fit found at each lag, ``(lag)``.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.n_pairs.values
        array([199, 198, 197, 196, 195])
        """
        state = self._state
        lags = self._state.settings.lags
        counts = np.array([len(state.estimate.timeline.lag(k)) for k in lags])
        coords = counting(state.grid.name("lag"), lags, "lag in time steps")
        return state.series(counts, coords, "n_pairs", described("pairs of time steps", "1"))

    @property
    def solver(self) -> str:
        """The name of the solver that gave the result.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.solver
        'covariance'
        """
        return self._state.estimate.solver

    @property
    def n_passes(self) -> int:
        """The number of times that the fit read each chunk of the data.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data.factor.fit(3).n_passes
        3
        """
        return self._state.estimate.passes

    @property
    def solver_residual(self) -> float:
        """The iterative solver's largest relative error, ``|L a - λ a| / λ``; 0 for other solvers.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> print(data.factor.fit(3, solver="iterative").solver_residual < 1e-8)
        True
        """
        return self._state.estimate.residual

    def regress(
        self, other: xr.DataArray | xr.Dataset, lags: int | Sequence[int] = 0
    ) -> xr.Dataset:
        """Regress another field on each factor, and test the slopes.

        The model's trend, cycles and regressors are first removed from `other`. Each cell uses the
        time steps that it has, with equal weights. The errors allow for autocorrelation, and for
        variances that follow the season. A cell's cycle is removed if the factors have none.

        Parameters
        ----------
        other : DataArray or Dataset
            A field on any grid, or a single series. Its time steps must be as long as the model's,
            and are matched by the day, month or year that they stand for, however they are
            stamped.
        lags : int or sequence of int, default 0
            The number of time steps by which the factor leads `other`. A sequence adds the
            dimension ``lag``.

        Returns
        -------
        Dataset
            ``slope``, ``correlation``, ``standard_error`` and ``p_value``, each
            ``(mode, *other's space)``. A slope is for one standard deviation of that factor alone.
            A Dataset gives ``<variable>_slope`` and so on. The result is lazy if `other` is.

        See Also
        --------
        regression_maps : The slopes of the fitted field itself.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> result = model.regress(data.sel(lat=0, lon=0), lags=[0, 1, 2])
        >>> result.correlation.sel(mode=1).values.round(2)
        array([0.68, 0.5 , 0.37])
        """
        return regress(self._state, other, lags)
