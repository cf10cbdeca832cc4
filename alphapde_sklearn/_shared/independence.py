"""Count the independent events of a simulation, which copies and heavy weights make fewer."""

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.stats import chi2, rankdata
from sklearn.neighbors import NearestNeighbors

from .statistics import (
    copy_labels,
    distinct_rows,
    effective_size,
    mean_and_std,
    related_rows,
    repeats_are_copies,
    spacings,
    totals,
)
from .typing import Array, Index, Mask

# Among independent events on a line, the next neighbour after the m nearest lies g times as far
# with a chance of g^-m. Such a jump is wide if that chance is this small, with g kept in limits.
# Under the lower one a jump may be the simulation's own structure, and the upper one serves pairs.
_CHANCE_OF_JUMP = 1 / 256
_LEAST_JUMP, _MOST_JUMP = 2.0, 4.0
# Near copies count only if this share of the events have some. On a line, where chance makes most
# such jumps, about 0.2 do. A smaller share cannot outweigh the other events in any score.
_LEAST_SHARE = 0.4
_PROBES = 64  # events that are looked at first, so that an ordinary table costs next to nothing
_MOST_COPIES = 200  # of one event
_SEVERAL = 3  # columns; one or two may be functions of a discrete parameter
_FEWEST_ORIGINALS = 30  # fewer clusters than this are the simulation's own structure
_PLANE_POINTS = 3  # neighbouring values of the parameters, for each coefficient of a plane
# The variance between groups over that within them. Independent events stay under 1, and a jitter
# of half the noise gives 4.
_LEAST_CONTRAST = 3.0
_JOINING_STEPS = 2  # enough to cross a cluster, and too few to chain through a dense region
_FEWEST_IN_STREAM = 10  # events for each value of the parameters, on average
_CLEAR = 6.0  # deviations; the sum of a few squares has a longer tail than a normal


def related_events(X: Array, y: Array) -> Index:
    """Return a label for each event, which its copies and near copies share."""
    if (originals := near_originals(X, y)) is None:
        return exact_labels(X, y)
    return np.unique(originals, return_inverse=True)[1]


def held_out_together(X: Array, y: Array) -> Index:
    """Return labels that copies, near copies and small groups with equal parameters share."""
    return related_rows(X, y, near_originals(X, y))


def exact_labels(X: Array, y: Array) -> Index:
    """Return a label for each event, which its exact copies share.

    In a table of a few discrete columns, independent events are equal by chance. So equal rows are
    surely copies only if a continuous column, or several of any kind, tell all distinct rows apart.
    Otherwise `copy_labels` decides.
    """
    first, labels = distinct_rows(X, y)
    if len(first) == len(y):
        return labels
    is_unique = np.array([len(np.unique(column)) == len(first) for column in X[first].T], bool)
    is_continuous = spacings(X[:, is_unique]) == 0
    if is_unique.sum() >= _SEVERAL or is_continuous.any():
        return labels
    return copy_labels(np.nan_to_num(np.hstack([X, y])))


def near_originals(X: Array, y: Array) -> Index | None:
    """Return the row of which each event is a near copy, or None if such events are rare.

    An event may be reused with some jitter, as in data augmentation. If its parameters were left
    alone, they show which rows belong together. Otherwise only a small jitter can be recognised.
    """
    originals = _originals_by_parameters(X, y) if y.shape[1] else None  # a background has none
    return _originals_by_distance(X, y) if originals is None else originals


