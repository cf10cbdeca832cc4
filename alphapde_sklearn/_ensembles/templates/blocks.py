"""Blocks of simulated events that are neighbours in u.

A local regression gives such neighbours nearly the same weight. So the mean of a block can stand
for its events, and a regression over a few hundred blocks for one over all the simulation.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from ..._shared.typing import Array, Index
from .samples import Sample

_FEWEST_BLOCKS = 256  # whose scatter gives the noise of a mean to about 10%
_MOST_EVENTS = 400  # of a block, so that a window of a large simulation still holds a hundred
_FEWEST_EVENTS = 4  # of a block; a smaller simulation is quick as it is


class Blocks(NamedTuple):
    """A partition of n events into B blocks."""

    labels: Index  # (n,): the block of each event
    averaging: csr_matrix  # (B, n): one over the sum of |w| in the block, for each of its events

    @classmethod
    def of(cls, sample: Sample) -> "Blocks | None":
        """Halve a sample at the median of its widest parameter, until the blocks are small enough.

        There are none for a small sample, nor for one whose events recur at several values of u,
        since its blocks would not be independent.
        """
        n = len(sample.u)
        if n < _FEWEST_EVENTS * _FEWEST_BLOCKS or sample.groups.max() + 1 < n:
            return None
        blocks: list[Index] = [np.arange(n)]
        while len(blocks) < max(_FEWEST_BLOCKS, n / _MOST_EVENTS):
            blocks = [half for rows in blocks for half in _halves(sample.u, rows)]
        labels = np.empty(n, np.intp)
        for label, rows in enumerate(blocks):
            labels[rows] = label
        sizes = np.bincount(labels, np.abs(sample.weights))
        return cls(labels, csr_matrix((1 / sizes[labels], (labels, np.arange(n)))))

    def means(self, values: Array, weights: Array, rows: Index | None = None) -> Array:
        """Return each block's weighted mean (q, B) of values (q, m) of all events, or some rows."""
        averaging = self.averaging if rows is None else self.averaging[:, rows]
        return np.asarray(averaging.multiply(weights).tocsr() @ values.T).T


def _halves(u: Array, rows: Index) -> list[Index]:
    widest = np.ptp(u[rows], axis=0).argmax()
    return np.array_split(rows[np.argsort(u[rows, widest], kind="stable")], 2)
