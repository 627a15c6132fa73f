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
