import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from grids import GRIDS
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, QuadMesh
from numpy.testing import assert_allclose

import xrfactor


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.slow
def test_every_kind_of_coordinate_can_be_drawn(field, kind):
    model = GRIDS[kind](field).factor.fit(1)
    figure = model.plot.summary()
    assert_allclose(figure.axes[1].lines[0].get_ydata(), model.factors[:, 0] / model.factors.std())
    _, future = model.plot.forecast(3, ax=figure.add_subplot())
    assert_allclose(future.get_ydata(), model.forecast_factors(3)[:, 0])
    figure.draw_without_rendering()


def test_maps_share_a_symmetric_scale_and_keep_text_labels(field):
    model = GRIDS["text"](field).factor.fit(3)
    facets = model.plot.loadings()
    limit = np.nanmax(np.abs(model.loadings))
    assert [ax.collections[0].get_clim() for ax in facets.axs.flat] == [(-limit, limit)] * 3
    labels = [label.get_text() for label in facets.axs.flat[0].get_xticklabels()]
    assert labels == ["1M", "3M", "6M", "9M", "12M", "2Y"]


def test_lines_slices_and_variables(field):
    model = field.expand_dims(level=[1, 2]).to_dataset().factor.fit(2)
    assert model.plot.loadings().axs.shape == (2, 2)
    assert "sst, level = " in model.plot.summary().axes[0].get_title()
    assert model.plot.summary(sel={"level": 2}).axes[0].get_title().endswith("sst, level = 2")
    plt.figure()
    lines = model.plot.loadings("sst", sel={"level": 1, "lat": 20})
    assert_allclose(lines[1].get_ydata(), model.loadings.sst[1, 0, 2])


def test_factors_scree_and_one_cells_forecast(field):
    model, (_, axes) = field.factor.fit(2), plt.subplots(3)
    assert_allclose(model.plot.factors(ax=axes[0])[1].get_ydata(), model.factors[:, 1])
    every, kept = model.plot.scree(ax=axes[1])
    assert (len(every.get_ydata()), len(kept.get_ydata()), axes[1].get_yscale()) == (21, 2, "log")
    past, future = model.plot.forecast(4, sel={"lat": 20, "lon": 10}, ax=axes[2], order=1)
    assert_allclose(future.get_ydata(), model.forecast(4, order=1)[:, 2, 1])
    assert_allclose(past.get_ydata(), field[-50:, 2, 1])


def test_the_forecasts_band_can_follow_the_latest_shocks(field):
    model = field.factor.fit(2)
    cell = {"lat": 20, "lon": 10}
    ahead = {"data": model.mean + 5 * (field - model.mean), "covariance": "recent"}
    for sel in cell, None:
        ax = plt.subplots()[1]
        model.plot.forecast(1, sel=sel, ax=ax, **ahead)
        model.plot.forecast(1, sel=sel, ax=(other := plt.subplots()[1]), data=ahead["data"])
        recent, fitted = (
            np.ptp(each.collections[0].get_paths()[0].vertices[:, 1]) for each in (ax, other)
        )
        assert recent > 2 * fitted


def test_backtest(field):
    result = field.factor.backtest(70)
    assert_allclose(
        [line.get_ydata()[-1] for line in xrfactor.plot_backtest(result)], result.rmse.sum("time")
    )


def test_the_summary_is_in_the_datas_units(field):
    model = field.T.factor.fit(2, weights="coslat", standardize=True)
    (mesh,) = model.plot.summary().axes[0].collections
    expected = (model.patterns[0] * model.factors[:, 0].std()).sortby("lat").transpose("lat", "lon")
    assert_allclose(mesh.get_array().filled(np.nan), expected)
    assert "[K]" in mesh.colorbar.ax.get_ylabel()
    assert mesh.cmap.get_bad().tolist() == [0.75, 0.75, 0.75, 1]


