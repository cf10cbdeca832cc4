"""The stages of one search, in order.

A *view* is one way to turn X into observables: as it is, rank-scaled, or through a summary. A
*candidate* is a view with a kind of kernel and its options. The search first finds the best view,
with rough kernels, and then tunes the kernels in it:

======================== ========================================================================
`survey`                 Score the prior alone, and the views without a summary
`_try_summary`           Fit the summary, and score its view with more and more columns beside it
`_size_without_summary`  Choose the number of fitted kernels in the best view without a summary
`_drop_weak_summary`     Under a prior of many parameters, if it gains little
`_try_local_kernels`     On a large table, where they were left out so far
`_tune_local_kernels`    Choose their neighbours and their shift, if they may win
`_settle`                Take the best kernels, or a linear likelihood; choose h on a fine grid
`_refit`                 Fit the estimator with those options on all events
======================== ========================================================================

`Trials` does the scoring, and stages.py has the walks through each option's values.
"""

from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from ..._densities.kernels.gaps import complete_rows
from ..._shared.inputs.events import Events
from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.progress import track
from ..._shared.statistics import distinct_rows, effective_size, independent_columns
from ..._shared.typing import Array
from ..._shared.warnings import ExtrapolationWarning, muted
from ..estimator import AlphaPDERegressor, fit_events
from ..features.features import Features, fit_features, summarise, with_summary
from ..fitting.edges import with_kernel_bounds
from ..fitting.sizes import shapes_fit
from ..options import Options
from ..summaries.summary import LocationScale
from . import stages
from .columns import informative_columns
from .likelihoods import flat_range
from .scales import loosened, scales_to_try
from .splits import Splits, held_out_parameters
from .trials import PRIOR, Candidate, Entry, Trials, View

# Distinct events below which a scaling, or a summary, cannot be told from noise.
_FEWEST_TO_SCALE, _FEWEST_TO_SUMMARISE = 50, 30
# Below this, fitted kernels on the observables lose; below that, even if events are incomplete.
_FEWEST_TO_FIT, _FEWEST_INCOMPLETE = 1000, 200
# Kernels on the observables need this many training events for each. With fewer, their regression
# is so near to an exact fit that held-out events cannot say how the final one will do.
_EVENTS_PER_COLUMN = 3
_MOST_BESIDE = 3  # columns that the kernels see beside a summary
_SUMMARY = "stack"
# The early stages train on at most this many events; the last ones, on all.
_EARLY_EVENTS = 20_000
# A kernel on each event makes queries too slow beyond this many, or this share of incomplete ones.
_MOST_KERNELS, _MOST_INCOMPLETE = 200_000, 0.1
# The next three are in mean log posterior, for each root of the number of parameters.
_CONTENDER = 0.02  # a summary further behind is not fitted to more events
_BEHIND_FITTED = 0.04  # local kernels further behind fitted ones are not tuned
_TIE = (0.003, 0.015)  # the least and the most that counts as the noise of a gap
# Nats over all held-out events, which the best of many local kernels may gain by chance.
_LUCK = 10.0
_HOPELESS = 0.4  # a view this far behind is not worth more fitted kernels
# Under a prior of many parameters, a summary must gain this much for each parameter. Up to this,
# it may only be tracing the edges of the training distribution, which the prior replaces. That is
# how far the exact posterior is ahead of the best kernels, on eight flat parameters.
_EDGES = 0.05
# In mean log posterior. Later stages make up about this much for the plain scale, which is faster.
_RIVAL_MARGIN = 0.02


def survey_scales(
    events: Events, given: list[str], splits: Splits, options: Options, rng: np.random.Generator
) -> list["Search"]:
    """Begin a search on the plain scale, and on any rival. The one to go on with comes last."""
    rivals = scales_to_try(events, given, options.low)
    searches = [Search(events, kinds, splits, options, deepcopy(rng)) for kinds in rivals]
    label = "survey" if options.runner.verbose else None
    scores = [search.survey() for search in track(searches, len(searches), label)]
    plain_wins = scores[0] > scores[-1] - _RIVAL_MARGIN
    return searches[::-1] if plain_wins else searches


