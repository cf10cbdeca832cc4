"""Score candidates on held-out events, sharing summaries and neighbour searches among them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV

from .._fitting.sample import Sample
from .._inputs.events import Events
from .._inputs.options import METRICS
from .._kernels.neighbourhoods import Neighbourhoods
from .._posterior.bounds.boundary import Boundary
from .._posterior.mixtures.source import KernelSource
from .._runtime.parallel import Runner, joblib_defaults, retry_on_lost_worker
from .._sums.choice import Algorithm
from .._typing import Array
from .splits import Split

_RTOL = 1e-3  # far below the noise of a held-out mean


class View(NamedTuple):
    """How the observables reach the kernels."""

    scaling: str | None
    summary: str | None


class Candidate(NamedTuple):
    """One choice of options. Global kernels have no neighbours."""

    view: View
    bandwidth: float
    n_neighbors: int = 0
    n_refinements: int = 0
    center_shift: float = 0.0
    neighbor_metric: str = "whitened"

    @property
    def shape(self) -> tuple[int, int, str]:
        return self.n_neighbors, self.n_refinements, self.neighbor_metric

    def params(self) -> dict[str, Any]:
        """Return the arguments of `AlphaPDERegressor`."""
        params = {"bandwidth": self.bandwidth, **self.view._asdict(), "covariance": "global"}
        if self.n_neighbors:
            params.update(
                covariance="local",
                n_neighbors=self.n_neighbors,
                n_refinements=self.n_refinements,
                neighbor_metric=self.neighbor_metric,
                center_shift=self.center_shift,
            )
        return params


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of one view, with the local shapes found so far."""

    sample: Sample
    u: Array
    y: Array
    weights: Array
    shapes: dict[tuple[int, int, str], Neighbourhoods]

    def score(self, candidate: Candidate) -> float:
        """Return the mean log posterior of the held-out events."""
        if candidate.n_neighbors:
            shapes, shift = self.shapes[candidate.shape], candidate.center_shift
            density = self.sample.local_density(shapes, shift, Algorithm.AUTO, _RTOL)
        else:
            density = self.sample.global_density(Algorithm.AUTO, _RTOL)
        source = KernelSource(density.widened(candidate.bandwidth), self.sample.boundary)
        return float(self.weights @ source.logpdf(self.u, self.y, len(self.u)))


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

    def __init__(self, options: dict[str, Any], bandwidth: float = 1.0) -> None:
        self.options = options
        self.bandwidth = bandwidth

    def fit(self, folds: Sequence[Fold], y: None = None) -> "_Bandwidth":
        return self

    def score(self, folds: Sequence[Fold], y: None = None) -> float:
        options = dict(self.options)
        view = View(options.pop("scaling"), options.pop("summary"))
        return folds[0].score(Candidate(view, self.bandwidth, **options))


class Trials:
    """The scores of all candidates tried on one set of splits."""

    def __init__(
        self,
        events: Events,
        targets: Array,
        splits: list[Split],
        boundary: Boundary,
        runner: Runner,
    ) -> None:
        self._events, self._targets, self._splits = events, targets, splits
        self._boundary, self._runner = boundary, runner
        self.folds: dict[View, list[Fold]] = {}
        self.scores: dict[Candidate, float] = {}
        self.log: list[tuple[str, Candidate, Array]] = []  # stage, candidate, scores of the splits

    def add_view(self, view: View, x: Array) -> None:
        events, self.folds[view] = self._events, []
        for train, test in self._splits:
            weights = [events.weights[rows] / events.weights[rows].sum() for rows in (train, test)]
            sample = Sample.of(x[train], events.y[train], weights[0], self._boundary)
            u = sample.frame.observables(x[test])
            self.folds[view].append(Fold(sample, u, self._targets[test], weights[1], {}))

    def best(self, among: Iterable[Candidate] | None = None) -> Candidate:
        return max(self.scores if among is None else among, key=self.scores.__getitem__)

    def run(self, stage: str, candidates: Sequence[Candidate]) -> Candidate:
        """Score the candidates, which share a view, and return the best of them."""
        new = [c for c in dict.fromkeys(candidates) if c not in self.scores]
        if new:
            folds = self._prepare(new)
            tasks = [(i, candidate) for candidate in new for i in range(len(folds))]
            scores = self._runner.map(partial(_score, folds), tasks, stage)
            self._record(stage, new, np.reshape(scores, (len(new), -1)))
        return self.best(candidates)

    def settle_bandwidth(self, candidate: Candidate, bandwidths: list[float]) -> Candidate:
        """Return the candidate with the h that `GridSearchCV` finds best."""
        folds = _Folds(self._prepare([candidate]))
        options = {
            k: v for k, v in candidate.params().items() if k not in ("bandwidth", "covariance")
        }
        search = GridSearchCV(
            _Bandwidth(options),
            {"bandwidth": bandwidths},
            cv=[(np.array([i]),) * 2 for i in range(len(folds))],
            n_jobs=self._runner.n_workers,
            refit=False,
            error_score="raise",
        )
        with joblib_defaults():
            retry_on_lost_worker(lambda: search.fit(folds))
        scores = [search.cv_results_[f"split{i}_test_score"] for i in range(len(folds))]
        candidates = [candidate._replace(bandwidth=h) for h in bandwidths]
        self._record("bandwidth", candidates, np.transpose(scores))
        return candidates[search.best_index_]

    def forget_shapes(self, keep: Candidate) -> None:
        """Free the other local shapes of a candidate's view."""
        for fold in self.folds[keep.view]:
            for shape in set(fold.shapes) - {keep.shape}:
                del fold.shapes[shape]

    def _prepare(self, candidates: Sequence[Candidate]) -> list[Fold]:
        folds = self.folds[candidates[0].view]
        for fold, metric in itertools.product(folds, METRICS):
            wanted = {c.shape for c in candidates if c.n_neighbors and c.neighbor_metric == metric}
            if missing := sorted(wanted - set(fold.shapes)):
                settings = [shape[:2] for shape in missing]
                found = fold.sample.neighbourhoods(settings, metric == "whitened", self._runner)
                fold.shapes.update(zip(missing, found, strict=True))
        return folds

    def _record(self, stage: str, candidates: Sequence[Candidate], scores: Array) -> None:
        for candidate, row in zip(candidates, scores, strict=True):
            self.scores[candidate] = float(row.mean())
            self.log.append((stage, candidate, row))


def _score(folds: Sequence[Fold], task: tuple[int, Candidate]) -> float:
    return folds[task[0]].score(task[1])


def cv_results(log: list[tuple[str, Candidate, Array]], best: Candidate) -> dict[str, Any]:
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
