import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from statsmodels.tsa.api import SARIMAX, VAR
from statsmodels.tsa.ar_model import AutoReg, ar_select_order

from xrfactor import simulate


@pytest.fixture(scope="module")
def model():
    return simulate.example_2(400, 30).data.factor.fit(3)


@pytest.mark.parametrize("order", [1, 3, "aic", "bic", "hqic"])
def test_ar_is_statsmodels(model, order):
    result = model.forecast_factors(12, dynamics="ar", order=order, max_order=6)
    for i, series in enumerate(model.factors.values.T):
        lags = (
            ar_select_order(series, 6, ic=order, trend="n").ar_lags
            if isinstance(order, str)
            else order
        )
        reference = AutoReg(series, lags or 0, trend="n").fit() if lags else None
        assert_allclose(result[:, i], reference.forecast(12) if lags else 0, atol=1e-10)


@pytest.mark.parametrize("order", [2, "aic", "bic", "hqic"])
def test_var_is_statsmodels(model, order):
    series, options = model.factors.values, {"dynamics": "var", "order": order, "max_order": 6}
    chosen = {"maxlags": 6, "ic": order} if isinstance(order, str) else {"maxlags": order}
    reference = VAR(series).fit(trend="n", **chosen)
    assert_allclose(model.forecast_factors(20, **options), reference.forecast(series, 20))
    factors = model.forecast_factors(3, **options)
    xr.testing.assert_allclose(model.forecast(3, **options), model.inverse_transform(factors))
    a = model.loadings.values
    variance = np.einsum("ip,hij,jp->hp", a, reference.mse(3), a)
    variance += model.noise_variance.values * (1 - (a**2).sum(0))
    assert_allclose(model.forecast_error(3, **options), np.sqrt(variance))


def test_dynamics_skip_holes_and_carry_the_state_over_them():
    data = simulate.factor_model(100, 10, ar=[0.8]).data
    data[[40, 97, 99]] = np.nan
    model = data.factor.fit(1)
    x = model.factors.values[:, 0]
    rows = np.column_stack([x[2:], x[1:-1], x[:-2]])
    rows = rows[np.isfinite(rows).all(1)]
    slopes = np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=None)[0]
    expected = SARIMAX(x, order=(2, 0, 0)).filter([*slopes, 1.0]).forecast(3)
    assert_allclose(model.forecast_factors(3, dynamics="ar", order=2)[:, 0], expected)


@pytest.mark.parametrize("dynamics", ["ar", "var"])
@pytest.mark.slow
def test_ninety_percent_intervals_cover(dynamics):
    inside = []
    for seed in range(100):
        data = simulate.factor_model(303, 40, seed=seed).data
        model = data[:300].factor.fit(3)
        error = abs(model.forecast(3, dynamics=dynamics) - data[300:])
        inside.append((error < 1.6449 * model.forecast_error(3, dynamics=dynamics)).mean("cell"))
    assert_allclose(np.mean(inside, axis=0), 0.9, atol=0.03)


def test_explosive_dynamics_warn():
    truth = simulate.factor_model(60, 10, ar=[0.5])
    data = truth.data + xr.DataArray(1.2 ** np.arange(60), dims="time") * truth.patterns[0]
    with pytest.warns(UserWarning, match="explosive"):
        data.factor.fit(1).forecast(dynamics="ar", order=1)


def _mid_month(starts):
    return starts + pd.to_timedelta(starts.days_in_month / 2, "D")


AXES = {
    "daily": pd.date_range("2020-01-20T12", periods=45),
    "six-hourly": pd.date_range("2020", periods=45, freq="6h"),
    "weekly": pd.date_range("2020", periods=45, freq="W"),
    "business days": pd.bdate_range("2020-01-01", periods=47).delete([5, 20]),
    "month starts": pd.date_range("2000-10", periods=45, freq="MS"),
    "month ends": pd.date_range("2000-10", periods=45, freq="ME"),
    "the 15th": pd.date_range("2000-10", periods=45, freq="MS") + pd.Timedelta(days=14),
    "mid-month": _mid_month(pd.date_range("2000-10", periods=45, freq="MS")),
    "quarters": pd.date_range("2000", periods=45, freq="QE"),
    "years": pd.date_range("1950", periods=45, freq="YS-JUL"),
    "zoned days": pd.date_range("2020-02-17", periods=45, tz="Europe/London"),
    "zoned hours": pd.date_range("2020-03-27T08", periods=45, freq="h", tz="Europe/London"),
    "360-day years": xr.date_range("1860", periods=45, freq="YS-JUN", calendar="360_day"),
    "noleap days": xr.date_range("2004-01-18", periods=45, calendar="noleap"),
    "noleap month ends": xr.date_range("0001", periods=45, freq="ME", calendar="noleap"),
    "numbers": np.arange(45) * 5 + 1900,
    "fractions": np.arange(45) / 4,
    "durations": pd.to_timedelta(np.arange(45), "h"),
}


@pytest.mark.parametrize("axis", AXES)
def test_forecasts_carry_the_next_dates(axis):
    data = simulate.factor_model(45, 6).data.assign_coords(time=AXES[axis]).rename(time="when")
    forecast = data[:40].factor.fit(1, dim="when").forecast(5)
    assert forecast.dims == ("when", "cell")
    assert list(forecast.indexes["when"]) == list(data.indexes["when"][40:])
    assert forecast.lead.values.tolist() == [1, 2, 3, 4, 5]


def test_real_mid_month_stamps_and_undecoded_times(ostia):
    sst = ostia.surface_temperature
    assert (sst[:48].factor.fit(2).forecast(6, order=1).time.values == sst.time.values[48:]).all()
    days = np.cumsum([0, *pd.date_range("2001", periods=53, freq="MS").days_in_month])
    raw = sst.assign_coords(time=("time", days, {"units": "days since 2001-01-01"}))
    future = raw[:48].factor.fit(2).forecast(6, order=1).time
    assert (future.values.tolist(), future.units) == (days[48:].tolist(), raw.time.units)


def test_dates_given_or_absent(field):
    model = field.drop_vars("time").factor.fit(1)
    assert model.forecast(2).time.values.tolist() == [1, 2]
    dates = pd.to_datetime(["2030-01-02", "2030-01-05"])
    assert list(model.forecast_error(times=dates).indexes["time"]) == list(dates)
    for options, message in [
        ({"steps": 3, "times": dates}, "one label for each"),
        ({"steps": 0}, "at least 1"),
        ({"order": 60}, "Lower the order"),
        ({"dynamics": "arma"}, "'ar', 'var'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(**options)
