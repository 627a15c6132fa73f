"""Parts of a model that read the fitted data again, and so are made when they are first used."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from xrfactor._linalg.moments import Moments, cell_moments
from xrfactor._passes.adjusted import Adjusted
from xrfactor._passes.cache import SMALL_DATA, with_copy
from xrfactor._passes.progress import Progress
from xrfactor._passes.source import Source
from xrfactor._passes.tiling import Cut

Part = TypeVar("Part")

_SAME = 1e-4  # of a cell's std, or of its squares: ten times what sums in float32 may differ by
_CURE = (
    "The model holds no copy of it, as it is over 64 MiB or was not read into this process. Fit "
    "it again. To be free to change or remove the data, save the model first, and load that."
)
_CHANGED = f"The fitted data has changed since the fit. {_CURE}"


def _are_same(fitted: Moments, now: Moments) -> bool:
    """Whether two first passes saw the same values. The sampled series show a change of order."""
    std = np.sqrt(fitted.variance)
    allowed = {
        "count": 0,
        "mean": _SAME * std,
        "lowest": _SAME * std,
        "highest": _SAME * std,
        "squares": _SAME * fitted.squares,
    }
    for name, limit in allowed.items():
        if not (np.abs(getattr(now, name) - getattr(fitted, name)) <= limit)[fitted.valid].all():
            return False
    moved = np.abs(now.sample.values - fitted.sample.values) > _SAME * std[fitted.sample.cells]
    return np.array_equal(now.row_count, fitted.row_count) and not moved.any()


@dataclass(frozen=True, eq=False)
class FittedData:
    """The values that a model was fitted to: its own copy, or else the caller's."""

    source: Source
    moments: Moments | None  # of the fit's first pass; None for a copy, which cannot change

    @classmethod
    def of(cls, given: Source, read: Source, moments: Moments) -> "FittedData":
        """`read` is what the fit's passes read in the place of the `given` values."""
        if read.is_lazy or read.n_bytes > SMALL_DATA:
            return cls(given, moments)
        return cls(Source(tuple(np.array(array) for array in read.arrays), read.row_of), None)

    def _is_same(self, source: Source) -> bool:
        if self.moments is None:
            return True
        return _are_same(self.moments, cell_moments(Adjusted(source), self.moments.sample.cells))

    def checked(self) -> Source:
        """The values, after a pass to see that they are the same. Lazy ones stay unread."""
        source = replace(self.source, progress=Progress(None))
        if not (source.is_lazy or self._is_same(source)):
            raise ValueError(_CHANGED)
        return source

    def read(self, cut: Cut, work: Callable[[Source], Part]) -> Part:
        """The result of `work` on the same values. Lazy ones are read once, if there is room."""
        was_read = False

        def if_same(source: Source) -> Part:
            nonlocal was_read
            is_same = self._is_same(source)
            was_read = True
            if not is_same:
                raise ValueError(_CHANGED)
            return work(source)

        try:
            return with_copy(replace(self.source, progress=Progress(None)), cut, if_same)
        except Exception as error:  # each kind of file, store and cluster fails in its own way
            if was_read:
                raise
            message = f"The fitted data can no longer be read ({error!r}). {_CURE}"
            raise ValueError(message) from error


class Deferred(Generic[Part]):
    """A part that is made once. Flipped and rotated models share it, as it is the same for all."""

    def __init__(self, data: FittedData, cut: Cut, make: Callable[[Source], Part]) -> None:
        self._recipe: tuple[FittedData, Cut, Callable[[Source], Part]] | None = data, cut, make

    def get(self) -> Part:
        if (recipe := self._recipe) is not None:
            data, cut, make = recipe
            self._part = data.read(cut, make)
            self._recipe = None
        return self._part


def made(part: Part | Deferred[Part] | None) -> Part:
    """The part itself, which the model must have."""
    assert part is not None
    return part.get() if isinstance(part, Deferred) else part
