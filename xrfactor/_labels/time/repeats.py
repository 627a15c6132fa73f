"""Time stamps that repeat: why they may do so, and what would help."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrfactor._arguments import first_few
from xrfactor._labels.time.stamps import Stamps, TimeAxisError


def is_clock_change(stamps: Stamps) -> bool:
    """Whether just one hour repeats, at night and at most once a year, in steps under a day."""
    if not stamps.is_pandas or stamps.timezone is not None:
        return False
    counts, seen = np.unique(stamps.counts, return_counts=True)
    if seen.max() != 2 or len(counts) < 3 or np.median(np.diff(counts)) > stamps.day / 24:
        return False
    hours = np.unique(counts[seen > 1] // (stamps.day // 24))
    return bool(np.isin(hours % 24, (23, 0, 1, 2, 3)).all() and (np.diff(hours) > 24 * 300).all())


def refuse_repeats(stamps: Stamps, coordinate: xr.Variable, dim: Hashable) -> None:
    index = coordinate.to_index()
    labels = index[index.duplicated()].unique()
    shown = first_few(labels, 5)
    if is_clock_change(stamps):
        cause = "as when clocks go back in autumn"
        cure = 'Give its index a zone, with .tz_localize(zone, ambiguous="infer")'
    elif (n_distinct := len(np.unique(stamps.position))) <= len(stamps) / 2:
        cause = f"and only {n_distinct} distinct for {len(stamps)} steps"
        cure = "Assign each step its own time, or give ensemble members a member_dim"
    else:
        cause = "as from overlapping files"
        cure = f"If those steps are copies, remove them with data.drop_duplicates({dim!r})"
    raise TimeAxisError(
        f"The time coordinate {dim!r} has {len(labels)} repeated stamps, {cause}: {shown}. "
        f'{cure}. Or pass pairing="position" to take the rows in their order.'
    )
