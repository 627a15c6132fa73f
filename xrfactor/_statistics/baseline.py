"""What comes before the factor model: a regression in each cell, and the time steps' weights.

The regression on the terms of `design.py` is by least squares, under the weights of
`step_weights.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xrfactor._linalg.moments import Moments, Scaling, cell_moments
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.regression import regress_cells
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.checks import without_gaps
from xrfactor._statistics.design import Basis, DesignMatrix, Regression
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.step_weights import decay, settled_robust_weights


class Anomalies(NamedTuple):
    """The data less its regression, with the steps' weights. Its mean is still in it."""

    data: Adjusted
    regression: Regression | None
    timeline: Timeline


def remove_baseline(
    data: Adjusted,
    raw: Moments,
    scaling: Scaling,
    timeline: Timeline,
    design: DesignMatrix | None,
    settings: Settings,
) -> Anomalies:
    """Fit the weights and the regression. `raw` are the moments of the data as it was given."""
    if settings.missing != "impute":
        raw, scaling = without_gaps(raw, scaling, settings.missing)
    weights = decay(timeline, settings.halflife)
    mean = raw.mean
    if settings.robust:
        mean_alone = DesignMatrix(np.empty((data.n_rows, 0)), (), degree=0, n_seasons=0)
        robust, mean = settled_robust_weights(data, raw, scaling, design or mean_alone, weights)
        weights = weights * robust
    if settings.weighs_steps:
        timeline = timeline.weighted(weights)
    regression = None
    if design is not None:
        basis = Basis(design, weights)
        fits = regress_cells(data, raw, mean, basis.columns, weights)
        regression = Regression(
            slopes=basis.slopes(fits.coefficients),
            centre=basis.centre,
            origin=basis.origin,
            degree=design.degree,
            n_free=basis.columns.shape[1],
            flat=np.where(fits.is_flat & raw.valid, fits.mean, np.nan),
        )
    return Anomalies(adjusted(data, regression, design, timeline), regression, timeline)


def fitted_again(data: Adjusted, timeline: Timeline) -> Adjusted:
    """Some steps of adjusted data, less their own regression and not the whole record's."""
    if (baseline := data.baseline) is None:
        return data
    raw = cell_moments(data)
    design = DesignMatrix(baseline.design, ["term"] * data.n_regressors, degree=0, n_seasons=0)
    basis = Basis(design, timeline.row_weights)
    fits = regress_cells(data, raw, raw.mean, basis.columns, timeline.row_weights)
    slopes = baseline.slopes + basis.slopes(fits.coefficients)
    return replace(data, baseline=baseline._replace(slopes=slopes))


def adjusted(
    data: Adjusted, regression: Regression | None, design: DesignMatrix | None, timeline: Timeline
) -> Adjusted:
    """The data as the factor model sees it: less the regression, with the timeline's weights."""
    if regression is not None and design is not None and regression.n_free:
        data = regression.removed_from(data, design.values)
    return replace(data, weights=timeline.weights)
