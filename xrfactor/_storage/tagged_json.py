"""Names, labels and attributes as JSON, tagged so that they come back with their types."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any) -> Any:
    """Values of a type not listed here become text."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        items = (array.astype("i8") if array.dtype.kind in "Mm" else array).ravel().tolist()
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: [array.dtype.str, list(array.shape), encode(items)]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [encode(list(item)) for item in value.items()]}
    if isinstance(value, bytes):
        return {"bytes": value.decode("latin-1")}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed])}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, datetime.datetime):
        return {"timestamp": value.isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    return str(value)


def _array(dtype: str, shape: list[int], items: Any) -> Any:
    return np.array(decode(items), dtype).reshape(shape)


_DECODERS: dict[str, Any] = {
    "array": lambda parts: _array(*parts),
    "scalar": lambda parts: _array(*parts)[()],
    "tuple": lambda items: tuple(decode(items)),
    "dict": lambda items: dict(decode(items)),
    "bytes": lambda text: text.encode("latin-1"),
    "complex": lambda parts: complex(*parts),
    "interval": lambda parts: pd.Interval(*decode(parts)),
    "period": lambda parts: pd.Period(*parts),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(each) for each in value]
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _DECODERS[tag](content)
    return value