class Search:
    """The stages of the search on one scale of the parameters, which leave the `best` candidate."""

    best: Candidate

    def __init__(
        self,
        events: Events,
        kinds: list[str],
        splits: Splits,
        options: Options,
        rng: np.random.Generator,
    ) -> None:
        self._scale = kinds[0] if len(set(kinds)) == 1 else kinds
        scales = replace(options.scales, log=np.array(kinds) == "log")
        options = options._replace(scales=scales, runner=Runner(options.runner.n_jobs))
        events, options = with_kernel_bounds(events, options)
        self._options, self._groups = options, splits.groups
        self._events = events = loosened(events, options)
        self._features: dict[View, tuple[Features, Array]] = {}
        self._local_starts: dict[View, Candidate] = {}  # the first local kernels of each view
        self._fitted: dict[View, Candidate] = {}  # the best fitted kernels of each
        self._unit = np.sqrt(events.y.shape[1])  # a score's noise grows as the root of k

        # Which kinds of kernel take part.
        first = distinct_rows(events.X, events.y)[0]
        missing = np.isnan(events.X[first])
        self._complete = complete_rows(events.X[:, ~missing.all(0)])
        self._n_distinct, self._n_complete = len(first), int(self._complete[first].sum())
        incomplete = 1 - self._n_complete / len(first)  # the share of events with a gap
        self._large = len(first) >= _FEWEST_TO_FIT
        self._tries_fitted = self._large or (incomplete > 0 and len(first) >= _FEWEST_INCOMPLETE)
        # Global and local kernels stand on every event, which can make queries too slow.
        has_many_gaps = self._large and incomplete > _MOST_INCOMPLETE
        self._per_event = len(events) <= _MOST_KERNELS and not has_many_gaps
        if incomplete > 0:  # then even global kernels have a shape each
            self._per_event &= shapes_fit(len(events), events.X.shape[1] + events.y.shape[1])

        self._may_be_local = not splits.by_value  # local shapes trace each simulated value

        # On which events they are scored. The early trials train on fewer if there are very many,
        # and `_growth` is how many times as many the final ones then have.
        targets = events.y if splits.by_value else held_out_parameters(events, options, rng)
        self._final = self._early = Trials(events, targets, splits, options)
        self._growth = max(len(splits.pairs[0][0]) / _EARLY_EVENTS, 1.0)
        if self._growth > 1:
            fewer = [(np.sort(rng.permutation(a)[:_EARLY_EVENTS]), b) for a, b in splits.pairs]
            self._early = Trials(events, targets, splits._replace(pairs=fewer), options)

    @property
    def log(self) -> list[Entry]:
        return self._early.log + (self._final.log if self._final is not self._early else [])

    def params(self, candidate: Candidate) -> dict[str, Any]:
        """Return a candidate's arguments of `AlphaPDERegressor`."""
        params, options = {**candidate.params(), "parameter_scale": self._scale}, self._options
        if options.edges and np.isfinite([options.low, options.high]).any():
            params.update(bounds="auto")
        return params

    @property
    def best_params(self) -> dict[str, Any]:
        params = self.params(self.best)
        if self.best.n_kernels and self._options.weighs_draws and not self.best.view.summary:
            # The final fit then chooses the number of kernels by their likelihood.
            params.update(n_kernels="auto", bandwidth=1.0)
        return params

    def survey(self) -> float:
        """Run the stages that come before the `steps`, and return the best score so far."""
        self._survey(PRIOR, "prior")
        if self._has_few_columns():
            coded = self._options.rank  # X has codes, which only a scaling or a summary disarms
            if not coded:
                self._survey(View(None, None), "kernel")
            if coded or self._n_distinct >= _FEWEST_TO_SCALE:
                self._survey(View("rank", None), "scaling")
        return max(self._early.scores.values())

    def steps(self, estimator: AlphaPDERegressor, events: Events) -> list[Callable[[], None]]:
        """Return the other stages. The last fits the estimator to the user's own events."""
        return [
            self._try_summary,
            self._size_without_summary,
            self._drop_weak_summary,
            self._try_local_kernels,
            self._tune_local_kernels,
            self._settle,
            lambda: self._refit(estimator, events),
        ]

    def _has_few_columns(self) -> bool:
        """Return whether the training events are enough for kernels on all the observables."""
        train = self._events.subset(self._early.splits[0][0])
        n_columns = len(independent_columns(np.nan_to_num(train.X), train.weights))
        return effective_size(train.weights) >= _EVENTS_PER_COLUMN * n_columns

    def _try_summary(self) -> None:
        """Try the summary alone, and then with one column after another, while that gains."""
        splits, complete = self._early.splits, self._complete
        enough = all(complete[train].sum() > 1 and complete[test].any() for train, test in splits)
        if self._n_complete < _FEWEST_TO_SUMMARISE or not enough:
            return
        stand_in = None
        if not complete.all():  # fitted kernels on the observables answer the other rows
            self._size_without_summary()
            if (stand_in := self._best_fitted(None)) is None:
                return
        summary = summarise(self._events, self._options._replace(summary=_SUMMARY), self._groups)
        order = informative_columns(self._events, summary[1], self._options.scales).tolist()
        counts = range(1, min(len(order), _MOST_BESIDE) + 1)
        beside = [View("rank", _SUMMARY, tuple(sorted(order[:count]))) for count in counts]
        for view in [View(None, _SUMMARY), *beside]:
            self._survey(view, "columns" if view.columns else "summary", stand_in, summary)
            if view in self._fitted:
                self._size(self._fitted[view])
            if not (best := self._best_fitted(_SUMMARY)) or best.view != view:
                break

    def _survey(
        self,
        view: View,
        stage: str,
        stand_in: Candidate | None = None,
        summary: tuple[LocationScale, Array] | None = None,
    ) -> None:
        """Add a view, and find a fair score for each kind of kernel that may win in it.

        A `summary` comes with its outputs for the events. The `stand_in` answers for the held-out
        events that lack a value, and so have no summary.
        """
        columns = None if view.columns is None else np.array(view.columns, np.intp)
        options = self._options._replace(rank=bool(view.scaling), columns=columns)
        if summary is None:
            self._features[view] = fit_features(self._events, options)
        else:
            self._features[view] = with_summary(
                self._events, options._replace(summary=_SUMMARY), *summary
            )
        trials = self._early
        trials.add_view(view, self._features[view][1], stand_in)
        if (self._tries_fitted or summary) and (
            fitted := stages.survey_fitted(trials, view, stage)
        ):
            self._fitted[view] = fitted
        tries_local = self._may_be_local and not self._large and view.columns is None
        if tries_local and (start := stages.survey_local(trials, view, stage, bool(summary))):
            self._local_starts[view] = start
        # Global kernels lose to fitted ones on residuals and on large tables. But under a prior
        # they alone bridge discrete values along the regression.
        may_win = not summary and (not self._large or self._options.prior is not None)
        if (may_win and self._per_event) or view not in self._fitted:
            stages.survey_global(trials, view, stage)

    def _best_fitted(self, summary: str | None) -> Candidate | None:
        """Return the best fitted kernels among the views with this summary, or with none."""
        found = [c for view, c in self._fitted.items() if view.summary == summary]
        return self._early.best(found) if found else None

    def _is_hopeless(self, candidate: Candidate) -> bool:
        scores = self._early.scores
        return scores[candidate] < max(scores.values()) - _HOPELESS * self._unit

    def _size(self, start: Candidate) -> None:
        """Settle the number of fitted kernels in a view, unless they are far behind."""
        if not self._is_hopeless(start):
            self._fitted[start.view] = stages.tune_size(self._early, start)

    def _size_without_summary(self) -> None:
        """Do so for the best view without a summary."""
        if start := self._best_fitted(None):
            self._size(start)

    def _drop_weak_summary(self) -> None:
        """Withdraw a summary that may gain only by tracing edges; see `_EDGES`."""
        scores = self._early.scores
        plain = max(score for candidate, score in scores.items() if not candidate.view.summary)
        if self._options.weighs_draws and max(scores.values()) < plain + _EDGES * self._unit**2:
            self._early.withdraw([c for c in scores if c.view.summary])
            self._fitted = {view: c for view, c in self._fitted.items() if not view.summary}
            self._local_starts = {
                view: c for view, c in self._local_starts.items() if not view.summary
            }

    def _try_local_kernels(self) -> None:
        """On a large table local kernels are dear, so they get one try, in the best view."""
        view = self._early.best().view
        if not (self._large and self._per_event and self._may_be_local):
            return
        # On a summary's residuals, they gain at most a few hundredths over fitted ones.
        if view.summary or view == PRIOR:
            return
        if start := stages.survey_local(self._early, view, "shape", True):
            self._local_starts[view] = start

    def _tune_local_kernels(self) -> None:
        """Tune the local kernels of the best view, if they stand a chance."""
        if not self._local_starts:
            return
        trials = self._early
        start = trials.best(self._local_starts.values())
        fitted = max((trials.scores[c] for c in self._fitted.values()), default=-np.inf)
        if trials.exceeds(start, fitted - _BEHIND_FITTED * self._unit):
            if self._large:
                start = stages.survey_local(trials, start.view, "shape", False) or start
            stages.tune_shape(trials, start)

    def _finalist(self) -> Candidate:
        """Return the best global or local kernels, unless fitted ones do about as well."""
        per_event = [c for c in self._early.scores if not c.n_kernels]
        fitted = list(self._fitted.values())
        rival = self._early.best(per_event) if per_event else None
        if rival and fitted and self._ties(self._early, fitted, rival):
            rival = None
        if self._growth > 1:  # those that are left meet again, on all events
            fitted = self._grown_fitted()
            rival = self._grown(rival) if rival else None
            if rival and fitted:
                self._final.run("shape", [rival])
                rival = None if self._ties(self._final, fitted, rival) else rival
        return rival or self._final.for_all_events(self._final.best(fitted))

    def _or_linear_likelihood(self, finalist: Candidate) -> Candidate:
        """Return one Gaussian's likelihood under a flat prior, if that beats the finalist.

        A simulation has hardly an event far beyond a bound, so kernels cannot learn how the
        posterior narrows there. A likelihood that the bound cuts gets that right by itself.
        """
        plain, ends = View(None, None), flat_range(self._events, self._options)
        if ends is None or plain not in self._final.folds:
            return finalist
        linear = Candidate(plain, 1.0, n_kernels=1, flat_range=ends)
        self._final.run("likelihood", [linear])
        rivals = [score for rival, score in self._final.scores.items() if rival != linear]
        return linear if self._final.exceeds(linear, max(rivals)) else finalist

    def _settle(self) -> None:
        """Choose the finalist's h on a fine grid."""
        best = self._or_linear_likelihood(self._finalist())
        sample = self._early.folds[best.view][0].sample
        if best.n_neighbors >= sample.shape[0]:  # "all events" must stay all of them
            best = best._replace(n_neighbors=max(best.n_neighbors, len(self._events)))
        bandwidths = stages.final_bandwidths(best)
        if self._options.prior and not (best.n_neighbors or best.n_kernels):
            bandwidths = sorted({max(h, sample.smooth_bandwidth()) for h in bandwidths})
        self.best = self._final.settle_bandwidth(best, bandwidths)

    def _refit(self, estimator: AlphaPDERegressor, events: Events) -> None:
        estimator.set_params(**self.best_params, verbose=0)
        # A flat prior of the search's own choosing is the simulation's, so it reaches no further.
        with muted(ExtrapolationWarning) if self.best.flat_range else nullcontext():
            fit_events(estimator, events, self._features[self.best.view])

    def _ties(self, trials: Trials, fitted: list[Candidate], dear: Candidate) -> bool:
        """Return whether fitted kernels, which are cheaper to ask, do about as well as others."""
        cheap = trials.best(fitted)
        # A tie is a gap within its own noise, kept between two limits. Most gaps are settled by
        # the limits alone, and the noise would need both candidates to run all the splits.
        lowest, highest = np.multiply(_TIE, self._unit)
        highest = max(highest, _LUCK * self._unit / trials.held_out_size(cheap.view))
        if not trials.exceeds(cheap, trials.scores[dear] - highest):
            return False
        if not trials.exceeds(dear, trials.scores[cheap] + lowest):
            return True
        margin = np.clip(trials.noise(cheap, dear), lowest, highest)
        return bool(trials.scores[cheap] > trials.scores[dear] - margin)

    def _grown_fitted(self) -> list[Candidate]:
        """Return the fitted kernels in the running, with their number chosen on all events."""
        plain, summarised = self._best_fitted(None), self._best_fitted(_SUMMARY)
        scores, found = self._early.scores, []
        # Kernels without a summary gain the most from more events, and stand in for it.
        if plain and not (summarised and self._is_hopeless(plain) and self._complete.all()):
            self._final.add_view(plain.view, self._features[plain.view][1])
            found.append(stages.tune_size(self._final, plain))
        bar = scores[plain] - _CONTENDER * self._unit if plain else -np.inf
        if summarised and scores[summarised] > bar:
            self._final.add_view(summarised.view, self._features[summarised.view][1], *found)
            found.append(stages.tune_size(self._final, summarised))
        return found

    def _grown(self, best: Candidate) -> Candidate:
        """Return global or local kernels, adapted from the early events to all of them."""
        if best.view not in self._final.folds:
            plain = [c for c in self._final.scores if not c.view.summary]
            stand_in = self._final.best(plain) if plain else None
            self._final.add_view(best.view, self._features[best.view][1], stand_in)
        if best.n_neighbors:
            return best._replace(n_neighbors=round(best.n_neighbors * np.sqrt(self._growth)))
        ndim = self._early.folds[best.view][0].sample.shape[1]
        return best._replace(bandwidth=best.bandwidth * self._growth ** (-1 / (ndim + 4)))
