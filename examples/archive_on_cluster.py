"""Fit an archive of netCDF files on a dask cluster, and save the model.

    python examples/archive_on_cluster.py                           # a small simulated archive
    python examples/archive_on_cluster.py "era5/*.nc" --variable t2m

It starts two workers on this machine. For another cluster, make its Client in their place.
"""

import argparse
import tempfile

import xarray as xr
from distributed import Client, LocalCluster

import xrfactor


def write_simulated_archive(folder: str) -> str:
    grid = {"lat": range(-87, 90, 6), "lon": range(0, 360, 6)}
    data = xrfactor.simulate.factor_model(
        1461, grid, mean=280, dtype="float32", chunks={"time": 365}
    ).data
    for year, part in data.groupby("time.year"):
        part.to_netcdf(f"{folder}/{year}.nc")
    return f"{folder}/*.nc"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="?", help="a pattern in quotes; simulated data by default")
    parser.add_argument("--variable", default="simulated")
    parser.add_argument("--factors", type=int, default=3)
    parser.add_argument("--output", default="archive_model.nc")
    args = parser.parse_args()

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        files = args.files or write_simulated_archive(folder)
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", **loopback
            ) as cluster,
            Client(cluster),
            xr.open_mfdataset(
                files, data_vars="minimal", coords="minimal", compat="override"
            ) as archive,
        ):
            if args.variable not in archive.data_vars:
                parser.error(f"--variable must be one of {list(archive.data_vars)}")
            model = archive[args.variable].factor.fit(args.factors, weights="coslat")
    model.save(args.output)
    print(model, f"\nWrote {args.output}", sep="\n")


if __name__ == "__main__":  # the workers import this file
    main()
