"""Cross-fit the regressions of which a summary is a blend."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import get_tags

from ..._shared.runtime.parallel import Runner
from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index
from .gaussian_process import Covariance, GaussianProcess, condition, most_likely_covariance
from .inputs import Columns
from .network import LocationScaleNetwork, train_networks
from .ridge import Plane, fit_ridge
from .supplied import SuppliedRegression, fit_clone
from .trees import Trees, boost

# The costly members step back as the rows grow. Each has a budget of rows that keeps its time
# level, and takes part while that holds this share of a fold's. On less, the network does as well.
_LEAST_SHARE = 0.5
# The rows of a Gaussian process of one target: those that choose its length scales, and those that
# it interpolates. Its time goes as their power 2.5, so more targets get fewer.
_TUNING_ROWS, _PROCESS_ROWS = 750, 3000
_CHEAP_COLUMNS = 150  # beyond this many, the distances between events take most of that time
# Rows times columns, for one target. Several come from a simulator, which is seldom made of steps,
# so the budget falls as their square.
_BOOSTED_VALUES = 150_000
_BOOSTED_ROWS = 3000  # at most, since more rows also make the trees deeper
_MOST_PAIRED = 7500  # events for each target, up to which a second perceptron repays its time
_RIDGE_VALUES = 4_000_000  # events times columns
_FEWEST_ROWS = 200  # to which any of these budgets may cut a subset
# The network sees a column in full from this share of the shortest length scale on. It always sees
# a little, since a column that says nothing of the location may still give the scale.
_RELEVANT, _LEAST_RELEVANCE = 0.2, 0.05
_EVENTS_PER_COLUMN = 400  # with this many, the network finds the relevant columns best by itself


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Distinct, complete events that are dealt into folds."""

    columns: Columns
    targets: Array  # (N, t), centred and of unit spread
    weights: Array  # they sum to one
    folds: Index
    seed: int
    runner: Runner

    @property
    def n_folds(self) -> int:
        return int(self.folds.max()) + 1

    def training_rows(self, fold: int, most: float = np.inf) -> tuple[Index, Array]:
        """Return events outside a fold, and their weights, which average one.

        If there are too many, the subset is a priority sample (Duffield, Lund and Thorup 2007):
        heavy events are all kept, and light ones stand for those that were dropped.
        """
        rows = np.flatnonzero(self.folds != fold)
        weights = self.weights[rows]
        if len(rows) > (most := max(most, _FEWEST_ROWS)):
            chance = 1 - np.random.default_rng([self.seed, fold]).random(len(rows))
            priorities = weights / chance
            order = np.argsort(-priorities)
            kept, threshold = order[: int(most)], priorities[order[int(most)]]
            rows, weights = rows[kept], np.maximum(weights[kept], threshold)
        return rows, weights / weights.mean()

    def in_each_fold(self, fit: Callable[["CrossFit", int], Any], label: str) -> list[Any]:
        """Return `fit(self, fold)` for every fold."""
        return self.runner.map(partial(fit, self), range(self.n_folds), label)

    def out_of_fold(self, predict: Callable[[int, Index], Array]) -> Array:
        """Return what `predict(fold, its rows)` gives, in the order of the events."""
        rows = [np.flatnonzero(self.folds == fold) for fold in range(self.n_folds)]
        parts = np.concatenate([predict(fold, own) for fold, own in enumerate(rows)])
        return parts[np.argsort(np.concatenate(rows))]


class Member(NamedTuple):
    """A regression of some of the targets, once for each fold."""

    models: list[Any]
    targets: list[int]


