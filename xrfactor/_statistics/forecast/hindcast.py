"""Forecasts from many origins of one series.

Each is the forecast that the series would give if it ended there. Where the last q steps are
complete and consecutive, for dynamics of order q, they are the whole state. All such origins then
advance together. Any other origin needs a filter of its own.
"""

from dataclasses import replace

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.forecast.forecaster import Forecaster
from xrfactor._statistics.forecast.origin import (
    Origin,
    Projector,
    Start,
    factors_through_gaps,
    last_maps,
    last_steps,
)
from xrfactor._statistics.forecast.transition import Transition


def from_exact_states(
    forecaster: Forecaster, maps: Array, states: Array, n_leads: int, phases: Array | float = np.nan
) -> Array:
    """Forecast from `maps`, (origins, cells), and factors, (origins, q, modes), newest first."""
    estimate, dynamics = forecaster
    out = np.empty((len(maps), n_leads, maps.shape[1]))
    if isinstance(dynamics, Transition):
        past = np.moveaxis(states[:, 1:] @ estimate.unrotate, 0, -1)
        leads = dynamics.onward(np.nan_to_num(maps).T, n_leads, past, phase=phases)
        for lead, ahead in enumerate(leads):
            out[:, lead] = ahead.T
        return out
    stacked = states.reshape(len(states), -1)
    for lead in range(n_leads):
        stacked = stacked @ dynamics.companion.T
        out[:, lead] = stacked[:, : states.shape[2]] @ estimate.patterns.T
    return out


def _origin_at(
    end: int, anomalies: Array, timeline: Timeline, every: Start, model: Projector, n_wanted: int
) -> Origin:
    """The origin if the steps stopped before `end`. `every` has all their factors and errors."""
    assert every.factors is not None
    last = last_steps(lambda count: anomalies[:, end - count : end], end, n_wanted)
    steps = slice(end - last.shape[1], end)
    own = timeline.window(steps)
    errors = None if every.errors is None else every.errors[:, steps]
    start = Start(every.factors[:, steps], errors, *last_maps(model, last))
    return Origin(own, every.factors[0, steps], start)


def hindcast_anomalies(
    forecaster: Forecaster,
    anomalies: Array,
    ticks: Array,
    phases: Array,
    origins: Array,
    n_leads: int,
    *,
    cumulative: bool,
) -> Array:
    """(origins, leads, cells), from one member's anomalies, (steps, cells), with NaN in gaps."""
    model = forecaster.estimate.projector
    depth = max(forecaster.order, 1)
    is_seen = np.isfinite(anomalies)
    present = np.atleast_2d(is_seen.any(1))
    timeline = Timeline(ticks, present, forecaster.estimate.timeline.bridge_holes)
    every = factors_through_gaps(model, anomalies[None])
    assert every.factors is not None

    complete = replace(timeline, present=(is_seen[None] == model.valid).all(2))
    is_exact = np.isin(origins, np.flatnonzero(complete.present)[complete.n_preceding >= depth - 1])
    out = np.empty((len(origins), n_leads, anomalies.shape[1]))
    if is_exact.any():
        rows = np.flatnonzero(complete.present)
        places = np.searchsorted(rows, origins[is_exact])
        states = every.factors[0, rows[places[:, None] - np.arange(depth)]]
        exact = from_exact_states(
            forecaster, anomalies[origins[is_exact]], states, n_leads, phases[origins[is_exact]]
        )
        out[is_exact] = np.cumsum(exact, axis=1) if cumulative else exact
    for i in np.flatnonzero(~is_exact):
        origin = _origin_at(
            origins[i] + 1, anomalies[None], timeline, every, model, forecaster.n_read
        )
        origin = origin._replace(phase=phases[origins[i]])
        out[i] = forecaster.predictive(origin, n_leads, cumulative=cumulative).anomalies()[0]
    return out
