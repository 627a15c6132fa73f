"""Changes that are made to each tile as it is read, so that no changed cube exists."""

import numpy as np

from xrfactor._common import Array


def with_fill(matrix: Array, rows: Array, cells: Array) -> Array:
    """The matrix with rows @ cells.T in its gaps."""
    if np.isnan(cells[:, 0]).all():
        return matrix
    dtype = np.result_type(matrix, np.float32)
    return np.where(np.isnan(matrix), rows.astype(dtype) @ cells.T.astype(dtype), matrix)


def less_removed(matrix: Array, rows: Array, cells: Array) -> Array:
    """The matrix less rows @ cells[:, :-1].T, in the precision of `rows` at least.

    A cell of which only rounding would be left reads as its `cells[:, -1]`, which is otherwise NaN.
    """
    dtype = np.result_type(matrix, rows)
    out = np.empty_like(matrix, dtype)
    np.matmul(rows.astype(dtype), cells[:, :-1].T.astype(dtype), out=out)
    np.subtract(matrix, out, out=out)
    flat = np.flatnonzero(np.isfinite(cells[:, -1]))
    out[:, flat] = 0 * out[:, flat] + cells[flat, -1]
    return out
