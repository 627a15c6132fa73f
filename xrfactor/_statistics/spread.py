"""How each cell's variance changes through the year, and through the day.

At the phase f of a cycle, from 0 to 1, a cell's error variances are multiplied by a curve s(f). It
is linear between 12 evenly spaced knots, and its mean over the record is 1. With both cycles, the
two curves multiply. Forecasts follow the variance of the anomalies. Fills follow that of the
residuals, as the factors are known from the other cells.

At each knot, a cell's curve is a weighted sum of four guesses:

    s = a[0] + a[1] own + a[2] smooth + a[3] (the mean of `own` over the cell's variable)

`own` is the cell's mean square at the knot, over its mean square in the whole record. `smooth` also
counts the two neighbouring knots, by half. The weights a >= 0 sum to 1. They are those under which
each half of the record is likeliest, given the guesses of the other half. So the less the halves
agree, the more weight goes to a[0]. Unless that likelihood clearly beats s = 1, there is no curve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import circulant

from xrfactor._common import Array
from xrfactor._linalg.block_sums import block_weights
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._linalg.weighted_squares import WeightedSquares, weighted_squares
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.forecast.arx import evenly_spread
from xrfactor._statistics.noise.validation import by_variable, likeliest_weights
from xrfactor._statistics.residuals import regression_slopes

N_KNOTS = 12  # one for each month, or for every two hours
_PRIOR_VALUES = 0.25  # of average size, at each knot: a knot without values then has s = 1
_FEWEST_PER_TERM = 4  # steps; with fewer, the cycle's means tie the halves' squares together
_LEAST_OVERLAP = 0.25  # of the weight; it is 0.5 if both halves cover the cycle alike
_LEAST_GAIN = 0.002  # in log-likelihood a value: that of errors that vary by about 5%
_CLEAR_GAIN = 2  # standard errors of that gain
_VALIDATED_CELLS = 2048  # enough to fit four weights
# Adds half of each neighbouring knot, around the cycle.
_SMOOTHING = circulant([1, 0.5, *[0] * (N_KNOTS - 3), 0.5])


def knot_weights(phases: Array) -> Array:
    """Each knot's share in s(f), (..., cycles, knots), for (..., cycles) phases."""
    distance = (phases[..., None] * N_KNOTS - np.arange(N_KNOTS)) % N_KNOTS
    return np.maximum(1 - np.minimum(distance, N_KNOTS - distance), 0)


def by_cycle(curves: Array) -> list[Array]:
    """Split curves (cells, cycles * knots) into each cycle's (cells, knots)."""
    return np.hsplit(curves, curves.shape[1] // N_KNOTS)


def spread_at(curves: Array, phases: Array) -> Array:
    """s at these phases, (steps, cycles): (steps, cells)."""
    parts = zip(knot_weights(phases).swapaxes(0, 1), by_cycle(curves), strict=True)
    return np.prod([weights @ own.T for weights, own in parts], axis=0)


@dataclass(frozen=True, eq=False)
class Spread:
    """The curves at their knots, (cells, cycles * knots). None stands for s = 1."""

    of_forecasts: Array | None = None
    of_fills: Array | None = None

    @property
    def solved(self) -> "Spread":
        return self


class _Sums(NamedTuple):
    """The sums of one cycle, (cells, ..., knots)."""

    squares: Array
    counts: Array

    def relative(self) -> "_Sums":
        """The sums with squares over their mean in all knots; as if constant, where that is 0."""
        total = self.squares.sum(-1, keepdims=True)
        scaled = self.squares * self.counts.sum(-1, keepdims=True) / np.where(total > 0, total, 1)
        return _Sums(np.where(total > 0, scaled, self.counts), self.counts)

    def guesses(self, variable: Array) -> Array:
        """The four of them, along a new last axis."""
        squares, counts = self.relative()
        own = (squares + _PRIOR_VALUES) / (counts + _PRIOR_VALUES)
        smooth = (squares @ _SMOOTHING + _PRIOR_VALUES) / (counts @ _SMOOTHING + _PRIOR_VALUES)
        return np.stack([np.ones(own.shape), own, smooth, by_variable(own, variable)], axis=-1)


def _validated_weights(by_half: _Sums, variable: Array) -> Array | None:
    """a, from sums (cells, halves, knots); None unless the curves gain clearly."""
    cells = np.arange(len(variable))
    if len(cells) > _VALIDATED_CELLS:
        cells = evenly_spread(len(cells), _VALIDATED_CELLS)
    sample = _Sums(by_half.squares[cells], by_half.counts[cells])
    if sample.counts.min(1).sum() < _LEAST_OVERLAP * sample.counts.sum():
        return None
    from_other_half = sample.guesses(variable[cells])[:, ::-1]
    squares, counts = sample.relative()
    weights = likeliest_weights(from_other_half, squares, counts)
    weights /= weights.sum()
    curves = from_other_half @ weights
    # The gain in Gaussian log-likelihood over s = 1 is the mean of (z**2 - z**2 / s - log s) / 2,
    # where z**2 is a value's square over its cell's mean square in that half.
    # Cells share their chance through the factors, so the knots serve as the gain's replicates.
    gains = (squares - squares / curves - counts * np.log(curves)).sum((0, 1)) / counts.sum() / 2
    gains = gains[counts.any((0, 1))]
    standard_error = np.sqrt(len(gains) * gains.var())
    return weights if gains.sum() > max(_CLEAR_GAIN * standard_error, _LEAST_GAIN) else None


@dataclass(frozen=True, eq=False)
class SpreadEstimator:
    """What a fit gathered for `Spread`. The curves wait until they are needed."""

    sums: WeightedSquares  # by (cycle, half, knot)
    varies: Array
    variable: Array  # of each cell

    def _curves(self, squares: Array) -> Array | None:
        shape = (int(self.varies.sum()), -1, 2, N_KNOTS)
        squares = squares[self.varies].reshape(shape).astype(float)
        counts = self.sums.counts[self.varies].reshape(shape).astype(float)
        variable = self.variable[self.varies]
        curves = np.ones((len(self.varies), squares.shape[1], N_KNOTS))
        for cycle in range(squares.shape[1]):
            by_half = _Sums(squares[:, cycle], counts[:, cycle])
            if (weights := _validated_weights(by_half, variable)) is not None:
                whole = _Sums(by_half.squares.sum(1), by_half.counts.sum(1))
                curves[self.varies, cycle] = whole.guesses(variable) @ weights
        return curves.reshape(len(curves), -1) if (curves != 1).any() else None

    @cached_property
    def solved(self) -> Spread:
        return Spread(self._curves(self.sums.anomalies), self._curves(self.sums.residuals))


def spread_estimator(fitted: Fitted, phases: Array) -> SpreadEstimator | Spread:
    """Sum the observed values in one pass. `phases` are the steps', (steps, cycles)."""
    panel = fitted.panel
    design = fitted.prepared.design_matrix
    if design is None or not phases.size:
        return Spread()
    n_terms = len(design.seasons) + len(design.waves)
    if effective_sample_size(panel.weights) < _FEWEST_PER_TERM * n_terms:
        return Spread()
    halves = block_weights(panel.weights, 2)
    at_knots = np.tile(knot_weights(phases), (len(fitted.timeline.present), 1, 1))
    weights = (at_knots[:, :, None] * halves[:, None, :, None]).reshape(len(halves), -1)
    observed = fitted.prepared.observed.moments
    factors = np.nan_to_num(fitted.factors)
    sums = weighted_squares(panel, observed, weights, factors, regression_slopes(fitted.modes))
    return SpreadEstimator(sums, observed.varies, panel.source.array_of_cell)
