"""Which earlier cells each cell is regressed on, and bands of cells that can be read together."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from xrfactor._common import Array
from xrfactor._passes.tiling import local_threads

N_NEIGHBOURS = 20  # about two rings of a square grid; the cost grows with their square
_QUERIES = 2**15  # at a time, which bounds the memory
_THREADED_QUERIES = 1024  # on fewer, threads cost more than they save
_COARSER = 8  # each level of the reading order has this many times fewer cells than the next
_SLACK = 0.9  # a band aims a little short, so that the first try usually fits
_SCATTERED = 3  # times the fewest bands: with more, the stored order does not follow the places


def nearest_earlier(positions: Array) -> Array:
    """Each point's nearest earlier points, nearest first; -1 where there are too few.

    A tree holds a quarter more points than lie before its first query, so most hits are earlier.
    """
    count = min(N_NEIGHBOURS, len(positions) - 1)
    out = np.full((len(positions), count), -1, np.int32)
    start = 1
    while start < len(positions):
        stop = min(max(start * 5 // 4, 2 * count), len(positions))
        tree = KDTree(positions[:stop], balanced_tree=False)
        for first in range(start, stop, _QUERIES):
            pending = np.arange(first, min(first + _QUERIES, stop))
            n_hits = 3 * count // 2 + 1
            while len(pending):
                ranks = np.arange(min(n_hits, stop)) + 1
                workers = local_threads() if len(pending) >= _THREADED_QUERIES else 1
                found = tree.query(positions[pending], ranks, workers=workers)[1]
                earlier = found < pending[:, None]
                best = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
                out[pending] = np.take_along_axis(np.where(earlier, found, -1), best, axis=1)
                pending = pending[earlier.sum(1) < np.minimum(pending, count)]
                n_hits *= 2
        start = stop
    return out


def with_neighbours(cells: Array, neighbours: Array) -> Array:
    """The cells and their neighbours, ascending."""
    needed = np.union1d(cells, neighbours[cells])
    return needed[needed >= 0]


def bands(cells: Array, neighbours: Array, most: int) -> Iterator[Array]:
    """Runs of `cells` that, with their neighbours, are at most `most` cells."""
    start = 0
    length = most
    while start < len(cells):
        band = cells[start : start + length]
        size = len(with_neighbours(band, neighbours))
        if size <= most or len(band) == 1:
            start += len(band)
            yield band
        length = max(1, int(_SLACK * len(band) * most / size))


def reading_order(ordered: Array, positions: Array, neighbours: Array, most: int) -> list[Array]:
    """Bands of all the cells. The first in the order have far neighbours, so they go apart.

    Bands follow the stored order, which touches few chunks, unless that scatters the neighbours.
    """
    stop = len(ordered)
    found: list[Array] = []
    while stop:
        start = stop // _COARSER if stop > most else 0
        level = ordered[start:stop]
        own = list(bands(np.sort(level), neighbours, most))
        if len(own) > 1 + _SCATTERED * stop / most:
            own = list(bands(level[KDTree(positions[start:stop]).indices], neighbours, most))
        found += own
        stop = start
    return found


def in_clusters(positions: Array, size: int) -> Array:
    """An order of the points in which each run of `size` lies close together."""
    if len(positions) <= size:
        return np.arange(len(positions))
    order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")
    half = size * -(-len(positions) // (2 * size))
    parts = order[:half], order[half:]
    return np.concatenate([part[in_clusters(positions[part], size)] for part in parts])
