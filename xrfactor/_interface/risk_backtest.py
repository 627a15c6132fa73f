"""Each step's limit, profit and breach, with the fitted parameters.

A limit is what `risk` gives if the data ends before the profit's steps. Where the last steps are
the whole state, `Profits.past` has all those limits at once. Any other takes a forecast of its own.
"""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import integer
from xrfactor._common import Array
from xrfactor._interface import risk_checks
from xrfactor._interface.books import Books, read_books
from xrfactor._interface.forecasting import Request
from xrfactor._interface.profits import PastProfits, Profits, running_sums
from xrfactor._interface.recent import along_time, read_recent
from xrfactor._interface.risk import FIGURES
from xrfactor._labels.coords import described, labelled
from xrfactor._labels.options import MOST_STEPS, parse_level, parse_risk_tails
from xrfactor._labels.state import State
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.breaches import coverage_p_value, independence_p_value
from xrfactor._statistics.forecast.recent import N_SHOCKS
from xrfactor._statistics.forecast.tails import HistoricalTails, Tail, tail_at
from xrfactor._warnings import MissingValuesWarning, warn


def _tails(past: PastProfits, count: int, level: float, n_steps: int, tails: Any) -> Tail:
    """The tails at the first `count` warm origins. A score is known once its steps are past."""
    if not isinstance(tails, str):
        return tail_at(level, tails)
    historical = HistoricalTails(level, n_steps)
    scores = np.asfortranarray(past.scores)
    found = [historical.of(scores[: max(i - n_steps + 1, 0)]) for i in range(count)]
    return Tail(*np.swapaxes(found, 0, 1))


def _one_step_profits(values: Array, books: Array) -> Array:
    """(steps, books); NaN where a held cell has a gap."""
    has_held_gap = np.isnan(values).astype(float) @ (books != 0) > 0
    return np.where(has_held_gap, np.nan, np.nan_to_num(values) @ books)


def _verdicts(
    breach: Array, is_scored: Array, level: float, n_steps: int, books: Books
) -> dict[str, xr.DataArray]:
    """Each book's breach rate and p-values. The tests take only profits that do not overlap."""
    n_scored = is_scored.sum(0)
    rate = breach.sum(0) / np.where(n_scored > 0, n_scored, np.nan)
    apart = breach[::n_steps], is_scored[::n_steps]
    figures = {
        "breach_rate": (rate, "share of the steps with a breach"),
        "coverage_p_value": (coverage_p_value(*apart, 1 - level), "Kupiec's p-value"),
        "independence_p_value": (independence_p_value(*apart), "Christoffersen's p-value"),
    }
    lead = books.matched.lead
    coords = [books.matched.lead_coords]
    return {
        name: labelled(values.reshape(books.shape), lead, coords, name, described(text, "1"))
        for name, (values, text) in figures.items()
    }


def backtest_risk(
    state: State, positions: Any, request: Request, level: Any, tails: Any
) -> xr.Dataset:
    n_steps = integer("steps", request.steps, 1, MOST_STEPS)
    level = parse_level(level)
    tails = parse_risk_tails(tails)
    books = read_books(state, positions)
    matched, time = along_time(state, request.data)
    if time.member_dim is not None:
        raise ValueError(
            f"backtest_risk takes one series. Select one label of {time.member_dim!r}."
        )
    books.refuse_dims(time.dim)
    n_rows = time.shape[-1]
    n_bytes = 8.0 * 8 * n_rows * sum(books.values.shape)
    require_memory(n_bytes, "The history of these books", "Pass fewer steps as data=.")
    history = read_recent(state, request.data, request.regressors, n_rows, 0)
    steps = np.flatnonzero(history.timeline.present)
    origins = np.flatnonzero(steps[: max(len(steps) - n_steps, 0)] >= N_SHOCKS)
    if not len(origins):
        raise ValueError(
            f"The first {N_SHOCKS + 1} steps only start the backtest, and its first profit takes "
            f"{n_steps} more. The data has {len(steps)}. Pass a longer history."
        )
    risk_checks.warn_of_request(state, level)
    in_order = matched.rows.source.stored_order

    def ahead_of(origin: int) -> Profits:
        data = request.data.isel({time.dim: in_order[: steps[origin] + 1]})
        return Profits.of(state, request._replace(data=data), books.values)

    past = ahead_of(origins[-1]).past(history, member=0)
    mean = past.mean[origins]
    std = past.std[origins]
    for i in np.flatnonzero(~past.is_exact[origins]):
        own = ahead_of(origins[i])
        (mean[i],) = own.mean
        (std[i],) = own.std
    tail = _tails(past, len(origins), level, n_steps, tails)
    limit = tail.quantile * std - mean
    profit = _one_step_profits(history.values(state)[0, steps], books.values)
    profit = running_sums(profit, n_steps)[origins]
    is_scored = np.isfinite(profit)
    if not is_scored.all():
        warn(
            f"{1 - is_scored.mean():.1%} of the profits are NaN and are not scored, as held cells "
            "have gaps. To score them all, pass data=model.fill(data).",
            MissingValuesWarning,
        )
    breach = -profit > limit

    shortfall = tail.mean_beyond * std - mean
    last_steps = time.coords.isel({time.dim: steps[origins + n_steps]}, missing_dims="ignore")
    units = books.units(1)
    figures = {
        "profit": (profit, described("profit", units)),
        "value_at_risk": (limit, described(FIGURES["value_at_risk"], units)),
        "expected_shortfall": (shortfall, described(FIGURES["expected_shortfall"], units)),
        "breach": (breach, described("whether the loss passed the value at risk", None)),
    }
    dims = (time.dim, *books.matched.lead)
    coords = [last_steps, books.matched.lead_coords]
    result = {
        name: labelled(values.reshape(-1, *books.shape), dims, coords, name, attrs)
        for name, (values, attrs) in figures.items()
    }
    result |= _verdicts(breach, is_scored, level, n_steps, books)
    return xr.Dataset(result, attrs={"level": level, "steps": n_steps})
