import matplotlib.pyplot as plt
import numpy as np
import pytest
from grids import GRIDS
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
    assert_allclose(figure.axes[1].lines[0].get_ydata(), model.factors[:, 0])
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
    with pytest.raises(ValueError, match="sel="):
        model.plot.loadings()
    lines = model.plot.loadings("sst", sel={"level": 1, "lat": 20})
    assert_allclose(lines[1].get_ydata(), model.loadings.sst[1, 0, 2])


def test_factors_scree_and_one_cells_forecast(field):
    model, (_, axes) = field.factor.fit(2), plt.subplots(3)
    assert_allclose(model.plot.factors(ax=axes[0])[1].get_ydata(), model.factors[:, 1])
    every, kept = model.plot.scree(ax=axes[1])
    assert (len(every.get_ydata()), len(kept.get_ydata()), axes[1].get_yscale()) == (21, 2, "log")
    _, future = model.plot.forecast(4, sel={"lat": 20, "lon": 10}, ax=axes[2], order=1)
    assert_allclose(future.get_ydata(), model.forecast(4, order=1)[:, 2, 1])


def test_backtest(field):
    result = field.factor.backtest(70)
    assert_allclose(
        [line.get_ydata()[-1] for line in xrfactor.plot_backtest(result)], result.rmse.sum("time")
    )
