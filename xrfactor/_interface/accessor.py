"""The ``.factor`` accessor. It holds only its object; ordinary functions do the work."""

import inspect
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xrfactor._interface import diagnostics
from xrfactor._interface.backtesting import run_backtest
from xrfactor._interface.fitting import fit
from xrfactor._interface.model import FactorModel
from xrfactor._labels.ingest import read_input
from xrfactor._labels.options import parse_dynamics, parse_settings
from xrfactor._statistics.whiteness import N_FLIPS

_FIT_OPTIONS = tuple(inspect.signature(fit).parameters)[1:]


@xr.register_dataarray_accessor("factor")
@xr.register_dataset_accessor("factor")
class FactorAccessor:
    """What ``data.factor`` offers, on DataArrays and Datasets."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data: Any = data

    def fit(
        self, n_factors: int | str | Sequence[int | str] = "ratio", **options: Any
    ) -> FactorModel[Any]:
        """Fit the factor model. `xrfactor.fit` describes the options."""
        if unknown := [name for name in options if name not in _FIT_OPTIONS]:
            raise TypeError(
                f"fit has no option {unknown[0]!r}. Its options are {', '.join(_FIT_OPTIONS)}."
            )
        return fit(self._data, n_factors, **options)

    def loadings(self, n_factors: int | str | Sequence[int | str] = "ratio", **options: Any) -> Any:
        """Fit with these options, and return the loadings."""
        return self.fit(n_factors, **options).loadings

    def precision(
        self,
        n_factors: int | str | Sequence[int | str] = "ratio",
        *,
        variable: Hashable | None = None,
        variable_2: Hashable | None = None,
        **options: Any,
    ) -> xr.DataArray:
        """Fit with these options, and return the precision matrix.

        `variable` and `variable_2` choose the block for a Dataset.
        """
        return self.fit(n_factors, **options).precision(variable, variable_2)

    def autocovariance(
        self,
        lags: int | Sequence[int] = 5,
        *,
        variable: Hashable | None = None,
        variable_2: Hashable | None = None,
        dim: Hashable | None = None,
        member_dim: Hashable | None = None,
        pairing: str = "unbroken",
    ) -> xr.DataArray:
        """The sample autocovariances, ``(lag, *space, *space_2)``.

        The first cell is taken at the later time. Each entry is a mean over the pairs in which
        both cells have a value. The call reads the data once for its means; the result is a dask
        array on dask input or above 256 MiB.

        Parameters
        ----------
        lags : int or sequence of int
            The largest lag, counting from 1, or the lags themselves, which may include 0.
        variable, variable_2 : hashable, optional
            For a Dataset, the pair of variables.
        dim, member_dim, pairing : optional
            As in `xrfactor.fit`.
        """
        return diagnostics.autocovariance(
            self._data, lags, variable, variable_2, dim, member_dim, pairing
        )

    def whiteness_test(
        self,
        lags: int | Sequence[int] = 5,
        *,
        dim: Hashable | None = None,
        weights: str | xr.DataArray | xr.Dataset | None = None,
        standardize: bool = False,
        member_dim: Hashable | None = None,
        pairing: str = "unbroken",
        n_flips: int = N_FLIPS,
        seed: int = 0,
    ) -> xr.Dataset:
        """Test that the data is white noise, as a model's residuals should be.

        Parameters
        ----------
        lags, dim, weights, standardize, member_dim, pairing : optional
            As in `xrfactor.fit`.
        n_flips : int
            How many random sign flips of the time steps make up the null distribution. The
            smallest p-value is ``1 / (n_flips + 1)``.
        seed : int
            Seeds the flips.

        Returns
        -------
        Dataset
            The scalars ``statistic`` and ``p_value``. A small p-value means autocorrelation.
        """
        return diagnostics.whiteness_test(
            self._data, lags, dim, weights, standardize, member_dim, pairing, n_flips, seed
        )

    def backtest(
        self,
        window: int = 100,
        n_factors: int | str | Sequence[int | str] = 1,
        *,
        horizon: int = 1,
        methods: str | Sequence[str] = ("autocov", "pca", "persistence", "zero"),
        lags: int | Sequence[int] = 5,
        dynamics: str = "ar",
        order: int | str = "bic",
        max_order: int | None = None,
        dim: Hashable | None = None,
        weights: str | xr.DataArray | xr.Dataset | None = None,
        standardize: bool = False,
        max_factors: int | None = None,
        missing: str = "impute",
        member_dim: Hashable | None = None,
        pairing: str = "unbroken",
        solver: str = "auto",
        seed: int = 0,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Refit on each rolling window, and score its forecast against what came next.

        Parameters
        ----------
        window : int
            The number of time steps in each window.
        n_factors : int, str or tuple of these
            As in `xrfactor.fit`. A rule chooses anew in each window.
        horizon : int
            How many steps after its end each window is scored. Targets beyond a hole are skipped.
        methods : str or sequence of str
            Any of "autocov", "pca" and "refined", and the benchmarks "persistence" (the window's
            last value) and "zero" (no change, for differenced data).
        lags, dim, weights, standardize, max_factors, missing : optional
            As in `xrfactor.fit`.
        dynamics, order, max_order : optional
            As in `FactorModel.forecast`.
        member_dim, pairing, solver, seed, progress : optional
            As in `xrfactor.fit`.

        Returns
        -------
        Dataset
            ``rmse(method, time)``, unweighted over the cells and dated by the step that was
            forecast, and each window's ``n_factors(method, time)`` and
            ``eigenvalues(method, time, component)``. The benchmarks have 0 factors. Select a
            method with ``.sel({"method": "pca"})``, as ``method=`` is a keyword of ``sel`` itself.
        """
        settings = parse_settings(
            n_factors, lags, "autocov", max_factors, missing, solver, seed, None, False
        )
        forecasts = parse_dynamics(dynamics, order, max_order)
        inputs = read_input(self._data, dim, member_dim, pairing, progress)
        scaling = inputs.scaling(weights, standardize)
        return run_backtest(inputs, window, horizon, methods, settings, scaling, forecasts)
