"""The methods that the estimator and its self-tuning variant share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from ._checks import check_choice, check_count, check_grid
from ._model import Model
from ._options import check_grid_overlap, resolve_runner
from ._posterior.posterior import Posterior
from ._storage import Stored
from ._typing import Array, Index
from ._validation import check_queries


class LeadingEvents(NamedTuple):
    """The training events behind each query's posterior, heaviest first.

    Attributes
    ----------
    indices : ndarray of shape (n, n_events)
        Rows of the arrays that were passed to ``fit``.
    weights : ndarray of shape (n, n_events)
        Their shares of the mixture. Over all training events, a row would sum to one.
    effective_size : ndarray of shape (n,)
        Kish's effective number of events, ``1 / sum(weights ** 2)`` over all of them.
    """

    indices: Index
    weights: Array
    effective_size: Array


class PosteriorRegressor(Stored, RegressorMixin, BaseEstimator):
    """A regressor whose `fit` leaves a `Model` in `_model`."""

    # `alpha` is another name for y, not metadata to route.
    __metadata_request__fit = {"alpha": UNUSED}  # noqa: RUF012

    _model: Model
    estimate: str
    n_jobs: int | None
    verbose: int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the posterior's mode, mean or median, as ``estimate`` says.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Observed events.
        return_std : bool, default=False
            Whether to return the posterior's standard deviation too.

        Returns
        -------
        estimate : ndarray, like y
        std : ndarray, like y
            Only with ``return_std``.
        """
        posterior = self.predict_posterior(X)
        check_choice(self.estimate, "estimate", ("mode", "mean", "median"))
        estimate = getattr(posterior, self.estimate)()
        return (estimate, posterior.std()) if return_std else estimate

    def predict_posterior(self, X: ArrayLike) -> Posterior:
        """Return p(alpha | x) for each row of ``X``, as a `Posterior` of length n."""
        check_is_fitted(self)
        model = self._model
        queries = model.queries(check_queries(self, X))
        runner = resolve_runner(self.n_jobs, self.verbose)
        return Posterior(model.source, queries, model.flat, model.names, runner)

    def log_likelihood(self, X: ArrayLike, grid: ArrayLike) -> Array:
        """Return log p(x | alpha) for every event at every grid point.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        grid : array-like of shape (G,) or (G, k)

        Returns
        -------
        ndarray of shape (n, G)
            With a scaling or a summary, this is a density of the transformed x.
        """
        posterior = self.predict_posterior(X)
        points = check_grid(grid, len(self._model.names), len(posterior))
        check_grid_overlap(points, self._model.simulated, self._model.names)
        return posterior._on_grid("log_likelihood_grid", points)

    def log_joint(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Return log p(x, alpha) of row i at ``y[i]``, shape (n,)."""
        return self.predict_posterior(X)._at_rows("log_joint", y)

    def score_samples(self, X: ArrayLike) -> Array:
        """Return log p(x), shape (n,)."""
        return self.predict_posterior(X)._ask("log_evidence", (), effort=1.0)

    def leading_events(self, X: ArrayLike, n_events: int = 10) -> LeadingEvents:
        """Return which training events made each answer.

        The weights are the w_i(x) of the mixture, before any ``prior`` reweights it.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        n_events : int, default=10
            How many to name for each row; at most all of them.

        Returns
        -------
        LeadingEvents
        """
        posterior = self.predict_posterior(X)
        count = min(check_count(n_events, "n_events", 1), len(self._model.rows))
        table = posterior._ask("leading_events", (3, count), count=count)
        indices = self._model.rows[table[:, 0].astype(np.intp)]
        return LeadingEvents(indices, table[:, 1], table[:, 2, 0])
