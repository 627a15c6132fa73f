"""Another field regressed on a model's factors, as labelled maps."""

import reprlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrfactor._arguments import integer, is_integer
from xrfactor._common import Array
from xrfactor._interface.advice import cycles_not_removed, cycles_of, shares_left_in
from xrfactor._labels.coords import described, units_in
from xrfactor._labels.ingest import require_xarray
from xrfactor._labels.layouts import refuse_angles
from xrfactor._labels.matching import positions
from xrfactor._labels.regressors import places_of, when_of
from xrfactor._labels.state import State, counting
from xrfactor._labels.time.align import Aligned, align
from xrfactor._labels.time.finding import find_time_dim
from xrfactor._labels.time.periods import require_same_step
from xrfactor._labels.values import called, decoded, refuse_fill_values
from xrfactor._labels.variables import fields_of
from xrfactor._linalg.dense import orthonormal
from xrfactor._linalg.pairs import Timeline
from xrfactor._statistics.left_in import Suspect
from xrfactor._statistics.settings import LONGEST_LAG, MOST_LAGS
from xrfactor._statistics.teleconnection import (
    Drivers,
    Teleconnection,
    lags_that_matter,
    regressed,
    seasonal_spread,
)
from xrfactor._warnings import ModelWarning, warn

_HARMONICS = 4  # of a cycle in the other field; a monsoon's needs as many
_PART = "<part>"  # no dimension of the data has this name
_LONG_NAMES = Teleconnection(
    "regression on the standardized factor",
    "correlation with the factor",
    "standard error of the slope",
    "p-value of the slope",
)


def _parse_lags(lags: Any) -> list[int]:
    is_several = isinstance(lags, range | list | tuple) or np.ndim(lags) == 1
    integer("The number of lags", len(lags) if is_several else 1, 0, MOST_LAGS)
    listed = list(lags) if is_several else [lags]
    if not listed or not all(map(is_integer, listed)) or len(set(listed)) < len(listed):
        raise ValueError(
            "lags must be a whole number of time steps, or a list of different ones, not "
            f"{reprlib.repr(lags)}."
        )
    return [integer("Each of lags", each, -LONGEST_LAG, LONGEST_LAG) for each in listed]


def _shifted(timeline: Timeline, lag: int) -> Array:
    """The step that lies `lag` after each, or -1. A last entry of -1 serves the index -1."""
    later = timeline.steps_at(timeline.ticks + lag) if lag else np.arange(len(timeline.ticks))
    return np.append(later, -1)


def _places(state: State, steps: Aligned, lags: Sequence[int]) -> Array:
    """(lags, the model's steps): where in `other` the step so much later is stored, or -1."""
    time = state.time
    theirs, rank = steps.axis()
    if time.stamps and theirs.stamps and time.stamps.is_date == theirs.stamps.is_date:
        require_same_step(theirs.stamps, time.stamps, "other")
    own = np.append(places_of(when_of(time), theirs.stamps, len(rank), time, "other"), -1)
    their_timeline = theirs.timeline(np.ones(len(rank), bool))
    stored = np.append(np.argsort(rank), -1)
    found = []
    for lag in lags:
        # Either axis may reach where the other does not, as for a model of winters.
        along_ours = own[_shifted(state.estimate.timeline, lag)]
        along_theirs = _shifted(their_timeline, lag)[own]
        places = np.where(along_ours >= 0, along_ours, along_theirs)[:-1]
        if (places < 0).all():
            raise ValueError(
                f"At the lag {lag}, other has no time step in common with the model. Check its "
                "dates, and that its seasons are the fitted ones."
            )
        found.append(stored[places])
    return np.array(found)


class _AtLag(NamedTuple):
    """The regression at one lag."""

    places: Array  # (steps,), in the other field
    is_used: Array  # (members, steps)
    drivers: Drivers


@dataclass(frozen=True, eq=False)
class _Regressor:
    """Turns a block of the other field into its results."""

    lags: list[_AtLag]
    name: str
    __name__ = "regress"  # or dask names the task by our repr, and fails on a minus sign in it

    def __call__(self, block: Array) -> Array:
        """Regress a block, (*space, members or 1, steps), to (*space, lags, parts, modes)."""
        refuse_fill_values(block, self.name)
        flat = np.moveaxis(block.reshape(-1, *block.shape[-2:]), 0, -1)
        found = []
        for places, is_used, drivers in self.lags:
            values = np.where(is_used[..., None], flat[:, places], np.nan)
            found.append(regressed(values.reshape(is_used.size, -1), drivers))
        out = np.stack(found, axis=1)
        return out.reshape(*block.shape[:-2], *out.shape[1:])


