"""The data that a model was fitted to. The model holds no copy, so the caller can change it."""

import zlib

import numpy as np

from xrfactor._passes.source import Source

CHANGED = "The fitted data has been changed in place since the fit, and the model holds no copy."
_CHECKED_VALUES = 2**18  # about a millisecond


def fingerprint(source: Source) -> int | None:
    """A checksum of data in memory: of all of it if it is small, and otherwise of a sample.

    The sample has every step of some cells and every cell of the last step. So it shows any change
    to a whole step or a whole cell, but may miss one to a few values.
    """
    if source.is_lazy:
        return None
    n_steps = source.row_of.shape[-1]
    some_cells, _ = source.thinned(max(_CHECKED_VALUES // source.n_rows, 1))
    checksum = 0
    for array in (*some_cells.arrays, *source.steps(n_steps - 1, n_steps).arrays):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum
