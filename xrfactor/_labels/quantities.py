"""pint's quantities as plain numbers with a units attribute, and whether two units differ."""

import re
import sys
from contextlib import suppress
from operator import attrgetter
from typing import Any

import dask.array as da
import xarray as xr
from dask.array.utils import meta_from_array


def _cleaned(units: str) -> str:
    """One text for "m s**-1", "m.s^-1" and "m/s"."""
    text = re.sub(r"[\s_^*]|(?<!\d)\.", "", units)
    return re.sub(r"/([^\W\d]+)(\d*)", lambda each: f"{each[1]}-{each[2] or 1}", text)


def units_differ(ours: str | None, theirs: str | None) -> bool:
    """They are compared as text. Case counts, as in mPa and MPa."""
    return ours is not None and theirs is not None and _cleaned(ours) != _cleaned(theirs)


def _plain(variable: xr.Variable, units: str | None) -> xr.Variable | None:
    """The variable with its units as an attribute; None if it holds no pint quantity."""
    if variable.dtype.kind not in "biuf":
        return None
    sample = variable[(slice(0),) * variable.ndim].data  # reads nothing from a file
    sample = meta_from_array(sample) if isinstance(sample, da.Array) else sample
    if not isinstance(sample, sys.modules["pint"].Quantity):
        return None
    data: Any = variable.data
    if isinstance(data, da.Array):
        data = type(sample)(
            data.map_blocks(attrgetter("magnitude"), meta=sample.magnitude), sample.units
        )
    text = str(data.units)
    if units is not None:
        with suppress(sys.modules["pint"].PintError, AttributeError):  # the caller will refuse
            data = data.to(units)
            text = units
    return xr.Variable(
        variable.dims,
        data.magnitude,
        variable.attrs | {"units": text},
        variable.encoding,
    )


def without_quantities(data: Any, units: dict[Any, str | None] | None = None) -> Any:
    """Converted where possible to the `units` of each variable. A DataArray takes the first."""
    if "pint" not in sys.modules or not isinstance(data, xr.DataArray | xr.Dataset):
        return data
    units = units or {}
    coords = {
        name: found
        for name, each in data.coords.variables.items()
        if (found := _plain(each, None)) is not None
    }
    data = data.drop_vars(list(coords)).assign_coords(coords) if coords else data
    if isinstance(data, xr.Dataset):
        plain = {name: _plain(each.variable, units.get(name)) for name, each in data.items()}
        return data.assign({name: each for name, each in plain.items() if each is not None})
    if (own := _plain(data.variable, next(iter(units.values()), None))) is None:
        return data
    return data.copy(deep=False, data=own.data).assign_attrs(own.attrs)
