"""Longitude is a circle, and no part of a grid is dropped unsaid. The data is simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from xrfactor import simulate


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def on(longitudes, latitudes=(20, 30, 40)):
    grid = {"lat": np.array(latitudes, float), "lon": np.array(longitudes)}
    return simulate.factor_model(60, grid).data


@pytest.mark.parametrize(
    ("longitudes", "ends"),
    [
        (np.r_[0:41:10, 280:360:10], (-85, 45)),
        (np.r_[280:360:10, 0:41:10], (-85, 45)),
        (np.r_[-180:-119:10, 150:180:10], (145, 245)),
        (np.r_[0:360:10], (-5, 355)),
        (np.r_[0:21:10, 120:161:10, 330:360:10], (-35, 165)),
    ],
)
def test_a_region_is_drawn_where_it_lies(longitudes, ends):
    model = on(longitudes, [-70, -60, 60, 70]).factor.fit(1)
    mesh = model.plot.loadings()
    x, y = mesh.get_coordinates()[0, :, 0], mesh.get_coordinates()[:, 0, 1]
    values = mesh.get_array().reshape(len(y) - 1, -1)
    assert (x[0], x[-1]) == ends
    columns, rows = ~values.mask.all(0), ~values.mask.all(1)
    assert_allclose(np.diff(x)[columns], 10)
    assert_allclose(np.diff(y)[rows], 10)
    expected = model.loadings[0].assign_coords(lon=longitudes % 360)
    assert_allclose(values[rows][:, columns], expected.sel(lon=(x[:-1][columns] + 5) % 360))


def test_sections_and_stations_are_in_one_piece_too():
    data = on(np.r_[0:21:10, 340:360:10])
    (line,) = data.isel(lat=0).factor.fit(1).plot.loadings()
    assert list(line.get_xdata()) == [-20, -10, 0, 10, 20]
    stations = data.stack(station=["lat", "lon"]).reset_index("station")
    assert (
        np.ptp(stations.factor.fit(1).plot.loadings(ax=plt.subplots()[1]).get_offsets()[:, 0]) == 40
    )


@pytest.mark.parametrize("dtype", [int, float])
def test_a_longitude_is_selected_on_the_circle(dtype):
    model = on(np.arange(0, 360, 10, dtype)).factor.fit(1)
    for given, meant in ((-120, 240), (358, 0)):
        mesh = model.plot.precision({"lat": 30, "lon": given}, ax=plt.subplots()[1])
        assert mesh.axes.get_title().endswith(f"lon = {meant}")
    for box, ends in ((slice(-170, -120), (185, 245)), (slice(340, 20), (-25, 25))):
        assert model.plot.loadings(sel={"lon": box}, ax=plt.subplots()[1]).axes.get_xlim() == ends


def test_every_face_is_drawn_and_levels_that_are_not_are_counted():
    cube = simulate.factor_model(60, {"face": 6, "j": 3, "i": 3}).data
    angles = np.random.default_rng(0).uniform(-80, 80, (2, 6, 3, 3))
    cube = cube.assign_coords(lat=(cube.dims[1:], angles[0]), lon=(cube.dims[1:], angles[1]))
    model = cube.factor.fit(2)
    assert len(model.plot.loadings().axs.flat[0].collections[0].get_offsets()) == 54
    assert len(model.plot.summary().axes[0].collections[0].get_offsets()) == 54
    levels = simulate.factor_model(60, {"level": 7, "lat": [0, 9], "lon": [0, 9, 18]}).data
    assert "4 of 7 along level" in levels.factor.fit(2).plot.loadings().fig.get_suptitle()
