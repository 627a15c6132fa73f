"""The model's methods that use its covariance."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xrfactor._arguments import flag
from xrfactor._covariance.entries import CellMatrix
from xrfactor._interface import applying, filling
from xrfactor._interface.annotations import (
    Regressors,
)
from xrfactor._interface.model.base import Data, ModelBase
from xrfactor._labels.coords import described, units_product


class Noise(ModelBase[Data]):
    """The noise, the covariance and the precision, and the distances and fills that they give."""

    @property
    def noise(self) -> str:
        """The name of the noise model. By default, it is the one that the data chose.

        It is "grouped" if you gave a number of groups, and "labelled" if you gave your own groups.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.noise
        'grouped'
        """
        return self._state.estimate.noise

    @property
    def noise_variance(self) -> Data:
        """Each cell's noise variance, in the square of the data's units, ``(*space)``.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> round(model.noise_variance.mean().item(), 1)  # the simulated noise has the variance 1
        1.0
        """
        state = self._state
        values = state.masked(state.estimate.noise_variance)
        return state.grid.label(values, "noise_variance", "noise variance", 2)

    @property
    def noise_groups(self) -> Data:
        """The group with which each cell shares its noise variance, ``(*space)``.

        Groups have your own labels, or numbers from 1. A cell that is constant or has the weight 0
        joins no group, and gets 0 or no label.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> int(data.factor.fit(3, noise=2).noise_groups.max())
        2
        """
        return self._state.noise_groups()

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
        """Get the model's covariance between all pairs of cells.

        It is symmetric and positive definite, even with more cells than time steps. After a fit
        with ``seasonal`` or ``diurnal``, it is the average over the cycle.

        Parameters
        ----------
        variable, variable_2 : hashable, optional
            For a Dataset, the two variables whose block of the matrix to return. `variable_2`
            defaults to `variable`.

        Returns
        -------
        DataArray
            The covariance in the data's units, ``(*space, *space_2)``. It is a dask array above 256
            MiB, so select a part before you compute it.

        See Also
        --------
        precision : Its inverse.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.covariance().dims
        ('lat', 'lon', 'lat_2', 'lon_2')
        """
        return self._matrix(self._state.estimate.covariance, variable, variable_2, "covariance", 1)

    def precision(
        self, variable: Hashable | None = None, variable_2: Hashable | None = None
    ) -> xr.DataArray:
        """Get the precision matrix, which is the inverse of the covariance.

        An entry shows how two cells are related once all other cells are known.

        Parameters
        ----------
        variable, variable_2 : hashable, optional
            For a Dataset, the two variables whose block of the matrix to return. `variable_2`
            defaults to `variable`.

        Returns
        -------
        DataArray
            The precision, ``(*space, *space_2)``. It is a dask array above 256 MiB, so select a
            part before you compute it.

        See Also
        --------
        covariance : Its inverse.
        apply_precision : Multiply by it without forming it.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.precision().sel(lat=0, lon=0).dims  # one cell's map
        ('lat_2', 'lon_2')
        """
        inverse = self._state.estimate.covariance.inverse
        return self._matrix(inverse, variable, variable_2, "precision", -1)

    def apply_precision(self, field: Data) -> Data:
        """Multiply a field by the precision matrix, without forming the matrix.

        Parameters
        ----------
        field : DataArray or Dataset
            Values on the model's grid, with any other dimensions. The mean is not subtracted. Where
            the field has gaps, the precision is that of the cells that have values.

        Returns
        -------
        DataArray or Dataset
            The product, with the dimensions of `field`.

        See Also
        --------
        precision : The matrix itself.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.apply_precision(data - model.mean).dims
        ('time', 'lat', 'lon')
        """
        return applying.apply_precision(self._state, field)

    def mahalanobis(self, data: Data, *, regressors: Regressors = None) -> xr.DataArray:
        """Measure how unusual each time step is, by its squared Mahalanobis distance from the mean.

        If the model is right, the distance is about the number of cells on average. A time step
        with gaps is measured on the cells that have values.

        Parameters
        ----------
        data : DataArray or Dataset
            Values on the model's grid, with any other dimensions.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.

        Returns
        -------
        DataArray
            The squared distances, with the other dimensions of `data`, such as ``(time)``.

        See Also
        --------
        log_likelihood : The log density of each time step.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> round(model.mahalanobis(data).mean().item())  # there are 24 cells
        24
        """
        matched = applying.less_baseline(self._state, data, regressors)
        distance = matched.distance()
        return matched.by_row(distance, "mahalanobis", "squared Mahalanobis distance")

    def log_likelihood(self, data: Data, *, regressors: Regressors = None) -> xr.DataArray:
        """Compute the Gaussian log density of each time step on its own.

        A time step with gaps is scored on the cells that have values. Use held-out data to compare
        noise models.

        Parameters
        ----------
        data : DataArray or Dataset
            Values on the model's grid, with any other dimensions.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.

        Returns
        -------
        DataArray
            The log densities, with the other dimensions of `data`, such as ``(time)``.

        See Also
        --------
        mahalanobis : The distance that is a part of it.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data[:150].factor.fit(3)
        >>> round(model.log_likelihood(data[150:]).mean().item(), 1)
        -38.3
        """
        matched = applying.less_baseline(self._state, data, regressors)
        return matched.by_row(matched.score().log_density, "log_likelihood", "log-likelihood")

    def fill(
        self,
        data: Data | None = None,
        *,
        regressors: Regressors = None,
        across_time: bool | None = None,
    ) -> Data:
        """Fill each gap with its expected value, given the values that were observed.

        The expectation follows from the model's `covariance`. Observed values do not change. Cells
        that the fit never saw, such as land, stay NaN.

        On data that persists, a fill also uses earlier and **later** time steps. In a backtest, or
        wherever a value must not depend on later ones, pass ``across_time=False``.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            Values on the model's grid. By default, the data that was fitted.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.
        across_time : bool, optional
            Whether to use the neighbouring time steps too. By default they are used if the fitted
            anomalies, or their residuals, have a lag-1 autocorrelation above 0.4. One map, or data
            with another time step, is filled on its own. Nothing is carried across missing time
            steps or between members. With False, only the other cells of the same time step are
            used, and a time step without any value gets the mean.

        Returns
        -------
        DataArray or Dataset
            The data with its gaps filled, in the same dimensions. It is lazy if `data` is.

        See Also
        --------
        fill_error : The standard error of the filled values.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> cloudy = data.where(data.lon > 0)
        >>> int(cloudy.isnull().sum()), int(model.fill(cloudy).isnull().sum())
        (800, 0)
        """
        uses_time = None if across_time is None else flag("across_time", across_time)
        data = self._given_or_fitted_data(data, "fill")
        return filling.fill(self._state, data, regressors, uses_time=uses_time)

    def fill_error(
        self,
        data: Data | None = None,
        *,
        regressors: Regressors = None,
        across_time: bool | None = None,
    ) -> Data:
        """Compute the standard error of each value that `fill` gives.

        It includes the error of the fitted trend, cycles and slopes. After a fit with ``seasonal``
        or ``diurnal``, it is larger in the parts of the cycle in which a cell varies more.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            Values on the model's grid. By default, the data that was fitted.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.
        across_time : bool, optional
            Pass the same as to `fill`. Where the neighbouring steps are used, a part of the error
            is estimated from seeded random samples, and is accurate to about 15%.

        Returns
        -------
        DataArray or Dataset
            The standard errors, in the dimensions of `data`. They are 0 for observed values. The
            result is lazy if `data` is.

        See Also
        --------
        fill : The filled values.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.fill_error(data.where(data.lon > 0)).values[0, 0].round(1)
        array([1., 0., 0., 0., 0., 0.])
        """
        uses_time = None if across_time is None else flag("across_time", across_time)
        data = self._given_or_fitted_data(data, "fill_error")
        return filling.fill_error(self._state, data, regressors, uses_time=uses_time)
