"""Every noise model, declared once. No other module knows one by its name.

Each gives the cells' covariance as Sigma = W W.T + Sigma_e, where W has few columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from xrfactor._common import Array
from xrfactor._covariance.protocol import Covariance
from xrfactor._linalg.solvers.plan import Plan, cut_for
from xrfactor._passes.source import Source
from xrfactor._statistics.deferred import Deferred, FittedData
from xrfactor._statistics.fitted import Fitted
from xrfactor._statistics.gaps.imputation import Imputation
from xrfactor._statistics.noise import correlated, diagonal
from xrfactor._statistics.noise.inputs import NoiseInputs
from xrfactor._statistics.noise.local import local_covariance
from xrfactor._statistics.settings import AUTO, Geometry, NoiseOption, noise_name


def _error_of_coefficients(imputation: Imputation) -> Array:
    """The variance that gaps add to a model that measures the noise on observed values."""
    return imputation.parameter_variance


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
    correlated: Callable[[NoiseInputs], Covariance] | None = None
    # What a fit through gaps adds to the covariance's diagonal.
    for_gaps: Callable[[Imputation], Array] = _error_of_coefficients
    # Whether a user may ask for it by name.
    is_named: bool = True


NOISE_MODELS = {
    "pooled": NoiseModel(groups=diagonal.one_group),
    "grouped": NoiseModel(groups=diagonal.by_variance),
    "labelled": NoiseModel(groups=diagonal.by_label, is_named=False),
    "diagonal": NoiseModel(),
    "correlated": NoiseModel(correlated=correlated.correlated_covariance),
    "local": NoiseModel(correlated=local_covariance, for_gaps=_error_of_short_records),
}
NOISE_NAMES = (*(name for name, model in NOISE_MODELS.items() if model.is_named), AUTO)


def noise_model(option: NoiseOption) -> NoiseModel:
    name = noise_name(option)
    if name not in NOISE_MODELS:
        raise ValueError(
            f"There is no noise model {name!r}. This release has {', '.join(NOISE_MODELS)}."
        )
    return NOISE_MODELS[name]


class NoiseFit(NamedTuple):
    """A noise model's results."""

    name: str
    variance: Array  # (cells,), in the data's units
    groups: Array  # (cells,), from 1; 0 for cells that took no part in the fit
    covariance: Covariance | Deferred[Covariance] | None


def _correlated_covariance(
    name: str, inputs: NoiseInputs, plan: Plan, source: Source
) -> Covariance:
    """Under the fit's limit on threads, so that it rounds alike whenever it is made."""
    estimator = NOISE_MODELS[name].correlated
    assert estimator is not None
    with plan.threads(source):
        return estimator(inputs.reading(source)).masked(inputs.panel.moments.valid)


def noise_variances(option: NoiseOption, fitted: Fitted) -> NoiseFit:
    """The noise model without its covariance."""
    groups = noise_model(option).groups(fitted, option)
    return NoiseFit(noise_name(option), *diagonal.noise_variances(fitted, groups), None)


def fit_noise(
    option: NoiseOption, fitted: Fitted, geometry: Geometry, later: FittedData | None
) -> NoiseFit:
    """Fit the noise model. A covariance that needs passes may wait, and read the data `later`."""
    model = noise_model(option)
    noise = noise_variances(option, fitted)
    panel = fitted.panel
    of_gaps = model.for_gaps(fitted.imputation) if fitted.imputation else 0 * noise.variance
    if model.correlated is None:
        paper = diagonal.paper_covariance(fitted, noise.variance)
        paper = replace(paper, diagonal=paper.diagonal + of_gaps)
        return noise._replace(covariance=paper.masked(panel.moments.valid))
    inputs = NoiseInputs.of(fitted, noise.variance, of_gaps, geometry)
    plan = replace(fitted.prepared.plan, pilot=None)
    if later is None:
        covariance = _correlated_covariance(noise.name, inputs, plan, panel.source)
        return noise._replace(covariance=covariance)
    make = partial(_correlated_covariance, noise.name, inputs.reading(later.source), plan)
    return noise._replace(covariance=Deferred(later, cut_for(later.source), make))
