"""The sample autocovariances themselves, lazily when the data is lazy or they are large.

S(k)[i, j] = the mean over t of (y[t + k, i] - mean[i]) (y[t, j] - mean[j])
"""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from xrfactor._covariance.entries import LARGEST_EAGER, square_chunks
from xrfactor._linalg.moments import Moments
from xrfactor._linalg.pairs import Lag
from xrfactor._passes.chunks import as_slice
from xrfactor._passes.source import Source


def _anomalies(source: Source, moments: Moments, variable: int, *, lazy: bool) -> Any:
    """(rows as stored, *space) in float64."""
    array = source.arrays[variable]
    offset = source.offsets[variable]
    space = array.shape[source.n_lead :]
    if lazy:
        by_axis = dict(enumerate(square_chunks(space), source.n_lead))
        array = da.asarray(array).rechunk(by_axis)
    mean = moments.mean[offset : offset + source.widths[variable]].reshape(space)
    return (array - mean[None]).reshape(source.n_rows, *space)


def lagged_covariances(
    source: Source, moments: Moments, lags: Sequence[Lag], first: int, second: int
) -> Any:
    """(lag, *space of the first variable, *space of the second), the first at the later time.

    Each entry is the mean over the pairs in which both its cells have a value.
    """
    n_bytes = 8 * len(lags) * source.widths[first] * source.widths[second]
    lazy = source.is_lazy or n_bytes > LARGEST_EAGER
    left, right = (_anomalies(source, moments, variable, lazy=lazy) for variable in (first, second))
    stored = source.stored_order
    matrices = []
    for lag in lags:
        later = left[as_slice(stored[lag.later])]
        earlier = right[as_slice(stored[lag.earlier])]
        has_later = ~np.isnan(later)
        has_earlier = ~np.isnan(earlier)
        filled = np.where(has_later, later, 0), np.where(has_earlier, earlier, 0)
        if not moments.gaps.any():
            has_later = has_later[:1] * len(lag)
            has_earlier = has_earlier[:1]
        count = np.tensordot(has_later * 1.0, has_earlier * 1.0, (0, 0))
        matrices.append(np.tensordot(*filled, (0, 0)) / np.where(count > 0, count, np.nan))
    return np.stack(matrices)
