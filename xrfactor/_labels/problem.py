"""The data and the options of a fit, checked and ready for the numerical layers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import integer_or_one_of, is_duration
from xrfactor._labels.geometry import geometry
from xrfactor._labels.grid import Grid
from xrfactor._labels.ingest import Input, read_input
from xrfactor._labels.layouts import refuse_members_as_time
from xrfactor._labels.regressors import Baseline, parse_baseline
from xrfactor._labels.time.cycle import possible_harmonics
from xrfactor._labels.time.durations import halflife_in_steps
from xrfactor._labels.weights import Weights, cell_groups, describe_weights
from xrfactor._linalg.moments import Moments, Scaling
from xrfactor._statistics.design import DesignMatrix
from xrfactor._statistics.harmonics import shown_harmonics
from xrfactor._statistics.noise.registry import NOISE_NAMES
from xrfactor._statistics.settings import AUTO, Geometry, Settings, parse_settings


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit, or each fit of a backtest, starts from."""

    inputs: Input
    settings: Settings
    scaling: Scaling
    baseline: Baseline | None
    group_labels: tuple[Any, ...] | None
    weights: Weights | None
    chooses_harmonics: bool  # as many as the data shows, once it has been read

    def design_shown_by(self, moments: Moments, n_steps: int | None = None) -> DesignMatrix | None:
        """The design with the harmonics that the sampled cells show in the first steps."""
        time = self.inputs.time
        if not self.chooses_harmonics or self.baseline is None or time.stamps is None:
            return self.design_matrix
        dates = time.stamps.dated_for_cycles
        if len(orders := possible_harmonics(dates)) < 2:
            return self.design_matrix
        n_members = math.prod(time.shape[:-1])
        is_used = np.tile(np.arange(len(dates)) < (n_steps or len(dates)), n_members)
        design = self.baseline.design_matrix(time)
        values = np.where(is_used[:, None], moments.sample.values, np.nan)
        years = np.tile(dates.part("year") + dates.year_fraction(), n_members)
        design = design.without_constant_series(is_used)[0]
        count = shown_harmonics(values, design, years, orders)
        return self.baseline.with_harmonics(count).design_matrix(time)

    @property
    def design_matrix(self) -> DesignMatrix | None:
        return self.baseline.design_matrix(self.inputs.time) if self.baseline else None

    @property
    def geometry(self) -> Geometry:
        return geometry(self.inputs.grid, self.inputs.source.n_rows)


def _with_axes(settings: Settings, asked: Mapping[Any, Any], grid: Grid) -> Settings:
    field, *others = grid.fields
    cure = "Pass one number as n_factors"
    if others:
        raise ValueError(
            f"Loadings per axis need one variable, and there are {len(grid.fields)}. {cure}, or "
            "make the variables an axis with to_dataarray()."
        )
    if len(field.dims) < 2:
        raise ValueError(
            f"Loadings per axis need two or more axes, not {list(field.dims)}. {cure}."
        )
    if not asked or set(asked) - set(field.dims):
        raise ValueError(
            f"The keys of n_factors must be among the axes {list(field.dims)}, not {list(asked)}."
        )
    refuse_refined_axes(settings.method)
    counts = {
        dim: integer_or_one_of(f"n_factors[{dim!r}]", each, 1, ["ratio"])
        for dim, each in asked.items()
    }
    axes = tuple(counts.get(dim) for dim in field.dims)
    for dim, count, size in zip(field.dims, axes, field.shape, strict=True):
        if isinstance(count, int) and count > size:
            raise ValueError(
                f"n_factors asks for {count} modes along {dim!r}, of length {size}. Ask for fewer."
            )
    least = math.prod(
        1 if isinstance(each, str) else each or size
        for each, size in zip(axes, field.shape, strict=True)
    )
    return replace(settings, n_factors=(least,), axis_ranks=axes, grid_shape=field.shape)


def refuse_refined_axes(method: str) -> None:
    if method == "refined":
        raise ValueError('Loadings per axis cannot take method="refined". Use "autocov" or "pca".')


def pose(
    data: Any,
    n_factors: Any,
    *,
    dim: Any,
    member_dim: Any,
    pairing: Any,
    noise: Any,
    weights: Any,
    standardize: Any,
    trend: Any,
    seasonal: Any,
    diurnal: Any,
    regressors: Any,
    progress: Any,
    cache: Any,
    halflife: Any,
    **without_labels: Any,
) -> Problem:
    """Check the arguments of `xrfactor.fit`, and make the problem. No value of the data is read."""
    needs_dates = isinstance(halflife, str) or is_duration(halflife)
    settings = parse_settings(
        n_factors, halflife=None if needs_dates else halflife, **without_labels
    )
    inputs = read_input(data, dim, member_dim, pairing, progress=progress, cache=cache)
    if settings.uses_lags:
        refuse_members_as_time(inputs.time.coords, inputs.time.dim)
    if needs_dates:
        settings = replace(settings, halflife=halflife_in_steps(halflife, inputs.time))
    if isinstance(n_factors, Mapping):
        settings = _with_axes(settings, n_factors, inputs.grid)
    group_labels = None
    if isinstance(noise, xr.DataArray | xr.Dataset):
        noise, group_labels = cell_groups(inputs.grid, noise)
    elif noise is None:
        noise = AUTO
    else:
        noise = integer_or_one_of("noise", noise, 1, NOISE_NAMES, "a DataArray of labels, ")
    inputs, scaling = inputs.scaled(weights, standardize)
    baseline = parse_baseline(
        inputs.time, trend=trend, seasonal=seasonal, diurnal=diurnal, regressors=regressors
    )
    has_harmonics = bool(baseline and baseline.cycle.harmonics)
    return Problem(
        inputs=inputs,
        settings=replace(settings, noise=noise),
        scaling=scaling,
        baseline=baseline,
        group_labels=group_labels,
        weights=describe_weights(weights),
        chooses_harmonics=has_harmonics and isinstance(seasonal, bool | np.bool_),
    )
