"""Recent covariances, heavy tails and the risk of positions. The data is simulated."""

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


def test_the_recent_covariance_is_the_blend_written_out(changes, books):
    model = changes.factor.fit(2)
    ahead = {"dynamics": "field", "order": 1}
    # The last 60 one-step errors, newest first.
    shocks = xr.concat(
        [changes[t] - model.forecast(data=changes[:t], **ahead)[0] for t in range(299, 239, -1)],
        "k",
    )
    weights = xr.DataArray(WEIGHTS, dims="k")
    fitted_share = (0.2 + 2 / 299) / (1 + 2 / 299)  # the dynamics' own error is not blended
    expected = fitted_share * model.forecast_error(**ahead)[0] ** 2 + xr.dot(weights, shocks**2)
    assert_allclose(model.forecast_error(covariance="recent", **ahead)[0] ** 2, expected)
    expected = fitted_share * model.risk(books, covariance="fitted", **ahead)["std"] ** 2
    expected += xr.dot(weights, xr.dot(books, shocks) ** 2)
    assert_allclose(model.risk(books, **ahead)["std"] ** 2, expected)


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
def test_risk_and_errors_agree_with_the_paths(changes, books, is_messy, dynamics, covariance):
    options = {"noise": "correlated"}
    if is_messy:
        changes = with_gaps(changes, 0.15)
        options = {"noise": "local", "trend": 1, "halflife": 40}
    model = changes.factor.fit(2, **options).rotate(power=2)
    ahead = {"dynamics": dynamics, "covariance": covariance}
    paths = model.simulate(4, 20_000, cumulative=True, **ahead)
    assert_allclose(paths.std("path"), model.forecast_error(4, cumulative=True, **ahead), rtol=0.03)
    last = paths.isel(time=-1)
    profit = xr.dot(books, last)
    found = model.risk(books, 4, tails=None, **ahead)
    assert_allclose(found["std"], profit.std("path"), rtol=0.03)
    assert_allclose(found.value_at_risk, -profit.quantile(0.01, "path"), rtol=0.06)
    assert_allclose(found.contribution.sum("source"), found["std"] ** 2)


@pytest.mark.parametrize("tails", [None, 4, 8.5])
def test_tails_are_students(changes, books, tails):
    model = changes.factor.fit(2)
    found = model.risk(books, 2, 0.975, tails=tails).isel(book=0)
    mean = float(xr.dot(books[0], model.forecast(2)).sum())
    std = float(found["std"])
    loss = stats.t(tails, -mean, std * np.sqrt(1 - 2 / tails)) if tails else stats.norm(-mean, std)
    assert_allclose(found.value_at_risk, loss.ppf(0.975))
    assert_allclose(found.expected_shortfall, loss.expect(lb=loss.ppf(0.975), conditional=True))
    paths = model.simulate(2, 20_000, covariance="recent", tails=tails).sum("time")
    assert stats.kstest(-xr.dot(books[0], paths), loss.cdf).statistic < 0.015


def test_a_contribution_is_the_covariance_of_a_modes_profit_with_the_whole(changes, books):
    model = changes.factor.fit(2, weights=1 + changes.days)
    paths = model.simulate(1, 50_000, covariance="recent").squeeze("time", drop=True)
    of_modes = model.transform(paths) * xr.dot(books, model.patterns)
    expected = xr.cov(of_modes, xr.dot(books, paths), "path").transpose("book", "mode")
    found = model.risk(books)
    assert list(found.source) == ["mode 1", "mode 2", "noise"]
    assert (abs(found.contribution[:, :2].values - expected) < 0.03 * found["std"] ** 2).all()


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


def test_each_member_has_its_own_shocks_and_no_forecast_outlasts_a_hole(changes, books):
    members = xr.concat([changes, 3 * changes], "member")
    model = members.factor.fit(2, member_dim="member")
    found = model.risk(books)["std"]
    assert found.dims == ("member", "book")
    assert_allclose(found[1], model.risk(books, data=members[1])["std"])
    assert (found[1] > 1.5 * found[0]).all()
    holed = changes.drop_isel(time=range(270, 285))
    before_the_hole = holed.time < changes.time[270]
    model = changes.factor.fit(0)
    mirrored = holed.where(~before_the_hole, 2 * model.mean - holed).transpose(*holed.dims)
    assert_allclose(*(model.risk(books, data=each)["std"] for each in (holed, mirrored)))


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
    found, expected = (model.risk(book, data=each, dynamics=dynamics) for each in (other, data))
    assert_allclose(found["std"], expected["std"], rtol=0.05)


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


def test_one_map_has_no_shock_and_says_so(changes, books):
    model = changes.factor.fit(2)
    with pytest.warns(UserWarning, match="only 0 shocks"):
        found = model.risk(books, data=changes[-1:])
    xr.testing.assert_allclose(found, model.risk(books, data=changes[-1:], covariance="fitted"))


@pytest.mark.slow
def test_no_matrix_of_all_cells_is_formed():
    data = simulate.factor_model(100, 20_000).data
    model = data.factor.fit(3)
    _, peak = peak_of(lambda: model.risk(xr.ones_like(model.mean), 10))
    assert peak < 10 * data.nbytes  # the matrix would be 200 times the data
