"""Loadings per axis, against the iteration written out with p x p matrices."""

import naive
import numpy as np
import pytest
import xarray as xr
from grids import with_gaps
from numpy.testing import assert_allclose

import xrfactor
from xrfactor import simulate


def cube(n_times, shape, counts, noise=1.0):
    """Simulated data with Kronecker loadings, and those of each axis."""
    rng, dims = np.random.default_rng(0), list("abc"[: len(shape)])
    ar = np.resize([0.8, -0.7, 0.75, 0.6], np.prod(counts))
    values = simulate.factor_model(n_times, 30, ar=ar).factors.values.reshape(-1, *counts)
    axes = [np.linalg.qr(rng.normal(size=each))[0] for each in zip(shape, counts, strict=True)]
    for each in axes:
        values = np.tensordot(values, each, (1, 1))
    values = 4 * values + noise * rng.normal(size=values.shape) + 280
    return xr.DataArray(
        values, {d: np.arange(n) * 10.0 for d, n in zip(dims, shape, strict=True)}, ["time", *dims]
    ), axes


def iterated(y, counts, lags, pairs=None):
    y, axes = y - y.mean(0), {}
    for _ in range(100):
        for k, count in counts.items():
            z = y
            for other, each in axes.items():
                z = (
                    z
                    if other == k
                    else np.moveaxis(np.tensordot(z, each, (other + 1, 0)), -1, other + 1)
                )
            z = np.moveaxis(z, k + 1, 1)
            rows, length = z.reshape(len(z), -1), z.shape[1]
            products = [naive.autocovariance(rows, lag, pairs and pairs[lag]) for lag in lags]
            whole = sum(s @ s.T for s in products) if lags else rows.T @ rows
            traced = np.einsum(
                "iaja->ij", whole.reshape(length, rows.shape[1] // length, length, -1)
            )
            axes[k] = np.linalg.eigh(traced)[1][:, ::-1][:, :count]
    return axes


def assert_same_axes(model, data, expected, atol=1e-6):
    for k, each in expected.items():
        assert_allclose(abs(model.axis_loadings(data.dims[k + 1])), abs(each.T), atol=atol)


@pytest.mark.parametrize("chunks", [None, {"time": 25}, {"a": 2, "b": 3}])
@pytest.mark.parametrize(("method", "lags"), [("autocov", [1, 2]), ("pca", [])])
@pytest.mark.slow
def test_it_is_the_iterated_partial_trace(chunks, method, lags, solver, small_tiles, monkeypatch):
    monkeypatch.setattr(
        "xrfactor._linalg.solvers.per_axis.SMALL_DATA", 0 if chunks or solver == "gram" else 2**20
    )
    data = cube(60, (5, 7), (2, 3), noise=0.3)[0]
    model = (data.chunk(chunks) if chunks else data).factor.fit(
        {"b": 3, "a": 2}, method=method, lags=2, solver=solver, cache=False
    )
    assert_same_axes(model, data, iterated(data.values, {0: 2, 1: 3}, lags))
    curves = (
        model.axis_loadings(dim).sel(mode=model.loadings[f"{dim}_mode"].variable) for dim in "ab"
    )
    assert_allclose(np.einsum("mi,mj->mij", *curves), model.loadings, atol=1e-12)
    assert_allclose(model.factors, model.transform(data), atol=1e-9)
    assert (model.explained_variance_ratio.diff("mode") <= 0).all()


@pytest.mark.parametrize("counts", [{0: 2, 1: 2, 2: 1}, {0: 2, 2: 1}, {1: 2}])
@pytest.mark.parametrize("n_times", [50, 200])
def test_three_axes_and_those_left_out(counts, n_times):
    data = cube(n_times, (4, 5, 3), (2, 2, 1))[0]
    model = data.factor.fit({"abc"[k]: each for k, each in counts.items()}, lags=1)
    assert_same_axes(model, data, iterated(data.values, counts, [1]))
    assert model.n_factors == np.prod([counts.get(k, size) for k, size in enumerate((4, 5, 3))])


def test_the_ratio_rule_and_the_gain_over_the_flat_model():
    data, axes = cube(200, (12, 15), (2, 3), noise=2.5)
    model = data.factor.fit({"a": "ratio", "b": "ratio"}, lags=1)
    assert (model.loadings.a_mode.max(), model.loadings.b_mode.max()) == (2, 3)
    true = xr.DataArray(np.kron(*axes).T, dims=("mode", "cell"))
    assert (
        naive.distance(model.loadings, true)
        < naive.distance(data.factor.loadings(6, lags=1), true) / 2
    )


def test_holes_weights_and_a_weightless_slice():
    data, steps = cube(90, (5, 7), (2, 2))[0], np.delete(np.arange(90), [20, 51])
    data, weights = (
        data.assign_coords(time=range(90))[steps],
        xr.DataArray([0, 1, 2, 3, 4], dims="a"),
    )
    pairs = {k: naive.unbroken_pairs(list(steps), k) for k in (1, 2)}
    expected = iterated((data * weights**0.5).values, {0: 2, 1: 2}, [1, 2], pairs)
    assert_same_axes(data.factor.fit({"a": 2, "b": 2}, lags=2, weights=weights), data, expected)


@pytest.mark.parametrize("noise", ["grouped", "correlated", "local", "auto"])
def test_gaps_noise_models_and_saving(noise, tmp_path):
    data = cube(150, (5, 7), (2, 2), noise=0.5)[0]
    model, full = (
        each.factor.fit({"a": 2, "b": "ratio"}, noise=noise, halflife=300)
        for each in (with_gaps(data, 0.1), data)
    )
    assert naive.distance(model.loadings, full.loadings) < 0.03
    model.save(tmp_path / "model.nc")
    loaded = xrfactor.load(tmp_path / "model.nc")
    assert repr(loaded) == repr(model)
    for each in (
        lambda m: m.axis_loadings("b"),
        lambda m: m.correlations,
        lambda m: m.forecast(dynamics="field"),
    ):
        xr.testing.assert_identical(each(loaded), each(model))
    assert 0.8 < model.mahalanobis(data).mean() / 35 < 1.2


def test_single_precision(single_precision):
    data = cube(100, (5, 7), (2, 2))[0]
    model = (data * 1e-8).astype("float32").factor.fit({"a": 2, "b": 2}, lags=1)
    assert_same_axes(model, data, iterated(data.values, {0: 2, 1: 2}, [1]), atol=1e-3)


def test_backtests_and_the_bootstrap_use_the_same_model():
    data, counts = cube(100, (5, 7), (1, 2))[0], {"a": 1, "b": 2}
    error = data[:99].factor.fit(counts).forecast().values - data.values[99]
    assert_allclose(data.factor.backtest(99, counts).rmse[0, 0], np.sqrt(np.mean(error**2)))
    per_axis, flat = (
        data.factor.fit(each).bootstrap(20).loadings for each in ({"a": 1, "b": 1}, 1)
    )
    assert 0 < per_axis.diff("bound").mean() < flat.diff("bound").mean()


def test_what_it_cannot_take(field):
    full = field[:, 1:]
    for data, counts, options, message in [
        (field, {"lat": 2, "lon": 2}, {}, "2 cells are masked.*land mask"),
        (full, {"lat": 2}, {"method": "refined"}, "refined"),
        (full, {"depth": 2}, {}, r"among the axes \['lat', 'lon'\]"),
        (full, {"lat": 9}, {}, "of length 4"),
        (full, {"lat": "test"}, {}, "'ratio'"),
        (full[:9], {"lat": 2}, {}, "asks for 12 factors"),
        (full[:, 0], {"lon": 2}, {}, "two or more axes"),
        (xr.Dataset({"u": full, "v": full}), {"lat": 2}, {}, "one variable"),
    ]:
        with pytest.raises(ValueError, match=message):
            data.factor.fit(counts, **options)
    with pytest.raises(ValueError, match="no loadings per axis"):
        full.factor.fit(1).axis_loadings("lat")
