"""Refuse data that cannot give a model."""

from collections.abc import Sequence
from dataclasses import replace

from xrfactor._common import FitError
from xrfactor._linalg.moments import Moments, Scaling
from xrfactor._linalg.pairs import Timeline, effective_sample_size
from xrfactor._linalg.panel import Panel
from xrfactor._statistics.settings import Settings


def check_pairs(timeline: Timeline, lags: Sequence[int]) -> None:
    longest = int(timeline.present.sum(1).max())
    if longest <= max(lags) + (len(timeline.present) == 1):
        raise FitError(
            f"Too few time steps for the lags: there are {longest}, and the largest lag is "
            f"{max(lags)}. Use smaller lags or a longer series."
        )
    if not any(len(timeline.lag(k)) for k in lags):
        raise FitError(
            f"No two time steps form a pair at the lags {list(lags)}: holes lie between them all. "
            'Use smaller lags, or pairing="calendar" or "position".'
        )


def check_shape(
    timeline: Timeline, n_cells: int, settings: Settings, n_regressors: int = 0
) -> None:
    """What can be told from the numbers of steps and cells."""
    n_rows = int(timeline.present.sum())
    if n_rows < 2:
        raise FitError(f"Too few time steps: a fit needs at least 2, and there are {n_rows}.")
    if settings.uses_lags:
        check_pairs(timeline, settings.lags)
    asked = settings.n_asked
    if asked > min(n_rows - 1, n_cells):
        raise FitError(
            f"n_factors asks for {asked} factors, more than the data's rank: {n_rows} time steps "
            f"of {n_cells} usable cells hold at most {min(n_rows - 1, n_cells)}. Ask for fewer."
        )
    n_effective = effective_sample_size(timeline.row_weights)
    if (n_regressors or timeline.weights is not None) and n_effective < 1 + n_regressors + max(
        asked, 1
    ):
        counted = f"{n_effective:.3g} by their weights" if n_effective < n_rows else n_rows
        raise FitError(
            f"The mean, {n_regressors} regressors and {max(asked, 1)} factors need as many time "
            f"steps, and have {counted}. Ask for fewer, or use a longer series or halflife."
        )


def check_values(moments: Moments) -> None:
    if not moments.valid.any():
        raise FitError("The data is all NaN. Check the selection or the mask that produced it.")


def refuse_gaps(moments: Moments) -> None:
    if moments.gaps.any():
        raise FitError(
            f"The data has {moments.gaps.sum():,} missing values in {(moments.gaps > 0).sum():,} "
            'cells that are not always missing. Use missing="impute" or "drop", or fill them first.'
        )


def without_gaps(known: Moments, scaling: Scaling, missing: str) -> tuple[Moments, Scaling]:
    """Refuse the gaps, or drop their cells."""
    has_gaps = known.gaps > 0
    if missing == "raise":
        refuse_gaps(known)
    if has_gaps[known.valid].all():
        raise FitError('Every cell has gaps, so missing="drop" leaves none. Use "impute".')
    return known.masked(has_gaps), replace(scaling, multiplier=scaling.multiplier * ~has_gaps)


def check_variation(panel: Panel) -> None:
    if not panel.active.any():
        raise FitError(
            "No cell varies in time: each is constant, masked or has zero weight. Check the "
            "selection, the weights and the time dimension."
        )
