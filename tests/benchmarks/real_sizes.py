"""Cloudy grids, long records and the calls after the fit, on the spectrum of `realistic.py`.

    python tests/benchmarks/real_sizes.py [cloudy] [maps] [year] [long] [pca] [after] CLOUDS.nc

CLOUDS.nc has maps with real clouds, (days, y, x), whose shapes are laid over the simulated data.
Each figure is of one run, in a process of its own. Memory is that process's peak.
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from peers import (
    ADVISED,
    error,
    in_own_process,
    on_latitudes,
    peak_memory,
    with_sklearn,
)
from tables import header, row

sys.path.insert(0, str(Path(__file__).parents[1]))
from realistic import realistic

GRIDS = {5_000: (50, 100), 8_000: (80, 100), 80_000: (200, 400), 1_000_000: (1000, 1000)}


def timed(work, *arguments, **options):
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def cloud_masks(path, shape):
    """Without end: the clouds of a random day in a random quarter of their frame, stretched."""
    cloudy = next(each for each in xr.load_dataset(path).values() if each.ndim == 3).values
    at_sea = np.isfinite(cloudy).any(0)
    # Land takes the gaps that lie half a frame away.
    days = np.where(at_sea, np.isnan(cloudy), np.isnan(np.roll(cloudy, len(at_sea) // 2, 1)))
    rng = np.random.default_rng(0)
    height, width = np.array(at_sea.shape) // 2
    while True:
        rows = rng.integers(height) + np.linspace(0, height - 1, shape[0]).astype(int)
        columns = rng.integers(width) + np.linspace(0, width - 1, shape[1]).astype(int)
        if at_sea[np.ix_(rows, columns)].mean() > 0.6:
            mask = days[rng.integers(len(days))][np.ix_(rows, columns)]
            yield mask[:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]


def under_clouds(path, n_cells):
    data = realistic(365, GRIDS[n_cells])
    for values, mask in zip(data.values, cloud_masks(path, GRIDS[n_cells]), strict=False):
        values[mask] = np.nan
    return data


def cloudy_fit(path, n_cells, noise):
    data = under_clouds(path, n_cells)
    seconds, model = timed(data.factor.fit, 10, progress=False, **noise)
    return seconds, peak_memory(), model.noise, float(data.isnull().mean())


def cloudy(path):
    header("365 steps", "hidden", "noise", "seconds", "over the default's", "peak GiB")
    for n_cells in (5_000, 80_000):
        options = [{}, {"noise": "auto"}]
        runs = [in_own_process(cloudy_fit, path, n_cells, each) for each in options]
        for option, (seconds, peak, noise, hidden) in zip(options, runs, strict=True):
            name = f"{option.get('noise', 'default')}: {noise}"
            figures = f"{seconds:.3g}", f"{seconds / runs[0][0]:.1f}", f"{peak:.2f}"
            row(f"{n_cells:,} cells", f"{hidden:.0%}", name, *figures)


def one_map(path, n_cells):
    """Under the first cloud that hides 78% to 82%. The largest grid is fitted to 60 steps."""
    data = realistic(365 if n_cells < 10**6 else 60, GRIDS[n_cells])
    model = data.factor.fit(10, noise="local", progress=False)
    mask = next(each for each in cloud_masks(path, GRIDS[n_cells]) if abs(each.mean() - 0.8) < 0.02)
    given = data[-1:].where(~mask)
    model.fill(data[-1:])  # which builds what all the maps share
    of_error = timed(model.fill_error, given)[0] if n_cells < 10**6 else np.nan
    return min(timed(model.fill, given)[0] for _ in range(2)), of_error, peak_memory()


def maps(path):
    header("one map, 80% hidden", "fill: seconds", "fill_error", "peak GiB, with the fit")
    for n_cells in (8_000, 80_000, 1_000_000):
        row(f"{n_cells:,} cells", *(f"{x:.3g}" for x in in_own_process(one_map, path, n_cells)))


def filled_year(path):
    model = under_clouds(path, 80_000).factor.fit(10, noise="local", progress=False)
    return *(timed(model.fill, across_time=each)[0] for each in (False, True)), peak_memory()


def year(path):
    header("365 x 80,000", "fill: seconds", "across time", "peak GiB")
    row("", *(f"{x:.3g}" for x in in_own_process(filled_year, path)))


def record(name):
    """The data, and the options that are advised for it."""
    if name == "2,000 x 64,800":
        return on_latitudes(realistic(2000, (180, 360))), ADVISED
    if name == "30,000 hours x 7,000":
        data = on_latitudes(realistic(30_000, (70, 100)))
        hours = pd.date_range("2000-01-01", periods=30_000, freq="h")
        return data.assign_coords(time=hours), ADVISED | {"diurnal": True}
    data = on_latitudes(realistic(40_000, (72, 96))).drop_vars("time")
    data = data.coarsen(time=1000).construct(time=("member", "time"))
    months = pd.date_range("1900-01-01", periods=1000, freq="MS")
    return data.assign_coords(time=months, member=range(40)), ADVISED | {"member_dim": "member"}


RECORDS = ("2,000 x 64,800", "30,000 hours x 7,000", "40 members x 1,000 months x 6,912")


def advised_beside_xeofs(name):
    """In turns, so that both meet the same load on the machine."""
    import xeofs

    data, options = record(name)
    samples = [dim for dim in ("member", "time") if dim in data.dims]
    ratios = []
    for _ in range(3):
        ours, model = timed(data.factor.fit, 10, progress=False, **options)
        theirs, _ = timed(xeofs.single.EOF(n_modes=10, use_coslat=True).fit, data, samples)
        ratios.append(f"{theirs / ours:.1f}")
    return f"{ours:.3g}", model.n_passes, f"{theirs:.3g}", ", ".join(ratios)


def long(_):
    header("advised options", "seconds", "passes", "xeofs: seconds", "xeofs / ours, three runs")
    for name in RECORDS:
        row(name, *in_own_process(advised_beside_xeofs, name))


def pca_beside_sklearn(name):
    """The best of two runs each. The error is of their unit loadings, against ours."""
    data, options = record(name)
    own = {"method": "pca", "member_dim": options.get("member_dim"), "progress": False}
    matrix = data.values.reshape(-1, data.sizes["lat"] * data.sizes["lon"])
    found = []
    for n_modes in (10, 50):
        runs = [
            (timed(data.factor.fit, n_modes, **own), timed(with_sklearn, matrix, n_modes))
            for _ in range(2)
        ]
        ours, theirs = (min(seconds for seconds, _ in each) for each in zip(*runs, strict=True))
        (_, model), (_, (components, _)) = runs[0]
        found.append(
            (
                n_modes,
                f"{ours:.3g}",
                model.n_passes,
                f"{theirs / ours:.2f}",
                error(components, model.loadings.values.reshape(n_modes, -1)),
            )
        )
    return found


def pca(_):
    header('method="pca"', "modes", "seconds", "passes", "scikit-learn / ours", "its error")
    for name in RECORDS:
        for figures in in_own_process(pca_beside_sklearn, name):
            row(name, *figures)


def after(_):
    data, options = record(RECORDS[0])
    of_fit, model = timed(data.factor.fit, 10, progress=False, **options)
    header(RECORDS[0], "time over the fit's", "memory beyond the result, over the data's")
    for name in ("transform", "mahalanobis", "anomalies", "residuals"):
        seconds = timed(getattr(model, name), data)[0]
        tracemalloc.start()
        n_bytes = getattr(model, name)(data).nbytes
        extra = tracemalloc.get_traced_memory()[1] - n_bytes
        tracemalloc.stop()
        row(name, f"{seconds / of_fit:.2f}", f"{extra / data.nbytes:.2f}")
    calls = {
        "rotate(scaled=True)": lambda: model.rotate(scaled=True),
        "simulate(12, 100)": lambda: model.simulate(12, 100).values,
        "bootstrap(200)": lambda: model.bootstrap(200),
    }
    for name, call in calls.items():
        row(name, f"{timed(call)[0] / of_fit:.2f}", "")


warnings.simplefilter("ignore")

if __name__ == "__main__":
    parts = {each.__name__: each for each in (cloudy, maps, year, long, pca, after)}
    files = [each for each in sys.argv[1:] if each not in parts]
    for name in [each for each in sys.argv[1:] if each in parts] or parts:
        if name in ("cloudy", "maps", "year") and not files:
            sys.exit(f"{name} needs a file with clouds.")
        parts[name](files[0] if files else None)
