"""The plot of a backtest."""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._interface.plots.drawing import axes_or_current, draw_lines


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
            "plot_backtest needs what data.factor.backtest returns: rmse(method, time). Of "
            "several horizons, select one."
        )
    rmse = result["rmse"]
    method, time = rmse.dims
    total = rmse.copy(data=np.nancumsum(rmse.values, axis=1))
    return draw_lines(
        total.assign_attrs(long_name="cumulative RMSE"),
        time,
        axes_or_current(ax),
        hue=method,
        **kwargs,
    )
