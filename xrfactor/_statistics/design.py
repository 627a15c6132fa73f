"""The terms of the baseline, and a cell's slopes on them.

    y[t] = mean + (d[t] - centre) @ slopes + anomaly[t]

d[t] is a row of the design matrix: the trend's powers, the cycles and the user's series.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.moments import product_dtype
from xrfactor._passes.adjusted import Adjusted, FittedBaseline
from xrfactor._statistics.cycle_limits import CycleLimits, cycle_limits

_COLLINEAR = 1e-6  # of a term's std: what float32 copies of one series differ by
_INVOLVED = 1e-3  # the least part that another term has in a collinear one, to be named with it
_CONSTANT = 1e-12  # a term's std over its mean, if it varies by rounding alone


def varies(values: Array) -> Array:
    """Whether each column of (rows, terms) changes by more than rounding."""
    return (np.abs(values - values[:1]) > _CONSTANT * np.abs(values)).any(0)


class DesignMatrix(NamedTuple):
    """The terms at each row: the trend's powers, the cycles, and the user's series."""

    values: Array  # (rows, terms); each column of the trend holds time itself
    names: Sequence[str]
    degree: int
    seasons: Sequence[int] = ()  # the columns that mark each month, or each time of day
    waves: Sequence[int] = ()  # the harmonics' columns

    @classmethod
    def of_mean_alone(cls, n_rows: int) -> "DesignMatrix":
        return cls(np.empty((n_rows, 0)), (), degree=0)

    def without_constant_series(self, present: Array) -> tuple["DesignMatrix", Array]:
        """The design less the user's series that are constant here, and the columns kept."""
        n_ours = self.degree + len(self.seasons) + len(self.waves)
        kept = np.flatnonzero(varies(self.values[present]) | (np.arange(len(self.names)) < n_ours))
        return self._replace(
            values=self.values[:, kept], names=[self.names[i] for i in kept.tolist()]
        ), kept

    @property
    def n_free(self) -> int:
        """The seasons add up to the constant."""
        return len(self.names) - bool(self.seasons)


@dataclass(frozen=True, eq=False)
class Regression:
    """Each cell's fitted slopes."""

    slopes: Array  # (cells, terms)
    centre: Array  # the mean of each term
    origin: float  # of the trend's powers
    degree: int
    n_free: int
    flat: Array  # the mean of each cell that has no anomalies, and NaN for the others
    limits: CycleLimits | None = None  # if the record leaves a part of the cycle open
    # (terms, n_free): makes the centred terms orthonormal on the record. Earlier files lack it.
    to_orthonormal: Array | None = None

    def design(self, values: Array) -> Array:
        """d - centre, from the terms' values (..., terms)."""
        terms = _with_powers(values, self.origin, self.degree)
        return (self.limits.held(terms) if self.limits else terms) - self.centre

    def _excess(self, values: Array) -> Array:
        terms = _with_powers(values, self.origin, self.degree)
        return self.limits.excess(terms) if self.limits else terms[..., :0]

    def is_undetermined(self, values: Array) -> Array:
        """Whether the record says little of the cycle at each step."""
        if self.limits is None:
            return np.zeros(values.shape[:-1], bool)
        return self.limits.are_far_beyond(self._excess(values))

    def error_terms(self, values: Array) -> Array:
        """(1, d, excess), as in `coefficient_errors.py`."""
        ones = np.ones((*values.shape[:-1], 1))
        orthonormal = self.design(values) @ self.to_orthonormal
        return np.concatenate([ones, orthonormal, self._excess(values)], axis=-1)

    def at(self, values: Array) -> Array:
        """The departures from the mean, (..., cells), where the terms have these values."""
        return self.design(values) @ self.slopes.T

    def removed_from(self, data: Adjusted, values: Array, present: Array) -> Adjusted:
        """The data less the regression. With design = U S V.T, float32 loses nothing on U."""
        terms = self.design(values) * present[:, None]  # a season of blank rows would add a rank
        left, singular_values, right = np.linalg.svd(terms, full_matrices=False)
        design = left[:, : self.n_free].astype(product_dtype(data))
        slopes = self.slopes @ (right.T * singular_values)[:, : self.n_free]
        return replace(data, baseline=FittedBaseline(design, slopes, self.flat))


