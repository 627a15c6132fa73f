"""dynamics="field", against regressions and dense recursions written out."""

import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose
from realistic import with_memory
from scipy.signal import lfilter

import xrfactor
from xrfactor import simulate
from xrfactor._statistics.forecast.autoregression import DynamicsSettings
from xrfactor._statistics.forecast.field import radius

FIELD = {"dynamics": "field"}
PAPER = {"dynamics": "ar"}


def step_of(model, order="bic"):
    return model._state.forecaster(DynamicsSettings("field", order)).transition


def dense(step):
    """The transition of the map and the older factors, as one matrix."""
    (p, r), depth = step.factor_slopes.shape, len(step.higher_lags)
    matrix = np.eye(p + (depth - 1) * r, k=-r)
    matrix[:p] = np.hstack(
        [np.diag(step.persistence), *(step.patterns @ h for h in step.higher_lags[1:])]
    )
    matrix[:p, :p] += (step.factor_slopes + step.patterns @ step.higher_lags[0]) @ step.weights.T
    matrix[p : p + r, :p] = step.weights.T[: len(matrix) - p]
    return matrix


@pytest.mark.parametrize("ridge", [0.001, 1.0])
def test_each_cell_is_a_ridge_regression(monkeypatch, ridge):
    monkeypatch.setattr(
        "xrfactor._statistics.forecast.arx.ArxEstimator._penalties", lambda *_: (ridge, 4)
    )
    monkeypatch.setattr("xrfactor._statistics.forecast.arx._PRIOR_PAIRS", 1e-12)
    data = with_memory(200, 12)
    model = data.factor.fit(2)
    y, x, expected = (data - model.mean).values, model.factors.values, []
    penalty = np.sqrt(ridge * (x[:-1] ** 2).sum(0))
    for cell in y.T:
        design = np.vstack([np.c_[cell[:-1], x[:-1]], np.c_[[0, 0], np.diag(penalty)]])
        slope = np.linalg.lstsq(design, np.r_[cell[1:], 0, 0], rcond=None)[0][0]
        slope = min(slope + (1 + 3 * slope) / 199, 1 - 0.5 / 199)
        rest = np.linalg.lstsq(design[:, 1:], np.r_[cell[1:] - slope * cell[:-1], 0, 0], rcond=None)
        expected.append(slope * cell[-1] + x[-1] @ rest[0])
    assert_allclose(model.forecast(order=1, **FIELD)[0] - model.mean, expected, atol=1e-9)


def awkward(kind):
    data = with_memory(120, {"lat": 4, "lon": 5}) + 280
    data[:, 0, 0], data[:, 1, 1], options = np.nan, 3.0, {}
    if kind == "holes":
        data[[0, 7, 8, 30, 51, 77, 119]] = np.nan
    if kind == "blank weekends":
        data = data.where(data.time.dt.dayofweek < 5)
    if kind == "members":
        data = xr.concat([data[:60], data[60:].assign_coords(time=data.time[:60])], "run")
        data[0, -2:], options = np.nan, {"member_dim": "run"}
    if kind == "gaps":
        data = with_gaps(data, 0.1)
    if kind == "everything":
        data[-1, 2:], options = (
            np.nan,
            {"trend": 1, "halflife": 50, "robust": True, "standardize": True},
        )
    return data, options


KINDS = ["plain", "holes", "blank weekends", "members", "gaps", "everything"]


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("chunks", [None, {"time": 13}, {"lat": 1}])
@pytest.mark.slow
def test_the_last_pass_sums_consecutive_steps(kind, chunks, solver, small_tiles, monkeypatch):
    monkeypatch.setattr("xrfactor._passes.blocks.BLOCK_SIZE", 64)
    data, options = awkward(kind)
    stored = data.isel(time=np.random.default_rng(0).permutation(data.sizes["time"]))
    model = (stored.chunk(chunks) if chunks else stored).factor.fit(
        2, solver=solver, cache=False, **options
    )
    estimate = model._state.estimate
    y, x = np.nan_to_num((data - model.mean).values.reshape(-1, 20)), estimate.factors
    rows = np.flatnonzero(np.isfinite(x[:, 0]))
    joined = (np.diff(rows) == 1) | (kind == "blank weekends")
    later, earlier = rows[1:][joined], rows[:-1][joined]
    sums = estimate.arx._sums.cells
    assert_allclose(sums.later_squares, (y[later] ** 2).sum(0), atol=1e-6)
    assert_allclose(sums.earlier_squares, (y[earlier] ** 2).sum(0), atol=1e-6)
    assert_allclose(sums.later_times_earlier, (y[later] * y[earlier]).sum(0), atol=1e-6)
    assert_allclose(sums.later_on_earlier, y[later].T @ x[earlier], atol=1e-6)
    assert_allclose(sums.later_on_later, y[later].T @ x[later], atol=1e-6)
    assert_allclose(sums.earlier_on_earlier, y[earlier].T @ x[earlier], atol=1e-6)
    assert_allclose(sums.earlier_on_later, y[earlier].T @ x[later], atol=1e-6)


