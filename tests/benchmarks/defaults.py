"""The sections of `accuracy.py` on the precision and the fills with no options.

`default_fills` and `rolling_hedges` use the files named on the command line.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from precision import matrix, realistic, seconds, variable
from tables import header, row

NAMED = ("grouped", "diagonal", "correlated", "local")
PRICES = ("iv", "atm", "level")  # of which a desk fits the log changes
YIELDS = ("par_yield", "zero_yield")
UNLIKE = ("value", "hires", "index")  # cells of unlike sizes, whose misses count by their std
HIDDEN = 0.1
RUN = 8  # steps
SCORED_VALUES = 40_000  # in the steps that are filled, or 250 steps if that is more


def series():
    """Each file's name and values, and then the changes of a market's."""
    for path in (Path(each) for each in sys.argv[1:] if each.endswith(".nc")):
        data = variable(path)
        if data.ndim == 1:
            data = xr.load_dataset(path).to_dataarray("series", "index").T
        data = data.astype(float).dropna("time", how="all")
        yield path.stem, data
        if data.name in PRICES + YIELDS:
            levels = np.log(data.where(data > 0)) if data.name in PRICES else data
            yield f"{path.stem}, changes", levels.diff("time")


def hidden_in_runs(data, length):
    length = min(length, len(data) // 10 or 1)
    draws = np.random.default_rng(0).random((len(data) // length + 1, *data.shape[1:]))
    return np.repeat(draws < HIDDEN, length, axis=0)[: len(data)]


def trials(data):
    """What to fit, and the steps to fill with their truth: the fitted record's, and later ones."""
    split = int(0.7 * len(data)) if len(data) > 20 else 0
    steps = slice(split, split + max(250, SCORED_VALUES // data[0].size))
    for length in (1, RUN):
        given = data.where(~hidden_in_runs(data, length))
        yield given, given[steps], data[steps]
        if split:
            yield data[:split], given[steps], data[steps]


def default_fills():
    header("data", "noise", "over the best", "worst", "over interpolation", "worst", "90% cover")
    for name, data in series():
        unit = data.std("time") if data.name in UNLIKE else 1
        found = []
        for fitted, given, truth in trials(data):
            model = fitted.factor.fit()
            fills = [model.fill(given), given.interpolate_na("time", use_coordinate=False)]
            fills += [fitted.factor.fit(noise=noise).fill(given) for noise in NAMED]
            scored = given.isnull() & (truth + fills[0] + fills[1]).notnull()
            ours, line, *named = (
                float((((each - truth) / unit) ** 2).where(scored).mean()) ** 0.5 for each in fills
            )
            inside = abs(fills[0] - truth) < 1.6449 * model.fill_error(given)
            found.append([ours / min(named), ours / line, float(inside.where(scored).mean())])
        means, worst = np.mean(found, 0), np.max(found, 0)
        ratios = (f"{each:.2f}" for each in (means[0], worst[0], means[1], worst[1]))
        row(name, model.noise, *ratios, f"{means[2]:.0%}")


def rolling_hedges():
    """Each cell is hedged with the others for 60 days, after windows of 500."""
    header("changes", "windows", "grouped", "median over the sample's", "worst")
    for name, data in series():
        if not name.endswith("changes") or data.isnull().any():
            continue
        ratios, n_grouped = [], 0
        for end in range(500, len(data) - 60, 60):
            past, later = data[end - 500 : end], matrix(data[end : end + 60])
            model = past.factor.fit()
            n_grouped += model.noise == "grouped"
            ours = model.precision().values.reshape(later.shape[1], -1)
            sample = np.linalg.pinv(np.cov(matrix(past).T), 1e-14, hermitian=True)
            left = [(later @ (each / np.diag(each))).std(0) for each in (ours, sample)]
            ratios.append(np.median(left[0] / left[1]))
        row(name, len(ratios), n_grouped, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")


def first_use():
    header("steps x cells", "factors", "noise", "seconds of the fit", "with the first use, over it")
    for n_steps, shape in ((2000, (180, 360)), (30_000, (70, 100)), (8000, (40, 50))):
        data = realistic(n_steps, shape)
        places = np.linspace(-80, 80, shape[0]), np.linspace(0, 360, shape[1], endpoint=False)
        data = data.assign_coords(lat=places[0], lon=places[1])
        for n_factors, noise in (("ratio", None), (10, None), (10, "correlated")):
            times = []
            for _ in range(1 if noise else 5):
                alone, model = seconds(data.factor.fit, n_factors)
                if noise:
                    both, model = seconds(data.factor.fit, n_factors, noise=noise)
                else:
                    both = alone + seconds(model.apply_precision, data[0])[0]
                times.append([alone, both])
            alone, both = np.median(times, 0)
            size = f"{n_steps:,} x {data[0].size:,}"
            row(
                size,
                n_factors,
                noise or f"default: {model.noise}",
                f"{alone:.2f}",
                f"{both / alone:.1f}",
            )


SECTIONS = default_fills, rolling_hedges, first_use
