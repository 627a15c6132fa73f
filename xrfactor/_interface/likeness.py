"""Warn when new data is not what the model was fitted to.

A sample of the values is compared with what the model expects there. On lazy data that happens when
their chunk is computed, so that nothing is read early.

With y the values, b the model's baseline and s the std of a cell's anomalies, let z = (y - b) / s.
The first of these that holds is reported:

    anomalies for values, or the reverse    the median |y / s| and |z| differ threefold
    means over whole cycles                 sum z**2 falls if the cycle is left out of b
    stamps that are a month off             sum z**2 falls much if b is of the month before or after
    undated steps that are not the fit's    the fitted factors' part does not lower sum z**2
    other units or levels                   the median cell's mean z, or the median |z|, is large
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xrfactor._common import Array
from xrfactor._interface.matched import Matched, steps_of, terms_along
from xrfactor._labels.regressors import When
from xrfactor._labels.state import State
from xrfactor._labels.time.axis import LONGER_STEP, SHORTER_STEP
from xrfactor._labels.time.cycle import SHORTEST_MONTH, in_months
from xrfactor._labels.time.daily import SHORTEST_DAY
from xrfactor._passes.watching import first_block, watched
from xrfactor._warnings import DataWarning, warn

_N_ROWS = 32  # of the sample: a median of so many rows is good to a fifth of a std
_N_CELLS = 256  # of the sample; it costs a fraction of a millisecond
_FAR = 10  # stds from the model's mean, for a typical cell's. Past warming gives about 6.
_FAR_FROM_ZERO = 5  # the same for a model of anomalies, whose mean cannot be out of date
_FAR_FOR_A_VALUE = 30  # one crash may move a whole surface by 20
_SMALL_CHANGE = 0.25  # of the level; other units change it by more, and a warming by less
_FAR_FOR_A_CLIMATE = 40  # stds, for such a change: 6 K, where annual means vary by 0.15 K
_OTHER_MONTH = 0.6  # of the sum of squares, which a cycle that is a month off must leave at most
_FEW_ROWS = 5  # with more, a crash no longer moves a cell's mean so far
_MUCH_NEARER = 3  # to one of zero and the model's mean than to the other
_WORSE_FIT = 1.1  # the fitted factors lower the fitted data's sum of squares, and raise any other's
_LARGE_NOISE = 1.35  # twice the median size of a standard normal value
_UNEVEN = 1.2  # times the usual step: a longer gap is a hole
_REGULAR = 0.7  # of the gaps; a series has more than this that are single steps
_ONE_PHASE = 0.05  # the range of the cycle's terms over steps at one time of the year or day

_AVERAGE_ANOMALIES = (
    "Take model.anomalies at the fitted steps, average or select those, and pass anomalies=True to "
    "transform."
)


def _median_size(values: Array) -> float:
    return float(np.median(np.abs(values)))


@dataclass(frozen=True, eq=False)
class _Expected:
    """What the model expects of a sample of one variable. Arrays broadcast to (rows, cells)."""

    name: str
    baseline: Array  # with the mean
    std: Array  # of the anomalies
    are_anomalies: bool  # so the caller says
    cycle: Array | None = None  # if the steps are whole cycles apart, and so may be their means
    common: Array | None = None  # the fitted factors' part, if the steps were taken for the fit's
    noise_std: Array | float = np.inf
    by_month: tuple[Array, ...] = ()  # what the baseline gains a month earlier, and a month later

    def _standardized(self, values: Array | float, seen: Array) -> Array:
        return np.broadcast_to(values / self.std, seen.shape)[seen]

    def _wrong_kind(self, values: Array, seen: Array) -> str | None:
        """Anomalies in the place of absolute values, or the reverse."""
        from_zero = _median_size(self._standardized(values, seen))
        from_mean = _median_size(self._standardized(values - self.baseline, seen))
        if self.are_anomalies:
            if from_zero > _MUCH_NEARER * max(from_mean, 1):
                return (
                    "lies near the model's mean, so it is not anomalies. Leave anomalies=True out."
                )
            return None
        is_signed = values[seen].min() < 0 < values[seen].max()
        if from_mean > _MUCH_NEARER * max(from_zero, 1) and (is_signed or from_mean > _FAR):
            return (
                "lies near zero, and the model's mean does not. If it is anomalies already, pass "
                "anomalies=True to transform; if it is in other units, convert it."
            )
        return None

    def _lacks_cycle(self, values: Array, seen: Array) -> str | None:
        if self.cycle is None:
            return None
        anomalies = self._standardized(values - self.baseline, seen)
        without_cycle = anomalies + self._standardized(self.cycle, seen)
        if without_cycle @ without_cycle >= anomalies @ anomalies:
            return None
        return f"seems to be means over whole cycles, which have no cycle. {_AVERAGE_ANOMALIES}"

    def _wrong_month(self, values: Array, seen: Array) -> str | None:
        if not self.by_month or seen.any(1).sum() <= _FEW_ROWS:
            return None
        anomalies = self._standardized(values - self.baseline, seen)
        for change, which in zip(self.by_month, ("before", "after"), strict=True):
            moved = anomalies - self._standardized(change, seen)
            if moved @ moved < _OTHER_MONTH * anomalies @ anomalies:
                return (
                    f"follows the cycle of the month {which} its stamps. It or the fitted data may "
                    "be stamped at the end of each month, as CESM's is. Move those stamps into "
                    "their months, or pass a Dataset that has the time bounds."
                )
        return None

    def _not_the_fitted(self, values: Array, seen: Array) -> str | None:
        if self.common is None:
            return None
        anomalies = self._standardized(values - self.baseline, seen)
        left = anomalies - self._standardized(self.common, seen)
        is_worse = left @ left > _WORSE_FIT * anomalies @ anomalies
        if (
            not is_worse
            and _median_size(left / self._standardized(self.noise_std, seen)) < _LARGE_NOISE
        ):
            return None
        return (
            "was given the trend, cycle or regressors of the fit's own steps, as its steps cannot "
            "be dated, yet it is not the fitted data. Give both a time coordinate."
        )

    def _too_far(self, values: Array, seen: Array) -> str | None:
        expected = 0 * self.baseline if self.are_anomalies else self.baseline
        z = np.where(seen, (values - expected) / self.std, 0)
        counts = seen.sum(0)
        offsets = z.sum(0)[counts >= _FEW_ROWS] / counts[counts >= _FEW_ROWS]
        limit = _FAR_FROM_ZERO if _median_size(expected / self.std) < 1 else _FAR
        distance = _median_size(z[seen])
        if distance < _SMALL_CHANGE * _median_size(self.baseline / self.std):
            limit = _FAR_FOR_A_CLIMATE
        is_offset = len(offsets) and _median_size(offsets) > limit
        if not is_offset and distance < max(limit, _FAR_FOR_A_VALUE):
            return None
        return (
            f"lies about {distance:.0f} standard deviations from what the model expects. "
            "Check its units, and that it is anomalies if, and only if, the fitted data was."
        )

    def complaint(self, values: Array) -> str | None:
        """The likeliest cause of a mismatch, with its cure."""
        seen = np.isfinite(values)
        tests = (
            self._wrong_kind,
            self._lacks_cycle,
            self._wrong_month,
            self._not_the_fitted,
            self._too_far,
        )
        for test in tests if seen.any() else ():
            if text := test(values.astype(float), seen):
                return f"{self.name} {text}"
        return None


def _has_other_steps(state: State, when: When) -> bool:
    """Whether they are regular, and so unlike the fit's that its cycle may not be theirs."""
    baseline = state.baseline
    if baseline is None or when.stamps is None or state.time.stamps is None or not when.size:
        return False
    gaps = np.diff(np.unique(when.stamps.position))
    step = when.stamps.usual_step
    if len(gaps) < 2 or np.mean(gaps < _UNEVEN * step) < _REGULAR:
        return False  # a selection of dates
    ratio = step / state.time.stamps.usual_step
    if ratio < SHORTER_STEP:
        return bool(baseline.cycle.months)
    is_long = step >= (SHORTEST_DAY if baseline.daily.names else SHORTEST_MONTH)
    return bool(ratio > LONGER_STEP and is_long and baseline.cycle_columns)


