"""Trends, cycles and regressors, against least squares written out."""

import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import GRIDS, with_gaps
from numpy.testing import assert_allclose
from probes import counted, peak_of

import xrfactor
from xrfactor import simulate

MONTHS = pd.date_range("2000-03", periods=80, freq="MS")


@pytest.fixture
def index():
    return xr.DataArray(np.random.default_rng(1).normal(5, 2, 80), {"time": MONTHS}, name="soi")


@pytest.fixture
def monthly(field, index):
    data = field.assign_coords(time=MONTHS)
    years = (data.time - data.time[0]) / pd.Timedelta(days=365.2425)
    return (
        data
        + 9 * np.cos(data.time.dt.month + data.lon)
        + years * data.lat / 20
        + index * data.lon / 9
    )


def least_squares(data, *columns):
    """The residuals and the slopes, from the values that each cell has."""
    design = np.column_stack([np.ones(len(data)), *columns])
    y, slopes = data.values.reshape(len(data), -1).astype(float), []
    for cell in y.T:
        seen = np.isfinite(cell)
        slopes.append(np.linalg.lstsq(design[seen], cell[seen], rcond=None)[0])
    left = data.copy(data=(y - design @ np.transpose(slopes)).reshape(data.shape))
    return left, np.transpose(slopes).reshape(-1, *data.shape[1:])


def columns(index):
    years = (index.indexes["time"] - MONTHS[0]).days / 365.2425
    return years, index, *(index.time.dt.month == month for month in range(2, 13))


@pytest.mark.parametrize("chunks", [None, {"time": 17}, {"lat": 2}])
def test_one_joint_regression(monthly, index, solver, chunks, small_tiles):
    left, slopes = least_squares(monthly, *columns(index))
    data = monthly[np.random.default_rng(0).permutation(80)]
    data = data.chunk(chunks) if chunks else data
    options = {"trend": 1, "seasonal": True, "regressors": index[::-1], "solver": solver}
    model, plain = data.factor.fit(3, cache=False, **options), left.factor.fit(3)
    assert_allclose(
        naive.matrix(model.loadings, "mode").T,
        naive.loadings(naive.matrix(left), [3], range(1, 6)),
        atol=1e-8,
    )
    assert_allclose(model.factors, plain.factors, atol=1e-7)
    assert_allclose(model.mean, monthly.mean("time"))
    assert_allclose(
        model.coefficients.sel(regressor=["trend", "soi"])[:, 1:], slopes[1:3, 1:], atol=1e-9
    )
    assert_allclose(model.residuals().sortby("time"), plain.residuals(), atol=1e-7)
    assert_allclose((model.reconstruct() + model.residuals()).sortby("time"), monthly)


@pytest.mark.parametrize("method", ["autocov", "pca", "refined"])
def test_seasonal_is_the_fit_to_anomalies(monthly, method):
    means = monthly.groupby("time.month").mean()
    options = {"method": method, "standardize": True, "weights": "coslat", "noise": "diagonal"}
    model = monthly.factor.fit(2, seasonal=True, **options)
    plain = (monthly.groupby("time.month") - means).factor.fit(2, **options)
    assert_allclose(model.loadings, plain.loadings, atol=1e-9)
    assert_allclose(model.coefficients + model.mean, means)
    assert_allclose(model.noise_variance, plain.noise_variance * (80 - 3) / (80 - 14))
    assert model.coefficients.regressor[1] == "Feb"
    assert "12 seasonal means" in repr(model)
    assert_allclose(
        monthly.factor.fit(2, seasonal=6, **options).loadings, plain.loadings, atol=1e-9
    )


def test_quarters_and_summers(field):
    quarterly = field.assign_coords(time=pd.date_range("2000", periods=80, freq="QE"))
    model = quarterly.factor.fit(1, seasonal=True)
    assert_allclose(model.coefficients + model.mean, quarterly.groupby("time.quarter").mean())
    months = pd.date_range("1990", periods=240, freq="MS")
    summers = field.assign_coords(time=months[months.month.isin([6, 7, 8, 9])])
    model = summers.factor.fit(1, lags=1, seasonal=True)
    assert model.coefficients.regressor.values.tolist() == ["Jun", "Jul", "Aug", "Sep"]
    with pytest.raises(ValueError, match="no data in Oct"):
        model.transform(field[0].assign_coords(time=pd.Timestamp("2020-10-01")))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian", "all_leap"])
