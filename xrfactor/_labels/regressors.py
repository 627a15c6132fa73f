"""The trend, the cycles and the user's series, as one matrix at any times."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._arguments import first_few, integer
from xrfactor._common import Array
from xrfactor._labels.coords import label_text
from xrfactor._labels.matching import positions
from xrfactor._labels.time.align import Aligned, align
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._labels.time.bounds import warn_if_bounds_are_lost, without_bounds
from xrfactor._labels.time.cycle import SHORTEST_MONTH, Cycle, read_cycle
from xrfactor._labels.time.daily import SHORTEST_DAY, DailyCycle, read_daily_cycle
from xrfactor._labels.time.finding import find_time_dim, time_coordinate
from xrfactor._labels.time.periods import (
    as_fitted,
    has_shorter_step,
    is_regular,
    months_from_first,
    places_among,
    require_same_step,
)
from xrfactor._labels.time.stamps import Stamps
from xrfactor._labels.values import decoded, refuse_fill_values
from xrfactor._statistics.design import DesignMatrix

_HIGHEST_DEGREE = 12
_UNNAMED = "regressor"


class When(NamedTuple):
    """Some time steps. Without stamps, they are known by their place in a longer run."""

    stamps: Stamps | None
    size: int
    members: pd.Index | None = None
    before: int = 0
    after: int = 0
    assumed: Mapping[int, float] = {}  # by column of the terms: values that stand for a regressor's


def when_of(time: TimeAxis) -> When:
    members = None if time.member_dim is None else time.coords.indexes.get(time.member_dim)
    return When(time.stamps, time.shape[-1], members)


def _as_series(regressors: Any, time: TimeAxis) -> tuple[dict[Any, xr.DataArray], Hashable]:
    """Each regressor by its name, and the dimension along which they run."""
    if not isinstance(regressors, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"regressors must be a DataArray or Dataset along {time.dim!r}, not "
            f"{type(regressors).__name__}. Wrap it in xr.DataArray, or use pandas' .to_xarray()."
        )
    dim = time.dim
    regressors = decoded(regressors)
    if dim not in regressors.dims:
        regressors = regressors.expand_dims(dim) if dim in regressors.coords else regressors
        dim = dim if dim in regressors.dims else find_time_dim(regressors, None, None)
    series: dict[Any, xr.DataArray]
    if isinstance(regressors, xr.Dataset):
        series = dict(without_bounds(regressors).data_vars)
    elif (
        len(others := [each for each in regressors.dims if each not in (dim, time.member_dim)]) == 1
    ):
        names = regressors.get_index(others[0]).tolist()
        series = {name: regressors.isel({others[0]: i}) for i, name in enumerate(names)}
        if len(series) < len(names):
            raise ValueError(f"The regressors' labels {names} repeat. Give each its own.")
    else:
        series = {_UNNAMED if regressors.name is None else regressors.name: regressors}
    for name, each in series.items():
        if set(each.dims) - {time.member_dim} != {dim} or each.dtype.kind not in "biuf":
            raise ValueError(
                f"The regressor {name!r} must be a series of numbers along {dim!r}, and is "
                f"{each.dtype} along {list(each.dims)}. Reduce it to that, or leave it out."
            )
    return series, dim


def places_of(when: When, theirs: Stamps | None, size: int, time: TimeAxis, what: str) -> Array:
    """The place of each step among `size` others, or -1. Without stamps, their numbers decide."""
    if theirs is None or when.stamps is None:
        start = {when.before + when.size + when.after: when.before, when.size: 0}.get(size)
        return np.full(when.size, -1) if start is None else start + np.arange(when.size)
    return places_among(theirs, when.stamps, time.stamps or when.stamps, what)


def _picked(values: Array, places: Array) -> Array:
    return np.append(values, np.full((len(values), 1), np.nan), axis=1)[:, places]


def _given(steps: Aligned, name: Any, when: When) -> Array:
    """(members or 1, steps), NaN where the series has no value."""
    series = steps.array
    time = steps.fitted
    dim = steps.name
    values = np.atleast_2d(series.transpose(..., dim).values).astype(float)
    if when.members is not None and time.member_dim in series.indexes:
        order = positions(
            when.members, series.indexes[time.member_dim], time.member_dim, "regressors"
        )
        values = values[np.argsort(order)]
    refuse_fill_values(values, f"The regressor {name!r}")
    what = f"the regressor {name!r}"
    return _picked(values, places_of(when, steps.stamps, series.sizes[dim], time, what))


@dataclass(frozen=True, eq=False)
class Baseline:
    """What a fit removes besides the mean."""

    trend: int
    cycle: Cycle
    regressors: tuple[Any, ...]
    values: Array  # (members or 1, steps, regressors), at the fit's own steps
    daily: DailyCycle = field(default_factory=DailyCycle)

    @property
    def names(self) -> list[Any]:
        trend = ["trend" if k == 1 else f"trend^{k}" for k in range(1, self.trend + 1)]
        ours = [*trend, *self.cycle.names, *self.daily.names]
        is_numbered = not ours and all(isinstance(each, int | float) for each in self.regressors)
        return list(self.regressors) if is_numbered else [*ours, *map(str, self.regressors)]

    @property
    def cycle_columns(self) -> range:
        """The columns of the cycles among the terms."""
        return range(self.trend, self.trend + len(self.cycle.names) + len(self.daily.names))

    def design_matrix(self, time: TimeAxis) -> DesignMatrix:
        """The terms at the fit's own rows."""
        values = self._joined(time, when_of(time), self.values)
        values = np.broadcast_to(values, (np.prod(time.shape[:-1], dtype=int), *values.shape[1:]))
        names = list(map(str, self.names))
        annual = self.cycle_columns[: len(self.cycle.names)]
        daily = self.cycle_columns[len(annual) :]
        seasons = annual if self.cycle.seasons else daily if self.daily.times else ()
        return DesignMatrix(
            values.reshape(-1, len(names)),
            names,
            degree=self.trend,
            seasons=seasons,
            waves=[column for column in self.cycle_columns if column not in seasons],
        )

    def with_harmonics(self, count: int) -> "Baseline":
        return replace(self, cycle=replace(self.cycle, harmonics=count))

    def at(self, time: TimeAxis, when: When, regressors: Any) -> Array:
        """(members or 1, steps, terms). The fit's own values serve where `regressors` has none."""
        return self._joined(time, when, self._series(time, when, regressors))

    @property
    def _cycles(self) -> list[Cycle | DailyCycle]:
        return [each for each in (self.cycle, self.daily) if each.names]

    def phases(self, time: TimeAxis, when: When) -> Array:
        """Each step's place in the year and in the day, from 0 to 1: (steps, cycles removed)."""
        found = [each.fraction(self._stamps(time, when).dated_for_cycles) for each in self._cycles]
        return np.reshape(found, (len(found), when.size)).T

    def shortest_cycle_phases(self, time: TimeAxis, when: When) -> Array:
        """The phases in the day if that cycle is removed, and else in the year: (steps,)."""
        return self.phases(time, when)[:, -1]

    def has_cycle_at(self, time: TimeAxis, when: When) -> Array:
        """Whether the fit saw each step's season and time of day."""
        known = (each.knows(self._stamps(time, when).dated_for_cycles) for each in self._cycles)
        return np.all([np.ones(when.size, bool), *known], axis=0)

    def require_steps_of_cycle(self, time: TimeAxis, when: When) -> None:
        """Refuse a series of other steps, unless the fitted cycle is theirs too."""
        stamps = when.stamps
        if not (self._cycles and stamps and time.stamps and stamps.is_date == time.stamps.is_date):
            return
        # Harmonics hold at any finer step, and for means over a small part of their cycle.
        is_long = stamps.usual_step >= (SHORTEST_DAY if self.daily.names else SHORTEST_MONTH)
        matters = bool(self.cycle.months) if has_shorter_step(stamps, time.stamps) else is_long
        if matters and is_regular(stamps):
            cure = (
                " Or take model.anomalies at those steps, average or select them, and pass "
                "anomalies=True to transform."
            )
            require_same_step(stamps, time.stamps, "data", cure)

    def _joined(self, time: TimeAxis, when: When, series: Array) -> Array:
        parts = [self._clock(time, when)[:, None]] * self.trend if self.trend else []
        parts += [each.at(self._stamps(time, when).dated_for_cycles) for each in self._cycles]
        parts = [np.broadcast_to(each, (len(series), *each.shape)) for each in parts]
        return np.concatenate([*parts, series], axis=-1)

    def _stamps(self, time: TimeAxis, when: When) -> Stamps:
        if when.stamps is not None and time.stamps is not None:
            stamps = as_fitted(when.stamps, time.stamps, "the data")
            if self.cycle.months > 1 and stamps.is_date and stamps is not time.stamps:
                _require_fitted_seasons(stamps, time.stamps, self.cycle.months)
            return stamps
        raise ValueError(
            "The model removed a trend or a cycle, so it must know when these steps are. Give "
            f"them, and the fitted data, a {time.dim!r} coordinate; for a forecast, pass times=."
        )

    def _clock(self, time: TimeAxis, when: When) -> Array:
        if time.stamps is None and (_is_whole_fit(time, when) or when.before == time.shape[-1]):
            return when.before + np.arange(float(when.size))
        return self._stamps(time, when).clock()

    def _series(self, time: TimeAxis, when: When, regressors: Any) -> Array:
        series, dim = ({}, time.dim) if regressors is None else _as_series(regressors, time)
        if len(series) == len(self.regressors) == 1 and _UNNAMED in (*series, *self.regressors):
            series = dict(zip(self.regressors, series.values(), strict=True))
        columns = []
        first = len(self.names) - len(self.regressors)
        for i, name in enumerate(self.regressors):
            if first + i in when.assumed:
                columns.append(np.full((1, when.size), when.assumed[first + i]))
                continue
            if regressors is not None and name not in series:
                raise ValueError(
                    f"regressors lacks {name!r}; it has {list(series)}. Add or rename it."
                )
            values = np.full((1, when.size), np.nan)
            if regressors is not None:
                values = _given(align(time, series[name], [dim], regressors, dim), name, when)
            if np.isnan(values).any():
                values = np.where(np.isnan(values), self._remembered(i, time, when), values)
            _require_values(values, name, when)
            columns.append(values)
        return (
            np.stack(np.broadcast_arrays(*columns), -1) if columns else np.empty((1, when.size, 0))
        )

    def _remembered(self, i: int, time: TimeAxis, when: When) -> Array:
        values = self.values[..., i]
        members = when_of(time).members
        if len(values) > 1 and members is not None and when.members is not None:
            found = members.get_indexer(when.members)
            values = np.where(found[:, None] < 0, np.nan, values[found])
        if time.stamps is None or when.stamps is None:
            return values if _is_whole_fit(time, when) else np.full((1, when.size), np.nan)
        what = f"the regressor {self.regressors[i]!r}"
        return _picked(values, places_of(when, time.stamps, time.shape[-1], time, what))


