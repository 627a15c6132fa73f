import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose

import xrfactor


def rmse(error):
    return float(np.sqrt((error**2).mean()))


@pytest.mark.parametrize(
    ("options", "ahead"),
    [
        ({"n_factors": 1}, {}),
        ({"n_factors": "ratio", "weights": "coslat"}, {"dynamics": "var", "order": 1}),
        ({"n_factors": (1, "ic_p2"), "standardize": True, "max_factors": 3}, {"order": "aic"}),
        ({"n_factors": 2, "solver": "covariance", "lags": [2]}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*explosive")  # short windows now and then are
@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.slow
def test_backtest_is_a_loop_of_fits(field, options, ahead, horizon):
    methods = ["autocov", "pca", "refined", "persistence", "zero"]
    result = field.factor.backtest(35, horizon=horizon, methods=methods, **options, **ahead)
    assert result.rmse.dims == ("method", "time")
    assert (result.time.values == field.time.values[34 + horizon :]).all()
    for start in range(0, result.sizes["time"], 7):
        past, actual = field[start : start + 35], field[start + 34 + horizon]
        scores = result.isel(time=start)
        for method in methods[:3]:
            model, own = past.factor.fit(method=method, **options), scores.sel({"method": method})
            assert_allclose(own.rmse, rmse(model.forecast(horizon, **ahead)[-1] - actual))
            assert own.n_factors == model.n_factors
            assert_allclose(own.eigenvalues, model.eigenvalues[:11])
        assert_allclose(scores.rmse[3:], [rmse(past[-1] - actual), rmse(actual)])


def test_nothing_comes_from_the_future(field):
    changed = field.copy()
    changed[60:] = 1e9 * changed[60:] ** 2
    before, after = (
        each.factor.backtest(40, order=0).isel(time=slice(20)).drop_vars("cell_rmse")
        for each in (field, changed)
    )
    xr.testing.assert_allclose(before, after, rtol=1e-12, atol=0)


def test_order_and_chunks_do_not_matter(field):
    shuffled = field[np.random.default_rng(0).permutation(80)].chunk(time=25).T
    result = shuffled.factor.backtest(60).transpose(..., "lat", "lon")
    xr.testing.assert_allclose(result, field.factor.backtest(60))


def test_targets_beyond_a_hole_are_skipped(field):
    data = field.drop_isel(time=[65, 66, 67])
    result = data.factor.backtest(60)
    assert (result.time.values == np.delete(field.time.values, [65, 66, 67, 68])[60:]).all()
    expected = rmse(data[-61:-1].factor.fit(1).forecast()[0] - data[-1])
    assert_allclose(result.rmse.sel({"method": "autocov"})[-1], expected)


def test_gaps_are_filled_within_each_window(field):
    data = field.copy()
    data[30, 2, 2] = np.nan
    with pytest.warns(xrfactor.MissingValuesWarning, match="3 of 3 windows had missing values"):
        result = data.factor.backtest(77, methods="autocov")
    assert_allclose(result.rmse[0, 0], rmse(data[:77].factor.fit(1).forecast()[0] - data[77]))


@pytest.mark.filterwarnings("ignore::xrfactor.MissingValuesWarning")
@pytest.mark.parametrize("gaps", [False, True])
def test_members(field, gaps):
    field[77, 3] = np.nan if gaps else 280
    data = xr.concat([field[:40], field[40:].assign_coords(time=field.time[:40])], "run")
    result = data.factor.backtest(38, member_dim="run", methods="pca")
    model = data[:, 1:39].factor.fit(1, member_dim="run", method="pca")
    assert_allclose(result.rmse[0, -1], rmse(model.forecast()[:, 0] - data[:, 39]))


@pytest.mark.filterwarnings("ignore::xrfactor.MissingValuesWarning")
@pytest.mark.parametrize("dynamics", ["ar", "field"])
@pytest.mark.parametrize("noise", ["grouped", "auto", "local"])
def test_a_window_with_gaps_scores_as_its_own_fit(field, noise, dynamics):
    """Variables in other units are filled apart, and "auto" chooses as a fit does."""
    holed = with_gaps(field, 0.3)
    data = xr.Dataset({"u": holed[:, :2], "v": 100 * holed[:, 2:].rename(lat="y")})
    options = {"noise": noise, "standardize": True}
    scored = data.factor.backtest(79, 3, methods=["autocov", "pca"], dynamics=dynamics, **options)
    model = data.isel(time=slice(79)).factor.fit(3, method="pca", **options)
    errors = model.forecast(dynamics=dynamics) - data
    assert_allclose(scored.rmse[1], np.sqrt(np.nanmean(np.hstack([errors.u, errors.v]) ** 2)))


def test_a_flat_stretch_costs_only_its_own_windows(field):
    data = field.copy()
    data[:41] = data[0]
    with pytest.warns(UserWarning, match="2 of 40 windows could not be fitted"):
        result = data.factor.backtest(40, order=0, methods=["pca", "zero"])
    assert result.rmse.isnull().all("method").values.tolist() == [True] * 2 + [False] * 38


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 80}, "shorter window"),
        ({"window": 5}, "Too few time steps"),
        ({"window": 40, "methods": ["naive"]}, "'persistence', 'zero'"),
        ({"window": 40, "horizon": 0}, "at least 1"),
    ],
)
def test_bad_options(field, options, message):
    with pytest.raises(ValueError, match=message):
        field.factor.backtest(**options)


