"""What a variable's attributes say of its values, and what the first pass shows against that."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components

from xrfactor._common import Array
from xrfactor._labels.grid import Field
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
_SMALL_FILL_VALUES = (-99999, -9999.9, -9999, -999.9, -999, -99.99, 9999, 99999)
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
_APART = 0.2  # of the other values' range
_STALE = 0.35  # with more of the values outside a range, it is from before some arithmetic
_LOPSIDED = 3  # a range's upper end over its lower; winds and true anomalies have even ones
_EACH_SIGN = 0.1  # of the values; a warm century's anomalies still have so many below zero


class Declared(NamedTuple):
    """What a variable's attributes and dtype make suspect."""

    fills: tuple[float, ...]
    extremes: tuple[float, ...]  # of its integer type: fills only if they stand apart
    valid: tuple[float, float]
    is_unsigned: bool  # but stored signed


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
    return Declared(
        tuple(x for key in _FILL_ATTRIBUTES for x in _numbers(attrs, key)),
        tuple(float(end) * scale + offset for end in ends),
        (valid[0], valid[1]),
        str(attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i",
    )


def _called(name: Hashable) -> str:
    return "The data" if name is None else f"The data {name!r}"


def warn_if_packed(array: xr.DataArray) -> None:
    if _packing(array.attrs) != (1, 0):
        warn(
            f"{_called(array.name)} still has its scale_factor and add_offset, so its values seem "
            "to be packed. Decode it with xr.decode_cf, or drop those attributes.",
            DataWarning,
        )


def _is_fill(value: float, seen: Array, n_cells: int, about: Declared) -> bool:
    """`seen` holds some of the values, and `n_cells` reach this one."""
    if np.isclose(value, [*_SMALL_FILL_VALUES, *about.fills], rtol=1e-6, atol=0).any():
        return True
    if np.isclose(abs(value), _HUGE_FILL_VALUES, rtol=1e-3).any():
        return True
    rest = seen[seen != value]
    is_apart = len(rest) > 0 and np.abs(rest - value).min() > _APART * np.ptp(rest) > 0
    if value in _INTEGER_FILL_VALUES:  # packed data reaches the end of its range, but in one place
        return is_apart or n_cells > 1
    return is_apart and bool(np.isclose(value, about.extremes, rtol=1e-6, atol=0).any())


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


def _complaint(lowest: Array, highest: Array, sampled: Array, about: Declared) -> str | None:
    sampled = sampled[np.isfinite(sampled)]
    seen = np.concatenate([lowest, highest, sampled])
    low, high = _valid_range(about, sampled)
    for extremes, value in ((lowest, lowest.min()), (highest, highest.max())):
        if _is_fill(value, seen, int((extremes == value).sum()), about):
            return (
                f"contains {value:g}, which looks like an undecoded fill value and would swamp "
                f"the fit. If it is one, mask it: data.where(data != {value:.17g})."
            )
    if about.is_unsigned and lowest.min() < 0:
        return "is marked _Unsigned, yet has negative values. Decode it with xr.decode_cf."
    slack = 1e-6 * max(abs(each) for each in (low, high, 0) if np.isfinite(each))
    if lowest.min() < low - slack or highest.max() > high + slack:
        outside = sampled[(sampled < low) | (sampled > high)]
        if len(outside) <= _STALE * len(sampled) or len(np.unique(outside)) < 5:
            return (
                f"has values from {lowest.min():g} to {highest.max():g}, outside its valid_range "
                f"of {about.valid[0]:g} to {about.valid[1]:g}, which xarray does not apply. "
                "Mask them with "
                f"data.where((data >= {low:g}) & (data <= {high:g})), or drop the attribute, "
                "as you should if they are anomalies."
            ).replace("inf)", "np.inf)")
    return None


def warn_of_undecoded(field: Field, about: Declared, moments: Moments) -> bool:
    """Warn of fill values that were not decoded, which show among the cells' extremes."""
    own = field.columns
    valid = moments.valid[field.columns]
    if not valid.any():
        return False
    columns = slice(*np.searchsorted(moments.sample.cells, [own.start, own.stop]))
    sampled = moments.sample.values[:: 1 + len(moments.present) // 256, columns]
    if complaint := _complaint(
        moments.lowest[own][valid], moments.highest[own][valid], sampled, about
    ):
        warn(f"{_called(field.name)} {complaint}", DataWarning)
    return complaint is not None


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


def warn_of_disjoint_variables(fields: Sequence[Field], source: Source, moments: Moments) -> None:
    """Warn of variables that share no time step, as when xarray joined two kinds of stamp."""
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
        warn(
            f"{fields[0].name!r} and {other.name!r} have no time step in common, so the fit cannot "
            "relate them. If their stamps differ, as the 1st and the 15th of a month do, give them "
            "the same stamps before you make the Dataset.",
            DataWarning,
        )
