"""The section of `accuracy.py` on stated errors by season and by record length, out of sample.

It takes the files named on the command line, with monthly, daily or hourly steps. Each is fitted
with its cycle, on records that end at 70% of its length.
"""

import warnings

import numpy as np
import xarray as xr
from gaps_and_errors import named_files, rms
from tables import header, row

HIDDEN = 0.2
MOST_TARGETS = 400
MOST_CELLS = 2500
# By the steps in a cycle: the lengths of the shorter records in cycles, and the cycles scored.
LENGTHS = {12: ([3, 5, 10], 3), 365: ([1, 2, 4], 2), 24: ([3, 7, 14], 5)}


def period_of(data):
    days = (data.time[-1] - data.time[0]).dt.total_seconds() / 86400 / len(data)
    return 12 if days > 20 else 365 if days > 0.5 else 24


def scores(data, start, split, stop):
    """Misses over stated errors, of fills and of one-step field forecasts; None if it warns."""
    cycle = "diurnal" if period_of(data) == 24 else "seasonal"
    n_factors = min(10, int(data[start:split].count("time").astype(bool).sum()) // 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = data[start:split].factor.fit(n_factors, **{cycle: True})
        if any("too short" in str(each.message) for each in caught):
            return None
        targets = np.unique(np.linspace(split, stop - 1, MOST_TARGETS).astype(int))
        truth = data[targets]
        given = data.where(np.random.default_rng(0).random(data.shape) > HIDDEN)[targets]
        fills = ((model.fill(given) - truth) / model.fill_error(given)).where(given.isnull())
        forecasts = []
        for target in targets:
            ahead = {"dynamics": "field", "data": data[max(target - 40, 0) : target]}
            misses = model.forecast(**ahead).values - data[target].values
            forecasts.append(misses / model.forecast_error(**ahead).values)
    varies = data[start:split].std("time") > 0
    forecasts = truth.copy(data=np.concatenate(forecasts))
    return xr.Dataset({"fills": fills, "forecasts": forecasts}).where(varies)


def worst(ratios):
    """The ratio that is furthest from 1 by its factor, and its label."""
    label = max(ratios, key=lambda each: abs(np.log(ratios[each])))
    return f"{ratios[label]:.2f} ({label})"


def quarter_of(data, period):
    if period == 24:
        return data.time.dt.hour // 6 * 6
    return data.time.dt.season


def by_season():
    columns = ("all", "worst quarter", "worst record")
    header("data", *(f"{kind}: {each}" for kind in ("fills", "forecasts") for each in columns))
    for name, data in named_files().items():
        while data[0].size > MOST_CELLS:
            data = data[:, ::2, ::2]
        period = period_of(data)
        split = int(0.7 * len(data))
        whole = scores(data, 0, split, len(data))
        lengths, n_scored = LENGTHS[period]
        stop = min(split + n_scored * period, len(data))
        shorter = {
            count: scores(data, split - count * period, split, stop)
            for count in lengths
            if count * period < split
        }
        unit = "days" if period == 24 else "years"
        cells = []
        for kind in ("fills", "forecasts"):
            quarters = whole[kind].groupby(quarter_of(whole, period))
            by_length = {f"{n} {unit}": rms(each[kind]) for n, each in shorter.items() if each}
            cells += [
                f"{rms(whole[kind]):.2f}",
                worst({label: rms(each) for label, each in quarters}),
                worst(by_length | {"whole": rms(whole[kind])}),
            ]
        row(name, *cells)


SECTIONS = (by_season,)
