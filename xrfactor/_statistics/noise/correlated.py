"""A covariance whose noise is correlated between all cells.

Let V hold the leading eigenvectors of the correlation matrix, and D the cells' stds. Then

    Sigma = D (V diag(along) V.T + elsewhere (I - V V.T)) D.

Sample eigenvalues are too spread out, so along[j] is instead the variance that the j-th eigenvector
of some training steps has on held-out steps, made monotone in j. The factors play no part.

The fit's filled values hold only the gap model's few factors. On a long record, some rounds of EM
(Dempster, Laird and Rubin 1977) replace them: each takes the products that the gaps are expected to
have under the last Sigma. Elsewhere, the variance that they lack is added to the diagonal.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from xrfactor._common import Array
from xrfactor._covariance.lowrank import LowRank
from xrfactor._linalg.block_sums import sums_by_block
from xrfactor._linalg.dense import orthonormal
from xrfactor._linalg.moments import Scaling, moments_and_gram
from xrfactor._linalg.pairs import time_blocks
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.gram import GramSolver
from xrfactor._linalg.solvers.protocol import Rule
from xrfactor._passes.rows import by_gap_pattern
from xrfactor._passes.sweep import Sweep
from xrfactor._statistics.noise import validation
from xrfactor._statistics.noise.inputs import NoiseInputs

_ELEMENTS = 2**25  # of V: 256 MiB
_FEWEST_DIRECTIONS = 32  # however large the grid, so that V holds more than the factors
_LARGEST_RANK = 2048  # that is decomposed whole, at a cubic cost
_MOST_ITERATED = 1024  # directions, of data of a larger rank; each pass costs in proportion
_POWER_ROUNDS = 2  # the variances are measured along the vectors found, so rough ones serve
_FOLDS = 10  # the training steps are then nearly the record, and their eigenvectors nearly V
_FORWARD = 2  # the last folds are also scored from their past alone, as new data will be
_CHEAP_RANK = 600  # beyond it, fewer splits are taken, for the same cubic cost
_FEWEST_SPLITS = 2  # the first and the last fold, which then hold a hundred steps or more
_EM_ROUNDS = 6  # each leaves about the gaps' share of the last one's error
_EM_STEPS_PER_CELL = 2  # observed ones; with fewer, EM would fit the gaps to their own fills
_ROUND_OFF = 1e-12  # of the largest eigenvalue
_UNDETERMINED = 1e-12  # of the design's largest square: the training steps say nothing of it
_LEAST_VARIANCE = 1e-9  # of the mean variance; keeps the covariance invertible


class _Splits(NamedTuple):
    """Blocks of rows that no split cuts, and each split's parts as (splits, blocks) masks."""

    block_of_row: Array  # -1 in blank rows
    training: Array
    held_out: Array


def _n_splits(rank: int) -> int:
    return max(int(_FOLDS * (_CHEAP_RANK / rank) ** 3), _FEWEST_SPLITS)


def _splits(panel: Panel, count: int) -> _Splits:
    """Each fold and then the forward ones; for a lower `count`, evenly spaced folds."""
    rows = np.flatnonzero(panel.moments.present)
    folds = time_blocks(panel.weights[rows], _FOLDS)
    chosen = np.unique(np.linspace(0, len(folds) - 1, min(count, len(folds))).astype(int))
    block_of_row = np.full(panel.data.n_rows, -1)
    block_of_row[rows] = len(chosen)  # the last block is for the rows that are never held out
    for block, fold in enumerate(chosen):
        block_of_row[rows[folds[fold]]] = block
    held_out = np.eye(len(chosen), len(chosen) + 1, dtype=bool)
    if count < _FOLDS:
        return _Splits(block_of_row, ~held_out, held_out)
    forward = np.arange(1, len(chosen))[-_FORWARD:]
    past = np.arange(len(chosen) + 1) < forward[:, None]
    return _Splits(
        block_of_row, np.vstack([~held_out, past]), np.vstack([held_out, held_out[forward]])
    )


