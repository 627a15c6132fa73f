"""Modes, precision and a forecast of real sea surface temperatures, with a picture.

    python examples/sea_surface_temperature.py

The data is the Met Office's OSTIA analysis, from the iris-sample-data package, under the Open
Government Licence.
"""

import iris_sample_data
import xarray as xr

import xrfactor  # noqa: F401  (registers .factor)

with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as dataset:
    sst = dataset["surface_temperature"].load()

model = sst.factor.fit(3, seasonal=True, weights="coslat")
print(model, end="\n\n")
# The precision is lazy, since the whole matrix would take 480 MB.
for array in (
    model.loadings,
    model.factors,
    model.precision(),
    model.forecast(6),
):
    print(f"{array.name:10}{dict(array.sizes)}")

model.plot.summary().savefig("sea_surface_temperature.png", dpi=90)
print("\nWrote sea_surface_temperature.png")
