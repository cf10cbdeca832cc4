"""Events with observables missing: their patterns, and where in a frame they may lie."""

from collections.abc import Iterator

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index, Mask
from ..sums.gaussians import transposed
from ..sums.tiles import CACHE_TILE, blocks
from .whitening import Frame


def complete_rows(x: Array) -> Mask:
    """Return which rows have no value missing."""
    return np.asarray(~np.isnan(x).any(1))


def patterns_of(x: Array) -> Iterator[tuple[Index, Mask]]:
    """Yield the rows that have the same columns observed, and those columns."""
    observed = ~np.isnan(x)
    if observed.all():
        yield np.arange(len(x)), np.ones(x.shape[1], bool)
        return
    keys = np.packbits(observed, axis=1)
    order = np.lexsort(keys.T)
    changes = np.diff(keys[order], axis=0).any(1)
    for rows in np.split(order, np.flatnonzero(changes) + 1):
        yield rows, observed[rows[0]]


class Cloud(Record, stored_as="Cloud"):
    """Events in d dimensions. Each may lie anywhere on its point plus its pattern's directions."""

    points: Array  # (N, d)
    patterns: Index  # (N,): each event's row in the next two
    counts: Index  # (P,): how many directions were not observed
    directions: Array  # (P, most, d); the first `counts` of each are orthonormal

    @classmethod
    def of(cls, frame: Frame, x: Array, z: Array) -> "Cloud":
        """Return the events of observables that may hold NaN, and of parameters."""
        d1 = frame.n_observables
        ndim = d1 + z.shape[1]
        if not np.isnan(x).any():
            points, patterns = frame.joint(frame.observables(x), z), np.zeros(len(x), np.intp)
            return cls(points, patterns, np.zeros(1, int), np.zeros((1, 0, ndim)))
        points, patterns = np.empty((len(x), ndim)), np.empty(len(x), np.intp)
        found: list[Array] = []  # the directions of each pattern
        for rows, observed in patterns_of(x):
            if observed[frame.columns].all():
                u, gaps = frame.observables(x[rows]), np.zeros((0, ndim))
            else:
                reduced, axes = frame.given(observed)
                seen = axes[: len(reduced.columns), :d1]  # orthonormal directions in u
                u = reduced.observables(x[rows])[:, : len(seen)] @ seen
                _, eigenvectors = np.linalg.eigh(seen.T @ seen)
                unseen = eigenvectors.T[: d1 - len(seen)]  # those of eigenvalue zero
                # Alpha is known, so its residual moves against the regression.
                gaps = np.hstack([unseen, -frame.in_residual_units(unseen @ frame.slope.T)])
                gaps = np.linalg.qr(gaps.T)[0].T
            # Of all the points where an event may lie, keep the one nearest to the origin.
            joint = frame.joint(u, z[rows])
            points[rows] = joint - joint @ gaps.T @ gaps if len(gaps) else joint
            patterns[rows] = len(found)
            found.append(gaps)
        counts = np.array([len(gaps) for gaps in found])
        padded = [np.pad(gaps, ((0, counts.max() - len(gaps)), (0, 0))) for gaps in found]
        return cls(points, patterns, counts, np.array(padded))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Index) -> "Cloud":
        return Cloud(self.points.take(rows, 0), self.patterns[rows], self.counts, self.directions)

    def leading(self, ndim: int) -> "Cloud":
        """Return the first coordinates, which must include all the observables."""
        directions = self.directions[..., :ndim]
        if directions.size:
            directions = transposed(np.linalg.qr(transposed(directions))[0])
        return Cloud(self.points[:, :ndim], self.patterns, self.counts, directions)

    def tiles(self, n_kernels: int) -> Iterator[tuple[Index, Array, Array]]:
        """Yield rows with equally many gaps, their points (n, d) and directions (n, m, d)."""
        counts, ndim = self.counts[self.patterns], self.points.shape[1]
        for count in np.flatnonzero(np.bincount(counts)):
            rows = np.flatnonzero(counts == count)
            # The E step holds about this many values for each event, and a tile must fit in cache.
            width = max(n_kernels, ndim**2 / 2) + n_kernels * count * ndim / 4
            fewest = 16 if count else 128  # smaller tiles would spend their time in Python
            for part in blocks(len(rows), max(2 * CACHE_TILE / width, fewest)):
                some = rows[part]
                gaps = self.directions[:, :count].take(self.patterns[some], 0)
                yield some, self.points.take(some, 0), gaps
