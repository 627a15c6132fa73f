"""Models on S3, as moto's server on loopback plays it. The keys are dummies."""

import os

import fsspec
import pytest
import xarray as xr
from upath import UPath

from xrfactor import load

SUFFIXES = ["nc", "zarr"]


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def options(endpoint, monkeypatch):
    """Should they get lost, no real credentials are looked for, and no other host is asked."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    safeguards = {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
    }
    for name, value in safeguards.items():
        monkeypatch.setenv(name, value)
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
    fsspec.filesystem("s3", **options).makedirs("models", exist_ok=True)
    return options


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("form", ["URL", "UPath"])
def test_a_model_replaces_another_and_loads(field, options, suffix, form):
    url = f"s3://models/{form}/deep/model.{suffix}"
    arguments = (url, options) if form == "URL" else (UPath(url, **options),)
    for n_factors in (1, 2):
        model = field.factor.fit(n_factors)
        model.save(*arguments)
        xr.testing.assert_identical(load(*arguments).to_dataset(), model.to_dataset())


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_a_save_creates_no_bucket(field, options, suffix, cache):
    with pytest.raises(FileNotFoundError, match="bucket mistyped .* does not exist"):
        field.factor.fit(2).save(
            f"{cache}s3://mistyped/model.{suffix}", {"s3": options} if cache else options
        )
    assert fsspec.filesystem("s3", **options).ls("", refresh=True) == ["models"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("protocol", ["", "file://", "memory://"])
def test_a_upath_names_the_same_place_as_its_text(field, tmp_path, protocol, suffix):
    text = f"{protocol}{tmp_path.as_posix()}/model.{suffix}"
    model = field.factor.fit(2)
    model.save(UPath(text))
    for path in (text, UPath(text)):
        xr.testing.assert_identical(load(path).loadings, model.loadings)


def test_storage_options_that_cannot_act_are_refused(field, tmp_path):
    with pytest.raises(ValueError, match="storage_options are for URLs"):
        field.factor.fit(2).save(tmp_path / "model.nc", storage_options={"anon": True})
    with pytest.raises(TypeError, match="storage_options must be a dict"):
        load("memory://model.nc", "anon")
