"""Stand-ins for Windows, and for a BLAS whose limit holds for one thread."""

import os
import threading
from types import SimpleNamespace

import dask
import psutil
import pytest
from threadpoolctl import ThreadpoolController

from xrfactor import simulate
from xrfactor._linalg import moments
from xrfactor._passes import memory, scratch, threads


def test_without_sysconf_the_memory_is_still_the_machines(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**20))
    assert memory.machine_memory() == 2**20


def test_a_tilde_in_the_temporary_directory_is_the_home(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    with dask.config.set({"temporary-directory": "~/scratch"}):
        assert scratch.scratch_folder() == tmp_path / "scratch"


class PerThread(threading.local):
    """As much of a threadpoolctl library as is used."""

    filepath = prefix = user_api = internal_api = "blas"
    num_threads = 9999

    def set_num_threads(self, count):
        self.num_threads = count

    def info(self, **_):
        return {"user_api": "blas", "prefix": "blas", "num_threads": self.num_threads}


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_limit_for_one_thread_reaches_the_tasks(monkeypatch, small_tiles, is_lazy):
    library = PerThread()
    controller = ThreadpoolController()
    controller.lib_controllers = [library]
    monkeypatch.setattr(threads, "_blas", lambda: controller)
    seen = set()
    describe = moments._describe
    monkeypatch.setattr(
        moments, "_describe", lambda *each: seen.add(library.num_threads) or describe(*each)
    )
    data = simulate.factor_model(100, 500).data
    with dask.config.set(num_workers=2):
        (data.chunk(time=20) if is_lazy else data).factor.fit(2, cache=False)
    assert max(seen) < 9999 == library.num_threads
