"""The data's steps as the history of a risk, and the steps at which dated positions are held."""

from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._interface import risk_checks
from xrfactor._interface.books import Books
from xrfactor._interface.outliers import place_text
from xrfactor._interface.recent import Recent, along_time, read_recent
from xrfactor._labels.regressors import When, places_of, when_of
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.risk.profits import History
from xrfactor._statistics.spread import spread_at


def unknown_regressors(state: State) -> Array:
    """Which terms are not known in advance. A regressor of two values marks planned events."""
    baseline = state.baseline
    if baseline is None:
        return np.zeros(0, bool)
    varies = [len(np.unique(each)) > 2 for each in np.moveaxis(baseline.values, -1, 0)]
    return np.array([False] * (len(baseline.names) - len(varies)) + varies)


def regressors_covariance(state: State) -> Array:
    """That of the unknown terms in the fit, with zeros for the others."""
    is_unknown = unknown_regressors(state)
    return state.terms_covariance * np.outer(is_unknown, is_unknown)


def spread_of(state: State, when: When) -> Array:
    """The cells' variances at these times of the cycle, over their means: (steps, cells or 1)."""
    if (curves := state.estimate.spread.solved.of_forecasts) is None:
        return np.ones((when.size, 1))
    return spread_at(curves, state.phases_at(when))


def read_steps(state: State, data: Any, regressors: Any, count: int | None, n_ahead: int) -> Recent:
    """At least the last `count` steps, or all."""
    time = along_time(state, data)[1]
    count = min(count or time.shape[-1], time.shape[-1])
    n_bytes = 8.0 * 5 * count * np.prod(time.shape[:-1]) * len(state.estimate.mean)
    require_memory(n_bytes, "The history of these books", "Pass fewer steps as data=.")
    recent = read_recent(state, data, regressors, count, n_ahead)
    risk_checks.refuse_carried_weekends(state, recent)
    return recent


class MemberHistory(NamedTuple):
    """A history, and the places of its steps among those that were read."""

    history: History
    steps: Array


def member_history(state: State, recent: Recent, member: int) -> MemberHistory:
    estimate = state.estimate
    steps = np.flatnonzero(np.isfinite(recent.anomalies[member]).any(1))
    when = when_of(recent.time)
    on_axis = steps + when.size - recent.anomalies.shape[1]
    anomalies = recent.anomalies[member, steps]
    design = recent.design[member % len(recent.design), steps]
    is_unknown = unknown_regressors(state)
    shares = estimate.timeline.step_shares
    places = places_of(when, state.time.stamps, len(shares), state.time, "the fitted data")
    history = History(
        anomalies=anomalies,
        filled=estimate.gap_means.filled(anomalies),
        unknown=design * is_unknown,
        fitted_share=np.append(shares, 0)[places[on_axis]],
        expected=design * ~is_unknown,
        spread=spread_of(state, when)[on_axis],
    )
    return MemberHistory(history, steps)


def dated_places(books: Books, time: TimeAxis, *, must_all_match: bool) -> Array:
    """The place of each of the positions' dates on the axis; -1 before or after it."""
    coords = books.matched.lead_coords
    stamps = books.matched.steps.stamps
    when = When(stamps, books.shape[0])
    places = places_of(when, time.stamps, time.shape[-1], time, "the data")
    is_lacking = places < 0
    if not must_all_match and not is_lacking.all() and stamps is not None:
        matched = stamps.position[~is_lacking]
        is_lacking &= (stamps.position > matched.min()) & (stamps.position < matched.max())
    if is_lacking.any():
        first = place_text(coords, [time.dim], books.shape[:1], int(is_lacking.argmax()))
        raise ValueError(
            f"The data lacks {is_lacking.sum():,} of the positions' time steps, such as {first}. "
            "Pass data that has them, or leave those positions out."
        )
    if len(np.unique(places[places >= 0])) < (places >= 0).sum():
        raise ValueError("The positions' time steps repeat. Sum the positions of each time step.")
    return places
