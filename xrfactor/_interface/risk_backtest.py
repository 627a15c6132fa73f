"""Each step's limit, profit and breach, with the fitted parameters."""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._interface import risk_checks
from xrfactor._interface.books import Books, read_books
from xrfactor._interface.recent import along_time
from xrfactor._interface.risk import FIGURES
from xrfactor._interface.risk_history import (
    dated_places,
    member_history,
    read_steps,
    regressors_covariance,
)
from xrfactor._labels.coords import coords_within, described, labelled
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._passes.memory import require_memory
from xrfactor._statistics.forecast.storms import N_SHOCKS
from xrfactor._statistics.risk.breaches import coverage_p_value, independence_p_value
from xrfactor._statistics.risk.profits import Terms, in_blocks
from xrfactor._statistics.risk.tails import trailing_sums


def _held(books: Books, time: TimeAxis, steps: Array, n_steps: int) -> tuple[Array, Array]:
    """The origins that have a limit and a profit, and their books, (cells, origins or 1, books)."""
    origins = np.arange(len(steps))
    values = books.values[:, None]
    if books.are_dated:
        places = dated_places(books, time, must_all_match=False)
        # Where blank steps have positions too, the latest before the profit are those that count.
        newest_first = np.argsort(-places)
        known = np.searchsorted(steps, places[newest_first], "right") - 1
        origins, latest = np.unique(known, return_index=True)
        values = books.values.reshape(len(values), len(places), -1)[:, newest_first[latest]]
    is_kept = (origins >= N_SHOCKS) & (origins < len(steps) - n_steps)
    if not is_kept.any():
        raise ValueError(
            f"The first {N_SHOCKS + 1} steps only start the backtest, and a profit takes {n_steps} "
            f"more after its positions. The data has {len(steps)}. Pass a longer history."
        )
    return origins[is_kept], values[:, is_kept] if books.are_dated else values


def _verdicts(breach: Array, terms: Terms) -> dict[str, tuple[Array, str]]:
    n_scored = np.isfinite(breach).sum(0)
    rate = np.nansum(breach, axis=0) / np.where(n_scored > 0, n_scored, np.nan)
    coverage = coverage_p_value(breach, 1 - terms.level, terms.n_steps)
    independence = independence_p_value(breach, terms.n_steps)
    return {
        "breach_rate": (rate, "share of the scored steps with a breach"),
        "coverage_p_value": (coverage, "p-value of the number of breaches"),
        "independence_p_value": (independence, "p-value of their clusters"),
    }


def backtest_risk(
    state: State, positions: Any, data: Any, regressors: Any, terms: Terms
) -> xr.Dataset:
    risk_checks.refuse_unless_changes(state)
    books = read_books(state, positions)
    time = along_time(state, data)[1]
    if time.member_dim is not None:
        raise ValueError(
            f"backtest_risk takes one series. Select one label of {time.member_dim!r}."
        )
    book_dims = books.matched.lead[books.are_dated :]
    shape = books.shape[books.are_dated :]
    n_books = int(np.prod(shape))
    require_memory(
        8.0 * 16 * time.shape[-1] * n_books,
        f"The backtest of {n_books:,} books",
        "Pass fewer at a time.",
    )
    history, steps = member_history(state, read_steps(state, data, regressors, None, 0), 0)
    origins, held = _held(books, time, steps, terms.n_steps)
    of_books = np.repeat(origins, n_books)[None] if books.are_dated else origins[:, None]
    held = held.reshape(len(held), -1)
    blocks = in_blocks(state.estimate, regressors_covariance(state), history, held, of_books, terms)
    found = np.concatenate([[each.realised(), *each.limits] for each in blocks], axis=2)
    names = {"profit": "profit"} | FIGURES
    series = dict(zip(names, found.reshape(len(names), len(origins), n_books), strict=True))

    ends = origins + terms.n_steps
    is_new = trailing_sums(history.fitted_share > 0, terms.n_steps)[ends] == 0
    is_scored = np.isfinite(series["profit"]) & (is_new | ~is_new.any())[:, None]
    breach = np.where(is_scored, -series["profit"] > series["value_at_risk"], np.nan)

    book_coords = coords_within(books.coords, book_dims)
    coords = [time.coords.isel({time.dim: steps[ends]}, missing_dims="ignore"), book_coords]
    along = {name: (series[name], described(text, books.units(1))) for name, text in names.items()}
    along["breach"] = breach, described("whether the loss passed the value at risk", None)
    result = {
        name: labelled(values.reshape(-1, *shape), (time.dim, *book_dims), coords, name, attrs)
        for name, (values, attrs) in along.items()
    }
    clash = [name for name in book_coords.variables if name in coords[0].variables]
    for name, (values, text) in _verdicts(breach, terms).items():
        own = [book_coords.drop_vars(clash)]
        result[name] = labelled(values.reshape(shape), book_dims, own, name, described(text, "1"))
    return xr.Dataset(result, attrs={"level": terms.level, "steps": terms.n_steps})
