"""Gaps where there is a trend, a cycle or weights on the steps. The truth is simulated."""

import calibration
import naive
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

BOTH = {"trend": 1, "seasonal": True}


def truth(options=()):
    return calibration.truth(np.random.default_rng(0), options)[: calibration.N_STEPS]


def hidden(data, pattern):
    return data.where(~(calibration.PATTERNS[pattern](None) & (data.y == 0)))


def rms(values):
    return float((values**2).mean()) ** 0.5


@pytest.mark.parametrize("pattern", ["late start", "dark season", "14 months"])
def test_a_partial_record_borrows_its_trend_and_cycle(pattern):
    whole = truth(BOTH)
    data = hidden(whole, pattern)
    misses, without = (
        (data.factor.fit(3, noise="grouped", **terms).fill(across_time=False) - whole).where(
            data.isnull()
        )
        for terms in (BOTH, {})
    )
    assert rms(misses) < rms(without)


def test_twelve_months_are_not_a_constant_cell():
    whole = truth()
    data = whole.where((whole.y > 0) | (whole.time >= whole.time[-12]))
    model = data.factor.fit(3, seasonal=True)
    scores = ((model.fill() - whole) / model.fill_error()).where(data.isnull())
    assert (model.loadings[:, 0] != 0).all()
    assert 0.6 < rms(scores) < 1.4


def test_a_cell_that_is_all_cycle_stays_constant_through_gaps():
    whole = truth()
    whole[:, 0, 0] = np.sin(whole.time.dt.month)
    model = hidden(whole, "late start").factor.fit(3, seasonal=True)
    assert (model.loadings[:, 0, 0] == 0).all()
    assert_allclose(model.fill()[:, 0, 0], whole[:, 0, 0], atol=1e-9)


def test_a_trend_and_cycle_common_to_all_cells_change_nothing():
    data = hidden(truth(), "late start")
    common = 30 * np.cos(data.time.dt.month) + (data.time - data.time[0]).dt.days / 50
    plain, shifted = (each.factor.fit(3, **BOTH).fill() for each in (data, data + common))
    assert_allclose(shifted - common, plain, atol=1e-6)


def test_a_wandering_record_is_not_taken_for_a_trend():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1000, 60))
    for t in range(1, 1000):
        noise[t] += 0.9 * noise[t - 1]
    whole = xr.DataArray(noise + 3 * rng.normal(size=(1000, 1)), dims=("time", "cell"))
    data = whole.where((whole.cell >= 15) | (whole.time >= 850))
    with_trend, without = (data.factor.fit(1, trend=trend).fill() for trend in (1, 0))
    assert rms(with_trend - whole) < 1.15 * rms(without - whole)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"noise": "correlated"}])
@pytest.mark.parametrize("bad_value", [1234.5, -1e12])
def test_one_bad_value_among_gaps_makes_no_mode(options, bad_value):
    clean = truth()
    clean[10::25, 0, 3] = np.nan
    spoilt = clean.copy()
    spoilt[71, 0, 3] = bad_value
    good, bad = (each.factor.fit(3, robust=True, **options) for each in (clean, spoilt))
    assert naive.distance(bad.loadings, good.loadings) < 0.25
    # The step keeps 9 times the median size, and all of that lies in one of the 48 cells.
    allowed = good.covariance()[0, 3, 0, 3] + 9 * 48 / 180 * clean.var("time").mean()
    assert bad.covariance()[0, 3, 0, 3] < 1.5 * allowed


@pytest.mark.parametrize("noise", calibration.NOISES)
def test_a_level_that_was_left_long_ago_does_not_come_back(noise):
    whole = truth()
    whole[:100, 0, 3] += 20
    data = whole.copy()
    data[::3, 0, 3] = np.nan
    good, bad = (each.factor.fit(3, halflife=8, noise=noise) for each in (whole, data))
    assert abs(bad.mean - good.mean)[0, 3] < 1
    assert bad.covariance()[0, 3, 0, 3] < 2 * good.covariance()[0, 3, 0, 3]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("noise", ["diagonal", "correlated", "local"])
def test_a_halted_series_keeps_its_risk(noise, standardize):
    whole = truth()
    options = {"halflife": 20, "noise": noise, "standardize": standardize}
    found = hidden(whole, "early end").factor.fit(3, **options).covariance()[0, :, 0]
    expected = whole.factor.fit(3, **options).covariance()[0, :, 0]
    assert_allclose(np.trace(found), np.trace(expected), rtol=0.3)


@pytest.mark.parametrize("options", [BOTH, {"halflife": 30, "robust": True}])
def test_the_bootstrap_fills_as_the_fit_did(options):
    model = hidden(truth(BOTH), "14 months").factor.fit(2, **options)
    # The bounds lie about the eigenvalue of the bootstrap's own fit, evenly in its logarithm.
    bounds = model.bootstrap(5).eigenvalues
    assert_allclose(bounds.prod("bound") ** 0.5, model.eigenvalues[:2], rtol=1e-9)
