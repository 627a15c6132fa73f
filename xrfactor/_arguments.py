"""Checks of single arguments, whose errors name the cause and the cure, and their wording."""

import difflib
import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np


def is_duration(value: Any) -> bool:
    """numpy counts its durations among the integers. One without a unit is just that."""
    if isinstance(value, np.timedelta64):
        return np.datetime_data(value.dtype)[0] != "generic"
    return isinstance(value, timedelta)


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not (
        isinstance(value, bool) or is_duration(value)
    )


def is_number(value: Any) -> bool:
    return is_integer(value) or isinstance(value, float | np.floating)


def shown(value: Any) -> str:
    """The value as a message shows it. A whole array would hide the message."""
    is_large = isinstance(value, Mapping) or getattr(value, "ndim", 0) > 0
    return f"<{type(value).__name__}>" if is_large else repr(value)


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not is_integer(value) or value < least:
        error = ValueError if isinstance(value, int | float | np.number) else TypeError
        raise error(f"{name} must be an integer of at least {least}, not {shown(value)}.")
    if value > most:
        raise ValueError(f"{name} is {value:,}, above the limit of {most:,}. Ask for less.")
    return int(value)


def parse_seed(seed: Any) -> int:
    """An integer seed, which a model can store. None and a Generator give a random one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return integer("seed", seed, 0)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {shown(value)}.")
    return bool(value)


def one_of(name: str, value: Any, valid: Sequence[str], others: str = "") -> str:
    if isinstance(value, str) and value in valid:
        return str(value)
    close = difflib.get_close_matches(value.lower(), valid, 1) if isinstance(value, str) else []
    raise ValueError(
        f"{name}={shown(value)} is not valid. Use {others}one of {', '.join(map(repr, valid))}."
        + (f" Did you mean {close[0]!r}?" if close else "")
    )


def integer_or_one_of(
    name: str, value: Any, least: int, valid: Sequence[str], others: str = ""
) -> int | str:
    if is_integer(value):
        return integer(name, value, least)
    return one_of(name, value, valid, f"an integer, {others}or ")


def counted(count: int, noun: str) -> str:
    """The count with its noun, such as "1 group" or "3 groups"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def first_few(items: Sequence[Any], most: int) -> str:
    """The first `most` items as text, and an ellipsis if there are more."""
    text = ", ".join(map(str, items[:most]))
    return f"{text}, ..." if len(items) > most else text
