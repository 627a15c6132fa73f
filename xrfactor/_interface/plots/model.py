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
from xrfactor._labels.state import State
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._labels.values import decoded
from xrfactor._statistics.separation import relative_errors

Selection: TypeAlias = Mapping[Hashable, Any] | None

_IN_SUMMARY = 4  # modes, and variables
_LOWEST_BAR = 0.1  # of its eigenvalue: a log scale cannot reach zero
# Keywords of xarray's and matplotlib's plots that a dimension may be named like.
_PLOT_KEYWORDS = {"x", "y", "row", "col", "hue", "size", "levels", "label", "color", "alpha", "s"}


class ModelPlots:
    """The plots of a fitted model, as ``model.plot`` offers them.

    Maps use latitude and longitude wherever the data has them, and show cells without data in grey.
    Pressure and depth run downwards. Other keywords go to xarray's plotting. Examples are ``cmap``,
    ``levels`` and, with cartopy, ``subplot_kws={"projection": ...}``.

    Examples
    --------
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> model = data.factor.fit(3)
    >>> figure = model.plot.summary()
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
        """Draw the loadings as maps, on a colour scale that is symmetric about zero.

        Stations are drawn as points, and other data with one space dimension as lines. A third
        dimension gives up to four rows of maps. A grid of several faces is drawn whole, as points.

        Parameters
        ----------
        variable : hashable, optional
            The variable to draw, after a fit to a Dataset.
        sel : mapping, optional
            Labels to select first, such as ``{"mode": 1, "level": 500}``. Longitudes may run from
            -180 or from 0.
        ax : Axes, optional
            Where to draw lines, or the map of one mode.
        **kwargs
            Passed to xarray's plotting, such as ``cmap``, ``col_wrap``, or ``x`` and ``y`` to draw
            against other coordinates.

        Returns
        -------
        FacetGrid, QuadMesh, PathCollection or list of Line2D
            Several maps, one map, the points or the lines.

        See Also
        --------
        summary : The maps beside their factors.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> mesh = model.plot.loadings(sel={"mode": 1})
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
        """Draw another field's slopes on the factors, with dots where they are significant.

        Parameters
        ----------
        other : DataArray or Dataset
            The field to regress.
        variable : hashable, optional
            The variable to draw, if `other` is a Dataset.
        lags : int or sequence of int, default 0
            The number of time steps by which the factor leads. A sequence gives a map for each, and
            needs one mode in `sel`.
        false_discovery_rate : float, default 0.1
            The expected share of each map's dots that are there by chance.
        sel : mapping, optional
            Labels to select first, such as ``{"mode": 1, "level": 500}``. Longitudes may run from
            -180 or from 0.
        ax : Axes, optional
            Where to draw. By default, on the current Axes.
        **kwargs
            Passed to xarray's plotting.

        Returns
        -------
        FacetGrid, QuadMesh or PathCollection
            Several maps, one map, or the points.

        See Also
        --------
        xrfactor.FactorModel.regress : The numbers behind the maps.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> maps = model.plot.regression(data, lags=[0, 1], sel={"mode": 1})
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
        """Draw the curves of a model that was fitted with a dict as ``n_factors``.

        Parameters
        ----------
        dim : hashable, optional
            The dimension whose curves to draw. By default, each gets a panel in a new figure.
        ax : Axes, optional
            Where to draw the curves of `dim`.
        **kwargs
            Passed to xarray's plotting.

        Returns
        -------
        Figure or list of Line2D
            The new figure or, with `dim`, the lines.

        See Also
        --------
        xrfactor.FactorModel.axis_loadings : The numbers behind the curves.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> figure = data.factor.fit({"lat": 2, "lon": 3}).plot.axis_loadings()
        """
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
        """Draw the precision between one cell and all the others, as a map.

        The cell's own entry is far larger than the rest, so it does not set the colour scale.

        Parameters
        ----------
        sel : mapping
            The labels of the cell, such as ``{"lat": 0, "lon": 240}``.
        variable, variable_2 : hashable, optional
            After a fit to a Dataset, the variable of the cell and that of the map.
        ax : Axes, optional
            Where to draw. By default, on the current Axes.
        **kwargs
            Passed to xarray's plotting.

        Returns
        -------
        QuadMesh, PathCollection or list of Line2D
            The map, the points or the line.

        See Also
        --------
        xrfactor.FactorModel.precision : The whole matrix.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> mesh = model.plot.precision({"lat": 1, "lon": 2})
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
        """Draw the factors against time, with one colour for each mode.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on the current Axes.
        **kwargs
            Passed to xarray's plotting.

        Returns
        -------
        list of Line2D
            A line for each mode and member.

        See Also
        --------
        forecast : The factors with their forecasts.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> len(model.plot.factors())
        3
        """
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
        """Draw the eigenvalues on a log scale.

        Filled dots mark the modes that the model kept, or that its first stage kept. Under
        ``method="pca"``, the dots have North's error bars, which allow for autocorrelation.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on the current Axes.
        **kwargs
            Passed to xarray's plotting.

        Returns
        -------
        list of Line2D
            The line of all eigenvalues, and the filled dots.

        See Also
        --------
        xrfactor.FactorModel.eigenvalues : The numbers behind the plot.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> lines = model.plot.scree()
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
        covariance: ShockCovariance | None = None,
        **options: Unpack[ForecastOptions],
    ) -> Any:
        """Draw the recent past and the forecast of the factors, or of one cell.

        A loaded model has no data. It draws a cell's fitted values, unless you pass ``data``.

        Parameters
        ----------
        steps : int, default 12
            The number of time steps to forecast.
        variable : hashable, optional
            The variable to draw, after a fit to a Dataset.
        sel : mapping, optional
            The labels of one cell, and of one member of an ensemble. By default the factors are
            drawn.
        level : float, default 0.9
            The probability that the shaded interval holds the future value.
        ax : Axes, optional
            Where to draw. By default, on the current Axes.
        covariance : {"fitted", "recent"}, optional
            The covariance of the future shocks, as in `xrfactor.FactorModel.forecast_error`.
        **options
            The options of `xrfactor.FactorModel.forecast`.

        Returns
        -------
        list of Line2D
            The past and the forecast of each series.

        See Also
        --------
        xrfactor.FactorModel.forecast : The numbers behind the plot.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> lines = model.plot.forecast(10, sel={"lat": 1, "lon": 2})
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
        data = None if options.get("data") is None else decoded(options["data"])
        known = {"regressors": options.get("regressors")}
        past = model.factors.isel({time.dim: slice(-count, None)})
        if is_cell := bool(set(sel) - {time.member_dim}):
            data = model._fitted_data() if data is None else data
            past = (
                model.inverse_transform(past, **known)
                if data is None
                else last_steps_of(data, state, count)
            )
            parts = [
                self._selected_array(each, variable, sel).expand_dims(mode)
                for each in (past, ahead.field(), ahead.error())
            ]
        else:
            past = (
                past
                if data is None
                else model.transform(last_steps_of(data, state, count), **known)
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
        """Draw the first four modes beside their factors, and the eigenvalues below them.

        Each map is in the data's units, for one standard deviation of its factor. The factors are
        standardized. A third dimension is cut where the mode is strongest, unless `sel` chooses.

        Parameters
        ----------
        variable : hashable, optional
            After a fit to a Dataset, the variable to draw. By default, the first four are drawn.
        sel : mapping, optional
            Labels to select first, such as ``{"level": 500}``.
        **kwargs
            ``figsize``, and keywords for xarray's plotting of the maps.

        Returns
        -------
        Figure
            The new figure.

        See Also
        --------
        loadings, factors, scree : Each part on its own.

        Examples
        --------
        >>> import xrfactor
        >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
        >>> model = data.factor.fit(3)
        >>> figure = model.plot.summary()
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
