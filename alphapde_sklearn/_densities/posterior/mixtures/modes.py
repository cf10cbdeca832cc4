"""The global mode of Gaussian mixtures: rank many candidates, then climb from the best few.

Only the way that densities are worked out differs from case to case:

=================================== ==========================================================
One parameter                       The components and their mirror images are spelled out
Two, with the paper's kernels       `NodeSurface` spreads the components onto a grid
Any other                           `ComponentSurface` sums the major ones, and at last all
=================================== ==========================================================

With several parameters, a `FoldedSurface` adds the mirror images of each point.
"""

import numpy as np

from ...._shared.statistics import pick_components
from ...._shared.typing import Array, Index
from ...kernels.mixtures import Mixtures, heaviest
from ...sums.gaussians import invert_lower, transposed
from ...sums.tiles import CACHE_TILE, MEMORY_TILE, blocks, exp_below_peak
from ...sums.twins import Twin
from ..bounds.boundary import Boundary, Tilt
from ..bounds.folding import Folding
from .climbing import Derivatives, climb
from .outline import Outline
from .plane import NodeSurface
from .surfaces import ComponentSurface, FoldedSurface, Surface

# Candidates are the tallest components, for spikes, and components drawn by weight, for the
# bulk: this many for each kernel's worth of a posterior's volume, within limits.
_TALLEST, _PER_KERNEL, _FEWEST, _MOST = 16, 16, 32, 512
_PER_WIDTH = 2  # the same for one parameter
# Up to this many nodes are all candidates, and a climb sees only a window of them: 9 widths a side.
_MOST_NODES, _WINDOW = 2000, 31
# The search ignores components this much lighter and lower than typical, and mirror images this
# much lower than the peak. The last climb does not.
_MINOR, _FAINT = 3e-3, 2e-2
_MOST_STARTS = 16
_ROWS = 1024  # of one parameter that are searched at once
_NEXT_ON_GRID = 1.15  # kernel widths: just over the diagonal of a survey's grid, 0.8 sqrt(2)
# How far below the best, in log density, a candidate or a rough peak can still overtake it.
_CANDIDATE_MARGIN, _PEAK_MARGIN = 0.2, 0.05
# The last step of a climb, in kernel widths. A step of Newton's method leaves about its own square.
_ROUGH_STEP, _LAST_STEP = 0.05, 1e-4


def find_modes(mixtures: Mixtures, boundary: Boundary, tolerance: float) -> Array:
    """Return where each row's density of alpha is highest, in the kernels' coordinates, (q, k).

    Mirror images that add less than `tolerance` to a density may be left out.
    """
    (q, m), k = mixtures.weights.shape, mixtures.offsets.shape[1]
    tilt = boundary.tilt()  # the log Jacobian of a mapped parameter, and None if there is none
    if k == 1:
        size = min(_ROWS, MEMORY_TILE / 4 / m)
        images = (boundary.mirrored(mixtures[part], tolerance) for part in blocks(q, size))
        return np.concatenate([_highest(*_peaks_of_one(each, tilt)) for each in images])
    # The mirrors alone, without any map. Its `outer` folds a point, and stays in the kernels' z.
    circles = dict.fromkeys(np.flatnonzero(boundary.periodic).tolist(), 0.0)
    folding = Folding(*boundary.inner_range(), circles)
    if surface := NodeSurface.of(mixtures, tolerance):
        return _highest(*_peaks_in_plane(surface, folding, tilt, tolerance))
    parts = blocks(q, MEMORY_TILE / 2 / (k * k * max(m, _MOST)))
    peaks = (_peaks_of_several(mixtures[part], folding, tilt, tolerance) for part in parts)
    return np.concatenate([_highest(*found) for found in peaks])


def _highest(rows: Index, peaks: Array, heights: Array) -> Array:
    """Return the highest peak of each row, from a list of peaks in which every row occurs."""
    order = np.lexsort((-heights, rows))
    return peaks[order[rows[order].searchsorted(np.arange(rows.max() + 1))]]


