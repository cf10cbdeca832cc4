"""Compress the observables to a regression's prediction of the parameters, cross-fitted."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from ...._regressor.features.summary import Summary, predictions
from ...._regressor.summaries.supplied import fit_clone
from ...._shared.runtime.parallel import Runner
from ...._shared.statistics import distinct_rows, standardize
from ...._shared.typing import Array, Index
from .training import train_network

_FOLDS = 4
# A parameter's square replaces it as the target if it is more predictable by this much R^2.
_SQUARE_MARGIN = 0.05


def fit_summary(
    regressor: Any,
    X: Array,
    y: Array,
    weights: Array,
    seed: int,
    runner: Runner,
    groups: Index | None = None,
    folds: Index | None = None,
) -> tuple[Summary, Array]:
    """Return a summary with one output a parameter, and the events' out-of-fold values.

    `regressor=None` means the built-in network. Where the observables show a parameter's size
    but not its sign, the mean is useless, and the network reports the square instead.
    """
    if regressor is not None:
        return cross_fit(regressor, X, y, weights, seed, runner, groups, folds)
    k = y.shape[1]
    targets = np.hstack([y, standardize(y, weights) ** 2])
    summary, values = cross_fit(None, X, targets, weights, seed, runner, groups, folds)
    variance = weights @ (targets - weights @ targets) ** 2
    unexplained = (weights @ (targets - values) ** 2) / np.where(variance > 0, variance, np.inf)
    better = (unexplained[k:] < unexplained[:k] - _SQUARE_MARGIN) & (variance[k:] > 1e-9)
    outputs = np.arange(k) + k * better
    return Summary(summary.models, outputs), values[:, outputs]


def cross_fit(
    regressor: Any,
    X: Array,
    targets: Array,
    weights: Array,
    seed: int,
    runner: Runner,
    groups: Index | None = None,
    folds: Index | None = None,
) -> tuple[Summary, Array]:
    """Return the regression of all targets, and each event's prediction by the fold without it.

    Copies of an event share a fold, and so do the events of one of the `groups`. A caller
    that needs the same folds elsewhere passes its own, numbered from zero.
    """
    first, inverse = distinct_rows(X, targets)
    labels = np.arange(len(first))
    if groups is not None:
        _, leaders, group_labels = np.unique(groups[first], return_index=True, return_inverse=True)
        labels = np.unique(leaders[group_labels], return_inverse=True)[1]
    n_folds = min(_FOLDS, (int(labels.max()) + 1) // 2)
    if n_folds < 2:
        raise ValueError(
            f"A summary needs at least 4 distinct events to cross-fit, and there are {len(first)}. "
            "Simulate more, or pass summary=None."
        )
    if folds is None:
        folds = np.random.default_rng(seed).permutation(labels.max() + 1)[labels] % n_folds
    else:
        folds, n_folds = folds[first], int(folds.max()) + 1
    data = X[first], targets[first], np.bincount(inverse, weights).astype(float), folds
    prefer = "processes" if regressor is None and len(first) > 3000 else "threads"
    fit = partial(_fit_fold, regressor, *data, seed)
    models = runner.map(fit, range(n_folds), "summary", prefer)
    values = np.empty((len(first), targets.shape[1]))
    for fold, model in enumerate(models):
        values[folds == fold] = predictions(model, data[0][folds == fold])
    return Summary(tuple(models), np.arange(targets.shape[1])), values[inverse]


def _fit_fold(
    regressor: Any, X: Array, targets: Array, weights: Array, folds: Index, seed: int, fold: int
) -> Any:
    train = np.flatnonzero(folds != fold)
    if regressor is None:
        return train_network(X, targets, weights, train, np.flatnonzero(folds == fold), seed + fold)
    if targets.shape[1] > 1 and not get_tags(regressor).target_tags.multi_output:
        regressor = MultiOutputRegressor(regressor)
    return fit_clone(regressor, X[train], (), targets[train], weights[train], seed + fold)
