"""A look at a few hundred cells, which shows how the spectrum decays and where to start."""

from dataclasses import dataclass

import numpy as np

from xrfactor._common import Array
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.moments import Scaling, cell_moments, root_row_weights
from xrfactor._linalg.pairs import Pairs
from xrfactor._linalg.solvers.gram import dense_spectrum
from xrfactor._linalg.solvers.protocol import Rule, Spectrum
from xrfactor._linalg.solvers.subspace import Projection, row_weights
from xrfactor._passes.adjusted import Adjusted

_CELLS = 400
_FEWEST_CELLS = 4 * _CELLS  # in the data; on fewer, a pass costs no more than the pilot
_MOST_ROWS = 2**15
_COMPONENTS = 96


@dataclass(frozen=True, eq=False)
class Pilot:
    """The leading principal components of a sample of the cells."""

    series: Array

    @property
    def size(self) -> int:
        return self.series.shape[1]

    def spectrum(self, pairs: Pairs, count: int) -> Spectrum:
        return dense_spectrum(self.series, pairs, Rule.fixed(count))

    def deflated(self, factors: Array) -> "Pilot":
        return Pilot(project_out(self.series, np.linalg.qr(factors)[0]))

    def weights(self, pairs: Pairs, count: int) -> Array:
        """The `row_weights` of up to `count` leading modes, side by side."""
        data = Projection(self.series, np.eye(self.size), np.ones(self.size))
        return row_weights(data, pairs, self.spectrum(pairs, count).vectors).reshape(
            len(self.series), -1
        )


def run_pilot(data: Adjusted, scaling: Scaling) -> Pilot | None:
    """None where it would not pay, as when the sample would take a pass over the files."""
    if not data.source.is_held or data.n_cells < _FEWEST_CELLS or data.n_rows > _MOST_ROWS:
        return None
    thinned, cells = data.thinned(_CELLS)
    values = thinned.load()[data.source.stored_order]
    try:
        moments = cell_moments(Adjusted.of_matrix(values, data.weights))
    except ValueError:
        return None  # the first pass will judge the values, by all the cells
    scale = moments.scale(Scaling(scaling.multiplier[cells], scaling.standardize))
    values -= moments.mean
    values *= scale * root_row_weights(data, moments)[:, None]
    np.copyto(values, 0, where=np.isnan(values))
    if not (largest := np.abs(values).max()):
        return None
    values /= largest
    return Pilot(values @ np.linalg.eigh(values.T @ values)[1][:, -_COMPONENTS:])
