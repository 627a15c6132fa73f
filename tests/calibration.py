"""Simulated truth under patterns of gaps, and how the misses compare with the stated errors."""

import itertools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

N_STEPS = 180
N_AHEAD = 24
SHAPE = (6, 8)
TIME = pd.date_range("2000-01", periods=N_STEPS + N_AHEAD, freq="MS")
INDEX = xr.DataArray(np.cos(np.arange(len(TIME)) ** 2.0), {"time": TIME}, name="index")
STEP = xr.DataArray(np.arange(N_STEPS), {"time": TIME[:N_STEPS]})

# Where a quarter of the cells lack their values.
PATTERNS = {
    "scattered": lambda rng: rng.random((N_STEPS, *SHAPE)) < 0.4,
    "late start": lambda rng: STEP < 130,
    "early end": lambda rng: STEP >= 60,
    "dark season": lambda rng: STEP.time.dt.month.isin([11, 12, 1, 2]),
    "14 months": lambda rng: (STEP < 100) | (STEP >= 114),
}
BASELINES = {
    "mean": {},
    "trend": {"trend": 1},
    "cycle": {"seasonal": True},
    "all": {"trend": 2, "seasonal": 2, "regressors": INDEX},
    "trend and cycle": {"trend": 1, "seasonal": True},
}
WEIGHTS = {
    "equal": {},
    "halflife": {"halflife": 40},
    "robust": {"robust": True, "standardize": True},
}
NOISES = ("grouped", "correlated", "local")
CROSSINGS = list(itertools.product(PATTERNS, BASELINES, WEIGHTS, NOISES))


def truth(rng, options, time=TIME, shape=SHAPE):
    """Three AR(1) factors in unequal noise, with each part of the baseline that `options` fit."""
    n = len(time)
    p = shape[0] * shape[1]
    factors = rng.normal(size=(n, 3))
    for t in range(1, n):
        factors[t] += [0.8, 0.6, -0.5] * factors[t - 1]
    values = 0.7 * factors @ rng.normal(size=(3, p)) + rng.normal(10, 3, p)
    values += rng.normal(size=(n, p)) * rng.uniform(0.6, 1.4, p)
    angle = 2 * np.pi * time.month.values[:, None] / 12
    if "trend" in options:
        values += np.linspace(-1, 1, n)[:, None] * rng.normal(2, 1, p)
    if "seasonal" in options:
        values += rng.uniform(2, 8, p) * np.cos(angle - rng.normal(0, 0.4, p))
        values += rng.normal(0, 0.5, p) * np.cos(2 * angle)
    if "regressors" in options:
        values += INDEX.values[:, None] * rng.normal(1, 1, p)
    coords = {"time": time, "y": np.arange(shape[0]), "x": np.arange(shape[1])}
    return xr.DataArray(values.reshape(n, *shape), coords)


def two_hourly(data, options):
    """The same problem with each month as two hours, so that the year is a day."""

    def relabelled(array):
        return array.assign_coords(
            time=TIME[0] + pd.to_timedelta(2 * TIME.get_indexer(array.time), "h")
        )

    regressors = options.get("regressors")
    return relabelled(data), options | (
        {} if regressors is None else {"regressors": relabelled(regressors)}
    )


def squared_scores(pattern, baseline, weights, noise, seed, is_daily=False):
    """The mean of (miss / stated error)**2, for the gaps and for the gappy cells' forecasts."""
    rng = np.random.default_rng(seed)
    options = BASELINES[baseline] | WEIGHTS[weights]
    whole = truth(rng, options)
    past = whole[:N_STEPS]
    is_gappy = past[0].copy(data=rng.permutation(past[0].size).reshape(SHAPE) < past[0].size / 4)
    is_gappy = is_gappy.drop_vars("time")
    hidden = (xr.ones_like(past, bool) & PATTERNS[pattern](rng)) & is_gappy
    if is_daily:
        options = options | {"diurnal": options["seasonal"], "seasonal": False}
        past, hidden = (two_hourly(each, {})[0] for each in (past, hidden))
        whole, options = two_hourly(whole, options)
    model = past.where(~hidden).factor.fit(3, noise=noise, **options)
    found = {"fill": ((model.fill() - past) / model.fill_error()).where(hidden)}
    for dynamics in ("ar", "field"):
        ahead = {"dynamics": dynamics, "regressors": options.get("regressors")}
        misses = model.forecast(N_AHEAD, **ahead) - whole
        found[dynamics] = (misses / model.forecast_error(N_AHEAD, **ahead)).where(is_gappy)
    return {name: float((scores**2).mean()) for name, scores in found.items()}


def ratios(crossing, seeds, **how):
    """Root mean square misses over their stated errors, pooled over the seeds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = pd.DataFrame([squared_scores(*crossing, seed, **how) for seed in seeds])
    return found.mean() ** 0.5


def new_data_ratios(n_steps, n_factors, shape, baseline, noise, seeds):
    """Misses over stated errors in the year after a record, and whether its fit called it short."""
    options = BASELINES[baseline]
    time = pd.date_range("1800-01", periods=n_steps + 12, freq="MS")
    found = []
    for seed in seeds:
        rng = np.random.default_rng([seed, n_steps, n_factors])
        whole = truth(rng, options, time, shape)
        later = whole[n_steps:]
        given = later[[0, 3, 5, 9]]  # every third month could be means over quarters
        given = given.where(rng.random(given.shape) > 0.2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = whole[:n_steps].factor.fit(n_factors, noise=noise, **options)
            scores = {
                "fill": ((model.fill(given) - later) / model.fill_error(given)).where(
                    given.isnull()
                )
            }
            for dynamics in ("ar", "field"):
                misses = model.forecast(12, dynamics=dynamics) - later
                scores[dynamics] = misses / model.forecast_error(12, dynamics=dynamics)
        warned = any("too short for its errors" in str(each.message) for each in caught)
        found.append(
            {name: float((each**2).mean()) for name, each in scores.items()} | {"warned": warned}
        )
    return pd.DataFrame(found).mean() ** 0.5
