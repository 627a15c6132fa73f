"""Inputs and options drawn together, and what must hold for all of them. The data is simulated.

A new option joins `OPTIONS` here, and the crossings in `calibration.py`.
"""

import warnings

import calibration
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xrfactor

OPTIONS = {
    "method": ["autocov", "pca", "refined"],
    "noise": ["grouped", "diagonal", "correlated", "local", "auto"],
    "trend": [0, 1, 2],
    "seasonal": [False, True, 2],
    "diurnal": [False, False, True, 2],
    "regressors": [None, calibration.INDEX],
    "halflife": [None, 30],
    "robust": [False, True],
    "standardize": [False, True],
    "weights": [None, xr.DataArray([0, 1, 1, 2, 2, 3.0], dims="y")],
}


@st.composite
def problems(draw):
    options = {name: draw(st.sampled_from(values)) for name, values in OPTIONS.items()}
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    in_truth = [name for name in ("trend", "seasonal") if options[name]]
    in_truth += ["seasonal"] * bool(options["diurnal"])
    members = [calibration.truth(rng, in_truth) for _ in range(draw(st.integers(1, 2)))]
    data = xr.concat(members, "member")[:, : calibration.N_STEPS, :, :4]
    for pattern in draw(
        st.sets(st.sampled_from(sorted(calibration.PATTERNS)), max_size=2).map(sorted)
    ):
        hidden = xr.ones_like(members[0][: calibration.N_STEPS], bool)
        hidden &= calibration.PATTERNS[pattern](rng)
        data = data.where(~(hidden & (hidden.y == rng.integers(6))))
    if draw(st.booleans()):  # land, a constant cell, a blank step and a hole
        data[..., 1, 1] = np.nan
        data[..., 2, 2] = 3.0
        data[:, 77] = np.nan
        data = data.drop_isel(time=range(40, 45))
    if options["diurnal"]:
        data, options = calibration.two_hourly(data, options | {"seasonal": False})
    if len(members) > 1:
        return data, options | {"member_dim": "member"}
    return data[0], options


def results(model, data, options):
    """Each in the data's units."""
    ahead = {"steps": 3, "dynamics": "field", "regressors": options["regressors"]}
    return xr.Dataset(
        {
            "hindcast": model.hindcast(data, **ahead)
            .isel(init=-1, drop=True)
            .drop_vars("valid_time"),
            "fill": model.fill(data),
            "fill_error": model.fill_error(data),
            "across_time": model.fill(data, across_time=True),
            "forecast": model.forecast(**ahead).rename(time="future"),
            "recent_error": model.forecast_error(data=data, covariance="recent", **ahead).rename(
                time="future"
            ),
            "forecast_error": model.forecast_error(**ahead).rename(time="future"),
        }
    )


def check_study(model, data, options):
    """Hindcasts, anomalies, and the changes of the modes that leave the model as it is."""
    ahead = {"steps": 2, "dynamics": "field", "regressors": options["regressors"]}
    hindcast = model.hindcast(data, **ahead)
    for end in (43, 75, 150):
        forecast = model.forecast(data=data.isel(time=slice(end)), **ahead)
        assert_allclose(hindcast.isel(init=end - 1).transpose(..., "lead", "y", "x"), forecast)
    other = model.rotate(by="persistence").flip(2)
    assert_allclose(other.hindcast(data, **ahead), hindcast, atol=1e-6)
    assert_allclose(other.reconstruct(), model.reconstruct(), atol=1e-8)
    anomalies = model.anomalies()
    assert_allclose(other.transform(anomalies, anomalies=True), other.transform(data), atol=1e-8)
    assert_allclose(
        np.sign(other.regression_maps), np.sign(other.correlations.fillna(0 * model.mean))
    )


