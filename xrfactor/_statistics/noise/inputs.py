"""What the correlated noise models need of a fit. It outlives the solver and the fit's cache."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from xrfactor._common import Array
from xrfactor._linalg.pairs import Timeline
from xrfactor._linalg.panel import Panel
from xrfactor._passes.source import Source
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.noise.validation import FoldVariances, fold_variances
from xrfactor._statistics.residuals import regression_slopes
from xrfactor._statistics.settings import Geometry


class Gaps(NamedTuple):
    """What the fit's fills leave unknown. Each is (cells,), in the data's units."""

    lacking: Array  # the variance that filled values lack
    of_coefficients: Array  # the part of that which a covariance is to add to its diagonal
    noise: Array  # the variance that the gap model's factors leave
    is_single: Array  # whether just one value was observed


@dataclass(frozen=True, eq=False)
class NoiseInputs:
    """The data, and its split into factors and noise."""

    panel: Panel  # with its gaps filled
    timeline: Timeline
    geometry: Geometry
    seed: int
    factors: Array  # Y A, (rows, modes), with the rows' weights
    slopes: Array  # (cells, modes): each cell's regression on them
    variance: Array  # (cells,): of the noise, in the data's units
    n_seen: Array  # (cells,): the weight of the observed values
    gaps: Gaps | None

    @classmethod
    def of(
        cls, fitted: Fitted, variance: Array, of_coefficients: Array, geometry: Geometry
    ) -> "NoiseInputs":
        gaps = None
        if (imputation := fitted.imputation) is not None:
            gaps = Gaps(
                lacking=imputation.imputation_variance,
                of_coefficients=of_coefficients,
                noise=imputation.noise,
                is_single=fitted.prepared.observed.moments.count == 1,
            )
        return cls(
            panel=fitted.panel,
            timeline=fitted.timeline,
            geometry=geometry,
            seed=fitted.settings.seed,
            factors=fitted.modes.factors,
            slopes=regression_slopes(fitted.modes) * fitted.panel.moments.varies[:, None],
            variance=variance,
            n_seen=fitted.prepared.observed.moments.weight_sum,
            gaps=gaps,
        )

    def reading(self, source: Source) -> "NoiseInputs":
        """The same, with the values taken from another source of them."""
        data = replace(self.panel.data, source=source)
        return replace(self, panel=replace(self.panel, data=data))

    @cached_property
    def fold_variances(self) -> FoldVariances:
        return fold_variances(self.panel)
