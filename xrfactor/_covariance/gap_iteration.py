"""Large gaps under a noise precision U.T U, by preconditioned conjugate gradients.

The work of a sparse factorisation grows with the 1.5th power of the gaps, and that of an iteration
with the cells. Arrays are (cells, k). Each column has gaps of its own, and is 0 elsewhere.

The preconditioner takes the cells in their order, as U = D**-0.5 (I - C) does. A gap's own
regression has the precision 1 / D, and the observed cells that are regressed on it add
a = sum U[observed, gap]**2. So it keeps the share lam = 1 / (1 + D a) of its regression, and

    F = inv(I - lam C) sqrt(lam D)

makes F F.T nearly the inverse of Q = U[:, g].T U[:, g], for the gaps g.

That is exact deep within a cloud. A field so smooth that its neighbours all but fix each cell
converges slowly, and is left to the factorisation.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from xrfactor._common import Array
from xrfactor._linalg.dense import woodbury_root

MOST_DIRECT_GAPS = 4000  # in a map; so few take a tenth of a second to factorise
TOLERANCE = 1e-7  # of the error, over the solution, both in the norm of the precision
_ROUGH = 1e-3  # a tolerance for which float32 is enough
_FEWEST_ITERATIONS = 60  # that must be affordable; a noisy field takes 20 to 50
_FACTORISING = 5  # times gaps**1.5 / cells: how many iterations cost as much, as measured
_FIRST_JUDGED = 20  # iteration; the first ones say little of the rate
_COLUMNS = 16  # solved together, which takes a third of the time of one after another
_BATCH_VALUES = 2**21  # in those columns: 16 MiB
_CELLS_AT_A_TIME = 1024  # whose depths are found together: late in the order, few are neighbours

Operator = Callable[[Array], Array]


def shareable(matrix: Any) -> Any:
    """The sparse matrix, sorted now. Later, scipy would sort it in place while threads read it."""
    matrix.sum_duplicates()
    return matrix


def factorised(q: Any) -> Any:
    """The LU factors of Q, in compressed columns. It is positive definite, so needs no pivots."""
    return splu(q, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def affordable_iterations(n_gaps: float, n_cells: int) -> int:
    """How many cost as much as a factorisation; 0 where that is the better way."""
    count = int(_FACTORISING * n_gaps**1.5 / n_cells)
    return count if n_gaps > MOST_DIRECT_GAPS and count >= _FEWEST_ITERATIONS else 0


def depths(neighbours: Array, in_order: Array) -> Array:
    """Each cell's depth: 1 more than the largest of its neighbours, which come earlier."""
    depth = np.zeros(len(neighbours) + 1, int)  # the last stands for the empty slots
    for cells in np.split(in_order, range(_CELLS_AT_A_TIME, len(in_order), _CELLS_AT_A_TIME)):
        while ((deeper := 1 + depth[neighbours[cells]].max(1, initial=0)) > depth[cells]).any():
            depth[cells] = deeper
    return depth[:-1]


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def _conjugate_gradients(
    times: Operator, right: Array, tolerance: float, most: int
) -> Array | None:
    """inv(A) right, column by column. None once it is too slow to end within `most` iterations.

    scipy's `cg` takes one column at a time. Here each has its own step lengths, and all share the
    sparse products (Hestenes and Stiefel 1952).
    """
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = right.copy()
    first = size = _dots(residual, residual)
    for iteration in range(most + 1):
        pending = size > tolerance**2 * first
        if not pending.any():
            return solution
        is_late = size > tolerance ** (2 * iteration / most) * first
        if iteration >= _FIRST_JUDGED and is_late.any():
            break
        image = times(direction)
        length = pending * size / np.where(pending, _dots(direction, image), 1)
        solution += length * direction
        image *= length
        residual -= image
        before = size
        size = _dots(residual, residual)
        direction *= pending * size / np.where(pending, before, 1)
        direction += residual
    return None


class _Triangle:
    """C or C.T, for cells sorted by depth.

    Cells of one depth do not depend on each other. So a triangular solve is one sparse product for
    each depth, which on many columns is seven times faster than scipy's own solve.
    """

    def __init__(self, matrix: sparse.sparray, levels: list[slice]) -> None:
        rows = sparse.csr_array(matrix)
        self._parts = [(level, shareable(rows[level])) for level in levels]

    @cached_property
    def _single_parts(self) -> list[tuple[slice, Any]]:
        return [(level, shareable(rows.astype(np.float32))) for level, rows in self._parts]

    def solve(self, kept: Array, columns: Array) -> Array:
        """Turns the `columns` b into x = b + kept * (matrix @ x), and returns matrix @ x."""
        products = np.empty_like(columns)
        for level, rows in self._single_parts if columns.dtype == np.float32 else self._parts:
            product = rows @ columns
            products[level] = product
            product *= kept[level]
            columns[level] += product
        return products


