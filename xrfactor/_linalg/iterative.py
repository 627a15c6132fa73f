"""The matrix-free solver: block Krylov with thick restarts, by thin products with Y."""

from dataclasses import replace

import numpy as np

from xrfactor._common import Array, warn
from xrfactor._linalg.panel import Panel
from xrfactor._linalg.solver import Expansion, Rule, Spectrum, count_above_round_off, project_out
from xrfactor._passes.pairs import Pairs, gather, spread

TOLERANCE = {"float32": 1e-5, "float64": 1e-10}
MOST_ITERATIONS = 200
EXTRA_VECTORS = 2
_BASIS_BYTES = 2**28
_SMALLEST_GAP = 0.01


class OverBudget(Exception):
    """The iterations have cost as much as a direct solver would."""


def basis_size(n_cells: int, block: int) -> int:
    """How many vectors are kept before a restart."""
    return int(np.clip(_BASIS_BYTES // (16 * n_cells), 3 * block, max(6 * block, 60)))


def _orthonormal(vectors: Array, *bases: Array | None) -> Array:
    """An orthonormal basis of what the vectors add to the orthonormal `bases`."""
    lengths = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
    vectors = vectors / np.where(lengths > 0, lengths, 1)
    for smallest in (1e-14, 0.25):  # a second round mends what the first loses to rounding
        for basis in bases:
            vectors = project_out(vectors, basis)
        squares, axes = np.linalg.eigh(vectors.T @ vectors)
        keep = squares > smallest
        vectors = vectors @ (axes[:, keep] / np.sqrt(squares[keep]))
        if squares.min(initial=1) > 0.25:
            break
    return vectors


def _is_settled(rule: Rule, values: Array, errors: Array, count: int) -> bool:
    """Whether the rule's choice holds wherever the eigenvalues lie within their error bars."""
    position = np.arange(len(values))
    raised = (position >= 0, position >= count, position < count, position % 2, ~position % 2)
    return all(rule.choose((values + errors * each)[: rule.needs]) == count for each in raised)


class IterativeSolver:
    """Works by repeated passes over the data, and forms no square matrix."""

    def __init__(self, panel: Panel, seed: int, budget: float = np.inf) -> None:
        self.panel = panel
        self._seed, self._budget = seed, budget

    def _apply(self, vectors: Array, pairs: Pairs, without: Array | None) -> tuple[Array, Array]:
        """Y @ vectors and L @ vectors."""
        series, images = self.panel.there_and_back(vectors, pairs.lagged or [pairs.same], spread)
        if pairs.lagged:
            _, images = self.panel.there_and_back(
                project_out(images, without), pairs.lagged, gather
            )
        return series, project_out(images, without)

    def eigen(self, pairs: Pairs, rule: Rule, without: Array | None = None) -> Spectrum:
        panel, n_cells = self.panel, len(self.panel.scale)
        tolerance = TOLERANCE[panel.dtype.name]
        width = min(rule.needs + EXTRA_VECTORS, int(panel.active.sum()))
        start = np.random.default_rng(self._seed).standard_normal((n_cells, width))
        block = _orthonormal(start * panel.active[:, None], without)
        basis = images = np.empty((n_cells, 0))
        series = np.empty((panel.source.n_rows, 0))
        if rule.needs == 0 or block.shape[1] == 0:
            return Spectrum(np.empty(0), basis)
        refreshed = False
        for iteration in range(1, MOST_ITERATIONS + 1):
            new_series, new_images = self._apply(block, pairs, without)
            basis, images = np.hstack([basis, block]), np.hstack([images, new_images])
            series = np.hstack([series, new_series])
            small = basis.T @ images
            values, axes = np.linalg.eigh((small + small.T) / 2)
            values, axes = values[::-1], np.ascontiguousarray(axes[:, ::-1])
            leading = axes[:, :width]
            residuals = images @ leading - basis @ (small @ leading)
            errors = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
            variances = pairs.same.weight @ (series @ leading)[pairs.same.later] ** 2
            n_real = count_above_round_off(values[:width], variances, panel.round_off)
            real = values[:n_real]
            count = rule.choose(real[: rule.needs])
            # An eigenvector's error is its residual over the gap to the part not yet resolved.
            gaps = np.clip(1 - values[leading.shape[1] - 1] / real, _SMALLEST_GAP, 1)
            round_off = 8 * np.finfo(float).eps * values[0]
            relative = np.maximum(errors[:n_real] - round_off, 0) / real
            converged = relative <= tolerance * gaps
            done = (
                iteration > 1
                and converged[:count].all()
                and _is_settled(rule, real, errors[:n_real] * ~converged, count)
            )
            if not done:
                pending = np.ones(len(errors), bool)
                pending[:n_real] = ~converged
                block = _orthonormal(residuals[:, pending], without, basis)
                done = block.shape[1] == 0  # the basis holds an invariant subspace
            rounding = np.finfo(panel.dtype).eps * values[0] / real[count - 1] if count else 0
            if done and (refreshed or rounding < tolerance):
                break
            if iteration >= self._budget:
                raise OverBudget
            if iteration == MOST_ITERATIONS:
                warn(
                    f"The iterative solver did not converge in {iteration} iterations: the "
                    f"relative residual is {relative[: count + 1].max(initial=0):.1e}, not "
                    f"{tolerance:.0e}, so the result is approximate. Ask for fewer factors, or use "
                    'solver="gram" or "covariance".'
                )
            elif done:
                # Early images carry rounding errors the size of the first eigenvalue, which
                # swamp weak modes. Fresh images of the separated modes do not.
                block, refreshed = basis @ leading, True
                basis, images, series = basis[:, :0], images[:, :0], series[:, :0]
            elif basis.shape[1] + block.shape[1] > basis_size(n_cells, width):
                keep = axes[:, : max(width, basis_size(n_cells, width) // 2)]
                basis, images, series = basis @ keep, images @ keep, series @ keep
        n_reported = max(count, int(np.logical_and.accumulate(converged).sum()))
        residual = float(relative[:count].max(initial=0))
        return Spectrum(real[:n_reported], basis @ axes[:, :count], residual)

    def loadings(self, vectors: Array) -> Array:
        return vectors

    def series(self, vectors: Array) -> Array:
        return self.panel.times(vectors)

    def expand(self, vectors: Array) -> Expansion:
        return Expansion(vectors, *self.panel.project(vectors))

    def rescaled(self, scale: Array) -> "IterativeSolver":
        return IterativeSolver(replace(self.panel, scale=scale), self._seed, self._budget)
