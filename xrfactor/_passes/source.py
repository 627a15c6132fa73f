"""The stored data, as an n x p matrix that is never formed."""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.progress import Progress
from xrfactor._passes.summaries import pin_summaries


@dataclass(frozen=True, eq=False)
class Source:
    """Arrays shaped (*lead, *space), all numpy or all dask. Their cells are the columns."""

    arrays: tuple[Any, ...]
    row_of: Array  # shaped like lead: the matrix row of each stored position
    progress: Progress = field(default_factory=Progress)
    cache: bool | None = None  # whether to keep lazy values between passes; None decides
    is_persisted: bool = False  # by the caller
    is_copy: bool = False  # of the caller's data, so that a pass reads no chunk of theirs

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Source":
        return cls((matrix,), np.arange(len(matrix)))

    def ready_for_passes(self) -> "Source":
        """Pay now for what a lazy expression would otherwise repeat on each pass."""
        if not self.is_lazy:
            return self
        scheduler.require_package_on_cluster()
        pinned = tuple(map(pin_summaries, self.arrays))
        self.progress.passes += any(a is not b for a, b in zip(pinned, self.arrays, strict=True))
        return replace(self, arrays=pinned)

    def steps(self, start: int, stop: int, stride: int = 1) -> "Source":
        """The sorted time steps from start to stop."""
        order = np.argsort(self.row_of.reshape(-1, self.row_of.shape[-1])[0])
        index = (slice(None),) * (self.n_lead - 1) + (as_slice(order[start:stop:stride]),)
        arrays = tuple(array[index] for array in self.arrays)
        lead = arrays[0].shape[: self.n_lead]
        rows = np.arange(math.prod(lead)).reshape(lead)
        return Source(arrays, rows, self.progress, is_copy=self.is_copy)

    def thinned(self, n_cells: int) -> tuple["Source", Array]:
        """A sample of about `n_cells` cells, evenly spaced along every axis, and their numbers."""
        arrays = []
        cells = []
        for array, numbers in zip(self.arrays, self.cell_numbers, strict=True):
            shape = numbers.shape
            sparseness = self.n_cells / n_cells
            box = [slice(None)] * len(shape)
            for done, axis in enumerate(np.argsort(shape)):
                step = int(np.clip(round(sparseness ** (1 / (len(shape) - done))), 1, shape[axis]))
                box[axis] = slice(step // 2, None, step)
                sparseness *= len(range(shape[axis])[box[axis]]) / shape[axis]
            arrays.append(array[(..., *box)])
            cells.append(np.ravel(numbers[tuple(box)]))
        return Source(tuple(arrays), self.row_of), np.concatenate(cells)

    def in_memory(self) -> "Source":
        """The same variables in their own dtypes, computed. Only for parts known to be small."""
        return Source(tuple(map(np.asarray, da.compute(*self.arrays))), self.row_of)

    def load(self) -> Array:
        """The matrix itself in float64, rows as stored. Only for parts known to be small."""
        parts = [part.reshape(self.n_rows, -1) for part in da.compute(*self.arrays)]
        return np.concatenate(parts, axis=1, dtype=float)

    @property
    def epsilons(self) -> Array:
        """The relative precision in which each cell is stored."""
        kinds = (array.dtype if array.dtype.kind == "f" else float for array in self.arrays)
        return np.repeat([float(np.finfo(kind).eps) for kind in kinds], self.widths)

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.arrays[0], da.Array)

    @property
    def is_held(self) -> bool:
        """Whether the values are at hand, so that a pass reads and computes nothing anew."""
        return self.is_copy or not self.is_lazy or self.is_persisted

    @property
    def n_lead(self) -> int:
        return self.row_of.ndim

    @property
    def n_rows(self) -> int:
        return self.row_of.size

    @cached_property
    def widths(self) -> list[int]:
        return [math.prod(array.shape[self.n_lead :]) for array in self.arrays]

    @property
    def offsets(self) -> list[int]:
        return [0, *itertools.accumulate(self.widths)][:-1]

    @property
    def columns(self) -> list[slice]:
        """The run of each array's cells."""
        return [slice(a, a + width) for a, width in zip(self.offsets, self.widths, strict=True)]

    @property
    def cell_numbers(self) -> list[Array]:
        """The columns of each array's cells, shaped like its space."""
        return [
            np.arange(offset, offset + width).reshape(array.shape[self.n_lead :])
            for array, offset, width in zip(self.arrays, self.offsets, self.widths, strict=True)
        ]

    @property
    def array_of_cell(self) -> Array:
        return np.repeat(np.arange(len(self.arrays)), self.widths)

    @property
    def n_cells(self) -> int:
        return sum(self.widths)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    @cached_property
    def stored_order(self) -> Array:
        """The stored position of each matrix row."""
        return np.argsort(self.row_of, axis=None, kind="stable")