def _peaks_in_plane(
    surface: NodeSurface, folding: Folding, tilt: Tilt | None, tolerance: float
) -> tuple[Index, Array, Array]:
    """Return the rows, places and heights of the peaks that may be a row's highest."""
    survey, shape = surface.survey()  # a grid of points, whose `weights` are the densities there
    values = np.log(survey.weights)
    if tilt is not None:
        values += tilt(folding.outer(survey.centres).clip(tilt.low, tilt.high))
    values -= values.max(1, keepdims=True)
    # In a corner four images add up, so one of them has a quarter of the peak's height.
    margin = _CANDIDATE_MARGIN + np.log(2) * folding.bounded.sum()
    if not folding.folds and tilt is None:  # then the survey shows the very density to be climbed
        rows, columns = _grid_summits(values.reshape(-1, *shape), -margin)
        means = np.broadcast_to(survey.means, (*values.shape, 2))
        summits = means[rows, columns] + survey.offsets[rows]
        return rows, *climb(surface.derivatives, rows, summits, None, _LAST_STEP)
    count = (values > -margin).sum(1).max()
    chosen = np.argpartition(-values, count - 1)[:, :count]
    points = folding.outer(survey.components(chosen).centres)
    points = points if tilt is None else np.clip(points, tilt.low, tilt.high)
    # A survey point's images count while its log height is above a cutoff: a high one to rank
    # the candidates, and the tolerance to climb.
    rough = _folded(surface, folding, survey, values - np.log(_FAINT))
    precise = _folded(surface, folding, survey, values - np.log(tolerance))
    # Most rows have far fewer candidates than `count`. The points that fill them up are skipped.
    rows, columns = np.nonzero(np.take_along_axis(values, chosen, 1) > -margin)
    with_images = np.full(chosen.shape, -np.inf)
    with_images[rows, columns] = rough.values(rows, points[rows, columns])
    if tilt is not None:
        with_images += tilt(points)
    rows, starts = _distinct_leaders(
        points, with_images, survey.factors, _CANDIDATE_MARGIN, _NEXT_ON_GRID
    )
    return rows, *climb(precise.derivatives, rows, starts, tilt, _LAST_STEP, folding.outer)


def _grid_summits(values: Array, least: float) -> tuple[Index, Index]:
    """Return the rows and flat places of the highest local maxima of grids (q, A, B) above `least`.

    The rows are in order, and each has at most `_MOST_STARTS`.
    """
    rows, a, b = np.nonzero(values > least)
    heights, steps = values[rows, a, b], np.array([[-1], [0], [1]])
    near_a = np.clip(a + steps, 0, values.shape[1] - 1)
    near_b = np.clip(b + steps, 0, values.shape[2] - 1)
    summits = np.flatnonzero(heights >= values[rows, near_a[:, None], near_b].max((0, 1)))
    summits = summits[np.lexsort((-heights[summits], rows[summits]))]
    ranks = np.arange(len(summits)) - rows[summits].searchsorted(rows[summits])
    summits = summits[ranks < _MOST_STARTS]
    return rows[summits], a[summits] * values.shape[2] + b[summits]


def _peaks_of_several(
    mixtures: Mixtures, folding: Folding, tilt: Tilt | None, tolerance: float
) -> tuple[Index, Array, Array]:
    """Return the same for any mixtures of several parameters."""
    k, heights = mixtures.offsets.shape[1], _tilted_heights(mixtures, tilt)
    importance = _importance(mixtures.weights, heights)
    kept = heaviest(importance, _MINOR * importance.shape[1])
    major, heights = mixtures.components(kept), np.take_along_axis(heights, kept, 1)

    # Rank the candidates, and climb roughly from the best, on the major components alone.
    candidates = _candidates(major, heights, _PER_KERNEL)
    points = candidates.centres
    surface = ComponentSurface(major, rough=True)
    rough: Surface | FoldedSurface = surface
    if folding.folds:
        values = _values(surface, points, tilt)
        values -= values.max(1, keepdims=True)
        rough = _folded(surface, folding, candidates, values - np.log(_FAINT))
        # Images meet on a mirror, so a peak may lie there although no centre does.
        count, highest = points.shape[1], np.argsort(-values)[:, :_TALLEST]
        every = np.broadcast_to(np.arange(count), values.shape)
        candidates = candidates.components(np.hstack([every, highest]))
        points = folding.outer(candidates.centres)
        stds = np.broadcast_to(candidates.stds, points.shape)
        points[:, count:] = _beside_mirrors(points[:, count:], stds[:, count:], folding)
    points = points if tilt is None else np.clip(points, tilt.low, tilt.high)
    values = _values(rough, points, tilt)
    rows, starts = _distinct_leaders(points, values, candidates.factors, _CANDIDATE_MARGIN * k**2)
    peaks, values = climb(rough.derivatives, rows, starts, tilt, _ROUGH_STEP, folding.outer)

    # Finish the climbs that may still win, on all components.
    best = np.maximum.reduceat(values, np.flatnonzero(np.diff(rows, prepend=-1)))
    hopeful = values >= best[rows] - _PEAK_MARGIN * k
    rows, starts = rows[hopeful], peaks[hopeful]
    log_excess = np.log(importance) - np.log(tolerance)
    precise = _folded(ComponentSurface(mixtures, rough=False), folding, mixtures, log_excess)
    return rows, *climb(precise.derivatives, rows, starts, tilt, _LAST_STEP, folding.outer)


