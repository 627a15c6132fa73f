"""Loadings along each axis of a grid, whose Kronecker product is the loadings of the cells.

    A = A[0] (x) A[1] (x) ...

Let Z be Y with every other axis projected on its own loadings. A[k] holds the leading eigenvectors
of the partial trace of Z's matrix L over those other axes. The axes take turns until they settle.
This is the iterated TOPUP of Han, Chen, Yang and Zhang (2024).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.kernels import centred_block
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.direct import autocovariance, direct_spectrum, uses_lanczos
from xrfactor._linalg.solvers.gram import lag_weight_matrix
from xrfactor._linalg.solvers.protocol import Rule, Spectrum
from xrfactor._passes.blocks import BLOCK_SIZE
from xrfactor._passes.cache import SMALL_DATA
from xrfactor._passes.memory import require_memory
from xrfactor._passes.sweep import Sweep

# The (length, modes) orthonormal loadings of each axis that is reduced, by its number.
AxisLoadings = Mapping[int, Array]

MOST_SWEEPS = 300  # data without such structure takes dozens
_TOLERANCE = {"float32": 1e-4, "float64": 3e-7}  # of a sweep's change: far below sampling error
_NEAR = 0.05  # below this change the sweeps are nearly linear, and can be extrapolated
_REMEMBERED = 8  # sweeps to extrapolate from; older ones lie too far off
_COLLINEAR = 1e-10  # differences of sweeps that agree this closely count as one
_STACKED_ROWS = 1.5  # times n: while the stacked S(k) have fewer rows, they cost less than M


def kronecker(shape: Sequence[int], loadings: AxisLoadings) -> Array:
    """A, (cells, modes). An axis without loadings has the identity."""
    parts = (loadings[k] if k in loadings else np.eye(size) for k, size in enumerate(shape))
    return reduce(np.kron, parts)


def reduced_shape(shape: Sequence[int], loadings: AxisLoadings) -> list[int]:
    return [loadings[k].shape[1] if k in loadings else size for k, size in enumerate(shape)]


def _contracted(block: Array, axis: int, loadings: Array) -> Array:
    """The block with this axis multiplied by loadings.T."""
    before = block.shape[:axis]
    after = block.shape[axis + 1 :]
    if not after:
        return (block.reshape(-1, len(loadings)) @ loadings).reshape(*before, -1)
    stacked = block.reshape(math.prod(before), len(loadings), -1)
    return (loadings.T @ stacked).reshape(*before, -1, *after)


def _reduce_block(block: Array, loadings: AxisLoadings) -> Array:
    """Project a block, (rows, *grid), on the loadings: (rows, *reduced grid)."""
    for k, each in loadings.items():
        block = _contracted(block, k + 1, each.astype(block.dtype))
    return block


def _reduce_tile(
    shape: Sequence[int],
    loadings: AxisLoadings,
    matrix: Array,
    number: Array,
    scale: Array,
    mean: Array,
    has_gaps: Array,
) -> list[Array]:
    """One tile's part of Z. Its cells, each with its `number`, are a box of the grid."""
    box = [slice(first, last + 1) for first, last in np.unravel_index(number[[0, -1]], shape)]
    place = [slice(None) if k in loadings else span for k, span in enumerate(box)]
    in_box = {k: each[box[k]] for k, each in loadings.items()}
    out = np.zeros((len(matrix), *reduced_shape(shape, loadings)), mean.dtype)
    height = max(1, BLOCK_SIZE // len(scale))
    for start in range(0, len(matrix), height):
        block = centred_block(matrix[start : start + height], mean, has_gaps)
        block *= scale
        block = block.reshape(-1, *(span.stop - span.start for span in box))
        out[start : start + height, *place] = _reduce_block(block, in_box)
    return [out]


@dataclass(frozen=True, eq=False)
class Cube:
    """Y with the shape of its grid, over its total std, so that float32 holds its products."""

    panel: Panel
    shape: Sequence[int]

    def _by_pass(self, loadings: AxisLoadings) -> Array:
        panel = self.panel
        scale = (panel.scale / panel.total_variance**0.5).astype(panel.dtype)
        by_cell = {"number": np.arange(len(scale)), "scale": scale} | panel.centring
        sweep = Sweep(partial(_reduce_tile, self.shape, loadings), ["row"], by_cell=by_cell)
        (out,) = sweep.over(panel.data, "any" if panel.source.is_lazy else "rows")
        out *= panel.root_weights.reshape(-1, *[1] * len(self.shape))
        return out.astype(panel.dtype, copy=False)

    @cached_property
    def _whole(self) -> Array | None:
        """Small data is held: its passes would be mostly overhead."""
        data = self.panel.data
        return self._by_pass({}) if 8 * data.n_rows * data.n_cells <= SMALL_DATA else None

    def reduced(self, loadings: AxisLoadings) -> Array:
        """Z, (rows, *reduced grid): each axis that has loadings is replaced by its modes."""
        if self._whole is not None:
            return _reduce_block(self._whole, loadings)
        n = self.panel.data.n_rows
        size = math.prod(reduced_shape(self.shape, loadings))
        require_memory(
            8.0 * (5 * n * size + 3 * min(n, 3 * size) ** 2),
            f"Loadings per axis, with {size:,} values a step left by the other axes,",
            "Name more axes in n_factors, or ask for fewer modes.",
        )
        return self._by_pass(loadings)


def _unfolded(values: Array, axis: int) -> Array:
    """(anything, *grid) as (length of the axis, everything else)."""
    return np.moveaxis(values, axis + 1, 0).reshape(values.shape[axis + 1], -1)


def _partial_trace_spectrum(left: Array, right: Array, axis: int, rule: Rule) -> Spectrum:
    """The spectrum of left.T @ right, traced over the other axes. Both are (any, *grid)."""
    left = _unfolded(left, axis)
    right = _unfolded(right, axis)
    if uses_lanczos(rule.needs, len(left)):
        terms = [left, right.T]
    else:
        terms = [(left @ right.T).astype(float)]
    return direct_spectrum(terms, rule, lambda vectors: np.ones(vectors.shape[1]), 0.0)


def axis_spectrum(
    cube: Cube, pairs: Pairs, loadings: AxisLoadings, axis: int, rule: Rule
) -> Spectrum:
    """The spectrum of one axis's matrix, with the others projected on their loadings."""
    z = cube.reduced({k: each for k, each in loadings.items() if k != axis})
    rows = z.reshape(len(z), -1)
    if not pairs.lagged:  # S(0) = Z.T diag(weight) Z
        left = z[pairs.same.later]
        right = left * pairs.same.weight.reshape(-1, *[1] * len(cube.shape))
    elif len(pairs.lagged) * rows.shape[1] < _STACKED_ROWS * len(rows):  # L = sum S(k) S(k).T
        stacked = np.vstack([autocovariance(rows, lag).T for lag in pairs.lagged])
        left = right = stacked.reshape(-1, *z.shape[1:])
    else:  # L = Z.T M Z
        left = z
        right = (lag_weight_matrix(rows @ rows.T, pairs) @ rows).reshape(z.shape)
    return _partial_trace_spectrum(left, right, axis, rule)


def spectrum_of_maps(maps: Array, shape: Sequence[int], axis: int, rule: Rule) -> Spectrum:
    """The spectrum of the partial trace of maps @ maps.T, for maps (cells, k)."""
    on_grid = maps.T.reshape(-1, *shape)
    return _partial_trace_spectrum(on_grid, on_grid, axis, rule)


def _aligned(loadings: Array, like: Array) -> Array:
    """The orthonormal basis of the same space that is nearest to `like` (Procrustes' problem)."""
    basis = np.linalg.qr(loadings)[0]
    left, _, right = np.linalg.svd(basis.T @ like)
    return basis @ (left @ right)


def _extrapolated(starts: list[Array], ends: list[Array]) -> Array:
    """The mix of the recent sweeps whose change is least: Anderson's (Walker and Ni 2011).

    Without it, settling takes 4.6 times as long.
    """
    changes = np.subtract(ends, starts)
    mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=_COLLINEAR)[0]
    return ends[-1] - mix @ np.diff(ends, axis=0)


