"""Show a few values to a check: now if they are in memory, or else when their chunk is computed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from xrfactor._common import Array
from xrfactor._passes import scheduler
from xrfactor._passes.chunks import Box
from xrfactor._warnings import DataWarning, warn

Check = Callable[[Array], str | None]  # from values to a warning, if they deserve one


class Block(NamedTuple):
    """One chunk of an array, or all of one in memory."""

    number: tuple[int, ...]  # along each axis
    box: Box


def first_block(array: Any, is_wanted: Array) -> Block:
    """The block of (*lead, *space) values that has the first rows and the middle wanted cell."""
    if not isinstance(array, da.Array):
        return Block((0,) * array.ndim, (slice(None),) * array.ndim)
    wanted = np.argwhere(is_wanted)
    corner = [0] * (array.ndim - is_wanted.ndim) + wanted[len(wanted) // 2].tolist()
    numbers = []
    box = []
    for sizes, position in zip(array.chunks, corner, strict=True):
        edges = np.cumsum([0, *sizes]).tolist()
        number = int(np.searchsorted(edges, position, "right")) - 1
        numbers.append(number)
        box.append(slice(edges[number], edges[number + 1]))
    return Block(tuple(numbers), tuple(box))


def _in_task(
    number: tuple[int, ...], places: Array, check: Check, values: Any, block_id: Any = None
) -> Any:
    if block_id == number and (text := check(np.asarray(values).flat[places])):
        scheduler.warn_from_task(text)
    return values


def watched(array: Any, block: Block, places: Array, check: Check) -> Any:
    """The same array. The check sees the values at these `places` in the flattened block."""
    if not isinstance(array, da.Array):
        if text := check(np.asarray(array).flat[places]):
            warn(text, DataWarning)
        return array
    return da.map_blocks(
        partial(_in_task, block.number, places, check),
        array,
        meta=np.empty((0,) * array.ndim, array.dtype),
        name=scheduler.new_name("checked"),
    )
