"""Coordinates as variables that netCDF and Zarr can hold, with notes that restore them exactly."""

from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from xarray import indexes

from xrfactor._storage.names import is_plain_text, plain_attrs

_NANOSECOND_YEARS = np.array(["1700", "2250"], "M8[D]")


def _kind(variable: xr.Variable) -> str:
    """How it is stored. What a file cannot hold as it is, is "objects" in the notes."""
    dtype = variable.dtype
    if (
        isinstance(dtype, np.dtype)
        and dtype.kind in "iuf"
        and dtype.itemsize <= 8
        and dtype != np.float16
    ):
        return "numbers"
    if not isinstance(dtype, np.dtype | pd.StringDtype):
        return "objects"
    values = np.asarray(variable.values).ravel()
    if dtype.kind in "Mm":
        days = values.astype(f"{dtype.kind}8[D]")
        low, high = _NANOSECOND_YEARS if dtype.kind == "M" else np.array([-50_000, 50_000], "m8[D]")
        is_near = ((days >= low) & (days <= high)).all() and np.ptp(days.astype(np.int64)) < 100_000
        return "times" if is_near else "counts"
    if all(isinstance(each, cftime.datetime) for each in values):
        is_usual = all(0 < each.year < 10_000 for each in values)
        return "cftime" if is_usual and len({each.calendar for each in values}) == 1 else "objects"
    return "text" if all(map(is_plain_text, values)) else "objects"


def _pandas_index(coords: xr.Dataset, name: Hashable) -> pd.Index | None:
    index = coords.xindexes.get(name)
    return index.to_pandas_index() if isinstance(index, indexes.PandasIndex) else None


def store(
    coords: xr.Dataset, name: Hashable, dims: list[str]
) -> tuple[xr.Variable, dict[str, Any]]:
    """The variable to write for one coordinate, and its notes."""
    variable = coords.variables[name]
    index = _pandas_index(coords, name)
    notes: dict[str, Any] = {
        "name": name,
        "dims": list(variable.dims),
        "attrs": dict(variable.attrs),
    }
    if isinstance(index, pd.MultiIndex) and name not in index.names:
        notes |= {"kind": "levels", "levels": list(index.names)}
        return xr.Variable(dims, np.arange(len(index))), notes
    kind = _kind(variable)
    notes |= {"kind": kind, "dtype": str(variable.dtype), "indexed": index is not None}
    if type(coords.xindexes.get(name)).__name__ == "NDPointIndex":
        notes["points"] = list(coords.xindexes.get_all_coords(name))
    if kind == "objects":
        is_extension = variable.ndim == 1 and (
            index is not None or not isinstance(variable.dtype, np.dtype)
        )
        labels = variable.to_index() if is_extension else np.asarray(variable.values).ravel()
        notes["values"] = list(labels) if variable.dtype == np.longdouble else labels.tolist()
        # xarray calls some of pandas' types objects.
        if index is not None and index.dtype != object:
            notes["dtype"] = str(index.dtype)
        if isinstance(dtype := labels.dtype, pd.CategoricalDtype):
            notes["categories"] = dtype.categories.tolist(), bool(dtype.ordered)
        shown = [
            ascii(each) if isinstance(each, str) and not is_plain_text(each) else str(each)
            for each in notes["values"]
        ]
        values = np.array(shown, object).reshape(variable.shape)
    else:
        stored_as = {"text": object, "counts": np.int64}.get(kind)
        values = np.asarray(variable.values)
        values = values.astype(stored_as or values.dtype.newbyteorder("="))
    attrs = plain_attrs(variable.attrs, () if kind == "numbers" else ("units", "calendar"))
    return xr.Variable(dims, values, attrs), notes


def _times(variable: xr.Variable, notes: dict[str, Any]) -> Any:
    """Files are opened undecoded, so that times which were numbers at the fit stay numbers."""
    if notes["kind"] == "cftime":
        coder = xr.coders.CFDatetimeCoder(use_cftime=True)
        return coder.decode(variable.to_base_variable()).values
    dtype = np.dtype(notes["dtype"])
    unit: Any = np.datetime_data(dtype)[0]
    decoded = xr.decode_cf(
        xr.Dataset({"stamps": variable.to_base_variable()}),
        decode_times=xr.coders.CFDatetimeCoder(time_unit=unit),
        decode_timedelta=xr.coders.CFTimedeltaCoder(time_unit=unit),
    )
    return decoded["stamps"].values.astype(dtype)


def _dtype(notes: dict[str, Any]) -> Any:
    if "categories" in notes:
        return pd.CategoricalDtype(*notes["categories"])
    if notes["dtype"].startswith("StringDType"):  # numpy 2's, which may also hold missing values
        return np.dtype(
            "T" if notes["kind"] == "text" and hasattr(np.dtypes, "StringDType") else object
        )
    return pd.api.types.pandas_dtype(notes["dtype"])


def _values(variable: xr.Variable, notes: dict[str, Any]) -> Any:
    if notes["kind"] in ("times", "cftime"):
        return _times(variable, notes)
    dtype = _dtype(notes)
    if notes["kind"] != "objects":
        return variable.values.astype(dtype if isinstance(dtype, np.dtype) else object)
    if not isinstance(dtype, np.dtype):
        return pd.Index(notes["values"], dtype=dtype)
    values = np.empty(len(notes["values"]), dtype)
    for i, value in enumerate(notes["values"]):
        values[i] = value
    return values.reshape(variable.shape)


def restore(stored: list[tuple[xr.Variable, dict[str, Any]]]) -> xr.Dataset:
    def coordinate(variable: xr.Variable, notes: dict[str, Any]) -> Any:
        values = _values(variable, notes)
        is_index = isinstance(values, pd.Index) and notes["dims"] == [notes["name"]]
        return values if is_index else (notes["dims"], values)  # alone, an index keeps its dtype

    coords = xr.Dataset(
        coords={n["name"]: coordinate(v, n) for v, n in stored if n["kind"] != "levels"}
    )
    for _, notes in stored:
        if notes["kind"] == "levels":
            levels = [coords.variables[each].to_index() for each in notes["levels"]]
            index = pd.MultiIndex.from_arrays(levels, names=notes["levels"])
            stacked = xr.Coordinates.from_pandas_multiindex(index, notes["name"])
            coords = (
                coords.set_index({notes["name"]: notes["levels"]})
                if len(levels) > 1
                else coords.drop_vars(notes["levels"]).assign_coords(stacked)
            )
    for _, notes in stored:
        if notes.get("indexed") and notes["name"] not in coords.xindexes:
            coords = coords.set_xindex([notes["name"]])
        if (
            "points" in notes
            and notes["name"] not in coords.xindexes
            and hasattr(indexes, "NDPointIndex")
        ):
            coords = coords.set_xindex(notes["points"], indexes.NDPointIndex)
        coords.variables[notes["name"]].attrs = notes["attrs"]
    return coords


def fingerprint(variable: xr.Variable, kind: str) -> bytes:
    """The same bytes for the same labels, for the file's checksum."""
    if kind in ("objects", "levels"):
        return b""  # their labels are in the notes, which have a checksum of their own
    values = np.asarray(variable.values)
    if kind == "numbers":
        return np.nan_to_num(values.astype("<f8")).tobytes()
    if kind in ("times", "counts"):
        return values.astype("<i8").tobytes()
    texts = (each.isoformat() if kind == "cftime" else each for each in values.ravel())
    return "\n".join(texts).encode()