def check_laws(data, options, folder):
    before = data.copy(deep=True)
    model = data.factor.fit(3, **options)
    found = results(model, data, options)
    xr.testing.assert_identical(data, before)
    is_valid = model.mean.notnull()
    for name, each in found.items():
        assert (np.isfinite(each) == is_valid).all(), name
    assert ((found.fill_error > 0) == (data.isnull() & is_valid)).all()
    assert (found.forecast_error.fillna(1) > 0).all()
    for name in ("fill", "across_time"):
        xr.testing.assert_equal(found[name].where(data.notnull()), data)
    matrix = model.covariance().values[is_valid.values][:, is_valid.values]
    assert np.linalg.eigvalsh(matrix)[0] > 0

    check_study(model, data, options)
    model.save(folder / "model.nc")
    xr.testing.assert_allclose(results(xrfactor.load(folder / "model.nc"), data, options), found)

    # Other units, another origin, the steps backwards, and chunks.
    other = (1000 * data - 500).isel(time=slice(None, None, -1)).chunk(time=100, x=3)
    again = results(other.factor.fit(3, **options), other, options).sortby("time").compute()
    for name, each in found.items():
        offset = 0 if name.endswith("error") else 500
        assert_allclose((again[name] + offset) / 1000, each, atol=1e-3, err_msg=name)


def drawn_laws(count):
    @settings(max_examples=count, deadline=None, derandomize=True, phases=[Phase.generate])
    @given(problem=problems())
    def test(problem, tmp_path_factory):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            check_laws(*problem, tmp_path_factory.mktemp("laws"))

    return test


test_a_few_combinations_keep_the_laws = drawn_laws(2)
test_many_combinations_keep_the_laws = pytest.mark.slow(drawn_laws(50))


@pytest.mark.slow
def test_misses_are_of_the_size_of_the_stated_errors():
    """Every second crossing, as the factors' numbers are odd and so each level still meets each."""
    crossings = list(enumerate(calibration.CROSSINGS))[::2]
    found = pd.DataFrame([calibration.ratios(each, [2 * i, 2 * i + 1]) for i, each in crossings])
    assert ((found > 0.6) & (found < 1.4)).all(axis=1).mean() >= 0.95
    assert found.max(axis=None) < 2


@pytest.mark.slow
@pytest.mark.parametrize("pattern", calibration.PATTERNS)
def test_errors_hold_beside_a_daily_cycle(pattern):
    found = calibration.ratios((pattern, "cycle", "equal", "grouped"), range(3), is_daily=True)
    assert ((found > 0.6) & (found < 1.4)).all()


def assert_calibrated_or_called_short(n_steps, n_factors, shape, baseline, noise, n_seeds):
    found = calibration.new_data_ratios(n_steps, n_factors, shape, baseline, noise, range(n_seeds))
    n_terms = 0 if baseline == "mean" else 12
    assert bool(found.pop("warned")) == (n_steps - 1 - n_terms - n_factors < 12)
    if n_steps - 1 - n_terms - n_factors >= 12:
        assert found.between(0.6, 1.5).all(), found


@pytest.mark.slow
@pytest.mark.parametrize("noise", calibration.NOISES)
@pytest.mark.parametrize("baseline", ["mean", "trend and cycle"])
@pytest.mark.parametrize(
    ("n_steps", "n_factors"),
    [(n, r) for n in (24, 36, 120) for r in (1, 3, n // 2 - 2)]
    + [(3000, 1), (3000, 3), (3000, 60)],
)
def test_errors_hold_for_any_record_and_number_of_factors(n_steps, n_factors, baseline, noise):
    """The truth has three factors."""
    assert_calibrated_or_called_short(n_steps, n_factors, (10, 12), baseline, noise, n_seeds=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_steps", "shape", "noise"),
    [
        (60, (150, 150), "grouped"),
        (60, (150, 150), "auto"),  # patches; and in its fills, sampled errors of over 4,000 gaps
        (60, (150, 150), "local"),
        (40, (1000, 1000), "correlated"),  # fewer directions than steps
        (2200, (46, 46), "correlated"),  # more than 2,048 steps and cells
    ],
)
def test_errors_hold_past_each_cap_on_size(n_steps, shape, noise):
    assert_calibrated_or_called_short(n_steps, 3, shape, "trend and cycle", noise, n_seeds=1)
