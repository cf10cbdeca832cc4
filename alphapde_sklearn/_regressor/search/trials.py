"""Score candidates on held-out events, sharing summaries and neighbour searches among them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.kernels.fitted.pools import Pool
from ..._densities.kernels.gaps import Cloud, complete_rows
from ..._densities.kernels.neighbourhoods import Neighbourhoods
from ..._densities.posterior.source import DensitySource
from ..._densities.posterior.tables.sources import PriorSource
from ..._densities.sums.choice import Algorithm
from ..._densities.sums.twins import job
from ..._shared.inputs.events import Events
from ..._shared.inputs.priors import Prior
from ..._shared.runtime.parallel import Runner, joblib_defaults, retry_on_lost_worker
from ..._shared.statistics import effective_size, totals
from ..._shared.typing import Array, Mask
from ..fitting.boundaries import choose_boundary
from ..fitting.recipe import sample_of
from ..fitting.sample import TRIAL_RTOL, TrainingSample
from ..fitting.training_prior import average_posterior
from ..options import Options
from .likelihoods import flat_log_posteriors
from .race import uncertainty_if_beaten
from .splits import Splits

_MOST_GROWTH = 1.5  # of the number of kernels beyond any that was scored; five folds need 1.25
_FEW_HELD_OUT = 200  # effective events; from there on, luck in the choice narrows by under 3%
_SEARCH_PAIR = 100.0  # ns that a whole search spends on a training and a held-out event: 50 sums


class View(NamedTuple):
    """One way to turn X into the observables that kernels see: the options of `Features`."""

    scaling: str | None
    summary: str | None
    columns: tuple[int, ...] | None = None


PRIOR = View(None, None, ())  # kernels that see no observable


class Candidate(NamedTuple):
    """One choice of options. Kernels are local if they have neighbours, and fitted if a number.

    With both of those 0, they are the paper's global kernels.
    """

    view: View
    bandwidth: float
    n_neighbors: int = 0
    n_refinements: int = 0
    center_shift: float = 0.0
    neighbor_metric: str = "whitened"
    n_kernels: int = 0
    # If given, the kernels serve only as a likelihood, under a flat prior from low to high.
    flat_range: tuple[float, float] | None = None

    @property
    def prior(self) -> Any:
        """The scipy distribution of the `flat_range`."""
        assert self.flat_range is not None
        low, high = self.flat_range
        return stats.uniform(low, high - low)

    @property
    def shape(self) -> tuple[int, int, str]:
        return self.n_neighbors, self.n_refinements, self.neighbor_metric

    def params(self) -> dict[str, Any]:
        """Return the arguments of `AlphaPDERegressor`."""
        params = {"bandwidth": self.bandwidth, **self.view._asdict(), "covariance": "global"}
        if self.view.columns is not None:
            params.update(columns=list(self.view.columns))
        if self.n_neighbors:
            params.update(
                covariance="local",
                n_neighbors=self.n_neighbors,
                n_refinements=self.n_refinements,
                neighbor_metric=self.neighbor_metric,
                center_shift=self.center_shift,
            )
        if self.n_kernels:
            params.update(covariance="fitted", n_kernels=self.n_kernels)
        if self.flat_range:
            params.update(prior=self.prior)
        return params


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of one view, with the local shapes and the pools found so far."""

    sample: TrainingSample
    x: Array  # of the held-out events that this view can answer
    y: Array
    answered: Mask
    others: Array  # the scores of the rest: incomplete events, which a summary leaves to others
    weights: Array
    simulated: Array | None  # the range of a flat prior, if whole values are held out
    shapes: dict[tuple[int, int, str], Neighbourhoods] = field(default_factory=dict)
    pools: dict[int, Pool] = field(default_factory=dict)

    def fit(self, candidate: Candidate, seed: int, runner: Runner) -> None:
        """Find the shapes or the pool that a candidate needs, unless an earlier one has."""
        if candidate.n_neighbors and candidate.shape not in self.shapes:
            size, rounds, metric = candidate.shape
            shapes = self.sample.neighbourhoods(size, rounds, metric == "whitened", runner)
            self.shapes[candidate.shape] = shapes
        if (size := candidate.n_kernels) and size not in self.pools:
            self.pools[size] = self.sample.pool(size, seed, runner, trial=True)

    def scores(self, candidate: Candidate) -> Array:
        """Return the log posterior of each held-out event.

        These are the steps of `follow_recipe`, on shapes and pools that candidates share. One step
        is simpler here: an event with an informative gap is sliced at its flag.
        """
        sample, found = self.sample, np.empty(len(self.y))
        density = sample.finished(self._density(candidate), candidate.bandwidth)
        whole = self._source(density, candidate)
        with job(_SEARCH_PAIR * sample.shape[0] * len(self.y)):
            for rows, source, u in whole.split(sample.queries(self.x)):
                if self.simulated is None:
                    found[rows] = source.logpdf(u, self.y[rows], len(u))
                else:
                    found[rows] = flat_log_posteriors(source, u, self.y[rows], self.simulated)
        if candidate.n_kernels and self.simulated is None:
            # A trial pool has few starts. Add what the final pool's further starts will gain.
            cloud = Cloud.of(sample.frame, self.x, sample.targets(self.x, self.y))
            pool, d1 = self.pools[candidate.n_kernels], sample.frame.n_observables
            _, gains = pool.extrapolated_scores(cloud, d1, candidate.bandwidth)
            found += gains
        result = self.others.copy()
        result[self.answered] = found
        return result

    def _source(self, kernels: Density, candidate: Candidate) -> DensitySource:
        """Return the posteriors that a candidate is judged by."""
        density = self.sample.of_parameters(kernels)
        if candidate.flat_range:
            ends = np.array(candidate.flat_range)[:, None]
            return PriorSource(density, Prior.within((candidate.prior,), *ends), ends, (0,))
        if self.simulated is not None and isinstance(density, AdjustedDensity):
            training_prior = average_posterior(density, self.sample.boundary, 0)
            density = replace(density, training_prior=training_prior)
        return self.sample.source(density)

    def _density(self, candidate: Candidate) -> Density:
        """Return a candidate's kernels with h = 1."""
        how = Algorithm.AUTO, TRIAL_RTOL
        if candidate.n_kernels:
            return self.sample.fitted_density(self.pools[candidate.n_kernels], *how)
        if candidate.n_neighbors:
            shapes = self.shapes[candidate.shape]
            return self.sample.local_density(shapes, candidate.center_shift, *how)
        return self.sample.global_density(*how)