def test_every_variable_is_named(field):
    dataset = xr.Dataset({"u": field, "v": field[:, 1:, 0].drop_vars("lon").rename(lat="y") ** 2})
    axes = dataset.factor.fit(1, standardize=True).plot.summary().axes
    assert [ax.get_title().split(", ")[-1] for ax in axes[:2]] == ["u", "v"]


def test_one_outlying_cell_does_not_blank_the_map(field):
    field[:, 2, 2] += 300 * field[:, 3, 3]
    model = field.factor.fit(1)
    mesh = model.plot.loadings()
    assert mesh.get_clim()[1] < 0.02 < model.loadings.max()
    assert mesh.colorbar.extend == "max"


def test_stations_and_curvilinear_grids_lie_on_the_globe(field):
    stations = GRIDS["stations"](field).factor.fit(2)
    for ax in stations.plot.loadings().axs.flat:
        (points,) = ax.collections
        assert isinstance(points, PathCollection)
        assert_allclose(points.get_offsets(), np.c_[stations.mean.lon, stations.mean.lat])
    row, column = np.indices((5, 6))
    across_the_date_line = (170.0 + 5 * column - row + 180) % 360 - 180
    angles = {
        "lat": (("y", "x"), 40.0 + 3 * row + column),
        "lon": (("y", "x"), across_the_date_line),
    }
    curved = field.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(angles)
    mesh = curved.factor.fit(1).plot.loadings(ax=plt.figure().add_subplot())
    assert isinstance(mesh, QuadMesh)
    assert_allclose(mesh.axes.get_xlim(), (163, 198))


class Sideways(Axes):
    """Stands in for a projection."""

    name = "sideways"


@pytest.mark.parametrize("kind", ["plain", "stations"])
def test_projections_and_styles_pass_through(field, kind):
    model, style = (
        GRIDS[kind](field).factor.fit(2),
        {"subplot_kws": {"axes_class": Sideways}, "cmap": "PuOr", "vmax": 3},
    )
    one = model.plot.loadings(sel={"mode": 1}, **style).axes
    for ax in (one, model.plot.loadings(**style).axs.flat[1], model.plot.summary(**style).axes[0]):
        assert isinstance(ax, Sideways)
        assert (ax.collections[0].cmap.name, ax.collections[0].get_clim()) == ("PuOr", (-3, 3))


def test_precision_and_curves(field):
    model = field.factor.fit(2, noise="local")
    expected = model.precision().isel(lat=2, lon=1).sortby("lat_2")
    mesh = model.plot.precision({"lat": 20, "lon": 10})
    assert_allclose(mesh.get_array().filled(np.nan), expected)
    assert mesh.get_clim()[1] < expected.max()
    with pytest.raises(ValueError, match="is masked"):
        model.plot.precision({"lat": 60, "lon": 0})
    model = GRIDS["text"](field[:, 1:]).factor.fit({"lat": 1, "lon": 2})
    assert_allclose(
        model.plot.axis_loadings().axes[1].lines[1].get_ydata(), model.axis_loadings("lon")[1]
    )


def test_skill(field):
    result = field.factor.backtest(70, horizon=[1, 2], methods=["pca", "damped"])
    (line,) = xrfactor.plot_backtest(result, by="lead")
    errors = np.sqrt((result.rmse**2).mean("time")).values
    assert_allclose(line.get_ydata(), 1 - errors[0] / errors[1])
    mesh = xrfactor.plot_backtest(result.sel(horizon=2), by="cell", ax=plt.figure().add_subplot())
    errors = result.cell_rmse.values[:, 1, ::-1]
    assert_allclose(mesh.get_array().filled(np.nan), 1 - errors[0] / errors[1])


def test_reprs_say_what_was_fitted(field):
    model = field.factor.fit(1, weights="coslat", trend=1)
    for text in (repr(model), model._repr_html_()):
        for part in ("coslat", "trend of degree 1", "from 2000-01-01 to 2000-03-20", "0 (strong)"):
            assert part in text
