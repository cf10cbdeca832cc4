"""Reach the posterior through pipelines and searches, and score it."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from .._densities.posterior.posterior import Posterior, log_score_of
from .._shared.inputs.containers import Labelled
from .._shared.inputs.events import check_weights
from .._shared.inputs.pairing import check_order, index_of
from .._shared.inputs.tables import as_table, for_pipeline, is_frame, names_in
from .._shared.runtime.storage import Stored
from .._shared.typing import Array


def unwrap(model: Any, X: Any) -> tuple[Any, Any]:
    """Return the estimator inside pipelines and searches, and X as it would receive it."""
    while isinstance(model, FrozenEstimator) or not hasattr(model, "predict_posterior"):
        if isinstance(model, TransformedTargetRegressor):
            raise TypeError(
                "A TransformedTargetRegressor changes the density of y by a Jacobian that it does "
                "not expose. Pass parameter_scale='log', or transform y yourself and fit on that."
            )
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif isinstance(model, Pipeline):
            X = _before_last_step(model, X)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "refit"):
            check_is_fitted(model)
            raise ValueError("The search kept no model. Fit it with refit=True.")
        else:
            raise TypeError(
                f"{type(model).__name__} has no posterior. Pass an AlphaPDERegressor, or a "
                "Pipeline or search that ends in one."
            )
    return model, X


def _before_last_step(pipeline: Pipeline, X: Any) -> Any:
    """Return X after all the transformers of a fitted pipeline."""
    for _, step in pipeline.steps[:-1]:
        if step is None or step == "passthrough":
            continue
        if names := names_in(step):  # a DictVectorizer has none, and reads a dict
            X = as_table(X, names)
        # A transformer cannot read a `Labelled`, and would read the values behind a mask.
        if isinstance(X, Labelled) or np.ma.is_masked(X):
            X = for_pipeline(X)
        X = _transformed(step, X)
    return X


def _transformed(step: Any, X: Any) -> Any:
    """Return a step's output, from the columns that it was fitted on, in their order."""
    output = step.transform(X)  # most steps refuse other columns here
    fitted = list(names_in(step))
    if not fitted or not is_frame(X) or list(X.columns) == fitted:
        return output
    if set(fitted) <= set(X.columns):
        return step.transform(X[fitted])
    if isinstance(step, FunctionTransformer):
        raise ValueError(
            f"X has the columns {list(X.columns)}, but the pipeline was fitted on {fitted}, and "
            "its FunctionTransformer does not check them. Give them those names."
        )
    return output


def predict_posterior(model: Any, X: ArrayLike) -> Posterior:
    """Return the posterior of a fitted model, through any nesting of pipelines and searches.

    This is a function because ``Pipeline`` and ``GridSearchCV`` forward only the methods that
    scikit-learn knows.

    Parameters
    ----------
    model : estimator
        An `AlphaPDERegressor` or `AlphaPDERegressorCV`, or a wrapper that ends in one.
    X : array-like of shape (n, n_features)

    Returns
    -------
    Posterior

    See Also
    --------
    AlphaPDERegressor.predict_posterior : The method that this calls in the end.
    log_posterior_scorer : Scores that posterior, for ``scoring=``.

    Examples
    --------
    >>> from sklearn.decomposition import PCA
    >>> from sklearn.pipeline import make_pipeline
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets, predict_posterior
    >>> X, mass = datasets.load_top_grid(return_X_y=True)
    >>> model = make_pipeline(PCA(2), AlphaPDERegressor()).fit(X, mass)
    >>> len(predict_posterior(model, X[:3]))
    3
    """
    estimator, X = unwrap(model, X)
    return estimator.predict_posterior(X)


class PosteriorScorer(Stored):
    """A scorer that averages a per-event score of the posterior; higher is better.

    `per_event(posterior, y)` gives the scores, (n,) or (n, k), and `sign` is -1 if they are losses.
    `module` and `name` say where users import the scorer from, which is all that pickle stores.
    """

    # The scorers that the package offers, by name. All others are copies of these.
    _public: ClassVar[dict[str, "PosteriorScorer"]] = {}

    def __init__(
        self, module: str, name: str, per_event: Callable[[Posterior, Any], Array], sign: int = 1
    ) -> None:
        self.__module__, self._name, self._per_event, self._sign = module, name, per_event, sign
        self._request: bool | str | None = True
        self._public[name] = self

    def __reduce__(self) -> str | tuple[Any, ...]:
        """Store a public scorer by its name, and any other as a copy of that with its request."""
        public = self._public[self._name]
        if self is public:
            return self._name
        return copy.copy, (public,), self.__getstate__()

    def __copy__(self) -> "PosteriorScorer":
        twin = object.__new__(PosteriorScorer)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the function, which is found again by the name. skops stores this state."""
        return {key: value for key, value in super().__getstate__().items() if key != "_per_event"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._per_event = self._public[self._name]._per_event

    @property
    def __name__(self) -> str:
        """What scikit-learn's displays label their axis with."""
        return self._name

    def __repr__(self) -> str:
        return self._name

    def __call__(
        self, estimator: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        scores = self._per_event(predict_posterior(estimator, X), y)
        weights = check_weights(sample_weight, len(scores), "sample_weight")
        check_order(index_of(X), {"y": y, "sample_weight": sample_weight})
        used = weights > 0  # an event of no weight may have an infinite score
        return self._sign * float(np.mean(weights[used] @ scores[used]))

    def set_score_request(self, *, sample_weight: bool | str | None) -> "PosteriorScorer":
        """Return a scorer that asks for ``sample_weight``, or not, under metadata routing."""
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError("Call sklearn.set_config(enable_metadata_routing=True) first.")
        scorer = copy.copy(self)
        scorer._request = sample_weight
        return scorer

    def get_metadata_routing(self) -> MetadataRequest:
        """Return what this scorer asks for: by default, ``sample_weight``."""
        request = MetadataRequest(owner=self._name)
        request.score.add_request(param="sample_weight", alias=self._request)
        return request

    def _accept_sample_weight(self) -> bool:
        # Without routing, a search asks this of each scorer before it passes weights on.
        return True


log_posterior_scorer = PosteriorScorer("alphapde_sklearn", "log_posterior_scorer", log_score_of)
