"""The array types and the error that every layer uses."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = slice | Array


class FitError(ValueError):
    """These values cannot give the model that was asked for. Other steps of the data may."""
