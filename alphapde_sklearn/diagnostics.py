"""Judge posteriors against the truth, and observations against the simulation.

All functions but `goodness_of_fit` take a `Posterior` of held-out events, which the model was not
fitted on, and their true parameters, shaped like y.

``crps_scorer`` and ``cde_scorer`` are the negated means of `crps` and `cde_loss`, for ``scoring=``.
Like ``log_posterior_scorer``, they work through pipelines and searches, and take ``sample_weight``.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ._densities.posterior.posterior import (
    Posterior,
    batch_of,
    cdf_jump_of,
    central_level_of,
    crps_of,
    scales_of,
    truth_of,
)
from ._regressor.base import model_of
from ._regressor.scoring import PosteriorScorer, unwrap
from ._shared.inputs.arguments import as_numbers, check_choice, check_number
from ._shared.inputs.tables import check_observables
from ._shared.runtime.parallel import single_threaded_blas
from ._shared.typing import Array

__all__ = [
    "Coverage",
    "GoodnessOfFit",
    "cde_loss",
    "cde_scorer",
    "coverage",
    "crps",
    "crps_scorer",
    "goodness_of_fit",
    "pit",
    "point_metrics",
]

_NORM_DRAWS = 200  # for the squared norm of a joint density: a few percent an event, unbiased
_REDSHIFT_OUTLIER = 0.15  # the usual cut on |error| / (1 + z) for photometric redshifts
_OUTLIER_SCATTERS = 3.0  # for other parameters; 0.3% of normal errors lie beyond


class Coverage(NamedTuple):
    """How often regions held the truth.

    Attributes
    ----------
    levels : ndarray of shape (L,)
        The probability that each region claims.
    observed : ndarray of shape (L,), or (L, k) for central intervals of a 2-D y
        The share of the events whose region held the truth.
    low, high : ndarray, like ``observed``
        Its Clopper-Pearson error band.

    See Also
    --------
    coverage : Returns this result.
    """

    levels: Array
    observed: Array
    low: Array
    high: Array


class PointMetrics(NamedTuple):
    """How far point estimates lie from the truth: floats, or shape (k,) for a 2-D y."""

    bias: Array
    scaled_mad: Array
    outlier_rate: Array


class GoodnessOfFit(NamedTuple):
    """Whether rows could have come from the simulation, and which columns say otherwise.

    Attributes
    ----------
    p_value : ndarray of shape (n,)
        The share of simulated rows that fit at least as badly.
    residuals : ndarray of shape (n, n_features)
        How many deviations each value lies above what the row's other columns predict. It is NaN
        where the row, or the whole simulation, lacks the value.

    See Also
    --------
    goodness_of_fit : Returns this result.
    """

    p_value: Array
    residuals: Array


def goodness_of_fit(model: Any, X: ArrayLike) -> GoodnessOfFit:
    """Return whether each row could have come from the simulation, at any of its parameters.

    A posterior cannot say this: it is normalised, and can be narrow for an impossible row. The
    statistic is the row's Mahalanobis distance from the simulated events near it. Its p-value is
    its rank among simulated events that were held out, with their training weights, so it is
    uniform for simulated rows. See :ref:`goodness`.

    Parameters
    ----------
    model : estimator
        A fitted `AlphaPDERegressor` or `AlphaPDERegressorCV`, or a wrapper that ends in one.
        After a pipeline's transformers, the columns are those that reach the regressor.
    X : array-like of shape (n, n_features)
        A row with missing values is judged by the columns that it has.

    Returns
    -------
    GoodnessOfFit

    See Also
    --------
    alphapde_sklearn.plotting.GoodnessOfFitDisplay : Shows one row's residuals.

    References
    ----------
    Vovk, Gammerman and Shafer (2005), "Algorithmic Learning in a Random World", Springer. The
    p-value is that of inductive conformal prediction.

    Examples
    --------
    Three gauges read the same quantity, each to 0.1. In the second row, the last is off.

    >>> import numpy as np
    >>> from alphapde_sklearn import AlphaPDERegressor, diagnostics
    >>> rng = np.random.default_rng(0)
    >>> y = rng.uniform(0, 10, 2000)
    >>> model = AlphaPDERegressor().fit(rng.normal(y[:, None], 0.1, (2000, 3)), y)
    >>> found = diagnostics.goodness_of_fit(model, [[5.0, 5.1, 4.9], [5.0, 5.1, 6.0]])
    >>> found.p_value < 0.01
    array([False,  True])
    >>> np.abs(found.residuals[1]).argmax().item()
    2
    """
    estimator, X = unwrap(model, X)
    support = model_of(estimator).territory
    with single_threaded_blas():
        p_values, residuals = support.goodness_of_fit(check_observables(estimator, X))
    return GoodnessOfFit(p_values, residuals)


def pit(posterior: Posterior, y: ArrayLike) -> Array:
    """Return the probability integral transform: each posterior's CDF at the true value.

    If the posteriors are right, these values are uniform from 0 to 1. Too many near both ends mean
    that the posteriors are too narrow, and too many at one end that they are biased.

    Where a true value lies on a bound that holds probability, the CDF jumps. The result is then a
    point within that jump, drawn with a fixed seed, which keeps the values uniform.

    Parameters
    ----------
    posterior : Posterior
    y : array-like of shape (n,) or (n, k)

    Returns
    -------
    ndarray, like y
        With several parameters, each column comes from that parameter's marginal.

    See Also
    --------
    coverage : The same check as shares of intervals, with an error band.

    References
    ----------
    Gneiting, Balabdaoui and Raftery (2007), "Probabilistic forecasts, calibration and sharpness",
    J. R. Stat. Soc. B 69, 243.
    """
    before, at = cdf_jump_of(_checked(posterior), y)
    return before + (at - before) * np.random.default_rng(0).random(at.shape)


def coverage(
    posterior: Posterior,
    y: ArrayLike,
    levels: ArrayLike | None = None,
    *,
    region: str = "central",
    band: float = 0.68,
) -> Coverage:
    """Return the share of events whose region holds the truth, at each level.

    Parameters
    ----------
    posterior : Posterior
    y : array-like of shape (n,) or (n, k)
    levels : array-like of shape (L,), default=None
        None means 0.05, 0.10, ..., 0.95.
    region : {"central", "hpd"}, default="central"
        Marginal central intervals, or the joint highest-density region.
    band : float, default=0.68
        The confidence level of the error band.

    Returns
    -------
    Coverage

    See Also
    --------
    alphapde_sklearn.plotting.CalibrationDisplay : Draws the result.
    crps : Rewards narrow posteriors too. The prior alone would have the right coverage.

    References
    ----------
    Clopper and Pearson (1934), "The use of confidence or fiducial limits illustrated in the case of
    the binomial", Biometrika 26, 404.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets, diagnostics
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressor(bounds=(150, 200)).fit(X[2000:, :1], mass[2000:])
    >>> posterior = model.predict_posterior(X[:2000, :1])
    >>> diagnostics.coverage(posterior, mass[:2000], [0.5, 0.9]).observed.round(3)
    array([0.49 , 0.898])
    """
    check_choice(region, "region", ("central", "hpd"))
    tail = (1 - check_number(band, "band", 0, 1)) / 2
    levels = as_numbers(np.arange(1, 20) / 20 if levels is None else levels, "levels").ravel()
    for level in levels.tolist():
        check_number(level, "level", 0, 1)
    n = len(_with_rows(posterior))
    # The level of the smallest region that holds each event's truth.
    needed = posterior.credibility(y) if region == "hpd" else central_level_of(posterior, y)
    hits = np.array([(needed <= level).sum(0) for level in levels])
    # Clopper and Pearson's limits on a binomial share are quantiles of two beta distributions.
    low = np.where(hits > 0, stats.beta.ppf(tail, np.maximum(hits, 1), n - hits + 1), 0.0)
    high = np.where(hits < n, stats.beta.isf(tail, hits + 1, np.maximum(n - hits, 1)), 1.0)
    return Coverage(levels, hits / n, low, high)


def crps(posterior: Posterior, y: ArrayLike) -> Array:
    """Return each marginal's continuous ranked probability score; lower is better.

    The score is ``E|a - y| - E|a - b| / 2``, for independent draws a and b from the posterior. It
    is in the parameter's unit, and for a very narrow posterior it is the absolute error. For a
    periodic parameter, distances are taken along the circle.

    Parameters
    ----------
    posterior : Posterior
    y : array-like of shape (n,) or (n, k)

    Returns
    -------
    ndarray, like y

    See Also
    --------
    cde_loss : A loss of the joint density.
    alphapde_sklearn.log_posterior_scorer : A score that punishes a far miss much more.

    References
    ----------
    Gneiting and Raftery (2007), "Strictly proper scoring rules, prediction, and estimation",
    J. Am. Stat. Assoc. 102, 359.
    """
    return crps_of(_checked(posterior), y)


def cde_loss(posterior: Posterior, y: ArrayLike) -> Array:
    """Return the conditional density estimation loss of each event; lower is better.

    For a posterior p, the loss is the integral of p^2, less 2 p(y). Up to a constant, its mean is
    the integrated squared error of the density. With several parameters the integral is a seeded
    Monte Carlo estimate.

    Parameters
    ----------
    posterior : Posterior
    y : array-like of shape (n,) or (n, k)

    Returns
    -------
    ndarray of shape (n,)

    See Also
    --------
    crps : A loss of each marginal, in the parameter's unit.

    References
    ----------
    Izbicki and Lee (2017), "Converting high-dimensional regression to high-dimensional conditional
    density estimation", Electron. J. Stat. 11, 2800.
    """
    at_truth = _checked(posterior).pdf(y)
    batch = batch_of(posterior)
    if len(posterior.parameter_names) == 1:
        return batch.ask(batch.source.squared_norm, ()) - 2 * at_truth
    # The integral of p^2 is the mean of p over draws from p.
    norms = np.empty(len(posterior))
    for rows, part in batch.parts(_NORM_DRAWS * batch.u.shape[1]):
        draws = posterior[rows].sample(_NORM_DRAWS, random_state=rows.start)
        row_of_draw = np.tile(np.arange(len(part.u)), _NORM_DRAWS)
        densities = posterior[rows][row_of_draw].pdf(np.concatenate(draws))
        norms[rows] = densities.reshape(_NORM_DRAWS, -1).mean(0)
    return norms - 2 * at_truth


def point_metrics(
    posterior: Posterior,
    y: ArrayLike,
    *,
    estimate: str = "mode",
    redshift: bool = False,
    outlier: float | None = None,
) -> PointMetrics:
    """Return the bias, the scatter and the outlier rate of point estimates.

    Parameters
    ----------
    posterior : Posterior
    y : array-like of shape (n,) or (n, k)
    estimate : {"mode", "mean", "median"}, default="mode"
    redshift : bool, default=False
        Whether each error, the estimate less y, is divided by 1 + y.
    outlier : float, default=None
        The size of error beyond which an event is an outlier. None means 0.15 for redshifts,
        and otherwise three times ``scaled_mad``.

    Returns
    -------
    bias : float, or ndarray of shape (k,) for a 2-D y
        The median error.
    scaled_mad : like ``bias``
        1.4826 times the median distance of the errors from it; for normal errors, their
        standard deviation.
    outlier_rate : like ``bias``
        The share of the events that are outliers. The three results come as a named tuple.

    See Also
    --------
    crps : Judges the whole posterior, in the same unit.
    coverage : Checks the intervals.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets, diagnostics
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> posterior = AlphaPDERegressor().fit(X[500:9000], mass[500:9000]).predict_posterior(X[:500])
    >>> metrics = diagnostics.point_metrics(posterior, mass[:500], estimate="mean", outlier=40)
    >>> print(f"bias {metrics.bias:.2f} GeV, outliers {metrics.outlier_rate:.3f}")
    bias 0.79 GeV, outliers 0.000
    """
    check_choice(estimate, "estimate", ("mode", "mean", "median"))
    check_choice(redshift, "redshift", (True, False))
    limit = None if outlier is None else check_number(outlier, "outlier", 0, np.inf)
    truth = truth_of(_with_rows(posterior), y)
    if redshift and (truth <= -1).any():
        raise ValueError(
            f"y reaches {truth.min():g}, so 1 + y is not positive. Drop codes for unknown "
            "redshifts, or pass redshift=False."
        )
    estimates = getattr(posterior, estimate)()
    estimates = scales_of(posterior).near(estimates, truth)  # the shorter way round a circle
    errors = (estimates - truth) / (1 + truth if redshift else 1)
    scatter = stats.median_abs_deviation(errors, scale="normal")
    limit = limit or (_REDSHIFT_OUTLIER if redshift else _OUTLIER_SCATTERS * scatter)
    outliers = np.abs(errors) > limit
    return PointMetrics(np.median(errors, axis=0), scatter, outliers.mean(0))


def _checked(posterior: Posterior) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior is a {type(posterior).__name__}. Pass predict_posterior(model, X)."
        )
    return posterior


def _with_rows(posterior: Posterior) -> Posterior:
    if not len(_checked(posterior)):
        raise ValueError("The posterior has no rows. Pass at least one held-out event.")
    return posterior


crps_scorer = PosteriorScorer(__name__, "crps_scorer", crps, sign=-1)
cde_scorer = PosteriorScorer(__name__, "cde_scorer", cde_loss, sign=-1)
