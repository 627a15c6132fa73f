"""The time dimension: find it, sort it, and say which of its steps are consecutive."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array, warn
from xrfactor._labels.coords import coords_within, detached
from xrfactor._labels.time.cadence import Cadence, infer_cadence, next_stamps
from xrfactor._labels.time.stamps import Stamps, holds_dates, holds_iso_dates, read_stamps
from xrfactor._linalg.pairs import Timeline

PAIRINGS = ("unbroken", "calendar", "position")
_TIME_NAMES = ("time", "t", "date", "datetime", "valid_time", "time_counter", "year", "day")


def _time_coordinate(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable | None:
    """The dimension's own coordinate or, failing that, the only dates that lie along it."""
    if dim in obj.coords:
        return dim
    dated = [
        name
        for name, coordinate in obj.coords.items()
        if coordinate.dims == (dim,)
        and holds_dates(coordinate.variable)
        and coordinate.variable.to_index().is_unique
    ]
    return dated[0] if len(dated) == 1 else None


def _has_time_attributes(variable: xr.Variable) -> bool:
    attrs = {key: str(value) for key, value in variable.attrs.items()}
    named = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    return named or " since " in attrs.get("units", "")


def find_time_dim(
    obj: xr.DataArray | xr.Dataset, dim: Hashable | None, member_dim: Hashable | None
) -> Hashable:
    dims = [each for each in obj.sizes if each != member_dim]
    for argument, value in (("member_dim", member_dim), ("dim", dim)):
        if value is not None and (not isinstance(value, Hashable) or value not in obj.sizes):
            raise ValueError(
                f"{argument}={value!r} is not one of the dimensions {list(obj.sizes)}."
            )
    if dim is not None:
        if dim == member_dim:
            raise ValueError(f"dim and member_dim are both {dim!r}; they must differ.")
        return dim

    def own(test: Callable[[xr.Variable], bool]) -> Callable[[Hashable], bool]:
        return lambda each: each in obj.coords and test(obj.coords[each].variable)

    clues = [
        lambda each: own(holds_dates)(each) or str(each).lower() == "time",
        own(_has_time_attributes),
        lambda each: str(each).lower() in _TIME_NAMES,
        own(holds_iso_dates),
        lambda each: each not in obj.coords and _time_coordinate(obj, each) is not None,
    ]
    candidates: list[Hashable] = []
    for clue in clues:  # the first clue that fits names candidates, and later ones narrow them
        candidates = [each for each in candidates or dims if clue(each)] or candidates
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(f"Cannot tell which of the dimensions {dims} is time. Pass it as dim=.")


def stamps_along(coords: xr.DataArray | xr.Dataset, dim: Hashable, pairing: str) -> Stamps | None:
    name = _time_coordinate(coords, dim)
    if name is None:
        return None
    try:
        return read_stamps(
            coords[name].variable if coords[name].ndim else coords[name].variable.set_dims([dim]),
            name,
        )
    except ValueError:
        if pairing == "position":
            return None
        raise


