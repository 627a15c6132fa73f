"""Passes over data that a cluster keeps as `Bands`.

Each worker thread gets one task a pass, which goes through its share of the strips. So no value of
the data moves: only operands go out, and only sums and results by cell come back.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._passes.bands import Advance, Band, Bands
from xrfactor._passes.worker_files import Pass, Share, added, run_share, taken

_FAN_IN = 8  # sums that a worker adds at a time, so that this process gets only one of each
_LARGEST_ARGUMENT = 2**20  # bytes; larger ones travel apart, as dask warns of large graphs


def _joined(kernel: Callable[[Array], Array], order: Array, *parts: Array) -> Array:
    return kernel(np.vstack(parts)[order])


@dataclass(frozen=True, eq=False)
class ClusterCopy:
    """Some rows of the bands, as a matrix."""

    bands: Bands
    rows: Array  # their positions in the files

    def of_rows(self, rows: Array) -> "ClusterCopy":
        return replace(self, rows=self.rows[rows])

    @property
    def n_shares(self) -> int:
        return len(list(self._shares()))

    def _shares(self) -> Iterator[tuple[Band, range]]:
        for band in self.bands.bands:
            count = min(self.bands.threads.get(band.worker, 1), len(band.strips))
            cuts = np.linspace(0, len(band.strips), count + 1).round().astype(int).tolist()
            yield from ((band, range(first, last)) for first, last in pairwise(cuts))

    def _sent(self, value: Any, arrays: Mapping[str, Array], worker: str | None = None) -> Any:
        """What a task can take in the place of a `value` that holds these arrays."""
        if sum(each.nbytes for each in arrays.values()) <= _LARGEST_ARGUMENT:
            return value
        return self.bands.client.scatter([value], workers=worker, hash=False)[0]

    def swept(
        self,
        kernel: Callable[..., Sequence[Array]],
        is_by_cell: Sequence[bool],
        by_row: Mapping[str, Array],
        by_cell: Mapping[str, Array],
        advance: Advance,
    ) -> Iterator[tuple[int, Array | None, Array]]:
        """For each of the kernel's results: its number, its cells or None, and its value."""
        submit = partial(self.bands.client.submit, pure=False)
        cells: list[Array] = []

        def tasks() -> list[Any]:
            work = self._sent(Pass(kernel, is_by_cell, by_row, self.rows), by_row)
            cells.clear()
            results = []
            for band, strips in self._shares():
                cells.append(band.cells[band.edges[strips.start] : band.edges[strips.stop]])
                operands = {name: array[cells[-1]] for name, array in by_cell.items()}
                share = self._sent(Share(band.token, strips, operands), operands, band.worker)
                results.append(submit(run_share, work, share, workers=[band.worker]))
            sums = [submit(itemgetter(1), each) for each in results]
            while len(sums) > 1:
                sums = [submit(added, *sums[k : k + _FAN_IN]) for k in range(0, len(sums), _FAN_IN)]
            return [*(submit(itemgetter(0), each) for each in results), *sums]

        *shares, sums = self.bands.results(tasks, advance)
        for own, values in zip(cells, shares, strict=True):
            for i, value in zip(np.flatnonzero(is_by_cell).tolist(), values, strict=True):
                yield i, own, value
        for i, value in zip(np.flatnonzero(np.logical_not(is_by_cell)).tolist(), sums, strict=True):
            yield i, None, value

    def _on_cells(self, cells: Array, kernel: Callable[[Array], Array]) -> Any:
        submit = partial(self.bands.client.submit, pure=False)
        parts = []
        found = []
        for band in self.bands.bands:
            if len(places := np.flatnonzero(np.isin(band.cells, cells))):
                strips = np.searchsorted(band.edges, places, "right") - 1
                by_strip = {
                    k: places[strips == k] - band.edges[k] for k in np.unique(strips).tolist()
                }
                parts.append(
                    submit(partial(taken, band.token, self.rows, by_strip), workers=[band.worker])
                )
                found.append(band.cells[places])
        return submit(partial(_joined, kernel, np.argsort(np.concatenate(found))), *parts)

    def on_cells(
        self, jobs: Sequence[tuple[Array, Callable[[Array], Array]]], advance: Advance = None
    ) -> list[Array]:
        """Each kernel's result for the (cells, rows) values of its ascending cells."""
        return self.bands.results(lambda: [self._on_cells(*job) for job in jobs], advance)

    def load(self, cells: Array) -> Array:
        """(rows, cells)."""
        return self.on_cells([(cells, np.asarray)])[0].T
