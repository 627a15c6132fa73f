"""Warnings can be filtered by their kind."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xrfactor
from xrfactor._statistics import rotation


@pytest.fixture
def data():
    return xrfactor.simulate.factor_model(120, 12).data


def categories_of(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    assert {each.filename for each in caught} == {__file__}
    return {each.category for each in caught}


def test_every_kind_is_a_user_warning_under_one_base():
    kinds = [getattr(xrfactor, name) for name in xrfactor.__all__ if name.endswith("Warning")]
    assert len(kinds) == 7
    assert all(issubclass(kind, xrfactor.XrfactorWarning) for kind in kinds)
    assert issubclass(xrfactor.XrfactorWarning, UserWarning)


def test_each_cause_has_its_kind(data, monkeypatch):
    model = data.factor.fit(3)
    gappy = data.where((data.time != data.time[5]) | (data.cell > 0))
    stale = data.where((data.time < data.time[-20]) | (data.cell > 0), 0)
    monkeypatch.setattr(rotation, "_MOST_SWEEPS", 1)
    causes = [
        (xrfactor.MissingValuesWarning, lambda: gappy.factor.backtest(118, 3, order=1)),
        (xrfactor.DataWarning, lambda: model.transform(data + 273)),
        (xrfactor.ShortRecordWarning, lambda: data[:12].factor.fit(1, lags=1)),
        (xrfactor.ConvergenceWarning, model.rotate),
        (xrfactor.ModelWarning, lambda: data.factor.fit(0.99, max_factors=1)),
        (xrfactor.RiskWarning, lambda: model.risk(xr.ones_like(model.mean), data=stale)),
    ]
    for kind, call in causes:
        assert categories_of(call) == {kind}


def test_ignoring_one_kind_leaves_the_others(data):
    with pytest.warns(xrfactor.ModelWarning) as caught:
        warnings.simplefilter("ignore", xrfactor.ShortRecordWarning)
        data[:12].factor.fit(0.99, max_factors=1)
    assert len(caught) == 1


@pytest.mark.parametrize("chunks", [None, {"time": 50}])
def test_variables_on_other_stamps_are_named(data, chunks):
    data = data.chunk(chunks) if chunks else data
    noon = data.assign_coords(time=data.time + np.timedelta64(12, "h"))
    joined = xr.merge([data.rename("a"), (data**2).rename("b"), noon.rename("c")], join="outer")
    with pytest.raises(ValueError, match="'a' and 'c' have no time step in common"):
        joined.factor.fit(1, method="pca")


def test_variables_that_a_third_one_links_give_no_such_warning(data):
    spans = {"early": slice(50), "middle": slice(30, 90), "late": slice(70, None)}
    parts = [data[span].rename(name) for name, span in spans.items()]
    assert xr.merge(parts, join="outer").factor.fit(1).n_factors == 1
