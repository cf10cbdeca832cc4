"""Judge posteriors against the truth, and observations against the simulation.

All functions but `goodness_of_fit` take a `Posterior` and the true parameters of held-out events,
shaped like y.
`crps_scorer` and `cde_scorer` are
the negated mean losses, for ``scoring=``; like ``log_posterior_scorer`` they see through pipelines
and searches, and take ``sample_weight``.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ._densities.posterior.posterior import (
    Posterior,
    batch_of,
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
_REDSHIFT_OUTLIER, _OUTLIER_SCATTERS = 0.15, 3.0


class Coverage(NamedTuple):
    """How often regions held the truth.

    Attributes
    ----------
    levels : ndarray of shape (L,)
    observed : ndarray of shape (L,), or (L, k) for central intervals of a 2-D y
    low, high : ndarray, like ``observed``
        Its Clopper-Pearson error band.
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
    territory = model_of(estimator).territory
    with single_threaded_blas():
        return GoodnessOfFit(*territory.goodness_of_fit(check_observables(estimator, X)))


def pit(posterior: Posterior, y: ArrayLike) -> Array:
    """Return the probability integral transform, like y: uniform if the posteriors are right."""
    return _checked(posterior).cdf(y)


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
    y : array-like
    levels : array-like of shape (L,), default=None
        None means 0.05, 0.10, ..., 0.95.
    region : {"central", "hpd"}, default="central"
        Marginal central intervals, or the joint highest-density region.
    band : float, default=0.68
        The confidence level of the error band.

    Returns
    -------
    Coverage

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
    needed = posterior.credibility(y) if region == "hpd" else central_level_of(posterior, y)
    hits = np.array([(needed <= level).sum(0) for level in levels])
    low = np.where(hits > 0, stats.beta.ppf(tail, np.maximum(hits, 1), n - hits + 1), 0.0)
    high = np.where(hits < n, stats.beta.isf(tail, hits + 1, np.maximum(n - hits, 1)), 1.0)
    return Coverage(levels, hits / n, low, high)


def crps(posterior: Posterior, y: ArrayLike) -> Array:
    """Return each marginal's continuous ranked probability score, like y; lower is better.

    For a periodic parameter, distances are taken along the circle.
    """
    return crps_of(_checked(posterior), y)


def cde_loss(posterior: Posterior, y: ArrayLike) -> Array:
    """Return the integral of p^2, less 2 p(y), shape (n,); lower is better.

    Up to a constant, its mean is the integrated squared error of the density. With several
    parameters the integral is a seeded Monte Carlo estimate.
    """
    at_truth = _checked(posterior).pdf(y)
    batch = batch_of(posterior)
    if len(posterior.parameter_names) == 1:
        return batch.ask(batch.source.squared_norm, ()) - 2 * at_truth
    norms = np.empty(len(posterior))
    for rows, part in batch.parts(_NORM_DRAWS * batch.u.shape[1]):
        draws = posterior[rows].sample(_NORM_DRAWS, random_state=rows.start)
        repeated = posterior[rows][np.tile(np.arange(len(part.u)), _NORM_DRAWS)]
        norms[rows] = repeated.pdf(np.concatenate(draws)).reshape(_NORM_DRAWS, -1).mean(0)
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
    y : array-like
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
        The three come as a named tuple.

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
    estimates = scales_of(posterior).near(getattr(posterior, estimate)(), truth)
    errors = (estimates - truth) / (1 + truth if redshift else 1)
    scatter = stats.median_abs_deviation(errors, scale="normal")
    limit = limit or (_REDSHIFT_OUTLIER if redshift else _OUTLIER_SCATTERS * scatter)
    return PointMetrics(np.median(errors, axis=0), scatter, (np.abs(errors) > limit).mean(0))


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
