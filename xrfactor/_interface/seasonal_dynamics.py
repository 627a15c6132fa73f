"""Fit seasonal dynamics to a model's own data, when they are first needed."""

from dataclasses import replace

from xrfactor._common import Array
from xrfactor._labels.regressors import Baseline, when_of
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import TimeAxis
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.cache import with_copy
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._statistics.forecast.forecaster import with_seasonal_arx


def phases_to_follow(baseline: Baseline | None, time: TimeAxis) -> Array:
    """The steps' phases in the shortest cycle that the fit removes. There must be one."""
    if not (baseline and baseline.cycle_columns):
        raise ValueError(
            'dynamics="seasonal" follows the cycle that the fit removes. Fit with seasonal=True or '
            'diurnal=True, or use dynamics="field".'
        )
    return baseline.shortest_cycle_phases(time, when_of(time))


def with_seasonal_dynamics(state: State, source: Source | None) -> State:
    """The same model, with the regressions of dynamics="seasonal". Lazy data is read once."""
    phases = phases_to_follow(state.baseline, state.time)
    if source is None:
        raise ValueError(
            'This model was saved without dynamics="seasonal": by an earlier release, or from lazy '
            'data. Fit it again, and call forecast(dynamics="seasonal") before you save it.'
        )
    estimate = state.estimate

    def fitted(values: Source) -> State:
        assert estimate.regression is not None and state.design_matrix is not None
        data = estimate.regression.removed_from(
            Adjusted(values), state.design_matrix.values, estimate.timeline.present.ravel()
        )
        return replace(state, estimate=with_seasonal_arx(estimate, data, phases))

    return with_copy(replace(source, progress=Progress(None)), "columns", fitted)
