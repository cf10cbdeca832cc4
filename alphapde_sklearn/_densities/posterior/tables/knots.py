"""First knots for a table: they show every step, spike and decade of the prior."""

import functools
from typing import Any

import numpy as np

from ...._shared.inputs.priors import Prior
from ...._shared.typing import Array, Mask
from .interpolation import quadrature, steps_among

_NEGLIGIBLE = 1e-14  # a table may ignore this much of a prior in either tail
_QUANTILES = np.array([1e-4, 0.03, 0.25, 0.5, 0.75, 0.97, 1 - 1e-4])
_LOW_INSET = 1e-6  # of the smallest value; what that cuts off is far below `_RELATIVE`
_SMALLEST_STEP = 1e-3  # in log density; the table's own checks deal with smaller ones
# An interval is understood if this many nodes find its mass: to this share, or to that of all.
_NODES, _RELATIVE, _ABSOLUTE = 8, 1e-4, 1e-9
_MOST_MISSED = 1e-3  # of a prior's mass: the error that the manual allows beside a pole
_BISECTIONS, _MOST_ROUNDS, _MOST_KNOTS = 64, 80, 30_000


def prior_knots(prior: Prior, low: Array, high: Array, count: int) -> list[Array]:
    """Return first knots that span the prior, with `count` of them across a given range."""
    axes = []
    for j in range(len(prior.distributions)):
        knots, missed = _axis(prior, j, float(low[j]), float(high[j]), count)
        if missed > _MOST_MISSED:
            raise ValueError(
                f"The quadrature cannot follow {missed:.2g} of the prior's mass, which lies in "
                "spikes too narrow for floating point. Use a smoother prior, or fit the logarithm "
                "of the distance from the spike."
            )
        axes.append(knots.copy())
    return axes


@functools.lru_cache(maxsize=16)
def _axis(prior: Prior, j: int, low: float, high: float, count: int) -> tuple[Array, float]:
    """Return the knots of one parameter, and the share of its prior that they still miss."""
    distribution = prior.distributions[j]
    total = prior.masses(prior.low, prior.high)[j]
    with np.errstate(all="ignore"):
        knots = _spanning(distribution, prior.low[j], prior.high[j], low, high, count, total)
        fresh = np.ones(len(knots) - 1, bool)
        for _ in range(_MOST_ROUNDS):
            masses, misses = _masses(distribution, knots)
            starts, ends, wide = knots[:-1], knots[1:], ~steps_among(knots)
            steps = _find_steps(distribution, starts[fresh & wide], ends[fresh & wide])
            # An island between nodes is missed by a large share of its own mass.
            unseen = (misses > 0.05 * masses) & (masses > _NEGLIGIBLE * total)
            unclear = wide & (unseen | (misses > _RELATIVE * masses + _ABSOLUTE * total))
            unclear[np.searchsorted(knots, steps[0], "right") - 1] = False
            new = np.append(steps, _middles(starts[unclear], ends[unclear]))
            if not len(new := np.setdiff1d(new, knots)) or len(knots) > _MOST_KNOTS:
                break
            knots = np.union1d(knots, new)
            added = np.isin(knots, new)
            fresh = added[:-1] | added[1:]
    return knots, float((misses.sum() + abs(total - masses.sum())) / total)


def _spanning(
    distribution: Any, start: float, end: float, low: float, high: float, count: int, total: float
) -> Array:
    """Return even knots from low to high, and a few more from the prior's start to its end."""
    if not np.isfinite(start):
        start = min(distribution.ppf(_NEGLIGIBLE * total), low)
    if not np.isfinite(end):
        end = max(distribution.isf(_NEGLIGIBLE * total), high)
    # A density may be infinite, or already zero, at the very end. Move in, but past no mass.
    insets = min(end - start, high - low) * 10.0 ** -np.arange(12, 101, 2)
    lost = [
        distribution.cdf(start + insets) - distribution.cdf(start),
        distribution.sf(end - insets) - distribution.sf(end),
    ]
    inset = insets[np.minimum((np.array(lost) > _ABSOLUTE * total).sum(1), len(insets) - 1)]
    if low > 0:  # the likelihood may lie in the lowest decades, however little of the prior does
        smallest = start if start > 0 else low
        inset[0] = min(inset[0], _LOW_INSET * smallest)
    inset += 2 * np.spacing(np.abs([start, end]))
    start, end = start + inset[0], end - inset[1]
    even = np.linspace(max(start, low), min(end, high), count)
    # Heavy tails get knots at growing distances, which halving would take long to find.
    reach = (high - low) * 4.0 ** np.arange(30)
    extra = np.concatenate([[start, end], distribution.ppf(_QUANTILES), low - reach, high + reach])
    extra = np.unique(extra[(extra >= start) & (extra <= end)])
    apart = np.abs(extra[:, None] - even).min(1) > 0.2 * (even[1] - even[0])
    between = (extra > even[0]) & (extra < even[-1])
    return np.union1d(even, extra[apart | ~between])


def _masses(distribution: Any, knots: Array) -> tuple[Array, Array]:
    """Return each interval's probability, and by how much quadrature of the density misses it."""
    # Two unequal parts are judged apart, because the errors of many steps can cancel.
    cuts = np.append(np.column_stack([knots[:-1], knots[:-1] + 0.382 * np.diff(knots)]), knots[-1])
    below, above = distribution.cdf(cuts), distribution.sf(cuts)
    masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    nodes, weights = quadrature(cuts, _NODES)
    found = (np.exp(distribution.logpdf(nodes)) * weights).reshape(-1, _NODES).sum(1)
    return masses.reshape(-1, 2).sum(1), np.abs(found - masses).reshape(-1, 2).sum(1)


def _find_steps(distribution: Any, starts: Array, ends: Array) -> Array:
    """Bisect each interval towards its larger change; return both sides of the steps, (2, S)."""

    def height(points: Array) -> Array:
        return np.clip(distribution.logpdf(points), -1e3, 1e3)

    def changing(first: Array, second: Array) -> Mask:
        return np.abs(second - first) > _SMALLEST_STEP

    a, b, at_a, at_b = starts, ends, height(starts), height(ends)
    for _ in range(_BISECTIONS):
        a, b, at_a, at_b = np.array([a, b, at_a, at_b])[:, changing(at_a, at_b)]
        if not len(a):
            break
        middle = (a + b) / 2
        at_middle = height(middle)
        lower = np.abs(at_middle - at_a) > np.abs(at_b - at_middle)
        a, at_a = np.where(lower, a, middle), np.where(lower, at_a, at_middle)
        b, at_b = np.where(lower, middle, b), np.where(lower, at_middle, at_b)
    if not len(a):
        return np.empty((2, 0))
    # A steep slope changes beside the interval too, and a step does not.
    beside = np.abs(height(2 * a - b) - at_a) + np.abs(height(2 * b - a) - at_b)
    return np.array([a, b])[:, changing(at_a, at_b) & (beside < 1e-3 * np.abs(at_b - at_a))]


def _middles(starts: Array, ends: Array) -> Array:
    """Return arithmetic means, or geometric ones across decades."""
    ratios = ends / starts
    decades = (ratios > 0) & np.isfinite(ratios) & (np.abs(np.log(np.abs(ratios))) > 2)
    return np.where(decades, starts * np.sqrt(np.abs(ratios)), (starts + ends) / 2)