class Entry(NamedTuple):
    """One row of `cv_results_`."""

    stage: str
    candidate: Candidate
    score: float
    splits: Array  # the score on each; NaN after the candidate was dropped


class _Folds:
    """The folds as the rows of a data set, for `GridSearchCV` to index."""

    def __init__(self, folds: Sequence[Fold]) -> None:
        self._folds = folds

    def __len__(self) -> int:
        return len(self._folds)

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument once, not once a task, if it looks large.
        return 1 << 20

    def __getitem__(self, i: int) -> Fold:
        return self._folds[i]


class _Bandwidth(BaseEstimator):
    """A candidate whose fit is already done, up to h: the shapes do not depend on it."""

    def __init__(self, candidate: Callable[[float], Candidate], bandwidth: float = 1.0) -> None:
        self.candidate = candidate
        self.bandwidth = bandwidth

    def fit(self, folds: Sequence[Fold], y: None = None) -> "_Bandwidth":
        return self

    def score(self, folds: Sequence[Fold], y: None = None) -> float:
        return float(folds[0].weights @ folds[0].scores(self.candidate(self.bandwidth)))


class Trials:
    """The scores of all candidates tried on one set of splits.

    Where `units` of events were dealt into the folds at random, each candidate races the best one
    so far. If it is dropped, its score is that one's, less the gap on the splits that both ran.
    """

    def __init__(
        self,
        events: Events,
        targets: Array,
        splits: Splits,
        options: Options,
    ) -> None:
        self._events, self._targets, self.splits = events, targets, splits.pairs
        self._options, self._runner, self._seed = options, options.runner, options.seed
        self._simulated = events.simulated if splits.by_value else None
        if not splits.by_value:  # held-out events then follow the training ones, and not the prior
            options = options._replace(prior=None)
        self._boundary = choose_boundary(options, events.X, events.y, events.weights)
        held_out = np.concatenate([test for _, test in splits.pairs])
        self.n_held_out = len(held_out)
        self._units = None if splits.units is None else splits.units[held_out]
        # The events of a user's group may be related, but are no copies of each other.
        self._copies = self._units if splits.groups is None else None
        self._margins: dict[Candidate, float] = {}  # of the scores of dropped candidates
        self.folds: dict[View, list[Fold]] = {}
        self.scores: dict[Candidate, float] = {}
        self._withdrawn: dict[Candidate, float] = {}
        self._event_scores: dict[Candidate, list[Array]] = defaultdict(list)  # by split
        self._tried: list[tuple[str, Candidate]] = []  # with the stage
        self._final_log: list[Entry] = []

    @property
    def log(self) -> list[Entry]:
        """Every candidate with its score so far. Once h is settled, nothing in it changes."""
        scores = self._withdrawn | self.scores
        raced = [Entry(stage, c, scores[c], self._means(c)) for stage, c in self._tried]
        return self._final_log or raced

    def add_view(self, view: View, x: Array, stand_in: Candidate | None = None) -> None:
        """Add a view's observables. A candidate may stand in for the rows that have none."""
        events, self.folds[view] = self._events, []
        options = self._options._replace(summary=view.summary)
        usable = complete_rows(x) if view.summary else np.ones(len(x), bool)
        for i, (train, test) in enumerate(self.splits):
            train, asked = train[usable[train]], test[usable[test]]
            weights = events.weights[test] / events.weights[test].sum()
            sample = sample_of(x[train], events.subset(train), self._boundary, options)
            others = self._finished(stand_in)[i] if stand_in else np.zeros(len(test))
            fold = Fold(
                sample=sample,
                x=x[asked],
                y=self._targets[asked],
                answered=usable[test],
                others=others,
                weights=weights,
                simulated=self._simulated,
            )
            self.folds[view].append(fold)

    def noise(self, first: Candidate, second: Candidate) -> float:
        """Return the standard error of the difference between two scores."""
        weights = self._weights(first.view)
        gaps = np.concatenate(self._finished(first)) - np.concatenate(self._finished(second))
        deviations = weights * (gaps - weights @ gaps)
        if self._units is not None:  # copies of an event err together
            deviations = np.bincount(self._units, deviations)
        return float(np.linalg.norm(deviations))

    def held_out_size(self, view: View) -> float:
        """Return the effective number of independent held-out events."""
        weights = self._weights(view)
        return effective_size(weights if self._copies is None else totals(self._copies, weights))

    def exceeds(self, candidate: Candidate, bar: float) -> bool:
        """Return whether a score is above a bar. A dropped candidate runs on if that is unclear."""
        if abs(self.scores[candidate] - bar) < self._margins.get(candidate, 0.0):
            self._finished(candidate)
        return self.scores[candidate] > bar

    def withdraw(self, candidates: Iterable[Candidate]) -> None:
        """Take candidates out of the running. They stay in the log."""
        self._withdrawn |= {candidate: self.scores.pop(candidate) for candidate in candidates}

    def best(self, among: Iterable[Candidate] | None = None) -> Candidate:
        return max(self.scores if among is None else among, key=self.scores.__getitem__)

    def run(self, stage: str, candidates: Sequence[Candidate]) -> Candidate:
        """Score the candidates, which share a view, and return the best of them."""
        new = [c for c in dict.fromkeys(candidates) if c not in self.scores]
        for candidate in new:
            self._extend(candidate, 1)
        # The most promising goes first, so that the others have it to lose to.
        for candidate in sorted(new, key=lambda c: -self._means(c)[0]):
            self._race(candidate)
        self._tried += [(stage, candidate) for candidate in new]
        return self.best(candidates)

    def settle_bandwidth(self, start: Candidate, bandwidths: list[float]) -> Candidate:
        """Return the candidate with the h that `GridSearchCV` finds best."""
        folds = self.folds[start.view]
        for fold in folds:
            fold.fit(start, self._seed, self._runner)
        search = GridSearchCV(
            _Bandwidth(partial(_with_bandwidth, start)),
            {"bandwidth": bandwidths},
            cv=[(np.array([i]),) * 2 for i in range(len(folds))],
            n_jobs=self._runner.n_workers,
            refit=False,
            error_score="raise",
        )
        with joblib_defaults():
            retry_on_lost_worker(lambda: search.fit(_Folds(folds)))
        scores = [search.cv_results_[f"split{i}_test_score"] for i in range(len(folds))]
        candidates = [start._replace(bandwidth=h) for h in bandwidths]
        self._final_log = self.log
        for tried, row in zip(candidates, np.transpose(scores), strict=True):
            self.scores[tried] = float(row.mean())
            self._final_log.append(Entry("bandwidth", tried, self.scores[tried], row))
        # On few events, the best of many candidates is narrower than the truth, by luck. So take
        # the widest that they cannot tell from it: within one nat over all of them.
        size = self.held_out_size(start.view)
        slack = 1 / size if size < _FEW_HELD_OUT else 0.0
        bar = self.scores[candidates[search.best_index_]] - slack
        return max((c for c in candidates if self.scores[c] >= bar), key=lambda c: c.bandwidth)

    def for_all_events(self, candidate: Candidate) -> Candidate:
        """Return fitted kernels with as many more as the final fit has more events than a fold."""
        growth = min(len(self._events) / len(self.splits[0][0]), _MOST_GROWTH)
        size = int(candidate.n_kernels * growth)
        # The larger number is only reported. A fold is too small for it, so it deliberately stands
        # for the fold's pool of the old size.
        for fold in self.folds[candidate.view]:
            fold.fit(candidate, self._seed, self._runner)
            fold.pools[size] = fold.pools[candidate.n_kernels]
        return candidate._replace(n_kernels=size)

    def forget_shapes(self, keep: Candidate) -> None:
        """Free the other local shapes of a candidate's view."""
        for fold in self.folds[keep.view]:
            for shape in set(fold.shapes) - {keep.shape}:
                del fold.shapes[shape]

    def _race(self, candidate: Candidate) -> None:
        """Score a candidate on more and more splits, until it is beaten or has run them all."""
        so_far = self._event_scores[candidate]  # which `_extend` appends to
        if self._units is not None and self.scores:
            leader = self.best()
            leaders = np.concatenate(self._finished(leader))
            weights = self._weights(leader.view)
            while (stop := len(so_far)) < len(self.splits):
                margin = uncertainty_if_beaten(
                    np.concatenate(so_far), leaders, weights, self._units
                )
                if margin is not None:
                    self._margins[candidate] = margin
                    gap = np.mean((self._means(candidate) - self._means(leader))[:stop])
                    self.scores[candidate] = float(self.scores[leader] + gap)
                    return
                self._extend(candidate, stop + max(stop // 2, 1))
        self._finished(candidate)

    def _finished(self, candidate: Candidate) -> list[Array]:
        """Return a candidate's scores on all splits, even if it had been dropped."""
        self._extend(candidate, len(self.splits))
        return self._event_scores[candidate]

    def _extend(self, candidate: Candidate, stop: int) -> None:
        """Run a candidate up to a split. Once it has run them all, it gets its score."""
        folds, so_far = self.folds[candidate.view][:stop], self._event_scores[candidate]
        for fold in folds[len(so_far) :]:
            fold.fit(candidate, self._seed, self._runner)
        tasks = [(i, candidate) for i in range(len(so_far), len(folds))]
        so_far += self._runner.map(partial(_scores, folds), tasks, "held-out scores")
        if len(so_far) == len(self.splits):
            self._margins.pop(candidate, None)
            self.scores[candidate] = float(self._means(candidate).mean())

    def _weights(self, view: View) -> Array:
        """Return each held-out event's weight in a score. They sum to one."""
        return np.concatenate([fold.weights for fold in self.folds[view]]) / len(self.splits)

    def _means(self, candidate: Candidate) -> Array:
        """Return a candidate's mean score on each split, and NaN on those that it has not run."""
        pairs = itertools.zip_longest(self.folds[candidate.view], self._event_scores[candidate])
        return np.array([np.nan if each is None else fold.weights @ each for fold, each in pairs])


def _with_bandwidth(candidate: Candidate, bandwidth: float) -> Candidate:
    return candidate._replace(bandwidth=bandwidth)


def _scores(folds: Sequence[Fold], task: tuple[int, Candidate]) -> Array:
    return folds[task[0]].scores(task[1])