@pytest.mark.filterwarnings("ignore::xrfactor.MissingValuesWarning")
@pytest.mark.parametrize("dynamics", ["ar", "field"])
def test_the_fits_options_and_several_horizons(field, dynamics):
    data = field.assign_coords(time=pd.date_range("2000", periods=80, freq="MS"))
    data[72, 2] = np.nan
    index = xr.DataArray(np.cos(np.arange(80.0) ** 2), {"time": data.time})
    options = {"trend": 2, "seasonal": 1, "regressors": index, "halflife": 40, "robust": True}
    result = data.factor.backtest(
        70, 2, horizon=[3, 1], methods=["pca", "climatology"], dynamics=dynamics, **options
    )
    assert result.rmse.dims == ("method", "horizon", "time")
    assert result.rmse.count("time").values.tolist() == [[8, 10]] * 2
    for end in (70, 73, 77):
        for name, count in [("pca", 2), ("climatology", 0)][
            : 2 if end == 70 else 1
        ]:  # before the gap
            model = data[end - 70 : end].factor.fit(count, method="pca", **options)
            ahead = model.forecast(3, dynamics=dynamics if count else "ar", regressors=index)
            for lead in (1, 3):
                found = result.rmse.sel(
                    {"method": name},
                ).sel(horizon=lead, time=ahead.time[lead - 1])
                assert_allclose(
                    found,
                    rmse(ahead[lead - 1] - data[end + lead - 1]),
                )


def test_damped_persistence_and_the_error_by_cell(field):
    result = field.factor.backtest(70, horizon=2, methods=["damped", "climatology", "zero"])
    errors = []
    for end in range(70, 79):
        past = field.values[end - 70 : end]
        y = past - past.mean(0)
        slopes = (y[1:] * y[:-1]).sum(0) / (y[:-1] ** 2).sum(0)
        guesses = np.array([past.mean(0) + slopes**2 * y[-1], past.mean(0), 0 * y[0]])
        errors.append((guesses - field.values[end + 1]) ** 2)
    assert_allclose(result.rmse, np.sqrt(np.nanmean(errors, (2, 3))).T)
    assert_allclose(result.cell_rmse, np.sqrt(np.mean(errors, 0)))
    assert result.cell_rmse.dims == ("method", "lat", "lon")
    both = xr.Dataset({"u": field, "v": 2 * field}).factor.backtest(70, horizon=2, methods="damped")
    assert_allclose(both.v_cell_rmse[0], 2 * result.cell_rmse[0])


def test_plain_sel_finds_a_method(field):
    errors = field.factor.backtest(75).rmse
    assert (errors[:2] / errors).shape == (2, 5)  # a second index would forbid this
    if int(xr.__version__[:4]) < 2026:
        errors = errors.set_xindex("model")
    assert_allclose(errors.sel(model="pca"), errors[1])


def cyclic(field):
    months = field.assign_coords(time=xr.date_range("2000", periods=80, freq="MS"))
    return months + 30 * np.cos(2 * np.pi * months.time.dt.month / 12)


