import naive
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from xrfactor import simulate


@st.composite
def cases(draw):
    n = draw(st.integers(20, 50))
    grid = dict(zip("xyz", draw(st.lists(st.integers(2, 5), min_size=1, max_size=3)), strict=False))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    data = simulate.factor_model(n, grid, ar=(0.8, -0.6), mean=50, seed=int(rng.integers(99))).data
    data = data.assign_coords(time=np.arange(n)).where(
        rng.random(data.shape[1:]) > draw(st.sampled_from([0, 0.3]))
    )
    absent, blank = (draw(st.sets(st.integers(0, n - 1), max_size=3)) for _ in range(2))
    data = data.where(~data.time.isin(list(blank))).drop_sel(time=list(absent))
    clean = data.dropna("time", how="all")
    assume(len(clean) and naive.matrix(clean).shape[1] > 3)
    if draw(st.booleans()):
        data = data[rng.permutation(len(data))]
    data = data.transpose(*draw(st.permutations(data.dims)))
    if draw(st.booleans()):
        data = data.chunk(
            {dim: draw(st.integers(max(1, size // 6), size)) for dim, size in data.sizes.items()}
        )
    return data, clean


@pytest.mark.usefixtures("small_tiles")
@settings(max_examples=40)
@given(
    case=cases(),
    lags=st.sets(st.integers(2, 4)).map(lambda more: [1, *more]),
    steps=st.sampled_from([(1,), (2,), (1, 1)]),
    method=st.sampled_from(["autocov", "pca"]),
    standardize=st.booleans(),
)
@pytest.mark.slow
def test_any_layout_gives_the_naive_answer(solver, case, lags, steps, method, standardize):
    data, clean = case
    model = data.factor.fit(
        steps, lags=lags, method=method, standardize=standardize, solver=solver, noise="pooled"
    )
    y = naive.matrix(clean)
    spread = y.std(0) if standardize else np.ones(y.shape[1])
    pairs = {k: naive.unbroken_pairs(clean.time.values.tolist(), k) for k in lags}
    expected = naive.loadings(y / spread, steps, lags if method == "autocov" else [], pairs)
    space = clean.dims[1:]
    assert_allclose(
        naive.matrix(model.loadings.transpose("mode", *space), "mode").T, expected, atol=1e-8
    )
    factors = (y - y.mean(0)) / spread @ expected
    assert_allclose(model.factors.sel(time=clean.time), factors, atol=1e-7)
    assert_allclose(model.transform(data).sel(time=clean.time), factors, atol=1e-7)
    covariance = naive.covariance(y / spread, expected, [0] * len(spread))[0]
    result = model.covariance().transpose(*space, *(f"{dim}_2" for dim in space))
    assert_allclose(naive.square(result), covariance * np.outer(spread, spread), atol=1e-7)
