"""The array types and the warning that every layer uses."""

import inspect
import os
import warnings
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = slice | Array

_PACKAGE = str(Path(__file__).parent) + os.sep


def warn(message: str) -> None:
    """Issue a UserWarning that points at the user's line, however deep we are."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
