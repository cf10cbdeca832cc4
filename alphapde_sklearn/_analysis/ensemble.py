"""Measure parameters from an ensemble of events, with background."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._checks import MOST_TABULATED, check_choice, check_number
from .._features import Territory
from .._options import (
    check_distribution,
    check_options,
    resolve_bounds,
    resolve_prior,
    resolve_runner,
)
from .._parallel import single_threaded_blas
from .._posterior.prior import Prior
from .._regressor import AlphaPDERegressor
from .._seeds import draw_seed
from .._sentinels import warn_about_sentinels
from .._storage import Stored
from .._typing import Array, Seed
from .._validation import Events, check_events, check_queries, check_weights, replace_fit
from .calibration import fit_calibrated, needs_no_summary
from .fitting import final_input, fit_on_rows, prepared_clone
from .inference import Inference
from .likelihoods import KernelLikelihood
from .measurement import Measurement
from .priors import prior_and_knots


class EnsembleAnalysis(Stored, BaseEstimator):
    """Measure one to three parameters from many observed events (the paper's Appendix C).

    Parameters
    ----------
    estimator : estimator, default=None
        An `AlphaPDERegressor` or `AlphaPDERegressorCV`, or a pipeline or search that ends in
        one. None means ``AlphaPDERegressor(summary="mlp")``. Its ``prior`` and ``bounds`` count
        once for the whole ensemble.
    background_fraction : float or frozen scipy distribution, default=0.0
        The share of background among the observed events, or its prior p(b).
    calibrate : bool, default=True
        True models the distribution of the estimator's cross-fitted summary without smoothing
        bias, inside the simulated range, so that intervals cover. False multiplies the kernel
        likelihoods as the paper does; those intervals can be far too optimistic.
    n_jobs : int, default=None
    verbose : int, default=0
    random_state : int, RandomState, Generator or None, default=None
        These three apply to `fit`, and to the estimator where it leaves them unset.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.

    Examples
    --------
    >>> from alphapde_sklearn import EnsembleAnalysis, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> analysis = EnsembleAnalysis(random_state=0).fit(X[:10_000], mass[:10_000])
    >>> X_test, truth = datasets.load_top_fixed(return_X_y=True)
    >>> result = analysis.measure(X_test[truth == 172.5][:300])
    >>> abs(result.estimate - 172.5) < 3 * result.std
    True
    """

    _inference: Inference
    _wrapper: Any

    def __init__(
        self,
        estimator: Any = None,
        *,
        background_fraction: Any = 0.0,
        calibrate: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.background_fraction = background_fraction
        self.calibrate = calibrate
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        X_background: ArrayLike | None = None,
        background_weight: ArrayLike | None = None,
    ) -> "EnsembleAnalysis":
        """Learn the signal and background densities from simulated events.

        Parameters
        ----------
        X : array-like of shape (N, n_features)
        y : array-like of shape (N,) or (N, k)
        sample_weight : array-like of shape (N,), default=None
            The signal events, their parameters and their weights.
        X_background : array-like of shape (N_b, n_features), default=None
        background_weight : array-like of shape (N_b,), default=None
            The background events and their weights, unless ``background_fraction`` is 0.

        Returns
        -------
        self
        """
        check_choice(self.calibrate, "calibrate", (True, False))
        runner = resolve_runner(self.n_jobs, self.verbose)
        fraction = _resolve_fraction(self.background_fraction, X_background)
        template = AlphaPDERegressor(summary="mlp") if self.estimator is None else self.estimator
        model = prepared_clone(template, draw_seed(self.random_state), self.n_jobs, self.verbose)
        events = check_events(self, X, y, sample_weight)
        _check_measurable(events)
        background = self._check_background(events, X_background, background_weight)
        if fraction == 0:
            background = None

        estimator, columns = model, events.attributes
        # Calibration reads only the options of a plain estimator; any other must be fitted.
        fitted = not (isinstance(model, AlphaPDERegressor) and self.calibrate)
        if fitted:
            estimator, events = fit_on_rows(model, X, y, events, events)
            if background is not None:
                background = final_input(model, X_background)[1], background[1]
        if background is not None:
            background = background[0][background[1] > 0], background[1][background[1] > 0]
        check_options(estimator)
        low, high = resolve_bounds(estimator.bounds, events)
        prior = resolve_prior(estimator.prior, events, low, high, quiet=fitted)
        bare = self.calibrate and needs_no_summary(events.X, events.y)
        warn_about_sentinels(events, estimator.scaling, None if bare else estimator.summary)

        with single_threaded_blas():
            likelihood = (
                fit_calibrated(estimator, events, background, runner)
                if self.calibrate
                else KernelLikelihood.fit(estimator._model, background)
            )
        density = None if self.calibrate else estimator._model.source.density
        samples = [(events.X, events.weights), *([background] if background else [])]
        inference = Inference(
            likelihood,
            *prior_and_knots(prior, density, events, low, high),
            fraction,
            tuple(Territory.of(*sample) for sample in samples),
            bool(self.calibrate),
            events.simulated,
            events.flat,
            events.names,
        )
        wrapper = None if hasattr(model, "predict_posterior") else model
        replace_fit(self, {**columns, "_inference": inference, "_wrapper": wrapper})
        return self

    def measure(self, X: ArrayLike) -> Measurement:
        """Return the `Measurement` from observed events, shape (n, n_features)."""
        check_is_fitted(self)
        with single_threaded_blas():
            return self._inference.measure(self._inputs(X))

    def _inputs(self, X: Any) -> Array:
        """Return checked events, after the steps of a pipeline if the estimator is one."""
        if np.shape(X)[:1] == (0,):
            raise ValueError("The ensemble is empty. Pass at least one observed event.")
        checked = check_queries(self, X)
        return checked if self._wrapper is None else final_input(self._wrapper, X)[1]

    def _check_background(self, events: Events, X: Any, weights: Any) -> tuple[Array, Array] | None:
        if X is None:
            if weights is not None:
                raise ValueError("background_weight was given without X_background. Pass both.")
            return None
        stand_in = EnsembleAnalysis()
        replace_fit(stand_in, events.attributes)
        try:
            checked = check_queries(stand_in, X)
        except ValueError as error:
            raise ValueError(f"X_background must be like X. {error}") from error
        shares = check_weights(weights, len(checked), "background_weight")
        if np.count_nonzero(shares) < 2:
            raise ValueError("X_background has one event of positive weight. Simulate more.")
        return checked, shares


def _resolve_fraction(fraction: Any, X_background: Any) -> float | Prior:
    resolved: float | Prior
    if isinstance(fraction, numbers.Number):
        resolved = check_number(fraction, "background_fraction", 0, 1, closed=True)
        if resolved == 1:
            raise ValueError("background_fraction is 1, which leaves no signal. Pass less than 1.")
    else:
        check_distribution(fraction, "background_fraction")
        if (outside := fraction.cdf(0) + fraction.sf(1)) > 1e-9:
            raise ValueError(
                f"background_fraction has {outside:.2g} of its mass outside 0 to 1. Use a "
                "distribution on that range, such as scipy.stats.beta or truncnorm."
            )
        resolved = Prior.within((fraction,), np.zeros(1), np.ones(1))
    if resolved != 0 and X_background is None:
        raise ValueError(
            "background_fraction is above zero, but there are no background events. Pass "
            "X_background to fit."
        )
    return resolved


def _check_measurable(events: Events) -> None:
    if len(events.names) > MOST_TABULATED:
        raise ValueError(
            f"An ensemble analysis takes up to {MOST_TABULATED} parameters, and y has "
            f"{len(events.names)}. Leave out those that you do not need; they are then averaged "
            "over, event by event."
        )
    for j in np.flatnonzero(np.ptp(events.y, axis=0) == 0):
        raise ValueError(
            f"{events.names[j]} has one value in the training events, so it cannot be measured. "
            "Simulate a range of it."
        )
