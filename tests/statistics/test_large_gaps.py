"""Gaps that are solved by iteration, against the dense formulas and the factorisation."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from realistic import realistic

from xrfactor._covariance import gap_iteration, vecchia


@pytest.fixture(scope="module")
def data():
    """With land."""
    data = realistic(90, (12, 240), dtype="float64")[:, :, :24]
    return data.where((data.lat > 2) | (data.lon > 3))


@pytest.fixture(scope="module")
def model(data):
    return data.factor.fit(3, noise="local")


@pytest.fixture
def cloudy(data):
    """A cloud that drifts. One step is clear, and one is blank."""
    cloudy = data[:8].copy()
    for step in range(1, 8):
        cloudy[step, 2:, step : step + 14] = np.nan
    cloudy[5] = np.nan
    return cloudy


@pytest.fixture
def iterate(monkeypatch):
    """Makes small gaps take the way of large ones. Gives whether each iteration converged."""

    def start(effort=1000):
        converged = []
        real = gap_iteration._conjugate_gradients

        def recorded(*arguments):
            found = real(*arguments)
            converged.append(found is not None)
            return found

        monkeypatch.setattr(gap_iteration, "_conjugate_gradients", recorded)
        monkeypatch.setattr(gap_iteration, "MOST_DIRECT_GAPS", 0)
        monkeypatch.setattr(gap_iteration, "_FEWEST_ITERATIONS", 1)
        monkeypatch.setattr(gap_iteration, "_FACTORISING", effort)
        return converged

    return start


@pytest.mark.parametrize("effort", [1000, 1], ids=["converges", "gives up"])
@pytest.mark.parametrize("chunks", [None, {"time": 3}], ids=str)
def test_the_dense_formulas(data, model, cloudy, iterate, effort, chunks):
    converged = iterate(effort)
    valid = data[0].notnull().values.ravel()
    sigma = model.covariance().values.reshape(len(valid), -1)[np.ix_(valid, valid)]
    mean = data.mean("time")
    given = cloudy.chunk(chunks) if chunks else cloudy
    centred, filled, solved = (
        each.values.reshape(8, -1)[:, valid]
        for each in (cloudy - mean, model.fill(given) - mean, model.apply_precision(given - mean))
    )
    distances = model.mahalanobis(given).values
    for step in (0, 1, 4, 7):
        seen = np.isfinite(centred[step])
        weights = np.linalg.solve(sigma[np.ix_(seen, seen)], centred[step, seen])
        assert_allclose(filled[step], sigma[:, seen] @ weights, atol=1e-5)
        assert_allclose(solved[step, seen], weights, atol=1e-5)
        assert_allclose(distances[step], centred[step, seen] @ weights)
    assert_allclose(filled[5], 0, atol=1e-9)
    assert np.isnan(distances[5])
    assert set(converged) == {effort > 1}


@pytest.mark.parametrize("unit", [1, 1e-25])
def test_errors_are_those_of_the_factorisation(data, cloudy, iterate, monkeypatch, unit):
    model = (data * unit).factor.fit(3, noise="local")
    monkeypatch.setattr(vecchia, "MOST_EXACT_GAPS", 0)
    expected = model.fill_error(cloudy[:3] * unit)
    converged = iterate()
    assert_allclose(model.fill_error(cloudy[:3] * unit), expected, rtol=0.01)
    assert set(converged) == {True}


@pytest.mark.parametrize("effort", [1000, 1], ids=["converges", "gives up"])
def test_across_time_is_that_of_the_factorisations(model, cloudy, iterate, effort):
    filled = model.fill(cloudy, across_time=True)
    errors = model.fill_error(cloudy, across_time=True)
    converged = iterate(effort)
    assert_allclose(model.fill(cloudy, across_time=True), filled, rtol=0, atol=5e-3)
    assert_allclose(model.fill_error(cloudy, across_time=True), errors, rtol=0.1)
    assert set(converged) == {effort > 1}


def test_a_window_that_does_not_converge_is_named(model, cloudy, monkeypatch):
    monkeypatch.setattr("xrfactor._statistics.across_time.chain._MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="across time did not converge"):
        model.fill(cloudy, across_time=True)


def test_a_fit_through_clouds_keeps_its_numbers(data, cloudy, iterate):
    given = xr.concat([cloudy, data[8:].where(data[8:] < 283)], "time")
    expected = given.factor.fit(3, noise="local").covariance()
    converged = iterate()
    assert_allclose(given.factor.fit(3, noise="local").covariance(), expected, atol=1e-6)
    assert set(converged) == {True}


def test_no_shared_matrix_is_left_for_threads_to_sort(model):
    covariance = model._state.estimate.covariance
    iteration = covariance._iteration
    parts = [rows for _, rows in iteration._later._parts + iteration._earlier._single_parts]
    assert all(each.has_canonical_format for each in (covariance.whitener, iteration._u, *parts))


def test_a_long_fill_shows_its_progress(model, cloudy, monkeypatch, capsys):
    monkeypatch.setattr("xrfactor._passes.progress._someone_is_watching", lambda: True)
    monkeypatch.setattr("xrfactor._passes.progress._PATIENCE", 0)
    for across_time in (False, True):
        model.fill(cloudy, across_time=across_time)
        assert "xrfactor" in capsys.readouterr().err
