"""Which dimension is time, and which coordinate along it holds the stamps."""

import re
from collections.abc import Callable, Hashable
from typing import Any

import xarray as xr

from xrfactor._labels.time.reading import is_age, read_stamps
from xrfactor._warnings import DataWarning, warn

_SURE_NAMES = ("time", "date", "datetime", "valid_time", "time_counter")
# Words of a name, as in trade_date or ocean_time.
_LIKELY_WORDS = {
    *_SURE_NAMES,
    "times",
    "dates",
    "timestamp",
    "timestep",
    "timesteps",
    "tstep",
    "xtime",
    "asof",
}
_SHORT_NAMES = ("t", "year", "day")
_LAST_NAMES = ("years", "month", "week", "quarter", "hour", "period", "step", "yr")
_NOT_TIME = re.compile(
    r"expir|exdate|exp_?date|matur|deliver|settle|tenor|contract|lead|vintage|time_to"
)


def holds_dates(coordinate: xr.Variable) -> bool:
    """Whether a few of its labels are dates, in any form that `read_stamps` knows."""
    if coordinate.ndim != 1 or not coordinate.size:
        return False
    if coordinate.dtype.kind == "M":
        return True
    few = coordinate[:: 1 + coordinate.size // 200]
    try:
        stamps = read_stamps(few, "")
    except (ValueError, TypeError):
        return False
    first = few.to_index()[0]
    # Four digits alone may as well be a station's number.
    return stamps.is_date and not (isinstance(first, str | bytes) and len(first.strip()) < 6)


def _has_time_attributes(variable: xr.Variable) -> bool:
    attrs = {key: str(value) for key, value in variable.attrs.items()}
    named = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    return named or " since " in attrs.get("units", "")


def time_coordinate(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable | None:
    """The dimension's own coordinate or, if it lacks one or repeats, the dates along it."""
    own = obj.coords[dim].variable if dim in obj.coords else None
    if own is not None and (own.ndim != 1 or own.to_index().is_unique):
        return dim
    dated = {
        name: each.variable.to_index()
        for name, each in obj.coords.items()
        if each.dims == (dim,)
        and holds_dates(each.variable)
        and not _NOT_TIME.search(str(name).lower())
    }
    unique = [name for name, index in dated.items() if index.is_unique and not index.hasnans]
    orders = {dated[name].argsort().tobytes() for name in unique}
    if len(unique) == 1 or (own is not None and len(orders) == 1):
        return unique[0]
    return None if own is None else dim


def _words(name: Hashable) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def _narrowed(dims: list[Hashable], clues: list[Callable[[Any], Any]]) -> list[Hashable]:
    for clue in clues:
        dims = [each for each in dims if clue(each)] or dims
    return dims


def _candidates(obj: xr.DataArray | xr.Dataset, dims: list[Hashable]) -> list[Hashable]:
    """The dimensions of the first tier that has any, narrowed by attributes, names, values."""

    def own(test: Callable[[xr.Variable], Any]) -> Callable[[Hashable], bool]:
        return lambda each: each in obj.coords and test(obj.coords[each].variable)

    def named(names: tuple[str, ...]) -> Callable[[Hashable], bool]:
        return lambda each: str(each).lower() in names

    def is_typed(variable: xr.Variable) -> bool:  # short numbers may look like dates by chance
        return holds_dates(variable) and (
            variable.dtype.kind not in "iuf" or bool(variable[0] > 1e7)
        )

    def is_worded(each: Hashable) -> bool:
        return bool(_words(each) & _LIKELY_WORDS)

    sure = [own(_has_time_attributes), named(_SURE_NAMES), own(is_typed)]
    tiers = [
        sure,
        [named(_SHORT_NAMES)],
        [lambda each: each not in obj.coords and time_coordinate(obj, each) is not None],
        [
            is_worded,
            own(holds_dates),
            lambda each: each in obj.coords and is_age(each, obj.coords[each].attrs),
        ],
        [named(_LAST_NAMES)],
    ]
    for tier in tiers:
        if found := [each for each in dims if any(clue(each) for clue in tier)]:
            return _narrowed(found, [*sure[:2], is_worded, named(_SHORT_NAMES), own(holds_dates)])
    return []


def time_candidates(obj: xr.DataArray | xr.Dataset, dims: list[Hashable]) -> list[Hashable]:
    """Those of the dimensions that are likeliest to be time."""
    return _candidates(obj, [each for each in dims if not _NOT_TIME.search(str(each).lower())])


def find_time_dim(
    obj: xr.DataArray | xr.Dataset, dim: Hashable | None, member_dim: Hashable | None
) -> Hashable:
    for argument, value in (("member_dim", member_dim), ("dim", dim)):
        if value is not None and (not isinstance(value, Hashable) or value not in obj.sizes):
            raise ValueError(
                f"{argument}={value!r} is not one of the dimensions {list(obj.sizes)}."
            )
    if dim is not None:
        if dim == member_dim:
            raise ValueError(f"dim and member_dim are both {dim!r}; they must differ.")
        return dim
    dims = [each for each in obj.sizes if each != member_dim]
    unlikely = [each for each in dims if _NOT_TIME.search(str(each).lower())]
    found = time_candidates(obj, dims)
    if not found and len(found := _candidates(obj, unlikely)) == 1:
        if obj.sizes[each := found[0]] < max(obj.sizes[d] for d in dims):
            found = []
        else:
            warn(
                f"{each!r} is taken for time, as nothing else has dates. Pass dim= to say so.",
                DataWarning,
            )
    if len(found) != 1:
        raise ValueError(f"Cannot tell which of the dimensions {dims} is time. Pass it as dim=.")
    return found[0]
