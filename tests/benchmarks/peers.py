"""Time, peak memory and error of xrfactor beside xeofs, eofs and the naive eigenanalysis.

    python tests/benchmarks/peers.py [case ...]

All data is simulated: three AR factors, unit noise and a mean of 280. Each contender runs in a
process of its own. The error is the largest distance of a unit loading from the exact one, which
ARPACK finds in float64: of L for xrfactor and the naive analysis, of S(0) for xeofs and eofs.
All cases take about 20 minutes, and 2 GB of temporary files.
"""

import multiprocessing
import re
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, eigsh

from xrfactor import simulate

N_FACTORS, LAGS = 3, 5
FILE_CHUNK = {"time": 100, "lat": 360, "lon": 720}
# name: steps, (lat, lon), dtype, where the data is, contenders
CASES = {
    "wide64": (500, (180, 360), "float64", "memory", ["xeofs", "eofs", "Y @ Y.T", "refined"]),
    "small": (500, (40, 100), "float64", "memory", ["xeofs", "eofs", "naive", "refined"]),
    "wide": (500, (180, 360), "float32", "memory", ["xeofs", "eofs", "refined"]),
    "longer": (2000, (180, 360), "float32", "memory", ["xeofs", "eofs", "refined"]),
    "square": (8000, (100, 200), "float32", "memory", ["xeofs", "refined"]),
    "tall": (50_000, (10, 13), "float64", "memory", ["xeofs", "eofs", "naive", "refined"]),
    "archive": (
        2000,
        (360, 720),
        "float32",
        "files",
        ["xeofs", "one pass", "anomalies", "cluster"],
    ),
    "lazy": (2000, (360, 720), "float32", "lazy", ["10x steps", "10x cells"]),
}


def simulated(n, shape, dtype, chunks=None):
    grid = dict(zip(["lat", "lon"], shape, strict=True))
    return simulate.factor_model(n, grid, mean=280, dtype=dtype, chunks=chunks).data


def ours(data, **options):
    model = data.factor.fit(N_FACTORS, lags=LAGS, progress=False, **options)
    return model.loadings.values, f"{model.solver}, {model.n_passes} passes"


def with_xeofs(data):
    import xeofs

    return xeofs.single.EOF(n_modes=N_FACTORS).fit(data, "time").components().values, ""


def with_eofs(data):
    from eofs.xarray import Eof

    return Eof(data).eofs(neofs=N_FACTORS).values, ""


def naive(data):
    y = data.values.reshape(len(data), -1)
    y = y - y.mean(0)
    products = (y[k:].T @ y[:-k] / (len(y) - k) for k in range(1, LAGS + 1))
    return np.linalg.eigh(sum(s @ s.T for s in products))[1].T[::-1][:N_FACTORS], ""


def bare_product(data):
    y = data.values.reshape(len(data), -1)
    y @ y.T
    return None, ""


def one_pass(data):
    data.data.sum().compute()
    return None, ""


def on_cluster(data):
    from distributed import Client, LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **loopback) as cluster,
        Client(cluster) as client,
    ):
        loadings, note = ours(data)
        largest = max(client.run(peak_memory).values())
    return loadings, f"{note}; two 1 GiB workers peak at {largest:.2f} GiB; with start-up"


CONTENDERS = {
    "xrfactor": ours,
    "refined": lambda data: (None, ours(data, method="refined")[1]),
    "xeofs": with_xeofs,
    "eofs": with_eofs,
    "naive": naive,
    "Y @ Y.T": bare_product,
    "one pass": one_pass,
    "anomalies": lambda data: ours(data - data.mean("time")),
    "cluster": on_cluster,
    "10x steps": ours,
    "10x cells": ours,
}


def peak_memory():
    """In GiB. On Linux, getrusage would count the parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def opened(case, contender, folder):
    n, (lat, lon), dtype, where, _ = CASES[case]
    if where == "lazy":
        n, lat = (
            n * (10 if contender == "10x steps" else 1),
            lat * (10 if contender == "10x cells" else 1),
        )
        return simulated(n, (lat, lon), dtype, FILE_CHUNK)
    if where == "files":
        return xr.open_mfdataset(f"{folder}/*.nc").simulated
    return xr.load_dataarray(f"{folder}/00.nc", mask_and_scale=False)


def measure(case, contender, folder):
    """The best of up to five runs within ten seconds, after a small run that pays for imports."""
    warnings.simplefilter("ignore")
    run, data, times = CONTENDERS[contender], opened(case, contender, folder), []
    if contender != "cluster":
        run(simulated(50, (5, 8), "float64", {"time": 25} if data.chunks else None))
    while len(times) < 5 and sum(times) < 10:
        start = time.perf_counter()
        loadings, note = run(data)
        times.append(time.perf_counter() - start)
    return min(times), peak_memory(), loadings, note


def exact(case, folder):
    """The leading eigenvectors of L and of S(0)."""
    data = opened(case, "", folder)
    y = data.astype(float).values.reshape(len(data), -1)
    y -= y.mean(0)
    n, p = y.shape

    def times_l(v):
        x = y @ v
        shifted = np.stack([np.append(x[k:], np.zeros(k)) for k in range(1, LAGS + 1)])
        z = (shifted @ y) @ y.T
        return (
            sum(np.append(np.zeros(k), z[k - 1, :-k]) / (n - k) ** 2 for k in range(1, LAGS + 1))
            @ y
        )

    operators = {"L": times_l, "S": lambda v: (y @ v) @ y}
    return {
        name: eigsh(LinearOperator((p, p), each, dtype=float), N_FACTORS, ncv=10, tol=1e-13)[1].T[
            ::-1
        ]
        for name, each in operators.items()
    }


def prepare(case, folder):
    n, shape, dtype, where, _ = CASES[case]
    if where == "lazy":
        return None
    step = FILE_CHUNK["time"] if where == "files" else n
    data = simulated(n, shape, dtype, {"time": min(step, 1000)})
    for i, start in enumerate(range(0, n, step)):
        data[start : start + step].compute().to_netcdf(f"{folder}/{i:02}.nc")
    return exact(case, folder)


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def error(loadings, reference):
    loadings = loadings.reshape(reference.shape)
    signs = np.sign((loadings * reference).sum(1, keepdims=True))
    return f"{np.linalg.norm(loadings * signs - reference, axis=1).max():.0e}"


def main(cases):
    print("| case | contender | seconds | ratio | peak GiB | error | note |\n" + "| --- " * 7 + "|")
    for case in cases:
        n, shape, dtype, where, contenders = CASES[case]
        label, own = f"{n:,} x {shape[0] * shape[1]:,} {dtype}, {where}", None
        with tempfile.TemporaryDirectory() as folder:
            references = in_own_process(prepare, case, folder)
            for contender in ["xrfactor", *contenders]:
                seconds, peak, loadings, note = in_own_process(measure, case, contender, folder)
                own, off = own or seconds, ""
                if references and loadings is not None:
                    off = error(loadings, references["S" if "eofs" in contender else "L"])
                print(
                    f"| {label} | {contender} | {seconds:.3g} | {seconds / own:.3g} | "
                    f"{peak:.2f} | {off} | {note} |",
                    flush=True,
                )
                label = ""


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}. Choose from {list(CASES)}.")
    main(sys.argv[1:] or CASES)
