import pickle

import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xrfactor import simulate


def dated(times, **attrs):
    data = simulate.factor_model(len(times), 12).data
    return data.assign_coords(time=("time", times, attrs))


def assert_uses_steps(data, steps, **options):
    model = data.factor.fit(2, lags=3, **options)
    pairs = {k: naive.unbroken_pairs(list(steps), k) for k in (1, 2, 3)}
    assert model.n_pairs.values.tolist() == [len(each) for each in pairs.values()]
    y = naive.matrix(data.dropna("time", how="all"))
    assert_allclose(model.loadings.T, naive.loadings(y, [2], [1, 2, 3], pairs), atol=1e-8)


@pytest.mark.parametrize("chunks", [None, {"time": 20}])
@pytest.mark.parametrize(
    "order",
    [np.arange(80)[::-1], np.roll(np.arange(80), 40), np.random.default_rng(0).permutation(80)],
)
@pytest.mark.slow
def test_unsorted_time_gives_the_same_model(field, solver, order, chunks, small_tiles):
    data = field[order].chunk(chunks) if chunks else field[order]
    model, expected = data.factor.fit(2, solver=solver), field.factor.fit(2)
    xr.testing.assert_allclose(model.factors, expected.factors, atol=1e-7)
    xr.testing.assert_allclose(model.forecast(2), expected.forecast(2))
    xr.testing.assert_allclose(model.transform(data), expected.factors[order], atol=1e-7)


def test_repeated_stamps_are_named(field):
    with pytest.raises(ValueError, match="2 repeated.*2000-01-09.*2000-01-10.*drop_duplicates"):
        xr.concat([field[:10], field[8:]], "time").factor.fit()


def test_ambiguous_text_dates_are_refused(field):
    text = field.assign_coords(time=field.indexes["time"].strftime("%d/%m/%Y").tolist())
    with pytest.raises(ValueError, match="'01/01/2000'.*pd.to_datetime"):
        text.factor.fit()
    assert_allclose(text.factor.loadings(2, pairing="position"), field.factor.loadings(2))


