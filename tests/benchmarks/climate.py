"""The sections of `accuracy.py` on climate studies. Each picks its files from those named."""

import sys
from functools import partial
from pathlib import Path
from timeit import timeit

import iris_sample_data
import numpy as np
import xarray as xr
from precision import variable
from tables import header, row

TRAINING = 0.7  # of each record


def named(*words):
    for path in (each for each in sys.argv[1:] if each.endswith(".nc")):
        if any(word in Path(path).stem for word in words):
            yield Path(path).stem, variable(path)


def listed(values):
    return ", ".join(f"{each:.2f}" for each in np.ravel(values))


def fields():
    """Each with the options that suit it."""
    yield "OSTIA", variable(f"{iris_sample_data.path}/ostia_monthly.nc"), {"seasonal": True}
    for name, data in named("hadisst", "kaplan", "hadslp", "ersst"):
        yield name, data, {"seasonal": True}
    yield "A1B, a warming run", variable(f"{iris_sample_data.path}/A1B_north_america.nc"), {}


def r_squared(model, data, split, lead):
    """Of the held-out anomalies, about the training period's climatology."""
    truth = model.anomalies(data).values[split + lead :]
    forecasts = model.anomalies(model.hindcast(data, lead, dynamics="var", order=1)[:, -1])
    errors = forecasts.values[split:-lead] - truth
    return 1 - np.nansum(errors**2) / np.nansum(truth**2)


def against_pca():
    header("held-out R² at lead 3", "autocov, 3 factors", "pca", "autocov, 10 factors", "pca")
    for name, data, options in fields():
        split = int(TRAINING * len(data))
        fit = partial(data[:split].factor.fit, weights="coslat", **options)
        models = (fit(count, method=method) for count in (3, 10) for method in ("autocov", "pca"))
        row(name, *(r_squared(model, data, split, 3) for model in models))


def nino_34(field):
    box = (abs(field.lat) <= 5) & (abs(field.lon % 360 - 215) <= 25)
    return field.where(box).mean(["lat", "lon"])


def linear_inverse(anomalies, split, leads):
    """A VAR(1) of ten area-weighted principal components: (init, lead, lat, lon)."""
    roots = np.sqrt(np.cos(np.deg2rad(anomalies.lat)))
    y = (anomalies * roots).fillna(0).values.reshape(len(anomalies), -1)
    eofs = np.linalg.svd(y[:split], full_matrices=False)[2][:10]
    x = y @ eofs.T
    step = np.linalg.lstsq(x[: split - 1], x[1:split], rcond=None)[0]
    ahead = np.stack([x @ np.linalg.matrix_power(step, lead) @ eofs for lead in leads], 1)
    ahead = ahead.reshape(len(x), len(leads), *anomalies.shape[1:])
    maps = xr.DataArray(
        ahead, anomalies[0].drop_vars("time").coords, ("init", "lead", *anomalies.dims[1:])
    )
    return (maps / roots).where(anomalies.notnull().any("time"))


def hourly():
    leads = [1, 3, 6, 12, 24]
    header("RMSE in K", *(f"{lead} h" for lead in leads))
    for _, air in named("hourly"):
        split = int(TRAINING * len(air))
        inits = np.arange(split, len(air) - 24)
        targets = inits[:, None] + leads
        guesses = {}
        for diurnal in (True, False):
            model = air[:split].factor.fit(10, diurnal=diurnal)
            hindcast = model.hindcast(air, 24, dynamics="field")
            guesses[f"`diurnal={diurnal}`"] = hindcast.sel(lead=leads).values[inits]
        guesses["the same hour of the day before"] = air.values[targets - 24]
        guesses["the last value"] = air.values[inits, None]
        for name, guess in guesses.items():
            errors = np.sqrt(((guess - air.values[targets]) ** 2).mean((0, 2, 3)))
            row(name, *(f"{each:.2f}" for each in errors))


def hindcast_speed():
    header("a loop's time over the hindcast's", "ar", "field")
    for name, data in named("hadisst", "hourly", "ersst", "pm10"):
        data = data[-400:]
        model = data.factor.fit(5)

        def speed_up(dynamics, data=data, model=model):
            def loop():
                for end in range(2, len(data) + 1):
                    model.forecast(12, data=data[:end], dynamics=dynamics)

            at_once = partial(model.hindcast, data, 12, dynamics=dynamics)
            return timeit(loop, number=1) / min(timeit(at_once, number=1) for _ in range(2))

        row(name, *(f"{speed_up(each):.1f}" for each in ("ar", "field")))


def persistence():
    from xeofs.single import OPA

    def summed(series):
        x = series.transpose("time", "mode").values[:, :5]
        return sum((x[k:] * x[:-k]).mean(0) for k in range(1, 13)) / x.var(0)

    header("autocorrelations summed over lags 1 to 12", "ours, five modes", "xeofs' OPA", "sums")
    for name, data in named("hadisst", "kaplan"):
        model = data.factor.fit(15, method="pca", lags=12, seasonal=True)
        theirs = OPA(n_modes=5, tau_max=12, n_pca_modes=15, solver="full").fit(
            model.anomalies(), "time"
        )
        found = summed(model.rotate(by="persistence").factors), summed(theirs.scores())
        row(name, *map(listed, found), listed(np.sum(found, 1)))


SECTIONS = against_pca, hourly, hindcast_speed, persistence