def test_a_stride_keeps_every_so_many_windows(field):
    every = field.factor.backtest(60, 2)
    strided = field.factor.backtest(60, 2, stride=7)
    xr.testing.assert_allclose(strided.rmse, every.rmse[:, ::7])


def test_anomaly_persistence_adds_the_last_anomaly_to_the_climatology(field):
    data = cyclic(field)
    result = data.factor.backtest(77, horizon=3, methods="anomaly_persistence", seasonal=True)
    normals = data[:77].groupby("time.month").mean().values
    errors = normals[79 % 12] + data[76].values - normals[76 % 12] - data[79].values
    assert_allclose(result.rmse, np.sqrt(np.nanmean(errors**2)))


@pytest.mark.parametrize(
    ("months", "refused", "better"),
    [(range(1, 13), 10, 11), ([12, 1, 2], 4, 5), ([1, 4, 7, 10], 2, 3)],
)
def test_a_stride_gives_every_calendar_month_its_turn(months, refused, better):
    data = xrfactor.simulate.factor_model(600, 5).data
    data = data.assign_coords(time=pd.date_range("1970", periods=600, freq="MS"))
    data = data.sel(time=data.time.dt.month.isin(list(months)))
    with pytest.raises(ValueError, match=f"calendar months. Pass stride={better}"):
        data.factor.backtest(60, stride=refused)
    result = data.factor.backtest(60, methods="damped", stride=better)
    assert len(np.unique(result.time.dt.month)) == len(months) - (
        len(months) == 3
    )  # no window ends in November


def test_no_skill_is_shown_where_there_is_none():
    """White noise about a mean: "persistence" and "zero" are both easy to beat."""
    values = 5 + np.random.default_rng(0).normal(size=(200, 20)) * np.r_[100, np.ones(19)]
    data = xr.DataArray(values, dims=("time", "cell"))
    result = data.factor.backtest(standardize=True, stride=2)
    assert {"climatology", "damped"} <= set(result.method.values)
    lines = xrfactor.plot_backtest(result, by="lead")
    squares = (result.scaled_rmse**2).mean("time").to_series()
    expected = 1 - np.sqrt(squares.drop("climatology") / squares["climatology"])
    assert_allclose([line.get_ydata()[0] for line in lines], expected)
    assert expected.max() < 0.01
    lines[0].figure.clear()


def test_raw_persistence_warns_of_a_cycle_and_does_not_set_the_colours(field):
    methods = ["pca", "persistence", "climatology", "damped"]
    with pytest.warns(UserWarning, match='Put "anomaly_persistence" in its place'):
        cyclic(field).factor.backtest(70, 3, methods=methods[:2], seasonal=True)
    result = cyclic(field).factor.backtest(60, 3, horizon=6, methods=methods, seasonal=True)
    facets = xrfactor.plot_backtest(result, by="cell", against="damped")
    skill = 1 - result.cell_rmse[0] / result.cell_rmse[3]
    assert facets.axs.flat[0].collections[0].get_clim()[1] <= abs(skill).max() + 1e-12
    facets.fig.clear()


@pytest.mark.filterwarnings("ignore:.*missing values")
def test_all_methods_are_scored_on_the_same_values(field):
    field[78, 1] = np.nan  # persistence takes the step before
    field[:79, 2] = np.nan  # no method knows these cells
    result = field.factor.backtest(79, 2, methods=["pca", "persistence", "zero"])
    is_scored = field[79].notnull() & field[:79].notnull().any("time")
    assert (result.cell_rmse.notnull() == is_scored).all()
    last = field[78].fillna(field[77])
    forecasts = (field[:79].factor.fit(2, method="pca").forecast()[0], last, 0 * last)
    expected = [np.sqrt(np.nanmean((each.values - field[79].values) ** 2)) for each in forecasts]
    assert_allclose(result.rmse[:, 0], expected)


def test_a_regressor_that_is_constant_in_a_window_gets_no_slope_there(field):
    event = xr.zeros_like(field.time, float).rename("event")
    event[3] = 1
    for trend in (0, 1):
        found = field.factor.backtest(70, 2, regressors=event, trend=trend).rmse
        assert_allclose(found[:, 4:], field.factor.backtest(70, 2, trend=trend).rmse[:, 4:])
    with pytest.raises(ValueError, match="as it is constant"):
        field.factor.backtest(70, 2, regressors=0 * event)
