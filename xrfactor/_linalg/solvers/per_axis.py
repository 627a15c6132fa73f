"""Loadings along each axis of a grid, whose Kronecker product is the loadings of the cells.

An axis's matrix is the partial trace of L over the other axes, once these are projected on their
own loadings. The axes take turns until they settle (Han, Chen, Yang and Zhang's iterated TOPUP).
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

MOST_SWEEPS = 300
_TOLERANCE = {"float32": 1e-4, "float64": 3e-7}  # of a sweep's change
_NEAR, _REMEMBERED = 0.05, 8  # the change below which sweeps are extrapolated, and from how many


def kronecker(shape: Sequence[int], axes: AxisLoadings) -> Array:
    return reduce(np.kron, (axes[k] if k in axes else np.eye(size) for k, size in enumerate(shape)))


def reduced_shape(shape: Sequence[int], axes: AxisLoadings) -> list[int]:
    return [axes[k].shape[1] if k in axes else size for k, size in enumerate(shape)]


def _contracted(block: Array, axis: int, loadings: Array) -> Array:
    before, after = block.shape[:axis], block.shape[axis + 1 :]
    if not after:
        return (block.reshape(-1, len(loadings)) @ loadings).reshape(*before, -1)
    return (loadings.T @ block.reshape(math.prod(before), len(loadings), -1)).reshape(
        *before, -1, *after
    )


def _reduce_block(block: Array, axes: AxisLoadings) -> Array:
    for k, each in axes.items():
        block = _contracted(block, k + 1, each.astype(block.dtype))
    return block


def _reduce_tile(
    shape: Sequence[int],
    axes: AxisLoadings,
    matrix: Array,
    number: Array,
    gain: Array,
    mean: Array,
    has_gaps: Array,
) -> list[Array]:
    """A tile's cells are a box of the grid."""
    box = [slice(first, last + 1) for first, last in np.unravel_index(number[[0, -1]], shape)]
    place = [slice(None) if k in axes else span for k, span in enumerate(box)]
    out = np.zeros((len(matrix), *reduced_shape(shape, axes)), mean.dtype)
    own, height = {k: each[box[k]] for k, each in axes.items()}, max(1, BLOCK_SIZE // len(gain))
    for start in range(0, len(matrix), height):
        block = centred_block(matrix[start : start + height], mean, has_gaps)
        block *= gain
        block = block.reshape(-1, *(span.stop - span.start for span in box))
        out[start : start + height, *place] = _reduce_block(block, own)
    return [out]


@dataclass(frozen=True, eq=False)
class Cube:
    """Y with the shape of its grid, over its total spread, so that float32 holds its products."""

    panel: Panel
    shape: Sequence[int]

    def _by_pass(self, axes: AxisLoadings) -> Array:
        panel, data = self.panel, self.panel.data
        gain = (panel.scale / panel.total_variance**0.5).astype(panel.dtype)
        by_cell = {"number": np.arange(len(gain)), "gain": gain} | panel.centring
        sweep = Sweep(partial(_reduce_tile, self.shape, axes), ["row"], by_cell=by_cell)
        (out,) = sweep.over(data, "any" if data.source.is_lazy else "rows")
        out *= panel.root_weights.reshape(-1, *[1] * len(self.shape))
        return out.astype(panel.dtype, copy=False)

    @cached_property
    def _whole(self) -> Array | None:
        """Small data is held: its passes would be mostly overhead."""
        data = self.panel.data
        return self._by_pass({}) if 8 * data.n_rows * data.n_cells <= SMALL_DATA else None

    def reduced(self, axes: AxisLoadings) -> Array:
        """With each axis that has loadings replaced by its modes."""
        n, size = self.panel.data.n_rows, math.prod(reduced_shape(self.shape, axes))
        if self._whole is not None:
            return _reduce_block(self._whole, axes)
        require_memory(
            8.0 * (5 * n * size + 3 * min(n, 3 * size) ** 2),
            f"Loadings per axis, with {size:,} values a step left by the other axes,",
            "Name more axes in n_factors, or ask for fewer modes.",
        )
        return self._by_pass(axes)


def _along(values: Array, axis: int) -> Array:
    """(anything, *space) as (length of the axis, everything else)."""
    return np.moveaxis(values, axis + 1, 0).reshape(values.shape[axis + 1], -1)


def _leading(left: Array, right: Array, rule: Rule) -> Spectrum:
    factors = (
        [left, right.T] if uses_lanczos(rule.needs, len(left)) else [(left @ right.T).astype(float)]
    )
    return direct_spectrum(factors, rule, lambda vectors: np.ones(vectors.shape[1]), 0.0)


def axis_spectrum(cube: Cube, pairs: Pairs, axes: AxisLoadings, axis: int, rule: Rule) -> Spectrum:
    """Of one axis's matrix, with the others on their loadings."""
    cube_values = cube.reduced({k: each for k, each in axes.items() if k != axis})
    rows = cube_values.reshape(len(cube_values), -1)
    if not pairs.lagged:
        left = cube_values[pairs.same.later]
        right = left * pairs.same.weight.reshape(-1, *[1] * len(cube.shape))
    elif len(pairs.lagged) * rows.shape[1] < 1.5 * len(rows):
        left = right = np.vstack([autocovariance(rows, lag).T for lag in pairs.lagged]).reshape(
            -1, *cube_values.shape[1:]
        )
    else:
        left, right = (
            cube_values,
            (lag_weight_matrix(rows @ rows.T, pairs) @ rows).reshape(cube_values.shape),
        )
    return _leading(_along(left, axis), _along(right, axis), rule)


def spectrum_of_maps(maps: Array, shape: Sequence[int], axis: int, rule: Rule) -> Spectrum:
    """Of the partial trace of maps @ maps.T."""
    along = _along(maps.T.reshape(-1, *shape), axis)
    return _leading(along, along, rule)


def _aligned(loadings: Array, like: Array) -> Array:
    """The orthonormal basis of the same space that is nearest to `like`."""
    basis = np.linalg.qr(loadings)[0]
    left, _, right = np.linalg.svd(basis.T @ like)
    return basis @ (left @ right)


def _extrapolated(starts: list[Array], ends: list[Array]) -> Array:
    """The mix of the recent sweeps whose change is least (Anderson's)."""
    changes, results = (
        np.reshape(each, (len(ends), -1)) for each in (np.subtract(ends, starts), ends)
    )
    mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-10)[0]
    return (results[-1] - mix @ np.diff(results, axis=0)).reshape(ends[-1].shape)


