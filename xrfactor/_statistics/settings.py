"""The options of a fit, checked and without labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from xrfactor._common import Array

METHODS = ("autocov", "pca", "refined")
RANK_RULES = ("ratio", "ic_p1", "ic_p2", "ic_p3", "test")
MISSING = ("impute", "drop", "raise")

# A noise model's name, a number of groups, or each cell's group from 0, with -1 for none.
NoiseOption: TypeAlias = str | int | Array


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that the numerical layers see."""

    n_factors: tuple[int | float | str, ...]  # one entry for each step
    lags: tuple[int, ...]
    method: str = "autocov"
    noise: NoiseOption = "grouped"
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
        return sum(step for step in self.n_factors if isinstance(step, int))

    @property
    def weighs_steps(self) -> bool:
        return self.robust or self.halflife is not None

    @property
    def uses_lags(self) -> bool:
        return self.method != "pca" or "test" in self.n_factors


def noise_name(model: NoiseOption) -> str:
    if isinstance(model, str):
        return model
    return "grouped" if isinstance(model, int) else "labelled"


class Geometry(NamedTuple):
    """Where the cells lie."""

    positions: Callable[[], Array]  # (cells, axes); made only when a noise model needs them
    adjacent: Array  # (pairs, 2): a sample of cells, each with a neighbour
    is_on_sphere: bool
    is_a_list: bool  # of cells along one dimension, whose order may mean nothing