def _with_powers(values: Array, origin: float, degree: int) -> Array:
    """The first `degree` terms, which all hold the time t, become (t - origin)**1, **2, ..."""
    powers = (values[..., :degree] - origin) ** np.arange(1, degree + 1)
    return np.concatenate([powers, values[..., degree:]], axis=-1)


def _refuse_collinear(unit: Array, triangle: Array, names: Sequence[str]) -> None:
    """`triangle` is R in the QR decomposition of the terms `unit`, each of length 1."""
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if not len(dependent):
        return
    last = int(dependent[0])
    parts = np.linalg.lstsq(unit[:, :last], unit[:, last], rcond=None)[0]
    others = [names[i] for i, part in enumerate(parts) if abs(part) > _INVOLVED]
    raise FitError(
        f"The regressor {names[last]!r} is collinear with "
        f"{', '.join(map(repr, others)) or 'the mean, as it is constant'} over the steps that "
        "count, so their effects cannot be told apart. Leave one out, or lower trend or seasonal."
    )


class Basis:
    """The terms made orthonormal, and orthogonal to the constant, under the rows' weights.

    The first season is left out, as is any that has no weight.
    """

    def __init__(self, design: DesignMatrix, weights: Array) -> None:
        share = weights / weights.sum()
        self.degree = design.degree
        self.origin = float(share @ design.values[:, 0]) if design.degree else 0.0
        terms = _with_powers(design.values, self.origin, design.degree)
        self._seasons = np.array(design.seasons, int)
        self.limits = cycle_limits(terms, share, self._seasons, np.array(design.waves, int))
        if self.limits:
            terms = self.limits.held(terms)
        self.centre = share @ terms
        seen = self._seasons[self.centre[self._seasons] > 0]
        left_out = np.setdiff1d(self._seasons, seen[1:])
        self._free = np.setdiff1d(np.arange(len(design.names)), left_out)
        if np.count_nonzero(weights) < len(self._free) + 2:
            raise FitError(
                f"The mean and {len(self._free)} regressors leave nothing of "
                f"{np.count_nonzero(weights)} time steps. Use a longer series, or fewer of trend, "
                "seasonal and regressors."
            )
        centred = (terms - self.centre)[:, self._free]
        std = np.sqrt(share @ centred**2)
        std[std <= _CONSTANT * np.abs(self.centre[self._free])] = np.inf
        unit = centred / std * np.sqrt(share)[:, None]
        triangle = np.asarray(np.linalg.qr(unit, "r"))
        _refuse_collinear(unit, triangle, [design.names[i] for i in self._free])
        self._change = np.linalg.inv(triangle) / std[:, None]
        self.columns = centred @ self._change  # (rows, free terms)

    def slopes(self, coefficients: Array) -> Array:
        """Turn slopes on `columns` into those on the terms. A season's is about the mean."""
        out = np.zeros((len(coefficients), len(self.centre)))
        out[:, self._free] = coefficients @ self._change.T
        shares = self.centre[self._seasons]
        out[:, self._seasons] -= (out[:, self._seasons] @ shares)[:, None] * (shares > 0)
        return out

    def regression(self, coefficients: Array, flat: Array) -> Regression:
        """The regression with these slopes of each cell on `columns`."""
        return Regression(
            slopes=self.slopes(coefficients),
            centre=self.centre,
            origin=self.origin,
            degree=self.degree,
            n_free=self.columns.shape[1],
            flat=flat,
            limits=self.limits,
            to_orthonormal=self.slopes(np.eye(self.columns.shape[1])).T,
        )


def check_design(design: DesignMatrix) -> None:
    """What can be refused before the data is read."""
    Basis(design, np.ones(len(design.values)))
