"""Log densities of mixtures of several parameters, and their derivatives, at scattered points.

With s_i the share of component i in the density f at y, and g_i = P_i (c_i - y) its own score,

    grad log f = sum_i s_i g_i
    -Hessian   = sum_i s_i P_i - Cov_s(g)

(Carreira-Perpinan 2000, "Mode-finding for mixtures of Gaussian distributions").
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._shared.typing import Array, Index
from ...kernels.mixtures import Mixtures
from ...sums.gaussians import index_pairs, invert_lower, transposed
from ...sums.tiles import CACHE_TILE, blocks, equal_runs, raise_to
from ..bounds.folding import Folding
from .climbing import Derivatives

# An expanded square |c - y|^2 loses eps |c|^2. These are the errors in an exponent that a rough
# and a precise surface accept from that.
_ROUGH_ERROR, _PRECISE_ERROR = 2e-3, 1e-9
_LOWEST = -60.0  # below the tallest component, in the log; products then stay normal in float32
_IMAGES_AT_ONCE = 1 << 17


class Surface(ABC):
    """The log densities of q rows, each known in coordinates t = to_t (y - origin) of its own.

    Points come as a list: `rows` (n,), which do not decrease, and `points` (n, k).
    """

    def __init__(self, to_t: Array, origins: Array) -> None:
        self._to_t, self._origins = np.broadcast_to(to_t, (len(origins), *to_t.shape[1:])), origins

    def values(self, rows: Index, points: Array) -> Array:
        """Return the log densities, (n,), up to a constant for each row, and not in far tails."""
        return np.log(self._sums(rows, self._inner(rows, points)))

    def derivatives(self, rows: Index, points: Array) -> Derivatives:
        """Return the same with their derivatives."""
        value, gradient, curvature, metric = self._derivatives(rows, self._inner(rows, points))
        to_t = self._to_t.take(rows, axis=0)
        return Derivatives(
            value,
            np.einsum("nij,ni->nj", to_t, gradient),
            transposed(to_t) @ curvature @ to_t,
            transposed(to_t) @ metric @ to_t,
        )

    def _inner(self, rows: Index, points: Array) -> Array:
        offsets = points - self._origins.take(rows, axis=0)
        return np.einsum("nij,nj->ni", self._to_t.take(rows, axis=0), offsets)

    @abstractmethod
    def _sums(self, rows: Index, t: Array) -> Array:
        """Return the densities in t."""

    @abstractmethod
    def _derivatives(self, rows: Index, t: Array) -> Derivatives:
        """Return the derivatives in t."""


class ComponentSurface(Surface):
    """Sums over the components. A `rough` one works in float32 where that leaves three digits.

    In t, a row's tallest component is a standard normal of height 1.
    """

    def __init__(self, mixtures: Mixtures, rough: bool) -> None:
        heights, tallest = mixtures.log_heights, mixtures.log_heights.argmax(1)[:, None]
        anchor = mixtures.components(tallest)
        to_t = invert_lower(anchor.factors[:, 0])
        super().__init__(to_t, anchor.centres[:, 0])
        centres = to_t @ transposed(mixtures.means) - to_t @ transposed(anchor.means)  # (q, k, m)

        # Component i has the exponent h_i - |W_i t - W_i c_i|^2 / 2. A shared shape has W_i = I.
        self._one_shape = mixtures.factors.shape[1] == 1
        whiteners, whitened = np.eye(centres.shape[1])[None, ..., None], centres
        if not self._one_shape:
            inverses = np.ascontiguousarray(np.moveaxis(invert_lower(mixtures.factors), 1, -1))
            whiteners = transposed(anchor.factors) @ inverses  # (q, k, k, m)
            whitened = np.einsum("qijm,qjm->qim", whiteners, centres)
        squares = np.einsum("qim,qim->qm", whitened, whitened)
        single = rough and squares.max() * np.finfo(np.float32).eps < _ROUGH_ERROR
        self._dtype: type[np.floating] = np.float32 if single else np.float64
        error = squares.max() * np.finfo(self._dtype).eps
        self._expands = error < (_ROUGH_ERROR if rough else _PRECISE_ERROR)
        self._whiteners: Array = whiteners.astype(self._dtype, copy=False)
        self._whitened: Array = whitened.astype(self._dtype, copy=False)
        self._squares: Array = squares.astype(self._dtype, copy=False)
        self._heights: Array = (heights - heights.max(1)[:, None]).astype(self._dtype, copy=False)

    def _sums(self, rows: Index, t: Array) -> Array:
        if not self._expands:
            return np.exp(self._from_scores(rows, t).value)
        features, sums = self._features(t), np.empty(len(rows))
        ones = np.ones(self._heights.shape[1], self._dtype)
        for owners, positions in runs_in_cache(rows, len(ones)):
            sums[positions] = _exp(features[positions] @ self._coefficients[owners]) @ ones
        return sums

    def _derivatives(self, rows: Index, t: Array) -> Derivatives:
        if self._one_shape and self._expands:
            return self._from_centres(rows, t)
        return self._from_scores(rows, t)

    def _from_centres(self, rows: Index, t: Array) -> Derivatives:
        """With one shape a score is c_i - t, so one product with a table gives all its moments."""
        (n, k), features = t.shape, self._features(t)
        sums = np.empty((n, self._centre_powers.shape[1]))
        for owners, positions in runs_in_cache(rows, self._heights.shape[1]):
            terms = _exp(features[positions] @ self._coefficients[owners])
            sums[positions] = terms @ transposed(self._centre_powers[owners])
        total = sums[:, 0]
        mean = sums[:, 1 : 1 + k] / total[:, None]
        square = _symmetric(sums[:, 1 + k :] / total[:, None], k)
        covariance = square - mean[:, None] * mean[..., None]
        return Derivatives(np.log(total), mean - t, np.eye(k) - covariance, np.eye(k))

    def _from_scores(self, rows: Index, t: Array) -> Derivatives:
        """Spell out every score. That holds for any shapes, and expands no square."""
        (n, k), m = t.shape, self._heights.shape[1]
        affine = np.column_stack([t, np.ones(n)]).astype(self._dtype)
        total, mean = np.empty(n), np.empty((n, k))
        square, metric = np.empty((n, k, k)), np.empty((n, k * k))
        for owners, positions in runs_in_cache(rows, k * m):
            some, shape = affine[positions], (*positions.shape, k, m)
            residuals = (some @ self._residual_lines[owners]).reshape(shape)
            exponents = np.einsum("rlim,rlim->rlm", residuals, residuals)
            exponents *= -0.5
            exponents += self._heights[owners, None]
            terms = _exp(exponents)
            scores = (some @ self._score_lines[owners]).reshape(shape)
            weighted = np.multiply(scores, terms[:, :, None], out=residuals)
            total[positions], mean[positions] = terms.sum(2), weighted.sum(3)
            square[positions] = weighted @ transposed(scores)
            metric[positions] = terms @ transposed(self._precisions[owners].reshape(-1, k * k, m))
        mean /= total[:, None]
        covariance = square / total[:, None, None] - mean[:, None] * mean[..., None]
        precision = metric.reshape(n, k, k) / total[:, None, None]
        return Derivatives(np.log(total), mean, precision - covariance, precision)

    def _features(self, t: Array) -> Array:
        """Return (n, F), such that `features @ coefficients` are the exponents."""
        a, b = index_pairs(t.shape[1])
        if self._one_shape:
            quadratic = -0.5 * np.einsum("ni,ni->n", t, t)
        else:
            quadratic = t[:, a] * t[:, b] * np.where(a == b, -0.5, -1.0)
        return np.column_stack([np.ones(len(t)), t, quadratic]).astype(self._dtype)

    @cached_property
    def _coefficients(self) -> Array:
        """h - (t - c)' P (t - c) / 2 = (h - c' P c / 2) + t' P c - t' P t / 2, as (q, F, m)."""
        constant = (self._heights - self._squares / 2)[:, None]
        if self._one_shape:
            return np.hstack([constant, self._whitened, np.ones_like(constant)])
        a, b = index_pairs(self._whitened.shape[1])
        return np.hstack([constant, self._scores_at_zero, self._precisions[:, a, b]])

    @cached_property
    def _centre_powers(self) -> Array:
        """1, the centres, and the products of their coordinates, (q, M, m)."""
        centres, (a, b) = self._whitened, index_pairs(self._whitened.shape[1])
        return np.hstack([np.ones_like(centres[:, :1]), centres, centres[:, a] * centres[:, b]])

    @cached_property
    def _every_whitener(self) -> Array:
        q, k, m = self._whitened.shape
        return np.broadcast_to(self._whiteners, (q, k, k, m))

    @cached_property
    def _precisions(self) -> Array:
        """P = W' W, (q, k, k, m)."""
        return np.einsum("qlim,qljm->qijm", self._every_whitener, self._every_whitener)

    @cached_property
    def _scores_at_zero(self) -> Array:
        """P c, (q, k, m)."""
        return np.einsum("qijm,qim->qjm", self._every_whitener, self._whitened)

    @cached_property
    def _residual_lines(self) -> Array:
        return _lines(self._every_whitener, self._whitened)

    @cached_property
    def _score_lines(self) -> Array:
        return _lines(self._precisions, self._scores_at_zero)


