"""The sections of `accuracy.py` on the noise models and on gaps.

They use the fields of iris-sample-data, and the files named on the command line. Of a file they
take `atm` or the first variable. Volatilities are differenced, and monthly data becomes anomalies.
"""

import sys
import time
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from peers import in_own_process, peak_memory
from sklearn.covariance import LedoitWolf
from tables import header, row

from xrfactor import simulate

sys.path.insert(0, str(Path(__file__).parents[1]))
from realistic import realistic

NOISE = ("grouped", "correlated", "local", "auto")


def variable(path):
    dataset = xr.load_dataset(path)
    names = [name for name in dataset.data_vars if not name.endswith("_bnds")]
    return dataset["atm" if "atm" in dataset else names[0]]


def anomalies(data):
    return (data.groupby("time.month") - data.groupby("time.month").mean()).drop_vars("month")


def detrended(data):
    powers = np.vander(np.linspace(-1, 1, len(data)), 5)
    return data - np.tensordot(powers @ np.linalg.pinv(powers), data.values.astype(float), 1)


def files(volatilities):
    for path in (each for each in sys.argv[1:] if each.endswith(".nc")):
        data = variable(path)
        if volatilities and data.name in ("iv", "atm"):
            yield Path(path).stem, data.dropna("time", how="all").diff("time")
        elif not volatilities and data.name not in ("iv", "atm"):
            yield Path(path).stem, anomalies(data) if data.time.dtype.kind in "MO" else data


def fields():
    sst = variable(f"{iris_sample_data.path}/ostia_monthly.nc")
    yield "OSTIA anomalies", anomalies(sst)
    yield "OSTIA differences", sst.diff("time")
    air = variable(f"{iris_sample_data.path}/A1B_north_america.nc")
    yield "A1B less a quartic trend", detrended(air)
    yield "A1B with its trend", air
    yield "E1 differences", variable(f"{iris_sample_data.path}/E1_north_america.nc").diff("time")
    yield from files(volatilities=False)


def matrix(data):
    y = data.values.reshape(len(data), -1).astype(float)
    return y[:, np.isfinite(y).all(0)]


def likelihood():
    header("data", *NOISE, "chosen", "its Mahalanobis distance a cell")
    simulated = {
        "simulated, 3 factors": simulate.factor_model(300, {"y": 20, "x": 30}).data,
        "simulated, realistic": realistic(300, (30, 120)),
    }
    for name, data in [*fields(), *files(volatilities=True), *simulated.items()]:
        y, split = matrix(data), int(0.7 * len(data))
        peer = LedoitWolf().fit(y[:split]).score(y[split:])
        models = [data[:split].factor.fit(noise=noise) for noise in NOISE]
        gains = [(float(m.log_likelihood(data[split:]).mean()) - peer) / y.shape[1] for m in models]
        distance = float(models[-1].mahalanobis(data[split:]).mean()) / y.shape[1]
        row(name, *(f"{each:+.2f}" for each in gains), models[-1].noise, f"{distance:.2f}")


def hedge_errors(precision, later):
    """Each cell hedged with all the others: the predicted and the realised squared errors."""
    hedges = precision / np.diag(precision)
    return 1 / np.diag(precision), ((later @ hedges) ** 2).mean(0)


