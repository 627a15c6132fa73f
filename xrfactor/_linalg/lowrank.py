"""Matrices that are diagonal plus low rank, and blocks of them on demand."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrfactor._common import Array
from xrfactor._passes import chunks

LARGEST_EAGER = 2**28  # bytes
_BLOCK_SIDE = 2048
_MOST_BLOCKS = 128  # along each side, or the graph alone would be slow


@dataclass(frozen=True, eq=False)
class LowRank:
    """diag(diagonal) + sign * root @ root.T. Masked cells are NaN in `diagonal`."""

    diagonal: Array
    root: Array
    sign: int = 1

    @cached_property
    def inverse(self) -> "LowRank":
        """Woodbury's identity, in a form that does not invert the factors' covariance."""
        valid = np.isfinite(self.diagonal)
        spread = np.sqrt(self.diagonal[valid])[:, None]
        axes, lengths, _ = np.linalg.svd(self.root[valid] / spread, full_matrices=False)
        root = np.zeros((len(valid), len(lengths)))
        root[valid] = axes * (lengths / np.sqrt(1 + lengths**2)) / spread
        return LowRank(1 / self.diagonal, root, -1)

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries for two arrays of cell numbers, shaped (*rows.shape, *columns.shape)."""
        i, j = np.ravel(rows), np.ravel(columns)
        left = self.root[i]
        # The same object on both sides makes BLAS return an exactly symmetric product.
        out = left @ (left if np.array_equal(i, j) else self.root[j]).T
        out *= self.sign
        shared, at_row, at_column = np.intersect1d(i, j, True, return_indices=True)
        out[at_row, at_column] += self.diagonal[shared]
        out[np.isnan(self.diagonal[i])] = out[:, np.isnan(self.diagonal[j])] = np.nan
        return out.reshape(np.shape(rows) + np.shape(columns))

    def array(self, rows: Array, columns: Array) -> Any:
        """`block`, as a dask array when it is large."""
        if 8 * rows.size * columns.size <= LARGEST_EAGER:
            return self.block(rows, columns)
        return da.from_array(
            _Entries(self, rows, columns),
            chunks=square_chunks(rows.shape) + square_chunks(columns.shape),
            name="lowrank-" + tokenize(self.diagonal, self.root, self.sign, rows, columns),
            fancy=False,
            meta=np.empty((0,) * (rows.ndim + columns.ndim)),
        )


def square_chunks(shape: tuple[int, ...]) -> chunks.Chunks:
    """Chunks for one side of a matrix over cells."""
    return chunks.split(chunks.whole(shape), max(_BLOCK_SIDE, math.prod(shape) / _MOST_BLOCKS))


class _Entries:
    """An array that computes the slices asked of it. Dask passes selections down to it."""

    dtype = np.dtype(float)

    def __init__(self, matrix: LowRank, rows: Array, columns: Array) -> None:
        self._matrix, self._rows, self._columns = matrix, rows, columns
        self.shape = rows.shape + columns.shape
        self.ndim = len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        split = self._rows.ndim
        return self._matrix.block(self._rows[key[:split]], self._columns[key[split:]])
