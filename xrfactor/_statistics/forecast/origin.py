"""Where a forecast starts: the last steps, and what their gaps leave unknown.

A map of anomalies is y = P x + e, with patterns P. Its factors are defined as x = W.T y. With gaps,
only the observed cells' part s of that sum is known, and x gets its mean and covariance given s.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import scaled_inverse
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._passes.rows import Rows
from xrfactor._passes.rowwise import RowRegression, RowSums
from xrfactor._statistics.fitted import Fitted

RECENT_STEPS = 32  # well beyond the default's highest order, 12, so that a filter can settle
MOST_DOUBLINGS = 4  # of those steps, where most are blank
_MOST_LOST = 0.75  # of any pattern's squared length: least squares then errs twice as much


class Projector(NamedTuple):
    """What it takes to find the factors of a map with gaps."""

    weights: Array  # W, (cells, modes)
    patterns: Array  # P, (cells, modes)
    noise: Array  # the variance of e, (cells,)
    valid: Array
    covariance: Array  # of the factors
    squared_correlation: float  # the residuals' mean one, between cells

    def design_effect(self, n_gaps: int) -> float:
        """How many values count as one, if the gaps or the other cells lie in one patch.

        It is 1 + (p - 1) rho**2, as for a cluster sample (Kish 1965), but at most the patch's size.
        """
        p = int(self.valid.sum())
        patch = 1 + self.squared_correlation * (p - 1)
        return float(max(min(patch, n_gaps, p - n_gaps), 1))


@dataclass(frozen=True, eq=False)
class Start:
    """The last steps of a timeline. Saved models may lack any of it."""

    factors: Array | None = None  # (members, steps, modes), if they differ from the timeline's
    errors: Array | None = None  # their covariances, if there are gaps
    maps: Array | None = None  # (members, k, cells): anomalies from the last complete one on
    ages: Array | None = None  # (members, k): their places before the last step; -1 if unused

    def rotated(self, change: Array) -> "Start":
        """The start for the factors @ change."""
        factors = None if self.factors is None else self.factors @ change
        errors = None if self.errors is None else change.T @ self.errors @ change
        return replace(self, factors=factors, errors=errors)


class Origin(NamedTuple):
    """The series from whose end a forecast starts."""

    timeline: Timeline
    factors: Array  # (rows, modes)
    start: Start
    phase: float = np.nan  # of the last step, in the cycle that seasonal dynamics follow


def origin_of(timeline: Timeline, factors: Array, start: Start) -> Origin:
    """The origin, with the start's factors in the place of the last steps' own."""
    if start.factors is not None:
        spliced = factors.reshape(*timeline.present.shape, factors.shape[1]).copy()
        spliced[:, -start.factors.shape[1] :] = start.factors
        factors = spliced.reshape(factors.shape)
    return Origin(timeline, factors, start)


def last_steps(load: Callable[[int], Array], n_steps: int, count: int = RECENT_STEPS) -> Array:
    """`load(k)` gives the last k steps, (members, k, cells). More are taken if many are blank."""
    for doubling in range(MOST_DOUBLINGS + 1):
        values = load(min(count << doubling, n_steps))
        if values.shape[1] == n_steps or np.isfinite(values).any(2).sum(1).min() >= count / 2:
            break
    return values


def _through_gaps(
    model: Projector,
    seen: Array,
    lost: Array,
    noise_in_gaps: Array,
    noise_in_all: Array,
    n_gaps: int,
) -> tuple[Array, Array]:
    """The mean and covariance of x, given that the observed cells' part of it is s = `seen`.

    With g the gaps and H = I - W[g].T P[g], s = H x + an error of covariance

        R = H N[g] H.T + (I - H) (N - N[g]) (I - H).T,      N[g] = W[g].T diag(noise[g]) W[g].

    `lost` is I - H, and the two noises are N[g] and N. The rest is a Kalman update from
    x ~ N(0, C), with R times the design effect.
    """
    kept = np.eye(len(lost)) - lost
    noise = kept @ noise_in_gaps @ kept.T + lost @ (noise_in_all - noise_in_gaps) @ lost.T
    cross = model.covariance @ kept.T
    gain = cross @ scaled_inverse(kept @ cross + model.design_effect(n_gaps) * noise)
    error = model.covariance - gain @ cross.T
    return gain @ seen, (error + error.T) / 2


def last_maps(model: Projector, anomalies: Array) -> tuple[Array, Array]:
    """Each member's present maps from its last complete one on, and their ages."""
    n_members, n_steps, p = anomalies.shape
    kept = []
    for seen in np.isfinite(anomalies):
        first = np.flatnonzero((seen | ~model.valid).all(1)).max(initial=0)
        kept.append(first + np.flatnonzero(seen[first:].any(1)))
    ages = np.full((n_members, max(1, *map(len, kept))), -1)
    maps = np.full((*ages.shape, p), np.nan)
    for member, steps in enumerate(kept):
        ages[member, : len(steps)] = n_steps - 1 - steps
        maps[member, : len(steps)] = anomalies[member, steps]
    return maps, ages


