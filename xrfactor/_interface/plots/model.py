"""The plots of a fitted model."""

from collections.abc import Hashable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._interface.forecasting import BY_LEAD
from xrfactor._interface.plots.drawing import (
    axes_or_current,
    draw_lines,
    drawable,
    pyplot,
    restore_labels,
    squeezed,
    symmetric_colours,
)
from xrfactor._labels.options import parse_level
from xrfactor._labels.state import State

_MODES_IN_SUMMARY = 4


def _on_one_axis(
    past: xr.DataArray, future: xr.DataArray, dim: Hashable
) -> tuple[xr.DataArray, xr.DataArray]:
    """Both by their dates, or by steps from the last where the future has no labels."""
    past, ticks = drawable(past, [dim])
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
        array = squeezed(self._one(self._model.loadings, variable, sel), [mode])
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
        pyplot()
        array, space = self._loadings(variable, sel)
        mode = self._state.mode
        if not space:
            return draw_lines(array, mode, axes_or_current(ax), **({"marker": "o"} | kwargs))
        if len(space) == 1:
            return draw_lines(array, space[0], axes_or_current(ax), hue=mode, **kwargs)
        array, ticks = drawable(array, space)
        kwargs = symmetric_colours(array, kwargs)
        if array.sizes[mode] == 1:
            ax = axes_or_current(ax)
            mesh = array.isel({mode: 0}).plot.pcolormesh(ax=ax, **kwargs)
            ax.set_title(f"mode {array[mode].item()}")
            restore_labels(ax, ticks)
            return mesh
        if ax is not None:
            raise ValueError(f"One Axes holds one map. Choose a mode with sel={{{mode!r}: 1}}.")
        layout: dict[str, Any] = {"col_wrap": min(3, array.sizes[mode]), "aspect": 1.3}
        if array.shape[2] > 3 * array.shape[1]:
            layout = {"col_wrap": 1, "aspect": 4, "size": 2}
        # The colour bar comes last, once the layout has made room for any text labels.
        wants_bar, bar = kwargs.pop("add_colorbar", True), kwargs.pop("cbar_kwargs", {})
        facets = array.plot.pcolormesh(col=mode, add_colorbar=False, **(layout | kwargs))
        restore_labels(facets.axs, ticks)
        facets.fig.tight_layout()
        if wants_bar:
            facets.add_colorbar(**bar)
        return facets

    def factors(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """The factors against time, one colour for each mode. Returns the lines."""
        ax, time, factors = axes_or_current(ax), self._state.time, self._model.factors
        members = [factors]
        if time.member_dim is not None:
            members = [factors.isel({time.member_dim: i}) for i in range(time.shape[0])]
        lines = []
        for i, member in enumerate(members if self._model.n_factors else []):
            ax.set_prop_cycle(None)
            style = {"add_legend": i == 0, "linewidth": 1} | kwargs
            lines += draw_lines(member, time.dim, ax, hue=self._state.mode, **style)
        return lines

    def scree(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """The eigenvalues on a log scale, those that the first step kept filled."""
        ax, values = axes_or_current(ax), self._model.eigenvalues
        if not values.size:
            return []
        dim, style = values.dims[0], {"marker": "o", "markerfacecolor": "white", "yscale": "log"}
        lines = draw_lines(values, dim, ax, **(style | kwargs))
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
        ahead = self._model._forecast(steps, options)
        data, known = options.get("data"), {"regressors": options.get("regressors")}
        recent = {time.dim: slice(-max(5 * steps, 50), None)}
        past = self._model.factors.isel(recent)
        if data is not None:
            past = self._model.transform(
                (data.sortby(time.dim) if time.dim in data.coords else data).isel(recent), **known
            ).compute()
        if set(sel) - {time.member_dim}:
            parts = [self._model.inverse_transform(past, **known), ahead.field(), ahead.error()]
            parts = [self._one(part, variable, sel).expand_dims(state.mode) for part in parts]
        else:
            parts = [part.sel(sel) for part in (past, ahead.factors(), ahead.factor_errors())]
        past, future, error = (squeezed(part, [time.dim, state.mode]) for part in parts)
        if others := [dim for dim in past.dims if dim not in (time.dim, state.mode)]:
            raise ValueError(f"Choose one label of each of {others} with sel=.")
        past, future = _on_one_axis(past, future, time.dim)
        ax, lines = axes_or_current(ax), []
        for i in range(past.sizes[state.mode]):
            before, after = (part.isel({state.mode: i}) for part in (past, future))
            label = f"mode {i + 1}" if state.mode in past.coords else "fitted"
            lines += draw_lines(before, time.dim, ax, linewidth=1, label=label)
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
        figure = pyplot().figure(figsize=(12, 2.3 * (n_rows + 1)), layout="constrained")
        cells = figure.add_gridspec(n_rows + 1, 2)
        variable = self._state.grid.fields[0].name if variable is None else variable
        for row in range(n_rows):
            left, right = figure.add_subplot(cells[row, 0]), figure.add_subplot(cells[row, 1])
            self.loadings(variable, sel={**(sel or {}), mode: row + 1}, ax=left)
            left.set_title(
                f"mode {row + 1}: {float(model.explained_variance_ratio[row]):.1%} of variance"
            )
            factor = model.factors.isel({mode: row})
            draw_lines(factor, self._state.time.dim, right, linewidth=1, add_legend=False)
        self.scree(ax=figure.add_subplot(cells[n_rows, :]))
        return figure
