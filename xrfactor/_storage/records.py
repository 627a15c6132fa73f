"""A model's records, built again from a file's manifest and arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xrfactor._covariance.lowrank import LowRank
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._labels.grid import Grid
from xrfactor._labels.regressors import Baseline
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.cycle import Cycle
from xrfactor._labels.time.daily import DailyCycle
from xrfactor._labels.weights import Weights
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.cycle_limits import CycleLimits
from xrfactor._statistics.design import Regression
from xrfactor._statistics.estimate import Estimate, RecordErrors, Rotation
from xrfactor._statistics.estimator import PerAxis
from xrfactor._statistics.forecast.arx import Arx
from xrfactor._statistics.forecast.origin import Start
from xrfactor._statistics.forecast.seasonal_arx import SeasonalArx
from xrfactor._statistics.residuals import Correlations
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.spread import Spread
from xrfactor._storage import manifest as keys
from xrfactor._storage.manifest import attributes, from_tuple

Manifest = Mapping[str, Any]
Arrays = Mapping[str, dict[str, Any]]  # by record, then by attribute; empty for an absent record


def _baseline(manifest: Manifest, arrays: Arrays, time: TimeAxis) -> Baseline | None:
    if (entry := manifest.get("baseline")) is None:
        return None
    no_series = {"values": np.empty((1, time.shape[-1], 0))}
    return Baseline(
        trend=entry["trend"],
        cycle=Cycle(**attributes(entry["cycle"], keys.CYCLE_KEYS)),
        daily=DailyCycle(**attributes(entry.get("daily", {}), keys.DAILY_KEYS)),
        regressors=entry["regressors"],
        **arrays["baseline"] or no_series,
    )


def _regression(manifest: Manifest, arrays: Arrays) -> Regression | None:
    if (entry := manifest.get("baseline")) is None:
        return None
    return Regression(
        degree=entry["trend"],
        flat=np.full(len(arrays["estimate"]["mean"]), np.nan),  # only a fit's passes need it
        limits=CycleLimits(**arrays["limits"]) if arrays["limits"] else None,
        **attributes(entry, keys.REGRESSION_KEYS),
        **arrays["regression"],
    )


def _per_axis(arrays: Arrays) -> PerAxis | None:
    if not arrays["per_axis"]:
        return None
    loadings = {int(axis): values for axis, values in arrays["axis_loadings"].items()}
    return PerAxis(loadings, **arrays["per_axis"])


def _arx(manifest: Manifest, arrays: Arrays) -> Arx | None:
    if (entry := manifest.get("memory")) is None:
        return None
    return Arx(**attributes(entry, keys.ARX_KEYS), **arrays["arx"])


def _residual_correlations(manifest: Manifest) -> Correlations | None:
    if (entry := manifest.get("residual_correlations")) is None:
        return None
    values = tuple(np.nan if each is None else each for each in entry)
    return from_tuple(Correlations, values, keys.CORRELATIONS_ORDER)


def _estimate(manifest: Manifest, arrays: Arrays, time: TimeAxis) -> Estimate:
    fit = manifest["fit"]
    rotated = from_tuple(Rotation, fit["rotated"], keys.ROTATION_ORDER)
    fit = fit | {"rotated": rotated and rotated._replace(by=fit.get("rotated_by", "varimax"))}
    covariance_type = Vecchia if arrays["vecchia"] else LowRank
    return Estimate(
        covariance_part=covariance_type(**arrays["covariance"], **arrays["vecchia"]),
        timeline=Timeline(bridge_holes=time.pairing == "calendar", **arrays["timeline"]),
        start=Start(**arrays["start"]),
        spread=Spread(**arrays["spread"]),
        arx=_arx(manifest, arrays),
        seasonal_part=SeasonalArx(**arrays["seasonal_arx"]) if arrays["seasonal_arx"] else None,
        residual_correlations=_residual_correlations(manifest),
        regression=_regression(manifest, arrays),
        per_axis=_per_axis(arrays),
        record_errors=RecordErrors(**arrays["record_errors"]) if arrays["record_errors"] else None,
        **attributes(fit, keys.FIT_KEYS),
        **arrays["estimate"],
    )


def state_from(manifest: Manifest, arrays: Arrays, grid: Grid, time: TimeAxis) -> State:
    return State(
        estimate=_estimate(manifest, arrays, time),
        grid=grid,
        time=time,
        settings=Settings(**attributes(manifest["settings"], keys.SETTINGS_KEYS)),
        standardize=manifest["standardize"],
        group_labels=manifest["group_labels"],
        baseline=_baseline(manifest, arrays, time),
        weights=from_tuple(Weights, manifest.get("weights"), keys.WEIGHTS_ORDER),
        is_balanced=manifest.get("balanced", False),
    )
