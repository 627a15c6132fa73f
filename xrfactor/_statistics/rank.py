"""Rules for the number of factors, r, from descending eigenvalues.

"ratio"    the r with the least value[r + 1] / value[r], for the eigenvalues of L
"ic_p*"    the r with the least log(the variance that r components leave) + r * penalty
"test"     the fewest factors that leave the strong components as white noise
a share    the fewest factors that hold that share of the variance
"""

import math
from functools import partial

import numpy as np

from xrfactor._common import Array, FitError
from xrfactor._linalg.dense import project_out
from xrfactor._linalg.pairs import Pairs, Timeline
from xrfactor._linalg.solvers.gram import dense_spectrum
from xrfactor._linalg.solvers.protocol import Rule, Solver, Spectrum
from xrfactor._statistics.settings import Settings
from xrfactor._statistics.whiteness import whiteness
from xrfactor._warnings import ModelWarning, warn

DEFAULT_MAX_FACTORS = 20  # more than a rule can tell apart in most records, and cheap to find
_FIRST_TRY = 20  # modes, for a share of the variance
_GROWTH = 4  # from one try to the next, so that the earlier tries cost little
_TEST_LEVEL = 0.01  # low, as the test is repeated until it passes
_TOO_FEW_FOR_AN_EDGE = 4  # cells: they leave too little to measure the noise by
_ROUND_OFF = 1e-12  # of the total variance


class RankError(FitError):
    """More factors were asked for than stand above round-off."""


