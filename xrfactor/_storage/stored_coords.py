"""Coordinates as variables that netCDF and Zarr can hold, with notes that restore them exactly."""

from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

# Attributes that a reader would act on. The notes keep them, with all the others.
_ACTIVE = (
    "_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates", "bounds", "dtype",
    "_Unsigned", "_Encoding",
)  # fmt: skip


def _kind(variable: xr.Variable) -> str:
    dtype = variable.dtype
    if not isinstance(dtype, np.dtype):
        return "text" if isinstance(dtype, pd.StringDtype) else "objects"
    if dtype.kind in "iuf" and dtype != np.float16:
        return "numbers"
    if dtype.kind in "Mm":
        return "times"
    values = variable.values.ravel()
    if all(isinstance(each, cftime.datetime) for each in values):
        return "cftime"
    return "text" if all(isinstance(each, str) for each in values) else "objects"


def _plain_attrs(attrs: dict[Any, Any], kind: str) -> dict[str, Any]:
    hidden = _ACTIVE + ("units", "calendar") * (kind != "numbers")
    return {
        key: value
        for key, value in attrs.items()
        if isinstance(key, str)
        and key.isidentifier()
        and not key.startswith("_")
        and key not in hidden
        and isinstance(value, str | int | float | np.integer | np.floating)
        and not isinstance(value, bool)
    }


def store(
    coords: xr.Dataset, name: Hashable, dims: list[str]
) -> tuple[xr.Variable, dict[str, Any]]:
    """The variable to write for one coordinate, and its notes."""
    variable, index = coords.variables[name], coords.indexes.get(name)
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
    values = variable.values
    if kind == "objects":
        listed = variable.to_index().tolist() if variable.ndim == 1 else values.ravel().tolist()
        notes["values"] = listed
        if isinstance(index, pd.DatetimeIndex):  # older xarray calls zoned dates objects
            notes["dtype"] = str(index.dtype)
        values = np.array([str(each) for each in listed], object).reshape(variable.shape)
    elif kind == "text":
        values = values.astype(object)
    return xr.Variable(dims, values.copy(), _plain_attrs(variable.attrs, kind)), notes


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


def _values(variable: xr.Variable, notes: dict[str, Any]) -> Any:
    if notes["kind"] in ("times", "cftime"):
        return _times(variable, notes)
    dtype = pd.api.types.pandas_dtype(notes["dtype"])
    if notes["kind"] != "objects":
        return variable.values.astype(dtype if isinstance(dtype, np.dtype) else object)
    if not isinstance(dtype, np.dtype):
        return pd.Index(notes["values"], dtype=dtype)
    values = np.empty(len(notes["values"]), dtype)
    for i, value in enumerate(notes["values"]):
        values[i] = value
    return values.reshape(variable.shape)


def restore(stored: list[tuple[xr.Variable, dict[str, Any]]]) -> xr.Dataset:
    coords = xr.Dataset(
        coords={
            notes["name"]: (notes["dims"], _values(variable, notes))
            for variable, notes in stored
            if notes["kind"] != "levels"
        }
    )
    for _, notes in stored:
        if notes["kind"] == "levels":
            coords = coords.set_index({notes["name"]: notes["levels"]})
    for _, notes in stored:
        if notes.get("indexed") and notes["name"] not in coords.indexes:
            coords = coords.set_xindex(notes["name"])
        coords.variables[notes["name"]].attrs = notes["attrs"]
    return coords


def fingerprint(variable: xr.Variable) -> bytes:
    """The same bytes for the same labels, for the file's checksum."""
    kind, values = _kind(variable), variable.values
    if kind == "numbers":
        return np.nan_to_num(values.astype("<f8")).tobytes()
    if kind == "times":
        return values.astype("<i8").tobytes()
    if kind == "objects":
        return b""  # their labels are in the notes, which have a checksum of their own
    texts = (each.isoformat() if kind == "cftime" else each for each in values.ravel())
    return "\n".join(texts).encode()