def _originals_by_parameters(X: Array, y: Array) -> Index | None:
    """Return the first row with each event's parameters, if such rows are near copies.

    Independent events at one alpha scatter as much as those at neighbouring values do. Near copies
    scatter far less among themselves than their mean does about the trend of their neighbours.
    """
    k = y.shape[1]
    first, groups = distinct_rows(y)
    sizes = np.bincount(groups)
    # More parameters need more values, before a plane through some neighbours fits the trend.
    if len(first) < _FEWEST_ORIGINALS * k**2 or sizes.max() > _MOST_COPIES:
        return None
    if np.mean(sizes[groups] > 1) < _LEAST_SHARE:
        return None
    x = _coordinates(X)
    means = np.column_stack([np.bincount(groups, column) / sizes for column in x.T])
    within = ((x - means[groups]) ** 2).sum(0) / (len(x) - len(first))
    jittered = within > np.finfo(float).eps

    # How far some groups' means lie from a plane through their neighbours' means.
    values = _coordinates(y[first])
    probes = np.unique(np.linspace(0, len(first) - 1, _PROBES).astype(np.intp))
    nearest = np.argsort(cdist(values[probes], values))[:, 1 : 1 + _PLANE_POINTS * (k + 1)]
    offsets = values[nearest] - values[probes, None]
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2)
    trends = (np.linalg.pinv(design) @ means[nearest])[:, 0]
    # A variance that outliers do not move: the median square of a normal is 0.45 of its variance.
    between = np.median((means[probes] - trends) ** 2, axis=0) / chi2.median(1)

    are_copies = jittered.any() and (between > _LEAST_CONTRAST * within)[jittered].all()
    return first[groups] if are_copies else None


