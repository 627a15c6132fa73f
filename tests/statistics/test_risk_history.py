"""Historical tails, the backtest of risk, and its warnings. The data is simulated."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import xrfactor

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
    "field": (lambda data: data[::-1].chunk(time=50), {}, {"dynamics": "field"}),
    "fitted": (lambda data: data, {"noise": "local"}, {"covariance": "fitted", "dynamics": "var"}),
    "messy": (messy, DESK, {"order": 2}),
    "messy field": (messy, {"noise": "local"}, {"dynamics": "field", "tails": None}),
    "trend": (lambda data: data, {"trend": 1}, {}),
    "regressor": (lambda data: data, {"regressors": skewed(200, 1).mean("days")}, {}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("steps", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_the_backtest_is_a_loop_of_risk(case, steps):
    change, options, ahead = CASES[case]
    data = change(with_memory(115))
    ahead = {"tails": "historical", "regressors": options.get("regressors")} | ahead
    model = data.sortby("time")[:95].factor.fit(2, **options).rotate(power=2)
    found = model.backtest_risk(BOOKS, data, steps, 0.95, **ahead)
    data = data.sortby("time").compute()
    present = data.dropna("time", how="all").time.values
    assert found.time[-1] == present[-1]
    for target in found.time.values[:: 3 if steps == 1 else 1]:
        held = present[present <= target][-steps - 1 :]
        expected = model.risk(BOOKS, steps, 0.95, data.sel(time=slice(held[0])), **ahead)
        own = found.sel(time=target)
        for name in ("value_at_risk", "expected_shortfall"):
            assert_allclose(own[name], expected[name], rtol=1e-8, atol=1e-12)
        profit = (data.sel(time=held[1:]) * BOOKS).where(BOOKS != 0, 0)
        assert_allclose(own.profit, profit.sum(["time", "days"], skipna=False), atol=1e-12)
    assert (found.breach == (found.profit < -found.value_at_risk)).all()


def test_historical_tails_are_those_of_the_past_standardized_profits():
    data = skewed(1300)
    model = data.factor.fit(1, **DESK)
    past = model.backtest_risk(SIDES, tails=None, level=0.5)  # whose limit is minus the mean
    stds = (past.expected_shortfall - past.value_at_risk) / stats.norm.pdf(0) / 2
    losses = (-(past.profit + past.value_at_risk) / stds)[-1000:]
    quantile = np.quantile(losses, 0.99, axis=0, method="weibull")
    found = model.risk(SIDES, tails="historical")
    mean = xr.dot(SIDES, model.forecast()[0])
    assert_allclose(found.value_at_risk, quantile * found["std"] - mean)
    beyond = quantile + np.maximum(losses - quantile, 0).mean("time") / 0.01
    assert_allclose(found.expected_shortfall, beyond * found["std"] - mean)


@pytest.mark.parametrize("steps", [1, 5])
def test_historical_limits_hold_on_each_side_of_skewed_moves(steps):
    data = skewed(9000)
    model = data[:1000].factor.fit(1, **DESK)
    found = model.backtest_risk(SIDES, data, steps, tails="historical").isel(time=slice(1000, None))
    assert_allclose(found.breach.mean("time"), 0.01, atol=0.004)
    realised = -found.profit.where(found.breach).mean("time")
    assert_allclose(
        realised / found.expected_shortfall.where(found.breach).mean("time"), 1, atol=0.1
    )


def test_the_default_warns_for_the_side_that_the_history_rejects():
    model = skewed(1200).factor.fit(1, **DESK)
    with pytest.warns(UserWarning, match=r'books \(book=short\) passed.*tails="historical"'):
        model.risk(SIDES)
    model.risk(SIDES.sel(book="long"))


def test_a_short_history_leans_on_students_t_and_says_so():
    data = skewed(161)
    model = data.factor.fit(1, **DESK)
    with pytest.warns(UserWarning, match="100 past profits.* 75% of the tails are Student"):
        model.risk(SIDES, tails="historical")
    with pytest.warns(UserWarning, match="100% of the tails"):
        found = model.risk(SIDES, data=data[-61:], tails="historical")
    xr.testing.assert_allclose(found, model.risk(SIDES, data=data[-61:]))


def test_each_member_has_its_own_tails():
    members = xr.concat([skewed(500), -skewed(500, 1)], "member")
    model = members.factor.fit(1, member_dim="member")
    found = model.risk(SIDES, tails="historical")
    xr.testing.assert_allclose(
        found.isel(member=1), model.risk(SIDES, data=members[1], tails="historical")
    )
    with pytest.warns(UserWarning, match="only 0 shocks"):
        with_a_blank_one = model.risk(SIDES[0], data=members[:, :300].where(members.member == 0))
    assert np.isfinite(with_a_blank_one.value_at_risk).all()
    with pytest.raises(ValueError, match="Select one label of 'member'"):
        model.backtest_risk(SIDES)


def test_kupiecs_and_christoffersens_tests_are_likelihood_ratios():
    data = skewed(800)
    data[400:403] = [[0.2], [0.5], [1.5]]
    found = data[:300].factor.fit(1).backtest_risk(SIDES, data, level=0.95).sel(book="short")
    breach = found.breach.values
    counts = [breach.sum(), (~breach).sum()]
    expected = np.array([0.05, 0.95]) * len(breach)
    assert_allclose(found.breach_rate, breach.mean())
    kupiec = stats.power_divergence(counts, expected, lambda_="log-likelihood")
    assert_allclose(found.coverage_p_value, kupiec.pvalue)
    table = pd.crosstab(breach[:-1], breach[1:])
    christoffersen = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    assert_allclose(found.independence_p_value, christoffersen.pvalue)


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
    nudged = model.risk(books * (1 + 1e-6 * (books.days == 182)), 3)["std"] ** 2
    assert_allclose(
        found.contribution.sel(days=182), (nudged - found["std"] ** 2) / 2e-6, rtol=1e-4
    )

    def split(array):
        return xr.Dataset({"a": array[:, :2], "b": array[:, 2:].rename(days="tenor")})

    apart = split(data).factor.fit(1, method="pca").risk(split(books), by="cell")
    assert_allclose(
        apart.a_contribution.sum("days") + apart.b_contribution.sum("tenor"), apart["std"] ** 2
    )


@pytest.mark.parametrize("covariance", ["recent", "fitted"])
def test_tomorrows_market_is_a_risk_and_a_planned_event_is_not(covariance):
    rng = np.random.default_rng(0)
    time = {"time": pd.bdate_range("2020", periods=603)}
    market = xr.DataArray(rng.choice([-0.011, -0.01, 0.01, 0.011], 603), time)
    event = xr.DataArray(1.0 * (np.arange(603) % 20 == 0), time)
    known = xr.Dataset({"market": market, "event": event})
    returns = (market + 0.05 * event)[:600] + 0.1 * skewed(600).assign_coords(
        time=market.time[:600]
    )
    model = returns.factor.fit(1, method="pca", regressors=known)
    book = SIDES.sel(book="long") / 5
    found = model.risk(
        book, 3, regressors=known, covariance=covariance, tails="historical", level=0.95
    )
    assert_allclose(found.contribution.sel(source="regressors"), 3 * 0.0105**2, rtol=0.05)
    assert_allclose(found.contribution.sum(), found["std"] ** 2)
    without_market = known.where(
        market.time < market.time[600], known.assign(market=np.nan * market)
    )
    student = model.risk(book, 3, regressors=without_market, covariance=covariance)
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


def test_levels_and_a_level_near_0_are_pointed_out():
    data = skewed(300)
    assert "pass level=0.99" in messages(lambda: data.factor.fit(1).risk(SIDES, level=0.01))
    of_levels = (20 + data.cumsum("time")).factor.fit(1, **DESK)
    assert "fit the changes" in messages(lambda: of_levels.risk(SIDES))
    assert "fit the changes" in messages(lambda: of_levels.backtest_risk(SIDES))


def test_a_fit_that_overstates_a_tight_hedge_names_a_better_one():
    x = np.arange(30.0)
    root = np.linalg.cholesky(np.exp(-(((x[:, None] - x) / 8) ** 2) / 2) + 1e-4 * np.eye(30))
    data = xr.DataArray(
        np.random.default_rng(0).normal(size=(400, 30)) @ root.T, dims=("time", "x")
    )
    butterfly = xr.DataArray(np.pad([1.0, -2, 1], (14, 13)), dims="x")
    with pytest.warns(UserWarning, match='method="pca" and the default noise'):
        data.factor.fit(3, noise="grouped").risk(butterfly)
    data.factor.fit(3, noise="grouped").risk(abs(butterfly))
    data.factor.fit(3, method="pca").risk(butterfly)


def test_no_position_is_left_out_unsaid():
    model = skewed(200).rename("vol").factor.fit(1)
    book = SIDES.sel(book="long")
    with pytest.raises(ValueError, match=r"unknown \[120\].*Share a position"):
        model.risk(book.assign_coords(days=[30, 60, 120, 182, 365]))
    with pytest.warns(UserWarning, match=r"positions in \['rates'\] are left out"):
        model.risk(xr.Dataset({"vol": book, "rates": book, "none": 0 * book}))
    with pytest.raises(ValueError, match="repeat"):
        model.risk(book.isel(days=[0, 0, 1, 2, 3, 4]))


def test_what_cannot_be_backtested_is_refused(tmp_path):
    data = skewed(100)
    model = data.factor.fit(1)
    model.save(tmp_path / "model.nc")
    loaded = xrfactor.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.backtest_risk(SIDES, data), model.backtest_risk(SIDES))
    for call, message in [
        (lambda: model.backtest_risk(SIDES, data[:61]), "Pass a longer history"),
        (lambda: model.backtest_risk(data), "needs the dimension 'time'"),
        (lambda: model.backtest_risk(SIDES, tails="empirical"), "historical"),
        (lambda: model.risk(SIDES[:0]), "positions are empty"),
        (lambda: model.risk(SIDES, by="node"), "'mode', 'cell'"),
        (lambda: loaded.risk(SIDES, covariance="fitted", tails="historical"), "holds no data"),
        (lambda: loaded.backtest_risk(SIDES), "holds no training data"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plot_has_each_books_profits_limits_and_breaches():
    result = skewed(300).factor.fit(1).backtest_risk(SIDES, level=0.95)
    _, ax = xrfactor.plot_risk(result)
    profit, limit, breaches = (line.get_ydata() for line in ax.lines)
    short = result.sel(book="short")
    assert_allclose([profit, -limit], [short.profit, short.value_at_risk])
    assert np.isfinite(breaches).sum() == short.breach.sum()
    assert ax.get_title().startswith("book = short")
    with pytest.raises(ValueError, match="Select some"):
        xrfactor.plot_risk(result, ax=ax)
    plt.close("all")
