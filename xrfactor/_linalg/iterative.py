"""The matrix-free solver: eigenanalysis of the data within a subspace of maps that grows.

The answer within the subspace is exact once it holds each mode's L a and its S(k).T a. All of
these are combinations of rows, so one product with G = Y @ Y.T adds them, and a strip of whole
columns gives its share of that product in one read.
"""

from dataclasses import dataclass, replace

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.pilot import Pilot
from xrfactor._linalg.ritz import ritz_pairs
from xrfactor._linalg.solver import Expansion, Rule, Spectrum, count_above_round_off
from xrfactor._linalg.subspace import Subspace, lengths, orthonormal
from xrfactor._passes.pairs import Pairs

TOLERANCE = {"float32": 1e-5, "float64": 1e-10}
MOST_ITERATIONS = 200
EXTRA_VECTORS = 2
_BASIS_BYTES = 2**28
_SMALLEST_GAP = 0.01
_SAFETY = 2  # on the estimate of a residual
_MOST_GAIN = 4  # times the root of the two eigenvalues; a larger one is measuring rounding
_JITTER = 0.01  # keeps a start from being orthogonal to a mode that its pilot missed
_SHORT = 1e-3  # of the longest map
_TINY = np.finfo(float).tiny


class OverBudget(Exception):
    """The iterations have cost as much as a direct solver would."""


