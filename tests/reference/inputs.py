"""The data behind the pinned numbers: simulated, or real from iris-sample-data.

numpy promises that the stream of `RandomState` never changes, and nothing here calls xrfactor, so
these inputs are the same for every release.
"""

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr


def simulated(n_steps, n_cells, seed=0, noise_memory=0.5):
    """(steps, cells): three strong AR factors, 30 weak smooth ones, and unequal AR(1) noise."""
    rng = np.random.RandomState(seed)
    slopes = np.r_[0.85, 0.6, -0.5, [0.3] * 30, rng.uniform(0, noise_memory, n_cells)]
    series = rng.standard_normal((n_steps, len(slopes)))
    for t in range(2, n_steps):
        series[t] += slopes * series[t - 1]
        series[t, 1] -= 0.5 * series[t - 2, 1]
    place = np.linspace(0, 1, n_cells)
    waves = np.arange(1, 31)[:, None]
    strong = rng.standard_normal((3, n_cells))
    weak = np.cos(np.pi * waves * place) / waves**0.7
    noise = series[:, 33:] * np.exp(0.4 * rng.standard_normal(n_cells))
    return series[:, :3] @ strong + series[:, 3:33] @ weak + 0.6 * noise


def grid(n_steps=120, shape=(6, 7), freq="MS", **options):
    """A simulated field with a trend and a cycle. Its uneven axes leave no tie among neighbours."""
    rng = np.random.RandomState(1)
    time = pd.date_range("2000-01-01", periods=n_steps, freq=freq)
    years = ((time - time[0]).days.values / 365.25)[:, None]
    n_cells = shape[0] * shape[1]
    values = simulated(n_steps, n_cells, **options)
    values += 280 + 0.1 * years * rng.uniform(size=n_cells)
    values += np.cos(2 * np.pi * years) * rng.uniform(size=n_cells)
    coords = {
        "time": time,
        "lat": np.sort(rng.uniform(-60, 60, shape[0])),
        "lon": np.sort(rng.uniform(0, 100, shape[1])),
    }
    return xr.DataArray(values.reshape(n_steps, *shape), coords, name="t", attrs={"units": "K"})


def with_land(data):
    """With two masked cells, a constant one and a nearly constant one."""
    data = data.copy()
    data[:, 0, :2] = np.nan
    data[:, 1, 1] = 271.0
    data[:, 1, 2] = 271 + 1e-3 * (data[:, 1, 2] - 280)
    return data


def series(n_steps, n_cells, **options):
    """Simulated series in no order, without coordinates."""
    return xr.DataArray(simulated(n_steps, n_cells, **options), dims=("time", "cell"))


def scattered(data, share=0.2):
    return data.where(np.random.RandomState(2).uniform(size=data.shape) > share)


def few_gaps(data):
    data = data.copy()
    data[10:30, 2, 3] = np.nan
    data[50, 3, 1:3] = np.nan
    return data


def late_and_ragged(data):
    """Cells that start late or end early, a hole near the end, and partly published steps."""
    data = data.copy()
    data[:-3, 4, 0] = np.nan
    data[:80, 5] = np.nan
    data[15:, 2, 2] = np.nan
    data[-4] = np.nan
    data[-2, :, :2] = np.nan
    data[-1, 2:] = np.nan
    return data


def with_bad_ticks(data):
    data = data.copy()
    data[[30, 70, 100], 3, 3] += [150.0, -90.0, 60.0]
    return data


def members(data):
    half = len(data) // 2
    return xr.concat([data[:half], data[half:].assign_coords(time=data.time[:half])], "run")


def two_variables(data):
    wind = 100 * data[:, 3:].rename(lat="y").assign_attrs(units="m/s")
    return xr.Dataset({"t": data[:, :3], "u": wind})


def index(n_steps=132):
    """A simulated regressor for `grid`, which reaches a year beyond it."""
    time = pd.date_range("2000-01-01", periods=n_steps, freq="MS")
    return xr.DataArray(np.cos(np.arange(n_steps) ** 2.0), {"time": time}, name="index")


def ostia():
    """Real sea surface temperatures: 54 months, with land."""
    with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as file:
        return file["surface_temperature"][:, ::4, ::12].load()


def air():
    """A climate model's air temperatures: 240 years with a trend."""
    with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc") as file:
        return file["air_temperature"][:, ::5, ::6].load()
