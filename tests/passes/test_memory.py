import tracemalloc

import pytest

from xrfactor import simulate
from xrfactor._passes import memory

MiB = 2**20


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 300, "slurm/job/step/memory.max": "max"}),
        ("0::/slurm/job", {"slurm/memory.max": 900, "slurm/job/memory.high": 300}),
        ("4:memory:/slurm/job\n1:cpu:/\n0::/", {"memory/slurm/job/memory.limit_in_bytes": 300}),
        ("4:memory:/docker/hidden", {"memory/memory.limit_in_bytes": 300}),
        ("0::/", {"memory.max": 300, "other/memory.max": 100}),
    ],
)
def test_the_limit_is_the_least_above_the_process(tmp_path, monkeypatch, own, files):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit if limit == 'max' else limit * MiB}\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.machine_memory() == 300 * MiB


@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA", "RLIMIT_RSS"])
def test_rlimits_count(monkeypatch, name):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, name): 300 * MiB}
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, none), none))
    with pytest.raises(MemoryError, match=r"400.00 MiB.*may use 300.00 MiB. Ask for less"):
        memory.require_memory(400 * MiB, "This", "Ask for less.")


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["grouped", "local"])
def test_calls_after_the_fit_hold_no_copy_of_the_data(noise, monkeypatch):
    """The blocks are as small beside this data as they are beside half a gigabyte."""
    for module in ("rows", "rowwise"):
        monkeypatch.setattr(f"xrfactor._passes.{module}.ROWS_IN_MEMORY", 2**17)
    data = simulate.factor_model(2000, {"y": 40, "x": 50}, dtype="float32").data
    model = data.factor.fit(3, trend=1, noise=noise)
    for call in (model.transform, model.mahalanobis, model.anomalies, model.residuals):
        tracemalloc.start()
        n_bytes = call(data).nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak - n_bytes < data.nbytes / 2
