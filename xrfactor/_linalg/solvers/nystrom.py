"""The search among combinations of rows, for data that is read by columns.

It analyses the data within a subspace of maps, which is to analyse a Nyström approximation of G.
The answer within the subspace is exact once it holds each mode's L a and its S(k).T a. All of
these are combinations of rows, so one product with G = Y @ Y.T adds them, and a strip of whole
columns gives its share of that product in one read.
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import lengths, orthonormal
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.pilot import Pilot
from xrfactor._linalg.solvers.protocol import TOLERANCE
from xrfactor._linalg.solvers.subspace import BASIS_BYTES, Subspace, ritz_pairs

_SAFETY = 2  # on the estimate of a residual
_MOST_GAIN = 4  # times the root of the two eigenvalues; a larger one is measuring rounding
_WITHIN = 1e-3  # of the tolerance: how well the problem within the subspace is solved
_ROUGH = 0.1  # the same for the modes behind those that are being refined
_JITTER = 0.01  # keeps a start from being orthogonal to a mode that its pilot missed
_SHORT = 1e-3  # of the longest map
_TINY = np.finfo(float).tiny


def nystrom_size(n_rows: int, block: int) -> int:
    """How many weights are kept before a restart."""
    useful = np.clip(400, 8 * block, 16 * block)
    return int(np.clip(BASIS_BYTES // (16 * n_rows), 3 * block, useful))


def _padded(coordinates: Array, size: int) -> Array:
    return np.pad(coordinates, ((0, size - len(coordinates)), (0, 0)))


class NystromSearch:
    """Holds nothing as large as a map. A mode's coordinates are its weights above its series."""

    def __init__(
        self,
        panel: Panel,
        pairs: Pairs,
        width: int,
        deflation: Array | None,
        seed: int,
        pilot: Pilot | None,
    ) -> None:
        self._panel, self._pairs, self._width = panel, pairs, width
        n_rows = panel.source.n_rows
        deflation = np.empty((2 * n_rows, 0)) if deflation is None else deflation
        self._block_size = width * (len(pairs.lagged) + 1)
        self._capacity = nystrom_size(n_rows, self._block_size)
        self._space = Subspace(panel, (deflation[:n_rows], deflation[n_rows:]), self._capacity)
        self._coordinates = np.empty((0, 0))  # of the modes, on the subspace's weights
        self._history: list[Array] = []  # those of recent modes and of their S(k).T a
        self._gain, self._shares = np.full(width, np.inf), np.ones(width)
        block = np.random.default_rng(seed).standard_normal((n_rows, self._block_size))
        if pilot is not None:
            guess = pilot.deflated(deflation[n_rows:]).weights(pairs, width)
            block *= _JITTER / lengths(block)
            block[:, : guess.shape[1]] += guess / np.maximum(lengths(guess), _TINY)
        self._space.extend(orthonormal(self._panel.centre(block)))
        self._solve(np.zeros(0, int))

    def rounding(self, variances: Array) -> Array:
        return variances.max() / variances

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
        # Within the block first, so that one projection on the long basis is enough.
        block = orthonormal(self._panel.centre(lacked))
        self._space.extend(orthonormal(block, self._space.weights))
        self._solve(np.flatnonzero(pending))

    def modes(self, count: int) -> Array:
        weights = self._space.deflated(self._space.weights @ self._coordinates[:, :count])
        return np.vstack([weights, self.series[:, :count]])

    def _solve(self, refined: Array) -> None:
        space, data = self._space, self._space.projection()
        start = data.lengths[:, None] * (data.axes.T @ _padded(self._coordinates, space.size))
        if not start.size:
            start = np.eye(space.size)[:, ::-1][:, : self._width]  # the longest maps
        tolerances = np.full(start.shape[1], _WITHIN * TOLERANCE[self._panel.dtype.name])
        tolerances[refined[-1] + 1 if len(refined) else len(tolerances) :] = _ROUGH
        ritz = ritz_pairs(data, self._pairs, np.linalg.qr(start)[0], tolerances)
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
