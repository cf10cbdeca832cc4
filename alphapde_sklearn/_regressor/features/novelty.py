"""How unusual a row's distance from the simulation is.

Some events make the patches, and the others show which distances from them are ordinary. That is
split conformal prediction (Vovk, Gammerman and Shafer 2005): the rank of a new simulated row among
the held-out ones is uniform, however well or badly the patches fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import kmeans_plusplus
from sklearn.neighbors import NearestNeighbors

from ..._densities.kernels.gaps import patterns_of
from ..._shared.statistics import spacings, systematic_draws
from ..._shared.typing import Array, Index, Mask
from .patches import Neighbours, Patches, nearest

_HELD_OUT = 2500  # at most: the share of p-values under 0.05 is then right to 0.005
_FEWEST_ALIKE = 100  # held-out events with the same gaps as a row, to compare it with those alone
# A patch has at least this many events for each dimension, and at least this many in all.
_EVENTS_PER_DIMENSION, _FEWEST_NEIGHBOURS = 10, 20
# Two events are near copies if they lie within this share of the way to their 24th neighbours.
_MOST_COPIES, _COPY_DISTANCE = 24, 0.08
_TAIL = 0.1  # the share of the held-out distances that a power law is fitted to
_MOST_WORK = 2e9  # multiplications for all the patches, which limits the anchors of wide tables
_SWEEPS = 20  # of the Gibbs sampler that fills gaps; each forgets a good half of its start
# In more columns than this, one of them hardly changes which events are a row's neighbours.
_FEW_COLUMNS = 12
_RESIDUAL_EVENTS = 100  # give a deviation to 7%; unlike a p-value, it is read at face value
_WILD = 4.0  # deviations, which noise seldom reaches
_EIGH_WORK = 10  # an eigendecomposition takes about this many times d^3 multiplications


class Resolution(NamedTuple):
    """How finely the patches describe the simulation."""

    n_events: int  # the most that are used
    n_anchors: int  # the most patches
    share: float  # each patch takes in at least this share of the events that are not held out


@dataclass(frozen=True, eq=False)
class AsinhTransform:
    """u = scale asinh((z - median) / softness), which draws heavy tails in."""

    median: Array
    softness: Array  # the interquartile range, beyond which a column turns logarithmic
    scale: Array

    @classmethod
    def of(cls, z: Array) -> "AsinhTransform":
        """Return the map that gives events (N, d) unit variance, and categories unit steps."""
        ordered = np.sort(z, axis=0)  # which puts NaN last
        counts = (~np.isnan(z)).sum(0)
        places = (np.array([[0.25], [0.5], [0.75]]) * counts).astype(int)
        low, median, high = np.nan_to_num(np.take_along_axis(ordered, places, 0))
        # Where most values are equal, the column's own standard deviation stands in.
        softness = np.where(high > low, high - low, 1).astype(z.dtype)
        unscaled = cls(median, softness, np.ones_like(median))
        u = unscaled(z).astype(float)
        spread = np.sqrt(np.nansum(u**2, axis=0) / np.maximum(counts, 1))
        unit = np.maximum(spread, spacings(u))
        scale = 1 / np.where(unit > 0, unit, 1.0)
        return cls(median, softness, scale.astype(z.dtype))

    def __call__(self, z: Array) -> Array:
        return np.arcsinh((z - self.median) / self.softness) * self.scale


@dataclass(frozen=True, eq=False)
class Novelty:
    """Patches of some simulated events, and other events to compare rows with."""

    compression: AsinhTransform
    neighbours: Neighbours
    patches: Patches
    held_out: Array  # (M, d): compressed, with their gaps filled
    observed: Mask  # (M, d): which of those values were not filled in
    weights: Array  # (M,)

    @classmethod
    def of(cls, z: Array, weights: Array, resolution: Resolution) -> "Novelty":
        """Learn from z-scored events (N, d), which may hold NaN."""
        rng = np.random.default_rng(0)
        rows, weights = _thinned(weights, resolution.n_events, rng)
        compression = AsinhTransform.of(z[rows])
        u = compression(z[rows]).astype(float)
        steps, observed = spacings(u), ~np.isnan(u)
        held = _held_out(u, rng)
        u = _filled(u, rng)

        training = u[~held]
        count, d = training.shape
        size = max(_EVENTS_PER_DIMENSION * d, _FEWEST_NEIGHBOURS, int(resolution.share * count))
        neighbours = Neighbours(training, weights[~held], steps, min(size, count))
        n_anchors = 1  # which is enough if a patch takes in all the events
        if size < count:
            work_per_patch = d * d * (size + _EIGH_WORK * d)
            affordable = int(_MOST_WORK // work_per_patch)
            n_anchors = max(min(resolution.n_anchors, count, affordable), 1)
        # They are spread like the seeds of k-means, so that the tails get their share.
        anchors, _ = kmeans_plusplus(training, n_anchors, random_state=0, n_local_trials=1)
        patches = neighbours.patches(anchors)
        return cls(compression, neighbours, patches, u[held], observed[held], weights[held])

    def distances(self, z: Array) -> Array:
        """Return how many deviations each row lies from the events near it, (n,)."""
        return self.patches.distances(self.compression(z))

    def rare_distance(self, chance: float) -> float:
        """Return the distance that a simulated row exceeds with a given, very small chance.

        The held-out events are too few to count that. So their tail is extrapolated as a power law,
        which gives too large a distance for any lighter tail.
        """
        distances = np.sort(self.patches.distances(self.held_out)).clip(min=1.0)
        n = len(distances)
        k = min(max(int(_TAIL * n), 5), n - 1)
        if not k:
            return np.inf
        # Hill's (1975) estimate of the tail index, from the k largest of n distances.
        threshold = distances[-k - 1]
        index = np.log(distances[-k:] / threshold).mean()
        # Weissman's (1978) quantile. The cap on the index only keeps it finite.
        return float(threshold * (k / (n * chance)) ** min(index, 10))

    def p_values(self, z: Array) -> Array:
        """Return the share of simulated rows that lie at least as far out as each row, (n,)."""
        result, distances = np.ones(len(z)), self.distances(z)
        for rows, observed in patterns_of(z):
            if observed.any():
                # The held-out events are measured in the same columns as these rows.
                peers = self._peers(observed)
                usual = self.patches.distances(np.where(observed, self.held_out[peers], np.nan))
                result[rows] = _tail_shares(distances[rows], usual, self.weights[peers])
        return result

    def _peers(self, observed: Mask) -> Mask:
        """Return the held-out events that a row with these columns is compared with.

        Best are those with the same gaps, since a gap may go with the other values. Next are
        those that have its columns, and last all of them, with the values that were filled in.
        """
        same = np.asarray((self.observed == observed).all(1))
        sufficient = np.asarray(self.observed[:, observed].all(1))
        enough = min(_FEWEST_ALIKE, len(same) / 2)
        for peers in (same, sufficient):
            if peers.sum() >= enough:
                return peers
        return np.ones(len(same), bool)

    def residuals(self, z: Array) -> Array:
        """Return how many deviations each value lies from what the row's others predict, (n, d)."""
        u, result = self.compression(z).astype(float), np.full(z.shape, np.nan)
        for rows, observed in patterns_of(z):
            if observed.any():
                result[np.ix_(rows, observed)] = self._residuals(u[rows][:, observed], observed)
        return result

    def _residuals(self, u: Array, observed: Mask) -> Array:
        """Return `residuals` of transformed rows u (n, c), which hold the `observed` columns."""
        size = max(self.neighbours.size, min(_RESIDUAL_EVENTS, len(self.neighbours.points) // 3))
        neighbours = self.neighbours.only(observed, size)
        anchors = self.patches.anchors[:, observed]
        d = u.shape[1]

        def in_nearest_patch(rows: Array, places: Array, judged: Mask) -> Array:
            """Return `Patches.regressions`, (3, n, d), near `places` in the `judged` columns."""
            labels = nearest(places[:, judged], anchors[:, judged])
            used, labels = np.unique(labels, return_inverse=True)
            patches = neighbours.patches(anchors[used], judged)
            return np.array(patches.regressions(rows, labels))

        def regressions(rows: Array, places: Array) -> Array:
            """Return the same, where no column has helped to choose its own patch."""
            if d > _FEW_COLUMNS:
                return in_nearest_patch(rows, places, np.ones(d, bool))
            # Neighbours that were chosen by a column's own value would predict that value.
            columns = [in_nearest_patch(rows, places, np.arange(d) != j)[..., j] for j in range(d)]
            return np.stack(columns, axis=-1)

        residuals, deviations, distances_of_rest = regressions(u, places=u)
        # A wild value leads the other columns to the wrong neighbours. It is the one without which
        # the rest fit best, so look for them again with its prediction in its place.
        rows = np.flatnonzero(np.abs(residuals).max(1) > _WILD)
        if len(rows) and d > 2:  # of two columns, either may be the wild one
            wild = np.arange(d) == distances_of_rest[rows].argmin(1)[:, None]
            places = u[rows] - wild * residuals[rows] * deviations[rows]
            residuals[rows] = regressions(u[rows], places)[0]
        return residuals


def _tail_shares(distances: Array, usual: Array, weights: Array) -> Array:
    """Return the conformal p-value of each of the `distances`, (n,).

    That is the weighted share of the `usual` distances (M,) that are at least as large, with the
    row counted among them. For equal weights it is (1 + their number) / (1 + M).
    """
    order = np.argsort(usual)
    usual, weights = usual[order], weights[order] / weights.sum()
    tails = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
    # Equal rows tie, whatever the rounding of the batch that they came in.
    beyond = tails[np.searchsorted(usual, distances * (1 - 1e-6))]
    typical_weight = weights @ weights  # which the row itself is given
    shares = np.minimum((beyond + typical_weight) / (1 + typical_weight), 1.0)
    # Past the last one, the share falls as 1 / distance^2, as slowly as Chebyshev's bound.
    last = max(usual[-1], 1.0)
    return shares * (last / np.maximum(distances, last)) ** 2


def _thinned(weights: Array, size: int, rng: np.random.Generator) -> tuple[Index, Array]:
    """Return up to `size` rows in random order, drawn by their weights, and new weights."""
    order = rng.permutation(len(weights))
    rows = order[np.unique(systematic_draws(weights[order], size, rng))]
    if len(rows) < 2:  # one event has nearly all the weight
        rows = np.argsort(weights)[-2:]
    # A row that is lighter than one draw was kept by chance, and stands for those that were not.
    return rows, np.maximum(weights[rows], weights.sum() / size)


def _held_out(u: Array, rng: np.random.Generator) -> Mask:
    """Choose up to half of the events. Near copies stay together, or they would fit too well."""
    n = len(u)
    search = NearestNeighbors(n_neighbors=min(_MOST_COPIES, n - 1)).fit(np.nan_to_num(u))
    distances, others = search.kneighbors()
    # Link the near copies. Each connected group of events is then held out as a whole.
    rows, places = np.nonzero(distances < _COPY_DISTANCE * distances[:, -1:])
    links = coo_matrix((np.ones(len(rows)), (rows, others[rows, places])), shape=(n, n))
    count, labels = connected_components(links, directed=False)
    if count < 2:
        count, labels = n, np.arange(n)
    share = min(0.5, _HELD_OUT / n)
    n_groups_held = max(int(count * share), 1)
    return rng.permutation(count)[labels] < n_groups_held


def _filled(u: Array, rng: np.random.Generator) -> Array:
    """Return events with each gap drawn from a normal regression on the other columns.

    Filling in the regression's mean would make the events look thinner than they are. This is
    stochastic EM (Celeux and Diebolt 1985), with one Gibbs sweep between estimates.
    """
    gaps = np.isnan(u)
    if not gaps.any():
        return u
    u = np.where(gaps, rng.standard_normal(u.shape), u)
    for _ in range(_SWEEPS):
        mean = u.mean(0)
        offsets = u - mean
        # This keeps the covariance invertible, and matters only where events are few.
        ridge = np.eye(u.shape[1]) * min(u.shape[1] / len(u), 1) ** 2
        precision = np.linalg.inv(offsets.T @ offsets / len(u) + ridge)
        for j in np.flatnonzero(gaps.any(0)):
            # Given the rest, offset j is normal with the variance 1 / P_jj, and its mean lies
            # (P offsets)_j / P_jj below its present value.
            rows = gaps[:, j]
            to_mean = -offsets[rows] @ precision[j] / precision[j, j]
            noise = rng.standard_normal(rows.sum()) / np.sqrt(precision[j, j])
            offsets[rows, j] += to_mean + noise
        u = np.where(gaps, offsets + mean, u)
    return u
