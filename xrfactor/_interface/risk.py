"""The risk of positions b after the last step, or after each of their own, with its labels.

The profit from mode j is (b @ P[j]) (W[j] @ Y), with its pattern P[j], its factor's weights W[j]
and the sum Y of the next steps. That from cell i is b[i] Y[i]. The contribution of each is its
covariance with the whole profit, so the contributions add up to the variance.
"""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import one_of
from xrfactor._common import Array
from xrfactor._interface import risk_checks
from xrfactor._interface.books import Books, read_books
from xrfactor._interface.forecasting import (
    COVARIANCES,
    future_coords,
    has_future_labels,
    steps_ahead,
)
from xrfactor._interface.recent import Recent
from xrfactor._interface.risk_history import (
    dated_places,
    member_history,
    read_steps,
    regressors_covariance,
    spread_of,
    unknown_regressors,
)
from xrfactor._labels.coords import coords_within, described, labelled
from xrfactor._labels.options import parse_level, parse_steps, parse_tails
from xrfactor._labels.state import State, counting
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.risk.profits import HISTORICAL, History, Profits, Terms, in_blocks

FIGURES = {
    "expected_profit": "expected profit",
    "std": "standard deviation of the profit",
    "value_at_risk": "value at risk",
    "expected_shortfall": "expected shortfall",
}


def parse_terms(steps: Any, level: Any, covariance: Any, tails: Any) -> Terms:
    if (level := parse_level(level)) < 0.5:
        raise ValueError(
            f"level={level:g} would give the loss that is passed {1 - level:.0%} of the time, "
            f"which is a gain. For the value at risk, pass level={1 - level:g}."
        )
    return Terms(
        n_steps=parse_steps(steps),
        level=level,
        is_recent=one_of("covariance", covariance, COVARIANCES) == "recent",
        tails=one_of("tails", tails, (HISTORICAL,))
        if isinstance(tails, str)
        else parse_tails(tails),
    )


def _latest_steps(state: State, books: Books, data: Any, regressors: Any, terms: Terms) -> Recent:
    """Without data, one step at the mean stands in, which adds nothing to the fitted risk."""
    if data is not None:
        count = None if books.are_dated else terms.n_looked_back + 1
        recent = read_steps(state, data, regressors, count, terms.n_steps)
        risk_checks.warn_of_stale_cells(state, recent, books)
        return recent
    if terms.is_recent or books.are_dated:
        raise ValueError(
            "risk needs the past profits, and a loaded model holds no data. Pass the last 1,100 "
            "time steps, or as many as you have, as data=."
        )
    timeline = state.estimate.timeline
    n_members = len(timeline.present)
    anomalies = np.tile(0 * state.estimate.mean, (n_members, 1, 1))
    design = np.zeros((1, 1, state.estimate.slopes.shape[1]))
    return Recent(state.time, timeline, anomalies, design)


def _with_future(
    state: State, history: History, time: TimeAxis, future: xr.Dataset, regressors: Any, member: int
) -> History:
    """The history, with what is known of the steps ahead. Other regressors are at their means."""
    when = steps_ahead(state, time, future)
    if regression := state.estimate.regression:
        columns = np.flatnonzero(unknown_regressors(state)).tolist()
        when = when._replace(assumed={i: regression.centre[i] for i in columns})
    design = state.design_at(when, regressors)
    return history._replace(
        expected=np.vstack([history.expected, design[member % len(design)]]),
        spread=np.vstack([history.spread, spread_of(state, when)]),
    )


def _sources(state: State) -> list[str]:
    modes = [f"mode {j + 1}" for j in range(state.n_factors)]
    return [*modes, "noise", *["regressors"] * bool(unknown_regressors(state).any())]