def settle(cube: Cube, pairs: Pairs, start: AxisLoadings) -> tuple[dict[int, Array], float]:
    """The loadings, with as many modes as the `start` has or the rank allows.

    Also the last sweep's change, which is 0 if they settled.
    """
    _, *later = start  # a sweep begins from all but the first axis
    axes, before, found = dict(start), np.inf, {}
    starts: list[Array] = []
    ends: list[Array] = []
    for _ in range(MOST_SWEEPS):
        found = dict(axes)
        for k, each in start.items():
            found[k] = axis_spectrum(cube, pairs, found, k, Rule.fixed(each.shape[1])).vectors
            if found[k].shape != each.shape or not later:
                return found, 0.0
        state = np.concatenate([axes[k].ravel() for k in later])
        result = np.concatenate([_aligned(found[k], axes[k]).ravel() for k in later])
        if (change := float(np.linalg.norm(result - state))) <= _TOLERANCE[cube.panel.dtype.name]:
            return found, 0.0
        keep = _REMEMBERED if change < min(_NEAR, 2 * before) else 1
        starts, ends, before = [*starts, state][-keep:], [*ends, result][-keep:], change
        parts = np.split(_extrapolated(starts, ends), np.cumsum([axes[k].size for k in later])[:-1])
        for k, part in zip(later, parts, strict=True):
            axes[k] = _aligned(*[part.reshape(axes[k].shape)] * 2)
    return found, before