class _HeldOut(NamedTuple):
    """The weighted sums of squares of a split's held-out rows."""

    along: Array  # each of the leading eigenvectors of its training rows
    total: float
    weight_sum: float


def _products_by_block(design: Array, series: Array, block_of_row: Array, n_blocks: int) -> Array:
    """X.T X over each block's rows, for X = (design, series)."""
    size = design.shape[1] + series.shape[1]
    out = np.zeros((n_blocks, size, size))
    for block in np.unique(block_of_row[block_of_row >= 0]):
        rows = block_of_row == block
        part = np.hstack([design[rows], series[rows]])
        np.matmul(part.T, part, out=out[block])
    return out


def _strip_products(
    n_blocks: int,
    precision: Array | None,
    matrix: Array,
    design: Array,
    block_of_row: Array,
    mean: Array,
    scale: Array,
) -> list[Array]:
    """The same for the active cells of a strip of Y. The design starts with the root weights.

    Under the `precision` P, a row's gaps g have the mean -C P[g, o] y[o] and add their covariance
    C = inv(P[g, g]).
    """
    active = scale != 0
    series = np.subtract(matrix.compress(active, axis=1), mean[active], dtype=float)
    series *= scale[active]
    series *= design[:, :1]
    if precision is None:
        return [_products_by_block(design, series, block_of_row, n_blocks)]
    series[block_of_row < 0] = 0
    pull = np.nan_to_num(series) @ precision
    weights = (block_of_row[:, None] == np.arange(n_blocks)) * design[:, :1] ** 2
    unknown = np.zeros((n_blocks, *precision.shape))
    for rows, gaps in by_gap_pattern(series, mean[active]):
        covariance = np.linalg.inv(precision[gaps[:, None], gaps])
        series[rows[:, None], gaps] = -pull[rows[:, None], gaps] @ covariance
        for block in set(block_of_row[rows].tolist()):
            unknown[block, gaps[:, None], gaps] += weights[rows, block].sum() * covariance
    products = _products_by_block(design, series, block_of_row, n_blocks)
    products[:, design.shape[1] :, design.shape[1] :] += unknown
    return [products]


def _leading(products: Array, q: int) -> Array:
    """The eigenvectors of the q largest eigenvalues, if so many stand above round-off."""
    values, eigenvectors = np.linalg.eigh(products)
    return eigenvectors[:, values > _ROUND_OFF * values[-1]][:, ::-1][:, :q]


def _held_out(training: Array, held_out: Array, n_terms: int, q: int) -> _HeldOut:
    """Held-out variances from the products of (design G, series Y) over the two sets of rows.

    Both are (n_terms + series, n_terms + series). The mean and the baseline are fitted again to the
    training rows, as delta = pinv(G.T G) G.T Y. On the held-out rows,

        (Y - G delta).T (Y - G delta) = Y.T Y - half - half.T.

    With a baseline, that is divided by 1 + h, for those rows' mean leverage h.
    """
    g = slice(n_terms)
    y = slice(n_terms, None)
    inverse = np.linalg.pinv(training[g, g], _UNDETERMINED, hermitian=True)
    delta = inverse @ training[g, y]
    eigenvectors = _leading(training[y, y] - training[y, g] @ delta, q)
    half = (held_out[y, g] - delta.T @ held_out[g, g] / 2) @ delta
    squares = held_out[y, y] - half - half.T
    weight_sum = float(held_out[0, 0])
    if n_terms > 1:  # a trend that reaches far beyond its steps is no fault of the noise
        squares /= 1 + np.vdot(inverse, held_out[g, g]) / weight_sum
    along = np.einsum("ij,ij->j", squares @ eigenvectors, eigenvectors)
    return _HeldOut(along, float(squares.trace()), weight_sum)


