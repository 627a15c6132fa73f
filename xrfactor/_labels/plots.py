"""Plots of models and backtests, drawn through xarray's own plotting."""

from collections.abc import Hashable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrfactor._labels.forecasting import BY_LEAD, make_forecast
from xrfactor._labels.options import parse_level
from xrfactor._labels.stamps import holds_dates, holds_iso_dates
from xrfactor._labels.state import State

_MOST_TICKS = 13
_MODES_IN_SUMMARY = 4


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install xrfactor's 'plot' extra.") from error
    return plt


def _axes(ax: Any) -> Any:
    return _pyplot().gca() if ax is None else ax


def _drawable(array: xr.DataArray, dims: Any) -> tuple[xr.DataArray, dict[str, list[str]]]:
    """Sort numbers and dates, and swap other labels for positions. Returns those labels too."""
    array = array.drop_vars([name for name, each in array.coords.items() if not each.ndim])
    array.attrs = {
        key: value for key, value in array.attrs.items() if (key, value) != ("units", "1")
    }
    ticks = {}
    for dim in dims:
        if dim not in array.indexes:
            continue
        index, variable = array.indexes[dim], array[dim].variable
        if holds_iso_dates(variable):
            array = array.assign_coords({dim: pd.to_datetime(index, format="ISO8601")})
        elif isinstance(index, pd.PeriodIndex):
            array = array.assign_coords({dim: index.to_timestamp()})
        elif (variable.dtype.kind in "iuf" or holds_dates(variable)) and index.is_unique:
            array = array.sortby(dim)
        else:
            levels = list(index.names) if isinstance(index, pd.MultiIndex) else []
            array = array.drop_vars([dim, *levels]).assign_coords({dim: np.arange(len(index))})
            ticks[str(dim)] = [str(each) for each in index]
    return array, ticks


def _restore_labels(axes: Any, ticks: Mapping[str, list[str]]) -> None:
    for ax in np.ravel(axes):
        for axis in (ax.xaxis, ax.yaxis) if ax is not None else ():
            if labels := ticks.get(axis.get_label_text()):
                stride = -(-len(labels) // _MOST_TICKS)
                axis.set_ticks(range(0, len(labels), stride), labels[::stride])


def _lines(array: xr.DataArray, x: Hashable, ax: Any, **kwargs: Any) -> Any:
    array, ticks = _drawable(array, [x])
    lines = array.plot.line(x=x, ax=ax, **kwargs)
    _restore_labels(ax, ticks)
    return lines


def _squeezed(array: xr.DataArray, keep: Any) -> xr.DataArray:
    return array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim not in keep]
    )


def _symmetric(array: xr.DataArray, kwargs: dict[str, Any]) -> dict[str, Any]:
    if {"vmin", "vmax", "norm", "levels", "center", "robust"} & set(kwargs):
        return {"cmap": "RdBu_r"} | ({} if "norm" in kwargs else {"center": 0.0}) | kwargs
    limit = float(np.abs(array).max())
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | kwargs


def _on_one_axis(
    past: xr.DataArray, future: xr.DataArray, dim: Hashable
) -> tuple[xr.DataArray, xr.DataArray]:
    """Both by their dates, or by steps from the last where the future has no labels."""
    past, ticks = _drawable(past, [dim])
    leads = np.arange(1, future.sizes[dim] + 1)
    if ticks or dim not in past.indexes or future[dim].attrs.get("long_name") == BY_LEAD:
        back = (dim, np.arange(1 - past.sizes[dim], 1), {"long_name": BY_LEAD})
        return past.assign_coords({dim: back}), future.assign_coords({dim: leads})
    return past, future


