"""An estimate as named arrays and plain records, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._labels.regressors import Baseline
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.cycle import Cycle
from xrfactor._linalg.gaussian import Covariance
from xrfactor._linalg.lowrank import LowRank
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.vecchia import Vecchia
from xrfactor._statistics.baseline import Regression
from xrfactor._statistics.estimate import Estimate, Rotation
from xrfactor._statistics.forecast.memory import Memory
from xrfactor._statistics.forecast.start import Start
from xrfactor._statistics.modes import PerAxis
from xrfactor._statistics.residuals import Correlations

# These stand for the input's own dimensions. The members' is left out where there is none.
MEMBER, TIME, CELLS = "<member>", "<time>", "<cells>"
_AXIS = "axis_loadings_"
_WITHOUT_CELLS = {
    "factors",
    "eigenvalues",
    "tick",
    "present",
    "weight",
    "regressors",
    "factor_errors",
    "recent_factors",
    "last_ages",
    "rotation",
    "axis_modes",
}
_SCALARS = (
    "counts",
    "total_variance",
    "solver",
    "passes",
    "residual",
    "n_filled",
    "rotated",
    "noise",
)
_MEMORY_SCALARS = ("inflation", "change_variance", "overlap")


class Stored(NamedTuple):
    """An array on its way to a file. The cells, if it has them, come last."""

    values: Array
    dims: tuple[str | int, ...]  # a number stands for that axis of the grid
    long_name: str
    units: Any  # text or None; over the cells, a power of each variable's


def has_cells(key: str) -> bool:
    return key not in _WITHOUT_CELLS and not key.startswith(_AXIS)


def _of_the_model(state: State) -> dict[str, Stored]:
    estimate, power, rows = state.estimate, state.pattern_power, (MEMBER, TIME)
    shape, modes = estimate.timeline.present.shape, ("mode", CELLS)
    factors, about = estimate.factors.reshape(*shape, state.n_factors), state.eigenvalue_attrs
    arrays: dict[str, Any] = {
        "mean": (estimate.mean, (CELLS,), "time mean", 1),
        "scale": (estimate.scale, (CELLS,), "multiplier of the centred data", power and -1),
        "loadings": (estimate.loadings.T, modes, "loadings", 0),
        "patterns": (estimate.patterns.T, modes, "patterns", power),
        "factors": (factors, (*rows, "mode"), "factors", state.factor_units()),
        "eigenvalues": (
            estimate.eigenvalues,
            ("component",),
            about["long_name"],
            about.get("units"),
        ),
        "tick": (estimate.timeline.ticks, (TIME,), "position in time steps", "1"),
        "present": (
            estimate.timeline.present.astype("i1"),
            rows,
            "whether the time step has data",
            "1",
        ),
    }
    if (cross := estimate.standard_cross) is not None:
        arrays["factor_covariances"] = cross.T, modes, "standardized cell times factor", None
    if (per_axis := estimate.per_axis) is not None:
        arrays["axis_modes"] = per_axis.pairs, ("mode", "axis"), "each axis's mode, from 0", "1"
        for k, each in per_axis.axes.items():
            arrays[f"{_AXIS}{k}"] = each.T, (f"mode_of_axis_{k}", k), "loadings along an axis", "1"
    if (weights := estimate.timeline.weights) is not None:
        arrays["weight"] = weights.reshape(shape), rows, "weight of the time step", "1"
    return {key: Stored(*each) for key, each in arrays.items()}


def _of_the_noise(estimate: Estimate) -> dict[str, Stored]:
    covariance, slots = estimate.covariance, ("neighbour", CELLS)
    arrays = {
        "noise_variance": (estimate.noise_variance, (CELLS,), "noise variance", 2),
        "noise_groups": (estimate.noise_groups.astype(float), (CELLS,), "noise group", 0),
        "covariance_diagonal": (covariance.diagonal, (CELLS,), "diagonal of covariance", 2),
        "covariance_root": (covariance.root.T, ("rank", CELLS), "root of low-rank covariance", 1),
    }
    if isinstance(covariance, Vecchia):
        arrays |= {
            "noise_order": (covariance.order, (CELLS,), "place in the order of the cells", 0),
            "noise_neighbours": (covariance.neighbours.T, slots, "number of the neighbour", 0),
            "noise_coefficients": (covariance.coefficients.T, slots, "weight of the neighbour", 0),
        }
    return {key: Stored(*each) for key, each in arrays.items()}


def _of_the_baseline(state: State) -> dict[str, Stored]:
    if (regression := state.estimate.regression) is None or state.baseline is None:
        return {}
    slopes, values = regression.slopes.T, state.baseline.values
    arrays = {"coefficients": Stored(slopes, ("regressor", CELLS), "regression slopes", None)}
    if values.size:
        dims = (MEMBER, TIME, "series") if len(values) > 1 else (TIME, "series")
        arrays["regressors"] = Stored(
            values if len(values) > 1 else values[0], dims, "regressors", None
        )
    return arrays


def _of_the_forecast(state: State) -> dict[str, Stored]:
    estimate, start, modes = state.estimate, state.estimate.start, ("mode", CELLS)
    recent = (MEMBER, "recent", "mode")
    last = (MEMBER, "last")
    power = state.pattern_power
    arrays: dict[str, Any] = {
        "recent_factors": (start.factors, recent, "the last factors", state.factor_units()),
        "factor_errors": (
            start.errors,
            (*recent, "mode_2"),
            "error covariance of the last factors",
            state.factor_units(2),
        ),
        "last_anomalies": (start.maps, (*last, CELLS), "the last anomalies", 1),
        "last_ages": (start.ages, last, "place before the last time step", "1"),
        "rotation": (estimate.rotation, ("mode_2", "mode"), "from fitted to rotated factors", "1"),
    }
    if estimate.memory is not None:
        memory = estimate.memory.solved
        arrays |= {
            "persistence": (memory.persistence, (CELLS,), "slope on the cell's last value", 0),
            "coupling": (memory.coupling.T, modes, "slope on the last factors", power),
            "response": (memory.response.T, modes, "slope on the factors' shocks", power),
            "innovation_variance": (memory.variance, (CELLS,), "variance of own shocks", 2),
        }
    return {key: Stored(*each) for key, each in arrays.items() if each[0] is not None}


def arrays_of(state: State) -> dict[str, Stored]:
    parts = _of_the_noise(state.estimate) | _of_the_baseline(state) | _of_the_forecast(state)
    return _of_the_model(state) | parts


def records_of(state: State) -> dict[str, Any]:
    """What is too small to be an array."""
    estimate, baseline, regression = state.estimate, state.baseline, state.estimate.regression
    records: dict[str, Any] = {"fit": {key: getattr(estimate, key) for key in _SCALARS}}
    if estimate.residual_correlations is not None:
        found = estimate.residual_correlations
        records["residual_correlations"] = tuple(None if np.isnan(x) else x for x in found)
    if estimate.memory is not None:
        records["memory"] = {
            key: float(getattr(estimate.memory.solved, key)) for key in _MEMORY_SCALARS
        }
    if baseline is not None and regression is not None:
        records["baseline"] = {
            "trend": baseline.trend,
            "cycle": vars(baseline.cycle),
            "regressors": baseline.regressors,
            **{key: getattr(regression, key) for key in ("centre", "origin", "n_free")},
        }
    return records


def _by_cell(values: Array) -> Array:
    """With the cells first, and zeros on the masked ones."""
    return np.ascontiguousarray(np.nan_to_num(values).T)


def _covariance(arrays: Mapping[str, Array]) -> Covariance:
    parts = arrays["covariance_diagonal"], _by_cell(arrays["covariance_root"])
    if "noise_order" not in arrays:
        return LowRank(*parts)
    neighbours, order = (
        _by_cell(arrays[key]).astype(int) for key in ("noise_neighbours", "noise_order")
    )
    return Vecchia(*parts, neighbours, _by_cell(arrays["noise_coefficients"]), order)


def read_baseline(
    arrays: Mapping[str, Array], records: Mapping[str, Any], time: TimeAxis
) -> Baseline | None:
    if (about := records.get("baseline")) is None:
        return None
    values = arrays.get("regressors", np.empty((time.shape[-1], 0)))
    values = values if values.ndim == 3 else values[None]
    return Baseline(about["trend"], Cycle(**about["cycle"]), about["regressors"], values)


def read_estimate(
    arrays: Mapping[str, Array], records: Mapping[str, Any], time: TimeAxis
) -> Estimate:
    """The arrays lack the members' dimension where the data did."""
    present = arrays["present"].astype(bool).reshape(-1, time.shape[-1])
    weights = arrays["weight"].ravel() if "weight" in arrays else None
    found = records.get("residual_correlations")
    estimate = Estimate(
        mean=arrays["mean"],
        scale=_by_cell(arrays["scale"]),
        loadings=_by_cell(arrays["loadings"]),
        patterns=_by_cell(arrays["patterns"]),
        factors=arrays["factors"].reshape(present.size, len(arrays["loadings"])),
        eigenvalues=arrays["eigenvalues"],
        noise_variance=_by_cell(arrays["noise_variance"]),
        noise_groups=_by_cell(arrays["noise_groups"]).astype(int),
        covariance=_covariance(arrays),
        residual_correlations=found and Correlations(*np.array(found, float).tolist()),
        timeline=Timeline(arrays["tick"], present, time.pairing == "calendar", weights),
        standard_cross=_by_cell(arrays["factor_covariances"])
        if "factor_covariances" in arrays
        else None,
        **records["fit"] | {"rotated": (how := records["fit"]["rotated"]) and Rotation(*how)},
    )
    if axes := {
        int(key.removeprefix(_AXIS)): each.T
        for key, each in arrays.items()
        if key.startswith(_AXIS)
    }:
        estimate = replace(estimate, per_axis=PerAxis(axes, arrays["axis_modes"]))
    if (about := records.get("baseline")) is not None:
        slopes, flat = _by_cell(arrays["coefficients"]), np.full(len(estimate.mean), np.nan)
        regression = Regression(
            slopes, about["centre"], about["origin"], about["trend"], about["n_free"], flat
        )
        estimate = replace(estimate, regression=regression)
    if (about := records.get("memory")) is not None:
        keys = "persistence", "coupling", "response", "innovation_variance"
        persistence, coupling, response, variance = (_by_cell(arrays[key]) for key in keys)
        estimate = replace(
            estimate, memory=Memory(persistence, coupling, response, variance, **about)
        )
    parts = (
        arrays.get(key)
        for key in ("recent_factors", "factor_errors", "last_anomalies", "last_ages")
    )
    start = Start(
        *(each if each is None or time.member_dim is not None else each[None] for each in parts)
    )
    return replace(estimate, start=start, rotation=arrays.get("rotation"))
