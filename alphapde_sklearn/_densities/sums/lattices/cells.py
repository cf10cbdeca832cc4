"""Which blocks of a sparse lattice are stored, addressed by one integer code each."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...._shared.typing import Array, Index, Mask

MAX_DIMENSIONS = 4
_BITS = 15  # per axis, so that four fit in an int64
_MIDDLE = 1 << (_BITS - 1)
# A column of cells with fewer events than this is left to the tree, which is quick there.
# A cell in four dimensions costs thirty times as much as one in three.
_FEWEST_EVENTS = {1: 4, 2: 4, 3: 4, 4: 120}
_MEMORY = 400 << 20  # bytes in one lattice; beyond that only the densest columns are served


def encode(cells: Array) -> tuple[Index, Mask]:
    """Return the code of each cell (n, d), and whether it lies within the coded range."""
    limit = _MIDDLE - 4
    digits = np.clip(cells, -limit, limit).astype(np.int64) + _MIDDLE
    return digits @ _places(cells.shape[1]), np.abs(cells).max(1) < limit - 3


def decode(codes: Index, ndim: int) -> Index:
    """Return the cells (n, ndim) of the codes' last axes."""
    return codes[:, None] // _places(ndim) % (1 << _BITS) - _MIDDLE


def halo(ndim: int) -> Index:
    """Return what to add to a code to reach its 3 ** ndim neighbours, in C order."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=ndim)), dtype=np.int64)
    return steps @ _places(ndim)


def stride(n_axes: int) -> int:
    """Return the number that divides a code to drop its last axes."""
    return 1 << (_BITS * n_axes)


def groups(codes: Index, rows: Index) -> Iterator[tuple[int, Index]]:
    """Yield each distinct code among the given rows, with the rows that have it."""
    rows = rows[np.argsort(codes[rows], kind="stable")]
    distinct, starts = np.unique(codes[rows], return_index=True)
    return zip(distinct.tolist(), np.split(rows, starts[1:]), strict=False)


def _places(ndim: int) -> Index:
    return np.array([stride(axis) for axis in reversed(range(ndim))], dtype=np.int64)


def _dilate(codes: Index, ndim: int) -> Index:
    for place in _places(ndim):
        codes = np.unique(np.concatenate([codes - place, codes, codes + place]))
    return codes


class Layout:
    """The plan of a lattice, cheap enough to make before deciding to build one.

    Space is cut into cubic cells, and a cell's nodes form a block. A point uses its own block
    and the adjacent ones. A column is all cells that differ only in the last `n_free` axes;
    columns are served whole, so that they can be sliced.
    """

    def __init__(self, points: Array, n_free: int, rtol: float) -> None:
        self.ndim = ndim = points.shape[1]
        self.n_free = n_free
        # The trapezoid rule errs by 2 exp(-pi^2 / (2 spacing^2)) an axis: a tenth of rtol in all.
        self.spacing = float(np.pi / np.sqrt(2 * np.log(20 * ndim / rtol)))
        # The margin of e^-19 lets a sum of one term be served among a million others.
        self.side = int(np.ceil(np.sqrt(19 - np.log(rtol)) / self.spacing))
        self.origin = np.median(points[:: len(points) // 1000 + 1], axis=0)
        self.codes, coded = encode(self.locate(points)[0])

        event_columns = self.codes // stride(n_free)
        columns, counts = np.unique(event_columns, return_counts=True)
        usable = ~np.isin(
            columns, _dilate(_dilate(event_columns[~coded], ndim - n_free), ndim - n_free)
        )
        occupied = np.unique(self.codes)
        fewest = _FEWEST_EVENTS[ndim]
        while True:
            served = usable & (counts >= fewest)
            self.columns = columns[served]
            stored = _dilate(self.columns, ndim - n_free)
            reaching = np.isin(occupied // stride(n_free), _dilate(stored, ndim - n_free))
            self.sources = occupied[reaching]
            blocks = _dilate(self.sources, ndim)
            self.blocks = blocks[np.isin(blocks // stride(n_free), stored)]
            if len(self.blocks) * self.side**ndim * 8 <= _MEMORY:
                break
            fewest *= 2
        self.served_share = float(counts[served].sum() / len(points))

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Return each point's cell, and its position inside in units of the spacing."""
        position = (points - self.origin[: points.shape[1]]) / self.spacing
        cells = np.floor(position / self.side)
        return cells, position - cells * self.side

    def slots(self, codes: Index) -> Index:
        """Return where the blocks are stored; one past the end for those that are not."""
        found = np.searchsorted(self.blocks, codes)
        present = self.blocks[np.minimum(found, len(self.blocks) - 1)] == codes
        return np.where(present, found, len(self.blocks))
