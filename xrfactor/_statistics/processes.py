"""Random factors and noise for simulations: y[t] = mean + x[t] @ patterns + e[t]."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from xrfactor._common import Array
from xrfactor._linalg.dense import symmetric_root


@dataclass(frozen=True, eq=False)
class Varma:
    """x[t] = ar @ x[t-1] + now @ e[t] + before @ e[t-1], with independent N(0, 1) in e."""

    ar: Array
    now: Array
    before: Array

    def _state_space(self) -> tuple[Array, Array, Array]:
        """The transition and shock matrices of (x, e), and its stationary covariance.

        With those as T and R, the covariance solves C = T C T.T + R R.T.
        """
        r = len(self.ar)
        transition = np.block([[self.ar, self.before], [np.zeros((r, 2 * r))]])
        shock = np.vstack([self.now, np.eye(r)])
        if not r:
            return transition, shock, transition
        return transition, shock, scipy.linalg.solve_discrete_lyapunov(transition, shock @ shock.T)

    @property
    def covariance(self) -> Array:
        return self._state_space()[2][: len(self.ar), : len(self.ar)]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw `n` steps. They start in the stationary distribution, so need no burning in."""
        transition, shock, stationary = self._state_space()
        state = symmetric_root(stationary) @ rng.standard_normal(len(stationary))
        states = rng.standard_normal((n, len(self.ar))) @ shock.T
        for t in range(n):
            states[t] += transition @ state
            state = states[t]
        return states[:, : len(self.ar)]


def noisy_block(
    factors: Array,
    patterns: Array,
    std: Array,
    mean: float,
    df: float | None,
    dtype: Any,
    seed: Any,
) -> Array:
    """mean + factors @ patterns, plus normal or Student's t noise of this std."""
    rng = np.random.default_rng(seed)
    shape = (len(factors), *std.shape)
    if df is None:
        values = rng.standard_normal(shape, dtype)
    else:
        values = (rng.standard_t(df, shape) * math.sqrt(1 - 2 / df)).astype(dtype, copy=False)
    values *= std.astype(dtype)
    values += np.tensordot(factors.astype(dtype), patterns.astype(dtype), 1)
    values += mean
    return values
