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
from xrfactor._interface.training import CHANGED
from xrfactor._labels.options import parse_modes, parse_rotation
from xrfactor._passes.progress import Progress
from xrfactor._statistics.rotation import flip, rotate
from xrfactor._storage import remote, schema


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel(Projections[Data], Noise[Data], Forecasts[Data], Risks[Data]):
    """A fitted factor model, as returned by `fit` and `load`. It is immutable.

    It refers to the fitted data, and holds no copy. If you change that data in place, the methods
    that read it warn, and `bootstrap` refuses.

    Outputs over space are DataArrays for a fit to a DataArray, and Datasets for a fit to a
    Dataset. They are NaN on masked cells.

    A trend, cycle or regressors are removed from new data as they were in the fit, and put back
    into reconstructions and forecasts. Pass ``regressors=`` at times that the fit did not see.
    """

    def rotate(
        self,
        scaled: bool = False,
        power: float = 1,
        *,
        by: Literal["varimax", "persistence"] = "varimax",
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
        seed: Seed = 0,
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
