"""A model holds no copy of its data, and notices when that data changes."""

import pickle

import dask.array
import numpy as np
import pytest
import xarray as xr

from xrfactor import simulate


def change_a_step(data):
    data[17] = 0


def change_a_cell(data):
    data[:, 3, 3] = np.nan


def standardize(data):
    data /= data.std("time")


@pytest.mark.parametrize("change", [change_a_step, change_a_cell, standardize])
@pytest.mark.parametrize("checked_values", [2**18, 200])
def test_calls_that_read_changed_data_say_so(field, change, checked_values, monkeypatch):
    monkeypatch.setattr("xrfactor._interface.training._CHECKED_VALUES", checked_values)
    model = field.factor.fit(2)
    pickle.loads(pickle.dumps(model)).residuals()  # warnings are errors here
    before = field.copy()
    change(field)
    for call in (model.fill, lambda: model.forecast_error(covariance="recent")):
        with pytest.warns(UserWarning) as caught:
            call()
        assert "changed in place" in str(caught[0].message)
    with pytest.raises(ValueError, match="changed in place"):
        model.bootstrap(5)
    model.forecast_error()
    model.residuals(before)


def test_the_bootstrap_notices_a_store_that_was_written_anew():
    values = simulate.factor_model(60, 10).data.values
    lazy = dask.array.from_delayed(dask.delayed(lambda: values.copy())(), values.shape, float)
    model = xr.DataArray(lazy, dims=("time", "cell")).factor.fit(2)
    model.bootstrap(3)
    values *= 2
    with pytest.raises(ValueError, match="changed since the fit"):
        model.bootstrap(3)
