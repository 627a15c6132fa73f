"""Historical tails, the backtest of risk, and what they refuse. The data is simulated."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import GRIDS
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import xrfactor
from xrfactor._statistics.risk import breaches

pytestmark = pytest.mark.filterwarnings("ignore::xrfactor.MissingValuesWarning")
DESK = {"method": "pca", "noise": "correlated", "halflife": 120, "robust": True}
DAYS = [30, 60, 91, 182, 365]
SIDES = xr.DataArray([[1.0] * 5, [-1.0] * 5], {"book": ["long", "short"], "days": DAYS})
BOOKS = xr.DataArray(
    [[1.0, 1, 1, 1, 1], [-1, 0, 0, 2, 0], [0, 0, 0, 0, 0]], {"book": list("abc"), "days": DAYS}
)


def skewed(n, seed=0):
    """Jumps up and drifts down."""
    rng = np.random.default_rng(seed)
    values = 0.02 * (rng.gamma(2, size=(n, 1)) - 2) + 0.004 * rng.normal(size=(n, 5))
    return xr.DataArray(values, {"time": pd.bdate_range("2010", periods=n), "days": DAYS})


def with_memory(n):
    data = skewed(n)
    return data.copy(data=lfilter([1], [1, 0.2, -0.35], data, axis=0)) + 0.001


def messy(data):
    data = data.drop_isel(time=range(70, 82)).copy()
    data[[30, 85]] = np.nan
    data[[40, 66, 90, 91], [1]] = np.nan
    return data


CASES = {
    "plain": (lambda data: data, DESK, {}),
    "lazy": (lambda data: data[::-1].chunk(time=50), {}, {}),
    "fitted": (lambda data: data, {"noise": "local"}, {"covariance": "fitted"}),
    "messy": (messy, DESK, {}),
    "messy local": (messy, {"noise": "local"}, {"tails": None}),
    "trend": (lambda data: data, {"trend": 1}, {}),
    "regressor": (lambda data: data, {"regressors": skewed(200, 1).mean("days")}, {}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("steps", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_the_backtest_is_a_loop_of_risk(case, steps):
    change, options, ahead = CASES[case]
    data = change(with_memory(115))
    ahead = {"regressors": options.get("regressors")} | ahead
    model = data.sortby("time")[:95].factor.fit(2, **options).rotate(power=2)
    found = model.backtest_risk(BOOKS, data, steps, 0.95, **ahead)
    data = data.sortby("time").compute()
    present = data.dropna("time", how="all").time.values
    assert found.time[-1] == present[-1]
    for target in found.time.values[:: 3 if steps == 1 else 1]:
        held = present[present <= target][-steps - 1 :]
        expected = model.risk(BOOKS, steps, 0.95, data.sel(time=slice(held[0])), **ahead)
        own = found.sel(time=target)
        for name in ("expected_profit", "std", "value_at_risk", "expected_shortfall"):
            assert_allclose(own[name], expected[name], rtol=1e-8, atol=1e-12)
        profit = (data.sel(time=held[1:]) * BOOKS).where(BOOKS != 0, 0)
        assert_allclose(own.profit, profit.sum(["time", "days"], skipna=False), atol=1e-12)
    is_new = (
        xr.DataArray(present, [("time", present)]).shift(time=steps - 1)
        > model.factors.time[-1].values
    )
    is_scored = found.profit.notnull() & is_new
    assert_allclose(found.breach, (found.profit < -found.value_at_risk).where(is_scored))
    assert_allclose(found.breach_rate, found.breach.mean("time"))


@pytest.mark.parametrize("steps", [1, 3])
def test_each_date_of_changing_positions_gets_the_limit_that_was_known_then(steps, monkeypatch):
    monkeypatch.setattr("xrfactor._statistics.risk.profits._BLOCK_VALUES", 2000)
    data = messy(with_memory(150))
    model = data[:70].factor.fit(2)
    sizes = data[50:].copy(data=np.random.default_rng(1).normal(size=data[50:].shape))
    positions = (BOOKS * sizes).isel(time=slice(None, None, -1))
    limits = model.risk(positions, steps, 0.9, data)
    tested = model.backtest_risk(positions, data, steps, 0.9)
    assert limits.value_at_risk.dims == tested.value_at_risk.dims == ("time", "book")
    for day in data.time.values[[65, 77, 90, 110, -5]]:
        book = positions.sel(time=day)
        expected = model.risk(book, steps, 0.9, data.sel(time=slice(day)))
        assert_allclose(limits.sel(time=day).contribution, expected.contribution, atol=1e-12)
        assert_allclose(limits.sel(time=day).value_at_risk, expected.value_at_risk)
        end = limits.valid_time.sel(time=day).values
        assert_allclose(tested.value_at_risk.sel(time=end), expected.value_at_risk)
        moves = data.sel(time=slice(day, end))[1:].dropna("time", how="all")
        profit = (
            (moves * book.drop_vars("time")).where(book != 0, 0).sum(["time", "days"], skipna=False)
        )
        assert_allclose(tested.profit.sel(time=end), profit, atol=1e-12)
    with pytest.raises(ValueError, match="data lacks 1 of the positions' time steps"):
        model.backtest_risk(positions, data.drop_isel(time=100))
    with pytest.raises(ValueError, match="data lacks 8 of the positions' time steps"):
        model.risk(positions, data=data[:-8])


@pytest.mark.parametrize("kind", GRIDS)
def test_changing_positions_with_every_kind_of_label(field, kind):
    changes = field - field.mean("time")
    changes[1::2] *= -1  # so that it has no momentum
    plain, labelled = (
        each.factor.fit(1).backtest_risk(each.fillna(0), steps=2)
        for each in (changes, GRIDS[kind](changes))
    )
    assert_allclose(labelled.profit, plain.profit)
    data = GRIDS[kind](changes)
    limits = data.factor.fit(1).risk(data.fillna(0), steps=2)
    assert_allclose(limits.value_at_risk[60:-2], labelled.value_at_risk)


def test_a_limit_needs_only_the_steps_that_risk_reads():
    data = skewed(2600)
    model = data[:2000].factor.fit(1)
    tested = model.backtest_risk(BOOKS, data, 2).isel(time=-1)
    assert_allclose(tested.value_at_risk, model.risk(BOOKS, 2, data=data[:-2]).value_at_risk)


def test_positions_may_keep_the_date_of_the_map_that_they_were_made_from():
    data = skewed(100).assign_coords(spot=("time", np.arange(100.0)))
    model = data.factor.fit(1)
    positions = xr.ones_like(data[-1])
    for call in (model.risk, model.backtest_risk):
        xr.testing.assert_identical(call(positions), call(positions.reset_coords(drop=True)))


@pytest.mark.parametrize(("theta", "ratio"), [(-0.8, 1 - 0.9 * 1.6 / 1.64), (0, 1), (0.5, 1.72)])
def test_ten_steps_allow_for_the_profits_autocorrelation(theta, ratio):
    """An MA(1) has the variance ratio 1 + 2 (1 - 1 / h) theta / (1 + theta**2)."""
    data = skewed(3000)
    data = data.copy(data=lfilter([1, theta], [1], data, axis=0))
    tested = data[:500].factor.fit(1).backtest_risk(SIDES, data, 10).isel(time=slice(1000, None))
    expected = np.sqrt(10 * ratio) * data.sum("days").std()
    assert_allclose(np.sqrt((tested["std"] ** 2).mean()), expected, rtol=0.15)


@pytest.mark.parametrize("noise", ["correlated", "local"])
def test_cells_that_stop_reporting_keep_their_risk(noise):
    rng = np.random.default_rng(0)
    values = np.repeat(rng.normal(size=(900, 2)), 3, axis=1) + 0.1 * rng.normal(size=(900, 6))
    data = xr.DataArray(values, {"time": np.arange(900), "node": np.arange(6)})
    model = data[:500].factor.fit(2, method="pca", noise=noise)
    halted = data.where((data.node > 2) | (data.time < 600))
    found = model.risk(1.0 * (data.node < 3), data=halted)
    assert_allclose(found["std"], 3, rtol=0.15)
    assert_allclose(found.value_at_risk, 3 * 2.33, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"halflife": 120}])
def test_a_hedge_that_was_tuned_on_the_fitted_steps_gets_its_true_risk(options):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 130)
    covariance = np.exp(-abs(x[:, None] - x) / 0.5) + 0.01 * np.eye(130)
    ratios = []
    for cell in range(5, 130, 6):
        data = xr.DataArray(rng.multivariate_normal(0 * x, covariance, 500), dims=("time", "node"))
        model = data.factor.fit(3, method="pca", noise="correlated", **options)
        hedge = model.apply_precision(1.0 * (data.node == cell))
        ratios.append(model.risk(hedge)["std"] ** 2 / (hedge.values @ covariance @ hedge.values))
    assert_allclose(np.sqrt(np.mean(ratios)), 1, atol=0.1)


def test_historical_tails_are_those_of_the_past_standardized_profits():
    data = skewed(1300)
    model = data.factor.fit(1, **DESK)
    past = model.backtest_risk(SIDES)
    losses = ((past.expected_profit - past.profit) / past["std"])[-1000:]
    quantile = np.quantile(losses, 0.99, axis=0, method="weibull")
    found = model.risk(SIDES, tails="historical")
    mean = xr.dot(SIDES, model.mean)
    assert_allclose(found.value_at_risk, quantile * found["std"] - mean)
    beyond = quantile + np.maximum(losses - quantile, 0).mean("time") / 0.01
    assert_allclose(found.expected_shortfall, beyond * found["std"] - mean)


@pytest.mark.parametrize("steps", [1, 5])
def test_historical_limits_hold_on_each_side_of_skewed_moves(steps):
    data = skewed(9000)
    model = data[:1000].factor.fit(1, **DESK)
    found = model.backtest_risk(SIDES, data, steps, tails="historical").isel(time=slice(1000, None))
    assert_allclose(found.breach.mean("time"), 0.01, atol=0.004)
    realised = -found.profit.where(found.breach == 1).mean("time")
    assert_allclose(
        realised / found.expected_shortfall.where(found.breach == 1).mean("time"), 1, atol=0.1
    )


def test_a_short_history_leans_on_students_t():
    data = skewed(101)
    model = data.factor.fit(0, noise="pooled")
    found, student = (model.risk(SIDES, tails=each) for each in ("historical", 5))
    scores = [
        (xr.dot(SIDES, data[t]) - each.expected_profit) / each["std"]
        for t in range(1, 101)
        for each in [model.risk(SIDES, data=data[:t])]
    ]
    own = np.quantile(-np.array(scores), 0.99, axis=0, method="weibull")
    expected = 0.25 * (own * found["std"] - found.expected_profit) + 0.75 * student.value_at_risk
    assert_allclose(found.value_at_risk, expected)


def test_each_member_has_its_own_tails():
    members = xr.concat([skewed(500), -skewed(500, 1)], "member")
    model = members.factor.fit(1, member_dim="member")
    found = model.risk(SIDES, tails="historical")
    xr.testing.assert_allclose(
        found.isel(member=1), model.risk(SIDES, data=members[1], tails="historical")
    )
    with pytest.raises(ValueError, match="no value before"):
        model.risk(SIDES[0], data=members[:, :300].where(members.member == 0))
    with pytest.raises(ValueError, match="Select one label of 'member'"):
        model.backtest_risk(SIDES)


def test_the_tests_are_binomial():
    data = skewed(800)
    data[400:403] = [[0.2], [0.5], [1.5]]
    found = data[:300].factor.fit(1).backtest_risk(SIDES, data, level=0.95).sel(book="short")
    breach = found.breach.dropna("time").values.astype(int)
    assert len(breach) == 500
    tails = [stats.binomtest(breach.sum(), 500, 0.05, side).pvalue for side in ("less", "greater")]
    assert_allclose(found.coverage_p_value, min(2 * min(tails), 1))
    clusters = stats.binomtest(
        breach[1:] @ breach[:-1], breach[:-1].sum(), breach.mean(), "greater"
    )
    assert_allclose(found.independence_p_value, clusters.pvalue)


@pytest.mark.parametrize(
    ("n_days", "steps", "level"), [(250, 1, 0.99), (2000, 1, 0.95), (1000, 10, 0.99)]
)
def test_the_tests_hold_their_size_and_have_power(n_days, steps, level):
    rng = np.random.default_rng(0)
    sums = pd.DataFrame(rng.normal(size=(n_days + steps, 2000))).rolling(steps).sum().values[steps:]
    right, tight = (1.0 * (sums > stats.norm.ppf(level) * each * steps**0.5) for each in (1, 0.6))
    assert (breaches.coverage_p_value(right, 1 - level, steps) < 0.05).mean() <= 0.05
    assert (breaches.independence_p_value(right, steps) < 0.05).mean() <= 0.05
    assert (breaches.coverage_p_value(tight, 1 - level, steps) < 0.05).mean() > 0.9
    assert breaches.independence_p_value(np.sort(tight, axis=0), steps).max() < 0.05


def test_contributions_by_cell_add_up_to_the_variance():
    data = skewed(200).where(lambda each: each.days != 60)
    books = BOOKS.where(BOOKS.days != 60)
    model = data.factor.fit(0, noise="pooled")
    found = model.risk(books, by="cell", covariance="fitted")
    assert found.contribution.dims == ("book", "days")
    assert_allclose(found.contribution, books**2 * model.noise_variance)
    model = data.factor.fit(1, **DESK)
    found = model.risk(books, 3, by="cell")
    assert_allclose(found.contribution.sum("days"), found["std"] ** 2)
    found = model.risk(books, by="cell")
    nudged = model.risk(books * (1 + 1e-6 * (books.days == 182)))["std"] ** 2
    slopes = (nudged - found["std"] ** 2) / 2e-6
    assert_allclose(found.contribution.sel(days=182), slopes, rtol=0.02)

    def split(array):
        return xr.Dataset({"a": array[:, :2], "b": array[:, 2:].rename(days="tenor")})

    apart = split(data).factor.fit(1, method="pca").risk(split(books), by="cell")
    assert_allclose(
        apart.a_contribution.sum("days") + apart.b_contribution.sum("tenor"), apart["std"] ** 2
    )


@pytest.mark.parametrize(("covariance", "steps"), [("recent", 1), ("fitted", 3)])
def test_tomorrows_market_is_a_risk_and_a_planned_event_is_not(covariance, steps):
    rng = np.random.default_rng(0)
    time = {"time": pd.bdate_range("2020", periods=603)}
    market = xr.DataArray(rng.choice([-0.011, -0.01, 0.01, 0.011], 603), time)
    event = xr.DataArray(1.0 * (np.arange(603) % 20 == 0), time)
    known = xr.Dataset({"market": market, "event": event})
    returns = (market + 0.05 * event)[:600] + 0.01 * skewed(600).assign_coords(
        time=market.time[:600]
    )
    model = returns.factor.fit(1, method="pca", regressors=known)
    book = SIDES.sel(book="long") / 5
    found = model.risk(
        book, steps, regressors=known, covariance=covariance, tails="historical", level=0.95
    )
    assert_allclose(found.contribution.sel(source="regressors"), steps * 0.0105**2, rtol=0.05)
    assert_allclose(found.contribution.sum(), found["std"] ** 2)
    without_market = known.where(
        market.time < market.time[600], known.assign(market=np.nan * market)
    )
    student = model.risk(book, steps, regressors=without_market, covariance=covariance, tails=5)
    assert_allclose(student.value_at_risk, 2.606 * student["std"] - 0.05, atol=0.003)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("stale", [slice(-65, None), slice(-40, -20)])
def test_a_stale_node_is_named_if_it_is_held(stale):
    data = skewed(300)
    data[stale, -1] = 0
    model = data.factor.fit(1, **DESK)
    assert "(days=365). Stale quotes" in messages(lambda: model.risk(BOOKS.sel(book="a")))
    model.risk(BOOKS.sel(book="b"))


def weekends_carried(levels):
    return levels.resample(time="D").ffill().diff("time")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda levels: levels, "of levels, as its autocorrelation"),
        (lambda levels: 1 + levels.diff("time"), "of levels, as its mean"),
        (lambda levels: (levels - levels.shift(time=2))[2:], "overlap.* last 2 time steps"),
        (lambda levels: (levels - levels.shift(time=10))[10:], "overlap.* last 10 time steps"),
        (weekends_carried, "carried over the weekends"),
    ],
)
def test_data_whose_risk_cannot_be_known_is_refused(make, message):
    model = make(20 + skewed(600).cumsum("time")).factor.fit()
    for call in (model.risk, model.backtest_risk):
        with pytest.raises(ValueError, match=message):
            call(SIDES)


def test_changes_with_momentum_or_a_few_holidays_are_not_refused():
    data = skewed(600)
    data = data.copy(data=lfilter([1], [1, -0.6], data, axis=0))
    data[::23] = 0
    assert (data.factor.fit().risk(SIDES).value_at_risk > 0).all()


def test_a_tight_hedge_gets_its_own_risk_under_any_noise():
    x = np.arange(30.0)
    root = np.linalg.cholesky(np.exp(-(((x[:, None] - x) / 8) ** 2) / 2) + 1e-4 * np.eye(30))
    data = xr.DataArray(
        np.random.default_rng(0).normal(size=(400, 30)) @ root.T, dims=("time", "x")
    )
    butterfly = xr.DataArray(np.pad([1.0, -2, 1], (14, 13)), dims="x")
    found = data.factor.fit(3, noise="grouped").backtest_risk(butterfly)["std"][100:]
    assert_allclose(np.sqrt((found**2).mean()), xr.dot(data, butterfly).std(), rtol=0.1)


def test_no_position_is_left_out_unsaid():
    model = skewed(200).rename("vol").factor.fit(1)
    book = SIDES.sel(book="long")
    with pytest.raises(ValueError, match=r"unknown \[120\].*Share a position"):
        model.risk(book.assign_coords(days=[30, 60, 120, 182, 365]))
    with pytest.raises(ValueError, match=r"positions in \['rates'\] would be left out"):
        model.risk(xr.Dataset({"vol": book, "rates": book, "none": 0 * book}))
    with pytest.raises(ValueError, match="repeat"):
        model.risk(book.isel(days=[0, 0, 1, 2, 3, 4]))


def test_what_cannot_be_backtested_is_refused(tmp_path):
    data = skewed(100)
    model = data.factor.fit(1)
    model.save(tmp_path / "model.nc")
    loaded = xrfactor.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.backtest_risk(SIDES, data), model.backtest_risk(SIDES))
    fitted = {"covariance": "fitted", "tails": 5}
    xr.testing.assert_allclose(loaded.risk(SIDES, **fitted), model.risk(SIDES, **fitted))
    for call, message in [
        (lambda: model.backtest_risk(SIDES, data[:61]), "Pass a longer history"),
        (lambda: model.risk(SIDES, level=0.01), "pass level=0.99"),
        (lambda: model.backtest_risk(SIDES, tails="empirical"), "historical"),
        (lambda: model.risk(SIDES[:0]), "positions are empty"),
        (lambda: model.risk(SIDES, by="node"), "'mode', 'cell'"),
        (lambda: loaded.risk(SIDES), "holds no data"),
        (lambda: loaded.backtest_risk(SIDES), "holds no training data"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plot_has_each_books_profits_limits_and_breaches():
    result = skewed(300).factor.fit(1).backtest_risk(SIDES, level=0.95)
    _, ax = xrfactor.plot_risk(result)
    profit, limit, marks = (line.get_ydata() for line in ax.lines)
    short = result.sel(book="short")
    assert_allclose([profit, -limit], [short.profit, short.value_at_risk])
    assert np.isfinite(marks).sum() == short.breach.sum()
    assert ax.get_title().startswith("book = short")
    with pytest.raises(ValueError, match="Select some"):
        xrfactor.plot_risk(result, ax=ax)
    plt.close("all")
