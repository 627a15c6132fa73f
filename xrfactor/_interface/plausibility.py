"""Refuse fill values in new data, and warn if it lies grossly far from the fitted data.

Lazy data is checked chunk by chunk as it is computed, so that nothing is read early.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._interface.matched import Matched
from xrfactor._labels.grid import Field
from xrfactor._labels.state import State
from xrfactor._labels.values import called, refuse_fill_values, thinned
from xrfactor._passes import scheduler

_FAR = 30  # standard deviations, for the median value; one crash may move a whole surface by 20


class _Check(NamedTuple):
    """Passes one variable's values through, or a chunk of them."""

    name: str
    limit: float  # of the median distance from the mean

    def __call__(self, values: Any, mean: Array) -> Any:
        refuse_fill_values(values, self.name)
        distances = np.abs(thinned(values) - thinned(np.broadcast_to(mean, values.shape)))
        distances = distances[np.isfinite(distances)]
        if len(distances) and np.median(distances) > self.limit:
            scheduler.warn_from_task(
                f"{self.name} lies over {_FAR} standard deviations from what the model expects. "
                "Check its units. If it is anomalies, and the fitted data was not, pass "
                "anomalies=True to transform."
            )
        return values


def _check(state: State, field: Field, design: Array | None) -> _Check:
    """The limit is in the std of the variable's anomalies, plus the most that the baseline adds."""
    estimate = state.estimate
    name = called(field.name if state.grid.is_dataset else None)
    cells = thinned(field.offset + np.flatnonzero(estimate.scale[field.columns]))
    if not len(cells):
        return _Check(name, np.inf)
    common = estimate.patterns[cells] ** 2 @ estimate.factor_variance
    limit = _FAR * np.sqrt(np.mean(common + estimate.noise_variance[cells]))
    if design is not None and design.size:
        slopes = estimate.slopes[cells]
        limit += np.sqrt(((design @ (slopes.T @ slopes)) * design).sum(-1).max() / len(cells))
    return _Check(name, float(limit))


def checked(matched: Matched, mean: Array, design: Array | None) -> Matched:
    """The same data, checked now or when it is computed. `design` has its terms, (..., terms)."""
    source = matched.rows.source
    if not source.n_rows:
        return matched
    arrays = []
    parts = zip(matched.state.grid.fields, source.arrays, matched.rows.cells, strict=True)
    for field, array, cells in parts:
        check = _check(matched.state, field, design)
        if isinstance(array, da.Array):
            own = da.from_array(np.asarray(mean[cells]), array.chunks[source.n_lead :])
            meta = np.empty((0,) * array.ndim, array.dtype)
            name = scheduler.new_name("checked")
            arrays.append(da.map_blocks(check, array, own, meta=meta, name=name))
        else:
            arrays.append(check(array, mean[cells]))
    rows = replace(matched.rows, source=replace(source, arrays=tuple(arrays)))
    return replace(matched, rows=rows, values=tuple(arrays))


def check_maps(state: State, values: Array, design: Array) -> None:
    """The same for (..., cells) values that have been read."""
    for field in state.grid.fields:
        mean = state.estimate.mean[field.columns]
        _check(state, field, design)(values[..., field.columns], mean)
