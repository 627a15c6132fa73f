"""Matrices over the cells that are never formed: blocks of their entries on demand."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrfactor._common import Array
from xrfactor._passes import chunks

LARGEST_EAGER = 2**28  # bytes: a larger matrix is a dask array, so asking for it costs nothing
_BLOCK_SIDE = 2048  # cells, which make a chunk of 32 MiB
_MOST_BLOCKS = 128  # along each side, or the graph alone would be slow


@dataclass(frozen=True, eq=False)
class CellMatrix(ABC):
    """A symmetric p x p matrix."""

    diagonal: Array  # one number for each cell, which is NaN where the cell is masked

    @abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array:
        """The entries for two vectors of cell numbers; exactly symmetric if they are equal."""

    def block(self, rows: Array, columns: Array) -> Array:
        """The entries for two arrays of cell numbers, shaped (*rows.shape, *columns.shape)."""
        i = np.ravel(rows)
        j = np.ravel(columns)
        out = self.entries(i, j)
        out[np.isnan(self.diagonal[i])] = out[:, np.isnan(self.diagonal[j])] = np.nan
        return out.reshape(np.shape(rows) + np.shape(columns))

    def array(self, rows: Array, columns: Array) -> Any:
        """`block`, as a dask array when it is large."""
        if 8 * rows.size * columns.size <= LARGEST_EAGER:
            return self.block(rows, columns)
        parts = [getattr(self, field.name) for field in fields(self)]
        return da.from_array(
            _Slices(self, rows, columns),
            chunks=square_chunks(rows.shape) + square_chunks(columns.shape),
            name="entries-" + tokenize(type(self).__name__, parts, rows, columns),
            meta=np.empty((0,) * (rows.ndim + columns.ndim)),
        )


def square_chunks(shape: tuple[int, ...]) -> chunks.Chunks:
    """Chunks for one side of a matrix over cells."""
    return chunks.split(chunks.whole(shape), max(_BLOCK_SIDE, math.prod(shape) / _MOST_BLOCKS))


def outer_entries(root: Array, rows: Array, columns: Array) -> Array:
    """Entries of root @ root.T."""
    left = root[rows]
    # The same object on both sides makes BLAS return an exactly symmetric product.
    return left @ (left if np.array_equal(rows, columns) else root[columns]).T


class _Slices:
    """An array that computes the slices asked of it. Dask passes selections down to it."""

    dtype = np.dtype(float)

    def __init__(self, matrix: CellMatrix, rows: Array, columns: Array) -> None:
        self._matrix = matrix
        self._rows = rows
        self._columns = columns
        self.shape = rows.shape + columns.shape
        self.ndim = len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        # Each entry but None takes an axis. Dask never mixes a list with a list or an integer.
        taken = np.cumsum([0, *(each is not None for each in key)])
        split = int(np.searchsorted(taken, self._rows.ndim))
        return self._matrix.block(self._rows[key[:split]], self._columns[key[split:]])
