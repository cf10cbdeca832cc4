"""The global mode of Gaussian mixtures: rank many candidates, then climb from the best few."""

from collections.abc import Callable

import numpy as np

from ...._shared.statistics import pick_components
from ...._shared.typing import Array, Index
from ...kernels.mixtures import Mixtures, heaviest
from ...sums.gaussians import invert_lower, transposed
from ...sums.tiles import CACHE_TILE, blocks, exp_below_peak
from ...sums.twins import Twin
from ..bounds.boundary import Tilt
from .outline import Outline

# Candidates are the tallest components, for spikes, and components drawn by weight, for the
# bulk: this many for each kernel's worth of a posterior's volume, within limits.
_TALLEST, _PER_KERNEL, _FEWEST, _MOST = 16, 16, 32, 512
_PER_WIDTH = 2  # the same for one parameter
# Up to this many nodes are all candidates, and a climb sees only a window of them: 9 widths a side.
_MOST_NODES, _WINDOW = 2000, 31
# The search ignores components this much lighter and lower than typical; the last climb does not.
_MINOR = 3e-3
_MOST_STARTS = 16
# How far below the best, in log density, a candidate or a rough peak can still overtake it.
_CANDIDATE_MARGIN, _PEAK_MARGIN = 0.2, 0.05
_MOST_STEPS, _ROUGH, _CONVERGED = 200, 0.05, 1e-6
_LAST_STEP = 1e-4  # with one parameter; a step of Newton's method leaves about its own square

# A log density, its gradient, minus its Hessian, and the mean precision of the components there.
_Shape = tuple[Array, Array, Array, Array]


def find_modes(mixtures: Mixtures, tilt: Tilt | None = None) -> Array:
    """Return where each row's density, times the tilt if there is one, is highest, (q, k)."""
    k = mixtures.offsets.shape[1]
    if tilt is None and _on_nodes(mixtures):
        rows, peaks, heights = _peaks_on_nodes(mixtures)
    elif k == 1:  # candidates lie close enough together to need no rough climb
        heights = _tilted_heights(mixtures, tilt)
        points, _, _, (rows, columns) = _candidates(mixtures, heights, tilt, _PER_WIDTH)
        peaks, heights = _climb_all(mixtures, rows, points[rows, columns], tilt, _LAST_STEP)
    else:
        points, values, factors = _rough_peaks(mixtures, tilt)
        rows, columns = _distinct_leaders(points, values, factors, _PEAK_MARGIN * k, 0.5)
        peaks, heights = _climb_all(mixtures, rows, points[rows, columns], tilt, _CONVERGED)
    order = np.lexsort((-heights, rows))
    return peaks[order[np.searchsorted(rows[order], np.arange(len(mixtures)))]]


def _on_nodes(mixtures: Mixtures) -> bool:
    """Return whether all rows share equal one-dimensional components, in increasing order."""
    means = mixtures.means
    shared = len(means) == 1 and mixtures.factors.size == 1 and means.size <= _MOST_NODES
    return shared and bool((np.diff(means.ravel()) > 0.5 * mixtures.factors.item()).all())


