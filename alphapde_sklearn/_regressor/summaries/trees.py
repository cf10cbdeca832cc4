"""Forests and boosted trees, which follow steps and caps. scikit-learn grows them.

They are kept as plain arrays, so that a stored model opens under any other scikit-learn.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, GradientBoostingRegressor

from ..._densities.sums.tiles import CACHE_TILE, blocks
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from .inputs import Columns

_FOREST_TREES = 30  # in each fold; a query averages all the folds
_FOREST_COLUMNS = 0.7  # the share that each split chooses from
# Many small steps on half of the events each, as Friedman (2002) advises.
_BOOSTING = {"n_estimators": 200, "learning_rate": 0.055, "subsample": 0.5, "max_features": 0.4}
_BOOSTED_LEAF = 5  # events, at least
_EVENTS_PER_BRANCH = 45  # in a full tree: a depth of 4 for 600 events, and of 6 for 3,000


class Trees(Record, stored_as="Trees"):
    """A sum of regression trees, with all their nodes in one list. A leaf is its own child."""

    roots: Index  # (trees,): the first node of each
    features: Index  # (nodes,): the column that each node tests
    thresholds: Array  # (nodes,)
    children: Index  # (nodes, 2): where values up to the threshold go, and where larger ones do
    values: Array  # (nodes,): what a leaf adds to the prediction
    depth: int  # of the deepest tree

    @classmethod
    def of(cls, estimators: Sequence[Any], factor: float) -> "Trees":
        """Return `factor` times the sum of scikit-learn's fitted trees."""
        trees = [estimator.tree_ for estimator in estimators]
        roots = np.cumsum([0, *(tree.node_count for tree in trees)])[:-1]
        children = []
        for root, tree in zip(roots, trees, strict=True):
            pairs = np.c_[tree.children_left, tree.children_right]  # both are -1 at a leaf
            itself = np.arange(len(pairs))[:, None]
            children.append(root + np.where(pairs < 0, itself, pairs))
        return cls(
            roots,
            np.concatenate([tree.feature.clip(0) for tree in trees], dtype=np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            np.concatenate(children, dtype=np.int32),
            factor * np.concatenate([tree.value.ravel() for tree in trees]),
            max(tree.max_depth for tree in trees),
        )

    def predict(self, columns: Columns) -> Array:
        """Return the predictions, (n,)."""
        return self.evaluate(columns.normal)

    def evaluate(self, x: Array) -> Array:
        """Return the predictions for the kind of table that the trees were grown on, (n,)."""
        result, children = np.empty(len(x)), self.children.ravel()
        for rows in blocks(len(x), CACHE_TILE / 4 / len(self.roots)):
            table = x[rows].astype(np.float32)  # as scikit-learn compares them
            starts = np.arange(len(table))[:, None] * table.shape[1]
            nodes = np.broadcast_to(self.roots, (len(table), len(self.roots)))
            # Each row steps down all trees at once. Flat indices are quicker than pairs of them.
            for _ in range(self.depth):
                values = table.take(starts + self.features.take(nodes))
                goes_right = values > self.thresholds.take(nodes)
                nodes = children.take(2 * nodes + goes_right)
            result[rows] = self.values.take(nodes).sum(1)
        return result


def grow_forest(x: Array, y: Array, weights: Array, leaf: int, seed: int) -> Trees:
    """Return extremely randomised trees (Geurts et al. 2006), `leaf` or more events a leaf."""
    forest = ExtraTreesRegressor(
        _FOREST_TREES, min_samples_leaf=leaf, max_features=_FOREST_COLUMNS, random_state=seed
    )
    forest.fit(x, y, weights)
    return Trees.of(forest.estimators_, 1 / _FOREST_TREES)


def boost(x: Array, y: Array, weights: Array, seed: int) -> Trees:
    """Return gradient-boosted trees for a centred target. More events support deeper ones."""
    depth = max(round(np.log2(len(x) / _EVENTS_PER_BRANCH)), 2)
    model = GradientBoostingRegressor(
        init="zero", max_depth=depth, min_samples_leaf=_BOOSTED_LEAF, random_state=seed, **_BOOSTING
    )
    model.fit(x, y, weights)
    return Trees.of(model.estimators_.ravel(), model.learning_rate)
