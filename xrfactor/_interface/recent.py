"""The end of newer data, as the origin of a forecast. Only its last steps are read."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._interface.matched import Matched, match, time_name_in
from xrfactor._interface.plausibility import check_maps
from xrfactor._labels.ingest import require_xarray
from xrfactor._labels.regressors import when_of
from xrfactor._labels.state import State
from xrfactor._labels.time.align import sequel
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._linalg.pairs import Timeline
from xrfactor._passes.blocks import refuse_infinities
from xrfactor._statistics.forecast.origin import last_steps


def _with_time_first(state: State, data: Any) -> tuple[Any, tuple[Any, ...]]:
    """The data with its member and time dimensions first, and those dimensions."""
    require_xarray(data)
    name = time_name_in(state, data)
    if name not in data.dims:
        data = data.expand_dims(name)  # one map
    dims = tuple(dim for dim in (*state.time.dims[:-1], name) if dim in data.dims)
    return data.transpose(*dims, ...), dims


class Recent(NamedTuple):
    """The last steps of some data."""

    time: TimeAxis
    timeline: Timeline
    anomalies: Array  # (members, steps, cells), with NaN in gaps and on masked cells
    design: Array  # the centred terms, (members or 1, steps, terms)

    def values(self, state: State) -> Array:
        """The data again, (members, steps, cells)."""
        return self.anomalies + state.estimate.mean + self.design @ state.estimate.slopes.T


def along_time(state: State, data: xr.DataArray | xr.Dataset) -> tuple[Matched, TimeAxis]:
    """Data with no dimensions but the fit's, and its sorted time axis."""
    data, dims = _with_time_first(state, data)
    matched = match(state, data)
    fitted = state.time
    if others := [dim for dim in matched.lead if dim not in dims]:
        raise ValueError(
            f"data has the dimensions {others}, which the fitted data did not. Select one label "
            f"of each, or if one is time, rename it to {fitted.dim!r}."
        )
    if not matched.rows.source.n_rows:
        raise ValueError(f"data is empty: {dict(data.sizes)}. Check the selection.")
    member_dim = dims[0] if len(dims) > 1 else None
    time, row_of = matched.steps.axis(member_dim)
    rows = replace(matched.rows, source=replace(matched.rows.source, row_of=row_of))
    return replace(matched, rows=rows), time


def read_recent(
    state: State,
    data: xr.DataArray | xr.Dataset,
    regressors: Any,
    n_wanted: int,
    n_ahead: int,
) -> Recent:
    """Read and check the last steps."""
    matched, time = along_time(state, data)
    estimate = state.estimate
    source = matched.rows.source.ready_for_passes()
    n_steps = time.shape[-1]

    def load(count: int) -> Array:
        stored = source.steps(n_steps - count, n_steps).load()
        refuse_infinities(stored)
        values = stored[:, np.argsort(matched.rows.flat_cells)].reshape(
            -1, count, len(estimate.mean)
        )
        return values - estimate.mean

    anomalies = last_steps(load, n_steps, n_wanted)
    last = sequel(time, count := anomalies.shape[1], state.time, estimate.timeline)
    if not (present := np.isfinite(anomalies).any(2)).any():
        raise ValueError(f"The last {count} steps of data are all NaN. Check it, or drop them.")
    time = time if last.stamps is None else last  # without stamps, only the whole run has a place
    when = when_of(time)._replace(after=n_ahead)
    design = state.design_at(when, regressors, warns=False)[:, -count:]
    check_maps(state, anomalies + estimate.mean, design)
    anomalies -= design @ estimate.slopes.T
    return Recent(time, last.timeline(present.ravel()), anomalies, design)
