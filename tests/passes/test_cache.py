import errno
import shutil
import tempfile
from types import SimpleNamespace

import dask
import naive
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from probes import counted

from xrfactor import simulate
from xrfactor._passes import cache, scratch


@pytest.fixture
def files(monkeypatch, tmp_path):
    """Small data goes to disk as large data does. Gives the scratch files that were opened."""
    opened, real = [], tempfile.TemporaryFile

    def record(**options):
        assert options["dir"] == tmp_path
        opened.append(real(**options))
        return opened[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", record)
    monkeypatch.setattr(cache, "_SHARE_OF_MEMORY", 0)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield opened
    assert all(file.closed for file in opened)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "iterative"},
        {"solver": "covariance"},
        {"solver": "gram", "noise": "correlated"},
        {"noise": "local"},
        {"noise": "auto"},
        {"method": "refined", "missing": "drop"},
    ],
    ids=str,
)
@pytest.mark.parametrize("place", ["memory", "files"])
@pytest.mark.slow
def test_each_chunk_is_read_once(request, place, options):
    opened = request.getfixturevalue("files") if place == "files" else None
    data = simulate.factor_model(60, {"y": 6, "x": 15}).data
    lazy, reads = counted(data.chunk(time=7, y=4))
    model, expected = lazy.factor.fit(3, **options), data.factor.fit(3, **options)
    assert set(reads.values()) == {1} == {model.n_passes}
    assert opened is None or len(opened) == 1
    assert_allclose(model.loadings, expected.loadings, atol=1e-9)
    assert_allclose(model.covariance(), expected.covariance(), atol=1e-8)
    assert model.residuals().chunks == lazy.chunks


@pytest.mark.parametrize("chunks", [{"time": 9}, {"x": 2, "member": 1}, {"time": 25, "y": 3}])
@pytest.mark.slow
def test_scratch_files_hold_any_layout(files, solver, chunks):
    rng = np.random.default_rng(0)
    series = simulate.factor_model(80, 31).data.values.reshape(2, 40, 31)
    data = xr.Dataset(
        {
            "a": (("member", "time", "y", "x"), series[..., :24].reshape(2, 40, 4, 6)),
            "b": (
                ("x", "member", "time"),
                (100 * series[..., 24:30]).T.swapaxes(1, 2).astype("i2"),
            ),
            "c": (("member", "time"), series[..., 30].astype(">f4")),
        },
        {"time": np.arange(40)},
    )
    shuffled = data.isel(time=rng.permutation(40)).chunk(chunks)
    options = {"member_dim": "member", "standardize": True}
    model = shuffled.factor.fit(2, solver=solver, cache=True, **options)
    assert len(files) == 3
    assert_allclose(model.factors, data.factor.fit(2, **options).factors, atol=1e-8)


def test_filling_gaps_and_bootstrapping_read_once_each(files, field, no_own_copy):
    field[5:9, 2, 2] = np.nan
    lazy, reads = counted(field.chunk(time=40))
    lazy.factor.fit(2).bootstrap(2)
    assert set(reads.values()) == {2}


def test_false_keeps_nothing_and_data_in_memory_is_not_copied(files, field):
    lazy, reads = counted(field.chunk(time=20))
    model = lazy.factor.fit(2, cache=False)
    assert set(reads.values()) == {model.n_passes} != {1}
    model.bootstrap(2)
    lazy.persist().factor.fit(2)
    field.factor.fit(2, cache=True)
    assert not files


@pytest.mark.parametrize("error", [OSError("unreadable"), KeyboardInterrupt()])
def test_a_failed_read_leaves_no_file(files, field, error):
    def read(block, block_id=None):
        if block_id[0] == 2:
            raise error
        return block

    lazy = field.chunk(time=20)
    with pytest.raises(type(error)):
        lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data)).factor.fit(2)
    assert [file.closed for file in files] == [True]


def test_a_failed_fit_leaves_no_file(files, field):
    with pytest.raises(ValueError, match="infinite"):
        (field.chunk(time=20) + np.inf).factor.fit(2)
    assert [file.closed for file in files] == [True]


@pytest.fixture(params=["no room", "fills up", "not writable"])
def bad_disk(request, monkeypatch):
    real = tempfile.TemporaryFile

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    def filling(**options):
        file = real(**options)
        return SimpleNamespace(seek=file.seek, write=full, close=file.close)

    if request.param == "no room":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    else:
        monkeypatch.setattr(
            tempfile, "TemporaryFile", filling if request.param == "fills up" else full
        )


def test_a_full_disk_costs_only_time(files, bad_disk, field):
    lazy, reads = counted(field.chunk(time=20))
    expected = naive.loadings(naive.matrix(field), [2], range(1, 6))
    assert_allclose(naive.matrix(lazy.factor.loadings(2), "mode").T, expected, atol=1e-9)
    assert min(reads.values()) > 1
    with pytest.warns(UserWarning, match="cache=True cannot be met.*temporary-directory"):
        lazy.factor.fit(2, cache=True)


def test_memory_stands_in_for_a_full_disk(bad_disk, field, monkeypatch):
    monkeypatch.setattr(cache, "SMALL_DATA", 0)
    lazy, reads = counted(field.chunk(time=field.sizes["time"]))
    assert lazy.factor.fit(2).n_passes == max(reads.values()) <= 2


def test_a_folder_in_memory_counts_as_memory(tmp_path, monkeypatch):
    (tmp_path / "mounts").write_text(f"/dev/a / ext4 rw\nnone {tmp_path.resolve()}/ram tmpfs rw\n")
    monkeypatch.setattr(scratch, "_MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(scratch, "machine_memory", lambda: 4000)
    assert scratch.disk_room(tmp_path / "ram" / "job") == 1000
    assert scratch.disk_room(tmp_path / "rambling") > 1000


def test_cache_must_be_a_flag(field):
    with pytest.raises(TypeError, match="cache must be True or False"):
        field.factor.fit(cache="disk")
