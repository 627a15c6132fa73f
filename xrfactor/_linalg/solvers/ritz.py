"""The leading eigenpairs of L for the data within a subspace, which is in memory."""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Pairs, gather, spread
from xrfactor._linalg.solvers.subspace import Projection, lengths, orthonormal

_MOST_STEPS = 10
_REDUCTION = 0.1  # of the residuals; a pass over the data gains no more


class Ritz(NamedTuple):
    """Approximate eigenpairs, in descending order."""

    values: Array
    vectors: Array
    weights: Array  # their `row_weights`
    errors: Array  # |L a - value a| within the subspace
    start_errors: Array  # the same for the vectors that the search started from


def row_weights(data: Projection, pairs: Pairs, vectors: Array) -> Array:
    """(rows, terms, modes): W such that Y.T @ W holds L @ vectors, then each S(k).T @ vectors."""
    weights = spread(data.times(vectors), pairs.lagged or [pairs.same])
    if pairs.lagged:
        weights = np.hstack(
            [gather(data.times(data.transposed_times(weights)), pairs.lagged), weights]
        )
    return weights.reshape(len(weights), len(pairs.lagged) + 1, -1)


def ritz_pairs(data: Projection, pairs: Pairs, start: Array, tolerances: Array) -> Ritz:
    """A few block Krylov steps from the orthonormal `start`, for modes beyond their tolerance."""
    width, basis, weights = start.shape[1], start, [row_weights(data, pairs, start)]
    images = data.transposed_times(weights[0][:, 0])
    start_errors = lengths(images - start * np.einsum("ij,ij->j", start, images))
    for step in range(_MOST_STEPS + 1):
        small = basis.T @ images
        values, axes = np.linalg.eigh((small + small.T) / 2)
        values, axes = values[::-1][:width], np.ascontiguousarray(axes[:, ::-1][:, :width])
        residuals = images @ axes - basis @ (small @ axes)
        errors = lengths(residuals)
        pending = errors > np.maximum(tolerances * values, _REDUCTION * start_errors)
        block = orthonormal(residuals[:, pending], basis)
        if step == _MOST_STEPS or not block.size:
            break
        weights.append(row_weights(data, pairs, block))
        basis = np.hstack([basis, block])
        images = np.hstack([images, data.transposed_times(weights[-1][:, 0])])
    combined = np.tensordot(np.concatenate(weights, axis=2), axes, 1)
    return Ritz(values, basis @ axes, combined, errors, start_errors)