def _drivers(state: State) -> Drivers:
    """A cycle that the factors hold is what they are regressed for, so it stays in the cells."""
    estimate = state.estimate
    timeline = estimate.timeline
    present = timeline.present.reshape(-1, 1)
    tiled = partial(np.tile, reps=(len(timeline.present), 1))
    factors = np.nan_to_num(estimate.factors) / np.sqrt(estimate.factor_variance)
    terms = np.ones((len(factors), 1))
    if estimate.regression is not None and state.design_matrix is not None:
        terms = np.hstack([terms, estimate.regression.design(state.design_matrix.values)])
    terms = orthonormal(terms * present)
    left_in = shares_left_in(state)
    for what, option in left_in:
        warn(
            f"The factors hold {what}, so they are correlated with any field that has one too, "
            f"and the p-values do not allow for that. Fit with {option} to test the rest.",
            ModelWarning,
        )
    cycles = [
        Suspect(orthonormal(tiled(waves) * present, terms), n_cycles)
        for key, (waves, n_cycles) in cycles_not_removed(state, _HARMONICS).items()
        if key not in left_in
    ]
    waves = [tiled(each.terms) for each in cycles_of(state.time.stamps).values()]
    spread = seasonal_spread(factors, present[:, 0], waves)
    return Drivers(factors, terms, cycles, spread, lags_that_matter(timeline, factors))


def _at_lag(state: State, drivers: Drivers, lag: int, places: Array) -> _AtLag:
    """The user's regressors are also removed at the other field's own steps."""
    timeline = state.estimate.timeline
    is_used = timeline.present & (places >= 0)
    if not (lag and state.baseline and state.baseline.regressors):
        return _AtLag(places, is_used, drivers)
    later = _shifted(timeline, lag)[:-1]
    if not (is_used := is_used & (later >= 0)).any():
        raise ValueError(
            f"The model's regressors are unknown {lag} steps after each of its own, so they cannot "
            "be removed from other. Use a shorter lag, or a model without them."
        )
    series = state.baseline.values[:, later]
    series = (series - series.mean((0, 1))) * is_used[..., None]
    added = orthonormal(series.reshape(is_used.size, -1), drivers.terms)
    return _AtLag(places, is_used, drivers._replace(terms=np.hstack([drivers.terms, added])))


def _with_members(state: State, array: xr.DataArray) -> tuple[xr.DataArray, Hashable]:
    """The array with members in the model's order, or with one that stands for all."""
    dim = state.time.member_dim
    if dim is None or dim not in array.dims:
        return array.expand_dims("<member>"), "<member>"
    labels = state.time.coords.indexes.get(dim)
    if labels is None or dim not in array.indexes:
        if array.sizes[dim] != state.time.shape[0]:
            raise ValueError(
                f"other has {array.sizes[dim]} members along {dim!r}, and the model "
                f"{state.time.shape[0]}. Give it the same members, or none."
            )
        return array, dim
    return array.isel({dim: np.argsort(positions(labels, array.get_index(dim), dim, "other"))}), dim


def _regress_array(
    state: State, array: xr.DataArray, dim: Hashable, at_lags: list[_AtLag], lag: str
) -> dict[str, xr.DataArray]:
    if array.dtype.kind not in "biuf":
        raise TypeError(f"other must hold numbers, and {array.name!r} holds {array.dtype}.")
    if clash := {state.mode, lag} & {*array.dims, *array.coords}:
        raise ValueError(f"other has {sorted(clash)}, as the result does. Rename that.")
    refuse_angles(array)
    array, members = _with_members(state, array)
    if array.chunks is not None:
        array = array.chunk(dict.fromkeys(array.dims, "auto") | {members: -1, dim: -1})
    sizes = {lag: len(at_lags), _PART: len(_LONG_NAMES), state.mode: state.n_factors}
    found = xr.apply_ufunc(
        _Regressor(at_lags, called(array.name)),
        array,
        input_core_dims=[[members, dim]],
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": sizes},
    ).transpose(lag, state.mode, ...)
    units = Teleconnection(units_in(array.attrs), "1", units_in(array.attrs), "1")
    results = {}
    for i, name in enumerate(Teleconnection._fields):
        results[name] = found.isel({_PART: i})
        results[name].attrs = described(_LONG_NAMES[i], units[i])
    return results


def regress(state: State, other: Any, lags: Any) -> xr.Dataset:
    require_xarray(other)
    listed = _parse_lags(lags)
    other = decoded(other)
    dim = state.time.dim if state.time.dim in other.dims else find_time_dim(other, None, None)
    lag = state.grid.name("lag")
    if isinstance(other, xr.Dataset):
        arrays = {f"{each.name}_": each for each in fields_of(other, (dim,), dim)}
    else:
        arrays = {"": other}
    first = next(iter(arrays.values()))
    places = _places(state, align(state.time, first, first.dims, other, dim), listed)
    drivers = _drivers(state)
    at_lags = [_at_lag(state, drivers, *each) for each in zip(listed, places, strict=True)]
    result = xr.Dataset(
        {
            prefix + name: part
            for prefix, array in arrays.items()
            for name, part in _regress_array(state, array, dim, at_lags, lag).items()
        }
    )
    by_lag = counting(lag, listed, "steps by which the factor leads")
    result = result.assign_coords(state.mode_coords.coords).assign_coords(by_lag.coords)
    return result.isel({lag: 0}, drop=True) if is_integer(lags) else result
