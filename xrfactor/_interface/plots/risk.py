"""The plot of a backtest of risk."""

from typing import Any

import numpy as np
import xarray as xr

from xrfactor._interface.plots.drawing import caption, drawable, pyplot, restore_labels

_MOST_PANELS = 12
_NEEDED = ("profit", "value_at_risk", "breach", "breach_rate")


def _draw(book: xr.Dataset, time: Any, names: Any, ax: Any) -> None:
    profit, ticks = drawable(book["profit"], [time])
    limit, _ = drawable(book["value_at_risk"], [time])
    breach, _ = drawable(book["breach"], [time])
    profit.plot.line(".", ax=ax, color="0.6", markersize=3, label="profit")
    (-limit).plot.line(ax=ax, color="C0", linewidth=1, label="limit")
    profit.where(breach == 1).plot.line("o", ax=ax, color="C3", markersize=4, label="breach")
    restore_labels(ax, time, None, ticks)
    rate = f"breached on {float(book['breach_rate']):.1%} of the scored steps"
    if "level" in book.attrs:
        rate += f", against {1 - book.attrs['level']:.1%}"
    ax.set_title(": ".join([*caption(book["profit"], names), rate]), fontsize="medium")


def plot_risk(result: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw each book's profits against its value at risk, and mark the breaches.

    Parameters
    ----------
    result : Dataset
        What `FactorModel.backtest_risk` returned, for up to 12 books.
    ax : Axes, optional
        Where to draw a single book. By default, a new figure has a panel for each book.

    Returns
    -------
    list of Axes
        The panel of each book.

    See Also
    --------
    FactorModel.backtest_risk : Run the backtest.

    Examples
    --------
    >>> import xarray as xr
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> model = data.factor.fit(3)
    >>> axes = xrfactor.plot_risk(model.backtest_risk(xr.ones_like(model.mean)))
    """
    if not isinstance(result, xr.Dataset) or not set(_NEEDED) <= set(result):
        raise ValueError("plot_risk needs what model.backtest_risk returns.")
    rates = result["breach_rate"]
    (time,) = set(result["profit"].dims) - set(rates.dims)
    if rates.size > (_MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"There are {rates.size} books, and plot_risk draws up to {_MOST_PANELS}, or one with "
            "ax=. Select some with .sel."
        )
    axes = [ax]
    if ax is None:
        size = (8, 1 + 2 * rates.size)
        _, grid = pyplot().subplots(
            rates.size, sharex=True, squeeze=False, figsize=size, layout="constrained"
        )
        axes = list(grid[:, 0])
    for place, own in zip(np.ndindex(rates.shape), axes, strict=True):
        _draw(result.isel(dict(zip(rates.dims, place, strict=True))), time, rates.dims, own)
    for own in axes[:-1]:
        own.set_xlabel("")
    axes[0].legend(loc="upper left", ncols=3, fontsize="small")
    return axes
