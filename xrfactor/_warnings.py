"""The kinds of warning, and the function that issues them."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

# Our own frames, and those that enter our context managers.
_NOT_THE_USERS = (str(Path(__file__).parent) + os.sep, contextlib.__file__)


class XrfactorWarning(UserWarning):
    """The base class of every warning that xrfactor gives.

    Examples
    --------
    This turns all of xrfactor's warnings into errors, within the block.

    >>> import warnings
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> with warnings.catch_warnings(action="error", category=xrfactor.XrfactorWarning):
    ...     model = data.factor.fit(3)
    """


class MissingValuesWarning(XrfactorWarning):
    """A backtest filled missing values, or left them out of a score.

    Examples
    --------
    >>> import warnings
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> data[0, 0, 0] = float("nan")
    >>> with warnings.catch_warnings(action="ignore", category=xrfactor.MissingValuesWarning):
    ...     scores = data.factor.backtest(198, 3)
    """


class DataWarning(XrfactorWarning):
    """The data or its labels may not mean what xrfactor takes them to mean.

    The causes include new data that lies far from the fitted data, a few extreme values, and an
    irregular time axis.
    """


class ShortRecordWarning(XrfactorWarning):
    """There are too few time steps for a cycle, an error or a tail."""


class ConvergenceWarning(XrfactorWarning):
    """An iteration stopped before it had converged, so the result is less accurate than usual."""


class ModelWarning(XrfactorWarning):
    """An option does not suit the data.

    The causes include explosive dynamics, dynamics that forecast worse than the last value does,
    and a regression on factors that still hold a trend.
    """


class RiskWarning(XrfactorWarning):
    """A value at risk may be wrong, because a cell that is held has stale quotes."""


def warn(message: str, category: type[XrfactorWarning]) -> None:
    """Issue a warning that points at the user's line, however deep we are."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
