"""The regressor that chooses its own options."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from .._base import PosteriorRegressor
from .._checks import draw_seed
from .._features import Features
from .._kernels.ties import distinct_rows
from .._model import Model
from .._options import check_options, resolve_bounds, resolve_prior, resolve_runner
from .._parallel import Runner, single_threaded_blas
from .._posterior.boundary import Boundary
from .._progress import track
from .._recipe import choose_boundary
from .._regressor import AlphaPDERegressor
from .._typing import Array, Seed
from .._validation import Events, check_events, replace_fit, resolve_target
from . import stages
from .splits import Split, held_out_parameters, make_splits
from .trials import Candidate, Trials, View

# Distinct events below which a scaling, or a summary, cannot be told from noise.
_FEWEST_TO_SCALE, _FEWEST_TO_SUMMARISE = 50, 200
# The early stages train on at most this many events; the last one, on all.
_EARLY_EVENTS = 20_000
# A view this far behind the best, in mean log posterior over root k, is not tuned further.
_CONTENDER = 0.02


class AlphaPDERegressorCV(PosteriorRegressor):
    """An `AlphaPDERegressor` that chooses its options by held-out log posterior.

    In stages, it compares global with local kernels, plain with rank-scaled observables, and a
    network summary with none; tunes the local shapes; and settles h with ``GridSearchCV``.

    Parameters
    ----------
    prior : frozen scipy distribution or list of them, default=None
        Applied in the final fit only, because held-out events follow the training distribution.
    bounds : (low, high) or list of such pairs, default=None
        The range of each parameter. Ends may be infinite.
    cv : int, splitter or iterable of splits, default=5
        An integer means shuffled folds that keep repeated events together, of which only as
        many are used as hold out 4,000 events. Other splits are all used, as they are.
    estimate, algorithm, rtol, n_jobs, verbose
        As for `AlphaPDERegressor`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the folds and the summary.

    Attributes
    ----------
    best_estimator_ : AlphaPDERegressor
        Fitted on all events, with ``best_params_``.
    best_params_ : dict
    best_score_ : float
        Its mean held-out log posterior. Discrete parameters are scored between their values.
    best_index_ : int
        Its row in ``cv_results_``.
    cv_results_ : dict of arrays
        Every candidate of every stage, in order: ``stage``, ``params``, ``param_<name>``,
        ``split<i>_test_score``, ``mean_test_score``, ``std_test_score``, ``rank_test_score``.
    bandwidth_, training_array_, covariance_, n_features_in_, feature_names_in_
        Those of ``best_estimator_``.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressorCV, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressorCV(bounds=(150, 200), random_state=0).fit(X[:500], mass[:500])
    >>> model.predict_posterior(X[500:503]).interval(0.9).shape
    (3, 2)
    """

    best_estimator_: AlphaPDERegressor

    def __init__(
        self,
        *,
        prior: Any = None,
        bounds: Any = None,
        cv: Any = 5,
        estimate: str = "mode",
        algorithm: str = "auto",
        rtol: float = 1e-5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.prior = prior
        self.bounds = bounds
        self.cv = cv
        self.estimate = estimate
        self.algorithm = algorithm
        self.rtol = rtol
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @property
    def _model(self) -> Model:  # type: ignore[override]
        return self.best_estimator_._model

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
    ) -> "AlphaPDERegressorCV":
        """Search, then fit the best model on all events; see `AlphaPDERegressor.fit`."""
        shared = self.get_params(deep=False)
        del shared["cv"]
        seed = shared["random_state"] = draw_seed(self.random_state)
        estimator = AlphaPDERegressor(**shared)
        check_options(estimator)
        runner = resolve_runner(self.n_jobs, self.verbose)
        y = resolve_target(y, alpha)
        events = check_events(self, X, y, sample_weight)
        low, high = resolve_bounds(self.bounds, events)
        resolve_prior(self.prior, events, low, high, quiet=True)
        rng = np.random.default_rng(seed)
        splits = make_splits(self.cv, events, X, y, rng)
        targets = held_out_parameters(events, low, high, rng)
        search = _Search(
            events, targets, splits, choose_boundary(low, high, events.y), estimator, rng
        )

        steps = search.steps()
        with single_threaded_blas():
            for step in track(steps, len(steps), "search" if runner.verbose else None):
                step()
        results = _results(search.log, search.best)
        best_index = int(results["rank_test_score"].argmin())
        fitted = {
            "best_estimator_": estimator.set_params(verbose=self.verbose),
            "best_params_": search.best.params(),
            "best_score_": float(results["mean_test_score"][best_index]),
            "best_index_": best_index,
            "cv_results_": results,
        }
        replace_fit(self, {**events.attributes, **fitted})
        return self


class _Search:
    """The stages of one search, the last of which fits the estimator."""

    best: Candidate

    def __init__(
        self,
        events: Events,
        targets: Array,
        splits: list[Split],
        boundary: Boundary,
        estimator: AlphaPDERegressor,
        rng: np.random.Generator,
    ) -> None:
        self._events, self._estimator = events, estimator.set_params(verbose=0)
        self._runner = Runner(estimator.n_jobs)
        self._features: dict[View, tuple[Features, Array]] = {}
        self._starts: dict[View, Candidate] = {}  # the first local kernels of each view
        self._n_distinct = len(distinct_rows(events.X, events.y)[0])
        self._final = self._early = Trials(events, targets, splits, boundary, self._runner)
        self._growth = max(len(splits[0][0]) / _EARLY_EVENTS, 1.0)
        if self._growth > 1:
            fewer = [(np.sort(rng.permutation(a)[:_EARLY_EVENTS]), b) for a, b in splits]
            self._early = Trials(events, targets, fewer, boundary, self._runner)

    @property
    def log(self) -> list[tuple[str, Candidate, Array]]:
        return self._early.log + (self._final.log if self._final is not self._early else [])

    def steps(self) -> list[Callable[[], None]]:
        steps = [lambda: self._survey(View(None, None), "kernel")]
        if self._n_distinct >= _FEWEST_TO_SCALE:
            steps.append(lambda: self._survey(View("rank", None), "scaling"))
        if self._n_distinct >= _FEWEST_TO_SUMMARISE:
            steps.append(
                lambda: self._survey(View(self._early.best().view.scaling, "mlp"), "summary")
            )
        return [
            *steps,
            lambda: self._tune(None),
            lambda: self._tune("mlp"),
            self._settle,
            self._refit,
        ]

    def _survey(self, view: View, stage: str) -> None:
        estimator = self._estimator.set_params(**view._asdict())
        self._features[view] = estimator._fit_features(self._events, self._runner)
        self._early.add_view(view, self._features[view][1])
        if start := stages.survey(self._early, view, stage):
            self._starts[view] = start

    def _tune(self, summary: str | None) -> None:
        """Tune the best local kernels with this summary, if they stand a chance."""
        trials = self._early
        starts = [start for view, start in self._starts.items() if view.summary == summary]
        if not starts:
            return
        start = trials.best(starts)
        rival = max(trials.scores[candidate] for candidate in self._starts.values())
        if trials.scores[start] > rival - _CONTENDER * np.sqrt(self._events.y.shape[1]):
            stages.tune_shape(trials, start)

    def _settle(self) -> None:
        best, growth = self._early.best(), self._growth
        sample = self._early.folds[best.view][0].sample
        if growth > 1:
            self._final.add_view(best.view, self._features[best.view][1])
            if not best.n_neighbors:
                best = best._replace(
                    bandwidth=best.bandwidth * growth ** (-1 / (sample.points.shape[1] + 4))
                )
            else:
                best = best._replace(n_neighbors=round(best.n_neighbors * np.sqrt(growth)))
        if best.n_neighbors >= len(sample.points):  # "all events" must stay all of them
            best = best._replace(n_neighbors=max(best.n_neighbors, len(self._events)))
        bandwidths = stages.final_bandwidths(best)
        if self._estimator.prior is not None and not best.n_neighbors:
            bandwidths = sorted({max(h, sample.smooth_bandwidth()) for h in bandwidths})
        self.best = self._final.settle_bandwidth(best, bandwidths)

    def _refit(self) -> None:
        self._estimator.set_params(**self.best.params())
        self._estimator._fit_events(self._events, self._features[self.best.view])


def _results(log: list[tuple[str, Candidate, Array]], best: Candidate) -> dict[str, Any]:
    """Return the log in the layout of scikit-learn's `cv_results_`."""
    params = [candidate.params() for _, candidate, _ in log]
    scores = np.array([row for _, _, row in log])
    results: dict[str, Any] = {"stage": np.array([stage for stage, _, _ in log]), "params": params}
    for name in dict.fromkeys(name for row in params for name in row):
        values = np.array([row.get(name) for row in params], dtype=object)
        results[f"param_{name}"] = np.ma.masked_array(values, [name not in row for row in params])
    results.update({f"split{i}_test_score": column for i, column in enumerate(scores.T)})
    results.update(mean_test_score=scores.mean(1), std_test_score=scores.std(1))
    # The winner of the last stage ranks first, even if an earlier stage saw a luckier score.
    order = -scores.mean(1)
    order[max(i for i, (_, candidate, _) in enumerate(log) if candidate == best)] = -np.inf
    results["rank_test_score"] = rankdata(order, method="min").astype(int)
    return results