def _check_steps(state: State, when: When, design: Array) -> bool:
    """Warns of other steps. Returns True if only the values can tell, as for every January."""
    if not _has_other_steps(state, when):
        return False
    assert state.baseline and when.stamps and state.time.stamps
    terms = design.reshape(-1, design.shape[-1])[:, state.baseline.cycle_columns]
    if np.ptp(terms, axis=0).max() < _ONE_PHASE:
        return True
    new, old = (each.usual_step for each in (when.stamps, state.time.stamps))
    cure = f"If they are means, it is not theirs. {_AVERAGE_ANOMALIES}"
    warn(
        f"The steps of data are {new:.3g} days apart, and the model's cycle is for {old:.3g}. "
        + (cure if new > old else "Resample the data to the fitted steps."),
        DataWarning,
    )
    return False


def _fitted_factors(state: State, when: When, regressors: Any) -> Array | None:
    """(members, steps, modes), if the steps have no dates and were taken to be the fit's."""
    baseline = state.baseline
    time = state.time
    if baseline is None or not (baseline.trend or baseline.cycle_columns or regressors is None):
        return None
    if (when.stamps is not None and time.stamps is not None) or when.size != time.shape[-1]:
        return None
    estimate = state.estimate
    return np.nan_to_num(estimate.factors).reshape(
        *estimate.timeline.present.shape, state.n_factors
    )


