"""The same values under every kind of label that the package must carry."""

import numpy as np
import pandas as pd
import xarray as xr


def _curvilinear(data):
    latitudes = np.add.outer(data.lat.values, np.arange(6))
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return data.assign_coords(nav_lat=(("y", "x"), latitudes, {"units": "degrees_north"}))


def _stations(data):
    data = data.stack(station=["lat", "lon"]).reset_index("station")
    return data.assign_coords(name=("station", [f"Ørsta {i}" for i in range(30)]))


def _leftovers(data):
    return data.assign_coords(
        month=data.time.dt.month,
        mode=1,
        step=np.timedelta64(6, "h").astype("m8[ns]"),
        source="reanalysis",
        issued=np.datetime64("2001-02-03T04:05:06.000000007"),
        coast=("lon", np.arange(6) > 2, {"flags": np.array([0, 1], "i1"), "note": None}),
    )


def _with_time(labels, **attrs):
    return lambda data: data.assign_coords(time=("time", labels, attrs))


_DAYS = pd.date_range("2000-01-01", periods=80)

GRIDS = {
    "plain": lambda data: data,
    "time last": lambda data: data.transpose("lat", "lon", "time"),
    "time between": lambda data: data.transpose("lon", "time", "lat"),
    "text": lambda data: data.assign_coords(lon=["1M", "3M", "6M", "9M", "12M", "2Y"]),
    "no coordinates": lambda data: data.drop_vars(["time", "lat", "lon"]),
    "float32": lambda data: data.assign_coords(lat=data.lat.astype("float32")),
    "curvilinear": _curvilinear,
    "stacked": lambda data: data.stack(cell=["lat", "lon"]),
    "stations": _stations,
    "leftovers": _leftovers,
    "length one": lambda data: data.expand_dims(level=[500], axis=1),
    "our names": lambda data: data.rename(lat="mode", lon="mode_2").assign_coords(mean=3.0),
    "intervals": lambda data: data.assign_coords(lon=pd.interval_range(0, 6)),
    "360 days": _with_time(xr.date_range("2000", periods=80, freq="MS", calendar="360_day")),
    "cftime": _with_time(xr.date_range("2000", periods=80, use_cftime=True)),
    "undecoded": _with_time(np.arange(80.0), units="days since 2000-01-01", calendar="noleap"),
    "text dates": _with_time(np.array(_DAYS.strftime("%Y-%m-%d"), "U10")),
    "date objects": _with_time(_DAYS.date),
    "time zone": lambda data: data.assign_coords(time=_DAYS.tz_localize("Europe/London")),
    "periods": lambda data: data.assign_coords(time=pd.period_range("2000", periods=80, freq="M")),
    "durations": _with_time(pd.to_timedelta(np.arange(80), "h")),
    "years": _with_time(np.arange(1900, 1980)),
}


def with_gaps(data, share, seed=0):
    return data.where(np.random.default_rng(seed).random(data.shape) > share)