@dataclass(frozen=True, eq=False)
class FoldedSurface:
    """The density of a surface inside mirrors: the sum of its values at a point's images.

    Points are mirrored, not components, so nothing is copied. Images outside their row's box are
    left out, because the density there is too low to matter.
    """

    surface: Surface
    folding: Folding
    boxes: Array  # (q, 2, k)

    def values(self, rows: Index, points: Array) -> Array:
        """Return the log densities, (n,)."""
        result = np.empty(len(rows))
        for part, owners, images, _ in self._images(rows, points):
            result[part] = _shares(self.surface.values(rows[part][owners], images), owners)[0]
        return result

    def derivatives(self, rows: Index, points: Array) -> Derivatives:
        """Return the log densities and their derivatives. Images add up as components do."""
        found = []
        for part, owners, images, signs in self._images(rows, points):
            each = self.surface.derivatives(rows[part][owners], images)
            value, shares, starts = _shares(each.value, owners)
            scores = each.gradient * signs
            gradient = np.add.reduceat(shares[:, None] * scores, starts)
            spread = (scores - gradient[owners]) * signs
            curvatures = each.curvature - spread[:, None] * spread[..., None]
            weights = shares[:, None, None] * signs[:, None] * signs[..., None]
            curvature = np.add.reduceat(weights * curvatures, starts)
            metric = np.add.reduceat(weights * each.metric, starts)
            found.append((value, gradient, curvature, metric))
        return Derivatives(*map(np.concatenate, zip(*found, strict=True)))

    def _images(self, rows: Index, points: Array) -> Iterator[tuple[slice, Index, Array, Array]]:
        """Yield runs of the points with their `Folding.images`, in bounded memory."""
        folding = self.folding
        cells = np.ptp(self.boxes, axis=1).max(0) / (folding.high - folding.low) + 1
        for part in blocks(len(rows), _IMAGES_AT_ONCE / cells.prod()):
            yield part, *folding.images(points[part], self.boxes.take(rows[part], axis=0))