def _change_of_month(state: State, when: When) -> Array:
    """(1, steps, 2 terms): what the terms gain a month earlier, and a month later.

    The cycle must be of months. The change is 0 for steps without dates.
    """
    assert state.baseline is not None
    cycle = state.baseline.cycle
    change = np.zeros((1, when.size, 2, len(state.baseline.names)))
    stamps = when.stamps
    if stamps and stamps.is_date and state.time.stamps:
        stamps = stamps.like(state.time.stamps)
        columns = state.baseline.cycle_columns[: len(cycle.names)]
        for i, shift in enumerate((-1, 1)):
            with suppress(ValueError):  # the fit did not see those months
                moved = cycle.at(in_months(stamps, stamps.months + shift))
                change[0, :, i, columns.start : columns.stop] = moved - cycle.at(stamps)
    return change.reshape(1, when.size, -1)


def _spaced(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def _expected(
    state: State,
    variable: int,
    cells: Array,
    design: Array,
    factors: Array | None,
    *,
    month_change: Array | None = None,
    may_be_means: bool = False,
    are_anomalies: bool = False,
) -> _Expected:
    """The values expected from `design`, (rows, terms), and fitted `factors`, (rows, modes)."""
    estimate = state.estimate
    name = state.grid.fields[variable].name
    patterns = estimate.patterns[cells]
    slopes = estimate.slopes[cells]
    noise = estimate.noise_variance[cells]
    expected = _Expected(
        name=f"The data {name!r}" if state.grid.is_dataset else "The data",
        baseline=estimate.mean[cells] + design @ slopes.T,
        std=np.sqrt(patterns**2 @ estimate.factor_variance + noise),
        are_anomalies=are_anomalies,
    )
    if may_be_means and state.baseline:
        cycle = state.baseline.cycle_columns
        expected = replace(expected, cycle=design[:, cycle] @ slopes[:, cycle].T)
    if month_change is not None:
        by_month = tuple(each @ slopes.T for each in np.split(month_change, 2, axis=-1))
        expected = replace(expected, by_month=by_month)
    if factors is not None:
        # Under a half-life, the noise is that of the last steps only.
        noise_std = np.inf if state.settings.halflife else np.sqrt(noise)
        expected = replace(expected, common=factors @ patterns.T, noise_std=noise_std)
    return expected


def checked(
    matched: Matched, design: Array | None, regressors: Any, *, are_anomalies: bool = False
) -> Matched:
    """The same data, checked now or when it is computed. `design` is (*lead, terms), if known."""
    state = matched.state
    source = matched.rows.source
    if not source.n_rows:
        return matched
    may_be_means = False
    factors = None
    month_change = None
    if design is None:
        design = np.zeros((*source.row_of.shape, state.estimate.slopes.shape[1]))
    else:
        when, _ = steps_of(state, matched.arrays[0], matched.lead, matched.place)
        may_be_means = _check_steps(state, when, design)
        is_monthly = state.baseline and state.baseline.cycle.months == 1
        if is_monthly and when.size > _FEW_ROWS and not _has_other_steps(state, when):
            at_steps = partial(_change_of_month, state)
            month_change = terms_along(
                state, matched.arrays[0], matched.lead, at_steps, matched.place
            )
        if (fitted := _fitted_factors(state, when, regressors)) is not None:
            factors = np.zeros((*source.row_of.shape, state.n_factors))
            with suppress(ValueError):  # the members are others
                factors = terms_along(
                    state, matched.arrays[0], matched.lead, lambda _: fitted, None
                )
    arrays = list(source.arrays)
    for i, (array, numbers) in enumerate(zip(source.arrays, matched.rows.cells, strict=True)):
        is_active = state.estimate.scale[numbers] != 0
        if not is_active.any():
            continue
        block = first_block(array, is_active)
        lead = block.box[: source.n_lead]
        space = block.box[source.n_lead :]
        rows = _spaced(source.row_of[lead].size, _N_ROWS)
        cells = np.flatnonzero(is_active[space])
        cells = cells[_spaced(len(cells), _N_CELLS)]
        at = np.unravel_index(rows, source.row_of[lead].shape) if lead else None
        expected = _expected(
            state,
            i,
            np.ravel(numbers[space])[cells],
            design[lead][at],
            None if factors is None or i else factors[lead][at],
            month_change=None if month_change is None else month_change[lead][at],
            may_be_means=may_be_means,
            are_anomalies=are_anomalies,
        )
        arrays[i] = watched(
            array, block, rows[:, None] * numbers[space].size + cells, expected.complaint
        )
    rows_checked = replace(matched.rows, source=replace(source, arrays=tuple(arrays)))
    return replace(matched, rows=rows_checked)


def check_last_steps(
    state: State, values: Array, design: Array, when: When, regressors: Any
) -> None:
    """The same for the first member's (steps, cells) values, which end the steps `when`."""
    factors = _fitted_factors(state, when, regressors)
    factors = None if factors is None else factors[0, -len(values) :]
    for i, field in enumerate(state.grid.fields):
        cells = field.offset + np.flatnonzero(state.estimate.scale[field.columns])
        cells = cells[_spaced(len(cells), _N_CELLS)]
        expected = _expected(state, i, cells, design, None if i else factors)
        if text := expected.complaint(values[:, cells]):
            warn(text, DataWarning)