class ModelPlots:
    """What ``model.plot`` offers. Further keyword arguments go to xarray's plotting."""

    def __init__(self, model: Any, state: State) -> None:
        self._model, self._state = model, state

    def _one(self, result: Any, variable: Hashable | None, sel: Any) -> xr.DataArray:
        name = self._state.grid.field(variable).name
        array = result[name] if isinstance(result, xr.Dataset) else result
        for dim, label in (sel or {}).items():
            index = array.indexes.get(dim)
            nearest = index is not None and index.dtype.kind == "f" and not isinstance(label, slice)
            array = (array.sortby(dim) if nearest else array).sel(
                {dim: label}, method="nearest" if nearest else None
            )
        return array

    def _loadings(self, variable: Hashable | None, sel: Any) -> tuple[xr.DataArray, list[Hashable]]:
        if not self._model.n_factors:
            raise ValueError("The model has no factors, so no loadings to plot. Try plot.scree().")
        mode = self._state.mode
        array = _squeezed(self._one(self._model.loadings, variable, sel), [mode])
        array = array if mode in array.dims else array.expand_dims(mode)
        space = [dim for dim in array.dims if dim != mode]
        if len(space) > 2:
            raise ValueError(
                f"Loadings over {space} cannot be drawn. Choose a slice with "
                f"sel={{{space[0]!r}: ...}}."
            )
        return array, space

    def loadings(
        self,
        variable: Hashable | None = None,
        *,
        sel: Mapping[Hashable, Any] | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Maps or surfaces of the loadings on a symmetric colour scale; lines for 1-D space.

        Parameters
        ----------
        variable : hashable, optional
            Which variable, for a fit to a Dataset.
        sel : mapping, optional
            Labels to select first, such as ``{"mode": 1, "level": 500}``.
        ax : Axes, optional
            Where to draw lines, or the map of one mode.
        **kwargs
            Such as ``x="lon", y="lat"`` for a curvilinear grid, or ``col_wrap``.

        Returns
        -------
        FacetGrid, QuadMesh or list of Line2D
        """
        _pyplot()
        array, space = self._loadings(variable, sel)
        mode = self._state.mode
        if not space:
            return _lines(array, mode, _axes(ax), **({"marker": "o"} | kwargs))
        if len(space) == 1:
            return _lines(array, space[0], _axes(ax), hue=mode, **kwargs)
        array, ticks = _drawable(array, space)
        kwargs = _symmetric(array, kwargs)
        if array.sizes[mode] == 1:
            ax = _axes(ax)
            mesh = array.isel({mode: 0}).plot.pcolormesh(ax=ax, **kwargs)
            ax.set_title(f"mode {array[mode].item()}")
            _restore_labels(ax, ticks)
            return mesh
        if ax is not None:
            raise ValueError(f"One Axes holds one map. Choose a mode with sel={{{mode!r}: 1}}.")
        layout: dict[str, Any] = {"col_wrap": min(3, array.sizes[mode]), "aspect": 1.3}
        if array.shape[2] > 3 * array.shape[1]:
            layout = {"col_wrap": 1, "aspect": 4, "size": 2}
        # The colour bar comes last, once the layout has made room for any text labels.
        wants_bar, bar = kwargs.pop("add_colorbar", True), kwargs.pop("cbar_kwargs", {})
        facets = array.plot.pcolormesh(col=mode, add_colorbar=False, **(layout | kwargs))
        _restore_labels(facets.axs, ticks)
        facets.fig.tight_layout()
        if wants_bar:
            facets.add_colorbar(**bar)
        return facets

    def factors(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """The factors against time, one colour for each mode. Returns the lines."""
        ax, time, factors = _axes(ax), self._state.time, self._model.factors
        members = [factors]
        if time.member_dim is not None:
            members = [factors.isel({time.member_dim: i}) for i in range(time.shape[0])]
        lines = []
        for i, member in enumerate(members if self._model.n_factors else []):
            ax.set_prop_cycle(None)
            style = {"add_legend": i == 0, "linewidth": 1} | kwargs
            lines += _lines(member, time.dim, ax, hue=self._state.mode, **style)
        return lines

    def scree(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """The eigenvalues on a log scale, those that the first step kept filled."""
        ax, values = _axes(ax), self._model.eigenvalues
        if not values.size:
            return []
        dim, style = values.dims[0], {"marker": "o", "markerfacecolor": "white", "yscale": "log"}
        lines = _lines(values, dim, ax, **(style | kwargs))
        kept = values[: self._state.estimate.counts[0]]
        ax.xaxis.get_major_locator().set_params(integer=True)
        return lines + ax.plot(kept[dim], kept, "o", color=lines[0].get_color())

    def forecast(
        self,
        steps: int = 12,
        *,
        variable: Hashable | None = None,
        sel: Mapping[Hashable, Any] | None = None,
        level: float = 0.9,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """The factors and their forecasts, or with `sel` one cell's fit and forecast.

        Parameters
        ----------
        steps : int
            How many steps ahead.
        variable : hashable, optional
            Which variable, for a fit to a Dataset.
        sel : mapping, optional
            The labels of one cell, and of one member of an ensemble.
        level : float
            The coverage of the shaded interval.
        ax : Axes, optional
            Where to draw.
        **options
            Passed to `FactorModel.forecast`.

        Returns
        -------
        list of Line2D
        """
        state, width = self._state, NormalDist().inv_cdf((1 + parse_level(level)) / 2)
        time, sel = state.time, dict(sel or {})
        ahead = make_forecast(state, steps, **options)
        past = self._model.factors.isel({time.dim: slice(-max(5 * steps, 50), None)})
        if set(sel) - {time.member_dim}:
            parts = [self._model.inverse_transform(past), ahead.field(), ahead.error()]
            parts = [self._one(part, variable, sel).expand_dims(state.mode) for part in parts]
        else:
            future = ahead.factors()
            spread = np.sqrt(np.diagonal(ahead.errors, axis1=-2, axis2=-1))
            parts = [part.sel(sel) for part in (past, future, future.copy(data=spread))]
        past, future, error = (_squeezed(part, [time.dim, state.mode]) for part in parts)
        if others := [dim for dim in past.dims if dim not in (time.dim, state.mode)]:
            raise ValueError(f"Choose one label of each of {others} with sel=.")
        past, future = _on_one_axis(past, future, time.dim)
        ax, lines = _axes(ax), []
        for i in range(past.sizes[state.mode]):
            before, after = (part.isel({state.mode: i}) for part in (past, future))
            label = f"mode {i + 1}" if state.mode in past.coords else "fitted"
            lines += _lines(before, time.dim, ax, linewidth=1, label=label)
            colour, margin = lines[-1].get_color(), width * error.isel({state.mode: i}).values
            x, y = after[time.dim].values, after.values
            lines += ax.plot(x, y, ".--", color=colour)
            ax.fill_between(x, y - margin, y + margin, color=colour, alpha=0.2, linewidth=0)
        ax.set_title(f"forecast with {level:.0%} interval")
        if lines:
            ax.legend()
        return lines

    def summary(
        self, variable: Hashable | None = None, *, sel: Mapping[Hashable, Any] | None = None
    ) -> Any:
        """One figure: loadings and factors of the first four modes, and the scree plot.

        `variable` and `sel` are as in `loadings`. Returns the Figure.
        """
        model, mode = self._model, self._state.mode
        n_rows = min(model.n_factors, _MODES_IN_SUMMARY)
        figure = _pyplot().figure(figsize=(12, 2.3 * (n_rows + 1)), layout="constrained")
        cells = figure.add_gridspec(n_rows + 1, 2)
        variable = self._state.grid.fields[0].name if variable is None else variable
        for row in range(n_rows):
            left, right = figure.add_subplot(cells[row, 0]), figure.add_subplot(cells[row, 1])
            self.loadings(variable, sel={**(sel or {}), mode: row + 1}, ax=left)
            left.set_title(
                f"mode {row + 1}: {float(model.explained_variance_ratio[row]):.1%} of variance"
            )
            factor = model.factors.isel({mode: row})
            _lines(factor, self._state.time.dim, right, linewidth=1, add_legend=False)
        self.scree(ax=figure.add_subplot(cells[n_rows, :]))
        return figure


def plot_backtest(result: xr.Dataset, *, ax: Any = None, **kwargs: Any) -> Any:
    """Plot each method's cumulative RMSE, as in the paper's last figure.

    Parameters
    ----------
    result : Dataset
        What ``data.factor.backtest`` returned.
    ax : Axes, optional
        Where to draw.
    **kwargs
        Passed to xarray's line plot.

    Returns
    -------
    list of Line2D
    """
    if not isinstance(result, xr.Dataset) or "rmse" not in result or result["rmse"].ndim != 2:
        raise ValueError(
            "plot_backtest needs what data.factor.backtest returns: rmse(method, time)."
        )
    rmse = result["rmse"]
    method, time = rmse.dims
    total = rmse.copy(data=np.nancumsum(rmse.values, axis=1))
    return _lines(
        total.assign_attrs(long_name="cumulative RMSE"), time, _axes(ax), hue=method, **kwargs
    )
