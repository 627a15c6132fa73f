"""The sections of `accuracy.py` on forecasts. They take their data as `precision.py` does."""

import numpy as np
from defaults import series
from precision import files
from realistic import with_memory
from tables import header, row

from xrfactor import simulate

LEADS = np.array([1, 3, 6])
WIDTH = 1.6449  # of a 90% interval, in standard errors
N_ORIGINS = 120  # at which intervals are checked
N_READ = 200  # steps before each


def simple_forecasts(y, split):
    """No change, an AR(1) in each cell, the mean and zero, for the steps after the `split`."""
    mean = np.ma.masked_invalid(y[:split]).mean(0).filled(np.nan)
    a = y - mean
    earlier = a[: split - 1] + 0 * a[1:split]
    slopes = np.nansum(a[1:split] * earlier, 0) / (np.nansum(earlier**2, 0) + 1e-300)
    last = a[split - 1 : -1]
    return [mean + last, mean + last * np.clip(slopes, -1, 1), mean + 0 * last, 0 * last]


def covered(model, data, ends):
    """The 90% intervals' cover: of the cells one step ahead, and of their mean at 1 and 6 to 12."""
    cells, means = [], []
    for end in ends:
        given = data[max(end - N_READ, 0) : end]
        misses = abs(model.forecast(data=given).values - data.values[end])
        limits = WIDTH * model.forecast_error(data=given).values
        cells.extend((misses < limits)[np.isfinite(misses)])
        if end + 12 <= len(data):
            errors = model.simulate(12, 200, end, data=given).values - data.values[end : end + 12]
            low, high = np.quantile(np.nansum(errors.reshape(200, 12, -1), 2), [0.05, 0.95], axis=0)
            means.append((low < 0) & (high > 0))
    means = np.reshape(means, (-1, 12))
    return np.mean(cells), means[:, 0].mean(), means[:, 5:].mean()


def default_forecasts():
    header("data", "error over the best", "cells", "mean, 1 step", "mean, 6 to 12 steps")
    for name, data in series():
        split = int(0.7 * len(data))
        model = data[:split].factor.fit()
        y = data.values.reshape(len(data), -1)
        ours = model.hindcast(data[max(split - N_READ, 0) :]).values[split - len(data) - 1 : -1]
        errors = np.array([ours.reshape(len(ours), -1), *simple_forecasts(y, split)]) - y[split:]
        ours, *simple = np.sqrt(np.mean(errors[:, np.isfinite(errors).all(0)] ** 2, axis=1))
        ends = np.unique(np.linspace(split, len(data) - 1, N_ORIGINS).astype(int))
        shares = (f"{each:.0%}" for each in covered(model, data, ends))
        row(name, f"{ours / min(simple):.2f}", *shares)


def held_out(data, count):
    """By lead: the RMSE of "field" and of "ar", and the cover of the field's intervals."""
    split = int(0.7 * len(data))
    model = data[:split].factor.fit(count)
    truth = data.values[np.arange(split - 1, len(data) - 6)[:, None] + LEADS]
    field, paper = (
        model.hindcast(data, 6, dynamics=each).values[split - 1 : -6, LEADS - 1] - truth
        for each in ("field", "ar")
    )
    inside = abs(field) < WIDTH * model.forecast_error(6).values[LEADS - 1]
    return [np.sqrt((each**2).mean((0, 2))) for each in (field, paper)] + [inside.mean((0, 2))]


def _listed(values, form):
    return ", ".join(format(each, form) for each in values)


def simulated_skill():
    header("data", "field over ar", "coverage")
    for name, make, count in [
        ("Example 1", lambda seed: simulate.example_1(300, 100, seed=seed).data, 1),
        ("Example 2", lambda seed: simulate.example_2(300, 100, seed=seed).data, 3),
        ("noise of AR(.5) to AR(.95)", lambda seed: with_memory(300, 100, seed=seed), 3),
    ]:
        field, paper, coverage = np.mean([held_out(make(s), count) for s in range(8)], 0)
        row(name, _listed(field / paper, ".3f"), _listed(coverage, ".0%"))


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


SECTIONS = default_forecasts, simulated_skill, halflife, outliers
