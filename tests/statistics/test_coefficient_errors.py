"""The error of the fitted trend and cycle, in stated errors. The data is simulated."""

import warnings

import calibration
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor

OPTIONS = {"trend": 2, "seasonal": 2, "regressors": calibration.INDEX}
OPEN = "too little of the year"


@pytest.fixture(scope="module")
def data():
    whole = calibration.truth(np.random.default_rng(0), OPTIONS)[: calibration.N_STEPS]
    return whole.where(~(calibration.PATTERNS["14 months"](None) & (whole.y == 0)))


@pytest.fixture(scope="module")
def model(data):
    return data.factor.fit(3, **OPTIONS)


def test_white_noise_gets_the_prediction_interval_of_a_regression():
    values = np.random.default_rng(0).normal(size=(200, 400))
    model = xr.DataArray(values, dims=("time", "cell")).factor.fit(0, trend=2, noise="pooled")
    design = np.vander(np.arange(300.0), 3)
    leverage = ((design[200:] @ np.linalg.pinv(design[:200])) ** 2).sum(1)
    expected = np.sqrt(model.noise_variance.values[0] * (1 + leverage))
    assert_allclose(model.forecast_error(100)[:, 0], expected, rtol=0.02)


@pytest.mark.parametrize("dynamics", ["ar", "var", "field"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_paths_have_the_stated_spread(model, dynamics, cumulative):
    ahead = {"dynamics": dynamics, "cumulative": cumulative, "regressors": calibration.INDEX}
    spread = model.simulate(12, 2000, **ahead).std("path")
    assert_allclose(spread, model.forecast_error(12, **ahead), rtol=0.08)


def test_a_short_record_has_wider_errors_far_from_its_values(model):
    errors = model.fill_error()[:, 0].mean("x")
    assert errors[0] > 1.2 * errors[96]


def test_errors_survive_saving_rotation_and_chunks(model, data, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = xrfactor.load(tmp_path / "model.nc")
    ahead = {"steps": 6, "dynamics": "field", "regressors": calibration.INDEX}
    expected = model.forecast_error(**ahead)
    assert_allclose(loaded.forecast_error(**ahead), expected)
    assert_allclose(model.rotate(power=2).forecast_error(**ahead), expected)
    assert_allclose(model.forecast_error(data=data, **ahead), expected)
    lazy = loaded.fill_error(data.chunk(time=50, x=3))
    assert lazy.chunks is not None
    assert_allclose(lazy, model.fill_error())


def test_errors_need_the_regressors(model, data):
    later = data[-5:].assign_coords(time=calibration.TIME[180:185])
    for call in (lambda: model.fill_error(later), lambda: model.forecast_error(2)):
        with pytest.raises(ValueError, match="'index' has no value"):
            call()


@pytest.fixture(scope="module")
def daily():
    time = pd.date_range("2000-12", "2006-05")
    values = xrfactor.simulate.factor_model(len(time), 24).data.values
    values = values + 8 * np.cos(2 * np.pi * time.day_of_year.values / 365.25)[:, None]
    return xr.DataArray(values, {"time": time, "cell": np.arange(24)})


@pytest.mark.parametrize("trend", [0, 1])
@pytest.mark.parametrize("record", ["winters", "short halflife"])
def test_a_cycle_is_not_run_far_beyond_its_record(daily, record, trend):
    past = daily.sel(time=slice("2006-02"))
    past = past[past.time.dt.month.isin([12, 1, 2])] if record == "winters" else past
    halflife = 14 if record == "short halflife" else None
    model = past.factor.fit(3, seasonal=True, trend=trend, halflife=halflife)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scores = (model.forecast(60) - daily) / model.forecast_error(60)
        assert abs(model.forecast(60) - daily).mean() < 8
        assert_allclose(model.transform(past), model.factors, atol=1e-6)
    assert (scores**2).mean() ** 0.5 < 2
    if halflife is None:
        with pytest.warns(UserWarning, match=OPEN):
            model.forecast(60)
    if record == "winters":
        model.forecast(1)  # warnings are errors here


def test_a_month_that_is_always_blank_has_wide_errors_and_a_warning():
    whole = calibration.truth(np.random.default_rng(0), {"seasonal": True})
    is_seen = whole.time.dt.month != 12
    model = whole.where(is_seen).factor.fit(3, seasonal=True)
    assert_allclose(model.loadings, whole[is_seen].factor.fit(3, seasonal=True).loadings, atol=1e-9)
    with pytest.warns(UserWarning, match=OPEN):
        scores = ((model.fill() - whole) / model.fill_error()).where(~is_seen)
    assert 0.5 < (scores**2).mean() ** 0.5 < 2  # one month's departure, against a guess
