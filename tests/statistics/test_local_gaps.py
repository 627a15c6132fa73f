"""Local noise fitted through gaps, on simulated fields."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter


def misses_over_errors(whole, is_seen):
    model = whole.where(is_seen).factor.fit(2, noise="local")
    scores = ((model.fill() - whole) / model.fill_error()).where(~is_seen)
    return float((scores**2).mean()) ** 0.5


def test_filled_neighbours_do_not_inflate_the_errors_of_a_smooth_field():
    rng = np.random.default_rng(0)
    values = gaussian_filter(rng.normal(size=(200, 14, 14)), (0, 1, 1))
    whole = xr.DataArray(values + 0.02 * rng.normal(size=values.shape), dims=("time", "y", "x"))
    assert 0.8 < misses_over_errors(whole, whole.copy(data=rng.random(whole.shape) > 0.2)) < 1.2


def test_a_short_record_is_not_predicted_from_its_own_filled_values():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 48)) + rng.normal(size=(200, 48))
    whole = xr.DataArray(values, dims=("time", "cell"))
    assert 0.7 < misses_over_errors(whole, (whole.cell % 4 > 0) | (whole.time < 14)) < 1.3
