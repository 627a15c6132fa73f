"""The time dimension: sort it, and say which of its steps are consecutive."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._labels.coords import coords_within, detached
from xrfactor._labels.time.bounds import bounds_name, place_in_bounds
from xrfactor._labels.time.cadence import Cadence, infer_cadence
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._labels.time.reading import read_stamps
from xrfactor._labels.time.repeats import is_clock_change, refuse_repeats
from xrfactor._labels.time.stamps import Stamps, TimeAxisError
from xrfactor._linalg.pairs import Timeline
from xrfactor._warnings import DataWarning, warn

PAIRINGS = ("unbroken", "calendar", "position")
_LONGEST_CLOSURE = 11  # days without trading that an exchange's calendar may have


def stamps_along(
    coords: xr.DataArray | xr.Dataset, dim: Hashable, pairing: str, place: float | None = None
) -> Stamps | None:
    """`place` is theirs in their bounds, which `coords` alone do not hold."""
    name = time_coordinate(coords, dim)
    if name is None:
        return None
    variable = coords[name].variable
    try:
        stamps = read_stamps(variable if variable.ndim else variable.set_dims([dim]), name)
    except TimeAxisError:
        if pairing == "position":
            return None
        raise
    return replace(stamps, place=place)


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The sorted time and member coordinates that the rows of the matrix stand for."""

    dim: Hashable
    member_dim: Hashable | None
    shape: tuple[int, ...]  # of `dims`
    coords: xr.Dataset  # on `dims`, sorted by time
    pairing: str
    place: float | None = None  # of the stamps in their bounds, as in `Stamps`
    # The fitted stamps before these, and which had data: a few new steps do not show the cadence.
    earlier: tuple[Stamps, Array] | None = None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (self.dim,) if self.member_dim is None else (self.member_dim, self.dim)

    @cached_property
    def stamps(self) -> Stamps | None:
        stamps = stamps_along(self.coords, self.dim, self.pairing, self.place)
        if stamps is not None and stamps.is_age and stamps.position[0] > stamps.position[-1]:
            return Stamps(-stamps.values)  # a version 1 file, which took ages to run forwards
        if stamps is None:
            return None
        names_bounds = bool(
            bounds_name(self.coords.variables[time_coordinate(self.coords, self.dim)])
        )
        return replace(stamps, has_lost_bounds=names_bounds and self.place is None)

    @cached_property
    def own_cadence(self) -> Cadence:
        """The cadence of this axis's own stamps, as if no step were blank."""
        assert self.stamps is not None
        return infer_cadence(self.stamps, np.ones(self.shape[-1], bool))

    def _cadence(self, stamps: Stamps, present: Array) -> Cadence:
        """The cadence of these stamps and of any before them."""
        if self.earlier is not None:
            cadence = infer_cadence(
                stamps.after(self.earlier[0]), np.append(self.earlier[1], present)
            )
            if cadence.kind != "irregular":
                return cadence
        is_whole = stamps is self.stamps and present.all()
        return self.own_cadence if is_whole else infer_cadence(stamps, present)

    def timeline(self, present_rows: Array) -> Timeline:
        present = present_rows.reshape(-1, self.shape[-1])
        if self.stamps is None or self.pairing == "position":
            return Timeline(np.arange(self.shape[-1]), present)
        ticks = self._cadence(self.stamps, present.max(0)).ticks[-self.shape[-1] :]
        return Timeline(ticks, present, bridge_holes=self.pairing == "calendar")

    def future(self, timeline: Timeline, count: int) -> Any:
        """Labels of the next steps, or None."""
        if self.stamps is None:
            return None
        # Paired by position, stamps may repeat or go back.
        start = np.flatnonzero(np.diff(self.stamps.position) <= 0).max(initial=-1) + 1
        cadence = self._cadence(
            self.stamps[start:] if start else self.stamps, timeline.present.max(0)[start:]
        )
        values = cadence.following(count)
        return None if values is None else self.stamps.as_labels(values)

    def are_plainly_not_next(self, labels: xr.Variable, timeline: Timeline) -> bool:
        """Whether these labels are out of order, or nowhere near the steps that follow."""
        try:
            given = read_stamps(labels, self.dim)
            ours = self.stamps
        except TimeAxisError:
            return False
        if ours is None or given.kind != ours.kind or len(ours) < 2:
            return False
        ahead = np.diff(given.since(ours), prepend=0)
        gaps = np.diff(ours.position)
        ticks = (
            infer_cadence(ours, timeline.present.max(0)).ticks if gaps.min() > 0 else timeline.ticks
        )
        steps = gaps[np.diff(ticks) <= 1]
        longest = 1.5 * steps.max()
        if ours.is_date and steps.min() < 1.2 and (gaps > 1.5 * steps.min()).mean() > 0.001:
            longest = max(longest, _LONGEST_CLOSURE)  # nights, weekends and holidays
        return bool((ahead <= 0.5 * max(steps.min(), 0)).any() or (ahead > longest).any())

    def warn_if_doubtful(self) -> None:
        if (
            str(self.dim).lower() == "age"
            and self.stamps is not None
            and self.stamps.kind == "numbers"
        ):
            warn(
                f"The time axis {self.dim!r} is taken to run forwards. If it counts back from the "
                'present, give it units such as "years BP".',
                DataWarning,
            )
        if self.stamps is None or self.pairing == "position" or self.shape[-1] < 2:
            return
        if self.own_cadence.kind == "irregular":
            gaps = np.diff(self.stamps.position)
            unit = " days" if self.stamps.is_date else ""
            warn(
                f"The time axis {self.dim!r} is irregular, with gaps from {gaps.min():g} to "
                f"{gaps.max():g}{unit}, so its rows are paired by position. Resample it to a "
                'regular step, or pass pairing="position" to accept this.',
                DataWarning,
            )


def read_time_axis(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, member_dim: Hashable | None, pairing: str
) -> tuple[TimeAxis, Array]:
    """The sorted axis, and the matrix row of each stored (member, step)."""
    dims = (dim,) if member_dim is None else (member_dim, dim)
    shape = tuple(obj.sizes[each] for each in dims)
    coords = detached(coords_within(obj, dims))
    if (name := time_coordinate(obj, dim)) is not None and (
        bounds := bounds_name(obj[name].variable)
    ):
        coords[name].attrs.setdefault("bounds", bounds)  # a saved model keeps no encoding
    stamps = stamps_along(coords, dim, pairing)
    rank = np.arange(shape[-1])
    if stamps is not None and (np.diff(stamps.position) <= 0).any():
        order = np.argsort(stamps.position, kind="stable")
        if (np.diff(stamps.position[order]) == 0).any():
            if pairing != "position":
                refuse_repeats(stamps, coords[time_coordinate(coords, dim)].variable, dim)
            order = rank if is_clock_change(stamps) else order
        coords = coords.isel({dim: order})
        rank = np.argsort(order)
    axis = TimeAxis(dim, member_dim, shape, coords, pairing, place_in_bounds(obj, dim))
    return axis, np.arange(np.prod(shape)).reshape(shape)[..., rank]
