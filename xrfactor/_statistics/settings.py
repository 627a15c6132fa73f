"""The options of a fit, checked and without labels."""

from dataclasses import dataclass

from xrfactor._common import Array

METHODS = ("autocov", "pca", "refined")
RANK_RULES = ("ratio", "ic_p1", "ic_p2", "ic_p3", "test")
NOISE_MODELS = ("pooled", "grouped", "diagonal", "correlated")
MISSING = ("impute", "drop", "raise")


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that the numerical layers see."""

    n_factors: tuple[int | str, ...]  # one entry for each step
    lags: tuple[int, ...]
    method: str = "autocov"
    noise: str | int | Array = "grouped"  # an array numbers each cell's group; -1 for none
    max_factors: int | None = None
    missing: str = "impute"
    solver: str = "auto"
    seed: int = 0

    @property
    def uses_lags(self) -> bool:
        return self.method != "pca" or "test" in self.n_factors

    @property
    def correlated(self) -> bool:
        return isinstance(self.noise, str) and self.noise == "correlated"
