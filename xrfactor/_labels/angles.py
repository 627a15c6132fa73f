"""Find the latitude and the longitude among a grid's coordinates."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrfactor._common import Array


class Angle(NamedTuple):
    """The clues by which a coordinate is known."""

    standard_name: str
    units: tuple[str, ...]
    names: tuple[str, ...]
    rotated: tuple[str, ...]  # names and standard names, on a rotated pole


LATITUDE = Angle(
    "latitude",
    ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat", "clat", "latcell", "lat_rho", "geolat"),
    ("grid_latitude", "rlat"),
)
LONGITUDE = Angle(
    "longitude",
    ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
    (
        "lon",
        "longitude",
        "lons",
        "long",
        "nav_lon",
        "xlong",
        "tlong",
        "clon",
        "loncell",
        "lon_rho",
        "geolon",
    ),
    ("grid_longitude", "rlon"),
)
_ROUNDING = 1e-4
POLE = 90 + _ROUNDING  # the largest latitude
POLE_IN_RADIANS = np.pi / 2 + _ROUNDING


def units_of(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units", "")).strip().lower()


def _floats(variable: xr.Variable) -> Array:
    if variable.ndim == 1:  # by way of pandas, for its nullable numbers
        return variable.to_index().to_numpy(float, na_value=np.nan)
    return variable.values.astype(float)


def counts_rows(variable: xr.Variable) -> bool:
    """Whether it is 0, 1, 2, ... or 1, 2, 3, ..., and claims no units of angle."""
    if variable.ndim != 1 or variable.size < 2 or units_of(variable).startswith(("deg", "rad")):
        return False
    values = _floats(variable)
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _clues(name: Hashable, variable: xr.Variable, angle: Angle) -> tuple[bool, ...]:
    """Whether it is rotated, then the clues from the surest on."""
    standard = str(variable.attrs.get("standard_name"))
    name = str(name).lower()
    is_rotated = standard in angle.rotated or name in angle.rotated
    return (
        is_rotated,
        standard == angle.standard_name,
        units_of(variable) in angle.units,
        name in angle.names,
    )


def is_angle(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf" and any(
        any(_clues(name, variable, each)) for each in (LATITUDE, LONGITUDE)
    )


def _best(coords: xr.Dataset, angle: Angle, rotated: bool) -> Any:
    ranks = {}
    for name, variable in coords.variables.items():
        is_rotated, *clues = _clues(name, variable, angle)
        if variable.dtype.kind in "iuf" and (rotated if is_rotated else any(clues)):
            ranks[name] = variable.ndim > 0, not counts_rows(variable), is_rotated, *clues
    if not ranks:
        return None
    name = max(ranks, key=ranks.__getitem__)
    found = coords.variables[name]
    return xr.DataArray(_floats(found), dims=found.dims, name=name, attrs=found.attrs)


def find_angles(coords: xr.Dataset, rotated: bool = True) -> tuple[Any, Any]:
    """The latitude and longitude in degrees, or None.

    On a rotated pole, areas and distances follow the `rotated` coordinates.
    """
    found = [_best(coords, angle, rotated) for angle in (LATITUDE, LONGITUDE)]
    in_radians = [each is not None and units_of(each.variable).startswith("rad") for each in found]
    if all(
        each is not None and not units_of(each.variable) and each.notnull().any() for each in found
    ):
        north, east = (float(abs(each).max()) for each in found)
        # A whole globe that would otherwise be a speck in the Gulf of Guinea.
        is_globe = 1 < north <= POLE_IN_RADIANS and 0.9 * np.pi < east <= 2 * np.pi + _ROUNDING
        is_whole = all((each == each.round()).all() for each in found)
        in_radians = [is_globe and not is_whole] * 2
    latitude, longitude = (
        each.copy(data=np.rad2deg(each.values)).assign_attrs(units="degrees") if radians else each
        for each, radians in zip(found, in_radians, strict=True)
    )
    return latitude, longitude


def on_sphere(latitude: Any, longitude: Any) -> Any:
    """Unit vectors, along a new last axis."""
    north = np.deg2rad(latitude)
    east = np.deg2rad(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
