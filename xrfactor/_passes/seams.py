"""The pairs that reach from one strip of rows into another."""

from collections.abc import Sequence

import numpy as np

from xrfactor._passes.pairs import Lag
from xrfactor._passes.tiling import Tile


class Seams:
    """Sorts pairs into those inside a strip and those across strips.

    Only the few rows that the latter use outlive their strip's task.
    """

    def __init__(self, tiles: list[Tile], lags: Sequence[Lag], n_rows: int) -> None:
        self._tiles, self._lags = tiles, lags
        self._strip, self._local = np.empty((2, n_rows), int)
        for i, tile in enumerate(tiles):
            self._strip[tile.rows], self._local[tile.rows] = i, np.arange(len(tile.rows))
        on_edge = np.zeros(n_rows, bool)
        self._owners = [(self._strip[lag.later], self._strip[lag.earlier]) for lag in lags]
        for lag, (later, earlier) in zip(lags, self._owners, strict=True):
            on_edge[lag.later[later != earlier]] = on_edge[lag.earlier[later != earlier]] = True
        self.edges = [np.flatnonzero(on_edge[tile.rows]) for tile in tiles]

    def inside(self, i: int) -> list[Lag]:
        return [
            lag.renumbered((later == i) & (earlier == i), self._local)
            for lag, (later, earlier) in zip(self._lags, self._owners, strict=True)
        ]

    def across(self, i: int) -> tuple[list[int], list[Lag]]:
        """The strips whose edges strip i needs, and its pairs numbered by those edges stacked."""
        crossing = [(later == i) & (earlier != i) for later, earlier in self._owners]
        partners = [
            earlier[keep] for (_, earlier), keep in zip(self._owners, crossing, strict=True)
        ]
        others = np.unique(np.concatenate(partners)).tolist()
        if not others:
            return [], []
        strips = [*others, i]
        rows = np.concatenate([self._tiles[j].rows[self.edges[j]] for j in strips])
        position = np.empty_like(self._local)
        position[rows] = np.arange(len(rows))
        return strips, [
            lag.renumbered(keep, position) for lag, keep in zip(self._lags, crossing, strict=True)
        ]
