"""The time that each value of new data, of a regressor or of another field describes.

Every call reads time through `align`. Its stamps are then joined by `periods.py`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import coords_within
from xrfactor._labels.time.axis import TimeAxis, read_time_axis, stamps_along
from xrfactor._labels.time.bounds import bounds_name, place_in_bounds, warn_if_bounds_are_lost
from xrfactor._labels.time.cycle import MONTH, months_in_step
from xrfactor._labels.time.finding import time_candidates
from xrfactor._labels.time.leads import is_start, later, lead_names, months_later, valid_times
from xrfactor._labels.time.months import ends_its_bounds
from xrfactor._labels.time.periods import as_fitted, require_same_step
from xrfactor._labels.time.stamps import Stamps, TimeAxisError
from xrfactor._linalg.pairs import Timeline

_UNEVEN_MONTHS = 3  # days by which one lead of whole months varies through the year
_DAY = np.timedelta64(1, "D")


def _days_between(start: xr.Variable, valid: xr.Variable) -> Array:
    return (valid.values - start.set_dims(dict(valid.sizes)).values).astype("m8[us]") / _DAY


@dataclass(frozen=True, eq=False)
class Aligned:
    """An array's time, beside that of a fit. Its labels are read only when they are needed."""

    fitted: TimeAxis
    array: xr.DataArray
    lead: tuple[Hashable, ...]  # its dimensions that are not space
    name: Hashable  # of its time, which is a dimension, a coordinate, or absent
    place: float | None  # of its stamps in their bounds

    @cached_property
    def _coords(self) -> xr.Dataset:
        return coords_within(self.array, self.lead)

    @property
    def _is_fit_of_starts(self) -> bool:
        own = self.fitted.coords.variables.get(self.fitted.dim)
        return own is not None and is_start(own)

    @cached_property
    def _moved(self) -> xr.Variable | None:
        """Its valid times less the fitted data's lead; None if those are its own stamps."""
        fitted = self.fitted
        name = fitted.dim if fitted.dim in self._coords.variables else self.name
        start = self._coords.variables.get(name)
        if start is None or not start.size or start.dtype.kind not in "MO":
            return None
        valid = valid_times(self._coords, name)
        fitted_valid = valid_times(fitted.coords, fitted.dim)
        # Our own forecasts and hindcasts are stamped as the fitted data was.
        is_observed = not is_start(start) and name in (fitted.dim, *self.lead)
        if valid is None and not (is_observed and self._is_fit_of_starts):
            return None
        valid = start.to_base_variable() if valid is None else valid
        lead = 0.0
        if fitted_valid is not None:
            lead = _days_between(fitted.coords.variables[fitted.dim], fitted_valid).flat[0]
        is_by_months = lead and fitted.stamps is not None and months_in_step(fitted.stamps)
        if np.abs(_days_between(start, valid) - lead).max() <= _UNEVEN_MONTHS * bool(is_by_months):
            return None
        if is_by_months:
            return months_later(valid, -round(lead / MONTH))
        return later(valid, xr.Variable((), np.timedelta64(-round(lead * 86400), "s")))

    @property
    def _labels(self) -> xr.Variable | None:
        """The times, unless they are those of the dimension `name`."""
        if self._moved is None and self.name not in self.lead:
            return self._coords.variables.get(self.name)
        return self._moved

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions that the times lie along: several for a hindcast, and none for a map."""
        if self._labels is not None:
            return dict(self._labels.sizes)
        return {self.name: self.array.sizes.get(self.name, 1)}

    @cached_property
    def stamps(self) -> Stamps | None:
        """The times, flattened in the order of `sizes`."""
        coords = self._coords
        if (variable := self._labels) is not None:
            labels = variable.to_index() if variable.ndim == 1 else variable.values.ravel()
            coords = xr.Dataset(coords={self.name: (self.name, labels, variable.attrs)})
        return stamps_along(coords, self.name, self.fitted.pairing, self.place)

    def axis(self, member_dim: Hashable | None = None) -> tuple[TimeAxis, Array]:
        """The sorted axis, under the fit's name, and the row of each stored (member, step)."""
        dim = self.fitted.dim
        array = self.array
        if self._moved is not None:
            if set(self._moved.dims) - {self.name}:
                raise TimeAxisError(
                    f"The valid times lie along {list(self._moved.dims)}, and one series is "
                    "needed. Select one lead, or one start."
                )
            array = array.drop_vars(lead_names(coords_within(array, [self.name])))
            attrs = self.fitted.coords[dim].attrs if self._is_fit_of_starts else {}
            array = array.assign_coords({self.name: (self.name, self._moved.values.ravel(), attrs)})
        if self.name != dim:
            array = array.drop_vars([dim], errors="ignore").rename({self.name: dim})
        axis, rows = read_time_axis(array, dim, member_dim, self.fitted.pairing)
        return replace(axis, place=self.place), rows


def time_name(fitted: TimeAxis, array: xr.DataArray, lead: Sequence[Hashable]) -> Hashable:
    """The fit's name for time, a hindcast's, or that of the array's only other dimension."""
    known = (*lead, *coords_within(array, lead).variables)
    for name in (fitted.dim, "valid_time", "valid_time_"):
        if name in known:
            return name
    others = [each for each in lead if each != fitted.member_dim]
    return others[0] if len(others) == 1 and time_candidates(array, others) else fitted.dim


def _warn_if_a_month_late(steps: Aligned) -> None:
    """Monthly data names bounds that it lacks, and the fitted data was not stamped like it."""
    fitted = steps.fitted.stamps
    if fitted is None or not fitted.is_date or fitted.has_lost_bounds or ends_its_bounds(fitted):
        return
    if months_in_step(fitted) == 1 and steps.stamps and steps.stamps.is_date:
        warn_if_bounds_are_lost(steps.array[steps.name].variable, steps.stamps)


def align(
    fitted: TimeAxis,
    array: xr.DataArray,
    lead: Sequence[Hashable],
    source: xr.DataArray | xr.Dataset | None = None,
    name: Hashable | None = None,
) -> Aligned:
    """The `source` that the array was taken from may hold bounds. Time is found without `name`."""
    name = time_name(fitted, array, lead) if name is None else name
    place = None if source is None else place_in_bounds(source, name)
    steps = Aligned(fitted, array, tuple(lead), name, place)
    if place is None and array.sizes.get(name) and bounds_name(array[name].variable):
        _warn_if_a_month_late(steps)
    return steps


def sequel(time: TimeAxis, count: int, fitted: TimeAxis, timeline: Timeline) -> TimeAxis:
    """The last steps of an axis, as they follow the `fitted` one, whose steps they must have."""
    coords = time.coords.isel({time.dim: slice(-count, None)}, missing_dims="ignore")
    axis = replace(time, coords=coords, shape=(*time.shape[:-1], count))
    if (ours := axis.stamps) is None or (theirs := fitted.stamps) is None:
        return axis
    restamped = as_fitted(ours, theirs, "the data")
    if count > 1 and time.pairing != "position" and fitted.own_cadence.kind != "irregular":
        require_same_step(ours, theirs, "data")
    if ours.kind != theirs.kind or ours.is_pandas != theirs.is_pandas:
        return axis
    if count > 2 and (restamped.keys != ours.keys).any():
        return axis  # the two together would have an odd step, and these show their own
    before = slice(int(np.searchsorted(theirs.keys, min(ours.keys[0], restamped.keys[0]))))
    if not (before.stop and all((np.diff(each.position) > 0).all() for each in (ours, theirs))):
        return axis
    return replace(axis, earlier=(theirs[before], timeline.present.max(0)[before]))
