"""Conditional means for the gaps: scores from a sample of the cells, then one pass for the rest."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import digamma, polygamma

from xrfactor._common import Array
from xrfactor._linalg.moments import Moments, cell_moments
from xrfactor._linalg.panel import Panel
from xrfactor._passes.adjusted import Adjusted, GapFill
from xrfactor._passes.blocks import BLOCK_SIZE
from xrfactor._passes.gather import load_cells
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.gaps.factor_analysis import FactorPosterior, Prior, analyse, regress
from xrfactor._statistics.settings import Settings

_FEWEST_FACTORS = 20
_SPARE_FACTORS = 10  # beyond the fit's own: they stand for the noise's correlation
_SAMPLED_VALUES, _FEWEST_SAMPLED, _MOST_SAMPLED = 2**19, 512, 4096
_FEW_CELLS, _FEW_VALUES = 1 / 8, 2**24
_TOLERANCE, _LOOSEST = 4e-4, 1e-2
_NOISE_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Imputation:
    """The data with its gaps filled, and what the filled values leave unknown."""

    filled: Adjusted
    cells: Array  # all that have gaps, and perhaps others
    observed: Adjusted  # those cells, with their gaps
    noise: Array  # of every cell; this and the rest are in the data's units
    parameter_variance: (
        Array  # the variance from the error of a cell's mean and loadings, over all rows
    )
    imputation_variance: Array  # that and the noise: the variance that the filled record lacks
    converged: bool

    @property
    def is_local(self) -> bool:
        """Whether few cells have gaps, and `observed` holds just these, in memory."""
        return len(self.cells) < len(self.noise)


def _spreads(panel: Panel) -> Array:
    """Each cell's standard deviation. A short record's leans on those of its variable."""
    moments, data = panel.moments, panel.data
    half = np.maximum(moments.count - 1, 1) / 2
    variance = np.where(moments.squares > 0, moments.squares / (2 * half), 1)
    halves, which = np.unique(half, return_inverse=True)
    logs = np.log(variance) + (np.log(halves) - digamma(halves))[which]
    sampling = polygamma(1, halves)[which]
    for offset, width in zip(data.source.offsets, data.source.widths, strict=True):
        own = slice(offset, offset + width)
        if (active := panel.active[own]).any():
            between = max(logs[own][active].var() - sampling[own][active].mean(), 0)
            weight = sampling[own] / (sampling[own] + between)
            logs[own] += weight * (logs[own][active].mean() - logs[own])
    # Values of the record's own size must stay likely, however unlike the others it is.
    return np.sqrt(np.maximum(np.exp(logs), variance / 2))


def _sample(moments: Moments, active: Array, n_values: float) -> Array:
    """Cells spread over the grid, the long records more often."""
    size = int(np.clip(n_values / len(moments.present), _FEWEST_SAMPLED, _MOST_SAMPLED))
    cells = np.flatnonzero(active)
    if len(cells) <= 2 * size:
        return cells
    total = np.cumsum(moments.count[cells])
    marks = (np.arange(size) + np.random.default_rng(0).random(size)) * total[-1] / size
    return np.unique(cells[np.searchsorted(total, marks)])


def _standardized(values: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
    z = np.subtract(values, mean, dtype=float)
    z /= spread
    gaps = np.isnan(z)
    return np.where(gaps, 0, z), gaps


def _regressions(
    prior: Prior,
    matrix: Array,
    means: Array,
    moments: Array,
    mean: Array,
    spread: Array,
    wanted: Array,
) -> list[Array]:
    """For each wanted cell: its noise, doubt and coefficients."""
    out, present = np.zeros((matrix.shape[1], 2 + means.shape[1])), means[:, :1] > 0
    out[wanted, 0] = prior.noise
    width = int(np.clip(BLOCK_SIZE // len(matrix), 32, 512))
    for start in range(0, len(wanted), width):
        cells = start + np.flatnonzero(wanted[start : start + width])
        for _ in range(_NOISE_ROUNDS):
            if not len(cells):
                break
            z, gaps = _standardized(matrix[:, cells], mean[cells], spread[cells])
            guess = out[cells, 0]
            found = regress(z, gaps & present, means, moments, prior, guess)
            out[cells] = np.column_stack([found.noise, found.parameter_variance, found.means])
            cells = cells[np.abs(np.log(found.noise / guess)) > 0.5]
    return [out]


def _in_all_rows(values: Array, present: Array) -> Array:
    out = np.zeros((len(present), *values.shape[1:]))
    out[present] = values
    return out


def impute(panel: Panel, settings: Settings) -> Imputation | None:
    """None if no cell that varies has a gap."""
    data, moments, present = panel.data, panel.moments, panel.moments.present
    has_gaps = moments.gaps > 0
    if not (has_gaps & moments.varies).any():
        return None
    lacking = np.maximum(panel.n_present - moments.weight_sum, 0) * has_gaps  # the gaps' weight
    if data.weights is not None:  # old steps tell how the cells move together as well as new ones
        moments = cell_moments(replace(data, weights=None)).masked(~moments.valid)
        panel = replace(panel, moments=moments)
    is_local = has_gaps.mean() <= _FEW_CELLS and has_gaps.sum() * data.n_rows <= _FEW_VALUES
    cells, spread = np.flatnonzero(has_gaps | (not is_local)), _spreads(panel)
    sample = _sample(moments, panel.active, _SAMPLED_VALUES / (2 if is_local else 1))
    loaded = np.union1d(sample, cells) if is_local else sample
    values = load_cells(data, loaded)
    observed = data
    if is_local:
        rows = np.arange(data.n_rows).reshape(data.source.row_of.shape)
        observed = Adjusted(Source((values[:, np.isin(loaded, cells)][rows],), rows))

    values = values[present][:, np.isin(loaded, sample)]
    z, gaps = _standardized(values, moments.mean[sample], spread[sample])
    asked = min(settings.n_asked, _FEWEST_FACTORS) if settings.axis_ranks else settings.n_asked
    n_factors = max(asked + _SPARE_FACTORS, _FEWEST_FACTORS)
    # The fewer the gaps, the less their values matter.
    tolerance = min(_TOLERANCE * z.size / max(gaps.sum(), 1), _LOOSEST)
    scores, prior, converged = analyse(z, gaps, n_factors, tolerance)
    scores = FactorPosterior(
        _in_all_rows(scores.means, present), _in_all_rows(scores.covariances, present)
    )

    by_cell = {"mean": moments.mean, "spread": spread, "wanted": has_gaps & moments.varies}
    sweep = Sweep(
        partial(_regressions, prior),
        ["cell"],
        {"means": scores.means, "moments": scores.moments},
        {name: each[cells] for name, each in by_cell.items()},
    )
    found = np.zeros((data.n_cells, 2 + scores.means.shape[1]))
    (found[cells],) = sweep.over(observed, "columns")
    noise, parameter_variance = found[:, 0] * spread**2, found[:, 1] * spread**2 / panel.n_present
    parameter_variance *= lacking / np.maximum(moments.gaps, 1)
    maps = found[:, 2:] * spread[:, None]
    maps[:, 0] = np.where(has_gaps, maps[:, 0] + moments.mean, 0)
    fill = (
        np.where(present[:, None], scores.means, np.nan),
        np.where(has_gaps[:, None], maps, np.nan),
    )
    imputation_variance = parameter_variance + noise * lacking / panel.n_present
    return Imputation(
        replace(data, fill=GapFill(*fill)),
        cells,
        observed,
        noise,
        parameter_variance,
        imputation_variance,
        converged,
    )
