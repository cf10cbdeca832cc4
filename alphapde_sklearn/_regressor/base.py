"""The methods that the estimator and its self-tuning variant share."""

from collections.abc import Callable
from operator import length_hint
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .._densities.posterior.batch import Batch
from .._densities.posterior.posterior import Posterior, batch_of
from .._shared.inputs.arguments import as_numbers, check_count
from .._shared.inputs.limits import check_size
from .._shared.inputs.pairing import check_order, index_of
from .._shared.inputs.parameters import (
    check_grid,
    check_grid_overlap,
    check_parameters,
    check_truths,
)
from .._shared.inputs.tables import check_observables
from .._shared.runtime.storage import Stored
from .._shared.typing import Array, Index
from .fitting.model import Model
from .options import resolve_estimate, resolve_runner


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

    See Also
    --------
    AlphaPDERegressor.leading_events : Returns this result.
    alphapde_sklearn.plotting.LeadingEventsDisplay : Draws it.
    """

    indices: Index
    weights: Array
    effective_size: Array


class _NoDensityError(ValueError, AttributeError):
    """Like scikit-learn's NotFittedError, it also makes `hasattr` false."""


class _OnlyWithDensityOfX:
    """Withholds a method from a fitted model whose kernels do not see the observables."""

    def __init__(self, method: Callable[..., Array]) -> None:
        self._method = method

    def __get__(self, estimator: Any, owner: type) -> Callable[..., Array]:
        model = getattr(getattr(estimator, "best_estimator_", estimator), "_model", None)
        if model is not None and not model.features.sees_observables:
            raise _NoDensityError(
                "This model's kernels see a summary of X, or none of its columns, so it has no "
                "density of x. Fit an AlphaPDERegressor with summary=None for that, or use "
                "diagnostics.goodness_of_fit to find unusual rows."
            )
        return self._method.__get__(estimator, owner)


