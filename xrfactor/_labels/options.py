"""Check the user's options before any data is read."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from xrfactor._linalg.solvers.plan import SOLVERS
from xrfactor._statistics.estimate import Rotation
from xrfactor._statistics.forecast.autoregression import CRITERIA, DYNAMICS, DynamicsSettings
from xrfactor._statistics.settings import METHODS, MISSING, RANK_RULES, Settings

# Far above real use: they turn a slip of the finger into a refusal.
MOST_LAGS = 10**4
LONGEST_LAG = 10**9
MOST_STEPS = 10**5
MOST_SAMPLES = 10**5


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return is_integer(value) or isinstance(value, float | np.floating)


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not is_integer(value) or value < least:
        error = ValueError if isinstance(value, int | float | np.number) else TypeError
        raise error(f"{name} must be an integer of at least {least}, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {value:,}, above the limit of {most:,}. Ask for less.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, valid: Sequence[str], others: str = "") -> str:
    if isinstance(value, str) and value in valid:
        return str(value)
    close = difflib.get_close_matches(value.lower(), valid, 1) if isinstance(value, str) else []
    shown = repr(value) if np.ndim(value) == 0 else f"<{type(value).__name__}>"
    raise ValueError(
        f"{name}={shown} is not valid. Use {others}one of {', '.join(map(repr, valid))}."
        + (f" Did you mean {close[0]!r}?" if close else "")
    )


def integer_or_one_of(
    name: str, value: Any, least: int, valid: Sequence[str], others: str = ""
) -> int | str:
    if is_integer(value):
        return integer(name, value, least)
    return one_of(name, value, valid, f"an integer, {others}or ")


def parse_lags(lags: Any, least: int = 1) -> tuple[int, ...]:
    """An integer k stands for the lags 1 to k."""
    if not isinstance(lags, Iterable) or isinstance(lags, str):
        return tuple(range(1, integer("lags", lags, least, MOST_LAGS) + 1)) or (0,)
    integer("The number of lags", len(lags) if isinstance(lags, Sized) else 0, 0, MOST_LAGS)
    values = lags if isinstance(lags, list | tuple) else np.asarray(lags).ravel().tolist()
    parsed = tuple(integer("Each of lags", each, least, LONGEST_LAG) for each in values)
    if not parsed or len(set(parsed)) < len(parsed):
        raise ValueError(f"lags must list at least one lag, and each once, not {list(parsed)}.")
    return parsed


def _parse_halflife(halflife: Any) -> float | None:
    if halflife is None:
        return None
    if not _is_number(halflife):
        raise TypeError(f"halflife is a number of time steps, not {halflife!r}.")
    if not halflife > 0:
        raise ValueError(f"halflife must be a positive number of time steps, not {halflife!r}.")
    return float(halflife) if np.isfinite(halflife) else None


def _parse_step(step: Any) -> int | float | str:
    if isinstance(step, float | np.floating) and 0 < step < 1:
        return float(step)
    others = "a share between 0 and 1, a tuple of steps, a dict by axis, "
    return integer_or_one_of("n_factors", step, 0, RANK_RULES, others)


def parse_settings(options: Mapping[str, Any]) -> Settings:
    """From the arguments of a fit, but for its noise and its axes."""
    n_factors = options["n_factors"]
    max_factors = options["max_factors"]
    steps = tuple(n_factors) if isinstance(n_factors, tuple | list) else (n_factors,)
    if not steps:
        raise ValueError("n_factors is empty. Give one number or rule for each step.")
    return Settings(
        n_factors=("ratio",) if isinstance(n_factors, Mapping) else tuple(map(_parse_step, steps)),
        lags=parse_lags(options["lags"]),
        method=one_of("method", options["method"], METHODS),
        max_factors=None if max_factors is None else integer("max_factors", max_factors, 1),
        missing=one_of("missing", options["missing"], MISSING),
        solver=one_of("solver", options["solver"], ("auto", *SOLVERS)),
        seed=integer("seed", options["seed"], 0),
        halflife=_parse_halflife(options["halflife"]),
        robust=flag("robust", options["robust"]),
    )


def parse_dynamics(dynamics: Any, order: Any, max_order: Any) -> DynamicsSettings:
    return DynamicsSettings(
        one_of("dynamics", dynamics, DYNAMICS),
        integer_or_one_of("order", order, 0, CRITERIA),
        None if max_order is None else integer("max_order", max_order, 0),
    )


def parse_rotation(scaled: Any, power: Any) -> Rotation:
    if not _is_number(power) or not 1 <= power < math.inf:
        raise ValueError(
            f"power must be 1 for varimax, or a larger number for promax, not {power!r}."
        )
    return Rotation(flag("scaled", scaled), float(power))


def parse_level(level: Any) -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return float(level)
