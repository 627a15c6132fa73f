"""Count the passes over the data, and show their progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 2.0  # seconds before a fit counts as long


def _someone_is_watching() -> bool:
    if "ipykernel" in sys.modules and "IPython" in sys.modules:
        return hasattr(sys.modules["IPython"].get_ipython(), "kernel")
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """One for each fit. `progress` is True, False, or None for "when long and watched"."""

    def __init__(self, progress: bool | None = False) -> None:
        self.passes = 0  # over the caller's chunks
        self._bars = 0
        self._shown = _someone_is_watching() if progress is None else progress
        self._quiet_until = time.monotonic() + (0 if progress else _PATIENCE)

    @contextmanager
    def reading(self, n_blocks: int, passes: int = 1) -> Iterator[Callable[[], object] | None]:
        """Record a pass. If it is shown, yields the function to call after each block."""
        self.passes += passes
        self._bars += 1
        label = f"xrfactor: pass {self._bars}"
        if not self._shown:
            yield None
            return
        delay = max(0.0, self._quiet_until - time.monotonic())
        with tqdm(total=n_blocks, desc=label, unit="block", delay=delay, leave=False) as bar:
            yield bar.update