class PosteriorRegressor(Stored, RegressorMixin, BaseEstimator):
    """A regressor whose `fit` leaves a `Model` in `_model`, or in that of `best_estimator_`."""

    # `alpha` is another name for y, not metadata to route.
    __metadata_request__fit = {"alpha": UNUSED}  # noqa: RUF012

    _added: ClassVar = {"_units": ()}
    _model: Model
    estimate: str | float
    n_jobs: int | None
    verbose: int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the posterior's mode, mean, median or a quantile, as ``estimate`` says.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Observed events. NaN marks an observable that is missing.
        return_std : bool, default=False
            Whether to return the posterior's standard deviation too.

        Returns
        -------
        estimate : ndarray, like y
        std : ndarray, like y
            Only with ``return_std``.

        See Also
        --------
        predict_posterior : The whole posterior, with its intervals and draws.
        """
        posterior = self.predict_posterior(X)
        kind = resolve_estimate(self.estimate)
        methods = {"mode": posterior.mode, "mean": posterior.mean, "median": posterior.median}
        estimate = methods[kind]() if isinstance(kind, str) else posterior.ppf(kind)
        return (estimate, posterior.std()) if return_std else estimate

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R^2 of `predict`, averaged over the parameters.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        y : array-like of shape (n,) or (n, k)
            The true parameters. The error of a periodic one is taken the shorter way round.
        sample_weight : array-like of shape (n,), default=None

        Returns
        -------
        float

        See Also
        --------
        alphapde_sklearn.log_posterior_scorer : Judges the whole posterior, and not one estimate.
        """
        estimates = self.predict(X)
        truths = check_truths(y, model_of(self), len(estimates))
        check_order(index_of(X), {"y": y, "sample_weight": sample_weight})
        if sample_weight is not None:
            sample_weight = as_numbers(sample_weight, "sample_weight", relative=True)
        scales = model_of(self).scales
        truths = scales.wrap(truths)
        estimates = scales.near(estimates.reshape(truths.shape), truths)
        return float(r2_score(truths, estimates, sample_weight=sample_weight))

    def predict_posterior(self, X: ArrayLike) -> Posterior:
        """Return the posterior p(alpha | x) of each row of ``X``.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            Observed events. NaN marks an observable that is missing.

        Returns
        -------
        Posterior
            Of length n. Its densities, intervals and draws are computed when they are asked for.

        See Also
        --------
        predict : One estimate for each row.
        alphapde_sklearn.predict_posterior : The same through a pipeline or a search.
        alphapde_sklearn.diagnostics.goodness_of_fit : Whether a row resembles the simulation.
        """
        model = model_of(self)
        queries = model.queries(check_observables(self, X))
        runner = resolve_runner(self.n_jobs, self.verbose)
        return Posterior(
            model.source, queries, model.flat, model.names, runner, model.units, model.scales
        )

    def log_likelihood(self, X: ArrayLike, grid: ArrayLike) -> Array:
        """Return log p(x | alpha) for every event at every grid point.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        grid : array-like of shape (G,) or (G, k)
            Values of the k parameters.

        Returns
        -------
        ndarray of shape (n, G)
            With a summary, this is a density of its outputs.

        See Also
        --------
        log_joint : The density of x and alpha together, at one alpha for each row.
        alphapde_sklearn.EnsembleAnalysis : Measures one alpha from many events.
        """
        model = model_of(self).for_likelihood
        points = model.scales.wrap(check_grid(grid, model, length_hint(X)))
        check_grid_overlap(points, model.simulated, model.names)
        table = self._likelihood_batch(X).ask_on_grid(model.source.log_likelihood_grid, points)
        table += self._log_jacobian(X)[:, None]
        return table

    def log_joint(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Return the log of the joint density p(x, alpha), for row i at ``y[i]``.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        y : array-like of shape (n,) or (n, k)
            The parameters of each row, or one value of them for all rows.

        Returns
        -------
        ndarray of shape (n,)

        See Also
        --------
        log_likelihood : The density of x given alpha.
        score_samples : The density of x alone.
        """
        batch = self._likelihood_batch(X)
        model = model_of(self).for_likelihood
        check_order(index_of(X), {"y": y})
        points = model.scales.wrap(check_parameters(y, model, len(batch.u)))
        joint = batch.ask(model.source.log_joint, (), effort=1, per_row=(points,))
        return joint + self._log_jacobian(X)

    @_OnlyWithDensityOfX
    def score_samples(self, X: ArrayLike) -> Array:
        """Return log p(x), the density of the observables with alpha integrated out.

        A model with a summary has no such density, and so does not have this method.

        Parameters
        ----------
        X : array-like of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)

        See Also
        --------
        alphapde_sklearn.diagnostics.goodness_of_fit : A p-value for how unusual each row is.
        """
        batch = self._likelihood_batch(X)
        model = model_of(self).for_likelihood
        return batch.ask(model.source.log_evidence, (), effort=1.0) + self._log_jacobian(X)

    def leading_events(self, X: ArrayLike, n_events: int = 10) -> LeadingEvents:
        """Return which training events made each answer.

        The weights are the w_i(x) of the mixture, before any ``prior`` reweights it. A fitted
        kernel's weight is divided among the events, by their shares of that kernel.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        n_events : int, default=10
            How many to name for each row; at most all of them.

        Returns
        -------
        LeadingEvents

        See Also
        --------
        alphapde_sklearn.plotting.LeadingEventsDisplay : Draws them among the training events.
        """
        batch = self._batch(X)
        model = model_of(self)
        count = min(check_count(n_events, "n_events", 1), len(model.rows))
        n = len(batch.u)
        check_size(2 * n * count, "The leading events", "Use fewer rows or events at a time")
        found = LeadingEvents(np.empty((n, count), np.intp), np.empty((n, count)), np.empty(n))
        for rows, part in batch.parts(3 * count):
            table = part.ask(model.source.leading_events, (3, count), shared=(count,))
            positions, weights, sizes = table.transpose(1, 0, 2)  # (rows, count) each
            found.indices[rows] = model.rows[positions.astype(np.intp)]
            found.weights[rows] = weights
            found.effective_size[rows] = sizes[:, 0]
        return found

    def _likelihood_batch(self, X: ArrayLike) -> Batch:
        """Return the rows of X as queries of `Model.for_likelihood`, which gives densities of x."""
        model = model_of(self).plain
        if model is None:
            return self._batch(X)
        queries = model.queries(check_observables(self, X))
        return Batch(model.source, queries, resolve_runner(self.n_jobs, self.verbose))

    def _log_jacobian(self, X: ArrayLike) -> Array:
        """Return what turns log densities of scaled observables into those of X, (n,) or (1,)."""
        model = model_of(self)
        if model.features.scaling is None:
            return np.zeros(1)
        return model.log_jacobian(check_observables(self, X))

    def _batch(self, X: ArrayLike) -> Batch:
        """Return the rows of X as queries, through a method that a subclass may have overridden."""
        return batch_of(self.predict_posterior(X))


def model_of(estimator: Any) -> Model:
    """Return the model of a fitted `PosteriorRegressor`."""
    check_is_fitted(estimator)
    return getattr(estimator, "best_estimator_", estimator)._model
