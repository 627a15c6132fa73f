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
        """Subtract the fitted mean, trend, cycles and regressors from data.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            Values on the model's grid. By default, the data that was fitted. It may also be a
            forecast or a hindcast, unless that is cumulative.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.

        Returns
        -------
        DataArray or Dataset
            The anomalies, in the dimensions of `data`. They are lazy if `data` is.

        See Also
        --------
        residuals : Subtract the factors' part too.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> print(abs(model.anomalies().mean("time")).max().item() < 1e-9)
        True
        """
        return applying.anomalies(
            self._state, self._given_or_fitted_data(data, "anomalies"), regressors
        )

    def transform(
        self, data: Data, *, regressors: Regressors = None, anomalies: bool = False
    ) -> xr.DataArray:
        """Compute the factors of new data.

        At a time step with gaps, the factors are fitted by least squares to the cells that have
        values. If those cells hold under a quarter of some pattern, the factors' conditional mean
        is taken instead.

        Parameters
        ----------
        data : DataArray or Dataset
            Values on the model's grid, in any order, and with any other dimensions.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.
        anomalies : bool, default False
            True says that the data is anomalies already, so no mean, trend or cycle is removed.

        Returns
        -------
        DataArray
            The factors, with the other dimensions of `data` and then ``mode``, such as
            ``(time, mode)``. They are lazy if `data` is.

        See Also
        --------
        factors : The factors of the fitted data.
        inverse_transform : Turn factors into a field.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> data[:150].factor.fit(3).transform(data[150:]).shape
        (50, 3)
        """
        are_anomalies = flag("anomalies", anomalies)
        return applying.transform(self._state, data, regressors, are_anomalies=are_anomalies)

    def inverse_transform(self, factors: xr.DataArray, *, regressors: Regressors = None) -> Data:
        """Turn factors into a field, by multiplying them with the patterns.

        The mean is added, and so are any trend, cycles and regressors.

        Parameters
        ----------
        factors : DataArray
            The factors of all modes, of some modes, or of one that you selected with
            ``.sel(mode=1)``.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.

        Returns
        -------
        DataArray or Dataset
            The field, with ``*space`` in the place of ``mode``. It is lazy if `factors` is, and
            above 2 GiB.

        See Also
        --------
        transform : Turn a field into factors.
        reconstruct : Do both.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.inverse_transform(model.factors.sel(mode=1)).dims
        ('time', 'lat', 'lon')
        """
        return applying.inverse_transform(self._state, factors, regressors)

    def reconstruct(self, data: Data | None = None, *, regressors: Regressors = None) -> Data:
        """Compute the part of the data that the model explains, which leaves out the noise.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            Values on the model's grid. By default, the data that was fitted.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.

        Returns
        -------
        DataArray or Dataset
            The mean, trend, cycles and regressors, plus the factors times the patterns. It has the
            dimensions of the data, and is lazy if the data is.

        See Also
        --------
        residuals : The rest of the data.
        fill : Keep the observed values, and replace only the gaps.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> print(abs(model.reconstruct() + model.residuals() - data).max().item() < 1e-9)
        True
        """
        if data is not None:
            return applying.reconstruct(self._state, data, regressors)
        lazy = self._training is not None and self._training.is_lazy
        return applying.inverse_transform(self._state, self.factors, regressors, lazy=lazy)

    def residuals(self, data: Data | None = None, *, regressors: Regressors = None) -> Data:
        """Subtract the reconstruction from the data.

        Parameters
        ----------
        data : DataArray or Dataset, optional
            Values on the model's grid. By default, the data that was fitted.
        regressors : DataArray or Dataset, optional
            If the model has regressors, their values at time steps that the fit did not see.

        Returns
        -------
        DataArray or Dataset
            The residuals, in the dimensions of `data`. They are lazy if `data` is.

        See Also
        --------
        reconstruct : The part that the model explains.
        FactorAccessor.whiteness_test : Test whether the residuals are white noise.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> round(model.residuals().std().item(), 2)
        0.93
        """
        return applying.residuals(
            self._state, self._given_or_fitted_data(data, "residuals"), regressors
        )
