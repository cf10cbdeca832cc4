"""The global mode of Gaussian mixtures: rank many candidates, then climb from the best few."""

from dataclasses import dataclass

import numpy as np

from .._kernels.mixtures import Mixtures
from .._sums.gaussians import invert_lower, transposed
from .._sums.tiles import CACHE_TILE, blocks, exp_below_peak
from .._typing import Array, Index
from .quantiles import pick_components

# Candidates are the tallest components, for spikes, and components drawn by weight, for bulk.
_TALLEST, _BY_WEIGHT = 24, 40
# Up to this many components that all rows share are all candidates, in one matrix product.
_ALL_SHARED = 700
_MOST_STARTS = 6
# A candidate this far below the best, in log density for each parameter, cannot overtake it.
_HOPELESS = 0.25
_MOST_STEPS, _CONVERGED = 200, 1e-6


@dataclass(frozen=True, eq=False)
class Tilt:
    """Add sum_j (curvature_j z_j^2 / 2 + slope_j z_j) to a log density, inside a box."""

    curvature: Array
    slope: Array
    low: Array
    high: Array

    def __call__(self, points: Array) -> Array:
        return (points * (self.curvature * points / 2 + self.slope)).sum(-1)


def find_modes(mixtures: Mixtures, tilt: Tilt | None = None) -> Array:
    """Return where each row's density, times the tilt if there is one, is highest, (q, k)."""
    rows, starts = _starts(mixtures, tilt)
    values = np.empty(len(rows))
    size = max(mixtures.means[0].size, mixtures.factors[0].size)
    for part in blocks(len(rows), CACHE_TILE / size):
        starts[part], values[part] = _climb(mixtures[rows[part]], starts[part], tilt)
    order = np.lexsort((-values, rows))
    return starts[order[np.searchsorted(rows[order], np.arange(len(mixtures)))]]


def _candidates(mixtures: Mixtures, tilt: Tilt | None) -> tuple[Mixtures, Array, Array]:
    """Return some components of each row, where they are, and the log density there."""
    m = mixtures.weights.shape[1]
    all_shared = len(mixtures.means) == 1 and mixtures.factors.shape[:2] == (1, 1)
    if all_shared and m <= _ALL_SHARED and tilt is None:
        z = mixtures.means[0] @ invert_lower(mixtures.factors[0, 0]).T
        overlaps = np.exp(-0.5 * np.minimum(((z[:, None] - z) ** 2).sum(-1), 200.0))
        return mixtures, mixtures.centres, np.log(mixtures.weights @ overlaps + 1e-300)
    chosen = mixtures
    if m > _TALLEST + _BY_WEIGHT:
        heights = mixtures.log_heights()
        if tilt is not None:
            heights = heights + tilt(np.clip(mixtures.centres, tilt.low, tilt.high))
        tallest = np.argpartition(heights, m - _TALLEST)[:, m - _TALLEST :]
        drawn = pick_components(mixtures.weights, (np.arange(_BY_WEIGHT) + 0.5) / _BY_WEIGHT)
        chosen = mixtures.components(np.hstack([tallest, drawn]))
    points = chosen.centres
    if tilt is None:
        return chosen, points, mixtures.logpdf(points)
    points = np.clip(points, tilt.low, tilt.high)
    return chosen, points, mixtures.logpdf(points) + tilt(points)


def _starts(mixtures: Mixtures, tilt: Tilt | None) -> tuple[Index, Array]:
    """Return the best candidates that are a kernel width apart, with the row of each."""
    chosen, points, values = _candidates(mixtures, tilt)
    k = points.shape[2]
    factors = np.broadcast_to(chosen.factors, (*values.shape, k, k))
    hopeless = values.max(1) - _HOPELESS * k**2
    rows = np.arange(len(mixtures))
    found_rows, found_points = [], []
    if k > 1:  # with several parameters the peak can lie far from every component
        found_rows.append(rows)
        found_points.append(np.einsum("qm,qmk->qk", mixtures.weights, mixtures.centres))
        found_points[0] /= mixtures.weights.sum(1, keepdims=True)
    for _ in range(_MOST_STARTS):
        best = values[rows].argmax(1)
        found_rows.append(rows)
        found_points.append(points[rows, best])
        z = (points[rows] - points[rows, best, None]) @ transposed(
            invert_lower(factors[rows, best])
        )
        values[rows] = np.where(np.einsum("qck,qck->qc", z, z) < 2.0, -np.inf, values[rows])
        rows = rows[values[rows].max(1) > hopeless[rows]]
        if not len(rows):
            break
    return np.concatenate(found_rows), np.concatenate(found_points)


def _climb(mixtures: Mixtures, starts: Array, tilt: Tilt | None) -> tuple[Array, Array]:
    """Climb from one point a row by Newton steps in a trust region; return points and values."""
    whiteners = np.ascontiguousarray(np.moveaxis(invert_lower(mixtures.factors), 1, -1))
    precisions = np.einsum("qlim,qljm->qijm", whiteners, whiteners)
    means = np.ascontiguousarray(transposed(mixtures.means))
    log_heights = mixtures.log_heights()
    points = starts.copy() if tilt is None else np.clip(starts, tilt.low, tilt.high)
    best, values = points.copy(), np.full(len(points), -np.inf)
    radius = np.ones(len(points))
    rows = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        W, P, centres = (a if len(a) == 1 else a[rows] for a in (whiteners, precisions, means))
        z = np.einsum("qijm,qjm->qim", W, centres - (points - mixtures.offsets)[rows, :, None])
        shares = log_heights[rows] - 0.5 * np.einsum("qim,qim->qm", z, z)
        value = exp_below_peak(shares, -100.0)
        total = shares.sum(1)
        shares /= total[:, None]
        value += np.log(total)
        pulls = np.einsum("qijm,qim->qjm", W, z)
        weighted = pulls * shares[:, None]
        gradient = weighted.sum(2)
        metric = np.einsum("qijm,qm->qij", P, shares)
        curvature = metric - weighted @ transposed(pulls) + gradient[:, None] * gradient[..., None]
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
        done = better & (length < _CONVERGED)
        best[rows[done]] = points[rows[done]]
        rows = rows[~done & (radius[rows] > _CONVERGED)]
        if not len(rows):
            break
    return best, values


def _newton_step(
    gradient: Array, curvature: Array, metric: Array, radius: Array
) -> tuple[Array, Array]:
    """Return an uphill step of at most `radius` kernel widths, and its length before that cap."""
    identity = np.eye(gradient.shape[1])
    whitener = invert_lower(np.linalg.cholesky(metric * (1 + 1e-13 * identity)))
    values, vectors = np.linalg.eigh(whitener @ curvature @ transposed(whitener))
    basis = transposed(whitener) @ vectors
    along = np.einsum("qij,qi->qj", basis, gradient) / np.maximum(np.abs(values), 1e-4)
    length = np.linalg.norm(along, axis=1)
    along *= (radius / np.maximum(length, radius))[:, None]
    return np.einsum("qij,qj->qi", basis, along), length
