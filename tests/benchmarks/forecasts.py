"""The sections of `accuracy.py` on forecasts. They take their data as `precision.py` does."""

import sys
from pathlib import Path

import iris_sample_data
import numpy as np
from precision import anomalies, detrended, files, variable
from realistic import with_memory
from tables import header, row

from xrfactor import simulate

LEADS = np.array([1, 3, 6])
MOST_ORIGINS = 600


def skill_fields():
    iris = iris_sample_data.path
    yield "OSTIA anomalies", anomalies(variable(f"{iris}/ostia_monthly.nc"))
    yield "A1B less a quartic trend", detrended(air := variable(f"{iris}/A1B_north_america.nc"))
    yield "A1B with its trend", air
    yield "E1 with its trend", variable(f"{iris}/E1_north_america.nc")
    for path in (each for each in sys.argv[1:] if each.endswith(".nc")):
        data = variable(path).dropna("time", how="all")
        is_monthly = data.time.dtype.kind == "M" and np.ptp(data.time.dt.day.values) < 5
        yield Path(path).stem, anomalies(data) if is_monthly else data


def baselines(y, split, ends, count):
    """Forecasts by persistence, damped persistence, climatology and a linear inverse model."""
    known = np.nan_to_num(y[:split])
    both = np.isfinite(y[1:split] * y[: split - 1])
    slopes = (known[1:] * known[:-1]).sum(0) / ((known[:-1] ** 2 * both).sum(0) + 1e-300)
    axes = np.linalg.svd(known, full_matrices=False)[2][:count].T
    step = np.linalg.lstsq(known[:-1] @ axes, known[1:] @ axes, rcond=None)[0]
    last = y[ends - 1]
    for lead in LEADS:
        inverse = np.nan_to_num(last) @ axes @ np.linalg.matrix_power(step, lead) @ axes.T
        yield np.array([last, last * np.clip(slopes, -1, 1) ** lead, 0 * last, inverse])


def held_out(data, count):
    """Errors over the best baseline's, of field and default dynamics, and the field's coverage."""
    split = int(0.7 * len(data))
    model = data[:split].factor.fit(count, pairing="position")
    ends = np.arange(split, len(data), 1 + (len(data) - split) // MOST_ORIGINS)
    y = (data - model.mean).values.reshape(len(data), -1)

    def ahead(method, **options):
        return np.array([method(6, data=data[:end], **options).values for end in ends]).reshape(
            len(ends), 6, -1
        )

    field, default = (
        ahead(model.forecast, dynamics=d) - model.mean.values.ravel() for d in ("field", "ar")
    )
    spread = model.forecast_error(6, dynamics="field").values.reshape(6, -1)
    for lead, others in zip(LEADS, baselines(y, split, ends, count), strict=True):
        scored = ends + lead <= len(y)
        guesses = np.concatenate([[field[:, lead - 1], default[:, lead - 1]], others])[:, scored]
        errors = guesses - y[ends[scored] + lead - 1]
        seen = np.isfinite(errors).all(0)
        rmse = np.sqrt(np.mean(errors[:, seen] ** 2, axis=1))
        yield (
            *(rmse[:2] / rmse[2:].min()),
            (abs(errors[0]) <= 1.6449 * spread[lead - 1])[seen].mean(),
        )


def _listed(values, form):
    return ", ".join(format(each, form) for each in values)


def skill():
    header("data", "field", "default", "coverage")
    for name, data in skill_fields():
        field, default, coverage = np.transpose(list(held_out(data, 10)))
        row(name, _listed(field, ".3f"), _listed(default, ".2f"), _listed(coverage, ".0%"))


def simulated_skill():
    header("data", "field over default", "coverage")
    for name, make, count in [
        ("Example 1", lambda seed: simulate.example_1(300, 100, seed=seed).data, 1),
        ("Example 2", lambda seed: simulate.example_2(300, 100, seed=seed).data, 3),
        ("noise of AR(.5) to AR(.95)", lambda seed: with_memory(300, 100, seed=seed), 3),
    ]:
        field, default, coverage = np.mean([list(held_out(make(s), count)) for s in range(8)], 0).T
        row(name, _listed(field / default, ".3f"), _listed(coverage, ".0%"))


def halflife():
    header("daily changes", "grouped", "correlated", "local")
    for name, data in files(volatilities=True):
        ends, cells = range(250, len(data) - 10, 10), data[0].size
        gains = []
        for noise in ("grouped", "correlated", "local"):
            scores = [
                [
                    data[:t]
                    .factor.fit(noise=noise, halflife=h)
                    .log_likelihood(data[t : t + 10])
                    .mean()
                    for t in ends
                ]
                for h in (None, 120)
            ]
            gains.append(f"{np.diff(np.mean(scores, 1))[0] / cells:+.2f}")
        row(name, *gains)


def outliers():
    header("daily changes", "cells of mode 1", "with robust=True", "of")
    for name, data in files(volatilities=True):
        sizes = [1 / float((data.factor.loadings(1, robust=on) ** 4).sum()) for on in (False, True)]
        row(name, *map(round, sizes), data[0].size)
    header("Gaussian data", "loading error with robust=True, over that without")
    for ar in ((0.9,), (0.8, -0.7, 0.6)):
        errors = []
        for seed in range(100):
            truth = simulate.factor_model(200, 100, ar=ar, seed=seed)
            found = (truth.data.factor.loadings(len(ar), robust=on).values for on in (False, True))
            errors.append(
                [np.sqrt(1 - ((a @ truth.loadings.values.T) ** 2).sum() / len(ar)) for a in found]
            )
        row(f"{len(ar)} factors", np.mean(errors, 0)[1] / np.mean(errors, 0)[0])


SECTIONS = skill, simulated_skill, halflife, outliers
