"""Trace one-dimensional mixtures by straight lines, halving each until it is straight enough."""

import numpy as np
from scipy.special import ndtr, ndtri

from ...._shared.typing import Array, Index, Mask
from ...kernels.mixtures import Mixtures
from ..bounds.boundary import Boundary
from ..curves import Curves
from .outline import Outline

_FIRST_LEVEL, _LAST_LEVEL = 4, 44  # knots lie at multiples of 2^-level of a row's range
_STEPS = 4 << _LAST_LEVEL  # in that range; even the last middles lie a step from other knots
_UNSEEN = 1e-4  # the weight of all components that get no first knots of their own
# A segment may misplace this share of its own mass, and that much of the whole.
_RELATIVE, _ABSOLUTE = 2e-4, 1e-6
_CROSSING = 5e-5  # mass whose side of a given height may stay unclear, in each segment
_TOO_COARSE = 1e-3
_BEYOND = ndtr(-5.0)  # a component's mass beyond either end of a curve, which is five widths away
# The masses above serve for tails down to this probability, and shrink with smaller ones.
_USUAL_TAIL = 1e-3


def trace(
    mixtures: Mixtures,
    boundary: Boundary,
    total: Array,
    lightest: float,
    tail: float,
    heights: Array | None,
) -> Curves:
    """Return curves of mixtures that hold `total` inside a boundary; finer where at `heights`.

    They resolve probabilities as small as `tail`. Each row's knots depend on that row alone.
    Shorter rows repeat their last knot.
    """
    fineness = min(tail / _USUAL_TAIL, 1.0)
    reach = -ndtri(_BEYOND * fineness)
    weights, means = mixtures.weights, mixtures.centres[..., 0]
    stds = np.broadcast_to(mixtures.stds[..., 0], means.shape)
    (start, end), relevant = boundary.inner_range(), weights > lightest / weights.shape[1]
    low = np.maximum(np.min(means - reach * stds, axis=1, where=relevant, initial=np.inf), start)
    high = np.minimum(np.max(means + reach * stds, axis=1, where=relevant, initial=-np.inf), end)
    span, outline = high - low, Outline(mixtures)

    def evaluate(rows: Index, places: Array) -> Array:
        """Return place, parameter and density, (3, S), for rows in increasing order."""
        z = np.minimum(low[rows] + places * span[rows], high[rows])[:, None]
        log_density = outline.logpdf(rows, z) + boundary.log_jacobian(z)
        return np.array([places, boundary.outer(z)[:, 0], np.exp(np.minimum(log_density, 300.0))])

    seen = weights > _UNSEEN * fineness / weights.shape[1]
    rows, places = _first_knots(seen, (means - low[:, None]) / span[:, None], stds / span[:, None])
    points = evaluate(rows, places)
    found = [(rows, points)]
    joined = np.flatnonzero(rows[1:] == rows[:-1])
    rows, left, right = rows[joined], points.take(joined, 1), points.take(joined + 1, 1)
    while len(rows):
        middle = evaluate(rows, (left[0] + right[0]) / 2)
        levels = None if heights is None else heights[rows]
        sag, again = _check(left, middle, right, _ABSOLUTE * fineness, levels)
        again &= right[0] - left[0] > 2.0**-_LAST_LEVEL
        # A last middle moves so that the two lines hold the area of the parabola.
        middle[2] = np.maximum(middle[2] + ~again * sag / 3, 0.0)
        found.append((rows, middle))
        split = np.flatnonzero(again)
        left, middle, right = (a.take(split, 1) for a in (left, middle, right))
        rows = np.repeat(rows[split], 2)
        left, right = (np.dstack(pair).reshape(3, -1) for pair in ((left, middle), (middle, right)))

    rows, points = (np.hstack(parts) for parts in zip(*found, strict=True))
    order = np.argsort(_keys(rows, points[0]), kind="stable")  # which merges the sorted rounds
    curves = Curves(*points[1:].take(order[_padded(rows)], 1))
    if (error := np.abs(curves.areas / total - 1).max()) > _TOO_COARSE:
        raise ValueError(
            "A posterior is too narrow for the precision of its parameter: floating point "
            f"misplaces {error:.1g} of its mass. Subtract a typical value from y, or raise the "
            "bandwidth."
        )
    return curves


def _first_knots(seen: Mask, means: Array, stds: Array) -> tuple[Index, Array]:
    """Return rows and places from 0 to 1, at most two widths apart around the `seen` components."""
    q, m = seen.shape
    even = np.linspace(0, 1, 2**_FIRST_LEVEL + 1)
    narrow = np.flatnonzero((2 * stds < even[1]) & seen)
    spacing = np.exp2(np.maximum(np.floor(np.log2(2 * stds.take(narrow))), -_LAST_LEVEL))
    around = (np.floor(means.take(narrow) / spacing) + np.arange(-1, 3)[:, None]) * spacing
    # Knots are multiples of powers of two, so that components share them.
    keys = _keys(np.arange(q)[:, None], even), _keys(narrow // m, np.clip(around, 0, 1))
    merged = np.sort(np.concatenate(keys, axis=None))
    rows, places = np.divmod(merged[np.append(True, merged[1:] != merged[:-1])], 2 * _STEPS)
    return rows, places / _STEPS


def _keys(rows: Index, places: Array) -> Index:
    """Return integers that sort like rows, and then like places from 0 to 1."""
    return rows.astype(np.int64) * (2 * _STEPS) + (places * _STEPS).astype(np.int64)


def _check(
    left: Array, middle: Array, right: Array, negligible: float, heights: Array | None
) -> tuple[Array, Mask]:
    """Return how far middles lie above their segments, and whose halves are still too crooked."""
    width = right[1] - left[1]
    share = (middle[1] - left[1]) / np.where(width > 0, width, np.inf)
    sag = middle[2] - left[2] - share * (right[2] - left[2])
    lowest = np.minimum(np.minimum(left[2], middle[2]), right[2])
    highest = np.maximum(np.maximum(left[2], middle[2]), right[2])
    # A line through an inflection is met at its middle, so a large change counts as a bend too.
    change = highest - lowest
    miss = np.maximum(np.abs(sag) / 4, change * (change / np.maximum(highest, 1e-100)) ** 2 / 400)
    mass = width * (left[2] + middle[2] + right[2]) / 3
    crooked = 2 / 3 * miss * width > _RELATIVE * mass + negligible
    if heights is not None:
        crossed = (lowest - 2 * miss <= heights) & (heights <= highest + 2 * miss)
        crooked |= crossed & (mass * miss > _CROSSING * np.maximum(change, miss))
    return sag, crooked


def _padded(rows: Index) -> Index:
    """Return each row's positions in the sorted list, with the last one repeated, (q, longest)."""
    counts = np.bincount(rows)[:, None]
    return counts.cumsum(0) - counts + np.minimum(np.arange(counts.max()), counts - 1)
