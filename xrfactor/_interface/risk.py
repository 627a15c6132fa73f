"""The risk of positions b, from the forecast of the steps' sum Y and its error covariance V.

    profit = b @ Y,         std**2 = b.T V b,       value at risk = quantile * std - b @ E[Y]

The profit from mode j is (b @ P[j]) (W[j] @ Y), with its pattern P[j] and its factor's weights
W[j]. Its contribution is its covariance with the whole profit, so the contributions add up to the
variance.
"""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._interface.forecasting import Request, make_forecast
from xrfactor._interface.matched import Matched, match
from xrfactor._labels.coords import coords_within, described, labelled, units_in, units_product
from xrfactor._labels.options import parse_level, parse_tails
from xrfactor._labels.state import State, counting
from xrfactor._passes.blocks import refuse_infinities
from xrfactor._statistics.forecast.tails import tail_at


def _books(matched: Matched) -> Array:
    """(cells, books), with 0 on masked cells."""
    valid = matched.state.estimate.valid
    books = matched.rows.source.load()[:, np.argsort(matched.rows.flat_cells)].T
    refuse_infinities(books)
    if count := np.isnan(books[valid]).any(1).sum():
        raise ValueError(
            f"The positions are NaN on {count:,} cells that the model has. If nothing is held "
            "there, use positions.fillna(0)."
        )
    books = np.nan_to_num(books)
    if count := books[~valid].any(1).sum():
        raise ValueError(
            f"There are positions on {count:,} masked cells, whose risk the model does not know. "
            "Move them to cells that have data, or refit with data for them."
        )
    return books


def _units(matched: Matched, power: int) -> str | None:
    """Of the profit, if it has the same in every variable.

    Positions that were made from the data inherit its units, which then say nothing.
    """
    found = set()
    for array, field in zip(matched.arrays, matched.state.grid.fields, strict=True):
        own = units_in(array.attrs)
        found.add(None if own == field.units else units_product(own, field.units, power))
    return found.pop() if len(found) == 1 else None


def risk(state: State, positions: Any, request: Request, level: Any, tails: Any) -> xr.Dataset:
    tail = tail_at(parse_level(level), parse_tails(tails))
    matched = match(state, positions, as_fitted=False)
    books = _books(matched)
    source = state.grid.name("source")
    if clash := [dim for dim in matched.lead if dim in (state.time.member_dim, source)]:
        raise ValueError(
            f"The result needs the dimension {clash[0]!r}. Rename it in the positions."
        )
    forecast = make_forecast(state, request)
    mean = forecast.last_mean() @ books  # (members, books)
    cross = forecast.last_covariance_times(books)  # (members, cells, books)
    variance = np.maximum((cross * books).sum(1), 0)
    estimate = state.estimate
    of_modes = (estimate.factor_weights.T @ cross) * (estimate.patterns.T @ books)
    of_noise = variance - of_modes.sum(1)
    contribution = np.concatenate([of_modes, of_noise[:, None]], axis=1).swapaxes(1, 2)
    std = np.sqrt(variance)

    members = forecast.time.dims[:-1]
    dims = (*members, *matched.lead)
    shape = (*forecast.time.shape[:-1], *matched.rows.source.row_of.shape)
    coords = [coords_within(forecast.coords, members), matched.lead_coords]
    units = _units(matched, 1)
    figures = {
        "std": (std, "standard deviation of the profit"),
        "value_at_risk": (tail.quantile * std - mean, "value at risk"),
        "expected_shortfall": (tail.mean_beyond * std - mean, "expected shortfall"),
    }
    result = {
        name: labelled(values.reshape(shape), dims, coords, name, described(long_name, units))
        for name, (values, long_name) in figures.items()
    }
    names = [*(f"mode {j + 1}" for j in range(state.n_factors)), "noise"]
    result["contribution"] = labelled(
        contribution.reshape(*shape, len(names)),
        (*dims, source),
        [*coords, counting(source, names, "source of the variance")],
        "contribution",
        described("contribution to the variance", _units(matched, 2)),
    )
    return xr.Dataset(result, attrs={"level": float(level), "steps": int(request.steps)})
