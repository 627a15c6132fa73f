"""What comes before the factor model: a regression in each cell, and the time steps' weights.

The regression on the terms of `design.py` is by least squares, under the weights of
`step_weights.py`. A cell with gaps is first filled by a model that holds the terms and the factors
together (`gaps/`), so a short or seasonal record borrows its trend and cycle from the other cells.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.moments import Moments, Scaling
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.regression import CellFits, regress_cells
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.checks import without_gaps
from xrfactor._statistics.design import Basis, DesignMatrix, Regression
from xrfactor._statistics.gaps.factor_analysis import Steps
from xrfactor._statistics.gaps.imputation import Imputation, OwnEstimates, impute, shrunk_stds
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.step_weights import decay, settled_robust_weights


class Anomalies(NamedTuple):
    """The data less its regression, with the steps' weights. Its mean is still in it."""

    data: Adjusted
    regression: Regression | None
    timeline: Timeline
    given: Moments | None = None  # of the data as it was given
    imputation: Imputation | None = None
    design: DesignMatrix | None = None


def _anomaly_stds(fits: CellFits, raw: Moments, active: Array, variables: list[slice]) -> Array:
    """Each cell's standard deviation, from its own residuals.

    A cell with no value to spare has none. It gets the usual share of its values' variance.
    """
    dof = np.maximum(fits.n_spare, 1)
    variance = fits.variance * fits.n_values / dof
    is_told = active & (fits.n_spare >= 1)
    usual = np.median(variance[is_told] / raw.variance[is_told]) if is_told.any() else 1
    variance = np.where(fits.n_spare >= 1, variance, usual * raw.variance)
    return shrunk_stds(variance, dof, active, variables)


def _pooled_slopes(fits: CellFits, std: Array, active: Array, variables: list[slice]) -> Array:
    """The mean slopes of the longer records in each cell's variable, weighted by 1 / std**2."""
    pooled = np.zeros_like(fits.coefficients)
    for own in variables:
        if (used := active[own]).any():
            is_long = fits.seen_share[own] >= np.median(fits.seen_share[own][used])
            weights = (used & is_long) / std[own] ** 2
            pooled[own] = weights @ fits.coefficients[own] / weights.sum()
    return pooled


def _imputed(
    data: Adjusted, raw: Moments, scaling: Scaling, steps: Steps, fits: CellFits, settings: Settings
) -> Imputation | None:
    """The gap model's fit; None if no cell that has anomalies has a gap."""
    varies = raw.varies & ~fits.is_flat
    wanted = varies & (raw.gaps > 0)
    active = varies & (scaling.multiplier != 0)
    if not (wanted.any() and active.any()):
        return None
    variables = data.source.columns
    std = _anomaly_stds(fits, raw, active, variables)
    own = OwnEstimates(
        mean=fits.mean,
        slopes=fits.coefficients,
        prior_slopes=_pooled_slopes(fits, std, active, variables),
        std=std,
        seen_share=fits.seen_share,
        wanted=wanted,
    )
    return impute(data, raw, active, steps, own, settings)


def remove_baseline(
    data: Adjusted,
    raw: Moments,
    scaling: Scaling,
    timeline: Timeline,
    design: DesignMatrix | None,
    settings: Settings,
) -> Anomalies:
    """Fit the weights and the regression. `raw` are the moments of the data as it was given.

    A timeline that has weights keeps them.
    """
    if settings.missing != "impute":
        raw, scaling = without_gaps(raw, scaling, settings.missing)
    terms = design or DesignMatrix.of_mean_alone(data.n_rows)
    mean = raw.mean
    if settings.weighs_steps and timeline.weights is None:
        weights = decay(timeline, settings.halflife)
        if settings.robust:
            robust, mean = settled_robust_weights(data, raw, scaling, terms, weights)
            weights = weights * robust
        timeline = timeline.weighted(weights)
    if design is None and not raw.gaps.any():
        return Anomalies(replace(data, weights=timeline.weights), None, timeline, raw)
    basis = Basis(terms, timeline.row_weights)
    fits = regress_cells(data, raw, mean, basis.columns, timeline.row_weights)
    steps = Steps(np.column_stack([np.ones(data.n_rows), basis.columns]), timeline.weights)
    imputation = _imputed(data, raw, scaling, steps, fits, settings)
    regression = None
    if design is not None:
        slopes = imputation.slopes if imputation else None
        regression = basis.regression(
            fits.coefficients if slopes is None else slopes,
            flat=np.where(fits.is_flat & raw.valid, fits.mean, np.nan),
        )
        if regression.n_free:
            data = regression.removed_from(data, design.values, raw.present)
    data = replace(data, weights=timeline.weights)
    imputation = imputation and imputation.less_baseline(data)
    return Anomalies(data, regression, timeline, raw, imputation, design)
