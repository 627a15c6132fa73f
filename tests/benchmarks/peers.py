"""Time, peak memory and error of xrfactor beside its peers and the naive eigenanalysis.

    python tests/benchmarks/peers.py [case[:contender,...] ...]

All data is simulated, about a mean of 280: the spectrum of `tests/realistic.py`, fitted with 10
factors, or three clear AR factors in unit noise. Each contender runs in a process of its own. The
error is the largest distance of a unit loading from the exact one, which ARPACK finds in float64:
of L for xrfactor and the naive analysis, of S(0) for the others. They take 25 minutes.
`lazy-steps` and `lazy-cells` run only when named: each writes 20 GB of scratch files.
"""

import multiprocessing
import os
import re
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator, eigsh

from xrfactor import simulate

LAGS = 5
ADVISED = {"seasonal": True, "trend": 1, "weights": "coslat"}
FILE_CHUNK = {"time": 100, "lat": 360, "lon": 720}


class Case(NamedTuple):
    n_times: int
    shape: tuple[int, int]
    contenders: str
    where: str = "memory"
    dtype: str = "float32"
    is_realistic: bool = False

    @property
    def n_factors(self):
        return 10 if self.is_realistic else 3


gapless = partial(Case, is_realistic=True)
FORCED = "xeofs sklearn pca advised xeofs-coslat gram iterative rule rule-gram rule-iterative"
CASES = {
    "real-500": gapless(500, (180, 360), FORCED),
    "real-2000": gapless(2000, (180, 360), f"{FORCED} product"),
    "real-8000": gapless(8000, (100, 200), FORCED),
    "real-zlib": gapless(2000, (360, 720), "read rule uncached cluster cluster-read", "zlib"),
    "real-zarr": gapless(2000, (360, 720), "read", "zarr"),
    "small": Case(500, (40, 100), "xeofs eofs naive refined", dtype="float64"),
    "wide64": Case(500, (180, 360), "xeofs eofs product refined", dtype="float64"),
    "wide": Case(500, (180, 360), "xeofs eofs refined"),
    "longer": Case(2000, (180, 360), "xeofs eofs refined"),
    "square": Case(8000, (100, 200), "xeofs refined"),
    "tall": Case(50_000, (10, 13), "xeofs eofs naive refined", dtype="float64"),
    "archive": Case(2000, (360, 720), "xeofs read uncached anomalies cluster", "files"),
    "lazy": Case(2000, (360, 720), "", "lazy"),
    "lazy-steps": Case(20_000, (360, 720), "", "lazy"),
    "lazy-cells": Case(2000, (3600, 720), "", "lazy"),
}


def simulated(n, shape, dtype, chunks=None):
    grid = dict(zip(["lat", "lon"], shape, strict=True))
    return simulate.factor_model(n, grid, mean=280, dtype=dtype, chunks=chunks).data


def ours(data, n_factors, **options):
    model = data.factor.fit(n_factors, lags=LAGS, progress=False, **options)
    return model.loadings.values, f"{model.solver}, {model.n_passes} passes"


def by_rule(data, _, **options):
    return ours(data, "ratio", **options)


def on_latitudes(data):
    return data.assign_coords(lat=np.linspace(-89.5, 89.5, data.sizes["lat"]))


def advised(data, n_factors, **options):
    model = on_latitudes(data).factor.fit(
        n_factors, lags=LAGS, progress=False, **ADVISED, **options
    )
    return None, f"{model.solver}, {model.noise}"


def with_xeofs(data, n_factors, **options):
    import xeofs

    return xeofs.single.EOF(n_modes=n_factors, **options).fit(data, "time").components().values, ""


def with_sklearn(data, n_factors):
    """Its randomized solver, on the bare matrix."""
    from sklearn.decomposition import PCA

    matrix = np.asarray(data).reshape(len(data), -1)
    return PCA(n_factors, svd_solver="randomized", random_state=0).fit(matrix).components_, ""


def with_eofs(data, n_factors):
    from eofs.xarray import Eof

    return Eof(data).eofs(neofs=n_factors).values, ""


def naive(data, n_factors):
    y = data.values.reshape(len(data), -1)
    y = y - y.mean(0)
    products = (y[k:].T @ y[:-k] / (len(y) - k) for k in range(1, LAGS + 1))
    return np.linalg.eigh(sum(s @ s.T for s in products))[1].T[::-1][:n_factors], ""


def bare_product(data, _):
    y = data.values.reshape(len(data), -1)
    y @ y.T
    return None, ""


def one_read(data, _):
    data.data.sum().compute()
    return None, ""


def on_cluster(run, data, n_factors):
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
        start = time.perf_counter()
        loadings, note = run(data, n_factors)
        seconds = time.perf_counter() - start
        largest = max(client.run(peak_memory).values())
    return loadings, f"{note}; two 1 GiB workers peak at {largest:.2f} GiB; {seconds:.3g} s started"


CONTENDERS = {
    "xrfactor": ours,
    "gram": partial(ours, solver="gram"),
    "iterative": partial(ours, solver="iterative"),
    "rule": by_rule,
    "rule-gram": partial(by_rule, solver="gram"),
    "rule-iterative": partial(by_rule, solver="iterative"),
    "uncached": partial(ours, cache=False),
    "refined": lambda data, r: (None, ours(data, r, method="refined")[1]),
    "anomalies": lambda data, r: ours(data - data.mean("time"), r),
    "cluster": partial(on_cluster, ours),
    "advised": advised,
    "xeofs": with_xeofs,
    "xeofs-coslat": lambda data, r: (None, with_xeofs(on_latitudes(data), r, use_coslat=True)[1]),
    "eofs": with_eofs,
    "sklearn": with_sklearn,
    "pca": partial(ours, method="pca"),
    "naive": naive,
    "product": bare_product,
    "read": one_read,
    "cluster-read": partial(on_cluster, one_read),
}


