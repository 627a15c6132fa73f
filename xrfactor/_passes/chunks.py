"""Arithmetic on chunk sizes, in dask's form: one tuple of sizes for each axis."""

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from xrfactor._common import Array, Index

Chunks: TypeAlias = tuple[tuple[int, ...], ...]
Box: TypeAlias = tuple[slice, ...]


def as_slice(index: Array) -> Index:
    """The same selection as a slice where it is one, so that indexing makes no copy."""
    if len(index) and np.array_equal(index, np.arange(index[0], index[0] + len(index))):
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def whole(shape: Sequence[int]) -> Chunks:
    return tuple((size,) for size in shape)


def largest(chunks: Chunks) -> int:
    """The number of elements in the largest block."""
    return math.prod(max(sizes) for sizes in chunks)


def count(chunks: Chunks) -> int:
    return math.prod(len(sizes) for sizes in chunks)


def split(chunks: Chunks, target: float) -> Chunks:
    """Cut blocks down to about `target` elements, outer axes first to keep them contiguous."""
    result = list(chunks)
    for axis, sizes in enumerate(chunks):
        across = largest(tuple(result)) // max(max(sizes), 1)
        longest = max(1, math.ceil(target / max(across, 1)))
        result[axis] = tuple(part for size in sizes for part in _even_parts(size, longest))
        if across <= target:
            break
    return tuple(result)


def _even_parts(size: int, longest: int) -> list[int]:
    """Equal but for a shorter last one, as Zarr wants them."""
    n_parts = max(1, -(-size // longest))
    return _parts_of(size, -(-size // n_parts))


def _parts_of(size: int, length: int) -> list[int]:
    n_whole, rest = divmod(size, max(length, 1))
    parts = [length] * n_whole
    if rest or not size:
        parts.append(rest)
    return parts


def regular(chunks: Chunks) -> Chunks:
    """The chunks with each axis in blocks of its first one's length."""
    return tuple(tuple(_parts_of(sum(sizes), sizes[0])) for sizes in chunks)


def merge(chunks: Chunks, target: float) -> Chunks:
    """Join neighbouring blocks while they stay within `target` elements, inner axes first."""
    result = list(chunks)
    for axis in reversed(range(len(chunks))):
        longest = target // (largest(tuple(result)) // max(chunks[axis]))
        joined = [0]
        for size in chunks[axis]:
            if joined[-1] and size and joined[-1] + size > longest:
                joined.append(0)
            joined[-1] += size
        result[axis] = tuple(joined)
    return tuple(result)


def boxes(chunks: Chunks) -> list[Box]:
    """The slices of every block, in C order."""
    edges = (itertools.pairwise([0, *itertools.accumulate(sizes)]) for sizes in chunks)
    return list(itertools.product(*([slice(*pair) for pair in axis] for axis in edges)))


def boxes_of(shape: Sequence[int], target: float) -> list[Box]:
    """The slices that cut an array of this shape into blocks of about `target` elements."""
    return boxes(split(whole(shape), target))
