"""Check the options of a model's methods before any work is done."""

import math
from typing import Any

import numpy as np

from xrfactor._arguments import flag, integer, integer_or_one_of, is_number, one_of
from xrfactor._statistics.estimate import Rotation
from xrfactor._statistics.forecast.autoregression import CRITERIA, DYNAMICS, DynamicsSettings

# Far above real use: they turn a slip of the finger into a refusal.
MOST_STEPS = 10**5
MOST_SAMPLES = 10**5


def parse_dynamics(dynamics: Any, order: Any, max_order: Any) -> DynamicsSettings:
    return DynamicsSettings(
        one_of("dynamics", dynamics, DYNAMICS),
        integer_or_one_of("order", order, 0, CRITERIA),
        None if max_order is None else integer("max_order", max_order, 0),
    )


def parse_rotation(scaled: Any, power: Any) -> Rotation:
    if not is_number(power) or not 1 <= power < math.inf:
        raise ValueError(
            f"power must be 1 for varimax, or a larger number for promax, not {power!r}."
        )
    return Rotation(flag("scaled", scaled), float(power))


def parse_tails(tails: Any) -> float | None:
    """None for Gaussian."""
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
