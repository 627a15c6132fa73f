"""Files that a fit could misread get the right number, or a refusal with its cure."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor
from xrfactor import simulate


@pytest.fixture
def data():
    return simulate.factor_model(200, {"station": 21}).data.drop_attrs()


@pytest.mark.filterwarnings("ignore:invalid value encountered")  # numpy says so of any sum with NA
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("options", [{}, {"trend": 1}, {"solver": "gram"}])
def test_the_na_of_r_is_a_gap(data, order, options):
    data = data.copy(data=np.array(data, order=order))
    data[-30:, 3] = np.nan
    from_r = data.copy(data=np.array(data, order=order))
    from_r.values.view("u8")[-30:, 3] = 0x7FF00000000007A2
    model = from_r.factor.fit(3, **options)
    assert_allclose(model.loadings, data.factor.fit(3, **options).loadings)
    assert_allclose(model.fill(from_r), model.fill(data))
    assert_allclose(model.regress(from_r).slope, model.regress(data).slope)


def two_variables(data, scale):
    pressure = scale * data[:, 15:].rename(station="site")
    return xr.Dataset(
        {"t": data[:, :15].assign_attrs(units="K"), "p": pressure.assign_attrs(units="Pa")}
    )


@pytest.mark.parametrize("solver", ["covariance", "gram", "iterative"])
def test_variables_in_unlike_units_get_one_scale_each(data, solver, tmp_path):
    both = two_variables(data, 100)
    model = both.factor.fit(2, solver=solver)
    by_hand = both.factor.fit(2, weights=1 / both.var("time").mean().drop_attrs())
    assert_allclose(model.factors, by_hand.factors, atol=1e-5)
    model.save(tmp_path / "model.nc")
    assert "one scale for each variable" in repr(xrfactor.load(tmp_path / "model.nc"))
    assert "one scale" not in repr(by_hand)


@pytest.mark.parametrize("options", [{"trend": 1}, {"robust": True}, {"halflife": 50}])
def test_modes_and_scores_do_not_depend_on_a_variables_units(data, options):
    data[5, 2] = np.nan
    small, large = (two_variables(data, scale) for scale in (1, 100))
    assert_allclose(
        small.factor.fit(2, **options).factors, large.factor.fit(2, **options).factors, atol=1e-6
    )
    small, large = (
        each.isel(time=slice(6, None)).factor.backtest(190, 2, **options) for each in (small, large)
    )
    assert_allclose(small.scaled_rmse, large.scaled_rmse, rtol=1e-6)


def test_members_are_not_time(data):
    members = data.drop_vars("time").rename(time="number")
    with pytest.raises(ValueError, match='method="pca"'):
        members.factor.fit(1, dim="number")
    found = members.factor.fit(1, dim="number", method="pca").loadings
    assert_allclose(found, data.factor.fit(1, method="pca").loadings)


def test_a_ragged_array_is_refused_and_the_cure_works(data):
    flat = data.stack(obs=["station", "time"]).reset_index("obs").to_dataset(name="v")
    ragged = flat.assign(row_size=("place", [200] * 21, {"sample_dimension": "obs"}))
    with pytest.raises(ValueError, match="ragged array"):
        ragged.factor.fit(1)
    cured = ragged.v.set_index(obs=["time", "station"]).unstack()
    assert_allclose(cured.factor.fit(1).loadings, data.factor.fit(1).loadings)


def test_a_direction_is_refused(data):
    angles = (data % 360).assign_attrs(standard_name="wind_from_direction", units="degree")
    for call in (angles.factor.fit, lambda: data.factor.fit(1).regress(angles)):
        with pytest.raises(ValueError, match="is a direction"):
            call()
    speed = data.assign_attrs(long_name="wind in the x direction", units="m s-1")
    assert speed.factor.fit(1).n_factors == 1


def test_hours_as_starts_and_leads_are_refused_and_the_cure_works(data):
    starts = pd.date_range("2020", periods=20, freq="10h")
    coords = {"time": starts, "step": pd.to_timedelta(np.arange(10), "h"), "station": data.station}
    grib = xr.DataArray(data.values.reshape(20, 10, 21), coords)
    grib = grib.assign_coords(valid_time=grib.time + grib.step)
    with pytest.raises(ValueError, match="one series in time"):
        grib.factor.fit(1)
    cured = grib.stack(both=["time", "step"]).swap_dims(both="valid_time").reset_coords(drop=True)
    assert_allclose(cured.factor.fit(1).loadings, data.factor.fit(1).loadings)


def test_coslat_is_refused_on_a_reduced_grid_but_not_on_a_stacked_one():
    rings = np.linspace(-80, 80, 9)
    counts = np.round(20 * np.cos(np.deg2rad(rings))).astype(int)
    reduced = simulate.factor_model(50, int(counts.sum())).data.assign_coords(
        lat=("cell", np.repeat(rings, counts)),
        lon=("cell", np.concatenate([np.arange(n) * 360 / n for n in counts])),
    )
    with pytest.raises(ValueError, match="reduced grid"):
        reduced.factor.fit(1, weights="coslat")
    grid = simulate.factor_model(50, {"lat": rings, "lon": np.arange(0, 360, 30)}).data
    ocean = grid.where(np.random.default_rng(0).random(grid.shape[1:]) > 0.3)
    stacked = ocean.stack(cell=["lat", "lon"]).dropna("cell").reset_index("cell")
    assert_allclose(*(each.factor.fit(1, weights="coslat").factors for each in (stacked, ocean)))


def test_few_pairs_are_named(data):
    seen = data[np.r_[0, 1:200:2]].reindex(time=data.time)
    with pytest.warns(xrfactor.ShortRecordWarning, match="1 pairs of the 101"):
        seen.factor.fit(1, lags=1)


@pytest.mark.parametrize("shape", [(200, 10), (200, 200), (60, 2000)])
def test_modes_of_white_noise_are_said_to_mean_little(shape):
    noise = xr.DataArray(np.random.default_rng(0).normal(size=shape), dims=("time", "cell"))
    assert 'method="pca"' in repr(noise.factor.fit(2))
    assert "mean little" not in repr(noise.factor.fit(2, method="pca"))
    assert "mean little" not in repr(simulate.factor_model(*shape).data.factor.fit(2))


def with_cycle(order):
    time = pd.date_range("2001", periods=3652)
    data = simulate.factor_model(3652, 12).data.assign_coords(time=time)
    return data + 3 * np.cos(2 * np.pi * order * (data.time.dt.dayofyear - 1) / 365)


@pytest.mark.parametrize("order, expected", [(1, 3), (7, 7), (16, 16)])
def test_a_cycle_gets_as_many_harmonics_as_it_shows(order, expected, tmp_path):
    data = with_cycle(order)
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.05)
    data.chunk(time=1000).factor.fit(2, seasonal=True, trend=1).save(tmp_path / "model.nc")
    model = xrfactor.load(tmp_path / "model.nc")
    assert f"{expected} annual harmonics" in repr(model)
    named = data.factor.fit(2, seasonal=expected, trend=1)
    assert_allclose(model.forecast(3), named.forecast(3), atol=1e-6)


def test_a_backtest_takes_the_harmonics_of_its_first_window():
    data = with_cycle(7)
    found, named = (data.factor.backtest(3650, 2, seasonal=each).rmse for each in (True, 7))
    assert_allclose(found, named)
