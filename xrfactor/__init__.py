"""Factor models for high-dimensional time series on xarray objects.

Importing the package registers the ``.factor`` accessor on DataArrays and Datasets.
"""

from importlib.metadata import version as _version

from xrfactor import simulate
from xrfactor._labels.accessor import FactorAccessor
from xrfactor._labels.fitting import fit
from xrfactor._labels.model import FactorModel, load
from xrfactor._labels.plots import plot_backtest

__all__ = ["FactorAccessor", "FactorModel", "fit", "load", "plot_backtest", "simulate"]
__version__ = _version("xrfactor")
