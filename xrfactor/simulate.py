"""Simulated data with known loadings and covariance."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xrfactor._arguments import integer
from xrfactor._common import Array
from xrfactor._covariance.entries import CellMatrix
from xrfactor._covariance.lowrank import LowRank
from xrfactor._interface.annotations import (
    Seed,
)
from xrfactor._labels.coords import described, labelled
from xrfactor._labels.grid import Grid, make_fields, make_grid
from xrfactor._labels.state import counting
from xrfactor._linalg.dense import symmetric_root
from xrfactor._statistics.processes import Varma, noisy_block

__all__ = ["Simulation", "example_1", "example_2", "factor_model"]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data, and the true model behind it.

    See Also
    --------
    factor_model, example_1, example_2 : The functions that return one.

    Examples
    --------
    >>> import xrfactor
    >>> truth = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6})
    >>> truth.data.dims, truth.loadings.dims
    (('time', 'lat', 'lon'), ('mode', 'lat', 'lon'))
    """

    data: xr.DataArray
    """The mean, plus factors times patterns, plus noise, ``(time, *space)``; daily from 2000."""
    loadings: xr.DataArray
    """The patterns made orthonormal, in their order, ``(mode, *space)``."""
    patterns: xr.DataArray
    """The maps as they were drawn, ``(mode, *space)``."""
    factors: xr.DataArray
    """The series that multiply the patterns, ``(time, mode)``."""
    noise_variance: xr.DataArray
    """Each cell's noise variance, ``(*space)``."""
    _grid: Grid
    _covariance: LowRank

    def _matrix(self, matrix: CellMatrix, name: str) -> xr.DataArray:
        (field,) = self._grid.fields
        values = matrix.array(field.cell_numbers, field.cell_numbers)
        return self._grid.label_pair(values, field, field, name, described(f"true {name}", "1"))

    def covariance(self) -> xr.DataArray:
        """Get the true covariance between all pairs of cells.

        Returns
        -------
        DataArray
            The covariance, ``(*space, *space_2)``. It is a dask array when it is large.

        See Also
        --------
        precision : Its inverse.

        Examples
        --------
        >>> import xrfactor
        >>> xrfactor.simulate.example_1().covariance().shape
        (20, 20)
        """
        return self._matrix(self._covariance, "covariance")

    def precision(self) -> xr.DataArray:
        """Get the inverse of the true covariance.

        Returns
        -------
        DataArray
            The precision, ``(*space, *space_2)``. It is a dask array when it is large.

        See Also
        --------
        covariance : Its inverse.

        Examples
        --------
        >>> import xrfactor
        >>> xrfactor.simulate.example_1().precision().shape
        (20, 20)
        """
        return self._matrix(self._covariance.inverse, "precision")


def _lazy_block(
    factors: Array, patterns: Array, spread: Array, options: tuple[Any, ...], block_id: Any = None
) -> Array:
    mean, df, dtype, seed = options
    series = factors.reshape(len(factors), factors.shape[-1])
    maps = np.moveaxis(patterns[0], -1, 0)
    return noisy_block(series, maps, spread[0, ..., 0], mean, df, dtype, [seed, *block_id])[
        ..., None
    ]


def _lazy_values(
    factors: Array, patterns: Array, spread: Array, options: tuple[Any, ...], chunks: Any
) -> da.Array:
    """Each block draws its own noise. All inputs get the axes (time, *space, mode)."""
    time, *space = da.core.normalize_chunks(chunks, (len(factors), *spread.shape), dtype=options[2])
    across = (1,) * len(space)
    blocks = da.map_blocks(
        _lazy_block,
        da.from_array(factors.reshape(len(factors), *across, len(patterns)), (time, *across, -1)),
        da.from_array(np.moveaxis(patterns, 0, -1)[None], (1, *space, -1)),
        da.from_array(spread[None, ..., None], (1, *space, 1)),
        options=options,
        chunks=(time, *space, (1,)),
        meta=np.empty((0,) * (len(space) + 2), options[2]),
        name="simulated-" + tokenize(factors, patterns, spread, options, time, space),
    )
    return blocks[..., 0]


