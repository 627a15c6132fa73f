"""Decode what a variable declares of its values, and refuse what they show against that."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from xrfactor._common import Array
from xrfactor._labels.grid import Field
from xrfactor._labels.quantities import without_quantities
from xrfactor._linalg.moments import Moments, row_sums_of_seen
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.source import Source
from xrfactor._warnings import DataWarning, warn

_FILL_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "nodata",
    "nodatavals",
    "NoData",
    "NoDataValue",
    "NODATA_VALUE",
    "nodata_value",
    "fill_value",
    "FillValue",
    "fmissing_value",
)
_PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned")
_NEGATIVE_FILL_VALUES = (-99999, -9999.9, -9999, -999.9, -999, -99.99)
_CAPS = (9999, 99999)  # fill values, but also the most that a visibility or a count may be
_HUGE_FILL_VALUES = (1e20, 1e30, 1e33, 1e35, 1e36, 1e37, 9.96921e36, 3.40282e38)
_INTEGER_FILL_VALUES = (
    -32768,
    -32767,
    32767,
    65535,
    -2147483648,
    -2147483647,
    2147483647,
    4294967295,
)
_VALUES = "<values>"  # no dimension of the data has this name
_N_THINNED = 2**12  # values, which show the usual ones well enough
_APART = 0.2  # of the other values' range
_STALE = 0.35  # with more of the values outside a range, it is from before some arithmetic
_LOPSIDED = 3  # a range's upper end over its lower; winds and true anomalies have even ones
_EACH_SIGN = 0.1  # of the values; a warm century's anomalies still have so many below zero


class Declared(NamedTuple):
    """What a variable's attributes and dtype make suspect."""

    extremes: tuple[float, ...] = ()  # of its integer type: fills only if they stand apart
    valid: tuple[float, float] = (-np.inf, np.inf)


def _numbers(attrs: Any, key: str) -> list[float]:
    try:
        return np.ravel(np.asarray(attrs.get(key, ()), float)).tolist()
    except (TypeError, ValueError):
        return []


def _packing(attrs: Any) -> tuple[float, float]:
    scale = _numbers(attrs, "scale_factor") or [1.0]
    offset = _numbers(attrs, "add_offset") or [0.0]
    return scale[0], offset[0]


def declared(array: xr.DataArray) -> Declared:
    attrs = array.attrs
    scale, offset = _packing(array.encoding)
    stored = np.dtype(
        array.encoding.get("dtype", array.dtype) if array.dtype.kind == "f" else array.dtype
    )
    ends = []
    if stored.kind in "iu":
        limits = np.iinfo(stored)
        ends = [limits.max, limits.max - 1]
        if stored.kind == "i":
            ends += [limits.min, limits.min + 1]
    bounds = _numbers(attrs, "valid_range")
    low, high = (
        bounds
        if len(bounds) == 2
        else (_numbers(attrs, "valid_min") or [-np.inf], _numbers(attrs, "valid_max") or [np.inf])
    )
    valid = np.array([np.min(low), np.min(high)])
    # By CF, a packed variable's range is packed too. Many files give it unpacked, as floats.
    if all(
        np.asarray(attrs[key]).dtype.kind in "iu"
        for key in ("valid_range", "valid_min", "valid_max")
        if key in attrs
    ):
        valid = np.sort(valid * scale + offset) if scale else valid
    return Declared(tuple(float(end) * scale + offset for end in ends), (valid[0], valid[1]))


def called(name: Hashable) -> str:
    return "The data" if name is None else f"The data {name!r}"


