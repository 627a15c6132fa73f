"""Factor models for high-dimensional time series on xarray objects.

Importing the package registers the ``.factor`` accessor on DataArrays and Datasets.
"""

from xrfactor import simulate
from xrfactor._interface.accessor import FactorAccessor
from xrfactor._interface.fitting import fit
from xrfactor._interface.model import FactorModel, load
from xrfactor._interface.plots.backtest import plot_backtest
from xrfactor._interface.plots.risk import plot_risk
from xrfactor._warnings import (
    ConvergenceWarning,
    DataWarning,
    MissingValuesWarning,
    ModelWarning,
    RiskWarning,
    ShortRecordWarning,
    XrfactorWarning,
)

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "FactorAccessor",
    "FactorModel",
    "MissingValuesWarning",
    "ModelWarning",
    "RiskWarning",
    "ShortRecordWarning",
    "XrfactorWarning",
    "fit",
    "load",
    "plot_backtest",
    "plot_risk",
    "simulate",
]
__version__ = "0.5.0"
