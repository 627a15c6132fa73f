"""A look at a few hundred cells, which shows how the spectrum decays and where to start.

For a sample s of the cells, Y[:, s] Y[:, s].T is nearly a multiple of G = Y Y.T. So the sample's
modes have nearly the series, and the ratios of eigenvalues, of the whole data's.
"""

from dataclasses import dataclass

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.moments import Scaling, cell_moments, root_row_weights
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.solvers.gram import dense_spectrum
from xrfactor._linalg.solvers.protocol import Rule, Spectrum
from xrfactor._linalg.solvers.subspace import Projection, row_weights
from xrfactor._passes.adjusted import Adjusted

_CELLS = 400  # their covariance costs far less to decompose than a pass
_FEWEST_CELLS = 4 * _CELLS  # in the data; on fewer, a pass costs no more than the pilot
_MOST_ROWS = 2**15  # the sample then takes 100 MiB
_COMPONENTS = 96  # a few times the modes that a default fit searches for


@dataclass(frozen=True, eq=False)
class Pilot:
    """The leading principal components of a sample of the cells."""

    series: Array  # (rows, components)

    @property
    def size(self) -> int:
        return self.series.shape[1]

    def spectrum(self, pairs: Pairs, count: int) -> Spectrum:
        return dense_spectrum(self.series, pairs, Rule.fixed(count))

    def deflated(self, factors: Array) -> "Pilot":
        """The pilot less its regression on these (rows, modes) factors."""
        return Pilot(project_out(self.series, np.linalg.qr(factors)[0]))

    def weights(self, pairs: Pairs, count: int) -> Array:
        """The `row_weights` of up to `count` leading modes, side by side."""
        data = Projection(self.series, np.eye(self.size), np.ones(self.size))
        weights = row_weights(data, pairs, self.spectrum(pairs, count).vectors)
        return weights.reshape(len(self.series), -1)


def run_pilot(data: Adjusted, scaling: Scaling) -> Pilot | None:
    """The pilot; None where it would not pay, as when it would take a pass over the files."""
    if not data.source.is_held or data.n_cells < _FEWEST_CELLS or data.n_rows > _MOST_ROWS:
        return None
    thinned, cells = data.thinned(_CELLS)
    y = thinned.load()[data.source.stored_order]
    try:
        moments = cell_moments(Adjusted.of_matrix(y, data.weights))
    except FitError:
        return None  # the first pass will judge the values, by all the cells
    scale = moments.scale(scaling.of(cells))
    y -= moments.mean
    y *= scale * root_row_weights(data, moments)[:, None]
    np.copyto(y, 0, where=np.isnan(y))
    if not (largest := np.abs(y).max()):
        return None
    y /= largest
    return Pilot(y @ np.linalg.eigh(y.T @ y)[1][:, -_COMPONENTS:])
