"""The gaps' means and variances in a window of consecutive steps.

A model's covariance is that of y[t] = W s[t] + e[t]. Here each score s[j] is also an AR(1) in time,
and so is the noise e, with one autocorrelation for all cells. Each step keeps the covariance that
it had, so with no autocorrelation the fill is that of each step alone.

The autocorrelations are those of the window's own scores and noise. Both steps of a pair are split
into these on the cells that they share. On other cells, the split would differ even if the field
stood still, and a slow field would look fast. A short window leans on the fit's autocorrelations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xrfactor._common import Array
from xrfactor._covariance.gap_iteration import GapIteration, affordable_iterations, shareable
from xrfactor._covariance.protocol import Covariance
from xrfactor._covariance.vecchia import Vecchia
from xrfactor._statistics.across_time.chain import Persistence, Posterior
from xrfactor._statistics.across_time.diagonal import DiagonalPosterior, weighted_inners
from xrfactor._statistics.across_time.local import (
    LocalPosterior,
    RoughStepPosteriors,
    StepPosteriors,
)
from xrfactor._statistics.estimate import Estimate

_PERSISTENT = 0.4  # real fields and levels had 0.55 or more, and their changes 0.29 or less
_PRIOR_PAIRS = 3  # of steps, that the fit's autocorrelations count as
_LARGEST = 0.9995  # autocorrelation; errors are then a fiftieth of the field's, and stay above 0
_PAIR_TOLERANCE = 1e-4  # of the fills from which the autocorrelations come
_PAIR_BUDGET = 1 / 4  # of a factorisation; the window takes several times their iterations
_SAMPLES = 24  # which make the sampled part of a std good to 15%
_WINDOW_VALUES = 2**24  # 128 MiB in each of a window's arrays
_LONGEST_WINDOW = 128  # steps; the noise's correlations are a dense matrix of this size
_SHORTEST_WINDOW = 16  # steps, however large the grid
_LONGEST_MARGIN = 16  # steps on each side: a gap leans on the nearest values of its cell


def _autocorrelation(earlier: Array, later: Array, prior: Any) -> Array:
    """The autocorrelations, (series,), of pairs (pairs, ..., series), shrunk to the `prior`.

    The pairs (a, b) give r = 2 sum a b / sum (a**2 + b**2). With n pairs, and m = `_PRIOR_PAIRS`,
    the result is tanh((n arctanh r + m arctanh prior) / (n + m)). On this scale, which is Fisher's,
    a rough prior cannot spoil an autocorrelation near 1.
    """
    summed = tuple(range(later.ndim - 1))
    squares = (later**2 + earlier**2).sum(summed)
    own = 2 * (later * earlier).sum(summed) / np.where(squares > 0, squares, 1)
    n_pairs = len(later) * (squares > 0)
    own, prior = (np.arctanh(np.clip(each, -_LARGEST, _LARGEST)) for each in (own, prior))
    return np.tanh((n_pairs * own + _PRIOR_PAIRS * prior) / (n_pairs + _PRIOR_PAIRS))


@dataclass(frozen=True, eq=False)
class AcrossTime:
    """What the fill needs of a model. It works on the valid cells, in units of their `std`."""

    covariance: Covariance
    centre: Array
    fitted: Persistence

    @property
    def window_length(self) -> int:
        p, rank = self.covariance.root.shape
        return int(np.clip(_WINDOW_VALUES // max(p, rank**2), _SHORTEST_WINDOW, _LONGEST_WINDOW))

    @property
    def margin(self) -> int:
        return min(self.window_length // 4, _LONGEST_MARGIN)

    @cached_property
    def _cells(self) -> Array:
        return np.flatnonzero(np.isfinite(self.covariance.diagonal))

    @cached_property
    def _std(self) -> Array:
        return np.sqrt(self.covariance.diagonal[self._cells])

    @cached_property
    def _basis(self) -> Array:
        return self.covariance.root[self._cells] / self._std[:, None]

    @cached_property
    def _whitener(self) -> Any:
        assert isinstance(self.covariance, Vecchia)
        own = self.covariance.whitener[:, self._cells][self._cells]
        return shareable(sparse.csr_array(own @ sparse.diags_array(self._std)))

    @cached_property
    def _precision(self) -> Any:
        return shareable(sparse.csr_array(self._whitener.T @ self._whitener))

    @cached_property
    def _iteration(self) -> GapIteration:
        assert isinstance(self.covariance, Vecchia)
        return GapIteration(self._whitener, self.covariance.depths[self._cells], self._basis)

    def _steps(self, seen: Array) -> StepPosteriors:
        return StepPosteriors(self._whitener, self._precision, self._basis, seen)

    def _split(self, values: Array, seen: Array) -> tuple[Array, Array]:
        """Each step's own E[s], and its whitened E[e], given the cells `seen`.

        `values` is (sets, steps, cells), and the results keep its first two axes.
        """
        basis = self._basis
        if isinstance(self.covariance, Vecchia):
            steps = self._steps(seen)
            found = [steps.split(each * seen) for each in values]
            whitened = [(self._whitener @ noise.T).T for _, noise in found]
            return np.stack([scores for scores, _ in found]), np.stack(whitened)
        precisions = weighted_inners(basis, seen.astype(float)) + np.eye(basis.shape[1])
        scores = np.linalg.solve(precisions, ((values * seen) @ basis)[..., None])[..., 0]
        return scores, (values - scores @ basis.T) * seen

    def _persistence(self, pairs: Array, shared: Array) -> Persistence:
        """The persistence of (2, pairs, cells) consecutive values, on the `shared` cells."""
        if not len(shared):
            return self.fitted
        scores, noise = self._split(pairs, shared)
        of_scores = _autocorrelation(scores[0], scores[1], self.fitted.of_scores)
        (of_noise,) = _autocorrelation(
            noise[0, ..., None], noise[1, ..., None], self.fitted.of_noise
        )
        return Persistence(of_scores, float(of_noise))

    def _posterior(self, values: Array, seen: Array) -> Posterior:
        shared = seen[1:] & seen[:-1]
        earlier = np.flatnonzero(shared.any(1))
        pairs = values[np.stack([earlier, earlier + 1])]
        shared = shared[earlier]
        if not isinstance(self.covariance, Vecchia):
            return DiagonalPosterior(self._basis, seen, self._persistence(pairs, shared))
        # Large gaps are not factorised, unless iterating is too slow even for single steps.
        if affordable_iterations((~seen).sum(1).mean(), seen.shape[1]):
            maps = np.where(shared, pairs, np.nan).reshape(-1, seen.shape[1])
            if (
                filled := self._iteration.completed(maps, _PAIR_TOLERANCE, _PAIR_BUDGET)
            ) is not None:
                persistence = self._persistence(filled.reshape(pairs.shape), np.ones_like(shared))
                steps = RoughStepPosteriors(self._whitener, self._iteration, self._basis, seen)
                return LocalPosterior(steps, persistence)
        persistence = self._persistence(pairs, shared)  # first, to let go of its factorisations
        return LocalPosterior(self._steps(seen), persistence)

    def _standardized(self, matrix: Array) -> tuple[Array, Array]:
        """The anomalies with zeros in their gaps, and where they were seen."""
        values = (matrix.take(self._cells, axis=1) - self.centre[self._cells]) / self._std
        seen = ~np.isnan(values)
        return np.where(seen, values, 0), seen

    def expect(self, matrix: Array) -> Array:
        """The gaps' means, for (steps, cells) values."""
        out = np.tile(self.centre, (len(matrix), 1))
        values, seen = self._standardized(matrix)
        if not seen.all():
            out[:, self._cells] += self._posterior(values, seen).mean(values) * self._std
        return out

    def gap_variance(self, matrix: Array) -> Array:
        """The gaps' variances. A part is the mean square of some seeded draws."""
        out = np.zeros(matrix.shape) * self.covariance.diagonal
        values, seen = self._standardized(matrix)
        if not seen.all():
            posterior = self._posterior(values, seen)
            rng = np.random.default_rng(0)
            sampled = sum(posterior.sampled_error(rng) ** 2 for _ in range(_SAMPLES)) / _SAMPLES
            out[:, self._cells] = (posterior.known_variance() + sampled) * self._std**2
        return out