def _validated(products: Array, splits: _Splits, n_terms: int, q: int) -> list[_HeldOut]:
    return [
        _held_out(np.tensordot(training, products, 1), products[held_out.argmax()], n_terms, q)
        for training, held_out in zip(splits.training, splits.held_out, strict=True)
    ]


def _design(panel: Panel) -> Array:
    """`Panel.design` in all the rows, with columns of equal length but for the first."""
    own = panel.design
    lengths = np.linalg.norm(own, axis=0)
    out = np.zeros((panel.data.n_rows, own.shape[1]))
    out[panel.moments.present] = own * (lengths[0] / np.where(lengths > 0, lengths, 1))
    return out


def _of_few_cells(
    panel: Panel, q: int, precision: Array | None = None
) -> tuple[Array, list[_HeldOut]]:
    """V and the held-out variances from the cells' products, which take one pass."""
    splits = _splits(panel, _n_splits(int(panel.active.sum())))
    design = _design(panel)
    sweep = Sweep(
        partial(_strip_products, splits.training.shape[1], precision),
        ["total"],
        {"design": design, "block_of_row": splits.block_of_row},
        {"mean": panel.moments.mean, "scale": panel.scale},
    )
    data = panel.data if precision is None else replace(panel.data, fill=None)
    (products,) = sweep.over(data, "rows")
    n_terms = design.shape[1]
    leading = _leading(products[:, n_terms:, n_terms:].sum(0), q)
    vectors = np.zeros((len(panel.scale), leading.shape[1]))
    vectors[panel.active] = leading
    return vectors, _validated(products, splits, n_terms, q)


def _of_few_steps(inputs: NoiseInputs, panel: Panel, q: int) -> tuple[Array, list[_HeldOut]]:
    """The same from all the principal components, which stand for the cells.

    The held-out rows have shaped the leading components, so those alone could not validate V.
    """
    rank = panel.n_present - 1
    solver = GramSolver(panel, moments_and_gram(panel.data, Scaling(panel.scale))[1])
    vectors = solver.eigen(inputs.timeline.pairs(()), Rule(rank, len)).vectors
    series = solver.series(vectors)
    splits = _splits(panel, _n_splits(rank))
    design = _design(panel)
    products = _products_by_block(design, series, splits.block_of_row, splits.training.shape[1])
    in_no_component = max(panel.total_variance - float((series**2).sum()) / panel.n_present, 0)
    found = [
        each._replace(total=each.total + in_no_component * each.weight_sum)  # rounding
        for each in _validated(products, splits, design.shape[1], q)
    ]
    return solver.loadings(vectors[:, :q]), found


def _principal_axes(series: Array) -> Array:
    """The rotation that makes the `series` uncorrelated, largest first."""
    return _leading(series.T @ series, series.shape[1])


def _by_iteration(inputs: NoiseInputs, panel: Panel, q: int) -> tuple[Array, list[_HeldOut]]:
    """The same by randomized subspace iteration (Halko, Martinsson and Tropp 2011).

    The first and the last fold are held out together. The baseline is not fitted again, as its few
    terms are a small part of so many rows. V takes one more round, on all the rows.
    """
    splits = _splits(panel, _FEWEST_SPLITS)
    is_held_out = np.isin(splits.block_of_row, splits.held_out.argmax(1))
    series = np.random.default_rng(inputs.seed).standard_normal((panel.data.n_rows, q))
    for _ in range(_POWER_ROUNDS):
        series[is_held_out] = 0
        vectors = orthonormal(panel.transposed_times(series))
        series = panel.times(vectors)
    along = (series[is_held_out] @ _principal_axes(series[~is_held_out])) ** 2
    weights = panel.weights * is_held_out
    squares = sums_by_block(panel.data, panel.moments.mean, weights, 1).squares.sum(1)
    found = _HeldOut(along.sum(0), float(squares @ panel.scale**2), weights.sum())
    vectors = orthonormal(panel.transposed_times(series))
    return vectors @ _principal_axes(panel.times(vectors)), [found]


