"""Fit the regressions that a summary blends, once for each fold.

Every built-in summary has a network and a ridge regression. A stack adds boosted trees and a
Gaussian process for each target. Those are slow on many events, so each has a budget of rows that
keeps its time bounded, and is left out when the budget would cover too few of the events.
"""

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

# A slow regression takes part if its budget holds this share of a fold's training events. With a
# smaller share, the network does as well.
_LEAST_SHARE = 0.5
# The rows of a Gaussian process of one target: those that choose its length scales, and those that
# it interpolates.
_TUNING_ROWS, _PROCESS_ROWS = 750, 3000
_TIME_EXPONENT = 2.5  # its time grows as this power of the rows, so more targets each get fewer
_CHEAP_COLUMNS = 150  # beyond this many, the distances between events take most of that time
# The budget of boosted trees for one target, in rows times columns. Several targets usually come
# from a smooth simulator, where trees help little, so it falls as the square of their number.
_BOOSTED_VALUES = 150_000
_BOOSTED_ROWS = 3000  # at most, since more rows also make the trees deeper
_MOST_PAIRED = 7500  # events for each target, up to which a second perceptron repays its time
_RIDGE_VALUES = 4_000_000  # the budget of the ridge regression, in rows times columns
_FEWEST_ROWS = 200  # to which any of these budgets may cut a subset
# The network's inputs are scaled by their relevance to the Gaussian processes. A column keeps its
# full size if its inverse length scale is this share of the largest. None is removed entirely,
# since a column that says nothing of the location may still give the scale.
_RELEVANT, _LEAST_RELEVANCE = 0.2, 0.05
_EVENTS_PER_COLUMN = 400  # with this many, the network finds the relevant columns best by itself


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Distinct, complete events that are dealt into folds."""

    columns: Columns
    targets: Array  # (N, t), centred and of unit spread
    weights: Array  # they sum to one
    folds: Index  # (N,): each event's fold
    seed: int
    runner: Runner

    @property
    def n_folds(self) -> int:
        return int(self.folds.max()) + 1

    def training_rows(self, fold: int, most: float = np.inf) -> tuple[Index, Array]:
        """Return up to `most` of the events outside a fold, and their weights, which average one.

        If there are too many, the subset is a priority sample (Duffield, Lund and Thorup 2007):
        heavy events are all kept, and light ones stand for those that were dropped.
        """
        rows = np.flatnonzero(self.folds != fold)
        weights = self.weights[rows]
        most = max(most, _FEWEST_ROWS)
        if len(rows) > most:
            uniform = 1 - np.random.default_rng([self.seed, fold]).random(len(rows))  # never 0
            priorities = weights / uniform
            order = np.argsort(-priorities)
            kept, first_dropped = order[: int(most)], order[int(most)]
            rows = rows[kept]
            weights = np.maximum(weights[kept], priorities[first_dropped])
        return rows, weights / weights.mean()

    def in_each_fold(self, fit: Callable[["CrossFit", int], Any], label: str) -> list[Any]:
        """Return `fit(self, fold)` for every fold."""
        return self.runner.map(partial(fit, self), range(self.n_folds), label)

    def out_of_fold(self, predict: Callable[[int, Index], Array]) -> Array:
        """Return what `predict(fold, its rows)` gives, in the order of the events."""
        by_fold = [np.flatnonzero(self.folds == fold) for fold in range(self.n_folds)]
        predictions = np.concatenate([predict(fold, rows) for fold, rows in enumerate(by_fold)])
        return predictions[np.argsort(np.concatenate(by_fold))]


class Member(NamedTuple):
    """A regression of some of the targets, once for each fold."""

    models: list[Any]
    targets: list[int]


def built_in_members(
    data: CrossFit, stacked: bool
) -> tuple[list[LocationScaleNetwork], list[Member]]:
    """Return each fold's network, and the other members: a ridge, and more if `stacked`."""
    n_events, n_columns = data.columns.normal.shape
    targets = list(range(data.targets.shape[1]))
    members = [Member(data.in_each_fold(_ridge, "ridge regression"), targets)]
    fewest_rows = _LEAST_SHARE * n_events * (1 - 1 / data.n_folds)

    if stacked and _boosted_rows(data) >= fewest_rows:
        for j in targets:
            trees = data.in_each_fold(partial(_boosted, j), "trees")
            members.append(Member(trees, [j]))

    relevance: Array = np.ones((data.n_folds, n_columns))
    if stacked and _process_budget(data) * _PROCESS_ROWS >= fewest_rows:
        inverse_lengths = []
        for j in targets:
            found = data.in_each_fold(partial(_gaussian_process, j), "Gaussian process")
            inverse_lengths.append([covariance.inverse_lengths for covariance, _ in found])
            members.append(Member([process for _, process in found], [j]))
        events_per_column = effective_size(data.weights) / n_columns
        relevance = _relevance(np.array(inverse_lengths), events_per_column)

    # The differences between columns help some problems, and are noise to others. So one perceptron
    # sees them and a second does not, unless there are so many events that noise does no harm.
    by_perceptron = [relevance]
    if n_events <= _MOST_PAIRED * len(targets):
        is_observable = np.arange(n_columns) < data.columns.linear.shape[1]
        by_perceptron.append(relevance * is_observable)
    relevances = np.stack(by_perceptron, axis=1)
    networks = train_networks(
        data.columns.normal, data.targets, data.weights, data.folds, relevances, data.seed
    )
    return networks, members


def supplied_members(
    data: CrossFit, regressor: Any, names: tuple[str, ...], targets: Array, units: Array
) -> list[Member]:
    """Return clones of a user's regressor: one member, or one for each target if it needs that.

    It is fitted to the `targets` (N, t) as they are, and X with its column `names`. The `units`
    (2, t) then standardise its predictions.
    """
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
    """Return the factor on a Gaussian process's rows with which all targets take one's time."""
    width = max(data.columns.normal.shape[1] / _CHEAP_COLUMNS, 1)
    return (data.targets.shape[1] * width) ** (-1 / _TIME_EXPONENT)


def _gaussian_process(j: int, data: CrossFit, fold: int) -> tuple[Covariance, GaussianProcess]:
    """Return the covariance that suits target j outside a fold, and the process that it gives."""
    x, y = data.columns.normal, data.targets[:, j]
    share = _process_budget(data)
    rows, _ = data.training_rows(fold, share * _TUNING_ROWS)
    covariance = most_likely_covariance(x[rows], y[rows])
    # An event of twice the weight counts as two, which halves the variance of its noise.
    rows, weights = data.training_rows(fold, share * _PROCESS_ROWS)
    return covariance, condition(covariance, x[rows], y[rows], 1 / weights.clip(1e-12))


def _relevance(inverse_lengths: Array, events_per_column: float) -> Array:
    """Return a factor from 0 to 1 for each of the network's inputs, (folds, columns).

    `inverse_lengths` (targets, folds, columns) are those of the Gaussian processes. A column is as
    relevant as it is to the target that needs it most.
    """
    shares = inverse_lengths / inverse_lengths.max(2, keepdims=True).clip(1e-12)
    least = np.clip(events_per_column / _EVENTS_PER_COLUMN, _LEAST_RELEVANCE, 1)
    return (shares.max(0) / _RELEVANT).clip(least, 1)
