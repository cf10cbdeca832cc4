"""The stages of one search, in order."""

from collections.abc import Callable

import numpy as np

from .._features.features import Features, fit_features
from .._fitting.sample import choose_boundary
from .._inputs.events import Events
from .._inputs.options import Options
from .._runtime.parallel import Runner
from .._statistics import distinct_rows
from .._typing import Array
from . import stages
from .splits import Split, held_out_parameters
from .trials import Candidate, Trials, View

# Distinct events below which a scaling, or a summary, cannot be told from noise.
_FEWEST_TO_SCALE, _FEWEST_TO_SUMMARISE = 50, 200
# The early stages train on at most this many events; the last one, on all.
_EARLY_EVENTS = 20_000
# A view this far behind the best, in mean log posterior over root k, is not tuned further.
_CONTENDER = 0.02


class Search:
    """The stages of one search, which leave the `best` candidate."""

    best: Candidate

    def __init__(
        self, events: Events, splits: list[Split], options: Options, rng: np.random.Generator
    ) -> None:
        self._runner = Runner(options.runner.n_jobs)
        self._events, self._options = events, options._replace(runner=self._runner)
        targets = held_out_parameters(events, options.low, options.high, rng)
        boundary = choose_boundary(options, events.y)
        self.features: dict[View, tuple[Features, Array]] = {}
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
        return [*steps, lambda: self._tune(None), lambda: self._tune("mlp"), self._settle]

    def _survey(self, view: View, stage: str) -> None:
        options = self._options._replace(rank=bool(view.scaling), summarised=bool(view.summary))
        self.features[view] = fit_features(self._events, options)
        self._early.add_view(view, self.features[view][1])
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
            self._final.add_view(best.view, self.features[best.view][1])
            if not best.n_neighbors:
                best = best._replace(
                    bandwidth=best.bandwidth * growth ** (-1 / (sample.points.shape[1] + 4))
                )
            else:
                best = best._replace(n_neighbors=round(best.n_neighbors * np.sqrt(growth)))
        if best.n_neighbors >= len(sample.points):  # "all events" must stay all of them
            best = best._replace(n_neighbors=max(best.n_neighbors, len(self._events)))
        bandwidths = stages.final_bandwidths(best)
        if self._options.prior and not best.n_neighbors:
            bandwidths = sorted({max(h, sample.smooth_bandwidth()) for h in bandwidths})
        self.best = self._final.settle_bandwidth(best, bandwidths)
