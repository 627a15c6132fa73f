"""Conditional means for the gaps: factors from a sample of the cells, then one pass for the rest.

A gap in cell i at step t gets mean[i] + std[i] * E[b[i]] @ E[u[t]], in the model of
`factor_analysis.py`. Such values lack the cell's noise and the error of b, so both are reported.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from xrfactor._common import Array
from xrfactor._linalg.dense import packed, side_by_side
from xrfactor._linalg.moments import Moments
from xrfactor._linalg.panel import Panel
from xrfactor._passes.adjusted import Adjusted, GapFill
from xrfactor._passes.blocks import BLOCK_SIZE
from xrfactor._passes.gather import load_cells
from xrfactor._passes.source import Source
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.gaps.cell_regression import CellPosterior, Prior, regress, untempered
from xrfactor._statistics.gaps.factor_analysis import Analysis, Steps, analyse
from xrfactor._statistics.gaps.start import are_cells_linked
from xrfactor._statistics.settings import Settings

_FEWEST_FACTORS = 20  # needless ones shrink to nothing, so more cost only time
_SPARE_FACTORS = 10  # beyond the fit's own: they stand for the noise's correlation
_MOST_FOR_A_SHARE = 40  # factors; twice as many take ten times as long, and gain little
_SAMPLED_VALUES = 2**19  # 4 MiB, so that the analysis costs the same on any grid
_FEWEST_SAMPLED = 512  # cells: many times the factors, so that each row fixes its own
_MOST_SAMPLED = 4096  # cells: more would hardly sharpen the factors
_FEW_CELLS = 1 / 8  # if no more have gaps, they are held in memory, and the others need no pass
_FEW_VALUES = 2**24  # as long as they take no more than 128 MiB
_TOLERANCE = 4e-4  # of a gap's variance, if all were gaps: a move of 2% of its std in a round
_LOOSEST = 1e-2  # the same however few the gaps: 10% of the std
_NOISE_ROUNDS = 4  # at most, for the cells whose noise is far from the prior's
_NOISE_SETTLED = 0.5  # a change of the log noise below this hardly moves the coefficients


class OwnEstimates(NamedTuple):
    """Each cell's own estimates, in the data's units. A cell that is not `wanted` keeps them."""

    mean: Array
    slopes: Array  # (cells, terms)
    prior_slopes: Array  # about which the slopes' prior is centred
    std: Array  # of the anomalies
    seen_share: Array  # of the rows' weight, that its values have
    wanted: Array


@dataclass(frozen=True, eq=False)
class Imputation:
    """The data with its gaps filled, and what the filled values leave unknown.

    The variances are (cells,), in the data's units, and averaged over all rows.
    """

    filled: Adjusted
    cells: Array  # all that have gaps, and perhaps others
    observed: Adjusted  # those cells, with their gaps
    noise: Array
    usual_noise: Array  # of a cell of its size, before its own values are seen
    parameter_variance: Array  # from the error of a cell's coefficients, in its gaps
    factor_variance: Array  # from the error of the factors; only counted beside a baseline
    imputation_variance: Array  # all that the filled record lacks: those, and its gaps' noise
    gap_share: Array  # of the rows' weight
    dof_used: Array  # the weight of the values that a cell's coefficients used up
    converged: bool
    # These are None where the baseline is a plain mean.
    slopes: Array | None = None  # (cells, terms): by least squares on the filled record
    record_errors: Array | None = None  # (cells, pairs): see `_record_errors`

    @property
    def is_local(self) -> bool:
        """Whether few cells have gaps, and `observed` holds just these, in memory."""
        return len(self.cells) < len(self.noise)

    @property
    def are_cells_linked(self) -> bool:
        """Whether the cells were seen together enough to be filled from each other."""
        assert self.filled.fill is not None
        n_known = 1 if self.slopes is None else 1 + self.slopes.shape[1]
        return self.filled.fill.scores.shape[1] > n_known

    def less_baseline(self, anomalies: Adjusted) -> "Imputation":
        """The imputation of the same data less the regression, and with its weights."""
        observed = anomalies
        if self.is_local:
            baseline = anomalies.baseline and anomalies.baseline.part(cells=self.cells)
            observed = replace(self.observed, baseline=baseline)
        return replace(self, filled=replace(anomalies, fill=self.filled.fill), observed=observed)


def shrunk_stds(variance: Array, dof: Array, active: Array, variables: list[slice]) -> Array:
    """Each cell's standard deviation. A short record's leans on those of its variable.

    With h = dof / 2, a log sample variance has the bias digamma(h) - log(h) and the sampling
    variance trigamma(h). It is shrunk to its variable's mean by sampling / (sampling + between).
    """
    variance = np.where(variance > 0, variance, 1)
    halves, which = np.unique(dof / 2, return_inverse=True)
    logs = np.log(variance) + (np.log(halves) - digamma(halves))[which]
    sampling = polygamma(1, halves)[which]
    for own in variables:
        if (used := active[own]).any():
            between = max(logs[own][used].var() - sampling[own][used].mean(), 0)
            shrinkage = sampling[own] / (sampling[own] + between)
            logs[own] += shrinkage * (logs[own][used].mean() - logs[own])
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


def _standardized(values: Array, series: Array, centre: Array, std: Array) -> tuple[Array, Array]:
    """z = (values - series @ centre.T) / std, with zeros in its gaps, and the gaps."""
    z = np.subtract(values, series @ centre.T, dtype=float)
    z /= std
    gaps = np.isnan(z)
    return np.where(gaps, 0, z), gaps


def _layout(n_coefficients: int, n_known: int) -> dict[str, slice]:
    return side_by_side(
        noise=1,
        parameter_variance=1,
        dof_used=1,
        coefficients=n_coefficients,
        # The rest is not needed for a plain mean.
        factor_variance=1,
        least_squares=n_known,
        record_errors=n_known * (n_known + 1) // 2,
    )


def _record_errors(found: CellPosterior, weights: Array, n_known: int) -> Array:
    """The covariance of what the gaps add to the error of a cell's mean and slopes; packed.

    It is the covariance of least squares on the filled record, less that on the whole record. With
    K = sum w (1, d) u.T / n over the gaps, and K0 its columns for (1, d):

        K cov(b) K.T  +  s K0 sum(w**2) / n**2  +  K[0, 0] trace cov(a) in the mean's entry.

    The first part is the error of the filled values' coefficients b, and the second the noise, of
    variance s, that they lack. The third is the error of the loadings a, in the share K[0, 0] of
    the record that is filled. It adds to a value as much as an error of the mean would.
    """
    n = weights.sum()
    known = slice(n_known)
    k = found.in_gaps[:, known] / n
    errors = k @ found.covariances @ k.swapaxes(1, 2)
    errors += k[:, :, known] * (found.noise * (weights @ weights) / n**2)[:, None, None]
    of_loadings = np.einsum("ijj->ij", found.covariances)[:, n_known:].sum(1)
    errors[:, 0, 0] += of_loadings * k[:, 0, 0]
    return packed(errors)


def _filled_record_sums(
    z: Array, gaps: Array, means: Array, weights: Array, found: CellPosterior, n_known: int
) -> Array:
    """The later parts of `_layout`. The factors' error adds sum w a.T cov(x) a over the gaps."""
    b = found.means
    in_gaps = (means @ b.T) * gaps
    factor_variance = np.einsum("ijk,ij,ik->i", found.in_gaps, b, b) - weights @ in_gaps**2
    least_squares = (z + in_gaps).T @ (means[:, :n_known] * weights[:, None]) / weights.sum()
    errors = _record_errors(found, weights, n_known)
    return np.column_stack([np.maximum(factor_variance, 0), least_squares, errors])


