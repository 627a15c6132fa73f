"""The array types and the warning that every layer uses."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = slice | Array

# Our own frames, and those that enter our context managers.
_NOT_THE_USERS = (str(Path(__file__).parent) + os.sep, contextlib.__file__)


def warn(message: str) -> None:
    """Issue a UserWarning that points at the user's line, however deep we are."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
