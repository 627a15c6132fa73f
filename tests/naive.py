"""The paper's formulas, written as plainly as possible, to test the package against."""

import numpy as np


def matrix(data, dim="time"):
    """(time, cells) in float64, without the cells that are always NaN."""
    values = data.transpose(dim, ...).values.reshape(data.sizes[dim], -1).astype(float)
    return values[:, ~np.isnan(values).all(0)]


def square(array):
    """A (*space, *space_2) array as a matrix over its valid cells."""
    values = array.values.reshape(round(array.size**0.5), -1)
    valid = ~np.isnan(np.diag(values))
    return values[valid][:, valid]


def autocovariance(y, k, pairs=None):
    pairs = [(t + k, t) for t in range(len(y) - k)] if pairs is None else pairs
    return sum(np.outer(y[later], y[earlier]) for later, earlier in pairs) / len(pairs)


def unbroken_pairs(steps, k):
    """Rows (later, earlier) that lie k steps apart with every step between them present."""
    row = {step: i for i, step in enumerate(steps)}
    return [(row[s + k], row[s]) for s in steps if all(s + j in row for j in range(k + 1))]


def eigen(y, lags, pairs=None):
    """Descending eigenpairs of L, or of S(0) if there are no lags."""
    if lags:
        used = [k for k in lags if pairs is None or pairs[k]]
        products = [autocovariance(y, k, pairs and pairs[k]) for k in used]
        target = sum(s @ s.T for s in products)
    else:
        target = y.T @ y / len(y)
    values, vectors = np.linalg.eigh(target)
    vectors = vectors[:, ::-1]
    return values[::-1], vectors * np.sign(vectors[np.abs(vectors).argmax(0), range(len(values))])


def loadings(y, steps, lags, pairs=None):
    y = y - y.mean(0)
    found = []
    for count in steps:
        a = eigen(y, lags, pairs)[1][:, :count]
        found.append(a)
        y = y - y @ a @ a.T
    return np.hstack(found)


def covariance(y, a, groups):
    """The covariance and each cell's noise variance, with degrees of freedom counted."""
    y = y - y.mean(0)
    (n, p), r = y.shape, a.shape[1]
    residual = y - y @ a @ a.T
    noise = np.empty(p)
    for group in set(groups):
        own = np.asarray(groups) == group
        noise[own] = (residual[:, own] ** 2).sum() / (
            (n - 1 - r) * (1 - (a[own] ** 2).sum(1)).sum()
        )
    values, axes = np.linalg.eigh(a.T @ (y.T @ y / n - np.diag(noise)) @ a)
    return a @ axes @ np.diag(values.clip(0)) @ axes.T @ a.T + np.diag(noise), noise


def distance(estimated, true):
    """Between two loading spaces: 0 if they are the same, 1 if they are orthogonal."""
    a, b = matrix(estimated, "mode"), matrix(true, "mode")
    return np.sqrt(max(1 - ((a @ b.T) ** 2).sum() / len(b), 0))


def conditional(covariance, y):
    """A centred Gaussian vector with the means of its NaNs, and their standard errors."""
    gaps, filled, error = np.isnan(y), y.copy(), np.zeros(len(y))
    slopes = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps][:, gaps]).T
    filled[gaps] = slopes @ y[~gaps]
    error[gaps] = np.diag(covariance[gaps][:, gaps] - slopes @ covariance[~gaps][:, gaps]) ** 0.5
    return filled, error