class GapIteration:
    """What all the patterns of gaps share, for the covariance inv(U.T U) + root @ root.T.

    Within, the cells are sorted by their `depth`, and are in units that make D the identity.
    """

    def __init__(self, whitener: sparse.sparray, depth: Array, root: Array) -> None:
        self._by_depth = np.argsort(depth, kind="stable")
        self._places = np.argsort(self._by_depth)
        u = sparse.csr_array(whitener)[self._by_depth][:, self._by_depth]
        self._unit = 1 / u.diagonal()[:, None]
        self._u = shareable(u @ sparse.diags_array(self._unit[:, 0]))
        regressions = -sparse.tril(self._u, -1)  # C
        edges = np.cumsum([0, *np.unique(depth, return_counts=True)[1]])
        levels = [slice(start, stop) for start, stop in pairwise(edges)]
        self._earlier = _Triangle(regressions, levels)
        self._later = _Triangle(regressions.T, levels[::-1])
        # The whole precision is U.T U - R R.T, by Woodbury's identity.
        self._precision_root = self._u.T @ woodbury_root(u @ root[self._by_depth])

    def _kept(self, is_gap: Array) -> Array:
        """lam, which is 0 on observed cells."""
        return is_gap / (1 + self._u.power(2).T @ ~is_gap)

    def rough_inverse(self, is_gap: Array) -> Operator:
        """The product with F F.T."""
        kept = self._kept(is_gap[self._by_depth])

        def times(columns: Array) -> Array:
            out = columns[self._by_depth] * self._unit * kept
            self._later.solve(kept, out)
            self._earlier.solve(kept, out)
            return (out * self._unit)[self._places]

        return times

    def _solved(
        self, root: Array, is_gap: Array, right: Array, tolerance: float, budget: float = 1
    ) -> Array | None:
        """inv(P[g, g]) right[g], for P = U.T U - root @ root.T. One pattern may stand for all.

        It is F v, where F.T P F v = F.T right. The products of the two triangular solves also give
        those with U and U.T, which halves the work (Eisenstat 1981):

            x = F v                    whose solve also gives C x
            e = U x = x - C x          so P x = own - C.T e, with own = e - root root.T x
            F.T P x = sqrt(lam) (own + C.T w),    where w = lam own - e + lam C.T w
        """
        kept = self._kept(is_gap).astype(right.dtype)
        std = np.sqrt(kept)

        def times(columns: Array) -> Array:
            x = std * columns
            regressed = self._earlier.solve(kept, x)
            e = np.subtract(x, regressed, out=regressed)
            own = e - root @ (root.T @ x) if root.size else e.copy()  # P x = own - C.T e
            np.multiply(kept, own, out=x)
            x -= e
            own += self._later.solve(kept, x)
            own *= std
            return own

        most = int(budget * affordable_iterations(is_gap.sum(0).max(), len(is_gap)))
        right = std * (right + self._later.solve(kept, kept * right))
        if (found := _conjugate_gradients(times, right, tolerance, most)) is not None:
            found *= std
            self._earlier.solve(kept, found)
        return found

    def noise_solved(self, gaps: Array, right: Array, tolerance: float) -> Array | None:
        """inv(Q) right, (gaps, k), for one pattern. None if it would take too long."""
        is_gap = np.isin(self._by_depth, gaps)[:, None]
        places = self._places[gaps]
        dtype = np.float32 if tolerance >= _ROUGH else float
        out = np.empty(right.shape)
        for batch in self._batches(right.shape[1]):
            columns = np.zeros((len(is_gap), len(batch)), dtype)
            columns[places] = right[:, batch] * self._unit[places]
            found = self._solved(self._precision_root[:, :0], is_gap, columns, tolerance)
            if found is None:
                return None
            out[:, batch] = found[places] * self._unit[places]
        return out

    def completed(
        self, maps: Array, tolerance: float = TOLERANCE, budget: float = 1
    ) -> Array | None:
        """Centred (maps, cells) with their means in the place of NaN.

        With P the whole precision, those are -inv(P[g, g]) P[g, o] y[o]. It is None if they would
        take more than the `budget`, which is a share of a factorisation's time.
        """
        root = self._precision_root
        out = np.nan_to_num(maps)
        for batch in self._batches(len(maps)):
            columns = np.ascontiguousarray(maps[batch].T[self._by_depth] / self._unit)
            known = np.nan_to_num(columns)
            right = root @ (root.T @ known) - self._u.T @ (self._u @ known)
            if (found := self._solved(root, np.isnan(columns), right, tolerance, budget)) is None:
                return None
            out[batch] += (found * self._unit)[self._places].T
        return out

    def _batches(self, count: int) -> list[Array]:
        size = int(np.clip(_BATCH_VALUES // len(self._places), 1, _COLUMNS))
        return np.array_split(np.arange(count), -(-count // size)) if count else []
