"""Every term at every point, in float64: the reference for the other algorithms."""

from collections.abc import Iterator

import numpy as np

from ..._shared.typing import Array, Index
from .gaussians import Gaussians
from .tiles import CACHE_TILE, MEMORY_TILE, blocks, log_sum_exp

# (rows of the points, the terms that matter to them, the exponents of those terms at those rows)
Neighbours = Iterator[tuple[Index, Index, Array]]

_ROWS = 32


def exact_log_sum(gaussians: Gaussians, points: Array, index: Index | None = None) -> Array:
    """Return the log of the sum of all terms, or of the indexed ones, at each point."""
    result = np.full(len(points), -np.inf)
    n_terms = len(gaussians) if index is None else len(index)
    for rows in blocks(len(points), max(_ROWS, CACHE_TILE / max(n_terms, 1))):
        for terms in blocks(n_terms, CACHE_TILE / (rows.stop - rows.start)):
            exponents = gaussians.exponents(points[rows], terms if index is None else index[terms])
            result[rows] = np.logaddexp(result[rows], log_sum_exp(exponents))
    return result


def exact_exponents(gaussians: Gaussians, points: Array, rows: Index, index: Index) -> Neighbours:
    """Yield the exponents of the indexed terms at the given rows, in bounded memory."""
    for part in blocks(len(rows), MEMORY_TILE / len(index)):
        yield rows[part], index, gaussians.exponents(points[rows[part]], index)


class BruteSum:
    """Sums without truncation."""

    # The share of a caller's tolerance that may be spent on dropping mixture components. It is
    # tiny here, because scikit-learn wants the batches of a small problem to agree to 1e-7.
    pruning = 1e-7

    def __init__(self, gaussians: Gaussians) -> None:
        self.gaussians = gaussians

    def log_sum(self, points: Array, floor: Array | None = None) -> Array:
        """Return the log of the sum at each point, (q,)."""
        return exact_log_sum(self.gaussians, points)

    def neighbours(self, points: Array, tolerance: float) -> Neighbours:
        """Yield tiles with every term."""
        index = np.arange(len(self.gaussians))
        return exact_exponents(self.gaussians, points, np.arange(len(points)), index)