def factors_through_gaps(model: Projector, anomalies: Array) -> Start:
    """Each step's factors and their errors, from (members, steps, cells) with NaN in gaps."""
    r = len(model.covariance)
    gaps = np.isnan(anomalies) & model.valid
    present = np.count_nonzero(np.isfinite(anomalies), axis=2) > 0
    factors = np.where(np.isnan(anomalies), 0, anomalies) @ model.weights
    errors = np.zeros((*present.shape, r, r))
    noise_in_all = (model.weights.T * model.noise) @ model.weights
    is_uncertain = present & (gaps & model.weights.any(1)).any(2)
    for row in zip(*np.nonzero(is_uncertain), strict=True):
        cells = np.flatnonzero(gaps[row])
        weights = model.weights.take(cells, axis=0)
        lost = weights.T @ model.patterns.take(cells, axis=0)
        noise_in_gaps = weights.T @ (weights * model.noise[cells, None])
        factors[row], errors[row] = _through_gaps(
            model, factors[row], lost, noise_in_gaps, noise_in_all, len(cells)
        )
    factors[~present] = np.nan
    return Start(factors, errors if errors.any() else None)


def _factors_from_sums(model: Projector, n_used: int, sums: RowSums, inner: Array) -> Array:
    """(rows, modes), from the rows' sums on the maps of `factors_of_rows`."""
    r = len(model.covariance)
    weights, patterns, noise_root = (slice(k * r, (k + 1) * r) for k in range(3))
    factors = sums.cross[:, weights].copy()
    for row, in_gaps in sums.lost.items():
        lost = in_gaps[weights, patterns]
        if np.linalg.eigvals(lost).real.max(initial=0) <= _MOST_LOST:
            factors[row] = np.linalg.solve(np.eye(r) - lost, factors[row])
            continue
        factors[row], _ = _through_gaps(
            model,
            seen=factors[row],
            lost=lost,
            noise_in_gaps=in_gaps[noise_root, noise_root],
            noise_in_all=inner[noise_root, noise_root],
            n_gaps=n_used - sums.count[row],
        )
    return factors


def factors_of_rows(model: Projector, rows: Rows, mean: Array) -> Any:
    """The factors of any data, (*lead, modes); lazy on lazy rows.

    A row whose cells determine them well gets them by least squares, inv(H) s. Any other row gets
    the mean of `_through_gaps`. Both need only products of W, P and sqrt(noise) W over the gaps.
    """
    is_used = np.asarray(model.weights.any(1)) if model.weights.size else model.valid
    maps = np.hstack([model.weights, model.patterns, model.weights * np.sqrt(model.noise)[:, None]])
    # `finish` is sent with every dask task, so it must not carry arrays of the size of the grid.
    no_maps = model._replace(weights=np.empty(0), patterns=np.empty(0), noise=np.empty(0))
    finish = partial(_factors_from_sums, no_maps, int(is_used.sum()))
    regression = RowRegression(mean, is_used.astype(float), maps * is_used[:, None])
    return rows.reduce(regression, finish, len(model.covariance))


def start_from(model: Projector, anomalies: Array) -> Start:
    """The start given the last steps' anomalies, (members, steps, cells), with NaN in gaps."""
    maps, ages = last_maps(model, anomalies)
    return replace(factors_through_gaps(model, anomalies), maps=maps, ages=ages)


def complete_start(fitted: Fitted) -> Start:
    """The start without gaps: each member's last map, which the last pass brought."""
    panel = fitted.panel
    timeline = fitted.timeline
    lag_one = fitted.modes.products.lag_one
    assert lag_one is not None
    mean = panel.moments.mean
    maps = lag_one.last_values.T + (mean.astype(panel.dtype) - mean)  # about the exact mean
    ages = np.where(timeline.present.any(1), -(timeline.last_rows + 1) % len(timeline.ticks), -1)
    return Start(maps=np.where(panel.moments.valid, maps, np.nan)[:, None], ages=ages[:, None])


def ragged_start(observed: Panel, timeline: Timeline, model: Projector, mean: Array) -> Start:
    """The start with gaps, for which the last steps are read as new data would be."""
    n_members, n_steps = timeline.present.shape

    def load(count: int) -> Array:
        values = observed.data.steps(n_steps - count, n_steps).load()
        return values.reshape(n_members, count, -1) - mean

    return start_from(model, last_steps(load, n_steps))
