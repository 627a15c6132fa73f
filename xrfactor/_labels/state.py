"""All that a fitted model knows, and the labels that its outputs share."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import coords_within, described, free_name, labelled, units_power
from xrfactor._labels.grid import Grid
from xrfactor._labels.regressors import Baseline, When, when_of
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.weights import Weights
from xrfactor._statistics.coefficient_errors import CoefficientErrors
from xrfactor._statistics.design import DesignMatrix
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.forecast.autoregression import DynamicsSettings
from xrfactor._statistics.forecast.forecaster import Forecaster, forecaster
from xrfactor._statistics.settings import Settings
from xrfactor._warnings import ShortRecordWarning, warn


def counting(dim: Hashable, values: Any, long_name: str) -> xr.Dataset:
    """The coordinate of one of our own dimensions."""
    return xr.Dataset(coords={dim: (dim, np.asarray(values), {"long_name": long_name})})


@dataclass(frozen=True, eq=False)
class State:
    """An estimate with its labels and options."""

    estimate: Estimate
    grid: Grid
    time: TimeAxis
    settings: Settings
    standardize: bool
    group_labels: tuple[Any, ...] | None = None  # where the user labelled the noise groups
    baseline: Baseline | None = None
    weights: Weights | None = None
    is_balanced: bool = False  # each variable was given one scale, as their units differ

    @property
    def design_matrix(self) -> DesignMatrix | None:
        return self.baseline.design_matrix(self.time) if self.baseline else None

    @cached_property
    def terms_covariance(self) -> Array:
        """That of the baseline's terms in the fit, (terms, terms)."""
        regression = self.estimate.regression
        if regression is None or self.design_matrix is None:
            return np.empty((0, 0))
        series = regression.design(self.design_matrix.values)
        weights = self.estimate.timeline.row_weights
        return (series.T * weights) @ series / weights.sum()

    @cached_property
    def _forecasters(self) -> dict[DynamicsSettings, Forecaster]:
        return {}

    def forecaster(self, settings: DynamicsSettings) -> Forecaster:
        """The dynamics are fitted once, however many forecasts they serve."""
        if settings not in self._forecasters:
            self._forecasters[settings] = forecaster(
                self.estimate, settings, self.dynamics_phases(self.time)
            )
        return self._forecasters[settings]

    def _values_at(self, when: When, regressors: Any, *, warns: bool) -> Array:
        """The terms as they are given, (members or 1, steps, terms)."""
        baseline = self.baseline
        regression = self.estimate.regression
        if regressors is not None and not (baseline and baseline.regressors):
            raise ValueError("The model was fitted without regressors. Leave them out, or refit.")
        if baseline is None or regression is None:
            return np.empty((1, when.size, 0))
        values = baseline.at(self.time, when, regressors)
        if warns:
            self._warn_if_undetermined(values)
        return values

    def _warn_if_undetermined(self, values: Array) -> None:
        regression = self.estimate.regression
        if regression and (count := int(regression.is_undetermined(values).any(0).sum())):
            assert self.baseline is not None
            kinds = []
            if self.baseline.cycle.names:
                kinds.append(("year", "seasonal"))
            if self.baseline.daily.names:
                kinds.append(("day", "diurnal"))
            period, option = map(" or ".join, zip(*kinds, strict=True))
            cure = "a longer halflife" if self.settings.halflife else f"data from all the {period}"
            warn(
                f"The fit saw too little of the {period} to know the {option} cycle at {count:,} "
                "of these time steps. It is held level there, and stated errors are wider. Fit "
                f"with {cure}, or without {option}.",
                ShortRecordWarning,
            )

    def design_at(self, when: When, regressors: Any, *, warns: bool = True) -> Array:
        """The centred terms, (members or 1, steps, terms)."""
        values = self._values_at(when, regressors, warns=warns)
        regression = self.estimate.regression
        return regression.design(values) if regression else values

    @cached_property
    def coefficient_errors(self) -> CoefficientErrors | None:
        """The baseline's errors; None for a plain mean, and for models of earlier releases."""
        estimate = self.estimate
        if estimate.regression is None or self.design_matrix is None:
            no_terms = np.empty((len(estimate.factors), 0))
            return CoefficientErrors(estimate, no_terms) if estimate.record_errors else None
        if estimate.regression.to_orthonormal is None:
            return None
        return CoefficientErrors(estimate, estimate.regression.design(self.design_matrix.values))

    def error_terms_at(self, when: When, regressors: Any, *, warns: bool = True) -> Array:
        """What `coefficient_errors` needs of these steps, (members or 1, steps, error terms)."""
        values = self._values_at(when, regressors, warns=warns)
        regression = self.estimate.regression
        return regression.error_terms(values) if regression else np.ones((1, when.size, 1))

    def phases_at(self, when: When) -> Array:
        """The steps' places in the model's cycles, (steps, cycles). It must have one."""
        assert self.baseline is not None
        return self.baseline.phases(self.time, when)

    def dynamics_phases(self, time: TimeAxis) -> Array:
        """The steps' phases in the shortest cycle, which seasonal dynamics follow; else NaN."""
        if self.baseline is None or self.estimate.seasonal_part is None:
            return np.full(time.shape[-1], np.nan)
        return self.baseline.shortest_cycle_phases(time, when_of(time))

    @property
    def n_factors(self) -> int:
        return self.estimate.loadings.shape[1]

    @property
    def mode(self) -> str:
        return self.grid.name("mode")

    @property
    def valid_time(self) -> str:
        """A hindcast has no time dimension, so its coordinate may take that one's name."""
        return free_name("valid_time", self.grid.taken - {self.time.dim})

    @property
    def mode_coords(self) -> xr.Dataset:
        coords = counting(self.mode, np.arange(1, self.n_factors + 1), "mode")
        if self.estimate.rotated:
            return coords  # rotation mixes the steps
        labels = {"step": (self.estimate.stages, "step of the procedure that found the mode")}
        if (per_axis := self.estimate.per_axis) is not None:
            for dim, numbers in zip(self.grid.fields[0].dims, per_axis.mode_numbers.T, strict=True):
                labels[f"{dim}_mode"] = numbers + 1, f"mode of the loadings along {dim}"
        return coords.assign_coords(
            {
                self.grid.name(name): (self.mode, values, {"long_name": text})
                for name, (values, text) in labels.items()
            }
        )

    def axis_loadings(self, dim: Hashable) -> xr.DataArray:
        field = self.grid.fields[0]
        per_axis = self.estimate.per_axis
        if per_axis is None:
            raise ValueError("The model has no loadings per axis. Fit it with a dict as n_factors.")
        if dim not in field.dims:
            raise ValueError(f"dim must be one of the axes {list(field.dims)}, not {dim!r}.")
        axis = field.dims.index(dim)
        values = (
            per_axis.loadings[axis].T.copy()
            if axis in per_axis.loadings
            else np.eye(field.shape[axis])
        )
        coords = [
            counting(self.mode, np.arange(1, len(values) + 1), "mode"),
            coords_within(self.grid.coords, [dim]),
        ]
        return labelled(
            values,
            (self.mode, dim),
            coords,
            "axis_loadings",
            described(f"loadings along {dim}", "1"),
        )

    def _if_saved(self, values: Array | None, name: str, long_name: str, power: int) -> Any:
        if values is None:
            raise ValueError(
                f"This model was saved by an earlier release, without {name}. Fit it again."
            )
        return self.by_mode(values, name, long_name, power)

    def correlations(self) -> Any:
        long_name = "correlation with the factor"
        return self._if_saved(self.estimate.correlations, "correlations", long_name, 0)

    def regression_maps(self) -> Any:
        long_name = "regression on the standardized factor"
        return self._if_saved(self.estimate.regression_maps, "regression_maps", long_name, 1)

    @property
    def _is_scaled(self) -> bool:
        return self.standardize or self.is_balanced

    @property
    def pattern_power(self) -> int | None:
        """The power of the data's units in the patterns, which turn factors into data."""
        return None if self.weights and self.weights.has_units else int(self._is_scaled)

    def factor_units(self, power: int = 1) -> str | None:
        if self.weights and self.weights.has_units:
            return None
        return "1" if self._is_scaled else units_power(self.grid.common_units, power)

    @property
    def eigenvalue_attrs(self) -> dict[str, str]:
        if self.settings.method == "pca":
            return described("eigenvalue of the covariance", self.factor_units(2))
        return described("eigenvalue of the lagged products", self.factor_units(4))

    @property
    def has_principal_components(self) -> bool:
        """Whether the modes before any rotation are the eigenvectors of the covariance."""
        return self.settings.method == "pca" and self.estimate.per_axis is None

    def masked(self, values: Array) -> Array:
        return np.where(self.estimate.valid, values, np.nan)

    def by_mode(self, values: Array, name: str, long_name: str, power: int | None) -> Any:
        """Label (cells, modes)."""
        masked = self.masked(values.T)
        return self.grid.label(masked, name, long_name, power, [self.mode], [self.mode_coords])

    def series(self, values: Array, coords: xr.Dataset, name: str, attrs: Any) -> xr.DataArray:
        """Label a vector along the one dimension of `coords`."""
        scalars = coords_within(self.grid.coords, ())
        return labelled(np.array(values), coords.sizes, [coords, scalars], name, attrs)

    def label_factors(self, values: Any, dims: Any, coords: xr.Dataset) -> xr.DataArray:
        attrs = described("factors", self.factor_units())
        return labelled(values, (*dims, self.mode), [self.mode_coords, coords], "factors", attrs)

    def coefficients(self) -> Any:
        names = self.baseline.names if self.baseline else []
        slopes = self.estimate.slopes.T
        dim = self.grid.name("regressor")
        coords = counting(dim, names, "regressor")
        long_name = "change for one unit of the regressor"
        return self.grid.label(
            self.masked(slopes), "coefficients", long_name, None, [dim], [coords]
        )

    def noise_groups(self) -> Any:
        groups = self.estimate.noise_groups
        if self.group_labels is None:
            values = self.masked(groups)
        elif all(isinstance(label, int | float) for label in self.group_labels):
            values = np.array([np.nan, *self.group_labels])[groups]
        else:
            values = np.array(["", *map(str, self.group_labels)])[groups]
        return self.grid.label(values, "noise_groups", "noise group", 0)
