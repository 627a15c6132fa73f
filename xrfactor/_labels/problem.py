"""The data and the options of a fit, checked and ready for the numerical layers."""

from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xrfactor._labels.geometry import geometry
from xrfactor._labels.ingest import Input, read_input
from xrfactor._labels.options import integer_or_one_of, parse_settings
from xrfactor._labels.regressors import Baseline, read_baseline
from xrfactor._labels.weights import Weights, cell_groups, describe_weights
from xrfactor._linalg.moments import Scaling
from xrfactor._statistics.baseline import Terms
from xrfactor._statistics.settings import NOISE_MODELS, Geometry, Settings


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit, or each fit of a backtest, starts from."""

    inputs: Input
    settings: Settings
    scaling: Scaling
    baseline: Baseline | None
    group_labels: tuple[Any, ...] | None
    weights: Weights | None

    @property
    def terms(self) -> Terms | None:
        return self.baseline.terms(self.inputs.time) if self.baseline else None

    @property
    def geometry(self) -> Geometry:
        return geometry(self.inputs.grid, self.inputs.source.n_rows)


def pose(data: Any, **options: Any) -> Problem:
    """From every argument of `xrfactor.fit`. No value of the data is read."""

    def given(*names: str) -> list[Any]:
        return [options[name] for name in names]

    settings, noise, labels = parse_settings(options), options["noise"], None
    inputs = read_input(data, *given("dim", "member_dim", "pairing", "progress", "cache"))
    if isinstance(noise, xr.DataArray | xr.Dataset):
        noise, labels = cell_groups(inputs.grid, noise)
    else:
        noise = integer_or_one_of("noise", noise, 1, NOISE_MODELS, "a DataArray of labels, ")
    inputs, scaling = inputs.scaled(*given("weights", "standardize"))
    baseline = read_baseline(inputs.time, *given("trend", "seasonal", "regressors"))
    return Problem(
        inputs,
        replace(settings, noise=noise),
        scaling,
        baseline,
        labels,
        describe_weights(options["weights"]),
    )
