"""Small operations on matrices that are in memory."""

import numpy as np

from xrfactor._common import Array


def project_out(vectors: Array, deflation: Array | None) -> Array:
    """`vectors` less their parts along the orthonormal columns of `deflation`."""
    if deflation is None or deflation.shape[1] == 0:
        return vectors
    return vectors - deflation @ (deflation.T @ vectors)


def lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", vectors, vectors))


def orthonormal(vectors: Array, *bases: Array | None) -> Array:
    """An orthonormal basis of what the vectors add to the orthonormal `bases`."""
    sizes = lengths(vectors)
    vectors = vectors / np.where(sizes > 0, sizes, 1)
    for smallest in (1e-14, 0.25):  # a second round mends what the first loses to rounding
        for basis in bases:
            vectors = project_out(vectors, basis)
        squares, axes = np.linalg.eigh(vectors.T @ vectors)
        keep = squares > smallest
        vectors = vectors @ (axes[:, keep] / np.sqrt(squares[keep]))
        if squares.min(initial=1) > 0.25:
            break
    return vectors


def scaled_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of products of series, whatever their sizes."""
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    outer = np.outer(sizes, sizes)
    return np.linalg.pinv(matrix / outer, 1e-12, hermitian=True) / outer if len(matrix) else matrix


def root_of(covariance: Array) -> Array:
    """R with R @ R.T = covariance, which may be singular."""
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * (axes * np.sqrt(np.maximum(values, 0))) @ axes.T


def symmetric_root(covariance: Array) -> Array:
    values, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
