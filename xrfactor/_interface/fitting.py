"""The entry point: check the options, strip the labels, estimate, and wrap the result."""

from collections.abc import Hashable, Sequence

import numpy as np

from xrfactor._interface.annotations import (
    Halflife,
    Method,
    Missing,
    NFactors,
    NoiseChoice,
    Pairing,
    RankRule,
    Regressors,
    Seed,
    Solver,
    Weights,
)
from xrfactor._interface.model import FactorModel
from xrfactor._interface.model.base import Data
from xrfactor._interface.outliers import warn_of_outliers
from xrfactor._interface.training import fingerprint
from xrfactor._labels.problem import pose
from xrfactor._labels.regressors import when_of
from xrfactor._labels.state import State
from xrfactor._passes.adjusted import Adjusted
from xrfactor._statistics.assembly import estimate_model
from xrfactor._statistics.fitting import Task

DEFAULT_RULE: RankRule = "ratio"


def fit(
    data: Data,
    n_factors: NFactors = DEFAULT_RULE,
    *,
    dim: Hashable | None = None,
    lags: int | Sequence[int] = 5,
    method: Method = "autocov",
    noise: NoiseChoice = "grouped",
    weights: Weights = None,
    standardize: bool = False,
    trend: int = 0,
    seasonal: bool | int = False,
    diurnal: bool | int = False,
    regressors: Regressors = None,
    halflife: Halflife = None,
    robust: bool = False,
    max_factors: int | None = None,
    missing: Missing = "impute",
    member_dim: Hashable | None = None,
    pairing: Pairing = "unbroken",
    solver: Solver = "auto",
    seed: Seed = 0,
    progress: bool | None = None,
    cache: bool | None = None,
) -> FactorModel[Data]:
    """Fit the factor model of Lam, Yao and Bathia. Also available as ``data.factor.fit``.

    Parameters
    ----------
    data : DataArray or Dataset
        In memory, on disk or in dask chunks. Every dimension but time and `member_dim` is
        space. A Dataset's variables are fitted jointly. Cells that are always NaN are masked.
    n_factors : int, float, str, tuple or dict
        The number of factors, the share of the variance that they must hold, or the rule that
        chooses it: "ratio" (Lam and Yao), "ic_p1", "ic_p2", "ic_p3" (Bai and Ng) or "test"
        (whiteness tests). A tuple has one entry for each step, and each step analyses what the
        earlier ones left. A dict such as ``{"maturity": 2, "delta": "ratio"}`` gives each axis
        loadings of its own, and does not reduce the axes that it leaves out.
    dim : hashable, optional
        The time dimension. By default it is found from its dtype, CF attributes or name.
    lags : int or sequence of int
        The largest lag, or the lags themselves.
    method : {"autocov", "pca", "refined"}
        The paper's eigenanalysis of lagged autocovariances, principal components, or the
        paper's analysis within the strong components of the noise-scaled data.
    noise : {"grouped", "pooled", "diagonal", "correlated", "local", "auto"}, int or DataArray
        Cells share a noise variance within groups chosen from the data, all share one, or each
        has its own. Or the noise is correlated between all cells, or between neighbours. "auto"
        takes the best of "grouped", "correlated" and "local" on held-out steps: use it whenever
        the precision or `FactorModel.fill` matters. An integer is the number of groups, and a
        DataArray labels them.
    weights : "coslat", DataArray or Dataset, optional
        Area-like weights. The data is multiplied by their square root.
    standardize : bool
        Divide each cell by its standard deviation, before the weights.
    trend : int
        The degree of a polynomial in time. It is removed from each cell with the cycle and the
        regressors, in one regression, and put back into reconstructions and forecasts.
    seasonal : bool or int
        Remove the annual cycle: each calendar month's mean from monthly data, each quarter's from
        quarterly, and three harmonics from finer data. An integer is a number of harmonics.
    diurnal : bool or int
        Remove the daily cycle: the mean of each time of day, on the local clock if the dates have
        a time zone. An integer is a number of harmonics.
    regressors : DataArray or Dataset, optional
        Observed series to remove: ``(time)``, ``(time, regressor)`` or a Dataset of series, with
        a value at each of the data's stamps.
    halflife : float or duration, optional
        The age at which a step counts half in every estimate: a number of time steps, or a
        duration such as ``"90D"``, which is divided by the mean length of a step.
    robust : bool
        Scale each step down to at most three times the median size, so that a few bad values
        cannot make a mode. Where one factor dominates, the limit is its three standard deviations.
    max_factors : int, optional
        The most that a rule may choose in one step. By default 20, or half the rank if less; a
        share of the variance has no such default.
    missing : {"impute", "drop", "raise"}
        For scattered gaps: fill them by their conditional means, mask their cells, or refuse.
    member_dim : hashable, optional
        The dimension of ensemble members, which share the mean and the loadings.
    pairing : {"unbroken", "calendar", "position"}
        A pair at lag k is two steps k apart with no hole between them, two steps k apart
        whatever lies between, or two rows k apart whatever their stamps.
    solver : {"auto", "covariance", "gram", "iterative"}
        All give the same answer. "auto" chooses by shape, chunking and spectrum.
    seed : int
        Seeds the iterative solver's start, the sign flips of ``n_factors="test"``, and the order
        of the cells in ``noise="local"``.
    progress : bool, optional
        Show a progress bar. By default, on long fits in a terminal or notebook.
    cache : bool, optional
        Read lazy data once, and keep its values until the fit ends: in memory, in a scratch file
        under dask's ``temporary-directory``, or on the cluster's workers. By default this is done
        if there is room and the data is not in memory already. True does it in any case, and warns
        if there is no room. With False, each pass reads the data again.

    Returns
    -------
    FactorModel
    """
    problem = pose(
        data,
        n_factors,
        dim=dim,
        lags=lags,
        method=method,
        noise=noise,
        weights=weights,
        standardize=standardize,
        trend=trend,
        seasonal=seasonal,
        diurnal=diurnal,
        regressors=regressors,
        halflife=halflife,
        robust=robust,
        max_factors=max_factors,
        missing=missing,
        member_dim=member_dim,
        pairing=pairing,
        solver=solver,
        seed=seed,
        progress=progress,
        cache=cache,
    )
    inputs = problem.inputs
    task = Task(
        data=Adjusted(inputs.source),
        clock=inputs.time.timeline,
        scaling=problem.scaling,
        settings=problem.settings,
        design_matrix=problem.design_matrix,
        inspect=inputs.inspect,
    )
    phases = np.empty((0, 0))
    if problem.baseline is not None:
        phases = problem.baseline.phases(inputs.time, when_of(inputs.time))
    state = State(
        estimate=estimate_model(task, problem.geometry, phases),
        grid=inputs.grid,
        time=inputs.time,
        settings=problem.settings,
        standardize=problem.scaling.standardize,
        group_labels=problem.group_labels,
        baseline=problem.baseline,
        weights=problem.weights,
    )
    if not inputs.complaints:
        warn_of_outliers(state)
    return FactorModel(
        state, inputs.data.copy(deep=False), inputs.source, fingerprint(inputs.source)
    )
