"""Absurd requests are refused, or answered, without the work that they would take."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrfactor

HUGE = 10**30


def test_absurd_arguments_are_refused(field):
    model, accessor = field.factor.fit(2), field.factor
    for call in [
        lambda: accessor.fit(lags=HUGE, method="pca"),
        lambda: accessor.fit(lags=[HUGE], method="pca"),
        lambda: accessor.fit(lags=range(1, 10**12)),
        lambda: accessor.autocovariance(10**6),
        lambda: accessor.whiteness_test(n_flips=10**7),
        lambda: accessor.backtest(40, horizon=HUGE),
        lambda: accessor.backtest(40, horizon=range(1, 10**12)),
        lambda: model.bootstrap(10**7),
        lambda: model.forecast(10**7),
        lambda: model.simulate(HUGE),
    ]:
        with pytest.raises(ValueError, match="above the limit of"):
            call()
    for dynamics in ("ar", "var", "field"):
        with pytest.raises(ValueError, match="Lower the order"):
            model.forecast(dynamics=dynamics, order=HUGE)
    with pytest.raises(MemoryError, match="needs about"):
        model.simulate(1, HUGE)
    with pytest.raises(ValueError, match="limit of 1,000"):
        xrfactor.simulate.factor_model(5000, 3).data.factor.fit(1).forecast(max_order=HUGE)


@pytest.mark.filterwarnings("ignore:.*explosive")
@pytest.mark.parametrize("dynamics", ["ar", "field"])
def test_a_huge_max_order_is_the_largest_possible(field, dynamics):
    model = field.factor.fit(2)
    assert_allclose(*(model.forecast(dynamics=dynamics, max_order=each) for each in (HUGE, 80)))


@pytest.mark.parametrize("dynamics", ["ar", "field"])
def test_a_stamp_centuries_away(field, dynamics):
    seconds = np.arange(80).astype("M8[s]")
    seconds[-1] = np.datetime64("2260-01-01")
    model = field.assign_coords(time=seconds).factor.fit(2)
    assert model.forecast(order=2, dynamics=dynamics).time == seconds[-1] + 1
    blank = field.assign_coords(time=seconds).where(lambda data: data.time < seconds[-1])
    model = blank.factor.fit(2)
    assert_allclose(model.forecast(order=2, dynamics=dynamics)[0], model.mean)


def test_unsupported_containers_are_named(field):
    unknown = field.chunk(time=30).data[da.ones(80, dtype=bool, chunks=30)]
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        xr.DataArray(unknown, dims=field.dims).factor.fit()
    with pytest.raises(TypeError, match="to_dataset"):
        xrfactor.fit(xr.DataTree(field.to_dataset()))
    lazy = field.chunk()
    with (
        dask.config.set({"array.query-planning": True}),
        pytest.raises(ValueError, match="query-planning"),
    ):
        lazy.factor.fit()
