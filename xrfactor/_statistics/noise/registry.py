"""Every noise model, declared once. No other module knows one by its name.

Each gives the cells' covariance as Sigma = W W.T + Sigma_e, where W has few columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.gaps.imputation import Imputation
from xrfactor._statistics.noise import correlated, diagonal
from xrfactor._statistics.noise.local import local_covariance
from xrfactor._statistics.settings import Geometry, NoiseOption, noise_name

# From a fit, each cell's noise variance and the cells' positions.
FitCovariance: TypeAlias = Callable[[Fitted, Array, Geometry], Covariance]


def _error_of_coefficients(imputation: Imputation) -> Array:
    """The variance that gaps add to a model that measures the noise on observed values."""
    return imputation.parameter_variance


def _error_of_fills(imputation: Imputation) -> Array:
    """The variance that gaps add to a model that measures noise on filled values too."""
    return imputation.imputation_variance


def _error_of_short_records(imputation: Imputation) -> Array:
    """The variance that gaps add where neighbours predict a cell and its coefficients' error.

    They can do so as far as the cell was seen beside them.
    """
    return imputation.parameter_variance * imputation.gap_share


@dataclass(frozen=True)
class NoiseModel:
    """What the rest of the package needs to know of a noise model."""

    # Which cells share a noise variance.
    groups: diagonal.Grouping = diagonal.each_alone
    # The covariance, if its noise is not the diagonal of those variances.
    correlated: FitCovariance | None = None
    # Whether noise="auto" tries it.
    is_candidate: bool = False
    # What a fit through gaps adds to the covariance's diagonal.
    for_gaps: Callable[[Imputation], Array] = _error_of_coefficients
    # How many principal components it asks of the solver, from the numbers of rows and cells.
    n_components: Callable[[int, int], int] | None = None
    # Whether a user may ask for it by name.
    is_named: bool = True


# The simplest stand first, as they win a tie under "auto".
NOISE_MODELS = {
    "pooled": NoiseModel(groups=diagonal.one_group),
    "grouped": NoiseModel(groups=diagonal.by_variance, is_candidate=True),
    "labelled": NoiseModel(groups=diagonal.by_label, is_named=False),
    "diagonal": NoiseModel(),
    "correlated": NoiseModel(
        correlated=correlated.correlated_covariance,
        is_candidate=True,
        for_gaps=_error_of_fills,
        n_components=correlated.n_components,
    ),
    "local": NoiseModel(
        correlated=local_covariance, is_candidate=True, for_gaps=_error_of_short_records
    ),
}
AUTO = "auto"
NOISE_NAMES = (*(name for name, model in NOISE_MODELS.items() if model.is_named), AUTO)
CANDIDATES = tuple(name for name, model in NOISE_MODELS.items() if model.is_candidate)


def noise_model(option: NoiseOption) -> NoiseModel:
    name = noise_name(option)
    if name not in NOISE_MODELS:
        raise ValueError(
            f"There is no noise model {name!r}. This release has {', '.join(NOISE_MODELS)}."
        )
    return NOISE_MODELS[name]


def n_components(option: NoiseOption, n_rows: int, n_cells: int) -> int:
    """The most principal components that this option may ask of the solver."""
    models = map(noise_model, CANDIDATES if noise_name(option) == AUTO else [option])
    counts = [model.n_components(n_rows, n_cells) for model in models if model.n_components]
    return max(counts, default=0)


class NoiseFit(NamedTuple):
    """A noise model's results."""

    name: str
    variance: Array  # (cells,), in the data's units
    groups: Array  # (cells,), from 1; 0 for cells that took no part in the fit
    covariance: Covariance  # not yet masked


def fit_noise(
    option: NoiseOption, fitted: Fitted, geometry: Geometry, *, variances_only: bool = False
) -> NoiseFit:
    """Fit the noise model. With `variances_only`, the covariance is the cheap diagonal one."""
    model = noise_model(option)
    variance, groups = diagonal.noise_variances(fitted, model.groups(fitted, option))
    fit_covariance = None if variances_only else model.correlated
    covariance: Covariance
    if fit_covariance is None:
        covariance = diagonal.paper_covariance(fitted, variance)
    else:
        covariance = fit_covariance(fitted, variance, geometry)
    if (imputation := fitted.imputation) is not None:
        covariance = replace(covariance, diagonal=covariance.diagonal + model.for_gaps(imputation))
    return NoiseFit(noise_name(option), variance, groups, covariance)
