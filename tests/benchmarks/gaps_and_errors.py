"""The sections of `accuracy.py` on gaps and stated errors.

`partial_records` and `clouds` need files. They are known by a word in their names: "ersst" and
"pm10" for the first, and for the second "cloud", whose gaps are laid over each of the others.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from precision import variable
from tables import header, row

sys.path.append(str(Path(__file__).parents[1]))
import calibration

Z_90 = 1.6449
N_SEEDS = 3
MOST_CORRELATED = 1000  # cells; with more, its fills take minutes


def named_files():
    return {Path(path).stem: variable(path) for path in sys.argv[1:] if path.endswith(".nc")}


def rms(values):
    return float((values**2).mean()) ** 0.5


def coverage(misses, errors):
    return f"{float((abs(misses) < Z_90 * errors).sum() / misses.count()):.1%}"


def stated_errors():
    header("gaps", "fills", "forecasts, ar", "forecasts, field", "within 0.6 to 1.4")
    found = pd.DataFrame(
        {
            crossing: calibration.ratios(crossing, range(N_SEEDS * i, N_SEEDS * (i + 1)))
            for i, crossing in enumerate(calibration.CROSSINGS)
        }
    ).T
    for pattern, own in found.groupby(level=0, sort=False):
        spans = (f"{own[each].min():.2f} to {own[each].max():.2f}" for each in own)
        row(pattern, *spans, f"{((own > 0.6) & (own < 1.4)).all(axis=1).sum()} of {len(own)}")


def hidden_parts():
    for name, data in named_files().items():
        if "ersst" in name:
            winter = (data.lat > 50) & data.time.dt.month.isin([12, 1, 2])
            yield name, data, winter, {"n_factors": 10, "weights": "coslat"}, {"seasonal": True}
        if "pm10" in name:
            is_late = xr.zeros_like(data[0], bool).drop_vars("time")
            is_late[np.argsort(-data.count("time").values)[:30:3]] = True
            early = is_late & (data.time < data.time[-730])
            yield name, data, early, {"n_factors": 5}, {"seasonal": True, "trend": 1}


def partial_records():
    header("data", "options", "miss", "stated error", "90% intervals cover")
    for name, data, hidden, always, baseline in hidden_parts():
        for options in ({}, baseline):
            model = data.where(~hidden).factor.fit(**always, **options)
            misses = (model.fill() - data).where(hidden)
            errors = model.fill_error().where(misses.notnull())
            row(
                name,
                str(options),
                f"{rms(misses):.2f}",
                f"{rms(errors):.2f}",
                coverage(misses, errors),
            )


def clouds_like(data, cloudy):
    """For each step, the clouds of a random day in a random half of their frame, stretched."""
    rng = np.random.default_rng(0)
    at_sea = cloudy.notnull().any(cloudy.dims[0]).values
    days = np.isnan(cloudy.values) & at_sea
    height, width = np.array(at_sea.shape) // 2
    maps = []
    while len(maps) < len(data):
        rows = rng.integers(height) + np.linspace(0, height - 1, data.shape[1]).astype(int)
        columns = rng.integers(width) + np.linspace(0, width - 1, data.shape[2]).astype(int)
        if at_sea[np.ix_(rows, columns)].mean() > 0.6:
            inland = ~at_sea[np.ix_(rows, columns)]
            own = days[rng.integers(len(days))][np.ix_(rows, columns)]
            maps.append(np.where(inland, own[::-1], own))
    return data.copy(data=np.array(maps))


def best_time(work, **options):
    times = []
    for _ in range(2):
        start = time.perf_counter()
        result = work(**options)
        times.append(time.perf_counter() - start)
    return min(times), result


def clouds():
    files = named_files()
    cloudy = [files.pop(name) for name in list(files) if "cloud" in name]
    header("data", "hidden", "noise", "each step", "interpolated", "across time", "cover", "time")
    for name, data in files.items():
        if data.ndim != 3 or not cloudy:
            continue
        hidden = clouds_like(data, cloudy[0]) & data.notnull()
        given = data.where(~hidden)
        is_monthly = np.ptp(data.time.dt.day.values) < 5
        is_small = data[0].size <= MOST_CORRELATED
        for noise in ("grouped", *["correlated"] * is_small, "local"):
            model = given.factor.fit(10, noise=noise, seasonal=bool(is_monthly))
            baseline = model.inverse_transform(0 * model.factors.fillna(0))
            interpolated = baseline + (given - baseline).interpolate_na("time").fillna(0)
            alone, each_step = best_time(model.fill, across_time=False)
            joint, filled = best_time(model.fill, across_time=True)
            misses = [(each - data).where(hidden) for each in (each_step, interpolated, filled)]
            row(
                name,
                f"{float(hidden.sum() / data.count()):.0%}",
                noise,
                *(f"{rms(each):.3f}" for each in misses),
                coverage(misses[-1], model.fill_error(across_time=True)),
                f"{joint / alone:.1f} times {alone:.2f} s",
            )


SECTIONS = stated_errors, partial_records, clouds
