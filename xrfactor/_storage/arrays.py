"""The table of a file's arrays, which drives both writing and reading.

Each row gives an array's key in the file, and the attribute of a record that holds it in a model.
The keys and dimensions are the format, and never change. The attributes are private, and may.
An array that is None is not written, and one that a file lacks gets the attribute's default.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._labels.state import State
from xrfactor._statistics.deferred import made

# These stand for the input's own dimensions. The members' is left out where there is none.
MEMBER = "<member>"
TIME = "<time>"
CELLS = "<cells>"


@dataclass(frozen=True)
class Layout:
    """How an array in a model differs from the same array in a file."""

    to_file: Callable[[Array, State], Array]
    from_file: Callable[[Array], Array]


def _cells_first(values: Array) -> Array:
    return np.ascontiguousarray(np.nan_to_num(values).T)


def _by_member_and_step(values: Array, state: State) -> Array:
    return values.reshape(*state.estimate.timeline.present.shape, *values.shape[1:])


def _by_row(values: Array) -> Array:
    n_members, n_steps, *rest = values.shape
    return values.reshape(n_members * n_steps, *rest)


SAME = Layout(lambda values, _: values, lambda values: values)
TRANSPOSED = Layout(lambda values, _: values.T, lambda values: values.T)
BY_ROW = Layout(_by_member_and_step, _by_row)
FLAGS = Layout(lambda values, _: values.astype("i1"), lambda values: values.astype(bool))
# In a model these have the cells first, and zeros on the masked cells, where a file has NaN.
BY_CELL = Layout(lambda values, _: values.T, _cells_first)
NUMBERS_BY_CELL = Layout(lambda values, _: values.T, lambda each: _cells_first(each).astype(int))
GROUPS_BY_CELL = Layout(lambda values, _: values.astype(float), NUMBERS_BY_CELL.from_file)


@dataclass(frozen=True)
class StoredArray:
    """One row of the table. `long_name` and `units` may be functions of the model's state."""

    key: str
    held_by: str  # "record.attribute"; `_records` has the records
    dims: tuple[str | int, ...]  # in the file; a number stands for that axis of the grid
    layout: Layout
    long_name: Any
    units: Any  # text or None; over the cells, a power of each variable's units
    may_be_shared: bool = False  # by the members, and then it is stored once

    def described(self, state: State) -> tuple[str, Any]:
        """The array's long name and its units in this model."""
        long_name = self.long_name(state) if callable(self.long_name) else self.long_name
        units = self.units(state) if callable(self.units) else self.units
        return long_name, units


def _pattern_power(state: State) -> int | None:
    return state.pattern_power


def _scale_power(state: State) -> int | None:
    return -1 if state.pattern_power else state.pattern_power


def _factor_units(state: State) -> str | None:
    return state.factor_units()


def _eigenvalue_name(state: State) -> str:
    return state.eigenvalue_attrs["long_name"]


def _eigenvalue_units(state: State) -> str | None:
    return state.eigenvalue_attrs.get("units")


