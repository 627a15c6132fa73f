"""What a fit keeps for its forecasts, while the data is at hand."""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._passes.gather import load_cells
from xrfactor._statistics.forecast.memory import Learner
from xrfactor._statistics.forecast.start import Projector, Start, last_steps, start_from
from xrfactor._statistics.forecast.step_sums import completed, residual_sums
from xrfactor._statistics.refitting import Fitted
from xrfactor._statistics.residuals import regression_slopes

_SAMPLED_VALUES, _FEWEST_SAMPLED, _MOST_SAMPLED = 2**18, 16, 128
_GOLDEN = (5**0.5 - 1) / 2


def sampled_cells(cells: Array | int, n_rows: int) -> Array:
    """Some of these cells, or of so many, on which to validate the dynamics."""
    count = int(np.clip(_SAMPLED_VALUES / n_rows, _FEWEST_SAMPLED, _MOST_SAMPLED))
    size = cells if isinstance(cells, int) else len(cells)
    # Multiples of the golden ratio spread evenly, and fall in step with no grid.
    places = np.unique((np.arange(count) * _GOLDEN % 1 * size).astype(int))
    places = np.arange(size) if size <= 2 * count else places
    return places if isinstance(cells, int) else cells[places]


def _sample(observed: Panel) -> tuple[Array, Array]:
    """The sampled cells that count and their values; others if nearly all of them are masked."""
    source, active = observed.source, observed.active
    cells = sampled_cells(source.n_cells, source.n_rows)
    if len(cells := cells[active[cells]]) >= min(_FEWEST_SAMPLED / 2, active.sum()):
        return cells, observed.moments.probed.take(np.searchsorted(source.probes, cells), axis=1)
    cells = sampled_cells(np.flatnonzero(active), source.n_rows)
    return cells, load_cells(source, cells)


def learner(observed: Panel, fitted: Fitted, timeline: Timeline, noise: Array) -> Learner:
    panel, products, imputation = fitted.solver.panel, fitted.modes.products, fitted.imputation
    assert products.steps is not None
    factors, mean, holed = np.nan_to_num(fitted.factors), panel.moments.mean, None
    if imputation is not None:
        cells, slopes = imputation.cells, regression_slopes(fitted.modes)[imputation.cells]
        centre = mean[cells].astype(panel.dtype)
        left = residual_sums(imputation.observed, timeline.joins, factors, centre, slopes)
        holed = cells, completed(left, slopes, noise[cells])
    sample, values = _sample(observed)
    return Learner(
        timeline=timeline,
        factors=factors,
        products=products.steps,
        total=products.cross,
        scale=panel.scale,
        noise=noise,
        varies=observed.moments.varies,
        n_removed=panel.source.n_removed,
        sample=sample,
        sampled=values - mean[sample],
        holed=holed,
    )


def complete_start(fitted: Fitted, timeline: Timeline) -> Start:
    """Without gaps, each member's last map is all that is needed, and the last pass brought it."""
    panel, steps, rows = fitted.solver.panel, fitted.modes.products.steps, timeline.last_rows
    assert steps is not None
    mean = panel.moments.mean
    maps = steps.picked[:, np.searchsorted(steps.picks, rows)].T + (mean.astype(panel.dtype) - mean)
    ages = np.where(timeline.present.any(1), -(rows + 1) % len(timeline.ticks), -1)
    return Start(maps=np.where(panel.moments.valid, maps, np.nan)[:, None], ages=ages[:, None])


def ragged_start(observed: Panel, timeline: Timeline, model: Projector, mean: Array) -> Start:
    """With gaps, the last steps are read as new data would be."""
    n_members, n_steps = timeline.present.shape

    def load(count: int) -> Array:
        values = observed.source.steps(n_steps - count, n_steps).load()
        return values.reshape(n_members, count, -1) - mean

    return start_from(model, last_steps(load, n_steps))