def basis_size(n_rows: int, block: int) -> int:
    """How many weights are kept before a restart."""
    useful = np.clip(400, 8 * block, 16 * block)
    return int(np.clip(_BASIS_BYTES // (16 * n_rows), 3 * block, useful))


def _padded(coordinates: Array, size: int) -> Array:
    return np.pad(coordinates, ((0, size - len(coordinates)), (0, 0)))


class _Search:
    """One eigenanalysis under way. After each step it holds the best modes so far."""

    def __init__(self, panel: Panel, pairs: Pairs, width: int, without: Array, seed: int) -> None:
        self._panel, self._pairs, self._width = panel, pairs, width
        self._rng, n_rows = np.random.default_rng(seed), panel.source.n_rows
        self._block_size = width * (len(pairs.lagged) + 1)
        self._capacity = basis_size(n_rows, self._block_size)
        self._space = Subspace(panel, (without[:n_rows], without[n_rows:]), self._capacity)
        self._coordinates = np.empty((0, 0))  # of the modes, on the subspace's weights
        self._history: list[Array] = []  # those of recent modes and of their S(k).T a
        self._gain, self._shares = np.full(width, np.inf), np.ones(width)

    def start(self, guess: Array | None) -> None:
        block = self._rng.standard_normal((self._panel.source.n_rows, self._block_size))
        if guess is not None:
            block *= _JITTER / lengths(block)
            block[:, : guess.shape[1]] += guess / np.maximum(lengths(guess), _TINY)
        self._space.extend(orthonormal(self._panel.centre(block)))
        self._solve(np.zeros(0, int))

    def refresh(self) -> None:
        """Multiply anew what the modes need, with strong and weak maps in separate columns."""
        axes = np.linalg.qr(self._history[0])[0]
        self._coordinates = self._space.remeasure(axes).T @ self._coordinates
        self._history = []
        self._solve(np.zeros(0, int))

    def refine(self, pending: Array) -> None:
        """Add what the `pending` modes lack, in one product with G."""
        self._make_room()
        lacked = self._lacked[:, :, pending].reshape(len(self._lacked), -1)
        self._space.extend(orthonormal(self._panel.centre(lacked), self._space.weights))
        self._solve(np.flatnonzero(pending))

    def modes(self, count: int) -> Array:
        weights = self._space.deflated(self._space.weights @ self._coordinates[:, :count])
        return np.vstack([weights, self.series[:, :count]])

    def _solve(self, refined: Array) -> None:
        space, data = self._space, self._space.projection()
        start = data.lengths[:, None] * (data.axes.T @ _padded(self._coordinates, space.size))
        if not start.size:
            start = np.eye(space.size)[:, ::-1][:, : self._width]  # the longest maps
        ritz = ritz_pairs(data, self._pairs, np.linalg.qr(start)[0])
        self.values, self.series = ritz.values, data.times(ritz.vectors)

        wanted = self._panel.centre(ritz.weights.reshape(len(self.series), -1))
        held = space.weights.T @ wanted
        lacked = wanted - space.weights @ held
        shares = lengths(lacked) / np.maximum(lengths(wanted), _TINY)
        # On a short map, dividing by its length would blow up rounding. There, a = L a / value.
        short = data.lengths < _SHORT * data.lengths[-1]
        on_axes = ritz.vectors / data.lengths[:, None]
        scale = np.maximum(self.values, 1e-16 * self.values[0] + _TINY)
        on_axes[short] = data.axes[:, short].T @ held[:, : len(scale)] / scale
        held[:, : len(scale)] = self._coordinates = data.axes @ on_axes
        self._lacked, self._history = lacked.reshape(ritz.weights.shape), [held, *self._history]
        # The true residual would take another pass. It is in proportion to the share of its
        # weights that a mode lacks, and the last pass has shown in what proportion.
        if len(refined):
            self._gain[refined] = ritz.start_errors[refined] / self._shares[refined]
        self._shares = np.maximum(shares.reshape(-1, len(self.values)).max(0), 1e-17)
        gain = np.minimum(self._gain[: len(scale)], _MOST_GAIN * np.sqrt(scale) * np.sqrt(scale[0]))
        self.errors = ritz.errors + _SAFETY * gain * self._shares

    def _make_room(self) -> None:
        """A thick restart, if another block would not fit."""
        space = self._space
        del self._history[self._capacity // self._block_size // 2 + 1 :]
        if space.size + self._block_size > self._capacity:
            recent = [_padded(each, space.size) for each in self._history]
            axes = np.linalg.qr(np.hstack(recent))[0]
            space.shrink(axes)
            self._coordinates = axes.T @ self._coordinates
            self._history = [axes.T @ each for each in recent]


def _is_settled(rule: Rule, values: Array, errors: Array, count: int) -> bool:
    """Whether the rule's choice holds wherever the eigenvalues lie within their error bars."""
    position = np.arange(len(values))
    raised = (position >= 0, position >= count, position < count, position % 2, ~position % 2)
    return all(rule.choose((values + errors * each)[: rule.needs]) == count for each in raised)


@dataclass(frozen=True, eq=False)
class IterativeSolver:
    """Works by repeated passes. A mode's coordinates are its row weights above its series."""

    panel: Panel
    seed: int
    budget: float = np.inf
    pilot: Pilot | None = None

    def eigen(self, pairs: Pairs, rule: Rule, without: Array | None = None) -> Spectrum:
        panel, tolerance = self.panel, TOLERANCE[self.panel.dtype.name]
        none = np.empty((2 * panel.source.n_rows, 0))
        if rule.needs == 0:
            return Spectrum(np.empty(0), none)
        width = min(rule.needs + EXTRA_VECTORS, int(panel.active.sum()))
        without, refreshed = none if without is None else without, False
        search = _Search(panel, pairs, width, without, self.seed)
        pilot = self.pilot and self.pilot.without(self.series(without))
        search.start(pilot.weights(pairs, width) if pilot else None)
        pending = np.ones(len(search.values), bool)
        for iteration in range(2, MOST_ITERATIONS + 1):
            search.refine(pending)
            values = search.values
            variances = pairs.same.weight @ search.series[pairs.same.later] ** 2
            real = values[: count_above_round_off(values, variances, panel.round_off)]
            count, errors = rule.choose(real[: rule.needs]), search.errors[: len(real)]
            relative = np.maximum(errors - 8 * np.finfo(float).eps * values[0], 0) / real
            # An eigenvector's error is its residual over the gap to the part not yet resolved.
            converged = relative <= tolerance * np.clip(1 - values[-1] / real, _SMALLEST_GAP, 1)
            settled = _is_settled(rule, real, errors * ~converged, count)
            if settled and converged[:count].all():
                # The first products round at the strongest mode's size, which swamps weak ones.
                rounding = np.finfo(panel.dtype).eps * variances.max()
                if refreshed or (rounding <= tolerance * variances[:count]).all():
                    break
                search.refresh()
                pending[:], refreshed = True, True
                continue
            if iteration >= self.budget:
                raise OverBudget
            pending[: len(real)], pending[len(real) :] = ~converged, True
            if settled:
                pending[count + EXTRA_VECTORS :] = False
        else:
            warn(
                f"The iterative solver did not converge in {iteration} iterations: the relative "
                f"residual is {relative[: count + 1].max(initial=0):.1e}, not {tolerance:.0e}, so "
                'the result is approximate. Ask for fewer factors, or use solver="gram" or '
                '"covariance".'
            )
        n_reported = max(count, int(np.logical_and.accumulate(converged).sum()))
        residual = float(relative[:count].max(initial=0))
        return Spectrum(real[:n_reported], search.modes(count), residual)

    def series(self, vectors: Array) -> Array:
        return self.panel.centre(vectors[self.panel.source.n_rows :])

    def loadings(self, vectors: Array) -> Array:
        return self.panel.transposed_times(vectors[: self.panel.source.n_rows])

    def expand(self, vectors: Array) -> Expansion:
        factors = self.series(vectors)
        products, loadings = self.panel.products(factors, vectors[: len(factors)])
        return Expansion(loadings, factors, products)

    def rescaled(self, scale: Array) -> "IterativeSolver":
        return replace(self, panel=replace(self.panel, scale=scale))