def _require_fitted_seasons(stamps: Stamps, fitted: Stamps, months: int) -> None:
    if len(stamps) and (months_from_first(stamps, fitted) % months).all():
        raise ValueError(
            f"The steps of data are stamped in other months than the fitted ones, which are "
            f"{months} months long, so the model's cycle is not theirs. If they are the same "
            "seasons, stamp them as the fitted data was."
        )


def _is_whole_fit(time: TimeAxis, when: When) -> bool:
    """Steps without stamps are matched by position, as xarray matches them."""
    return when.size == time.shape[-1] and not when.before


def _require_values(values: Array, name: Any, when: When) -> None:
    if not len(lacking := np.flatnonzero(~np.isfinite(values).all(0))):
        return
    where = lacking if when.stamps is None else when.stamps.as_labels(when.stamps.values[lacking])
    shown = first_few([label_text(each) for each in where[:4]], 3)
    raise ValueError(
        f"The regressor {name!r} has no value at {len(lacking)} of the {when.size} time steps: "
        f"{shown}. Pass regressors= with a value at each, on the "
        "same stamps, or leave those steps out."
    )


def _flag_or_count(name: str, value: Any) -> bool | int:
    return bool(value) if isinstance(value, bool | np.bool_) else integer(name, value, 0)


def parse_baseline(
    time: TimeAxis, *, trend: Any, seasonal: Any, diurnal: Any, regressors: Any
) -> Baseline | None:
    """The baseline that these options ask for; None if only the mean is removed."""
    degree = int(trend) if isinstance(trend, bool) else integer("trend", trend, 0)
    if degree > _HIGHEST_DEGREE:
        raise ValueError(
            f"trend is the degree of a polynomial, up to {_HIGHEST_DEGREE}, not {trend}."
        )
    dates = time.stamps and time.stamps.dated_for_cycles
    cycle = read_cycle(_flag_or_count("seasonal", seasonal), dates)
    daily = read_daily_cycle(_flag_or_count("diurnal", diurnal), dates)
    if cycle.months == 1 and dates is not None:
        stamped_by = time.coords.variables[time_coordinate(time.coords, time.dim)]
        warn_if_bounds_are_lost(stamped_by, dates)
    names = () if regressors is None else tuple(_as_series(regressors, time)[0])
    unknown = np.full((1, time.shape[-1], len(names)), np.nan)
    baseline = Baseline(degree, cycle, names, unknown, daily)
    if len(set(baseline.names)) < len(baseline.names):
        raise ValueError(f"Two regressors have one name, among {baseline.names}. Rename yours.")
    if not baseline.names:
        return None
    return replace(baseline, values=baseline._series(time, when_of(time), regressors))
