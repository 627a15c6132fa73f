"""How much of the factors' variance is a trend or a cycle that the fit was not asked to remove.

Each factor is regressed on all the suspected terms. A suspect's part E is the rise of the
residuals' variance R without its terms. Persistent noise mimics both kinds, so E counts only if

    m E / R > a limit,

where m is an effective sample size. For a cycle it is the number of cycles in the record. For a
trend it is n (1 - rho) / (1 + rho), as for the mean of an AR(1), with the residuals' lag-1 rho.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline

_LEAST_PART = 0.2  # of a factor's variance; with less, the mode is mostly something else
FOR_A_CYCLE = 3  # about one random walk in 15 passes this on two cycles, and none on ten
_FOR_A_TREND = 30  # about one random walk in 30 passes this, from 60 steps on
_BIAS_OF_A_WALK = 20  # over n: most random walks have a rho this near to 1
_SPARE_ROWS = 4  # for each term; with fewer, white noise has a large part too


class Suspect(NamedTuple):
    """A trend or a cycle."""

    terms: Array  # (steps, k)
    n_cycles: float | None  # in the record; None for a trend


def _residuals(factors: Array, blocks: list[Array], roots: Array) -> Array:
    """The residuals on a constant and these terms. All rows are times their root weights."""
    design = np.column_stack([np.ones(len(factors)), *blocks]) * roots
    return factors * roots - design @ np.linalg.lstsq(design, factors * roots, rcond=1e-6)[0]


def _effective_size_for_trend(
    factors: Array, blocks: list[Array], time: Array, timeline: Timeline
) -> Array:
    """m, with rho taken about a parabola: a trend that curves, as warming does, is still one."""
    n = timeline.present.sum()
    left = _residuals(factors, [*blocks, time**2], timeline.root_weights[:, None])
    rho = np.clip(timeline.autocorrelations(left) + _BIAS_OF_A_WALK / n, 0, 1)
    return n * (1 - rho) / (1 + rho)


def variances_left_in(factors: Array, timeline: Timeline, suspects: list[Suspect]) -> Array:
    """Each suspect's variance, summed over those factors, (rows, modes), in which it counts."""
    n = timeline.present.sum()
    n_members = len(timeline.present)
    left_in = np.zeros(len(suspects))
    if n < _SPARE_ROWS * sum(each.terms.shape[1] for each in suspects):
        return left_in
    blocks = [np.tile(terms / max(np.abs(terms).max(), 1), (n_members, 1)) for terms, _ in suspects]
    roots = timeline.root_weights[:, None]
    variance = (_residuals(factors, blocks, roots) ** 2).sum(0) / n
    for i, (_, n_cycles) in enumerate(suspects):
        without = (_residuals(factors, blocks[:i] + blocks[i + 1 :], roots) ** 2).sum(0) / n
        part = without - variance
        if n_cycles is None:
            n_effective = _effective_size_for_trend(factors, blocks, blocks[i], timeline)
            is_real = n_effective * part > _FOR_A_TREND * variance
        else:
            is_real = n_members * n_cycles * part > FOR_A_CYCLE * variance
        left_in[i] = part[is_real & (part > _LEAST_PART * without)].sum()
    return left_in
