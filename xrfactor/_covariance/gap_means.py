"""The means in the gaps of centred maps in memory, for callers that make many small solves.

With the precision Q, a map y that lacks the cells g has E[y[g]] = y[g] - inv(Q[g, g]) Q[g] y,
whatever stands in y[g]. On a small grid Q is formed once, and numpy solves for many maps together.
On a large one the covariance's own `expect` does the work.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._passes.rows import Rows

_MOST_CELLS = 1024  # for which Q is formed: 8 MiB, in about the time of ten sparse solves
_MOST_GAPS = 256  # in a map; beyond, the cube of their number costs more than `expect`
_BATCH_VALUES = 2**22  # held at a time: 32 MiB


@dataclass(frozen=True, eq=False)
class GapMeans:
    """Conditional means under one covariance."""

    covariance: Covariance

    @cached_property
    def _valid(self) -> Array:
        return np.isfinite(self.covariance.diagonal)

    @cached_property
    def _precision(self) -> Array:
        cells = np.arange(len(self._valid))
        return np.nan_to_num(self.covariance.inverse.block(cells, cells))

    def batches(self, maps: Array, width: int = 1) -> Iterator[tuple[Array, Array]]:
        """Rows of `maps` that have equally many gaps, and those gaps' cells, (rows, gaps).

        `width` is the number of columns that the caller will fill for each row.
        """
        gaps = np.isnan(maps) & self._valid
        counts = gaps.sum(1)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            size = len(self._valid) * max(min(count, _MOST_GAPS), width)
            length = max(_BATCH_VALUES // size, 1)
            for own in np.split(rows, range(length, len(rows), length)):
                yield own, np.nonzero(gaps[own])[1].reshape(len(own), count)

    def at(self, gaps: Array, columns: Array) -> Array:
        """(sets, gaps, k), for the cells `gaps`, (sets, gaps), and finite (sets or 1, cells, k)."""
        p = len(self._valid)
        if p <= _MOST_CELLS and gaps.shape[1] <= _MOST_GAPS:
            inner = self._precision[gaps[:, :, None], gaps[:, None]]
            excess = np.linalg.solve(inner, self._precision[gaps] @ columns)
            return np.take_along_axis(columns, gaps[..., None], 1) - excess
        maps = np.broadcast_to(columns.swapaxes(1, 2), (len(gaps), columns.shape[2], p)).copy()
        np.put_along_axis(maps, gaps[:, None], np.nan, 2)
        rows = Rows.of_matrix(maps.reshape(-1, p))
        (means,) = self.covariance.expect(rows, 0 * self.covariance.diagonal)
        return np.take_along_axis(means.reshape(maps.shape), gaps[:, None], 2).swapaxes(1, 2)

    def filled(self, maps: Array) -> Array:
        """(rows, cells) maps with the means in their gaps, and 0 on masked cells."""
        out = np.where(np.isnan(maps) | ~self._valid, 0, maps)
        for rows, gaps in self.batches(maps):
            out[rows[:, None], gaps] = self.at(gaps, out[rows, :, None])[..., 0]
        return out
