"""What a model holds: its state, and the data that it was fitted to."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import xarray as xr

from xrfactor._arguments import is_integer
from xrfactor._interface.training import Training
from xrfactor._labels.state import State

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


@dataclass(frozen=True, eq=False, repr=False)
class ModelBase(Generic[Data]):
    """The fields of `FactorModel`, and the checks on its data that every group of methods uses."""

    _state: State
    _training: Training | None = None  # a loaded model has none

    def _given_or_fitted_data(self, data: Data | None, method: str) -> Any:
        if is_integer(data) and method in ("hindcast", "backtest_risk"):
            raise TypeError(
                f"{method} takes the data before the number of steps. Pass steps={data} by name."
            )
        if data is None and self._training is None:
            raise ValueError(f"A loaded model holds no training data. Pass it: {method}(data).")
        return self._fitted_data() if data is None else data

    def _fitted_data(self) -> Any:
        """The fitted data, if the model holds it."""
        return None if self._training is None else self._training.labelled()