def table(n_axes: int) -> list[StoredArray]:
    """Every array that a file may hold, for a grid of so many axes."""
    row = StoredArray
    cells = (CELLS,)
    modes = ("mode", CELLS)
    steps = (MEMBER, TIME)
    slots = ("neighbour", CELLS)
    # fmt: off
    return [
        row("mean", "estimate.mean", cells, SAME,
            "time mean", 1),
        row("scale", "estimate.scale", cells, BY_CELL,
            "multiplier of the centred data", _scale_power),
        row("loadings", "estimate.loadings", modes, BY_CELL,
            "loadings", 0),
        row("patterns", "estimate.patterns", modes, BY_CELL,
            "patterns", _pattern_power),
        row("factors", "estimate.factors", (*steps, "mode"), BY_ROW,
            "factors", _factor_units),
        row("eigenvalues", "estimate.eigenvalues", ("component",), SAME,
            _eigenvalue_name, _eigenvalue_units),
        row("tick", "timeline.ticks", (TIME,), SAME,
            "position in time steps", "1"),
        row("present", "timeline.present", steps, FLAGS,
            "whether the time step has data", "1"),
        row("factor_covariances", "estimate.standard_cross", modes, BY_CELL,
            "standardized cell times factor", None),
        row("standard_deviation", "estimate.std", cells, BY_CELL,
            "standard deviation of the anomalies", 1),
        row("axis_modes", "per_axis.mode_numbers", ("mode", "axis"), SAME,
            "each axis's mode, from 0", "1"),
        *(row(f"axis_loadings_{k}", f"axis_loadings.{k}", (f"mode_of_axis_{k}", k), TRANSPOSED,
              "loadings along an axis", "1") for k in range(n_axes)),
        row("weight", "timeline.weights", steps, BY_ROW,
            "weight of the time step", "1"),
        row("noise_variance", "estimate.noise_variance", cells, BY_CELL,
            "noise variance", 2),
        row("noise_groups", "estimate.noise_groups", cells, GROUPS_BY_CELL,
            "noise group", 0),
        row("covariance_diagonal", "covariance.diagonal", cells, SAME,
            "diagonal of covariance", 2),
        row("covariance_root", "covariance.root", ("rank", CELLS), BY_CELL,
            "root of low-rank covariance", 1),
        row("noise_order", "vecchia.order", cells, NUMBERS_BY_CELL,
            "place in the order of the cells", 0),
        row("noise_neighbours", "vecchia.neighbours", slots, NUMBERS_BY_CELL,
            "number of the neighbour", 0),
        row("noise_coefficients", "vecchia.coefficients", slots, BY_CELL,
            "weight of the neighbour", 0),
        row("coefficients", "regression.slopes", ("regressor", CELLS), BY_CELL,
            "regression slopes", None),
        row("orthonormal_terms", "regression.to_orthonormal", ("regressor", "term"), SAME,
            "from centred to orthonormal terms", None),
        row("open_directions", "limits.directions", ("regressor", "open"), SAME,
            "parts of the cycle that the record leaves open", None),
        row("open_moves", "limits.moves", ("open", "regressor"), SAME,
            "change of the terms that moves such a part", None),
        row("open_limits", "limits.limits", ("bound", "open"), SAME,
            "range of such a part on the record", "1"),
        row("record_errors", "record_errors.covariances", ("pair", CELLS), BY_CELL,
            "error covariance of the baseline, from gaps", 2),
        row("record_variance", "record_errors.counted", cells, BY_CELL,
            "its part in the covariance's diagonal", 2),
        row("forecast_spread", "spread.of_forecasts", ("knot", CELLS), BY_CELL,
            "variance of forecasts through the cycle, over its mean", 0),
        row("fill_spread", "spread.of_fills", ("knot", CELLS), BY_CELL,
            "variance of fills through the cycle, over its mean", 0),
        row("regressors", "baseline.values", (*steps, "series"), SAME,
            "regressors", None, may_be_shared=True),
        row("last_anomalies", "start.maps", (MEMBER, "last", CELLS), SAME,
            "the last anomalies", 1),
        row("last_ages", "start.ages", (MEMBER, "last"), SAME,
            "place before the last time step", "1"),
        row("rotation", "estimate.rotation", ("mode_2", "mode"), SAME,
            "from fitted to rotated factors", "1"),
        row("persistence", "arx.persistence", cells, BY_CELL,
            "slope on the cell's last value", 0),
        row("coupling", "arx.factor_slopes", modes, BY_CELL,
            "slope on the last factors", _pattern_power),
        row("response", "arx.response", modes, BY_CELL,
            "slope on the factors' shocks", _pattern_power),
        row("innovation_variance", "arx.variance", cells, BY_CELL,
            "variance of own shocks", 2),
        row("innovation_root", "arx.missed", modes, BY_CELL,
            "root of the part of own shocks that cells share", 1),
        row("seasonal_persistence", "seasonal_arx.persistence", cells, BY_CELL,
            "seasonal dynamics: slope on the cell's last value", 0),
        row("seasonal_waves", "seasonal_arx.wave_slopes", ("wave", CELLS), BY_CELL,
            "seasonal dynamics: change of that slope with the cycle's cos and sin", 0),
        row("seasonal_coupling", "seasonal_arx.slopes", ("predictor", CELLS), BY_CELL,
            "seasonal dynamics: slope on the factors and their memory", _pattern_power),
        row("seasonal_shocks", "seasonal_arx.shocks", modes, BY_CELL,
            "seasonal dynamics: root of the common shocks", 1),
        row("seasonal_variance", "seasonal_arx.variance", cells, BY_CELL,
            "seasonal dynamics: variance of own shocks", 2),
        row("seasonal_root", "seasonal_arx.missed", modes, BY_CELL,
            "seasonal dynamics: root of the part of own shocks that cells share", 1),
    ]
    # fmt: on


def _records(state: State) -> dict[str, Any]:
    """The records that the table names; None for those that this model lacks."""
    estimate = state.estimate
    by_axis = estimate.per_axis.loadings if estimate.per_axis else {}
    axes = range(len(state.grid.fields[0].dims))
    return {
        "estimate": estimate,
        "timeline": estimate.timeline,
        "per_axis": estimate.per_axis,
        "axis_loadings": SimpleNamespace(**{str(k): by_axis.get(k) for k in axes}),
        "covariance": estimate.covariance,
        "vecchia": estimate.covariance if isinstance(estimate.covariance, Vecchia) else None,
        "regression": estimate.regression,
        "limits": estimate.regression and estimate.regression.limits,
        "record_errors": estimate.record_errors,
        "baseline": state.baseline if state.baseline and state.baseline.regressors else None,
        "spread": estimate.spread.solved,
        "start": estimate.start,
        "arx": estimate.arx and estimate.arx.solved,
        "seasonal_arx": estimate.seasonal_part and made(estimate.seasonal_part),
    }


def arrays_of(state: State) -> Iterator[tuple[StoredArray, Array]]:
    """The rows that this model has, each with its values laid out by the row's `dims`."""
    records = _records(state)
    for row in table(len(state.grid.fields[0].dims)):
        record, attribute = row.held_by.split(".")
        values = None if records[record] is None else getattr(records[record], attribute)
        if values is not None:
            yield row, row.layout.to_file(values, state)


def by_record(found: Mapping[StoredArray, Array]) -> dict[str, dict[str, Any]]:
    """The reverse: for each record, its arrays as the keywords that build it."""
    keywords: dict[str, dict[str, Any]] = defaultdict(dict)
    for row, values in found.items():
        record, attribute = row.held_by.split(".")
        keywords[record][attribute] = row.layout.from_file(values)
    return keywords
