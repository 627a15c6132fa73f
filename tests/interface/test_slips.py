"""A newcomer's slips get a message that says what to type."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor

DATA = xrfactor.simulate.factor_model(120, {"lat": 4, "lon": 6}).data
MONTHLY = DATA.assign_coords(time=pd.date_range("2000", periods=120, freq="MS"))
BOOK = xr.ones_like(DATA.isel(time=0, drop=True))


@pytest.fixture(scope="module")
def model():
    return DATA.factor.fit(3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda model: model.rotate(by="promax"), r"rotate\(scaled=True, power=4\)"),
        (lambda model: model.rotate("Promax"), r"rotate\(scaled=True, power=4\)"),
        (lambda model: model.rotate("persistence"), "by='persistence'"),
        (lambda model: model.hindcast(6), "steps=6"),
        (lambda model: model.backtest_risk(BOOK, 10), "steps=10"),
        (lambda model: model.forecast(DATA), "data=newer"),
        (lambda model: model.simulate(DATA.to_dataset()), "data=newer"),
        (lambda model: model.risk(BOOK, DATA), "data=newer"),
        (lambda model: model.plot.forecast(DATA), "data=newer"),
        (lambda model: model.bootstrap(DATA), "not <DataArray>"),
        (lambda _: DATA.factor.fit(3, halflife="6m"), 'minutes.*"180D"'),
        (lambda _: MONTHLY.factor.fit(3, halflife="120m"), 'minutes.*"180D"'),
        (lambda _: MONTHLY.factor.fit(3, seasonal=12), "seasonal=True"),
        (lambda _: MONTHLY[::3].factor.fit(3, seasonal=4), "seasonal=True"),
        (lambda model: model.plot.loadings(mode=1), "sel={'mode': 1}"),
        (lambda model: model.plot.summary(lat=1), "sel={'lat': 1}"),
        (lambda model: model.plot.forecast(lat=1, lon=2), "sel={'lat': 1, 'lon': 2}"),
        (lambda model: model.plot.regression(DATA.rename(lat="j"), j=1), "sel={'j': 1}"),
        (lambda model: model.plot.factors(mode=1), "select from the model's array"),
    ],
)
def test_the_message_has_the_cure(model, slip, cure):
    with pytest.raises((TypeError, ValueError), match=cure) as caught:
        slip(model)
    assert len(str(caught.value)) < 250


def test_minutes_still_serve_as_a_halflife_of_intraday_data():
    bars = DATA.assign_coords(time=pd.date_range("2000", periods=120, freq="min"))
    assert_allclose(bars.factor.loadings(2, halflife="40m"), bars.factor.loadings(2, halflife=40))


@pytest.mark.parametrize(
    "draw",
    [
        lambda model, seed: model.simulate(2, 3, seed),
        lambda model, seed: model.bootstrap(10, seed=seed).loadings,
        lambda _, seed: DATA.factor.fit(2, noise="local", seed=seed).precision(),
        lambda _, seed: xrfactor.simulate.example_1(seed=seed).data,
    ],
)
def test_a_generator_repeats_its_draws_and_none_does_not(model, draw):
    rng = np.random.default_rng(1)
    first = draw(model, rng)
    assert first.equals(draw(model, np.random.default_rng(1)))
    assert not first.equals(draw(model, rng))
    assert not draw(model, None).equals(draw(model, None))


def test_a_drawn_seed_is_saved(tmp_path):
    model = DATA.factor.fit(2, seed=np.random.default_rng(1))
    model.save(tmp_path / "model.nc")
    assert xrfactor.load(tmp_path / "model.nc").to_dataset().identical(model.to_dataset())
    assert DATA.factor.whiteness_test(seed=None).p_value < 0.01


@pytest.mark.parametrize(
    ("name", "attrs", "is_inverted"),
    [
        ("level", {"units": "hPa"}, True),
        ("plev", {}, True),
        ("z", {"positive": "down"}, True),
        ("depth", {"positive": "up"}, False),
        ("height", {"units": "m"}, False),
    ],
)
def test_pressure_and_depth_run_downwards(name, attrs, is_inverted):
    section = DATA.rename(lat=name).assign_coords({name: (name, [1000, 850, 500, 200], attrs)})
    plot = section.factor.fit(2).plot
    assert plot.loadings().axs.flat[0].yaxis_inverted() == is_inverted
    assert plot.summary().axes[0].yaxis_inverted() == is_inverted
    plt.figure()
    assert not plot.loadings(sel={"mode": 1}, yincrease=True).axes.yaxis_inverted()
    if is_inverted:
        plt.figure()
        mesh = section.transpose(..., name).factor.fit(1).plot.loadings()
        assert mesh.axes.get_ylabel().startswith(name)


@pytest.mark.parametrize(
    ("step", "calendar"), [("4D", "standard"), ("h", "standard"), ("D", "noleap"), ("MS", "noleap")]
)
def test_the_dates_of_a_datasets_summary_do_not_collide(step, calendar):
    data = DATA.assign_coords(time=xr.date_range("2000", periods=120, freq=step, calendar=calendar))
    dataset = xr.Dataset({name: data + i * data**2 for i, name in enumerate("abcd")})
    figure = dataset.factor.fit(1).plot.summary()
    figure.canvas.draw()
    labels = figure.axes[4].get_xticklabels()
    assert len(labels) > 1
    for left, right in pairwise(labels):
        assert left.get_rotation() or left.get_window_extent().x1 < right.get_window_extent().x0
