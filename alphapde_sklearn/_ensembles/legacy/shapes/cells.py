"""A likelihood from counting: cells of the statistics, with probabilities smooth in u.

Data and simulation are cut into the same cells, so the statistics may be distributed in any way.
This suits events that say little each, and discrete observables.
"""

import numpy as np
from scipy.special import log_softmax

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index
from .shape import Shape


class QuantilePartition(Record, stored_as="Partition"):
    """Cells of equal weight: each column in turn cuts the cells that the earlier ones made."""

    edges: tuple[Array, ...]  # for each column, (cells so far, cuts)

    def cells(self, t: Array) -> Index:
        cells = np.zeros(len(t), np.intp)
        for column, edges in zip(t.T, self.edges, strict=False):
            values, pieces = np.ascontiguousarray(column), np.zeros(len(t), np.int16)
            for cut in edges.T:
                pieces += values > (cut.take(cells) if len(cut) > 1 else cut)
            cells = cells * (edges.shape[1] + 1) + pieces
        return cells


class CellShape(Shape, stored_as="Cells"):
    """p(cell | u) = softmax(coefficients @ terms(u)), with coefficients (C, L)."""

    partition: QuantilePartition
    denoised: bool = False  # whether the coefficients were shrunk; it changes no answer

    def on_grid(self, t: Array, grid: Array, changes: Array | None = None) -> Array:
        logits = self.coefficients @ (terms := self.terms(grid))
        if changes is not None:
            logits += np.einsum("gcl,lg->cg", changes, terms)
        table = log_softmax(logits, axis=0)
        return np.maximum(table[self.partition.cells(t)], -30.0)

    def pooled(self, t: Array) -> tuple[Array, Array]:
        _, first, counts = np.unique(self.partition.cells(t), return_index=True, return_counts=True)
        return t[first], counts.astype(float)
