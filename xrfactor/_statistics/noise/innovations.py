"""The variances of local noise's independent parts u, from the regressions' held-out errors."""

from collections.abc import Callable

import numpy as np

from xrfactor._common import Array
from xrfactor._statistics.noise import validation
from xrfactor._statistics.noise.ridge import Regressions
from xrfactor._statistics.residuals import FEWEST_SPARE

_STORM = 4  # times the median fold's variance; a lower limit hid the drift of real records


def _without_storms(found: Regressions) -> Regressions:
    """The regressions with each fold scaled down to at most four times the median fold.

    A fold's level is the mean over the cells of its mean square, over the cell's in all the folds.
    """
    share_of_errors = found.errors / found.errors.sum(1, keepdims=True)
    share_of_counts = found.counts / found.counts.sum(1, keepdims=True)
    levels = share_of_errors.sum(0) / np.maximum(share_of_counts.sum(0), np.finfo(float).tiny)
    limit = _STORM * np.median(levels[levels > 0])
    kept = limit / np.maximum(levels, limit)
    return found._replace(errors=found.errors * kept, squares=found.squares * kept)


def innovation_variances(found: Regressions, near: Array, variable: Array, folds: slice) -> Array:
    """var(u), (cells,), as a weighted sum of four mean squares that were all held out.

        a[0] (the cell's u**2) + a[1] (that of the cells `near`) + a[2] (its variable's) + a[3] e**2

    The last three are floors: a cell that was nearly constant, or that followed its neighbours
    closely, need not stay so. The weights a >= 0 are those under which each of the `folds` is
    likeliest, given the mean squares of the others. A storm in all the cells, such as a crash, is
    in the final mean squares already, and is kept from raising the weights too.

    `near` holds positions among these cells. Other cells' u**2 count in proportion to the shares
    that a pooled kernel leaves, as cells early in the order have far neighbours.
    """

    def guesses(sums: Regressions, mean: Callable[[Array, Array], Array]) -> Array:
        own = mean(sums.errors, sums.counts)
        share = sums.pooled_share.reshape(-1, *[1] * (own.ndim - 1))
        around = share * sum((own / share)[each] for each in near.T) / near.shape[1]
        of_variable = share * validation.by_variable(own / share, variable)
        return np.stack([own, around, of_variable, mean(sums.squares, sums.counts)], axis=-1)

    calm = _without_storms(found)
    from_others = guesses(calm, validation.mean_of_others)
    weights = validation.likeliest_weights(
        from_others[:, folds], calm.errors[:, folds], calm.counts[:, folds]
    )
    variances = guesses(found, lambda sums, counts: sums.sum(1) / counts.sum(1)) @ weights
    return variances + validation.untested_risk(variances, variable)


def short_record_variances(
    found: Regressions, variances: Array, near: Array, noise: Array
) -> Array:
    """var(u), (cells,), shrunk to a prior s0 where a cell has under ten degrees of freedom.

        (dof var(u) + m s0) / (dof + m),        m = max(10 - dof, 0)

    s0 is the noise variance of the cells `near`, times the share of it that the cell's neighbours
    left. With a pooled kernel, it is what those cells' own var(u) imply for the cell.
    """
    dof = found.dof[:, 0]
    lacking = np.maximum(FEWEST_SPARE - dof, 0)
    share = found.pooled_share[:, 0]
    prior = noise[near].mean(1) * found.errors.sum(1) / found.squares.sum(1)
    prior = np.where(share < 1, share * (variances / share)[near].mean(1), prior)
    return (dof * variances + lacking * prior) / (dof + lacking)
