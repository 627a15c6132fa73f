"""Simulated data with the spectrum of real anomalies, which has no gap."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from xrfactor import simulate

N_PATTERNS = 400


def in_stretches(n_times, shape, stretch, dtype="float32", decay=0.7, seed=0):
    """Smooth patterns with variances k**-decay and AR(1) coefficients 0.85 k**-0.2, unit noise."""
    rng, k = np.random.default_rng(seed), np.arange(1.0, N_PATTERNS + 1)
    maps = rng.standard_normal((N_PATTERNS, *shape), dtype=np.float32)
    maps = gaussian_filter(maps, shape[1] / 120, mode="wrap", axes=(1, 2))
    maps /= maps.std((1, 2), keepdims=True)
    shocks = rng.standard_normal((N_PATTERNS, n_times + 100))
    ar = 0.85 * k**-0.2
    series = np.array([lfilter([1], [1, -a], each) for a, each in zip(ar, shocks, strict=True)])
    factors = (series[:, 100:].T * np.sqrt((1 - ar**2) * k**-decay)).astype(np.float32)
    days = pd.date_range("2000-01-01", periods=n_times)
    for start in range(0, n_times, stretch):
        steps = slice(start, start + stretch)
        values = np.tensordot(factors[steps], maps, 1).astype(dtype)
        values += 280 + rng.standard_normal(values.shape, dtype=dtype)
        coords = {"time": days[steps], "lat": range(shape[0]), "lon": range(shape[1])}
        yield xr.DataArray(values, coords, name="simulated")


def realistic(n_times, shape, **options):
    return next(in_stretches(n_times, shape, n_times, **options))


def with_memory(n_times, grid, memory=(0.5, 0.95), seed=0, **options):
    """The factor model with AR(1) noise, whose coefficients are spread over the range `memory`."""
    data = simulate.factor_model(n_times, grid, noise_std=0.01, seed=seed, **options).data
    rng = np.random.default_rng([seed, 1])
    slopes, noise = rng.uniform(*memory, data.shape[1:]), rng.normal(size=data.shape)
    noise[0] /= np.sqrt(1 - slopes**2)
    for t in range(1, n_times):
        noise[t] += slopes * noise[t - 1]
    return data + noise
