"""The stages of one search, in order."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from ..._densities.kernels.gaps import complete_rows
from ..._shared.inputs.events import Events
from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.progress import track
from ..._shared.statistics import distinct_rows
from ..._shared.typing import Array
from ..estimator import AlphaPDERegressor, fit_events
from ..features.features import Features
from ..fitting.recipe import features_of
from ..fitting.sizes import shapes_fit
from ..options import Options
from . import stages
from .scales import loosened, scales_to_try
from .splits import Splits, held_out_parameters
from .trials import Candidate, Entry, Trials, View

# Distinct events below which a scaling, or a summary, cannot be told from noise.
_FEWEST_TO_SCALE, _FEWEST_TO_SUMMARISE = 50, 200
# Below this fitted kernels lose, unless events are incomplete.
_FEWEST_TO_FIT = 1000
# The early stages train on at most this many events; the last ones, on all.
_EARLY_EVENTS = 20_000
# A kernel on each event makes queries too slow beyond this many, or this share of incomplete ones.
_MOST_KERNELS, _MOST_INCOMPLETE = 200_000, 0.1
# In mean log posterior over root k: a summary this far behind is not fitted to more events, local
# kernels that far behind fitted ones are not tuned; and a tie is within noise and these limits.
_CONTENDER, _BEHIND_FITTED, _TIE = 0.02, 0.04, (0.003, 0.015)
_HOPELESS = 0.4  # a summary this far behind is not worth more fitted kernels
# For each parameter, a summary gains up to this by tracing the edges of the training distribution.
# That only bends the likelihood, which under a prior of many parameters is what counts.
_EDGES = 0.03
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
        self._options = options = options._replace(
            scales=scales, runner=Runner(options.runner.n_jobs)
        )
        self._exact_events, self._groups = events, splits.groups
        self._events = events = loosened(events, options)
        self._features: dict[View, tuple[Features, Array]] = {}
        self._starts: dict[View, Candidate] = {}  # the first local kernels of each view
        self._fitted: dict[View, Candidate] = {}  # the best fitted kernels of each
        self._unit = np.sqrt(events.y.shape[1])  # a score's noise grows as the root of k

        # Which kinds of kernel take part.
        first = distinct_rows(events.X, events.y)[0]
        missing = np.isnan(events.X[first])
        self._complete = complete_rows(events.X[:, ~missing.all(0)])
        self._n_distinct, self._n_complete = len(first), int(self._complete[first].sum())
        incomplete, self._large = 1 - self._n_complete / len(first), len(first) >= _FEWEST_TO_FIT
        self._fits = self._large or (incomplete > 0 and len(first) >= _FEWEST_TO_SUMMARISE)
        self._per_event = len(events) <= _MOST_KERNELS and not (
            self._large and incomplete > _MOST_INCOMPLETE
        )
        if incomplete > 0:  # then even global kernels have a shape each
            self._per_event &= shapes_fit(len(events), events.X.shape[1] + events.y.shape[1])

        # On which events they are scored.
        targets = held_out_parameters(events, options, rng)
        self._final = self._early = Trials(events, targets, splits.pairs, splits.units, options)
        self._growth = max(len(splits.pairs[0][0]) / _EARLY_EVENTS, 1.0)
        if self._growth > 1:
            fewer = [(np.sort(rng.permutation(a)[:_EARLY_EVENTS]), b) for a, b in splits.pairs]
            self._early = Trials(events, targets, fewer, splits.units, options)

    @property
    def log(self) -> list[Entry]:
        return self._early.log + (self._final.log if self._final is not self._early else [])

    def params(self, candidate: Candidate) -> dict[str, Any]:
        """Return a candidate's arguments of `AlphaPDERegressor`."""
        return {**candidate.params(), "parameter_scale": self._scale}

    @property
    def best_params(self) -> dict[str, Any]:
        params = self.params(self.best)
        if self.best.n_kernels and self._options.weighs_draws:  # the likelihood sets their number
            params.update(n_kernels="auto", bandwidth=1.0)
        return params

    def survey(self) -> float:
        """Run the stages that come before the `steps`, and return the best score so far."""
        self._survey(View(None, None), "kernel")
        if self._n_distinct >= _FEWEST_TO_SCALE:
            self._survey(View("rank", None), "scaling")
        return max(self._early.scores.values())

    def steps(self, estimator: AlphaPDERegressor) -> list[Callable[[], None]]:
        """Return the other stages. The last fits the estimator, with the best options."""
        steps = [lambda: self._size(None)]
        if self._n_complete >= _FEWEST_TO_SUMMARISE:
            steps += [self._summarise, lambda: self._size("mlp")]
        return [*steps, self._challenge, self._tune, self._settle, lambda: self._refit(estimator)]

    def _summarise(self) -> None:
        stand_in = self._best_fitted(self._early, None)
        enough = all(
            self._complete[a].sum() > 1 and self._complete[b].any() for a, b in self._early.splits
        )
        if enough and (stand_in or self._complete.all()):
            self._survey(View(self._early.best().view.scaling, "mlp"), "summary", stand_in)

    def _survey(self, view: View, stage: str, stand_in: Candidate | None = None) -> None:
        options = self._options._replace(rank=bool(view.scaling), summarised=bool(view.summary))
        self._features[view] = features_of(self._events, options, self._groups)
        self._early.add_view(view, self._features[view][1], stand_in)
        if self._fits and (fitted := stages.survey_fitted(self._early, view, stage)):
            self._fitted[view] = fitted
        if not self._large and (start := stages.survey_local(self._early, view, stage, False)):
            self._starts[view] = start
        if self._per_event or view not in self._fitted:  # last, as the likeliest to be dropped
            stages.survey_global(self._early, view, stage)

    def _best_fitted(self, trials: Trials, summary: str | None) -> Candidate | None:
        found = [c for view, c in self._fitted.items() if view.summary == summary]
        return trials.best(found) if found else None

    def _size(self, summary: str | None) -> None:
        """Settle the number of the best fitted kernels with this summary."""
        start, scores = self._best_fitted(self._early, summary), self._early.scores
        if start and (not summary or scores[start] > max(scores.values()) - _HOPELESS * self._unit):
            self._fitted[start.view] = stages.tune_size(self._early, start)
        plain = self._best_fitted(self._early, None)
        if start and summary and plain and self._options.weighs_draws:
            gain = self._early.scores[self._fitted[start.view]] - self._early.scores[plain]
            if gain < _EDGES * self._unit**2:
                del self._fitted[start.view]

    def _challenge(self) -> None:
        """On a large table local kernels are dear, so they get one try, in the best view."""
        if self._large and self._per_event:
            view = self._early.best().view
            if start := stages.survey_local(self._early, view, "shape", True):
                self._starts[view] = start

    def _tune(self) -> None:
        """Tune the local kernels of the best view, if they stand a chance."""
        if not self._starts:
            return
        trials = self._early
        start = trials.best(self._starts.values())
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
                self._final.run("kernels", [rival])
                rival = None if self._ties(self._final, fitted, rival) else rival
        return rival or self._final.for_all_events(self._final.best(fitted))

    def _settle(self) -> None:
        """Choose the finalist's h on a fine grid."""
        best = self._finalist()
        sample = self._early.folds[best.view][0].sample
        if best.n_neighbors >= sample.shape[0]:  # "all events" must stay all of them
            best = best._replace(n_neighbors=max(best.n_neighbors, len(self._events)))
        bandwidths = stages.final_bandwidths(best)
        if self._options.prior and not (best.n_neighbors or best.n_kernels):
            bandwidths = sorted({max(h, sample.smooth_bandwidth()) for h in bandwidths})
        self.best = self._final.settle_bandwidth(best, bandwidths)

    def _refit(self, estimator: AlphaPDERegressor) -> None:
        estimator.set_params(**self.best_params, verbose=0)
        fit_events(estimator, self._exact_events, self._features[self.best.view])

    def _ties(self, trials: Trials, fitted: list[Candidate], dear: Candidate) -> bool:
        """Return whether fitted kernels, which are cheaper to ask, do about as well as others."""
        cheap = trials.best(fitted)
        lowest, highest = np.multiply(_TIE, self._unit)
        if not trials.exceeds(cheap, trials.scores[dear] - highest):
            return False
        if not trials.exceeds(dear, trials.scores[cheap] + lowest):
            return True
        margin = np.clip(trials.noise(cheap, dear), lowest, highest)
        return bool(trials.scores[cheap] > trials.scores[dear] - margin)

    def _grown_fitted(self) -> list[Candidate]:
        """Return the fitted kernels in the running, with their number chosen on all events."""
        found: list[Candidate] = []
        starts = [c for s in (None, "mlp") if (c := self._best_fitted(self._early, s))]
        for start in starts:
            # Kernels without a summary gain the most from more events, and stand in for it.
            behind = self._early.scores[starts[0]] - self._early.scores[start]
            if behind < _CONTENDER * self._unit:
                self._final.add_view(start.view, self._features[start.view][1], *found)
                found.append(stages.tune_size(self._final, start))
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
