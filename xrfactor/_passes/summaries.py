"""Compute the small shared parts of a lazy expression once.

In `data - data.mean("time")` every chunk waits for the mean, so dask would hold all of them
in memory, and would do so again on each pass. With the mean in hand, chunks stream: 2 GB of
files less their mean are fitted in 0.7 GiB.
"""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

_MOST_BYTES = 2**30


def _layer_bytes(layer: Any) -> float:
    """The size of a layer's array; NaN if it is not stated, which fails every comparison below."""
    notes = layer.collection_annotations or {}
    if "shape" not in notes:
        return math.nan
    return math.prod(notes["shape"]) * np.dtype(notes["dtype"]).itemsize


def _broadcast_summaries(graph: HighLevelGraph, output: str) -> list[str]:
    """Layers that are made from something much larger and then spread over something larger."""
    size = {name: _layer_bytes(layer) for name, layer in graph.layers.items()}
    found: list[str] = []
    pending = [output]
    seen = {output}
    while pending:
        name = pending.pop()
        inputs = sorted(graph.dependencies[name])
        small = [each for each in inputs if size[each] <= size[name] / 2]
        is_concatenation = sum(size[each] for each in small) > size[name] / 2
        for each in inputs:
            if each in seen:
                continue
            seen.add(each)
            if (
                each in small
                and not is_concatenation
                and size[each] + sum(size[other] for other in found) <= _MOST_BYTES
                and any(size[source] >= 2 * size[each] for source in _ancestors(graph, each))
            ):
                found.append(each)
            else:
                pending.append(each)
    return found


def _ancestors(graph: HighLevelGraph, name: str) -> set[str]:
    found: set[str] = set()
    pending = [name]
    while pending:
        new = set(graph.dependencies[pending.pop()]) - found
        found |= new
        pending.extend(new)
    return found


def pin_summaries(array: da.Array) -> da.Array:
    """The same array with its climatologies and the like persisted; itself if it has none."""
    graph = array.__dask_graph__()
    if array.npartitions == 1 or not isinstance(graph, HighLevelGraph):
        return array
    names = _broadcast_summaries(graph, array.name)
    if not names:
        return array
    layers = dict(graph.layers)
    dependencies = dict(graph.dependencies)
    blocks = [
        (name, Delayed(key, graph, layer=name))
        for name in names
        for key in graph.layers[name].get_output_keys()
    ]
    values: dict[str, dict[Any, Any]] = {name: {} for name in names}
    persisted = dask.persist(*(block for _, block in blocks))
    for (name, _), block in zip(blocks, persisted, strict=True):
        values[name].update(block.__dask_graph__())
    for name in names:
        layers[name] = MaterializedLayer(values[name])
        dependencies[name] = set()
    pinned = HighLevelGraph(layers, dependencies).cull_layers([array.name])
    return da.Array(pinned, array.name, array.chunks, dtype=array.dtype)
