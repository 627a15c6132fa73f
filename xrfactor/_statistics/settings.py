"""The options of a fit that need no labels: what they are, and their checks."""

from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xrfactor._arguments import flag, integer, integer_or_one_of, is_number, one_of, parse_seed
from xrfactor._common import Array
from xrfactor._linalg.solvers.plan import SOLVERS

METHODS = ("autocov", "pca", "refined")
RANK_RULES = ("ratio", "ic_p1", "ic_p2", "ic_p3", "test")
AUTO = "auto"  # the noise model that a rule chooses
MISSING = ("impute", "drop", "raise")
# Far above real use: they turn a slip of the finger into a refusal.
MOST_LAGS = 10**4
LONGEST_LAG = 10**9  # time steps

# A noise model's name, a number of groups, or each cell's group from 0, with -1 for none.
NoiseOption: TypeAlias = str | int | Array


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that the numerical layers see."""

    n_factors: tuple[int | float | str, ...]  # one entry for each stage of the estimator
    lags: tuple[int, ...]
    method: str = "autocov"
    noise: NoiseOption = AUTO
    max_factors: int | None = None
    missing: str = "impute"
    solver: str = "auto"
    seed: int = 0
    halflife: float | None = None
    robust: bool = False
    axis_ranks: tuple[
        int | str | None, ...
    ] = ()  # for loadings per axis: each one's modes, or None
    grid_shape: tuple[int, ...] = ()  # of those axes

    @property
    def n_asked(self) -> int:
        """The factors that no rule decides."""
        return sum(stage for stage in self.n_factors if isinstance(stage, int))

    @property
    def weighs_steps(self) -> bool:
        return self.robust or self.halflife is not None

    @property
    def uses_lags(self) -> bool:
        return self.method != "pca" or "test" in self.n_factors


def noise_name(model: NoiseOption) -> str:
    """The registry's name for this option."""
    if isinstance(model, str):
        return model
    return "grouped" if isinstance(model, int) else "labelled"


class Geometry(NamedTuple):
    """The places of the cells."""

    positions: Callable[[], Array]  # (cells, axes); made only when a noise model needs them
    adjacent: Array  # (pairs, 2): a sample of cells, each with a neighbour
    is_on_sphere: bool
    is_a_list: bool  # of cells along one dimension, whose order may mean nothing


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
    if not is_number(halflife):
        raise TypeError(f"halflife is a number of time steps or a duration, not {halflife!r}.")
    if not halflife > 0:
        raise ValueError(f"halflife must be a positive number of time steps, not {halflife!r}.")
    return float(halflife) if np.isfinite(halflife) else None


def _parse_stage(stage: Any) -> int | float | str:
    if isinstance(stage, float | np.floating) and 0 < stage < 1:
        return float(stage)
    others = "a share between 0 and 1, a tuple of steps, a dict by axis, "
    return integer_or_one_of("n_factors", stage, 0, RANK_RULES, others)


def _parse_stages(n_factors: Any) -> tuple[int | float | str, ...]:
    if isinstance(n_factors, Mapping):
        return ("ratio",)  # until the grid is known
    stages = tuple(n_factors) if isinstance(n_factors, tuple | list) else (n_factors,)
    if not stages:
        raise ValueError("n_factors is empty. Give one number or rule for each step.")
    return tuple(map(_parse_stage, stages))


def parse_settings(
    n_factors: Any,
    *,
    lags: Any,
    method: Any,
    max_factors: Any,
    missing: Any,
    solver: Any,
    seed: Any,
    halflife: Any,
    robust: Any,
) -> Settings:
    """Check these arguments of a fit. The noise and the ranks per axis wait for the grid."""
    return Settings(
        n_factors=_parse_stages(n_factors),
        lags=parse_lags(lags),
        method=one_of("method", method, METHODS),
        max_factors=None if max_factors is None else integer("max_factors", max_factors, 1),
        missing=one_of("missing", missing, MISSING),
        solver=one_of("solver", solver, ("auto", *SOLVERS)),
        seed=parse_seed(seed),
        halflife=_parse_halflife(halflife),
        robust=flag("robust", robust),
    )
