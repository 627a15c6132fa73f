"""Section 6 of Lam, Yao and Bathia on an implied-volatility cube, and two uses of the precision.

python examples/volatility_surfaces.py                        # simulated surfaces
python examples/volatility_surfaces.py cube.nc --variable iv  # yours: time and two more axes
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xrfactor


def simulated_surfaces() -> xr.DataArray:
    """250 business days on the paper's grid: a smile, moved by one factor and quoted with noise."""
    days = [30, 60, 91, 122, 152, 182, 273, 365, 547, 730]
    grid = {"maturity": days, "delta": np.arange(20, 85, 5) / 100}
    parts = xrfactor.simulate.factor_model(250, grid, ar=[-0.4], noise_std=0.15)
    maturity, delta = parts.data["maturity"], parts.data["delta"]
    smile = 24 + 30 * (delta - 0.45) ** 2 + np.log(maturity / 30)
    level = parts.factors.sel(mode=1, drop=True).cumsum("time") * 0.8 * (30 / maturity) ** 0.4
    noise = parts.data - xr.dot(parts.factors, parts.patterns)
    surfaces = (noise + smile + level).assign_coords(time=pd.bdate_range("2006-01-03", periods=250))
    return surfaces.rename("simulated volatility").drop_attrs().assign_attrs(units="percent")


def minimum_variance_hedge(model: xrfactor.FactorModel, held: dict[str, int]) -> xr.DataArray:
    """Vegas of least variance, given one unit in the cell at the positions `held`."""
    position = xr.zeros_like(model.mean)
    position[held] = 1
    vegas = model.apply_precision(position)
    return (vegas / float(vegas[held])).drop_attrs(deep=False).rename("vega")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cube", nargs="?", help="a netCDF file; simulated surfaces by default")
    parser.add_argument("--variable", help="needed if the file has several")
    args = parser.parse_args()
    if args.cube is None:
        surfaces = simulated_surfaces()
    else:
        cube = xr.load_dataset(args.cube)
        name = args.variable or next(iter(cube.data_vars))
        if name not in cube.data_vars or (len(cube.data_vars) > 1 and not args.variable):
            parser.error(f"--variable must be one of {list(cube.data_vars)}")
        surfaces = cube[name]

    time = next((dim for dim in surfaces.dims if surfaces[dim].dtype.kind == "M"), "time")
    if time not in surfaces.dims or surfaces.ndim != 3:
        parser.error(f"the cube needs dates and two more dimensions, not {surfaces.dims}")
    changes = (
        surfaces.sortby(time).diff(time).assign_attrs(surfaces.attrs)
    )  # levels have unit roots
    paper = {"methods": ["autocov", "pca", "persistence", "zero"], "dynamics": "ar"}
    result = changes.factor.backtest(window=100, n_factors=1, lags=5, **paper)
    total = result["rmse"].sum(time).to_series()
    print(f"{surfaces.name}: {dict(surfaces.sizes)}\n\nCumulative RMSE against persistence")
    print((total / total["persistence"]).round(3).to_string(header=False))
    by_rule = changes.factor.backtest(100, "ic_p1", methods="pca", max_factors=8, dynamics="ar")
    chosen = by_rule["n_factors"]
    print("\nWindows by the number of factors that IC_p1 chooses")
    print(chosen.to_series().value_counts().sort_index().to_string(header=False))

    split = int(0.7 * changes.sizes[time])
    past, later = changes.isel({time: slice(split)}), changes.isel({time: slice(split, None)})
    model = past.factor.fit(1)
    distance = model.mahalanobis(later)
    print("\nThe most unusual days of the last 30%, by squared Mahalanobis distance")
    print(distance.to_series().nlargest(5).round().to_string(header=False))
    held = {dim: size // 2 for dim, size in model.mean.sizes.items()}
    vegas = minimum_variance_hedge(model, held)
    hedged = float(xr.dot(later.fillna(0), vegas.fillna(0)).std())
    print("\nDaily standard deviation of one vega in the middle cell, over the last 30%")
    print(f"alone {float(later[held].std()):.3g}, with its minimum-variance hedge {hedged:.3g}")

    figure, axes = plt.subplots(2, 3, figsize=(16, 8), layout="constrained")
    for ax, surface in ((axes[0, 0], surfaces.mean(time).rename("mean")), (axes[1, 2], vegas)):
        surface.drop_vars(list(surface.coords)).plot(ax=ax)
        for axis, dim in zip((ax.yaxis, ax.xaxis), surface.dims, strict=True):
            labels = [
                f"{x:.4g}" if isinstance(x, float) else x for x in surface[dim].values.tolist()
            ]
            axis.set_ticks(range(len(labels)), labels, fontsize=8)
    spectrum = result["eigenvalues"].sel({"method": "autocov"}).mean(time, keep_attrs=False)
    spectrum.plot(ax=axes[0, 1], marker="o", yscale="log")
    xrfactor.plot_backtest(result, ax=axes[0, 2])
    model.plot.loadings(ax=axes[1, 0])
    distance.plot(ax=axes[1, 1])
    titles = ["mean surface", "mean eigenvalues of the windows", "backtest"]
    titles += ["loadings", "unusual days", "minimum-variance hedge"]
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title)
    figure.suptitle(str(surfaces.name))
    figure.savefig("volatility_surfaces.png", dpi=90)
    print("\nWrote volatility_surfaces.png")


if __name__ == "__main__":
    main()
