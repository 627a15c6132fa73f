"""Check the options of a model's methods before any work is done."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xrfactor._arguments import flag, integer, integer_or_one_of, is_integer, is_number, one_of
from xrfactor._statistics.estimate import Rotation
from xrfactor._statistics.forecast.autoregression import CRITERIA, DYNAMICS, DynamicsSettings

# Far above real use: they turn a slip of the finger into a refusal.
MOST_STEPS = 10**5
MOST_SAMPLES = 10**5


def parse_dynamics(dynamics: Any, order: Any, max_order: Any) -> DynamicsSettings:
    settings = DynamicsSettings(
        one_of("dynamics", dynamics, DYNAMICS),
        integer_or_one_of("order", order, 0, CRITERIA),
        None if max_order is None else integer("max_order", max_order, 0),
    )
    if settings.kind == "seasonal" and settings != DynamicsSettings("seasonal"):
        raise ValueError('dynamics="seasonal" has a fixed memory. Leave order and max_order out.')
    return settings


def parse_steps(steps: Any) -> int:
    if isinstance(steps, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"steps is the number of steps ahead, and it got a {type(steps).__name__}. To start "
            "from newer data, pass it by name, as in forecast(6, data=newer)."
        )
    return integer("steps", steps, 1, MOST_STEPS)


def parse_rotation(scaled: Any, power: Any, by: Any) -> Rotation:
    if any(isinstance(each, str) and each.lower() == "promax" for each in (scaled, by)):
        raise ValueError(
            "Promax is chosen by its power, and not by name. Call rotate(scaled=True, power=4)."
        )
    if isinstance(scaled, str):
        raise TypeError(f"The first argument of rotate is scaled. Pass by={scaled!r} by name.")
    if not is_number(power) or not 1 <= power < math.inf:
        raise ValueError(
            f"power must be 1 for varimax, or a larger number for promax, not {power!r}."
        )
    how = Rotation(
        flag("scaled", scaled), float(power), one_of("by", by, ("varimax", "persistence"))
    )
    if how.by == "persistence" and (how.scaled or how.power != 1):
        raise ValueError(
            'scaled and power belong to varimax. Leave them out with by="persistence".'
        )
    return how


def parse_modes(modes: tuple[Any, ...], n_factors: int) -> list[int]:
    """The positions of these modes, from 0."""
    if not all(is_integer(each) and 1 <= each <= n_factors for each in modes):
        raise ValueError(
            f"Modes are numbers from 1 to {n_factors}, not {list(modes)}. Pass each on its own, "
            "as in flip(1, 3)."
        )
    return [int(each) - 1 for each in modes]


def parse_tails(tails: Any) -> float | None:
    """The degrees of freedom of Student's t, or None for Gaussian tails."""
    if tails is not None and not (is_number(tails) and tails > 2):
        raise ValueError(
            f"tails are the degrees of freedom of Student's t, above 2 so that it has a variance, "
            f"or None for Gaussian; not {tails!r}."
        )
    return None if tails is None or math.isinf(tails) else float(tails)


def parse_level(level: Any) -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return float(level)
