"""p(x) and p(x, alpha) for one parameter, from one exp for each pair of query and term.

numpy cannot skip small groups of terms as `NestedSum` does, and spends most of its time on exp. So
the terms are sorted into thin slabs along the last axis. Let a term lie at an offset t from the
middle of its slab, and a query at a gap g. In units of sqrt(2) widths, their factor on that axis is

    exp(-(g - t)^2) = exp(-g^2) sum_r (2 g)^r / r! * t^r exp(-t^2).

A slab's share of p(x, alpha) thus follows from a few moments in t of its terms of p(x). This is the
Taylor series of the improved fast Gauss transform (Yang, Duraiswami, Gumerov and Davis 2003).
"""

from math import factorial

import numpy as np

from ..._shared.typing import Array
from .gaussians import Spheres
from .products import TILE_ROWS
from .tiles import SAFE_EXPONENT, blocks

# The terms that count in a trusted sum have |g| < 6.5. With |t| <= 1 / 32, the series then errs by
# (2 g t)^7 / 7! exp(2 g t) = 5e-7.
_HALF_THICKNESS, _ORDERS = 1 / 32, range(7)
_FARTHEST_GAP = 25.0  # farther slabs count for nothing, and their series could overflow
# Terms that are added in float32, which errs by up to 3e-6 if they tie. Together with the series,
# and with 2e-6 from rounding an exponent, that sets the least rtol.
_LEAF, _LEAST_RTOL = 128, 1e-5
# Exponents are clipped here: far below a trusted sum, and far above the slow subnormal floats.
_LOWEST = -2 * SAFE_EXPONENT
_FEWEST_PER_SLAB = 64  # on average; with fewer terms, numpy's overhead outweighs the saved exp


class SlabSum:
    """The sum of spheres, and that of their marginals without the last axis: to `rtol`, or NaN."""

    def __init__(self, spheres: Spheres, rtol: float) -> None:
        self._rtol, self._unit = rtol, np.sqrt(2) * spheres.width
        middles, offsets = _slabs_of(spheres)
        order = np.argsort(middles, kind="stable")
        self._middles, starts = np.unique(middles[order], return_index=True)
        stops = np.append(starts[1:], len(order))
        self._leaves = [
            (slab, slice(first, min(first + _LEAF, stops[slab])))
            for slab, start in enumerate(starts)
            for first in range(start, stops[slab], _LEAF)
        ]

        centres = spheres.centres.take(order, 0)[:, :-1]
        self._marginal = Spheres(centres, spheres.log_weights[order], spheres.width)
        self._coefficients = self._marginal.coefficients()
        # The sums are taken in units of their tallest terms.
        self._levels = np.array([self._marginal.log_heights.max(), spheres.log_heights.max()])

        # What a term adds to each sum, (N, 1 + orders). Column 0 is the plain sum of p(x), and
        # column 1 + r is moment r. It takes t in half thicknesses, to stay within float32's range.
        t = offsets[order]
        powers = np.vander(t / _HALF_THICKNESS, len(_ORDERS), increasing=True)
        self._weights = np.ones((len(t), 1 + len(_ORDERS)), np.float32)
        self._weights[:, 1:] = powers * np.exp(-t * t)[:, None]

    @staticmethod
    def suits(spheres: Spheres, rtol: float) -> bool:
        """Return whether slabs can keep to `rtol`, and hold enough terms each to save time."""
        if rtol < _LEAST_RTOL:
            return False
        n_slabs = len(np.unique(_slabs_of(spheres)[0]))
        return len(spheres) >= _FEWEST_PER_SLAB * n_slabs

    def log_sums(self, points: Array) -> Array:
        """Return the log of the marginal sum, and of the whole one, at each point, (2, n)."""
        result = np.empty((2, len(points)))
        for rows in blocks(len(points), 2 * TILE_ROWS):
            features = self._marginal.features(points[rows, :-1])
            # Near a query, a term's product with it cancels numbers of up to 4 |z|^2 / 2.
            rounding = 4 * np.abs(features[:, -1]) * np.finfo(float).eps
            features[:, -1] -= self._levels[0]
            with np.errstate(all="ignore"):  # only in sums that are not trusted
                logs = np.log(self._sums(features, points[rows, -1] / self._unit))
            trusted = (rounding < self._rtol / 100) & (logs > -SAFE_EXPONENT).all(0)
            result[:, rows] = np.where(trusted, logs, np.nan)
        return result + self._levels[:, None]

    def _sums(self, features: Array, last: Array) -> Array:
        """Return both sums (2, n), from the queries' leading `features` and `last` coordinates."""
        moments = self._moments(features)
        gaps = np.clip(last - self._middles[:, None], -_FARTHEST_GAP, _FARTHEST_GAP)
        series, argument = np.zeros(gaps.shape), 2 * gaps * _HALF_THICKNESS
        for order in reversed(_ORDERS):  # by Horner's rule
            series = series * argument + moments[:, 1 + order] / factorial(order)
        return np.array([moments[:, 0].sum(0), (np.exp(-gaps * gaps) * series).sum(0)])

    def _moments(self, features: Array) -> Array:
        """Return each slab's moments of the marginal's terms, (slabs, 1 + orders, n)."""
        columns, shape = np.ascontiguousarray(features.T), (_LEAF, len(features))
        moments = np.zeros((len(self._middles), self._weights.shape[1], len(features)))
        exponents, room = np.empty(shape), np.empty(shape, np.float32)
        lowest = np.full(shape, _LOWEST, np.float32)
        for slab, leaf in self._leaves:
            size = leaf.stop - leaf.start
            terms = room[:size]
            terms[...] = np.matmul(self._coefficients[leaf], columns, out=exponents[:size])
            np.exp(np.maximum(terms, lowest[:size], out=terms), out=terms)
            moments[slab] += self._weights[leaf].T @ terms
        return moments


def _slabs_of(spheres: Spheres) -> tuple[Array, Array]:
    """Return the middle of each term's slab, and the term's offset from it, (N,) each."""
    last = spheres.centres[:, -1] / (np.sqrt(2) * spheres.width)
    middles = np.round(last / (2 * _HALF_THICKNESS)) * (2 * _HALF_THICKNESS)
    return middles, last - middles
