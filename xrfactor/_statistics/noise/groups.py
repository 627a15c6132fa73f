"""Group cells by their residual variance, as the paper suggests after its estimator of Sigma.

The groups are k-means clusters of the log variances. In one dimension, dynamic programming finds
the best ones exactly (Wang and Song 2011).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from xrfactor._common import Array

MOST_GROUPS = 16  # with more, pooling gains little over a variance for each cell
_BINS = 128  # cuts fall on the edges of twice so many bins, which keeps the cost free of p
_SIGNIFICANT = 3.5  # standard errors: high, as the test is repeated for each number of groups
_NEGLIGIBLE = 0.07  # relative std of the true variances within a group, too small to matter


def _partitions(values: Array, n_bins: int) -> Iterator[Array]:
    """Each value's cluster, for k = 1, 2, ... clusters.

    A cluster of m values whose departures from the mean add up to s explains s**2 / m.
    """
    yield np.zeros(len(values), int)
    ordered = np.sort(values)
    edges = np.unique(ordered)
    if len(edges) > 2 * n_bins:
        by_rank = edges[np.linspace(0, len(edges) - 1, n_bins).astype(int)]
        edges = np.union1d(by_rank, np.linspace(ordered[0], ordered[-1], n_bins))
    starts = np.unique(np.append(np.searchsorted(ordered, edges), len(ordered)))
    sums = np.append(0, np.cumsum(ordered - ordered.mean()))[starts]
    sizes = starts - starts[:, None]
    # explained[i, j]: by one cluster from bin i up to bin j.
    explained = np.where(sizes > 0, (sums - sums[:, None]) ** 2 / np.maximum(sizes, 1), -np.inf)
    best = explained[0]  # best[j]: by k clusters up to bin j
    last_starts = []
    for _ in range(len(starts) - 2):
        options = best[:, None] + explained
        last_starts.append(options.argmax(0))
        best = options.max(0)
        cuts = [len(starts) - 1]
        for last_start in reversed(last_starts):
            cuts.append(last_start[cuts[-1]])
        yield np.searchsorted(ordered[starts[cuts[:0:-1]]], values, side="right")


def in_groups(variance: Array, count: int) -> Array:
    """Group numbers from 0, by rising variance; fewer than `count` only where variances tie."""
    *_, groups = itertools.islice(_partitions(np.log(variance), max(_BINS, count)), count)
    return groups


def _is_homogeneous(groups: Array, by_half: Array, counts: Array, dof_used: float) -> bool:
    """Whether the cells' departures from their group's level fail to repeat between the halves.

    With a and b a cell's relative departures in the two halves, mean(a b) estimates the variance of
    the true ones. Sampling error does not repeat, whatever the tails of the noise.
    """
    sizes = np.maximum(np.bincount(groups), 1)
    levels = np.stack([np.bincount(groups, half) / sizes for half in by_half.T], axis=1)
    first, second = (by_half / levels[groups] - 1).T
    sampling = max(np.mean((first - second) ** 2) / 2, np.mean(2 / counts))  # at least Gaussian
    threshold = max(_SIGNIFICANT * sampling / np.sqrt(len(groups)), _NEGLIGIBLE**2)
    # Coefficients fitted to both halves carry a little of each one's error into the other.
    shared = sampling * dof_used / counts.sum(1).mean()
    return bool(np.mean(first * second) - shared <= threshold)


def choose_groups(variance: Array, by_half: Array, counts: Array, dof_used: float) -> Array:
    """The fewest groups that leave no real differences within them.

    `by_half`, (cells, 2), holds the variances in two halves of the time steps, from `counts` values
    each, after `dof_used` coefficients were fitted to each cell.
    """
    testable = (counts > 1).all(1)
    by_half = by_half[testable]
    counts = counts[testable]
    for groups in itertools.islice(_partitions(np.log(variance), _BINS), MOST_GROUPS):
        if len(by_half) < 2 or _is_homogeneous(groups[testable], by_half, counts, dof_used):
            break
    return groups
