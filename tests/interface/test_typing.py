"""The types that an editor sees agree with what the calls accept."""

import inspect
import shutil
import typing
from pathlib import Path

import pytest

import xrfactor
from xrfactor._evaluation.windows import BENCHMARKS
from xrfactor._interface import annotations
from xrfactor._interface.forecasting import COVARIANCES
from xrfactor._labels.time.axis import PAIRINGS
from xrfactor._linalg.solvers.plan import SOLVERS
from xrfactor._statistics.forecast.autoregression import CRITERIA, DYNAMICS
from xrfactor._statistics.noise.registry import NOISE_NAMES
from xrfactor._statistics.settings import METHODS, MISSING, RANK_RULES

CHOICES = {
    "Method": METHODS,
    "RankRule": RANK_RULES,
    "NoiseName": NOISE_NAMES,
    "Missing": MISSING,
    "Pairing": PAIRINGS,
    "Solver": ("auto", *SOLVERS),
    "Dynamics": DYNAMICS,
    "Criterion": CRITERIA,
    "ShockCovariance": COVARIANCES,
    "Benchmark": BENCHMARKS,
}
FORWARDING = [
    method
    for owner in (xrfactor.FactorAccessor, xrfactor.FactorModel)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if hasattr(method, "__wrapped__") and not name.startswith("_")
]


@pytest.mark.parametrize("name", CHOICES)
def test_each_literal_has_the_valid_choices(name):
    assert set(typing.get_args(getattr(annotations, name))) == set(CHOICES[name])


@pytest.mark.parametrize("method", FORWARDING, ids=lambda method: method.__qualname__)
def test_typed_options_are_those_that_the_method_takes(method):
    own = dict(inspect.signature(inspect.unwrap(method)).parameters)
    (typed,) = typing.get_args(own.pop("options").annotation)
    assert set(typed.__annotations__) == set(inspect.signature(method).parameters) - set(own)


RIGHT = """
import xarray as xr
import xrfactor

data = xrfactor.simulate.factor_model(seed=None).data
model = xrfactor.fit(data, (1, "ratio"), method="pca", noise="auto", weights="coslat")
loadings: xr.DataArray = model.rotate(by="persistence").loadings
error: xr.DataArray = model.forecast_error(3, dynamics="field", data=data)
joint: xr.Dataset = xrfactor.fit(data.to_dataset()).fill()
"""
WRONG = [
    'xrfactor.fit(data, method="PCA")',
    'model.forecast_error(dynamic="field")',
    'model.simulate(dynamics="fields")',
    'model.risk(loadings, tails="empirical")',
    "model.hindcast(6)",
    'model.plot.forecast(order="best")',
    'xrfactor.FactorAccessor(data).backtest(method="pca")',
]


@pytest.mark.slow
def test_mypy_finds_the_wrong_calls_and_no_others(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    shutil.copytree(Path(xrfactor.__file__).parent, tmp_path / "xrfactor")
    monkeypatch.chdir(tmp_path)
    Path("calls.py").write_text(RIGHT + "\n".join(WRONG))
    report, _, _ = mypy.run(["calls.py", "--follow-imports=silent", "--ignore-missing-imports"])
    flagged = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    first = RIGHT.count("\n") + 1
    assert flagged == set(range(first, first + len(WRONG)))
