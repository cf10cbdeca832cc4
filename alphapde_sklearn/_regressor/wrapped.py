"""Fit the estimator of an analysis, which may be a pipeline or a search."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._shared.inputs.containers import columns_of, take_rows, unpack
from .._shared.inputs.events import Events
from .._shared.inputs.tables import check_observables, for_pipeline
from .._shared.runtime.seeds import seeded_clone
from .._shared.typing import Array
from .._shared.warnings import OutlierWarning, muted, warn
from .base import PosteriorRegressor
from .estimator import AlphaPDERegressor
from .scoring import unwrap
from .search.splits import restrict_splits


def prepared_clone(estimator: Any, seed: int, n_jobs: int | None, verbose: int) -> Any:
    """Return a clone that takes from the analysis whatever it leaves unset."""
    innermost(estimator)  # refuses a wrong estimator before clone does, and names the remedy
    model = seeded_clone(estimator, seed)
    inner, _ = innermost(model)
    inner.set_params(n_jobs=inner.n_jobs or n_jobs, verbose=inner.verbose or verbose)
    return model


def innermost(estimator: Any) -> tuple[PosteriorRegressor, str]:
    """Return the regressor inside an unfitted model, and the prefix of its fit parameters."""
    inner, prefix = estimator, ""
    while not isinstance(inner, PosteriorRegressor):
        if isinstance(inner, FrozenEstimator):
            raise TypeError(
                "estimator is frozen, but it must be fitted again, on events that are not held "
                "out. Pass it without FrozenEstimator."
            )
        if isinstance(inner, Pipeline):
            inner, prefix = inner[-1], f"{prefix}{inner.steps[-1][0]}__"
        else:
            inner = getattr(inner, "estimator", None)
        if not isinstance(inner, BaseEstimator):
            raise TypeError(
                f"estimator is {estimator!r}. Pass an AlphaPDERegressor or AlphaPDERegressorCV, or "
                "a Pipeline or search that ends in one."
            )
    return inner, prefix


def warn_about_kernels(estimator: AlphaPDERegressor) -> None:
    """Warn about options that calibration does not read. A grid may well cross them."""
    if (estimator.bandwidth, estimator.covariance) != ("auto", "global"):
        warn(
            "A calibrated analysis fits densities of its own, and does not use the estimator's "
            "bandwidth or covariance. Keep their defaults, or pass calibrate=False."
        )


def is_piped(model: Any) -> bool:
    """Return whether X reaches the regressor through a pipeline or search, which then checks it."""
    return not isinstance(model, PosteriorRegressor)


def fit_on_rows(
    model: Any, X: Any, y: Any, events: Events, training: Events
) -> tuple[AlphaPDERegressor, Events]:
    """Fit a model, which may be a pipeline or a search, on some of the events.

    X and y are the user's own, since a pipeline may need their names or their text. `events` are
    their checked form, and `training` is the subset to fit on. The results are the fitted
    regressor inside the model, and all `events` with X as it reaches that regressor.
    """
    options = {}
    restrict_splits(model, training.rows, len(unpack(y, "y").values))
    if is_piped(model):
        X = for_pipeline(X, events.attributes)
        if columns_of(y) is not None:  # a search can split a frame or a list, but not any table
            table = unpack(y, "y")
            rows = (replace(table, values=row) for row in table.values)
            y = list(rows) if events.units else for_pipeline(y)  # a frame would lose the units
    if np.ptp(training.weights) > 0:
        prefix = "" if get_config()["enable_metadata_routing"] else innermost(model)[1]
        options[f"{prefix}sample_weight"] = training.weights
    with muted(OutlierWarning):  # it would see only these rows, and number them anew
        model.fit(take_rows(X, training.rows), take_rows(y, training.rows), **options)
    inner, inputs = final_input(model, take_rows(X, events.rows), events.attributes)
    columns = {"feature_names_in_": getattr(inner, "feature_names_in_", None)}
    regressor: Any = getattr(inner, "best_estimator_", inner)
    return regressor, replace(events, X=inputs, attributes=columns)


def final_input(model: Any, X: Any, columns: Mapping[str, Any]) -> tuple[PosteriorRegressor, Array]:
    """Return the estimator inside a fitted model, and checked observables as it takes them.

    `columns` are the attributes in which the analysis has recorded those of X.
    """
    inner, X = unwrap(model, for_pipeline(X, columns, model) if is_piped(model) else X)
    return inner, check_observables(inner, X)