def _simulate(
    n_times: int,
    coords: xr.Dataset,
    patterns: Array,
    process: Varma,
    spread: Array,
    rng: np.random.Generator,
    df: float | None = None,
    mean: float = 0.0,
    chunks: Mapping[Hashable, int] | None = None,
    dtype: Any = np.float64,
) -> Simulation:
    if df is not None and not df > 2:
        raise ValueError(f"noise_df must be above 2 for the noise to have a variance, not {df!r}.")
    factors = process.sample(integer("n_times", n_times, 1), rng)
    dims = ("time", *coords.sizes)
    maps = patterns.reshape(len(patterns), *spread.shape)
    options = (mean, df, np.dtype(dtype), int(rng.integers(2**63)))
    if chunks is None:
        values: Any = noisy_block(factors, maps, spread, *options)
    elif unknown := set(chunks) - set(dims):
        raise ValueError(f"chunks names {sorted(map(str, unknown))}, not among {list(dims)}.")
    else:
        values = _lazy_values(factors, maps, spread, options, [chunks.get(d, -1) for d in dims])
    time = xr.Dataset(coords={"time": pd.date_range("2000-01-01", periods=n_times, unit="s")})
    data = labelled(values, dims, [time, coords], "simulated", described("simulated data", "1"))
    grid = make_grid(make_fields([data], ["time"]), coords, time, is_dataset=False)
    mode = grid.name("mode")
    modes = counting(mode, np.arange(1, len(patterns) + 1), "mode")
    basis, triangle = np.linalg.qr(patterns.T)
    loadings = (basis * np.sign(np.diag(triangle))).T
    return Simulation(
        data,
        grid.label(loadings, "loadings", "true loadings", 0, [mode], [modes]),
        grid.label(patterns, "patterns", "true patterns", 0, [mode], [modes]),
        labelled(factors, ("time", mode), [time, modes], "factors", described("true factors", "1")),
        grid.label(spread.ravel() ** 2, "noise_variance", "true noise variance", 0),
        grid,
        LowRank(spread.ravel() ** 2, patterns.T @ symmetric_root(process.covariance)),
    )


def _coordinates(grid: int | Mapping[Hashable, Any]) -> xr.Dataset:
    axes = grid if isinstance(grid, Mapping) else {"cell": grid}
    return xr.Dataset(
        coords={
            dim: np.asarray(axis)
            if np.ndim(axis)
            else np.arange(integer(f"The size of {dim!r}", axis, 1))
            for dim, axis in axes.items()
        }
    )


def _weakening(strengths: Any, n_factors: int, n_cells: int) -> Array:
    deltas = np.asarray(strengths, float)
    if deltas.shape not in ((), (n_factors,)) or not ((deltas >= 0) & (deltas <= 1)).all():
        raise ValueError(
            f"strengths must be one number from 0 to 1, or one for each of the {n_factors} "
            f"factors, not {strengths!r}."
        )
    return float(n_cells) ** (-deltas.reshape(-1, 1) / 2)


def factor_model(
    n_times: int = 200,
    grid: int | Mapping[Hashable, Any] = 100,
    *,
    ar: Sequence[float] | Sequence[Sequence[float]] = (0.8, -0.7, 0.6),
    strengths: float | Sequence[float] = 0.0,
    noise_std: Any = 1.0,
    noise_df: float | None = None,
    mean: float = 0.0,
    chunks: Mapping[Hashable, int] | None = None,
    dtype: Any = "float64",
    seed: Seed = 0,
) -> Simulation:
    """Simulate autoregressive factors with uniform random patterns, plus white noise.

    Parameters
    ----------
    n_times : int, default 200
        The number of time steps.
    grid : int or mapping, default 100
        The number of cells, or the size or the labels of each space dimension.
    ar : sequence of float, or matrix, default (0.8, -0.7, 0.6)
        Each factor's AR(1) coefficient, or the matrix of a VAR(1). The shocks are N(0, 1).
    strengths : float or sequence of float, default 0
        The paper's δ, from 0 (strong) to 1 (weak). With p cells, the patterns are U(-1, 1) divided
        by ``p**(δ / 2)``.
    noise_std : float or array, default 1
        The noise's standard deviation, which is broadcast to the grid's shape.
    noise_df : float, optional
        Draw the noise from Student's t with these degrees of freedom. By default it is Gaussian.
    mean : float, default 0
        A number that is added to every value.
    chunks : mapping, optional
        Chunk sizes by dimension. The data is then a dask array, which is made as it is read. Its
        noise depends on the chunks as well as on the seed.
    dtype : {"float64", "float32"}, default "float64"
        The data's type.
    seed : int, Generator or None, default 0
        Seeds the random numbers. With None, each call gives other ones.

    Returns
    -------
    Simulation
        The data, ``(time, *space)``, and the true model.

    See Also
    --------
    example_1, example_2 : The paper's two simulations.

    Examples
    --------
    >>> import xrfactor
    >>> truth = xrfactor.simulate.factor_model(300, {"lat": [-30, 0, 30], "lon": 8}, ar=[0.9])
    >>> truth.data.shape, truth.factors.shape
    ((300, 3, 8), (300, 1))
    """
    coords = _coordinates(grid)
    rng = np.random.default_rng(seed)
    shape = tuple(coords.sizes.values())
    matrix = np.atleast_1d(np.asarray(ar, float))
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    r = len(matrix)
    p = math.prod(shape)
    if matrix.shape != (r, r) or r > p or np.abs(np.linalg.eigvals(matrix)).max(initial=0) >= 1:
        raise ValueError(
            "ar must be coefficients between -1 and 1, or a square matrix with its eigenvalues "
            f"inside the unit circle, for no more factors than the {p} cells; not {ar!r}."
        )
    spread = np.broadcast_to(np.asarray(noise_std, float), shape)
    if not (spread > 0).all():
        raise ValueError("noise_std must be positive in every cell.")
    patterns = rng.uniform(-1, 1, (r, p)) * _weakening(strengths, r, p)
    process = Varma(matrix, np.eye(r), np.zeros((r, r)))
    return _simulate(n_times, coords, patterns, process, spread, rng, noise_df, mean, chunks, dtype)