def persists(estimate: Estimate) -> bool:
    """Whether the fitted anomalies, or their residuals, have a high lag-1 autocorrelation.

    The residuals count on their own too: the other cells of a step show its factors, but not those.
    That of the anomalies is s rho_factors + (1 - s) rho_noise, if the factors hold the share s.
    """
    of_factors = estimate.factor_autocorrelation
    if estimate.residual_correlations is None:  # the first file format lacks them
        return of_factors > _PERSISTENT
    weights = estimate.timeline.row_weights
    held = weights @ (estimate.unrotated_factors**2).sum(1) / weights.sum()
    share = held / estimate.total_variance
    of_noise = estimate.noise_autocorrelation
    return bool(max(share * of_factors + (1 - share) * of_noise, of_noise) > _PERSISTENT)


def across_time(estimate: Estimate) -> AcrossTime:
    """A score's fitted autocorrelation is the factors', as far as its map lies among the modes."""
    of_factors = estimate.factor_autocorrelation
    of_noise = estimate.noise_autocorrelation
    maps = estimate.covariance.root * estimate.scale[:, None]
    among_modes = ((np.linalg.qr(estimate.loadings)[0].T @ maps) ** 2).sum(0)
    share = among_modes / np.maximum((maps**2).sum(0), np.finfo(float).tiny)
    of_scores = share * of_factors + (1 - share) * of_noise
    fitted = Persistence(
        of_scores.clip(-_LARGEST, _LARGEST), np.clip(of_noise, -_LARGEST, _LARGEST)
    )
    return AcrossTime(estimate.covariance, estimate.mean, fitted)