def _variances(found: Iterable[_HeldOut], q: int, p: int) -> tuple[Array, float]:
    """`along`, (q,), and `elsewhere`: the held-out mean squares, made to decrease."""
    squares = np.zeros(q + 1)  # the last entry stands for all other directions
    counts = np.zeros(q + 1)
    for along, total, count in found:
        along = along[:q]
        squares[: len(along)] += along
        counts[: len(along)] += count
        squares[q] += total - along.sum()
        counts[q] += count * (p - len(along))
    seen = counts > 0
    means = squares[seen] / counts[seen]
    monotone = isotonic_regression(means, weights=counts[seen], increasing=False).x
    variances = np.full(q + 1, monotone[-1])
    variances[seen] = monotone
    return variances[:q], float(monotone[-1])


def _as_covariance(panel: Panel, vectors: Array, found: list[_HeldOut]) -> LowRank:
    """V diag(along) V.T + elsewhere (I - V V.T), as a diagonal plus a root."""
    p = int(panel.active.sum())
    along, elsewhere = _variances(found, vectors.shape[1], p)
    elsewhere = max(elsewhere, _LEAST_VARIANCE * panel.total_variance / p)
    kept = along > elsewhere
    root = vectors[:, kept] * np.sqrt(along[kept] - elsewhere)
    return LowRank(np.full(len(vectors), elsewhere), root)


def _through_gaps(inputs: NoiseInputs, panel: Panel, q: int, of_filled: LowRank) -> LowRank:
    """The covariance of the whole of Y, from that of Y with its gaps filled by the fit."""
    assert inputs.gaps is not None
    active = panel.active
    found = replace(of_filled, diagonal=of_filled.diagonal + inputs.gaps.lacking * panel.scale**2)
    if inputs.n_seen[active].mean() < _EM_STEPS_PER_CELL * active.sum() or q < active.sum():
        return found
    cells = np.flatnonzero(active)
    for _ in range(_EM_ROUNDS):
        precision = np.linalg.inv(found.entries(cells, cells))
        found = _as_covariance(panel, *_of_few_cells(panel, q, precision))
    # The coefficients' error is for the gap model's noise, and the other cells may leave less.
    left = np.zeros(len(active))
    left[active] = 1 / precision.diagonal()
    share = left / np.maximum(inputs.gaps.noise * panel.scale**2, left + ~active)
    added = share * inputs.gaps.of_coefficients * panel.scale**2
    return replace(found, diagonal=found.diagonal + added)


def correlated_covariance(inputs: NoiseInputs) -> LowRank:
    """Sigma as a diagonal plus a root. Cells outside the fit keep their noise variance."""
    active = inputs.panel.active
    n = inputs.panel.n_present
    p = int(active.sum())
    floor = validation.variance_floor(inputs.panel, inputs.fold_variances)
    std = np.ones(len(active))
    std[active] = np.sqrt(inputs.panel.moments.squares / n + floor)[active]
    panel = replace(inputs.panel, scale=active / std)
    q = min(n - 1, p, max(_ELEMENTS // p, _FEWEST_DIRECTIONS))
    if min(n - 1, p) > _LARGEST_RANK:
        q = min(q, _MOST_ITERATED)
        found = _as_covariance(panel, *_by_iteration(inputs, panel, q))
    elif p < n:
        found = _as_covariance(panel, *_of_few_cells(panel, q))
    else:
        found = _as_covariance(panel, *_of_few_steps(inputs, panel, q))
    if inputs.gaps is not None:
        found = _through_gaps(inputs, panel, q, found)
    # New steps add the error of the baseline's coefficients.
    std *= np.sqrt(1 + panel.data.n_regressors / panel.efficiency / n)
    outside = inputs.variance + (inputs.gaps.lacking if inputs.gaps else 0)
    diagonal = np.where(active, found.diagonal * std**2, outside)
    return LowRank(diagonal, found.root * std[:, None])
