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
from xrfactor._interface.training import Training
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
    noise: NoiseChoice = None,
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
    r"""Fit the factor model of Lam, Yao and Bathia.

    The model describes many series by a few fixed patterns (the loadings), each multiplied by a
    time series (its factor), plus noise. ``xrfactor.fit(data)`` and ``data.factor.fit()`` are the
    same call, but type checkers can follow only the first.

    Parameters
    ----------
    data : DataArray or Dataset
        The data, in memory, on disk or in dask chunks. Every dimension except time and `member_dim`
        counts as space. The variables of a Dataset are fitted together. Cells that are always NaN,
        such as land, are left out.
    n_factors : int, float, str, tuple or dict, default "ratio"
        The number of factors, or a way to choose it.

        - A float between 0 and 1 is the share of the variance that the factors must hold.
        - "ratio" takes the largest drop between eigenvalues (Lam and Yao). "ic_p1", "ic_p2" and
          "ic_p3" are the criteria of Bai and Ng. "test" adds factors until the rest is white noise.
        - A tuple such as ``(1, 2)`` fits in stages. Each stage analyses what the earlier ones left.
        - A dict such as ``{"maturity": 2, "delta": "ratio"}`` gives each of these dimensions its
          own loadings. Dimensions that it leaves out are not reduced.
    dim : hashable, optional
        The time dimension. By default it is found from its dtype, CF attributes or name.
    lags : int or sequence of int, default 5
        The largest lag of the autocovariances, in time steps, or a list of the lags.
    method : {"autocov", "pca", "refined"}, default "autocov"
        "autocov" is the paper's method, and finds the patterns that are autocorrelated. "pca" finds
        those with the most variance, which are the usual EOFs. "refined" runs the paper's method
        within the strong principal components, and is the most accurate on simulated data.
    noise : str, int or DataArray, optional
        The model of the noise, which decides the precision and the fills, but not the modes. By
        default it is "auto", and is estimated when a call first needs it. A model that you name,
        "auto" too, is estimated within the fit.

        - "pooled" gives all cells one variance, and "diagonal" gives each cell its own.
        - "grouped" gives one variance to each of a few groups, which are chosen from the data. An
          integer sets the number of groups, and a DataArray of labels gives your own groups.
        - "correlated" lets the noise be correlated between all cells, and "local" between
          neighbours.
        - "auto" takes "grouped" if the residuals are uncorrelated. Otherwise it takes "correlated"
          for up to 256 cells with at least ten time steps for each, and "local" for all others.
    weights : "coslat", DataArray or Dataset, optional
        The cells' areas, or other weights. The data is multiplied by their square root. "coslat"
        takes the cosine of the latitude.
    standardize : bool, default False
        Divide each cell by its standard deviation, before the weights are applied. Without this or
        a Dataset of weights, variables in unlike units are each divided by one standard deviation.
    trend : int, default 0
        The degree of a polynomial in time that is removed from each cell. The trend, the cycles and
        the regressors are fitted in one regression. Reconstructions and forecasts get them back.
    seasonal : bool or int, default False
        Remove the annual cycle. True removes the mean of each calendar month from monthly data,
        that of each quarter from quarterly data, and from finer data as many harmonics as it shows,
        from 3 to 24. An integer is a number of harmonics, and not the period.
    diurnal : bool or int, default False
        Remove the daily cycle. True removes the mean of each time of day, on the local clock if the
        dates have a time zone. An integer is a number of harmonics.
    regressors : DataArray or Dataset, optional
        Observed series whose effect is removed from each cell: ``(time)``, ``(time, regressor)`` or
        a Dataset of series. They need a value at each time step of the data.
    halflife : float or duration, optional
        Let old data count less. This is the age at which a time step has half the weight of the
        last one. It is a number of time steps, or a duration such as ``"90D"``.
    robust : bool, default False
        Scale down each time step whose anomalies are over about three times the median size, so
        that a few bad values cannot make a mode.
    max_factors : int, optional
        The most factors that a rule may choose in one stage. The default is 20, or half the rank of
        the data if that is less. A share of the variance has no limit by default.
    missing : {"impute", "drop", "raise"}, default "impute"
        What to do with cells that lack some values: fill the gaps with their conditional means,
        leave those cells out, or raise an error.
    member_dim : hashable, optional
        The dimension of ensemble members. They share the mean and the loadings, and each has its
        own factors.
    pairing : {"unbroken", "calendar", "position"}, default "unbroken"
        Which time steps form a pair at lag k. "unbroken" takes those that are k steps apart and
        have no missing step between them. "calendar" also takes pairs across missing steps.
        "position" takes rows that are k apart, whatever their dates.
    solver : {"auto", "covariance", "gram", "iterative"}, default "auto"
        How the eigenvectors are computed. All give the same answer. "auto" takes the one that it
        expects to be fastest.
    seed : int, Generator or None, default 0
        Seeds the start of the iterative solver, the test of ``n_factors="test"``, and the order of
        the cells in ``noise="local"``. None takes a new random seed.
    progress : bool, optional
        Whether to show a progress bar. By default, long fits show one in a terminal or notebook.
    cache : bool, optional
        Whether to read lazy data only once, and keep its values until the fit ends. They are kept
        in memory, in a scratch file under dask's ``temporary-directory``, or on a cluster's
        workers. By default this is done if there is room. True also warns if there is none. With
        False, the data is read again for each pass.

    Returns
    -------
    FactorModel
        The fitted model. Its outputs are DataArrays for a DataArray, and Datasets for a Dataset.

    See Also
    --------
    FactorModel : What a fitted model offers.
    load : Read a saved model.

    Notes
    -----
    The centred data at time :math:`t` is :math:`y_t = A x_t + e_t`. The factors :math:`x_t` are
    autocorrelated, and the noise :math:`e_t` is not. With :math:`n` time steps, the default method
    computes

    .. math::

        S(k) = \frac{1}{n - k} \sum_t y_{t+k} y_t^T , \qquad L = \sum_{k=1}^{K} S(k) S(k)^T .

    The loadings :math:`A` are the leading eigenvectors of :math:`L`, and the factors are
    :math:`x_t = A^T y_t`. White noise drops out of :math:`S(k)`, however strong it is.

    Examples
    --------
    >>> import xrfactor
    >>> data = xrfactor.simulate.factor_model(200, {"lat": 4, "lon": 6}).data
    >>> model = xrfactor.fit(data, 3)
    >>> dict(model.loadings.sizes)
    {'mode': 3, 'lat': 4, 'lon': 6}
    >>> data.factor.fit("test", lags=2).n_factors
    3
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
        redesign=problem.design_shown_by if problem.chooses_harmonics else None,
    )
    phases = np.empty((0, 0))
    if problem.baseline is not None:
        phases = problem.baseline.phases(inputs.time, when_of(inputs.time))
    estimate, values = estimate_model(task, problem.geometry, phases, defers_noise=noise is None)
    baseline = problem.baseline
    if baseline is not None and (n_added := estimate.slopes.shape[1] - len(baseline.names)):
        baseline = baseline.with_harmonics(baseline.cycle.harmonics + n_added // 2)
    state = State(
        estimate=estimate,
        grid=inputs.grid,
        time=inputs.time,
        settings=problem.settings,
        standardize=problem.scaling.standardize,
        group_labels=problem.group_labels,
        baseline=baseline,
        weights=problem.weights,
        is_balanced=problem.scaling.variable is not None,
    )
    if not inputs.complaints:
        warn_of_outliers(state)
    return FactorModel(state, Training.of(inputs, values))
