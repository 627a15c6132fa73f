"""A test that the data is white noise, valid for any number of cells.

With G the U-centred Gram matrix of the rows, the statistic is

    T = sum_k sum_{s != t} G[s + k, t + k] G[s, t] / (n - k)**2.

It estimates the trace of L = sum_k S(k) S(k).T without the terms s = t, which noise alone makes
large. Symmetric white noise is as likely with any signs on its time steps, even as its volatility
changes, so random sign flips give T's null distribution.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.memory import require_memory

N_FLIPS = 999  # with the data itself they make p-values in thousandths
_BLOCK_ROWS = 2048  # longer series are tested in blocks, so that the cost stays linear
_SHORTEST_BLOCK = 32  # steps, however many members share them, so that each block has pairs
_FEWEST_STEPS = 4  # U-centring leaves nothing of three
_TIE = 1e-12  # a flip that gives T but for rounding is as extreme


class Whiteness(NamedTuple):
    """The outcome of the test."""

    statistic: float
    p_value: float


def _u_centred(gram: Array, present: Array) -> Array:
    """G[s, t] - (g[s] + g[t]) / (n - 2) + sum(g) / ((n - 1) (n - 2)), with a zero diagonal.

    g are the row sums off the diagonal (Székely and Rizzo 2014). Plain centring would leave a bias
    that grows with the cells.
    """
    n = present.sum()
    gram = gram.copy()
    np.fill_diagonal(gram, 0)
    sums = gram.sum(1)
    shift = sums / (n - 2) - sums.sum() / (2 * (n - 1) * (n - 2))
    gram -= shift[:, None] + shift
    np.fill_diagonal(gram, 0)
    return gram


def _test_blocks(n_members: int, n_steps: int) -> list[slice]:
    """Runs of time steps of equal length, with up to about `_BLOCK_ROWS` rows in each."""
    count = min(math.ceil(n_members * n_steps / _BLOCK_ROWS), max(1, n_steps // _SHORTEST_BLOCK))
    edges = np.linspace(0, n_steps, count + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def whiteness(
    gram_of: Callable[[slice], Array],
    timeline: Timeline,
    lags: Sequence[int],
    seed: int,
    n_flips: int = N_FLIPS,
) -> Whiteness:
    """T, averaged over the blocks, and the share of the flips that give as much or more.

    `gram_of` gives the Gram matrix of a block of steps, with zeros for blank rows.
    """
    longest_block = max(_BLOCK_ROWS, 2 * _SHORTEST_BLOCK * len(timeline.present))
    n_rows = min(timeline.present.size, longest_block)
    require_memory(8.0 * 5 * n_rows * n_flips, f"A test with {n_flips:,} flips", "Use fewer flips.")
    rng = np.random.default_rng(seed)
    statistics = np.zeros(1 + n_flips)
    n_blocks = 0
    for steps in _test_blocks(*timeline.present.shape):
        window = timeline.window(steps)
        lagged = [lag for lag in window.pairs(lags).lagged if len(lag) > 1]
        if window.present.sum() < _FEWEST_STEPS or not lagged:
            continue
        gram = _u_centred(gram_of(steps), window.present)
        signs = rng.integers(0, 2, (len(gram), len(statistics))) * 2.0 - 1
        signs[:, 0] = 1  # the data as it is
        for lag in lagged:
            terms = gram[np.ix_(lag.later, lag.later)] * gram[np.ix_(lag.earlier, lag.earlier)]
            flips = signs[lag.later] * signs[lag.earlier]
            statistics += np.einsum("ij,ij->j", terms @ flips, flips) / len(lag) ** 2
        n_blocks += 1
    if not n_blocks:
        raise FitError(
            f"The whiteness test needs at least {_FEWEST_STEPS} time steps and two pairs at one "
            f"of the lags {list(lags)}. Use a longer series or smaller lags."
        )
    as_extreme = statistics >= statistics[0] - _TIE * abs(statistics[0])
    return Whiteness(float(statistics[0] / n_blocks), float(as_extreme.mean()))