def _regressions(
    prior: Prior,
    matrix: Array,
    means: Array,
    moments: Array,
    centre: Array,
    std: Array,
    wanted: Array,
    weights: Array | None = None,
) -> list[Array]:
    """`regress` for each wanted cell of a strip of whole columns, laid out by `_layout`."""
    n_known = centre.shape[1]
    steps = Steps(means[:, :n_known], weights)
    at = _layout(means.shape[1], n_known)
    out = np.zeros((matrix.shape[1], at["all"].stop))
    noise = out[:, at["noise"].start]
    noise[wanted] = prior.noise
    spread = np.ones(len(wanted))
    present = means[:, 0] > 0
    width = int(np.clip(BLOCK_SIZE // len(matrix), 32, 512))
    for start in range(0, len(wanted), width):
        cells = start + np.flatnonzero(wanted[start : start + width])
        for _ in range(_NOISE_ROUNDS):
            if not len(cells):
                break
            z, gaps = _standardized(matrix[:, cells], steps.series, centre[cells], std[cells])
            gaps &= present[:, None]
            found = regress(
                z,
                gaps,
                means,
                moments,
                prior,
                noise=noise[cells],
                spread=spread[cells],
                weights=weights,
            )
            found = found if steps.is_plain else untempered(found, prior)
            changes = np.log([found.noise / noise[cells], found.spread / spread[cells]])
            noise[cells] = found.noise
            spread[cells] = found.spread
            out[cells, at["parameter_variance"].start] = found.parameter_variance
            out[cells, at["dof_used"].start] = found.dof_used
            out[cells, at["coefficients"]] = found.means
            if not steps.is_plain:
                rest = _filled_record_sums(
                    z, gaps, means, steps.each_weight * present, found, n_known
                )
                out[cells, at["coefficients"].stop :] = rest
            cells = cells[np.abs(changes).max(0) > _NOISE_SETTLED]
    return [out]


def _padded_to_all_rows(values: Array, present: Array) -> Array:
    out = np.zeros((len(present), *values.shape[1:]))
    out[present] = values
    return out


def _analysed(values: Array, steps: Steps, own: OwnEstimates, settings: Settings) -> Analysis:
    """The factor analysis of the sampled cells' present rows."""
    centre = np.column_stack([own.mean, own.prior_slopes])
    z, gaps = _standardized(values, steps.series, centre, own.std)
    slopes = (own.slopes - own.prior_slopes) / own.std[:, None]
    asked = min(settings.n_asked, _FEWEST_FACTORS) if settings.axis_ranks else settings.n_asked
    n_factors = max(asked + _SPARE_FACTORS, _FEWEST_FACTORS)
    # The fewer the gaps, the less their values matter.
    tolerance = min(_TOLERANCE * z.size / max(gaps.sum(), 1), _LOOSEST)
    if not are_cells_linked(gaps):
        return analyse(z, gaps, steps, slopes, 0, tolerance)
    share = max((each for each in settings.n_factors if isinstance(each, float)), default=None)
    analysis = analyse(z, gaps, steps, slopes, n_factors, tolerance)
    # Modes beyond the analysis' own would be sought in values that were filled without them.
    needs_more = share is not None and analysis.prior.noise > 1 - share
    if needs_more and n_factors < min(_MOST_FOR_A_SHARE, min(z.shape) / 2):
        return analyse(z, gaps, steps, slopes, _MOST_FOR_A_SHARE, tolerance)
    return analysis


def impute(
    data: Adjusted,
    moments: Moments,
    active: Array,
    steps: Steps,
    own: OwnEstimates,
    settings: Settings,
) -> Imputation:
    """The values that it fills in are less the regression with its `slopes`, if it has any."""
    present = moments.present
    n = int(present.sum())
    n_known = 1 + steps.n_terms
    has_gaps = moments.gaps > 0
    is_local = has_gaps.mean() <= _FEW_CELLS and has_gaps.sum() * data.n_rows <= _FEW_VALUES
    cells = np.flatnonzero(has_gaps | (not is_local))
    sample = _sample(moments, active, _SAMPLED_VALUES / (2 if is_local else 1))
    loaded = np.union1d(sample, cells) if is_local else sample
    values = load_cells(data, loaded)
    observed = data
    if is_local:
        rows = np.arange(data.n_rows).reshape(data.source.row_of.shape)
        observed = Adjusted(Source((values[:, np.isin(loaded, cells)][rows],), rows))

    scores, prior, converged = _analysed(
        values[present][:, np.isin(loaded, sample)],
        Steps(steps.series[present], None if steps.weights is None else steps.weights[present]),
        OwnEstimates(*(each[sample] for each in own)),
        settings,
    )
    means = _padded_to_all_rows(scores.means, present)
    by_row = {"means": means, "moments": _padded_to_all_rows(scores.moments, present)}
    if steps.weights is not None:
        by_row["weights"] = steps.weights
    slopes = np.where(own.wanted[:, None], own.prior_slopes, own.slopes)
    centre = np.column_stack([own.mean, slopes])
    by_cell = {"centre": centre[cells], "std": own.std[cells], "wanted": own.wanted[cells]}
    at = _layout(means.shape[1], n_known)
    found = np.zeros((data.n_cells, at["all"].stop))
    sweep = Sweep(partial(_regressions, prior), ["cell"], by_row, by_cell)
    (found[cells],) = sweep.over(observed, "columns")

    std = own.std[:, None]
    noise = (found[:, at["noise"]] * std**2).ravel()
    parameter_variance = (found[:, at["parameter_variance"]] * std**2).ravel() / n
    factor_variance = (found[:, at["factor_variance"]] * std**2).ravel() / n
    gap_share = np.maximum(1 - own.seen_share, 0) * has_gaps
    slope_changes = (found[:, at["least_squares"]] * std)[:, 1:]
    coefficients = found[:, at["coefficients"]] * std
    coefficients[:, 0] += own.mean
    coefficients[:, 1:n_known] -= slope_changes
    fill = GapFill(
        scores=np.where(present[:, None], means, np.nan),
        coefficients=np.where(has_gaps[:, None], coefficients, np.nan),
    )
    imputation = Imputation(
        filled=replace(data, fill=fill),
        cells=cells,
        observed=observed,
        noise=noise,
        usual_noise=prior.noise * own.std**2,
        parameter_variance=parameter_variance,
        factor_variance=factor_variance,
        imputation_variance=parameter_variance + factor_variance + noise * gap_share,
        gap_share=gap_share,
        dof_used=found[:, at["dof_used"].start],
        converged=converged,
    )
    if steps.is_plain:
        return imputation
    return replace(
        imputation,
        slopes=slopes + slope_changes,
        record_errors=found[:, at["record_errors"]] * std**2,
    )


def impute_about_means(panel: Panel, settings: Settings) -> Imputation | None:
    """Impute data whose baseline is its plain mean. None if no cell that varies has a gap."""
    moments = panel.moments
    wanted = (moments.gaps > 0) & moments.varies
    if not wanted.any():
        return None
    dof = np.maximum(moments.count - 1, 1)
    no_slopes = np.empty((len(dof), 0))
    own = OwnEstimates(
        mean=moments.mean,
        slopes=no_slopes,
        prior_slopes=no_slopes,
        std=shrunk_stds(moments.squares / dof, dof, panel.active, panel.source.columns),
        seen_share=moments.count / panel.n_present,
        wanted=wanted,
    )
    steps = Steps(np.ones((panel.data.n_rows, 1)))
    return impute(panel.data, moments, panel.active, steps, own, settings)