def _beside_mirrors(points: Array, stds: Array, folding: Folding) -> Array:
    """Move points within two kernel widths of a mirror next to it. On it may be a saddle."""
    nearest = np.where(points - folding.low < folding.high - points, folding.low, folding.high)
    near = (np.abs(points - nearest) < 2 * stds) & ~folding.periodic
    return np.where(near, 0.1 * points + 0.9 * nearest, points)


def _importance(weights: Array, log_heights: Array) -> Array:
    """Return each component's weight over a typical one, or its height over the tallest, (q, m).

    The larger counts: a peak is made of many heavy components, or of one tall one.
    """
    typical = np.einsum("qm,qm->q", weights, weights) / weights.sum(1)
    heights = log_heights.copy()
    exp_below_peak(heights, -50.0)
    return np.maximum(weights / typical[:, None], heights, out=heights)


def _values(surface: Surface | FoldedSurface, points: Array, tilt: Tilt | None) -> Array:
    """Return the tilted log densities of each row at its points (q, C, k), (q, C)."""
    q, count, k = points.shape
    values = surface.values(np.repeat(np.arange(q), count), points.reshape(-1, k)).reshape(q, count)
    return values if tilt is None else values + tilt(np.clip(points, tilt.low, tilt.high))


def _folded(
    surface: Surface, folding: Folding, kernels: Mixtures, log_excess: Array
) -> Surface | FoldedSurface:
    """Return a surface with its mirror images, as far as some kernels reach.

    A kernel reaches to where it has fallen by its `log_excess` (q, m), and nowhere if that is
    negative.
    """
    if not folding.folds:
        return surface
    deviations = np.where(log_excess >= 0, np.sqrt(2 * np.abs(log_excess)), -np.inf)
    boxes, stds = np.empty((len(kernels), 2, kernels.offsets.shape[1])), kernels.stds
    for j in range(boxes.shape[2]):
        reach = deviations * stds[..., j]
        boxes[:, 0, j] = (kernels.means[..., j] - reach).min(1)
        boxes[:, 1, j] = (kernels.means[..., j] + reach).max(1)
    return FoldedSurface(surface, folding, boxes + kernels.offsets[:, None])


def _peaks_of_one(mixtures: Mixtures, tilt: Tilt | None) -> tuple[Index, Array, Array]:
    """Return the same for one parameter, whose candidates are too dense to need a rough climb."""
    if tilt is None and _on_nodes(mixtures):
        return _peaks_on_nodes(mixtures)
    candidates = _candidates(mixtures, _tilted_heights(mixtures, tilt), _PER_WIDTH)
    points = candidates.centres if tilt is None else candidates.centres.clip(tilt.low, tilt.high)
    rows: Index = np.arange(len(points)).repeat(points.shape[1])
    values = Outline(mixtures).logpdf(rows, points.reshape(-1, 1)).reshape(points.shape[:2])
    values += 0.0 if tilt is None else tilt(points)
    rows, starts = _distinct_leaders(points, values, candidates.factors, _CANDIDATE_MARGIN)
    return rows, *_climb_one(mixtures, rows, starts, tilt)


def _on_nodes(mixtures: Mixtures) -> bool:
    """Return whether all rows share equal one-dimensional components, in increasing order."""
    means = mixtures.means
    shared = len(means) == 1 and mixtures.factors.size == 1 and means.size <= _MOST_NODES
    return shared and bool((np.diff(means.ravel()) > 0.5 * mixtures.factors.item()).all())


def _peaks_on_nodes(mixtures: Mixtures) -> tuple[Index, Array, Array]:
    """Return the same for mixtures `_on_nodes`, whose every node is a candidate."""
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
    starts = nodes[columns] + offsets
    return rows, *_climb_one(near, np.arange(len(rows)), starts, None)


def _tilted_heights(mixtures: Mixtures, tilt: Tilt | None) -> Array:
    if tilt is None:
        return mixtures.log_heights
    return mixtures.log_heights + tilt(np.clip(mixtures.centres, tilt.low, tilt.high))


