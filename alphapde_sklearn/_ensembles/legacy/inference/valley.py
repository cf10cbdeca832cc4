"""The nuisances' best values at every alpha, without a fit at each.

Those values lie along a *valley* of -log L. A path approximates it: a line through the peak, plus a
quadratic that takes it near a few full fits. Where those fits show that the path leaves a narrow
valley, each of its points is corrected. The likelihood on a path is never above the true profile.
"""

import itertools

import numpy as np

from ...._densities.sums.grid import grid_points
from ...._shared.typing import Array
from .joint import Joint, Optimum, inverse

_FARTHEST = 8.0  # errors that the nuisances follow alpha for
# Nuisances that raise a variance this much make a narrow valley, whose curve must be followed.
_NARROW, _CORRECTIONS = 3.0, 3
_CHECKED = 3.0  # errors from the peak, at which the full fits are
# In log density: what a path may lose there without corrections, and with them.
_FINE, MISSED = 0.06, 0.4


class Valley:
    """Called with the axes of a grid of alpha, it returns the profile's log density there."""

    def __init__(self, joint: Joint, best: Optimum, rivals: bool) -> None:
        k = len(joint.alphas)
        # A prior of alpha does not move the valley, and its tails may reach far beyond its peak.
        flat = best.under(joint.floors[:k]).hessian
        covariance = inverse(flat)
        self.errors = np.sqrt(np.diag(covariance)[:k])
        self._joint, self._best, self._rivals, self._k = joint, best, rivals, k
        # How all parameters move along the valley, for one error in each independent direction.
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance[:k, :k]))
        self._moves = self._whitener @ covariance[:k]
        fixed = np.diag(inverse(flat[:k, :k]))
        self._narrow = (np.diag(covariance)[:k] / fixed).max() > _NARROW
        self._bend: Array = np.zeros((k * (k + 3) // 2, len(covariance) - k))
        self._corrected, self.missed = False, 0.0
        if len(covariance) > k:
            self._check()

    def __call__(self, axes: list[Array]) -> Array:
        return self._at(grid_points(axes)).reshape(1, *map(len, axes))

    def _check(self) -> None:
        """Fit the nuisances in full around the peak, bend the path to them, and set `missed`."""
        joint, best, k = self._joint, self._best, self._k
        errors, free = np.diag(best.hessian) ** -0.5, np.arange(len(best.point)) >= k
        signs = grid_points([np.array([-1.0, 0, 1])] * k)
        signs, fits = signs[np.isin(np.abs(signs).sum(1), (1, 2))], []
        for move in _CHECKED * signs / np.linalg.norm(signs, axis=1, keepdims=True) @ self._moves:
            room = (np.where(move > 0, joint.high, joint.low) - best.point)[:k]
            share = np.min(np.abs(room) / (np.abs(move[:k]) + 1e-300), initial=1.0)
            fits.append(joint.climb(best.point + share * move, errors, free, _FINE / 3))
        points, values = np.array([f.point for f in fits]), np.array([f.value for f in fits])
        if k > 1:  # one parameter has too few fits to check a bend with, and can be traced
            offsets = self._offsets(points[:, :k])
            rests = (points - best.point - offsets @ self._moves)[:, k:]
            self._bend = np.linalg.lstsq(_quadratics(offsets), rests, rcond=0.05)[0]
        self.missed = float((values - self._at(points[:, :k])).max())
        if self._narrow and self.missed > _FINE:
            self._corrected = True
            self.missed = float((values - self._at(points[:, :k])).max())

    def _offsets(self, grid: Array) -> Array:
        """Return points of alpha (G, k) as whitened offsets from the peak."""
        return (grid - self._best.point[: self._k]) @ self._whitener.T

    def _density(self, grid: Array, nuisances: Array) -> Array:
        joint = self._joint
        return joint.log_density(np.clip(np.hstack([grid, nuisances]), joint.low, joint.high))

    def _at(self, grid: Array) -> Array:
        """Return the log density along the path, at points of alpha (G, k), (G,)."""
        peak, k, offsets = self._best.point, self._k, self._offsets(grid)
        distances = np.linalg.norm(offsets, axis=1)
        offsets *= (_FARTHEST / np.maximum(distances, _FARTHEST))[:, None]
        line = peak[k:] + offsets @ self._moves[:, k:]
        path = line + _quadratics(offsets) @ self._bend
        values = np.zeros(len(grid))
        near = (distances < 2 * _FARTHEST) | (not self._narrow)
        if near.any():
            values[near] = self._density(grid[near], path[near])
            if self._corrected:
                values[near] = self._improved(grid[near], line[near], path[near], values[near])
        if self._narrow:
            # Far out the surface fades into a parabola: a step there would look like a hidden peak.
            fade = np.sin(np.pi / 2 * np.clip(distances / _FARTHEST - 1, 0, 1)) ** 2
            points = np.vstack([peak, np.hstack([grid, np.tile(peak[k:], (len(grid), 1))])])
            priors = self._joint.log_prior(points)
            parabola = self._best.value + priors[1:] - priors[0] - distances**2 / 2
            values = (1 - fade) * values + fade * parabola
        if self._rivals:  # another peak has nuisances of its own
            values = np.maximum(values, self._density(grid, np.tile(peak[k:], (len(grid), 1))))
        return values

    def _improved(self, grid: Array, line: Array, path: Array, values: Array) -> Array:
        """Return the values after some steps across the valley, from the better of two starts."""
        k, rows = self._k, np.arange(len(grid))
        moves = self._moves[:, k:]

        def tried(nuisances: Array) -> Array:
            """Keep the nuisances in the rows where they are better, and return the gains."""
            gains = self._density(grid[rows], nuisances) - values[rows]
            path[rows[gains > 0]] = nuisances[gains > 0]
            values[rows] += np.maximum(gains, 0)
            return gains

        tried(_straightened(self._joint, self._best.point, np.hstack([grid, line]), moves))
        # The moves of the nuisances that alpha calls for, scaled to unit curvature.
        curvatures, vectors = np.linalg.eigh(moves @ self._best.hessian[k:, k:] @ moves.T)
        stiff = curvatures > 0.1
        moves = (vectors[:, stiff] / np.sqrt(curvatures[stiff])).T @ moves
        for _ in range(_CORRECTIONS if len(moves) else 0):
            up, down = (
                np.column_stack([self._density(grid[rows], path[rows] + s * m) for m in moves])
                for s in (0.5, -0.5)
            )
            # At unit curvature, Newton's step is the gradient, which up - down estimates.
            gains = tried(path[rows] + (up - down) @ moves)
            rows = rows[gains > 0.01]
            if not len(rows):
                break
        return values


def _quadratics(offsets: Array) -> Array:
    """Return the linear and the quadratic terms of offsets (G, k), (G, k (k + 3) / 2)."""
    pairs = itertools.combinations_with_replacement(offsets.T / _CHECKED, 2)
    return np.column_stack([offsets / _CHECKED, *(a * b for a, b in pairs)])


def _straightened(joint: Joint, peak: Array, points: Array, moves: Array) -> Array:
    """Return nuisances, moved so that the warps add up as they do to first order about the peak.

    For a sharp likelihood, the warps' curvature would take a straight path out of the valley.
    """
    k = len(moves)

    def effective(theta: Array) -> Array:
        each = enumerate(joint.parts)
        return np.hstack([part.effective(joint.point_of(c, theta)) for c, part in each])

    if not (centre := effective(peak[None])).size:
        return points[:, k:]
    small, steps = 1e-4, np.hstack([np.zeros((k, k)), moves])
    near = [effective(peak + sign * small * (points - peak)) for sign in (1, -1)]
    target = centre + (near[0] - near[1]) / (2 * small)
    for _ in range(2 * _CORRECTIONS):
        here = effective(points)
        changes = [effective(points + small * step) - here for step in steps]
        jacobian = np.stack(changes, axis=2) / small
        amounts = np.linalg.pinv(jacobian, 1e-3) @ (target - here)[..., None]
        points = points + np.clip(amounts[..., 0], -2, 2) @ steps
    return points[:, k:]
