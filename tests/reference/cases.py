"""The fits whose numbers are pinned."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from reference import inputs
from reference.inputs import grid, scattered, series, with_land

import xrfactor

N_SAMPLED = 8  # entries of each result that are stored, beside sums over all of it
ALL_DYNAMICS = ("ar", "var", "field")
fit = partial(xrfactor.fit, noise="grouped")  # unless a case names another


def outputs(model, data, dynamics=("field",), **ahead):
    """Scenarios are left out: their draws depend on signs that LAPACK is free to choose."""
    is_dataset = isinstance(data, xr.Dataset)
    found = {
        "loadings": model.loadings,
        "eigenvalues": model.eigenvalues[: max(model.n_factors, 1)],
        "shares": model.explained_variance_ratio,
        "strength": model.strength,
        "noise_variance": model.noise_variance,
        "precision": model.precision("t", "u") if is_dataset else model.precision(),
        "log_likelihood": model.log_likelihood(data),
    }
    if model.coefficients.sizes["regressor"]:
        found["coefficients"] = model.coefficients
    for kind in dynamics:
        found[f"forecast {kind}"] = model.forecast(4, dynamics=kind, **ahead) - model.mean
        found[f"forecast_error {kind}"] = model.forecast_error(4, dynamics=kind, **ahead)
    return found


def fitted(make, *args, dynamics=("field",), ahead=None, **options):
    def run():
        data = make()
        return outputs(fit(data, *args, **options), data, dynamics, **ahead or {})

    return run


def on_a_wide_grid(make, **options):
    """Where a sample of the cells stands for all. The precision would be too large."""

    def run():
        data = make()
        model = fit(data, 3, **options)
        return {
            "loadings": model.loadings,
            "log_likelihood": model.log_likelihood(data),
            "forecast": model.forecast(4, dynamics="field") - model.mean,
            "forecast_error": model.forecast_error(4, dynamics="field"),
        }

    return run


def ranked(rule, make=grid, **options):
    def run():
        model = fit(make(), rule, **options)
        return {"shares": model.explained_variance_ratio}

    return run


def filled(make, *args, **options):
    def run():
        data = make()
        model = fit(data, *args, **options)
        found = outputs(model, data, ("ar", "field"))
        found["correlations"] = model.correlations
        found["fill"] = model.fill(data, across_time=False) - model.mean
        found["fill_error"] = model.fill_error(data, across_time=False)
        return found

    return run


def across_time(noise):
    def run():
        data = many_gaps()[:40]
        model = fit(land(), 3, noise=noise)
        return {"fill": model.fill(data, across_time=True) - model.mean}

    return run


def risk_of_a_book():
    data = many_gaps().diff("time")
    model = fit(data, 3, noise="correlated")
    book = model.loadings.sum("mode")
    return dict(model.risk(book, 5).data_vars)


def rotated(**how):
    def run():
        data = with_land(grid())
        model = fit(data, 4, weights="coslat").rotate(**how)
        return outputs(model, data, ("ar",)) | {"correlations": model.correlations}

    return run


def bootstrapped(make, *args, rotation=None, **options):
    def run():
        model = fit(make(), *args, **options)
        model = model if rotation is None else model.rotate(**rotation)
        return dict(model.bootstrap(10).data_vars)

    return run


def backtested(make, *args, **options):
    def run():
        scores = make().factor.backtest(*args, noise="grouped", **options)
        return {name: scores[name] for name in ("rmse", "cell_rmse", "n_factors")}

    return run


def loaded(name, make, **ahead):
    """A file that release c09f517 saved, from a fit to `make()`. It must never be made anew."""

    def run():
        data = make()
        model = xrfactor.load(Path(__file__).parents[1] / "data" / f"model-v2-{name}.nc")
        found = outputs(model, data, ALL_DYNAMICS, **ahead)
        found["fill"] = model.fill(data, across_time=False) - model.mean
        found["fill_error"] = model.fill_error(data, across_time=False)
        return found

    return run


def newer_data():
    data = grid()
    model = fit(data[:80], 3, seasonal=True)
    return outputs(model, data, ALL_DYNAMICS) | {
        f"{method.__name__} {kind}, running sum": method(
            3, dynamics=kind, data=inputs.late_and_ragged(data), cumulative=True
        )
        for method in (model.forecast, model.forecast_error)
        for kind in ALL_DYNAMICS
    }


def whiteness():
    data = series(2100, 4)
    return {
        "short": fit(grid(), 6).residuals().factor.whiteness_test().to_dataarray(),
        "long": data.factor.whiteness_test(1, n_flips=9).to_dataarray(),
    }


def land():
    return with_land(grid())


def wide():
    return series(30, 300)


def walks():
    return series(150, 200).cumsum("time")


def slow_noise():
    return series(200, 20, noise_memory=0.98)


def bad_ticks():
    return inputs.with_bad_ticks(grid())


def many_gaps():
    return scattered(land())


def few_gaps():
    return inputs.few_gaps(land())


def ragged():
    return inputs.late_and_ragged(land())


def with_hole():
    return grid().drop_isel(time=[40, 41, 117])


def around_the_turn_of_the_month():
    data = grid(48, (2, 3))
    return data.assign_coords(time=data.time - np.arange(48) % 2 * np.timedelta64(1, "D"))


BY_MEMBER = {"regressors": xr.concat([inputs.index(), inputs.index() ** 2], "run")}
INDEX = {"regressors": inputs.index()}
ZONES = xr.DataArray(list("aabbbc"), dims="lat")
NOISES = ("pooled", "grouped", "diagonal", "correlated", "local", "auto")
BENCHMARKS = ["persistence", "zero", "climatology", "damped"]

CASES = {
    "autocov": fitted(land, 3, dynamics=ALL_DYNAMICS),
    "pca": fitted(land, 3, method="pca"),
    "refined": fitted(land, 3, method="refined"),
    "refined, few cells": fitted(partial(series, 100, 5), 4, method="refined"),
    "two stages": fitted(land, (1, 2), lags=[1, 3]),
    "iterative": fitted(land, 3, solver="iterative"),
    "per axis": fitted(grid, {"lat": 2, "lon": 3}),
    "per axis, by rule": fitted(grid, {"lat": "ratio", "lon": "ratio"}, method="pca"),
    **{f"rank {rule}": ranked(rule) for rule in ("ratio", "ic_p1", "ic_p2", "ic_p3", "test", 0.9)},
    "rank at its bound": ranked("ic_p3", inputs.air),
    "rank in two stages": ranked(("ratio", "ic_p2")),
    **{f"noise {noise}": fitted(land, 3, noise=noise, dynamics=()) for noise in (*NOISES, 3)},
    "noise labelled": fitted(land, 3, noise=ZONES, dynamics=()),
    "noise grouped, many cells": fitted(partial(series, 400, 600), 3, dynamics=()),
    "noise local, no coordinates": fitted(wide, 3, noise="local", dynamics=()),
    "noise auto, short": fitted(partial(series, 11, 30), 1, noise="auto", lags=1),
    **{
        f"noise {noise}, baseline": fitted(land, 3, noise=noise, trend=1, seasonal=2, dynamics=())
        for noise in ("correlated", "local", "auto")
    },
    "dynamics by aic": fitted(grid, 3, dynamics=ALL_DYNAMICS, ahead={"order": "aic"}),
    "dynamics by hqic": fitted(grid, 3, dynamics=ALL_DYNAMICS, ahead={"order": "hqic"}),
    "dynamics of order 3": fitted(grid, 3, dynamics=ALL_DYNAMICS, ahead={"order": 3}),
    "dynamics of a short record": fitted(wide, 4, dynamics=ALL_DYNAMICS),
    "dynamics of walks": fitted(walks, 3),
    "dynamics of slow noise": fitted(slow_noise, 3),
    "dynamics from newer data": newer_data,
    "trend": fitted(land, 3, trend=2, dynamics=ALL_DYNAMICS),
    "seasonal means": fitted(land, 3, seasonal=True),
    "harmonics": fitted(partial(grid, freq="7D"), 3, seasonal=True),
    "regressors": fitted(land, 3, trend=1, ahead=INDEX, **INDEX),
    "coslat": fitted(land, 3, weights="coslat"),
    "standardize": fitted(land, 3, standardize=True),
    "halflife": fitted(land, 3, halflife=30, dynamics=ALL_DYNAMICS),
    "halflife, correlated": fitted(land, 3, halflife=30, noise="correlated"),
    "robust": fitted(bad_ticks, 3, robust=True, trend=1),
    "members": fitted(lambda: inputs.members(land()), 3, member_dim="run", dynamics=ALL_DYNAMICS),
    "dataset": fitted(lambda: inputs.two_variables(grid()), 3, standardize=True, noise="local"),
    "holes": fitted(with_hole, 3, dynamics=ALL_DYNAMICS),
    "holes bridged": fitted(with_hole, 3, pairing="calendar"),
    **{f"gaps, {noise}": filled(many_gaps, 3, noise=noise) for noise in NOISES[1:]},
    "gaps in a few cells": filled(few_gaps, 3),
    "gaps in a few cells, gram": filled(few_gaps, 3, solver="gram"),
    "gaps at the ends": filled(ragged, 3, noise="diagonal"),
    "gaps with a baseline": filled(ragged, 3, trend=1, seasonal=True),
    "gaps with weights": filled(ragged, 3, halflife=20, robust=True),
    "gaps with many factors": filled(many_gaps, 14, method="pca"),
    "gaps with a share": ranked(0.8, many_gaps, method="pca"),
    "gaps in a dataset": filled(lambda: inputs.two_variables(many_gaps()), 3, standardize=True),
    "gaps dropped": filled(few_gaps, 3, missing="drop", noise="auto"),
    "gaps on a wide grid": on_a_wide_grid(lambda: inputs.scattered(grid(40, (95, 95)))),
    "local noise on a wide grid": on_a_wide_grid(lambda: grid(60, (47, 47)), noise="local"),
    **{f"across time, {noise}": across_time(noise) for noise in ("grouped", "local")},
    "risk": risk_of_a_book,
    "an open cycle": fitted(lambda: grid(70, freq="W"), 3, seasonal=2, halflife=4),
    "varimax": rotated(),
    "scaled varimax": rotated(scaled=True),
    "promax": rotated(scaled=True, power=3),
    "bootstrap": bootstrapped(land, 2),
    "bootstrap of walks": bootstrapped(walks, 2, method="pca"),
    "bootstrap, refined": bootstrapped(few_gaps, 2, method="refined", trend=1, halflife=60),
    "bootstrap, rotated": bootstrapped(grid, {"lat": 2, "lon": 1}, rotation={"scaled": True}),
    "backtest": backtested(land, 115, 2, horizon=[1, 3], methods=["autocov", "pca", *BENCHMARKS]),
    "backtest with options": backtested(
        ragged, 117, 2, methods=["pca", *BENCHMARKS], dynamics="field", trend=1, halflife=50
    ),
    "whiteness": whiteness,
    "file of members": loaded("members", lambda: inputs.members(ragged()[..., :3]), **BY_MEMBER),
    "file of a dataset": loaded("dataset", lambda: inputs.two_variables(few_gaps()[:60, :, :4])),
    "file of labelled noise": loaded("labelled", around_the_turn_of_the_month),
    "ostia": fitted(inputs.ostia, 3, seasonal=True, weights="coslat", noise="correlated"),
    "ostia with its cycle": fitted(inputs.ostia, 6),
    "air": fitted(inputs.air, 5, noise="correlated", dynamics=ALL_DYNAMICS),
}


def flat_values(result):
    parts = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    return np.concatenate([np.ravel(each.values) for each in parts]).astype(float)


def summary(result):
    """A few numbers that move if any entry does, all of the size of a typical entry."""
    values = flat_values(result)
    size = len(values)
    values = values[np.isfinite(values)]
    places = np.unique(np.linspace(0, len(values) - 1, N_SAMPLED).astype(int))
    ripple = np.cos(np.arange(len(values)))
    sums = [np.sqrt(np.mean(values**2)), values @ ripple / np.sqrt(len(values))]
    # The median follows the many small entries of a result that a few large ones dominate.
    sums.append(np.median(np.abs(values)))
    return [size, len(values), *map(float, sums), *values[places].tolist()]


def results_of(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # other tests check the warnings
        return CASES[case]()
