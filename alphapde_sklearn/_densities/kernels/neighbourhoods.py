"""The mean and covariance of each event's nearest neighbours: the local kernel shapes."""

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from ..._shared.runtime.parallel import Runner
from ..._shared.statistics import distinct_rows, standardize
from ..._shared.typing import Array, Index
from ..sums.gaussians import invert_lower, transposed
from ..sums.leaves import Leaves
from ..sums.tiles import CACHE_TILE, MEMORY_TILE, blocks

# Neighbours are re-selected among this many times as many candidates.
_CANDIDATE_FACTOR = 4
# No kernel is thinner than this variance, relative to its widest direction or to the sample.
# Tied values would otherwise give it no thickness at all.
_THINNEST_RELATIVE, _THINNEST = 1e-6, 1e-8
_TASK_VALUES = 2e7  # coordinates gathered by one task: a fraction of a second


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The moments of every event's neighbours."""

    means: Array  # (N, d)
    factors: Array  # (N, d, d) lower Cholesky factors


def find_neighbourhoods(
    points: Array,
    weights: Array,
    columns: Array,
    tie_covariance: Array,
    size: int,
    rounds: int,
    whitened: bool,
    runner: Runner,
) -> Neighbourhoods:
    """Return the moments of each event's `size` neighbours, after `rounds` of re-selection.

    The first neighbours are the nearest in the whitened `points`, or in the z-scored `columns`.
    Equal rows of the latter count as one event with their summed weight, so that weights act
    like repeats.
    """
    first, inverse = distinct_rows(columns)
    points, weights = points[first], np.bincount(inverse, weights).astype(float)
    n_events, ndim = points.shape
    size = max(size, ndim + 1)  # fewer neighbours have no covariance
    if size >= n_events:
        whole = _moments(points[None], weights[None], tie_covariance)
        return Neighbourhoods(*(np.repeat(moment, len(inverse), axis=0) for moment in whole))
    scores = points if whitened else standardize(columns[first], weights)
    search = _NeighbourSearch(points, scores, weights, tie_covariance, size, rounds)
    leaves = np.arange(len(search.leaves.radii))
    per_leaf = search.leaves.members.shape[1] * (search.n_candidates * ndim + n_events / 4)
    tasks = [leaves[part] for part in blocks(len(leaves), _TASK_VALUES / per_leaf)]
    parts = runner.map(partial(_NeighbourSearch.tiles, search), tasks, "local kernels")
    position = np.argsort(search.leaves.members_of(leaves))[inverse]
    means, factors = zip(*chain.from_iterable(parts), strict=True)
    return Neighbourhoods(np.concatenate(means)[position], np.concatenate(factors)[position])


def _moments(clouds: Array, weights: Array, tie_covariance: Array) -> tuple[Array, Array]:
    """Return the weighted means of clouds (q, n, d), and Cholesky factors of their covariances."""
    ndim = clouds.shape[2]
    weights = (weights / weights.sum(1, keepdims=True))[:, None]
    means = weights @ clouds
    covariances = (transposed(clouds) * weights) @ clouds - transposed(means) @ means
    covariances += tie_covariance
    floor = _THINNEST + _THINNEST_RELATIVE * np.einsum("qii->q", covariances) / ndim
    return means[:, 0], np.linalg.cholesky(covariances + floor[:, None, None] * np.eye(ndim))


def _smallest(squares: Array, count: int) -> Index:
    """Return the columns of each row's smallest values, in order; overwrites the values.

    Non-negative floats sort like their bits, so the column can ride in the last few of them.
    Partitioning such keys is several times faster than `argpartition`.
    """
    mask = (1 << squares.shape[1].bit_length()) - 1
    keys = squares.view(np.int64)
    keys &= np.iinfo(np.int64).max - mask  # also drops a sign left by rounding
    keys |= np.arange(squares.shape[1])
    keys.partition(count - 1)
    return np.sort(keys[:, :count]) & mask


class _NeighbourSearch:
    """Exact nearest neighbours for a BallTree leaf at a time, then their refinement."""

    def __init__(
        self,
        points: Array,
        scores: Array,
        weights: Array,
        tie_covariance: Array,
        size: int,
        rounds: int,
    ) -> None:
        self.points, self.weights, self.tie_covariance = points, weights, tie_covariance
        self.size, self.rounds = size, rounds
        self.scores, self.leaves = scores, Leaves(scores)
        self.n_candidates = min(size * (_CANDIDATE_FACTOR if rounds else 1), len(points))

    def tiles(self, leaves: Index) -> list[tuple[Array, Array]]:
        """Return the means and factors of the leaves' members, a few at a time."""
        found = []
        tile_rows = 4 * CACHE_TILE / self.n_candidates / self.points.shape[1]
        for leaf in leaves:
            members = self.leaves.members_of(leaf[None])
            candidates = self._nearest(self.scores[members])
            for part in blocks(len(members), tile_rows):
                queries = self.points[members[part]]
                found.append(self._refine(queries, candidates[part]))
        return found

    def _nearest(self, queries: Array) -> Index:
        """Return each query's nearest events, nearest first, (q, n_candidates)."""
        index = self.leaves.members_of(self._leaves_in_reach(queries))
        nearest = np.empty((len(queries), self.n_candidates), np.intp)
        for part in blocks(len(queries), MEMORY_TILE / len(index)):
            distances = self._squared_distances(queries[part], index)
            nearest[part] = index[_smallest(distances, self.n_candidates)]
        return nearest

    def _leaves_in_reach(self, queries: Array) -> Index:
        count, leaves = self.n_candidates, self.leaves
        gaps, distances = leaves.squared_gaps(queries)
        # The closest leaves bound the radius; only leaves within it can hold a neighbour.
        n_leaves = 2 * count // max(leaves.members.shape[1] - 1, 1) + 2
        closest = leaves.members_of(np.argsort(distances.mean(0))[:n_leaves])
        radii = np.partition(self._squared_distances(queries, closest), count - 1)[:, [count - 1]]
        return np.flatnonzero((gaps <= radii * (1 + 1e-9) + 1e-12).any(0))

    def _squared_distances(self, queries: Array, index: Index) -> Array:
        a, b = queries - queries[0], self.scores.take(index, axis=0) - queries[0]
        left = np.column_stack([-2 * a, np.einsum("nd,nd->n", a, a), np.ones(len(a))])
        right = np.column_stack([b, np.ones(len(b)), np.einsum("nd,nd->n", b, b)])
        return left @ right.T

    def _refine(self, queries: Array, candidates: Index) -> tuple[Array, Array]:
        """Return the neighbours' moments. Each round selects them anew by their own covariance."""
        size, ties, ndim = self.size, self.tie_covariance, queries.shape[1]
        clouds = self.points.take(candidates, axis=0) - queries[:, None]
        weights = self.weights[candidates]
        starts = np.arange(len(clouds))[:, None] * clouds.shape[1]
        means, factors = _moments(clouds[:, :size], weights[:, :size], ties)
        for _ in range(self.rounds):
            whitened = clouds @ np.ascontiguousarray(transposed(invert_lower(factors)))
            whitened *= whitened
            nearest = starts + _smallest(whitened @ np.ones(ndim), size)
            chosen = clouds.reshape(-1, ndim).take(nearest, axis=0)
            means, factors = _moments(chosen, weights.take(nearest), ties)
        return queries + means, factors