MONTHS = pd.date_range("1990", periods=240, freq="MS")
MONTHLY_AXES = {
    "starts": (MONTHS, {}),
    "ends": (MONTHS + pd.offsets.MonthEnd(), {}),
    "middles": (MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"), {}),
    "text": (np.array(MONTHS.strftime("%Y-%m")), {}),
    "noleap": (xr.date_range("0001", periods=240, freq="MS", calendar="noleap"), {}),
    "undecoded": (np.array((MONTHS - MONTHS[0]).days), {"units": "days since 1990-01-01"}),
    "months since": (np.arange(240) + 0.5, {"units": "months since 1990-01-01"}),
    "fractional years": ((1990 + np.arange(240) / 12).astype("float32"), {}),
}


@pytest.mark.parametrize("axis", MONTHLY_AXES)
def test_august_is_not_paired_with_the_next_june(axis):
    times, attrs = MONTHLY_AXES[axis]
    summer = np.flatnonzero(MONTHS.month.isin([6, 7, 8]))
    assert_uses_steps(dated(times, **attrs)[summer], summer)


@pytest.mark.parametrize("chunks", [None, {"time": 30}])
def test_a_hole_is_a_hole_whether_absent_or_blank(solver, chunks):
    data, kept = dated(MONTHS), np.delete(np.arange(240), [0, 30, 100, 101])
    blank = data.where(data.time.isin(data.time[kept]))
    for each in (data[kept], blank):
        assert_uses_steps(each.chunk(chunks) if chunks else each, kept, solver=solver)
    model, absent = blank.factor.fit(2, solver=solver), data[kept].factor.fit(2)
    assert model.factors[30].isnull().all()
    xr.testing.assert_allclose(model.forecast(2), absent.forecast(2))
    xr.testing.assert_allclose(model.precision(), absent.precision())


def test_other_pairings():
    data = dated(MONTHS)[np.flatnonzero(MONTHS.month.isin([6, 7, 8]))]
    assert data.factor.fit(1, lags=[1, 12], pairing="calendar").n_pairs.values.tolist() == [40, 57]
    assert_uses_steps(data, range(60), pairing="position")
    with pytest.raises(ValueError, match="No two time steps.*calendar"):
        data.factor.fit(1, lags=[12])


def test_trading_days_are_consecutive_across_weekends_and_holidays():
    days = pd.bdate_range("2006-01-02", periods=150).delete([10, 34, 35, 74])
    data = dated(days)
    assert_uses_steps(data, range(146))
    assert_uses_steps(data.reindex(time=pd.date_range(days[0], days[-1])), range(146))
    assert_uses_steps(
        dated(np.array((days - days[0]).days), units="days since 2006-01-02"), range(146)
    )
    kept = np.delete(np.arange(146), range(90, 110))
    assert_uses_steps(data[kept], kept)


def test_an_irregular_axis_warns_unless_paired_by_position():
    gaps = np.random.default_rng(0).integers(1, 10, 60)
    data = dated(pd.Timestamp("2000") + pd.to_timedelta(gaps.cumsum(), "D"))
    with pytest.warns(UserWarning, match="irregular") as caught:
        assert_uses_steps(data, range(60))
    assert [each.filename for each in caught] == [__file__]
    assert_uses_steps(data, range(60), pairing="position")


def test_stacked_time_is_refused_unless_paired_by_position(field):
    stacked = field.expand_dims(run=1).stack(sample=["run", "time"])
    with pytest.raises(ValueError, match="member_dim"):
        stacked.factor.fit(2, dim="sample")
    assert_allclose(
        stacked.factor.loadings(2, dim="sample", pairing="position"), field.factor.loadings(2)
    )


def test_finding_the_time_dimension(field):
    expected = field.factor.loadings(2).values
    bare = field.drop_vars("time").rename(time="record").transpose("lat", "record", "lon")
    for data in [
        field.rename(time="when"),
        bare.rename(record="date"),
        bare.assign_coords(record=("record", np.arange(80), {"axis": "T"})),
        bare.assign_coords(stamp=("record", field.time.values)).isel(record=slice(None, None, -1)),
    ]:
        assert_allclose(data.factor.loadings(2), expected)
    assert_allclose(bare.factor.loadings(2, dim="record"), expected)
    with pytest.raises(ValueError, match=r"\['lat', 'record', 'lon'\].*dim="):
        bare.factor.fit()


@pytest.mark.parametrize("chunks", [None, {"member": 1, "time": 20}, {"cell": 5}])
def test_no_lag_crosses_between_members(solver, chunks, small_tiles):
    y = simulate.factor_model(120, 12).data.values
    coords = {"member": ["a", "b", "c"], "time": MONTHS[:40]}
    data = xr.DataArray(y.reshape(3, 40, 12), coords, ("member", "time", "cell")).T
    data = data.chunk(chunks) if chunks else data
    model = data.factor.fit(2, lags=2, member_dim="member", solver=solver)
    steps = [100 * member + t for member in range(3) for t in range(40)]
    expected = naive.loadings(y, [2], [1, 2], {k: naive.unbroken_pairs(steps, k) for k in (1, 2)})
    assert_allclose(model.loadings.T, expected, atol=1e-8)
    assert model.factors.dims == ("member", "time", "mode")
    assert_allclose(model.factors.values.reshape(120, 2), (y - y.mean(0)) @ expected, atol=1e-8)
    assert model.forecast(2).sizes == {"cell": 12, "time": 2, "member": 3}


def test_a_model_of_an_irregular_axis_can_go_to_another_process():
    data = dated(np.cumsum(np.random.default_rng(0).uniform(0.1, 5, 60)))
    with pytest.warns(UserWarning, match="time"):
        model = data.factor.fit(1)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model)).factors, model.factors)
