"""A dask cluster of processes that listens on loopback only."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def cluster(is_default=False, **options):
    """Workers cannot start while dask's configuration holds a client, but a default one is fine."""
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(threads_per_worker=1, processes=True, **loopback, **options) as workers,
        Client(workers, set_as_default=is_default) as client,
    ):
        yield client
