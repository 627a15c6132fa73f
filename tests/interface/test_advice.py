"""The advice that a model gives. The data is simulated unless it is named."""

import numpy as np
import pytest
import xarray as xr

from xrfactor import simulate


def advice(model):
    lines = [line for line in repr(model).splitlines() if line.startswith("advice:")]
    return [each.split()[0] for line in lines for each in line[7:].split(";")]


def test_real_temperatures_are_advised_of_their_cycle_or_trend_first(ostia, air):
    assert advice(ostia.surface_temperature.factor.fit())[0] == "seasonal=True"
    assert "seasonal=True" not in advice(ostia.surface_temperature.factor.fit(3, seasonal=True))
    assert advice(air.factor.fit(3))[:2] == ["trend=1", 'weights="coslat"']
    assert not {"trend=1", 'weights="coslat"'} & set(
        advice(air.factor.fit(3, trend=2, weights="coslat"))
    )


@pytest.mark.parametrize(("daily", "order"), [(1, [0, 1]), (3, [1, 0])])
def test_the_larger_cycle_comes_first(daily, order):
    data = simulate.factor_model(3000, 8).data
    data["time"] = xr.date_range("2000", periods=3000, freq="6h")
    data[:, :4] += 10 * np.cos(2 * np.pi * data.time.dt.dayofyear / 365)
    data[:, 4:] += 5 * daily * np.cos(2 * np.pi * data.time.dt.hour / 24)
    assert advice(data.factor.fit(3))[:2] == [["seasonal=True", "diurnal=True"][i] for i in order]


def test_persistent_noise_is_seldom_taken_for_a_cycle_or_a_trend():
    times = xr.date_range("2000", periods=60, freq="MS")
    walks = np.random.default_rng(0).normal(size=(100, 60, 3)).cumsum(1)
    models = (
        xr.DataArray(each, dims=("time", "cell"), coords={"time": times}).factor.fit(1)
        for each in walks
    )
    found = [word for model in models for word in advice(model)]
    assert found.count("seasonal=True") <= 2
    assert found.count("trend=1") <= 10


@pytest.mark.parametrize("attrs", [{"valid_range": [-1.8, 45.0]}, {"valid_min": 0.0}])
def test_anomalies_are_not_to_be_masked_by_an_inherited_range(attrs):
    anomalies = simulate.factor_model(100, 20).data.assign_attrs(attrs)
    assert anomalies.min() < -1.8
    assert anomalies.factor.fit(2).n_factors == 2  # a warning would be an error


def test_what_no_anomaly_could_be_is_still_refused():
    anomalies = simulate.factor_model(100, 20).data.assign_attrs(valid_range=[-1.8, 45.0])
    anomalies[5, 5] = -70
    with pytest.raises(ValueError, match=r"data >= -45\)"):
        anomalies.factor.fit(2)