def _contributions(state: State, profits: Profits, by: str) -> Array:
    """(sources or cells, books)."""
    estimate = state.estimate
    books = profits.books
    cross, of_regressors = profits.covariances()
    if by == "cell":
        return (cross + of_regressors) * books
    of_modes = (estimate.factor_weights.T @ cross) * (estimate.patterns.T @ books)
    parts = [of_modes, (cross * books).sum(0) - of_modes.sum(0)]
    if unknown_regressors(state).any():
        parts.append((of_regressors * books).sum(0))
    return np.vstack(parts)


def _valid_time(
    state: State, books: Books, recent: Recent, future: xr.Dataset, ends: Array, steps: Array
) -> xr.Dataset:
    """The last step of each profit. `ends` counts through the `steps`, and on into the `future`."""
    time = recent.time
    if not has_future_labels(future, time):
        return xr.Dataset()
    labels = future[time.dim].variable.to_index()
    if books.are_dated:
        labels = (
            time.coords[time_coordinate(time.coords, time.dim)]
            .variable.to_index()[steps]
            .append(labels)
        )
    attrs = future[time.dim].attrs | {"long_name": "last time step of the profit"}
    variable = xr.Variable(time.dim, labels, attrs)[ends if books.are_dated else -1]
    return xr.Dataset(coords={state.grid.name("valid_time"): variable.to_base_variable()})


def risk(
    state: State, positions: Any, data: Any, regressors: Any, terms: Terms, by: Any
) -> xr.Dataset:
    by = one_of("by", by, ("mode", "cell"))
    risk_checks.refuse_unless_changes(state)
    books = read_books(state, positions)
    source = state.grid.name("source")
    books.refuse_dims(state.time.member_dim, source)
    n_parts = len(_sources(state)) if by == "mode" else len(books.values)
    n_books = books.values.shape[1]
    require_memory(
        8.0 * 4 * n_books * (n_parts + len(FIGURES)),
        f"The risk of {n_books:,} books",
        "Pass fewer at a time.",
    )
    recent = _latest_steps(state, books, data, regressors, terms)
    time = recent.time
    future = future_coords(state, time, recent.timeline, terms.n_steps, None)
    of_regressors = regressors_covariance(state)
    by_member = []
    for member in range(len(recent.anomalies)):
        history, steps = member_history(state, recent, member)
        origins = np.array([len(steps) - 1])
        if books.are_dated:
            places = dated_places(books, time, must_all_match=True)
            origins = np.searchsorted(steps, places, "right") - 1
        if (origins < 0).any():
            raise ValueError(
                "The data has no value before the positions are held. Pass more steps."
            )
        history = _with_future(state, history, time, future, regressors, member)
        of_books = np.repeat(origins, n_books // len(origins))[None]
        blocks = in_blocks(state.estimate, of_regressors, history, books.values, of_books, terms)
        by_member.append(
            np.hstack(
                [np.vstack([*each.limits, _contributions(state, each, by)]) for each in blocks]
            )
        )
    values = np.array(by_member).swapaxes(1, 2).reshape(*time.shape[:-1], *books.shape, -1)
    dims = (*time.dims[:-1], *books.matched.lead)
    valid_time = _valid_time(state, books, recent, future, origins + terms.n_steps, steps)
    coords = [valid_time, coords_within(future, time.dims[:-1]), books.coords]
    result = {
        name: labelled(values[..., i], dims, coords, name, described(text, books.units(1)))
        for i, (name, text) in enumerate(FIGURES.items())
    }
    parts = values[..., len(FIGURES) :]
    attrs = described("contribution to the variance", books.units(2))
    if by == "mode":
        coords.append(counting(source, _sources(state), "source of the variance"))
        result["contribution"] = labelled(parts, (*dims, source), coords, "contribution", attrs)
    else:
        maps = state.grid.label(
            state.masked(parts), "contribution", attrs["long_name"], None, dims, coords
        )
        if state.grid.is_dataset:
            result |= {f"{name}_contribution": maps[name].assign_attrs(attrs) for name in maps}
        else:
            result["contribution"] = maps.assign_attrs(attrs)
    return xr.Dataset(result, attrs={"level": terms.level, "steps": terms.n_steps})
