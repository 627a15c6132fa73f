"""Conditional means for the gaps: factors from a sample of the cells, then one pass for the rest.

A gap in cell i at step t gets mean[i] + std[i] * E[b[i]] @ E[(1, x[t])], in the model of
`factor_analysis.py`. Such values lack the cell's noise and the error of b, so both are reported.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import digamma, polygamma

from xrfactor._common import Array
from xrfactor._linalg.dense import side_by_side
from xrfactor._linalg.moments import Moments, cell_moments
from xrfactor._linalg.panel import Panel
from xrfactor._passes.adjusted import Adjusted, GapFill
from xrfactor._passes.blocks import BLOCK_SIZE
from xrfactor._passes.gather import load_cells
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.gaps.factor_analysis import Analysis, Prior, analyse, regress
from xrfactor._statistics.settings import Settings

_FEWEST_FACTORS = 20  # needless ones shrink to nothing, so more cost only time
_SPARE_FACTORS = 10  # beyond the fit's own: they stand for the noise's correlation
_SAMPLED_VALUES = 2**19  # 4 MiB, so that the analysis costs the same on any grid
_FEWEST_SAMPLED = 512  # cells: many times the factors, so that each row fixes its own
_MOST_SAMPLED = 4096  # cells: more would hardly sharpen the factors
_FEW_CELLS = 1 / 8  # if no more have gaps, they are held in memory, and the others need no pass
_FEW_VALUES = 2**24  # as long as they take no more than 128 MiB
_TOLERANCE = 4e-4  # of a gap's variance, if all were gaps: a move of 2% of its std in a round
_LOOSEST = 1e-2  # the same however few the gaps: 10% of the std
_NOISE_ROUNDS = 4  # at most, for the cells whose noise is far from the prior's
_NOISE_SETTLED = 0.5  # a change of the log noise below this hardly moves the coefficients


@dataclass(frozen=True, eq=False)
class Imputation:
    """The data with its gaps filled, and what the filled values leave unknown.

    The variances are (cells,), in the data's units, and averaged over all rows.
    """

    filled: Adjusted
    cells: Array  # all that have gaps, and perhaps others
    observed: Adjusted  # those cells, with their gaps
    noise: Array
    parameter_variance: Array  # from the error of a cell's mean and loadings, in its gaps
    imputation_variance: Array  # that and the noise of its gaps: what the filled record lacks
    converged: bool

    @property
    def is_local(self) -> bool:
        """Whether few cells have gaps, and `observed` holds just these, in memory."""
        return len(self.cells) < len(self.noise)


def _stds(panel: Panel) -> Array:
    """Each cell's standard deviation. A short record's leans on those of its variable.

    With h = (count - 1) / 2, a log sample variance has the bias digamma(h) - log(h) and the
    sampling variance trigamma(h). It is shrunk to its variable's mean by
    sampling / (sampling + between).
    """
    moments = panel.moments
    half = np.maximum(moments.count - 1, 1) / 2
    variance = np.where(moments.squares > 0, moments.squares / (2 * half), 1)
    halves, which = np.unique(half, return_inverse=True)
    logs = np.log(variance) + (np.log(halves) - digamma(halves))[which]
    sampling = polygamma(1, halves)[which]
    for own in panel.source.columns:
        if (active := panel.active[own]).any():
            between = max(logs[own][active].var() - sampling[own][active].mean(), 0)
            shrinkage = sampling[own] / (sampling[own] + between)
            logs[own] += shrinkage * (logs[own][active].mean() - logs[own])
    # Values of the record's own size must stay likely, however unlike the others it is.
    return np.sqrt(np.maximum(np.exp(logs), variance / 2))


def _sample(moments: Moments, active: Array, n_values: float) -> Array:
    """Cells from all over the grid, each drawn in proportion to the length of its record."""
    size = int(np.clip(n_values / len(moments.present), _FEWEST_SAMPLED, _MOST_SAMPLED))
    cells = np.flatnonzero(active)
    if len(cells) <= 2 * size:
        return cells
    total = np.cumsum(moments.count[cells])
    marks = (np.arange(size) + np.random.default_rng(0).random(size)) * total[-1] / size
    return np.unique(cells[np.searchsorted(total, marks)])


def _standardized(values: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    """z, with zeros in its gaps, and the gaps."""
    z = np.subtract(values, mean, dtype=float)
    z /= std
    gaps = np.isnan(z)
    return np.where(gaps, 0, z), gaps


def _layout(n_coefficients: int) -> dict[str, slice]:
    return side_by_side(noise=1, parameter_variance=1, coefficients=n_coefficients)


def _regressions(
    prior: Prior,
    matrix: Array,
    means: Array,
    moments: Array,
    mean: Array,
    std: Array,
    wanted: Array,
) -> list[Array]:
    """`regress` for each wanted cell of a strip of whole columns, laid out by `_layout`."""
    at = _layout(means.shape[1])
    out = np.zeros((matrix.shape[1], at["all"].stop))
    noise = out[:, at["noise"].start]
    noise[wanted] = prior.noise
    present = means[:, :1] > 0
    width = int(np.clip(BLOCK_SIZE // len(matrix), 32, 512))
    for start in range(0, len(wanted), width):
        cells = start + np.flatnonzero(wanted[start : start + width])
        for _ in range(_NOISE_ROUNDS):
            if not len(cells):
                break
            z, gaps = _standardized(matrix[:, cells], mean[cells], std[cells])
            guess = noise[cells]
            found = regress(z, gaps & present, means, moments, prior, guess)
            noise[cells] = found.noise
            out[cells, at["parameter_variance"].start] = found.parameter_variance
            out[cells, at["coefficients"]] = found.means
            cells = cells[np.abs(np.log(found.noise / guess)) > _NOISE_SETTLED]
    return [out]


def _in_all_rows(values: Array, present: Array) -> Array:
    out = np.zeros((len(present), *values.shape[1:]))
    out[present] = values
    return out


def _analysed(values: Array, mean: Array, std: Array, settings: Settings) -> Analysis:
    """The factor analysis of the sampled cells' present rows."""
    z, gaps = _standardized(values, mean, std)
    asked = min(settings.n_asked, _FEWEST_FACTORS) if settings.axis_ranks else settings.n_asked
    n_factors = max(asked + _SPARE_FACTORS, _FEWEST_FACTORS)
    # The fewer the gaps, the less their values matter.
    tolerance = min(_TOLERANCE * z.size / max(gaps.sum(), 1), _LOOSEST)
    return analyse(z, gaps, n_factors, tolerance)