def test_three_harmonics_in_any_calendar(calendar):
    days = xr.date_range("1999", periods=200, freq="5D", calendar=calendar)
    data = simulate.factor_model(200, 8).data.assign_coords(time=days)
    phase = 2 * np.pi * (data.time.dt.dayofyear - 1) / data.time.dt.days_in_year
    waves = [wave(k * phase) for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    assert_allclose(
        data.factor.fit(1, seasonal=True).coefficients, least_squares(data, *waves)[1][1:]
    )


@pytest.mark.parametrize(
    "kind",
    ["no coordinates", "cftime", "undecoded", "text dates", "durations", "years", "time last"],
)
def test_a_trend_on_any_axis(field, kind):
    left, data = least_squares(field, np.arange(80), np.arange(80) ** 2)[0], GRIDS[kind](field)
    model = data.factor.fit(2, trend=2)
    assert_allclose(model.factors, left.factor.fit(2).factors, atol=1e-8)
    assert_allclose(model.transform(data), model.factors, atol=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
def test_new_data_gets_the_same_removal(monthly, index, lazy):
    model = monthly[:60].factor.fit(2, trend=1, seasonal=True, regressors=index[:60], noise="local")
    slopes = least_squares(monthly[:60], *columns(index[:60]))[1]
    baseline = np.tensordot(np.column_stack([np.ones(20), *columns(index[60:])]), slopes, 1)
    new = monthly[60:].chunk(time=7) if lazy else monthly[60:]
    y, known = naive.matrix(new - baseline), {"regressors": index}
    factors = model.transform(new.T, **known)
    assert (factors.chunks is not None) == lazy
    assert_allclose(factors, y @ naive.matrix(model.loadings, "mode").T, atol=1e-8)
    assert_allclose(model.transform(new[3], **known), factors[3])
    fitted = baseline + xr.dot(factors, model.patterns)
    assert_allclose(model.inverse_transform(factors, **known), fitted)
    assert_allclose(model.reconstruct(new, **known), fitted)
    assert_allclose(
        model.mahalanobis(new, **known), (y @ naive.square(model.precision()) * y).sum(1)
    )
    filled = model.fill(new.where(new.time != new.time[4]), **known)
    assert_allclose(filled[4, 1:], baseline[4, 1:])
    xr.testing.assert_equal(filled[5], new[5])
    with pytest.raises(
        ValueError, match="'soi' has no value at 20 of the 20 time steps: 2005-03-01"
    ):
        model.transform(new)
    with pytest.raises(ValueError, match="must know when"):
        model.transform(new.drop_vars("time"), regressors=index[60:])


def test_gaps_leave_the_coefficients_of_complete_cells_alone(monthly, index):
    data = monthly.where(with_gaps(monthly, 0.15).notnull() | (monthly.lon > monthly.lon[2]))
    data[5] = np.nan
    _, slopes = least_squares(data, *columns(index))
    model = data.factor.fit(2, trend=1, seasonal=True, regressors=index)
    assert_allclose(model.coefficients.sel(regressor="soi")[1:, 3:], slopes[2, 1:, 3:], atol=1e-9)


def test_cells_with_gaps_come_nearer_the_whole_record_than_on_their_own(monthly, index):
    data = with_gaps(monthly, 0.15)
    whole = least_squares(monthly, *columns(index))[1][2, 1:]
    alone = least_squares(data, *columns(index))[1][2, 1:]
    model = data.factor.fit(2, trend=1, seasonal=True, regressors=index)
    found = model.coefficients.sel(regressor="soi")[1:].values
    assert (found - whole).std() < (alone - whole).std()


def test_a_short_record_gets_no_wild_trend(field):
    field[:-3, 2, 2] = np.nan
    filled = field.factor.fit(2, trend=2).fill()[:, 2, 2]
    assert abs(filled - 280).max() < 15


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_cell_that_is_all_cycle_counts_as_constant(monthly, dtype):
    monthly[:, 3, 3] = 280 + np.sin(monthly.time.dt.month)
    model = monthly.astype(dtype).factor.fit(2, seasonal=True, standardize=True)
    assert (model.loadings[:, 3, 3] == 0).all()
    assert model.noise_variance[3, 3] > 0.1
    assert_allclose(model.reconstruct()[:, 3, 3], monthly[:, 3, 3], rtol=1e-6)


def test_single_precision(monthly, index, solver, single_precision):
    options = {"trend": 3, "seasonal": True, "regressors": index}
    single = monthly.astype("float32").factor.fit(2, solver=solver, **options)
    assert_allclose(single.loadings, monthly.factor.fit(2, **options).loadings, atol=1e-4)


@pytest.mark.parametrize("noise", ["pooled", "correlated", "local", "auto"])
def test_degrees_of_freedom_are_counted(noise):
    white = np.random.default_rng(0).normal(size=(48, 400))
    data = xr.DataArray(white, {"time": MONTHS[:48], "cell": range(400)})
    model = data.factor.fit(0, seasonal=True, noise=noise)
    # Validated models are for new steps, which add the error of means of four values.
    expected = 1 if model.noise in ("pooled", "grouped") else 1.25
    assert_allclose(np.diag(model.covariance()).mean(), expected, rtol=0.1)
    assert_allclose(np.diag(model.precision()).mean(), 1 / expected, rtol=0.1)


def test_members_may_have_their_own_regressors(monthly, index):
    def by_run(x):
        return xr.concat(
            [x[:40], x[40:].assign_coords(time=MONTHS[:40])], pd.Index(list("ab"), name="run")
        )

    model = by_run(monthly).factor.fit(2, member_dim="run", regressors=by_run(index)[::-1])
    assert_allclose(model.coefficients[0, 1:], least_squares(monthly, index)[1][1, 1:], atol=1e-10)
    assert_allclose(model.transform(by_run(monthly)[::-1])[::-1], model.factors, atol=1e-9)


def test_forms_of_regressors(monthly, index):
    both = xr.Dataset({"soi": index, "square": index**2})
    expected = least_squares(monthly, index, index**2)[1][1:, 1:]
    for each in (
        both,
        both.to_dataarray("regressor").T,
        both.rename(time="date"),
        both.drop_vars("time"),
    ):
        coefficients = monthly.factor.fit(1, regressors=each).coefficients
        assert coefficients.regressor.values.tolist() == ["soi", "square"]
        assert_allclose(coefficients[:, 1:], expected, atol=1e-9)
    assert monthly.factor.fit(1).coefficients.shape == (0, 5, 6)


def test_a_saved_model_keeps_its_baseline(monthly, index, tmp_path):
    model = monthly.factor.fit(2, trend=2, seasonal=2, regressors=index, halflife=40, robust=True)
    model.save(tmp_path / "model.nc")
    loaded = xrfactor.load(tmp_path / "model.nc")
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.coefficients, model.coefficients)
    xr.testing.assert_identical(loaded.reconstruct(), model.reconstruct())
    xr.testing.assert_identical(loaded.residuals(monthly[9:]), model.residuals(monthly[9:]))


def test_the_bootstrap_resamples_the_anomalies(monthly, index):
    model = monthly.factor.fit(2, trend=1, seasonal=True, regressors=index)
    plain = least_squares(monthly, *columns(index))[0].factor.fit(2)
    assert_allclose(model.bootstrap(10).loadings, plain.bootstrap(10).loadings, atol=1e-7)


@pytest.mark.slow
def test_no_anomaly_cube_is_held():
    data = simulate.factor_model(1500, {"lat": 100, "lon": 100}, chunks={"time": 50}).data
    # With two threads, each peak depends on whether their tiles happen to be held at once.
    plain = peak_of(lambda: data.factor.fit(3), threads=1)[1]
    data, reads = counted(data)
    peak = peak_of(lambda: data.factor.fit(3, trend=1, seasonal=True, robust=True), threads=1)[1]
    assert peak < plain + data.nbytes / 4
    assert set(reads.values()) == {1}


def test_bad_baselines(monthly, index, field):
    twins = xr.Dataset({"a": index, "b": index**2, "c": (3 * index + 1).astype("float32")})
    for options, message in [
        ({"regressors": twins}, "'c' is collinear with 'a' over"),
        ({"regressors": index * 0 + 0.1}, "'soi' is collinear with the mean"),
        (
            {"regressors": (index.time.dt.month == 5).rename("may"), "seasonal": True},
            "'may' is collinear with 'May'",
        ),
        ({"regressors": index[2:]}, "'soi' has no value at 2 of the 80 time steps: 2000-03-01"),
        ({"regressors": index.where(index > 2)}, "'soi' has no value"),
        ({"regressors": index.assign_coords(time=range(80))}, "holds numbers, where dates"),
        ({"regressors": monthly}, "must be a series"),
        ({"regressors": index.rename("trend"), "trend": 1}, "one name"),
        ({"seasonal": 7}, "hold 6 harmonics"),
        ({"trend": -1}, "at least 0"),
        ({"trend": 50}, "up to 12"),
    ]:
        with pytest.raises(ValueError, match=message):
            monthly.factor.fit(1, **options)
    with pytest.raises(ValueError, match="11 regressors"):
        monthly[:12].factor.fit(1, seasonal=True)
    with pytest.raises(ValueError, match="series of dates"):
        GRIDS["years"](field).factor.fit(seasonal=True)
    with pytest.raises(ValueError, match="12 months apart"):
        field.assign_coords(time=pd.date_range("1900", periods=80, freq="YS")).factor.fit(
            seasonal=True
        )
    with pytest.raises(ValueError, match="needs a year of data"):
        field.factor.fit(1, seasonal=1)
    with pytest.raises(ValueError, match="without regressors"):
        monthly.factor.fit(1).transform(monthly, regressors=index)
