"""The baseline's error in a forecast. `coefficient_errors.py` has its parts and symbols.

A wrong baseline also makes the last anomaly wrong, in the other direction. So where the dynamics
carry the share c[h] of that anomaly to the lead h, the forecast errs by

    (g[n + h] - c[h] g[n]) @ delta.

For a factor c[h] = rho**h. For a cell's own part it is phi**h under field dynamics, and otherwise
0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrfactor._common import Array
from xrfactor._covariance.residual_noise import ResidualNoise
from xrfactor._linalg.dense import root_of, scaled_inverse, unpacked
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._statistics.coefficient_errors import CoefficientErrors
from xrfactor._statistics.forecast.arx import largest_root, without_bias
from xrfactor._statistics.forecast.origin import Run
from xrfactor._statistics.projection import factor_covariance


@dataclass(frozen=True, eq=False)
class BaselineError:
    """Independent of a `Predictive`'s errors. Arrays are (members, steps, cells)."""

    errors: CoefficientErrors
    ahead: Array  # g[n + h], (members or 1, steps, error terms)
    last: Array  # g[n], (members or 1, 1, error terms)
    runs: list[Run]  # of each member
    persistence: Array | None  # phi, under field dynamics
    cumulative: bool

    def _summed(self, by_lead: Array) -> Array:
        return np.cumsum(by_lead, axis=1) if self.cumulative else by_lead

    @property
    def _leads(self) -> Array:
        return np.arange(1, self.ahead.shape[1] + 1)[None, :, None]

    def _sampling(self, rho: float) -> Array:
        """R(rho), without what is counted elsewhere or belongs to a plain mean."""
        sampling = self.errors.sampling(rho)
        if self.persistence is not None or self.errors.estimate.regression is None:
            sampling[0] = sampling[:, 0] = 0
        return sampling

    def _unbiased(self, rho: Array) -> Array:
        """A lag-1 autocorrelation of the anomalies, less its bias, and within the largest root."""
        estimate = self.errors.estimate
        degree = estimate.regression.degree if estimate.regression else 0
        n = effective_sample_size(estimate.timeline.row_weights)
        limit = largest_root(estimate.timeline)
        return np.clip(without_bias(rho, n, degree), -limit, limit)

    def _factor_errors(self) -> Iterator[tuple[Array, Array]]:
        """Each whitened factor's pattern, and a root of its errors at the leads.

        With cov(x) = C = S S.T, the whitened factors are x inv(C) S, and their patterns P S. The
        root is (g[n + h] - rho**h g[n]) times a root of R(rho): (members or 1, steps, error terms).
        """
        estimate = self.errors.estimate
        timeline = estimate.timeline
        factors = estimate.unrotated_factors
        covariance = factor_covariance(factors, timeline)
        root = root_of(covariance)
        patterns = estimate.unrotated_patterns @ root
        white = factors @ scaled_inverse(covariance) @ root * timeline.root_weights[:, None]
        lag = timeline.lag(1)
        autocorrelations = self._unbiased(lag.autocovariances(white))
        for pattern, rho in zip(patterns.T, autocorrelations, strict=True):
            net = self._summed(self.ahead - rho**self._leads * self.last)
            yield pattern, net @ root_of(self._sampling(rho))

    @cached_property
    def _noise_errors(self) -> Array:
        rho = self.errors.estimate.noise_autocorrelation
        return self._sampling(float(self._unbiased(np.asarray(rho))))

    @cached_property
    def _carried(self) -> Array:
        """c[h] of each cell. It counts from the cell's last value."""
        if self.persistence is None:
            return np.zeros((1, 1, 1))
        kept = [
            (np.abs(self.persistence) ** run.ages[:, None] * np.isfinite(run.maps)).max(0)
            for run in self.runs
        ]
        return self._summed(np.array(kept)[:, None] * self.persistence**self._leads)

    def _own_covariance(self, left: Array, right: Array) -> Array:
        """cov(left @ delta, right @ delta), from each cell's noise and gaps."""
        estimate = self.errors.estimate
        of_noise = ((left @ self._noise_errors) * right).sum(
            -1, keepdims=True
        ) * estimate.left_variance
        if estimate.record_errors is None:
            return of_noise
        of_gaps = self.errors.record_terms(left, right) @ estimate.record_errors.covariances.T
        return of_noise + of_gaps

    def variances(self) -> Array:
        ahead = self._summed(self.ahead)
        total = self._own_covariance(ahead, ahead)
        total = total - 2 * self._carried * self._own_covariance(ahead, self.last)
        total = total + self._carried**2 * self._own_covariance(self.last, self.last)
        for pattern, root in self._factor_errors():
            total = total + (root**2).sum(-1, keepdims=True) * pattern**2
        return np.maximum(total, 0)

    def _net(self, slopes: Array) -> Array:
        """The errors that come from these errors of the cells' slopes, (terms, cells)."""
        own = slice(len(slopes))
        ahead = self._summed(self.ahead)[..., own] @ slopes
        return ahead - self._carried * (self.last[..., own] @ slopes)

    def _noise_roots(self) -> Iterator[Array]:
        """The columns, (terms, cells), of a root of the covariance of the noise's part of delta."""
        std = np.sqrt(self.errors.estimate.left_variance)
        return (np.outer(column, std) for column in root_of(self._noise_errors).T if column.any())

    def _record_roots(self) -> Iterator[Array]:
        """The same for the gaps' part."""
        if (record := self.errors.estimate.record_errors) is not None:
            variances, eigenvectors = np.linalg.eigh(
                unpacked(record.covariances, self.errors.n_known)
            )
            yield from (eigenvectors * np.sqrt(np.maximum(variances, 0))[:, None]).T

    def add_to(self, paths: Array, noise: ResidualNoise, rng: np.random.Generator) -> None:
        """Give each of the (count, members, steps, cells) paths one draw of delta."""
        count = len(paths)

        def add(slopes: Array, draws: Array) -> None:
            net = self._net(slopes)
            for path, of_cells in zip(paths, draws, strict=True):
                path += net * of_cells

        for pattern, root in self._factor_errors():
            draws = rng.standard_normal((count, root.shape[-1]))
            paths += np.einsum("ijk,lk->lij", root, draws)[..., None] * pattern
        for slopes in self._noise_roots():
            add(slopes, noise.draw(rng, count).T)
        for slopes in self._record_roots():
            add(slopes, rng.standard_normal((count, slopes.shape[1])))