def runs_in_cache(rows: Index, width: int) -> Iterator[tuple[Index, Index]]:
    """Yield rows (r,) and positions of their points (r, L), for `width` passing values a point."""
    owners, positions = equal_runs(rows)
    points_at_once = 2 * CACHE_TILE / width
    for runs in blocks(len(owners), points_at_once / positions.shape[1]):
        for part in blocks(positions.shape[1], points_at_once):
            yield owners[runs], positions[runs, part]


def _shares(values: Array, owners: Index) -> tuple[Array, Array, Index]:
    """Return the log of each owner's sum of exp(values), the values' shares, and the starts."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    peaks = np.maximum.reduceat(values, starts)
    terms = np.exp(values - peaks[owners])
    totals = np.add.reduceat(terms, starts)
    return peaks + np.log(totals), terms / totals[owners], starts


def _exp(exponents: Array) -> Array:
    raise_to(exponents.reshape(-1, exponents.shape[-1]), _LOWEST)
    return np.exp(exponents, out=exponents)


def _lines(matrices: Array, intercepts: Array) -> Array:
    """Return (q, k + 1, k m), whose product with (t, 1) is b_i - A_i t for all components."""
    q, k, m = intercepts.shape
    return np.hstack([-matrices.swapaxes(1, 2), intercepts[:, None]]).reshape(q, k + 1, k * m)


def _symmetric(upper: Array, k: int) -> Array:
    """Return the matrices (n, k, k) with these upper triangles."""
    result, (a, b) = np.empty((len(upper), k, k)), index_pairs(k)
    result[:, a, b] = result[:, b, a] = upper
    return result
