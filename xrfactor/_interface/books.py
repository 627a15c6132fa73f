"""Positions, matched to a model's cells. None may be left out unsaid."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrfactor._common import Array
from xrfactor._interface.matched import Matched, match
from xrfactor._labels.coords import units_in, units_product
from xrfactor._labels.ingest import require_xarray
from xrfactor._labels.matching import OtherLabels
from xrfactor._labels.state import State
from xrfactor._passes.blocks import refuse_infinities


class Books(NamedTuple):
    """Each of the positions' other dimensions holds separate books. Time, if any, is the first."""

    matched: Matched
    values: Array  # (cells, books), with 0 on masked cells

    @property
    def are_dated(self) -> bool:
        return self.matched.state.time.dim in self.matched.lead

    @property
    def coords(self) -> xr.Dataset:
        """Without the date of a map that the positions were made from, which is not theirs."""
        coords = self.matched.lead_coords
        fitted = self.matched.state.time.coords.variables
        of_time = {name for name, each in fitted.items() if each.ndim}
        return coords.drop_vars(
            [name for name in of_time & set(coords.variables) if not coords[name].ndim]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matched.rows.source.row_of.shape

    def units(self, power: int) -> str | None:
        """The profit's units, if it has the same in every variable.

        Positions that were made from the data inherit its units, which then say nothing.
        """
        found = set()
        for array, field in zip(self.matched.arrays, self.matched.state.grid.fields, strict=True):
            own = units_in(array.attrs)
            found.add(None if own == field.units else units_product(own, field.units, power))
        return found.pop() if len(found) == 1 else None

    def refuse_dims(self, *ours: Any) -> None:
        if clash := [dim for dim in self.matched.lead if dim in ours]:
            raise ValueError(
                f"The result needs the dimension {clash[0]!r}. Rename it in the positions."
            )


def _refuse_other_variables(state: State, positions: xr.Dataset) -> None:
    known = {name for field in state.grid.fields for name in (field.name, field.grid_mapping)}
    known |= {each.attrs.get("bounds") for each in positions.variables.values()}
    others = [
        name
        for name, each in positions.data_vars.items()
        if name not in known and each.dtype.kind in "iuf" and (abs(each) > 0).any()
    ]
    if others:
        raise ValueError(
            f"The positions in {others} would be left out, as the model has no such variables. Fit "
            "it with them, move them to its own variables, or drop them."
        )


def read_books(state: State, positions: Any) -> Books:
    require_xarray(positions)
    positions = positions.transpose(state.time.dim, ..., missing_dims="ignore")
    try:
        matched = match(state, positions, as_fitted=False)
    except OtherLabels as refusal:
        raise ValueError(
            f"The positions are not on the model's nodes: {refusal.difference}. Give 0 to the "
            "nodes where nothing is held. Share a position between nodes among its neighbours, as "
            'the volatility tutorial shows under "Positions on other nodes". Selecting or '
            "reindexing would drop it, and interpolating would change its size."
        ) from None
    if isinstance(positions, xr.Dataset):
        _refuse_other_variables(state, positions)
    if not matched.rows.source.n_rows:
        raise ValueError(f"The positions are empty: {dict(positions.sizes)}. Check the selection.")
    valid = state.estimate.valid
    books = matched.rows.source.load()[:, np.argsort(matched.rows.flat_cells)].T
    refuse_infinities(books)
    if count := np.isnan(books[valid]).any(1).sum():
        raise ValueError(
            f"The positions are NaN on {count:,} cells that the model has. If nothing is held "
            "there, use positions.fillna(0)."
        )
    books = np.nan_to_num(books)
    if count := books[~valid].any(1).sum():
        raise ValueError(
            f"There are positions on {count:,} masked cells, whose risk the model does not know. "
            "Move them to cells that have data, or refit with data for them."
        )
    return Books(matched, books)
