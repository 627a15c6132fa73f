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