def _originals_by_distance(X: Array, y: Array) -> Index | None:
    """Return the first row of each event's cluster, if clusters are common.

    Near copies form a cluster in (x, alpha) that stands apart: its members are one another's
    nearest neighbours, up to a wide jump.
    """
    first, copies = distinct_rows(X, y)
    most = min(_MOST_COPIES, len(first) // _FEWEST_ORIGINALS)
    if most < 2:
        return None
    points = _coordinates(np.hstack([X[first], y[first]]))

    # A few probes show whether it is worth finding the neighbours of every event.
    probes = points[np.linspace(0, len(points) - 1, _PROBES).astype(np.intp)]
    nearest = [np.partition(cdist([probe], points)[0], most)[: most + 1] for probe in probes]
    probed_sizes = _cluster_sizes(np.sort(nearest))
    if np.mean(probed_sizes > 1) < _LEAST_SHARE:
        return None

    n_neighbours = min(2 * probed_sizes.max(), most) + 1
    distances, neighbours = (
        NearestNeighbors(n_neighbors=n_neighbours).fit(points).kneighbors(points)
    )
    sizes = _cluster_sizes(distances)
    labels = _mutual_clusters(neighbours, sizes)
    in_cluster = np.bincount(labels)[labels] > 1
    if in_cluster.mean() < _LEAST_SHARE:
        return None
    # A table of a few discrete columns has clusters too, and new events will fall into them.
    if len(distinct_rows(X)[0]) <= labels.max() + 1 and not repeats_are_copies(np.nan_to_num(X)):
        return None

    # Where two originals lie close, no jump parts their copies. The clear clusters show how far
    # the jitter reaches, and the other events join whatever lies within that reach.
    extents = distances[np.arange(len(points)), sizes - 1]
    within_reach = distances <= np.median(extents[in_cluster])
    cluster_sizes = np.bincount(labels)[labels]
    is_whole = cluster_sizes >= np.median(cluster_sizes[in_cluster])
    labels = _joined(labels, neighbours, within_reach & ~is_whole[:, None])
    _, leaders, labels = np.unique(labels, return_index=True, return_inverse=True)
    return first[leaders][labels][copies]


def _mutual_clusters(neighbours: Index, sizes: Index) -> Index:
    """Label the events, linking two if each is among the other's `sizes` nearest `neighbours`."""
    rows, ranks = np.nonzero(np.arange(neighbours.shape[1]) < sizes[:, None])
    pairs = rows, neighbours[rows, ranks]
    links = sparse.csr_matrix((np.ones(len(rows)), pairs), shape=(len(neighbours),) * 2)
    return connected_components(links.multiply(links.T), directed=False)[1]


def _joined(labels: Index, neighbours: Index, within_reach: Mask) -> Index:
    """Give each cluster the lowest label that one of its events has within reach."""
    for _ in range(_JOINING_STEPS):
        lowest_nearby = np.where(within_reach, labels[neighbours], len(labels)).min(1)
        new_labels = np.arange(labels.max() + 1)
        np.minimum.at(new_labels, labels, lowest_nearby)
        labels = new_labels[labels]
    return labels


def _coordinates(table: Array) -> Array:
    """Return the columns in units of their quartiles' distance, with long tails drawn in."""
    mean, std = mean_and_std(table, np.full(len(table), 1 / len(table)))
    table = np.where(np.isnan(table), mean, table)
    low, middle, high = np.quantile(table[:: len(table) // 2000 + 1], [0.25, 0.5, 0.75], axis=0)
    # A rare flag has no distance between its quartiles, or only that of the jitter.
    spread = np.where(high - low > std / 10, high - low, std)
    return np.arcsinh((table - middle) / np.where(spread > 0, spread, np.inf))


def _cluster_sizes(distances: Array) -> Index:
    """Return how many events lie before each row's last wide jump, the event itself included.

    The distances (n, m) increase along each row, and the first is the event's own.
    """
    n_others = np.arange(1, distances.shape[1] - 1)
    least_ratio = np.clip(_CHANCE_OF_JUMP ** (-1 / n_others), _LEAST_JUMP, _MOST_JUMP)
    is_jump = distances[:, 2:] > least_ratio * distances[:, 1:-1]
    return np.where(is_jump, n_others + 1, 1).max(1)


def stream_positions(X: Array, y: Array) -> Index | None:
    """Return each event's place among those with its parameters, if one place shares its noise.

    That happens when a generator starts from the same seed at every value of the parameters. An
    observable's rank is then correlated between the i-th events of all values. Rows that were only
    sorted are as much correlated with the next place as with their own, so that part is taken off.
    """
    first, values = distinct_rows(y)
    if not 1 < len(first) <= len(y) / _FEWEST_IN_STREAM:
        return None
    sizes = np.bincount(values)
    starts = (np.cumsum(sizes) - sizes)[values]
    places = np.argsort(np.argsort(values, kind="stable")) - starts
    counts = np.bincount(places)
    n_pairs = (counts * (counts - 1.0)).sum()
    for column in np.nan_to_num(X.T):
        # Ranks within each value, with mean zero and variance one. Ties share their mean rank.
        by_value_then_column = values * (len(y) + 1.0) + rankdata(column)
        ranks = rankdata(by_value_then_column) - starts
        z = (ranks - 0.5) / sizes[values] - 0.5
        z /= z.std() or 1.0
        sums = np.bincount(places, z)
        at_same_place = sums @ sums - z @ z
        at_next_place = sums[1:] @ sums[:-1]
        # Among independent events, these have the variances 2 n_pairs and n_pairs + n.
        if at_same_place - abs(at_next_place) > _CLEAR * np.sqrt(3 * n_pairs + len(y)):
            return places
    return None


def independent_size(labels: Index, weights: Array) -> float:
    """Return Kish's effective number of the events with different labels."""
    return effective_size(totals(labels, weights))


def capped_weights(labels: Index, weights: Array, least: float) -> Array:
    """Return weights that sum to one, with the heaviest cut down until `least` events count.

    This is truncated importance sampling (Ionides 2008). It trades the noise of a few events for a
    bias towards the unweighted simulation. Events that share a label are cut together.
    """
    sums = totals(labels, weights)
    if effective_size(sums) >= least:
        return weights

    def surplus(log_cap: float) -> float:
        return effective_size(np.minimum(sums, np.exp(log_cap))) - least

    cap = np.exp(brentq(surplus, np.log(sums.min()), np.log(sums.max()), xtol=1e-12))
    capped = weights * np.minimum(cap / sums, 1)[labels]
    return capped / capped.sum()
