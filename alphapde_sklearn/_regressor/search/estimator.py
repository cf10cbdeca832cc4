"""The regressor that chooses its own options."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..._shared.inputs.events import check_events, replace_fit, resolve_target
from ..._shared.inputs.pairing import check_order
from ..._shared.inputs.parameters import SEARCHED_SCALES, read_scales
from ..._shared.inputs.sentinels import check_codes, has_codes, without_rare_codes
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.runtime.progress import track
from ..._shared.runtime.seeds import draw_seed
from ..._shared.typing import Array, Seed
from ..._shared.warnings import ExtrapolationWarning, muted
from ..base import PosteriorRegressor
from ..estimator import AlphaPDERegressor
from ..fitting.checks import check_ties
from ..fitting.coverage import cap_heavy_weights
from ..fitting.sizes import check_search_size
from ..options import resolve_options, resolve_scales
from .plan import survey_scales
from .results import cv_results
from .splits import make_splits

_FOLDS = 5  # for cv=None, as in scikit-learn


class AlphaPDERegressorCV(PosteriorRegressor):
    """An `AlphaPDERegressor` that chooses its options by held-out log posterior.

    In stages, it compares the prior alone, kernels on the plain and on the rank-scaled observables,
    and kernels on the residuals of ``summary="stack"``, with up to three columns beside it. It then
    tunes the best kernels, and settles h with ``GridSearchCV``. Where scores tie it takes fitted
    kernels, which answer fastest.

    If a single parameter was simulated flat between its ``bounds``, the search also tries the
    likelihood of one Gaussian under that flat prior. If it wins, it is in ``best_params_``.

    Parameters
    ----------
    prior : scipy distribution or list of them, default=None
        Applied in the final fit only, because held-out events follow the training distribution.
        If a parameter has only a few simulated values, whole values are held out instead.
        With over three parameters, that fit chooses the number of fitted kernels anew.
    bounds : (low, high) or list of such pairs, default=None
        The range of each parameter. Ends may be infinite. Without any, and without a prior, sharp
        edges of the simulation serve, and ``best_params_`` has ``bounds="auto"``.
    parameter_scale : {"auto", "linear", "log", "periodic"}, list or dict of them, default="auto"
        As for `AlphaPDERegressor`. "auto" is linear or logarithmic, whichever gives the higher
        held-out log posterior in the units of ``y``. A dict leaves the others to "auto".
    cv : int, splitter or iterable of splits, default=5
        An integer means shuffled folds that keep ``groups``, or else repeated events, together;
        only as many are used as hold out 4,000 events. Other splits are all used, as they are,
        and may be row numbers or boolean masks.
    estimate : {"mean", "median", "mode"} or float, default="mean"
        What `predict` returns. A number between 0 and 1 gives that quantile.
    algorithm, rtol, n_jobs, verbose
        As for `AlphaPDERegressor`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the folds, the summary and fitted kernels.

    Attributes
    ----------
    best_estimator_ : AlphaPDERegressor
        Fitted on all events, with ``best_params_``.
    best_params_ : dict
    best_score_ : float
        Its mean held-out log posterior. Discrete parameters are scored between their values.
        For fitted kernels it is extrapolated from four of the pool's mixtures. It is the best of
        many scores, and a summary and sharp edges are learnt once from all events, so it can be a
        little too high.
    best_index_ : int
        Its row in ``cv_results_``.
    cv_results_ : dict of arrays
        Every candidate of every stage, in order: ``stage``, ``params``, ``param_<name>``,
        ``split<i>_test_score``, ``mean_test_score``, ``std_test_score``, ``rank_test_score``.
        The stages are "prior", "kernel", "scaling", "summary", "columns", "kernels" (their number),
        "shape" and "neighbours" (of local kernels), "likelihood" and "bandwidth".
        A candidate that was dropped as beaten has NaN for the splits that it did not run; its
        mean is the leader's, less their gap on the others. The last stage's winner ranks first.
    bandwidth_, training_array_, covariance_, n_features_in_, feature_names_in_
        Those of ``best_estimator_``.

    See Also
    --------
    AlphaPDERegressor : The same model with options that you set, and the paper's by default.
    log_posterior_scorer : The score that is maximised, for a ``GridSearchCV`` of your own.
    ConfidenceBelt : Regions for one event that cover at every value of the parameters.
    EnsembleAnalysis : One value of the parameters for many events together.

    References
    ----------
    B. Knuteson, H. E. Miettinen and L. Holmström, "alphaPDE: A new multivariate technique for
    parameter estimation", Computer Physics Communications 145, 351 (2002).

    O. Maron and A. W. Moore, "Hoeffding races: Accelerating model selection search for
    classification and function approximation", NIPS 6 (1994).

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressorCV, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressorCV(bounds=(150, 200), random_state=0).fit(X[:500], mass[:500])
    >>> model.predict_posterior(X[500:502]).interval(0.9).round()
    array([[152., 198.],
           [152., 197.]])
    """

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    # An older search tried no other scale, and so neither does its clone.
    _added: ClassVar = {"_units": (), "parameter_scale": "linear"}
    best_estimator_: AlphaPDERegressor

    def __init__(
        self,
        *,
        prior: Any = None,
        bounds: Any = None,
        parameter_scale: Any = "auto",
        cv: Any = 5,
        estimate: str | float = "mean",
        algorithm: str = "auto",
        rtol: float = 1e-5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.prior = prior
        self.bounds = bounds
        self.parameter_scale = parameter_scale
        self.cv = cv
        self.estimate = estimate
        self.algorithm = algorithm
        self.rtol = rtol
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @property
    def bandwidth_(self) -> float:
        """The h of ``best_estimator_``."""
        return self.best_estimator_.bandwidth_

    @property
    def training_array_(self) -> Array:
        """The standardized training array of ``best_estimator_``."""
        return self.best_estimator_.training_array_

    @property
    def covariance_(self) -> Array:
        """The training covariance of ``best_estimator_``."""
        return self.best_estimator_.covariance_

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        alpha: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> "AlphaPDERegressorCV":
        """Search, then fit the best model on all events; see `AlphaPDERegressor.fit`.

        ``groups`` labels the events that must stay on one side of a split. Under metadata
        routing, ``params`` are whatever else the splitter has requested.
        """
        metadata = self._for_splitter(params if groups is None else {**params, "groups": groups})

        # Check the events and the options, before any time is spent.
        y = resolve_target(y, alpha)
        events = check_events(self, X, y, sample_weight)
        scales, events = resolve_scales(self, events, SEARCHED_SCALES)
        given = read_scales(self.parameter_scale, events.names, SEARCHED_SCALES)
        seed = draw_seed(self.random_state)
        estimator = self._plain_estimator(given, seed)
        with muted(ExtrapolationWarning):  # the final fit says it
            options = resolve_options(estimator, events)._replace(seed=draw_seed(seed))
        check_search_size(events)
        check_codes(events, tamed=True)  # those in y; the search tames those in X
        check_order(events.row_labels, metadata)
        check_ties(events, options._replace(scales=scales))

        has_prior = options.prior is not None
        options = options._replace(
            edges=options.edges or (self.bounds is None and not has_prior),
            rank=has_codes(events),  # plain kernels would refuse them
        )
        cv = _FOLDS if self.cv is None else self.cv
        rng = np.random.default_rng(seed)
        with single_threaded_blas():
            counted, _ = cap_heavy_weights(without_rare_codes(events))
            splits = make_splits(cv, counted, X, y, metadata, rng, has_prior)
            searches = survey_scales(counted, given, splits, options, rng)
            winner = searches[-1]
            # The last step fits `estimator` on all the events, with the best options.
            steps = winner.steps(estimator, events)
            for step in track(steps, len(steps), "search" if self.verbose else None):
                step()

        results = cv_results(searches)
        best_index = int(results["rank_test_score"].argmin())
        fitted = {
            "best_estimator_": estimator.set_params(verbose=self.verbose),
            "best_params_": winner.best_params,
            "best_score_": float(results["mean_test_score"][best_index]),
            "best_index_": best_index,
            "cv_results_": results,
        }
        replace_fit(self, {**events.attributes, **fitted})
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return what the search asks for itself, and what its splitter does."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if not hasattr(self.cv, "get_metadata_routing"):
            return router
        mapping = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=self.cv, method_mapping=mapping)

    def _plain_estimator(self, scales: list[str], seed: int) -> AlphaPDERegressor:
        """Return a regressor with the options that are not searched, and "auto" scales linear."""
        shared = self.get_params(deep=False)
        del shared["cv"]
        plain = [scale.replace("auto", "linear") for scale in scales]
        return AlphaPDERegressor(**shared).set_params(parameter_scale=plain, random_state=seed)

    def _for_splitter(self, params: dict[str, Any]) -> dict[str, Any]:
        if get_config()["enable_metadata_routing"] and hasattr(self.cv, "get_metadata_routing"):
            # The groups also serve the search itself, whether or not the splitter asks for them.
            groups = {name: value for name, value in params.items() if name == "groups"}
            return {**groups, **process_routing(self, "fit", **params)["splitter"]["split"]}
        if unknown := sorted(set(params) - {"groups"}):
            raise TypeError(
                f"fit got the unexpected argument(s) {unknown}. Only a splitter that requests "
                "them by metadata routing can take them."
            )
        return params
