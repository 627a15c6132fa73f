"""The workers' side of a cluster's copy: one band of cells in a scratch file, and the tasks on it.

Tasks find a band by its token, so they must run on the worker that has it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from xrfactor._common import Array
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.scratch import Scratch

_FILES: WeakValueDictionary[str, Scratch] = WeakValueDictionary()


class BandLost(Exception):
    """The worker that had a band is gone, or has started again without it."""


class BandFile:
    """A dask actor, so it is never spilled or moved. The file goes when its client lets go."""

    def __init__(
        self, token: str, lead: tuple[int, ...], widths: tuple[int, ...], dtype: Any
    ) -> None:
        from distributed import get_worker

        self._scratch = Scratch(lead, (widths,), dtype, Path(get_worker().local_directory))
        _FILES[token] = self._scratch

    def __del__(self) -> None:
        if scratch := getattr(self, "_scratch", None):
            scratch.close()


def _file(token: str) -> Scratch:
    if (scratch := _FILES.get(token)) is None:
        raise BandLost
    return scratch


def piece_of(n_lead: int, cells: slice, block: Any) -> Array:
    """A run of a chunk's cells. It is a copy, so that the chunk can go."""
    block = np.asarray(block)
    return np.ascontiguousarray(block.reshape(*block.shape[:n_lead], -1)[..., cells])


def write_piece(token: str, location: list[tuple[int, int]], piece: Array) -> None:
    _file(token).write(piece, location)


def _strip(token: str, number: int, rows: Array) -> Array:
    """(rows, the strip's cells). Only the span of these rows is read."""
    first = int(rows.min())
    return _file(token).rows_of_strip(number, first, int(rows.max()) + 1)[as_slice(rows - first)]


def taken(token: str, rows: Array, places: Mapping[int, Array]) -> Array:
    """(cells, rows), for these places in each of these strips."""
    return np.vstack([_strip(token, number, rows)[:, own].T for number, own in places.items()])


@dataclass(frozen=True, eq=False)
class Pass:
    """What all the tasks of a pass share."""

    kernel: Callable[..., Sequence[Array]]
    is_by_cell: Sequence[bool]  # for each of its results; the others are summed over the strips
    by_row: Mapping[str, Array]
    rows: Array

    def __sizeof__(self) -> int:
        """Dask weighs what it moves by this."""
        return sum(each.nbytes for each in (self.rows, *self.by_row.values()))


@dataclass(frozen=True, eq=False)
class Share:
    """One task's part of a pass."""

    token: str
    strips: range
    by_cell: Mapping[str, Array]  # over those strips' cells


def added(*sums: Sequence[Array]) -> list[Array]:
    """Result by result, in float64."""
    return [np.sum(parts, axis=0, dtype=float) for parts in zip(*sums, strict=True)]


def run_share(work: Pass, share: Share) -> tuple[list[Array], list[Array]]:
    """The kernel's results by cell, and its sums. One strip at a time is in memory."""
    by_cell = []
    sums: list[Array] = []
    start = 0
    for number in share.strips:
        matrix = _strip(share.token, number, work.rows)
        cells = slice(start, start + matrix.shape[1])
        start = cells.stop
        operands = {name: array[cells] for name, array in share.by_cell.items()}
        results = list(
            zip(work.kernel(matrix, **work.by_row, **operands), work.is_by_cell, strict=True)
        )
        by_cell.append([each for each, is_by_cell in results if is_by_cell])
        own = [each for each, is_by_cell in results if not is_by_cell]
        sums = sums or [np.zeros_like(each, float) for each in own]
        for total, each in zip(sums, own, strict=True):
            total += each
    return [np.concatenate(parts) for parts in zip(*by_cell, strict=True)], sums
