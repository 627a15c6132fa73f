"""What can be asked of data without a model: its autocovariances, and whether it is white."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xrfactor._arguments import first_few, integer, parse_seed
from xrfactor._common import Array
from xrfactor._covariance.autocovariance import lagged_covariances
from xrfactor._labels.coords import described, units_power, units_product
from xrfactor._labels.ingest import read_input
from xrfactor._labels.options import MOST_SAMPLES
from xrfactor._labels.state import counting
from xrfactor._linalg.moments import Scaling, moments_and_gram
from xrfactor._linalg.panel import Panel
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics import checks
from xrfactor._statistics.settings import parse_lags
from xrfactor._statistics.whiteness import whiteness


def autocovariance(
    data: xr.DataArray | xr.Dataset,
    lags: int | Sequence[int],
    variable: Hashable | None,
    variable_2: Hashable | None,
    **time: Any,
) -> xr.DataArray:
    lags = parse_lags(lags, least=0)
    inputs = read_input(data, **time)
    grid = inputs.grid
    first = inputs.grid.field(variable)
    second = first if variable_2 is None else grid.field(variable_2)
    source = inputs.source.ready_for_passes()
    moments = inputs.first_pass(source)
    timeline = inputs.time.timeline(moments.present)
    pairs = [timeline.lag(k) for k in lags]
    if empty := [k for k, lag in zip(lags, pairs, strict=True) if not len(lag)]:
        raise ValueError(
            f"Too few time steps for the lags [{first_few(empty, 5)}]: no "
            "two steps form a pair. Use smaller lags."
        )
    values = lagged_covariances(
        source, moments, pairs, grid.fields.index(first), grid.fields.index(second)
    )
    attrs = described("autocovariance", units_product(first.units, second.units, 1))
    lag_dim = grid.name("lag")
    coords = [counting(lag_dim, lags, "lag in time steps")]
    return grid.label_pair(values, first, second, "autocovariance", attrs, [lag_dim], coords)


def whiteness_test(
    data: xr.DataArray | xr.Dataset,
    lags: int | Sequence[int],
    n_flips: int,
    seed: Any,
    weights: Any,
    standardize: Any,
    **time: Any,
) -> xr.Dataset:
    lags = parse_lags(lags)
    n_flips = integer("n_flips", n_flips, 1, MOST_SAMPLES)
    seed = parse_seed(seed)
    inputs, scaling = read_input(data, **time).scaled(weights, standardize)
    source = inputs.source.ready_for_passes()
    moments = inputs.first_pass(source)
    checks.check_variation(Panel(Adjusted(source), moments, moments.scale(scaling)))
    timeline = inputs.time.timeline(moments.present)
    checks.check_pairs(timeline, lags)

    def gram_of(steps: slice) -> Array:
        block = Adjusted(source.steps(steps.start, steps.stop))
        return moments_and_gram(block, Scaling(moments.scale(scaling)))[1]

    result = whiteness(gram_of, timeline, lags, seed, n_flips)
    units = "1" if standardize else units_power(inputs.grid.common_units, 4)
    return xr.Dataset(
        {
            "statistic": ((), result.statistic, described("whiteness statistic", units)),
            "p_value": ((), result.p_value, described("p-value under white noise", "1")),
        },
        attrs={"lags": list(lags), "n_flips": n_flips},
    )
