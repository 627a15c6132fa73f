"""What `local.py` needs for a fit through gaps.

Its regressions see filled values where a neighbour has a gap. Their errors pass into the
innovations, whose variances D come out too large.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from xrfactor._common import Array
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._passes.rows import Rows
from xrfactor._statistics.noise.inputs import NoiseInputs
from xrfactor._statistics.noise.pooling import Kernel, distances_within, speckle

_SCORED_VALUES = 2**16  # enough to fix one ratio to about 1%
_FEWEST_SCORED = 4  # steps, however large the grid
_MOST_SCORED = 128  # steps; each takes a sparse solve


def short_records_last(inputs: NoiseInputs, ordered: Array) -> Array:
    """The cells by how often their record's length can be doubled within the longest one.

    Filled values are made of the other cells' own. As neighbours they would seem to predict those.
    """
    seen = inputs.n_seen[ordered]
    doublings = np.floor(np.log2(seen.max() / seen))
    return ordered[np.argsort(doublings, kind="stable")]


def without_speckle(
    inputs: NoiseInputs, model: Vecchia, cells: Array, positions: Array, unit: Array
) -> Vecchia:
    """The model of a short record, with its root W pooled over the nearest of the fit's `cells`.

    A cell's mean and its row of W each carry the error of its fills, of the variance lacking / n,
    which its neighbours do not share. On ten cloudy images, that was twice the error of a fill from
    the neighbours. The mean is the model's, so its speckle becomes one more column of W.
    """
    assert inputs.gaps is not None
    panel = inputs.panel
    variance = np.mean((inputs.gaps.lacking / unit**2)[cells]) / (
        panel.n_present * panel.efficiency
    )
    maps = np.column_stack([model.root, panel.moments.mean]) / unit[:, None]
    errors = np.zeros(maps.shape)
    errors[cells] = speckle(maps[cells], positions[cells], float(variance)) * unit[cells, None]
    return replace(model, root=np.column_stack([model.root - errors[:, :-1], errors[:, -1]]))


def with_single_values(
    inputs: NoiseInputs, model: Vecchia, cells: Array, positions: Array, kernel: Kernel
) -> Vecchia:
    """The result of `without_speckle`, in which a cell that was seen once follows its neighbours.

    The fit takes it for constant. Here it is kriged from the nearest of the `cells`, and the
    departure of its one value from their mean is all speckle.
    """
    panel = inputs.panel
    variable = panel.source.array_of_cell
    assert inputs.gaps is not None
    singles = np.flatnonzero(inputs.gaps.is_single)
    tree = KDTree(positions[cells], balanced_tree=False)
    nearest = cells[tree.query(positions[singles], model.neighbours.shape[1])[1]]
    nearest[variable[nearest] != variable[singles, None]] = -1  # those have other units
    has_own = (nearest >= 0).any(1)
    singles = singles[has_own]
    nearest = nearest[has_own]
    weights, _ = kernel.kriged(distances_within(positions, np.c_[singles, nearest]))
    averaging = (nearest >= 0) / (nearest >= 0).sum(1, keepdims=True)
    mean = panel.moments.mean

    def around(values: Array) -> Array:
        return np.einsum("ij,ij...->i...", averaging, values[nearest])

    diagonal, root, neighbours, coefficients = (
        each.copy() for each in (model.diagonal, model.root, model.neighbours, model.coefficients)
    )
    diagonal[singles] = around(model.diagonal)
    root[singles] = around(model.root)
    root[singles, -1] += mean[singles] - around(mean)
    neighbours[singles] = nearest
    coefficients[singles] = weights
    return Vecchia(diagonal, root, neighbours, coefficients, model.order)


def _excess(inputs: NoiseInputs, model: Vecchia, slopes: Array) -> float:
    """The observed residuals' squared distance with their gaps filled, over that with them open.

    The second integrates the gaps out, so it is what the likelihood would scale D to. The residuals
    are those about `slopes` on (1, x), in evenly spaced steps.
    """
    data = inputs.panel.data
    n_steps = len(inputs.timeline.ticks)
    weights = inputs.timeline.row_weights.reshape(-1, n_steps)
    n_rows = np.clip(_SCORED_VALUES // data.n_cells, _FEWEST_SCORED, _MOST_SCORED)
    by_step = weights.sum(0)
    first = int(np.searchsorted(np.cumsum(by_step), by_step.sum() / n_rows))
    stride = max(1, int(weights[:, first:].size // n_rows))
    rows = np.arange(weights.size).reshape(weights.shape)[:, first::stride].ravel()
    values = data.steps(first, n_steps, stride).load()
    assert data.fill is not None
    factors = inputs.panel.unweighted(inputs.factors)[rows]
    common = np.column_stack([np.ones(len(rows)), factors]) @ slopes.T
    filled = np.nan_to_num(data.fill.part(rows=rows).applied_to(values) - common)
    active = inputs.panel.active
    innovations = (model.whitener @ filled.T).T * (np.isfinite(values) & active)
    of_noise = replace(model, root=model.root[:, :0]).masked(active)
    observed = Rows.of_matrix(values - common)
    with_open_gaps = np.nansum(of_noise.distance(observed, np.zeros(data.n_cells)))
    return float((innovations**2).sum() / with_open_gaps) if with_open_gaps else 1.0


def _without_filled_neighbours(inputs: NoiseInputs, model: Vecchia, slopes: Array) -> Array:
    """D / (1 + theta x), where x = sum_j c[j]**2 * the variance that neighbour j lacks / D.

    So only cells beside gaps change. theta makes the mean of 1 + theta x equal to `_excess`. It is
    at most 1, at which the whole of that variance had passed into D.
    """
    assert inputs.gaps is not None
    lacking = inputs.gaps.lacking
    exposure = (model.coefficients**2 * lacking[model.neighbours]).sum(1) / model.diagonal
    if not exposure.any():
        return model.diagonal
    theta = (_excess(inputs, model, slopes) - 1) / exposure[inputs.panel.active].mean()
    return model.diagonal / (1 + np.clip(theta, 0, 1) * exposure)


def through_gaps(inputs: NoiseInputs, model: Vecchia, slopes: Array) -> Vecchia:
    """The model with D corrected for gaps. `slopes` are on a constant and the factors."""
    if inputs.gaps is None:
        return model
    diagonal = _without_filled_neighbours(inputs, model, slopes)
    return replace(model, diagonal=diagonal + inputs.gaps.of_coefficients)
