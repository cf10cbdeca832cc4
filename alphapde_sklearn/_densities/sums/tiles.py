"""Cut work into tiles that fit a cache or a memory budget, and exponentiate them."""

from collections.abc import Iterator

import numpy as np

from ..._shared.typing import Array, Index

CACHE_TILE = 1 << 16  # values in a tile that is passed over repeatedly: stays in the L2 cache
MEMORY_TILE = 1 << 21  # values in a tile that must span all of a query's neighbours: 16 MiB

# Below this exp underflows, which costs five times as much as clipping first.
_LOWEST_EXPONENT = -700.0
# A float32 exp errs by 6e-8 times its argument. Terms that count lie within e**30 of their sum's
# reference level, which keeps that error under half of this rtol.
SAFE_EXPONENT, FLOAT32_RTOL = 30.0, 5e-6
TRUSTED = 1e-280  # a smaller sum may consist of terms that were clipped before their exp
LIGHT = 16  # terms below a tolerance over this seldom add up to the tolerance


def blocks(total: int, size: float) -> Iterator[slice]:
    """Yield slices that cover range(total), of at most `size` items but at least one."""
    step = max(int(size), 1)
    for start in range(0, total, step):
        yield slice(start, min(start + step, total))


def nearby_groups(points: Array, size: int) -> list[Index]:
    """Split rows into compact groups of at most `size`, by halving the widest coordinate."""
    pending: list[Index] = [np.arange(len(points))] if len(points) else []
    groups = []
    while pending:
        rows = pending.pop()
        if len(rows) <= size:
            groups.append(rows)
            continue
        sample = points[rows[:: len(rows) // 256 + 1]]
        half = len(rows) // 2
        order = np.argpartition(points[rows, np.ptp(sample, axis=0).argmax()], half)
        pending += [rows[order[half:]], rows[order[:half]]]
    return groups


def equal_runs(rows: Index) -> tuple[Index, Index]:
    """Cut a list of rows that do not decrease into runs of one length L, each within one row.

    Return each run's row (r,) and its positions in the list (r, L). A short run repeats its last
    position, and L is chosen so that few do.
    """
    counts = np.bincount(rows)
    typical = len(rows) // int(np.count_nonzero(counts))
    if typical == counts.max():  # all rows have equally many
        return rows[::typical], np.arange(len(rows)).reshape(-1, typical)
    length = max(typical // 2, 1)
    place_in_row = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    starts = np.flatnonzero(place_in_row % length == 0)
    ends = np.append(starts[1:], len(rows))
    return rows[starts], np.minimum(starts[:, None] + np.arange(length), ends[:, None] - 1)


def raise_to(values: Array, lowest: float) -> Array:
    """Clip from below in place. numpy vectorises this against a row, but not against a scalar."""
    return np.maximum(values, np.full(values.shape[1:], lowest, values.dtype), out=values)


def exp_below_peak(exponents: Array, lowest: float = _LOWEST_EXPONENT) -> Array:
    """Replace exponents by exp(exponents - peak) along the last axis, and return the peaks."""
    peak = exponents.max(-1)
    exponents -= peak[..., None]
    np.exp(raise_to(exponents, lowest), out=exponents)
    return peak


def log_sum_exp(exponents: Array) -> Array:
    """Sum finite exponents over the last axis, in place."""
    return exp_below_peak(exponents) + np.log(exponents.sum(-1))