def _require_same_step(ours: Stamps, fitted: Stamps) -> None:
    new, old = (float(np.quantile(np.diff(each.position), 0.25)) for each in (ours, fitted))
    is_regular = infer_cadence(fitted, np.ones(len(fitted.position), bool)).kind != "irregular"
    # A few long steps may be holes.
    if is_regular and (new < 0.6 * old or (new > 1.6 * old and len(ours.position) > 5)):
        unit = " days" * fitted.is_date
        raise ValueError(
            f"The steps of data are {new:g}{unit} apart, and the model's {old:g}. Resample it to "
            "the steps that were fitted."
        )


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The sorted time and member coordinates that the rows of the matrix stand for."""

    dim: Hashable
    member_dim: Hashable | None
    shape: tuple[int, ...]  # of `dims`
    coords: xr.Dataset  # on `dims`, sorted by time
    pairing: str
    # The fitted stamps before these, and which had data: a few new steps do not show the cadence.
    earlier: tuple[Stamps, Array] | None = None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (self.dim,) if self.member_dim is None else (self.member_dim, self.dim)

    @cached_property
    def stamps(self) -> Stamps | None:
        return stamps_along(self.coords, self.dim, self.pairing)

    def _cadence(self, stamps: Stamps, present: Array) -> tuple[Stamps, Cadence]:
        """Of these stamps and any before them."""
        if self.earlier is not None:
            both = stamps.after(self.earlier[0])
            cadence = infer_cadence(both, np.append(self.earlier[1], present))
            if cadence.kind != "irregular":
                return both, cadence
        return stamps, infer_cadence(stamps, present)

    def timeline(self, present_rows: Array) -> Timeline:
        present = present_rows.reshape(-1, self.shape[-1])
        if self.stamps is None or self.pairing == "position":
            return Timeline(np.arange(self.shape[-1]), present)
        ticks = self._cadence(self.stamps, present.max(0))[1].ticks[-self.shape[-1] :]
        return Timeline(ticks, present, bridge_holes=self.pairing == "calendar")

    def future(self, timeline: Timeline, count: int) -> Any:
        """Labels of the next steps, or None."""
        if self.stamps is None:
            return None
        return next_stamps(*self._cadence(self.stamps, timeline.present.max(0)), count)

    def last(self, count: int, fitted: "TimeAxis", timeline: Timeline) -> "TimeAxis":
        """The last steps, as a sequel to the `fitted` axis, whose steps they must have."""
        coords = self.coords.isel({self.dim: slice(-count, None)}, missing_dims="ignore")
        axis = replace(self, coords=coords, shape=(*self.shape[:-1], count))
        if (ours := axis.stamps) is None or (theirs := fitted.stamps) is None:
            return axis
        first = ours.keys(theirs, "the data")[0]
        if count > 1 and self.pairing != "position":
            _require_same_step(ours, theirs)
        before = slice(int(np.searchsorted(theirs.keys(theirs, "the fit"), first)))
        if not before.stop or type(ours.values) is not type(theirs.values):
            return axis
        return replace(axis, earlier=(theirs[before], timeline.present.max(0)[before]))

    def warn_if_irregular(self) -> None:
        if self.stamps is None or self.pairing == "position" or self.shape[-1] < 2:
            return
        if infer_cadence(self.stamps, np.ones(self.shape[-1], bool)).kind == "irregular":
            gaps, unit = np.diff(self.stamps.position), " days" * self.stamps.is_date
            warn(
                f"The time axis {self.dim!r} is irregular, with gaps from {gaps.min():g} to "
                f"{gaps.max():g}{unit}, so its rows are paired by position. Resample it to a "
                'regular step, or pass pairing="position" to accept this.'
            )


def read_time_axis(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, member_dim: Hashable | None, pairing: str
) -> tuple[TimeAxis, Array]:
    """The sorted axis, and the matrix row of each stored (member, step)."""
    dims = (dim,) if member_dim is None else (member_dim, dim)
    shape = tuple(obj.sizes[each] for each in dims)
    coords = detached(coords_within(obj, dims))
    stamps, rank = stamps_along(coords, dim, pairing), np.arange(shape[-1])
    if stamps is not None and (np.diff(stamps.position) <= 0).any():
        order = np.argsort(stamps.position, kind="stable")
        coords, rank = coords.isel({dim: order}), np.argsort(order)
        repeats = np.flatnonzero(np.diff(stamps.position[order]) == 0)
        if len(repeats):
            labels = coords[_time_coordinate(coords, dim)].variable.to_index()[repeats].unique()
            shown = ", ".join(map(str, labels[:5])) + ", ..." * (len(labels) > 5)
            raise ValueError(
                f"The time coordinate {dim!r} has {len(labels)} repeated stamps, as from "
                f"overlapping files: {shown}. "
                f"Remove the duplicates with data.drop_duplicates({dim!r})."
            )
    axis = TimeAxis(dim, member_dim, shape, coords, pairing)
    return axis, np.arange(np.prod(shape)).reshape(shape)[..., rank]
