"""The speed of `backtest` against a loop of fits, and its skill on volatility cubes of your own.

    python tests/benchmarks/backtests.py [cube.nc ...]

Each cube holds one variable with a `time` dimension, and is differenced. Settings are chosen by
their RMSE on the first half of the forecasts, and scored on the second half.
"""

import itertools
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from xrfactor import simulate

WINDOW = 100


def loop_of_fits(data, methods):
    def error(method, end):
        model = data[end - WINDOW : end].factor.fit(1, method=method)
        return np.sqrt(np.mean((model.forecast().values - data.values[end]) ** 2))

    return np.array(
        [[error(method, end) for end in range(WINDOW, len(data))] for method in methods]
    )


def speed():
    data, methods = (
        simulate.factor_model(249, {"maturity": 10, "delta": 13}).data,
        ["autocov", "pca"],
    )
    runs = [
        lambda: data.factor.backtest(WINDOW).rmse.values[:2],
        lambda: loop_of_fits(data, methods),
    ]
    ours, loop = (min(timeit.repeat(run, number=1, repeat=5)) for run in runs)
    difference = np.abs(runs[0]() - runs[1]()).max()
    print(
        f"249 x 130: backtest {ours:.2f} s, loop {loop:.2f} s, ratio {loop / ours:.1f}; "
        f"RMSEs differ by {difference:.0e}"
    )


def candidates(changes):
    """Each setting's RMSE by day: forecasts with more factors, a VAR, and shrinkage to zero."""
    rmse = {}
    for r, method in itertools.product((1, 2, 3, 5), ("autocov", "pca")):
        windows = (changes[end - WINDOW : end] for end in range(WINDOW, len(changes)))
        models = [
            each.factor.fit(r, method=method, noise="pooled", pairing="position")
            for each in windows
        ]
        for dynamics, order in itertools.product(("ar", "var"), (1, "bic")):
            forecasts = np.array(
                [m.forecast(dynamics=dynamics, order=order).values[0] for m in models]
            )
            for shrinkage in (1, 0.5, 0.25):
                errors = shrinkage * forecasts - changes.values[WINDOW:]
                name = f"{method}, {r} factors, {dynamics}({order}), x {shrinkage}"
                rmse[name] = np.sqrt((errors**2).reshape(len(errors), -1).mean(1))
    return rmse


def skill(path):
    changes = xr.load_dataarray(path).transpose("time", ...).diff("time")
    total = changes.factor.backtest(WINDOW, dynamics="ar").rmse.sum("time").values
    rmse = candidates(changes)
    zero = np.sqrt((changes[WINDOW:] ** 2).mean(changes.dims[1:]).values)
    half = len(zero) // 2
    best = min(rmse, key=lambda name: rmse[name][:half].sum())
    gain = (rmse[best] - zero)[half:] / zero[half:].mean()
    ratios = " | ".join(f"{total[i] / total[2]:.3f}" for i in (0, 1, 3))
    print(
        f"| {Path(path).stem} | {ratios} | {best} | "
        f"{1 + gain.mean():.3f} ± {gain.std() / len(gain) ** 0.5:.3f} |",
        flush=True,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*explosive")
    speed()
    if sys.argv[1:]:
        print(
            "\n| cube | autocov | pca | zero | best on the first half | second half / zero |\n"
            + "| --- " * 6
            + "|"
        )
    for each in sys.argv[1:]:
        skill(each)
