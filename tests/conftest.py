import iris_sample_data
import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

from xrfactor import simulate

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def field():
    """80 days on a 5 x 6 grid with descending latitudes, three factors and two land cells."""
    grid = {"lat": [60.1, 40.1, 20.1, 0.1, -20.1], "lon": np.arange(6) * 10.1}
    data = simulate.factor_model(80, grid, mean=280).data.rename("sst")
    data[:, 0, :2] = np.nan
    data.attrs = {"units": "K", "long_name": "temperature"}
    data["lat"].attrs = {"units": "degrees_north"}
    return data


@pytest.fixture(params=["covariance", "gram", "iterative"])
def solver(request):
    return request.param


@pytest.fixture
def single_precision(monkeypatch):
    """Small float32 data takes the float32 path that large data takes."""
    monkeypatch.setattr("xrfactor._linalg.moments.SINGLE_PRECISION_SIZE", 0)


@pytest.fixture
def small_tiles(monkeypatch):
    """Small data is cut into many tiles and bands, as large data is."""
    monkeypatch.setattr("xrfactor._passes.tiling.SMALLEST_TILE", 512)
    monkeypatch.setattr("xrfactor._passes.tiling.SMALLEST_BAND", 512)


@pytest.fixture
def no_own_copy(monkeypatch):
    """A model of small data holds no copy of it, as one of large data does not."""
    monkeypatch.setattr("xrfactor._statistics.deferred.SMALL_DATA", 0)


@pytest.fixture(scope="session")
def ostia():
    return xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")


@pytest.fixture(scope="session")
def air():
    return xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc").air_temperature