def hedges():
    header("changes", "direction", "error over Ledoit-Wolf's", "predicted over realised")
    for name, data in files(volatilities=True):
        for direction, y in (("forwards", matrix(data)), ("reversed", matrix(data)[::-1])):
            sums = []
            for end in range(len(y) // 2, len(y) - 9, 10):
                past, later = y[:end], y[end : end + 10] - y[:end].mean(0)
                ours = xr.DataArray(past, dims=("time", "cell")).factor.fit(1, noise="correlated")
                both = ours.precision().values, LedoitWolf().fit(past).precision_
                sums.append([hedge_errors(each, later) for each in both])
            (predicted, realised), (_, peer) = np.sqrt(np.mean(sums, 0))
            ratios = np.median([realised / peer, predicted / realised], axis=1)
            row(name, direction, *(f"{each:.2f}" for each in ratios))


def by_eofs(model, given):
    """Each step's least-squares fit on the cells that it has."""
    maps = np.nan_to_num(model.loadings.values.reshape(model.n_factors, -1).T)
    rows = (given - model.mean).values.reshape(len(given), -1)
    fitted = [maps @ np.linalg.lstsq(maps[y == y], y[y == y], rcond=None)[0] for y in rows]
    return given.copy(data=np.reshape(fitted, given.shape)) + model.mean


def filling():
    header("data", "10 EOFs", *NOISE, "90% intervals of auto cover")
    for name, data in fields():
        split = int(0.7 * len(data))
        truth = data[split:][:100]
        hidden = truth.copy(data=np.random.default_rng(0).random(truth.shape) < 0.3)
        given, mean = truth.where(~hidden), data[:split].mean("time")
        models = [data[:split].factor.fit(noise=noise) for noise in NOISE]
        fills = [by_eofs(data[:split].factor.fit(10, method="pca"), given)]
        fills += [model.fill(given, across_time=False) for model in models]
        errors = [float(((each - truth) ** 2).where(hidden).mean()) for each in (mean, *fills)]
        inside = abs(fills[-1] - truth) < 1.6449 * models[-1].fill_error(given, across_time=False)
        covered = float(inside.where(hidden & truth.notnull()).mean())
        row(name, *(f"{(each / errors[0]) ** 0.5:.2f}" for each in errors[1:]), f"{covered:.0%}")


def seconds(work, *arguments, **options):
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def costs():
    header("steps x cells", "case", "seconds", "over the default fit")
    data = realistic(500, (180, 360))
    one, fifth = data.copy(), data.where(np.random.default_rng(0).random(data.shape) > 0.2)
    one[7, 3, 3] = np.nan
    cases = {"complete": data, "one value missing": one, "20% missing": fifth}
    times = [[seconds(each.factor.fit, 10)[0] for each in cases.values()] for _ in range(5)]
    for name, best in zip(cases, np.min(times, 0), strict=True):
        row("500 x 64,800", name, f"{best:.2f}", f"{best / np.min(times, 0)[0]:.1f}")
    months = {"time": xr.date_range("1980", periods=500, freq="MS")}
    fits = [each.assign_coords(months).factor.fit for each in (data, fifth)]
    times = [[seconds(fit, 10, seasonal=True, trend=1)[0] for fit in fits] for _ in range(3)]
    complete, gappy = np.min(times, 0)
    row("500 x 64,800", "20% missing, both with a cycle", f"{gappy:.2f}", f"{gappy / complete:.1f}")
    data = realistic(2000, (180, 360))
    data = data.assign_coords(lat=data.lat - 89.5)
    holed = data[0].where(np.random.default_rng(0).random(data[0].shape) > 0.3)
    default = min(seconds(data.factor.fit)[0] for _ in range(3))
    model = data.factor.fit(noise="local")
    cases = {
        "default": default,
        "correlated": seconds(data.factor.fit, noise="correlated")[0],
        "one map of the local precision": seconds(lambda: model.precision()[90, 7].values)[0],
        "filling 30% of a map": seconds(model.fill, holed)[0],
    }
    for name, best in cases.items():
        row("2,000 x 64,800", name, f"{best:.2f}", f"{best / default:.1f}")


def _local_fit(shape):
    grid = {"lat": np.linspace(-89, 89, shape[0]), "lon": np.arange(shape[1]) * 360 / shape[1]}
    data = simulate.factor_model(400, grid, dtype="float32", chunks={"time": 25}).data
    fitting, model = seconds(data.factor.fit, 3, noise="local")
    return fitting, peak_memory(), seconds(lambda: model.precision()[50, 7].values)[0]


def growth():
    header("lazy, 400 steps", "seconds of the local fit", "peak GiB", "seconds for one map")
    for shape in ((180, 360), (570, 1137)):
        row(f"{np.prod(shape):,} cells", *(f"{x:.3g}" for x in in_own_process(_local_fit, shape)))


SECTIONS = likelihood, hedges, filling, costs, growth
