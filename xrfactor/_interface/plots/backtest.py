"""The plots of a backtest."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from xrfactor._arguments import one_of
from xrfactor._evaluation.windows import BENCHMARKS
from xrfactor._interface.annotations import (
    Benchmark,
    Method,
)
from xrfactor._interface.plots.drawing import axes_or_current, draw_lines
from xrfactor._interface.plots.maps import colour_limit
from xrfactor._interface.plots.panels import draw_panels


def _skill(squares: xr.DataArray, against: str | None) -> xr.DataArray:
    method = squares.dims[0]
    names = squares[method].values.tolist()
    totals = dict(zip(names, np.nansum(squares.values.reshape(len(names), -1), 1), strict=True))
    simple = [name for name in names if name in BENCHMARKS] or names[-1:]
    against = against or min(simple, key=totals.__getitem__)
    reference = squares.sel({method: one_of("against", against, names)}, drop=True)
    if len(names) < 2:
        raise ValueError("Skill needs a second method to compare with. Add a benchmark to methods.")
    skill = 1 - (squares.drop_sel({method: against}) / reference.where(reference > 0)) ** 0.5
    return (
        skill.rename("skill")
        .drop_attrs(deep=False)
        .assign_attrs(long_name=f"skill against {against}")
    )


def _by_cell(result: xr.Dataset, variable: Hashable | None) -> xr.DataArray:
    found = {
        str(name).rstrip("_").removesuffix("cell_rmse")[:-1]: each
        for name, each in result.items()
        if "cell_rmse" in str(name)
    }
    if variable is None and len(found) == 1:
        return next(iter(found.values()))
    return found[one_of("variable", str(variable), list(found))]


def plot_backtest(
    result: xr.Dataset,
    *,
    by: Literal["time", "lead", "cell"] = "time",
    against: Method | Benchmark | None = None,
    variable: Hashable | None = None,
    ax: Any = None,
    **kwargs: Any,
) -> Any:
    """Draw the cumulative errors of a backtest, or each method's skill.

    The skill is 1 minus the ratio of two RMSEs: the method's, and that of the method `against`.
    By time and by lead they are the ``scaled_rmse``, which is weighted as the fit is.

    Parameters
    ----------
    result : Dataset
        What ``data.factor.backtest`` returned. If it has several horizons, the plots by time and by
        cell show the first. Select another one before the call.
    by : {"time", "lead", "cell"}, default "time"
        Draw the cumulative RMSE against time, the skill against the horizon, or maps of the skill.
    against : str, optional
        The method to compare with. By default it is the simple method with the least error.
    variable : hashable, optional
        The variable whose maps to draw, after a backtest of a Dataset.
    ax : Axes, optional
        Where to draw lines, or one map.
    **kwargs
        Passed to xarray's plotting.

    Returns
    -------
    list of Line2D, FacetGrid or QuadMesh
        The lines, several maps, or one map.

    See Also
    --------
    FactorAccessor.backtest : Run the backtest.

    Examples
    --------
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> result = data.factor.backtest(100, 3, stride=20)
    >>> lines = xrfactor.plot_backtest(result)
    """
    if (
        not isinstance(result, xr.Dataset)
        or "scaled_rmse" not in result
        or result["scaled_rmse"].ndim not in (2, 3)
    ):
        raise ValueError(
            "plot_backtest needs what data.factor.backtest returns: scaled_rmse(method, time)."
        )
    rmse = result["scaled_rmse"]
    one_of("by", by, ("time", "lead", "cell"))
    method, *leads, time = rmse.dims
    if by == "lead":
        lead = leads[0] if leads else "horizon"
        squares = (rmse**2).where(rmse.notnull().all([method])).mean([time])
        if lead not in squares.coords:
            squares = squares.assign_coords({lead: result.attrs.get("horizon", 1)})
        skill = _skill(squares if leads else squares.expand_dims(lead, 1), against)
        ax = axes_or_current(ax)
        lines = draw_lines(skill, lead, ax, **({"hue": method, "marker": "o"} | kwargs))
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.xaxis.get_major_locator().set_params(integer=True)
        return lines
    first = dict.fromkeys(leads, 0)
    if by == "cell":
        skill = _skill(_by_cell(result, variable).isel(first) ** 2, against)
        # A benchmark may be many times worse, and the models' skill would then look like none.
        models = skill[~np.isin(skill[method], BENCHMARKS)]
        limit = colour_limit(models) if models.size else None
        return draw_panels(skill, method, leads, ax, kwargs, limit=limit)
    total = (rmse := rmse.isel(first)).copy(data=np.nancumsum(rmse.values, axis=1))
    return draw_lines(
        total.assign_attrs(long_name="cumulative RMSE"),
        time,
        axes_or_current(ax),
        hue=method,
        **kwargs,
    )
