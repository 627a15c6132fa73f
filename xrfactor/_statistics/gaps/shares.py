"""Shares of the variance that the data would have without its gaps.

Filled data has the total variance T, and lacks U, which is mostly its gaps' noise. The noise of its
observed values is N. If some modes leave R of the filled data, they would leave of the whole

    R + U min(1, R / N).

That is all of U at first. Once modes take up the observed noise, they take U in proportion.
"""

from typing import NamedTuple

import numpy as np

from xrfactor._linalg.panel import Panel
from xrfactor._statistics.gaps.imputation import Imputation


class FilledVariance(NamedTuple):
    """The variances of filled data. Each is summed over the cells, in the scaled space."""

    total: float  # T
    lacking: float  # U
    seen_noise: float  # N

    def share_of_filled(self, share: float) -> float:
        """The share of T that modes must hold, to hold this share of T + U."""
        allowed = (1 - share) * (self.total + self.lacking)
        in_proportion = allowed * self.seen_noise / (self.seen_noise + self.lacking or 1)
        return 1 - max(allowed - self.lacking, in_proportion) / self.total

    def divisor(self, held: float) -> float:
        """What turns the variances of modes that hold so much of T into shares of T + U."""
        whole = self.total + self.lacking
        left = max(self.total - held, 0)
        if left >= self.seen_noise or not held:
            return whole
        return held / (1 - left * (1 + self.lacking / self.seen_noise) / whole)


def filled_variance(panel: Panel, imputation: Imputation) -> FilledVariance:
    """Cells without gaps are taken to have the share of noise that the others have."""
    to_scaled = panel.scale**2
    has_gaps = imputation.noise > 0
    noise = np.where(has_gaps, imputation.noise, imputation.usual_noise)
    return FilledVariance(
        total=panel.total_variance,
        lacking=float(imputation.imputation_variance @ to_scaled),
        seen_noise=float((noise * (1 - imputation.gap_share)) @ to_scaled),
    )
