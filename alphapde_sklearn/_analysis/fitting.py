"""Fit the estimator of an analysis, which may be a pipeline or a search."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from .._base import PosteriorRegressor
from .._scoring import unwrap
from .._typing import Array, Index
from .._validation import Events, check_queries


def take_rows(data: Any, rows: Index) -> Any:
    """Return some rows of an array, a list or a data frame, keeping a frame's column names."""
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    return data[rows] if hasattr(data, "shape") else np.asarray(data)[rows]


def prepared_clone(estimator: Any, seed: int, n_jobs: int | None, verbose: int) -> Any:
    """Return a clone that takes from the analysis whatever it leaves unset."""
    inner = estimator
    while not isinstance(inner, PosteriorRegressor):
        inner = inner[-1] if isinstance(inner, Pipeline) else getattr(inner, "estimator", None)
        if not isinstance(inner, BaseEstimator):
            raise TypeError(
                f"estimator is {estimator!r}. Pass an AlphaPDERegressor or AlphaPDERegressorCV, or "
                "a Pipeline or search that ends in one."
            )
    model = clone(estimator)
    defaults = {"random_state": seed, "n_jobs": n_jobs}
    unset = [name for name, value in model.get_params().items() if value is None]
    model.set_params(**{name: seed for name in unset if name.endswith("__random_state")})
    model.set_params(**{name: value for name, value in defaults.items() if name in unset})
    if verbose and isinstance(model, PosteriorRegressor):
        model.set_params(verbose=verbose)
    return model


def fit_on_rows(model: Any, X: Any, y: Any, events: Events) -> tuple[PosteriorRegressor, Array]:
    """Fit on the user's rows that the events came from, and return their `final_input`."""
    X = take_rows(X, events.rows)
    return final_input(_fit_with_weights(model, X, take_rows(y, events.rows), events.weights), X)


def _fit_with_weights(model: Any, X: Any, y: Any, weights: Array) -> Any:
    """Fit, and get the weights to the estimator inside any pipelines."""
    if np.ptp(weights) == 0:
        return model.fit(X, y)
    name, inner = "", model
    while not isinstance(inner, PosteriorRegressor) and not get_config()["enable_metadata_routing"]:
        if isinstance(inner, Pipeline):
            name, inner = f"{name}{inner.steps[-1][0]}__", inner[-1]
        else:
            inner = inner.estimator
    return model.fit(X, y, **{f"{name}sample_weight": weights})


def final_input(model: Any, X: Any) -> tuple[PosteriorRegressor, Array]:
    """Return the estimator inside a fitted model, and checked observables as it takes them."""
    inner, X = unwrap(model, X)
    return inner, check_queries(inner, X)
