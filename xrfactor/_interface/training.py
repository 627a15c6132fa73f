"""The data that a model was fitted to, with its labels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import xarray as xr

from xrfactor._labels.ingest import Input
from xrfactor._statistics.deferred import FittedData


class _Variable(NamedTuple):
    """All of a fitted variable but its values."""

    name: Hashable
    dims: tuple[Hashable, ...]  # of its array in the source
    layout: tuple[Hashable, ...]  # the same, in the caller's order
    chunks: Any  # of that array, if it was lazy
    attrs: dict[Any, Any]
    encoding: dict[Any, Any]

    def labelled(self, values: Any) -> xr.Variable:
        if self.chunks is not None and not isinstance(values, da.Array):
            values = da.from_array(values, self.chunks, name=False)
        return xr.Variable(self.dims, values, self.attrs, self.encoding).transpose(*self.layout)


@dataclass(frozen=True, eq=False)
class Training:
    """The values are held once, in `values`, and are labelled again when a call needs them."""

    values: FittedData
    variables: tuple[_Variable, ...]
    others: xr.Dataset  # the coordinates, and a Dataset's variables that were not fitted
    is_dataset: bool

    @classmethod
    def of(cls, inputs: Input, values: FittedData) -> "Training":
        data = inputs.data
        variables = []
        for field, given in zip(inputs.grid.fields, inputs.source.arrays, strict=True):
            array = data[field.name] if isinstance(data, xr.Dataset) else data
            variables.append(
                _Variable(
                    name=array.name,
                    dims=(*inputs.time.dims, *field.dims),
                    layout=array.dims,
                    chunks=given.chunks if inputs.source.is_lazy else None,
                    attrs=dict(array.attrs),
                    encoding=dict(array.encoding),
                )
            )
        if isinstance(data, xr.Dataset):
            others = data.drop_vars([each.name for each in variables])
        else:
            others = data.coords.to_dataset()
        return cls(values, tuple(variables), others.copy(), inputs.grid.is_dataset)

    @property
    def is_lazy(self) -> bool:
        """Whether the caller's data was, so that results of its size should be."""
        return self.variables[0].chunks is not None

    def labelled(self) -> xr.DataArray | xr.Dataset:
        arrays = zip(self.variables, self.values.checked().arrays, strict=True)
        variables = {each.name: each.labelled(values) for each, values in arrays}
        if self.is_dataset:
            return self.others.assign(variables)
        ((name, variable),) = variables.items()
        array = xr.DataArray(variable, self.others.coords, name=name)
        array.encoding = variable.encoding
        return array
