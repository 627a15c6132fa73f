"""The search among combinations of rows, for data that is read by columns.

It analyses the data within a subspace of maps Y.T W. That is to analyse the Nyström approximation
G W inv(W.T G W) W.T G of G = Y Y.T. The answer is exact once the subspace holds each mode's L a and
its S(k).T a. All of these are combinations of rows, so one product with G adds them, and a strip of
whole columns gives its share of that product in one read.

With the search among maps in its place, fits take 1.25 to 2.5 times as long, and 22 passes for 8.
"""

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import lengths, orthonormal
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solvers.pilot import Pilot
from xrfactor._linalg.solvers.protocol import TOLERANCE
from xrfactor._linalg.solvers.subspace import (
    BASIS_BYTES,
    Projection,
    Ritz,
    RowCoordinates,
    Subspace,
    ritz_pairs,
)

_SAFETY = 2  # on the estimate of a residual
_MOST_GAIN = 4  # times the root of the two eigenvalues; a larger one is measuring rounding
_WITHIN = 1e-3  # of the tolerance: how well the problem within the subspace is solved
_ROUGH = 0.1  # the tolerance for the modes behind those that are being refined
_JITTER = 0.01  # keeps a start from being orthogonal to a mode that its pilot missed
_SHORT = 1e-3  # of the longest map: dividing by such a length would blow up rounding
_ROUND_OFF = 1e-16  # of the largest eigenvalue
_LEAST_SHARE = 1e-17  # below float64's rounding; it only keeps a ratio finite
_TINY = np.finfo(float).tiny
_NONE = np.zeros(0, int)


def nystrom_size(n_rows: int, block: int) -> int:
    """How many weights are kept before a restart: 3 to 16 blocks, and about 400 if memory allows.

    Beyond that, the algebra between passes costs more than the passes that it saves.
    """
    useful = np.clip(400, 8 * block, 16 * block)
    affordable = BASIS_BYTES // (16 * n_rows)  # W and G W, in float64
    return int(np.clip(affordable, 3 * block, useful))


def _padded(coordinates: Array, size: int) -> Array:
    return np.pad(coordinates, ((0, size - len(coordinates)), (0, 0)))


class NystromSearch:
    """A `Search` in which a mode's coordinates are its stacked `RowCoordinates`."""

    def __init__(
        self,
        panel: Panel,
        pairs: Pairs,
        width: int,
        deflation: Array | None,
        seed: int,
        pilot: Pilot | None,
    ) -> None:
        n_rows = panel.source.n_rows
        known = RowCoordinates.of(np.empty((2 * n_rows, 0)) if deflation is None else deflation)
        self._panel = panel
        self._pairs = pairs
        self._width = width
        self._block_size = width * (len(pairs.lagged) + 1)
        self._capacity = nystrom_size(n_rows, self._block_size)
        self._space = Subspace(panel, known, self._capacity)
        self._coordinates = np.empty((0, 0))  # of the modes, on the subspace's weights
        self._recent: list[Array] = []  # those of recent modes and of their S(k).T a
        self._gain = np.full(width, np.inf)  # a mode's residual over its lacking share
        self._lacking_shares = np.ones(width)
        block = np.random.default_rng(seed).standard_normal((n_rows, self._block_size))
        if pilot is not None:
            guess = pilot.deflated(known.series).weights(pairs, width)
            block *= _JITTER / lengths(block)
            block[:, : guess.shape[1]] += guess / np.maximum(lengths(guess), _TINY)
        self._space.extend(orthonormal(self._panel.centre(block)))
        self._solve(refined=_NONE)

    def rounding(self, variances: Array) -> Array:
        return variances.max() / variances

    def refresh(self) -> None:
        """Multiply anew what the modes need, with strong and weak maps in separate columns."""
        kept = np.linalg.qr(self._recent[0])[0]
        self._coordinates = self._space.remeasure(kept).T @ self._coordinates
        self._recent = []
        self._solve(refined=_NONE)

    def refine(self, pending: Array) -> None:
        """Add what the `pending` modes lack, in one product with G."""
        self._make_room()
        lacking = self._lacking[:, :, pending].reshape(len(self._lacking), -1)
        # Within the block first, so that one projection on the long basis is enough.
        block = orthonormal(self._panel.centre(lacking))
        self._space.extend(orthonormal(block, self._space.weights))
        self._solve(refined=np.flatnonzero(pending))

    def modes(self, count: int) -> Array:
        weights = self._space.deflated(self._space.weights @ self._coordinates[:, :count])
        return RowCoordinates(weights, self.series[:, :count]).stacked()

    def _ritz_pairs(self, data: Projection, refined: Array) -> Ritz:
        """The subspace's eigenpairs, started from the modes so far or from its longest maps."""
        size = self._space.size
        start = data.lengths[:, None] * (data.eigenvectors.T @ _padded(self._coordinates, size))
        if not start.size:
            start = np.eye(size)[:, ::-1][:, : self._width]
        tolerances = np.full(start.shape[1], _WITHIN * TOLERANCE[self._panel.dtype.name])
        if len(refined):
            tolerances[refined[-1] + 1 :] = _ROUGH
        return ritz_pairs(data, self._pairs, np.linalg.qr(start)[0], tolerances)

    def _solve(self, refined: Array) -> None:
        """Find the modes, and split the weights of their L a and S(k).T a into held and lacking."""
        data = self._space.projection()
        ritz = self._ritz_pairs(data, refined)
        n_modes = len(ritz.values)
        self.values = ritz.values
        self.series = data.times(ritz.vectors)
        wanted = self._panel.centre(ritz.weights.reshape(len(self.series), -1))
        held = self._space.weights.T @ wanted
        lacking = wanted - self._space.weights @ held
        self._lacking = lacking.reshape(ritz.weights.shape)

        # On short maps, a mode's coordinates come from a = L a / value.
        values = np.maximum(self.values, _ROUND_OFF * self.values[0] + _TINY)
        short = data.lengths < _SHORT * data.lengths[-1]
        on_maps = ritz.vectors / data.lengths[:, None]
        on_maps[short] = data.eigenvectors[:, short].T @ held[:, :n_modes] / values
        self._coordinates = data.eigenvectors @ on_maps
        held[:, :n_modes] = self._coordinates
        self._recent = [held, *self._recent]

        # The true residual would take another pass. It is in proportion to the share of its
        # weights that a mode lacks, and the last pass has shown in what proportion.
        self._gain[refined] = ritz.start_errors[refined] / self._lacking_shares[refined]
        shares = lengths(lacking) / np.maximum(lengths(wanted), _TINY)
        self._lacking_shares = np.maximum(shares.reshape(-1, n_modes).max(0), _LEAST_SHARE)
        gain = np.minimum(self._gain[:n_modes], _MOST_GAIN * np.sqrt(values) * np.sqrt(values[0]))
        self.errors = ritz.errors + _SAFETY * gain * self._lacking_shares

    def _make_room(self) -> None:
        """A thick restart on the recent modes, if another block would not fit."""
        space = self._space
        del self._recent[self._capacity // self._block_size // 2 + 1 :]
        if space.size + self._block_size > self._capacity:
            recent = [_padded(each, space.size) for each in self._recent]
            kept = np.linalg.qr(np.hstack(recent))[0]
            space.shrink(kept)
            self._coordinates = kept.T @ self._coordinates
            self._recent = [kept.T @ each for each in recent]
