"""Group cells by their residual variance."""

import itertools
from collections.abc import Iterator

import numpy as np

from xrfactor._common import Array

MOST_GROUPS = 16
_BINS = 128
_SIGNIFICANT = 3.5  # standard errors
_NEGLIGIBLE = 0.07  # relative spread of the true variances within a group


def _partitions(values: Array, n_bins: int) -> Iterator[Array]:
    """The k-means partitions of `values` for k = 1, 2, ..., by dynamic programming over bins."""
    yield np.zeros(len(values), int)
    ordered = np.sort(values)
    edges = np.unique(ordered)
    if len(edges) > 2 * n_bins:
        by_rank = edges[np.linspace(0, len(edges) - 1, n_bins).astype(int)]
        edges = np.union1d(by_rank, np.linspace(ordered[0], ordered[-1], n_bins))
    starts = np.unique(np.append(np.searchsorted(ordered, edges), len(ordered)))
    sums = np.append(0, np.cumsum(ordered - ordered.mean()))[starts]
    sizes = starts - starts[:, None]
    # gain[i, j]: the variance explained by one group from bin i up to bin j.
    gain = np.where(sizes > 0, (sums - sums[:, None]) ** 2 / np.maximum(sizes, 1), -np.inf)
    best, choices = gain[0], []
    for _ in range(len(starts) - 2):
        options = best[:, None] + gain
        choices.append(options.argmax(0))
        best, cuts = options.max(0), [len(starts) - 1]
        for choice in reversed(choices):
            cuts.append(choice[cuts[-1]])
        yield np.searchsorted(ordered[starts[cuts[:0:-1]]], values, side="right")


def in_groups(variance: Array, count: int) -> Array:
    """Group numbers from 0, by rising variance; fewer than `count` only where variances tie."""
    *_, groups = itertools.islice(_partitions(np.log(variance), max(_BINS, count)), count)
    return groups


def _is_homogeneous(groups: Array, folds: Array, counts: Array, n_fitted: float) -> bool:
    """Whether the cells' departures from their group's level fail to repeat between halves.

    Sampling error does not repeat, whatever the tails of the noise; true differences do.
    """
    sizes = np.maximum(np.bincount(groups), 1)
    levels = np.stack([np.bincount(groups, fold) / sizes for fold in folds.T], axis=1)
    first, second = (folds / levels[groups] - 1).T
    sampling = max(np.mean((first - second) ** 2) / 2, np.mean(2 / counts))
    threshold = max(_SIGNIFICANT * sampling / np.sqrt(len(groups)), _NEGLIGIBLE**2)
    # Coefficients fitted to both halves carry a little of each one's error into the other.
    shared = sampling * n_fitted / counts.sum(1).mean()
    return bool(np.mean(first * second) - shared <= threshold)


def choose_groups(variance: Array, folds: Array, counts: Array, n_fitted: float) -> Array:
    """The fewest groups that leave no real differences within them.

    `folds` holds the variances in two halves of the time steps, from `counts` values each,
    after `n_fitted` coefficients were fitted to each cell.
    """
    testable = (counts > 1).all(1)
    folds, counts = folds[testable], counts[testable]
    for groups in itertools.islice(_partitions(np.log(variance), _BINS), MOST_GROUPS):
        if len(folds) < 2 or _is_homogeneous(groups[testable], folds, counts, n_fitted):
            break
    return groups