def impute(panel: Panel, settings: Settings) -> Imputation | None:
    """None if no cell that varies has a gap."""
    data = panel.data
    moments = panel.moments
    present = moments.present
    has_gaps = moments.gaps > 0
    if not (has_gaps & moments.varies).any():
        return None
    gap_weight = np.maximum(panel.n_present - moments.weight_sum, 0) * has_gaps
    if data.weights is not None:  # old steps tell how the cells move together as well as new ones
        moments = cell_moments(replace(data, weights=None)).masked(~moments.valid)
        panel = replace(panel, moments=moments)
    is_local = has_gaps.mean() <= _FEW_CELLS and has_gaps.sum() * data.n_rows <= _FEW_VALUES
    cells = np.flatnonzero(has_gaps | (not is_local))
    std = _stds(panel)
    sample = _sample(moments, panel.active, _SAMPLED_VALUES / (2 if is_local else 1))
    loaded = np.union1d(sample, cells) if is_local else sample
    values = load_cells(data, loaded)
    observed = data
    if is_local:
        rows = np.arange(data.n_rows).reshape(data.source.row_of.shape)
        observed = Adjusted(Source((values[:, np.isin(loaded, cells)][rows],), rows))

    values = values[present][:, np.isin(loaded, sample)]
    scores, prior, converged = _analysed(values, moments.mean[sample], std[sample], settings)
    means = _in_all_rows(scores.means, present)
    by_row = {"means": means, "moments": _in_all_rows(scores.moments, present)}
    by_cell = {"mean": moments.mean, "std": std, "wanted": has_gaps & moments.varies}
    by_cell = {name: each[cells] for name, each in by_cell.items()}
    at = _layout(means.shape[1])
    found = np.zeros((data.n_cells, at["all"].stop))
    sweep = Sweep(partial(_regressions, prior), ["cell"], by_row, by_cell)
    (found[cells],) = sweep.over(observed, "columns")

    noise = found[:, at["noise"].start] * std**2
    parameter_variance = found[:, at["parameter_variance"].start] * std**2 / panel.n_present
    parameter_variance *= gap_weight / np.maximum(moments.gaps, 1)
    coefficients = found[:, at["coefficients"]] * std[:, None]
    coefficients[:, 0] += moments.mean
    fill = GapFill(
        scores=np.where(present[:, None], means, np.nan),
        coefficients=np.where(has_gaps[:, None], coefficients, np.nan),
    )
    return Imputation(
        filled=replace(data, fill=fill),
        cells=cells,
        observed=observed,
        noise=noise,
        parameter_variance=parameter_variance,
        imputation_variance=parameter_variance + noise * gap_weight / panel.n_present,
        converged=converged,
    )
