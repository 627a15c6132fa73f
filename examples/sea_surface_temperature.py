"""Loadings, factors and precision of real sea surface temperatures, with a picture.

    python examples/sea_surface_temperature.py

The data is the Met Office's OSTIA analysis, from the iris-sample-data package, under the Open
Government Licence.
"""

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

import xrfactor  # noqa: F401  (registers .factor)

with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as dataset:
    sst = dataset["surface_temperature"].load()

model = sst.factor.fit(3, seasonal=True, lags=3, weights="coslat", noise="auto")
precision = model.precision()  # lazy, since the whole matrix would take 480 MB
print(model, end="\n\n")
for array in (model.loadings, model.factors, precision):
    print(f"{array.name:10}{dict(array.sizes)}")

figure, axes = plt.subplots(5, figsize=(10, 10), layout="constrained")
for mode, ax in enumerate(axes[:3], start=1):
    model.plot.loadings(sel={"mode": mode}, ax=ax)
model.plot.factors(ax=axes[3])
cell = precision.sel(latitude=0, longitude=240, method="nearest")
cell.sel(longitude_2=slice(220, 260)).plot(ax=axes[4], center=0)
axes[4].set_title("precision between 0°N 120°W and the cells around it")
for ax in (*axes[:3], axes[4]):
    ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]", facecolor="0.75")
figure.savefig("sea_surface_temperature.png", dpi=100)
print("\nWrote sea_surface_temperature.png")
