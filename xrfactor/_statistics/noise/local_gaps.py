"""What `local.py` needs for a fit through gaps.

Its regressions see filled values where a neighbour has a gap. Their errors pass into the
innovations, whose variances D come out too large.
"""

from dataclasses import replace

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._passes.rows import Rows
from xrfactor._statistics.fitted import Fitted

_SCORED_VALUES = 2**16  # enough to fix one ratio to about 1%
_FEWEST_SCORED = 4  # steps, however large the grid
_MOST_SCORED = 128  # steps; each takes a sparse solve


def short_records_last(fitted: Fitted, ordered: Array) -> Array:
    """The cells by how often their record's length can be doubled within the longest one.

    Filled values are made of the other cells' own. As neighbours they would seem to predict those.
    """
    seen = fitted.prepared.observed.moments.weight_sum[ordered]
    doublings = np.floor(np.log2(seen.max() / seen))
    return ordered[np.argsort(doublings, kind="stable")]


def _excess(fitted: Fitted, model: Vecchia, slopes: Array) -> float:
    """The observed residuals' squared distance with their gaps filled, over that with them open.

    The second integrates the gaps out, so it is what the likelihood would scale D to. The residuals
    are those about `slopes` on (1, x), in evenly spaced steps.
    """
    data = fitted.panel.data
    n_steps = len(fitted.timeline.ticks)
    weights = fitted.timeline.row_weights.reshape(-1, n_steps)
    n_rows = np.clip(_SCORED_VALUES // data.n_cells, _FEWEST_SCORED, _MOST_SCORED)
    by_step = weights.sum(0)
    first = int(np.searchsorted(np.cumsum(by_step), by_step.sum() / n_rows))
    stride = max(1, int(weights[:, first:].size // n_rows))
    rows = np.arange(weights.size).reshape(weights.shape)[:, first::stride].ravel()
    values = data.steps(first, n_steps, stride).load()
    assert data.fill is not None
    common = np.column_stack([np.ones(len(rows)), fitted.factors[rows]]) @ slopes.T
    filled = np.nan_to_num(data.fill.part(rows=rows).applied_to(values) - common)
    active = fitted.panel.active
    innovations = (model.whitener @ filled.T).T * (np.isfinite(values) & active)
    of_noise = replace(model, root=model.root[:, :0]).masked(active)
    observed = Rows.of_matrix(values - common)
    with_open_gaps = np.nansum(of_noise.distance(observed, np.zeros(data.n_cells)))
    return float((innovations**2).sum() / with_open_gaps) if with_open_gaps else 1.0


def _without_filled_neighbours(fitted: Fitted, model: Vecchia, slopes: Array) -> Array:
    """D / (1 + theta x), where x = sum_j c[j]**2 * the variance that neighbour j lacks / D.

    So only cells beside gaps change. theta makes the mean of 1 + theta x equal to `_excess`. It is
    at most 1, at which the whole of that variance had passed into D.
    """
    assert fitted.imputation is not None
    lacking = fitted.imputation.imputation_variance
    exposure = (model.coefficients**2 * lacking[model.neighbours]).sum(1) / model.diagonal
    if not exposure.any():
        return model.diagonal
    theta = (_excess(fitted, model, slopes) - 1) / exposure[fitted.panel.active].mean()
    return model.diagonal / (1 + np.clip(theta, 0, 1) * exposure)


def through_gaps(fitted: Fitted, model: Vecchia, slopes: Array) -> Vecchia:
    """The model with D corrected for gaps. `slopes` are on a constant and the factors."""
    if fitted.imputation is None:
        return model
    return replace(model, diagonal=_without_filled_neighbours(fitted, model, slopes))
