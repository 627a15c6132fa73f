"""The manifest: what a file records besides its arrays. docs/file-format.md describes it.

Each table maps a key in the file to an attribute in the code. The keys are the format, and never
change. The attributes are private, and may. A key that a file lacks gets the attribute's default,
and a key that no table has is passed over.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xrfactor._labels.state import State
from xrfactor._statistics.settings import noise_name

Keys = Mapping[str, str]

FIELD_KEYS = {
    "name": "name",
    "dims": "dims",
    "shape": "shape",
    "layout": "layout",
    "units": "units",
    "offset": "offset",
    "grid_mapping": "grid_mapping",
}
TIME_KEYS = {
    "dim": "dim",
    "member_dim": "member_dim",
    "shape": "shape",
    "pairing": "pairing",
    "place": "place",
}
SETTINGS_KEYS = {
    "n_factors": "n_factors",
    "lags": "lags",
    "method": "method",
    "noise": "noise",
    "max_factors": "max_factors",
    "missing": "missing",
    "solver": "solver",
    "seed": "seed",
    "halflife": "halflife",
    "robust": "robust",
    "axes": "axis_ranks",
    "shape": "grid_shape",
}
FIT_KEYS = {
    "counts": "counts",
    "total_variance": "total_variance",
    "solver": "solver",
    "passes": "passes",
    "residual": "residual",
    "n_filled": "n_filled",
    "rotated": "rotated",
    "noise": "noise",
    "next_eigenvalue": "next_eigenvalue",
    "storms": "has_storms",
}
ARX_KEYS = {
    "inflation": "inflation",
    "change_variance": "change_variance",
    "overlap": "squared_correlation",
}
CYCLE_KEYS = {
    "months": "months",
    "seasons": "seasons",
    "harmonics": "harmonics",
    "straddles": "straddles",
    "phase": "phase",
}
DAILY_KEYS = {
    "times": "times",
    "harmonics": "harmonics",
}
REGRESSION_KEYS = {
    "centre": "centre",
    "origin": "origin",
    "n_free": "n_free",
}
# Left out when they have these values, so that an earlier release's file is saved again unchanged.
_DEFAULTS = {"place": None, "phase": 0.0, "next_eigenvalue": None, "storms": False}
# These are stored as tuples, so the order of the attributes is the format.
ROTATION_ORDER = ("scaled", "power")
WEIGHTS_ORDER = ("name", "has_units")
CORRELATIONS_ORDER = ("between_neighbours", "between_steps")


def _entry(record: Any, keys: Keys) -> dict[str, Any]:
    entry = {key: getattr(record, attribute) for key, attribute in keys.items()}
    return {key: value for key, value in entry.items() if (key, value) not in _DEFAULTS.items()}


def _tuple_entry(record: Any, order: tuple[str, ...]) -> tuple[Any, ...] | None:
    return None if record is None else tuple(getattr(record, attribute) for attribute in order)


def attributes(entry: Mapping[str, Any], keys: Keys) -> dict[str, Any]:
    """An entry of the manifest, as the keywords that build its record."""
    return {attribute: entry[key] for key, attribute in keys.items() if key in entry}


def from_tuple(record_type: Any, entry: tuple[Any, ...] | None, order: tuple[str, ...]) -> Any:
    """The record that a tuple in the manifest stands for, if there is one."""
    return None if entry is None else record_type(**dict(zip(order, entry, strict=True)))


def manifest_of(state: State, arrays: dict[str, Any], coords: dict[str, Any]) -> dict[str, Any]:
    """`arrays` has each array's stored names, and `coords` each stored coordinate's notes."""
    estimate = state.estimate
    manifest: dict[str, Any] = {
        "arrays": arrays,
        "coords": coords,
        "fields": [_entry(field, FIELD_KEYS) for field in state.grid.fields],
        "is_dataset": state.grid.is_dataset,
        "time": _entry(state.time, TIME_KEYS),
        "settings": _entry(state.settings, SETTINGS_KEYS),
        "standardize": state.standardize,
        "group_labels": state.group_labels,
        "weights": _tuple_entry(state.weights, WEIGHTS_ORDER),
        "fit": _entry(estimate, FIT_KEYS),
    }
    manifest["fit"]["rotated"] = _tuple_entry(estimate.rotated, ROTATION_ORDER)
    if estimate.rotated and estimate.rotated.by != "varimax":
        manifest["fit"]["rotated_by"] = estimate.rotated.by
    if state.is_balanced:
        manifest["balanced"] = True
    if state.group_labels is not None:
        manifest["settings"]["noise"] = "labelled"  # the labels are in noise_groups
    if correlations := _tuple_entry(estimate.residual_correlations, CORRELATIONS_ORDER):
        # JSON has no NaN.
        manifest["residual_correlations"] = tuple(None if np.isnan(x) else x for x in correlations)
    if estimate.arx is not None:
        entry = _entry(estimate.arx.solved, ARX_KEYS)
        manifest["memory"] = {key: float(value) for key, value in entry.items()}
    if state.baseline is not None:
        manifest["baseline"] = {
            "trend": state.baseline.trend,
            "cycle": _entry(state.baseline.cycle, CYCLE_KEYS),
            "regressors": state.baseline.regressors,
            **_entry(estimate.regression, REGRESSION_KEYS),
        }
        if state.baseline.daily.names:
            manifest["baseline"]["daily"] = _entry(state.baseline.daily, DAILY_KEYS)
    return manifest


def migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """A manifest of any version in today's form. Each version lacks only what later ones added."""
    fit = {"noise": noise_name(manifest["settings"]["noise"])} | manifest["fit"]
    if isinstance(fit["rotated"], bool):
        fit["rotated"] = (False, 1.0) if fit["rotated"] else None  # varimax was the only rotation
    return manifest | {"fit": fit}