@pytest.mark.filterwarnings("ignore:In sample")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dynamics", ["ar", "var", "field"])
@pytest.mark.slow
def test_training_data_and_a_loaded_model_give_the_same_numbers(kind, dynamics, tmp_path):
    data, options = awkward(kind)
    model = data.factor.fit(2, **options).rotate()
    model.save(tmp_path / "model.nc")
    loaded, other = (
        xrfactor.load(tmp_path / "model.nc"),
        data.chunk(time=9).T.isel(lat=[2, 0, 3, 1], time=slice(None, None, -1)),
    )
    for name in ("forecast", "forecast_error", "forecast_factors"):
        expected = getattr(model, name)(3, dynamics=dynamics)
        assert expected.notnull().mean() >= 0.95
        for each, more in ((loaded, {}), (model, {"data": data}), (loaded, {"data": other})):
            xr.testing.assert_allclose(
                getattr(each, name)(3, dynamics=dynamics, **more), expected, rtol=1e-9, atol=1e-9
            )


@pytest.mark.parametrize("cumulative", [False, True])
def test_leads_iterate_the_transition(cumulative):
    data = simulate.example_2(400, 12).data + with_memory(400, 12, ar=()).values
    model = data.factor.fit(3)
    step, y = step_of(model, 3), (data - model.mean).values
    assert len(step.higher_lags) == 3
    matrix = dense(step)
    state = np.concatenate([y[-1], *(y[-k] @ step.weights for k in (2, 3))])
    powers = np.array([np.linalg.matrix_power(matrix, k)[:12] for k in range(6)])
    means, decay = powers[1:] @ state, step.persistence ** np.arange(5)[:, None]
    echoes = [step.patterns * step.echo**k @ step.weights.T if k else np.eye(12) for k in range(5)]
    echoing = [sum(powers[j - k, :, :12] @ echoes[k] for k in range(j + 1)) for j in range(5)]
    responses = np.array(echoing) @ step.shocks.common
    if cumulative:
        means, responses, decay = (np.cumsum(each, 0) for each in (means, responses, decay))
    options = {"order": 3, "cumulative": cumulative, **FIELD}
    count = np.arange(1, 6)[:, None] ** cumulative
    assert_allclose(model.forecast(5, **options), means + count * model.mean.values)
    variances = np.cumsum((responses**2).sum(2) + decay**2 * step.shocks.own_variance, 0)
    share = step.drift.variances / step.shocks.variances
    assert 2 / 399 < share.min() <= share.max() < 5 / 399  # up to three slopes
    lasting = (responses.cumsum(0) ** 2).sum(2) + decay.cumsum(0) ** 2 * step.shocks.own_variance
    assert_allclose(model.forecast_error(5, **options), np.sqrt(variances + lasting * share))
    xr.testing.assert_allclose(model.rotate().forecast(5, **options), model.forecast(5, **options))


def test_a_blank_last_step_is_one_more_lead():
    data = with_memory(200, 12)
    model, blank = data.factor.fit(1), data.where(data.time < data.time[-1])
    for method in (model.forecast, model.forecast_error):
        assert_allclose(
            method(2, data=blank, order=2, **FIELD), method(3, data=data[:-1], order=2, **FIELD)[1:]
        )


@pytest.mark.parametrize("kind", ["walks", "growth", "cycle"])
def test_it_is_stable(kind):
    rng, t = np.random.default_rng(0), np.arange(150)[:, None]
    signal = {
        "walks": rng.normal(size=(150, 3)).cumsum(0),
        "growth": 1.04**t,
        "cycle": 1.02**t * np.sin(t + np.arange(2)),
    }[kind]
    values = signal @ rng.normal(size=(signal.shape[1], 400)) + with_memory(150, 400, ar=()).values
    model = xr.DataArray(values, dims=("time", "cell")).factor.fit(3)
    step = step_of(model)
    exact = np.abs(np.linalg.eigvals(dense(step))).max()
    assert exact < 1
    assert_allclose(radius(step), exact, atol=2e-3)
    assert abs(model.forecast(2000, **FIELD)).max() < 3 * abs(values).max()