def settle(cube: Cube, pairs: Pairs, start: AxisLoadings) -> tuple[dict[int, Array], float]:
    """The loadings, with as many modes as the `start` has or the rank allows.

    Also the last sweep's change, which is 0 if they settled.
    """
    _, *later_axes = start  # a sweep begins from all but the first axis
    current = dict(start)
    found = current
    last_change = np.inf
    starts: list[Array] = []
    ends: list[Array] = []
    for _ in range(MOST_SWEEPS):
        found = dict(current)
        for k, each in start.items():
            found[k] = axis_spectrum(cube, pairs, found, k, Rule.fixed(each.shape[1])).vectors
            if found[k].shape != each.shape or not later_axes:
                return found, 0.0
        before = np.concatenate([current[k].ravel() for k in later_axes])
        after = np.concatenate([_aligned(found[k], current[k]).ravel() for k in later_axes])
        change = float(np.linalg.norm(after - before))
        if change <= _TOLERANCE[cube.panel.dtype.name]:
            return found, 0.0
        n_kept = _REMEMBERED if change < min(_NEAR, 2 * last_change) else 1
        starts = [*starts, before][-n_kept:]
        ends = [*ends, after][-n_kept:]
        last_change = change
        edges = np.cumsum([current[k].size for k in later_axes])[:-1]
        for k, part in zip(later_axes, np.split(_extrapolated(starts, ends), edges), strict=True):
            part = part.reshape(current[k].shape)
            current[k] = _aligned(part, part)
    return found, last_change