def peak_memory():
    """In GiB. On Linux, getrusage would count the parent's peak too."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def opened(case, folder):
    if case.where == "lazy":
        return simulated(case.n_times, case.shape, case.dtype, FILE_CHUNK)
    if case.where == "zarr":
        return xr.open_zarr(f"{folder}/all.zarr", consolidated=False).simulated
    if case.where == "memory":
        return xr.load_dataarray(f"{folder}/00.nc", mask_and_scale=False)
    return xr.open_mfdataset(f"{folder}/*.nc").simulated


def measure(case, contender, folder):
    """The best of up to five runs within ten seconds, after a small run that pays for imports."""
    warnings.simplefilter("ignore")
    run, data, times = CONTENDERS[contender], opened(case, folder), []
    if not contender.startswith("cluster"):
        run(simulated(50, (5, 8), "float64", {"time": 25} if data.chunks else None), 3)
    while len(times) < 5 and sum(times) < 10:
        start = time.perf_counter()
        loadings, note = run(data, case.n_factors)
        times.append(time.perf_counter() - start)
    return min(times), peak_memory(), loadings, note


def is_of_components(contender):
    return "eofs" in contender or contender in ("sklearn", "pca")


def exact(case, folder):
    """The leading eigenvectors of L and, if a peer needs them, of S(0)."""
    data = opened(case, folder)
    n, p = len(data), data[0].size
    y = np.empty((n, p))
    for start in range(0, n, 100):  # all at once takes three times the memory
        y[start : start + 100] = data[start : start + 100].values.reshape(-1, p)
    y -= y.mean(0)

    def times_l(v):
        x = y @ v
        shifted = np.stack([np.append(x[k:], np.zeros(k)) for k in range(1, LAGS + 1)])
        z = (shifted @ y) @ y.T
        return (
            sum(np.append(np.zeros(k), z[k - 1, :-k]) / (n - k) ** 2 for k in range(1, LAGS + 1))
            @ y
        )

    def leading(times):
        return eigsh(LinearOperator((p, p), times, dtype=float), case.n_factors, tol=1e-13)[1].T[
            ::-1
        ]

    if not any(map(is_of_components, case.contenders.split())):
        return {"L": leading(times_l)}
    return {"L": leading(times_l), "S": leading(lambda v: (y @ v) @ y)}


def stretches(case):
    n, step = case.n_times, case.n_times if case.where == "memory" else FILE_CHUNK["time"]
    if case.is_realistic:
        # Imported here, or scipy's filters would count in every contender's memory.
        sys.path.insert(0, str(Path(__file__).parents[1]))
        from realistic import in_stretches

        return in_stretches(n, case.shape, step, case.dtype)
    data = simulated(n, case.shape, case.dtype, {"time": min(step, 1000)})
    return (data[start : start + step].compute() for start in range(0, n, step))


def prepare(case, folder):
    if case.where == "lazy":
        return None
    maps = (1, *case.shape)
    for i, part in enumerate(stretches(case)):
        if case.where == "zarr":
            options = {"append_dim": "time"} if i else {"encoding": {part.name: {"chunks": maps}}}
            part.to_zarr(f"{folder}/all.zarr", consolidated=False, **options)
        else:
            encoding = {"zlib": True, "chunksizes": maps} if case.where == "zlib" else {}
            part.to_netcdf(f"{folder}/{i:02}.nc", encoding={part.name: encoding})
    os.sync()  # or the first contender would share the machine with the writing
    return exact(case, folder)


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def error(loadings, reference):
    loadings, reference = loadings.reshape(len(loadings), -1), reference[: len(loadings)]
    signs = np.sign((loadings * reference).sum(1, keepdims=True))
    return f"{np.linalg.norm(loadings * signs - reference, axis=1).max():.0e}"


def main(requests):
    print("| case | contender | seconds | ratio | peak GiB | error | note |\n" + "| --- " * 7 + "|")
    for label, _, chosen in requests:
        case, own = CASES[label], None
        if chosen:
            case = case._replace(contenders=chosen.replace(",", " "))
        with tempfile.TemporaryDirectory() as folder:
            references = in_own_process(prepare, case, folder)
            for contender in ["xrfactor", *case.contenders.split()]:
                seconds, peak, loadings, note = in_own_process(measure, case, contender, folder)
                own, off = own or seconds, ""
                if references and loadings is not None:
                    off = error(loadings, references["S" if is_of_components(contender) else "L"])
                print(
                    f"| {label} | {contender} | {seconds:.3g} | {seconds / own:.3g} | "
                    f"{peak:.2f} | {off} | {note} |",
                    flush=True,
                )
                label = ""


if __name__ == "__main__":
    usual = [name for name in CASES if not name.startswith("lazy-")]
    requests = [each.partition(":") for each in sys.argv[1:] or usual]
    if unknown := {name for name, _, _ in requests} - set(CASES):
        sys.exit(f"Unknown cases {sorted(unknown)}. Choose from {list(CASES)}.")
    main(requests)