def _decoded(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    """The variable, unpacked and with its fill values masked; None if it declares neither."""
    attrs = variable.attrs
    if variable.dtype.kind not in "iuf":
        return None
    limits: Any = (np.finfo if variable.dtype.kind == "f" else np.iinfo)(variable.dtype)
    fills = {x for key in _FILL_ATTRIBUTES for x in _numbers(attrs, key)}
    fills = {x for x in fills if float(limits.min) <= x <= float(limits.max)}
    is_packed = _packing(attrs) != (1, 0)
    if not (fills or is_packed or ("_Unsigned" in attrs and variable.dtype.kind != "f")):
        return None
    if is_packed and variable.dtype.kind == "f":
        raise ValueError(
            f"{called(name)} has a scale_factor or add_offset, but holds floats, so it may or may "
            "not be packed. Decode it with xr.decode_cf, or drop those attributes."
        )
    attrs = {key: value for key, value in attrs.items() if key not in _FILL_ATTRIBUTES}
    if variable.dtype.kind == "f":
        attrs = {key: value for key, value in attrs.items() if key not in _PACKING_ATTRIBUTES}
    if fills:
        first, *others = np.array(sorted(fills)).astype(variable.dtype)
        attrs |= {"_FillValue": first} | ({"missing_value": others} if others else {})
    bare = variable.copy(deep=False).drop_encoding()
    bare.attrs = attrs
    found = xr.decode_cf(xr.Dataset({_VALUES: bare}), decode_times=False, decode_timedelta=False)
    return found.variables[_VALUES]


def decoded(data: Any, units: dict[Any, str | None] | None = None) -> Any:
    """Plain numbers, as xarray gives them by default. Quantities are converted to `units`."""
    data = without_quantities(data, units)
    if isinstance(data, xr.Dataset):
        found = {name: _decoded(name, each.variable) for name, each in data.items()}
        found = {name: each for name, each in found.items() if each is not None}
        return data.assign(found) if found else data
    if (variable := _decoded(data.name, data.variable)) is None:
        return data
    array = xr.DataArray(variable, data.coords, name=data.name)
    array.encoding = variable.encoding
    return array


def thinned(values: Array) -> Array:
    """Some of the values, spread over all their axes."""
    if values.size <= _N_THINNED:
        return np.ravel(values)
    return values.flat[np.linspace(0, values.size - 1, _N_THINNED).astype(int)]


def _is_fill(value: float, seen: Array, n_cells: int, about: Declared) -> bool:
    """`seen` holds some of the values, and `n_cells` reach this one."""

    def is_among(known: Sequence[float], size: float = value, tolerance: float = 1e-7) -> bool:
        return any(abs(size - each) <= tolerance * abs(each) for each in known)

    if is_among(_NEGATIVE_FILL_VALUES) or is_among(_HUGE_FILL_VALUES, abs(value), 1e-3):
        return True
    if not is_among([*_INTEGER_FILL_VALUES, *_CAPS, *about.extremes]):
        return False
    rest = seen[np.isfinite(seen) & (seen != value)].astype(float)
    is_apart = len(rest) > 0 and np.abs(rest - value).min() > _APART * np.ptp(rest) > 0
    # Packed data reaches the end of its range, but in one place.
    return is_apart or (value in _INTEGER_FILL_VALUES and n_cells > 1)


def _refuse_fill(name: str, value: float) -> None:
    raise ValueError(
        f"{name} contains {value:g}, which looks like an undeclared fill value. Mask it with "
        f"data.where(data != {value:.17g}). If it is a true value, change the units."
    )


def refuse_fill_values(values: Array, name: str) -> None:
    """Refuse an undeclared fill value, which shows as the least or the largest value."""
    for extreme in (np.fmin, np.fmax) if values.size else ():
        value = float(extreme.reduce(values, axis=None))
        if _is_fill(value, thinned(values), 1, Declared()):
            _refuse_fill(name, value)


def _valid_range(about: Declared, sampled: Array) -> tuple[float, float]:
    """Anomalies inherit the range of absolute values, which then limits only their size.

    They are known by having both signs, under a range that lies mostly on one side of zero.
    """
    low, high = about.valid
    size = max(abs(low), abs(high))
    is_lopsided = low > -size / _LOPSIDED
    if is_lopsided and min(np.sum(sampled < 0), np.sum(sampled > 0)) > _EACH_SIGN * len(sampled):
        return -size, size
    return low, high


def _refuse_invalid(name: str, least: float, most: float, sampled: Array, about: Declared) -> None:
    low, high = _valid_range(about, sampled)
    slack = 1e-6 * max(abs(each) for each in (low, high, 0) if np.isfinite(each))
    if low - slack <= least and most <= high + slack:
        return
    outside = sampled[(sampled < low) | (sampled > high)]
    if len(outside) <= _STALE * len(sampled) or len(np.unique(outside)) < 5:
        mask = f"data.where((data >= {low:g}) & (data <= {high:g}))".replace("inf)", "np.inf)")
        raise ValueError(
            f"{name} has values from {least:g} to {most:g}, outside its valid_range of "
            f"{about.valid[0]:g} to {about.valid[1]:g}, which xarray does not apply. Mask them "
            f"with {mask}, or drop the attribute, as you should if they are anomalies."
        )


def refuse_undecoded(field: Field, about: Declared, moments: Moments) -> None:
    """Refuse fill values and invalid ones, which show among the cells' extremes."""
    own = field.columns
    if not (valid := moments.valid[own]).any():
        return
    columns = slice(*np.searchsorted(moments.sample.cells, [own.start, own.stop]))
    sampled = moments.sample.values[:: 1 + len(moments.present) // 256, columns]
    sampled = sampled[np.isfinite(sampled)]
    lowest = moments.lowest[own][valid]
    highest = moments.highest[own][valid]
    seen = np.concatenate([lowest, highest, sampled])
    for extremes, value in ((lowest, lowest.min()), (highest, highest.max())):
        if _is_fill(value, seen, int((extremes == value).sum()), about):
            _refuse_fill(called(field.name), value)
    _refuse_invalid(called(field.name), lowest.min(), highest.max(), sampled, about)


def warn_of_disjoint_slices(field: Field, source: Source, moments: Moments) -> bool:
    """Warn of a dimension whose slices never have data at one step, as ERA5's expver."""
    counts = moments.count[field.columns].reshape(field.shape)
    for axis, dim in enumerate(field.dims):
        longest = np.moveaxis(counts, axis, 0).reshape(field.shape[axis], -1).max(1)
        if np.count_nonzero(longest) < 2 or longest.sum() > moments.present.sum():
            continue
        powers = np.zeros((source.n_cells, 3))
        powers[field.columns] = np.indices(field.shape)[axis].reshape(-1, 1) ** np.arange(3.0)
        count, total, squares = row_sums_of_seen(Adjusted(source), powers).T
        if np.allclose(count * squares, total**2, rtol=1e-14, atol=0):  # one slice in each row
            warn(
                f"No time step has data in more than one slice of {dim!r}, so they cannot be "
                "fitted as different places. If they are parts of one record, join them: "
                f"data.sum({dim!r}, min_count=1).",
                DataWarning,
            )
            return True
    return False


def refuse_disjoint_variables(fields: Sequence[Field], source: Source, moments: Moments) -> None:
    """Refuse variables that share no time step, as when xarray joined two kinds of stamp."""
    fields = [each for each in fields if moments.count[each.columns].any()]
    longest = sorted(moments.count[each.columns].max() for each in fields)
    if len(fields) < 2 or longest[0] + longest[-1] > moments.present.sum():
        return  # each variable then overlaps the longest
    is_its_cell = np.zeros((source.n_cells, len(fields)))
    for i, field in enumerate(fields):
        is_its_cell[field.columns, i] = 1
    n_values = row_sums_of_seen(Adjusted(source), is_its_cell)  # (rows, variables)
    n_groups, groups = connected_components(n_values.T @ n_values > 0)
    if n_groups > 1:
        other = fields[np.flatnonzero(groups != groups[0])[0]]
        raise ValueError(
            f"{fields[0].name!r} and {other.name!r} have no time step in common, so the fit cannot "
            "relate them. If their stamps differ, as the 1st and the 15th of a month do, give them "
            "the same stamps before you make the Dataset."
        )
