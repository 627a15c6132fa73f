"""Errors that follow the latest shocks, and the risk of positions. The data is simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from probes import peak_of
from scipy import stats

import xrfactor
from xrfactor import simulate

pytestmark = pytest.mark.filterwarnings("ignore::xrfactor.MissingValuesWarning")
WEIGHTS = 0.8 / np.arange(1, 61) / (1 / np.arange(1, 61)).sum()  # newest first


@pytest.fixture(scope="module")
def changes():
    data = simulate.factor_model(300, {"days": 4, "delta": 3}, ar=[0.5, -0.3]).data + 0.2
    return data.assign_coords(time=pd.bdate_range("2020", periods=300))


@pytest.fixture(scope="module")
def books(changes):
    layout = changes[:3].drop_vars("time").rename(time="book")
    return layout.copy(data=np.random.default_rng(0).normal(size=layout.shape))


def stormy(n_steps, seed=0):
    data = simulate.factor_model(n_steps, 8, ar=[0.2], seed=seed).data
    return data * np.exp(np.sin(np.arange(n_steps) / 40))[:, None]


def test_the_variance_is_the_blend_written_out(changes, books):
    model = changes.assign_coords(time=pd.bdate_range("2010", periods=300)).factor.fit(2)
    e = xr.dot(changes - model.mean, books).transpose("time", "book").values
    limits = 4 * pd.DataFrame(abs(e)).rolling(250, min_periods=1).mean().values
    long_run = (np.clip(e, -limits, limits)[-250:] ** 2).mean(0)
    found = model.risk(books, data=changes)
    assert_allclose(found["std"] ** 2, 0.2 * long_run + WEIGHTS @ e[::-1][:60] ** 2)
    assert_allclose(found.expected_profit, xr.dot(books, model.mean))
    assert found.valid_time == changes.time[-1] + np.timedelta64(1, "D")
    b = books.values.reshape(3, -1)
    fitted = np.diag(b @ model.covariance().values.reshape(12, 12) @ b.T)
    assert_allclose(model.risk(books, covariance="fitted")["std"] ** 2, fitted)


@pytest.mark.parametrize("options", [{}, {"seasonal": 1, "trend": 1}])
def test_errors_follow_storms_by_default_and_a_loaded_model_gives_the_same(options, tmp_path):
    data = stormy(900)
    data[-3:, 2] = np.nan
    model = data.factor.fit(1, **options)
    model.save(tmp_path / "model.nc")
    expected = model.forecast_error(3, covariance="recent", data=data)
    for each in (model, xrfactor.load(tmp_path / "model.nc")):
        xr.testing.assert_allclose(each.forecast_error(3), expected)
    assert not np.allclose(model.forecast_error(3, covariance="fitted"), expected, rtol=0.1)


def test_steady_shocks_keep_the_fitted_errors():
    for seed in range(10):
        model = simulate.factor_model(400, 8, seed=seed).data.factor.fit(3)
        assert model.forecast_error().equals(model.forecast_error(covariance="fitted"))


@pytest.mark.filterwarnings("ignore:Mode 1 is made by a few values")
def test_one_crash_in_the_fit_does_not_widen_every_calm_year():
    data = stormy(900)
    data[100:105] *= 30
    model = data[:500].factor.fit(1)
    ends = range(600, 900, 5)
    misses = [model.forecast(data=data[:end])[0] - data[end] for end in ends]
    errors = [model.forecast_error(data=data[:end], covariance="recent")[0] for end in ends]
    assert 0.85 < np.mean(np.abs(misses) < 1.645 * np.array(errors)) < 0.97


@pytest.mark.parametrize("dynamics", ["ar", "var", "field"])
@pytest.mark.parametrize("noise", ["grouped", "correlated", "local"])
def test_errors_follow_the_latest_moves_through_gaps(changes, noise, dynamics, tmp_path):
    changes.factor.fit(2, noise=noise).save(tmp_path / "model.nc")
    model = xrfactor.load(tmp_path / "model.nc")
    wild = model.mean + 10 * (changes[-80:] - model.mean)
    halted = with_gaps(wild.transpose("time", ...), 0.1).where((wild.days > 0) | (wild.delta > 0))
    fitted = model.forecast_error(dynamics=dynamics)[0]
    for data in wild, halted:
        recent = model.forecast_error(dynamics=dynamics, data=data, covariance="recent")
        ratios = recent.squeeze("time") / fitted
        assert ratios.min() > 5 and ratios.max() < 15


@pytest.mark.parametrize("covariance", ["fitted", "recent"])
@pytest.mark.parametrize("dynamics", ["ar", "var", "field"])
@pytest.mark.parametrize("is_messy", [False, True])
@pytest.mark.slow
def test_errors_agree_with_the_paths(changes, is_messy, dynamics, covariance):
    options = {"noise": "correlated"}
    if is_messy:
        changes = with_gaps(changes, 0.15)
        options = {"noise": "local", "trend": 1, "halflife": 40}
    model = changes.factor.fit(2, **options).rotate(power=2)
    ahead = {"dynamics": dynamics, "covariance": covariance}
    paths = model.simulate(4, 20_000, cumulative=True, **ahead)
    assert_allclose(paths.std("path"), model.forecast_error(4, cumulative=True, **ahead), rtol=0.03)


@pytest.mark.parametrize("tails", [None, 4, 8.5])
def test_tails_are_students(changes, books, tails):
    model = changes.factor.fit(2)
    found = model.risk(books, 2, 0.975, tails=tails).isel(book=0)
    mean = 2 * float(xr.dot(books[0], model.mean))
    std = float(found["std"])
    loss = stats.t(tails, -mean, std * np.sqrt(1 - 2 / tails)) if tails else stats.norm(-mean, std)
    assert_allclose(found.value_at_risk, loss.ppf(0.975))
    assert_allclose(found.expected_shortfall, loss.expect(lb=loss.ppf(0.975), conditional=True))
    sums = xr.dot(books[0], model.simulate(2, 20_000, tails=tails) - model.forecast(2)).sum("time")
    std = float(xr.dot(books[0], model.simulate(2, 20_000)).sum("time").std())
    assert stats.kstest(sums / std * loss.std() + loss.mean(), loss.cdf).statistic < 0.015


def test_a_contribution_is_the_covariance_of_a_modes_profit_with_the_whole(changes, books):
    model = changes.factor.fit(2, weights=1 + changes.days)
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(12), model.covariance().values.reshape(12, 12), 50_000
    )
    paths = model.mean + xr.DataArray(draws.reshape(-1, 4, 3), dims=("path", "days", "delta"))
    of_modes = model.transform(paths) * xr.dot(books, model.patterns)
    expected = xr.cov(of_modes, xr.dot(books, paths), "path").transpose("book", "mode")
    found = model.risk(books, covariance="fitted")
    assert list(found.source) == ["mode 1", "mode 2", "noise"]
    assert (abs(found.contribution[:, :2].values - expected) < 0.03 * found["std"] ** 2).all()
    recent = model.risk(books, 4)
    assert_allclose(recent.contribution.sum("source"), recent["std"] ** 2)


@pytest.mark.parametrize("covariance", ["fitted", "recent"])
@pytest.mark.parametrize("dynamics", ["ar", "field"])
def test_a_butterfly_on_a_smooth_curve_stays_tight(dynamics, covariance):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 25)
    values = rng.normal(size=(1000, 3)) @ [1 + 0 * x, 0.5 * x, 0.2 * x**2]
    data = xr.DataArray(values + 0.003 * rng.normal(size=values.shape), dims=("time", "maturity"))
    butterfly = xr.DataArray(np.pad([1.0, -2, 1], 11), dims="maturity")
    model = data.factor.fit(3, method="pca", noise="correlated")
    paths = model.simulate(1, 2000, dynamics=dynamics, covariance=covariance)
    assert_allclose(xr.dot(paths, butterfly).std(), xr.dot(data, butterfly).std(), rtol=0.2)


def test_each_member_has_its_own_profits(changes, books):
    members = xr.concat([changes, 3 * changes], "member")
    model = members.factor.fit(2, member_dim="member")
    found = model.risk(books)["std"]
    assert found.dims == ("member", "book")
    assert_allclose(found[1], model.risk(books, data=members[1])["std"])
    assert (found[1] > 1.5 * found[0]).all()


@pytest.mark.parametrize("dynamics", ["ar", "field"])
@pytest.mark.parametrize("before", ["a closure", "a blank day", "a gap"])
def test_a_crash_counts_whatever_came_before_it(before, dynamics):
    data = simulate.factor_model(300, 6, ar=[0.1]).data
    data = data.assign_coords(time=pd.bdate_range("2020", periods=300))
    model = data[:290].factor.fit(1, method="pca")
    data[-1, :3] = 40
    book = xr.ones_like(model.mean).where(np.arange(6) < 3 + 0 * model.mean, 0)
    other = data.drop_isel(time=range(292, 299)) if before == "a closure" else data.copy()
    if before != "a closure":
        other[-2, : 3 if before == "a gap" else 6] = np.nan
    assert_allclose(*(model.risk(book, data=each)["std"] for each in (other, data)), rtol=0.05)
    errors = [
        model.forecast_error(data=each, dynamics=dynamics, covariance="recent")[0, :3]
        for each in (other, data)
    ]
    assert_allclose(*errors, rtol=0.05)


def test_the_move_of_a_slow_field_across_a_hole_counts_as_one_steps():
    rng = np.random.default_rng(0)
    walks = (rng.normal(size=(400, 1)) + rng.normal(size=(400, 300))).cumsum(0)
    data = xr.DataArray(walks, {"time": np.arange(400)}, ("time", "cell"))
    model = data.factor.fit(1, method="pca")
    holed = data.drop_isel(time=range(380, 399))
    errors = [
        model.forecast_error(dynamics="field", covariance="recent", data=each)
        for each in (holed, data)
    ]
    assert_allclose(*(each.mean() for each in errors), rtol=0.25)


def test_positions_are_matched_by_their_labels(changes, books):
    model = changes.factor.fit(2)
    shuffled = books.isel(days=[2, 0, 3, 1]).transpose("delta", "book", "days").chunk()
    xr.testing.assert_allclose(model.risk(shuffled), model.risk(books))
    as_dataset = changes.to_dataset("delta").factor.fit(2)
    xr.testing.assert_allclose(as_dataset.risk(books.to_dataset("delta")), model.risk(books))


def test_units_are_the_profits_unless_the_positions_inherited_theirs(changes, books):
    model = changes.assign_attrs(units="bp").factor.fit(2)
    assert "EUR" in model.risk(books.assign_attrs(units="EUR bp-1"))["std"].units
    assert "units" not in model.risk(xr.ones_like(model.mean))["std"].attrs


def test_what_cannot_give_a_risk_is_refused(changes, books, tmp_path):
    is_quoted = (changes.days > 0) | (changes.delta > 0)
    model = changes.where(is_quoted).factor.fit(2)
    held = books.where(is_quoted)
    xr.testing.assert_allclose(model.risk(held), model.risk(held.fillna(0)))
    model.save(tmp_path / "model.nc")
    for call, message in [
        (lambda: model.risk(books), "positions on 1 masked cells"),
        (lambda: model.risk(held.where(held.days < 3)), "NaN on 3 cells"),
        (lambda: model.risk(held, tails=2), "above 2"),
        (lambda: model.risk(held, level=99), "between 0 and 1"),
        (lambda: model.simulate(covariance="latest"), "'fitted', 'recent'"),
        (lambda: xrfactor.load(tmp_path / "model.nc").risk(held), "holds no data"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_one_map_has_no_shock(changes):
    model = changes.factor.fit(2)
    found = model.forecast_error(data=changes[-1:], covariance="recent")
    xr.testing.assert_allclose(found, model.forecast_error(data=changes[-1:], covariance="fitted"))


@pytest.mark.slow
def test_no_matrix_of_all_cells_is_formed():
    data = simulate.factor_model(100, 20_000).data
    model = data.factor.fit(3)
    _, peak = peak_of(lambda: model.risk(xr.ones_like(model.mean), 10))
    assert peak < 10 * data.nbytes  # the matrix would be 200 times the data
