"""Anomalies, and new data that is not what the model was fitted to. Simulated unless named."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from probes import counted

import xrfactor


@pytest.fixture
def monthly():
    data = xrfactor.simulate.factor_model(240, {"y": 4, "x": 6}, mean=300).data
    data = data.assign_coords(time=pd.date_range("1980", periods=240, freq="MS"))
    data[:, 0, 0] = np.nan
    return data + 20 * np.cos(2 * np.pi * data.time.dt.month / 12)


def test_anomalies_from_a_base_period_are_those_of_groupby(monthly):
    base = monthly.sel(time=slice("1981", "1990"))
    model = base.factor.fit(3, seasonal=True)
    expected = monthly.groupby("time.month") - base.groupby("time.month").mean()
    assert_allclose(model.anomalies(monthly), expected, atol=1e-9)
    assert_allclose(model.anomalies(), expected.sel(time=base.time), atol=1e-9)
    assert_allclose(model.transform(expected, anomalies=True), model.transform(monthly), atol=1e-9)
    of_factors = xr.dot(model.forecast_factors(3, dynamics="ar"), model.patterns)
    assert_allclose(model.anomalies(model.forecast(3, dynamics="ar")), of_factors, atol=1e-9)


def test_anomalies_are_lazy_and_have_no_stale_range(monthly):
    monthly.attrs = {"units": "K", "valid_range": [200, 400]}
    model = monthly.factor.fit(3, seasonal=True, trend=1)
    lazy, reads = counted(monthly.chunk(time=50, y=2))
    anomalies = model.anomalies(lazy)
    factors = model.transform(anomalies, anomalies=True)
    assert not reads
    assert anomalies.attrs == {"long_name": "anomalies", "units": "K"}
    assert_allclose(factors, model.factors, atol=1e-9)


@pytest.mark.parametrize("method", ["transform", "residuals", "mahalanobis", "fill", "anomalies"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_anomalies_given_to_a_model_of_absolute_values_are_warned_of(monthly, method, is_lazy):
    model = monthly.factor.fit(3, seasonal=True)
    anomalies = model.anomalies().chunk(time=50, y=2) if is_lazy else model.anomalies()
    with pytest.warns(UserWarning, match="pass anomalies=True"):
        getattr(model, method)(anomalies).compute()


def test_other_mismatches_of_level_are_warned_of(monthly):
    model = monthly.factor.fit(3, seasonal=True)
    with pytest.warns(UserWarning, match="pass anomalies=True"):
        model.forecast(data=model.anomalies())
    with pytest.warns(UserWarning, match="standard deviations from"):
        model.transform(monthly, anomalies=True)
    with pytest.warns(UserWarning, match="standard deviations from"):
        model.anomalies().factor.fit(3).transform(monthly)
    with pytest.warns(UserWarning, match="Check its units"):
        model.transform(100 * monthly[0])
    with pytest.raises(ValueError, match="Leave regressors out"):
        model.transform(monthly, anomalies=True, regressors=monthly[:, 1, 1])


def test_a_real_warming_run_is_not_warned_of(air):
    model = air.sel(time=slice("1961", "1990")).factor.fit(3)
    assert model.anomalies(air[-30:]).mean() > 3


@pytest.mark.parametrize("step", ["QS-DEC", "YS", "YE", "6MS"])
def test_longer_means_are_refused_and_the_cure_works(monthly, step):
    model = monthly.factor.fit(3, seasonal=True)
    with pytest.raises(ValueError, match="average or select them"):
        model.transform(monthly.resample(time=step).mean())
    means = model.anomalies().resample(time=step).mean()
    expected = model.factors.resample(time=step).mean()
    assert_allclose(model.transform(means, anomalies=True), expected, atol=1e-9)


def test_shorter_steps_are_refused(monthly):
    with pytest.raises(ValueError, match="Resample it"):
        monthly.factor.fit(3, seasonal=True).transform(monthly[:12].resample(time="D").nearest())


@pytest.mark.parametrize("steps", [[3, 40, 41, 100, 170], [11, 107, 215], [5, 50], 7])
def test_selected_steps_are_taken(monthly, steps):
    model = monthly.factor.fit(3, seasonal=True)
    assert_allclose(model.transform(monthly[steps]), model.factors[steps], atol=1e-9)


def test_steps_without_dates_have_no_cycle(monthly):
    model = monthly.factor.fit(3, seasonal=True)
    for call in (model.residuals, model.fill_error, lambda data: model.forecast(data=data)):
        with pytest.raises(ValueError, match="must know when these steps are"):
            call(monthly.drop_vars("time"))
        with pytest.raises(ValueError, match="is empty"):
            call(monthly[:0])


def test_a_fit_without_dates_matches_its_own_steps_by_position():
    data = xrfactor.simulate.factor_model(150, 24).data.drop_vars("time")
    model = (data + 0.05 * np.arange(150)[:, None]).factor.fit(3, trend=1)
    assert_allclose(model.transform(data + 0.05 * np.arange(150)[:, None]), model.factors)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_late_mistake_is_found_in_any_chunk(monthly, is_lazy):
    model = monthly.factor.fit(3, seasonal=True)
    spoilt = monthly.copy()
    spoilt[-1, -1, -1] = -9999
    spoilt = spoilt.chunk(time=50, y=2) if is_lazy else spoilt
    for call in (model.transform, model.fill, model.hindcast, model.regress):
        with pytest.raises(ValueError, match="-9999, which looks like an undeclared fill"):
            call(spoilt).compute()
    with pytest.raises(ValueError, match="The regressor 'simulated' contains -9999"):
        monthly.factor.fit(3, regressors=spoilt[:, -1, -1].rename("simulated"))


def test_late_anomalies_of_a_warming_run_are_not_warned_of(air):
    anomalies = air - air[:100].mean("time")
    found = anomalies[:100].factor.fit(3, method="pca").transform(anomalies[-30:])
    assert_allclose(found, air[:100].factor.fit(3, method="pca").transform(air[-30:]), atol=0.01)
