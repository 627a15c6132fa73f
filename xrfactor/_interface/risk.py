"""The risk of positions b, from the mean and standard deviation that `profits.py` gives.

    value at risk = quantile * std - mean

The profit from mode j is (b @ P[j]) (W[j] @ Y), with its pattern P[j] and its factor's weights
W[j]. That from cell i is b[i] Y[i]. The contribution of each is its covariance with the whole
profit, so the contributions add up to the variance.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import one_of
from xrfactor._common import Array
from xrfactor._interface import risk_checks
from xrfactor._interface.books import Books, read_books
from xrfactor._interface.forecasting import Request
from xrfactor._interface.profits import Profits
from xrfactor._interface.recent import Recent, along_time, read_recent
from xrfactor._labels.coords import coords_within, described, labelled
from xrfactor._labels.options import HISTORICAL, parse_level, parse_risk_tails
from xrfactor._labels.state import State, counting
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.recent import n_steps_for_shocks
from xrfactor._statistics.forecast.tails import HistoricalTails, Tail, tail_at
from xrfactor._warnings import ShortRecordWarning, warn

_CHECKED_VALUES = 2**20  # of history, that only warnings need: a fraction of a second
_CHEAP_LEADS = 10  # carrying a value on so far costs about as much as reading it
_MOST_CHECKED_GAPS = 100  # steps with gaps in it, each of which takes a solve
FIGURES = {
    "std": "standard deviation of the profit",
    "value_at_risk": "value at risk",
    "expected_shortfall": "expected shortfall",
}


def _read_history(profits: Profits, data: Any, n_steps: int) -> Recent:
    request = profits.forecast.request
    regressors = None if request.data is None else request.regressors
    state = profits.forecast.state
    return read_recent(state, data, regressors, n_steps, profits.n_steps, is_checked=False)


def _whole_history(profits: Profits, tails: HistoricalTails) -> Recent:
    """Twice the steps that the scores need, as many may be blank."""
    forecast = profits.forecast
    if forecast.data is None:
        raise ValueError(
            'tails="historical" needs the past steps, and a loaded model holds no data. Pass the '
            f"last {tails.n_kept:,} or more as data=."
        )
    n_steps = 2 * (tails.n_kept + profits.n_steps + n_steps_for_shocks(forecast.forecaster))
    n_rows = along_time(forecast.state, forecast.data)[0].rows.source.n_rows
    n_bytes = 8.0 * 8 * min(n_steps, n_rows) * len(profits.books)
    require_memory(n_bytes, "The history of these books", "Pass fewer steps as data=.")
    return _read_history(profits, forecast.data, n_steps)


def _history_at_hand(profits: Profits, tails: HistoricalTails) -> Recent | None:
    """The history that costs little to read, or else what the forecast has read."""
    forecast = profits.forecast
    n_for_shocks = n_steps_for_shocks(forecast.forecaster)
    cost_of_a_step = max(profits.books.shape) * max(profits.n_steps // _CHEAP_LEADS, 1)
    n_steps = min(tails.n_kept + n_for_shocks, _CHECKED_VALUES // cost_of_a_step)
    if forecast.data is None or n_steps < n_for_shocks:
        return forecast.recent
    with suppress(ValueError):  # as when the regressors do not reach so far back
        if along_time(forecast.state, forecast.data)[0].rows.source.is_lazy:
            return forecast.recent
        history = _read_history(profits, forecast.data, n_steps)
        gaps = np.isnan(history.anomalies) & forecast.state.estimate.valid
        if (gaps.any(2) & history.timeline.present).sum() <= _MOST_CHECKED_GAPS:
            return history
    return forecast.recent


def _tails(profits: Profits, books: Books, level: float, tails: float | str | None) -> Tail:
    """The tail of each member and book, after the checks that the history allows."""
    state = profits.forecast.state
    historical = HistoricalTails(level, profits.n_steps)
    if isinstance(tails, str):
        history: Recent | None = _whole_history(profits, historical)
    else:
        history = _history_at_hand(profits, historical)
    assumed = historical.student if isinstance(tails, str) else tail_at(level, tails)
    found = np.tile(np.reshape(assumed, (2, 1, 1)), (1, *profits.std.shape))
    if history is None:
        return Tail(*found)
    risk_checks.warn_of_stale_cells(state, history, books)
    for member in range(len(history.anomalies)):
        past = profits.past(history, member)
        risk_checks.warn_of_tight_hedges(state, past, books)
        scores = past.scores
        if tails != HISTORICAL:
            risk_checks.warn_of_tails(scores, assumed.quantile, level, profits.n_steps, books)
            continue
        found[:, member] = historical.of(scores)
        if (share := historical.share_of_history(len(scores))) < 1:
            warn(
                f'tails="historical" found {len(scores):,} past profits, and needs '
                f"{historical.n_needed:,} at this level and horizon. So {1 - share:.0%} of the "
                "tails are Student's t. Pass a longer history as data=.",
                ShortRecordWarning,
            )
    return Tail(*found)


def _by_mode(profits: Profits) -> tuple[Array, list[str]]:
    """(members, sources, books), and the sources' names."""
    estimate = profits.forecast.state.estimate
    books = profits.books
    cross = profits.cross_of_anomalies
    of_modes = (estimate.factor_weights.T @ cross) * (estimate.patterns.T @ books)
    of_anomalies = np.maximum((cross * books).sum(1), 0)
    parts = {f"mode {j + 1}": each for j, each in enumerate(of_modes.swapaxes(0, 1))}
    parts["noise"] = of_anomalies - of_modes.sum(1)
    if profits.forecast.request.assumed:
        parts["regressors"] = profits.std**2 - of_anomalies
    return np.stack(list(parts.values()), axis=1), list(parts)


def risk(
    state: State, positions: Any, request: Request, level: Any, tails: Any, by: Any
) -> xr.Dataset:
    level = parse_level(level)
    tails = parse_risk_tails(tails)
    by = one_of("by", by, ("mode", "cell"))
    books = read_books(state, positions)
    source = state.grid.name("source")
    books.refuse_dims(state.time.member_dim, source)
    profits = Profits.of(state, request, books.values)
    risk_checks.warn_of_request(state, level)
    tail = _tails(profits, books, level, tails)

    forecast = profits.forecast
    members = forecast.time.dims[:-1]
    dims = (*members, *books.matched.lead)
    shape = (*forecast.time.shape[:-1], *books.shape)
    coords = [coords_within(forecast.coords, members), books.matched.lead_coords]
    std = profits.std
    figures = std, tail.quantile * std - profits.mean, tail.mean_beyond * std - profits.mean
    result = {
        name: labelled(values.reshape(shape), dims, coords, name, described(text, books.units(1)))
        for (name, text), values in zip(FIGURES.items(), figures, strict=True)
    }
    attrs = described("contribution to the variance", books.units(2))
    if by == "mode":
        parts, names = _by_mode(profits)
        values = parts.swapaxes(1, 2).reshape(*shape, len(names))
        coords.append(counting(source, names, "source of the variance"))
        result["contribution"] = labelled(values, (*dims, source), coords, "contribution", attrs)
    else:
        values = state.masked((profits.cross * books.values).swapaxes(1, 2)).reshape(*shape, -1)
        maps = state.grid.label(values, "contribution", attrs["long_name"], None, dims, coords)
        if state.grid.is_dataset:
            result |= {f"{name}_contribution": maps[name].assign_attrs(attrs) for name in maps}
        else:
            result["contribution"] = maps.assign_attrs(attrs)
    return xr.Dataset(result, attrs={"level": level, "steps": profits.n_steps})