def scores(data, split, count, leads=(1, 3, 6), **options):
    """Root mean square errors and coverages, by lead, from each origin after the split."""
    model, steps = data[:split].factor.fit(count), np.array(leads)
    errors, spread = [], model.forecast_error(max(leads), **options).values[steps - 1]
    for end in range(split, len(data) - max(leads), 5):
        errors.append(
            model.forecast(max(leads), data=data[:end], **options).values[steps - 1]
            - data.values[end + steps - 1]
        )
    return np.sqrt(np.mean(np.square(errors), (0, 2))), np.mean(
        np.abs(errors) < 1.6449 * spread, (0, 2)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("memory", "longest"), [((0.3, 0.6), 24), ((0.5, 0.95), 24), ((0.97, 0.99), 6)]
)
def test_it_beats_the_baselines_with_calibrated_errors(memory, longest):
    """The slowest noise hides the fast factors, which makes its intervals too narrow far ahead."""
    data, leads = with_memory(1100, 60, memory), (1, 3, longest)
    errors, coverage = scores(data, 600, 3, leads, **FIELD)
    y = data.values - data.values[:600].mean(0)
    slopes, ends = (
        (y[1:600] * y[:599]).sum(0) / (y[:599] ** 2).sum(0),
        np.arange(600, 1100 - longest, 5),
    )
    others = [y[ends - 1] * gain - y[ends] for gain in (0, 1, slopes)]
    assert errors[0] < np.sqrt(np.mean(np.square(others), (1, 2))).min()
    assert_allclose(coverage, 0.9, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "count"), [(simulate.example_1, 1), (simulate.example_2, 3)])
def test_it_loses_little_on_the_papers_models(make, count):
    samples = [make(300, 100, seed=seed).data for seed in range(6)]
    field, paper = (
        np.mean([scores(each, 200, count, **o)[0] for each in samples], 0) for o in (FIELD, PAPER)
    )
    assert (field < 1.02 * paper).all()


def test_gaps_do_not_weaken_the_memory():
    data = with_memory(800, 40, (0.8, 0.8))
    model = with_gaps(data, 0.3).factor.fit(3)
    assert_allclose(model.to_dataset()["persistence"].mean(), 0.8, atol=0.03)


def test_the_papers_dynamics_warn_where_persistence_is_better():
    model = with_memory(300, 20, (0.98, 0.98), ar=[0.9]).factor.fit(1)
    with pytest.warns(UserWarning, match='times the error of repeating.*at "field"'):
        model.forecast(**PAPER)
    assert model.forecast(**FIELD).notnull().all()


@pytest.mark.parametrize("shape", [(3, 1), (4, 30), (12, 2)])
@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_the_smallest_data(shape, count):
    model = simulate.factor_model(*shape, ar=[0.5]).data.factor.fit(count, lags=1)
    for each in (model.forecast, model.forecast_error, model.simulate):
        assert np.isfinite(each(3, **FIELD)).all()


def test_a_grid_that_is_nearly_all_masked():
    data = with_memory(100, 3000)
    kept = data.cell.isin(range(7, 3000, 300))
    assert_allclose(
        data.where(kept).factor.fit(2).forecast(**FIELD)[:, kept],
        data[:, kept].factor.fit(2).forecast(**FIELD),
    )


def test_a_model_that_cannot_have_it_takes_the_papers_dynamics(field, request):
    with pytest.raises(ValueError, match="Lower the order"):
        field.factor.fit(1).forecast(order=60)
    old = xrfactor.load(request.path.parents[1] / "data" / "model-v1.nc")
    field[::2] = np.nan
    for model in (old, field.factor.fit(1, lags=[2], pairing="calendar")):
        xr.testing.assert_identical(model.forecast_error(2), model.forecast_error(2, **PAPER))


def test_many_factors_on_a_short_record_do_not_cost_the_cycle():
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(130)[:, None] / 12 + rng.uniform(0, 2 * np.pi, 600)
    data = with_memory(130, 600, (0.7, 0.7), ar=()) + 10 * np.sin(angles)
    few, many = (scores(data, 80, count, leads=(1, 6))[0] for count in (2, 25))
    assert (many < 1.15 * few).all()


def test_errors_that_echo_add_up_as_in_a_hindcast():
    """With order=1, a factor with momentum leaves one-step errors that are autocorrelated."""
    rng = np.random.default_rng(0)
    factor = lfilter([1], [1, -1.2, 0.35], rng.normal(size=(3000, 1)), axis=0)
    data = xr.DataArray(factor + 0.1 * rng.normal(size=(3000, 10)), dims=("time", "cell"))
    model = data[:1500].factor.fit(1)
    ahead = model.hindcast(data[1500:], 4, order=1).values[:-4, -1]
    misses = np.sqrt(np.mean((ahead - data.values[1504:]) ** 2))
    stated = np.sqrt((model.forecast_error(4, order=1)[-1] ** 2).mean())
    assert_allclose(stated, misses, rtol=0.12)
