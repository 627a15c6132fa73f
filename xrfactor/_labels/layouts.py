"""Refuse layouts that a fit would misread."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrfactor._labels.time.leads import valid_times
from xrfactor._labels.values import called

_MEMBER_NAMES = ("number", "member", "members", "member_id", "realization", "ensemble", "ens")
_UNITS_OF_ANGLE = re.compile(r"deg(rees?)?([ _](true|t|north|from.*))?|°|rad(ians?)?")


def refuse_ragged(data: xr.DataArray | xr.Dataset) -> None:
    """CF's ragged arrays put all the stations' records end to end along one dimension."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    for name, each in variables.items():
        if {"sample_dimension", "instance_dimension"} & set(each.attrs):
            raise ValueError(
                f"The data is a ragged array, as {name!r} says, with several series along one "
                "dimension. Give each value its station as a coordinate, and use "
                'set_index(obs=["time", "station"]).unstack().'
            )


def refuse_angles(array: xr.DataArray) -> None:
    """A linear model takes 359 degrees to be far from 1."""
    said = {key: str(array.attrs.get(key, "")).lower() for key in ("standard_name", "long_name")}
    is_direction = any(re.search(r"(?<![a-z])direction(?![a-z])", each) for each in said.values())
    if is_direction and _UNITS_OF_ANGLE.fullmatch(str(array.attrs.get("units", "")).lower()):
        raise ValueError(
            f"{called(array.name)} is a direction, and angles cannot be averaged. Pass its sine "
            "and cosine, or the eastward and northward components, or leave it out."
        )


def refuse_members_as_time(coords: xr.Dataset, dim: Hashable) -> None:
    attrs = coords[dim].attrs if dim in coords.variables else {}
    if str(dim).lower() in _MEMBER_NAMES or str(attrs.get("standard_name")) == "realization":
        raise ValueError(
            f"{dim!r} holds ensemble members, which have no order, so they have no lags. Pass "
            'method="pca" for the patterns of their spread, or pass them as member_dim.'
        )


def refuse_leads_as_places(array: xr.DataArray, dim: Hashable) -> None:
    """ERA5's hourly fluxes come as two starts a day by twelve leads, which are one series."""
    valid = valid_times(array.coords.to_dataset(), dim)
    if valid is None or valid.ndim != 2 or min(valid.shape) < 2 or valid.dtype.kind != "M":
        return
    gaps = np.diff(np.sort(valid.values, axis=None))
    if gaps[0] and (gaps == gaps[0]).all():
        raise ValueError(
            f"The values along {list(valid.dims)} are one series in time, whose leads would be "
            f"taken for places. Join them with data.stack(both={list(valid.dims)})"
            '.swap_dims(both="valid_time").reset_coords(drop=True).'
        )
