"""The fitted model's public face. Each module here documents one group of its methods.

The work is done in the modules that they call.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import xarray as xr

from xrfactor._interface import display
from xrfactor._interface.annotations import (
    Seed,
)
from xrfactor._interface.model.base import Data
from xrfactor._interface.model.forecasts import Forecasts
from xrfactor._interface.model.noise import Noise
from xrfactor._interface.model.projections import Projections
from xrfactor._interface.model.risks import Risks
from xrfactor._interface.plots.model import ModelPlots
from xrfactor._interface.resampling import bootstrap_intervals
from xrfactor._labels.options import parse_modes, parse_rotation
from xrfactor._statistics.rotation import flip, rotate
from xrfactor._storage import remote, schema


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel(Projections[Data], Noise[Data], Forecasts[Data], Risks[Data]):
    r"""A fitted factor model, as `fit` and `load` return it.

    A model never changes. `rotate` and `flip` return new ones.

    Outputs over space are DataArrays after a fit to a DataArray, and Datasets after a fit to a
    Dataset. They are NaN in cells that never had a value. In this help, ``*space`` stands for the
    data's own space dimensions, such as ``lat, lon``.

    The default noise and the seasonal dynamics are estimated on first use, from the fitted data.
    The model keeps its own copy of data up to 64 MiB. It only refers to larger data, and refuses to
    use that if it has changed or gone.

    See Also
    --------
    fit : Fit a model.
    load : Read a saved model.

    Notes
    -----
    The data at time :math:`t` is

    .. math::

        \text{data}_t = m + B d_t + P x_t + e_t .

    Here :math:`m` is the `mean`. :math:`B` holds the `coefficients` on the trend, cycles and
    regressors :math:`d_t`. :math:`P` holds the `patterns`, :math:`x_t` are the `factors`, and
    :math:`e_t` is the noise. With independent noise, the `covariance` is
    :math:`P \Sigma_x P^T + \Sigma_e`, where :math:`\Sigma_e` is diagonal.

    :math:`B d_t` is removed from new data as it was in the fit, and is put back into
    reconstructions and forecasts. Pass ``regressors=`` at times that the fit did not see.

    Examples
    --------
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> model = data.factor.fit(3)
    >>> model.loadings.dims, model.factors.dims
    (('mode', 'lat', 'lon'), ('time', 'mode'))
    >>> model.forecast(5).shape
    (5, 4, 6)
    """

    def rotate(
        self,
        scaled: bool = False,
        power: float = 1,
        *,
        by: Literal["varimax", "persistence"] = "varimax",
    ) -> "FactorModel[Data]":
        """Rotate the modes, to make them more local or more persistent.

        The reconstruction, the covariance, and the forecasts of every dynamics except "ar" stay the
        same. Rotation mixes the modes, so they lose their ``step`` and per-axis coordinates.

        Parameters
        ----------
        scaled : bool, default False
            True gives the rotated EOFs of xeofs and R. It rotates the loadings times their factors'
            standard deviations, with Kaiser's normalisation. The new loadings have unit length, but
            are not orthogonal. False rotates the orthonormal loadings, which stay orthonormal.
        power : float, default 1
            1 gives varimax. A larger power, usually 4, gives promax, whose factors are correlated.
        by : {"varimax", "persistence"}, default "varimax"
            "varimax" seeks local loadings. "persistence" seeks uncorrelated factors with the
            largest sum of autocorrelations at the fit's lags. Their loadings have unit length, but
            are not orthogonal.

        Returns
        -------
        FactorModel
            A new model, with its modes ordered by their variance or by their persistence.

        See Also
        --------
        flip : Reverse the sign of a mode.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> rotated = model.rotate(scaled=True)
        >>> print(abs(rotated.reconstruct() - model.reconstruct()).max().item() < 1e-9)
        True
        """
        state = self._state
        estimate = rotate(state.estimate, parse_rotation(scaled, power, by), state.settings.lags)
        return replace(self, _state=replace(state, estimate=estimate))

    def flip(self, *modes: int) -> "FactorModel[Data]":
        """Reverse the signs of some modes, in their maps and in their factors.

        A mode's sign is arbitrary, so nothing else changes. Flip after `rotate`, which chooses the
        signs again. `axis_loadings` keep their signs.

        Parameters
        ----------
        *modes : int
            The modes to reverse, counted from 1.

        Returns
        -------
        FactorModel
            A new model.

        See Also
        --------
        rotate : Mix the modes.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> (model.flip(1, 3).factors / model.factors).values[0]
        array([-1.,  1., -1.])
        """
        estimate = flip(self._state.estimate, parse_modes(modes, self.n_factors))
        return replace(self, _state=replace(self._state, estimate=estimate))

    def bootstrap(
        self,
        n_samples: int = 200,
        *,
        level: float = 0.9,
        block_length: int | None = None,
        seed: Seed = 0,
    ) -> xr.Dataset:
        """Compute confidence intervals for the loadings and eigenvalues, by a block bootstrap.

        Blocks of time steps are resampled, and the model is fitted again to each sample. Each
        sample's modes are matched to the model's, in order and in sign. The intervals hold for each
        cell on its own. A loaded model has no data to resample.

        Parameters
        ----------
        n_samples : int, default 200
            The number of bootstrap samples.
        level : float, default 0.9
            The probability with which an interval should hold the true value.
        block_length : int, optional
            The number of time steps in a block. By default it grows with the factors' persistence.
        seed : int, Generator or None, default 0
            Seeds the random numbers. With None, each call gives other ones.

        Returns
        -------
        Dataset
            ``loadings(bound, mode, *space)``, where ``bound`` is "lower" or "upper". A fit to a
            Dataset gives ``<variable>_loadings``. There are also ``eigenvalues(bound, mode)``,
            unless the model is rotated or has loadings per axis.

        See Also
        --------
        regress : Standard errors and p-values of slopes on the factors.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.bootstrap(20).loadings.dims
        ('bound', 'mode', 'lat', 'lon')
        """
        if self._training is None:
            raise ValueError("A loaded model holds no training data to resample. Fit it again.")
        source = self._training.values.checked()
        return bootstrap_intervals(self._state, source, n_samples, level, block_length, seed)

    @property
    def plot(self) -> ModelPlots:
        """The plots of the model. They need the ``plot`` extra.

        They are ``summary``, ``loadings``, ``axis_loadings``, ``factors``, ``scree``,
        ``precision``, ``regression`` and ``forecast``.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> figure = model.plot.summary()
        """
        return ModelPlots(self, self._state)

    def to_dataset(self) -> xr.Dataset:
        """Convert the model to the plain labelled variables that `save` writes.

        Like `save`, it first estimates any part of the model that was left until its first use.

        Returns
        -------
        Dataset
            The arrays of the file format, such as ``loadings(mode, *space)`` and
            ``factors(time, mode)``.

        See Also
        --------
        save : Write the model to a file.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.to_dataset().loadings.dims
        ('mode', 'lat', 'lon')
        """
        return schema.to_dataset(self._state)

    def save(self, path: remote.Target, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the model to a netCDF file or a Zarr store, without the data that it was fitted to.

        Every later release of xrfactor can read the file. If a save fails, `load` gives either the
        model that was there before or the new one.

        The file holds the whole model. So the default noise and any seasonal dynamics are estimated
        now, unless a call has already needed them. That reads the fitted data again.

        Parameters
        ----------
        path : str, path-like or UPath
            A path or an fsspec URL. It is a Zarr store if it ends in ``.zarr``, and otherwise a
            netCDF file. Its folder or bucket must exist.
        storage_options : dict, optional
            Options for the URL's fsspec file system, such as credentials.

        See Also
        --------
        load : Read the model again.
        to_dataset : See what is written.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> model.save("model.nc")
        >>> xrfactor.load("model.nc").n_factors
        3
        """
        remote.write(self._state, path, storage_options)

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

    Returns
    -------
    FactorModel
        The model. It has no data, so pass the data to methods such as ``fill`` and ``residuals``.

    Raises
    ------
    ValueError
        If the file is not a model, is damaged, or comes from a newer release.

    See Also
    --------
    FactorModel.save : Write a model.

    Examples
    --------
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> data.factor.fit(3).save("model.nc")
    >>> xrfactor.load("model.nc").residuals(data).shape
    (200, 4, 6)
    """
    return FactorModel(remote.read(path, storage_options))
