"""The gaps' conditional means and their standard errors, as labelled arrays."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._interface.applying import less_baseline
from xrfactor._interface.matched import Matched, match, terms_along
from xrfactor._labels.regressors import When
from xrfactor._labels.state import State
from xrfactor._labels.time.align import sequel
from xrfactor._labels.time.periods import has_longer_step
from xrfactor._labels.time.stamps import TimeAxisError
from xrfactor._passes.rows import Kernel
from xrfactor._passes.runs import map_windows, windows
from xrfactor._statistics.across_time.filling import AcrossTime, across_time, persists
from xrfactor._statistics.spread import by_cycle, knot_weights


class _Steps(NamedTuple):
    """The data's steps in order of time."""

    order: Array  # sorts them as they are stored
    ticks: Array  # consecutive steps differ by one
    are_longer: bool  # than the fitted ones, which a few steps may also be across holes


def _steps_of(matched: Matched) -> _Steps:
    """Raises a TimeAxisError unless the data has time steps like the model's."""
    fitted = matched.state.time
    if matched.steps.name not in matched.lead:
        raise TimeAxisError(
            f"across_time needs the dimension {fitted.dim!r}, and besides its grid the data has "
            f"{list(matched.lead)}. Rename its time dimension, or leave across_time out."
        )
    if not matched.rows.source.n_rows:
        return _Steps(np.empty(0, int), np.empty(0, int), are_longer=False)
    # Each lead of a forecast is a series of its own, along the starts.
    time, places = replace(matched.steps, lead=(matched.steps.name,)).axis()
    following = sequel(time, len(places), fitted, matched.state.estimate.timeline)
    ticks = following.timeline(np.ones(len(places), bool)).ticks
    are_longer = bool(time.stamps and fitted.stamps and has_longer_step(time.stamps, fitted.stamps))
    return _Steps(np.argsort(places), ticks, are_longer)


def _steps_to_use(matched: Matched, asked: bool | None) -> _Steps | None:
    """The steps to fill across; None to fill each on its own. `asked` is `across_time`."""
    if asked is not None:
        steps = _steps_of(matched) if asked else None
        return steps if steps and len(steps.ticks) else None
    if not persists(matched.state.estimate):
        return None
    try:
        steps = _steps_of(matched)
    except TimeAxisError:  # maps with no place in the model's time have no neighbours in it
        return None
    return steps if (np.diff(steps.ticks) == 1).any() and not steps.are_longer else None


def _map_runs(matched: Matched, steps: _Steps, kernel: Kernel) -> list[Any]:
    """A method of `AcrossTime`, on each unbroken run of each member's steps."""
    state = matched.state
    model = across_time(state.estimate)
    plan = windows(steps.order, steps.ticks, model.window_length, model.margin)
    return map_windows(matched.rows, matched.lead.index(matched.steps.name), kernel, model, plan)


def fill(state: State, data: Any, regressors: Any, *, uses_time: bool | None) -> Any:
    matched = less_baseline(state, data, regressors)
    estimate = state.estimate
    if steps := _steps_to_use(matched, uses_time):
        expected = _map_runs(matched, steps, AcrossTime.expect)
    else:
        expected = estimate.covariance.expect(matched.rows, estimate.mean)
    parts = zip(matched.values, matched.restored(expected), strict=True)
    return matched.label_like_data(
        [np.where(np.isnan(seen), each, seen) for seen, each in parts], None
    )


def _error_terms(matched: Matched, regressors: Any) -> Array | None:
    """(*lead, error terms), or None if the coefficients' error is not to be counted."""
    state = matched.state
    if state.coefficient_errors is None:
        return None
    if state.baseline is None and regressors is None:
        return np.ones((*matched.rows.source.row_of.shape, 1))
    return terms_along(matched.steps, partial(state.error_terms_at, regressors=regressors))


def _with_coefficient_errors(matched: Matched, variances: list[Any], regressors: Any) -> list[Any]:
    """The gaps' conditional variances, inflated, plus what a cell's own gaps leave unknown."""
    rows = matched.rows
    errors = matched.state.coefficient_errors
    terms = _error_terms(matched, regressors)
    if errors is None or terms is None:
        return variances
    inflation = rows.by_row(errors.fill_inflation(terms)[..., None])[..., 0]
    parts = zip(variances, rows.cells, strict=True)
    variances = [each * inflation[(..., *[None] * cells.ndim)] for each, cells in parts]
    if (record := matched.state.estimate.record_errors) is None:
        return variances
    of_gaps = rows.expand(rows.by_row(errors.record_terms(terms, terms)), record.covariances)
    return [
        each + np.maximum(own - record.counted[cells], 0)
        for each, own, cells in zip(variances, of_gaps, rows.cells, strict=True)
    ]


def _with_spread(matched: Matched, variances: list[Any]) -> list[Any]:
    """The variances times each cell's curve through the year, and through the day."""
    state = matched.state
    rows = matched.rows
    if (curves := state.estimate.spread.solved.of_fills) is None:
        return variances

    def phases_at(when: When) -> Array:
        return state.phases_at(when)[None]  # the same for all members

    phases = terms_along(matched.steps, phases_at)
    of_each_cycle = np.moveaxis(knot_weights(phases), -2, 0)
    for weights, own in zip(of_each_cycle, by_cycle(curves), strict=True):
        parts = zip(variances, rows.expand(rows.by_row(weights), own), strict=True)
        variances = [each * spread for each, spread in parts]
    return variances


def fill_error(state: State, data: Any, regressors: Any, *, uses_time: bool | None) -> Any:
    matched = match(state, data)
    matched.require_steps_of_cycle()
    if steps := _steps_to_use(matched, uses_time):
        anomalies = less_baseline(state, data, regressors)  # whose autocorrelations count
        variances = _map_runs(anomalies, steps, AcrossTime.gap_variance)
    else:
        variances = state.estimate.covariance.gap_variance(matched.rows)
    variances = _with_coefficient_errors(matched, _with_spread(matched, variances), regressors)
    parts = zip(matched.rows.source.arrays, variances, strict=True)
    errors = [np.where(np.isnan(seen), np.sqrt(each), 0) for seen, each in parts]
    return matched.label_like_data(errors, "fill_error")