def built_in_members(
    data: CrossFit, stacked: bool
) -> tuple[list[LocationScaleNetwork], list[Member]]:
    """Return each fold's network, and the other members: a plane, and more if `stacked`."""
    d, targets = data.columns.normal.shape[1], list(range(data.targets.shape[1]))
    members = [Member(data.in_each_fold(_ridge, "ridge regression"), targets)]
    fewest_rows = _LEAST_SHARE * len(data.folds) * (1 - 1 / data.n_folds)
    if stacked and _boosted_rows(data) >= fewest_rows:
        members += [Member(data.in_each_fold(partial(_boosted, j), "trees"), [j]) for j in targets]
    relevance: Array = np.ones((data.n_folds, d))
    if stacked and _process_budget(data) * _PROCESS_ROWS >= fewest_rows:
        inverse_lengths = []
        for j in targets:
            found = data.in_each_fold(partial(_gaussian_process, j), "Gaussian process")
            inverse_lengths.append([covariance.inverse_lengths for covariance, _ in found])
            members.append(Member([process for _, process in found], [j]))
        relevance = _relevance(np.array(inverse_lengths), effective_size(data.weights) / d)
    # Differences help some problems and are noise to others. So one perceptron sees them and one
    # does not, until there are so many events that noise does no harm.
    without_differences = relevance * (np.arange(d) < data.columns.linear.shape[1])
    paired = len(data.folds) <= _MOST_PAIRED * len(targets)
    views = [relevance, without_differences] if paired else [relevance]
    how = data.weights, data.folds, np.stack(views, axis=1), data.seed
    return train_networks(data.columns.normal, data.targets, *how), members


def supplied_members(
    data: CrossFit, regressor: Any, names: tuple[str, ...], targets: Array, units: Array
) -> list[Member]:
    """Return clones of a user's regressor, fitted to the `targets` before their `units` (2, t)."""
    every = list(range(targets.shape[1]))
    together = get_tags(regressor).target_tags.multi_output
    members = []
    for some in [every] if together else [[j] for j in every]:
        fit = partial(_supplied, regressor, names, targets[:, some], units[:, some])
        members.append(Member(data.in_each_fold(fit, "summary"), some))
    return members


def _supplied(
    regressor: Any, names: tuple[str, ...], targets: Array, units: Array, data: CrossFit, fold: int
) -> SuppliedRegression:
    rows, weights = data.training_rows(fold)
    X = data.columns.given[rows]
    fitted = fit_clone(regressor, X, names, targets[rows], weights, data.seed + fold)
    return SuppliedRegression(fitted, names, *units)


def _ridge(data: CrossFit, fold: int) -> Plane:
    x = data.columns.linear
    rows, weights = data.training_rows(fold, _RIDGE_VALUES / x.shape[1])
    return fit_ridge(x[rows], data.targets[rows], weights)


def _boosted_rows(data: CrossFit) -> float:
    values = _BOOSTED_VALUES / data.targets.shape[1] ** 2
    return min(values / data.columns.normal.shape[1], _BOOSTED_ROWS)


def _boosted(j: int, data: CrossFit, fold: int) -> Trees:
    rows, weights = data.training_rows(fold, _boosted_rows(data))
    return boost(data.columns.normal[rows], data.targets[rows, j], weights, data.seed + fold)


def _process_budget(data: CrossFit) -> float:
    """Return the factor on the rows of a Gaussian process that keeps the time of all level."""
    width = max(data.columns.normal.shape[1] / _CHEAP_COLUMNS, 1)
    return (data.targets.shape[1] * width) ** (-1 / 2.5)


def _gaussian_process(j: int, data: CrossFit, fold: int) -> tuple[Covariance, GaussianProcess]:
    x, y, share = data.columns.normal, data.targets[:, j], _process_budget(data)
    rows, _ = data.training_rows(fold, share * _TUNING_ROWS)
    covariance = most_likely_covariance(x[rows], y[rows])
    # An event of twice the weight counts as two, which halves the variance of its noise.
    rows, weights = data.training_rows(fold, share * _PROCESS_ROWS)
    return covariance, condition(covariance, x[rows], y[rows], 1 / weights.clip(1e-12))


def _relevance(inverse_lengths: Array, events_per_column: float) -> Array:
    """Return how much of each column the network sees, from (targets, folds, columns)."""
    shares = inverse_lengths / inverse_lengths.max(2, keepdims=True).clip(1e-12)
    least = np.clip(events_per_column / _EVENTS_PER_COLUMN, _LEAST_RELEVANCE, 1)
    return (shares.max(0) / _RELEVANT).clip(least, 1)
