"""A test that the data is white noise, valid for any number of cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.memory import require_memory

N_FLIPS = 999
_STRETCH_ROWS = 2048  # longer series are tested in stretches, so that the cost stays linear
_FEWEST_STEPS = 4


class Whiteness(NamedTuple):
    """The outcome of the test."""

    statistic: float
    p_value: float


def _u_centred(gram: Array, present: Array) -> Array:
    """Zero diagonal and zero row sums. Plain centring leaves a bias that grows with the cells."""
    n = present.sum()
    gram = gram.copy()
    np.fill_diagonal(gram, 0)
    sums = gram.sum(1)
    shift = sums / (n - 2) - sums.sum() / (2 * (n - 1) * (n - 2))
    gram -= shift[:, None] + shift
    np.fill_diagonal(gram, 0)
    return gram


def _test_blocks(n_members: int, n_steps: int) -> list[slice]:
    count = min(-(-n_members * n_steps // _STRETCH_ROWS), max(1, n_steps // 32))
    edges = np.linspace(0, n_steps, count + 1).round().astype(int).tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(count)]


def whiteness(
    gram_of: Callable[[slice], Array],
    timeline: Timeline,
    lags: Sequence[int],
    seed: int,
    n_flips: int = N_FLIPS,
) -> Whiteness:
    """Compare the statistic with its values under random sign flips of the time steps.

    `gram_of` gives the Gram matrix of a stretch of steps, with zeros for blank rows.
    """
    n_rows = min(timeline.present.size, max(_STRETCH_ROWS, 64 * len(timeline.present)))
    require_memory(8.0 * 5 * n_rows * n_flips, f"A test with {n_flips:,} flips", "Use fewer flips.")
    rng = np.random.default_rng(seed)
    draws, n_used = np.zeros(1 + n_flips), 0
    for steps in _test_blocks(*timeline.present.shape):
        window = timeline.window(steps)
        lagged = [lag for lag in window.pairs(lags).lagged if len(lag) > 1]
        if window.present.sum() < _FEWEST_STEPS or not lagged:
            continue
        gram = _u_centred(gram_of(steps), window.present)
        signs = rng.integers(0, 2, (len(gram), len(draws))) * 2.0 - 1
        signs[:, 0] = 1  # the data as it is
        for lag in lagged:
            terms = gram[np.ix_(lag.later, lag.later)] * gram[np.ix_(lag.earlier, lag.earlier)]
            flips = signs[lag.later] * signs[lag.earlier]
            draws += np.einsum("ij,ij->j", terms @ flips, flips) / len(lag) ** 2
        n_used += 1
    if not n_used:
        raise ValueError(
            f"The whiteness test needs at least {_FEWEST_STEPS} time steps and two pairs at one "
            f"of the lags {list(lags)}. Use a longer series or smaller lags."
        )
    as_extreme = draws >= draws[0] - 1e-12 * abs(draws[0])
    return Whiteness(float(draws[0] / n_used), float(as_extreme.mean()))
