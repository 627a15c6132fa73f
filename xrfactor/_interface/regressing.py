"""Another field regressed on a model's factors, as labelled maps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import is_integer
from xrfactor._common import Array
from xrfactor._labels.coords import described, units_in
from xrfactor._labels.ingest import require_xarray
from xrfactor._labels.matching import positions
from xrfactor._labels.quantities import without_quantities
from xrfactor._labels.regressors import places_among, when_of
from xrfactor._labels.state import State, counting
from xrfactor._labels.time.axis import LONGER_STEP, SHORTER_STEP, read_time_axis
from xrfactor._labels.time.finding import find_time_dim
from xrfactor._labels.values import warn_if_packed
from xrfactor._labels.variables import fields_of
from xrfactor._linalg.dense import orthonormal
from xrfactor._linalg.pairs import Lag, Timeline
from xrfactor._statistics.teleconnection import Teleconnection, lags_that_matter, regressed

_PART = "<part>"  # no dimension of the data has this name
_LONG_NAMES = Teleconnection(
    "regression on the standardized factor",
    "correlation with the factor",
    "standard error of the slope",
    "p-value of the slope",
)


def _parse_lags(lags: Any) -> list[int]:
    listed = list(lags) if isinstance(lags, range) or np.ndim(lags) == 1 else [lags]
    if not listed or not all(map(is_integer, listed)) or len(set(listed)) < len(listed):
        raise ValueError(
            f"lags must be a whole number of time steps, or a list of different ones, not {lags!r}."
        )
    return list(map(int, listed))


def _shifted(timeline: Timeline, lag: int) -> Array:
    """The step that lies `lag` after each, or -1. A last entry of -1 serves the index -1."""
    later = timeline.steps_at(timeline.ticks + lag) if lag else np.arange(len(timeline.ticks))
    return np.append(later, -1)


def _places(state: State, other: Any, dim: Hashable, lags: Sequence[int]) -> Array:
    """(lags, the model's steps): where in `other` the step so much later is stored, or -1."""
    time = state.time
    theirs, rank = read_time_axis(other, dim, None, time.pairing)
    if (
        time.stamps is not None
        and theirs.stamps is not None
        and time.stamps.is_date == theirs.stamps.is_date
    ):
        ratio = theirs.stamps.usual_step / time.stamps.usual_step
        if ratio < SHORTER_STEP or ratio > LONGER_STEP:
            raise ValueError(
                f"The steps of other are {ratio:.3g} times as long as the model's. Resample it to "
                "the steps that were fitted."
            )
    own = np.append(places_among(theirs.stamps, len(rank), time, when_of(time), "other"), -1)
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
                "dates, and that it is stamped as the fitted data was."
            )
        found.append(stored[places])
    return np.array(found)


@dataclass(frozen=True, eq=False)
class _Regressor:
    """Turns a block of the other field into its results."""

    places: Array
    present: Array  # (members, steps)
    factors: Array  # standardized, (rows, modes)
    terms: Array
    lags: list[Lag]

    def __call__(self, block: Array) -> Array:
        """Regress a block, (*space, members or 1, steps), to (*space, lags, parts, modes)."""
        flat = np.moveaxis(block.reshape(-1, *block.shape[-2:]), 0, -1)
        found = []
        for places in self.places:
            is_used = self.present & (places >= 0)
            values = np.where(is_used[..., None], flat[:, places], np.nan)
            found.append(
                regressed(values.reshape(is_used.size, -1), self.factors, self.terms, self.lags)
            )
        out = np.stack(found, axis=1)
        return out.reshape(*block.shape[:-2], *out.shape[1:])


def _regressor(state: State, places: Array) -> _Regressor:
    estimate = state.estimate
    timeline = estimate.timeline
    factors = np.nan_to_num(estimate.factors) / np.sqrt(estimate.factor_variance)
    terms = np.ones((len(factors), 1))
    if estimate.regression is not None and state.design_matrix is not None:
        terms = np.hstack([terms, estimate.regression.design(state.design_matrix.values)])
    terms = orthonormal(terms * timeline.present.reshape(-1, 1))
    return _Regressor(places, timeline.present, factors, terms, lags_that_matter(timeline, factors))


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
    state: State, array: xr.DataArray, dim: Hashable, work: _Regressor, lag: str
) -> dict[str, xr.DataArray]:
    if array.dtype.kind not in "biuf":
        raise TypeError(f"other must hold numbers, and {array.name!r} holds {array.dtype}.")
    if clash := {state.mode, lag} & {*array.dims, *array.coords}:
        raise ValueError(f"other has {sorted(clash)}, as the result does. Rename that.")
    warn_if_packed(array)
    array, members = _with_members(state, array)
    if array.chunks is not None:
        array = array.chunk(dict.fromkeys(array.dims, "auto") | {members: -1, dim: -1})
    sizes = {lag: len(work.places), _PART: len(_LONG_NAMES), state.mode: state.n_factors}
    found = xr.apply_ufunc(
        work,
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
    other = without_quantities(other)
    dim = state.time.dim if state.time.dim in other.dims else find_time_dim(other, None, None)
    work = _regressor(state, _places(state, other, dim, listed))
    lag = state.grid.name("lag")
    if isinstance(other, xr.Dataset):
        arrays = {f"{each.name}_": each for each in fields_of(other, (dim,), dim)}
    else:
        arrays = {"": other}
    result = xr.Dataset(
        {
            prefix + name: part
            for prefix, array in arrays.items()
            for name, part in _regress_array(state, array, dim, work, lag).items()
        }
    )
    by_lag = counting(lag, listed, "steps by which the factor leads")
    result = result.assign_coords(state.mode_coords.coords).assign_coords(by_lag.coords)
    return result.isel({lag: 0}, drop=True) if is_integer(lags) else result
