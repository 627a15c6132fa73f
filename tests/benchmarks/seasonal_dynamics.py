"""dynamics="seasonal" beside "field", on real climate files.

    python tests/benchmarks/seasonal_dynamics.py FILE.nc ...

Each file is fitted to its first 50%, 60% and so on to 90%, with ten factors and its cycle. Each fit
forecasts from every step of the next tenth. A file with "indices" in its name has Niño 3.4 first.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from climate import linear_inverse, listed, nino_34
from precision import variable
from tables import header, row

LEADS = {"hourly": [1, 3, 6, 12, 24], "daily": [1, 2, 3, 5, 10], "monthly": [1, 3, 6, 9, 12]}
N_ERRORS = 12  # origins in each tenth whose intervals are checked


def kind_of(data):
    hours = (data.indexes["time"][1] - data.indexes["time"][0]).total_seconds() / 3600
    return "hourly" if hours < 2 else "daily" if hours < 100 else "monthly"


def refits(data, **options):
    """Each model, the length of its record, and the origins that it is scored on."""
    kind = kind_of(data)
    n_steps = data.sizes["time"]
    options |= {"diurnal" if kind == "hourly" else "seasonal": True}
    if "lat" in data.dims:
        options.setdefault("weights", "coslat")
    for tenth in range(5, 10):
        end = n_steps * tenth // 10
        origins = np.arange(
            end - 1, min(n_steps * (tenth + 1) // 10 - 1, n_steps - LEADS[kind][-1])
        )
        if len(origins):
            yield data.isel(time=slice(end)).factor.fit(10, **options), end, origins


def hindcast(model, data, origins, dynamics):
    leads = LEADS[kind_of(data)]
    first = max(origins[0] - 200, 0)  # no dynamics look further back
    found = model.hindcast(
        data.isel(time=slice(first, origins[-1] + 1)), leads[-1], dynamics=dynamics
    )
    return found.isel(init=origins - first).sel(lead=leads)


def covered_by_quarter(model, data, origins, misses, dynamics):
    """For some of the origins: each target's quarter, and which of its 90% intervals cover."""
    leads = np.array(LEADS[kind_of(data)])
    for i in np.unique(np.linspace(0, len(origins) - 1, N_ERRORS).astype(int)):
        given = data[: origins[i] + 1]
        errors = model.forecast_error(leads[-1], dynamics=dynamics, data=given)[leads - 1]
        quarters = (errors.time.dt.month.values - 1) // 3
        for quarter, miss, error in zip(quarters, misses[i], errors.values, strict=True):
            yield quarter, (abs(miss) < 1.645 * error)[np.isfinite(miss) & (error > 0)]


def whole_field(data, dynamics, **options):
    """The area-weighted RMSE by lead, and the intervals' cover: in all, and in each quarter."""
    leads = np.array(LEADS[kind_of(data)])
    area = np.cos(np.deg2rad(data.lat)) if "lat" in data.dims else 1
    area = (xr.ones_like(data[0]) * area).values
    squares = []
    covered = {}
    for model, _, origins in refits(data, **options):
        misses = (
            hindcast(model, data, origins, dynamics).values - data.values[origins[:, None] + leads]
        )
        squares.append(np.nansum((area * misses**2).reshape(*misses.shape[:2], -1), 2))
        for quarter, flags in covered_by_quarter(model, data, origins, misses, dynamics):
            covered[quarter] = np.append(covered.get(quarter, []), flags)
    shares = [each.mean() for each in covered.values()]
    share = np.concatenate(list(covered.values())).mean()
    cover = f"{share:.0%} ({min(shares):.0%} to {max(shares):.0%})"
    return np.sqrt(np.concatenate(squares).mean(0)), cover


def nino(sst, extra=None, **options):
    """The correlations of Niño 3.4 at 6 and 9 months, for each way to forecast it."""
    data = sst if extra is None else xr.Dataset({"sst": sst, "extra": extra})
    index = nino_34 if sst.ndim == 3 else lambda each: each.isel({sst.dims[1]: 0})
    found = {"truth": [], "linear inverse": [], "field": [], "seasonal": []}
    for model, end, origins in refits(data, **options):

        def anomalies(values, model=model):
            left = model.anomalies(values)
            return left if extra is None else left.sst

        found["truth"].append(index(anomalies(data)).values[origins[:, None] + [6, 9]])
        if sst.ndim == 3:
            maps = linear_inverse(anomalies(data), end, [6, 9])
            found["linear inverse"].append(index(maps).values[origins])
        for dynamics in ("field", "seasonal"):
            maps = anomalies(hindcast(model, data, origins, dynamics).sel(lead=[6, 9]))
            found[dynamics].append(index(maps).values)
    truth = np.concatenate(found.pop("truth")).T
    return [
        listed(
            [np.corrcoef(*pair)[0, 1] for pair in zip(np.concatenate(each).T, truth, strict=True)]
        )
        if each
        else ""
        for each in found.values()
    ]


def main(paths):
    indices = [xr.load_dataset(path) for path in paths if "indices" in path]
    files = {Path(path).stem: variable(path) for path in paths if "indices" not in path}
    oceans = [
        name for name in files if any(word in name for word in ("hadisst", "oisst", "kaplan"))
    ]
    header("Niño 3.4 at 6 and 9 months", "linear inverse", "field", "seasonal")
    for name in oceans:
        row(name, *nino(files[name]))
    for each in indices:
        row("indices", *nino(each.to_dataarray().T, standardize=True))
        for name in [name for name in oceans if "hadisst" in name]:
            sst = files[name]
            volume = each.WWV.sel(time=sst.time - np.timedelta64(14, "D"), method="nearest")
            # As large as the first factor, or it would count for one cell.
            size = float(sst[: len(sst) // 2].factor.fit(1, seasonal=True).factors.std())
            volume = volume.drop_vars("month") * size / volume[: len(sst) // 2].std()
            weights = xr.Dataset({"sst": np.cos(np.deg2rad(sst.lat)), "extra": 1.0})
            volume = volume.assign_coords(time=sst.time)
            row(f"{name} with warm water volume", *nino(sst, volume, weights=weights))
    header("RMSE over that of field", "mean", "by lead", "cover: seasonal", "field", "with trend=1")
    for name, data in files.items():
        rmse, cover = whole_field(data, "seasonal")
        of_field, fields_cover = whole_field(data, "field")
        of_trend = whole_field(data, "seasonal", trend=1)[0] / rmse if name in oceans else []
        ratios = rmse / of_field
        row(name, float(ratios.mean()), listed(ratios), cover, fields_cover, listed(of_trend))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