def _peaks_on_nodes(mixtures: Mixtures) -> tuple[Index, Array, Array]:
    """Return the rows, places and heights of the peaks that may be a row's highest."""
    z = mixtures.means[0] / mixtures.factors.item()
    values = mixtures.weights @ np.exp(-0.5 * np.minimum((z - z.T) ** 2, 200.0))
    rows, columns = np.nonzero(values > np.exp(-_CANDIDATE_MARGIN) * values.max(1, keepdims=True))
    left, right = np.maximum(columns - 1, 0), np.minimum(columns + 1, len(z) - 1)
    here = values[rows, columns]
    # A node that has a higher one within a kernel width belongs to that one's peak.
    beaten = [
        (values[rows, i] > here) & (np.abs(z[i] - z[columns])[:, 0] < 1) for i in (left, right)
    ]
    rows, columns = (a[~np.logical_or(*beaten)] for a in (rows, columns))
    size = min(_WINDOW, len(z))
    window = np.clip(columns - size // 2, 0, len(z) - size)[:, None] + np.arange(size)
    offsets, nodes = mixtures.offsets[rows], mixtures.means[0]
    near = Mixtures(
        mixtures.weights[rows[:, None], window], offsets, nodes[window], mixtures.factors
    )
    return rows, *_climb_all(near, np.arange(len(rows)), nodes[columns] + offsets, None, _CONVERGED)


def _rough_peaks(mixtures: Mixtures, tilt: Tilt | None) -> tuple[Array, Array, Array]:
    """Return points (q, C, k), log densities that are -inf except at peaks, and kernel shapes."""
    heights = _tilted_heights(mixtures, tilt)
    weights = mixtures.weights / mixtures.weights.sum(1, keepdims=True)
    importance = np.maximum(
        weights / (weights**2).sum(1, keepdims=True),
        np.exp(np.maximum(heights - heights.max(1, keepdims=True), -50.0)),
    )
    kept = heaviest(importance, _MINOR * weights.shape[1])
    major, heights = mixtures.components(kept), np.take_along_axis(heights, kept, 1)
    points, values, factors, (rows, columns) = _candidates(major, heights, tilt, _PER_KERNEL)
    values = np.full(values.shape, -np.inf)
    climbed = _climb_all(major, rows, points[rows, columns], tilt, _ROUGH)
    points[rows, columns], values[rows, columns] = climbed
    return points, values, factors


def _tilted_heights(mixtures: Mixtures, tilt: Tilt | None) -> Array:
    heights = mixtures.log_heights
    return (
        heights if tilt is None else heights + tilt(np.clip(mixtures.centres, tilt.low, tilt.high))
    )


def _candidates(
    mixtures: Mixtures, heights: Array, tilt: Tilt | None, per_kernel: int
) -> tuple[Array, Array, Array, tuple[Index, Index]]:
    """Return points (q, C, k), their log densities and kernel shapes, and those worth a climb."""
    k = mixtures.offsets.shape[1]
    count = int(np.clip(per_kernel * _volume_in_kernels(mixtures), _FEWEST, _MOST))
    chosen = mixtures
    if heights.shape[1] > _TALLEST + count:
        tallest = np.argpartition(-heights, _TALLEST)[:, :_TALLEST]
        drawn = pick_components(mixtures.weights, (np.arange(count) + 0.5) / count)
        chosen = mixtures.components(np.hstack([tallest, drawn]))
    points = chosen.centres if tilt is None else np.clip(chosen.centres, tilt.low, tilt.high)
    rows = np.repeat(np.arange(len(points)), points.shape[1])
    values = Outline(mixtures).logpdf(rows, points.reshape(-1, k)).reshape(points.shape[:2])
    values += 0.0 if tilt is None else tilt(points)
    factors = np.broadcast_to(chosen.factors, (*values.shape, k, k))
    leaders = _distinct_leaders(points, values, factors, _CANDIDATE_MARGIN * k**2, 1.0)
    return points, values, factors, leaders


def _volume_in_kernels(mixtures: Mixtures) -> float:
    """Return about how many typical kernels it takes to cover the widest of the posteriors."""
    weights = mixtures.weights / mixtures.weights.sum(1, keepdims=True)
    centred = mixtures.means - weights[:, None] @ mixtures.means
    whitener = invert_lower(np.einsum("qm,qmij->qij", weights, mixtures.factors))
    covariance = transposed(centred * weights[..., None]) @ centred
    spread = whitener @ covariance @ transposed(whitener) + np.eye(centred.shape[2])
    return float(np.exp(min(np.linalg.slogdet(spread)[1].max() / 2, 20.0)))


def _distinct_leaders(
    points: Array, values: Array, factors: Array, margin: float, apart: float
) -> tuple[Index, Index]:
    """Return rows and columns of the points near each row's best, some kernel widths apart."""
    values, hopeless = values.copy(), values.max(1) - margin
    rows = np.arange(len(values))
    found: list[list[Index]] = []
    while len(rows) and len(found) < _MOST_STARTS:
        best = values[rows].argmax(1)
        found.append([rows, best])
        whiteners = transposed(invert_lower(factors[rows, best]))
        z = (points[rows] - points[rows, best, None]) @ whiteners
        values[rows] = np.where(np.einsum("qck,qck->qc", z, z) < apart**2, -np.inf, values[rows])
        rows = rows[values[rows].max(1) > hopeless[rows]]
    rows, columns = np.hstack(found)
    return rows, columns


def _climb_all(
    mixtures: Mixtures, rows: Index, starts: Array, tilt: Tilt | None, precision: float
) -> tuple[Array, Array]:
    """Return where rows peak near their starts, and their log densities there."""
    if starts.shape[1] == 1:
        scales = np.ones(mixtures.weights.shape[1]) / mixtures.factors[..., 0, 0]
        arrays = mixtures.log_heights, mixtures.means[..., 0], scales

        def shape(some: Index, points: Array) -> _Shape:
            at = (points - mixtures.offsets[rows[some]])[:, 0]
            value, gradient, square, metric = slope_sums(*arrays, rows[some], at)
            curvature = metric - square + gradient**2
            return value, gradient[:, None], curvature[:, None, None], metric[:, None, None]

        return _climb(shape, starts, tilt, precision)
    peaks, values = np.empty(starts.shape), np.empty(len(rows))
    for part in blocks(
        len(rows), CACHE_TILE / max(mixtures.means[0].size, mixtures.factors[0].size)
    ):
        peaks[part], values[part] = _climb(
            _shapes(mixtures[rows[part]]), starts[part], tilt, precision
        )
    return peaks, values


@Twin
def slope_sums(
    log_heights: Array, means: Array, scales: Array, rows: Index, points: Array
) -> Array:
    """Return the log density of rows at points of one parameter, and three means, (4, n).

    Those are of the components' log slopes, of their squares, and of their precisions `scales^2`,
    by the components' shares. Heights are (q, m), means and scales (q or 1, m).
    """
    result = np.empty((4, len(rows)))
    for part in blocks(len(rows), CACHE_TILE / log_heights.shape[1]):
        heights, centres, own = (a[rows[part] % len(a)] for a in (log_heights, means, scales))
        z = (centres - points[part, None]) * own
        shares, slopes = heights - 0.5 * z * z, z * own
        peak, total = exp_below_peak(shares, -100.0), shares.sum(1)
        sums = [np.einsum("qm,qm->q", shares, a) for a in (slopes, slopes * slopes, own * own)]
        result[0, part], result[1:, part] = peak + np.log(total), sums / total
    return result


def _shapes(mixtures: Mixtures) -> Callable[[Index, Array], _Shape]:
    """Return the function that gives the shapes of rows at their points."""
    whiteners = np.ascontiguousarray(np.moveaxis(invert_lower(mixtures.factors), 1, -1))
    precisions = np.einsum("qlim,qljm->qijm", whiteners, whiteners)
    means = np.ascontiguousarray(transposed(mixtures.means))

    def shape(rows: Index, points: Array) -> _Shape:
        W, P, centres = (
            a if len(a) in (1, len(rows)) else a[rows] for a in (whiteners, precisions, means)
        )
        z = np.einsum("qijm,qjm->qim", W, centres - (points - mixtures.offsets[rows])[..., None])
        shares = mixtures.log_heights[rows] - 0.5 * np.einsum("qim,qim->qm", z, z)
        peak, total = exp_below_peak(shares, -100.0), shares.sum(1)
        shares /= total[:, None]
        slopes = np.einsum("qijm,qim->qjm", W, z)
        weighted = slopes * shares[:, None]
        gradient = weighted.sum(2)
        metric = np.einsum("qijm,qm->qij", P, shares)
        curvature = metric - weighted @ transposed(slopes) + gradient[:, None] * gradient[..., None]
        return peak + np.log(total), gradient, curvature, metric

    return shape


def _climb(
    shape: Callable[[Index, Array], _Shape], starts: Array, tilt: Tilt | None, precision: float
) -> tuple[Array, Array]:
    """Climb from one point a row by Newton steps in a trust region; return points and values."""
    points = starts.copy() if tilt is None else np.clip(starts, tilt.low, tilt.high)
    best, values = points.copy(), np.full(len(points), -np.inf)
    radius = np.ones(len(points))
    rows = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        value, gradient, curvature, metric = shape(rows, points[rows])
        if tilt is not None:
            value += tilt(points[rows])
            gradient += tilt.curvature * points[rows] + tilt.slope
            curvature -= np.diag(tilt.curvature)
        step, length = _newton_step(gradient, curvature, metric, radius[rows])

        better = value >= values[rows] - 1e-12 * (1 + np.abs(value))
        best[rows[better]], values[rows[better]] = points[rows[better]], value[better]
        radius[rows] = np.where(better, np.minimum(radius[rows] * 2, 1.0), radius[rows] / 4)
        points[rows] = best[rows] + np.where(better[:, None], step, (points - best)[rows] / 4)
        if tilt is not None:
            points[rows] = np.clip(points[rows], tilt.low, tilt.high)
        done = better & (length < precision)
        best[rows[done]] = points[rows[done]]
        rows = rows[~done & (radius[rows] > precision)]
        if not len(rows):
            break
    return best, values


def _newton_step(
    gradient: Array, curvature: Array, metric: Array, radius: Array
) -> tuple[Array, Array]:
    """Return an uphill step of at most `radius` kernel widths, and its length before that cap."""
    if gradient.shape[1] == 1:
        step = gradient[:, 0] / np.maximum(np.abs(curvature), 1e-4 * metric)[:, 0, 0]
        length = np.abs(step) * np.sqrt(metric[:, 0, 0])
        return (step * radius / np.maximum(length, radius))[:, None], length
    identity = np.eye(gradient.shape[1])
    whitener = invert_lower(np.linalg.cholesky(metric * (1 + 1e-13 * identity)))
    values, vectors = np.linalg.eigh(whitener @ curvature @ transposed(whitener))
    basis = transposed(whitener) @ vectors
    along = np.einsum("qij,qi->qj", basis, gradient) / np.maximum(np.abs(values), 1e-4)
    length = np.linalg.norm(along, axis=1)
    along *= (radius / np.maximum(length, radius))[:, None]
    return np.einsum("qij,qj->qi", basis, along), length
