"""What every noise model's covariance can do: Sigma = Sigma_e + W W.T, for Gaussian rows y.

For a row that has the cells o and the gaps g, each method uses the marginal Sigma[o, o].
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.entries import CellMatrix
from xrfactor._passes.rows import Rows


class Score(NamedTuple):
    """The likelihood's parts for each row, (*lead,); NaN if the row is blank."""

    distance: Any  # (y - mean).T inv(Sigma) (y - mean)
    log_density: Any

    @classmethod
    def unpacked(cls, columns: Any) -> "Score":
        """The score that lies in the first entries along the last axis."""
        return cls(*(columns[..., i] for i in range(len(cls._fields))))


@dataclass(frozen=True, eq=False)
class Covariance(CellMatrix):
    """The noise's covariance + root @ root.T, applied to each row over the cells that it has.

    Results are lazy on lazy rows. A list has one array for each of the rows' own.
    """

    root: Array  # W, (cells, rank)

    def masked(self, kept: Array) -> Self:
        """The covariance of the `kept` cells. The noise of the others must be independent."""
        diagonal = np.where(kept, self.diagonal, np.nan)
        root = np.ascontiguousarray(self.root * kept[:, None])  # to round as a loaded one does
        return replace(self, diagonal=diagonal, root=root)

    @property
    @abstractmethod
    def inverse(self) -> CellMatrix:
        """The precision."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of the whole matrix."""

    @abstractmethod
    def noise_times(self, vectors: Array) -> Array:
        """The noise's covariance times (cells, k) vectors, which are zero on masked cells."""

    @abstractmethod
    def colour(self, white: Array) -> Array:
        """Noise from (cells, k) independent standard normal values."""

    def times(self, vectors: Array) -> Array:
        """Sigma @ vectors."""
        return self.noise_times(vectors) + self.root @ (self.root.T @ vectors)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """(cells, count) centred draws."""
        scores = rng.standard_normal((self.root.shape[1], count))
        white = rng.standard_normal((len(self.root), count))
        return self.root @ scores + self.colour(white)

    @abstractmethod
    def score(self, rows: Rows, mean: Array) -> Score:
        """The squared Mahalanobis distance and the log density."""

    def distance(self, rows: Rows, mean: Array) -> Any:
        """The distance alone, which can be much cheaper than the density."""
        return self.score(rows, mean).distance

    @abstractmethod
    def solve(self, rows: Rows) -> list[Any]:
        """The precision times each row; NaN in the gaps."""

    @abstractmethod
    def expect(self, rows: Rows, mean: Array) -> list[Any]:
        """The gaps' means: mean[g] + Sigma[g, o] inv(Sigma[o, o]) (y - mean)[o]."""

    @abstractmethod
    def gap_variance(self, rows: Rows) -> list[Any]:
        """The gaps' variances: diag(Sigma[g, g] - Sigma[g, o] inv(Sigma[o, o]) Sigma[o, g])."""
