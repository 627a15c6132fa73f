"""The plots of a fitted model."""

from collections.abc import Hashable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, TypeAlias, Unpack

import numpy as np
import xarray as xr

from xrfactor._arguments import is_number
from xrfactor._interface.annotations import (
    ForecastOptions,
    ShockCovariance,
)
from xrfactor._interface.plots.drawing import (
    axes_or_current,
    caption,
    draw_lines,
    pyplot,
    selected,
    squeezed,
    thin_dates,
)
from xrfactor._interface.plots.forecast import draw_forecast, last_steps_of
from xrfactor._interface.plots.panels import draw_panel, draw_panels
from xrfactor._interface.plots.stippling import discoveries, draw_stippled
from xrfactor._labels.coords import described, units_product
from xrfactor._labels.options import parse_level
from xrfactor._labels.quantities import without_quantities
from xrfactor._labels.state import State
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._statistics.separation import relative_errors

Selection: TypeAlias = Mapping[Hashable, Any] | None

_IN_SUMMARY = 4  # modes, and variables
_LOWEST_BAR = 0.1  # of its eigenvalue: a log scale cannot reach zero
# Keywords of xarray's and matplotlib's plots that a dimension may be named like.
_PLOT_KEYWORDS = {"x", "y", "row", "col", "hue", "size", "levels", "label", "color", "alpha", "s"}


