"""What the model would have said of some books' profits, from every step of a history at once.

A book b earns b @ Y, where Y is the sum of the next h steps. Let g[j] be the profit that a shock
gives over its first j steps. By `recent.py`, the variance at the origin t has the recent part

    sum_k w[k] sum_j (g[j] @ u[t + 1 - k])**2 + (sum w) (the profit of what the forecast drops)**2.

So each one-step error u is carried on once, and the variances are weighted running sums of that.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.forecast.forecaster import Forecaster
from xrfactor._statistics.forecast.hindcast import from_exact_states
from xrfactor._statistics.forecast.origin import Origin, start_from
from xrfactor._statistics.forecast.recent import (
    N_SHOCKS,
    SHOCK_WEIGHTS,
    as_transition,
    dropped_part,
    filled_maps,
    n_steps_for_shocks,
    one_step_errors,
)
from xrfactor._statistics.forecast.transition import Transition

_BATCH_VALUES = 2**22  # made at a time: 32 MiB


class BookHistory(NamedTuple):
    """The books at each step that has data. Profits are of the anomalies, (steps, books)."""

    steps: Array  # their places among all the steps
    profit: Array  # of that step alone, with conditional means in its gaps
    mean: Array  # of the next h steps' profit
    share: Array  # sum w, (steps,)
    recent_variance: Array
    is_exact: Array  # where the last steps are the whole state; elsewhere their gaps were filled


def exact_origin(forecaster: Forecaster) -> Origin:
    """One at which nothing is unknown. A forecast's variance is the same from all such origins."""
    estimate = forecaster.estimate
    depth = max(forecaster.order, 1)
    maps = np.tile(0 * estimate.mean, (1, depth, 1))
    start = start_from(estimate.projector, maps)
    assert start.factors is not None
    return Origin(Timeline(np.arange(depth), np.ones((1, depth), bool)), start.factors[0], start)


def recent_sums(values: Array, ends: Array, counts: Array) -> Array:
    """sum_k w[k] values[end - k] over k = 1 to count, for each of the `ends` and `counts`."""
    total = np.zeros((len(ends), values.shape[1]))
    for k, weight in enumerate(SHOCK_WEIGHTS[: counts.max(initial=0)], start=1):
        total += (weight * (k <= counts))[:, None] * values[np.maximum(ends - k, 0)]
    return total


def _batches(count: int, size: int) -> list[Array]:
    """Batches of the numbers of `count` items, each of which makes `size` values."""
    length = max(_BATCH_VALUES // size, 1)
    return [np.arange(first, min(first + length, count)) for first in range(0, count, length)]


def _means(forecaster: Forecaster, filled: Array, books: Array, n_leads: int) -> Array:
    """Mean profits after consecutive maps, (steps, cells). Earlier anomalies are taken for 0."""
    depth = max(forecaster.order, 1)
    factors = np.pad(filled @ forecaster.estimate.factor_weights, ((depth - 1, 0), (0, 0)))
    out = np.empty((len(filled), books.shape[1]))
    for own in _batches(len(filled), n_leads * len(books)):
        states = factors[own[:, None] + depth - 1 - np.arange(depth)]
        out[own] = from_exact_states(forecaster, filled[own], states, n_leads).sum(1) @ books
    return out


def _gap_variances(
    forecaster: Forecaster, transition: Transition, lacking: Array, books: Array, n_leads: int
) -> Array:
    """(origins, books): what the variance that the errors' gaps lack, (origins, cells), adds."""
    noise = forecaster.estimate.residual_noise
    responses = np.cumsum(transition.persistence ** np.arange(n_leads)[:, None], axis=0)
    out = np.zeros((len(lacking), books.shape[1]))
    for own in _batches(len(lacking), books.size):
        held = np.sqrt(lacking[own]).T[:, :, None] * books[:, None]
        held = held.reshape(len(books), -1)
        for response in responses:
            variances = (held * noise.covariance_times(response, held)).sum(0)
            out[own] += variances.reshape(len(own), -1)
    return out


def _recent_variances(
    forecaster: Forecaster, maps: Array, filled: Array, ticks: Array, books: Array, n_leads: int
) -> tuple[Array, Array]:
    """sum w and the recent part, at each step that has data."""
    transition = as_transition(forecaster)
    steps = np.flatnonzero(np.isfinite(maps).any(1))
    found = one_step_errors(forecaster.estimate, transition, maps, filled, ticks)
    # A forecast reads only the last steps, and the first of those have no error.
    first_read = np.searchsorted(steps, steps - n_steps_for_shocks(forecaster) + 1)
    first_error = np.append(steps, len(maps))[
        np.minimum(first_read + len(transition.higher_lags), len(steps))
    ]
    ends = np.searchsorted(found.steps, steps, side="right")
    counts = np.clip(ends - np.searchsorted(found.steps, first_error), 0, N_SHOCKS)
    share = np.append(0, np.cumsum(SHOCK_WEIGHTS))[counts]

    responses = transition.onward(found.errors.T, n_leads, is_shock=True)
    squares = sum(profit**2 for profit in accumulate(each.T @ books for each in responses))
    variance = recent_sums(np.asarray(squares), ends, counts)
    dropped = transition.onward(dropped_part(forecaster, filled[steps]).T, n_leads)
    variance += share[:, None] * sum(each.T @ books for each in dropped) ** 2
    if found.lacking.any():
        lacking = recent_sums(found.lacking, ends, counts)
        has_gaps = lacking.any(1)
        variance[has_gaps] += _gap_variances(
            forecaster, transition, lacking[has_gaps], books, n_leads
        )
    return share, variance


def book_history(
    forecaster: Forecaster,
    maps: Array,
    ticks: Array,
    books: Array,
    n_leads: int,
    *,
    is_recent: bool,
) -> BookHistory:
    """The history of books, (cells, books), on a member's anomalies, (steps, cells) with gaps."""
    estimate = forecaster.estimate
    is_seen = np.isfinite(maps)
    steps = np.flatnonzero(is_seen.any(1))
    filled = filled_maps(estimate.covariance, maps, estimate.valid)
    mean = _means(forecaster, filled[steps], books, n_leads)
    share = np.zeros(len(steps))
    variance = np.zeros(mean.shape)
    if is_recent:
        share, variance = _recent_variances(forecaster, maps, filled, ticks, books, n_leads)

    complete = Timeline(ticks, np.atleast_2d((is_seen == estimate.valid).all(1)))
    is_exact = np.zeros(len(maps), bool)
    is_exact[complete.present[0]] = complete.n_preceding >= forecaster.order - 1
    # Where most of the last steps are blank, a forecast reads further back.
    n_wanted = n_steps_for_shocks(forecaster)
    n_read = 1 + np.arange(len(steps)) - np.searchsorted(steps, steps - n_wanted + 1)
    is_exact = is_exact[steps] & (n_read >= n_wanted / 2)
    return BookHistory(steps, filled[steps] @ books, mean, share, variance, is_exact)