def example_1(n_times: int = 200, n_cells: int = 20, *, seed: Seed = 0) -> Simulation:
    """Simulate the paper's Example 1: one strong AR(0.9) factor on a cosine, and N(0, 4) noise.

    Parameters
    ----------
    n_times : int, default 200
        The number of time steps.
    n_cells : int, default 20
        The number of cells.
    seed : int, Generator or None, default 0
        Seeds the random numbers. With None, each call gives other ones.

    Returns
    -------
    Simulation
        The data, ``(time, cell)``, and the true model.

    See Also
    --------
    example_2, factor_model : Other simulations.

    Examples
    --------
    >>> import xrfactor
    >>> xrfactor.simulate.example_1().data.factor.fit().n_factors
    1
    """
    coords = _coordinates(n_cells)
    patterns = 2 * np.cos(2 * np.pi * np.arange(1, n_cells + 1) / n_cells)[None]
    process = Varma(np.array([[0.9]]), np.array([[2.0]]), np.zeros((1, 1)))
    spread = np.full(n_cells, 2.0)
    return _simulate(n_times, coords, patterns, process, spread, np.random.default_rng(seed))


def example_2(
    n_times: int = 200,
    n_cells: int = 100,
    *,
    strengths: float | Sequence[float] = 0.0,
    noise_df: float | None = None,
    seed: Seed = 0,
) -> Simulation:
    """Simulate the paper's Example 2: three ARMA factors on half of the cells.

    The cells' noise variances are 0.5 and 0.8 in turn.

    Parameters
    ----------
    n_times : int, default 200
        The number of time steps.
    n_cells : int, default 100
        The number of cells.
    strengths : float or sequence of float, default 0
        The paper's δ of each factor, from 0 (strong) to 1 (weak).
    noise_df : float, optional
        Draw the noise from Student's t with these degrees of freedom. The paper's figure uses 5.
    seed : int, Generator or None, default 0
        Seeds the random numbers. With None, each call gives other ones.

    Returns
    -------
    Simulation
        The data, ``(time, cell)``, and the true model.

    See Also
    --------
    example_1, factor_model : Other simulations.

    Examples
    --------
    >>> import xrfactor
    >>> xrfactor.simulate.example_2().loadings.shape
    (3, 100)
    """
    coords = _coordinates(integer("n_cells", n_cells, 6))
    rng = np.random.default_rng(seed)
    patterns = rng.uniform(-2, 2, (3, n_cells)) * _weakening(strengths, 3, n_cells)
    patterns[:, n_cells // 2 :] = 0
    mixing = np.array([[1, 0, 0], [0, 1, 0], [0, 0.8, 1]])  # the third follows the second at once
    process = Varma(mixing @ np.diag([-0.8, -0.7, -0.5]), mixing, mixing @ np.diag([0.9, 0.85, 0]))
    spread = np.sqrt(np.resize([0.5, 0.8], n_cells))
    return _simulate(n_times, coords, patterns, process, spread, rng, noise_df)