class ModelPlots:
    """What ``model.plot`` offers.

    Maps use latitude and longitude wherever the data has them, and show masked cells in grey.
    Further keyword arguments go to xarray's plotting, such as ``cmap``, ``levels`` or, with
    cartopy, ``subplot_kws={"projection": ...}`` and ``transform``.
    """

    def __init__(self, model: Any, state: State) -> None:
        self._model = model
        self._state = state

    def _selected_array(
        self, result: Any, variable: Hashable | None, sel: Selection
    ) -> xr.DataArray:
        name = self._state.grid.field(variable).name
        return selected(result[name] if isinstance(result, xr.Dataset) else result, sel)

    @property
    def _factors(self) -> xr.DataArray:
        """Labelled by the stamps that the fit used, which may be another coordinate's."""
        time = self._state.time
        factors = self._model.factors
        name = time_coordinate(time.coords, time.dim)
        return (
            factors
            if name in (None, time.dim)
            else factors.assign_coords({time.dim: factors[name].variable})
        )

    def _refuse_selections(self, kwargs: Mapping[str, Any], *other_dims: Hashable) -> None:
        """Refuse a dimension that is given as a keyword, which would reach matplotlib."""
        state = self._state
        dims = {state.mode, state.time.member_dim, *other_dims}
        dims |= {dim for field in state.grid.fields for dim in field.dims}
        if sel := {name: kwargs[name] for name in kwargs if name in dims - _PLOT_KEYWORDS}:
            raise TypeError(
                f"A plot takes no labels as keywords. Pass sel={sel} to a plot that has sel, or "
                "select from the model's array and plot that."
            )

    def _name(self, variable: Hashable | None) -> list[str]:
        grid = self._state.grid
        return [str(grid.field(variable).name)] if grid.is_dataset else []

    def loadings(
        self,
        variable: Hashable | None = None,
        *,
        sel: Selection = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Maps, points or surfaces of the loadings on a symmetric scale; lines for other 1-D space.

        Up to four slices of a third dimension make rows of panels, and the title says if there
        are more. A grid of several faces is drawn whole, as points.

        Parameters
        ----------
        variable : hashable, optional
            Which variable, for a fit to a Dataset.
        sel : mapping, optional
            Labels to select first, such as ``{"mode": 1, "level": 500}``. Longitudes may be
            in either convention.
        ax : Axes, optional
            Where to draw lines, or the map of one mode.
        **kwargs
            Such as ``x`` and ``y`` for other coordinates, or ``col_wrap``.

        Returns
        -------
        FacetGrid, QuadMesh, PathCollection or list of Line2D
        """
        self._refuse_selections(kwargs)
        if not self._model.n_factors:
            raise ValueError("The model has no factors, so no loadings to plot. Try plot.scree().")
        mode = self._state.mode
        array = self._selected_array(self._model.loadings, variable, sel)
        array = array if mode in array.dims else array.expand_dims(mode)
        return draw_panels(array, mode, list(sel or {}), ax, kwargs, self._name(variable))

    def regression(
        self,
        other: xr.DataArray | xr.Dataset,
        variable: Hashable | None = None,
        *,
        lags: int | Sequence[int] = 0,
        false_discovery_rate: float = 0.1,
        sel: Selection = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Maps of the slopes of `FactorModel.regress`, with dots where they are significant.

        Parameters
        ----------
        other : DataArray or Dataset
            The field to regress.
        variable : hashable, optional
            Which variable of a Dataset.
        lags : int or sequence of int
            The steps by which the factor leads. A sequence gives a panel for each, and needs one
            mode in `sel`.
        false_discovery_rate : float
            The expected share of each map's dots that are there by chance.
        sel, ax, **kwargs
            As in `loadings`.

        Returns
        -------
        FacetGrid, QuadMesh or PathCollection
        """
        self._refuse_selections(kwargs, *getattr(other, "dims", ()))
        if not (is_number(false_discovery_rate) and 0 < false_discovery_rate < 1):
            raise ValueError(
                f"false_discovery_rate must lie between 0 and 1, not {false_discovery_rate!r}."
            )
        if not self._model.n_factors:
            raise ValueError("The model has no factors, so no slopes to plot. Try plot.scree().")
        result = self._model.regress(other, lags)
        prefix = ""
        if isinstance(other, xr.Dataset):
            names = [name for name in other.data_vars if f"{name}_slope" in result]
            variable = names[0] if variable is None and len(names) == 1 else variable
            if variable not in names:
                raise ValueError(f"variable must be one of {names}, not {variable!r}.")
            prefix = f"{variable}_"
        result = result[[f"{prefix}slope", f"{prefix}p_value"]].compute()
        slopes, p_values = (selected(each, sel) for each in result.values())
        lag = self._state.grid.name("lag")
        each = lag if lag in slopes.dims else self._state.mode
        if each not in slopes.dims:
            slopes, p_values = (part.expand_dims(each) for part in (slopes, p_values))
        flags = discoveries(p_values, each, false_discovery_rate)
        title = [prefix[:-1]] if prefix else []
        return draw_stippled(slopes, flags, each, list(sel or {}), ax, kwargs, title)

    def axis_loadings(self, dim: Hashable | None = None, *, ax: Any = None, **kwargs: Any) -> Any:
        """The curves along one axis, as lines, or else a Figure with those of each reduced axis."""
        self._refuse_selections(kwargs)
        state = self._state
        style = {"hue": self._state.mode, "marker": "."} | kwargs
        if dim is not None or state.estimate.per_axis is None:
            return draw_lines(state.axis_loadings(dim), dim, axes_or_current(ax), **style)
        if ax is not None:
            raise ValueError("One Axes holds the curves of one axis. Name it as dim.")
        dims = [state.grid.fields[0].dims[k] for k in state.estimate.per_axis.loadings]
        figure = pyplot().figure(figsize=(4.5 * len(dims), 3.2), layout="constrained")
        for each, own in zip(dims, np.ravel(figure.subplots(1, len(dims))), strict=True):
            self.axis_loadings(each, ax=own, **kwargs)
        return figure

    def precision(
        self,
        sel: Mapping[Hashable, Any],
        variable: Hashable | None = None,
        variable_2: Hashable | None = None,
        *,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """One map of the precision: between one cell and all the others.

        The cell's own entry, which dwarfs the rest, does not set the colours.

        Parameters
        ----------
        sel : mapping
            The labels of the cell.
        variable, variable_2 : hashable, optional
            For a fit to a Dataset, the cell's variable and the map's.
        ax : Axes, optional
            Where to draw.
        **kwargs
            As in `loadings`.
        """
        self._refuse_selections(kwargs)
        grid = self._state.grid
        estimate = self._state.estimate
        cell = self._selected_array(
            grid.label(np.arange(len(estimate.mean)), "cell", "cell", 0), variable, sel
        )
        if cell.size > 1:
            raise ValueError(f"Choose one label of each of {list(cell.dims)} with sel=.")
        if not estimate.valid[number := cell.item()]:
            raise ValueError(
                f"The cell at {', '.join(caption(cell, sel))} is masked. Choose another."
            )
        row = estimate.covariance.inverse.block(np.array(number), np.arange(len(estimate.mean)))
        other = grid.field(variable if variable_2 is None else variable_2)
        array = self._selected_array(
            grid.label(row, "precision", "precision", None), other.name, None
        )
        array.attrs = described(
            "precision", units_product(grid.field(variable).units, other.units, -1)
        )
        row[number] = 0
        limit = np.nanmax(np.abs(row[other.columns])) or 1.0
        title = " ".join(
            [
                *self._name(other.name),
                "precision with",
                *self._name(variable),
                ", ".join(caption(cell, sel)),
            ]
        )
        return draw_panel(array, (), ax, kwargs, [title], limit)

    def factors(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """The factors against time, one colour for each mode. Returns the lines."""
        self._refuse_selections(kwargs)
        ax = axes_or_current(ax)
        time = self._state.time
        factors = self._factors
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
        """The eigenvalues on a log scale, those that the first step kept filled.

        Under ``method="pca"`` they have North's error bars, for the effective sample size.
        """
        ax = axes_or_current(ax)
        values = self._model.eigenvalues
        if not values.size:
            return []
        dim = values.dims[0]
        style = {"marker": "o", "markerfacecolor": "white", "yscale": "log"}
        lines = draw_lines(values, dim, ax, **(style | kwargs))
        if self._state.has_principal_components:
            errors = values * relative_errors(self._state.estimate, values.size)
            lowest = np.maximum(values - errors, _LOWEST_BAR * values)
            ax.vlines(values[dim], lowest, values + errors, color=lines[0].get_color())
        kept = values[: self._state.estimate.counts[0]]
        ax.xaxis.get_major_locator().set_params(integer=True)
        return lines + ax.plot(kept[dim], kept, "o", color=lines[0].get_color())

    def forecast(
        self,
        steps: int = 12,
        *,
        variable: Hashable | None = None,
        sel: Selection = None,
        level: float = 0.9,
        ax: Any = None,
        covariance: ShockCovariance = "fitted",
        **options: Unpack[ForecastOptions],
    ) -> Any:
        """The factors and their forecasts, or with `sel` one cell's values and forecast.

        A loaded model shows its fit for the values, unless you pass ``data``.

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
        covariance : {"fitted", "recent"}
            As in `FactorModel.forecast_error`.
        **options
            Passed to `FactorModel.forecast`.

        Returns
        -------
        list of Line2D
        """
        self._refuse_selections(options)
        model = self._model
        state = self._state
        width = NormalDist().inv_cdf((1 + parse_level(level)) / 2)
        time = state.time
        mode = state.mode
        sel = dict(sel or {})
        ahead = model._forecast(steps, covariance=covariance, **options)
        count = max(5 * steps, 50)
        data = without_quantities(options.get("data"))
        known = {"regressors": options.get("regressors")}
        past = model.factors.isel({time.dim: slice(-count, None)})
        if is_cell := bool(set(sel) - {time.member_dim}):
            data = model._training() if data is None else data
            past = (
                model.inverse_transform(past, **known)
                if data is None
                else last_steps_of(data, time, count)
            )
            parts = [
                self._selected_array(each, variable, sel).expand_dims(mode)
                for each in (past, ahead.field(), ahead.error())
            ]
        else:
            past = (
                past if data is None else model.transform(last_steps_of(data, time, count), **known)
            )
            parts = [part.sel(sel) for part in (past, ahead.factors(), ahead.factor_errors())]
        past, future, error = (squeezed(part, [time.dim, mode]).compute() for part in parts)
        if others := [dim for dim in past.dims if dim not in (time.dim, mode)]:
            raise ValueError(f"Choose one label of each of {others} with sel=.")
        if options.get("cumulative"):  # levels, from the last
            past = past.copy(data=(past.cumsum([time.dim]) - past.sum([time.dim])).values)
        ax = axes_or_current(ax)
        lines = []
        for i in range(past.sizes[mode]):
            label = ("fitted" if data is None else "observed") if is_cell else f"mode {i + 1}"
            before, after, spread = (each.isel({mode: i}) for each in (past, future, error))
            lines += draw_forecast(before, after, width * spread, label, ax)
        names = self._name(variable) if is_cell else []
        ax.set_title(
            ", ".join([f"forecast with {level:.0%} interval", *names, *caption(future, sel)])
        )
        if lines:
            ax.legend()
        return lines

    def summary(
        self, variable: Hashable | None = None, *, sel: Selection = None, **kwargs: Any
    ) -> Any:
        """The first four modes beside their standardized factors, and the scree plot.

        Each mode is in the data's units, for one standard deviation of its factor. A third
        dimension is cut where the mode is strongest, unless `sel` chooses. The arguments are those
        of `loadings`; by default a Dataset shows its first four variables. Returns the Figure.
        """
        self._refuse_selections(kwargs)
        model = self._model
        state = self._state
        fields = self._state.grid.fields
        fields = fields[:_IN_SUMMARY] if variable is None else (state.grid.field(variable),)
        n_rows = min(model.n_factors, _IN_SUMMARY)
        n_columns = len(fields) + 1
        size = kwargs.pop("figsize", (min(6 * n_columns, 18), 2.3 * (n_rows + 1)))
        figure = pyplot().figure(figsize=size, layout="constrained")
        projection = kwargs.pop("subplot_kws", {})
        cells = figure.add_gridspec(n_rows + 1, n_columns)
        spreads = np.sqrt(state.estimate.factor_variance)
        typical = state.by_mode(state.estimate.patterns * spreads, "mode", "pattern of 1 s.d.", 1)
        for row in range(n_rows):
            *left, right = (
                figure.add_subplot(cells[row, i], **projection if i < len(fields) else {})
                for i in range(n_columns)
            )
            heading = f"mode {row + 1}: {state.estimate.shares[row]:.1%} of variance"
            for field, ax in zip(fields, left, strict=True):
                own = {k: v for k, v in (sel or {}).items() if k in field.dims or len(fields) == 1}
                array = self._selected_array(typical, field.name, own).isel(
                    {state.mode: row}, drop=True
                )
                draw_panel(array, list(own), ax, kwargs, [heading, *self._name(field.name)])
            factor = (self._factors.isel({state.mode: row}) / spreads[row]).drop_attrs(deep=False)
            draw_lines(
                factor.rename("standardized factor"),
                state.time.dim,
                right,
                linewidth=1,
                add_legend=False,
            )
            thin_dates(right)
        self.scree(ax=figure.add_subplot(cells[n_rows, :]))
        return figure
