"""Gaussians that follow the simulated observables from place to place.

A patch is the mean and covariance of the events around one of them, its anchor. A row's distance
from the simulation is its Mahalanobis distance from the patch of the nearest anchor. So a step
across a thin sheet of events is long, and the same step along it is short.
"""

from dataclasses import dataclass

import numpy as np

from ..._densities.sums.gaussians import transposed
from ..._densities.sums.tiles import CACHE_TILE, MEMORY_TILE, blocks
from ..._shared.typing import Array, Index, Mask

# So many events fix one axis of a covariance. The axes that are left over share one variance.
_EVENTS_PER_AXIS = 4
# The least variance along any axis of a correlation matrix, for columns that repeat others.
_THINNEST = 1e-8
# The variance of a column that most neighbours share one value of, such as a category or a zero.
# They cannot show its spread, and another value one unit away is then about three deviations off.
_TIED_VARIANCE = 0.1
# Copying this many values of precision matrices takes as long as one product with a whole patch.
_COPIED = 2000
_HEAVIEST = 0.9  # no neighbour weighs more than this quantile of them, so that many have a say


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Complete events that patches are fitted to, in units of about one deviation."""

    points: Array  # (N, d)
    weights: Array  # (N,)
    steps: Array  # (d,): between the values of a discrete column, and 0 for the others
    size: int  # how many make a patch

    def only(self, columns: Mask, size: int) -> "Neighbours":
        """Return some of the columns, with another size of patch."""
        return Neighbours(self.points[:, columns], self.weights, self.steps[columns], size)

    def patches(self, anchors: Array, judged: Mask | slice = slice(None)) -> "Patches":
        """Return a patch for each anchor (A, d), of the events nearest in the `judged` columns."""
        count, d = anchors.shape
        points = self.points[:, judged]
        means, precisions = np.empty((count, d)), np.empty((count, d, d))
        for part in blocks(count, MEMORY_TILE / max(len(points), self.size * d, d * d)):
            distances = _distance_keys(anchors[part][:, judged], points)
            rows = np.argpartition(distances, self.size - 1)[:, : self.size]
            means[part], precisions[part] = self._gaussians(rows)
        return Patches(anchors, means, precisions)

    def _gaussians(self, rows: Index) -> tuple[Array, Array]:
        """Return the mean (A, d) and the precision (A, d, d) of each set of events (A, size)."""
        points, weights = self.points[rows], self.weights[rows]
        weights = np.minimum(weights, np.quantile(weights, _HEAVIEST, axis=1, keepdims=True))
        weights /= weights.sum(1, keepdims=True)
        means = (weights[:, None] @ points)[:, 0]
        offsets = points - means[:, None]
        covariances = transposed(offsets * weights[..., None]) @ offsets

        # A discrete column needs a least variance. Rounding to steps has step^2 / 12 (Sheppard).
        medians = np.partition(points, self.size // 2, axis=1)[:, [self.size // 2]]
        tied = (points == medians).mean(1) >= 0.5
        floors = np.maximum(self.steps**2 / 12, _TIED_VARIANCE * tied)
        covariances += floors[..., None] * np.eye(len(self.steps))
        effective_sizes = 1 / (weights**2).sum(1)
        return means, _precisions(covariances, effective_sizes)


def _precisions(covariances: Array, n_events: Array) -> Array:
    """Invert covariances (A, d, d), also if they come from fewer events (A,) than dimensions.

    Only the widest axes are trusted. The others get the mean of their variances, as in
    probabilistic PCA (Tipping and Bishop 1999).
    """
    deviations = np.sqrt(np.einsum("aii->ai", covariances))
    units = deviations[:, :, None] * deviations[:, None, :]
    variances, axes = np.linalg.eigh(covariances / units)  # in rising order
    rank_from_top = np.arange(variances.shape[1])[::-1]
    untrusted = rank_from_top >= np.floor(n_events[:, None] / _EVENTS_PER_AXIS)
    shared = (variances * untrusted).sum(1) / np.maximum(untrusted.sum(1), 1)
    variances = np.maximum(np.where(untrusted, shared[:, None], variances), _THINNEST)
    return (axes / variances[:, None]) @ transposed(axes) / units


@dataclass(frozen=True, eq=False)
class Patches:
    """One Gaussian for each of A anchors. Rows may hold NaN, which is integrated out."""

    anchors: Array  # (A, d)
    means: Array  # (A, d)
    precisions: Array  # (A, d, d)

    def distances(self, u: Array) -> Array:
        """Return each row's Mahalanobis distance from its patch, (n,)."""
        u = np.ascontiguousarray(u, float)
        labels, gaps = nearest(u, self.anchors), np.isnan(u)
        offsets: Array = u - self.means.take(labels, 0)
        if gaps.any():
            offsets = self._completed(np.where(gaps, 0.0, offsets), gaps, labels)
        squares = np.einsum("ij,ij->i", offsets, self._precision_times(offsets, labels))
        return np.sqrt(np.abs(squares))

    def regressions(self, u: Array, labels: Index) -> tuple[Array, Array, Array]:
        """Regress each column of complete rows on the others, in the given patches.

        Returns the standardised residuals, the deviations that they are in units of, and the
        squared distances of the other columns alone, (n, d) each.
        """
        # sd(u_j | rest) = P_jj^(-1/2),  u_j - E[u_j | rest] = (P (u - mean))_j / P_jj
        offsets = u - self.means[labels]
        gradients = self._precision_times(offsets, labels)
        deviations = np.einsum("aii->ai", self.precisions)[labels] ** -0.5
        residuals = gradients * deviations
        squared_distances = (offsets * gradients).sum(1, keepdims=True)
        return residuals, deviations, squared_distances - residuals**2

    def _completed(self, offsets: Array, gaps: Mask, labels: Index) -> Array:
        """Return offsets from the patches' means (n, d), with each gap at its conditional mean.

        They come in with zeros at the `gaps`, and are changed in place. The Mahalanobis distance of
        a row that is so completed equals that of its observed columns under their marginal.
        """
        # offset_gaps = -P[gaps, gaps]^-1 P[gaps, seen] offset_seen
        gradients, counts = self._precision_times(offsets, labels), gaps.sum(1)
        for count in np.unique(counts[counts > 0]):  # equally many gaps are solved in one call
            alike = np.flatnonzero(counts == count)
            for part in blocks(len(alike), MEMORY_TILE / count**2):
                rows = alike[part, None]
                columns = np.nonzero(gaps[alike[part]])[1].reshape(-1, count)
                block = self.precisions[labels[rows, None], columns[:, :, None], columns[:, None]]
                solutions = np.linalg.solve(block, gradients[rows, columns, None])
                offsets[rows, columns] = -solutions[..., 0]
        return offsets

    def _precision_times(self, vectors: Array, labels: Index) -> Array:
        """Multiply each vector (n, d) by the precision of its patch."""
        # A few rows each take a copy of their matrix. Many are sorted, for one product a patch.
        if vectors.size * vectors.shape[1] <= _COPIED * len(self.anchors):
            return np.einsum("nij,nj->ni", self.precisions.take(labels, 0), vectors)
        order = np.argsort(labels.astype(np.int16), kind="stable")  # a radix sort
        grouped, ends = vectors.take(order, 0), np.bincount(labels).cumsum()
        for precision, start, end in zip(self.precisions, [0, *ends], ends, strict=False):
            grouped[start:end] = grouped[start:end] @ precision
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return grouped.take(places, 0)


def nearest(u: Array, anchors: Array) -> Index:
    """Return the anchor that is nearest to each row, in the columns that the row has."""
    labels = np.empty(len(u), np.intp)
    for part in blocks(len(u), CACHE_TILE / len(anchors)):
        labels[part] = _distance_keys(u[part], anchors).argmin(1)
    return labels


def _distance_keys(u: Array, points: Array) -> Array:
    """Return |u - point|^2 - |u|^2 in the columns that each row has, (n, m).

    For each row of u, this orders the points as their distances do, and is one matrix product.
    """
    gaps = np.isnan(u)
    if gaps.any():
        return ~gaps @ points.T**2 - 2 * np.where(gaps, 0.0, u) @ points.T
    keys = u @ (-2 * points.T)
    keys += (points**2).sum(1)
    return keys
