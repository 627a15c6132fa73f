"""Where the gap analysis starts, and whether the cells were seen together enough for it.

Its rounds barely move a wrong value that a factor of its own can explain. Zeros in the winter of a
sensor that works in summer are such values, and would stay for hundreds of rounds. So the start
grows from what is surest: a few factors of the longest records, then all their factors, and then
shorter and shorter records, each filled by its regression on the factors so far.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._common import Array

_SUREST_CELLS = 0.1  # of all: the longest records, against which the others are measured
_FEWEST_SUREST = 3  # cells, so that there is something to share
_LACKING = (0.1, 0.4)  # of those records' length, at most, in each stage's cells
_FIRST_FACTORS = 3  # too few for one of them to be spent on a single cell
_MOST_UNLINKED = 0.1  # of the gaps


class Stage(NamedTuple):
    """A smaller analysis, whose fills the next one starts from."""

    cells: Array  # a mask
    n_factors: int


def stages(gap_shares: Array, n_factors: int) -> list[Stage]:
    """The analyses that come before that of all the cells with all the factors."""
    p = len(gap_shares)
    surest = np.sort(gap_shares)[min(max(int(_SUREST_CELLS * p), _FEWEST_SUREST), p) - 1]
    masks = [gap_shares <= surest + lacking * (1 - surest) for lacking in _LACKING]
    by_size = {int(mask.sum()): mask for mask in masks}
    found = [Stage(mask, min(n_factors, size)) for size, mask in by_size.items() if size < p]
    if gap_shares[masks[0]].any() and min(n_factors, masks[0].sum()) > _FIRST_FACTORS:
        found.insert(0, Stage(masks[0], _FIRST_FACTORS))
    return found


def are_cells_linked(gaps: Array) -> bool:
    """Whether nearly every gap's cell was at some time seen together with a cell of that step.

    Otherwise, as between a satellite's swaths, nothing shows how the two move together. An analysis
    would lend one factor to both for thrift, and be sure of fills that are worse than the mean.
    """
    seen = (~gaps).astype(np.float32)
    is_unlinked = np.linalg.multi_dot([seen, seen.T, seen]) == 0
    return bool(np.count_nonzero(is_unlinked) <= _MOST_UNLINKED * np.count_nonzero(gaps))