def _candidates(mixtures: Mixtures, heights: Array, per_kernel: int) -> Mixtures:
    """Return the components at whose centres a peak is sought."""
    count = int(min(max(per_kernel * _volume_in_kernels(mixtures), _FEWEST), _MOST))
    if heights.shape[1] <= _TALLEST + count:
        return mixtures
    tallest = (-heights).argpartition(_TALLEST)[:, :_TALLEST]
    drawn = pick_components(mixtures.weights, (np.arange(count) + 0.5) / count)
    return mixtures.components(np.concatenate([tallest, drawn], axis=1))


def _volume_in_kernels(mixtures: Mixtures) -> float:
    """Return about how many typical kernels it takes to cover the widest of the posteriors."""
    weights = mixtures.weights / mixtures.weights.sum(1, keepdims=True)
    centred = mixtures.means - weights[:, None] @ mixtures.means
    whitener = invert_lower(np.einsum("qm,qmij->qij", weights, mixtures.factors))
    covariance = transposed(centred * weights[..., None]) @ centred
    spread = whitener @ covariance @ transposed(whitener) + np.eye(centred.shape[2])
    return float(np.exp(min(np.linalg.slogdet(spread)[1].max() / 2, 20.0)))


def _distinct_leaders(
    points: Array, values: Array, factors: Array, margin: float, summit: float = 0.0
) -> tuple[Index, Array]:
    """Return the rows, in order, and the points within a margin of each row's best.

    The best point of a row is taken first, and rules out the others within one kernel width. One
    with a higher point within `summit` widths lies on a slope, and is not returned.
    """
    waiting, hopeless = values.copy(), values.max(1) - margin
    factors = np.broadcast_to(factors, (*values.shape, *factors.shape[2:]))
    rows, axes = np.arange(len(values)), np.ascontiguousarray(transposed(points))
    found: list[tuple[Index, Index]] = []
    while len(rows) and len(found) < _MOST_STARTS:
        best = waiting.argmax(1)
        z = invert_lower(factors[rows, best]) @ (axes[rows] - points[rows, best, :, None])
        squares = np.einsum("qkc,qkc->qc", z, z)
        found.append((rows, best))
        if summit:
            on_slope = ((squares < summit**2) & (values[rows] > values[rows, best, None])).any(1)
            found[-1] = rows[~on_slope], best[~on_slope]
        waiting[squares < 1] = -np.inf
        hopeful = waiting.max(1) > hopeless[rows]
        rows, waiting = rows[hopeful], waiting[hopeful]
    rows, columns = np.concatenate(found, axis=1)
    order = rows.argsort(kind="stable")
    return rows[order], points[rows[order], columns[order]]


def _climb_one(
    mixtures: Mixtures, rows: Index, starts: Array, tilt: Tilt | None
) -> tuple[Array, Array]:
    """Return where rows of one parameter peak near their starts, and their log densities there."""
    scales = np.ones(mixtures.weights.shape[1]) / mixtures.factors[..., 0, 0]
    components = mixtures.log_heights, mixtures.means[..., 0], scales

    def derivatives(rows: Index, points: Array) -> Derivatives:
        at = (points - mixtures.offsets[rows])[:, 0]
        value, score, square, metric = score_sums(*components, rows, at)
        curvature = metric - (square - score**2)
        return Derivatives(value, score[:, None], curvature[:, None, None], metric[:, None, None])

    return climb(derivatives, rows, starts, tilt, _LAST_STEP)


@Twin
def score_sums(
    log_heights: Array, means: Array, scales: Array, rows: Index, points: Array
) -> Array:
    """Return the log density of rows at points of one parameter, and three means, (4, n).

    Those are of the components' scores, of their squares, and of their precisions `scales^2`,
    by the components' shares. Heights are (q, m), means and scales (q or 1, m).
    """
    result = np.empty((4, len(rows)))
    for part in blocks(len(rows), CACHE_TILE / log_heights.shape[1]):
        heights = log_heights.take(rows[part], 0)
        # Clipping leads every row to the one that all share, if there is only one.
        centres, scale = (a.take(rows[part], 0, mode="clip") for a in (means, scales))
        z = (centres - points[part, None]) * scale
        shares, scores = heights - 0.5 * z * z, z * scale
        peak, total = exp_below_peak(shares, -100.0), shares.sum(1)
        sums = [np.einsum("qm,qm->q", shares, a) for a in (scores, scores * scores, scale * scale)]
        result[0, part], result[1:, part] = peak + np.log(total), sums / total
    return result
