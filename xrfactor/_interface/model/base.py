"""What a model holds: its state, and a reference to the data that it was fitted to."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import xarray as xr

from xrfactor._arguments import is_integer
from xrfactor._interface.forecasting import (
    Request,
    requested_dynamics,
)
from xrfactor._interface.seasonal_dynamics import with_seasonal_dynamics
from xrfactor._interface.training import CHANGED, fingerprint
from xrfactor._labels.ingest import arrays_in_memory, bare_arrays
from xrfactor._labels.state import State
from xrfactor._passes.source import Source
from xrfactor._warnings import DataWarning, warn

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


@dataclass(frozen=True, eq=False, repr=False)
class ModelBase(Generic[Data]):
    """The fields of `FactorModel`, and the checks on its data that every group of methods uses."""

    _state: State
    _data: Any = None  # the caller's object, not a copy; a loaded model has none
    _source: Source | None = None
    _fingerprint: int | None = None  # of that data, when it was fitted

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
