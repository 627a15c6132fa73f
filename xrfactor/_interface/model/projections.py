"""The model's methods that split data into its parts."""

import xarray as xr

from xrfactor._arguments import flag
from xrfactor._interface import applying
from xrfactor._interface.annotations import (
    Regressors,
)
from xrfactor._interface.model.base import Data
from xrfactor._interface.model.modes import Modes


class Projections(Modes[Data]):
    """The anomalies, factors, reconstruction and residuals of any data on the model's grid."""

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
