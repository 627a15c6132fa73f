"""The sections of `accuracy.py` on risk. Each named file holds levels, or returns if it says so.

Every figure is out of sample. Models are refitted every 100 steps after the first 250.
"""

import sys
from itertools import product
from pathlib import Path
from timeit import timeit

import numpy as np
import pandas as pd
import xarray as xr
from precision import variable
from scipy.stats import chi2, t
from tables import header, row

from xrfactor import simulate

FIRST = 250
EVERY = 100
LONGEST = 1500
HORIZONS = (1, 10)
LEVELS = np.array([0.01, 0.05, 0.95, 0.99])
OPTIONS = {"method": "pca", "noise": "correlated", "halflife": 120, "robust": True}


def named_changes():
    for path in (each for each in sys.argv[1:] if each.endswith(".nc")):
        data = variable(path).astype(float)
        if data.ndim == 2:  # without the series that start late
            data = data.dropna(data.dims[1], thresh=int(0.8 * data.count("time").max()))
        data = data.dropna("time")
        yield Path(path).stem, (data if data.name == "excess" else data.diff("time"))[-LONGEST:]


def books_of(changes):
    """A parallel move, a calendar spread, a slope, a butterfly, a tight hedge, five at random."""
    p = changes[0].size
    cells = np.arange(p).reshape(changes.shape[1], -1)
    curve = cells[len(cells) // 2] if changes.ndim > 2 else cells[:, 0]
    inset = int(len(curve) > 3)
    left, middle, right = curve[[inset, len(curve) // 2, -1 - inset]]
    unit = np.eye(p)
    early = np.cov(changes[:FIRST].values.reshape(FIRST, p).T)
    short, long = cells[[0, -1], cells.shape[1] // 2]
    books = [
        unit.mean(0),
        unit[short] - unit[long],
        unit[left] - unit[right],
        unit[left] - 2 * unit[middle] + unit[right],
        np.linalg.solve(early + 0.01 * early * unit, unit[middle]),
        *np.random.default_rng(0).standard_normal((5, p)),
    ]
    layout = changes[:10].drop_vars("time").rename(time="book")
    return layout.copy(data=np.reshape(books, layout.shape))


def both_sides(books):
    return xr.concat([books, -books], "side")


def our_limits(changes, books):
    """Quantiles of the profit, (horizons, days, books, levels), and the 99% shortfalls."""
    sides = both_sides(books)
    limits = np.full((len(HORIZONS), 2, 2, len(changes) - FIRST, 2, len(books)), np.nan)
    for start in range(FIRST, len(changes), EVERY):
        model = changes[:start].factor.fit()
        for (j, steps), (k, level) in product(enumerate(HORIZONS), enumerate(LEVELS[:1:-1])):
            count = min(EVERY, len(changes) - steps + 1 - start)
            if count > 0:
                found = model.backtest_risk(
                    sides, changes[: start + count + steps - 1], steps, level
                )
                figures = found[["value_at_risk", "expected_shortfall"]].to_dataarray()
                limits[j, k, :, start - FIRST :][:, :count] = figures[:, -count:]
    at_risk = limits[:, :, 0]  # (horizons, 99% and 95%, days, sides, books)
    quantiles = np.concatenate([-at_risk[..., 0, :], at_risk[:, ::-1, :, 1]], axis=1)
    return np.moveaxis(quantiles, 1, -1), limits[:, 0, 1]


def filtered_history(profits):
    """The last 1,000 profits over their EWMA volatility (0.94), times today's; then sqrt(time)."""
    start = (profits[:60] ** 2).mean(0)
    squares = pd.DataFrame(np.vstack([start, profits[:-1] ** 2]))
    volatility = np.sqrt(squares.ewm(alpha=0.06, adjust=False).mean().values)
    scores = profits / volatility
    days = range(FIRST, len(profits))
    past = [np.quantile(scores[:day][-1000:], LEVELS, axis=0, method="weibull").T for day in days]
    return np.sqrt(HORIZONS)[:, None, None, None] * volatility[FIRST:, :, None] * past


def garch(profits):
    """GARCH(1, 1) with t errors and no mean, for each book; refitted every 100 steps."""
    from arch import arch_model

    found = np.empty((len(HORIZONS), len(profits) - FIRST, profits.shape[1], len(LEVELS)))
    for book, series in enumerate(profits.T):
        unit = series[:FIRST].std()
        model = arch_model(series / unit, mean="Zero", dist="t", rescale=False)
        for start in range(FIRST, len(series), EVERY):
            fitted = model.fit(last_obs=start, disp="off", show_warning=False)
            ahead = fitted.forecast(horizon=max(HORIZONS), start=start - 1).variance.values[:-1]
            stds = unit * np.sqrt(np.cumsum(ahead, axis=1))[:, np.subtract(HORIZONS, 1)].T
            nu = fitted.params["nu"]
            quantiles = t.ppf(LEVELS, nu) * np.sqrt(1 - 2 / nu)
            found[:, start - FIRST :, book] = stds[..., None] * quantiles
    return found


def sums_of(profits, steps):
    return pd.DataFrame(profits[FIRST:]).rolling(steps).sum().values[steps - 1 :]


def scored(quantiles, profits, steps):
    """Where the 99% limit is passed, (days, sides, books), and each book's pinball loss."""
    sums = sums_of(profits, steps)
    over = sums[..., None] - quantiles[: len(sums)]
    beyond = np.stack([over[..., 0] < 0, over[..., -1] > 0], axis=1)
    return beyond, np.maximum(LEVELS * over, (LEVELS - 1) * over).mean((0, 2))


def shortfall_ratio(shortfalls, beyond, profits, steps):
    """The mean of loss / stated shortfall, over the breaches."""
    losses = sums_of(profits, steps)[:, None] * np.array([[-1], [1]])
    return (losses / shortfalls[: len(losses)])[beyond].mean()


def value_at_risk():
    sides = ("long", "short", "parallel, long", "parallel, short")
    header("data", "steps", *sides, "pinball over FHS", "over GARCH-t", "shortfall")
    for name, changes in named_changes():
        books = books_of(changes)
        profits = xr.dot(changes, books).transpose("time", "book").values
        quantiles, shortfalls = our_limits(changes, books)
        peers = filtered_history(profits), garch(profits)
        for j, steps in enumerate(HORIZONS):
            beyond, pinball = scored(quantiles[j], profits, steps)
            rates = *beyond.mean((0, 2)), *beyond[..., 0].mean(0)
            ratios = [
                np.exp(np.log(pinball / scored(each[j], profits, steps)[1]).mean())
                for each in peers
            ]
            ratios.append(shortfall_ratio(shortfalls[j], beyond, profits, steps))
            row(
                name, steps, *(f"{each:.1%}" for each in rates), *(f"{each:.2f}" for each in ratios)
            )


def alarms():
    header("data", "median distance a cell", "alarms at 1%, by chi-squared", "by rank")
    for name, changes in named_changes():
        parts = [
            changes[:day].factor.fit(3, **OPTIONS).mahalanobis(changes[day : day + 20])
            for day in range(FIRST, len(changes), 20)
        ]
        distances = pd.Series(np.concatenate(parts))
        p = changes[0].size
        ranks = distances.rolling(250).rank(pct=True).dropna()
        rates = (distances > chi2.ppf(0.99, p)).mean(), (ranks > 0.99).mean()
        row(name, f"{distances.median() / p:.2f}", *(f"{each:.1%}" for each in rates))


def risk_cost():
    header("1,500 x 130, simulated", "seconds", "over the plain backtest")
    changes = simulate.factor_model(1500, {"maturity": 13, "delta": 10}).data
    changes = changes.assign_coords(time=pd.bdate_range("2020", periods=1500))
    rng = np.random.default_rng(0)
    gappy = changes.where(rng.random(changes.shape) > 0.1)
    market = xr.DataArray(rng.normal(size=1500), [changes.time])
    model = changes.factor.fit(3, noise="local")
    with_terms = changes.factor.fit(3, noise="local", trend=1, regressors=market)
    book = xr.ones_like(model.mean)
    books = changes[:100].drop_vars("time").rename(time="book")
    work = {
        "backtest_risk": lambda: model.backtest_risk(book),
        "with a tenth of gaps": lambda: model.backtest_risk(book, gappy),
        "with a trend and a regressor": lambda: with_terms.backtest_risk(book),
        "with another book each day": lambda: model.backtest_risk(changes),
        "with 100 books": lambda: model.backtest_risk(books),
        "risk": lambda: model.risk(book),
        "a hundredth of a loop of risk": lambda: [
            model.risk(changes[end], data=changes[:end]) for end in range(100, 1500, 100)
        ],
    }
    seconds = np.min([[timeit(each, number=1) for each in work.values()] for _ in range(7)], 0)
    for name, each in zip(work, seconds, strict=True):
        row(name, f"{each:.3f}", f"{each / seconds[0]:.2f}")


SECTIONS = value_at_risk, alarms, risk_cost
