"""Small operations on matrices that are in memory."""

import numpy as np

from xrfactor._common import Array

_ROUND_OFF = 1e-14  # a squared length this small, of unit vectors, is no direction
_WELL_CONDITIONED = 0.25  # with no squared length below this, one round is exact enough
_SINGULAR = 1e-12  # of the largest eigenvalue of a correlation matrix


def side_by_side(**widths: int) -> dict[str, slice]:
    """The span of each named part in one array, which a pass can move and add up as a whole."""
    spans = {}
    start = 0
    for name, width in widths.items():
        spans[name] = slice(start, start + width)
        start += width
    return spans | {"all": slice(0, start)}


def traces(left: Array, right: Array) -> Array:
    """trace(left @ right) of symmetric matrices, from (..., size, size) to (...)."""
    return np.einsum("...ij,...ij->...", left, right)


def packed(matrices: Array) -> Array:
    """The upper triangles of symmetric matrices, from (..., size, size) to (..., pairs)."""
    size = matrices.shape[-1]
    upper = np.ravel_multi_index(np.triu_indices(size), (size, size))
    return matrices.reshape(*matrices.shape[:-2], size * size).take(upper, axis=-1)


def unpacked(triangles: Array, size: int) -> Array:
    """The symmetric matrices of these upper triangles."""
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(triangles.shape[-1])
    return triangles.take(np.maximum(position, position.T), axis=-1)


def lengths(vectors: Array) -> Array:
    """The Euclidean length of each column."""
    return np.sqrt(np.einsum("ij,ij->j", vectors, vectors))


def project_out(vectors: Array, basis: Array | None) -> Array:
    """(I - B B.T) vectors, for a basis B of orthonormal columns."""
    if basis is None or basis.shape[1] == 0:
        return vectors
    return vectors - basis @ (basis.T @ vectors)


def orthonormal(vectors: Array, *bases: Array | None) -> Array:
    """An orthonormal basis of what the columns add to the orthonormal `bases`.

    With V.T V = Q D Q.T it is V Q D**-0.5. A second round mends what the first loses to rounding.
    """
    sizes = lengths(vectors)
    vectors = vectors / np.where(sizes > 0, sizes, 1)
    for smallest in (_ROUND_OFF, _WELL_CONDITIONED):
        for basis in bases:
            vectors = project_out(vectors, basis)
        squares, eigenvectors = np.linalg.eigh(vectors.T @ vectors)
        keep = squares > smallest
        vectors = vectors @ (eigenvectors[:, keep] / np.sqrt(squares[keep]))
        if squares.min(initial=1) > _WELL_CONDITIONED:
            break
    return vectors


def _stds(covariance: Array) -> Array:
    return np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))


def scaled_inverse(covariance: Array) -> Array:
    """The pseudo-inverse by way of the correlations, so that small series are not cut off."""
    if not len(covariance):
        return covariance
    outer = np.outer(_stds(covariance), _stds(covariance))
    return np.linalg.pinv(covariance / outer, _SINGULAR, hermitian=True) / outer


def symmetric_root(covariance: Array) -> Array:
    """Q sqrt(D) Q.T for covariance = Q D Q.T, with negative eigenvalues set to 0."""
    values, eigenvectors = np.linalg.eigh(covariance)
    return (eigenvectors * np.sqrt(np.maximum(values, 0))) @ eigenvectors.T


def root_of(covariance: Array) -> Array:
    """R with R R.T = covariance, which may be singular, by way of the correlations."""
    stds = _stds(covariance)
    return stds[:, None] * symmetric_root(covariance / np.outer(stds, stds))


def woodbury_root(basis: Array) -> Array:
    """R with inv(I + B B.T) = I - R R.T. For the basis B = L S V.T, it is L S / sqrt(1 + S**2)."""
    left, singular_values, _ = np.linalg.svd(basis, full_matrices=False)
    return left * (singular_values / np.sqrt(1 + singular_values**2))