def upper_bound(max_factors: int | None, rank: int) -> int:
    """The most factors that a rule may choose, for data of this rank."""
    if max_factors is None:
        return min(DEFAULT_MAX_FACTORS, max(1, rank // 2))
    # The last eigenvalues of a sample plunge, and would win any comparison.
    return max(1, min(max_factors, rank - 1, max(DEFAULT_MAX_FACTORS, 3 * rank // 4)))


def by_ratio(values: Array, bound: int, rank: int) -> int:
    """The rule of Lam and Yao (2012). `values` has none at round-off level."""
    if len(values) <= min(bound, max(1, rank // 2)):
        return len(values)  # nothing is left beyond them: the data has no noise
    return int(np.argmin(values[1:] / values[:-1])) + 1


def by_criterion(values: Array, name: str, total: float, n: int, p: int) -> int:
    """The criteria of Bai and Ng (2002), from the eigenvalues of S(0) and their sum `total`."""
    shorter = min(n, p)
    rate = (n + p) / (n * p)
    penalty = {
        "ic_p1": -rate * math.log(rate),
        "ic_p2": rate * math.log(shorter),
        "ic_p3": math.log(shorter) / shorter,
    }[name]
    unexplained = np.maximum(total - np.cumsum(np.append(0, values)), _ROUND_OFF * total)
    return int(np.argmin(np.log(unexplained) + penalty * np.arange(len(unexplained))))


def above_noise_edge(values: Array, total: float, n: int, p: int) -> int:
    """How many eigenvalues of S(0) pass the hard threshold of Gavish and Donoho (2014).

    For the aspect b = min(n, p) / max(n, p), a squared singular value must exceed

        (2 (b + 1) + 8 b / (b + 1 + sqrt(b**2 + 14 b + 1))) * max(n, p) * noise variance.

    The noise comes from the variance that each candidate count leaves over, as their median rule
    would need the whole spectrum.
    """
    if p <= _TOO_FEW_FOR_AN_EDGE:
        return len(values)
    values = values[: min(n - 1, p) - 1]
    count = np.arange(1, len(values) + 1)
    noise = (total - np.cumsum(values)) / ((n - 1 - count) * (p - count))  # over n, as `values` are
    aspect = min(n, p) / max(n, p)
    edge = 2 * (aspect + 1) + 8 * aspect / (aspect + 1 + math.sqrt(aspect**2 + 14 * aspect + 1))
    return int(count[values > edge * max(n, p) * noise].max(initial=0))


def _gram_of(series: Array, steps: slice) -> Array:
    """The inner products between these steps of series (members, steps, k)."""
    rows = series[:, steps].reshape(-1, series.shape[-1])
    return rows @ rows.T


def _by_test(components: Array, timeline: Timeline, settings: Settings, bound: int) -> int:
    """Remove the most autocorrelated direction until what is left passes as white noise."""
    pairs = timeline.pairs(settings.lags)
    standardized = components / np.sqrt(pairs.variances(components))
    removed = np.empty((standardized.shape[1], 0))
    while removed.shape[1] < min(bound, standardized.shape[1]):
        rest = project_out(standardized.T, removed).T.reshape(*timeline.present.shape, -1)
        test = whiteness(partial(_gram_of, rest), timeline, settings.lags, settings.seed)
        if test.p_value > _TEST_LEVEL:
            break
        leading = dense_spectrum(standardized, pairs, Rule.fixed(1), deflation=removed).vectors
        removed = np.hstack([removed, leading])
    return removed.shape[1]


def ratio_rule(max_factors: int | None, rank: int) -> Rule:
    """The ratio rule for data of this rank. It needs one eigenvalue beyond its bound."""
    bound = upper_bound(max_factors, rank)
    return Rule(bound + 1, partial(by_ratio, bound=bound, rank=rank))


def by_share(
    share: float, solver: Solver, pairs: Pairs, earlier: Array | None, max_factors: int | None
) -> Spectrum:
    """The fewest modes that, with the `earlier` ones, have sum var(x) >= share * trace S(0)."""
    panel = solver.panel

    def shares(vectors: Array) -> Array:
        return pairs.variances(solver.series(vectors)) / panel.total_variance

    held = 0.0 if earlier is None or not earlier.size else float(shares(earlier).sum())
    most = min(max_factors or np.inf, panel.n_effective - 1, int(panel.active.sum()))
    count = _FIRST_TRY
    while True:
        spectrum = solver.eigen(pairs, Rule.fixed(int(min(count, most))), earlier)
        totals = held + np.cumsum(np.append(0, shares(spectrum.vectors)))
        enough = np.flatnonzero(totals >= share - _ROUND_OFF)
        if len(enough):
            return spectrum._replace(vectors=spectrum.vectors[:, : enough[0]])
        if count >= most or len(totals) <= count:
            warn(
                "The factors hold less of the variance than n_factors asks for, as max_factors, "
                'the lags or the gaps allow no more. Raise max_factors, or use method="pca".',
                ModelWarning,
            )
            return spectrum
        count *= _GROWTH


def rank_rule(
    stage: int | str,
    solver: Solver,
    timeline: Timeline,
    pairs: Pairs,
    earlier: Array | None,
    settings: Settings,
) -> Rule:
    """The rule for one stage, on the data less the directions that `earlier` stages found."""
    if isinstance(stage, int):
        return Rule.fixed(stage)
    panel = solver.panel
    n_earlier = 0 if earlier is None else earlier.shape[1]
    n = panel.n_effective
    p = int(panel.active.sum()) - n_earlier
    rank = min(n - 1 - n_earlier, p)
    if rank < 1:
        return Rule.fixed(0)
    if stage == "ratio":
        if pairs.lagged:  # L is spanned by the later rows of its pairs
            rank = min(rank, len(np.unique(np.concatenate([lag.later for lag in pairs.lagged]))))
        return ratio_rule(settings.max_factors, rank)
    bound = upper_bound(settings.max_factors, rank)
    total = panel.total_variance
    if earlier is not None and n_earlier:
        explained = float((solver.series(earlier) ** 2).sum()) / panel.n_present
        total = max(total - explained, panel.round_off)
    if stage == "test":
        # White patterns take up components too, so look well beyond the bound.
        needs = min(bound + DEFAULT_MAX_FACTORS, rank if p <= _TOO_FEW_FOR_AN_EDGE else rank // 2)
        edge = Rule(max(needs, bound), partial(above_noise_edge, total=total, n=n - n_earlier, p=p))
        components = solver.series(solver.eigen(pairs.unlagged(), edge, earlier).vectors)
        return Rule.fixed(_by_test(components, timeline, settings, bound))
    criterion = Rule(bound, partial(by_criterion, name=stage, total=total, n=n, p=p))
    if not pairs.lagged:
        return criterion
    return Rule.fixed(solver.eigen(pairs.unlagged(), criterion, earlier).vectors.shape[1])
